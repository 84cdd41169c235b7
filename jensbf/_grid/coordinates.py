"""Which of a DataArray's coordinates place its cells."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._base.data.host import host_array
from .._base.labels import axes_of, role_of
from .._base.manual import See

ROLES = ("latitude", "longitude")
# As NEMO, MOM, WRF, POP, ROMS and MPAS name them.
_MODEL_NAMES = re.compile(r"(nav_|geo|[xtuv])?(?P<stem>lat|long?|latitude|longitude)(_.+|cell)?")
_PLANE = {"x": {"x", "easting", "projection_x_coordinate"}, "y": {"y", "northing", "projection_y_coordinate"}}


def may_be_radians(north: np.ndarray, east: np.ndarray) -> bool:
    return bool(np.isfinite(north).any() and not (np.abs(north) > 1.571).any() and not (np.abs(east) > 6.284).any())


class Placement(NamedTuple):
    """A field at one time, its land, and the names of the coordinates that are a point's columns."""

    field: Any
    land: np.ndarray
    axes: tuple[str, ...]
    on_sphere: bool

    @property
    def is_rectilinear(self) -> bool:
        first, second = (self.field[name].dims for name in self.axes[:2])
        return len(first) == len(second) == 1 and first != second

    @property
    def dims_by_axis(self) -> tuple[str, ...]:
        """The horizontal dimensions come first, unless the grid is Cartesian and rectilinear."""
        return tuple(dict.fromkeys(dim for name in self.axes for dim in self.field[name].dims))

    def _says_radians(self, name: str) -> bool:
        return self.on_sphere and name in self.axes[:2] and str(self.field[name].attrs.get("units"))[:3] == "rad"

    @property
    def is_from_radians(self) -> bool:
        return not self.is_rectilinear and self._says_radians(self.axes[0])

    def values(self, name: str) -> np.ndarray:
        values = host_array(name, self.field[name]).astype(float)
        return np.degrees(values) if self._says_radians(name) and not self.is_rectilinear else values

    def check_degrees(self) -> None:
        """A globe in radians would pass for a patch of the Gulf of Guinea."""
        north, east = map(self.values, self.axes[:2])
        if not self.on_sphere or self.is_from_radians or not may_be_radians(north, east):
            return
        unnamed = "units" not in self.field[self.axes[0]].attrs
        globe = north.min() < -1.3 and north.max() > 1.3 and 5.8 < np.ptp(east) < 6.29
        if self._says_radians(self.axes[0]) or (unnamed and globe):
            See.GRIDS.warn(
                f"`field`: {self.axes[:2]} look like radians, and are read as degrees. Convert them with `np.degrees`, "
                "and give them the units degrees_north and degrees_east."
            )

    def spread(self, values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
        """Values along some dimensions, for each cell of the flattened field."""
        return type(self.field.variable)(dims, values).set_dims(dict(self.field.sizes)).values.ravel()


def _role(coordinate: Any) -> str | None:
    return role_of(coordinate.name, coordinate.attrs.get("standard_name"), coordinate.attrs.get("units"))


def role_by_name(name: Any) -> str | None:
    found = _MODEL_NAMES.fullmatch(str(name).lower())
    return role_of(name, found and found["stem"])


def _any_role(coordinate: Any) -> str | None:
    return _role(coordinate) or role_by_name(coordinate.name)


def _direction(coordinate: Any) -> str | None:
    clues = {str(each).lower() for each in (coordinate.name, *map(coordinate.attrs.get, ("standard_name", "axis")))}
    return next((way for way, names in _PLANE.items() if names & clues), None)


def _pairs(field: Any, kind_of: Any, kinds: tuple[str, str]) -> list[tuple[str, str]]:
    """Coordinates of the two kinds that span the same dimensions."""
    first, second = ([each for each in field.coords.values() if each.ndim and kind_of(each) == kind] for kind in kinds)
    return [(one.name, other.name) for one in first for other in second if set(one.dims) == set(other.dims)]


def _along(field: Any, dim: str) -> Any:
    """The coordinate that places a dimension's cells: a latitude or longitude along it, or else its own.

    There is none along a list, which has both. A section has both too, and numbers of its own, which place it.
    """
    own = field[dim] if dim in field.coords else None
    if any(field[name].dims == (dim,) for name, _ in _pairs(field, _any_role, ROLES)):
        return own if own is not None and own.dtype.kind in "iuf" and not _any_role(own) else None
    along = sorted((each for each in field.coords.values() if each.dims == (dim,)), key=lambda each: each.name != dim)
    return next((each for each in along if _role(each)), own)


def _rectilinear_axes(field: Any) -> tuple[str, ...] | None:
    along = [_along(field, dim) for dim in field.dims]
    if len(along) not in (2, 3) or any(each is None or each.dtype.kind in "UST" for each in along):
        return None
    if any(each.dtype == object and isinstance(each.values[0], str | tuple) for each in along):
        return None
    roles = {_role(each): each.name for each in along}
    sphere = [roles[role] for role in ROLES if role in roles]
    if len(sphere) == 1:
        raise See.GRIDS.bad_value(
            f"`field`: got {sphere[0]!r} alone, expected both latitude and longitude, or neither."
        )
    axes = (*sphere, *(each.name for each in along if each.name not in sphere))
    if not sphere and (ignored := _pairs(field, _any_role, ROLES)):
        See.GRIDS.warn(
            f"`field` has {'two-dimensional ' * (field[ignored[0][0]].ndim == 2)}latitudes and longitudes, which are "
            f"ignored: the Grid is Cartesian. Give `axes={ignored[0]}` to use them, or `axes={axes}` to keep "
            "these."
        )
    return axes


def _horizontal_axes(field: Any) -> tuple[str, str]:
    pairs = _pairs(field, _role, ROLES) or _pairs(field, _any_role, ROLES) or _pairs(field, _direction, ("x", "y"))
    if len(pairs) > 1:
        raise See.GRIDS.bad_value(f"`field` has several positions, {pairs}. Choose one with `axes=`.")
    if not pairs:
        raise See.GRIDS.bad_value(
            f"`field`: got the dimensions {field.dims} and the coordinates {tuple(field.coords)}, expected two or "
            "three dimensions besides time, each with a coordinate; or a latitude and a longitude, or x and y, that "
            "span the same one or two dimensions. Name other coordinates with `axes=`."
        )
    return pairs[0]


def _chosen_axes(field: Any, axes: Any) -> tuple[str, ...]:
    names = tuple(axes) if isinstance(axes, list | tuple) else ()
    if len(set(names)) != len(names) or len(names) not in (2, 3) or any(name not in field.coords for name in names):
        raise See.GRIDS.bad_value(
            f"`axes`: got {axes!r}, expected two or three of the coordinates {tuple(field.coords)}."
        )
    roles = [_any_role(field[name]) for name in names]
    if any(roles) and tuple(roles[:2]) != ROLES:
        raise See.GRIDS.bad_value(
            f"`axes`: got {names}, expected the latitude first and the longitude second, or neither."
        )
    return names


def _with_vertical(field: Any, axes: tuple[str, ...]) -> tuple[str, ...]:
    spanned = {dim for name in axes for dim in field[name].dims}
    rest = [dim for dim in field.dims if dim not in spanned]
    if len(axes) + len(rest) > 3 or any(dim not in field.coords for dim in rest):
        raise See.GRIDS.bad_value(
            f"`field`: besides time and the dimensions of {axes} it has {tuple(rest)}, expected at most one vertical "
            "in all, with a coordinate. Name that in `axes=`, number the levels with `assign_coords`, or select one."
        )
    axes = (*axes, *rest)
    first, second, *vertical = (field[name].dims for name in axes)
    alike, crossed = set(first) == set(second) and len(first) in (1, 2), len(first) == len(second) == 1
    if not (alike or crossed) or any(len(dims) != 1 or dims[0] in (*first, *second) for dims in vertical):
        spans = {name: field[name].dims for name in axes}
        raise See.GRIDS.bad_value(
            f"`axes`: got {spans}, expected two coordinates that span one or two dimensions, and maybe a vertical "
            "along another. Levels whose depth varies from cell to cell must be given by their number."
        )
    return axes


def _first_time(field: Any, times: list[str]) -> Any:
    return field.isel(dict.fromkeys(times, 0), drop=True)


def _is_model_time(field: Any, dim: str) -> bool:
    return str(dim).lower().startswith("time") or field[dim].attrs.get("axis") == "T"


def placement_of(whole: Any, axes: Any) -> Placement:
    stacked = [dim for dim in whole.dims if getattr(whole.indexes.get(dim), "nlevels", 1) > 1]
    whole = whole.reset_index(stacked) if stacked else whole
    times = [axis.name for axis in axes_of(whole) or () if axis.is_time]
    field = _first_time(whole, times)
    found = _rectilinear_axes(field) if axes is None else None
    if found is None:
        times += [dim for dim in field.dims if _is_model_time(field, dim)]
        field = _first_time(whole, times)
        found = _with_vertical(field, _horizontal_axes(field) if axes is None else _chosen_axes(field, axes))
        on_sphere = _any_role(field[found[0]]) == "latitude"
    else:
        on_sphere = _role(field[found[0]]) == "latitude"
    for name in found:
        if not whole[name].variable.broadcast_equals(field[name].variable):
            raise See.GRIDS.bad_value(
                f"`field`: its coordinate {name!r} changes with time, expected cells that stay in place."
            )
    land = np.isnan(host_array("field", whole).astype(float)).any(tuple(map(whole.dims.index, times)))
    if land.all():
        raise See.GRIDS.bad_value("`field`: every cell is NaN at some time. Pass one time at which only land is.")
    placement = Placement(field, land, found, on_sphere)
    # A list keeps its stations' names and heights.
    kept = {*field.dims, *found} | {name for name in field.coords if field[name].ndim and not placement.is_rectilinear}
    return placement._replace(field=field.drop_vars(set(field.coords) - kept))
