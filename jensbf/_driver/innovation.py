"""How far the readings lay from the forecast, under any noise law."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import weights
from .._base.kernels.compute import divide, matmul
from .._base.kernels.draws import stream_key
from .._problem.evidence import Evidence
from .._problem.pointwise import Law
from ..filters import Forecast
from ..filters._sited import marginals_of, site_of

_DRAWS = 128


class Innovation(NamedTuple):
    """With the spread and the noise that should explain it, and each member's expected reading less their mean."""

    innovation: Float[Array, "obs"]
    predicted_std: Float[Array, "obs"]
    noise_std: Float[Array, "obs"]
    anomalies: Float[Array, "members obs"]


def shares_of(forecast: Forecast) -> Float[Array, "members"]:
    size, log_weights = len(forecast.members), forecast.log_weights
    return jnp.full(size, 1 / size, forecast.members.dtype) if log_weights is None else jnp.exp(log_weights)


def innovation_of(forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Innovation | None:
    if (predicted := forecast.predicted) is None:
        return None
    if (law := evidence.law) is not None:
        return _under(law, predicted, forecast, evidence, stream_key(key, b"inno"))
    mean, std = weights.moments(predicted, forecast.log_weights)
    return Innovation(evidence.y - mean, std, evidence.std, predicted - mean[None])  # type: ignore[arg-type]


def _under(law: Law, predicted: Array, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Innovation:
    """It is NaN where the law does not take a member's prediction."""
    moments, repeats = law.moments(predicted), None
    refused = ~(evidence.log_terms(predicted) < jnp.inf).all(0)
    if moments is None and not evidence.observation._draws:
        found = _of_equivalent(predicted, forecast, evidence, key)
        return found._replace(innovation=jnp.where(refused, jnp.nan, found.innovation))
    if moments is None:
        repeats = max(_DRAWS // len(predicted), 2)
        drawn = law.draw(key, jnp.tile(predicted, (repeats, 1))).reshape(repeats, *predicted.shape)
        moments = drawn.mean(0), drawn.std(0, ddof=1)
    expected, noises = map(evidence.mask, moments)
    (mean, std), variance = weights.moments(expected, forecast.log_weights), matmul(shares_of(forecast), noises**2)
    if repeats is not None:
        # The few draws' own error has widened their means.
        total, std = std**2 + variance * (1 - 1 / repeats), jnp.sqrt(jnp.maximum(std**2 - variance / repeats, 0))
        variance = total - std**2
    # A forecast of exactly 0 may leave no noise at all.
    noise = jnp.maximum(jnp.sqrt(variance), jnp.maximum(1e-6 * jnp.abs(evidence.y), 1e-15))
    return Innovation(jnp.where(refused, jnp.nan, evidence.y - mean), std, noise, expected - mean[None])


def _of_equivalent(predicted: Array, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Innovation:
    """Of the Gaussian reading with the same effect, in the units of h."""
    if forecast.log_weights is not None:
        predicted = predicted[weights.systematic(forecast.log_weights, len(predicted), key=key)]
    readings = marginals_of(predicted, jnp.zeros_like(evidence.observed))
    found, std = site_of(evidence, predicted, readings, evidence.observed), readings.std
    shift = found.shift
    precision = jnp.where(found.flat, jnp.maximum(shift**2, found.precision), found.precision)
    noise = jnp.where(std > 0, std / jnp.sqrt(precision), 1)
    return Innovation(std * shift * (1 + 1 / precision), std, noise, predicted - readings.mean[None])


def _correlation(innovation: Innovation, forecast: Forecast, evidence: Evidence) -> Float[Array, "obs"]:
    """Of each predicted reading with the one before. It is 0 if chance explains it, or the noise is correlated too."""
    spread, anomalies, size = innovation.predicted_std, innovation.anomalies, len(forecast.members)
    if len(spread) == 1 or getattr(evidence.observation, "cov", None) is not None:
        return jnp.zeros_like(spread)
    products = matmul(shares_of(forecast), anomalies[:, 1:] * anomalies[:, :-1]) * (size / (size - 1))
    found = jnp.clip(divide(products, spread[1:] * spread[:-1]), -1, 1)
    return jnp.pad(jnp.where(found**2 > min(9 / size, 0.95), found, 0), (1, 0))


def reported(innovation: Innovation | None, forecast: Forecast, evidence: Evidence) -> dict[str, Array | None]:
    names = (*Innovation._fields[:3], "_correlation")
    if innovation is None:
        return dict.fromkeys(names)
    parts = zip(names, (*innovation[:3], _correlation(innovation, forecast, evidence)), strict=True)
    return {name: jnp.where(evidence.observed, part, jnp.nan).reshape(evidence.as_given.shape) for name, part in parts}
