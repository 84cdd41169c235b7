"""Laying one level of a Grid out on a page."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._grid import Grid
from .._grid.interpolation import Stencil
from .._grid.mesh import Mesh

_FEWEST_PIXELS, _MOST_PIXELS, _MOST_DOTS = 60_000, 500_000, 1000


@dataclasses.dataclass(frozen=True)
class Map:
    """Pixels at `x` and `y`.

    Attributes:
        image: from a field to the pixels' values.
        place: from points to their x and y.
        beyond: the pixels that are outside the grid, if there can be any.
        dots: the cells of the flattened field that are drawn singly too.
    """

    x: np.ndarray
    y: np.ndarray
    names: tuple[str, str]
    image: Callable[[np.ndarray], np.ndarray]
    place: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    beyond: np.ndarray | None = None
    dots: np.ndarray | None = None


def _near(longitudes: np.ndarray, middle: float) -> np.ndarray:
    return (longitudes - middle + 180) % 360 + middle - 180


def _of_lines(grid: Grid, stencil: Stencil, level: int) -> Map:
    dims = grid._dims_by_axis
    north, east, *vertical = dims if grid.sphere_radius else (*grid.dims[-2:], *grid.dims[:-2])
    up, across = dims.index(north), dims.index(east)
    line = stencil.lines[across]
    columns = min(len(line.cells), grid._field.sizes[east])
    x, y = line.origin + np.asarray(line.values[:columns]), np.asarray(grid._field[grid.axes[up]], float)

    def image(field: np.ndarray) -> np.ndarray:
        chosen = grid.to_xarray(field).isel({east: line.cells[:columns], **dict.fromkeys(vertical, level)})
        return chosen.transpose(north, east).values

    def place(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _near(points[:, across], x.mean()) if grid.sphere_radius else points[:, across], points[:, up]

    return Map(x, y, (grid.axes[across], grid.axes[up]), image, place)


def _projection(grid: Grid, positions: np.ndarray) -> tuple[Callable, Callable, tuple[str, str]]:
    """From points to the page, from the page to points, and the names of the page's axes."""
    first, second = grid.axes[:2]
    if not grid.sphere_radius:
        return (lambda at: (at[:, 0], at[:, 1])), (lambda x, y: (x, y)), (first, second)
    longitudes = np.unique(positions[:, 1] % 360)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    pole = np.sign(positions[0, 0])
    if gaps.max() < 90 and (pole * positions[:, 0]).min() > 20:

        def from_above(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            radius, angle = 90 - pole * at[:, 0], np.radians(at[:, 1])
            return radius * np.sin(angle), -pole * radius * np.cos(angle)

        names = (f"{second} 90°W to 90°E", "degrees from the pole")
        return from_above, (lambda x, y: (pole * (90 - np.hypot(x, y)), np.degrees(np.arctan2(x, -pole * y)))), names
    # The map is cut where there are no cells, or else at the date line.
    middle = _near(longitudes[gaps.argmax()] + gaps.max() / 2 + 180, 0) if gaps.max() > 10 else 0
    middle += 360 * bool(middle - 180 + gaps.max() / 2 < -180 and middle)
    return (lambda at: (_near(at[:, 1], middle), at[:, 0])), (lambda x, y: (y, x)), (second, first)


def _of_mesh(grid: Grid, mesh: Mesh, level: int) -> Map:
    """Each pixel shows what `h` reads there, which needs no care for seams and poles."""
    cells = np.asarray(mesh.cells[:, 0 if mesh.levels is None else level])
    positions = grid.positions[cells]
    place, back, names = _projection(grid, positions)
    page = np.stack(place(positions))
    sides = np.ptp(page, axis=1)
    sides = np.maximum(sides, 0.05 * sides.max() or 1)
    pixel = np.sqrt(sides.prod() / np.clip(2 * len(cells), _FEWEST_PIXELS, _MOST_PIXELS))
    dotted = grid._is_list and len(cells) <= _MOST_DOTS
    x, y = (
        middle + (1 + 0.06 * dotted) * side * np.linspace(-0.5, 0.5, int(side / pixel))
        for middle, side in zip((page.min(1) + page.max(1)) / 2, sides, strict=True)
    )
    points = np.stack(back(*np.meshgrid(x, y)), -1)
    heights = np.broadcast_to(positions[0, 2:], (len(y), len(x), mesh.columns - 2))
    found = mesh.corners(np.concatenate([points, heights], -1).reshape(-1, mesh.columns), np)
    corners, weights, inside, at_sea = (each.reshape(len(y), len(x), *each.shape[1:]) for each in found)

    def image(field: np.ndarray) -> np.ndarray:
        return np.where(inside & at_sea, (np.where(weights > 0, field.ravel()[corners], 0) * weights).sum(-1), np.nan)

    return Map(x, y, names, image, place, ~inside, cells if dotted else None)


def map_of(grid: Grid, level: int) -> Map:
    stencil = grid._stencil
    return _of_lines(grid, stencil, level) if isinstance(stencil, Stencil) else _of_mesh(grid, stencil, level)
