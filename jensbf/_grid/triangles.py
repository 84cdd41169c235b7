"""Joining cells into triangles. Points have three columns: they lie on the unit sphere, or in the plane z = 0."""

import numpy as np
from jaxtyping import Float, Int

from .._base.manual import See

Points = Float[np.ndarray, "cells 3"]
Triangles = Int[np.ndarray, "triangles 3"]
NONE = np.zeros((0, 3), np.int32)
_BLOCK, _SMOOTHINGS, _LONG = 2**15, 4, 2.5


def blocks(count: int, size: int = _BLOCK) -> list[slice]:
    """Work in pieces stays in the cache, and needs no large temporary arrays."""
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _sizes(points: Points, triangles: Triangles) -> np.ndarray:
    """Each one's longest side, its height above that, and the diameter of the circle through its corners."""
    sizes = np.empty((3, len(triangles)))
    for rows in blocks(len(triangles)):
        corners = points[triangles[rows].T]
        arms = corners - corners[[1, 2, 0]]
        sides, area = lengths(arms), np.maximum(lengths(np.cross(arms[0], arms[1])), 1e-200)
        sizes[:, rows] = sides.max(0), area / sides.max(0), sides.prod(0) / area
    return sizes


def _delaunay(points: Points, on_sphere: bool) -> Triangles:
    from scipy.spatial import ConvexHull, Delaunay, QhullError

    if len(points) < 3:
        return NONE
    # A lattice has four points on every circle, which would double Qhull's time and memory.
    points = points + 1e-9 * np.ptp(points, axis=0).max() * np.random.default_rng(0).random(points.shape)
    points = points / lengths(points)[:, None] if on_sphere else points
    centre = points.mean(0)
    try:
        if not on_sphere:
            return Delaunay((points - centre)[:, :2]).simplices
        if (points @ centre).min() <= 0.01:
            hull = ConvexHull(points)
            return hull.simplices[hull.equations[:, 3] < -1e-9]
        # A small region's hull is too flat for the arithmetic. The stereographic map keeps circles, and so triangles.
        frame = np.linalg.svd(centre[None])[2]
        return Delaunay(points @ frame[1:].T / (1 + np.abs(points @ frame[:1].T))).simplices
    except QhullError as error:
        if "memory" in str(error).partition("\n")[0]:
            raise MemoryError(
                See.MEMORY.message(f"There is not enough memory to triangulate {len(points):,} cells.")
            ) from error
        return NONE


def _skip_cells(points: Points, triangles: Triangles, sides: np.ndarray, circles: np.ndarray) -> np.ndarray:
    """Cells in a line have only flat triangles, which may pass any number of nearer cells and still look alike."""
    from scipy.spatial import KDTree

    flat = circles > 2 * sides
    in_line = np.bincount(triangles[~flat].ravel(), minlength=len(points)) == 0
    skips = flat & (in_line[triangles].sum(1) > 1)
    if skips.any():
        nearest = KDTree(points).query(points[triangles[skips]], k=[2])[0]
        skips[skips] = sides[skips] > _LONG * nearest.max((1, 2))
    return skips


def of_list(points: Points, on_sphere: bool, max_gap: float | None) -> Triangles:
    """Delaunay's triangles, less those that span a bay or a hole."""
    triangles = _delaunay(points, on_sphere)
    if not len(triangles):
        return triangles
    sides, _, circles = _sizes(points, triangles)
    if max_gap is not None:
        return triangles[sides <= max_gap]
    # A cell on a shore still has small triangles behind it, so its smallest circle tells the spacing there.
    corners, spacing = triangles.ravel(), np.zeros(len(points))
    np.maximum.at(spacing, corners, sides.repeat(3))
    np.minimum.at(spacing, corners, circles.repeat(3))
    counts = 3 * np.maximum(np.bincount(corners), 1)
    for _ in range(_SMOOTHINGS):
        spacing = np.bincount(corners, (spacing[triangles] @ np.ones(3)).repeat(3)) / counts
    excess = np.log(sides / spacing[triangles].max(1))
    # An uneven network has long sides by chance, and a regular mesh has none.
    low, high = np.quantile(excess, [0.25, 0.75])
    short = excess <= max(np.log(_LONG), high + 2 * (high - low))
    return triangles[short & ~_skip_cells(points, triangles, sides, circles)]


def _seams(points: Points, cells: np.ndarray, on_sphere: bool) -> Triangles:
    """Across the gaps of about a cell between a grid's edges: where it closes on itself, folds, or rings a pole."""
    edges = [(each[outer], each[inner]) for each in (cells, cells.T) for outer, inner in ((0, 1), (-1, -2))]
    step, diagonal = np.zeros((2, len(points)))
    for outer, inner in edges:
        np.fmax.at(step, outer, lengths(points[outer] - points[inner]))
        for ends, opposite in ((outer[1:], inner[:-1]), (outer[:-1], inner[1:])):
            np.fmax.at(diagonal, ends, lengths(points[ends] - points[opposite]))
    rim = np.flatnonzero(step).astype(np.int32)
    triangles = rim[_delaunay(points[rim], on_sphere)]
    sides, heights, _ = _sizes(points, triangles)
    return triangles[(sides <= 2.05 * diagonal[triangles].max(1)) & (heights <= 1.6 * step[triangles].max(1))]


def of_rows(points: Points, cells: Int[np.ndarray, "rows columns"], on_sphere: bool) -> tuple[Triangles, Triangles]:
    """Each four neighbours, cut along the shorter diagonal; and the seams. A cell at -1 has no position."""
    if min(cells.shape) < 2:
        return NONE, NONE
    points = np.vstack([points, np.full(3, np.nan)])
    quads = np.stack([cells[:-1, :-1], cells[:-1, 1:], cells[1:, 1:], cells[1:, :-1]], -1).reshape(-1, 4)
    found = []
    for rows in blocks(len(quads)):
        corners = points[quads[rows]]
        one, other = np.nan_to_num(lengths(corners[:, :2] - corners[:, 2:]), nan=np.inf).T
        halves = np.where((one <= other)[:, None], quads[rows], quads[rows][:, [1, 2, 3, 0]])[:, [0, 1, 2, 0, 2, 3]]
        halves = halves.reshape(-1, 3)
        found.append(halves[((halves >= 0) & (halves != halves[:, [1, 2, 0]])).all(1)])
    return np.concatenate(found), _seams(points, cells, on_sphere)
