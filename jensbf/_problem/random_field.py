"""Smooth random fields, with no covariance matrix."""

import math
from typing import Annotated

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.kernels.compute import map_blocks, matmul
from .._base.kernels.draws import normal, split
from .._base.labels import Labels
from .._base.ranges import Range

_WAVES, _VALUES_PER_BLOCK = 256, 2**20


class RandomField(eqx.Module):
    """Gaussian noise whose correlation is exp(−r²/2) between `points` a distance r apart. `Grid.noise` makes one."""

    std: Annotated[Float[Array, "*shape"], Range(at_least=0)]
    points: Float[Array, "*shape axes"]
    _built_on: Labels | None = eqx.field(static=True, default=None, repr=False)

    def correlation(self) -> Float[Array, "cells cells"]:
        points = self.points.reshape(-1, self.points.shape[-1])
        return jnp.exp(-0.5 * ((points[:, None] - points[None]) ** 2).sum(2))

    def unit(self, key: PRNGKeyArray, rows: int) -> Float[Array, "rows cells"]:
        """Draws of variance 1, as sums of waves (Rahimi and Recht 2007). The waves are new in each call."""
        wave_key, amplitude_key = split(key)
        points = self.points.reshape(-1, self.points.shape[-1])
        waves = normal(wave_key, (points.shape[1], _WAVES), points.dtype)
        amplitudes = normal(amplitude_key, (2 * _WAVES, rows), points.dtype) / math.sqrt(_WAVES)

        def block(points: Array) -> Array:
            phases = matmul(points, waves)
            return matmul(jnp.cos(phases), amplitudes[:_WAVES]) + matmul(jnp.sin(phases), amplitudes[_WAVES:])

        return map_blocks(block, points, _VALUES_PER_BLOCK, _WAVES).T


def is_field(node: object) -> bool:
    return isinstance(node, RandomField)
