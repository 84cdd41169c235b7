"""Intervals from the profile likelihood."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._base.tables import number
from .climb import Climb
from .surface import FRESH, Search, jackknife, mean_likelihood, totals

_MOST_STRIDES, _MOST_POINTS, _MOST_KEYS, _FURTHEST = 30, 12, 48, 1e4
# Beyond this, the square of an exponential leaves float32's range.
_OVERFLOWING = 20.0
# In standard errors, as the root of twice the drop is.
_CLOSE, _TOO_NOISY = 0.02, 0.25
TROUBLES = {
    "noisy": "the likelihood is too noisy to place it. Use more members.",
    "failing": "runs fail there, before the likelihood has dropped enough. If that is a limit, give it in `bounds`.",
    "unfinished": "the search for it did not converge. Raise `steps`, or use more members.",
    "higher": "the profile rose above the maximum on the way, so the fit is not the best one. Fit again from there.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """One parameter's confidence interval. It unpacks as `low, high`.

    Attributes:
        low: where the profile has dropped far enough, or the parameter's bound if it never does; likewise `high`.
        values: those that were tried, in order. At each, the best `log_likelihood` that the others allow.
        warnings: the reasons not to trust it, if any.
    """

    name: str
    level: float
    estimate: float
    low: float
    high: float
    values: np.ndarray
    log_likelihood: np.ndarray
    warnings: tuple[str, ...]

    @property
    def trusted(self) -> bool:
        return not self.warnings

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))

    def __repr__(self) -> str:
        spread = min(self.high - self.estimate or np.inf, self.estimate - self.low or np.inf)
        estimate, low, high = (number(each, spread) for each in (self.estimate, self.low, self.high))
        head = f"{self.name} = {estimate}, with the {100 * self.level:g}% interval [{low}, {high}]"
        return "\n".join([head, *(f"WARNING: {message}" for message in self.warnings)])


class Point(NamedTuple):
    """Of a profile: its `distance` from the top, the `drop` there with its `error`, and the search that found it."""

    distance: float
    drop: float
    error: float
    some_failed: bool
    climb: Climb

    @property
    def root(self) -> float:
        """The drop in standard errors, which is linear in the distance if the profile is a parabola."""
        return np.sqrt(2 * max(self.drop, 0))


class Side:
    """The profile from the `top` up an axis, or down it if `sign` is −1.

    Attributes:
        end: the coordinate at which the interval ends.
        trouble: one of the `TROUBLES`, if that cannot be trusted.
    """

    def __init__(self, top: Climb, axis: int, sign: int, level: float):
        self.top, self.axis, self.sign, self.level, self.wanted = top, axis, sign, level, ndtri((1 + level) / 2)
        self.points, self.trouble = [Point(0.0, 0.0, 0.0, False, top)], ""
        self.end = top.coordinates.ends[int(sign > 0), axis]
        self.longest = top.coordinates.longest(top.point)[axis]

    def coordinate(self, distance: float) -> float:
        return self.top.point[self.axis] + self.sign * distance

    def run(self) -> Search["Side"]:
        top = self.top
        error = np.linalg.norm(top.frame[self.axis])
        furthest = 20.0 if top.coordinates.bounded[self.axis] else _FURTHEST * max(error, self.longest)
        # Short of a bound, on which runs may fail.
        room = min(abs(self.end - top.point[self.axis]) * (1 - 1e-3), furthest)
        distance = min(1.1 * self.wanted * error, room)
        for _ in range(_MOST_STRIDES):
            last = yield from self._add(distance)
            if any(each.root >= self.wanted for each in self.points):
                yield from self._narrow()
                break
            # Far above the top, there is no interval to find.
            if distance >= room or last.drop + 3 * last.error < -10 or (yield from self._has_levelled_off(last)):
                break
            slowing = len(self.points) > 3 and last.root - self.points[-2].root < 0.1
            factor = np.clip(1.1 * self.wanted / max(last.root, 1e-9), 2 if slowing else 1.1, 3)
            distance = min(distance * (10 if slowing and len(self.points) > 6 else factor), room)
        else:
            self.trouble = "unfinished"
        # The top itself is known no better than this.
        allowed = 0.1 + 0.05 * len(top.free) * min(top.noise, 1)
        if any(each.drop + 3 * each.error < -allowed for each in self.points):
            self.trouble = "higher"
        return self

    def _narrow(self) -> Search[None]:
        """Close in on the end, between the nearest point that is outside and the last that is inside."""
        for tries in range(_MOST_POINTS):
            outer = min((each for each in self.points if each.root >= self.wanted), key=lambda each: each.distance)
            inner = max(
                (each for each in self.points if each.distance < outer.distance),
                key=lambda each: each.distance,
                default=outer,
            )
            failing = np.isinf(outer.root)
            share = 0.5 if failing else (self.wanted - inner.root) / (outer.root - inner.root)
            width = outer.distance - inner.distance
            self.end = self.coordinate(inner.distance + share * width)
            nearer = inner if share < 0.5 else outer
            noise = nearer.error / self.wanted
            if abs(nearer.root - self.wanted) < _CLOSE + min(2 * noise, _TOO_NOISY) and outer.root < 3 * self.wanted:
                self.trouble = "noisy" if noise > _TOO_NOISY else "" if outer.climb.converged else "unfinished"
                # Failed runs count as a likelihood of 0, so part of the drop is theirs.
                self.trouble = "failing" if nearer.some_failed else self.trouble
                return
            # Kept off the bracket's ends, so that a sharp bend cannot stall it.
            gap = 0.02 if tries < 2 else 0.25
            yield from self._add(inner.distance + np.clip(share, gap, 1 - gap) * width)
        self.trouble = "failing" if failing else "unfinished"
        if failing and inner.distance > 8 * self.longest and abs(inner.climb.point[self.axis]) > _OVERFLOWING:
            self.end, self.trouble = self.sign * np.inf, ""

    def _has_levelled_off(self, last: Point) -> Search[bool]:
        """Whether the parameter has ceased to matter, as the logarithm of a noise that is too small to see does."""
        if self.top.coordinates.bounded[self.axis]:
            return False
        points = np.tile(last.climb.point, (3, 1))
        points[1:, self.axis] = self.coordinate(0), self.coordinate(2 * last.distance)
        terms = yield last.climb.number, points
        with np.errstate(invalid="ignore"):
            behind, ahead = np.linalg.norm(terms[1:] - terms[0], axis=1)
        return bool(10 * ahead + 1e-3 < behind and last.root + 2 * ahead < self.wanted)

    def _add(self, distance: float) -> Search[Point]:
        before = [each for each in self.points if each.distance <= distance and np.isfinite(each.drop)]
        climb = yield from self._best_at(distance, max(before, key=lambda each: each.distance).climb)
        self.points.append(Point(distance, *(yield from self._drop_at(climb.point)), climb))
        return self.points[-1]

    def _best_at(self, distance: float, nearest: Climb) -> Search[Climb]:
        top, axis, number = self.top, self.axis, self.points[-1].climb.number + 1
        row, held = top.frame[axis], self.coordinate(distance)
        # The others follow along the ridge: first as the frame has it, then as the last point shows it.
        ridge = nearest.point - top.point if nearest.point[axis] != top.point[axis] else top.frame @ row
        starts = np.stack(
            [nearest.point + (held - nearest.point[axis]) * ridge / ridge[axis], nearest.point, top.point]
        )
        starts[:, axis] = held
        heights = totals((yield number, starts))
        frame = top.frame @ np.linalg.svd(row[None])[2][1:].T
        frame[axis] = 0
        climb = dataclasses.replace(top, free=top.free[top.free != axis], frame=frame, number=number, converged=False)
        # Stopping short overstates the drop, which matters only near the interval's end.
        climb.enough = top.height - 0.4 * self.wanted**2
        climb.move_to(starts[heights.argmax()])
        return (yield from climb.run()) if np.isfinite(heights.max()) else climb

    def _drop_at(self, point: np.ndarray) -> Search[tuple[float, float, bool]]:
        """With its error and whether a run failed, under as many fresh keys as its noise needs."""
        logs, failed = [], False
        for count in range(1, _MOST_KEYS + 1):
            terms = yield FRESH + count, np.stack([self.top.point, point])
            logs.append(totals(terms))
            failed |= bool(np.isnan(terms[1]).any())
            if count >= (6 if self.top.noise > 1e-3 else 2):
                means, without = mean_likelihood(np.array(logs))
                if np.isinf(means[1]):
                    return np.inf, 0.0, failed
                with np.errstate(invalid="ignore"):
                    drop, error = means[0] - means[1], jackknife(without[:, 0] - without[:, 1])
                if error < 0.1 + 0.02 * drop:
                    break
        return float(drop), float(error), failed
