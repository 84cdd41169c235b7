"""Running functions that are not written in JAX."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._base.data import checks
from .._base.data.arrays import as_tree, floating_dtype, shapes
from .._base.data.inputs import Exact, exact_form, unpack_bits
from .._base.kernels.callbacks import on_host
from .._base.tracing.programs import Same


class _Row(np.ndarray):
    """A DataFrame's row, which takes column names too."""

    names: tuple[str, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        plain = np.asarray(self)
        return plain[..., self.names.index(index)][()] if isinstance(index, str) else plain[index]


def _to_host(leaf: Any) -> np.ndarray:
    """A writable copy, in the float64 that NumPy and SciPy code expects."""
    if not isinstance(leaf, Exact):
        return np.array(leaf, dtype=float if np.issubdtype(leaf.dtype, np.floating) else None)
    array = _to_host(leaf.value) if leaf.kind is None else unpack_bits(leaf.value, leaf.kind)
    if leaf.names:
        row = array.view(_Row)
        row.names = leaf.names
        return row
    return array


def _map_exact(function: Callable, tree: PyTree) -> PyTree:
    return jax.tree.map(function, tree, is_leaf=lambda node: isinstance(node, Exact))


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """The callback. It is equal from trace to trace, so that a run is not compiled again."""

    function: Same
    batched: bool
    keys: tuple[bool, ...]
    own_axes: int
    structure: Any
    results: tuple[jax.ShapeDtypeStruct, ...]

    def __call__(self, *arguments: Any) -> PyTree:
        arguments = jax.tree.map(np.asarray, arguments)
        leaf = jax.tree.leaves(_map_exact(_to_host, arguments[0]))[0]
        batch = leaf.shape[: leaf.ndim - self.own_axes]
        lead = (batch[-1:] or (1,)) if self.batched else ()
        if self.batched and not batch:
            arguments = jax.tree.map(lambda leaf: leaf[None], arguments)
        outer = batch[:-1] if self.batched else batch
        values = [self._run(jax.tree.map(lambda leaf, at=at: leaf[at], arguments), lead) for at in np.ndindex(outer)]
        return jax.tree.map(
            lambda spec, *parts: np.array(parts, spec.dtype).reshape(batch + spec.shape),
            self.structure.unflatten(self.results),
            *values,
        )

    def _run(self, arguments: tuple, lead: tuple[int, ...]) -> PyTree:
        arguments = _map_exact(lambda leaf: array if (array := _to_host(leaf)).ndim else array[()], arguments)
        ready = [
            np.random.default_rng(a.ravel()) if is_key else a for a, is_key in zip(arguments, self.keys, strict=True)
        ]
        value = as_tree("the external function's result", self.function.value(*ready))
        wanted = self.structure.unflatten(
            [jax.ShapeDtypeStruct(lead + leaf.shape, leaf.dtype) for leaf in self.results]
        )
        if shapes(value) != shapes(wanted):
            raise ValueError(
                f"The external function returned the wrong shape: got {shapes(value)}, expected {shapes(wanted)}. "
                "Declare any shape other than the state's with `shape=`."
            )
        return value


class _External(eqx.Module):
    function: Same = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True)
    batched: bool = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> PyTree:
        keys = tuple(map(checks.is_key, arguments))
        arguments = tuple(
            jax.random.key_data(a) if is_key else as_tree("x", a) for a, is_key in zip(arguments, keys, strict=True)
        )
        dtype = floating_dtype(arguments[0])
        like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), arguments[0])
        results, structure = jax.tree.flatten(like if self.shape is None else jax.ShapeDtypeStruct(self.shape, dtype))
        own_axes = jax.tree.leaves(like)[0].ndim
        call = _OnHost(self.function, self.batched, keys, own_axes, structure, tuple(results))
        exact = jax.tree.map(exact_form, arguments)
        return on_host(call, jax.tree.unflatten(structure, results), *exact, vmap_method="broadcast_all")


def external(function: Callable, *, shape: tuple[int, ...] | int | None = None, batched: bool = False) -> Callable:
    """Wrap a NumPy, SciPy or subprocess function so that it can serve wherever a user function can.

    It gets float64 NumPy arrays, and a seeded `numpy.random.Generator` in place of a key. It must depend on its
    arguments alone, because JAX may skip or repeat calls. Its result is floating; to keep an integer leaf, call it
    from a function of yours that casts the result.

    Args:
        shape: of its result for one member, if not that of its first argument: (p,) for h, () for a log-density.
        batched: it takes and returns all members at once. Every array argument then has a leading member axis.
    """
    checks.function("function", function)
    return _External(
        Same(function), None if shape is None else tuple(int(side) for side in np.ravel(shape)), bool(batched)
    )
