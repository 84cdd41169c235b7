"""Finding the cause of a failure, by going through the failed cycle again."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.data.checks import is_key, is_traced
from .._base.data.inputs import input_names
from .._base.kernels.compute import divide, where_needed
from .._base.layout import Layout
from .._base.status import Cause, Details, Status, explained
from .._base.tracing.cache import fresh_jit
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence


def _culprit(before: Float[Array, "members state"], bad: Array, located: bool) -> Details:
    """The first member with a `bad` entry, and where it stood out beforehand."""
    # The members may be constants of this program, which XLA would spend minutes sorting as it compiles.
    before, bad = jax.lax.optimization_barrier((before, bad))
    failed = bad.any(1)
    member = failed.argmax()
    middle = jnp.median(before, 0)[None]
    oddness = divide(jnp.abs(before - middle), jnp.abs(before - middle).mean(0, keepdims=True))
    # A value beyond those of all the members that went through is the likeliest to be out of bounds.
    low, high = (jnp.where(failed[:, None], jnp.inf, sign * before).min(0) * sign for sign in (1, -1))
    outside = (before[member] < low) | (before[member] > high)
    suspect = (oddness[member] + jnp.where(outside, len(before), 0).astype(before.dtype)).argmax()
    indices = {
        "member": jnp.where(failed.any(), member, -1),
        "failed": failed.sum(),
        "coordinate": bad[member].argmax() if located else -1,
        "suspect": jnp.where(failed.all(), -1, suspect),
    }
    whole: dict[str, Any] = {name: jnp.asarray(index, jnp.int32) for name, index in indices.items()}
    return Details(**whole, value=before[member, suspect])


def _flag(cause: Cause, holds: Any) -> Array:
    return jnp.where(holds, int(cause), 0).astype(jnp.int32)


def of_forecast(transition: Transition, members: Array) -> Details:
    details = _culprit(transition.previous, ~jnp.isfinite(members), True)
    bad_noise = transition.noise is not None and ~jnp.isfinite(transition.noise.root).all()
    return dataclasses.replace(details, causes=_flag(Cause.MODEL_NOISE, bad_noise))


def of_members(members: Array) -> Details:
    return dataclasses.replace(_culprit(members, ~jnp.isfinite(members), True), suspect=jnp.int32(-1))


def of_observation(evidence: Evidence, members: Array, impossible: Any, known: Any = 0) -> Details:
    bad_noise, reading = evidence.std is not None and ~jnp.isfinite(evidence.std).all(), None
    if not evidence.predicts:
        bad = ~(evidence.log_likelihood(members) < jnp.inf)[:, None]
    else:
        bad = ~jnp.isfinite(predicted := evidence.predict(members))
        if evidence.law is not None:
            bad |= ~((terms := evidence.log_terms(predicted)) < jnp.inf)
            reading = (~(terms > -jnp.inf)).all(0) & jnp.isfinite(predicted).all(0)
    causes = known | _flag(Cause.OBSERVATION_NOISE, bad_noise) | _flag(Cause.IMPOSSIBLE, impossible & ~bad.any())
    details = _culprit(members, bad, evidence.predicts)
    if reading is None:
        return dataclasses.replace(details, causes=causes)
    coordinate = jnp.where(reading.any(), reading.argmax().astype(jnp.int32), details.coordinate)
    return dataclasses.replace(details, causes=causes | _flag(Cause.READING, reading.any()), coordinate=coordinate)


def of_constraint(member: Array, dtype: Any) -> Details:
    return Details(member=member, value=jnp.zeros((), dtype))


def of_update(lacks_density: Any, dtype: Any) -> Details:
    return Details(causes=_flag(Cause.NO_DENSITY, lacks_density), value=jnp.zeros((), dtype))


def by_stage(code: Array, stages: list[Details], inputs: tuple, members: int) -> Details:
    """The details of the stage that failed. NaN in the inputs is blamed unless only some members failed."""
    details = jax.tree.map(lambda *leaves: jnp.stack(leaves)[code - 1], *stages)
    holes = [~jnp.isfinite(leaf).all() if leaf.dtype.kind == "f" else jnp.array(False) for leaf in _numbers(inputs)]
    if not holes:
        return details
    blamed = jnp.stack(holes).any() & ((details.failed <= 0) | (details.failed == members))
    # Padding puts NaN in the inputs on purpose, so a finding about the sensors comes first.
    blamed &= details.causes & int(Cause.OVERFLOW | Cause.UNPLACED | Cause.WIDTH) == 0
    return dataclasses.replace(details, input=jnp.where(blamed, jnp.stack(holes).argmax(), -1).astype(jnp.int32))


def _numbers(inputs: tuple) -> list:
    return [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in jax.tree.leaves(inputs[:1])]


def explain(status: Status, find: Callable[[], Details], layout: Layout, inputs: tuple) -> Status:
    """The status with its details. `find` runs, and outside `jit` compiles, only after a failure."""
    nothing = Details(value=np.zeros((), layout.dtype))
    if is_traced(status):
        details = fresh_jit(lambda: where_needed(~status.ok, find, jax.tree.map(jnp.asarray, nothing)))()
    else:
        details = jax.jit(lambda: find())() if np.asarray(status.code) else nothing
    return explained(status, details, layout, input_names(inputs))
