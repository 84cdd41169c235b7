"""Every kind of time as an index that can be compared and continued."""

import contextlib
import datetime
from typing import Any

import numpy as np

from ..manual import See
from .axes import Axis

# How one label leads to the next: ("alias", "MS"), ("months", 3), or ("size", 0.5) in seconds if they are dates.
Step = tuple[str, Any]
_JITTER, _FEWEST_TO_SHOW_A_STEP = 0.01, 10


def decoded(axis: Axis) -> Any:
    """The labels in a form that has an order. None for row numbers, and for text that is no ISO 8601 date."""
    index = axis.index
    if not hasattr(index, "get_indexer") or not len(index) or index.nlevels > 1 or axis.is_row_numbers:
        return None
    import pandas

    index = index.astype(index.categories.dtype) if hasattr(index, "categories") else index
    if index.dtype.kind == "i" and not axis.units:
        for form, scale in (("%Y%m", 100), ("%Y%m%d", 10_000)):
            if index.min() >= 1700 * scale and index.max() < 2200 * scale:
                with contextlib.suppress(ValueError):
                    return pandas.to_datetime(index.astype(str), format=form)
    if index.dtype.kind in "mMiuf" or hasattr(index, "to_timestamp") or hasattr(index, "calendar"):
        return index
    if hasattr(index[0], "calendar"):
        import xarray

        return xarray.CFTimeIndex(index, index.name)
    if index.inferred_type not in ("string", "date", "datetime"):
        return None
    for utc in (False, True):  # The second is for offsets that change, as summer time's do.
        with contextlib.suppress(ValueError):
            return pandas.to_datetime(index, format="ISO8601" if index.inferred_type == "string" else None, utc=utc)
    return None


def kind_of(index: Any) -> str:
    if hasattr(index, "to_timestamp"):
        return f"periods of {index.freqstr}"
    if hasattr(index, "calendar"):
        return f"dates of the {index.calendar} calendar"
    if index.dtype.kind == "M":
        return "dates without a zone" if index.tz is None else "zoned dates"
    return "durations" if index.dtype.kind == "m" else "numbers"


def _from_units(axis: Axis, index: Any) -> Any:
    if " since " not in axis.units or index.dtype.kind not in "iuf":
        return index
    import xarray

    return xarray.decode_cf(xarray.Dataset(coords={"time": ("time", index, dict(axis.attrs))})).indexes["time"]


def _like(index: Any, other: Any) -> Any:
    """As the other's kind of time, where that loses nothing that matters to it."""
    if getattr(index, "calendar", None) in ("standard", "proleptic_gregorian") and not hasattr(other, "calendar"):
        index = index.to_datetimeindex(unsafe=True, time_unit="us")
    if index.dtype.kind == "M" and hasattr(other, "to_timestamp"):
        return index.tz_localize(None).to_period(other.freq)
    if getattr(index, "tz", None) is not None and getattr(other, "tz", None) is not None:
        return index.tz_convert("UTC")
    return index


def comparable(one: Axis, other: Axis) -> tuple[Any, Any] | None:
    """Both axes' times as one kind, if there is one."""
    first, second = decoded(one), decoded(other)
    if first is None or second is None:
        return None
    bare = any(kind_of(index) == "numbers" and not axis.units for axis, index in ((one, first), (other, second)))
    try:
        if one.units != other.units and not bare:
            first, second = _from_units(one, first), _from_units(other, second)
            if kind_of(first) == kind_of(second) == "numbers":
                return None
        first, second = _like(first, second), _like(second, first)
    except (ValueError, OverflowError):
        return None
    return (first, second) if kind_of(first) == kind_of(second) else None


def describe(axis: Axis) -> str:
    index = decoded(axis)
    return "text" if index is None else kind_of(index) + (f" in {axis.units}" if axis.units else "")


def check_increasing(name: str, axis: Axis) -> None:
    if (index := decoded(axis)) is not None and not (index.is_monotonic_increasing and index.is_unique):
        See.TIMES.warn(
            f"The time index of `{name}` is not strictly increasing, and its rows are filtered in the order given. "
            "Sort it (`sort_index`, `sortby`) and merge repeated times, or pass `.to_numpy()` if the order is meant."
        )


def _has_months(index: Any) -> bool:
    return index.dtype.kind == "M" or hasattr(index, "calendar")


def stated_step(index: Any) -> Step | None:
    if index.dtype.kind not in "mM" or index.freq is None:
        return None
    from pandas.tseries.frequencies import to_offset

    with contextlib.suppress(ValueError):
        return ("alias", index.freqstr) if to_offset(index.freqstr) == index.freq else None
    return None


