"""One coordinate over time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base.data import checks
from .._base.data.arrays import as_tree
from .._base.data.host import host_array
from .._base.data.states import read_state
from .._base.labels import Axis, Space, axes_of, order_of, time_first, times
from .._base.labels.axes import axis_from
from .._base.labels.matching import listed
from .._base.manual import See
from .._driver.estimates import Estimate, Smoothed
from .._driver.naming import leaf_names, leaf_spaces, place_name, require_one_run
from .._driver.result import Result, labels_of
from ._style import axes_for, colour, finish
from ._time import positions

# The label, the line's style and the colour of each kind of estimate.
_KINDS = {
    Smoothed: ("past", "-", "#009e73"),
    Estimate: ("forecast", "--", "#d55e00"),
    Result: ("analysis", "-", "#0072b2"),
}


def _column(name: str, series: Any, leaf: str | None, coordinate: int, leading: int = 1) -> np.ndarray:
    leaves = leaf_names(as_tree(name, series))
    if leaf is not None and list(leaves) != [""]:
        leaves = {leaf: leaves[checks.choice("leaf", leaf, list(leaves))]}
    flat = np.concatenate([values.reshape(*values.shape[:leading], -1) for values in leaves.values()], -1)
    if not -flat.shape[-1] <= coordinate < flat.shape[-1]:
        raise See.PLOTS.bad_value(
            f"`coordinate`: got {coordinate}, expected fewer than the {flat.shape[-1]} of `{name}`."
        )
    return flat[..., coordinate]


def _place(space: Space | None, coordinate: Any) -> int | None:
    """The flat index of a label, or of a dict with one for each dimension."""
    if space is None or any(axis.index is None for axis in space.axes):
        return None
    wanted = [coordinate.get(axis.title) for axis in space.axes] if isinstance(coordinate, dict) else [coordinate]
    if len(wanted) != len(space.axes) or any(label is None for label in wanted):
        return None
    pairs = zip(space.axes, wanted, strict=True)
    found: list[Any] = [
        order_of(axis, dataclasses.replace(axis_from([label]), name="label"), among_more=True) for axis, label in pairs
    ]
    return None if any(each is None for each in found) else int(np.ravel_multi_index(found, space.shape)[0])


def _chosen(result: Any, leaf: str | None, coordinate: Any) -> tuple[str | None, int, str]:
    """The leaf, the position within it or within the whole state, and its name."""
    labels, leaves = labels_of(result), leaf_names(result.mean)
    if leaf is not None and list(leaves) == [""]:
        raise See.PLOTS.bad_value(f"`leaf`: got {leaf!r}, but the state is one array. Use `coordinate=`.")
    spaces = leaf_spaces(result.mean, labels)
    searched = list(leaves) if leaf is None else [checks.choice("leaf", leaf, list(leaves))]
    if not hasattr(coordinate, "__index__"):
        places = {name: at for name in searched if (at := _place(spaces[name], coordinate)) is not None}
        places |= {name: 0 for name in searched if name == coordinate and leaves[name].ndim == 1}
        if len(places) != 1:
            axes = [axis for name in searched if (space := spaces[name]) for axis in space.axes]
            known = "; ".join(listed(axis.index) for axis in axes if axis.index is not None)
            raise See.PLOTS.bad_value(
                f"`coordinate`: got {coordinate!r}, expected a position or one of the state's labels, which are the "
                f"ensemble's: {known or 'it had none'}." + " Several leaves have it, so give `leaf=`." * bool(places)
            )
        ((name, coordinate),) = places.items()
        leaf = name or None
    name = leaf or ""
    if (
        name not in leaves
        or (not name and spaces[name] is None)
        or not -leaves[name][0].size <= coordinate < leaves[name][0].size
    ):
        return leaf, int(coordinate), f"coordinate {coordinate}"
    own = place_name(name, leaves[name].shape[1:], spaces[name], int(coordinate) % leaves[name][0].size)
    return leaf, int(coordinate), f"coordinate {own}" if own.isdigit() or not own else own


def _times(result: Any, time: Any, after: Any, count: int) -> Axis:
    axis = labels_of(result).time if time is None else axis_from(time)
    if axis.index is None and after is not None and (earlier := labels_of(after).time).index is not None:
        index = times.decoded(dataclasses.replace(earlier, name="time"))
        if index is None or (step := times.step_of(index, 2)) is None:
            raise See.PLOTS.bad_value(
                "`after`: its times are uneven, so they cannot be continued. Give the forecast's `time=`."
            )
        axis = earlier.at(times.continued(index, step, count))
    if axis.index is not None and len(axis.index) != count:
        raise See.PLOTS.bad_value(f"`time`: got {len(axis.index)} labels, expected one for each of {count} cycles.")
    return axis


def _cycles(ax: Axes, result: Any, after: Any, count: int) -> np.ndarray:
    if ax.xaxis.have_units() or ax.get_xlabel().endswith(" calendar)"):
        raise See.PLOTS.bad_value(
            "These axes show dates, and the result has no times. Give them by `time=`. A forecast continues only "
            "evenly spaced ones by itself."
        )
    earlier = None if after is None else after.log_likelihood if isinstance(after, Result) else after.ess
    return (int(getattr(result, "first_cycle", 0)) if earlier is None else len(earlier)) + np.arange(count)


def _observed(observations: Any, name: str) -> tuple[np.ndarray, Axis | None, Any]:
    """One series with its times and its name. From a table, it is the column that has the coordinate's name."""
    values, axes = host_array("observations", observations), axes_of(observations)
    if not axes:
        return values, None, None
    values, axes = time_first("observations", values, axes)
    own = getattr(observations, "name", None) if values.ndim == 1 else None
    if values.ndim == 2 and axes[1].index is not None:
        columns = [place_name("", values.shape[1:], Space((), axes[1:]), i) for i in range(values.shape[1])]
        found = [i for i, column in enumerate(columns) if name == column or name.endswith(f"[{column}]")]
        values, own = (values[:, found], None) if found else (values, axes[1].index[0] or None)
    return values, None if axes[0].index is None or axes[0].is_row_numbers else axes[0], own


