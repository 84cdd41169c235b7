"""Observations and their inputs, from the user's containers to arrays with the cycles first."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base.data.arrays import as_array, shapes
from .._base.data.checks import is_traced
from .._base.data.host import host_array
from .._base.labels import (
    Axes,
    Axis,
    Labels,
    Space,
    align,
    axes_of,
    check_places,
    disagreement,
    order_of,
    space_of,
    time_first,
)
from .._base.labels.matching import is_other, is_rearranged, pairing
from .._base.labels.times import check_increasing
from .._base.layout import Layout
from .._base.manual import See
from .._problem.pointwise import AbstractPointwiseObservation


def _from_dataset(name: str, dataset: Any) -> tuple[np.ndarray, Axes]:
    """The variables as the last axis, like a DataFrame's columns."""
    variables = list(dataset.data_vars.values())
    if not variables or any(set(each.dims) != set(variables[0].dims) for each in variables):
        raise See.OBSERVATIONS.bad_value(
            f"`{name}`: got an xarray Dataset whose variables differ in their dimensions. Pick one variable."
        )
    arrays = [host_array(name, each.transpose(*variables[0].dims)) for each in variables]
    axes = axes_of(variables[0]) or ()
    if len(arrays) == 1:
        return arrays[0], axes
    if len(axes) > 1:
        raise See.OBSERVATIONS.bad_value(
            f"`{name}`: got an xarray Dataset of several fields, whose order in h's result is unclear. "
            "Pick one variable, or join them with .to_dataarray()."
        )
    import pandas

    return np.stack(arrays, -1), (*axes, Axis(None, pandas.Index(list(dataset.data_vars))))


def _read(name: str, value: Any) -> tuple[Any, Axes | None]:
    return _from_dataset(name, value) if hasattr(value, "data_vars") else (as_array(name, value), axes_of(value))


def in_known_order(name: str, array: Any, own: Space | None, known: Labels, skipped: int) -> tuple[Any, Labels]:
    """Readings in the order that the run or its Grid has, and the labels with theirs."""
    shape = array.shape[skipped:]
    if own is None or not own.axes:
        fitting = (each for each in (known.sensors, known.points) if each is not None and each.shape == shape)
        return array, known.having(sensors=next(fitting, own))
    if known.points is not None and len(own.axes) == 1 and not own.axes[0].is_row_numbers:
        array = align(name, array, own.axes, known.points.axes, "the Grid's `points`", skipped=skipped)
        if order_of(own.axes[0], known.points.axes[0], among_more=True) is not None:
            axis = own.axes[0].at(known.points.axes[0].index)
            return array, known.having(sensors=Space(array.shape[skipped:], (axis,), own.attrs))
        return array, known.having(sensors=own)
    for wanted, whose in ((known.sensors, "the run's earlier readings"), (known.grid, "the Grid")):
        if wanted is None or sorted(wanted.shape) != sorted(shape) or not wanted.axes:
            continue
        if wanted is known.grid and pairing(own.axes, wanted.axes) is None:
            continue
        if wanted is known.grid:
            check_places(name, own, wanted)
            if known.moving and len(shape) == 1 and is_rearranged(own.axes, wanted.axes):
                raise See.OBSERVATIONS.bad_value(
                    f"`{name}` has the Grid's cells in another order, and h takes its points from the inputs, which "
                    "may have either. Put both in the Grid's order, or pass `.to_numpy()` if they match."
                )
        array = align(name, array, own.axes, wanted.axes, whose, skipped=skipped)
        # Labels that say more than the known ones take their place.
        bare = all(axis.index is None or axis.is_row_numbers for axis in wanted.axes) and wanted.shape == shape
        matched = is_rearranged(own.axes, wanted.axes) or not (bare or is_other(own.axes, wanted.axes))
        return array, known.having(sensors=wanted.or_fuller(own) if matched else own)
    return array, known.having(sensors=own)


