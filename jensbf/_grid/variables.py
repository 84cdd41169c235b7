"""Several variables on one grid, each with its own sensors. Their readings follow one another, as in the dict."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.data.host import host_array
from .._base.labels import Axis, Labels, axes_of, disagreement, order_of, time_first
from .._base.labels.matching import listed
from .._base.manual import See


def rows_of(points: Any) -> Any:
    """The names of a table's sensors, if it has any."""
    rows = Axis(None, points.index) if hasattr(points, "columns") else None
    return rows.index if rows is not None and not rows.is_row_numbers and rows.index.is_unique else None


def columns_of(rows: Mapping[Any, Any]) -> Any:
    """Labels for the readings, from each variable's sensors."""
    import pandas

    pairs = [(name, row) for name, own in rows.items() for row in own]
    return pandas.MultiIndex.from_tuples(pairs, names=("variable", "sensor"))


class OwnPoints(eqx.Module):
    """One variable's positions, from a function that gives either those or a dict of all the variables'."""

    function: Callable
    name: Any = eqx.field(static=True)

    def __call__(self, *inputs: Any) -> Any:
        found = self.function(*inputs)
        if isinstance(found, Mapping) and self.name not in found:
            raise See.REPORTS.bad_value(
                f"`points[{self.name!r}]` returned positions for {list(found)}, and none for itself."
            )
        return found[self.name] if isinstance(found, Mapping) else found


class AllPoints(eqx.Module):
    """The positions of all the sensors, some of which move."""

    parts: tuple

    def __call__(self, *inputs: Any) -> Float[Array, "obs axes"]:
        return jnp.concatenate([jnp.asarray(each(*inputs) if callable(each) else each, float) for each in self.parts])


class VariableValues(eqx.Module):
    """An `h` of a dict of fields."""

    parts: tuple[Callable, ...]
    names: tuple = eqx.field(static=True)
    _built_on: Labels | None = eqx.field(static=True, default=None, repr=False)
    # So that `jax.jit` takes it, though it holds arrays.
    __hash__ = object.__hash__

    @property
    def _by_variable(self) -> dict[Any, Callable]:
        return dict(zip(self.names, self.parts, strict=True))

    def __call__(self, x: Any, *inputs: Any) -> Float[Array, "obs"]:
        if not isinstance(x, Mapping) or any(name not in x for name in self.names):
            has = f"has {list(x)}" if isinstance(x, Mapping) else "is no dict"
            raise See.REPORTS.bad_value(f"`points` has the variables {list(self.names)}, and the state {has}.")
        return jnp.concatenate([part(x, *inputs) for part in self.parts])


def _is_shuffled(own: Any, other: Any) -> bool:
    return own is not None and len(own) == len(other) and set(own) == set(other) and not own.equals(other)


def _table(name: str, values: Any, points: Any) -> tuple[Any, bool]:
    """One variable's readings in its sensors' order, and whether they have times."""
    import pandas

    rows, count = rows_of(points), None if callable(points) else len(points)
    array, axes = host_array(name, values).astype(float), axes_of(values)
    if array.ndim != 2:
        raise See.REPORTS.bad_value(f"`{name}`: got shape {array.shape}, expected (cycles, sensors).")
    array, (time, own) = time_first(name, array, axes) if axes else (array, (Axis(None, None),) * 2)
    if rows is not None and own.index is not None:
        if (order := order_of(own, Axis(None, rows), among_more=True)) is not None:
            array = array[:, order]
        elif not own.is_row_numbers:
            problem = disagreement(name, own, Axis(None, rows), "its points")
            raise See.REPORTS.bad_value(f"{problem} Give a sensor without readings a column of NaN (`reindex`).")
    elif hasattr(points, "columns") and _is_shuffled(own.index, points.index):
        See.REPORTS.warn(
            f"`{name}` has the sensors {listed(own.index)}, and its points {listed(points.index)}. Row numbers and "
            "repeated names are no labels, so they are paired by position. If that is right, pass `.to_numpy()`."
        )
    if count not in (None, array.shape[1]):
        raise See.REPORTS.bad_value(
            f"`{name}`: got {array.shape[1]} sensors, expected {count}, one for each of its points."
        )
    dated = time.index is not None and not time.is_row_numbers
    if dated and not time.index.is_unique:
        raise See.REPORTS.bad_value(f"`{name}` repeats the time {time.index[time.index.duplicated()][0]}.")
    return pandas.DataFrame(array, time.index, rows), dated


