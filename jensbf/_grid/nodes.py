"""The distinct positions among a mesh's cells."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..localization._geometry import is_code

# No halo or fold repeats a cell so often.
_MOST_COPIES = 4


def is_position(positions: Any, on_sphere: bool, xp: Any = np) -> Any:
    valid = xp.isfinite(positions).all(-1)
    return valid & (abs(positions[..., 0]) <= 90) & ~is_code(positions[..., 1]) if on_sphere else valid


def embed(positions: Any, origin: tuple[float, ...] | None, xp: Any = np) -> Any:
    """On the unit sphere, or else in the plane z = 0 around its `origin`."""
    first, second = positions[..., 0], positions[..., 1]
    if origin is not None:
        return xp.stack([first - origin[0], second - origin[1], xp.zeros_like(first)], -1)
    north, east = xp.radians(first), xp.radians(second)
    return xp.stack([xp.cos(north) * xp.cos(east), xp.cos(north) * xp.sin(east), xp.sin(north)], -1)


def rounding_of(positions: Any, on_sphere: bool, xp: Any = np) -> Any:
    """How far their precision may have moved these positions, once embedded."""
    sizes = abs(positions).max(-1)
    sizes = xp.radians(xp.maximum(sizes, 90)) if on_sphere else sizes
    return sizes * max(0.75 * float(xp.finfo(positions.dtype).eps), 1e-13)


class Nodes(NamedTuple):
    """Cells at one position are one node, for which the one with the most levels at sea stands.

    Attributes:
        cells: the one that stands for each node. Nodes with close numbers lie close together.
        of_cell: each cell's node, or -1 if it has no position.
    """

    points: Float[np.ndarray, "nodes 3"]
    cells: Int[np.ndarray, "nodes"]
    of_cell: Int[np.ndarray, "*cells"]
    origin: tuple[float, ...] | None
    rounding: float


def nodes_of(positions: Float[np.ndarray, "*cells 2"], wet: Int[np.ndarray, "cells"], on_sphere: bool) -> Nodes:
    """`wet` is how many levels of each cell are not land."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    placed = np.flatnonzero(is_position(positions, on_sphere))
    placed = placed[np.argsort(-wet[placed], kind="stable")]
    own = positions.reshape(-1, 2)[placed]
    origin = None if on_sphere else tuple(own.mean(0).astype(np.float32).tolist())
    narrow = on_sphere and (own == own.astype(np.float32)).all()
    rounding = float(rounding_of(np.abs(own).max(0).astype(np.float32 if narrow else float), on_sphere))
    # Exact copies go first, since there may be too many of them to list in pairs.
    east = np.where(np.abs(own[:, 0]) == 90, 0, own[:, 1] % 360) if on_sphere else own[:, 1]
    _, firsts, copy_of = np.unique(own[:, 0] + 1j * east, return_index=True, return_inverse=True)
    tree = KDTree(embed(own[firsts], origin), balanced_tree=False, compact_nodes=False)
    rank = np.empty(tree.n, np.int32)
    rank[tree.indices] = np.arange(tree.n)
    pairs = rank[tree.query_pairs(rounding, output_type="ndarray")].T
    count, groups = connected_components(coo_array((np.ones(pairs.shape[1]), pairs), (tree.n, tree.n)), False)
    first, node = np.full(count, len(own)), groups[rank][copy_of]
    np.minimum.at(first, node, np.arange(len(own)))
    # Models that skip blocks of land give them all one position, such as (0, 0).
    filler = (np.bincount(node) > _MOST_COPIES) & (wet[placed[first]] == 0) & (positions.ndim == 3)
    of_cell, first = np.full(len(wet), -1, np.int32), first[~filler]
    of_cell[placed] = np.where(filler, -1, np.cumsum(~filler) - 1)[node]
    return Nodes(embed(own[first], origin), placed[first], of_cell.reshape(positions.shape[:-1]), origin, rounding)
