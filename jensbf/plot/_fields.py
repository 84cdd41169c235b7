"""Figures of fields, and of how they fit their observations."""

from collections.abc import Mapping
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._base.data.host import host_array
from .._base.labels import Labels, align, axes_of, reorder, time_first
from .._base.labels.times import text_of
from .._base.manual import See
from .._driver.naming import require_one_run
from .._driver.result import labels_of
from .._driver.series import read_series
from .._grid import Grid
from .._studies.innovations import check_innovations
from ._maps import map_of
from ._style import as_written, axes_for, finish
from ._time import positions


def space_time(field: Any, *, limit: float | None = None, label: str = "", ax: Axes | None = None) -> Axes:
    """A (cycles, coordinates) array such as a state or an error, on a colour scale from −`limit` to `limit`.

    Args:
        field: the array to draw.
        limit: the end of the colour scale; by default it follows the data.
        label: for the colour bar.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    ax, values = axes_for(ax), host_array("field", field)
    values = time_first("field", values, axes)[0] if (axes := axes_of(field)) else values
    if values.ndim != 2:
        raise See.PLOTS.bad_value(f"`field`: got shape {values.shape}, expected (cycles, coordinates).")
    limit = float(np.nanmax(np.abs(values))) if limit is None else limit
    image = ax.imshow(values, origin="lower", aspect="auto", cmap="RdBu_r", vmin=-limit, vmax=limit)
    as_written(ax.figure.colorbar(image, ax=ax, label=label).ax.yaxis.label)
    return finish(ax, "coordinate", "cycle")


def _sensors(grid: Grid, labels: Labels, cycle: int, leaf: Any, points: Any, observations: Any) -> tuple[Any, Any]:
    """One cycle's positions and readings, in the same order."""
    if isinstance(points, Mapping):
        if leaf not in points:
            return None, None
        if observations is not None and getattr(getattr(observations, "columns", None), "nlevels", 1) != 2:
            raise See.PLOTS.bad_value(
                "`observations`: with a dict of `points`, expected the `ys` of `readings` or `reports`."
            )
        points, observations = points[leaf], None if observations is None else observations[leaf]
    if points is None:
        return None, None
    if callable(points):
        raise See.PLOTS.bad_type(
            '`points`: got a function, expected its positions in each cycle, such as `inputs["where"]`.'
        )
    where = host_array("points", points)[cycle] if np.ndim(points) == 3 else grid._points(points)
    if observations is None:
        return where, None
    known = grid._labels(points)
    if known.points is None and np.ndim(points) == 2:
        known = known.having(points=grid._as_cells(points))
    readings, own = read_series(observations, known)
    readings = reorder("observations", np.asarray(readings), 0, own.time, labels.time, "`result`", time=True)
    return where, readings[cycle]


