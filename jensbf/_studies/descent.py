"""The search that `tune` and `maximum_likelihood` share: opposite probes along orthogonal lines, and an optax step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, "size"]


def orthogonal(draws: Float[np.ndarray, "pairs size"]) -> Float[np.ndarray, "pairs size"]:
    """Directions from normal draws, such that a steep one does not leak into the slope of a flat one."""
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    return left @ right


def opposite(point: Vector, offsets: Float[np.ndarray, "pairs size"]) -> Float[np.ndarray, "2*pairs size"]:
    return point + np.concatenate([offsets, -offsets])


def differences(values: Float[np.ndarray, "2 pairs *terms"]) -> tuple[np.ndarray, Float[np.ndarray, "pairs"]]:
    """Each pair's difference, or 0 if a probe failed; and +1 or −1 toward a probe whose partner failed."""
    finite = np.isfinite(values).reshape(2, values.shape[1], -1).all(2)
    both = finite.all(0).reshape(-1, *[1] * (values.ndim - 2))
    return np.subtract(*np.where(both, values, 0)), 1.0 * finite[0] - finite[1]


class Stepper:
    """An optax optimizer with its state."""

    def __init__(self, optimizer: Any, size: int):
        self.optimizer, self.state = optimizer, optimizer.init(jnp.zeros(size))

    def __call__(self, slope: Vector, point: Vector | None = None) -> Vector:
        """The step downhill."""
        # optax mixes its integer step count into floats.
        with jax.numpy_dtype_promotion("standard"):
            step, self.state = self.optimizer.update(
                jnp.asarray(slope), self.state, None if point is None else jnp.asarray(point)
            )
        return np.asarray(step, float)
