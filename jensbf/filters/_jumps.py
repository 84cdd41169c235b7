"""Following a jump that the model omits, by widening the forecast toward an observation that it cannot explain."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import kalman, weights
from .._base.data import checks
from .._base.kernels.compute import centre, divide, matmul, where_needed
from .._base.manual import See
from .._problem.amounts import VaryingGaussian
from .._problem.evidence import Evidence
from .._problem.observations import GaussianObservation, Observation
from ..bridge._frame import frame_of
from ..kalman._algebra import squared_distance
from ._base import Analysis, Forecast
from ._sited import Sited

# Minus the logarithm of a chance: 6 is four standard deviations of a single observation.
_FORECAST_SURPRISE, _BEST_MEMBER_SURPRISE = 6.0, 4.0
# Further than this, the members' linear trend says little.
_MOST_WIDENING = 50.0
# With more, a misfit is seldom a jump, and widening in cycle after cycle blows the model up.
_FEW_OBSERVATIONS = 10


def jumps_setting(value: Any) -> bool | None:
    checks.instance("follow_jumps", value, (bool, type(None)), "True, False or None")
    return value


def check_jumps(setting: bool | None, observation: Observation) -> None:
    if setting and not isinstance(observation, GaussianObservation):
        got = "`relative` or `limits`" if isinstance(observation, VaryingGaussian) else type(observation).__name__
        raise See.FILTERS.bad_type(
            f"`follow_jumps`: one wild reading looks like a jump, so expected a GaussianObservation: got {got}."
        )


def follows(setting: bool | None, forecast: Forecast, evidence: Evidence, by_default: bool) -> bool:
    if setting is not None:
        return setting
    # Few members show chance slopes in every coordinate, and stretching those blows the model up.
    size, dimension = forecast.members.shape
    suited = size > 2 * dimension and len(evidence.y) <= _FEW_OBSERVATIONS
    return by_default and suited and isinstance(evidence.observation, GaussianObservation)


def _surprise(squares: Array, count: Array) -> Array:
    """Chernoff's bound on the tail of χ²."""
    mean = jnp.maximum(squares / count, 1)
    return count / 2 * (mean - 1 - jnp.log(mean))


def _slopes(forecast: Forecast, along: Float[Array, "members"], localized: bool) -> Float[Array, "state"]:
    """How each coordinate moves with `along`.

    One whose correlation is within sampling noise has no part in the jump. The others are regressed with those held
    still, which keeps every tie between coordinates, such as a fixed total.
    """
    anomalies, variance = centre(forecast.members)[1], (along**2).sum()
    plain = divide(matmul(along, anomalies), variance)
    still = plain**2 * variance <= min(4 / len(along), 0.5) * (anomalies**2).sum(0)
    if localized:
        return jnp.where(still, 0, plain)
    free = along - frame_of(jnp.where(still[None], forecast.members, 0)).projection(along[:, None])[:, 0]
    held = jnp.where(still, 0, divide(matmul(free, anomalies), (free**2).sum()))
    # Together they may explain much of it, as two vague terms do their sum. Then they must all move.
    return jnp.where((free**2).sum() > variance / 2, held, plain)


def widened(forecast: Forecast, evidence: Evidence, localized: bool = False) -> tuple[Forecast, Float[Array, ""]]:
    """The forecast, stretched along the innovation if there was a jump, and the factor, which is 1 otherwise.

    Even the best member must miss y. That ends as the ensemble grows, so a filter's limit is unchanged.
    """
    s, innovation = kalman.whitened(forecast.predicted, evidence)
    size, count = len(s), evidence.observed.sum().astype(s.dtype)
    best = ((innovation[None] - math.sqrt(size - 1) * s) ** 2).sum(1).min()
    jumped = _surprise((innovation**2 / (1 + (s**2).sum(0))).sum(), count) > _FORECAST_SURPRISE
    jumped &= _surprise(best, count) > _BEST_MEMBER_SURPRISE
    if isinstance(evidence, Sited):
        # Such a reading holds for this forecast alone.
        jumped &= ~evidence.replaced.any()

    def stretch() -> tuple[Array, Array, Array]:
        assert forecast.predicted is not None
        length = (innovation**2).sum()
        along = matmul(s, innovation) / jnp.sqrt(length)
        factor = jnp.clip(jnp.sqrt(divide(length - count, (along**2).sum())), 1, _MOST_WIDENING)
        # The cheap test above counts an error once for each sensor that sees it.
        factor = jnp.where(_surprise(squared_distance(s, innovation), count) > _FORECAST_SURPRISE, factor, 1)
        slopes = jnp.where(forecast.layout.integers, 0, _slopes(forecast, along, localized))
        members = forecast.members + (factor - 1) * along[:, None] * slopes[None]
        members = members if isinstance(evidence, Sited) else forecast.layout.within(members)
        predicted = evidence.predict(members)
        valid = jnp.isfinite(predicted).all(1, keepdims=True)
        return jnp.where(valid, members, forecast.members), jnp.where(valid, predicted, forecast.predicted), factor

    members, predicted, factor = where_needed(
        jumped, stretch, (forecast.members, forecast.predicted, jnp.ones((), s.dtype))
    )
    return dataclasses.replace(forecast, members=members, predicted=predicted), factor


def moved_a_constant(forecast: Forecast, analysis: Analysis) -> Bool[Array, ""] | bool:
    """Whether a jump has shifted what the model holds fixed. No later cycle forgets that."""
    transition, widening = forecast.transition, analysis.diagnostics.get("widening")
    if transition is None or widening is None:
        return False

    def moved() -> Array:
        mean, std = weights.moments(forecast.members, forecast.log_weights)
        shift = weights.moments(analysis.members, analysis.log_weights)[0] - mean
        return ((forecast.members == transition.previous).all(0) & (std > 0) & (jnp.abs(shift) > std)).any()

    return where_needed((widening > 1).any(), moved, jnp.array(False))
