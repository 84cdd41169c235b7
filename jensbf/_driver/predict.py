"""Estimating the future."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import weights
from .._base import doubts
from .._base.data import checks
from .._base.data.inputs import first_dated, prepare_inputs
from .._base.kernels.devices import entry_point, keep_split, line_mesh
from .._base.labels import Axis, Labels, order_of
from .._base.labels.axes import CYCLES, axis_from
from .._base.labels.clock import Clock
from .._base.labels.times import check_increasing
from .._base.layout import Layout
from .._base.status import report
from .._base.tracing.user_functions import call_for_array, constrained, freeze
from .._problem.angles import unwrap
from .._problem.binding import cycle_template
from .._problem.bounds import inside, with_bounds
from .._problem.dynamics import Transition
from .._problem.evidence import draw_observations, observation_noise, observation_period
from .._problem.labelled import dynamics_in_order, observation_in_order
from .._problem.model import Model
from .._problem.observations import Likelihood
from .._problem.pointwise import AbstractPointwiseObservation, Law
from ..filters._exact_noise import with_exact_noise
from . import loop
from .estimates import Estimate, Prediction, summarise
from .free import FreeCycle, bind_drawn, bind_free, run_free
from .prepare import prepare_levels
from .result import Result
from .start import members_of, read_start
from .state import State, at_time_zero, clock_in

# A small ensemble draws each observation several times, so that the noise's own quantiles are sharp.
_DRAWS, _MOST_VALUES = 2000, 2**21


class _Ahead(FreeCycle):
    log_weights: Array | None
    levels: Array | None
    constrain: Callable | None
    mesh: Mesh | None = eqx.field(static=True)

    def settled(self, members: Array, transition: Transition) -> Array:
        members = with_exact_noise(members, transition) if self.log_weights is None else members
        return constrained(self.constrain, keep_split(members, self.mesh, 0), transition.inputs, self.layout)

    def outputs(self, members: Array, inputs: tuple, key: PRNGKeyArray) -> tuple[dict, Any]:
        observed = (
            None
            if self.observation is None
            else self._observed(self.layout.unflatten(members), len(members), inputs, key)
        )
        return {"state": summarise(members, self.log_weights, self.levels, self.layout), "observed": observed}, observed

    def _observed(self, states: PyTree, size: int, inputs: tuple, key: PRNGKeyArray) -> dict:
        observation, dtype = self.observation, self.layout.dtype
        if isinstance(observation, Likelihood):
            drawn = draw_observations(observation, states, inputs, jax.random.split(key, size), dtype)
            return summarise(drawn.reshape(size, -1), self.log_weights, self.levels, Layout.of_state(drawn, 1))
        clean = jax.vmap(lambda x: call_for_array("h", observation.h, None, x, inputs=inputs))(states).astype(dtype)
        if isinstance(observation, AbstractPointwiseObservation):
            return self._under(observation._law(clean[0], inputs), clean, key)
        layout, noise, period = (
            Layout.of_state(clean, 1),
            observation_noise(observation, clean[0], inputs),
            observation_period(observation, clean[0]),
        )
        clean = layout.flatten(clean) if period is None else unwrap(layout.flatten(clean), period)
        mean, std = weights.moments(clean, self.log_weights)
        summary = {"mean": mean, "std": jnp.hypot(std, noise.std), "quantiles": None}
        if self.levels is not None:
            repeats = _repeats(clean)
            drawn = jnp.tile(clean, (repeats, 1)) + noise.colour(
                observation.draw(key, (repeats * size, layout.size), dtype)
            )
            log_weights = None if self.log_weights is None else jnp.tile(self.log_weights, repeats)
            summary["quantiles"] = weights.quantiles(drawn, self.levels, log_weights)
        return jax.tree.map(layout.unflatten, summary)

    def _under(self, law: Law, predicted: Array, key: PRNGKeyArray) -> dict:
        layout, repeats = Layout.of_state(predicted, 1), _repeats(predicted)
        predicted, log_weights = layout.flatten(predicted), self.log_weights
        drawn = law.draw(key, jnp.tile(predicted, (repeats, 1)))
        summary = summarise(drawn, None if log_weights is None else jnp.tile(log_weights, repeats), self.levels, layout)
        if (moments := law.moments(predicted)) is None:
            return summary
        mean, std = weights.moments(moments[0], log_weights)
        variance = std**2 + weights.moments(moments[1] ** 2, log_weights)[0]
        return summary | {"mean": layout.unflatten(mean), "std": layout.unflatten(jnp.sqrt(variance))}


def _repeats(predicted: Array) -> int:
    return max(1, min(_DRAWS // len(predicted), _MOST_VALUES // predicted.size))


def _times(time: Any, inputs: Any, clock: Clock | None, cycles: int) -> Axis:
    """Those that are given, else those that follow the state's, else the inputs'."""
    if time is not None:
        if np.ndim(time) != 1 or len(time) != cycles:
            raise ValueError(f"`time`: got shape {np.shape(time)}, expected one label for each of {cycles} cycles.")
        name, axis = "time", axis_from(time)
        check_increasing(name, axis)
    else:
        expected, dated = clock.following(cycles) if clock else None, first_dated(inputs)
        if dated is not None and expected is None and len(dated[1].index) > cycles:
            raise ValueError(
                f"`inputs`: got {len(dated[1].index)} times, expected {cycles}. Give the forecast's `time=` to pick "
                "them by, since `start` has no evenly spaced times to go on from."
            )
        if dated is None or len(dated[1].index) != cycles:
            return expected or CYCLES
        if expected is not None and order_of(dated[1], expected, time=True) is not None:
            return expected
        name, axis = dated
        check_increasing(name, axis)
    if clock is not None:
        clock.check(name, axis)
    return axis


@entry_point
def predict(
    model: Model,
    start: State | PyTree,
    cycles: int,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    quantiles: Sequence[float] | None = None,
    time: Any = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
) -> Prediction:
    """Forecast the state and the observations for the next `cycles`.

    Args:
        start: a `result.state`, with its weights, or an ensemble.
        inputs: those of the cycles to come. From a longer, dated table, those dates are picked.
        time: their labels. By default the state's own go on, if they are evenly spaced; or else those of `inputs`.

    The other arguments are those of `assimilate`.
    """
    checks.instance("model", model, Model, "a jensbf.Model")
    if isinstance(start, Result | Estimate):
        raise TypeError(
            "`start`: got a whole result, expected its `.state` (`.filtered.state` after `smooth`) or an ensemble."
        )
    cycles, key, mesh = checks.count("cycles", cycles), checks.random_key(key), line_mesh(mesh)
    start, labels = read_start("start", start, model)
    observation, labels = observation_in_order(model.observation, labels)
    inputs, labels = prepare_inputs(inputs, cycles, labels.having(time=_times(time, inputs, clock_in(start), cycles)))
    ensemble, layout = members_of("start", start)
    one_cycle = cycle_template(inputs, layout.dtype, series=True)
    dynamics, layout = bind_free(dynamics_in_order(model.dynamics, labels, ensemble), layout, one_cycle, key)
    if constrain is not None:
        constrain = freeze(
            "constrain",
            checks.function("constrain", constrain),
            layout.template(),
            inputs=one_cycle,
            dtype=layout.dtype,
        )
    layout = with_bounds(layout.with_land(ensemble), model.bounds)
    members = layout.flatten(inside("start", ensemble, layout))
    state = dataclasses.replace(start, ensemble=members) if isinstance(start, State) else at_time_zero(members)
    observation, levels = bind_drawn(observation, layout, one_cycle, key), prepare_levels(quantiles)
    step = _Ahead(dynamics, observation, key, layout, b"next", False, state.log_weights, levels, constrain, mesh)
    outputs, status = run_free(step, state, cycles, inputs, mesh)
    status = dataclasses.replace(status, truncated=loop.on_device(doubts.truncated(levels, len(members))))
    shared, observed = {"levels": loop.on_device(levels), "status": status}, outputs["observed"]
    sensors = (
        labels.sensors if observed and labels.sensors and labels.sensors.shape == observed["mean"].shape[1:] else None
    )
    of_readings = Labels(labels.time, sensors, (("", sensors),) if sensors else ())
    observations = observed and Estimate(**observed, **shared, _labels=of_readings)
    shared["_labels"] = Labels(labels.time, sensors, labels.state)
    first = loop.on_device(state.cycle)
    prediction = Prediction(**outputs["state"], **shared, observations=observations, first_cycle=first)
    return report(status, prediction, throw)
