"""The size of a run's innovations, and the factor on the stated noise that explains it.

The sensors of one cycle share the forecast's error, so their innovations are correlated. Those of different cycles
are not. So each interval takes its width from how the cycles differ.
"""

import numpy as np
from jaxtyping import Float, Int

Readings = Float[np.ndarray, "readings"]
Cycles = Int[np.ndarray, "readings"]
# Fewer cannot show how they differ.
_FEWEST_CYCLES = 10
_CHI_SQUARED = 3.84


def _allowance(misfits: Readings, weights: Readings, shared: Readings, cycles: Cycles) -> float:
    """How far twice the log-likelihood may fall within a 95% interval.

    A reading's score is its weight times its misfit, whose variance is 2. `shared` is the forecast's share of its
    variance, which bounds its correlation with the others.
    """
    from scipy.special import stdtrit

    def by_cycle(values: Readings) -> np.ndarray:
        return np.bincount(cycles, values)[np.bincount(cycles) > 0]

    scores, information = by_cycle(weights * misfits), by_cycle(weights**2)
    if len(scores) < _FEWEST_CYCLES:
        among = (by_cycle(weights * shared) ** 2).sum() - ((weights * shared) ** 2).sum()
        return _CHI_SQUARED * (1 + among / information.sum())
    scatter = len(scores) * (scores - information * scores.sum() / information.sum()).var(ddof=1)
    return max(_CHI_SQUARED, stdtrit(len(scores) - 1, 0.975) ** 2 * scatter / (2 * information.sum()))


def _fit(misses: Readings, variance: Readings, noise: Readings, shared: Readings, cycles: Cycles) -> tuple[float, ...]:
    """For squared misses with the mean `variance + factor² noise`: the best factor and its interval's ends."""
    from scipy.optimize import brentq, minimize_scalar

    def cost(log_factor: float) -> float:
        total = variance + np.exp(2 * log_factor) * noise
        return (misses / total + np.log(total)).sum()

    # The best factor is below the largest miss, in units of its noise.
    ratios = np.maximum(misses / noise, 1e-60)
    grid = np.linspace(np.log(ratios.mean()) / 2 - 9, np.log(ratios.max()) / 2 + 4, 20)
    costs = np.array([cost(point) for point in grid])
    around = grid[np.clip(costs.argmin() + np.array([-1, 1]), 0, len(grid) - 1)]
    best = minimize_scalar(cost, bounds=around, options={"xatol": 1e-4})
    total = variance + np.exp(2 * best.x) * noise
    limit = best.fun + _allowance(misses / total - 1, noise / total, shared, cycles)
    low, high = (
        np.exp(brentq(lambda point: cost(point) - limit, best.x, grid[end], xtol=1e-4))
        if costs[end] > limit
        else beyond
        for end, beyond in ((0, 0.0), (-1, np.inf))
    )
    return float(np.exp(best.x)), float(low), float(high)


def root_mean_square(z: Readings, cycles: Cycles) -> tuple[float, ...]:
    """Of standardised innovations, with its interval's ends."""
    return _fit(z**2, 0 * z, np.ones_like(z), np.ones_like(z), cycles)


def fit_noise(miss: Readings, spread: Readings, noise: Readings, cycles: Cycles) -> tuple[float, tuple[float, float]]:
    """The best factor on `noise` if `spread` is right, and its interval."""
    shared = spread**2 / (spread**2 + noise**2)
    factor, low, high = _fit(miss**2, spread**2, noise**2, shared, cycles)
    if low > 0:
        return factor, (low, high)
    # The spread leaves no room for noise, and may itself be wrong. Even so the noise is no larger than the misses.
    most = _fit(miss**2, 0 * spread, noise**2, shared, cycles)[2]
    return min(most, 1.0), (0.0, most)
