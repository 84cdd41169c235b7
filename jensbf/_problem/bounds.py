"""The bounds of a model's state."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.data.checks import is_traced
from .._base.data.host import host_array
from .._base.labels import axes_of
from .._base.layout import Layout
from .._base.manual import See


def _is_pair(node: Any) -> bool:
    plain = isinstance(node, list | tuple) and not hasattr(node, "_fields")
    return plain and len(node) == 2 and not any(isinstance(each, tuple | Mapping) for each in node)


def interval(name: str, pair: Any) -> tuple[Array, Array]:
    """(low, high) as arrays, with an infinity for None."""
    if not _is_pair(pair):
        raise See.BOUNDS.bad_type(
            f"`{name}`: got {pair!r}, expected a pair (low, high) of numbers or arrays, or None for either."
        )
    if any(axes_of(each) for each in pair):
        raise See.BOUNDS.bad_type(f"`{name}`: got labelled values, which are not matched by label. Give a plain array.")
    ends = [np.inf * sign if each is None else each for each, sign in zip(pair, (-1, 1), strict=True)]
    if is_traced(ends):
        return jnp.asarray(ends[0], float), jnp.asarray(ends[1], float)
    low, high = (host_array(name, each).astype(float) for each in ends)
    # A None in a list has become NaN.
    low, high = (np.where(np.isnan(end) & (end.ndim > 0), np.inf * sign, end) for end, sign in ((low, -1), (high, 1)))
    if low.ndim and high.ndim and low.shape != high.shape or not (low < high).all():
        raise See.BOUNDS.bad_value(f"`{name}`: got {pair!r}, expected each low end below its high end.")
    with jax.ensure_compile_time_eval():
        return jnp.asarray(low, float), jnp.asarray(high, float)


def bounds_setting(bounds: Any) -> PyTree:
    return jax.tree.map(lambda pair: interval("bounds", pair), bounds, is_leaf=_is_pair)


def _names(path: tuple) -> list[str]:
    return [jax.tree_util.keystr((key,), simple=True) for key in path]


def with_bounds(layout: Layout, bounds: PyTree) -> Layout:
    """A pair holds for every leaf at or below its place in the state."""
    pairs = [(_names(path), pair) for path, pair in jax.tree.leaves_with_path(bounds, is_leaf=_is_pair)]
    if not pairs:
        return layout
    leaves = [(_names(path), leaf) for path, leaf in jax.tree.leaves_with_path(layout.template())]
    for place, _ in pairs:
        if not any(path[: len(place)] == place for path, _ in leaves):
            known = [".".join(path) for path, _ in leaves]
            expected = (
                f"one of the state's, {known}" if any(known) else "one pair (low, high), as the state is one array"
            )
            raise See.BOUNDS.bad_value(f"`bounds`: got the leaf {'.'.join(place)!r}, expected {expected}.")
    xp: Any = jnp if is_traced(bounds) else np

    def flat(path: list[str], leaf: Any) -> Any:
        low, high = next((pair for place, pair in pairs if path[: len(place)] == place), (-np.inf, np.inf))
        try:
            low, high = (xp.broadcast_to(xp.asarray(end, layout.dtype), leaf.shape).ravel() for end in (low, high))
        except ValueError:
            got = np.shape(low), np.shape(high)
            raise See.BOUNDS.bad_value(
                f"`bounds`: got the shapes {got}, expected numbers or the leaf's, {leaf.shape}."
            ) from None
        return xp.stack([low, high] if leaf.dtype == layout.dtype else [xp.ceil(low), xp.floor(high)])

    return dataclasses.replace(layout, bounds=xp.concatenate([flat(*each) for each in leaves], 1))


def inside(name: str, states: PyTree, layout: Layout) -> PyTree:
    """A start, which must be within the bounds. Where a traced one is not, it becomes NaN, and the run fails."""
    if layout.bounds is None:
        return states
    if is_traced((states, layout)) or not all(
        getattr(each, "is_fully_addressable", True) for each in jax.tree.leaves(states)
    ):
        flat = layout.flatten(states)
        return layout.unflatten(jnp.where(layout.within(flat) == flat, flat, jnp.nan))
    pairs = zip(jax.tree.leaves(states), layout.shapes, strict=True)
    rows = np.hstack([np.asarray(leaf, layout.dtype).reshape(-1, int(np.prod(shape))) for leaf, shape in pairs])
    for member, at in np.argwhere((rows < layout.bounds[0]) | (rows > layout.bounds[1]))[:1]:
        raise See.BOUNDS.bad_value(
            f"`{name}`: before cycle 0, {f'member {member} has ' * (len(rows) > 1)}{layout.describe(at)} = "
            f"{rows[member, at]:g}, expected a value within its `bounds`, {tuple(layout.bounds[:, at].tolist())}."
        )
    return states
