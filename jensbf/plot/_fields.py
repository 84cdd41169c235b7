"""Figures of fields, and of how they fit their observations."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._base.data.host import host_array
from .._base.labels import Labels, align, axes_of, reorder, time_first
from .._base.labels.times import text_of
from .._driver.naming import require_one_run
from .._driver.result import labels_of
from .._driver.series import read_series
from .._grid import Grid
from .._studies.innovations import check_innovations
from ._style import as_written, axes_for, finish
from ._time import positions


def space_time(field: Any, *, limit: float | None = None, label: str = "", ax: Axes | None = None) -> Axes:
    """A (cycles, coordinates) array such as a state or an error, on a colour scale from −`limit` to `limit`."""
    ax, values = axes_for(ax), host_array("field", field)
    values = time_first("field", values, axes)[0] if (axes := axes_of(field)) else values
    if values.ndim != 2:
        raise ValueError(f"`field`: got shape {values.shape}, expected (cycles, coordinates).")
    limit = float(np.nanmax(np.abs(values))) if limit is None else limit
    image = ax.imshow(values, origin="lower", aspect="auto", cmap="RdBu_r", vmin=-limit, vmax=limit)
    as_written(ax.figure.colorbar(image, ax=ax, label=label).ax.yaxis.label)
    return finish(ax, "coordinate", "cycle")


def _sensors(grid: Grid, labels: Labels, cycle: int, points: Any, observations: Any) -> tuple[Any, Any]:
    """One cycle's positions and readings, in the same order."""
    if points is None:
        return None, None
    where = host_array("points", points)[cycle] if np.ndim(points) == 3 else grid._points(points)
    if observations is None:
        return where, None
    readings, own = read_series(observations, grid._labels(points))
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
        points: the sensors, as for `Grid.h`, or an array of them for each cycle, such as `inputs["where"]`.
        observations: `ys`, to colour the sensors by.
        level: the index along a third dimension.
    """
    require_one_run("result", np.shape(result.status.code))
    labels, dims, names = labels_of(result), grid._dims_by_axis, dict(zip(grid._dims_by_axis, grid.axes, strict=True))
    north, east, *vertical = dims if grid.sphere_radius else (*grid.dims[-2:], *grid.dims[:-2])
    own_axes = labels.state_axes("" if leaf is None else f"[{leaf!r}]")
    fields = (np.asarray((each if leaf is None else each[leaf])[cycle]) for each in (result.mean, result.std))
    maps = [grid.to_xarray(align("result", each, own_axes, grid._space.axes, "the Grid")) for each in fields]
    line = grid._stencil.lines[dims.index(east)]
    columns = min(len(line.cells), maps[0].sizes[east])
    maps = [
        each.isel({east: line.cells[:columns], **dict.fromkeys(vertical, level)}).transpose(north, east)
        for each in maps
    ]
    x, y = line.origin + np.asarray(line.values[:columns]), np.asarray(maps[0][names[north]], float)
    where, readings = _sensors(grid, labels, cycle, points, observations)
    if ax is None:
        wide = np.ptp(x) > 1.5 * np.ptp(y)
        ax = plt.subplots(1 + wide, 2 - wide, figsize=(10, 4.6), sharex=True, sharey=True, layout="constrained")[1]
    when = (
        f"cycle {cycle % len(jax.tree.leaves(result.mean)[0])}" if result.time is None else text_of(result.time[cycle])
    )
    for own, values, name, colours in zip(ax, maps, ("mean", "spread"), ("RdYlBu_r", "viridis"), strict=True):
        own.set(facecolor="0.75", title=f"{name}, {when}", xlabel=names[east], ylabel=names[north])
        image = own.pcolormesh(x, y, values.values, cmap=colours, shading="nearest", rasterized=True)
        bar = own.figure.colorbar(image, ax=own, label=values.attrs.get("units", ""))
        as_written(bar.ax.yaxis.label, own.title, own.xaxis.label, own.yaxis.label)
        own.label_outer()
        if points is None:
            continue
        across, up = where[:, dims.index(east)], where[:, dims.index(north)]
        if grid.sphere_radius:
            across = (across - x.mean() + 180) % 360 + x.mean() - 180
        shades: dict[str, Any] = {"color": "white"}
        if observations is not None and name == "mean":
            shades = {"c": readings, "cmap": colours, "norm": image.norm}
        own.scatter(across, up, s=18, edgecolors="black", linewidths=0.6, **shades)
    return np.asarray(ax)


def innovations(result: Any, *, ax: Axes | None = None) -> Axes:
    """The standardised innovations' mean and RMS over the sensors, in each cycle. They should be near 0 and 1.

    With one reading in each cycle it draws that, and the band that should hold 95% of them.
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
