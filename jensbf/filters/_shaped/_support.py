"""What an ensemble shows of the values that its model can take. Resampling keeps to them, and blur must too."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from ... import weights
from ..._base.layout import Layout

# A Gaussian sample would have this many members beyond a wall, so it all but never shows one.
_MISSING_TAIL = 12
# And this share of them. A fainter wall would keep itself standing, and narrow the ensemble in every cycle.
_MISSING_SHARE = 0.03


class Walls(NamedTuple):
    """Each coordinate's least and greatest value where it ends too abruptly to be unbounded, and else an infinity."""

    low: Float[Array, "state"]
    high: Float[Array, "state"]

    @classmethod
    def of(cls, members: Float[Array, "members state"]) -> "Walls":
        mean, std = weights.moments(members)
        reach = -float(ndtri(min(max(_MISSING_TAIL / len(members), _MISSING_SHARE), 0.5))) * std
        low, high = members.min(0), members.max(0)
        return cls(jnp.where(low > mean - reach, low, -jnp.inf), jnp.where(high < mean + reach, high, jnp.inf))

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


def discrete(members: Float[Array, "members state"], layout: Layout) -> Bool[Array, "state"]:
    """Integer leaves, and flags or small counts that are held as floats: whole numbers, with many repeats."""
    low, high = members.min(0), members.max(0)
    # Far from 0, every float is a whole number.
    resolved = jnp.maximum(-low, high) * jnp.finfo(members.dtype).eps < 0.25
    whole = (members == jnp.round(members)).all(0) & resolved
    return (whole & (low < high) & (high - low < len(members) / 2)) | layout.integers
