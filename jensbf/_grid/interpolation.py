"""Reading a field at points, between its cells."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.data.host import host_array
from .._base.labels import Labels, Space, align, axes_of, check_places, space_of
from .._base.manual import See
from ..localization._geometry import is_code
from .coordinates import Placement


class Line(eqx.Module):
    """One axis: its values in rising order, and the cell that each belongs to. A whole circle repeats its first.

    A run holds positions in float32, which can move one by a `slack` share of a cell. It allows for that, so that it
    takes every point that was found valid beforehand.
    """

    values: Float[Array, "knots"]
    cells: Int[Array, "knots"]
    origin: float = eqx.field(static=True)
    ends: tuple[float, float] = eqx.field(static=True)
    is_longitude: bool = eqx.field(static=True)
    slack: float = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, coordinate: np.ndarray, is_longitude: bool) -> "Line":
        values = np.unwrap(coordinate, period=360) if is_longitude else coordinate
        values = values if _is_monotonic(values) else coordinate
        if not _is_monotonic(values):
            raise See.GRIDS.bad_value(
                f"The coordinate {name!r} must hold at least two values, rising or falling throughout."
            )
        cells = np.argsort(values)
        values, cells = _from_its_western_edge(values[cells], cells) if is_longitude else (values[cells], cells)
        origin, values = float(values[0]), values - values[0]
        ends = -values[1] / 2, values[-1] + (values[-1] - values[-2]) / 2
        if is_longitude and 360 - values[-1] < 1.5 * np.diff(values).max():
            ends = (0.0, 360.0)
            if values[-1] < 360 - 1e-6:
                values, cells = np.append(values, 360), np.append(cells, cells[0])
        rounding = 4 * float(np.finfo(np.float32).eps) * (abs(origin) + values[-1] + 360 * is_longitude)
        slack = min(rounding / np.diff(values).min(), 0.2)
        return cls(values, cells.astype(np.int32), origin, (float(ends[0]), float(ends[1])), is_longitude, float(slack))  # type: ignore[arg-type]

    @property
    def is_circle(self) -> bool:
        return self.is_longitude and self.ends == (0, 360)

    def to_the_poles(self, whole_globe: bool) -> "Line":
        """As a latitude. A ring of cells that lies within a step of a pole covers it."""
        values, (south, north) = np.asarray(self.values), (-90 - self.origin, 90 - self.origin)
        steps = 1.01 * whole_globe * np.diff(values)
        low = south if -steps[0] <= south else max(self.ends[0], south)
        high = north if values[-1] + steps[-1] >= north else min(self.ends[1], north)
        return dataclasses.replace(self, ends=(float(low), float(high)))

    def locate(self, positions: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The two cells around each position, their shares, and whether it lies within the outer cells."""
        values, offsets = xp.asarray(self.values, positions.dtype), positions - self.origin
        low, high = self.ends
        if xp is not np and not self.is_circle:
            low, high = low - self.slack * (values[1] - values[0]), high + self.slack * (values[-1] - values[-2])
        if self.is_longitude:
            offsets = xp.where(is_code(positions), np.nan, (offsets - low) % 360 + low)
        upper = xp.clip(xp.searchsorted(values, offsets), 1, len(values) - 1)
        share = xp.clip((offsets - values[upper - 1]) / (values[upper] - values[upper - 1]), 0, 1)
        cells = xp.asarray(self.cells)
        return (cells[upper - 1], cells[upper]), (1 - share, share), (offsets >= low) & (offsets <= high)


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(len(steps) and ((steps > 0).all() or (steps < 0).all()))


