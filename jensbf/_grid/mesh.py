"""The corners of points on a curvilinear grid or a list of cells, with its levels and its land."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._base.labels.matching import listed
from .._base.manual import See
from .._base.tracing.cache import compiled
from . import triangles
from .coordinates import Placement
from .interpolation import Line
from .nodes import is_position, nodes_of
from .search import Search


class Mesh(eqx.Module):
    """What a `Stencil` is to a rectilinear grid. `cells` are places in the flattened field."""

    search: Search
    levels: Line | None
    cells: Int[Array, "nodes levels"]
    land: Bool[Array, "nodes levels"]

    @property
    def columns(self) -> int:
        return 2 if self.levels is None else 3

    def _levels(self, points: Any, xp: Any) -> tuple[Any, Any, Any]:
        if self.levels is None:
            return xp.zeros((len(points), 1), np.int32), xp.ones((len(points), 1), points.dtype), True
        heights, values = points[:, 2], self.levels.values
        levels, (_, upper), inside = self.levels.locate(heights.astype(values.dtype), xp)
        # As in the horizontal, a point that only its precision tells from a level is at that level.
        blur = 2 * float(xp.finfo(points.dtype).eps) * (abs(heights) + abs(self.levels.origin))
        at_level = abs((heights - self.levels.origin)[:, None] - values[None]).min(1) <= blur
        upper = xp.nan_to_num(xp.where(at_level, upper.round(), upper))
        return xp.stack(levels, 1), xp.stack([1 - upper, upper], 1), inside

    def _corners(self, points: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        nodes, shares, distances, blur, inside = self.search.locate(points[:, :2], xp)
        levels, heights, within = self._levels(points, xp)
        corners = nodes[:, :, None], levels[:, None]
        land = self.land[corners]
        wet = xp.where(land, 0, shares[:, :, None] * heights[:, None])
        total = wet.sum((1, 2))
        # A point belongs to its nearest cell. A run allows for its own rounding.
        across = 2 * blur if xp is not np else 1e-9 * distances.min(1)
        up = 2 * self.levels.slack if xp is not np and self.levels is not None else 0
        near, close = distances <= (distances.min(1) + across)[:, None], heights >= heights.max(1, keepdims=True) - up
        at_sea = (near[:, :, None] & close[:, None] & ~land).any((1, 2)) & (total > (1e-3 if xp is np else 0))
        weights, shape = wet / xp.where(at_sea, total, 1)[:, None, None], (len(points), 3 * levels.shape[1])
        return self.cells[corners].reshape(shape), weights.reshape(shape), inside & within, at_sea

    def corners(self, points: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """Cells and weights, each (points, corners); and which points are inside the grid, and which at sea."""
        if xp is np:
            # Positions that came through float32 are known only so well, and may still be those of cells.
            narrow = points.astype(np.float32)
            return self._corners(narrow if np.array_equal(points, narrow, equal_nan=True) else points, np)
        dtype = points.dtype if points.dtype.itemsize > 2 else np.float32
        self.search.check_precision(dtype)
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if eqx.is_inexact_array(leaf) else None), self)
        return _traced_corners(own, points.astype(dtype))


@compiled
def _traced_corners(mesh: Mesh, points: Array) -> tuple[Any, Any, Any, Any]:
    return mesh._corners(points, jnp)


def mesh_of(placement: Placement, max_gap: float | None) -> tuple[Mesh, np.ndarray]:
    """The mesh, and its cells' horizontal positions. Land that has none borrows that of an earlier cell."""
    field, (first, second, *vertical), on_sphere = placement.field, placement.axes, placement.on_sphere
    levels = Line.of(vertical[0], placement.values(vertical[0]), False) if vertical else None
    other = placement.values(second).transpose([field[second].dims.index(dim) for dim in field[first].dims])
    positions = np.stack([placement.values(first), other], -1)
    flat, order = positions.reshape(-1, 2), [field.dims.index(dim) for dim in placement.dims_by_axis]
    cells = np.arange(field.size, dtype=np.int32).reshape(field.shape).transpose(order).reshape(len(flat), -1)
    land = placement.land.ravel()[cells]
    if len(lost := np.flatnonzero(~is_position(flat, on_sphere) & ~land.all(1))):
        where = [str(tuple(each)) for each in np.stack(np.unravel_index(lost, positions.shape[:-1]), 1).tolist()]
        raise See.GRIDS.bad_value(
            f"`field`: the cells {listed(where)} along {field[first].dims} have a value but no valid position. The "
            f"first has {first} = {flat[lost[0], 0]:g} and {second} = {flat[lost[0], 1]:g}. Drop them, or mask them."
        )
    nodes = nodes_of(positions, (~land).sum(1), on_sphere)
    if positions.ndim == 3:
        joined = triangles.of_rows(nodes.points, nodes.of_cell, on_sphere)
    else:
        joined = triangles.of_list(nodes.points, on_sphere, max_gap), triangles.NONE
    placed = nodes.of_cell.ravel() >= 0
    lender = np.maximum.accumulate(np.where(placed, np.arange(len(flat)), placed.argmax()))
    mesh = Mesh(Search.of(nodes, *joined), levels, cells[nodes.cells], land[nodes.cells])
    return mesh, flat[lender].reshape(positions.shape)
