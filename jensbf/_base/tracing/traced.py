"""Functions as traced programs, so that a compiled run is keyed on what a function does and not on its name.

`jit` recognises a function by identity. It goes on with the old program after a global or an attribute has
changed, and compiles again for a new but identical lambda. A `Traced` is equal to another if their programs are,
and the arrays that the function closed over are its leaves.
"""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from ..data.checks import is_key

# Rules for transformations, and a reduction's function, are made anew in each trace. Their programs are compared.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "computation"}
_KEYS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _value_key(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return _program_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_value_key, value))
    if isinstance(value, dict):
        return tuple((name, _value_key(item)) for name, item in value.items() if name not in _RULES)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, float):
        return repr(float(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()  # Equal to nothing, so the worst outcome is a compilation.
    return value


def _equations_key(jaxpr: Any) -> Hashable:
    numbers: dict[Any, Hashable] = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list = [tuple(var.aval for var in numbers)]

    def operand(atom: Any) -> Hashable:
        return (_value_key(atom.val), atom.aval) if isinstance(atom, Literal) else numbers[atom]

    for i, equation in enumerate(jaxpr.eqns):
        parts.append((equation.primitive, tuple(map(operand, equation.invars)), _value_key(equation.params)))
        numbers |= {var: (i, k) for k, var in enumerate(equation.outvars)}
    return (*parts, tuple(map(operand, jaxpr.outvars)))


def _program_key(program: Any) -> Hashable:
    if program not in _KEYS:
        _KEYS[program] = _equations_key(getattr(program, "jaxpr", program)), _value_key(getattr(program, "consts", []))
    return _KEYS[program]


class _Program:
    def __init__(self, jaxpr: Any, arguments: Any, results: PyTree):
        self.jaxpr, self.arguments = jaxpr, arguments
        self.results, self.structure = jax.tree.flatten(results)
        self._key = _equations_key(jaxpr), arguments, self.structure
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._hash == other._hash and self._key == other._key)


class Traced(eqx.Module):
    """A function as it was when `trace` saw it, for arguments of those shapes."""

    constants: list
    program: _Program = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        jaxpr, split = self.program.jaxpr, len(self.program.jaxpr.constvars)
        values = [*self.constants[split:], *self.program.arguments.flatten_up_to(arguments)]
        return jax.tree.unflatten(self.program.structure, jax.core.eval_jaxpr(jaxpr, self.constants[:split], *values))

    @property
    def results(self) -> PyTree[jax.ShapeDtypeStruct]:
        return jax.tree.unflatten(self.program.structure, self.program.results)

    def reads(self) -> tuple:
        """For each leaf of the arguments, whether the program uses it."""
        jaxpr, structure = self.program.jaxpr, self.program.arguments
        atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        used = set(map(id, atoms))
        return jax.tree.unflatten(
            structure, [id(var) in used for var in jaxpr.invars[len(jaxpr.invars) - structure.num_leaves :]]
        )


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


def _of_arrays(function: Callable, structure: Any, others: tuple) -> Callable:
    """`others` has None where the held tree has an array."""

    def call(arrays: list, arguments: tuple) -> PyTree:
        remaining = iter(arrays)
        return function(structure.unflatten([next(remaining) if leaf is None else leaf for leaf in others]), *arguments)

    return call


# JAX does not trace again a function that it has seen.
_remembered = functools.lru_cache(256)(_of_arrays)


def trace(function: Callable, held: PyTree, *arguments: PyTree, reuse: bool = False) -> Traced:
    """Trace `function(held, *arguments)` as a function of the arguments. The arrays in `held` stay leaves.

    With `reuse`, an earlier trace of the same function and structure serves.
    """
    leaves, structure = jax.tree.flatten(held)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    call = (_remembered if reuse else _of_arrays)(function, structure, others)
    closed, results = jax.make_jaxpr(call, return_shape=True)(template(arrays), template(arguments))
    constants = [_snapshot(constant) for constant in [*closed.consts, *arrays]]
    # Newer JAX keeps the constants in the program, and reuses its copy of a NumPy array for as long as that lives.
    jaxpr = closed.jaxpr.with_consts([]) if hasattr(closed.jaxpr, "with_consts") else closed.jaxpr
    return Traced(constants, _Program(jaxpr, jax.tree.structure(arguments), results))


def _snapshot(constant: Any) -> Any:
    """A NumPy array may be written to later, while a run still reads it."""
    if isinstance(constant, jax.Array):
        return constant
    return np.array(constant, jax.dtypes.canonicalize_dtype(constant.dtype))


run_traced = jax.jit(lambda traced, *arguments: traced(*arguments))


def fresh_jit(function: Callable) -> Callable:
    """Like `equinox.filter_jit`, but traced on every call, and compiled only if the program is new."""

    @functools.wraps(function)
    def call(*arguments: Any) -> PyTree:
        return run_traced(trace(lambda held: function(*held), arguments))

    return call


def outline(traced: Traced) -> tuple[list[str], list[np.ndarray]]:
    """A program's operations in words that another process can compare, and apart from them its numbers."""
    operations: list[str] = []
    numbers: list[Any] = list(traced.constants)

    def visit(program: Any) -> None:
        numbers.extend(getattr(program, "consts", []))
        for equation in getattr(program, "jaxpr", program).eqns:
            plain = {name: value for name, value in equation.params.items() if type(value) in (int, bool)}
            operations.append(f"{equation.primitive.name}{[var.aval.shape for var in equation.outvars]}{plain}")
            numbers.extend(atom.val for atom in equation.invars if isinstance(atom, Literal))
            for value in jax.tree.leaves(list(equation.params.values())):
                if isinstance(value, ClosedJaxpr | Jaxpr):
                    visit(value)

    visit(traced.program.jaxpr)
    return operations, [np.asarray(number) for number in numbers if not is_key(number)]


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """Give every real floating leaf the run's dtype. A traced function keeps the types it was traced with."""

    def convert(leaf: Any) -> Any:
        floating = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if floating and (leaf.dtype != dtype or isinstance(leaf, np.ndarray)) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Traced))
