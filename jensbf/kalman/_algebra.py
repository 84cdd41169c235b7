"""The linear algebra of ensemble Kalman updates.

Throughout, S holds the whitened anomalies of the predicted observations over √(B − 1), with members on its
rows, and δ is the whitened innovation. The posterior anomalies are (I + S Sᵀ)^(−1/2) times the prior ones.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.kernels import linalg
from .._base.kernels.compute import centre, matmul, take, where_needed
from .._problem.evidence import Evidence

# Squaring S loses this many units in the last place. Beyond it, the SVD of S itself takes over.
STIFF = 2000.0


def whitened(
    predicted: Float[Array, "members obs"] | None, evidence: Evidence
) -> tuple[Float[Array, "members obs"], Float[Array, "obs"]]:
    """S and δ, from the predicted observations.

    Args:
        predicted: h of each member, such as `forecast.predicted`.
        evidence: what the filter's `update` was given.
    """
    assert predicted is not None
    mean, anomalies = centre(predicted)
    return evidence.whiten(anomalies) / math.sqrt(len(predicted) - 1), evidence.whiten((evidence.y - mean)[None])[0]


def trust(variance: Float[Array, "obs"], innovation: Float[Array, "obs"], limit: Array | float) -> Float[Array, "obs"]:
    """The factor on each precision that brings its innovation within `limit` of its own standard deviations."""
    return 1 / jnp.maximum(1, (innovation / limit) ** 2 - variance)


def _gram(s: Array) -> Array:
    """The smaller of SᵀS and S Sᵀ."""
    return matmul(s.T, s) if s.shape[1] < s.shape[0] else matmul(s, s.T)


def _gram_root(gram: Array) -> Array:
    """Of I + G. A diagonal raised by the rounding error keeps the factorisation from failing."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    return linalg.cholesky(gram + 2 * len(gram) * float(jnp.finfo(gram.dtype).eps) * gram * identity + identity)


def _gram_solve(s: Array, gram: Array, residuals: Array) -> tuple[Array, Array]:
    """(I + G)⁻¹ applied to the residuals, as seen in the Gram matrix's space, and half the log-determinant."""
    root = _gram_root(gram)
    seen = residuals if len(gram) < len(s) else matmul(residuals, s.T)
    return linalg.cholesky_solve(root, seen), jnp.log(jnp.diagonal(root)).sum()


def _log_density(s: Array, innovation: Array, coefficients: Array, half_log_det: Array, evidence: Evidence) -> Array:
    # These two sums of squares make δᵀ(I + SᵀS)⁻¹δ, without the cancellation of the usual form.
    misses = (innovation - matmul(coefficients, s)) ** 2 + jnp.where(evidence.observed, math.log(2 * math.pi), 0)
    return -0.5 * (misses.sum() + (coefficients**2).sum()) - half_log_det - evidence.log_scale()


def log_evidence(
    s: Float[Array, "members obs"], innovation: Float[Array, "obs"], evidence: Evidence
) -> Float[Array, ""]:
    """The Gaussian predictive log-density of y under the ensemble's covariance.

    Args:
        s: the whitened anomalies of the predicted observations, from `whitened`.
        innovation: the whitened innovation, from `whitened`.
        evidence: what the filter's `update` was given.
    """
    solved, half_log_det = _gram_solve(s, _gram(s), innovation[None])
    coefficients = matmul(s, solved[0]) if s.shape[1] < len(s) else solved[0]
    return _log_density(s, innovation, coefficients, half_log_det, evidence)


def freedom(s: Float[Array, "members obs"]) -> Float[Array, ""]:
    """About the number of directions that the observations settle: the sum of their gains, taken one after another."""
    return (1 - jnp.diagonal(_gram_root(_gram(s))) ** -2).sum()


def last_given_others(
    entries: Float[Array, "entries batch"], innovation: Float[Array, "obs batch"]
) -> tuple[Float[Array, "batch"], Float[Array, "batch"]]:
    """The last observation's innovation and its variance, given the others. `entries` are SᵀS's `triu_indices`.

    It is Gaussian elimination of I + SᵀS with the batch on the last axis, which fills the lanes however small S is.
    """
    size, (first, second) = len(innovation), np.triu_indices(len(innovation))
    # The square matrix, with the innovations as a last column.
    table = np.empty((size, size + 1), np.int32)
    table[first, second] = table[second, first] = np.arange(len(first))
    table[:, -1] = len(first) + np.arange(size)
    diagonal = np.eye(size, size + 1, dtype=entries.dtype)[..., None]
    raised = 1 + 2 * size * float(jnp.finfo(entries.dtype).eps) * diagonal
    rest = take(jnp.concatenate([entries, innovation]), table) * raised + diagonal
    for _ in range(size - 1):
        factors = rest[0, 1:-1] / jnp.maximum(rest[0, :1], 1)
        rest = jax.lax.optimization_barrier(rest[1:, 1:] - factors[:, None] * rest[:1, 1:])
    return rest[0, 1], jnp.maximum(rest[0, 0], 1)


