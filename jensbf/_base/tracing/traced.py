"""Functions as traced programs, so that a compiled run is keyed on what a function does and not on its name.

`jit` recognises a function by identity. It goes on with the old program after a global or an attribute has
changed, and compiles again for a new but identical lambda. A `Traced` is equal to another if their programs are,
and the arrays that the function closed over are its leaves.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .programs import Program


class Traced(eqx.Module):
    """A function as it was when `trace` saw it, for arguments of those shapes."""

    constants: list
    program: Program = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.through(self.program.evaluate, arguments)

    def through(self, evaluate: Callable, arguments: tuple) -> PyTree:
        values = evaluate(*self.constants, *self.program.arguments.flatten_up_to(arguments))
        return self.program.structure.unflatten(values)

    @property
    def results(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.program.structure.unflatten(self.program.results)


def programs_in(tree: PyTree) -> list[Program]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node.program for node in nodes if isinstance(node, Traced)]


def template(tree: PyTree, skipped_axes: int = 0) -> PyTree[jax.ShapeDtypeStruct]:
    """The shapes and dtypes that JAX gives the leaves, where a NumPy float64 may be narrowed."""

    def of(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape[skipped_axes:], dtype)

    return jax.tree.map(of, tree)


def is_ready_made(tree: PyTree) -> bool:
    """Whether it holds the library's own models alone, whose behaviour follows from their leaves."""

    def ours(node: Any) -> bool:
        return type(node).__module__.startswith(("jensbf.models.", "jensbf.benchmarks."))

    return all(eqx.is_array(node) or ours(node) for node in jax.tree.leaves(tree, is_leaf=lambda node: not ours(node)))


def apart(tree: PyTree) -> tuple[list, tuple]:
    """Its arrays, and the rest of it for `together`."""
    leaves, structure = jax.tree.flatten(tree)
    flags = [eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves]
    others = tuple(None if flag else (type(leaf), leaf) for leaf, flag in zip(leaves, flags, strict=True))
    return [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag], (structure, others)


def together(arrays: list, rest: tuple) -> PyTree:
    remaining = iter(arrays)
    return rest[0].unflatten(next(remaining) if other is None else other[1] for other in rest[1])


def _of_arrays(function: Callable, rest: tuple) -> Callable:
    return lambda arrays, arguments: function(together(arrays, rest), *arguments)


# JAX does not trace again a function that it has seen, and gives the same jaxpr.
_remembered, _read = functools.lru_cache(64)(_of_arrays), functools.lru_cache(64)(Program)


def trace(function: Callable, held: PyTree, *arguments: PyTree, reuse: bool = False) -> Traced:
    """Trace `function(held, *arguments)` as a function of the arguments. The arrays in `held` stay leaves.

    With `reuse`, an earlier trace of the same function and structure serves.
    """
    arrays, rest = apart(held)
    call = (_remembered if reuse else _of_arrays)(function, rest)
    closed, results = jax.make_jaxpr(call, return_shape=True)(template(arrays), template(arguments))
    leaves, structure = jax.tree.flatten(results)
    program = (_read if reuse else Program)(closed.jaxpr, jax.tree.structure(arguments), structure, tuple(leaves))
    return Traced([_snapshot(constant) for constant in [*closed.consts, *arrays]], program)


def _snapshot(constant: Any) -> Any:
    """A NumPy array may be written to later, while a run still reads it."""
    if isinstance(constant, jax.Array):
        return constant
    return np.array(constant, jax.dtypes.canonicalize_dtype(constant.dtype))


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """Give every real floating leaf the run's dtype. A traced function keeps the types it was traced with."""

    def convert(leaf: Any) -> Any:
        floating = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if floating and (leaf.dtype != dtype or isinstance(leaf, np.ndarray)) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Traced))
