"""Distances on a plane, a torus or a sphere, and neighbour search on the host with a k-d tree."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._base import memory
from .._base.data.host import host_array
from .._base.labels import axes_of, order_of, role_of
from .._base.manual import See

_SAMPLED, _BYTES_PER_ENTRY, _WORTH_THREADS = 500, 18, 10_000
_ENTRIES_AT_A_TIME = 2**22


def as_coordinates(name: str, coords: Any) -> np.ndarray:
    """(n, k), from (n,), (n, k), or a field's shape followed by k."""
    array = host_array(name, coords).astype(float)
    if not array.ndim or not array.size:
        raise See.LOCALIZATION.bad_value(
            f"`{name}`: got shape {array.shape}, expected (n,) or (n, k) with n at least 1."
        )
    if not np.isfinite(array).all():
        raise See.LOCALIZATION.bad_value(f"`{name}`: got NaN or infinite positions, expected finite ones.")
    return array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1)


def column_order(name: str, coords: Any, like: Any, on_sphere: bool) -> Any:
    """Named columns as latitude, longitude and the rest on a sphere, or else in the order of `like`'s."""
    own, wanted = ((axes_of(each) or (None,))[1:][-1:] for each in (coords, like))
    if not own or own[0].index is None:
        return coords
    array, roles = host_array(name, coords), [role_of(label) for label in own[0].index]
    if on_sphere and (roles.count("latitude") == 1 or roles.count("longitude") == 1):
        # If only one of the two is named, the first other column is its partner.
        others = iter(i for i, role in enumerate(roles) if role is None)
        first = [roles.index(role) if role in roles else next(others, 0) for role in ("latitude", "longitude")]
        return array.take([*first, *others], -1)
    if wanted and not on_sphere and (order := order_of(own[0], wanted[0])) is not None:
        return array.take(order, -1)
    return array


def is_code(longitudes: Any) -> Any:
    """Whether these stand for "missing", as -999 does. A drifter's may rightly go round the globe a time or two."""
    return abs(longitudes) > 900


def on_unit_sphere(latitude: Any, longitude: Any, xp: Any = np) -> Any:
    north, east = xp.radians(latitude), xp.radians(longitude)
    return xp.stack([xp.cos(north) * xp.cos(east), xp.cos(north) * xp.sin(east), xp.sin(north)], 1)


