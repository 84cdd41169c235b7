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
from .._base.arrays import cast
from .._base.draws import fold_in, split, stream_key
from .._base.status import Status
from .._base.user_functions import call
from .._problem.dynamics import Transition
from ..filters import Analysis, Step
from .analysis import Analyzer, Verdict
from .result import Snapshot, State


class Progress(eqx.Module):
    """What a loop carries. `member` is the one that a constraint made non-finite."""

    state: State
    status: Status
    impossible: Array
    member: Array


class Record(eqx.Module):
    """What a smoother needs of one cycle, as flat arrays. `ancestors` index `origins`."""

    previous: Float[Array, "members state"]
    previous_log_weights: Float[Array, "members"] | None
    forecast: Float[Array, "members state"]
    centres: Float[Array, "members state"] | None
    ancestors: Int[Array, "members"] | None
    inputs: tuple
    origins: Float[Array, "members state"]
    cycle: Int[Array, ""]


def equal_log_weights(size: int, dtype: Any) -> Float[Array, "size"]:
    return jnp.full(size, -math.log(size), dtype)


def blank(leaf: Array) -> Array:
    return jnp.full_like(leaf, jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0)


def advance_status(status: Status, cycle: Array, verdict: Verdict) -> Status:
    """The first failure and the first of each doubt are kept."""
    good = status.ok & (verdict.code == 0)
    return dataclasses.replace(
        status,
        cycle=jnp.where(status.ok & ~good, cycle, status.cycle),
        code=jnp.where(status.ok, verdict.code, status.code),
        collapsed=jnp.where(good & verdict.collapsed & (status.collapsed < 0), cycle, status.collapsed),
        coarse=jnp.where(good & verdict.coarse & (status.coarse < 0), cycle, status.coarse),
    )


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

    def forecast(self, state: State, inputs: tuple) -> tuple[State, Transition, Step, PRNGKeyArray]:
        """The flat forecast, the transition that made it, the model, and the key for the analysis."""
        analyzer = self.analyzer
        # Tied to the cycle, the key's arithmetic is not hoisted out of the loop as a kernel for each word.
        key, cycle = jax.lax.optimization_barrier((stream_key(self.key, b"filt"), state.cycle))
        forecast_key, analysis_key = split(fold_in(key, cycle))
        members = analyzer.split(analyzer.layout.flatten(state.ensemble))
        step = Step(
            inputs,
            state.cycle > 0 if self.observed_at_start else None,
            self.dynamics,
            analyzer.constrain,
            analyzer.layout,
        )
        members, transition, memory = analyzer.filter.advance(step, members, state.memory, forecast_key)
        return (
            dataclasses.replace(state, ensemble=analyzer.layout.cleared(members), memory=memory),
            transition,
            step,
            analysis_key,
        )

    def recorded(self, progress: Progress, data: tuple) -> tuple[Progress, dict, Record]:
        self, (y, inputs) = cast((self, data), self.analyzer.layout.dtype)
        analyzer, layout, state, so_far = self.analyzer, self.analyzer.layout, progress.state, progress.status
        y = jnp.where(so_far.ok, y, jnp.nan)  # A failed run skips its remaining analyses.
        forecast, transition, step, key = self.forecast(state, inputs)
        analysis, innovation, verdict = analyzer(forecast, y, inputs, key, transition, step)
        size = len(forecast.ensemble)
        if len(analysis.members) < size:
            raise ValueError(f"Got {len(analysis.members)} posterior samples, expected at least the {size} members.")

        mean, std = analysis.moments or weights.moments(analysis.members, analysis.log_weights)
        forecast_mean, forecast_std = weights.moments(forecast.ensemble, forecast.log_weights)
        status = advance_status(so_far, state.cycle, verdict)
        impossible = progress.impossible | jnp.isneginf(analysis.log_likelihood)

        flat = {"mean": mean, "std": std, "forecast_mean": forecast_mean, "forecast_std": forecast_std}
        if self.levels is not None:
            flat["quantiles"] = weights.quantiles(analysis.members, self.levels, analysis.log_weights)
        outputs = (
            {"quantiles": None}
            | {name: layout.real.unflatten(value) for name, value in flat.items()}
            | {
                **innovation,
                "log_likelihood": analysis.log_likelihood,
                "ess": analysis.ess,
                "diagnostics": analysis.diagnostics,
                "saved": self.saved(forecast.ensemble, analysis, inputs),
            }
        )
        outputs = jax.tree.map(lambda leaf: jnp.where(status.ok, leaf, blank(leaf)), outputs)
        outputs["log_likelihood"] = jnp.where(impossible, -jnp.inf, outputs["log_likelihood"])

        log_weights = analysis.log_weights
        if log_weights is None and state.log_weights is not None:
            log_weights = equal_log_weights(size, layout.dtype)
        members = analyzer.split(analysis.members[:size])
        advanced = State(layout.unflatten(members), log_weights, analysis.memory, state.cycle + 1)
        state = jax.tree.map(lambda new, old: jnp.where(status.ok, new, old), advanced, state)
        member = progress.member if verdict.member is None else jnp.where(so_far.ok, verdict.member, progress.member)
        ancestors = None if analysis.ancestors is None else analysis.ancestors[:size]
        record = Record(
            transition.previous,
            forecast.log_weights,
            forecast.ensemble,
            transition.centres,
            ancestors,
            inputs,
            forecast.ensemble if analysis._origins is None else analysis._origins,
            forecast.cycle,
        )
        return Progress(state, status, impossible, member), outputs, record

    def saved(self, forecast: Array, analysis: Analysis, inputs: tuple) -> PyTree:
        layout, log_weights = self.analyzer.layout, analysis.log_weights
        if log_weights is None:
            log_weights = equal_log_weights(len(analysis.members), layout.dtype)
        snapshot = Snapshot(layout.unflatten(forecast), layout.unflatten(analysis.members), log_weights)
        if self.pick is not None:
            return jax.tree.map(jnp.asarray, call("save", self.pick, snapshot, inputs=inputs))
        return {name: getattr(snapshot, name) for name in self.saved_names} or None
