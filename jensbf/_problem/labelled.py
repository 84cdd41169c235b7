"""Matching a model's labelled noise levels to a run."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.labels import Axes, Axis, Labels, Space, align, check_order
from .binding import with_fields


def _in_order(module: Any, wanted: Callable[[str], Axes | None], whose: str) -> Any:
    """`wanted` gives the axes for a leaf's path."""
    own = dict(getattr(module, "_labels", ()))

    def ordered(field: str, keys: tuple, level: Any) -> Any:
        path = jax.tree_util.keystr(keys)
        if (axes := own.get(field + path)) is None or np.ndim(level) != len(axes) or not (known := wanted(path)):
            return level
        del own[field + path]
        if field == "cov":
            axes, known = (axes[0],) * 2, known * 2
        return align(field + path, level, axes, known, whose)

    fields = {
        field: jax.tree.map_with_path(lambda *pair, field=field: ordered(field, *pair), getattr(module, field))
        for field in ("std", "cov", "scale", "period", "relative", "size", "sigma")
        if any(name.startswith(field) for name in own)
    }
    return with_fields(module, **fields, _labels=tuple(own.items())) if fields else module


def _flat_axes(labels: Labels, state: PyTree, skipped: int) -> Axes | None:
    """Of the state as one array: those of its only leaf, or the names of leaves that are all single numbers."""
    leaves = jax.tree.leaves_with_path(state)
    if len(leaves) == 1:
        return labels.state_axes(jax.tree_util.keystr(leaves[0][0]))
    if any(np.ndim(leaf) > skipped for _, leaf in leaves):
        return None
    import pandas

    return (Axis(None, pandas.Index([jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves])),)


def dynamics_in_order(dynamics: Any, labels: Labels, state: PyTree, skipped: int = 1) -> Any:
    """The state's leaves have `skipped` leading axes."""
    return _in_order(
        dynamics, lambda path: labels.state_axes(path) if path else _flat_axes(labels, state, skipped), "the state"
    )


def observation_in_order(observation: Any, labels: Labels, shape: tuple[int, ...] | None = None) -> tuple[Any, Labels]:
    """Where the readings have no labels, they take those of the noise. `shape` is theirs, if there are any yet."""
    name, sensors = "ys", labels.sensors or labels.points
    for field, axes in getattr(observation, "_labels", ()):
        axes = axes[:1] if field == "cov" else axes
        if sensors is None and all(axis.index is not None and not axis.is_row_numbers for axis in axes):
            name, own = field, Space(tuple(len(axis.index) for axis in axes), axes)
            sensors = own if shape in (None, own.shape) else None
    if sensors is None:
        return observation, labels
    if labels.points is None and any(axis.index is not None for axis in sensors.axes):
        consequence = f"The result of h is taken to be in the order of `{name}`."
        for axes in dict.fromkeys(space.axes for _, space in labels.state):
            check_order(name, sensors.axes, axes, "the state", consequence)
    return _in_order(observation, lambda _: sensors.axes, "the observations"), labels.having(sensors=sensors)
