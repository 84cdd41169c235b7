"""The compiled programs that are kept. JAX frees a program once nothing holds its jitted function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..data.checks import is_traced, staging
from .programs import Same
from .traced import Traced, apart, programs_in, template, together, trace

KEPT = 32


def _recent() -> Callable:
    """Gives, for an object, the first one equal to it among those asked for lately."""
    return functools.lru_cache(KEPT)(lambda entry: entry)


_PROGRAMS, _TRACES = _recent(), _recent()


@dataclasses.dataclass(frozen=True)
class _Call:
    function: Callable
    signature: tuple
    rest: tuple

    @functools.cached_property
    def jitted(self) -> Any:
        function, rest = self.function, self.rest
        return jax.jit(functools.wraps(function, ("__name__",), ())(lambda arrays: function(*together(arrays, rest))))


def _may_be_differentiated(arrays: list) -> bool:
    if staging():
        return True
    asked, witness = [], jax.custom_jvp(lambda values: values)

    @witness.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        asked.append(True)
        return *primals, *tangents

    witness([leaf for leaf in arrays if is_traced(leaf) and eqx.is_inexact_array(leaf)])
    return bool(asked)


def _find(recent: Callable, function: Callable, arguments: tuple) -> tuple[Any, list]:
    (arrays, rest), programs = apart(arguments), programs_in(arguments)
    # Equal programs may have other derivatives.
    in_doubt = any(program.rules for program in programs) and _may_be_differentiated(arrays)
    keys = [Same(program) if in_doubt and program.rules else program.key for program in programs]
    return recent(_Call(function, (*keys, *template(arrays)), rest)).jitted, arrays


def compiled(function: Callable) -> Callable:
    """Like `equinox.filter_jit`, for arguments that hold no user's code but as a `Traced`."""

    @functools.wraps(function)
    def call(*arguments: Any) -> PyTree:
        jitted, arrays = _find(_PROGRAMS, function, arguments)
        return jitted(arrays)

    return call


def _apply(step: Callable, *arguments: PyTree) -> PyTree:
    return step(*arguments)


def inlined(*call: PyTree) -> PyTree:
    """`step(*arguments)` within a larger program. It is traced once, however often it is asked for."""
    jitted, arrays = _find(_TRACES, _apply, call)
    return jitted(arrays)


def run_step(step: Callable, *arguments: PyTree) -> PyTree:
    """`step(*arguments)`, compiled."""
    if isinstance(step, Traced) and staging():
        return step(*arguments)
    if isinstance(step, Traced) and not is_traced((step, arguments)):
        # The lowering that identified it serves again.
        return step.through(_PROGRAMS(step.program).jitted, arguments)
    return compiled(_apply)(step, *arguments)


def fresh_jit(function: Callable) -> Callable:
    """Like `equinox.filter_jit`, but traced on every call, and compiled only if the program is new."""
    return functools.wraps(function)(lambda *arguments: run_step(trace(lambda held: function(*held), arguments)))


def result_shapes(*call: PyTree) -> PyTree[jax.ShapeDtypeStruct]:
    jitted, arrays = _find(_TRACES, _apply, call)
    return jitted.eval_shape(arrays)
