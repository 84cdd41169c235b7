"""How well a half-width would serve, by leaving out one member, or one reading, at a time. It needs no truth."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.kernels import linalg
from ..._base.kernels.compute import centre, divide, map_blocks, matmul, standardise
from ...localization import gaspari_cohn
from . import _constants as c

_VALUES_PER_BLOCK = 2**18


class Scores(NamedTuple):
    """For each place, as shares of the forecast's variance.

    Attributes:
        members: the squared error that a member keeps if it is the truth and the others' gain corrects their mean.
            That is a ridge regression's leave-one-out error, plus the readings' noise that the gain lets in.
        reading: the squared error of the nearest reading, predicted from the others.
        reached: 1 if the taper reaches a reading, else 0.
    """

    members: Float[Array, "*places"]
    reading: Float[Array, "*places"]
    reached: Float[Array, "*places"]


def _inverse_root_times(gram: Array, rows: Array) -> Array:
    """L⁻¹ rows, where L Lᵀ = I + G. A diagonal raised by the rounding error keeps the factorisation from failing."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    raised = gram * (1 + 2 * len(gram) * float(jnp.finfo(gram.dtype).eps) * identity)
    return linalg.solve_lower(linalg.cholesky(raised + identity), rows)


def _solved(st: Array, vectors: Array, apart: Array) -> tuple[Array, Array]:
    """With C = (I + S Sᵀ)⁻¹ among the members: the vectors times C, and C's diagonal less the part that is `apart`."""
    size, known = len(apart), (apart**2).sum(1)
    if len(st) < size - 1:
        rows = _inverse_root_times(matmul(st, st.T), st)
        return vectors - matmul(matmul(vectors, rows.T), rows), 1 - known - (rows**2).sum(0)
    gram = matmul(st.T, st)
    # Those directions are made as stiff as the others, or they would swamp them.
    lift = jnp.trace(gram) / size
    rows = _inverse_root_times(gram + lift * matmul(apart, apart.T), jnp.eye(size, dtype=gram.dtype))
    return matmul(matmul(vectors, rows.T), rows), (rows**2).sum(0) - known / (1 + lift)


def scores_at(
    anomalies: Float[Array, "members"],
    st: Float[Array, "obs members"],
    innovation: Float[Array, "obs"],
    taper: Float[Array, "obs"],
    apart: Float[Array, "members directions"],
) -> Scores:
    """At one place. The members have no part in the orthonormal directions `apart`, which include the mean's."""
    variance = (st**2).sum(1)
    nearest, reached = (variance > 0).argmax(), (taper * variance).sum() > 0
    (left, pull), own = _solved(jnp.sqrt(taper)[:, None] * st, jnp.stack([anomalies, st[nearest]]), apart)
    misses = (1 - (apart**2).sum(1)) * divide(left, own)
    error = divide((misses**2).sum() + ((taper * matmul(st, left)) ** 2).sum(), (anomalies**2).sum())
    shares = taper * matmul(st, pull)
    miss = divide(innovation[nearest] - matmul(shares, innovation), 1 - shares[nearest])
    surprise = jnp.minimum(miss**2 / (1 + variance[nearest]), c.MOST_SURPRISE)
    reached &= (anomalies != 0).any()
    return Scores(jnp.where(reached, error, 1), surprise, reached.astype(error.dtype))


def scorer(
    members: Float[Array, "members places"],
    s: Float[Array, "members obs"],
    innovation: Float[Array, "obs"],
    indices: Int[Array, "places neighbours"],
    distances: Float[Array, "places neighbours"],
    global_directions: Float[Array, "members globals"],
) -> Callable[[Array], Scores]:
    """The scores of a half-width. The local update never sees the directions of global leaves, and nor do they."""
    apart = jnp.pad(global_directions, ((0, 0), (0, 1)), constant_values=len(s) ** -0.5)
    anomalies, s = (each - matmul(apart, matmul(apart.T, each)) for each in (centre(members)[1], s))
    softened = jax.lax.rsqrt(jnp.maximum((s**2).sum(0) / c.MOST_VARIANCE, 1))
    st, innovation = softened[:, None] * s.T, softened * innovation

    def score(half_width: Array) -> Scores:
        def at(own: Array, near: Array, far: Array) -> Scores:
            return scores_at(own, st[near], innovation[near], gaspari_cohn(far, half_width), apart)

        rows = standardise(anomalies, 0).T, indices, distances
        return map_blocks(lambda block: jax.vmap(at)(*block), rows, _VALUES_PER_BLOCK, indices.shape[1] * len(s))

    return score
