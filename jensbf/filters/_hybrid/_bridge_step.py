"""The bridge from the forecast to the forecast weighted by part of the likelihood."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import weights
from ..._base.kernels import linalg
from ..._base.kernels.compute import divide, matmul, standardise, where_needed
from ...bridge._static import reweighting_move
from ...kalman._anomalies import basis
from . import _constants as c


def _tempered(log_weights: Float[Array, "batch members"], size: Array) -> tuple[Array, Array, Array]:
    """The power that keeps `size`, the weights, and the factor that makes their variance unbiased."""
    members = log_weights.shape[1]
    power = weights.tempering_power(log_weights, size)
    shares = jax.nn.softmax(power[:, None] * log_weights)
    factor = (1 - 1 / members) / (1 - (shares**2).sum(1, keepdims=True))
    return power, shares, factor


def _features(
    own: Float[Array, "state 1 members"], predicted: Float[Array, "state obs members"], taper: Array
) -> Array:
    """Members are near mostly if their predicted observations are. Neighbours share those, so they move alike."""
    shares = (1 - c.STATE_SHARE) * divide(taper, taper.sum(1, keepdims=True))
    return jnp.concatenate([math.sqrt(c.STATE_SHARE) * own, jnp.sqrt(shares)[..., None] * predicted], 1)


def _halvings(members: int) -> int:
    """A large ensemble resolves finer structure, such as the gap between two modes."""
    return max(0, round(math.log2(members / c.MEMBERS_AT_FULL_EPSILON)))


def sinkhorn_iterations(kept_fraction: Float[Array, ""]) -> Array:
    """Nearly equal weights need one. Closer still, they move the members by a shift and a scale alone."""
    return jnp.where(kept_fraction > c.NO_TRANSPORT, 0, jnp.where(kept_fraction > c.ONE_ITERATION, 1, c.ITERATIONS))


def bridge_each(
    anomalies: Float[Array, "state members"],
    terms: Float[Array, "state obs members"],
    predicted: Float[Array, "state obs members"],
    taper: Float[Array, "state obs"],
    size: Float[Array, "state"],
    epsilon: Array,
    iterations: Array,
) -> tuple[Float[Array, "state members"], Float[Array, "state"], Float[Array, "state"]]:
    """A bridge for each coordinate, then its weighted mean and variance. Returns increments, powers and sizes."""
    power, shares, factor = _tempered(matmul(taper[:, None], terms)[:, 0], size)
    unit = standardise(anomalies, 1)[:, None]

    def transported() -> Array:
        features = _features(unit, predicted[:, : c.NEAREST_OBSERVATIONS], taper[:, : c.NEAREST_OBSERVATIONS])
        return reweighting_move(features, shares, unit, epsilon, iterations, _halvings(unit.shape[2]))

    moved = where_needed(iterations > 0, transported, unit)[:, 0]
    mean = (shares * anomalies).sum(1, keepdims=True)
    # The factor's second power covers the error of the weighted mean, which differs from place to place.
    spread = jnp.sqrt(factor**2 * (shares * (anomalies - mean) ** 2).sum(1, keepdims=True))
    restored = mean + spread * standardise(moved - moved.mean(1, keepdims=True), 1)
    return (
        jnp.where((taper != 0).any(1, keepdims=True), restored - anomalies, 0),
        power,
        1 / (shares**2).sum(1),
    )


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
