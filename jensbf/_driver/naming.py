"""The names by which exports, tables and plots know leaves and coordinates."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.labels import Labels, Space
from .._base.labels.times import text_of
from .._base.manual import See


def _names(tree: PyTree) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    plain = [jax.tree_util.keystr(path, simple=True, separator="_") for path in paths]
    names = [
        name if plain.count(name) == 1 else jax.tree_util.keystr(path, simple=True, separator=".")
        for name, path in zip(plain, paths, strict=True)
    ]
    if len(set(names)) < len(names):
        raise See.LABELS.bad_value(f"Several leaves have the name {max(names, key=names.count)!r}. Rename one.")
    return names


def leaf_names(tree: PyTree) -> dict[str, np.ndarray]:
    """Each leaf under its path, joined by underscores, or by dots where those clash. A lone array has no name."""
    return dict(zip(_names(tree), map(np.asarray, jax.tree.leaves(tree)), strict=True))


def leaf_spaces(tree: PyTree, labels: Labels) -> dict[str, Space | None]:
    """The labels of each leaf, by name. The leaves have one leading axis."""
    known, found = dict(labels.state), {}
    for name, (path, leaf) in zip(_names(tree), jax.tree.leaves_with_path(tree), strict=True):
        space = known.get(jax.tree_util.keystr(path))
        found[name] = space if space is not None and space.shape == np.shape(leaf)[1:] else None
    return found


def place_name(leaf: str, shape: tuple[int, ...], space: Space | None, flat: int) -> str:
    """Such as "north", "level[north]", "lat 10, lon 20" or "level[3]". Empty for a lone number."""
    parts: list[str] = []
    for axis, at in enumerate(np.unravel_index(flat, shape)):
        known: Any = space.axes[axis] if space is not None else None
        if known is None or known.index is None or known.is_row_numbers:
            parts.append(str(at))
        else:
            label = known.index[at]
            parts.append(label if isinstance(label, str) else f"{known.title or ''} {text_of(label)}".strip())
    return f"{leaf}[{', '.join(parts)}]" if leaf and parts else leaf or ", ".join(parts)


def coordinate_names(tree: PyTree, labels: Labels, wanted: Iterable[int]) -> list[str]:
    """Of these coordinates of the flattened state. The leaves have one leading axis."""
    spaces, shapes = list(leaf_spaces(tree, labels).items()), [np.shape(leaf)[1:] for leaf in jax.tree.leaves(tree)]
    starts = np.cumsum([0, *map(math.prod, shapes)])
    places = ((flat, int(np.searchsorted(starts, flat, "right")) - 1) for flat in wanted)
    return [place_name(spaces[i][0], shapes[i], spaces[i][1], flat - starts[i]) or "x" for flat, i in places]


def require_one_run(name: str, batch: tuple[int, ...]) -> None:
    if batch:
        raise See.TRACING.bad_value(
            f"`{name}`: got a batch of runs of shape {batch}, expected one run. Call this inside the `vmap`, or pick "
            "one with jax.tree.map(lambda x: x[i], ...)."
        )
