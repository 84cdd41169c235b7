"""Bounded parameters on the whole real line.

The map folds at a bound, as a square does, so a maximum on a bound is an ordinary one. A logarithm would leave a
plateau there. Far from a single bound it grows exponentially, so a start may be off by orders of magnitude.
"""

import numpy as np
from jaxtyping import Float

from ..descent import Vector

Points = Float[np.ndarray, "*points size"]


class Coordinates:
    """`start` sets the scales, and a `low` or `high` end may be infinite."""

    def __init__(self, start: Vector, low: Vector, high: Vector):
        self.low, self.high = low, high
        self.bounded, self.between = np.isfinite(low) | np.isfinite(high), np.isfinite(low) & np.isfinite(high)
        # From the nearer bound, which keeps the digits of a value that is close to it.
        self._sign = np.where(start - low <= high - start, 1, -1)
        self._base = np.where(self.bounded, np.where(self._sign > 0, low, high), 0)
        gap = np.abs(start - self._base)
        self._scale = np.where(self.between, high - low, np.where(gap > 0, gap, 1))
        self._size = np.maximum(np.abs(start), 4)
        self.ends = np.stack([np.where(self.bounded, 0, -np.inf), np.where(self.between, np.pi / 2, np.inf)])

    def points(self, values: Points) -> Points:
        values = np.clip(values, self.low, self.high)
        roots = np.sqrt(np.abs(values - self._base) / self._scale)
        return np.where(
            self.between, np.arcsin(np.minimum(roots, 1)), np.where(self.bounded, np.arcsinh(roots), values)
        )

    def values(self, points: Points) -> Points:
        roots = np.where(self.between, np.sin(near := np.clip(points, -100, 100)), np.sinh(near))
        values = np.where(self.bounded, self._base + self._sign * self._scale * roots**2, points)
        return np.clip(values, self.low, self.high)

    def unfolded(self, start: Vector) -> "Coordinates":
        return Coordinates(start, np.full_like(start, -np.inf), np.full_like(start, np.inf))

    def mirrored(self, values: Points) -> Points:
        """Those beyond a bound are reflected in it. Clipping would leave a plateau there."""
        return 2 * np.clip(values, self.low, self.high) - values

    def slope(self, *values: Vector) -> Vector:
        """Of the values by the coordinates, over the range of several. Unlike a derivative, it is not 0 on a bound."""
        ends = np.clip([np.min(values, 0), np.max(values, 0)], self.low, self.high)
        (rise,), (run,) = np.diff(ends, axis=0), np.diff(self.points(ends), axis=0)
        return np.divide(rise, run, out=np.ones_like(rise), where=run != 0)

    def folded(self, point: Vector) -> tuple[Vector, Vector]:
        """The point within `ends` that has the same values, and −1 for each axis that is mirrored there."""
        point = np.where(self.between, (point + np.pi / 2) % np.pi - np.pi / 2, point)
        signs = np.where(self.bounded & (point < 0), -1.0, 1.0)
        return signs * point, signs

    def longest(self, point: Vector) -> Vector:
        """How far a probe may go along an axis on which it finds no change."""
        return np.where(self.bounded, 0.5, np.maximum(np.abs(point), self._size) / 4)
