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

from .._base import doubts
from .._base.data import checks
from .._base.data.inputs import first_dated, prepare_inputs
from .._base.kernels.devices import entry_point, keep_split, line_mesh
from .._base.labels import Axis, Labels, order_of
from .._base.labels.axes import CYCLES, axis_from
from .._base.labels.clock import Clock
from .._base.labels.times import check_increasing
from .._base.manual import See
from .._base.status import Status
from .._base.tracing.cache import compiled
from .._base.tracing.user_functions import constrained, freeze
from .._problem.binding import cycle_template
from .._problem.bounds import inside, with_bounds
from .._problem.dynamics import Transition
from .._problem.labelled import dynamics_in_order, observation_in_order
from .._problem.model import Model
from ..filters._exact_noise import with_exact_noise
from . import loop
from .estimates import Estimate, Prediction, summarise
from .free import FreeCycle, bind_drawn, bind_free, run_free
from .halting import report_run
from .paths import last_of, path_count, paths_first, too_few
from .prepare import prepare_levels
from .readings import Readings, estimate_of
from .result import Result
from .simulators import refuse_to_replace
from .start import members_of, read_start
from .state import State, at_time_zero, clock_in


class _Ahead(FreeCycle):
    log_weights: Array | None
    levels: Array | None
    constrain: Callable | None
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def weighing(self) -> Array | None:
        return self.log_weights

    def settled(self, members: Array, transition: Transition) -> Array:
        members = with_exact_noise(members, transition) if self.log_weights is None else members
        return constrained(self.constrain, keep_split(members, self.mesh, 0), transition.inputs, self.layout)

    def outputs(self, members: Array, inputs: tuple, key: PRNGKeyArray) -> tuple[dict, Any]:
        observed, readings = None, Readings(self.observation, self.layout, self.levels)
        if self.observation is not None:
            observed = readings.summary(members, self.log_weights, inputs, key)[0]
        return {"state": summarise(members, self.log_weights, self.levels, self.layout), "observed": observed}, observed


class _Along(FreeCycle):
    """Its members are paths. Their noise is independent, since exact moments would tie them to each other."""

    constrain: Callable | None

    def settled(self, members: Array, transition: Transition) -> Array:
        return constrained(self.constrain, members, transition.inputs, self.layout)

    def outputs(self, members: Array, inputs: tuple, key: PRNGKeyArray) -> tuple[dict, Any]:
        observed = self.observation and Readings(self.observation, self.layout, None).drawn(members, inputs, key)
        return {"state": self.layout.unflatten(members), "observed": observed}, observed


@compiled
def _joined(status: Status, of_paths: Status, distinct: Array, count: int, first_cycle: Array) -> Status:
    """With the earlier failure of the two runs, and a doubt if the paths start from few members."""
    theirs = ~of_paths.ok & (status.ok | (of_paths.cycle < status.cycle))
    status = jax.tree.map(lambda *pair: jnp.where(theirs, *pair), of_paths, status)
    return dataclasses.replace(status, thinned=jnp.where(too_few(distinct, count), first_cycle, -1).astype(jnp.int32))


def _with_paths(
    step: _Ahead, state: State, cycles: int, inputs: tuple, count: int, outputs: dict, status: Status
) -> tuple[dict, Status]:
    """They are a run of their own, so they leave the other outputs as they are."""
    paths, distinct = last_of(state.ensemble, state.log_weights, count, step.key)
    members = paths.values[:count]
    along = _Along(step.dynamics, step.observation, step.key, step.layout, b"path", False, step.constrain)
    drawn, own = run_free(along, dataclasses.replace(state, ensemble=members), cycles, inputs, step.mesh)
    outputs = {name: part and part | {"paths": paths_first(drawn[name])} for name, part in outputs.items()}
    return outputs, _joined(status, own, distinct, count, state.cycle)


def times_ahead(time: Any, inputs: Any, clock: Clock | None, cycles: int) -> Axis:
    """Those that are given, else those that follow the state's, else the inputs'."""
    if time is not None:
        if np.ndim(time) != 1 or len(time) != cycles:
            raise See.SMOOTHING_AND_FORECASTS.bad_value(
                f"`time`: got shape {np.shape(time)}, expected one label for each of {cycles} cycles."
            )
        name, axis = "time", axis_from(time)
        check_increasing(name, axis)
    else:
        expected, dated = clock.following(cycles) if clock else None, first_dated(inputs, clock and clock.last)
        if dated is not None and expected is None and len(dated[1].index) > cycles:
            raise See.INPUTS.bad_value(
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
    paths: int | None = None,
    time: Any = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
) -> Prediction:
    """Forecast the state and the observations for the next `cycles`.

    Args:
        start: a `result.state`, with its weights, or an ensemble.
        cycles: the number of cycles to forecast.
        inputs: those of the cycles to come. From a longer, dated table, those dates are picked.
        paths: how many joint draws of the whole future to give, in `.paths` and `.observations.paths`.
        time: their labels. By default the state's own go on, if they are evenly spaced; or else those of `inputs`.

    The other arguments are those of `assimilate`.
    """
    checks.instance("model", model, Model, "a jensbf.Model")
    if isinstance(start, Result | Estimate):
        raise See.SMOOTHING_AND_FORECASTS.bad_type(
            "`start`: got a whole result, expected its `.state` (`.filtered.state` after `smooth`) or an ensemble."
        )
    cycles, key, mesh = checks.count("cycles", cycles), checks.random_key(key), line_mesh(mesh)
    start, labels = read_start("start", start, model)
    labels = labels.having(time=times_ahead(time, inputs, clock_in(start), cycles))
    prediction = run_ahead(
        model, start, cycles, labels,
        key=key, inputs=inputs, quantiles=quantiles, paths=paths, constrain=constrain, mesh=mesh,
    )  # fmt: skip
    return report_run(prediction.status, prediction, throw)


def run_ahead(
    model: Model,
    start: State | PyTree,
    cycles: int,
    labels: Labels,
    *,
    key: PRNGKeyArray,
    inputs: PyTree,
    quantiles: Any,
    paths: Any,
    constrain: Callable | None,
    mesh: Mesh | None,
) -> Prediction:
    """From a start that has been read. `labels` have the times to come."""
    observation, labels = observation_in_order(model.observation, labels)
    inputs, labels = prepare_inputs(inputs, cycles, labels)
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
    if (paths := path_count(paths, cycles, layout.template())) is not None:
        refuse_to_replace(dynamics, "A path follows one member through time")
    outputs, status = run_free(step, state, cycles, inputs, mesh)
    if paths is not None:
        outputs, status = _with_paths(step, state, cycles, inputs, paths, outputs, status)
    status = dataclasses.replace(status, truncated=loop.on_device(doubts.truncated(levels, len(members))))
    levels, first = loop.on_device((levels, state.cycle))
    observations = estimate_of(outputs["observed"], levels, status, labels)
    labels = Labels(labels.time, None if observations is None else observations._labels.sensors, labels.state)
    return Prediction(
        **outputs["state"], levels=levels, status=status, _labels=labels, observations=observations, first_cycle=first
    )
