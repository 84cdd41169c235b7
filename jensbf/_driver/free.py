"""The cycles of a model that runs without a filter."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import weights
from .._base.data.inputs import check_narrowing
from .._base.doubts import History, Signs
from .._base.failures import Ledger
from .._base.kernels.draws import fold_in, split, stream_key
from .._base.layout import Layout
from .._base.status import Details, Status, first_failure, success, with_failures, with_history
from .._base.tracing.traced import cast, template
from .._base.tracing.user_functions import call_for_array, freeze
from .._problem import binding
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence, draw_observations
from .._problem.observations import Likelihood
from .._problem.watching import simulator_of
from . import diagnosis, loop
from .analysis import Verdict, coarse_state, finite
from .cycle import advance_status
from .halting import blank, unless_stopped
from .simulators import Attempt, Vigil, attempt, ledger_for
from .state import State


def bind_free(dynamics: Any, layout: Layout, inputs: tuple, key: PRNGKeyArray) -> tuple[Any, Layout]:
    """Bound dynamics for a run that weighs nothing."""
    dynamics, layout = binding.bind_dynamics(dynamics, layout, inputs, key)
    return binding.with_fields(dynamics, log_prob=None), layout


def bind_drawn(observation: Any, layout: Layout, inputs: tuple, key: PRNGKeyArray) -> Any:
    """An observation bound for drawing from; None for one without its `sample`."""
    if not isinstance(observation, Likelihood):
        return (
            binding.bind_observation(observation, layout, inputs, None)[0]
            if getattr(observation, "_draws", True)
            else None
        )
    if observation.sample is None:
        return None
    sample = freeze("sample", observation.sample, layout.template(), key, inputs=inputs, dtype=layout.dtype)
    return binding.with_fields(observation, log_prob=None, sample=sample)


class Free(eqx.Module):
    """What a run without analyses carries. After a failure `members` stay the last good ones."""

    members: Array
    cycle: Array
    status: Status
    history: History
    ledger: Ledger | None
    vigil: Vigil | None


class FreeCycle(eqx.Module):
    """One cycle of flat members with no analysis. It reports the first member and its observation."""

    dynamics: Any
    observation: Any
    key: PRNGKeyArray
    layout: Layout
    purpose: bytes = eqx.field(static=True)
    observed_at_start: bool = eqx.field(static=True)

    def move(self, carry: Free, inputs: tuple) -> tuple[Transition, Array, PRNGKeyArray, Attempt | None]:
        forecast_key, observation_key = split(fold_in(stream_key(self.key, self.purpose), carry.cycle))
        moving = carry.cycle > 0 if self.observed_at_start else None
        if carry.vigil is None:
            tried, transition = None, Transition(self.dynamics, carry.members, inputs, self.layout, moving)
        else:
            # The weights stay as they are, so a weighted member is replaced by a copy that is drawn by weight.
            tried = attempt(
                self.dynamics, carry.members, inputs, self.layout, forecast_key, carry.cycle, moving=moving,
                active=carry.status.ok, log_weights=self.weighing, copies=self.weighing is not None,
            )  # fmt: skip
            transition = tried.transition
        return (
            transition,
            self.layout.within(self.settled(self.layout.cleared(transition.sample(forecast_key)), transition)),
            observation_key,
            tried,
        )

    @property
    def weighing(self) -> Array | None:
        """The members' log-weights, if they have any."""
        return None

    def settled(self, members: Array, transition: Transition) -> Array:
        return members

    def outputs(self, members: Array, inputs: tuple, key: PRNGKeyArray) -> tuple[dict, Any]:
        """What to report, and the part of it that is about observations."""
        x = self.layout.unflatten(members[0])
        y = draw_observations(self.observation, x, inputs, key, self.layout.dtype)
        return {"truth": x, "ys": y}, y

    def __call__(self, carry: Free, data: tuple) -> tuple[Free, dict]:
        return unless_stopped(self, self._cycle, carry, data)

    def _cycle(self, carry: Free, data: tuple) -> tuple[Free, dict]:
        self, inputs = cast((self, data[1]), self.layout.dtype)
        transition, members, key, tried = self.move(carry, inputs)
        outputs, observed = self.outputs(members, inputs, key)
        # A padded sensor has NaN for its position in the inputs, and NaN for its reading.
        padded = ~finite(
            [0.0, *(leaf for leaf in jax.tree.leaves(inputs[:1]) if eqx.is_inexact_array(leaf) and leaf.ndim)]
        )
        readings = jax.tree.map(lambda leaf: jnp.where(padded & jnp.isnan(leaf), 0, leaf), observed)
        if self.layout.land is not None:
            # So has a reading of land: it is NaN, but would not be if the land held numbers.
            dry = binding.with_fields(self, layout=dataclasses.replace(self.layout, land=None))
            elsewhere = dry.outputs(members, inputs, key)[1]
            readings = jax.tree.map(
                lambda leaf, other: jnp.where(jnp.isnan(leaf) & ~jnp.isnan(other), 0, leaf), readings, elsewhere
            )
        code = first_failure([finite(members), finite((readings, 0.0))])
        ledger, vigil = carry.ledger, carry.vigil
        if tried is not None:
            code, vigil = tried.code(code), tried.noted(vigil, members)
            ledger = ledger if tried.replaced is None else tried.entered(ledger, members, members, self.weighing)
        status, signs = advance_status(carry.status, carry.cycle, code), free_verdict(code, transition, members).signs
        history = carry.history.after(jnp.where(status.ok, carry.cycle, -1), signs)
        outputs = jax.tree.map(lambda leaf: jnp.where(status.ok, leaf, blank(leaf)), outputs)
        members = jnp.where(status.ok, members, carry.members)
        return Free(members, carry.cycle + 1, status, history, ledger, vigil), outputs


