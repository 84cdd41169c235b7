"""Figures of errors and calibration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .. import metrics
from .._base.data.host import host_array
from .._base.manual import See
from .._studies.scores import Scores, half_interval
from ._style import axes_for, colour, finish


def _describe(name: str, settings: Mapping[str, Any]) -> str:
    return ", ".join([name, *(f"{path.rpartition('.')[2]} {value}" for path, value in settings.items())])


def _line_style(ax: Axes, label: str) -> dict[str, Any]:
    """Curves that share a colour differ in their dashes."""
    earlier = sum(line.get_color() == colour(label) and not str(line.get_label()).startswith("_") for line in ax.lines)
    return {"color": colour(label), "linestyle": ("-", "--", ":", "-.")[earlier % 4]}


def rmse(scores: Scores | Mapping[str, Any], *, window: int = 50, ax: Axes | None = None) -> Axes:
    """The smoothed RMSE, with the 95% interval of its mean over the trials that did not diverge.

    Takes a sweep's scores, or RMSE series by label, each of shape (cycles,) or (trials, cycles).

    Args:
        scores: from `sweep`, or a dict of RMSE series.
        window: the number of cycles in the moving average.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    ax = axes_for(ax)
    if isinstance(scores, Scores):
        sizes = len({row.members for row in scores}) > len({row.filter for row in scores})
        scores = {
            _describe(row.filter, row.settings | ({"members": row.members} if sizes else {}))
            + (f" ({row.diverged} diverged)" if row.diverged else ""): row.rmse_series[~row.trial_diverged]
            for row in scores
        }
    for label, series in scores.items():
        trials = np.atleast_2d(host_array("scores", series))
        if not len(trials):
            ax.plot([], [], label=label, **_line_style(ax, label))
            continue
        smoothed = np.asarray(metrics.smooth(trials, window=window))
        mean = smoothed.mean(0)
        ax.plot(mean, label=label, **_line_style(ax, label))
        if len(trials) > 1:
            half = half_interval(smoothed)
            lower = np.maximum(mean - half, smoothed.min() / 2)
            ax.fill_between(np.arange(len(mean)), lower, mean + half, color=colour(label), alpha=0.2, linewidth=0)
    return finish(ax, "cycle", "smoothed RMSE")


def rank_histogram(counts: Any, *, label: str = "ensemble", ax: Axes | None = None) -> Axes:
    """The output of `metrics.rank_histogram` as frequencies, with the line that a calibrated ensemble follows.

    Args:
        counts: one for each rank.
        label: for the legend.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    ax, values = axes_for(ax), host_array("counts", counts)
    if values.ndim != 1:
        raise See.PLOTS.bad_value(f"`counts`: got shape {values.shape}, expected one count for each rank.")
    ax.bar(np.arange(len(values)), values / values.sum(), width=0.9, color=colour(label), alpha=0.7, label=label)
    ax.axhline(1 / len(values), color="black", linestyle="--", linewidth=1)
    return finish(ax, "rank of the truth", "frequency")


def sweep(scores: Scores, setting: str, *, ax: Axes | None = None) -> Axes:
    """RMSE with its 95% interval against one setting of the grid. A cross at the top marks diverged trials.

    Args:
        scores: from `sweep`.
        setting: "members", or a name in the sweep's grid.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    ax = axes_for(ax)
    curves: dict[str, list] = {}
    for row in scores:
        settings = {"members": row.members} | row.settings
        if setting in settings:
            value = settings.pop(setting)
            if len({other.members for other in scores.select(row.filter)}) == 1:
                settings.pop("members", None)
            curves.setdefault(_describe(row.filter, settings), []).append((value, row))
    if not curves:
        raise See.PLOTS.bad_value(f'`setting`: got {setting!r}, expected "members" or a name in the sweep\'s grid.')
    for label, points in curves.items():
        values, rows = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        means, errors = [row.rmse for row in rows], [row.interval if row.interval < np.inf else 0 for row in rows]
        ax.plot(values, means, marker="o", markersize=4, label=label, **_line_style(ax, label))
        ax.errorbar(
            values, means, np.stack([np.minimum(errors, means), errors]), fmt="none", ecolor=colour(label), capsize=3
        )
        failed = [value for value, row in zip(values, rows, strict=True) if row.diverged]
        ax.plot(failed, [0.97] * len(failed), "x", color=colour(label), transform=ax.get_xaxis_transform())
    return finish(ax, setting, "RMSE")
