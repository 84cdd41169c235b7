"""Recognising the run of a format 1 checkpoint, in the way that it was recorded."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.tracing.traced import cast, fresh_jit
from .._driver.cycle import Cycle
from .._driver.prepare import Setup
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from .._problem.model import Model
from .fingerprint import describe_run, digest, first_difference

_PROBED_MEMBERS, _PROBED_VALUES = 4, 4096


@fresh_jit
def _responses(cycle: Cycle, ensemble: PyTree, y: Array, inputs: tuple) -> dict[str, Array]:
    layout = cycle.analyzer.layout
    cycle, inputs = cast((cycle, inputs), layout.dtype)
    members = layout.flatten(ensemble)[:_PROBED_MEMBERS]
    evidence = Evidence(cycle.analyzer.observation, jnp.nan_to_num(y), inputs, layout)
    responses = {
        "model.dynamics": Transition(cycle.dynamics, members, inputs, layout).sample(jax.random.key(0)),
        "model.observation": evidence.log_likelihood(members),
        "constrain": cycle.analyzer.constrained(jnp.concatenate([members, -100 * members, 100 * members]), inputs),
    }
    if evidence.std is not None:
        responses["model.observation.h"] = evidence.predict(members)
    return {name: value.ravel()[:: -(-value.size // _PROBED_VALUES)] for name, value in responses.items()}


def _same(stored: list[float], fresh: Any) -> bool:
    if fresh is None or len(stored) != len(fresh):
        return False
    scale = np.nan_to_num(stored, posinf=0, neginf=0).std()
    return np.allclose(stored, fresh, rtol=2e-5, atol=2e-5 * scale, equal_nan=True)


def difference(header: dict, setup: Setup, model: Model) -> str | None:
    """How the stored run differs from this one, if it does."""
    state, layout = setup.progress.state, setup.cycle.analyzer.layout
    settings = describe_run(setup, model, lambda array: digest(array) if array.ndim else str(array))
    floats = jax.tree.map(lambda leaf: np.asarray(leaf, layout.dtype), state.ensemble)
    settings["initial ensemble"] = digest((floats, state.cycle))
    if found := first_difference(header["settings"], settings):
        return found
    responses = _responses(setup.cycle, state.ensemble, *jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), setup.data))
    changed = (name for name, stored in header["responses"].items() if not _same(stored, responses.get(name)))
    return next((f"its {name} gives other values" for name in changed), None)
