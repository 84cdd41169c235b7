"""Filtering a series of observations, or a single one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base import doubts
from .._base.data import checks
from .._base.data.inputs import check_narrowing, prepare_inputs
from .._base.kernels.devices import entry_point, place
from .._base.kernels.draws import stream_key
from .._base.status import Details, with_failures, with_history
from .._base.tracing.cache import run_step
from .._base.tracing.traced import cast, template
from .._problem.binding import inputs_read
from .._problem.bounds import bounds_setting
from .._problem.evidence import Evidence
from .._problem.model import Model, check_observation
from .._problem.observations import Observation
from .._problem.watching import simulator_of
from ..filters import AbstractFilter, Proposal
from ..filters._width import warn_if_capped
from . import diagnosis, loop, sensors
from .analysis import Analyzer
from .cycle import Progress, lone_status
from .halting import report_run
from .prepare import Setup, prepare_analysis, prepare_run
from .result import Result
from .series import read_one
from .simulators import Vigil, ledger_for, refuse_to_replace
from .start import read_start
from .state import State, labelled


def watching(setup: Setup) -> Setup:
    """The same run, set to learn of its simulator's failures, if it has one and the filter runs it once a cycle."""
    dynamics, analyzer, state = setup.cycle.dynamics, setup.cycle.analyzer, setup.progress.state
    if simulator_of(dynamics) is None:
        return setup
    if analyzer.filter._runs_the_model:
        refuse_to_replace(dynamics, "LookBack, global leaves and a filter with its own `advance` run the model again")
        return setup
    state = dataclasses.replace(state, _ledger=ledger_for(dynamics, state._ledger, analyzer.layout))
    vigil = Vigil.start(setup.problem.members, analyzer.layout)
    return setup._replace(progress=dataclasses.replace(setup.progress, state=state, vigil=vigil))


def ending(setup: Setup, progress: Progress, data: tuple, first_cycle: Any) -> dict[str, Any]:
    """A result's state, status, levels and labels. `data` begins at `first_cycle`, and holds any cycle that failed."""
    layout, state, status = setup.cycle.analyzer.layout, progress.state, progress.status

    def find() -> Details:
        row = jax.tree.map(lambda leaf: jnp.asarray(leaf)[status.cycle - first_cycle], data)
        cycle, (y, inputs) = cast((setup.cycle, row), layout.dtype)
        forecast, transition, *_ = cycle.forecast(state, inputs)
        moved = members = forecast.ensemble
        if progress.vigil is not None:
            moved, members = progress.vigil.as_run(transition)
        evidence = Evidence(cycle.analyzer.observation, y, inputs, layout)
        own_proposal = isinstance(getattr(cycle.analyzer.filter, "proposal", None), Proposal)
        stages = [
            diagnosis.of_forecast(transition, moved),
            diagnosis.of_observation(
                evidence,
                members,
                progress.impossible,
                sensors.located(cycle.analyzer.filter, inputs, evidence.observed)[1],
            ),
            diagnosis.of_update(
                own_proposal and transition.noise is not None and ~transition.noise.has_density, layout.dtype
            ),
            diagnosis.of_constraint(progress.member, layout.dtype),
        ]
        return diagnosis.by_stage(status.code, stages, inputs, len(members))

    filter, history, levels = setup.cycle.analyzer.filter, state._history, setup.cycle.levels
    warn_if_capped(filter, state.memory)
    if filter.resamples:
        history = history.including(depleted=doubts.depleted(setup.progress.state.ensemble, state.ensemble))
    truncated = doubts.truncated(levels, getattr(filter, "samples", None) or setup.problem.members)
    judged = dataclasses.replace(with_history(status, history), truncated=truncated)
    judged = with_failures(judged, state._ledger, getattr(progress.vigil, "crash", None))
    judged = diagnosis.explain(judged, find, layout, data[1])
    state = labelled(dataclasses.replace(state, _history=history), setup.start, setup.labels)
    labels = setup.labels.lasting.having(time=setup.labels.time)
    return loop.on_device({"state": state, "status": judged, "levels": levels}) | {"_labels": labels}


def result_of(setup: Setup, progress: Progress, outputs: dict) -> Result:
    end = ending(setup, progress, setup.data, setup.progress.state.cycle)
    return Result(**loop.on_device(outputs), **end)


