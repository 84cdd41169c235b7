"""Recognising a run's functions, whose code cannot be hashed: it changes with Python and JAX.

Each is known by its answers for a few members, and by its traced program. The answers serve wherever they can be
reproduced. Random draws and long chaotic steps cannot, on another machine, and there the program decides.
"""

import dataclasses
import hashlib
import platform
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.tracing.traced import cast, outline, run_traced, trace
from .._base.warnings import warn
from .._driver.cycle import Cycle
from .._driver.prepare import Setup
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from .._problem.model import Model
from ..filters import Analysis, Proposal
from ..filters._proposal import propose
from .fingerprint import describe, describe_run, digest, first_difference, same, sketch

_MEMBERS, _VALUES = 4, 1024
_ROUNDING, _NUDGE, _AMPLIFIED, _CHAOTIC = 2e-5, 4e-7, 20, 0.02


@dataclasses.dataclass
class _Bench:
    """The first cycle, on which each probe is tried."""

    cycle: Cycle
    y: Array
    inputs: tuple
    ensemble: Array

    def transition(self) -> Transition:
        return Transition(self.cycle.dynamics, self.ensemble[:_MEMBERS], self.inputs, self.cycle.analyzer.layout)

    def evidence(self) -> Evidence:
        return Evidence(
            self.cycle.analyzer.observation, jnp.nan_to_num(self.y), self.inputs, self.cycle.analyzer.layout
        )

    def dynamics(self) -> Any:
        transition = self.transition()
        return transition.sample(jax.random.key(0)) if transition.centres is None else transition.centres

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
        return propose(proposal, self.transition(), self.evidence(), jax.random.key(0))

    def saved(self) -> Any:
        """On members and weights that all differ, even if the initial ones do not."""
        size = getattr(self.cycle.analyzer.filter, "samples", None) or len(self.ensemble)
        members = self.ensemble[jnp.arange(size) % len(self.ensemble)]
        ripple = (jnp.arange(members.size).reshape(members.shape) * 7 % 11).astype(members.dtype) / 11
        log_weights = jax.nn.log_softmax(ripple[:, 0])
        analysis = Analysis(members * (1 + ripple / 8) + ripple, jnp.zeros(()), log_weights=log_weights)
        return self.cycle.saved(self.ensemble, analysis, self.inputs)


def _probes(cycle: Cycle) -> dict[str, tuple[Callable, bool]]:
    """By name, each probe and whether it draws random numbers."""
    gaussian, analyzer = hasattr(cycle.dynamics, "step"), cycle.analyzer
    wanted = {
        "model.dynamics": (True, _Bench.dynamics, not gaussian),
        "model.dynamics noise": (gaussian, _Bench.noise, False),
        "model.observation.h": (hasattr(analyzer.observation, "h"), _Bench.h, False),
        "model.observation": (True, _Bench.likelihood, False),
        "constrain": (analyzer.constrain is not None, _Bench.constraint, False),
        "filter.proposal": (isinstance(getattr(analyzer.filter, "proposal", None), Proposal), _Bench.proposal, True),
        "save": (cycle.pick is not None, _Bench.saved, False),
    }
    return {name: (probe, random) for name, (present, probe, random) in wanted.items() if present}


def _functions(setup: Setup) -> dict[str, dict]:
    layout, (y, inputs) = setup.cycle.analyzer.layout, jax.tree.map(lambda leaf: leaf[0], setup.data)
    leaves = [np.asarray(leaf, layout.dtype) for leaf in jax.tree.leaves(setup.progress.state.ensemble)]
    ensemble = np.nan_to_num(np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1))
    signs = np.where(np.arange(ensemble.size).reshape(ensemble.shape) % 3, 1, -1)
    nudged = (ensemble * (1 + _NUDGE * signs)).astype(layout.dtype)

    def program(probe: Callable) -> Any:
        def answer(_: None, y: Array, inputs: tuple, ensemble: Array) -> Array:
            answers = probe(_Bench(*cast((setup.cycle, y, inputs, ensemble), layout.dtype)))
            flat = jnp.concatenate(
                [jnp.zeros(1, layout.dtype), *(leaf.ravel().astype(layout.dtype) for leaf in jax.tree.leaves(answers))]
            )
            return flat[1 :: -(-flat.size // _VALUES)]

        return trace(answer, None, y, inputs, ensemble)

    probes = _probes(setup.cycle)
    programs = {name: program(probe) for name, (probe, _) in probes.items()}
    every = trace(
        lambda programs, *data: {name: each(*data) for name, each in programs.items()}, programs, y, inputs, ensemble
    )
    answers, moved = (jax.device_get(run_traced(every, y, inputs, members)) for members in (ensemble, nudged))
    found = {}
    for name, (_, random) in probes.items():
        operations, numbers = outline(programs[name])
        finite = np.isfinite(answers[name]) & np.isfinite(moved[name])
        values = answers[name][finite].astype(float)
        spread = values.std() if finite.any() else 0.0
        reach = _AMPLIFIED * np.maximum(np.abs(moved[name][finite] - values) - _ROUNDING * np.abs(values), 0).max(
            initial=0
        )
        found[name] = {
            "answers": answers[name].tolist(),
            "slack": float(_ROUNDING * spread + min(reach, _CHAOTIC * spread)),
            "reproducible": bool(not random and reach <= _CHAOTIC * spread),
            "program": hashlib.sha256("".join(operations).encode()).hexdigest(),
            "external": any("callback" in operation for operation in operations),
            "numbers": [sketch(number.real) for number in numbers],
        }
    return found


def identity(setup: Setup, model: Model) -> dict[str, Any]:
    """All that a checkpoint records about its run."""
    state = setup.progress.state
    ensemble = jax.tree.map(lambda leaf: np.asarray(leaf, float), state.ensemble)
    start = describe(jax.tree.leaves(ensemble), "initial ensemble", sketch) | {"first cycle": str(int(state.cycle))}
    machine = [jax.__version__, np.__version__, platform.platform(), _processor(), jax.devices()[0].device_kind]
    return {
        "settings": describe_run(setup, model) | start,
        "functions": _functions(setup),
        "environment": [*machine, digest(ensemble)],
    }


def _processor() -> str:
    """NumPy's list of the instruction sets that it found."""
    return " ".join(np.show_config("dicts").get("SIMD Extensions", {}).get("found", []))


def _same_function(name: str, then: dict, now: dict | None, moved: bool) -> bool:
    if now is None or len(then["answers"]) != len(now["answers"]):
        return False
    if then["program"] == now["program"]:
        if len(then["numbers"]) != len(now["numbers"]) or not all(map(same, then["numbers"], now["numbers"])):
            return False
        if not now["external"]:
            return True
    if np.allclose(then["answers"], now["answers"], rtol=_ROUNDING, atol=then["slack"], equal_nan=True):
        return True
    if then["reproducible"] or not moved:
        return False
    warn(
        f"The checkpoint comes from other software or another machine, and its {name} is random or chaotic, so it "
        "cannot be checked against this run's. The run goes on as if it were the same."
    )
    return True


def difference(header: dict, fresh: dict) -> str | None:
    """How the stored run differs from this one, if it does."""
    if found := first_difference(header["settings"], fresh["settings"]):
        return found
    moved = header["environment"] != fresh["environment"]
    for name, then in header["functions"].items():
        if not _same_function(name, then, fresh["functions"].get(name), moved):
            return f"its {name} gives other values"
    return None
