"""From a table with one row for each report, to one row for each cycle."""

from typing import Any

import numpy as np

from .._base.labels import Axis, times
from .._base.labels.axes import axis_from
from .._base.manual import See


def _decoded(name: str, labels: Any) -> Axis:
    """Named, so that whole numbers count as times."""
    axis = axis_from(labels)
    axis = Axis("time", axis.index, axis.attrs)
    if (index := times.decoded(axis)) is None:
        raise See.REPORTS.bad_value(
            f"{name}: expected numbers, dates, periods, durations or ISO 8601 text, such as 2024-01-31."
        )
    return axis.at(index)


def _edges(cycles: Any, step: times.Step | None) -> tuple[Any, Any]:
    """Halfway to the cycles before the first and after the last, where another batch would have them."""
    before, after = cycles[0], cycles[-1]
    if step is not None:
        back = (step[0], -step[1]) if step[0] != "alias" else ("alias", times.reversed_alias(step[1]))
        before, after = times.continued(cycles[:1], back, 1)[0], times.continued(cycles, step, 1)[0]
    elif len(cycles) > 1:
        before, after = cycles[0] - (cycles[1] - cycles[0]), cycles[-1] + (cycles[-1] - cycles[-2])
    return before + (cycles[0] - before) / 2, cycles[-1] + (after - cycles[-1]) / 2


def cycles_of(column: Any, given: Any) -> tuple[Any, np.ndarray]:
    """The cycles' times, and the nearest to each report or else -1. One that lies halfway goes to the later cycle."""
    known = column.notna().to_numpy()
    if not known.any():
        raise See.REPORTS.bad_value("`table`: no report is usable, since none has both a value and a time.")
    when = _decoded(f"`table`'s column {column.name!r}", column[known])
    cycles = when.at(when.index.unique().sort_values()) if given is None else _decoded("`times`", given)
    if not (cycles.index.is_monotonic_increasing and cycles.index.is_unique):
        raise See.REPORTS.bad_value("`times`: expected strictly increasing times, one for each cycle.")
    if (pair := times.comparable(when, cycles)) is None:
        raise See.REPORTS.bad_type(
            f"`times`: got {times.describe(cycles)}, expected the kind of `table`'s column {column.name!r}, "
            f"{times.describe(when)}. Convert one of them."
        )
    (reported, wanted), found = pair, np.full(len(column), -1)
    if given is None and len(wanted) > 2 and times.step_of(wanted) is None and _is_uneven(wanted):
        See.REPORTS.warn(
            "The reports' times are unevenly spaced, and each becomes one cycle. Give the cycles' `times=`."
        )
    step = times.step_of(cycles.index) if times.kind_of(cycles.index) == times.kind_of(wanted) else None
    if hasattr(wanted, "to_timestamp") or (step is None and len(wanted) == 1):
        if not wanted.is_unique:
            raise See.REPORTS.bad_value(
                f"`times`: several lie in one of the periods of `table`'s column {column.name!r}."
            )
        found[known] = wanted.get_indexer(reported)
    else:
        first, last = _edges(cycles.index if step else wanted, step)
        inside = np.asarray((reported >= first) & (reported < last))
        found[known] = np.where(inside, wanted.get_indexer(reported, method="nearest"), -1)
    return cycles.index, found


def _is_uneven(index: Any) -> bool:
    steps = np.diff(index.astype("int64") if hasattr(index, "to_timestamp") else index)
    return steps.max() > 1.2 * steps.min()


def padded(cycles: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """(cycles, most reports in one, columns), filled up with NaN."""
    order = np.argsort(cycles, kind="stable")
    cycles = cycles[order]
    slots = np.arange(len(cycles)) - np.searchsorted(cycles, cycles)
    table = np.full((count, slots.max() + 1, columns.shape[1]), np.nan)
    table[cycles, slots] = columns[order]
    return table
