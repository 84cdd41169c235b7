"""How far one update is from what its filter does well. `_base/doubts` judges these figures."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import kalman, weights
from .._base.compute import any_of_each, centre, divide, matmul, where_needed
from .._base.doubts import Strain
from .._problem.evidence import Evidence
from ..bridge._frame import frame_of
from ..kalman._algebra import freedom
from ..kalman._moments import can_hold
from ..localization import Localization
from ..localization._moving import EARLIER
from ._base import Forecast
from ._curvature import bend
from ._local_sums import tapered_sums

# Noise that is this share of the forecast's variance renews all its chance correlations.
_RENEWING_SHARE = 1 / 3
# A coordinate whose change in a cycle is a smaller share of its variance is a constant, or nearly.
_SLOW = 0.003
# In units of the noise's variance. A smaller bend may be rounding.
_STRAIGHT = 1e-6


def kalman_strain(
    forecast: Forecast, evidence: Evidence, inflation: Array | float = 1.0, localization: Localization | None = None
) -> Strain:
    """Of a Kalman update of this forecast."""
    assert forecast.predicted is not None
    strain = sampling_strain(forecast, evidence, inflation, localization)
    return strain._replace(bend=bend_strain(bend(forecast.members, forecast.predicted, evidence)))


def bend_strain(bends: Float[Array, "obs"]) -> Float[Array, ""]:
    """A mean over the readings that bend, so that linear ones do not hide them."""
    return jnp.log1p(bends).sum() / jnp.maximum((bends > _STRAIGHT).sum(), 1).astype(bends.dtype)


def sampling_strain(
    forecast: Forecast,
    evidence: Evidence,
    inflation: Array | float = 1.0,
    localization: Localization | None = None,
    exact_noise: bool = True,
) -> Strain:
    """What chance correlations with random model noise do to a Kalman update.

    If the readings have f degrees of freedom, they take f/B of any coordinate's variance by chance, and lower the
    log-likelihood by about f²/2B. A localized filter keeps both small, but a constant never gets its variance back.
    """
    members, transition = forecast.members, forecast.transition
    none = Strain.none(members.dtype)
    if transition is None or forecast.predicted is None:
        return none
    if exact_noise and transition.noise is not None and can_hold(*members.shape):
        return none

    def measured() -> Strain:
        variance, change = (weights.moments(each)[1] ** 2 for each in (members, members - transition.previous))
        renewal, fresh = jnp.where(variance > 0, divide(change, variance), 1), jnp.ones((), members.dtype)
        if transition.noise is not None:
            shares = divide(transition.noise.std**2, variance)
            fresh = jnp.minimum(divide(shares.sum(), (shares > 0).astype(shares.dtype).sum()) / _RENEWING_SHARE, 1)
        s, slow = kalman.whitened(forecast.predicted, evidence)[0], renewal < _SLOW

        def drained(taken: Array) -> Array:
            return jnp.where(slow, taken - renewal - 2 * jnp.log(inflation), -1).max()

        if localization is None:
            dof = freedom(s)
            taken = fresh * dof / len(s)
            return none._replace(taken=taken, bias=taken * dof / 2, drained=drained(taken))

        # Counted apart, correlated readings have up to twice the degrees of freedom that they have together.
        gains = 1 - 1 / (1 + (s**2).sum(0))
        nearby = tapered_sums(localization, gains[:, None])[:, 0]
        bias = fresh * jnp.minimum(nearby, EARLIER).mean() * gains.sum() / (4 * len(s))
        return none._replace(bias=bias, drained=drained(fresh * nearby / len(s)))

    if transition.noise is None:
        return measured()
    return where_needed(any_of_each(transition.noise.root != 0)[0], measured, none)


def rough_strain(
    forecast: Forecast,
    evidence: Evidence,
    members: Float[Array, "samples state"],
    localization: Localization | None = None,
) -> Strain:
    """Of an update that does not tend to Bayes's, and whose log-likelihood is a Kalman filter's."""
    strain = sampling_strain(forecast, evidence, localization=localization, exact_noise=False)
    return strain._replace(stray=stray_strain(forecast, evidence, members))


def stray_strain(forecast: Forecast, evidence: Evidence, members: Float[Array, "samples state"]) -> Float[Array, ""]:
    """The log of the members' squared distance from the Kalman update's mean, over that update's variance.

    Under any prior, h and noise, the true posterior has that ratio 1 on average, along every axis. This is the worst
    axis, less what chance explains. It is 0 if there are too few members to tell.
    """
    size, dimension = forecast.members.shape
    if forecast.predicted is None or size <= 2 * (dimension + 1):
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
