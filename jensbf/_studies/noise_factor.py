"""The size of a run's innovations, and the factor on the stated noise that explains it.

The sensors of one cycle share the forecast's error, so their innovations are correlated. Those of different cycles
are not. So each interval takes its width from how the cycles differ.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

Readings = Float[np.ndarray, "readings"]
Cycles = Int[np.ndarray, "readings"]
# From the squared factor, the misses and their variances.
Law = Callable[[float], tuple[Readings, Readings]]
# Fewer cannot show how they differ.
_FEWEST_CYCLES = 10
_CHI_SQUARED, _STEP = 3.84, 1e-4


def _allowance(scores: Readings, information: Readings, shared: Readings, cycles: Cycles) -> float:
    """How far twice the log-likelihood may fall within a 95% interval.

    A reading's score has twice its information for its variance. `shared` is the forecast's share of the reading's
    variance, which bounds its correlation with the others.
    """
    from scipy.special import stdtrit

    def by_cycle(values: Readings) -> np.ndarray:
        return np.bincount(cycles, values)[np.bincount(cycles) > 0]

    bound, scores, information = np.sqrt(information) * shared, by_cycle(scores), by_cycle(information)
    if len(scores) < _FEWEST_CYCLES:
        return _CHI_SQUARED * (1 + ((by_cycle(bound) ** 2).sum() - (bound**2).sum()) / information.sum())
    scatter = len(scores) * (scores - information * scores.sum() / information.sum()).var(ddof=1)
    return max(_CHI_SQUARED, stdtrit(len(scores) - 1, 0.975) ** 2 * scatter / (2 * information.sum()))


def _fit(law: Law, ratios: Readings, shared: Readings, cycles: Cycles) -> tuple[float, ...]:
    """The best factor and its interval's ends. `ratios` are the squared misses in units of the stated noise."""
    from scipy.optimize import brentq, minimize_scalar

    def costs_at(log_factor: float) -> Readings:
        miss, variance = law(np.exp(2 * log_factor))
        return miss**2 / variance + np.log(variance)

    def cost(log_factor: float) -> float:
        return costs_at(log_factor).sum()

    # The best factor is below the largest miss, in units of its noise.
    ratios = np.maximum(ratios, 1e-60)
    grid = np.linspace(np.log(ratios.mean()) / 2 - 9, np.log(ratios.max()) / 2 + 4, 20)
    costs = np.array([cost(point) for point in grid])
    around = grid[np.clip(costs.argmin() + np.array([-1, 1]), 0, len(grid) - 1)]
    best = minimize_scalar(cost, bounds=around, options={"xatol": 1e-4})
    (miss, variance), (moved, widened) = (law(np.exp(2 * best.x + step)) for step in (0, _STEP))
    information = (np.log(widened / variance) ** 2 + 2 * (moved - miss) ** 2 / variance) / _STEP**2
    scores = (costs_at(best.x) - costs_at(best.x + _STEP / 2)) / _STEP
    limit = best.fun + _allowance(scores, information + 1e-300, shared, cycles)
    low, high = (
        np.exp(brentq(lambda point: cost(point) - limit, best.x, grid[end], xtol=1e-4))
        if costs[end] > limit
        else beyond
        for end, beyond in ((0, 0.0), (-1, np.inf))
    )
    return float(np.exp(best.x)), float(low), float(high)


def _fit_alone(z: Readings, shared: Readings, cycles: Cycles) -> tuple[float, ...]:
    return _fit(lambda square: (z, np.full_like(z, square)), z**2, shared, cycles)


def root_mean_square(z: Readings, cycles: Cycles) -> tuple[float, ...]:
    """Of standardised innovations, with its interval's ends."""
    return _fit_alone(z, np.ones_like(z), cycles)


def fit_noise(
    miss: Readings, spread: Readings, noise: Readings, correlation: Readings, cycles: Cycles
) -> tuple[float, tuple[float, float]]:
    """The best factor on `noise` if `spread` is right, and its interval.

    `correlation` is that of each reading's forecast with the one before it. The reading is judged given that one, so
    that where both see one signal, their difference sets the factor, and a wrong spread does not.
    """
    shared, covariance = spread**2 / (spread**2 + noise**2), correlation * spread * np.roll(spread, 1)

    def law(square: float) -> tuple[Readings, Readings]:
        variance = spread**2 + square * noise**2
        slope = covariance / np.roll(variance, 1)
        return miss - slope * np.roll(miss, 1), np.maximum(variance - slope * covariance, square * noise**2)

    factor, low, high = _fit(law, (miss / noise) ** 2, shared, cycles)
    if low > 0:
        return factor, (low, high)
    # The spread leaves no room for noise, and may itself be wrong. Even so the noise is no larger than the misses.
    most = _fit_alone(miss / noise, shared, cycles)[2]
    return min(most, 1.0), (0.0, most)
