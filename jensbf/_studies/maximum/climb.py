"""One search for the top of a likelihood that may be noisy."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..descent import Stepper, Vector, opposite, orthogonal
from .coordinates import Coordinates
from .scan import Scan, scan
from .slopes import Slopes, slopes
from .surface import Search, mapped, totals

_MULTIPLES = 2.0 ** np.array([-4, -2, -1, 0, 1, 2, 3, 4])
_LONGEST_WINDOW, _RESTARTS, _LEAST_RADIUS, _MOST_GROWTH = 24, 4, 0.05, 3.0
# Where noise hides the gains, a step goes this share of the way, and momentum carries it along a ridge.
_RATE, _MOMENTUM = 0.4, 0.5
# How many times the usual limit a probe may span along a ridge, and for how many steps that is tried.
_RIDGE_REACH, _RIDGE_STEPS = 1e7, 40
_VAGUE, _BOUND_KEYS = 0.25, 12
# Probes that lie this many standard errors out cannot tell a top.
_BLIND = 20.0


@dataclasses.dataclass
class Climb:
    """Each step probes along orthogonal directions of a `frame`, whose columns it keeps about a standard error long.

    Attributes:
        free: the axes along which it moves.
        frame: None until runs have succeeded.
        units: the axes' standard errors at the start, which a probe may always span.
        vague: whether the frame is far short of a standard error in some direction, where a small slope proves nothing.
        hop: a standard error in the direction with the least information, if the frame is far short of that.
        enough: a log-likelihood above which ridges need not be followed.
        number: of the step, and of its key.
        noise: of a log-likelihood from key to key; `roughness` is the part that nearby points do not share.
        height: the last log-likelihood.
        flat: at the end, the axes along which nothing changes; `edges` are those along which runs fail first.
        idle: at the end, the axes that lie on a bound, or on a plateau to one side.
    """

    coordinates: Coordinates
    point: Vector
    free: np.ndarray
    steps: int
    seed: np.ndarray
    frame: Float[np.ndarray, "size free"] = None  # type: ignore[assignment]
    units: Vector | float = 0.0
    vague: bool = False
    hop: Vector | float = 0.0
    enough: float = np.inf
    number: int = 0
    noise: float = 0.0
    roughness: float = 0.0
    height: float = -np.inf
    converged: bool = False
    flat: tuple[int, ...] = ()
    edges: tuple[int, ...] = ()
    idle: tuple[int, ...] = ()

    @property
    def radius(self) -> float:
        """In standard errors: far enough for the probes to show through the noise, and no further."""
        noise = max(self.noise, self.roughness)
        return _LEAST_RADIUS + max(noise, noise**0.25)

    def run(self) -> Search["Climb"]:
        if not len(self.free):
            self.converged = True
            return self
        last, fresh = self.number + self.steps, self.frame is None
        if fresh and not (yield from self._first_frame()):
            return self
        for _ in range(_RESTARTS):
            settled = yield from self._settle(last)
            if (yield from self._is_top()) or not settled:
                self.converged = settled and not self.edges
                break
        if self.converged and self.noise > 0.1:
            yield from self._try_bounds()
        return self

    def fit(self) -> Search["Climb"]:
        """`run`, and once more with the `idle` axes back at their starts.

        A part of the model that an early step switched off hides its other parameters, so a poor fit seems a top.
        """
        start = self.point.copy()
        yield from self.run()
        if not self.converged or not self.idle or self.noise > 1:
            return self
        point = np.where(np.isin(np.arange(len(start)), self.idle), start, self.point)
        other = yield from Climb(self.coordinates, point, self.free, self.steps, self.seed, number=self.number).run()
        return other if other.frame is not None and (yield from self._is_below(other)) else self

    def _is_below(self, other: "Climb") -> Search[bool]:
        heights = totals((yield other.number + 1, np.stack([self.point, other.point])))
        # Only a clear gain counts, or a level ridge would carry the estimates off.
        return heights[1] > heights[0] + 0.02 + 4 * max(self.noise, other.roughness)

    def _try_bounds(self) -> Search[None]:
        """A peak on a bound can be sharper than noisy probes resolve, so try the near ones under several keys."""
        points = [self.point]
        for axis in self.free[self.coordinates.bounded[self.free]]:
            row, gaps = self.frame[axis], self.coordinates.ends[:, axis] - self.point[axis]
            if abs(gap := 0.98 * gaps[np.abs(gaps).argmin()]) < 3 * np.linalg.norm(row):
                points += [
                    self.point + gap * line / line[axis] for line in (np.eye(len(self.point))[axis], self.frame @ row)
                ]
        heights = np.zeros(len(points))
        for _ in range(_BOUND_KEYS * (len(points) > 1)):
            self.number += 1
            heights += totals((yield self.number, np.array(points)))
        self.move_to(points[heights.argmax()])

    def _longest(self) -> Vector:
        return np.maximum(self.coordinates.longest(self.point), self.units)

    def _here(self) -> Search[np.ndarray | None]:
        """The point's terms under a new key, or None if it fails under several."""
        for _ in range(3):
            self.number += 1
            if np.isfinite(terms := (yield self.number, self.point[None])[0]).all():
                return terms
        return None

    def _first_frame(self) -> Search[bool]:
        if (before := (yield from self._here())) is None:
            return False
        if (here := (yield from self._here())) is None:
            return False
        self.noise, self.height = np.sqrt(((here - before) ** 2).sum() / 2), here.sum()
        self.roughness, longest = self.noise, self._longest()
        lengths = np.where((self.point == 0) | self.coordinates.bounded, 0.1, np.abs(self.point) / 20)
        furthest = np.where(self.coordinates.bounded, 8, 1e9) * longest
        wanted = max(0.7, 2 * self.noise)
        found = yield from scan(
            self.number, self.point, here, self.free, lengths[self.free], furthest[self.free], wanted, each_side=False
        )
        changes, lengths = found.changes[0], lengths[self.free]
        seen = changes >= wanted
        units = np.where(seen, found.lengths[0] / np.clip(changes, wanted, 4 * wanted), lengths)
        self.units = np.where(seen & ~self.coordinates.bounded, units, 0.0)
        self.frame = np.eye(len(self.point))[:, self.free] * units
        return True

    def move_to(self, point: Vector) -> None:
        self.point, signs = self.coordinates.folded(point)
        self.frame = signs[:, None] * self.frame

    def _settle(self, last: int, *, waits_for_frame: bool = False) -> Search[bool]:
        """Step until the recent gradients average out. The answer is the mean of the points that they lead to."""
        import optax

        size = len(self.free)
        stepper, stretch = Stepper(optax.sgd(_RATE, momentum=_MOMENTUM), size), 1.0
        gradients: list[Vector] = []
        targets: list[Vector] = []
        earlier: tuple[Vector, np.ndarray | None] = self.point, None
        while self.number < last:
            self.number += 1
            radius = self.radius
            turn = self._directions()
            offsets = radius * turn @ self.frame.T
            points = [self.point[None], earlier[0][None], opposite(self.point, offsets[:1] / 8)]
            terms = yield self.number, np.concatenate([*points, opposite(self.point, offsets)])
            if not np.isfinite(terms[0]).all():
                self.point = (self.point + 3 * earlier[0]) / 4
                continue
            here = self._note_noise(terms[:4], earlier[1])
            found = yield from slopes(self.number, self.point, offsets, terms[4:], here, radius, self.roughness)
            frame, earlier = self.frame, (self.point, terms[0])
            gradient = self._reshape(found, turn, radius)
            if waits_for_frame and (np.linalg.norm(self.frame, axis=1) > 1.5 * np.linalg.norm(frame, axis=1)).any():
                gradients, targets = [], []
            promised, chance = gradient @ gradient / 2, size * (self.roughness / radius) ** 2 / 4
            step = stepper(-gradient)
            target = self.point + self.frame @ gradient
            if promised * stretch > 2 * chance + 3 * self.roughness or found.gain > 5 * self.roughness + 1e-3:
                line = self.frame @ (gradient if found.exact else step / _RATE)
                stretch = yield from self._along(line, 1.0 if found.exact else stretch, here, found)
                target = self.point
            else:
                # Not folded, so that points on both sides of a bound average to the bound.
                self.point = self.point + self.frame @ step
                stretch **= 0.5
            gradients.append(gradient)
            targets.append(target)
            places = (np.array(targets) - self.point)[:, self.free] @ np.linalg.pinv(self.frame[self.free], rtol=0).T
            if radius < _BLIND and (window := _settled_window(np.array(gradients), places)):
                self.move_to(np.mean(targets[-window:], 0))
                return True
        self.move_to(self.point)
        return False

    def _directions(self) -> Float[np.ndarray, "free free"]:
        """Random ones, and in turn the frame's own axes, without which noise would keep a thin one from growing."""
        if self.number % 2:
            return np.linalg.svd(self.frame / self._longest()[:, None], full_matrices=False)[2]
        return orthogonal(np.random.default_rng([*self.seed, self.number]).normal(size=(len(self.free),) * 2))

    def _note_noise(self, terms: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        """From the point, the one before it, and two very near. It gives the point's terms with less noise."""
        here, again, *near = terms
        self.height = here.sum()

        def averaged(old: float, differences: np.ndarray, count: int, least: float = 0.0) -> float:
            new = (differences**2).sum() / count
            return (
                np.sqrt((min(old**2, 9 * max(new, least**2)) + min(new, 25 * old**2 or new)) / 2)
                if np.isfinite(new)
                else old
            )

        if before is not None:
            self.noise = averaged(self.noise, again - before, 2)
        if not np.isfinite(near).all():
            return here
        self.roughness = averaged(self.roughness, near[0] + near[1] - 2 * here, 6, self.noise)
        return (here + near[0] + near[1]) / 3

    def _reshape(self, found: Slopes, turn: np.ndarray, radius: float) -> Vector:
        """Make the curvature 1 in the frame, and give the gradient in it."""
        values, vectors = np.linalg.eigh(turn.T @ found.information @ turn)
        self.hop = (values[0] < _VAGUE) * self.frame @ vectors[:, 0] / max(values[0], 1e-8) ** 0.5
        values, vectors = np.linalg.eigh(turn.T @ found.curvature @ turn)
        self.vague = values[0] < _VAGUE
        change = vectors * np.maximum(values, _MOST_GROWTH**-2) ** -0.5 @ vectors.T
        _, lengths, axes = np.linalg.svd(radius * self.frame @ change / self._longest()[:, None], full_matrices=False)
        change = change @ (axes.T / np.maximum(lengths, 1) @ axes)
        self.frame = self.frame @ change
        return change.T @ turn.T @ found.gradient

    def _along(self, line: Vector, stretch: float, here: np.ndarray, found: Slopes) -> Search[float]:
        """Go to the best of several multiples of a step, and give the multiple to try next."""
        multiples = stretch * _MULTIPLES
        points = self.point + multiples[:, None] * line
        gains = totals((yield self.number, points) - here)
        # The shortest that is as good as any, since a long one may end on a plateau.
        best = np.flatnonzero(gains >= gains.max() - self.roughness - 0.02 * max(gains.max(), 0))[0]
        if found.gain > max(gains[best], 0) + 3 * self.roughness:
            self.point = found.best
        elif gains[best] > -self.roughness:
            self.point = points[best]
        return float(np.clip(np.sqrt(stretch * multiples[best]), 1e-3, 1e6))

    def _is_top(self) -> Search[bool]:
        """Look beyond the probes, where a plateau may end. If that is clearly better, go there."""
        if (here := (yield from self._here())) is None:
            return False
        longest, wanted = self._longest()[self.free], max(0.35, 2.5 * self.noise)
        # The standard error along an axis, with the others held.
        errors = 1 / np.linalg.norm(np.linalg.pinv(self.frame[self.free], rtol=0), axis=0)
        found = yield from scan(
            self.number, self.point, here, self.free, 1.6 * wanted * errors, 8 * longest, wanted, each_side=True
        )
        self.flat = tuple(self.free[(found.changes < 1e-3 * wanted).all(0)])
        self.edges = tuple(self.free[(found.edges < longest).any(0)])
        on_bound = np.abs(self.coordinates.ends - self.point).min(0)[self.free] < errors / 2
        self.idle = tuple(self.free[(found.changes < wanted).any(0) | on_bound])
        if found.gain > 0.02 + 4 * self.noise:
            self.move_to(found.best)
            return False
        seen = np.minimum((found.lengths / np.maximum(found.changes, wanted)).min(0), longest / self.radius)
        if self.noise > 0.1 and (thin := seen > 4 * errors).any():
            # Noise has passed for curvature, so the gradients along these axes looked small.
            wider = np.hstack([self.frame[self.free], np.diag(seen * thin)])
            self.frame = np.eye(len(self.point))[:, self.free] @ np.linalg.qr(wider.T).R.T
            return False
        if here.sum() > self.enough or len(self.free) < 2 or self.noise > 1:
            return True
        for search in self._along_ridges(found, errors):
            other = yield from search
            if (yield from self._is_below(other)):
                self.point, self.frame = other.point, other.frame
                spans = np.where(self.coordinates.bounded, 0, np.linalg.norm(self.frame, axis=1))
                self.units = np.maximum(self.units, spans)
                return False
        return True

    def _along_ridges(self, found: Scan, errors: Vector) -> Iterator[Search["Climb"]]:
        """Searches that would show a narrow ridge to rise, which neither short probes nor a scan of the axes can."""
        # An axis that is level on one side is a plateau instead.
        rates, bounded = found.changes / found.lengths, self.coordinates.bounded[self.free]
        even = self.free[(3 * rates.min(0) > rates.max(0)) | bounded]
        if len(even) and (self.vague or (bounded.any() and np.any(self.hop))):
            yield self._straight(even, found.lengths[0])
        # Probes fall off a curved one, so that it looks like a top. A search from further along does not come back.
        hop = self.hop / max((np.abs(self.hop) / self._longest()).max(), 1) + np.zeros_like(self.point)
        if (np.abs(hop[self.free]) > 5 * errors).sum() > 1:
            for sign in (1, -1):
                (other := dataclasses.replace(self)).move_to(self.point + sign * hop)
                yield other._briefly()

    def _briefly(self) -> Search["Climb"]:
        yield from self._settle(self.number + _RIDGE_STEPS, waits_for_frame=True)
        return self

    def _straight(self, axes: np.ndarray, lengths: Vector) -> Search["Climb"]:
        """A search with far longer probes on some `axes`, in the parameters' own units, since a fold bends a ridge."""
        own, widths = self.coordinates, np.ones_like(self.point)
        widths[self.free] = lengths
        # Off a bound, whose kink would pass for curvature.
        margin = np.minimum(2 * widths, 0.7) * np.isin(np.arange(len(widths)), self.free)
        start = np.clip(self.point, own.ends[0] + margin, own.ends[1] - margin)
        values = own.values(start)
        slope = own.slope(own.values(start - widths), values, own.values(start + widths))
        other = dataclasses.replace(self, coordinates=own.unfolded(values), point=values, units=0.0)
        other.frame = slope[:, None] * self.frame
        other.units = np.maximum(other._longest(), np.abs(slope) * self._longest())
        other.units[axes] *= _RIDGE_REACH
        yield from mapped(other._briefly(), lambda points: own.points(own.mirrored(points)))
        values, spans = own.mirrored(other.point), np.linalg.norm(other.frame, axis=1)
        slope = own.slope(values - spans, values, values + spans) * np.where(values == other.point, 1, -1)
        point = self.point.copy()
        point[self.free] = own.points(values)[self.free]
        return dataclasses.replace(other, coordinates=own, point=point, frame=other.frame / slope[:, None])


def _settled_window(gradients: Float[np.ndarray, "steps size"], places: Float[np.ndarray, "steps size"]) -> int:
    """The fewest last steps whose gradients show no drift and fix the top well enough, or 0.

    The `places` that they lead to must agree too, since a frame that was too short made large gradients look small.
    The longer it takes, the more error is allowed: from 0.04 standard errors in each direction, up to 0.3.
    """
    for window in range(2, min(len(gradients), _LONGEST_WINDOW) + 1):
        recent = gradients[-window:]
        drift, scatter = (recent.mean(0) ** 2).sum(), recent.var(0, ddof=1).sum() / window
        early, late = (half.mean(0) for half in np.array_split(places[-window:], 2))
        agree = ((early - late) ** 2).mean() < 0.2 and places[-window:].var(0).mean() < 0.7
        if agree and drift <= scatter + 1e-4 and drift + scatter <= 4e-4 * window**1.7 * recent.shape[1]:
            return window
    return 0
