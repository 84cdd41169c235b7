"""Whether the spread keeps up with the error, where there are too many coordinates for the weights to show it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import kalman
from ..._base.kernels.compute import divide
from ..._problem.evidence import Evidence
from ..._problem.observations import AbstractAdditiveObservation, GaussianObservation
from ..._problem.problem import Problem
from .._base import Forecast

_FEW_COORDINATES = 10
_MEMORY, _WILD = 0.9, 10.0
# The variance added in a cycle, for each unit of the ratio and at most, with as many coordinates as members.
_GAIN, _MOST_ADDED = 0.3, 0.3


class Shortfall(NamedTuple):
    """The forecast's recent squared error over its variance, at least 1, and what follows from it.

    Attributes:
        inflation: for the anomalies. It is 1 while chance explains the ratio, and tends to 1 as the ensemble grows.
        far: whether the ratio is too large to trust the run.
    """

    ratio: Float[Array, ""]
    inflation: Float[Array, ""]
    far: Bool[Array, ""]
    memory: dict[str, Array]


def first_memory(problem: Problem) -> dict[str, np.ndarray] | None:
    watched = problem.state_size > _FEW_COORDINATES and isinstance(problem.observation, AbstractAdditiveObservation)
    return {"error": np.zeros(3)} if watched else None


def shortfall(forecast: Forecast, evidence: Evidence) -> Shortfall:
    s, innovation = kalman.whitened(forecast.predicted, evidence)
    each_variance, present = (s**2).sum(0), evidence.observed.astype(s.dtype)
    # One wild reading must not steer.
    each_error = jnp.minimum(innovation**2, _WILD**2 * (1 + each_variance)) - present
    now = jnp.stack([each_error, each_variance, present]).sum(1)
    _, variance, count = now
    sums = _MEMORY * forecast.memory["error"] + now
    errors, variances, counts = sums
    # Twice as much again, beyond four standard errors, and over enough cycles that no single one decides.
    far = (errors > 3 * variances + 4 * jnp.sqrt(2 * counts)) & (counts > 6 * count)

    chance = 2 * (counts + variances) / jnp.sqrt(counts)
    excess = jnp.maximum(divide(errors - chance, variances) - 1, 0)
    size, dimension = forecast.members.shape
    # Under heavy tails, a large error is as likely the sensor's.
    gain = _GAIN if isinstance(evidence.observation, GaussianObservation) else 0
    added = min(dimension / size, 1) * jnp.minimum(gain * excess, _MOST_ADDED)
    ratio = jnp.maximum(divide(count * errors / counts, variance), 1)
    return Shortfall(ratio, jnp.sqrt(1 + added), far, {"error": sums})
