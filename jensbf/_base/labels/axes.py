"""What pandas and xarray objects say of their axes."""

import dataclasses
import importlib.util
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

Attributes = tuple[tuple[str, Any], ...]
_TIME_NAMES = {"time", "times", "t", "date", "dates", "datetime", "valid_time", "cycle"}
_MEMBER_NAMES = {"member", "members", "ensemble", "ens", "realization", "realisation", "sample", "draw", "particle"}
# Names, and the units that the CF conventions allow.
_ROLES = {
    role: names | {stem + each for stem in ("degree", "degrees") for each in (f"_{way}", f"_{way[0]}", way[0])}
    for role, way, names in (
        ("latitude", "north", {"lat", "lats", "latitude"}),
        ("longitude", "east", {"lon", "lons", "long", "lng", "longitude"}),
    )
}
# These tell how a file stored the values, or point to its other variables.
_OF_THE_FILE = {"missing_value", "scale_factor", "add_offset", "bounds", "coordinates", "grid_mapping", "climatology"}


def role_of(*clues: Any) -> str | None:
    """Whether these names or units mean "latitude" or "longitude"."""
    return next((role for role, names in _ROLES.items() if names & {str(clue).lower() for clue in clues}), None)


def attributes_of(attrs: Mapping) -> Attributes:
    kept = {name: value.item() if isinstance(value, np.generic) else value for name, value in attrs.items()}
    return tuple(
        (name, value)
        for name, value in kept.items()
        if isinstance(name, str)
        and isinstance(value, str | int | float)
        and value == value
        and name not in _OF_THE_FILE
        and not name.startswith(("_", "valid_"))
    )


def _same(one: Any, other: Any) -> bool:
    if one is other or one is None or other is None:
        return one is other
    return one.equals(other) if hasattr(one, "equals") else np.array_equal(one, other)


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """One axis of labelled data. Only xarray and NetCDF name theirs; `index` is a pandas index."""

    name: Any
    index: Any
    attrs: Attributes = ()

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Axis) and (self.name, self.attrs) == (other.name, other.attrs)
        return alike and _same(self.index, other.index)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.name)

    def at(self, index: Any) -> "Axis":
        return dataclasses.replace(self, index=index)

    @property
    def title(self) -> str | None:
        name = self.name or getattr(self.index, "name", None)
        return name if isinstance(name, str) else None

    @property
    def is_borrowed(self) -> bool:
        """Whether the labels are those of another coordinate along the dimension."""
        return self.name is not None and getattr(self.index, "name", None) not in (None, self.name)

    @property
    def units(self) -> str:
        return str(dict(self.attrs).get("units", ""))

    @property
    def role(self) -> str | None:
        return role_of(self.title, getattr(self.index, "name", None), self.units, dict(self.attrs).get("standard_name"))

    @property
    def has_dates(self) -> bool:
        index = self.index
        return index is not None and (
            index.dtype.kind in "mM"
            or hasattr(index, "to_timestamp")
            or getattr(index, "inferred_type", None) in ("date", "datetime")
            or (index.dtype == object and len(index) > 0 and hasattr(index[0], "calendar"))
        )

    @property
    def is_time(self) -> bool:
        return self.has_dates or str(self.title).lower() in _TIME_NAMES or " since " in self.units

    @property
    def is_members(self) -> bool:
        return str(self.title).lower() in _MEMBER_NAMES

    @property
    def is_numbered(self) -> bool:
        """Whole numbers without a name, which may be what is left of pandas' default labels."""
        return self.index is not None and self.title is None and self.index.dtype.kind == "i"

    @property
    def is_row_numbers(self) -> bool:
        """pandas' default labels, in any order, less a few. They say where a row once stood, and not what it is."""
        index = self.index
        return self.is_numbered and (not len(index) or index.min() == 0 and index.max() < 1.5 * len(index))


Axes = tuple[Axis, ...]
CYCLES = Axis("cycle", None)


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinate:
    """A coordinate that is no index, such as the stations' heights. It spans the `axes` with these numbers."""

    name: str
    axes: tuple[int, ...]
    values: np.ndarray
    attrs: Attributes

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Coordinate) and (self.name, self.axes) == (other.name, other.axes)
        return alike and np.array_equal(self.values, other.values, self.values.dtype.kind == "f")  # type: ignore

    def __hash__(self) -> int:
        return hash(self.name)


