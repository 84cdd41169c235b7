"""How far a cycle is from linear. A Kalman update takes the curved part of h for noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.kernels.compute import any_of_each, centre, where_needed
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from .._problem.observations import GaussianObservation
from ..kalman._moments import is_exactly_linear
from ._base import Forecast
from ._sited import Sited

_PROBED_SHARE, _FEWEST_PROBES, _MOST_PROBES = 0.2, 2, 128
_NEARER, _MOST_MOVES = 0.7, 12


def _probes(members: Array) -> int:
    return min(max(round(_PROBED_SHARE * len(members)), _FEWEST_PROBES), _MOST_PROBES)


def _rounding(predicted: Array) -> Array:
    return 16 * float(jnp.finfo(predicted.dtype).eps) * jnp.abs(predicted)


def bends_at_all(
    members: Float[Array, "members state"], predicted: Float[Array, "members obs"], evidence: Evidence
) -> Bool[Array, ""]:
    """A quick look at h halfway between some members, which spares a linear h all the rest."""
    count = min(_probes(members), len(members) - 1)
    first, second = predicted[:count], predicted[1 : count + 1]
    halfway = evidence.predict((members[:count] + members[1 : count + 1]) / 2)
    return any_of_each(jnp.abs(first + second - 2 * halfway) > _rounding(first) + _rounding(second))[0]


def bend(
    members: Float[Array, "members state"], predicted: Float[Array, "members obs"], evidence: Evidence
) -> Float[Array, "obs"]:
    """The variance of h's quadratic part, in units of the noise's. It is 0 for a linear h.

    h is evaluated at the mean and halfway to a few members, where it is defined if its domain is convex.
    """
    count, mean = _probes(members), centre(members)[0][None]
    probed = evidence.predict(jnp.vstack([mean, (mean + members[:count]) / 2]))
    quadratic = 2 * (predicted[:count] + probed[:1] - 2 * probed[1:])
    rounding = _rounding(predicted[:count])
    # The square of a Gaussian has two thirds of its mean square as variance.
    found = 2 / 3 * (evidence.whiten(jnp.where(jnp.abs(quadratic) > rounding, quadratic, 0)) ** 2).mean(0)
    if not isinstance(evidence, Sited) or evidence.bent is None:
        return found
    # Probes would take the step in the scores of tied members for a bend.
    return jnp.fmin(found, evidence.bent * evidence.whiten(centre(predicted)[1]).var(0))


def within_domain(
    members: Float[Array, "members state"], evidence: Evidence
) -> tuple[Float[Array, "members state"], Float[Array, "members obs"]]:
    """The members and their h, after those at which it is not finite have been drawn toward the mean until it is."""
    mean = centre(members)[0][None]

    def outside(predicted: Array) -> Array:
        return ~jnp.isfinite(predicted).all(1, keepdims=True)

    def nearer(carry: tuple) -> tuple:
        members = jnp.where(outside(carry[1]), mean + _NEARER * (carry[0] - mean), carry[0])
        return members, evidence.predict(members), carry[2] + 1

    start = (members, evidence.predict(members), 0)
    return jax.lax.while_loop(lambda carry: outside(carry[1]).any() & (carry[2] < _MOST_MOVES), nearer, start)[:2]


def has_linear_step(transition: Transition) -> Bool[Array, ""]:
    """False too for a simulator, or if the members are too few to show it."""
    if transition.centres is None:
        return jnp.array(False)
    return is_exactly_linear(transition.previous, transition.layout.cleared(transition.centres))


def is_exact_cycle(forecast: Forecast, evidence: Evidence) -> Bool[Array, ""]:
    """Whether a Kalman update of exact noise has no sampling error: the step and h are linear, the noises Gaussian."""
    transition, predicted = forecast.transition, forecast.predicted
    if transition is None or predicted is None or not isinstance(evidence.observation, GaussianObservation):
        return jnp.array(False)
    stepped = has_linear_step(transition)
    return where_needed(stepped, lambda: is_exactly_linear(forecast.members, predicted), stepped)
