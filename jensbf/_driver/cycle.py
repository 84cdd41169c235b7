"""One forecast and analysis, as the step of a loop."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .. import weights
from .._base.doubts import History
from .._base.failures import Ledger
from .._base.kernels.compute import stored
from .._base.kernels.draws import fold_in, split, stream_key
from .._base.manual import See
from .._base.status import Status, success, with_history
from .._base.tracing.traced import cast
from .._base.tracing.user_functions import call
from .._problem.dynamics import Transition
from .._problem.noise import Noise
from ..filters import Analysis, Step
from .analysis import Analyzer, Verdict
from .halting import blank, unless_stopped
from .result import Snapshot
from .simulators import Attempt, Vigil, attempt, refuse_to_replace
from .state import State


class Progress(eqx.Module):
    """What a loop carries. Its doubts are in `state`, and `member` is the one that a constraint made non-finite.

    It has a `vigil` if the dynamics' simulator is watched. `cycle` is the state's, but counts on after a failure. So it
    is one number under `vmap`, and runs that share a key draw their random numbers once.
    """

    state: State
    status: Status
    impossible: Array
    member: Array
    cycle: Array
    vigil: Vigil | None = None


class Record(eqx.Module):
    """What a smoother needs of one cycle, as flat arrays. `ancestors` index `origins`.

    `displacement` is what `constrain` added to the analysis, and `half_width` the one that the filter found.
    """

    previous: Float[Array, "members state"]
    previous_log_weights: Float[Array, "members"] | None
    forecast: Float[Array, "members state"]
    centres: Float[Array, "members state"] | None
    noise: Noise | None
    ancestors: Int[Array, "members"] | None
    inputs: tuple
    origins: Float[Array, "members state"]
    cycle: Int[Array, ""]
    displacement: Float[Array, "members state"] | None
    half_width: Array | None


def equal_log_weights(size: int, dtype: Any) -> Float[Array, "size"]:
    return jnp.full(size, -math.log(size), dtype)


class _Taken(Step):
    """A step whose transition has been made."""

    made: Transition

    def transition(self, members: Float[Array, "members state"], inputs: tuple) -> Transition:
        return self.made


def advance_status(status: Status, cycle: Array, code: Array) -> Status:
    """The first failure is kept."""
    return dataclasses.replace(
        status,
        cycle=jnp.where(status.ok & (code != 0), cycle, status.cycle),
        code=jnp.where(status.ok, code, status.code),
    )


def lone_status(cycle: Array, verdict: Verdict) -> Status:
    """Of one step that has no past."""
    history = History.clean().after(jnp.where(verdict.code == 0, cycle, -1), verdict.signs)
    return with_history(advance_status(success(), cycle, verdict.code), history)


class Cycle(eqx.Module):
    """`cycle(progress, (y, inputs))` gives the next progress and the cycle's outputs."""

    analyzer: Analyzer
    dynamics: Any
    key: PRNGKeyArray
    levels: Float[Array, "levels"] | None
    pick: Callable | None
    saved_names: tuple[str, ...] = eqx.field(static=True)
    observed_at_start: bool = eqx.field(static=True)

    def __call__(self, progress: Progress, data: tuple) -> tuple[Progress, dict]:
        return self.recorded(progress, data)[:2]

    def _opening(self, state: State) -> tuple[Array, Array | None, PRNGKeyArray]:
        """The flat members, whether they move, and the keys for the forecast and the analysis."""
        # Tied to the cycle, the key's arithmetic is not hoisted out of the loop as a kernel for each word.
        key, cycle = jax.lax.optimization_barrier((stream_key(self.key, b"filt"), state.cycle))
        keys = split(fold_in(key, cycle))
        members = self.analyzer.split(self.analyzer.layout.flatten(state.ensemble))
        return members, state.cycle > 0 if self.observed_at_start else None, keys

    def _attempt(self, progress: Progress, inputs: tuple) -> Attempt | None:
        if progress.vigil is None:
            refuse_to_replace(self.dynamics, "`smooth` follows each member back through time")
            return None
        state, analyzer = progress.state, self.analyzer
        members, moving, keys = self._opening(state)
        return attempt(
            self.dynamics, members, inputs, analyzer.layout, keys[0], state.cycle, moving=moving,
            active=progress.status.ok, log_weights=state.log_weights, copies=analyzer.filter.resamples,
        )  # fmt: skip

    def forecast(
        self, state: State, inputs: tuple, tried: Attempt | None = None
    ) -> tuple[State, Transition, Step, PRNGKeyArray]:
        """The flat forecast, the transition that made it, the model, and the key for the analysis."""
        analyzer, (members, moving, (forecast_key, analysis_key)) = self.analyzer, self._opening(state)
        parts = (inputs, moving, self.dynamics, analyzer.constrain, analyzer.layout)
        step = taken = Step(*parts)
        if tried is not None:
            state, taken = dataclasses.replace(state, log_weights=tried.log_weights), _Taken(*parts, tried.transition)
        members, transition, memory = analyzer.filter.advance(taken, members, state.memory, forecast_key)
        return (
            dataclasses.replace(state, ensemble=stored(analyzer.layout.within(members)), memory=memory),
            transition,
            step,
            analysis_key,
        )

    def recorded(self, progress: Progress, data: tuple) -> tuple[Progress, dict, Record]:
        progress, outputs, record = unless_stopped(self, self._recorded, progress, data)
        log_likelihood = jnp.where(progress.impossible, -jnp.inf, outputs["log_likelihood"])
        return progress, outputs | {"log_likelihood": log_likelihood}, record

    def _recorded(self, progress: Progress, data: tuple) -> tuple[Progress, dict, Record]:
        self, (y, inputs) = cast((self, data), self.analyzer.layout.dtype)
        tried = self._attempt(progress, inputs)
        going = progress.status.ok if tried is None else progress.status.ok & ~tried.lost
        y = jnp.where(going, y, jnp.nan)  # A failed run skips its remaining analyses.
        forecast, transition, step, key = self.forecast(
            dataclasses.replace(progress.state, cycle=progress.cycle), inputs, tried
        )
        analysis, innovation, verdict = self.analyzer(forecast, y, inputs, key, transition, step)
        size = len(forecast.ensemble)
        if len(analysis.members) < size:
            raise See.FILTERS.bad_value(
                f"Got {len(analysis.members)} posterior samples, expected at least the {size} members."
            )
        outputs, ledger = self._summaries(forecast, analysis, inputs) | innovation, progress.state._ledger
        if tried is not None:
            verdict = dataclasses.replace(verdict, code=tried.code(verdict.code))
            progress = dataclasses.replace(progress, vigil=tried.noted(progress.vigil, forecast.ensemble))
        if tried is not None and tried.replaced is not None:
            ledger = tried.entered(ledger, forecast.ensemble, analysis.members, analysis.log_weights)
            outputs["diagnostics"] = outputs["diagnostics"] | {"replaced": tried.replaced}
        progress = self._advanced(progress, analysis, verdict, size, ledger)
        outputs = jax.tree.map(lambda leaf: jnp.where(progress.status.ok, leaf, blank(leaf)), outputs)
        return progress, outputs, _record(forecast, transition, analysis)

    def _advanced(
        self, progress: Progress, analysis: Analysis, verdict: Verdict, size: int, ledger: Ledger | None
    ) -> Progress:
        """After a failure the state stays the last good one."""
        state, layout, log_weights = progress.state, self.analyzer.layout, analysis.log_weights
        if log_weights is None and state.log_weights is not None:
            log_weights = equal_log_weights(size, layout.dtype)
        members = layout.unflatten(self.analyzer.split(analysis.members[:size]))
        history = state._history.after(state.cycle, verdict.signs)
        advanced = State(members, log_weights, analysis.memory, state.cycle + 1, history, state._carried, ledger)
        status = advance_status(progress.status, state.cycle, verdict.code)
        return Progress(
            jax.tree.map(lambda new, old: jnp.where(status.ok, new, old), advanced, state),
            status,
            progress.impossible | jnp.isneginf(analysis.log_likelihood),
            progress.member
            if verdict.member is None
            else jnp.where(progress.status.ok, verdict.member, progress.member),
            progress.cycle + 1,
            progress.vigil,
        )

    def _summaries(self, forecast: State, analysis: Analysis, inputs: tuple) -> dict:
        mean, std = analysis.moments or weights.moments(analysis.members, analysis.log_weights)
        forecast_mean, forecast_std = weights.moments(forecast.ensemble, forecast.log_weights)
        flat = {"mean": mean, "std": std, "forecast_mean": forecast_mean, "forecast_std": forecast_std}
        if self.levels is not None:
            flat["quantiles"] = weights.quantiles(analysis.members, self.levels, analysis.log_weights)
        return {
            "quantiles": None,
            **{name: self.analyzer.layout.summary(name, value) for name, value in flat.items()},
            "log_likelihood": analysis.log_likelihood,
            "ess": analysis.ess,
            "diagnostics": analysis.diagnostics,
            "saved": self.saved(forecast.ensemble, analysis, inputs),
        }

    def saved(self, forecast: Array, analysis: Analysis, inputs: tuple) -> PyTree:
        layout, log_weights = self.analyzer.layout, analysis.log_weights
        if log_weights is None:
            log_weights = equal_log_weights(len(analysis.members), layout.dtype)
        snapshot = Snapshot(layout.unflatten(forecast), layout.unflatten(analysis.members), log_weights)
        if self.pick is not None:
            return jax.tree.map(jnp.asarray, call("save", self.pick, snapshot, inputs=inputs))
        return {name: getattr(snapshot, name) for name in self.saved_names} or None


def _record(forecast: State, transition: Transition, analysis: Analysis) -> Record:
    size = len(forecast.ensemble)
    return Record(
        transition.previous,
        forecast.log_weights,
        forecast.ensemble,
        transition.centres,
        transition.noise,
        None if analysis.ancestors is None else analysis.ancestors[:size],
        transition.inputs,
        forecast.ensemble if analysis._origins is None else analysis._origins,
        forecast.cycle,
        None if analysis._unconstrained is None else (analysis.members - analysis._unconstrained)[:size],
        analysis.diagnostics.get("half_width"),
    )