@dataclasses.dataclass(frozen=True)
class Space:
    """The labels of one member's leaf, or of one cycle's readings."""

    shape: tuple[int, ...]
    axes: Axes
    attrs: Attributes = ()
    coordinates: tuple[Coordinate, ...] = ()

    def or_fuller(self, other: "Space | None") -> "Space":
        """The other, if it has the same axes and coordinates besides, which a checkpoint does not keep."""
        return other if other and other.coordinates and not self.coordinates and other.axes == self.axes else self


def _vagueness(axis: Axis) -> tuple:
    kind = axis.index.dtype.kind
    return "cf_role" not in dict(axis.attrs), kind == "f", kind != "O", str(axis.index.name)


def _dimension(value: Any, dim: Any) -> Axis:
    """Its index, unless another coordinate tells its places apart better: stations' names, or a grid's latitude."""
    own = value.indexes.get(dim)
    along = [each for name, each in value.coords.items() if each.dims == (dim,) and name != dim]
    if own is None or (along and own.dtype.kind == "i" and own.nlevels == 1 and np.ptp(own) == len(own) - 1):
        others = sorted((Axis(dim, each.to_index(), attributes_of(each.attrs)) for each in along), key=_vagueness)
        # Stations have both a latitude and a longitude.
        placing = [axis for axis in others if axis.role]
        for axis in (placing if len(placing) == 1 else []) + (others if own is None else []):
            if axis.index.is_unique:
                return axis
    return Axis(dim, None) if own is None else Axis(dim, own, attributes_of(value[dim].attrs))


def time_of(row: Any) -> Any:
    """The date that one row of a table or an array still carries, if any."""
    if hasattr(row, "iloc"):
        name = getattr(row, "name", None)
        return name if any(hasattr(name, each) for each in ("timetuple", "total_seconds", "to_timestamp")) else None
    scalars = (each.expand_dims("row").to_index() for each in getattr(row, "coords", {}).values() if not each.ndim)
    dates = [index[0] for index in scalars if Axis(None, index).has_dates]
    return dates[0] if len(dates) == 1 else None


def axis_of_rows(times: list) -> Axis:
    if not times or any(time is None for time in times):
        return CYCLES
    import pandas

    return Axis("time", pandas.Index(times))


def axis_from(labels: Any) -> Axis:
    """The axis that has these values for its labels."""
    if hasattr(labels, "to_index") and hasattr(labels, "attrs"):
        return Axis(labels.name, labels.to_index(), attributes_of(labels.attrs))
    if importlib.util.find_spec("pandas") is None:
        return Axis(None, np.asarray(labels))
    import pandas

    return Axis(
        None,
        labels
        if isinstance(labels, pandas.Index)
        else pandas.Index(np.asarray(labels) if isinstance(labels, jax.Array) else labels),
    )


def axes_of(value: Any) -> Axes | None:
    if hasattr(value, "iloc"):
        return tuple(Axis(None, index) for index in value.axes)
    if hasattr(value, "indexes") and isinstance(getattr(value, "dims", None), tuple):
        return tuple(_dimension(value, dim) for dim in value.dims)
    if isinstance(getattr(value, "dimensions", None), tuple):
        return tuple(Axis(dim, None) for dim in value.dimensions)
    if isinstance(value, list | tuple):
        row = next((item for item in value if item is not None and not isinstance(item, float)), None)
        if (axes := axes_of(row)) is not None:
            return axis_of_rows([time_of(item) for item in value]), *axes
    return None


def space_of(value: Any, axes: Axes, shape: tuple[int, ...]) -> Space | None:
    """Those `axes` of the value, with its attributes and its other coordinates along them."""
    dims, coordinates = [axis.name for axis in axes], getattr(value, "coords", {})
    own = {getattr(axis.index, "name", None) for axis in axes} | set(getattr(value, "indexes", ()))
    others = tuple(
        Coordinate(name, tuple(map(dims.index, each.dims)), each.values, attributes_of(each.attrs))
        for name, each in coordinates.items()
        if each.dims and set(each.dims) <= set(dims) and name not in own
    )
    attrs = attributes_of(value.attrs) if hasattr(value, "coords") else ()
    return Space(tuple(shape), axes, attrs, others) if axes or attrs else None
