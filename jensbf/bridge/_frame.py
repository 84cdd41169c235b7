"""Coordinates in which a weighted sample has mean 0 and covariance I. What is done in them holds in any basis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.kernels import linalg
from .._base.kernels.compute import divide, matmul, where_needed
from .._base.kernels.draws import stored_normal

# A direction whose spread is within this many roundings of its values is a constant.
_ROUNDINGS = 4


class Frame(NamedTuple):
    """A member moves by `shift @ axes` when its row of `white` moves by `shift`.

    Attributes:
        inverse: takes a member's move to its shift.
        live: false for an axis along which the sample has no spread. Its column of `white` is 0.
        basis: the axes in a basis that rounding cannot turn, for drawing noise.
    """

    white: Float[Array, "members rank"]
    axes: Float[Array, "rank state"]
    inverse: Float[Array, "state rank"]
    live: Bool[Array, "rank"]
    basis: Float[Array, "size rank"]

    @property
    def rank(self) -> Float[Array, ""]:
        return self.live.sum().astype(self.white.dtype)

    def projection(self, anomalies: Float[Array, "members outputs"]) -> Float[Array, "members outputs"]:
        """What a regression on equally weighted members explains."""
        return matmul(self.white, matmul(self.white.T, anomalies)) / len(anomalies)

    def turned(self, rotation: Float[Array, "rank rank"]) -> "Frame":
        """The rotation must not mix live axes with the others."""
        live = matmul(self.live.astype(rotation.dtype), rotation**2) > 0.5
        rotation = jnp.where(self.live[:, None] == live[None], rotation, 0)
        white, inverse, basis = (matmul(each, rotation) for each in (self.white, self.inverse, self.basis))
        return Frame(white, matmul(rotation.T, self.axes), inverse, live, basis)

    def noise(self, key: PRNGKeyArray, rows: int) -> Float[Array, "rows rank"]:
        """Standard normal. It does not depend on the signs of the axes, or on their order where they tie."""
        return matmul(stored_normal(key, (rows, len(self.basis)), self.basis.dtype), self.basis)


def frame_of(
    members: Float[Array, "members state"],
    log_weights: Float[Array, "members"] | None = None,
    held: Bool[Array, "state"] | np.ndarray | None = None,
) -> Frame:
    """No axis moves a `held` coordinate, and the others are measured from their regression on those."""
    shares = jnp.full_like(members[:, 0], 1 / len(members)) if log_weights is None else jax.nn.softmax(log_weights)
    # From the heaviest member, so that a vague sample's outliers cost no precision.
    heaviest = members[0 if log_weights is None else log_weights.argmax()]
    offsets = jnp.where(shares[:, None] > 0, members - heaviest[None], 0)
    anomalies = offsets - matmul(shares, offsets)[None]
    spread = jnp.sqrt(matmul(shares, anomalies**2))
    unit = divide(anomalies, spread[None])
    rounding = _ROUNDINGS * float(jnp.finfo(members.dtype).eps) * (2 + divide(jnp.abs(heaviest), spread))
    # Left in, a coordinate that varies by rounding alone would take with it each direction that it leans on.
    resolved = (spread > 0) & (rounding < 1)
    if held is not None:

        def residuals() -> Array:
            fixed = _whitened(jnp.where(held[None], unit, 0), shares, jnp.zeros_like(rounding)).white
            return unit - matmul(fixed, matmul(fixed.T, shares[:, None] * unit))

        unit, resolved = where_needed(jnp.any(held), residuals, unit), resolved & ~held
    frame = _whitened(jnp.where(resolved[None], unit, 0), shares, jnp.where(resolved, rounding, 0))
    spread = jnp.where(resolved, spread, 0)
    return frame._replace(axes=frame.axes * spread[None], inverse=divide(frame.inverse, spread[:, None]))


def _whitened(unit: Array, shares: Array, rounding: Array) -> Frame:
    """By an SVD, since the covariance itself would lose the thin directions in float32."""
    size, dimension = unit.shape
    root = jnp.sqrt(shares)[:, None] * unit
    left, values, right = linalg.svd(linalg.qr_triangle(root) if dimension < size else root)
    floor = jnp.sqrt(matmul(right**2, rounding**2)) + 16 * float(jnp.finfo(unit.dtype).eps) * values[0]
    live = (values > floor) & (jnp.arange(len(values)) < size - 1)
    values = jnp.where(live, values, 0)
    inverse = divide(right.T, values[None])
    return Frame(matmul(unit, inverse), values[:, None] * right, inverse, live, right.T if dimension < size else left)


def standardised(white: Float[Array, "members rank"], live: Bool[Array, "rank"]) -> Float[Array, "members rank"]:
    """The nearest points whose mean is 0 and whose covariance is I, on the live axes."""
    white = white - white.mean(0, keepdims=True)
    values, vectors = linalg.eigh(matmul(white.T, white) / len(white) + jnp.diag((~live).astype(white.dtype)))
    return matmul(white, matmul(vectors * jax.lax.rsqrt(jnp.maximum(values, 1e-6))[None], vectors.T))
