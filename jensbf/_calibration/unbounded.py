"""Bounded unknowns on the whole real line, where a Kalman update cannot take them out of their bounds.

The map is the identity a few `scales` from a bound, and a logarithm near it. With a wide scale it is the logarithm, or
the logit, throughout. Each unknown gets the scale that makes its prior most nearly Gaussian.
"""

import numpy as np
from jaxtyping import Float

from .update import Rows

# In the prior's spreads.
_SCALES, _FAR = (0.125, 0.5, 2.0, 8.0, 64.0), 4.0
_NEAREST = 1e-9


def _log_share(distance: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(-distance))


def _forward(values: Rows, low: np.ndarray, high: np.ndarray, scales: np.ndarray) -> tuple[Rows, Rows]:
    """The free values, and the logarithms of their slopes."""
    above, below = (np.maximum(gap / scales, _NEAREST) for gap in (values - low, high - values))
    near_low, near_high = _log_share(above), _log_share(below)
    return values + scales * (near_low - near_high), _log_share(above + below) - near_low - near_high


class Unbounded:
    def __init__(self, prior: Rows, bounds: Float[np.ndarray, "2 unknowns"] | None):
        bounds = np.full((2, prior.shape[1]), np.nan) if bounds is None else np.asarray(bounds, float)
        self.columns = np.flatnonzero(np.isfinite(bounds).any(0) & (np.ptp(prior, axis=0) > 0))
        values, (self.low, self.high) = prior[:, self.columns], bounds[:, self.columns]
        spread, scores = values.std(0), []
        for scale in _SCALES:
            free, slopes = _forward(self._off_the_bounds(values), self.low, self.high, scale * spread)
            scores.append(slopes.mean(0) - np.log(free.std(0)))
        # Where the bounds are far, a Gaussian prior must stay one, unless a logarithm is clearly better.
        far = np.minimum(values.mean(0) - self.low, self.high - values.mean(0)) > _FAR * spread
        scores[0] += far * 6 / len(prior)
        self.scales = np.take(_SCALES, np.argmax(scores, 0)) * spread

    def _off_the_bounds(self, values: Rows) -> Rows:
        """A draw on a bound would go to infinity, so it moves halfway to the nearest one that is not."""
        for bound, sign in ((self.low, 1), (self.high, -1)):
            gaps = sign * (values - bound)
            nearest = np.where(gaps > 0, gaps, np.inf).min(0)
            values = values + np.where(gaps > 0, 0, sign * np.minimum(nearest, values.std(0)) / 2)
        return values

    def free(self, prior: Rows) -> Rows:
        rows = prior.copy()
        rows[:, self.columns] = _forward(
            self._off_the_bounds(prior[:, self.columns]), self.low, self.high, self.scales
        )[0]
        return rows

    def bounded(self, rows: Rows) -> Rows:
        if not len(self.columns):
            return rows
        free, rows = rows[:, self.columns], rows.copy()
        lift, drop = (self.scales * np.logaddexp(0, gap / self.scales) for gap in (self.low - free, free - self.high))
        # From the nearer bound, which keeps the digits of a value that is close to it.
        with np.errstate(invalid="ignore"):
            from_low = self.low + self.scales * np.logaddexp(0, (free - self.low) / self.scales) - drop
            from_high = self.high - self.scales * np.logaddexp(0, (self.high - free) / self.scales) + lift
        values = np.where(free < self.low, from_low, np.where(free > self.high, from_high, free + lift - drop))
        rows[:, self.columns] = np.clip(values, self.low, self.high)
        return rows
