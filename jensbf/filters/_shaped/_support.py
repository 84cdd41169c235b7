"""What an ensemble shows of the values that its model can take. Resampling keeps to them, and blur must too."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from ... import weights
from ..._base.layout import Layout
from ...kalman._marginals import near_bounds

# A Gaussian sample would have this many members beyond a wall, so it all but never shows one.
_MISSING_TAIL = 12
# And this share of them. A fainter wall would keep itself standing, and narrow the ensemble in every cycle.
_MISSING_SHARE = 0.03


class Walls(NamedTuple):
    """Each coordinate's least and greatest value where it ends too abruptly to be unbounded, and else an infinity."""

    low: Float[Array, "state"]
    high: Float[Array, "state"]

    @classmethod
    def of(cls, members: Float[Array, "members state"], bounds: Float[Array, "2 state"] | None = None) -> "Walls":
        mean, std = weights.moments(members)
        reach = -float(ndtri(min(max(_MISSING_TAIL / len(members), _MISSING_SHARE), 0.5))) * std
        low, high = members.min(0), members.max(0)
        low, high = jnp.where(low > mean - reach, low, -jnp.inf), jnp.where(high < mean + reach, high, jnp.inf)
        if bounds is None:
            return cls(low, high)
        near = near_bounds(members, bounds)
        return cls(
            jnp.where(near, jnp.maximum(low, bounds[0]), low), jnp.where(near, jnp.minimum(high, bounds[1]), high)
        )

    @property
    def bounded(self) -> Bool[Array, "state"]:
        return jnp.isfinite(self.low) | jnp.isfinite(self.high)

    def keeping_signs(self, members: Float[Array, "members state"], wanted: Bool[Array, ""]) -> "Walls":
        """If wanted, with a wall at 0 for each coordinate whose members are all on one side of it."""
        return Walls(
            jnp.where(wanted & (members.min(0) >= 0), jnp.maximum(self.low, 0), self.low),
            jnp.where(wanted & (members.max(0) <= 0), jnp.minimum(self.high, 0), self.high),
        )

    def hold(self, members: Float[Array, "members state"]) -> Bool[Array, "members"]:
        return ((members >= self.low[None]) & (members <= self.high[None])).all(1)


def discrete(
    members: Float[Array, "members state"], layout: Layout, before: Array | None = None
) -> Bool[Array, "state"]:
    """Integer leaves, and flags or counts that are held as floats.

    Those are whole numbers with many repeats, or whole numbers that a simulator has made of what they were `before`.
    """
    low, high = members.min(0), members.max(0)
    # Far from 0, every float is a whole number.
    resolved = jnp.maximum(-low, high) * jnp.finfo(members.dtype).eps < 0.25
    whole = (members == jnp.round(members)).all(0) & resolved
    counted = (high - low < len(members) / 2) | (before is not None and (members != before).any(0))
    return (whole & (low < high) & counted) | layout.integers
