"""Random nonlinear problems whose posterior is known in closed form or on a grid."""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from linear_problems import worst_errors
from scipy import stats
from scipy.special import logsumexp

import jensbf as jb


@dataclasses.dataclass
class Nonlinear:
    """`exact` has each cycle's mean and spread of `judged(members)`, and the log-likelihood."""

    model: jb.Model
    ys: np.ndarray
    ensemble: np.ndarray
    judged: Callable
    exact: tuple[np.ndarray, np.ndarray, float]

    def errors(self, result: jb.Result) -> tuple[float, float, float]:
        mean, std, log_likelihood = self.exact
        values = self.judged(np.asarray(result.saved["ensemble"], float))
        return *worst_errors(values, result, mean, std), float(result.log_likelihood.sum()) - log_likelihood


def on_a_grid(log_prior: np.ndarray, log_likelihoods: Iterable, values: np.ndarray, kernel: np.ndarray | None = None):
    shares, means, spreads, total = np.exp(log_prior - logsumexp(log_prior)), [], [], 0.0
    for terms in log_likelihoods:
        shares = (shares if kernel is None else shares @ kernel) * np.exp(terms - terms.max())
        total += np.log(shares.sum()) + terms.max()
        shares /= shares.sum()
        means.append(shares @ values)
        spreads.append(np.sqrt(shares @ (values - means[-1]) ** 2))
    return np.array(means), np.array(spreads), total


def _still(observation) -> jb.Model:
    return jb.Model(jb.GaussianDynamics(lambda x: x, std=0), observation)


def _with_size(x: np.ndarray) -> np.ndarray:
    return np.stack([x, np.abs(x)], -1)


def _scalar_chain(rng, members, step, noise, h, std, reach) -> Nonlinear:
    x, ys, grid = rng.normal(), [], np.linspace(-reach, reach, 1500)
    for _ in range(100):
        x = step(x) + noise * rng.normal()
        ys.append(h(x) + std * rng.normal())
    kernel = stats.norm.pdf(grid[None], step(grid)[:, None], noise)
    terms = (stats.norm.logpdf(y, h(grid), std) for y in ys)
    exact = on_a_grid(-(grid**2) / 2, terms, _with_size(grid), kernel / kernel.sum(1, keepdims=True))
    model = jb.Model(jb.GaussianDynamics(step, std=noise), jb.GaussianObservation(h, std=std))
    return Nonlinear(model, np.array(ys), rng.normal(size=members), _with_size, exact)


def growth(rng: np.random.Generator, members: int) -> Nonlinear:
    """A noisy map that is read by its square, so its posterior often has two modes."""
    return _scalar_chain(rng, members, lambda x: x / 2 + 25 * x / (1 + x**2) + 3, 10**0.5, lambda x: x**2 / 20, 1.0, 40)


def _square(rng: np.random.Generator, members: int, std: float, cycles: int) -> Nonlinear:
    ys, grid = (1 + rng.random()) ** 2 + std * rng.normal(size=cycles), np.linspace(-5, 5, 20_001)
    exact = on_a_grid(-((grid - 0.2) ** 2) / 2, (stats.norm.logpdf(y, grid**2, std) for y in ys), _with_size(grid))
    model = _still(jb.GaussianObservation(lambda x: x[0] ** 2, std=std))
    return Nonlinear(model, ys, rng.normal(size=(members, 3)) + [0.2, 0, 0], lambda x: _with_size(x[..., 0]), exact)


def sharp_square(rng: np.random.Generator, members: int) -> Nonlinear:
    """Three readings of a constant's square leave two modes, a few hundred of their widths apart."""
    return _square(rng, members, 0.03, 3)


def weak_square(rng: np.random.Generator, members: int) -> Nonlinear:
    """The same modes emerge slowly, from 300 poor readings."""
    return _square(rng, members, 2.0, 300)


def product(rng: np.random.Generator, members: int) -> Nonlinear:
    """Two constants, whose product is read 100 times. The posterior is a thin curve."""

    def judged(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, x.prod(-1, keepdims=True)], -1)

    ys = rng.normal(1, 0.6, 2).prod() + 0.5 * rng.normal(size=100)
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 4, 400)] * 2), -1).reshape(-1, 2)
    terms = (stats.norm.logpdf(y, grid.prod(1), 0.5) for y in ys)
    exact = on_a_grid(stats.norm.logpdf(grid, 1, 0.6).sum(1), terms, judged(grid))
    model = _still(jb.GaussianObservation(lambda x: x[0] * x[1], std=0.5))
    return Nonlinear(model, ys, rng.normal(1, 0.6, (members, 2)), judged, exact)


def rates(rng: np.random.Generator, members: int) -> Nonlinear:
    """Three positive rates with exponential priors, and 100 Poisson counts of each."""
    ys = rng.poisson(rng.exponential(0.5, 3), (100, 3))
    shape, rate = 1 + ys.cumsum(0), 3 + np.arange(100)[:, None]
    exact = shape / rate, np.sqrt(shape) / rate, stats.nbinom.logpmf(ys, shape - ys, 1 - 1 / rate).sum()
    model = _still(jb.Likelihood(lambda y, x: jax.scipy.stats.poisson.logpmf(y, x).sum()))
    return Nonlinear(model, ys, rng.exponential(0.5, (members, 3)), lambda x: x, exact)


def coefficient(rng: np.random.Generator, members: int) -> Nonlinear:
    """An autoregression's coefficient, carried in the state for 200 cycles. Each grid point has a Kalman filter."""
    true, x, ys, grid = rng.uniform(0.3, 0.95), rng.normal(), [], np.linspace(0, 1, 1000)
    for _ in range(200):
        x = true * x + rng.normal()
        ys.append(x + 0.7 * rng.normal())

    def terms():
        mean, variance = np.zeros_like(grid), np.ones_like(grid)
        for y in ys:
            mean, variance = grid * mean, grid**2 * variance + 1
            yield stats.norm.logpdf(y, mean, np.sqrt(variance + 0.49))
            gain = variance / (variance + 0.49)
            mean, variance = mean + gain * (y - mean), 0.49 * gain

    model = jb.Model(
        jb.GaussianDynamics(lambda x: jnp.stack([x[1] * x[0], x[1]]), std=[1, 0]),
        jb.GaussianObservation(lambda x: x[0], std=0.7),
    )
    ensemble = np.stack([rng.normal(size=members), rng.random(members)], 1)
    return Nonlinear(model, np.array(ys), ensemble, lambda x: x[..., 1:], on_a_grid(0 * grid, terms(), grid[:, None]))


FAMILIES = [growth, sharp_square, weak_square, product, rates, coefficient]
