"""The checks and conversions that come before a run."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base import checks
from .._base.arrays import as_state, cast, shapes
from .._base.devices import line_mesh, place
from .._base.host import host_array
from .._base.inputs import check_narrowing, prepare_inputs
from .._base.labels import Axes, Labels, axes_in, axes_of
from .._base.layout import Layout
from .._base.narrowing import check_steps
from .._base.status import success
from .._base.user_functions import freeze
from .._base.warnings import warn
from .._problem import binding
from .._problem.dynamics import Dynamics
from .._problem.model import Model
from .._problem.observations import Observation
from .._problem.problem import Problem
from ..filters import AbstractFilter
from ..filters._globals import WithGlobals, with_globals
from . import sensors
from .analysis import Analyzer
from .cycle import Cycle, Progress
from .result import Snapshot, State, at_time_zero
from .series import read_series, shape_observations


class Setup(NamedTuple):
    """A run that is ready to start. `data` is (ys, inputs), and `problem` is what the filter was told."""

    cycle: Cycle
    progress: Progress
    data: tuple
    labels: Labels | None
    problem: Problem


def prepare_levels(quantiles: Any) -> Any:
    if quantiles is None:
        return None
    if checks.is_traced(quantiles):
        return checks.number("quantiles", quantiles, at_least=0, at_most=1, scalar=False).ravel()
    levels = np.atleast_1d(host_array("quantiles", quantiles)).astype(float)
    if levels.ndim > 1 or not len(levels) or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"`quantiles`: got {quantiles!r}, expected levels from 0 to 1, such as (0.05, 0.5, 0.95).")
    return levels


def _prepare_save(save: Any) -> tuple[Callable | None, tuple[str, ...]]:
    if callable(save):
        return checks.function("save", save), ()
    names = () if save is None else tuple(save) if isinstance(save, list | tuple | set) else (save,)
    options = [field.name for field in dataclasses.fields(Snapshot)]
    return None, tuple(checks.choice("save", name, options) for name in names)


def read_ensemble(name: str, start: Any) -> tuple[PyTree, Layout, Axes | None]:
    """The members of an ensemble or a `State`, with integers where given, and the labels of one member."""
    ensemble = (
        start.ensemble if isinstance(start, State) else as_state(name, start, members=True, integers=True, land=True)
    )
    return ensemble, Layout.of_ensemble(name, ensemble), (axes_of(start) or ())[1:] or None


def in_layout(tree: PyTree, layout: Layout) -> PyTree:
    """With the integer leaves that the layout does not keep made floating."""
    leaves = zip(jax.tree.leaves(tree), layout.leaf_dtypes, strict=True)
    return layout.structure.unflatten([leaf if leaf.dtype == kind else leaf.astype(kind) for leaf, kind in leaves])


def _without_integers(filter: AbstractFilter, layout: Layout, bind: Callable[[Layout], tuple]) -> tuple:
    blurs = (
        f"{type(filter).__name__} moves members by real amounts, so it cannot keep {binding.integer_leaves(layout)} an "
        "integer. EnSBF and ParticleFilter keep discrete states."
    )
    try:
        bound = bind(layout.real)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error}\nNote: {blurs}") from error
    warn(f"{blurs} It is treated as continuous; give it as floats if it is.")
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
    axes: Axes | None,
    key: PRNGKeyArray,
    constrain: Callable | None,
    mesh: Any,
) -> tuple[Analyzer, Any, State, Any, Problem]:
    """Check that all fits together, for a series, or for one analysis if there are no `dynamics`."""
    checks.instance("filter", filter, AbstractFilter, "a filter such as jensbf.EnSBF()")
    series = dynamics is not None
    ensemble_name, data_name = ("ensemble", "ys") if series else ("forecast", "y")
    ensemble, layout, state_axes = read_ensemble(ensemble_name, start)
    size, one_cycle = len(jax.tree.leaves(ensemble)[0]), binding.cycle_template(inputs, layout.dtype, series=series)

    def bind_dynamics(layout: Layout) -> tuple[Any, Layout]:
        return binding.bind_dynamics(dynamics, layout, one_cycle, key, state_axes) if series else (None, layout)

    def bind_model(layout: Layout) -> tuple:
        bound, shape = binding.bind_observation(observation, layout, one_cycle, ys.shape[series:], axes)
        return bound, shape_observations(data_name, ys, shape, layout, series=series), shape, bind_dynamics(layout)[0]

    layout, constrain, bound, shaped, shape, bound_dynamics = _bind(
        filter, layout, one_cycle, constrain, bind_model, lambda layout: bind_dynamics(layout)[1]
    )
    if shape is None and series and isinstance(ys, np.ndarray):
        check_steps("ys", ys, layout.dtype)
    mesh = line_mesh(mesh)
    problem = Problem(
        observation, size, layout.shapes, shaped.shape[series:], mesh, dynamics, one_cycle, layout.structure
    )
    filter = sensors.counted(with_globals(filter.prepare(problem), problem), inputs, layout.dtype, series=series)
    layout = layout.with_land(ensemble)
    state = _first_state(filter, problem, start, in_layout(ensemble, layout), layout, series)
    if mesh is not None:
        state = dataclasses.replace(state, ensemble=place(state.ensemble, mesh, filter.split_axis))
    return Analyzer(filter, bound, constrain, layout, mesh), bound_dynamics, state, shaped, problem


def _in_dtype(leaf: Any, dtype: Any) -> Any:
    """On the host if it is there, where a conversion compiles nothing."""
    return leaf.astype(dtype) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else cast(leaf, dtype)


def _first_state(
    filter: AbstractFilter, problem: Problem, start: Any, ensemble: PyTree, layout: Layout, series: bool
) -> State:
    size = problem.members
    log_weights: Any = np.full(size, -math.log(size), layout.dtype) if filter.weighted and series else None
    memory = jax.tree.map(lambda leaf: _in_dtype(leaf, layout.dtype), filter.init(problem))
    if not isinstance(start, State):
        return at_time_zero(ensemble, log_weights, memory)
    if isinstance(filter, WithGlobals) and isinstance(start.memory, dict) and "rates" in start.memory:
        # A state from 0.2.0 has that entry too.
        start = dataclasses.replace(start, memory={"filter": start.memory["filter"]})
    if shapes(start.memory) != shapes(memory) or (start.log_weights is None) != (log_weights is None):
        raise ValueError(
            f"Got a state whose weights or memory do not belong to this {type(filter).__name__}. "
            "To change filter, pass `state.ensemble` (resampled first, if it has weights)."
        )
    return dataclasses.replace(start, ensemble=ensemble)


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
    """`labels` stand in for those of `ys` when it is only a series' first rows."""
    checks.instance("model", model, Model, "a jensbf.Model")
    key, (ys, own_labels), (pick, saved_names) = checks.random_key(key), read_series(ys), _prepare_save(save)
    inputs, labels = prepare_inputs(inputs, len(ys), axes_in(own_labels)), own_labels or labels
    analyzer, dynamics, state, ys, problem = prepare_analysis(
        filter, model.observation, model.dynamics, ensemble, ys, inputs,
        axes=axes_in(labels, 1), key=key, constrain=constrain, mesh=mesh,
    )  # fmt: skip
    if isinstance(dynamics, Dynamics) and not needs_density and not binding.has_user_code(analyzer.filter):
        dynamics = binding.with_fields(dynamics, log_prob=None)
    cycle = Cycle(analyzer, dynamics, key, prepare_levels(quantiles), pick, saved_names, model.observed_at_start)
    check_narrowing(inputs, binding.inputs_read(cycle, inputs), analyzer.layout.dtype, series=True)
    return Setup(cycle, first_progress(state), (ys, inputs), labels, problem)


def first_progress(state: State) -> Progress:
    return Progress(state, success(), np.False_, np.int32(-1))  # type: ignore[arg-type]
