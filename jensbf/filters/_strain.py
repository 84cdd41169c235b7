"""How far one update is from what its filter does well. `_base/doubts` judges these figures."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import kalman, weights
from .._base.doubts import Strain
from .._base.kernels.compute import any_of_each, centre, divide, standardise, total, where_needed
from .._problem.evidence import Evidence
from ..kalman._algebra import freedom
from ..kalman._marginals import near_bounds
from ..kalman._moments import can_hold
from ..localization import Localization
from ..localization._fixed import EARLIER
from ._base import Analysis, Forecast, strain_of
from ._curvature import bend, bends_at_all
from ._local_sums import tapered_sums

# Noise that is this share of the forecast's variance renews all its chance correlations.
_RENEWING_SHARE = 1 / 3
# A coordinate whose change in a cycle is a smaller share of its variance is a constant, or nearly.
_SLOW = 0.003
# In units of the noise's variance. A smaller bend may be rounding.
_STRAIGHT = 1e-6
_OUTLYING_SKEWNESS, _FURTHEST = 4.0, 4.0
# The doubt arises when the spread has fallen to about a sixth, over several cycles.
_PER_NARROWING, _MOST_NARROWING = 0.5, 0.5


def kalman_strain(
    forecast: Forecast,
    evidence: Evidence,
    members: Float[Array, "members state"],
    inflation: Array | float = 1.0,
    localization: Localization | None = None,
) -> Strain:
    """Of the Kalman update that led from this forecast to these members."""
    predicted = forecast.predicted
    assert predicted is not None

    def curved() -> Array:
        # A square-root update leaves the bend's error with a few members, which then make up the spread.
        outliers = (_skewness(members) ** 2 - _skewness(forecast.members) ** 2).mean() / _OUTLYING_SKEWNESS**2
        bends = bend(forecast.members, predicted, evidence)
        outliers = jnp.where(bends.max() > _STRAIGHT, jnp.maximum(outliers, 0), 0)
        return bend_strain(bends, *kalman.whitened(predicted, evidence)) + outliers

    strain = sampling_strain(forecast, evidence, inflation, localization)
    return strain._replace(bend=where_needed(bends_at_all(forecast.members, predicted, evidence), curved, strain.bend))


def _skewness(members: Float[Array, "members state"]) -> Float[Array, "state"]:
    return total(standardise(centre(members)[1], 0) ** 3) / len(members)


def bend_strain(
    bends: Float[Array, "obs"], s: Float[Array, "members obs"], innovation: Float[Array, "obs"]
) -> Float[Array, ""]:
    """A mean over the readings that bend, so that linear ones do not hide them. Far from the members it counts more."""
    distance = jnp.clip(innovation**2 / (2 + 2 * total(s**2)), 1, _FURTHEST)
    return jnp.log1p(distance * bends).sum() / jnp.maximum((bends > _STRAIGHT).sum(), 1).astype(bends.dtype)


def with_pressure(analysis: Analysis, forecast: Forecast) -> Analysis:
    """Scores are true to the bulk of the members, and a constant that narrows toward a bound ends in their tail."""
    transition, bounds = forecast.transition, forecast.layout.bounds
    if transition is None or bounds is None:
        return analysis
    before, after, change = (
        weights.moments(each)[1]
        for each in (forecast.members, analysis.members, forecast.members - transition.previous)
    )
    pressed = (change**2 < _SLOW * before**2) & near_bounds(analysis.members, bounds)
    narrowing = jnp.where(pressed, jnp.minimum(jnp.log(before / after), _MOST_NARROWING), 0)
    strain, pressure = strain_of(analysis), divide(narrowing.sum(), pressed.astype(before.dtype).sum())
    return dataclasses.replace(analysis, _strain=strain._replace(bend=strain.bend + _PER_NARROWING * pressure))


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
        gains = 1 - 1 / (1 + total(s**2))
        nearby = tapered_sums(localization, gains[:, None])[:, 0]
        bias = fresh * jnp.minimum(nearby, EARLIER).mean() * gains.sum() / (4 * len(s))
        return none._replace(bias=bias, drained=drained(fresh * nearby / len(s)))

    if transition.noise is None:
        return measured()
    return where_needed(any_of_each(transition.noise.root != 0)[0], measured, none)