def _space(value: Any, axes: Axes, shape: tuple[int, ...]) -> Space | None:
    space = space_of(value, axes, shape) if len(axes) == len(shape) else None
    units = tuple(pair for pair in (space.attrs if space else ()) if pair[0] == "units")
    return dataclasses.replace(space, attrs=units) if space and (axes or units) else None


def read_one(name: str, y: Any, known: Labels) -> tuple[Any, Labels]:
    """One cycle's readings, with the labels."""
    array, axes = _read(name, y)
    return in_known_order(name, array, _space(y, axes or (), array.shape), known, 0)


def read_series(ys: Any, known: Labels) -> tuple[Any, Labels]:
    """The observations in their own precision, and the labels with theirs."""
    array, axes = _read("ys", ys)
    if not array.ndim or not len(array):
        raise See.OBSERVATIONS.bad_value(
            f"`ys`: got shape {array.shape}, expected a leading axis of at least one cycle."
        )
    if not axes:
        return in_known_order("ys", array, None, known, 1)
    array, axes = time_first("ys", array, axes)
    check_increasing("ys", axes[0])
    return in_known_order("ys", array, _space(ys, axes[1:], array.shape[1:]), known.having(time=axes[0]), 1)


def changed_sensors(now: Labels, before: Labels) -> str:
    """For the error about a wrong shape: which sensors have come or gone."""
    own, earlier = now.sensor_axes, before.sensor_axes
    if not own or not earlier or now.components is None or before.components is None or own == earlier:
        return ""
    remedy = "Give a sensor without readings a column of NaN (`reindex`)."
    return f" {disagreement('ys', own[0], earlier[0], 'the earlier readings')} {remedy}"


def shape_observations(
    name: str, ys: Any, shape: tuple[int, ...] | None, layout: Layout, *, series: bool, note: str = ""
) -> Any:
    """Observations in the shape of h(x), after a cycle axis if they are a `series`."""
    lead = ys.shape[:1] if series else ()
    given = ys.shape[len(lead) :]
    if shape is not None:
        size = math.prod(shape)
        if given == () and not is_traced(ys) and np.isnan(ys).all():
            ys, given = np.full(lead + shape, np.nan), shape
        if given not in (shape, (size,)) and not (size == 1 and given == ()):
            wanted = ("cycles", *shape) if series else shape
            hint = " Is it transposed? Cycles go first." if series and ys.shape[0] == size else ""
            raise See.OBSERVATIONS.bad_value(
                f"`{name}`: got shape {ys.shape}, expected {str(wanted).replace(chr(39), '')}, since h returns "
                f"shape {shape} for a member of shape {shapes(layout.template())}.{hint} "
                + (note.strip() or "The ensemble's members must be on its leading axis.")
            )
        ys = ys.reshape(lead + shape)
    if not is_traced(ys):
        with np.errstate(over="ignore"):
            ys = np.asarray(ys, layout.dtype)
        if np.isinf(ys).any():
            raise See.OBSERVATIONS.bad_value(
                f"`{name}`: got an infinite value at index {np.argwhere(np.isinf(ys))[0].tolist()}, "
                f"expected finite {layout.dtype} values, with NaN for what is missing."
            )
        return ys
    return jnp.asarray(ys, layout.dtype)


def check_possible(name: str, observation: Any, ys: Any, labels: Labels, first_cycle: Any) -> None:
    """Refuse readings that their law cannot give. Traced ones fail the run instead."""
    if not isinstance(observation, AbstractPointwiseObservation) or is_traced((ys, first_cycle)):
        return
    flat = np.asarray(ys).reshape(len(ys), -1)
    for row, column in np.argwhere(observation._impossible(flat))[:1]:
        named = labels.components is not None and len(labels.components) == flat.shape[1]
        place = tuple(map(int, np.unravel_index(column, ys.shape[1:]))) if ys.ndim > 2 else column
        raise See.OBSERVATIONS.bad_value(
            f"`{name}`: got {flat[row, column]:g} at cycle {int(first_cycle) + row}, in component {place}"
            f"{f' ({labels.components[column]})' if named else ''}, expected {observation._expected}. "
            "NaN is for what is missing."
        )