def _bands(result: Any, leaf: str | None, coordinate: int) -> tuple[np.ndarray, list[tuple], str]:
    """The central line, each band's edges, and the widest band's name."""
    mean = _column("mean", result.mean, leaf, coordinate)
    if result.quantiles is None or len(result.levels) < 2:
        std = _column("std", result.std, leaf, coordinate)
        return mean, [(mean - 2 * std, mean + 2 * std)], ""
    order = np.argsort(result.levels)
    levels, edges = (
        np.asarray(result.levels)[order],
        _column("quantiles", result.quantiles, leaf, coordinate, 2).T[order],
    )
    middle = edges[np.isclose(levels, 0.5)]
    bands = [(edges[i], edges[-1 - i]) for i in range(len(levels) // 2)]
    return middle[0] if len(middle) else mean, bands, f", {100 * (levels[-1] - levels[0]):.3g}% band"


def tracks(
    result: Result | Estimate,
    *,
    leaf: str | None = None,
    coordinate: Any = 0,
    transform: Callable | None = None,
    truth: Any = None,
    observations: Any = None,
    time: Any = None,
    after: Any = None,
    label: str = "analysis",
    ax: Axes | None = None,
) -> Axes:
    """One coordinate of a result of `assimilate`, `smooth` or `predict`, each in a style of its own.

    With quantiles it draws their bands, around the median if that is among them. Otherwise it draws the mean and
    two standard deviations, which can leave the state's range.

    Args:
        result: the estimate to draw.
        leaf: by name, for a PyTree state. `coordinate` then counts within it.
        coordinate: a position, a label of the state such as a station's name, or a dict of labels by dimension.
        transform: a monotonic function for the line, the bands and the truth, such as `numpy.exp`.
        truth: the true states, if they are known.
        observations: one series, in the units drawn, or a table that has the coordinate's name for a column. Labelled
            ones bring their own times.
        time: by default the result's own labels.
        after: for a forecast without times, the result that it continues, and whose times it extends.
        label: for the legend.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    checks.instance("result", result, (Result, Estimate), "what `assimilate`, `smooth` or `predict` returned")
    require_one_run("result", np.shape(result.status.code))
    leaf, coordinate, own_name = _chosen(result, leaf, coordinate)
    (centre, bands, band_name), shown = _bands(result, leaf, coordinate), transform or np.asarray
    ax, axis = axes_for(ax), _times(result, time, after, len(centre))
    time, xlabel = (_cycles(ax, result, after, len(centre)), "cycle") if axis.index is None else positions(ax, axis)
    ax.set_xlabel(xlabel)
    kind = Smoothed if getattr(result, "_past", False) else next(kind for kind in _KINDS if isinstance(result, kind))
    name, dashes, shade = _KINDS[kind]
    if label != "analysis":
        name, shade = label, colour(label)
    if observations is not None:
        values, own_time, series_name = _observed(observations, own_name)
        own_space = leaf_spaces(result.mean, labels_of(result)).get(leaf or "")
        if isinstance(series_name, str) and _place(own_space, series_name) not in (None, coordinate):
            See.PLOTS.warn(
                f"`observations` are those of {series_name!r}, and the coordinate that is drawn is {own_name!r}."
            )
        when = time if own_time is None or axis.index is None else positions(ax, own_time)[0]
        own_name = series_name or own_name
        if values.size != len(when):
            raise See.PLOTS.bad_value(
                f"`observations`: got shape {values.shape}, expected one series of {len(when)} values."
            )
        ax.plot(
            when, values.ravel(), ".", color="0.3", markersize=3 if len(when) > 50 else 6, label="observed", zorder=4
        )
    if truth is not None:
        truth = read_state("truth", truth, labels_of(result).having(time=axis), lead="time")[0]
        ax.plot(
            time,
            shown(_column("truth", truth, leaf, coordinate)),
            "--",
            color="black",
            linewidth=1,
            label="truth",
            zorder=3,
        )
    for low, high in bands:
        ax.fill_between(time, shown(low), shown(high), color=shade, alpha=0.2, linewidth=0)
    ax.plot(time, shown(centre), dashes, color=shade, linewidth=1.3, label=name + band_name)
    return finish(ax, xlabel, own_name)
