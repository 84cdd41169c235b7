"""Every kind of time on a figure's horizontal axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._base.labels import Axis, times

_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def _durations(ax: Axes, index: Any, name: str) -> tuple[Any, str]:
    """In the unit that the axes already have, or else the largest of which they span a few."""
    seconds = index.total_seconds().to_numpy()
    drawn = [unit for unit in _SECONDS if ax.get_xlabel().endswith(f"({unit})")]
    unit = next(iter(drawn + [unit for unit, size in _SECONDS.items() if np.ptp(seconds) >= 3 * size]), "seconds")
    return seconds / _SECONDS[unit], f"{name} ({unit})"


def _model_dates(ax: Axes, index: Any, name: str) -> tuple[Any, str]:
    """Matplotlib knows only the real calendar, so these are drawn as days, with the dates for ticks."""
    import cftime

    scale = ("days since 2000-01-01", index.calendar)
    days = cftime.date2num(index.values, *scale).astype(float)
    form = "%Y-%m-%d" if np.ptp(days) >= 2 else "%Y-%m-%d\n%H:%M"
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 3, 6, 10], integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda day, _: cftime.num2date(day, *scale).strftime(form)))
    return days, f"{name} ({index.calendar} calendar)"


def positions(ax: Axes, time: Axis) -> tuple[Any, str]:
    """Where to draw these times, and the axis's label."""
    name, index = time.title or "time", times.decoded(time)
    if index is None:
        return list(map(str, time.index)) if time.index.dtype.kind not in "iufmM" else np.asarray(time.index), name
    if hasattr(index, "calendar"):
        return _model_dates(ax, index, name)
    if index.dtype.kind == "m":
        return _durations(ax, index, name)
    if getattr(index, "tz", None) is not None:
        ax.xaxis.axis_date(index.tz)
        return index.to_pydatetime(), f"{name} ({index.tz})"
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    return index, f"{name} ({time.units})" if time.units else name
