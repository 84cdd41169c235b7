"""Rotating and inflating an ensemble about its mean."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.kernels import linalg
from .._base.kernels.compute import centre, divide, matmul, total
from .._base.kernels.draws import stored_normal


def _frame(columns: Float[Array, "members rank"]) -> Float[Array, "members rank"]:
    """Gram–Schmidt of the columns, made orthogonal to the vector of ones."""
    q, r = linalg.qr(jnp.concatenate([jnp.ones_like(columns[:, :1]), columns], 1))
    return (q * jnp.where(jnp.diagonal(r) < 0, -1, 1).astype(q.dtype)[None])[:, 1:]


def basis(anomalies: Float[Array, "members state"]) -> Float[Array, "members rank"]:
    """Orthonormal columns of mean zero that span those of `anomalies`; Helmert's if that takes all there are."""
    size, dimension = anomalies.shape
    if dimension < size - 1:
        return _frame(anomalies)
    row, column = jnp.indices((size, size - 1)).astype(anomalies.dtype)
    helmert = jnp.where(row <= column, 1, jnp.where(row == column + 1, -row, 0))
    return helmert / jnp.sqrt((column + 1) * (column + 2))


def rotate(
    anomalies: Float[Array, "members state"], key: PRNGKeyArray, strength: float = 1.0
) -> Float[Array, "members state"]:
    """Mix the members at random, keeping their mean and covariance.

    `strength` is about the fraction of each member's variance that is redrawn. At 1 the rotation is uniform.
    """
    old = basis(anomalies)
    new = _frame((1 - strength) ** 0.5 * old + (strength / len(old)) ** 0.5 * stored_normal(key, old.shape, old.dtype))
    if old.shape[1] < len(old) - 1:
        return matmul(new, matmul(old.T, anomalies))
    return matmul(matmul(new, old.T), anomalies)


def inflate(
    members: Float[Array, "members state"], inflation: Array, rotation_key: PRNGKeyArray | None = None
) -> Float[Array, "members state"]:
    """Multiply the anomalies, and rotate them if there is a key.

    Args:
        members: a flat ensemble, (members, state).
        inflation: the factor on the anomalies.
        rotation_key: a JAX random key, for a random rotation that keeps the mean and the covariance.
    """
    _, anomalies = centre(members)
    mixed = anomalies if rotation_key is None else rotate(anomalies, rotation_key)
    return members + (inflation * mixed - anomalies)


def relax(
    prior: Float[Array, "members state"], members: Float[Array, "members state"], relaxation: Array | None
) -> Array:
    """Take each coordinate's spread that share of the way back to the prior's (Whitaker and Hamill 2012)."""
    if relaxation is None:
        return members
    before, after = (jnp.sqrt(total(centre(each)[1] ** 2))[None] for each in (prior, members))
    return inflate(members, 1 + relaxation * divide(before - after, after))
