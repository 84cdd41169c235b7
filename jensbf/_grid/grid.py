"""A field's geometry, read from a DataArray."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.data.host import host_array
from .._base.kernels.draws import stream_key
from .._base.labels import Axis, Labels, Space, align, axes_of, role_of, space_of
from .._base.labels.matching import is_rearranged, listed
from .._base.tracing.cache import compiled
from .._base.warnings import warn
from .._driver.naming import leaf_names, leaf_spaces, require_one_run
from .._driver.result import labels_of
from .._driver.xarray import require_xarray
from .._problem.binding import with_fields
from .._problem.random_field import RandomField
from ..localization import Localization
from ..localization._geometry import on_unit_sphere
from .interpolation import Line, PointValues, Stencil
from .reports import cycles_of, padded

_ROLES = ("latitude", "longitude")
_FIELDS = ("mean", "std", "forecast_mean", "forecast_std", "quantiles", "saved_ensemble", "saved_forecast")


def _role(coordinate: Any) -> str | None:
    return role_of(coordinate.name, coordinate.attrs.get("standard_name"), coordinate.attrs.get("units"))


def _positions_along(field: Any, dim: str) -> Any:
    """The coordinate that places a dimension's cells: a latitude or longitude along it, or else its own."""
    along = sorted((each for each in field.coords.values() if each.dims == (dim,)), key=lambda each: each.name != dim)
    return next((each for each in along if _role(each)), field[dim] if dim in field.coords else None)


def _as_table(points: Any) -> Any:
    """A DataArray whose columns have names, as a DataFrame."""
    named = hasattr(points, "to_pandas") and points.ndim == 2 and points[points.dims[1]].dtype.kind in "OUT"
    return points.to_pandas() if named else points