@dataclasses.dataclass(frozen=True)
class Geometry:
    """`stretch` turns each axis into the units of the first half-width. On a sphere it has the vertical's alone."""

    axes: int
    period: tuple | None
    radius: float | None
    stretch: tuple[float, ...]

    @classmethod
    def of(cls, axes: int, period: tuple | None, radius: float | None, widths: np.ndarray) -> "Geometry":
        if radius is not None and period is not None:
            raise See.LOCALIZATION.bad_value("Got both `period=` and `sphere_radius=`, expected at most one.")
        if radius is not None and axes not in (2, 3):
            raise See.LOCALIZATION.bad_value(
                f"`state_coords`: got {axes} axes, expected (n, 2): latitude and longitude, or a third, vertical one."
            )
        if period is not None and (
            len(period) not in (1, axes) or any(side is not None and not 0 < side < np.inf for side in period)
        ):
            raise See.LOCALIZATION.bad_value(
                f"`period`: got {period}, expected a positive number or None for each of {axes} axes."
            )
        wanted = axes if radius is None else axes - 1
        if widths.shape != (wanted,) and (widths.ndim or (radius is not None and axes == 3)):
            each = (
                f"a number, or one for each of {axes} axes"
                if radius is None
                else ("a number", "(horizontal, vertical)")[axes - 2]
            )
            raise See.LOCALIZATION.bad_value(f"`half_width`: got shape {widths.shape}, expected {each}.")
        stretch = np.broadcast_to(widths.flat[0] / widths, wanted)
        return cls(axes, period, radius, tuple(stretch[radius is not None :].tolist()))

    def valid(self, coords: Any, xp: Any = np) -> Any:
        return xp.isfinite(coords).all(1) & (self.radius is None or (abs(coords[:, 0]) <= 90) & ~is_code(coords[:, 1]))

    def check(self, name: str, coords: np.ndarray) -> None:
        if coords.shape[1] != self.axes:
            raise See.LOCALIZATION.bad_value(
                f"`{name}`: got {coords.shape[1]} axes, expected {self.axes} as in `state_coords`."
            )
        if self.radius is not None and len(beyond := np.flatnonzero(np.abs(coords[:, 0]) > 90)):
            raise See.LOCALIZATION.bad_value(
                f"`{name}`: got latitude {coords[beyond[0], 0]:g}, expected -90 to 90, before longitude."
            )
        if self.radius is not None and len(codes := np.flatnonzero(is_code(coords[:, 1]))):
            raise See.LOCALIZATION.bad_value(
                f"`{name}`: got longitude {coords[codes[0], 1]:g}, which looks like a missing-value code."
            )

    @property
    def scale(self) -> np.ndarray:
        """Roughly the length of a unit of each axis."""
        return np.array(self.stretch if self.radius is None else [*2 * [np.radians(self.radius)], *self.stretch])

    @property
    def box(self) -> np.ndarray | None:
        return None if self.period is None else np.array([float(side or 0) for side in self.period]) * self.stretch

    def embed(self, coords: Any, xp: Any = np) -> Any:
        """As points between which a search measures straight lines. The searches start from such `points`."""
        stretch = xp.asarray(self.stretch, coords.dtype)[None]
        if self.radius is not None:
            return xp.hstack([self.radius * on_unit_sphere(coords[:, 0], coords[:, 1], xp), coords[:, 2:] * stretch])
        points, box = coords * stretch, self.box
        if box is None:
            return points
        sides = xp.asarray(np.where(box > 0, box, 1), points.dtype)[None]
        # A tiny negative position wraps to the period itself, hence the second remainder.
        return xp.where(box[None] > 0, points % sides % sides, points)

    def chord(self, reach: Any, xp: Any = np) -> Any:
        """A straight line that spans all within this reach."""
        if self.radius is None or self.axes == 3:
            return reach
        angle = reach / self.radius
        return self.radius * xp.where(angle < np.pi, 2 * xp.sin(angle / 2), 3.0)

    def along_the_surface(self, straight: Any, points: Any, others: Any, indices: Any, xp: Any = np) -> Any:
        """The distances from each point to those `others`, given the straight lines."""
        if self.radius is None:
            return straight
        rise = points[:, 3:] - others[indices, 3] if self.axes == 3 else 0.0
        across = xp.sqrt(xp.maximum(straight**2 - rise**2, 0)) / (2 * self.radius)
        return xp.where(straight < np.inf, xp.hypot(2 * self.radius * xp.arcsin(xp.minimum(across, 1)), rise), np.inf)

    def span(self, coords: np.ndarray) -> float:
        """About the greatest distance between two of them."""
        return float(np.linalg.norm(np.ptp(self.embed(coords), axis=0)))

    def _search(self, points: np.ndarray, obs: np.ndarray, reach: float) -> tuple[Any, np.ndarray, float, int]:
        from scipy.spatial import KDTree

        tree = KDTree(self.embed(obs), boxsize=self.box)
        return tree, points, float(self.chord(reach)), -1 if len(points) > _WORTH_THREADS else 1

    def most_neighbours(self, points: np.ndarray, obs: np.ndarray, reach: float, limit: int | None = None) -> int:
        """The longest list, up to `limit`."""
        tree, points, reach, workers = self._search(points, obs, reach)
        most, limit = 1, limit and min(limit, len(obs))
        # Counting every list would itself take minutes where they are too long, so a sample goes first.
        for some in (points[:: -(-len(points) // _SAMPLED)], points)[len(points) <= _SAMPLED :]:
            most = int(
                tree.query_ball_point(some, reach * (1 - 1e-9), return_length=True, workers=workers).max(initial=1)
            )
            most = min(most, limit or most)
            what = f"lists of {most:,} observations for each of {len(points):,} coordinates"
            remedy = "Narrow it (it is in the units of the positions), thin the observations, or use a global filter."
            remedy = remedy if limit is None else "Give a smaller `max_neighbours=` or half-width."
            memory.require(_BYTES_PER_ENTRY * len(points) * most, "half_width", what, remedy, on_host=True)
            if most == limit:
                break
        return most

    def neighbours(self, points: np.ndarray, obs: np.ndarray, reach: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the `most` nearest observations within `reach`, and their distances."""
        tree, points, chord, workers = self._search(points, obs, reach)
        indices, distances = (
            np.empty((len(points), most), kind) for kind in (np.int32, jax.dtypes.canonicalize_dtype(float))
        )
        # The search's own arrays are several times the size of the lists.
        for start in range(0, len(points), step := max(_ENTRIES_AT_A_TIME // most, 1)):
            some = slice(start, start + step)
            indices[some], distances[some] = self._nearest(tree, points[some], chord, most, workers)
        return indices, distances

    def _nearest(self, tree: Any, points: np.ndarray, chord: float, most: int, workers: int) -> tuple:
        distances, indices = tree.query(points, k=range(1, most + 1), distance_upper_bound=chord, workers=workers)
        found = np.isfinite(distances)
        # Padding repeats the nearest observation, which keeps the exchange between devices local.
        nearest = indices[:, 0].copy()
        if not found[:, 0].all():
            nearest[~found[:, 0]] = tree.query(points[~found[:, 0]], workers=workers)[1]
        indices = np.where(found, indices, nearest[:, None]).astype(np.int32)
        return indices, self.along_the_surface(distances, points, tree.data, indices)

    def earlier_neighbours(self, obs: np.ndarray, reach: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """For each observation, the nearest of those that are listed before it, and last itself."""
        indices, distances = self.neighbours(self.embed(obs), obs, reach, 2 * most + 1)
        distances = np.where(indices < np.arange(len(obs))[:, None], distances, np.inf)
        order = np.argsort(distances, 1, kind="stable")[:, :most]
        indices, distances = (np.take_along_axis(each, order, 1) for each in (indices, distances))
        return np.column_stack([indices, np.arange(len(obs), dtype=np.int32)]), np.pad(distances, ((0, 0), (0, 1)))