def _check_numbered(cycles: Mapping[Any, Any]) -> None:
    """Cycles 0, 2, 3 may be times, or what is left of pandas' row numbers."""
    numbered = {name: index for name, index in cycles.items() if index.dtype.kind == "i"}
    for (name, own), (other, theirs) in itertools.combinations(numbered.items(), 2):
        unsure = Axis(None, own).is_row_numbers or Axis(None, theirs).is_row_numbers
        if unsure and not own.equals(theirs) and own.isin(theirs).any():
            raise See.REPORTS.bad_value(
                f"`values`: {name!r} has the rows {listed(own)}, and {other!r} has {listed(theirs)}. If these are "
                "times, say so with `.rename_axis('time')` on each. To pair them by position, pass `.to_numpy()`."
            )


def joined(points: Mapping, values: Any) -> Any:
    """One table of all the variables' readings, at all their times."""
    import pandas

    if not isinstance(values, Mapping) or set(values) != set(points):
        got = list(values) if isinstance(values, Mapping) else type(values).__name__
        raise See.REPORTS.bad_value(
            f"`values`: got {got}, expected a dict with the variables of `points`, {list(points)}."
        )
    found = {name: _table(f"values[{name!r}]", values[name], own) for name, own in points.items()}
    _check_numbered({name: table.index for name, (table, _) in found.items() if hasattr(values[name], "iloc")})
    tables = [table for table, _ in found.values()]
    times = [table.index for table, dated in found.values() if dated]
    if len(times) < len(tables):
        if len({len(table) for table in tables}) > 1 or any(not each.equals(times[0]) for each in times):
            cycles = {name: len(table) for name, table in zip(points, tables, strict=True)}
            raise See.REPORTS.bad_value(
                f"`values`: got {cycles} cycles, expected the same ones, or times for every variable."
            )
        tables = [table.set_axis((times or [pandas.RangeIndex(len(table))])[0]) for table in tables]
    elif len({(each.dtype.kind.replace("i", "f"), getattr(each, "tz", None) is None) for each in times}) > 1:
        raise See.REPORTS.bad_type(
            f"`values`: got times of the kinds {[str(each.dtype) for each in times]}, expected one kind."
        )
    for (name, own), table in zip(points.items(), tables, strict=True):
        if callable(own) and not table.index.is_monotonic_increasing:
            raise See.REPORTS.bad_value(
                f"`values[{name!r}]`: expected increasing times, since its positions in `inputs` cannot be sorted with "
                "it. Sort both."
            )
    columns = columns_of({name: table.columns for name, table in zip(points, tables, strict=True)})
    return pandas.concat(tables, axis=1, sort=True, ignore_index=True).set_axis(columns, axis=1)


def by_variable(column: Any, names: Any) -> tuple[list, np.ndarray]:
    """The variables of a table of reports, and which of them each row has, or -1."""
    import pandas

    if isinstance(names, Mapping) and (fixed := [name for name, own in names.items() if not callable(own)]):
        raise See.REPORTS.bad_value(
            f"`variables`: {fixed} have fixed points, but reports fill a variable's columns in the table's order. Give "
            "each a function of the inputs, or use `readings`."
        )
    names = sorted(column.dropna().unique().tolist()) if names is None else names
    if isinstance(names, str) or not len(names) or len(set(names)) != len(names):
        raise See.REPORTS.bad_value(
            f"`variables`: got {names!r}, expected a list of different names, or the dict of `points`."
        )
    return list(names), pandas.Index(list(names)).get_indexer(column)
