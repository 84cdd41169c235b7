"""Learning which members' simulators failed.

A user's function returns values alone, and may cast NaN away. So it is traced a second time, under a watch to which
each `external` within it adds its report.
"""

import contextvars
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._base.failures import Report
from .._base.tracing.traced import Traced, is_ready_made
from .._base.tracing.user_functions import freeze


def _level() -> Any:
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    return home.get_opaque_trace_state(convention="nnx")


@dataclasses.dataclass
class Watch:
    """`active` says whether to run the simulators at all. It is None in the first trace, in which they raise."""

    active: Bool[Array, ""] | None
    replaces: list[bool]
    reports: list[Report] = dataclasses.field(default_factory=list)
    level: Any = dataclasses.field(default_factory=_level)


_WATCH: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


def current_watch() -> Watch | None:
    """None within the user's own `jit`, `vmap`, `scan` or `cond`, which a report cannot leave."""
    watch = _WATCH.get()
    return watch if watch is not None and watch.level == _level() else None


class Watched(Traced):
    """A function that calls simulators. `reporting(active, ...)` also gives a `Report`, where the function raises."""

    reporting: Traced
    replaces: bool = eqx.field(static=True)


class _Watching(eqx.Module):
    function: Callable
    note: Callable[[], list[bool]] = eqx.field(static=True)
    reporting: bool = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> PyTree:
        watch = Watch(arguments[0] if self.reporting else None, self.note())
        token = _WATCH.set(watch)
        try:
            value = self.function(*arguments[self.reporting :])
        finally:
            _WATCH.reset(token)
        if not self.reporting:
            return value
        outcomes, texts = map(jnp.stack, zip(*watch.reports, strict=True))
        return {"value": value, "report": Report(outcomes.max(), texts[outcomes.argmax()])}


def freeze_watched(name: str, function: Callable, *arguments: Any, inputs: tuple, dtype: Any) -> Traced:
    """As `freeze`, but the result is `Watched` if the function calls an `external`."""
    if is_ready_made(function):
        return freeze(name, function, *arguments, inputs=inputs, dtype=dtype)
    seen: list[bool] = []
    plain = freeze(name, _Watching(function, lambda: seen, False), *arguments, inputs=inputs, dtype=dtype)
    if not seen:
        return plain
    active = jax.ShapeDtypeStruct((), bool)
    reporting = freeze(name, _Watching(function, list, True), active, *arguments, inputs=inputs, dtype=dtype)
    return Watched(plain.constants, plain.program, reporting, any(seen))


def simulator_of(dynamics: Any) -> Watched | None:
    """Of bound dynamics."""
    function = getattr(dynamics, "step", None) or getattr(dynamics, "sample", None)
    return function if isinstance(function, Watched) else None


def run_watched(function: Watched, active: Any, *members: PyTree, inputs: tuple) -> tuple[PyTree, Report]:
    """For each member. Where it is not `active`, no simulator is run."""
    active = jnp.broadcast_to(active, len(jax.tree.leaves(members)[0]))
    found = jax.vmap(lambda *own: function.reporting(*own, inputs))(active, *members)
    return found["value"], found["report"]
