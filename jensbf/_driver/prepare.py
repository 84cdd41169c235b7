"""The checks and conversions that come before a run."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.data.host import host_array
from .._base.data.inputs import check_narrowing, prepare_inputs
from .._base.data.narrowing import check_steps
from .._base.kernels.devices import line_mesh, place
from .._base.labels import Labels
from .._base.layout import Layout
from .._base.manual import See
from .._base.status import success
from .._base.tracing.user_functions import freeze
from .._problem import binding
from .._problem.bounds import inside, with_bounds
from .._problem.dynamics import Dynamics
from .._problem.labelled import dynamics_in_order, observation_in_order
from .._problem.model import Model
from .._problem.observations import Observation, by_its_law
from .._problem.problem import Problem
from ..filters import AbstractFilter
from ..filters._globals import with_globals
from ..filters._width import with_width
from . import sensors
from .analysis import Analyzer
from .cycle import Cycle, Progress
from .result import Snapshot
from .series import changed_sensors, check_possible, read_series, shape_observations
from .start import check_times, first_state, in_layout, members_of, read_start
from .state import State, labels_in


class Setup(NamedTuple):
    """A run that is ready to start from `start`. `data` is (ys, inputs), and `problem` is what the filter was told."""

    cycle: Cycle
    progress: Progress
    data: tuple
    labels: Labels
    problem: Problem
    start: Any


def prepare_levels(quantiles: Any) -> Any:
    if quantiles is None:
        return None
    if checks.is_traced(quantiles):
        return checks.number("quantiles", quantiles, at_least=0, at_most=1, scalar=False).ravel()
    levels = np.atleast_1d(host_array("quantiles", quantiles)).astype(float)
    if levels.ndim > 1 or not len(levels) or not ((levels >= 0) & (levels <= 1)).all():
        raise See.SMOOTHING_AND_FORECASTS.bad_value(
            f"`quantiles`: got {quantiles!r}, expected levels from 0 to 1, such as (0.05, 0.5, 0.95)."
        )
    return levels


def _prepare_save(save: Any) -> tuple[Callable | None, tuple[str, ...]]:
    if callable(save):
        return checks.function("save", save), ()
    names = () if save is None else tuple(save) if isinstance(save, list | tuple | set) else (save,)
    options = [field.name for field in dataclasses.fields(Snapshot)]
    return None, tuple(checks.choice("save", name, options) for name in names)


def _without_integers(filter: AbstractFilter, layout: Layout, bind: Callable[[Layout], tuple]) -> tuple:
    blurs = (
        f"{type(filter).__name__} moves members by real amounts, so it cannot keep {binding.integer_leaves(layout)} an "
        "integer. EnSBF and ParticleFilter keep discrete states."
    )
    try:
        bound = bind(layout.real)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error}\nNote: {blurs}") from error
    See.FILTERS.warn(f"{blurs} It is treated as continuous; give it as floats if it is.")
    return bound


def _bind(
    filter: AbstractFilter,
    layout: Layout,
    inputs: tuple,
    constrain: Callable | None,
    bind_model: Callable,
    settle: Callable,
) -> tuple:
    """Trace the user's functions for the integer leaves that both the dynamics and the filter keep."""

    def bind(layout: Layout) -> tuple:
        frozen = None
        if constrain is not None:
            function = checks.function("constrain", constrain)
            frozen = freeze("constrain", function, layout.template(), inputs=inputs, dtype=layout.dtype)
        return layout, frozen, *bind_model(layout)

    layout = settle(layout) if layout.has_integers else layout
    if layout.has_integers and not filter.resamples:
        return _without_integers(filter, layout, bind)
    return binding.with_most_integers(bind, layout)


