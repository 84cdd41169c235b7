"""Matching labelled positions to a run's sensors and state."""

from typing import Any

import jax
import numpy as np

from .._base.data.arrays import is_array_like
from .._base.labels import Axes, Labels, Space, axes_of, check_order, reorder


def _rows(coords: Any) -> Space | None:
    axes: Axes = axes_of(coords) or ()
    axes = axes[:-1] or axes
    return (
        Space((), axes) if axes and all(axis.index is not None and not axis.is_row_numbers for axis in axes) else None
    )


def labels_of_rows(state_coords: Any, obs_coords: Any) -> Labels | None:
    leaves = jax.tree.leaves_with_path(state_coords, is_leaf=is_array_like)
    state = tuple((jax.tree_util.keystr(path), space) for path, leaf in leaves if (space := _rows(leaf)))
    sensors = _rows(obs_coords)
    return Labels(sensors=sensors, state=state) if state or sensors else None


def check_state_order(rows: Labels | None, run: Labels) -> None:
    for path, space in rows.state if rows else ():
        consequence = "Its positions are taken in the order given."
        check_order(f"state_coords{path}", space.axes, run.state_axes(path), "the state", consequence)


def sensor_order(rows: Labels | None, run: Labels) -> np.ndarray | None:
    """Where each of the run's sensors stands among the positions, unless that is where it stands in the run."""
    own, wanted = rows and rows.sensor_axes, run.sensor_axes
    if not own or not wanted or len(own) != 1 or len(wanted) != 1:
        check_order("obs_coords", own or None, wanted, "`ys`", "Its positions are taken in the order given.")
        return None
    given = np.arange(len(own[0].index))
    order = reorder("obs_coords", given, 0, own[0], wanted[0], "`ys`", select=False)
    return None if (order == given).all() else order
