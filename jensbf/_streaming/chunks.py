"""Cutting observations and inputs into chunks, from arrays or from iterators."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._base.data.host import host_array
from .._base.data.inputs import Frame, check_cycle_axis, first_dated, is_frame, read_inputs
from .._base.labels import Axis, Labels, reorder
from .._base.labels.axes import CYCLES, axis_of_rows, time_of
from .._base.labels.times import check_increasing
from .._base.manual import See
from .._driver.series import read_one, read_series

_LONGEST_OPENING_GAP = 100_000


def _joined(*parts: Any) -> Any:
    """Rows of one leaf. A column that is a float in any of them is one in all."""
    if not is_frame(parts[0]):
        return np.stack(parts)
    if any(part.names != parts[0].names for part in parts):
        raise ValueError("their columns differ")
    kinds = "".join("f" if "f" in column else column[0] for column in zip(*(part.kinds for part in parts), strict=True))
    return Frame(np.stack([part.values for part in parts]), parts[0].names, kinds)  # type: ignore[arg-type]


def _stack(items: list) -> Any:
    try:
        return jax.tree.map(_joined, *items, is_leaf=is_frame)
    except ValueError as error:
        raise See.INPUTS.bad_value(
            f"`inputs`: got items of different shapes, expected one cycle's worth in each: {error}"
        ) from None


class Source:
    """Hands out the next few cycles on the host. `total` is None if `ys` is an iterator."""

    def __init__(self, ys: Any, inputs: Any, known: Labels):
        self.total: int | None = None
        self.labels, self._dates = known, []  # type: ignore[var-annotated]
        if isinstance(ys, Iterator):
            self._ys: Any = self._look_ahead(ys)
        else:
            self._ys, self.labels = read_series(ys, known)
            self._ys, self.total = np.asarray(self._ys), len(self._ys)
        self._inputs, self._last_item, self._inputs_dated = inputs, None, None
        if not isinstance(inputs, Iterator):
            self._inputs_dated = first_dated(inputs) if self.total is None else None
            inputs, self.labels = read_inputs(inputs, self.labels, series=True)
            self._inputs = jax.device_get(inputs)
            if self.total is not None:
                check_cycle_axis(self._inputs, self.total)
        self._position, self._returned = 0, None
        self._item_dates: list = []

    def _look_ahead(self, rows: Iterator) -> Iterator:
        """Learn a row's shape and labels from the first that is not None."""
        opening, self._gap = [], np.array(np.nan)
        for row in itertools.islice(rows, _LONGEST_OPENING_GAP):
            opening.append(row)
            if row is not None:
                first, self.labels = read_one("ys", row, self.labels)
                self._gap = np.full(first.shape, np.nan)
                break
        return itertools.chain(opening, rows)

    def _row(self, row: Any) -> Any:
        """A copy, since an iterator may fill the same buffer again."""
        if len(self._dates) == self._position and (date := time_of(row)) is not None:
            self._dates.append(date)
        self._position += 1
        if type(row) is float and not self._gap.ndim:
            return row
        array = np.array(read_one("ys", row, self.labels)[0])
        if not array.ndim and np.isnan(array):
            return self._gap
        if array.size != self._gap.size:
            raise See.OBSERVATIONS.bad_value(
                f"`ys`: got a row of shape {array.shape}, expected the first row's, {self._gap.shape}. Pad with NaN."
            )
        return array

    def _item(self) -> list:
        """The next of an iterator's inputs, copied, if there is one."""
        for item in itertools.islice(self._inputs, 1):
            dates = (date for leaf in jax.tree.leaves(item) if (date := time_of(leaf)) is not None)
            self._item_dates.append(next(dates, None))
            item, self.labels = read_inputs(item, self.labels, series=False)
            return [jax.tree.map(np.array, item)]
        return []

    def time(self, start: int, stop: int) -> Axis:
        """Of these cycles, which have been read."""
        if self.total is None:
            return axis_of_rows(self._dates[start:stop]) if len(self._dates) >= stop else CYCLES
        return self.labels.time.at(None if self.labels.time.index is None else self.labels.time.index[start:stop])

    def _check_dates(self, start: int) -> None:
        """An iterator's rows cannot be sorted, nor its inputs picked by date."""
        time, name, own = self.time(start, self._position), "inputs", axis_of_rows(self._item_dates)
        self._item_dates = []
        if self.total is None:
            check_increasing("ys", self.time(max(start - 1, 0), self._position))
        if self._inputs_dated is not None:
            name, axis = self._inputs_dated
            own = axis.at(axis.index[start : self._position])
        if own.index is None or time.index is None or len(own.index) != len(time.index):
            check_increasing(name, own)
        elif (np.diff(reorder(name, np.arange(len(own.index)), 0, own, time, "`ys`", time=True)) < 0).any():
            See.TIMES.warn(f"`{name}` has the times of `ys` in another order, and is read by position. Sort it.")

    def put_back(self, chunk: tuple) -> None:
        self._returned = chunk  # type: ignore[assignment]

    def take(self, most: int) -> tuple | None:
        """(ys, inputs) for up to `most` cycles, or None at the end."""
        if self._returned is not None:
            chunk, rest = (
                jax.tree.map(lambda leaf, rows=rows: leaf[rows], self._returned)
                for rows in (slice(most), slice(most, None))
            )
            self._returned = rest if len(rest[0]) else None
            return chunk
        start, itemised, items = self._position, isinstance(self._inputs, Iterator), []
        if isinstance(self._ys, Iterator):
            rows = []
            # In turn, since both may draw on one source.
            for row in itertools.islice(self._ys, most):
                rows.append(self._row(row))
                items += self._item() if itemised else []
            ys = host_array("ys", rows)
        else:
            ys = self._ys[start : start + most]
            self._position += len(ys)
            items = [item for _ in range(len(ys) * itemised) for item in self._item()]
        if not len(ys):
            return None
        self._check_dates(start)
        return ys, self._stacked(items, start) if itemised else self._sliced(start)

    def _stacked(self, items: list, start: int) -> Any:
        if start + len(items) < self._position:
            raise See.INPUTS.bad_value(f"`inputs`: got {start + len(items)} items, expected one for each observation.")
        # With the last chunk's last item, so that what has once been a float stays one.
        inputs = _stack([items[0] if self._last_item is None else self._last_item, *items])
        self._last_item = jax.tree.map(lambda leaf: leaf[-1], inputs)
        return jax.tree.map(lambda leaf: leaf[1:], inputs)

    def _sliced(self, start: int) -> Any:
        inputs = jax.tree.map(lambda leaf: leaf[start : self._position], self._inputs)
        if any(len(leaf) < self._position - start for leaf in jax.tree.leaves(inputs)):
            raise See.INPUTS.bad_value(
                f"`inputs`: got fewer than {self._position} rows, expected one for each observation."
            )
        return inputs
