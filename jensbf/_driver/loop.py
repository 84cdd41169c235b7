"""The one time loop: `step(carry, row) -> (carry, outputs)` over the rows of the data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .._base import memory
from .._base.data.checks import is_key, is_traced, staging
from .._base.interrupts import interruptible
from .._base.kernels.devices import keep_split, place
from .._base.tracing.cache import compiled, inlined, result_shapes
from .._base.tracing.traced import programs_in, template, trace
from .._problem.binding import has_user_code
from .halting import awaited

_BUFFER_BYTES, _BUFFER_ROWS = 2**24, 1024


def sealed(step: Callable, *arguments: PyTree) -> Callable:
    """`step` with no user's code left in it that `jit` would recognise by name alone."""
    whole = has_user_code(step) or _applies_rules(step)
    return trace(lambda step, *arguments: step(*arguments), step, *arguments) if whole else step


def _applies_rules(step: Callable) -> bool:
    """Whether it runs a rule of the user's for `vmap` or for a derivative, which a function's own program hides."""

    def differentiates(node: Any) -> bool:
        return getattr(node, "_differentiates", False)

    rules = {name for program in programs_in(step) for name in program.rules}
    return bool(rules) and (
        any("vmap" in name for name in rules) or any(map(differentiates, jax.tree.leaves(step, is_leaf=differentiates)))
    )


def row_outputs(step: Callable, carry: PyTree, data: PyTree) -> PyTree[jax.ShapeDtypeStruct]:
    return result_shapes(step, carry, template(data, 1))[1]


def require_room(outputs: dict, cycles: int, *, on_host: bool = False) -> None:
    """Refuse a run whose outputs, given for one cycle, cannot fit."""
    argument, remedy = {
        "saved": ("save", "Give `save=` a function that picks less, such as some coordinates, or use `quantiles=`."),
        "record": ("lag", "A smoother of the whole series keeps every ensemble: give a fixed `lag=`."),
    }.get(
        max(outputs, key=lambda name: memory.size_of(outputs[name])),
        ("cycles", "Run fewer cycles at a time, or use `stream` with `keep=` to collect less."),
    )
    size = cycles * memory.size_of(outputs)
    memory.require(size, argument, f"the outputs of {cycles:,} cycles", remedy, on_host=on_host)


@compiled
def _scan(step: Callable, carry: PyTree, data: PyTree, mesh: Mesh | None) -> tuple[PyTree, PyTree]:
    carry, outputs = jax.lax.scan(lambda carry, row: inlined(step, carry, row), carry, data)
    # Ensembles stay spread over the devices. Every process gets the summaries.
    whole = {name: value for name, value in outputs.items() if name not in ("saved", "record")}
    return carry, outputs | keep_split(whole, mesh, None)


def _alike(tree: PyTree) -> list[list]:
    """The leaves, in groups of one shape and dtype."""
    groups: dict[tuple, list] = {}
    for leaf in jax.tree.leaves(tree):
        groups.setdefault((leaf.shape, leaf.dtype), []).append(leaf)
    return list(groups.values())


@compiled
def _fill(step: Callable, carry: PyTree, data: PyTree, rows: Any) -> tuple[PyTree, list[Array]]:
    """The first `rows` only. That number is no shape, so one program serves every length.

    Outputs that are alike share a table, which takes fewer kernels.
    """
    capacity = len(jax.tree.leaves(data)[0])

    def advance(index: Any, both: tuple) -> tuple:
        row = jax.tree.map(
            lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False), data
        )
        carry, outputs = inlined(step, both[0], row)
        return carry, [
            jax.lax.dynamic_update_index_in_dim(table, jnp.stack(group), index, 0, allow_negative_indices=False)
            for table, group in zip(both[1], _alike(outputs), strict=True)
        ]

    groups = _alike(row_outputs(step, carry, data))
    empty = [jnp.zeros((capacity, len(group), *group[0].shape), group[0].dtype) for group in groups]
    return jax.lax.fori_loop(0, rows, advance, (carry, empty))


def _fits_the_host(tree: PyTree) -> bool:
    return not any(is_key(leaf) or not getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree))


@interruptible()
def run(step: Callable, carry: PyTree, data: PyTree, mesh: Mesh | None = None) -> tuple[PyTree, dict]:
    """Like `lax.scan`, for a sealed step. Called directly and without a mesh, it returns NumPy outputs."""
    if mesh is not None:
        step, carry, data = place((step, carry, data), mesh, None)
    total, like = len(jax.tree.leaves(data)[0]), row_outputs(step, carry, data)
    require_room(like, total)
    if is_traced((step, carry, data)) or staging():
        return _scan(step, carry, data, mesh)
    if mesh is not None or not _fits_the_host((data, like)):
        return awaited(_scan, step, carry, data, mesh)

    capacity = int(np.clip(_BUFFER_BYTES // memory.size_of((like, template(data, 1))), 1, _BUFFER_ROWS))
    data = jax.tree.map(np.asarray, data)
    outputs = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape), leaf.dtype), like)
    for start in range(0, total, capacity):
        rows = min(capacity, total - start)
        carry, filled = awaited(_fill, step, carry, _padded(data, start, rows, capacity), np.int32(rows))
        for group, table in zip(_alike(outputs), map(np.asarray, filled), strict=True):
            for position, whole in enumerate(group):
                whole[start : start + rows] = table[:rows, position]
    return carry, outputs


def _padded(data: PyTree, start: int, rows: int, capacity: int) -> PyTree:
    def pad(leaf: np.ndarray) -> np.ndarray:
        padded = np.zeros((capacity, *leaf.shape[1:]), leaf.dtype)
        padded[:rows] = leaf[start : start + rows]
        return padded

    return jax.tree.map(pad, data)


def on_device(tree: PyTree) -> PyTree:
    on_host, rest = eqx.partition(tree, lambda leaf: not isinstance(leaf, jax.Array))
    return eqx.combine(jax.device_put(on_host), rest)
