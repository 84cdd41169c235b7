"""A field's geometry, read from a DataArray."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.data.host import host_array
from .._base.kernels.draws import stream_key
from .._base.labels import Axis, Labels, Space, axes_of, role_of, space_of
from .._base.labels.matching import is_rearranged, listed
from .._base.manual import See
from .._base.tracing.cache import compiled
from .._driver.naming import leaf_names, leaf_spaces, require_one_run
from .._driver.result import labels_of
from .._driver.xarray import require_xarray
from .._problem.binding import with_fields
from .._problem.random_field import RandomField
from ..localization import Localization
from ..localization._geometry import on_unit_sphere
from .coordinates import ROLES, may_be_radians, placement_of, role_by_name
from .interpolation import PointValues, Stencil, on_grid
from .mesh import Mesh, mesh_of
from .reports import cycles_of, padded
from .variables import AllPoints, OwnPoints, VariableValues, by_variable, columns_of, joined, rows_of

_FIELDS = ("mean", "std", "forecast_mean", "forecast_std", "quantiles", "saved_ensemble", "saved_forecast")


def _as_table(points: Any) -> Any:
    """A DataArray whose columns have names, as a DataFrame."""
    named = hasattr(points, "to_pandas") and points.ndim == 2 and points[points.dims[1]].dtype.kind in "OUT"
    return points.to_pandas() if named else points


def _variables(points: Any) -> dict:
    if not isinstance(points, Mapping) or not points:
        raise See.GRIDS.bad_value("`points`: expected a dict with the points of at least one variable.")
    return {name: OwnPoints(own, name) if callable(own) else _as_table(own) for name, own in points.items()}


class Grid:
    """The positions and the land of a field. A state is an array of the field's own `shape`.

    Args:
        field: a DataArray, maybe with a vertical and a time. It has a coordinate for each dimension; or latitude and
            longitude, or x and y, on two dimensions or along one. Cells that are NaN (at any time) are land.
        sphere_radius: gives distances their unit, if the positions are latitudes and longitudes.
        axes: the names of the coordinates to use, if the field has several or they are not recognised.
        max_gap: for a list of cells, the longest distance to interpolate across. By default it follows their spacing.

    Attributes:
        axes: the coordinates in the order of a point's columns: latitude and longitude, or x and y, and then the
            vertical. A Cartesian rectilinear grid has them in the order of its dimensions.
        positions: of each cell of the flattened field, in those columns.
    """

    def __init__(
        self,
        field: Any,
        *,
        sphere_radius: float = 6371.0,
        axes: Sequence[str] | None = None,
        max_gap: float | None = None,
    ):
        checks.instance("field", field, require_xarray().DataArray, "an xarray DataArray")
        placement = placement_of(field, axes)
        self._field, self._dims_by_axis = placement.field, placement.dims_by_axis
        self._is_from_radians = placement.is_from_radians
        self.land: np.ndarray = placement.land
        self.axes: tuple[str, ...] = placement.axes
        self.dims: tuple[str, ...] = self._field.dims
        self.shape: tuple[int, ...] = self._field.shape
        self.sphere_radius = (
            float(checks.number("sphere_radius", sphere_radius, above=0)) if placement.on_sphere else None
        )
        self._space: Any = space_of(self._field, axes_of(self._field) or (), self.shape)
        spans = [self._field[name].dims for name in self.axes]
        self._is_list = spans[0] == spans[1] and len(spans[0]) == 1
        gap, columns = self._chord(max_gap), [placement.values(name) for name in self.axes]
        self._stencil: Stencil | Mesh
        if placement.is_rectilinear:
            self._stencil = Stencil.of(placement)
        else:
            self._stencil, horizontal = mesh_of(placement, gap)
            columns[:2], spans[1] = np.moveaxis(horizontal, -1, 0), spans[0]
        self.positions: np.ndarray = np.stack(list(map(placement.spread, columns, spans)), 1)
        placement.check_degrees()

    def _chord(self, max_gap: float | None) -> float | None:
        if max_gap is None:
            return None
        if not self._is_list:
            raise See.GRIDS.bad_value(
                "`max_gap` is for a list of cells. This field's rows and columns tell its neighbours."
            )
        gap = np.inf if max_gap == np.inf else float(checks.number("max_gap", max_gap, above=0))
        return gap if self.sphere_radius is None else 2 * float(np.sin(min(gap / self.sphere_radius, np.pi) / 2))

    def _labels(self, points: Any = None) -> Labels:
        """For what is built on this grid, so that a run puts its state and its readings in the same order."""
        rows = rows_of(points)
        if isinstance(points, dict):
            named = {name: rows_of(own) for name, own in points.items()}
            if any(map(callable, points.values())):
                parts = tuple((name, None if own is None else tuple(own)) for name, own in named.items())
                return Labels(grid=self._space, variables=parts)
            rows = columns_of({name: range(len(points[name])) if own is None else own for name, own in named.items()})
        return Labels(grid=self._space, points=None if rows is None else Space((len(rows),), (Axis(None, rows),)))

    def __repr__(self) -> str:
        return (
            f"Grid({dict(zip(self.dims, self.shape, strict=True))}, {self.land.mean():.0%} land, points as {self.axes})"
        )

    def _columns(self, name: str, table: Any) -> list:
        found: list = []
        for i, dim in enumerate(self.axes):
            role = ROLES[i] if self.sphere_radius and i < 2 else None
            alike = [label for label in table.columns if role and role_by_name(label) == role]
            matches = [dim] if dim in table.columns else [label for label in alike if role_of(label)] or alike
            if len(matches) != 1:
                raise See.GRIDS.bad_value(
                    f"`{name}`: got the columns {list(table.columns)}, expected one for each of {self.axes}."
                )
            found += matches
        return found

    def _points(self, points: Any, name: str = "points") -> np.ndarray:
        points = _as_table(points)
        array = host_array(name, points[self._columns(name, points)] if hasattr(points, "columns") else points)
        if array.ndim != 2 or array.shape[1] != len(self.axes):
            raise See.GRIDS.bad_value(f"`{name}`: got shape {array.shape}, expected rows of {self.axes}.")
        array = array.astype(float)
        if self._is_from_radians and may_be_radians(*array.T[:2]) and not may_be_radians(*self.positions.T[:2]):
            See.GRIDS.warn(
                f"`{name}` look like radians, as the field's coordinates are, but points are read as degrees."
            )
        return array

    def _corners(self, points: np.ndarray) -> tuple[Any, ...]:
        with np.errstate(invalid="ignore", over="ignore"):
            return self._stencil.corners(points, np)

    def _misplaced(self, inside: np.ndarray, at_sea: np.ndarray, labels: Any) -> tuple[np.ndarray, str]:
        kinds = {
            "outside the grid" + " or in a gap between its cells (see `max_gap=`)" * self._is_list: ~inside,
            "on land" + " (by a cell that is NaN at some time)" * self._is_list: inside & ~at_sea,
        }
        return ~(inside & at_sea), "; ".join(
            f"{where}: {listed(labels[bad])}" for where, bad in kinds.items() if bad.any()
        )

    def _h(self, name: str, points: Any, leaf: Any) -> PointValues:
        if callable(points):
            labels = self._labels().having(moving=True)
            return PointValues(None, checks.function(name, points), self._stencil, leaf, self.shape, labels)
        array = self._points(points := _as_table(points), name)
        cells, weights, inside, at_sea = self._corners(array)
        bad, where = self._misplaced(
            inside, at_sea, points.index if hasattr(points, "columns") else np.arange(len(array))
        )
        if bad.any():
            raise See.GRIDS.bad_value(
                f"`{name}`, read as {self.axes}, are {where}. Check the order of the columns, or leave them out."
            )
        labels = self._labels(points)
        if labels.points is None and name == "points":  # One of several variables has its labels from the dict.
            labels = labels.having(points=self._as_cells(points))
        return PointValues((cells, weights), None, None, leaf, self.shape, labels)

    def _as_cells(self, points: Any) -> Space | None:
        """Labels for points that are a whole list in another order, or its readings would be put in the Grid's."""
        index = self._space.axes[0].index
        if callable(points) or self.shape != (len(points),) or index is None or rows_of(points) is not None:
            return None
        cells, weights, _, _ = self._corners(points := self._points(points))
        nearest = cells[np.arange(len(cells)), weights.argmax(1)]
        if (self.positions[nearest] == self.positions).all() or np.allclose(points, self.positions, 1e-7, 0):
            return None
        if len(set(nearest)) == len(nearest):
            return Space(self.shape, (self._space.axes[0].at(index[nearest]),))
        if np.median(weights.max(1)) > 0.99:
            See.GRIDS.warn(
                "`points` has as many rows as the list, but not one for each of the Grid's cells. Readings with the "
                "cells' labels will be put in the Grid's order. Give the points as a DataFrame with names for its rows."
            )
        return None

    def h(self, points: Any, *, leaf: Any = None) -> Callable:
        """The field at points, interpolated linearly between the cells that are not land.

        Args:
            points: rows of `axes`, a DataFrame with such columns, or a function of the cycle's inputs that gives
                rows. Longitudes may follow any convention. For several fields of a dict state, a dict of those.
            leaf: the field's key, if the state is a dict and only one field is observed.
        """
        if not isinstance(points, Mapping):
            return self._h("points", points, leaf)
        if leaf is not None:
            raise See.GRIDS.bad_value("Got both a dict of `points` and `leaf=`. The dict's keys name the leaves.")
        points = _variables(points)
        parts = tuple(self._h(f"points[{name!r}]", own, name) for name, own in points.items())
        return VariableValues(parts, tuple(points), self._labels(points))

    def localization(self, points: Any, half_width: Any = None, *, state: Any = None, **options: Any) -> Localization:
        """For observations at `points`, as in `h`. The other options are those of `Localization`.

        Args:
            half_width: in km on the Earth. With a third dimension, (horizontal, vertical).
            state: for a PyTree state, one like it with True for each field and False for each global leaf. With a
                dict of `points` it is needed only if the state has other leaves too.
        """
        import pandas

        sensors: Any
        if isinstance(points, Mapping):
            points = _variables(points)
            state, labels = dict.fromkeys(points, True) if state is None else state, self._labels(points)
            parts = [own if callable(own) else self._points(own, f"points[{name!r}]") for name, own in points.items()]
            rows, order = labels.points and labels.points.axes[0].index, None
            sensors = AllPoints(tuple(parts)) if rows is None else pandas.DataFrame(np.concatenate(parts), rows)
        else:
            labels, sensors = self._labels(), points if callable(points) else self._points(points := _as_table(points))
            sensors = pandas.DataFrame(sensors, points.index) if hasattr(points, "columns") else sensors
            order = self._as_cells(points)
        coords = (
            self.positions if state is None else jax.tree.map(lambda local: self.positions if local else None, state)
        )
        found = Localization(coords, sensors, half_width, sphere_radius=self.sphere_radius, **options)
        return with_fields(found, _built_on=labels.having(points=order))

    def readings(self, points: Mapping, values: Mapping) -> Any:
        """`ys` for a dict of `points`: a DataFrame whose columns are (variable, sensor), in the order that `h` has.

        Args:
            values: for each variable, its (cycles, sensors). Sensors and times are matched by their labels, and a
                variable is NaN at the times that only others have.
        """
        return joined(_variables(points), values)

    def reports(
        self,
        table: Any,
        *,
        value: str = "value",
        time: str = "time",
        times: Any = None,
        extra: Sequence[str] = (),
        variable: str | None = None,
        variables: Any = None,
    ) -> tuple[Any, dict[str, Any]]:
        """`ys` and `inputs` from a DataFrame of reports, with the positions in `inputs["where"]`.

        Reports on land, outside the grid or outside the times are left out, with a warning that names their rows. So
        is one that repeats another's time, position, value and `extra`.

        Args:
            times: of the cycles; each report goes to the nearest. By default the reports' own, if evenly spaced.
            extra: more columns to put in `inputs`, such as each report's error.
            variable: the column that names each report's variable, if there are several. The columns of `ys` are
                then (variable, sensor), and `inputs["where"]` is a dict.
            variables: those to keep, in the order that `h` has them. The dict of its `points` will do. By default
                all, sorted. If only this is given, the column is "variable".
        """
        import pandas

        checks.instance("table", table, pandas.DataFrame, "a pandas DataFrame")
        variable = "variable" if variable is None and variables is not None else variable
        for name in (time, value, *extra, *([] if variable is None else [variable])):
            checks.choice("table's column", name, list(table.columns))
        table = table[table[value].notna()]
        (cycles, cycle), points = cycles_of(table[time], times), self._points(table)
        names, kind = ([None], 0 * cycle) if variable is None else by_variable(table[variable], variables)
        numbers = np.column_stack([points, *(host_array(name, table[name]) for name in (value, *extra))])
        repeated = pandas.DataFrame(numbers).assign(time=table[time].to_numpy(), kind=kind).duplicated().to_numpy()
        _, _, inside, at_sea = self._corners(points)
        bad, where = self._misplaced(inside, at_sea, table.index)
        others = {
            "outside the times": cycle < 0,
            "of other variables": kind < 0,
            "repeats of other reports": repeated & ~bad & (cycle >= 0) & (kind >= 0),
        }
        where = "; ".join(
            filter(
                None, [where, *(f"{why}: {listed(table.index[rows])}" for why, rows in others.items() if rows.any())]
            )
        )
        if not (kept := ~np.any([bad, *others.values()], 0)).any():
            raise See.REPORTS.bad_value(f"`table`: no report is usable. The rows are {where or 'all empty'}.")
        if where:
            See.REPORTS.warn(f"{(~kept).sum()} of {len(kept)} reports were left out. The rows are {where}.")
        # Every variable gets as many slots, so that batches of one width have the same columns.
        slots = padded((cycle * len(names) + kind)[kept], numbers[kept], len(cycles) * len(names))
        by_cycle, axes = slots.reshape(len(cycles), -1, slots.shape[2]), len(self.axes)
        inputs: dict[str, Any] = {"where": by_cycle[..., :axes]}
        ys = pandas.DataFrame(by_cycle[..., axes], cycles.rename(time))
        if variable is not None:
            inputs["where"] = dict(zip(names, np.split(inputs["where"], len(names), 1), strict=True))
            ys.columns = columns_of(dict.fromkeys(names, range(slots.shape[1])))
        return ys, inputs | {name: by_cycle[..., axes + 1 + i] for i, name in enumerate(extra)}

    def values(self, field: Any) -> Any:
        """A number, or a DataArray on this grid in any order of dimensions and labels, as an array of `shape`."""
        if checks.is_traced(field):
            return field
        array = on_grid(field, self._space)
        if array.shape not in ((), self.shape):
            raise See.GRIDS.bad_value(
                f"Got a field of shape {array.shape}, expected a number or the Grid's shape, {self.shape}."
            )
        return array

    def noise(self, *, std: Any, length: Any) -> Any:
        """Smooth model noise, for the `std=` of `GaussianDynamics` or one leaf of it.

        Args:
            std: a number or a field.
            length: the correlation at a distance r is exp(−r² / (2 length²)). Given like a half-width.
        """
        std = self.values(std)
        std = checks.number(
            "std",
            std if checks.is_traced(std) or not std.ndim else np.where(self.land, 0, std),
            at_least=0,
            scalar=False,
        )
        lengths, points = checks.number("length", length, above=0, scalar=False), self.positions
        wanted = len(self.axes) - (self.sphere_radius is not None)
        if lengths.shape != (wanted,) and (lengths.ndim or wanted == 2 and self.sphere_radius):
            raise See.GRIDS.bad_value(
                f"`length`: got shape {lengths.shape}, expected {wanted} numbers for {self.axes}."
            )
        if self.sphere_radius is not None:
            points = np.column_stack([self.sphere_radius * on_unit_sphere(*points.T[:2]), points[:, 2:]])
            lengths = lengths.ravel()[np.array([0, 0, 0, 1])[: points.shape[1]]]
        scaled = jnp.asarray(points - points.mean(0), lengths.dtype) / lengths.reshape(1, -1)
        return RandomField(std, scaled.reshape(*self.shape, -1), self._labels())

    def ensemble(
        self, members: int, *, mean: Any = 0.0, std: Any, length: Any, key: PRNGKeyArray
    ) -> Float[Array, "members ..."]:
        """Smooth random fields around `mean`, with NaN on land. `std` and `length` are as in `noise`."""
        field, members = self.noise(std=std, length=length), checks.count("members", members)
        draws = _unit(field, stream_key(checks.random_key(key), b"grid"), members).reshape(members, *self.shape)
        mean, std = (
            jnp.broadcast_to(jnp.asarray(each, draws.dtype), draws.shape) for each in (self.values(mean), field.std)
        )
        return jnp.where(self.land[None], jnp.nan, mean + std * draws)

    def to_xarray(self, result: Any, *, leaf: Any = None) -> Any:
        """A result as a Dataset with the field's coordinates and units, or one field as a DataArray."""
        keep = {name: value for name, value in self._field.attrs.items() if name == "units"}
        coords = {
            name: (each.dims, each.values, {key: value for key, value in each.attrs.items() if key != "bounds"})
            for name, each in self._field.coords.items()
        }
        if not hasattr(result, "to_xarray") or hasattr(result, "iloc"):
            return require_xarray().DataArray(self.values(result), coords, self.dims, self._field.name, keep)
        require_one_run("result", np.shape(result.status.code))
        state = result.mean if result.mean is not None else result.state.ensemble
        spaces = leaf_spaces(state, labels_of(result))
        if any(space and is_rearranged(space.axes, self._space.axes) for space in spaces.values()):
            See.GRIDS.warn(
                "`result` is from an ensemble that has the Grid's labels in another order, and keeps its own. If its h "
                "came from this Grid, it read the wrong cells: give the members the Grid's order."
            )
            return result.to_xarray()
        fields = {name: leaf for name, leaf in leaf_names(state).items() if leaf.shape[1:] == self.shape}
        if not fields:
            raise See.GRIDS.bad_value(f"`result` has no field of the Grid's shape, {self.shape}.")
        dataset = result.to_xarray(dims=dict.fromkeys(fields, self.dims))
        # A list without an index was matched by its latitudes, which are no names for its cells.
        unnamed = [dim for dim in self.dims if self._is_list and dim not in coords and dataset[dim].dtype.kind == "f"]
        dataset = dataset.drop_vars(unnamed).assign_coords(coords)
        # Only one of several fields can be the one whose units are known.
        for name in fields if len(fields) == 1 else fields.keys() & {leaf or self._field.name}:
            for variable in {f"{stem}_{name}".rstrip("_") for stem in _FIELDS} & set(dataset):
                dataset[variable].attrs.update(keep)
        return dataset


_unit = compiled(RandomField.unit)