def prepare_analysis(
    filter: AbstractFilter,
    observation: Observation,
    dynamics: Any,
    start: Any,
    ys: Any,
    inputs: tuple,
    *,
    labels: Labels,
    key: PRNGKeyArray,
    constrain: Callable | None,
    mesh: Any,
    bounds: PyTree = None,
) -> tuple[Analyzer, Any, State, Any, Problem]:
    """Check that all that was read fits together, for a series, or for one analysis if there are no `dynamics`."""
    checks.instance("filter", filter, AbstractFilter, "a filter such as jensbf.EnSBF()")
    series = dynamics is not None
    ensemble_name, data_name = ("ensemble", "ys") if series else ("forecast", "y")
    ensemble, layout = members_of(ensemble_name, start)
    note, dynamics = changed_sensors(labels, labels_in(start)), dynamics_in_order(dynamics, labels, ensemble)
    observation, labels = observation_in_order(observation, labels, ys.shape[series:])
    size, one_cycle = len(jax.tree.leaves(ensemble)[0]), binding.cycle_template(inputs, layout.dtype, series=series)

    def bind_dynamics(layout: Layout) -> tuple[Any, Layout]:
        return binding.bind_dynamics(dynamics, layout, one_cycle, key) if series else (None, layout)

    def bind_model(layout: Layout) -> tuple:
        bound, shape = binding.bind_observation(observation, layout, one_cycle, ys.shape[series:])
        return (
            bound,
            shape_observations(data_name, ys, shape, layout, series=series, note=note),
            shape,
            bind_dynamics(layout)[0],
        )

    layout, constrain, bound, shaped, shape, bound_dynamics = _bind(
        filter, layout, one_cycle, constrain, bind_model, lambda layout: bind_dynamics(layout)[1]
    )
    binding.check_variables(observation, labels, layout, one_cycle)
    if shape is None and series and isinstance(ys, np.ndarray):
        check_steps("ys", ys, layout.dtype)
    check_possible(
        data_name, bound, shaped if series else shaped[None], labels, start.cycle if isinstance(start, State) else 0
    )
    mesh = line_mesh(mesh)
    problem = Problem(
        by_its_law(observation),
        size,
        layout.shapes,
        shaped.shape[series:],
        mesh,
        dynamics,
        one_cycle,
        layout.structure,
        labels,
    )
    filter = with_width(with_globals(filter.prepare(problem), problem), problem)
    filter = sensors.counted(filter, inputs, layout.dtype, series=series)
    layout = with_bounds(layout.with_land(ensemble), bounds)
    ensemble = inside(ensemble_name, ensemble, layout)
    state = first_state(filter, problem, start, in_layout(ensemble, layout), layout, series)
    if mesh is not None:
        state = dataclasses.replace(state, ensemble=place(state.ensemble, mesh, filter.split_axis))
    return Analyzer(filter, bound, constrain, layout, mesh), bound_dynamics, state, shaped, problem


def prepare_run(
    filter: AbstractFilter,
    model: Model,
    ys: Any,
    ensemble: PyTree | State,
    *,
    key: PRNGKeyArray,
    inputs: PyTree,
    constrain: Callable | None,
    mesh: Any,
    quantiles: Any,
    save: Any = None,
    labels: Labels | None = None,
    needs_density: bool = False,
) -> Setup:
    """Given `labels`, the arguments have already been read."""
    checks.instance("model", model, Model, "a jensbf.Model")
    key, (pick, saved_names) = checks.random_key(key), _prepare_save(save)
    if labels is None:
        ensemble, labels = read_start("ensemble", ensemble, filter, model)
        ys, labels = read_series(ys, labels)
        check_times("ys", labels, ensemble, inputs)
    inputs, labels = prepare_inputs(inputs, len(ys), labels)
    analyzer, dynamics, state, ys, problem = prepare_analysis(
        filter, model.observation, model.dynamics, ensemble, ys, inputs,
        labels=labels, key=key, constrain=constrain, mesh=mesh, bounds=model.bounds,
    )  # fmt: skip
    if isinstance(dynamics, Dynamics) and not needs_density and not binding.has_user_code(analyzer.filter):
        dynamics = binding.with_fields(dynamics, log_prob=None)
    cycle = Cycle(analyzer, dynamics, key, prepare_levels(quantiles), pick, saved_names, model.observed_at_start)
    check_narrowing(inputs, binding.inputs_read(cycle, inputs), analyzer.layout.dtype, series=True)
    return Setup(cycle, first_progress(state), (ys, inputs), problem._labels, problem, ensemble)


def first_progress(state: State) -> Progress:
    return Progress(state, success(), np.False_, np.int32(-1), state.cycle)  # type: ignore[arg-type]
