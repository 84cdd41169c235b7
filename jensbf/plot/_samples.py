"""Figures of samples."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._base.data import checks
from .._base.data.host import host_array
from .._base.data.states import read_state
from .._base.labels import Labels
from .._base.manual import See
from .._calibration.result import Calibration
from .._studies.posterior import Posterior, named_columns
from ._style import as_written, axes_for, colour, finish


def cloud(
    ensemble: Any, *, log_density: Callable | None = None, label: str = "samples", ax: Axes | None = None
) -> Axes:
    """Members in the plane, over the contours of `log_density(points)`, which takes an (n, 2) array.

    Args:
        ensemble: of shape (members, 2).
        log_density: a function to draw the contours of.
        label: for the legend.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    ax, points = axes_for(ax), host_array("ensemble", ensemble)
    if points.ndim != 2 or points.shape[1] != 2:
        raise See.PLOTS.bad_value(f"`ensemble`: got shape {points.shape}, expected (members, 2). Pick two coordinates.")
    ax.scatter(points[:, 0], points[:, 1], s=6, color=colour(label), alpha=0.7, linewidths=0, label=label, zorder=2)
    if log_density is not None:
        margin = 0.15 * np.ptp(points, axis=0)
        x, y = np.meshgrid(*np.linspace(points.min(0) - margin, points.max(0) + margin, 150).T)
        logs = np.asarray(log_density(np.stack([x.ravel(), y.ravel()], 1))).reshape(x.shape)
        ax.contour(x, y, np.exp(logs - logs.max()), [0.02, 0.2, 0.6], colors="black", linewidths=0.6, zorder=3)
    return finish(ax, *(map(str, ensemble.columns) if hasattr(ensemble, "columns") else ("$x_1$", "$x_2$")))


def paths(
    trajectories: Any, *, coordinate: int = 0, most: int = 60, label: str = "EnSBF", ax: Axes | None = None
) -> Axes:
    """One coordinate of up to `most` paths from `bridge.sample(..., paths=True)`, against artificial time.

    Args:
        trajectories: of shape (times, samples, ...).
        coordinate: the position in the flattened state.
        most: the greatest number of paths to draw.
        label: for the legend.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    ax, values = axes_for(ax), host_array("trajectories", trajectories)
    if values.ndim < 2:
        raise See.PLOTS.bad_value(f"`trajectories`: got shape {values.shape}, expected (times, samples, ...).")
    values = values.reshape(*values.shape[:2], -1)[:, : checks.count("most", most), coordinate]
    ax.plot(np.linspace(0, 1, len(values)), values, color=colour(label), linewidth=0.5, alpha=0.5)
    return finish(ax, "artificial time", f"coordinate {coordinate}")


def pairs(posterior: Any, *, names: Sequence[str] | None = None, truth: Any = None) -> np.ndarray:
    """Each parameter's histogram with its 95% interval, and each pair's draws. It returns a grid of new axes.

    Args:
        posterior: from `infer` or `calibrate`, or any PyTree of draws, such as functions of its parameters.
        names: those to show, as its table prints them.
        truth: values to mark, shaped like one draw.
    """
    if isinstance(posterior, Posterior | Calibration):
        draws, labels = posterior.draws, posterior._labels
    else:
        draws, labels = read_state("posterior", posterior, Labels(), lead="members")
    columns, marks = named_columns(draws, labels), {}
    if truth is not None:
        marks = named_columns(jax.tree.map(lambda leaf: leaf[None], read_state("truth", truth, labels)[0]), labels)
    names = list(columns) if names is None else [checks.choice("names", name, list(columns)) for name in names]
    if not 0 < len(names) <= 12:
        raise See.PLOTS.bad_value(f"`names`: got {len(names)} parameters, expected 1 to 12. Pick some.")
    side = 1.2 + 1.6 * len(names)
    _, grid = plt.subplots(
        len(names), len(names), figsize=(side, side), sharex="col", squeeze=False, layout="constrained"
    )
    shade = colour("EnSBF")
    for (row, column), ax in np.ndenumerate(grid):
        across, up = names[column], names[row]
        if column > row:
            ax.set_visible(False)
            continue
        if column == row:
            ax.hist(columns[across], 30, color=shade, alpha=0.7)
            ax.axvspan(*np.quantile(columns[across], [0.025, 0.975]), color=shade, alpha=0.12, linewidth=0)
        else:
            ax.scatter(columns[across], columns[up], s=4, color=shade, alpha=0.4, linewidths=0, rasterized=True)
            if up in marks:
                ax.axhline(marks[up][0], color="black", linestyle="--", linewidth=1)
        if across in marks:
            ax.axvline(marks[across][0], color="black", linestyle="--", linewidth=1)
        ax.locator_params(nbins=3)
        ax.tick_params(labelsize="small", left=column < row, labelleft=column == 0 < row)
        ax.set(xlabel=across if row == len(names) - 1 else "", ylabel=up if column == 0 < row else "")
        as_written(ax.xaxis.label, ax.yaxis.label)
    return grid