def _from_its_western_edge(values: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted longitudes of a region across their convention's seam have the rest of the globe in their midst."""
    steps = np.diff(values, append=values[0] + 360)
    widest = int(steps.argmax())
    if widest == len(values) - 1 or steps[widest] < 1.5 * np.delete(steps, widest).max() or steps[-1] < -1e-6:
        return values, cells
    turned = np.r_[values[widest + 1 :], values[: widest + 1] + 360]
    distinct = np.diff(turned, prepend=-np.inf) > 1e-6
    return turned[distinct], np.roll(cells, -widest - 1)[distinct]


class Stencil(eqx.Module):
    """`lines` are in the order of a point's columns, and `strides` are theirs in the flattened field."""

    lines: tuple[Line, ...]
    land: Bool[Array, "cells"]
    strides: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, placement: Placement) -> "Stencil":
        on_sphere, dims, shape = placement.on_sphere, placement.field.dims, placement.field.shape
        lines = [Line.of(name, placement.values(name), on_sphere and i == 1) for i, name in enumerate(placement.axes)]
        if on_sphere:
            lines[0] = lines[0].to_the_poles(lines[1].is_circle)
        strides = tuple(math.prod(shape[dims.index(dim) + 1 :]) for dim in placement.dims_by_axis)
        return cls(tuple(lines), placement.land.ravel(), strides)  # type: ignore[arg-type]

    @property
    def columns(self) -> int:
        return len(self.lines)

    def corners(self, points: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """Cells and weights, each (points, corners); and which points are inside the grid, and which at sea."""
        cells, shares, inside = zip(*(line.locate(points[:, i], xp) for i, line in enumerate(self.lines)), strict=True)
        corners = list(itertools.product((0, 1), repeat=len(self.lines)))
        flat = xp.stack(
            [
                sum(stride * pair[side] for stride, pair, side in zip(self.strides, cells, corner, strict=True))
                for corner in corners
            ],
            1,
        )
        weights = xp.stack(
            [xp.stack([pair[side] for pair, side in zip(shares, corner, strict=True)]).prod(0) for corner in corners], 1
        )
        wet = xp.where(xp.asarray(self.land)[flat], 0, weights)
        slack = 0 if xp is np else 2 * sum(line.slack for line in self.lines)
        at_sea = (wet.max(1) >= weights.max(1) - slack) & (wet.max(1) > 0)  # A point belongs to its nearest cell.
        return flat, wet / xp.where(at_sea, wet.sum(1), 1)[:, None], xp.stack(inside).all(0), at_sea


def on_grid(field: Any, grid: Space) -> np.ndarray:
    """One field's values, in the Grid's order."""
    array = align("field", host_array("field", field), axes_of(field), grid.axes, "the Grid")
    check_places("field", space_of(field, axes_of(field) or (), np.shape(field)), grid)
    return array


class PointValues(eqx.Module):
    """An `h`. Fixed points have their corners ready, and moving ones ask a `Stencil` or a `Mesh` in each cycle."""

    fixed: tuple[Array, Array] | None
    points: Callable | None
    _stencil: Any
    leaf: Any = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    _built_on: Labels | None = eqx.field(static=True, default=None, repr=False)
    # So that `jax.jit` takes it, though it holds arrays.
    __hash__ = object.__hash__

    def __call__(self, x: Any, *inputs: Any) -> Float[Array, "obs"]:
        field = x if self.leaf is None else x[self.leaf]
        if axes_of(field) and self._built_on and self._built_on.grid:
            field = on_grid(field, self._built_on.grid)
        if getattr(field, "shape", None) != self.shape:
            raise See.GRIDS.bad_value(
                f"The Grid has shape {self.shape}, and the state "
                f"{getattr(field, 'shape', 'is a PyTree: give `leaf=`')}."
            )
        field, valid = jnp.asarray(field, None if eqx.is_inexact_array(field) else float), jnp.array(True)
        if self.fixed is not None:
            cells, weights = self.fixed
        else:
            assert self.points is not None and self._stencil is not None
            if isinstance(given := self.points(*inputs), dict):
                raise See.GRIDS.bad_value(
                    f"`points` returned a dict. Give `points={dict.fromkeys(given, 'that function')}`."
                )
            points, columns = jnp.asarray(given, field.dtype), self._stencil.columns
            if points.shape[1:] != (columns,):
                raise See.GRIDS.bad_value(
                    f"`points` returned shape {points.shape}, expected (observations, {columns})."
                )
            cells, weights, inside, at_sea = self._stencil.corners(points, jnp)
            valid = inside & at_sea
        values = (jnp.where(weights > 0, field.ravel()[cells], 0) * jnp.asarray(weights, field.dtype)).sum(1)
        return jnp.where(valid, values, jnp.nan)
