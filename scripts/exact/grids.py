"""Exact answers for independent chains on a grid, by the forward and backward recursions."""

import numpy as np
from judging import AHEAD, Exact, Law
from scipy import stats


class Censored:
    """A Gaussian reading that stops at its limits, with the methods of a SciPy law that are used here."""

    def __init__(self, mean, std, low, high):
        self.free, self.low, self.high = stats.norm(mean, std), low, high

    def pdf(self, y):
        return np.where(y <= self.low, self.free.cdf(y), np.where(y >= self.high, self.free.sf(y), self.free.pdf(y)))

    def cdf(self, y):
        return np.where(y < self.low, 0, np.where(y >= self.high, 1, self.free.cdf(y)))

    def rvs(self, random_state):
        return np.clip(self.free.rvs(random_state=random_state), self.low, self.high)

    def stats(self):
        nodes = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None]
        values = np.clip(self.free.mean() + self.free.std() * nodes, self.low, self.high)
        return values.mean(0), values.var(0)


def _law(shares: np.ndarray, mean: np.ndarray, variance, cdf) -> Law:
    """Of a mixture over the grid."""
    overall = shares @ mean

    def shifted(sign: int):
        return lambda values: cdf(values + sign * 1e-6 * (1 + np.abs(values)))

    return Law(overall, np.sqrt(np.maximum(shares @ (mean**2 + variance) - overall**2, 0)), shifted(1), shifted(-1))


def _of_state(grid: np.ndarray, shares: np.ndarray, atoms: np.ndarray) -> Law:
    """Each point's share is spread over its cell, unless it is one of the `atoms`."""
    half = np.where(atoms, 1e-12, np.gradient(grid) / 2)

    def cdf(values: np.ndarray) -> np.ndarray:
        return (shares * np.clip((values[..., None] - grid + half) / (2 * half), 0, 1)).sum(-1)

    return _law(shares, grid, 0, cdf)._replace(peak=(shares * atoms).max(-1))


def _paths(filtered: np.ndarray, kernel: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Joint draws of one chain's points, (paths, cycles), each cycle given the one after it."""
    drawn = [rng.choice(len(kernel), count, p=filtered[-1])]
    for shares in filtered[-2::-1]:
        earlier = np.empty(count, int)
        for point in np.unique(drawn[-1]):
            odds, there = np.cumsum(shares * kernel[:, point]), drawn[-1] == point
            earlier[there] = np.searchsorted(odds, odds[-1] * rng.random(there.sum()))
        drawn.append(earlier)
    return np.stack(drawn[::-1], 1)


def by_grid(grid, prior, kernel, reading, ys, atoms=False, one_chain=False) -> Exact:
    """`kernel` has a row for each start, `reading` is y's law at each point, and `ys` has a column for each chain.

    Or all the columns read `one_chain`. A `prior` with two axes is that of one pair of coordinates, and the rest
    then refer to its flattened points.
    """
    ys = np.reshape(ys, (len(ys), -1))
    density = getattr(reading, "pmf", None) or reading.pdf
    shares, present, log_likelihood = prior.ravel() / prior.sum(), [], 0.0
    for y in np.pad(ys, ((0, AHEAD), (0, 0)), constant_values=np.nan)[..., None]:
        terms = np.where(np.isnan(y), 1, density(y))
        shares = shares @ kernel * (terms.prod(0, keepdims=True) if one_chain else terms)
        log_likelihood += np.log(shares.sum(1)).sum()
        present.append(shares := shares / shares.sum(1, keepdims=True))
    present, future = np.split(filtered := np.array(present), [len(ys)])
    past = [present[-1]]
    for shares in present[-2::-1]:
        past.insert(0, shares * ((past[0] / np.maximum(shares @ kernel, 1e-300)) @ kernel.T))

    def readings(shares: np.ndarray) -> Law:
        return _law(shares, *reading.stats(), lambda values: (shares * reading.cdf(values[..., None])).sum(-1))

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        chains = [_paths(own, kernel, rng, count) for own in filtered.swapaxes(0, 1)]
        return grid[np.stack([axis for each in chains for axis in np.unravel_index(each, prior.shape)], -1)]

    states = [np.array(each) for each in (present, past, future)]
    if prior.ndim == 2:
        states = [np.stack([each.reshape(-1, *prior.shape).sum(axis) for axis in (2, 1)], 1) for each in states]
    states = [_of_state(grid, each, atoms) for each in states]
    return Exact(*states, readings(future), log_likelihood, readings(np.array(past)), draw)