def regress(
    anomalies: Float[Array, "members state"],
    s: Float[Array, "members obs"],
    residuals: Float[Array, "rows obs"],
    evidence: Evidence,
) -> tuple[Float[Array, "rows state"], Float[Array, ""]]:
    """The Kalman gain applied to each whitened residual, and the log-density of their mean."""
    gram, few_obs = _gram(s), s.shape[1] < len(s)

    def by_svd() -> tuple[Array, Array | None, Array]:
        u, values, vt = linalg.svd(s)
        left = matmul(residuals, vt.T) * (values / (1 + values**2))[None]
        half_log_det = 0.5 * jnp.log1p(values**2).sum()
        return (left, u.T, half_log_det) if few_obs else (matmul(left, u.T), None, half_log_det)

    solved, half_log_det = _gram_solve(s, gram, residuals)
    # The members' coefficients are left × right. With few observations the factors are smaller than their product.
    left, right, half_log_det = where_needed(
        jnp.trace(gram) > STIFF, by_svd, (solved, s.T if few_obs else None, half_log_det)
    )
    coefficients = left.mean(0)
    if right is not None:
        anomalies, coefficients = matmul(right, anomalies), matmul(coefficients, right)
    increments = matmul(left, anomalies) / math.sqrt(len(s) - 1)
    return increments, _log_density(s, residuals.mean(0), coefficients, half_log_det, evidence)


def perturbed_parts(
    anomalies: Float[Array, "members state"], s: Float[Array, "members obs"]
) -> tuple[Float[Array, "members state"], Float[Array, "rank state"]]:
    """What the gain leaves of the anomalies, and rows with the covariance that perturbed observations add to that."""
    u, values, _ = linalg.svd(s)
    added = (values / (1 + values**2))[:, None] * matmul(u.T, anomalies)
    return anomalies - matmul(u * values[None], added), added


def transform(
    anomalies: Float[Array, "members state"], s: Float[Array, "members obs"], innovation: Float[Array, "obs"]
) -> Float[Array, "members state"]:
    """The symmetric square-root update, as an increment to each member.

    Args:
        anomalies: the members less their mean.
        s: the whitened anomalies of the predicted observations, from `whitened`.
        innovation: the whitened innovation, from `whitened`.
    """
    return _transform(anomalies, s, innovation)[0]


def transform_with_evidence(
    anomalies: Float[Array, "members state"],
    s: Float[Array, "members obs"],
    innovation: Float[Array, "obs"],
    evidence: Evidence,
) -> tuple[Float[Array, "members state"], Float[Array, ""]]:
    """`transform`, and `log_evidence` from the same SVD, which stays accurate however vague the forecast is."""
    increments, coefficients, half_log_det = _transform(anomalies, s, innovation)
    return increments, _log_density(s, innovation, coefficients, half_log_det, evidence)


def squared_distance(s: Float[Array, "members obs"], innovation: Float[Array, "obs"]) -> Float[Array, ""]:
    """δᵀ(I + SᵀS)⁻¹δ, which is χ² however the sensors share the forecast's error."""
    coefficients = _transform(s, s, innovation)[1]
    return ((innovation - matmul(coefficients, s)) ** 2).sum() + (coefficients**2).sum()


def _transform(anomalies: Array, s: Array, innovation: Array) -> tuple[Array, Array, Array]:
    u, values, vt = linalg.svd(s)
    projected, pull = matmul(u.T, anomalies), matmul(vt, innovation) * values / (1 + values**2)
    shift = matmul(pull, projected) / math.sqrt(len(s) - 1)
    increments = shift[None] + matmul(u * (jax.lax.rsqrt(1 + values**2) - 1)[None], projected)
    return increments, matmul(u, pull), 0.5 * jnp.log1p(values**2).sum()
