"""A result as an xarray Dataset."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.labels import Axis, Labels, Space
from .._base.labels.times import decoded
from .._base.manual import See
from .naming import leaf_names, leaf_spaces, require_one_run

FORMAT_VERSION = 1
_RESERVED = {"obs", "quantile", "member", "forecast_member"}


def coordinate_of(dim: str, axis: Axis) -> tuple[str, np.ndarray, dict[str, Any]]:
    """The labels in a form that NetCDF can hold."""
    index, attrs = axis.index, dict(axis.attrs)
    if axis.has_dates and (dates := decoded(axis)) is not None:
        index = dates.to_timestamp() if hasattr(dates, "to_timestamp") else dates
    if getattr(index, "tz", None) is not None:
        return dim, np.asarray(index.tz_convert(None)), attrs | {"timezone": "UTC", "original_timezone": str(index.tz)}
    values = np.asarray(index)
    return dim, np.array(list(map(str, values))) if values.dtype == object and not axis.has_dates else values, attrs


def _axes(stem: str, count: int) -> tuple[str, ...]:
    return (stem,) if count == 1 else tuple(f"{stem}_{axis}" for axis in range(count))


def _join(*parts: str) -> str:
    return "_".join(part for part in parts if part)


def _state_axes(shapes: dict[str, tuple], spaces: dict[str, Space | None], dims: Any, taken: set) -> dict[str, tuple]:
    """A labelled leaf's dimensions keep their names, unless one already means something else."""
    axes, meanings = {}, dict.fromkeys(_RESERVED | taken)
    for name, shape in shapes.items():
        axes[name] = _axes(_join("state", name), len(shape))
        if (space := spaces[name]) is not None:
            axes[name] = tuple(
                axis.name if axis.name and meanings.setdefault(axis.name, (size, axis)) == (size, axis) else default
                for axis, size, default in zip(space.axes, shape, axes[name], strict=True)
            )
    for name, names in (dims if isinstance(dims, dict) else {} if dims is None else {"": dims}).items():
        names = (names,) if isinstance(names, str) else tuple(names)
        if name not in axes or len(names) != len(axes[name]):
            raise See.LABELS.bad_value(f"`dims`: got {dims!r}, expected names for the axes {axes.get('', axes)}.")
        axes[name] = names
    return axes


def require_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            See.LABELS.message("`to_xarray` needs xarray: install jensbf with its [xarray] extra.")
        ) from error
    return xarray


def _units(space: Space | None) -> dict[str, Any]:
    return {name: value for name, value in (space.attrs if space else ()) if name == "units"}


