"""Small computing patterns that the kernels share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Integer, PyTree

_LANES, _LONG_ROW, _CACHED_VALUES = 32, 2048, 2**22
# 256 MB in float32. A kernel holds a few arrays of that size at once.
_ACCELERATOR_VALUES = 2**26


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which is not the default on GPU and TPU."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def total(values: Float[Array, "members ..."]) -> Float[Array, "..."]:
    """The sum over the members. For a large field, XLA's own reduction takes many times as long as a product."""
    if values.ndim != 2 or values.shape[1] < _LONG_ROW:
        return values.sum(0)
    return matmul(jnp.ones(len(values), values.dtype), values)


def members_first(rows: Float[Array, "state members"]) -> Float[Array, "members state"]:
    """The transpose. On the CPU, XLA would read a large field once for each member, where a product reads it once."""
    # The product's cost grows with the square of the members.
    if rows.size < _CACHED_VALUES or rows.shape[1] > 128:
        return rows.T
    identity = jnp.asarray(np.eye(rows.shape[1]), rows.dtype)
    return lax.platform_dependent(rows, cpu=lambda rows: matmul(identity, rows.T), default=jnp.transpose)


def centre(members: Float[Array, "members ..."]) -> tuple[Float[Array, "..."], Float[Array, "members ..."]]:
    """Mean and anomalies. Working from one member keeps float32 accurate far from the origin."""
    offsets = members - members[:1]
    shift = total(offsets)[None] / len(members)
    return (members[:1] + shift)[0], offsets - shift


def divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def standardise(anomalies: Array, axis: int) -> Array:
    squares = (anomalies**2).sum(axis) if axis else total(anomalies**2)
    return divide(anomalies, jnp.expand_dims(jnp.sqrt(squares / anomalies.shape[axis]), axis))


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, highest power first. It fuses with its neighbours, where `jnp.polyval` is a loop."""
    value = jnp.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def stored(values: Array) -> Array:
    """The same values, computed once. XLA would otherwise compile and run their kernel again in each reader.

    Up to JAX 0.10 the CPU's fusion sees through a barrier, but it does not repeat a division.
    """
    return lax.optimization_barrier(values / jnp.where(jnp.isnan(values), values, 1))


def any_of_each(*flags: Bool[Array, "..."]) -> list[Bool[Array, ""]]:
    """`any` of each array. Those of one size share a kernel, where XLA makes three of a reduction that stands alone."""

    def jointly(operands: list[Array]) -> list[Array]:
        if len(operands) == 1:
            some, not_all = jointly([operands[0], ~operands[0]])
            return [some | ~not_all]
        return lax.reduce(operands, [False] * len(operands), lambda a, b: list(map(lax.bitwise_or, a, b)), (0,))

    found: dict[int, Array] = {}
    for size in dict.fromkeys(each.size for each in flags):
        places = [place for place, each in enumerate(flags) if each.size == size]
        found |= dict(zip(places, jointly([flags[place].ravel() for place in places]), strict=True))
    return [found[place] for place in range(len(flags))]


def running_total(counts: Integer[Array, "size"]) -> Integer[Array, "size"]:
    """`cumsum`, which XLA makes five kernels of. A short one is a single masked sum."""
    if len(counts) > _LANES:
        return jnp.cumsum(counts)
    return jnp.where(np.tri(len(counts), dtype=bool), counts[None], 0).sum(1, dtype=counts.dtype)


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any is true, in any run of an enclosing `vmap`."""
    return flags.any() if flags.size <= _LANES else any_of_each(flags)[0]


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


@jax.custom_batching.custom_vmap
def _within_branch(needed: Bool[Array, ""]) -> Bool[Array, ""]:
    """`needed`, in a branch that it chose. Without `vmap` that is a constant, which XLA folds away."""
    return jnp.array(True)


@_within_branch.def_vmap
def _within_branch_rule(size: int, batched: Sequence[bool], needed: Array) -> tuple[Array, bool]:
    return needed, batched[0]


def flat_elementwise(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Run it on one long vector, whatever `vmap` adds. A short last axis would leave the CPU's lanes empty."""

    @jax.custom_batching.custom_vmap
    def run(*arrays: Array) -> Array:
        flat = lax.optimization_barrier([array.ravel() for array in arrays])
        return lax.optimization_barrier(kernel(*flat)).reshape(arrays[0].shape)

    @run.def_vmap
    def rule(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, batched, strict=True)
        return run(*(array if has else jnp.broadcast_to(array, (size, *array.shape)) for array, has in pairs)), True

    return run


def where_needed(needed: Bool[Array, "..."], compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` where `needed` (which spans leading axes), else `otherwise`.

    Unlike `lax.cond`, this still skips the work under `vmap` when no element of the batch needs it.
    """

    def merged() -> PyTree:
        chosen = needed if needed.ndim else _within_branch(needed)
        return jax.tree.map(
            lambda new, old: jnp.where(chosen.reshape(needed.shape + (1,) * (old.ndim - needed.ndim)), new, old),
            compute(),
            otherwise,
        )

    return lax.cond(any_in_batch(needed), merged, lambda: otherwise)


def take(tree: PyTree, indices: Integer[Array | np.ndarray, "..."]) -> PyTree:
    """Rows of each leaf. The indices must be in range, and are not checked."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False), tree
    )


def pad_rows(tree: PyTree, rows: int) -> PyTree:
    """Lengthen the leading axis with zeros."""
    return jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, rows - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)), tree)


def map_blocks(
    kernel: Callable[[PyTree], PyTree], rows: PyTree, values: int, per_row: int, *, least: int = 1
) -> PyTree:
    """Apply a row-wise kernel to blocks of rows, each of which needs temporaries of `per_row` values.

    On the CPU a block has about `values` of them, to stay in the cache. An accelerator has no such cache and pays for
    each sequential step, so there a block only has to fit in memory.
    """
    count = len(jax.tree.leaves(rows)[0])
    on_cpu, elsewhere = (min(max(budget // per_row, least), count) for budget in (values, _ACCELERATOR_VALUES))
    if on_cpu == elsewhere:
        return _in_blocks(kernel, on_cpu, rows)
    return lax.platform_dependent(
        rows, cpu=partial(_in_blocks, kernel, on_cpu), default=partial(_in_blocks, kernel, elsewhere)
    )


def _in_blocks(kernel: Callable[[PyTree], PyTree], most: int, rows: PyTree) -> PyTree:
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return kernel(rows)
    size = -(-count // -(-count // most))
    if size > 2 * _LANES:
        size = -(-size // _LANES) * _LANES
    size, traced = min(size, count), jax.jit(lambda block: kernel(block))

    def block_at(start: Array | int) -> PyTree:
        return jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, allow_negative_indices=False), rows
        )

    def fill(index: Array, outputs: PyTree) -> PyTree:
        # The last block overlaps the one before it, which spares a padded copy of every array.
        start = jnp.minimum(index * size, count - size)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, outputs, traced(block_at(start)))

    like = traced.eval_shape(jax.eval_shape(block_at, 0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), like)
    return lax.fori_loop(0, -(-count // size), fill, empty)
