"""The time that a state has reached. It is held as an array of fixed length, so that a new date compiles nothing."""

import datetime
import json
from typing import Any, NamedTuple

import numpy as np

from ..manual import See
from . import times
from .axes import Axis

WORDS = 127
# A week of times shows whether they skip weekends.
_KEPT, _FEWEST, _CONVINCING = 7, 3, 10
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


class Clock(NamedTuple):
    """A run's last few times, and how they go on.

    Attributes:
        uneven: whether the times have shown that they have no `step`.
        behind: the cycles that have since run without a time.
    """

    last: Axis
    step: times.Step | None = None
    uneven: bool = False
    behind: int = 0

    def following(self, count: int) -> Axis | None:
        """The times of the next cycles, if they can be told."""
        if self.step is None:
            return None
        try:
            return self.last.at(times.continued(self.last.index, self.step, self.behind + count)[self.behind :])
        except (ValueError, OverflowError):  # Beyond the last date that the index can hold.
            return None

    def check(self, name: str, axis: Axis) -> None:
        """Warn unless these times begin where the state's ended."""
        new, reached = times.decoded(axis), times.text_of(self.last.index[-1])
        counted = axis.is_numbered and new is not None and new.dtype.kind == "i"
        if axis.index is None or axis.is_row_numbers or (counted and self.last.index.dtype.kind not in "iuf"):
            return
        start = f"The state has reached the time {reached}, and `{name}` starts at {times.text_of(axis.index[0])}."
        pair = times.comparable(self.last, axis)
        if pair is None and new is not None and times.decoded(self.last) is not None:
            kinds = f"{times.describe(self.last)} with {times.describe(axis)}"
            See.TIMES.warn(
                f"{start} That it follows cannot be checked, as it would compare {kinds}. Convert its times."
            )
        elif (pair[1][0] <= pair[0][-1]) if pair else self.last.index[-1] in axis.index:
            See.TIMES.warn(
                f"{start} So times that the state has seen count again. Give only the later rows, or pass "
                "`state.ensemble` to start anew."
            )
        elif pair and (expected := self.following(1)) and self._skips(expected, axis, new):
            See.TIMES.warn(
                f"{start} It should start at {times.text_of(expected.index[0])}, since the model takes one step for "
                "each row, whatever its time. Add the missing rows, with NaN for the readings (`reindex`)."
            )

    def _skips(self, expected: Axis, axis: Axis, new: Any) -> bool:
        own = times.step_of(new)
        if own is None and len(new) >= _FEWEST:
            return False  # The model must know of uneven times already.
        candidates = [expected]
        if own is not None and times.describe(self.last) == times.describe(axis):
            candidates.append(self._replace(step=own).following(1) or expected)
        if (
            self.step == ("alias", "D")
            and new.dtype.kind == "M"
            and self.last.index.dtype.kind == "M"
            and (self.last.index.day_of_week < 5).all()
        ):
            candidates.append(self._replace(step=("alias", "B")).following(1) or expected)
        slack = 0.1 * self.step[1] if new.dtype.kind == "f" == expected.index.dtype.kind and self.step else None
        pairs = filter(None, (times.comparable(each, axis.at(new[:1])) for each in candidates))
        return not any(a[0] == b[0] or (slack and a.dtype.kind == "f" and abs(a[0] - b[0]) < slack) for a, b in pairs)


def advanced(clock: Clock | None, axis: Axis) -> Clock | None:
    """After a run over these times. None if they are no times."""
    if (new := times.decoded(axis)) is None:
        # Text in an unknown format can only be recognised when it comes again.
        dated = axis.index is not None and len(axis.index) and isinstance(label := axis.index[-1], str)
        return Clock(axis.at(axis.index[-1:])) if dated and sum(map(str.isdigit, label)) >= 4 else None
    if new.hasnans:
        return None
    step, joined = times.step_of(new), new
    uneven = step is None and len(new) >= _FEWEST
    if clock is not None and not uneven and times.describe(clock.last) == times.describe(axis):
        old = clock.last.index
        old = old.tz_convert(new.tz) if getattr(new, "tz", None) is not None else old
        if not clock.behind and old[-1] < new[0]:
            joined = type(new)([*old, *new[-_KEPT:]], name=new.name) if len(new) < _KEPT else new
        step = times.stated_step(new) or times.step_of(joined) or step or clock.step
        uneven = (clock.uneven and len(new) < _CONVINCING) or (step is None and len(joined) >= _FEWEST)
    return Clock(axis.at(joined[-_KEPT:]), None if uneven else step, uneven)


def _zone(index: Any) -> str | None:
    """Its name, or else its offset at the last time."""
    if index.tz is None:
        return None
    try:
        index[-1].tz_convert(str(index.tz))
    except (KeyError, ValueError):
        return str(datetime.timezone(index[-1].utcoffset()))
    return str(index.tz)


def _plain(index: Any) -> dict[str, Any]:
    if hasattr(index, "calendar"):
        return {"calendar": index.calendar, "labels": [[getattr(t, each) for each in _DATE_FIELDS] for t in index]}
    if hasattr(index, "to_timestamp"):
        return {"period": index.freqstr, "labels": index.astype("int64").tolist()}
    if index.dtype.kind in "mM":
        zone = _zone(index) if index.dtype.kind == "M" else None
        values = (index.tz_convert(None) if zone else index).to_numpy()
        return {"dtype": str(values.dtype), "zone": zone, "labels": values.astype(np.int64).tolist()}
    return {"labels": index.tolist()}


def _index(plain: dict[str, Any]) -> Any:
    import pandas

    if "calendar" in plain:
        import xarray

        kind = xarray.date_range("2000", periods=1, calendar=plain["calendar"], use_cftime=True).date_type
        return xarray.CFTimeIndex([kind(*fields) for fields in plain["labels"]])
    if "period" in plain:
        return pandas.PeriodIndex.from_ordinals(plain["labels"], freq=plain["period"])
    index = pandas.Index(np.array(plain["labels"], plain["dtype"]) if "dtype" in plain else plain["labels"])
    return index.tz_localize("UTC").tz_convert(plain["zone"]) if plain.get("zone") else index


def encode(clock: Clock) -> np.ndarray:
    """As JSON, padded with zeros."""
    last = clock.last
    names = [name if isinstance(name, str) else None for name in (last.name, last.index.name)]
    needed = _plain(last.index) | {"step": clock.step, "uneven": clock.uneven}
    essential = [pair for pair in last.attrs if pair[0] in ("units", "calendar")]
    for extra in ({"names": names, "attrs": last.attrs}, {"names": names, "attrs": essential}, {"attrs": essential}):
        if len(text := json.dumps(needed | extra, separators=(",", ":")).encode()) <= 4 * WORDS:
            return np.frombuffer(text.ljust(4 * WORDS, b"\0"), "<i4").astype(np.int32)
    return np.zeros(WORDS, np.int32)


def decode(words: np.ndarray, behind: int) -> Clock | None:
    if behind < 0 or words.dtype != np.int32 or not words.any():
        return None
    try:
        plain = json.loads(words.astype("<i4").tobytes().rstrip(b"\0"))
    except ValueError:  # The user has done arithmetic on the whole state.
        return None
    name, index_name = plain.get("names", (None, None))
    last = Axis(name, _index(plain).rename(index_name), tuple(map(tuple, plain["attrs"])))  # type: ignore[arg-type]
    return Clock(last, plain["step"] and tuple(plain["step"]), plain["uneven"], behind)