class Grid:
    """The positions and the land of a field. A state is an array of the field's own `shape`.

    Args:
        field: a DataArray with two or three dimensions, each with a coordinate, and maybe time besides. Cells that
            are NaN (at any time) are land.
        sphere_radius: gives distances their unit, if two dimensions are latitude and longitude.

    Attributes:
        axes: the dimensions in the order of a point's columns: latitude, longitude and the vertical on a sphere,
            and otherwise the field's own.
        positions: of each cell of the flattened field, in those columns.
    """

    def __init__(self, field: Any, *, sphere_radius: float = 6371.0):
        checks.instance("field", field, require_xarray().DataArray, "an xarray DataArray")
        times = tuple(i for i, axis in enumerate(axes_of(field) or ()) if axis.is_time)
        self.land: np.ndarray = np.isnan(host_array("field", field).astype(float)).any(times)
        self._field = field.isel({field.dims[i]: 0 for i in times}, drop=True)
        self.dims: tuple[str, ...] = self._field.dims
        self.shape: tuple[int, ...] = self._field.shape
        along = {dim: _positions_along(self._field, dim) for dim in self.dims}
        if len(self.dims) not in (2, 3) or any(each is None for each in along.values()):
            raise ValueError(
                f"`field`: got the dimensions {self.dims}, expected two or three besides time, "
                "each with a coordinate. Curvilinear grids need a Localization and an h of your own."
            )
        if self.land.all():
            raise ValueError("`field`: every cell is NaN at some time. Pass one time at which only land is.")
        roles = {_role(each): dim for dim, each in along.items()}
        sphere = [roles[role] for role in _ROLES if role in roles]
        if len(sphere) == 1:
            raise ValueError(f"`field`: got {sphere[0]!r} alone, expected both latitude and longitude, or neither.")
        if not sphere and any(_role(each) and each.ndim > 1 for each in field.coords.values()):
            warn("`field` has two-dimensional latitudes and longitudes, which are ignored: the Grid is Cartesian.")
        self.sphere_radius = float(checks.number("sphere_radius", sphere_radius, above=0)) if sphere else None
        self._dims_by_axis = (*sphere, *(dim for dim in self.dims if dim not in sphere))
        self.axes: tuple[str, ...] = tuple(along[dim].name for dim in self._dims_by_axis)
        self._field = self._field.drop_vars(set(self._field.coords) - {*self.dims, *self.axes})
        self._space: Any = space_of(self._field, axes_of(self._field) or (), self.shape)
        self._place({dim: host_array(dim, each).astype(float) for dim, each in along.items()})

    def _place(self, values: dict[str, np.ndarray]) -> None:
        cells = dict(zip(self.dims, np.meshgrid(*values.values(), indexing="ij"), strict=True))
        self.positions: np.ndarray = np.stack([cells[dim].ravel() for dim in self._dims_by_axis], 1)
        on_sphere, named = self.sphere_radius is not None, zip(self.axes, self._dims_by_axis, strict=True)
        lines = [Line.of(name, values[dim], on_sphere and i == 1) for i, (name, dim) in enumerate(named)]
        if on_sphere:
            lines[0] = lines[0].to_the_poles(lines[1].is_circle)
        strides = tuple(math.prod(self.shape[self.dims.index(dim) + 1 :]) for dim in self._dims_by_axis)
        self._stencil = Stencil(tuple(lines), self.land.ravel(), strides)  # type: ignore[arg-type]

    def _labels(self, points: Any = None) -> Labels:
        """For what is built on this grid, so that a run puts its state and its readings in the same order."""
        rows = Axis(None, points.index) if hasattr(points, "columns") else None
        named = rows is not None and not rows.is_row_numbers and rows.index.is_unique
        return Labels(grid=self._space, points=Space((len(points),), (rows,)) if rows and named else None)

    def __repr__(self) -> str:
        return (
            f"Grid({dict(zip(self.dims, self.shape, strict=True))}, {self.land.mean():.0%} land, points as {self.axes})"
        )

    def _columns(self, name: str, table: Any) -> list:
        found = []
        for i, dim in enumerate(self.axes):
            role = _ROLES[i] if self.sphere_radius and i < 2 else None
            matches = (
                [dim] if dim in table.columns else [label for label in table.columns if role and role_of(label) == role]
            )
            if len(matches) != 1:
                raise ValueError(
                    f"`{name}`: got the columns {list(table.columns)}, expected one for each of {self.axes}."
                )
            found += matches
        return found

    def _points(self, points: Any) -> np.ndarray:
        points = _as_table(points)
        array = host_array("points", points[self._columns("points", points)] if hasattr(points, "columns") else points)
        if array.ndim != 2 or array.shape[1] != len(self.axes):
            raise ValueError(f"`points`: got shape {array.shape}, expected rows of {self.axes}.")
        return array.astype(float)

    def _misplaced(self, points: np.ndarray, labels: Any) -> tuple[np.ndarray, str]:
        with np.errstate(invalid="ignore"):
            _, _, inside, at_sea = self._stencil.corners(points, np)
        kinds = {"outside the grid": ~inside, "on land": inside & ~at_sea}
        return ~(inside & at_sea), "; ".join(
            f"{where}: {listed(labels[bad])}" for where, bad in kinds.items() if bad.any()
        )

    def h(self, points: Any, *, leaf: Any = None) -> Callable:
        """The field at points, interpolated linearly between the cells that are not land.

        Args:
            points: rows of `axes`, a DataFrame with such columns, or a function of the cycle's inputs that gives
                rows. Longitudes may follow any convention.
            leaf: the field's key, if the state is a dict.
        """
        if callable(points):
            return PointValues(None, checks.function("points", points), self._stencil, leaf, self.shape, self._labels())
        array = self._points(points := _as_table(points))
        bad, where = self._misplaced(array, points.index if hasattr(points, "columns") else np.arange(len(array)))
        if bad.any():
            raise ValueError(f"`points`, read as {self.axes}, are {where}. Leave them out.")
        return PointValues(self._stencil.corners(array, np)[:2], None, None, leaf, self.shape, self._labels(points))

    def localization(self, points: Any, half_width: Any, *, state: Any = None, **options: Any) -> Localization:
        """For observations at `points`, as in `h`. The other options are those of `Localization`.

        Args:
            half_width: in km on the Earth. With a third dimension, (horizontal, vertical).
            state: for a PyTree state, one like it with True for each field and False for each global leaf.
        """
        coords = (
            self.positions if state is None else jax.tree.map(lambda local: self.positions if local else None, state)
        )
        sensors = points if callable(points) else self._points(points := _as_table(points))
        if hasattr(points, "columns"):
            sensors = type(points)(sensors, points.index)
        found = Localization(coords, sensors, half_width, sphere_radius=self.sphere_radius, **options)
        return with_fields(found, _built_on=self._labels())

    def reports(
        self, table: Any, *, value: str = "value", time: str = "time", times: Any = None, extra: Sequence[str] = ()
    ) -> tuple[Any, dict[str, np.ndarray]]:
        """`ys` and `inputs` from a DataFrame of reports, with the positions in `inputs["where"]`.

        Reports on land, outside the grid or outside the times are left out, with a warning that names their rows. So
        is one that repeats another's time, position, value and `extra`.

        Args:
            times: of the cycles; each report goes to the nearest. By default the reports' own, if evenly spaced.
            extra: more columns to put in `inputs`, such as each report's error.
        """
        import pandas

        checks.instance("table", table, pandas.DataFrame, "a pandas DataFrame")
        for name in (time, value, *extra):
            checks.choice("table's column", name, list(table.columns))
        table = table[table[value].notna()]
        (cycles, cycle), points = cycles_of(table[time], times), self._points(table)
        numbers = np.column_stack([points, *(host_array(name, table[name]) for name in (value, *extra))])
        repeated = pandas.DataFrame(numbers).assign(time=table[time].to_numpy()).duplicated().to_numpy()
        bad, where = self._misplaced(points, table.index)
        others = {"outside the times": cycle < 0, "repeats of other reports": repeated & ~bad & (cycle >= 0)}
        where = "; ".join(
            filter(
                None, [where, *(f"{why}: {listed(table.index[rows])}" for why, rows in others.items() if rows.any())]
            )
        )
        if not (kept := ~bad & ~repeated & (cycle >= 0)).any():
            raise ValueError(f"`table`: no report is usable. The rows are {where or 'all empty'}.")
        if where:
            warn(f"{(~kept).sum()} of {len(kept)} reports were left out. The rows are {where}.")
        by_cycle, axes = padded(cycle[kept], numbers[kept], len(cycles)), len(self.axes)
        inputs = {"where": by_cycle[..., :axes]} | {name: by_cycle[..., axes + 1 + i] for i, name in enumerate(extra)}
        return pandas.DataFrame(by_cycle[..., axes], cycles.rename(time)), inputs

    def values(self, field: Any) -> Any:
        """A number, or a DataArray on this grid in any order of dimensions and labels, as an array of `shape`."""
        if checks.is_traced(field):
            return field
        array = align("field", host_array("field", field), axes_of(field), self._space.axes, "the Grid")
        if array.shape not in ((), self.shape):
            raise ValueError(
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
            raise ValueError(f"`length`: got shape {lengths.shape}, expected {wanted} numbers for {self.axes}.")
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
            warn(
                "`result` is from an ensemble that has the Grid's labels in another order, and keeps its own. If its h "
                "came from this Grid, it read the wrong cells: give the members the Grid's order."
            )
            return result.to_xarray()
        fields = {name: leaf for name, leaf in leaf_names(state).items() if leaf.shape[1:] == self.shape}
        if not fields:
            raise ValueError(f"`result` has no field of the Grid's shape, {self.shape}.")
        dataset = result.to_xarray(dims=dict.fromkeys(fields, self.dims)).assign_coords(coords)
        # Only one of several fields can be the one whose units are known.
        for name in fields if len(fields) == 1 else fields.keys() & {leaf or self._field.name}:
            for variable in {f"{stem}_{name}".rstrip("_") for stem in _FIELDS} & set(dataset):
                dataset[variable].attrs.update(keep)
        return dataset


_unit = compiled(RandomField.unit)
