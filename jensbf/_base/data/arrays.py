"""Users' data as JAX arrays and PyTrees of them."""

from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..manual import See
from .checks import is_traced
from .host import host_array
from .narrowing import check_spread, wraps


def as_array(name: str, value: Any) -> Any:
    """A JAX array if `value` is or holds one that is traced, else NumPy, whose values can be checked."""
    if isinstance(value, jax.Array):
        return value
    if not is_traced(value):
        return host_array(name, value)
    if not isinstance(value, list | tuple) or not any(row is None for row in value):
        return jnp.asarray(value)
    gap = jnp.full(np.shape(next(row for row in value if row is not None)), jnp.nan)
    return jnp.stack([gap if row is None else jnp.asarray(row, gap.dtype) for row in value])


def is_array_like(node: Any) -> bool:
    if type(node) is tuple:
        return bool(node) and all(isinstance(item, Number) or _is_nested_numbers(item) for item in node)
    if isinstance(node, list):
        arrays = [item for item in node if hasattr(item, "shape") and item is not np.ma.masked]
        return len({item.shape for item in arrays}) <= 1 and not any(isinstance(item, dict) for item in node)
    return False


def _is_nested_numbers(node: Any) -> bool:
    return type(node) in (tuple, list) and all(isinstance(leaf, Number) for leaf in jax.tree.leaves(node))


def without_datasets(tree: Any) -> PyTree:
    """With each xarray Dataset as a dict of its variables."""
    return jax.tree.map(
        lambda node: dict(node.data_vars) if hasattr(node, "data_vars") else node, tree, is_leaf=is_array_like
    )


def as_tree(name: str, tree: Any) -> PyTree:
    """Convert every leaf. A list, or a tuple of plain numbers, is one array."""
    return jax.tree.map(lambda leaf: as_array(name, leaf), tree, is_leaf=is_array_like)


def leaf_paths(name: str, tree: PyTree) -> list[str]:
    """Each leaf as the user would write it, such as ensemble['rate']."""
    return [name + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def floating_dtype(tree: PyTree) -> Any:
    floats = [leaf.dtype for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(max(floats, key=lambda kind: kind.itemsize, default=np.float64))


def as_state(
    name: str, tree: Any, *, members: bool = False, integers: bool = False, land: bool = False
) -> PyTree[Array]:
    """A state, or an ensemble of `members`, with finite leaves of one floating dtype, or `integers` where given.

    With `land`, some cells of a leaf may be NaN in every member.
    """
    leaves, structure = jax.tree.flatten(tree := as_tree(name, tree))
    if not leaves:
        raise See.ENSEMBLES.bad_value(f"`{name}`: got no arrays, expected an array or a PyTree of arrays.")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise See.ENSEMBLES.bad_type(f"`{name}`: got complex values, expected real ones.")
    dtype = floating_dtype(leaves)
    if dtype.itemsize < 4:
        raise See.ENSEMBLES.bad_type(f"`{name}`: got {dtype}, expected float32 or float64.")

    def convert(path: str, leaf: Any) -> Array:
        whole = integers and leaf.dtype.kind in "iub" and (is_traced(leaf) or not wraps(leaf))
        kind = jax.dtypes.canonicalize_dtype(leaf.dtype) if whole else dtype
        if is_traced(leaf):
            return leaf.astype(kind)
        with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
            narrow = leaf.astype(kind)
            _check_finite(path, narrow, members, land)
            if members and isinstance(leaf, np.ndarray):
                check_spread(path, leaf, narrow)
            return narrow if isinstance(narrow, jax.Array) else jax.device_put(narrow)

    return jax.tree.unflatten(structure, map(convert, leaf_paths(name, tree), leaves))


def _check_finite(name: str, array: Any, members: bool, land: bool) -> None:
    spread_out = isinstance(array, jax.Array) and len(array.devices()) > 1
    with np.errstate(all="ignore"):
        # A finite sum settles it without a mask of the array's size.
        if jnp.isfinite(array).all() if spread_out else np.isfinite(np.asarray(array).sum()):
            return
    array = np.asarray(array)
    holes = np.isnan(array).all(0, keepdims=True) if members and array.ndim else np.isnan(array)
    bad = np.argwhere(~np.isfinite(array) & ~(holes & (land and not holes.all())))
    if not len(bad):
        return
    place = f" at index {bad[0].tolist()}" if array.ndim else ""
    if members and array.ndim:
        failed = np.unique(bad[:, 0])
        place = f" in member {failed[0]}" + (f" and {len(failed) - 1} more" if len(failed) > 1 else "")
        place += f", at index {bad[0, 1:].tolist()}" if array.ndim > 1 else ""
    remedy = " Drop or redraw the members that failed." if members else ""
    raise See.ENSEMBLES.bad_value(
        f"`{name}`: got NaN, masked or infinite values{place}, expected finite {array.dtype} ones.{remedy}"
    )


def shapes(tree: PyTree) -> str:
    return str(jax.tree.map(jnp.shape, tree))
