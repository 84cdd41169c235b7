"""States and ensembles, from the user's containers to arrays in the order that the run knows."""

import dataclasses
from typing import Any

import jax
from jaxtyping import PyTree

from ..labels import Axes, Axis, Labels, Space, align, axes_of, check_order, check_places, reorder, space_of
from ..labels.matching import pairing, time_first, to_front
from .arrays import as_array, is_array_like, without_datasets


def _fits(space: Space | None, shape: tuple[int, ...], labelled: bool) -> bool:
    return space is not None and (sorted(space.shape) == sorted(shape) if labelled else space.shape == shape)


def _members_first(array: Any, axes: Axes, candidates: list[Space]) -> tuple[Any, Axes]:
    """They are the dimension with such a name, or else the one that the state is known not to have."""
    found = [i for i, axis in enumerate(axes) if axis.is_members]
    for space in candidates:
        if not found and len(space.axes) == len(axes) - 1 > 0 and (moves := pairing(axes, space.axes)):
            found = list(set(range(len(axes))) - set(moves))
    return to_front(array, axes, found[0] if found else 0)


def read_state(name: str, tree: Any, known: Labels, *, lead: str | None = None) -> tuple[PyTree, Labels]:
    """Each leaf as an array in the order that is `known`, and the labels with this state's.

    `lead` is "members" or "time" if the leaves have such a leading axis.
    """
    stored, spaces, skipped = dict(known.state), {}, int(lead is not None)
    leading: list[tuple[str, Axis]] = []

    def with_lead_first(own_name: str, array: Any, axes: Axes, candidates: list[Space]) -> tuple[Any, Axes]:
        if lead == "time":
            array, axes = time_first(own_name, array, axes, known.time.name)
            return reorder(own_name, array, 0, axes[0], known.time, "`ys`", time=True), axes[1:]
        array, axes = _members_first(array, axes, candidates)
        leading.append((f"`{own_name}`", axes[0]))
        return reorder(own_name, array, 0, axes[0], leading[0][1], leading[0][0], select=False), axes[1:]

    def read(keys: tuple, leaf: Any) -> Any:
        path, array, axes = jax.tree_util.keystr(keys), as_array(name, leaf), axes_of(leaf)
        labelled = axes is not None and len(axes) == array.ndim >= skipped
        if axes and labelled and lead:
            array, axes = with_lead_first(name + path, array, axes, list(filter(None, (stored.get(path), known.grid))))
        shape = array.shape[skipped:]
        own = space_of(leaf, axes or (), shape) if labelled else None
        on_grid = known.grid is not None and _fits(known.grid, shape, labelled)
        if on_grid:
            check_places(name + path, own, known.grid)
        if _fits(wanted := stored.get(path), shape, labelled):
            whose = "the state"
            if on_grid:
                check_order(name + path, wanted.axes, known.grid.axes, "the Grid", "It is used as it is.")  # type: ignore
        elif on_grid:
            wanted, whose = dataclasses.replace(known.grid, attrs=own.attrs if own else ()), "the Grid"  # type: ignore
        else:
            wanted, own = own, None
        if wanted is not None:
            spaces[path] = wanted.or_fuller(own)
        return array if own is None else align(name + path, array, own.axes, spaces[path].axes, whose, skipped=skipped)

    tree = jax.tree.map_with_path(read, without_datasets(tree), is_leaf=is_array_like)
    return tree, known.having(state=tuple(spaces.items()))
