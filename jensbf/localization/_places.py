"""Coordinates that share a position, as the levels and variables of a column do. They share one neighbour list."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._base.data.checks import is_traced
from ._patches import PATCH

# A place's own work, in that of one coordinate.
_OVERHEAD = 8
_MOST_DEPTHS_TRIED = 32
# Fewer places keep the state's order, which saves two gathers.
_WORTH_ORDERING = 256


def compact_order(coords: Any, extents: Any, size: int, xp: Any = np) -> Any:
    """An order in which each run of `size` points lies close together: slabs along one axis, then along the next."""
    count, axes = len(coords), np.argsort(extents)
    extents, runs = np.maximum(np.sort(extents), 1e-30), -(-count // size)
    order, slab, rank = xp.arange(count), np.zeros(count, np.int32), np.arange(count)
    for done, axis in enumerate(axes):
        side = np.exp((np.log(extents[done:]).sum() - math.log(runs)) / (len(axes) - done))
        cuts = runs if axis == axes[-1] else min(max(round(extents[done] / side), 1), runs)
        if cuts > 1:
            order, runs = order[xp.lexsort((coords[order, axis], slab))], -(-runs // cuts)
            inner, rank = np.divmod(rank, runs * size)
            slab = (slab * cuts + inner).astype(np.int32)
    return order


def _grouped(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates with equal positions side by side, and where each group starts."""
    # One sort of a mixture of the axes is far faster than one for each. A chance tie only splits a group.
    order = np.argsort((coords * np.exp(np.arange(coords.shape[1]) * np.pi / 3)).sum(1), kind="stable")
    ordered = coords[order]
    return order, np.flatnonzero(np.r_[True, (ordered[1:] != ordered[:-1]).any(1)])


def _best_depth(sizes: np.ndarray) -> int:
    """Smaller groups are padded to it, and larger ones split."""
    depths, counts = np.unique(sizes, return_counts=True)
    tried = depths[:: -(-len(depths) // _MOST_DEPTHS_TRIED)].tolist()
    return min([1, *tried], key=lambda depth: (counts * -(-depths // depth)).sum() * (_OVERHEAD + depth))


class Places(eqx.Module):
    """A table of the state's `coordinates` with a row for each place, and each coordinate's flat `cell` in that table.

    Places that are close together are in consecutive rows. A short row repeats its last coordinate.
    """

    coordinates: Int[Array, "places depth"]
    cell: Int[Array, "state"]

    @classmethod
    def of(cls, coords: np.ndarray, scale: Any) -> tuple["Places | None", np.ndarray]:
        """The table, unless it would list the state as it is, and each place's position. `scale` evens out the axes."""
        order, starts = _grouped(coords)
        sizes = np.diff(starts, append=len(order))
        if (depth := _best_depth(sizes)) == 1:
            table = np.arange(len(coords))[:, None]
        else:
            rows = -(-sizes // depth)
            firsts = np.repeat(starts - depth * (np.cumsum(rows) - rows), rows) + depth * np.arange(rows.sum())
            table = order[np.minimum(firsts[:, None] + np.arange(depth), np.repeat(starts + sizes - 1, rows)[:, None])]
        positions = coords[table[:, 0]]
        if len(table) >= _WORTH_ORDERING:
            order = compact_order(positions, np.ptp(positions, axis=0) * scale, PATCH)
            table, positions = table[order], positions[order]
        if depth == 1 and (np.diff(table[:, 0]) == 1).all():
            return None, positions
        cell = np.empty(len(coords), np.int32)
        cell[table.ravel()] = np.arange(table.size, dtype=np.int32)
        with jax.ensure_compile_time_eval():
            return cls(*jax.device_put((table.astype(np.int32), cell))), positions

    @classmethod
    def in_order(cls, size: int) -> "Places":
        each: Any = np.arange(size, dtype=np.int32)
        return cls(each[:, None], each)

    @property
    def depth(self) -> int:
        return self.coordinates.shape[1]

    def with_more(self, more: np.ndarray) -> "Places":
        """With further coordinates, which end up at these indices of the state. They get new rows."""
        xp: Any = jnp if is_traced(self) else np
        renumbered = np.delete(np.arange(len(self.cell) + len(more), dtype=np.int32), more)
        rows = np.pad(more, (0, -len(more) % self.depth), "edge").reshape(-1, self.depth).astype(np.int32)
        cells = self.coordinates.size + np.arange(len(more), dtype=np.int32)
        return Places(
            xp.concatenate([xp.asarray(renumbered)[xp.asarray(self.coordinates)], rows]),
            xp.insert(xp.asarray(self.cell), more - np.arange(len(more)), cells),
        )
