"""The state's positions, leaf by leaf."""

import math
from typing import Any

import jax
import numpy as np

from .._base.data import checks
from .._base.data.arrays import is_array_like
from .._base.manual import See
from .._problem.problem import Problem
from ._geometry import as_coordinates, column_order

# Each leaf's size, and whether it is global.
Leaves = tuple[tuple[int, bool], ...]


def read(name: str, coords: Any, state_coords: Any, on_sphere: bool) -> Any:
    """As arrays of (n, k), with the columns in the order of the state's. None stays as it is."""
    like = next(iter(jax.tree.leaves(state_coords, is_leaf=is_array_like)), None)

    def one(leaf: Any) -> np.ndarray:
        return as_coordinates(name, column_order(name, leaf, like, on_sphere))

    return jax.tree.map(one, coords, is_leaf=is_array_like) if name == "state_coords" else one(coords)


def concrete(state_coords: Any, *also: Any) -> np.ndarray:
    """All the leaves' in one array, for a search on the host that `also` needs these values."""
    leaves = jax.tree.leaves(state_coords)
    if checks.is_traced((leaves, also)):
        raise See.TRACING.bad_type(
            "This needs a concrete Localization: build the filter outside `jit`, and close over it."
        )
    if len({leaf.shape[1] for leaf in leaves}) != 1:
        raise See.LOCALIZATION.bad_value(
            "`state_coords`: expected positions for at least one leaf, with the same axes in each."
        )
    return np.concatenate(leaves, dtype=float)


def matched(state_coords: Any, problem: Problem) -> Leaves:
    leaves, structure = jax.tree.flatten(state_coords, is_leaf=lambda node: node is None)
    flat = jax.tree_util.treedef_is_leaf(structure)
    if not flat and structure != problem.state_structure:
        raise See.LOCALIZATION.bad_value(
            f"`state_coords`: got the structure {structure}, expected the state's, {problem.state_structure}."
        )
    sizes = [problem.state_size] if flat else list(map(math.prod, problem.state_shapes))
    for leaf, size in zip(leaves, sizes, strict=True):
        if leaf is not None and len(leaf) != size:
            raise See.LOCALIZATION.bad_value(
                f"`state_coords`: got {len(leaf)} positions, expected {size}, one for each state coordinate."
            )
    return tuple((size, leaf is None) for leaf, size in zip(leaves, sizes, strict=True))


def global_coordinates(leaves: Leaves) -> np.ndarray:
    sizes, flags = zip(*leaves, strict=True) if leaves else ((0,), (False,))
    return np.flatnonzero(np.repeat(flags, sizes))