def _inferred_step(index: Any) -> Step | None:
    if len(index) < 3:
        return None
    if hasattr(index, "calendar"):
        return index.freq and ("alias", index.freq)
    return stated_step(type(index)(index, freq="infer"))


def _monthly_step(index: Any) -> Step | None:
    days = np.stack([index.day, index.hour, index.minute])
    months = np.diff(12 * np.asarray(index.year) + index.month)
    regular = (days == days[:, :1]).all() and days[0, 0] <= 28 and (months == months[0]).all()
    return ("months", int(months[0])) if regular and months[0] > 0 else None


def step_of(index: Any, least: int = 3) -> Step | None:
    """None if decoded times are uneven, or fewer than `least` and state no frequency."""
    if hasattr(index, "to_timestamp"):
        if len(index) == 1:
            return "size", index.freq.n
        index, least = index.astype("int64"), 2
    if (stated := stated_step(index)) or len(index) < least or not index.is_monotonic_increasing or index.hasnans:
        return stated
    if _has_months(index) and (step := _monthly_step(index) or _inferred_step(index)):
        return step
    steps: Any = np.diff(index) if index.dtype.kind in "iuf" else (index[1:] - index[:-1]).total_seconds().to_numpy()
    if not steps[0] > 0 or np.ptp(steps) > _JITTER * steps[0] * (index.dtype.kind == "f"):
        return None
    return "size", (steps.mean(dtype=float) if index.dtype.kind == "f" else steps[0]).item()


def check_no_rows_dropped(name: str, axis: Axis) -> None:
    """Warn of dates that are evenly spaced but for some missing ones. Working days may skip their holidays."""
    index: Any = decoded(axis) if axis.has_dates else None
    if index is None or len(index) < _FEWEST_TO_SHOW_A_STEP or index.hasnans or step_of(index) is not None:
        return
    if hasattr(index, "to_timestamp"):
        steps = np.diff(index.astype("int64"))
    elif _has_months(index) and len(set(index.day)) == 1 and len(set(index.hour)) == 1:
        steps = np.diff(12 * np.asarray(index.year) + index.month)
    else:
        clock = index.tz_localize(None) if getattr(index, "tz", None) is not None else index
        steps = (clock[1:] - clock[:-1]).total_seconds().to_numpy()
        if steps.min() == 86_400 and index.dtype.kind == "M" and (index.day_of_week < 5).all():
            return
    least = steps.min()
    if least > 0 and (steps % least == 0).all() and 0.5 < (steps == least).mean() < 1:
        See.TIMES.warn(
            f"`{name}` skips times, first after {text_of(index[(steps > least).argmax()])}, and the model takes one "
            "step for each row. Add the missing rows with NaN (`asfreq`, `reindex`), or give the model the time "
            "between rows in `inputs`, or pass `.to_numpy()` if one step a row is meant."
        )


def continued(index: Any, step: Step, count: int) -> Any:
    """The `count` times after the last of these."""
    import pandas

    (rule, size), last, ahead = step, index[-1], np.arange(1, count + 1)
    if hasattr(index, "to_timestamp"):
        later = pandas.PeriodIndex.from_ordinals(last.ordinal + size * ahead, freq=index.freq)
    elif index.dtype.kind in "iuf":
        later = pandas.Index(last + size * ahead)
    elif rule == "months":
        months = (divmod(12 * last.year + last.month - 1 + size * k, 12) for k in ahead.tolist())
        later = type(index)([last.replace(year=year, month=month + 1) for year, month in months])
    elif rule == "size":
        later = type(index)([last + datetime.timedelta(seconds=size) * k for k in ahead.tolist()])
    elif hasattr(index, "calendar"):
        import xarray

        later = xarray.date_range(last, periods=count + 1, freq=size, calendar=index.calendar, use_cftime=True)[1:]
    else:
        span: Any = pandas.date_range if index.dtype.kind == "M" else pandas.timedelta_range
        later = span(last, periods=count + 1, freq=size)[1:]
    return later.rename(index.name)


def reversed_alias(alias: str) -> str:
    count = alias[: len(alias) - len(alias.lstrip("0123456789"))]
    return f"-{count or 1}{alias[len(count) :]}"


def text_of(time: Any) -> str:
    return f"{time:.10g}" if isinstance(time, float | np.floating) else str(time).removesuffix(" 00:00:00")
