"""What a checkpoint records of a run's functions: the program of each, and its answers for a few members."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.data.checks import GENERATOR, is_key
from .._base.failures import Outcome
from .._base.tracing.cache import run_step
from .._base.tracing.traced import Traced, cast, trace
from .._driver.cycle import Cycle
from .._driver.prepare import Setup
from .._driver.sensors import located, positions
from .._driver.state import State
from .._problem.binding import is_foreign
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from .._problem.watching import run_watched, simulator_of
from ..filters import Analysis, Forecast, Proposal
from ..filters._proposal import propose
from ..filters._view import updated
from .fingerprint import ROUNDING, summary

_MEMBERS, _VALUES = 4, 1024
_NUDGE, _AMPLIFIED, _CHAOTIC = 4e-7, 20, 0.02
_REALS = re.compile(r"dense<([^>]*)>(?= : tensor<(?:\d+x)*f(32|64)>)")


def _ripple(members: Any) -> Any:
    return (np.arange(members.size).reshape(members.shape) * 7 % 11).astype(members.dtype) / 11


def _scattered(members: Any) -> Any:
    return members * (1 + _ripple(members) / 8) + _ripple(members)


@dataclasses.dataclass
class Bench:
    """The first cycle, on which each probe is tried."""

    cycle: Cycle
    state: State
    y: Array
    inputs: tuple
    ensemble: Array

    def transition(self) -> Transition:
        dynamics, layout, members = self.cycle.dynamics, self.cycle.analyzer.layout, self.ensemble[:_MEMBERS]
        if (simulator := simulator_of(dynamics)) is None:
            return Transition(dynamics, members, self.inputs, layout)
        # A simulator that fails here answers NaN.
        keys = () if hasattr(dynamics, "step") else (jax.random.split(jax.random.key(0, impl=GENERATOR), len(members)),)
        states, report = run_watched(simulator, True, layout.unflatten(members), *keys, inputs=self.inputs)
        moved = jnp.where(report.outcome[:, None] > Outcome.NOT_FINITE.value, jnp.nan, layout.flatten(states))
        return Transition(dynamics, members, self.inputs, layout, moved=moved)

    def evidence(self) -> Evidence:
        return Evidence(
            self.cycle.analyzer.observation, jnp.nan_to_num(self.y), self.inputs, self.cycle.analyzer.layout
        )

    def sampled(self) -> Any:
        return self.transition().sample(jax.random.key(0, impl=GENERATOR))

    def centres(self) -> Any:
        return self.transition().centres

    def noise(self) -> Any:
        return self.transition().noise.std  # type: ignore[union-attr]

    def likelihood(self) -> Any:
        return self.evidence().log_likelihood(self.ensemble[:_MEMBERS])

    def h(self) -> Any:
        return self.evidence().predict(self.ensemble[:_MEMBERS])

    def constraint(self) -> Any:
        """Mirrored and stretched members reach bounds that the ensemble itself respects."""
        members = self.ensemble[:_MEMBERS]
        return self.cycle.analyzer.constrained(jnp.concatenate([members, -100 * members, 100 * members]), self.inputs)

    def proposal(self) -> Any:
        proposal = self.cycle.analyzer.filter.proposal  # type: ignore[attr-defined]
        return propose(proposal, self.transition(), self.evidence(), jax.random.key(0, impl=GENERATOR))

    def analysis(self) -> Any:
        (state, transition, step, key), evidence = self.cycle.forecast(self.state, self.inputs), self.evidence()
        analyzer, predicted = self.cycle.analyzer, evidence.predict(state.ensemble) if evidence.predicts else None
        forecast = Forecast(
            state.ensemble, predicted, state.log_weights, state.memory, transition, analyzer.layout, analyzer.mesh, step
        )
        found = updated(located(analyzer.filter, self.inputs, evidence.observed)[0], forecast, evidence, key)
        return found.members, found.log_likelihood, found.log_weights, found.memory

    def sensors(self) -> Any:
        return positions(self.cycle.analyzer.filter, self.inputs)

    def saved(self) -> Any:
        """On members and weights that all differ, even if the initial ones do not."""
        size = getattr(self.cycle.analyzer.filter, "samples", None) or len(self.ensemble)
        members = self.ensemble[jnp.arange(size) % len(self.ensemble)]
        analysis = Analysis(_scattered(members), jnp.zeros(()), log_weights=jax.nn.log_softmax(_ripple(members)[:, 0]))
        return self.cycle.saved(self.ensemble, analysis, self.inputs)


def _probes(setup: Setup) -> dict[str, Callable]:
    gaussian, analyzer = hasattr(setup.cycle.dynamics, "step"), setup.cycle.analyzer
    filters = (analyzer.filter, getattr(analyzer.filter, "filter", None))
    wanted = {
        "model.dynamics": Bench.centres if gaussian else Bench.sampled,
        "model.dynamics noise": gaussian and Bench.noise,
        "model.observation.h": hasattr(analyzer.observation, "h") and Bench.h,
        "model.observation": Bench.likelihood,
        "constrain": analyzer.constrain is not None and Bench.constraint,
        "filter.proposal": isinstance(getattr(analyzer.filter, "proposal", None), Proposal) and Bench.proposal,
        "obs_coords": bool(setup.data[1]) and Bench.sensors,
        "filter": any(map(is_foreign, filters)) and Bench.analysis,
        "save": setup.cycle.pick is not None and Bench.saved,
    }
    return {name: probe for name, probe in wanted.items() if probe}


def answering(setup: Setup, probes: dict[str, Callable]) -> tuple[dict[str, Traced], Callable, np.ndarray]:
    """The probes' programs, a function from flat members to their flat answers, and the initial members."""
    layout, row = setup.cycle.analyzer.layout, jax.tree.map(lambda leaf: leaf[0], setup.data)
    leaves = [np.asarray(leaf, layout.dtype) for leaf in jax.tree.leaves(setup.progress.state.ensemble)]
    ensemble = np.nan_to_num(np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1))

    def answer(probe: Callable, state: State, row: tuple, ensemble: Array) -> Array:
        cycle, (y, inputs) = cast((setup.cycle, row), layout.dtype)
        parts = eqx.filter(probe(Bench(cycle, state, y, inputs, ensemble)), is_key, inverse=True)
        return jnp.concatenate(
            [
                jnp.zeros(0, layout.dtype),
                *(part.real.ravel().astype(layout.dtype) for part in map(jnp.asarray, jax.tree.leaves(parts))),
            ]
        )

    # A ledger would show in the programs' text, and a run may go on with another `on_failure`.
    given = jax.device_get(dataclasses.replace(setup.progress.state, _ledger=None)), row
    programs = {name: trace(answer, probe, *given, ensemble) for name, probe in probes.items()}
    every = trace(lambda held, *data: {name: each(*data) for name, each in held.items()}, programs, *given, ensemble)
    return programs, lambda members: jax.device_get(run_step(every, *given, members.astype(layout.dtype))), ensemble