def field(
    grid: Grid,
    result: Any,
    *,
    cycle: int = -1,
    leaf: Any = None,
    level: int = 0,
    points: Any = None,
    observations: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """Maps of one cycle's mean and spread, on two axes, with land in grey.

    Args:
        grid: the field's `Grid`.
        result: of `assimilate`, `smooth` or `predict`.
        cycle: the one to draw; by default the last.
        leaf: the variable's name, for a PyTree state.
        level: the index along a third dimension.
        points: fixed sensors, as for `Grid.h`, or an array of them for each cycle, such as `inputs["where"]`. Of a
            dict, those of `leaf` are drawn.
        observations: `ys`, to colour the sensors by.
        ax: two matplotlib axes to draw on; by default new ones.
    """
    require_one_run("result", np.shape(result.status.code))
    if leaf is None and isinstance(result.mean, Mapping):
        raise See.PLOTS.bad_value(f"`result` has the leaves {list(result.mean)}. Choose one with `leaf=`.")
    labels, page = labels_of(result), map_of(grid, level)
    own_axes = labels.state_axes("" if leaf is None else f"[{leaf!r}]")
    fields = (np.asarray((each if leaf is None else each[leaf])[cycle]) for each in (result.mean, result.std))
    maps = [grid.values(align("result", each, own_axes, grid._space.axes, "the Grid")) for each in fields]
    where, readings = _sensors(grid, labels, cycle, leaf, points, observations)
    # Only one of several fields can be the one whose units are known.
    several = sum(each.shape[1:] == grid.shape for each in jax.tree.leaves(result.mean)) > 1
    units = "" if several and leaf != grid._field.name else grid._field.attrs.get("units", "")
    if ax is None:
        wide = np.ptp(page.x) > 1.5 * np.ptp(page.y)
        ax = plt.subplots(1 + wide, 2 - wide, figsize=(10, 4.6), sharex=True, sharey=True, layout="constrained")[1]
    when = (
        f"cycle {cycle % len(jax.tree.leaves(result.mean)[0])}" if result.time is None else text_of(result.time[cycle])
    )
    for own, values, name, colours in zip(ax, maps, ("mean", "spread"), ("RdYlBu_r", "viridis"), strict=True):
        own.set(facecolor="0.75", title=f"{name}, {when}", xlabel=page.names[0], ylabel=page.names[1])
        pixels: dict[str, Any] = {"shading": "nearest", "rasterized": True}
        image = own.pcolormesh(page.x, page.y, page.image(values), cmap=colours, **pixels)
        if page.beyond is not None:
            blank = np.where(page.beyond, 0, np.nan)
            own.pcolormesh(page.x, page.y, blank, cmap="Greys", vmin=0, vmax=1, **pixels)
        scale: dict[str, Any] = {"cmap": colours, "norm": image.norm}
        if page.dots is not None:
            single = values.ravel()[page.dots]
            image.norm.autoscale(np.ma.masked_invalid(single))
            own.scatter(*page.place(grid.positions[page.dots]), c=single, s=14, edgecolors="0.4", lw=0.3, **scale)
        bar = own.figure.colorbar(image, ax=own, label=units)
        as_written(bar.ax.yaxis.label, own.title, own.xaxis.label, own.yaxis.label)
        own.label_outer()
        if np.abs(page.x).max() >= 1e4:  # Eastings in metres would run into one another.
            own.locator_params(axis="x", nbins=4)
        if where is not None:
            shades = {"c": readings, **scale} if readings is not None and name == "mean" else {"color": "white"}
            own.scatter(*page.place(where), s=18, edgecolors="black", linewidths=0.6, **shades)
    return np.asarray(ax)


def innovations(result: Any, *, ax: Axes | None = None) -> Axes:
    """The standardised innovations' mean and RMS over the sensors, in each cycle. They should be near 0 and 1.

    With one reading in each cycle it draws that, and the band that should hold 95% of them.

    Args:
        result: of `assimilate` or `stream`.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    ax, check = axes_for(ax), check_innovations(result)
    axis = labels_of(result).time
    time, xlabel = (np.arange(len(check.rms_by_cycle)), "cycle") if axis.index is None else positions(ax, axis)
    if check.count.sum() <= np.isfinite(check.rms_by_cycle).sum():
        ax.plot(time, check.mean_by_cycle, ".", color="#0072b2", markersize=4, label="innovation")
        ax.axhspan(-1.96, 1.96, color="0.5", alpha=0.15, linewidth=0, label="95% band")
        ax.axhline(0, color="0.4", linestyle="--", linewidth=0.8)
        return finish(ax, xlabel, "standardised innovation")
    for values, wanted, label, shade in (
        (check.rms_by_cycle, 1, "RMS", "#d55e00"),
        (check.mean_by_cycle, 0, "mean", "#0072b2"),
    ):
        ax.plot(time, values, ".-", color=shade, linewidth=0.8, markersize=3, label=label)
        ax.axhline(wanted, color=shade, linestyle="--", linewidth=0.8)
    return finish(ax, xlabel, "standardised innovation")