@entry_point
def assimilate(
    filter: AbstractFilter,
    model: Model,
    ys: Any,
    ensemble: PyTree | State,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    quantiles: Sequence[float] | None = None,
    save: str | Sequence[str] | Callable | None = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
) -> Result:
    """Run a filter: cycle j forecasts, then assimilates `ys[j]`.

    Args:
        filter: any filter, such as `EnSBF()`.
        model: the dynamics and the observation.
        ys: the observations, cycles first. NaN means "not observed".
        ensemble: the members at time 0, or an earlier `result.state` to go on from.
        key: a cycle's randomness comes from this and the cycle's index.
        inputs: a PyTree with a leading cycle axis. Each user function gets one slice as a last argument.
        quantiles: levels such as (0.05, 0.5, 0.95), for `result.quantiles`.
        save: what else to keep in `result.saved`: names of `Snapshot` fields, or a function of a `Snapshot`.
        constrain: `constrain(x) -> x`, applied to each member after each analysis.
        mesh: devices to split this one problem over, by members or by coordinates as the filter needs.
        throw: raise `DivergenceError` if a member turns non-finite. If False, read `result.status`.
    """
    setup = prepare_run(
        filter,
        model,
        ys,
        ensemble,
        key=key,
        inputs=inputs,
        constrain=constrain,
        mesh=mesh,
        quantiles=quantiles,
        save=save,
    )
    setup = watching(setup)
    step = loop.sealed(setup.cycle, setup.progress, template(setup.data, 1))
    result = result_of(setup, *loop.run(step, setup.progress, setup.data, setup.problem.mesh))
    return report_run(result.status, result, throw)


class _Once(eqx.Module):
    analyzer: Analyzer

    def __call__(self, state: State, key: PRNGKeyArray, y: Array, inputs: tuple) -> tuple:
        layout = self.analyzer.layout
        analyzer, inputs = cast((self.analyzer, inputs), layout.dtype)
        state = dataclasses.replace(state, ensemble=layout.flatten(state.ensemble))
        analysis, _, verdict = analyzer(state, y, inputs, stream_key(key, b"once"))
        members = jnp.where(verdict.code == 0, analysis.members, jnp.nan)
        status = lone_status(state.cycle, verdict)
        memory = analysis.memory if "at_cap" in analysis.diagnostics else None
        return layout.unflatten(members), status, jnp.isneginf(analysis.log_likelihood), verdict.member, memory


@entry_point
def analyze(
    filter: AbstractFilter,
    observation: Observation,
    forecast: PyTree,
    y: Any,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
    bounds: PyTree = None,
) -> PyTree:
    """One analysis: from an equally weighted forecast ensemble to an equally weighted posterior one.

    The options are those of `assimilate`, but `inputs` has no cycle axis, and with `throw=False` the return
    value is the pair (posterior, status). A filter that learns across cycles starts afresh in each call.
    `bounds` are as a `Model`'s.

    Args:
        observation: the observation model.
        forecast: the members before the update, on the leading axis.
        y: one observation. NaN means "not observed".
    """
    check_observation(observation)
    key, (forecast, labels) = checks.random_key(key), read_start("forecast", forecast, filter, observation)
    y, labels = read_one("y", y, labels)
    inputs, labels = prepare_inputs(inputs, None, labels)
    analyzer, _, state, y, problem = prepare_analysis(
        filter, observation, None, forecast, y, inputs,
        labels=labels, key=key, constrain=constrain, mesh=mesh, bounds=bounds_setting(bounds),
    )  # fmt: skip
    layout = analyzer.layout
    check_narrowing(inputs, inputs_read(analyzer, inputs), layout.dtype, series=False)
    call = (loop.sealed(_Once(analyzer), state, key, y, inputs), state, key, y, inputs)
    posterior, status, impossible, member, memory = run_step(
        *(call if problem.mesh is None else place(call, problem.mesh, None))
    )

    def find() -> Details:
        observation, extra = cast((analyzer.observation, inputs), layout.dtype)
        members, evidence = layout.flatten(state.ensemble), Evidence(observation, jnp.asarray(y), extra, layout)
        misplaced = sensors.located(analyzer.filter, extra, evidence.observed)[1]
        stages = [
            diagnosis.of_members(members),
            diagnosis.of_observation(evidence, members, impossible, misplaced),
            diagnosis.of_update(False, layout.dtype),
            diagnosis.of_constraint(jnp.int32(-1) if member is None else member, layout.dtype),
        ]
        return diagnosis.by_stage(status.code, stages, extra, len(members))

    status = diagnosis.explain(status, find, layout, inputs)
    warn_if_capped(analyzer.filter, memory)
    return report_run(status, posterior if throw else (posterior, status), throw)
