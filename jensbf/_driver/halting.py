"""Ending a run that calls Python, whose cycles may be costly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.interrupts import listening
from .._base.kernels.compute import where_needed
from .._base.status import DivergenceError, Status, report
from .._base.tracing.traced import programs_in


class SimulatorError(DivergenceError, jax.errors.JaxRuntimeError):
    """An `external` function raised. Under `jit` that arrives in JAX's error, so a handler of either catches it."""


def report_run(status: Status, outputs: PyTree, throw: bool) -> PyTree:
    """As `report`, for a run that may have called a simulator."""
    try:
        return report(status, outputs, throw)
    except DivergenceError as error:
        if status._crash is None or not np.any(status._crash.count):
            raise
        raise SimulatorError(*error.args) from None


def blank(leaf: Any) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.full(leaf.shape, jnp.nan, leaf.dtype)
    return jnp.zeros(leaf.shape, leaf.dtype)


def calls_python(step: PyTree) -> bool:
    return any(program.on_host for program in programs_in(step))


def unless_stopped(owner: PyTree, cycle: Callable, carry: Any, data: tuple) -> tuple:
    """`cycle(carry, data)`. If its `owner` calls Python, a run that has failed keeps its carry and does no work."""
    if not calls_python(owner):
        return cycle(carry, data)
    # Traced once here, since the shapes of the blank outputs depend on it.
    run = jax.jit(lambda: cycle(carry, data))
    return where_needed(jnp.asarray(carry.status.ok), run, (carry, *jax.tree.map(blank, jax.eval_shape(run)[1:])))


def awaited(compute: Callable, step: PyTree, *arguments: Any) -> PyTree:
    """`compute(step, *arguments)`, which Ctrl-C ends if the step calls Python."""
    return listening(lambda: compute(step, *arguments)) if calls_python(step) else compute(step, *arguments)
