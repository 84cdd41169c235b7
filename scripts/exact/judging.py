"""What the audit takes for a right answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

LEVELS = (0.05, 0.95)
AHEAD = 8
# The RMS over time, for the worst quantity, of the mean's error in exact spreads, and of log(spread / exact spread).
MEAN, SPREAD = 0.5, 0.3
# Where one value is this likely, the spread rests on a few members, and is not judged.
SURE = 0.95
# Of the 90% band.
LEAST_COVERAGE, MOST_COVERAGE = 0.78, 0.98
# The log-likelihood's error in all, or for each reading if that allows more.
LIKELIHOOD, PER_READING = 1.5, 0.02
# Where only the true state is known: the factor between the error and the spread, and the band's coverage.
TWIN_FACTOR, TWIN_COVERAGE = 2.0, 0.6

# Each error is in units of what is allowed, so an answer is right if all are under 1.
Errors = dict[str, float]


def flat(tree, leading: int = 1) -> np.ndarray:
    return np.concatenate([np.asarray(leaf).reshape((*leaf.shape[:leading], -1)) for leaf in jax.tree.leaves(tree)], -1)


def _moments(saved: dict, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members' mean and spread of each sum."""
    values, shares = flat(saved["ensemble"], 2).astype(float) @ sums, np.exp(np.asarray(saved["log_weights"], float))
    mean = (shares[:, None] @ values)[:, 0]
    return mean, np.sqrt((shares[:, None] @ (values - mean[:, None]) ** 2)[:, 0] / (1 - 1 / shares.shape[1]))


def _worst(misses: np.ndarray) -> float:
    return float(np.sqrt((misses**2).mean(0)).max())


class Law(NamedTuple):
    """The exact law of some quantities in each cycle. Without a `cdf` it is Gaussian.

    If some values have a chance of their own, `below` leaves out the value itself, and `peak` is the largest chance.
    """

    mean: np.ndarray
    std: np.ndarray
    cdf: Callable[[np.ndarray], np.ndarray] | None = None
    below: Callable[[np.ndarray], np.ndarray] | None = None
    peak: np.ndarray | float = 0.0

    @classmethod
    def gaussian(cls, means: np.ndarray, covs: np.ndarray) -> "Law":
        return cls(means, np.sqrt(np.einsum("tii->ti", covs)))

    def misses(self, mean: np.ndarray, std: np.ndarray) -> tuple[float, float]:
        # A spread that is smaller still is beyond float32.
        judged = self.std > 3e-5
        with np.errstate(all="ignore"):
            errors = (mean - self.mean) / self.std / MEAN, np.log(std / self.std) / SPREAD
        errors = errors[0], np.where(self.peak > SURE, 0, errors[1])
        return tuple(_worst(np.where(judged, error, 0)) for error in errors)

    def errors(self, estimate) -> Errors:
        mean, spread = self.misses(flat(estimate.mean), flat(estimate.std))
        cdf = self.cdf or (lambda values: ndtr((values - self.mean) / self.std))
        low, high = flat(estimate.quantiles, 2).swapaxes(0, 1)
        below = self.below or cdf
        # A band's ends may count or not, whichever is nearer the truth.
        excess = np.clip(0.9, below(high) - cdf(low), cdf(high) - below(low)).mean(0) - 0.9
        band = np.maximum(excess / (MOST_COVERAGE - 0.9), excess / (LEAST_COVERAGE - 0.9)).max()
        return {"mean": mean, "spread": spread, "band": float(band)}


def path_errors(found: np.ndarray, exact: np.ndarray) -> Errors:
    """Against many exact draws, (paths, cycles, coordinates). A total and a peak have their RMS over coordinates."""
    # A step counts as nothing if it is far below the coordinate's spread, as a constant's is.
    least = 0.05 * exact.std(0)[1:]
    quantities = {
        "total": (lambda paths: paths.sum(1)[..., None], 0),
        "peak": (lambda paths: paths.max(1)[..., None], 0),
        "steps": (lambda paths: np.diff(paths, axis=1), least),
    }
    errors = {}
    for name, (of, floor) in quantities.items():
        own, true = of(found.astype(float)), of(exact)
        sure = (true == np.median(true, 0)).mean(0)
        law = Law(true.mean(0), np.hypot(true.std(0), floor), peak=sure)
        errors[name] = max(law.misses(own.mean(0), np.hypot(own.std(0), floor)))
    return errors


@dataclasses.dataclass
class Exact:
    """`combinations` has weights on the coordinates, (cycles, coordinates, sums), and the law of those sums.

    `draw(rng, count)` gives exact paths, through the observed cycles and those ahead.
    """

    present: Law
    past: Law
    future: Law
    readings: Law
    log_likelihood: float
    past_readings: Law
    draw: Callable[[np.random.Generator, int], np.ndarray]
    combinations: tuple[np.ndarray, Law] | None = None

    def filtered(self, result, ys: np.ndarray) -> Errors:
        allowed = max(LIKELIHOOD, PER_READING * np.isfinite(ys).sum())
        miss = np.sum(np.asarray(result.log_likelihood, float)) - self.log_likelihood
        errors = self.present.errors(result) | {"likelihood": abs(miss) / allowed}
        if self.combinations is not None:
            sums, law = self.combinations
            errors["sums"] = max(law.misses(*_moments(result.saved, sums)))
        return errors

    def smoothed(self, estimate) -> Errors:
        return self.past.errors(estimate)

    def predicted(self, estimate) -> Errors:
        return self.future.errors(estimate) | {"readings": max(self.readings.errors(estimate.observations).values())}

    @functools.cached_property
    def paths(self) -> list[np.ndarray]:
        """Of the past, and of the future."""
        return np.split(self.draw(np.random.default_rng(0), 4000), [-AHEAD], 1)


@dataclasses.dataclass
class Twin:
    """The true state, in the observed cycles and then in those ahead."""

    truth: np.ndarray
    burn_in: int

    def _errors(self, estimate, truth: np.ndarray, first: int) -> Errors:
        mean, std, truth = flat(estimate.mean)[first:], flat(estimate.std)[first:], truth[first:]
        low, high = flat(estimate.quantiles, 2)[first:].swapaxes(0, 1)
        ratio = np.sqrt(((mean - truth) ** 2).mean(1)).mean() / np.sqrt((std**2).mean(1)).mean()
        missed = 1 - ((low <= truth) & (truth <= high)).mean()
        return {"spread": abs(np.log(ratio)) / np.log(TWIN_FACTOR), "band": missed / (1 - TWIN_COVERAGE)}

    def filtered(self, result, ys: np.ndarray) -> Errors:
        return self.smoothed(result)

    def smoothed(self, estimate) -> Errors:
        return self._errors(estimate, self.truth[:-AHEAD], self.burn_in)

    def predicted(self, estimate) -> Errors:
        return self._errors(estimate, self.truth[-AHEAD:], 0)
