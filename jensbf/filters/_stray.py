"""Whether an approximate update can be Bayes's.

Under any prior, h and noise, the posterior's mean squared distance from a Kalman update's mean is that update's
variance, on average. This holds along every axis, and whichever of the readings the Kalman update uses.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import kalman, weights
from .._base.doubts import Strain
from .._base.kernels.compute import any_of_each, centre, divide, matmul, where_needed
from .._base.kernels.draws import one_uniform, stream_key
from .._problem.evidence import Evidence
from .._problem.observations import GaussianObservation
from ..bridge._frame import frame_of
from ..kalman._algebra import last_given_others
from ..localization import Localization
from ..localization._localization import lists_of
from ._base import Forecast
from ._strain import sampling_strain

# For some coordinates: the readings near each, and which of those are in reach.
Nearest = Callable[[Int[Array, "places"]], tuple[Int[Array, "places readings"], Bool[Array, "places readings"]]]
_PLACES, _READINGS = 8, 5
# With less noise in its forecast's variance, a filter needs more spread than the posterior's to keep the signal.
_LEAST_NOISE_SHARE = 0.2


def rough_strain(
    forecast: Forecast,
    evidence: Evidence,
    members: Float[Array, "members state"],
    key: PRNGKeyArray,
    localization: Localization | None = None,
    nearest: Nearest | None = None,
) -> Strain:
    """Of an update that does not tend to Bayes's, and whose log-likelihood is a Kalman filter's."""
    stray = stray_strain(forecast, evidence, members)
    if nearest is not None:
        local = local_stray_strain(forecast, evidence, members, nearest, key)
        stray = jnp.maximum(stray, local) if _shows_every_axis(forecast) else local
    return sampling_strain(forecast, evidence, localization=localization, exact_noise=False)._replace(stray=stray)


def stray_strain(forecast: Forecast, evidence: Evidence, members: Float[Array, "samples state"]) -> Float[Array, ""]:
    """The log of that ratio along the worst axis, less what chance explains. It is 0 if the members are too few."""
    size, dimension = forecast.members.shape
    if evidence.std is None or not _shows_every_axis(forecast):
        return jnp.zeros((), members.dtype)
    linear = forecast.members + kalman.transform(
        centre(forecast.members)[1], *kalman.whitened(forecast.predicted, evidence)
    )
    mean, variance = weights.moments(linear)[0], centre(linear)[1].var(0)
    offsets = members - mean[None]
    ratios = jnp.concatenate(
        [(matmul(offsets, frame_of(linear).inverse) ** 2).mean(0), divide((offsets**2).mean(0), variance)]
    )
    return jnp.log(jnp.maximum(ratios.max(), 1e-3)) - math.sqrt(4 * math.log(2 * dimension) / size)


def _shows_every_axis(forecast: Forecast) -> bool:
    size, dimension = forecast.members.shape
    return size > 2 * (dimension + 1)


def nearest_in(localization: Localization) -> Nearest:
    def nearest(places: Array) -> tuple[Array, Array]:
        indices, distances = lists_of(localization).at(places, slice(_READINGS))
        return indices, distances < 2 * localization._first_width  # noqa: SLF001

    return nearest


def own_reading(places: Int[Array, "places"]) -> tuple[Array, Array]:
    return places[:, None], jnp.ones((len(places), 1), bool)


def local_stray_strain(
    forecast: Forecast, evidence: Evidence, members: Float[Array, "members state"], nearest: Nearest, key: PRNGKeyArray
) -> Float[Array, ""]:
    """The same test of a field, at a few places that are drawn anew in each cycle. It takes a model with noise."""
    zero, transition, predicted = jnp.zeros((), members.dtype), forecast.transition, forecast.predicted
    if predicted is None or transition is None or (noise := transition.noise) is None:
        return zero
    size, dimension = members.shape

    def measured() -> Array:
        spaced = jnp.arange(_PLACES, dtype=zero.dtype) + one_uniform(stream_key(key, b"test"), zero.dtype)
        places = (dimension / _PLACES * spaced).astype(jnp.int32) % dimension
        (mean, anomalies), (shift, after) = centre(forecast.members[:, places]), centre(members[:, places])
        move, variance = _kalman_at(anomalies, *kalman.whitened(predicted, evidence), *nearest(places))
        judged = (noise.std[places] ** 2 > _LEAST_NOISE_SHARE * anomalies.var(0, ddof=1)) & (variance > 0)
        ratios = divide(jnp.stack([(shift - mean - move) ** 2, after.var(0, ddof=1)]), variance[None])
        offset, kept = divide(jnp.where(judged[None], ratios, 0).sum(1), judged.astype(zero.dtype).sum())
        # A posterior can lie off that mean only by as much as it is narrower, and then must.
        too_far = jnp.maximum(jnp.log(jnp.maximum(kept, 1)) - 0.15, 8 * (offset - 1.25 / size))
        stray = jnp.where(kept > 0.9, too_far, 2 * (0.85 - offset - kept))
        # Under heavy tails a few cycles make up that average, so only a lasting excess tells.
        stray = stray if isinstance(evidence.observation, GaussianObservation) else offset + kept - 1.35
        return jnp.where(judged.any(), stray, 0)

    return where_needed(any_of_each(noise.root != 0)[0], measured, zero)


def _kalman_at(
    anomalies: Float[Array, "members places"],
    s: Float[Array, "members obs"],
    innovation: Float[Array, "obs"],
    readings: Int[Array, "places readings"],
    reached: Bool[Array, "places readings"],
) -> tuple[Float[Array, "places"], Float[Array, "places"]]:
    """How far those readings move each place's mean, and the variance that they leave."""
    spread = anomalies.std(0, ddof=1)
    own = divide(anomalies, math.sqrt(len(s) - 1) * spread[None]).T[:, None]
    rows = jnp.concatenate([jnp.where(reached[..., None], s.T[readings], 0), own], 1)
    entries = matmul(rows, rows.mT).T[np.triu_indices(rows.shape[1])]
    # The place counts as one more reading, of 0 and with noise 1.
    miss, variance = last_given_others(entries, jnp.pad(innovation[readings.T], ((0, 1), (0, 0))))
    return -miss * spread, (variance - 1) * spread**2