def free_verdict(code: Array, transition: Transition, members: Array) -> Verdict:
    mean, std = weights.moments(members) if len(members) > 1 else (members[0], jnp.zeros_like(members[0]))
    return Verdict(code, None, Signs(coarse_state(mean, std, transition.noise, transition.layout).any()))


def run_free(step: FreeCycle, state: State, cycles: int, inputs: tuple, mesh: Any = None) -> tuple[dict, Status]:
    """From a state with flat members."""
    layout, data, first = step.layout, (np.zeros(cycles, bool), inputs), state.cycle
    check_narrowing(inputs, binding.inputs_read(step, inputs), layout.dtype, series=True)
    vigil = simulator_of(step.dynamics) and Vigil.start(len(state.ensemble), layout)
    ledger = ledger_for(step.dynamics, state._ledger, layout)
    start = Free(state.ensemble, first, success(), state._history, ledger, vigil)  # type: ignore[arg-type]
    end, outputs = loop.run(loop.sealed(step, start, template(data, 1)), start, data, mesh)

    def find() -> Details:
        row = jax.tree.map(lambda leaf: jnp.asarray(leaf)[end.status.cycle - first], inputs)
        own, row = cast((step, row), layout.dtype)
        transition, moved, *_ = own.move(dataclasses.replace(end, cycle=end.status.cycle, vigil=None), row)
        raw, moved = (moved, moved) if end.vigil is None else end.vigil.as_run(transition)
        observed = diagnosis.of_update(False, layout.dtype)
        if own.observation is not None and not isinstance(own.observation, Likelihood):
            y = call_for_array("h", own.observation.h, None, layout.unflatten(moved[0]), inputs=row)
            observed = diagnosis.of_observation(
                Evidence(own.observation, jnp.zeros(y.shape, layout.dtype), row, layout), moved, False
            )
        return diagnosis.by_stage(end.status.code, [diagnosis.of_forecast(transition, raw), observed], row, len(moved))

    status = with_failures(with_history(end.status, end.history), end.ledger, getattr(end.vigil, "crash", None))
    return loop.on_device((outputs, diagnosis.explain(status, find, layout, inputs)))