def _written(traced: Traced) -> dict[str, Any]:
    """A program's text without its names. Its real numbers are kept apart, as another processor rounds otherwise."""
    text, names = traced.program.text(), dict[str, int]()
    numbers = [
        np.frombuffer(bytes.fromhex(values[3:-1]), f"<f{int(bits) // 8}")
        if values.startswith('"')
        else np.array(
            [int(each, 16) if "x" in each else float(each) for each in re.findall(r"[-+.\w]+", values)], float
        )
        for values, bits in _REALS.findall(text)
    ]
    text = re.sub(
        r"(?<!custom_call )@[\w$.]+|@\"[^\"]*\"", lambda name: str(names.setdefault(name[0], len(names))), text
    )
    return {
        "program": hashlib.sha256(_REALS.sub("", text).encode()).hexdigest(),
        "numbers": [summary(each) for each in [*traced.constants, *traced.program.arrays, *numbers]],
        "external": bool(traced.program.on_host),
    }


def functions(setup: Setup) -> dict[str, dict]:
    probes, found = _probes(setup), {}
    programs, ask, ensemble = answering(setup, probes)
    signs = np.where(np.arange(ensemble.size).reshape(ensemble.shape) % 3, 1, -1)
    # Members that all start alike show little. A simulator may not survive others.
    starts = [ensemble] if any(each.program.on_host for each in programs.values()) else [ensemble, _scattered(ensemble)]
    answers = [(ask(members), ask(members * (1 + _NUDGE * signs))) for members in starts]
    for name, probe in probes.items():
        found[name] = _written(programs[name]) | {
            "random": probe in (Bench.sampled, Bench.proposal, Bench.analysis),
            "trials": [_trial(plain[name], nudged[name]) for plain, nudged in answers],
        }
    return found


def _trial(answers: np.ndarray, nudged: np.ndarray) -> dict[str, Any]:
    """Some of the answers, and how far rounding can move them."""
    answers, nudged = (each[:: each.size // _VALUES + 1].astype(float) for each in (answers, nudged))
    finite = np.isfinite(answers) & np.isfinite(nudged)
    values, spread = answers[finite], answers[finite].std() if finite.any() else 0.0
    reach = _AMPLIFIED * (np.abs(nudged[finite] - values) - ROUNDING * np.abs(values)).max(initial=0)
    slack = ROUNDING * spread + min(reach, _CHAOTIC * spread)
    return {"answers": answers.tolist(), "slack": float(slack), "chaotic": bool(reach > _CHAOTIC * spread)}
