"""What one observation says about a Gaussian forecast of it, under any noise density.

Everything is in units of the noise's standard deviation: the forecast has variance `variance`, and the observation
lies `innovation` above its mean.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.kernels.compute import where_needed
from ..._problem.observations import AbstractAdditiveObservation, GaussianObservation
from ...kalman._algebra import trust
from . import _constants as c

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


def _posterior(log_density: Callable, variance: Array, innovation: Array) -> tuple[Array, Array]:
    """The posterior's mean and variance in units of the forecast's spread, by Gauss–Hermite quadrature.

    One set of nodes covers the forecast. When that is wider than the noise, a second covers the observation,
    and each takes the part of the integral where its own Gaussian is the larger.
    """
    nodes, log_weights = (jnp.asarray(part, variance.dtype)[:, None] for part in (_NODES, np.log(_NODE_WEIGHTS)))
    spread, innovation = jnp.sqrt(variance)[None], innovation[None]

    def moments(points: Array, logs: Array, factors: Array | float = 1.0) -> tuple[Array, Array]:
        logs = logs + log_density(innovation - spread * points)
        shares = factors * jnp.exp(logs - logs.max(0, keepdims=True))
        total = shares.sum(0)
        mean = (shares * points).sum(0) / total
        return mean, (shares * (points - mean[None]) ** 2).sum(0) / total

    def with_both_sets() -> tuple[Array, Array]:
        points = jnp.concatenate([nodes + jnp.zeros_like(spread), (innovation + c.NOISE_WIDTH * nodes) / spread])
        odds = 0.5 * (points**2 - ((spread * points - innovation) / c.NOISE_WIDTH) ** 2) + jnp.log(
            spread / c.NOISE_WIDTH
        )
        logs = jnp.concatenate([log_weights, log_weights]) - jnp.maximum(odds, 0)
        return moments(points, logs, 1 / (1 + jnp.exp(-jnp.abs(odds))))

    return where_needed(spread[0] > 1, with_both_sets, moments(nodes, log_weights))


def gaussian_site(
    observation: AbstractAdditiveObservation,
    variance: Float[Array, "obs"],
    innovation: Float[Array, "obs"],
    power: Array | None = None,
) -> tuple[Float[Array, "obs"], Float[Array, "obs"]]:
    """The precision and innovation of the Gaussian observation that has the same effect on mean and variance.

    With a `power`, that power of the Gaussian has the effect of that power of the likelihood.
    """
    if isinstance(observation, GaussianObservation):
        return trust(variance, innovation, c.GROSS_ERROR), innovation
    variance = jnp.maximum(variance, c.LEAST_VARIANCE)
    density = observation.log_density if power is None else lambda z: power * observation.log_density(z)
    mean, remaining = _posterior(density, variance, innovation)
    precision = jnp.maximum(
        (1 / jnp.maximum(remaining, 0.01 / (1 + variance)) - 1) / variance, c.LEAST_PRECISION / (1 + variance)
    )
    return precision if power is None else precision / power, mean / jnp.sqrt(variance) * (variance + 1 / precision)


def spread_evidence(
    observation: AbstractAdditiveObservation, variance: Float[Array, "obs"], innovation: Float[Array, "obs"]
) -> Float[Array, "obs 2"]:
    """Twice the derivative of log p(y) by the forecast's log-variance, and twice its Fisher information."""
    gain = variance / (1 + variance)
    if isinstance(observation, GaussianObservation):
        return jnp.stack([gain * (jnp.minimum(innovation**2 / (1 + variance), 25) - 1), gain**2], 1)
    floored = jnp.maximum(variance, c.LEAST_VARIANCE)
    mean, remaining = _posterior(observation.log_density, floored, innovation)
    score, shrinkage = variance / floored * (mean**2 + remaining - 1), variance / floored * (1 - remaining)
    return jnp.stack([jnp.minimum(score, 24), jnp.maximum(gain, jnp.abs(shrinkage)) ** 2], 1)
