"""The bridge from the forecast to the forecast weighted by part of the likelihood."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import weights
from ..._base.kernels import linalg
from ..._base.kernels.compute import divide, matmul, standardise, stored, where_needed
from ...bridge._static import reweighting_move
from ...kalman._anomalies import basis
from . import _constants as c


def _sums(values: Float[Array, "*batch members"]) -> Float[Array, "*batch 1"]:
    """A product is several times as fast as XLA's reduction of short rows."""
    return matmul(values, jnp.ones(values.shape[-1], values.dtype))[..., None]


def _unit(anomalies: Float[Array, "*batch members"]) -> Float[Array, "*batch members"]:
    return divide(anomalies, jnp.sqrt(_sums(anomalies**2) / anomalies.shape[-1]))


def _tempered(log_weights: Float[Array, "batch members"], size: Array) -> tuple[Array, Array, Array]:
    """The power that keeps `size`, the weights, and the factor that makes their variance unbiased."""
    members, shifted = log_weights.shape[1], stored(log_weights - log_weights.max(1, keepdims=True))
    power = weights.tempering_power(shifted, size)
    raw = jnp.exp(power[:, None] * shifted)
    shares = raw / _sums(raw)
    return power, shares, (1 - 1 / members) / (1 - _sums(shares**2))


def _features(
    own: Float[Array, "state 1 members"], predicted: Float[Array, "places obs members"], taper: Array
) -> Array:
    """Members are near mostly if their predicted observations are. Neighbours share those, so they move alike."""
    shares = (1 - c.STATE_SHARE) * divide(taper, taper.sum(1, keepdims=True))
    seen = stored(jnp.sqrt(shares))[..., None] * predicted
    return jnp.concatenate([math.sqrt(c.STATE_SHARE) * own, seen.repeat(len(own) // len(seen), 0)], 1)


def _halvings(members: int) -> int:
    """A large ensemble resolves finer structure, such as the gap between two modes."""
    return max(0, round(math.log2(members / c.MEMBERS_AT_FULL_EPSILON)))


def sinkhorn_iterations(kept_fraction: Float[Array, ""]) -> Array:
    """Nearly equal weights need one. Closer still, they move the members by a shift and a scale alone."""
    return jnp.where(kept_fraction > c.NO_TRANSPORT, 0, jnp.where(kept_fraction > c.ONE_ITERATION, 1, c.ITERATIONS))


def bridge_each(
    anomalies: Float[Array, "places depth members"],
    terms: Float[Array, "places obs members"],
    predicted: Float[Array, "places obs members"],
    taper: Float[Array, "places obs"],
    size: Float[Array, "places"],
    epsilon: Array,
    iterations: Array,
) -> tuple[Float[Array, "places depth members"], Float[Array, "places"], Float[Array, "places"]]:
    """A bridge for each coordinate, then its weighted mean and variance. Returns increments, powers and sizes.

    The coordinates at a place share the weights, but each has its own part in the cost.
    """
    (_, depth, members), nearest = anomalies.shape, slice(c.NEAREST_OBSERVATIONS)
    power, shares, factor = _tempered(matmul(taper[:, None], terms)[:, 0], size)
    unit = _unit(anomalies)

    def transported() -> Array:
        own = unit.reshape(-1, 1, members)
        features = _features(own, predicted[:, nearest], taper[:, nearest])
        moved = reweighting_move(features, shares.repeat(depth, 0), own, epsilon, iterations, _halvings(members))
        return moved.reshape(unit.shape)

    moved = where_needed(iterations > 0, transported, unit)
    mean = _sums(shares[:, None] * anomalies)
    # The factor's second power covers the error of the weighted mean, which differs from place to place.
    spread = factor[..., None] * jnp.sqrt(_sums(shares[:, None] * (anomalies - mean) ** 2))
    restored = mean + spread * _unit(moved - _sums(moved) / members)
    return jnp.where(_sums(taper)[..., None] != 0, restored - anomalies, 0), power, 1 / _sums(shares**2)[:, 0]


def bridge_all(
    anomalies: Float[Array, "members state"],
    terms: Float[Array, "members obs"],
    size: Float[Array, "1"],
    epsilon: Array,
    iterations: Array,
) -> tuple[Float[Array, "members state"], Float[Array, "1"], Float[Array, "1"]]:
    """One bridge for the whole state, then the nearest ensemble with the weighted mean and full covariance."""
    power, shares, factor = _tempered(terms.sum(1)[None], size)
    frame = basis(anomalies)

    def transported() -> Array:
        features = standardise(anomalies, 0).T[None] / math.sqrt(anomalies.shape[1])
        return reweighting_move(features, shares, frame.T[None], epsilon, iterations, _halvings(len(frame)))[0].T

    moved = where_needed(iterations > 0, transported, frame)
    mean = matmul(shares, frame)
    root = linalg.qr_triangle(jnp.sqrt(len(frame) * factor * shares).T * (frame - mean))
    # Orthogonal Procrustes.
    left, _, right = linalg.svd(matmul(moved - moved.mean(0, keepdims=True), root.T))
    restored = matmul(matmul(left, right), root)
    change = mean + restored - restored.mean(0, keepdims=True) - frame
    return matmul(change, matmul(frame.T, anomalies)), power, 1 / (shares**2).sum(1)