class _Export:
    """A Dataset in the making. `state` is any series of states, which gives the leaves' shapes."""

    def __init__(self, result: Any, state: PyTree, labels: Labels, dims: Any):
        require_one_run("to_xarray", np.shape(result.status.code))
        self.result, self.labels, self.spaces = result, labels, leaf_spaces(state, labels)
        self.shapes = {name: leaf.shape[1:] for name, leaf in leaf_names(state).items()}
        taken = {labels.time_name} | (set() if getattr(result, "paths", None) is None else {"path"})
        self.axes = _state_axes(self.shapes, self.spaces, dims, taken)
        self.variables: dict[str, tuple] = {}

    def add(self, stem: str, tree: PyTree, describe: Callable[[str, np.ndarray], tuple] | None = None) -> None:
        """`describe` gives a leaf's dimensions after time, and its attributes."""
        for name, leaf in leaf_names(tree).items():
            own, attrs = describe(name, leaf) if describe else (_axes(_join(stem, name, "axis"), leaf.ndim - 1), {})
            if (variable := _join(stem, name)) in self.variables or variable == self.labels.time_name:
                raise See.LABELS.bad_value(f"`to_xarray`: two outputs would both be named {variable!r}. Rename one.")
            self.variables[variable] = ((self.labels.time_name, *own), leaf, attrs)

    def add_states(self, stem: str, tree: PyTree, *between: str) -> None:
        def describe(name: str, _: np.ndarray) -> tuple:
            space = self.spaces[name]
            return (*between, *self.axes[name]), dict(space.attrs) if space and "mean" in stem else _units(space)

        self.add(stem, tree, describe)

    def add_observed(self, stem: str, series: Any, *between: str) -> None:
        units = _units(self.labels.sensors)
        self.add(stem, series, lambda _, leaf: ((*between, *_axes("obs", leaf.ndim - 1 - len(between))), units))

    def _coordinates(self, sizes: dict[str, int]) -> dict[str, tuple]:
        time, sensors = self.labels.time, self.labels.sensors
        spaces = [(self.axes[name], space) for name, space in self.spaces.items() if space]
        spaces += [(_axes("obs", len(sensors.shape)), sensors)] if sensors else []
        if time.index is not None:
            spaces.append(((self.labels.time_name,), Space((len(time.index),), (time,))))
        found: dict[str, tuple] = {}
        others: dict[str, tuple] = {}
        for dims, space in spaces:
            if tuple(map(sizes.get, dims)) != space.shape:
                continue
            for dim, axis in zip(dims, space.axes, strict=True):
                if axis.index is None:
                    continue
                others.setdefault(axis.index.name if axis.is_borrowed else axis.name or dim, coordinate_of(dim, axis))
                if not (axis.is_borrowed and axis.role):
                    found.setdefault(dim, coordinate_of(dim, axis))
            for each in space.coordinates:
                others.setdefault(each.name, ([dims[i] for i in each.axes], each.values, dict(each.attrs)))
        if self.result.levels is not None and "quantile" in sizes:
            found["quantile"] = ("quantile", np.asarray(self.result.levels, float).round(7))
        return found | {name: each for name, each in others.items() if name not in {*sizes, *self.variables}}

    def finish(self) -> Any:
        dataset, status = require_xarray().Dataset(self.variables), self.result.status
        doubts = {"warnings": " ".join(status.warnings)} if status.warnings else {}
        return dataset.assign_coords(self._coordinates(dict(dataset.sizes))).assign_attrs(
            jensbf_format=FORMAT_VERSION, status=status.stage, failed_cycle=int(status.cycle), **doubts
        )


def to_dataset(result: Any, labels: Labels, dims: Any) -> Any:
    export = _Export(result, result.state.ensemble, labels, dims)
    for stem in ("mean", "std", "forecast_mean", "forecast_std"):
        export.add_states(stem, getattr(result, stem))
    export.add_states("quantiles", result.quantiles, "quantile")
    for stem in ("innovation", "predicted_std", "noise_std"):
        export.add_observed(stem, getattr(result, stem))
    export.add("", {"log_likelihood": result.log_likelihood, "ess": result.ess} | (result.diagnostics or {}))
    export.add("saved", result.saved)
    for stem, member in (("saved_ensemble", "member"), ("saved_forecast", "forecast_member")):
        for name, own in export.axes.items():
            leaf = export.variables.get(_join(stem, name), (None, None))[1]
            if leaf is not None and leaf.ndim > 1 and leaf.shape[2:] == export.shapes[name]:
                dimensions = (labels.time_name, member, *own)
                export.variables[_join(stem, name)] = (dimensions, leaf, _units(export.spaces[name]))
    return export.finish()


def estimate_dataset(estimate: Any, labels: Labels, dims: Any) -> Any:
    export = _Export(estimate, estimate.mean, labels, dims)
    observations = getattr(estimate, "observations", None)
    for stem, *between in (("mean",), ("std",), ("quantiles", "quantile")):
        export.add_states(stem, getattr(estimate, stem), *between)
        export.add_observed(f"observed_{stem}", getattr(observations, stem, None), *between)
    export.add("ess", getattr(estimate, "ess", None))
    if estimate.paths is None:
        return export.finish()
    by_cycle = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), (estimate.paths, getattr(observations, "paths", None)))
    export.add_states("paths", by_cycle[0], "path")
    export.add_observed("observed_paths", by_cycle[1], "path")
    dataset = export.finish()
    return dataset.assign({name: each.transpose("path", ...) for name, each in dataset.items() if "path" in each.dims})
