"""Normal scores: a map for each coordinate under which its members are Gaussian, and which keeps to its bounds.

It is linear between a few of the members' quantiles. A knot at every member would take their chance spacings for the
law. Members that are tied at an end, such as exact zeros, share a score.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import weights
from .._base.kernels.compute import divide
from .._base.kernels.draws import uniform

# In standard deviations. A Gaussian update ignores a bound that is further off.
_NEAR = 4.0
_MOST_KNOTS, _DEEPEST = 17, 12.0
Values = Float[Array, "rows state"]


def near_bounds(members: Values, bounds: Float[Array, "2 state"] | None) -> Bool[Array, "state"]:
    if bounds is None:
        return jnp.zeros(members.shape[1], bool)
    mean, std = weights.moments(members)
    return (std > 0) & ((mean - _NEAR * std < bounds[0]) | (mean + _NEAR * std > bounds[1]))


def is_skewed(members: Values) -> Bool[Array, "state"]:
    """Beyond what a Gaussian sample shows by chance, in its third moment or its fourth."""
    mean, std = weights.moments(members)
    unit = divide(members - mean[None], std[None])
    return (std > 0) & (len(members) * ((unit**3).mean(0) ** 2 / 6 + ((unit**4).mean(0) - 3) ** 2 / 24) > 20)


def _interpolated(values: Values, given: Float[Array, "knots state"], wanted: Float[Array, "knots state"]) -> Values:
    """Constant beyond the knots."""
    # A sum of ramps is one kernel, and compiles far faster than a search.
    slopes = 1 / jnp.maximum(jnp.diff(given, axis=0), jnp.finfo(given.dtype).tiny)
    ramps = jnp.clip((values[None] - given[:-1, None]) * slopes[:, None], 0, 1)
    inside = wanted[:1] + (ramps * jnp.diff(wanted, axis=0)[:, None]).sum(0)
    return jnp.where(values >= given[-1:], wanted[-1:], jnp.minimum(inside, wanted[-1:]))


class Marginals(eqx.Module):
    """Scores have the members' own mean and spread, and so their units. Where not `used`, a value is its score.

    Attributes:
        normals: the standard normal values at the `knots`.
        room: from each end knot to its bound, which the map approaches exponentially. It is 0 where members are tied.
        shared: the normal value of those members.
    """

    used: Bool[Array, "state"]
    mean: Float[Array, "state"]
    std: Float[Array, "state"]
    normals: Float[Array, "knots state"]
    knots: Float[Array, "knots state"]
    slopes: Float[Array, "2 state"]
    room: Float[Array, "2 state"]
    shared: Float[Array, "2 state"]

    @classmethod
    def of(cls, members: Values, bounds: Float[Array, "2 state"], used: Bool[Array, "state"]) -> "Marginals":
        size, dtype, (mean, std) = len(members), members.dtype, weights.moments(members)
        ordered = jnp.sort(members, 0, stable=False)
        ends = jnp.stack([ordered[0], ordered[-1]])
        tied = (members[None] == ends[:, None]).astype(dtype).sum(1)
        edges = ndtri((jnp.minimum(tied, size - 1) - 0.5) / size)
        shares = np.linspace(0, 1, min(max(round(0.75 * math.sqrt(size)), 3), _MOST_KNOTS), dtype=dtype)[:, None]
        normals = edges[:1] - shares * edges.sum(0, keepdims=True)
        ranks = jnp.clip(size * ndtr(normals) - 0.5, 0, size - 1)
        low, high = (jnp.take_along_axis(ordered, each(ranks).astype(jnp.int32), 0) for each in (jnp.floor, jnp.ceil))
        knots = (low + (ranks - jnp.floor(ranks)) * (high - low)).at[0].set(ends[0]).at[-1].set(ends[1])
        slopes = jnp.stack([divide(knots[j] - knots[i], normals[j] - normals[i]) for i, j in ((0, 2), (-3, -1))])
        room = jnp.where(tied > 1, 0, jnp.maximum(jnp.stack([ends[0] - bounds[0], bounds[1] - ends[1]]), 0))
        beyond = jnp.exp(-0.5 * edges**2) / (math.sqrt(2 * math.pi) * ndtr(edges))
        shared = jnp.stack([-beyond[0], beyond[1]])
        return cls(used & (std > 0), mean, std, normals, knots, jnp.maximum(slopes, 1e-3 * std[None]), room, shared)

    @classmethod
    def near(cls, members: Values, bounds: Float[Array, "2 state"]) -> "Marginals":
        return cls.of(members, bounds, near_bounds(members, bounds))

    def using(self, used: Bool[Array, "state"]) -> "Marginals":
        return eqx.tree_at(lambda own: own.used, self, used & (self.std > 0))

    def _tail(self, end: int, distance: Values, inverse: bool) -> Values:
        """How far beyond an end knot a normal value lies that is so far beyond it, or the `inverse`."""
        room, slope = self.room[end][None], self.slopes[end][None]
        distance, finite = jnp.maximum(distance, 0), jnp.where(jnp.isfinite(room) & (room > 0), room, 1)
        if inverse:
            curved = -finite * jnp.log1p(-jnp.minimum(distance / finite, -math.expm1(-_DEEPEST)))
            return divide(jnp.where(jnp.isinf(room), distance, curved), slope)
        curved = finite * -jnp.expm1(-jnp.minimum(slope * distance / finite, _DEEPEST))
        return jnp.where(jnp.isinf(room), slope * distance, jnp.where(room > 0, curved, 0))

    def at(self, normals: Values) -> Values:
        """The members' quantiles."""
        below, above = self.normals[:1] - normals, normals - self.normals[-1:]
        return (
            _interpolated(normals, self.normals, self.knots) - self._tail(0, below, False) + self._tail(1, above, False)
        )

    @property
    def has_ties(self) -> Bool[Array, "state"]:
        return self.used & (self.room == 0).any(0)

    def _tied(self, values: Values) -> tuple[Array, Array]:
        return (self.room[:1] == 0) & (values <= self.knots[:1]), (self.room[1:] == 0) & (values >= self.knots[-1:])

    def normals_of(self, values: Values) -> Values:
        below, above, (first, last) = self.knots[:1] - values, values - self.knots[-1:], self._tied(values)
        found = (
            _interpolated(values, self.knots, self.normals) - self._tail(0, below, True) + self._tail(1, above, True)
        )
        return jnp.where(first, self.shared[:1], jnp.where(last, self.shared[1:], found))

    def shared_at(self, normals: Values) -> Values:
        """`normals_of(at(normals))`."""
        first, last = self.room[:, None] == 0
        normals = jnp.where(first & (normals <= self.normals[:1]), self.shared[:1], normals)
        return jnp.where(last & (normals >= self.normals[-1:]), self.shared[1:], normals)

    def scores(self, values: Values) -> Values:
        return jnp.where(self.used[None], self.mean[None] + self.std[None] * self.normals_of(values), values)

    def values(self, scores: Values) -> Values:
        return jnp.where(self.used[None], self.at(divide(scores - self.mean[None], self.std[None])), scores)

    def restored(self, members: Values, updated: Values, key: PRNGKeyArray) -> Values:
        """The values of the members' updated scores. Tied ones are parted first, so that some can leave the rest."""
        if updated.shape != members.shape:
            return self.values(updated)
        scores, (first, last) = self.scores(members), self._tied(members)
        draws = uniform(key, jnp.uint32(0), members.shape).astype(members.dtype)
        depth = ndtri(draws * ndtr(jnp.where(first, self.normals[:1], -self.normals[-1:])))
        apart = jnp.where(first, depth - self.shared[:1], jnp.where(last, -depth - self.shared[1:], 0))
        scale = self.std * jnp.minimum(divide(weights.moments(updated)[1], weights.moments(scores)[1]), 1)
        values = self.values(updated + jnp.where(self.used[None], scale[None] * apart, 0))
        return jax.lax.select(updated == scores, members, values)
