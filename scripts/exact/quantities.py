"""The audit's families with bounds, counts and other noise laws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from cases import Case, Filters, between, localized, unlocalized
from grids import Censored, by_grid
from scipy import stats

import jensbf as jb


def _path(rng: np.random.Generator, start: np.ndarray, step: Callable, reading: Callable, cycles: int) -> np.ndarray:
    """Readings with gaps."""
    x, ys = start, []
    for _ in range(cycles):
        x = step(x)
        ys.append(reading(x).rvs(random_state=rng))
    ys = np.reshape(ys, (cycles, -1))
    return np.where(rng.random(ys.shape) < 0.15, np.nan, ys)


def _cut(grid: np.ndarray, mean, std) -> np.ndarray:
    """A Gaussian's share at each point, with all that lies beyond an end at that end."""
    return np.diff(stats.norm.cdf(np.concatenate([[-np.inf], (grid[1:] + grid[:-1]) / 2, [np.inf]]), mean, std))


def _amounts(
    rng: np.random.Generator,
    observation,
    reading: Callable,
    filters: Filters | None = None,
    cells=1,
    top=np.inf,
    sensors=1,
) -> Case:
    """Amounts that revert to a level, with noise that is cut at 0. Some are often empty, and some never are."""
    memory, level, spread = rng.uniform(0.6, 0.95), rng.uniform(0, 1) * min(top, 3), between(rng, 0.3, 1)
    noise, grid = spread * np.sqrt(1 - memory**2), min(top, 10) * np.linspace(0, 1, 801) ** 1.5

    def members(rng: np.random.Generator, size: int) -> np.ndarray:
        return np.clip(level + spread * rng.normal(size=(size, cells)), 0, top)

    def step(x: np.ndarray) -> np.ndarray:
        return np.clip(level + memory * (x - level) + noise * rng.normal(size=cells), 0, top)

    ys = _path(rng, members(rng, 1)[0], step, lambda x: reading(x.repeat(sensors)), 40)
    kernel = _cut(grid, level + memory * (grid[:, None] - level), noise)
    prior, atoms = _cut(grid, level, spread), (grid == 0) | (grid == top)
    held = jnp.array([level, memory])
    dynamics = jb.GaussianDynamics(lambda x: held[0] + held[1] * (x - held[0]), std=noise)
    model = jb.Model(dynamics, observation, bounds=(0, top))
    exact = by_grid(grid, prior, kernel, reading(grid), ys, atoms, sensors > 1)
    return Case(model, ys, members, exact, filters or unlocalized(300, 2000))


def _rate(rng: np.random.Generator) -> tuple[Callable, Callable]:
    """h for the filter and for the oracle: from under one count to a hundred, over a background."""
    scale, background = between(rng, 0.5, 30), between(rng, 0.02, 0.5)
    held = jnp.array([scale, background])
    return lambda x: held[0] * (x + held[1]), lambda x: scale * (x + background)


def bounded(rng: np.random.Generator) -> Case:
    """A share from 0 to 1, which often sits at either end, read with Gaussian noise."""
    std = between(rng, 0.05, 0.5)
    return _amounts(rng, jb.GaussianObservation(lambda x: x, std=std), lambda x: stats.norm(x, std), top=1.0)


def poisson(rng: np.random.Generator, filters: Filters | None = None, cells: int = 1) -> Case:
    h, mean = _rate(rng)
    return _amounts(rng, jb.PoissonObservation(h), lambda x: stats.poisson(mean(x)), filters, cells)


def negative_binomial(rng: np.random.Generator) -> Case:
    (h, mean), size = _rate(rng), between(rng, 1, 30)
    observation = jb.NegativeBinomialObservation(h, size=size)
    return _amounts(rng, observation, lambda x: stats.nbinom(size, size / (size + mean(x))))


def lognormal(rng: np.random.Generator) -> Case:
    (h, median), sigma = _rate(rng), between(rng, 0.1, 0.6)
    return _amounts(rng, jb.LogNormalObservation(h, sigma=sigma), lambda x: stats.lognorm(sigma, scale=median(x)))


def relative(rng: np.random.Generator) -> Case:
    std, share = between(rng, 0.03, 0.3), between(rng, 0.05, 0.5)
    observation = jb.GaussianObservation(lambda x: x, std=std, relative=share)
    return _amounts(rng, observation, lambda x: stats.norm(x, np.hypot(std, share * x)))


def censored(rng: np.random.Generator) -> Case:
    std, low = between(rng, 0.05, 0.5), rng.uniform(0.1, 1.5)
    # As the run will hold them.
    low, high = np.float32([low, low + between(rng, 0.7, 4)]).astype(float)
    observation = jb.GaussianObservation(lambda x: x, std=std, limits=(low, high))
    return _amounts(rng, observation, lambda x: Censored(x, std, low, high))


def pointwise(rng: np.random.Generator) -> Case:
    """Positives among a few tests, as a law of the user's own."""
    tests = int(between(rng, 1, 30))
    held = jnp.asarray(float(tests))
    observation = jb.PointwiseObservation(
        lambda x: (x + 0.05) / (x + 1.5),
        lambda y, chance: jax.scipy.stats.binom.logpmf(y, held, chance),
        lambda chance, key: jb.models.binomial(key, held, chance),
    )
    return _amounts(rng, observation, lambda x: stats.binom(tests, (x + 0.05) / (x + 1.5)))


def traps(rng: np.random.Generator) -> Case:
    """Eight counts of one amount in each cycle."""
    h, mean = _rate(rng)
    observation = jb.PoissonObservation(lambda x: h(x).repeat(8) / 4)
    return _amounts(rng, observation, lambda x: stats.poisson(mean(x) / 4), sensors=8)


def two_stores(rng: np.random.Generator) -> Case:
    """One store drains into another, and either may be empty. Their weighted sum is read with a relative error."""
    memory, flow, inflow = rng.uniform(0.5, 0.85, 2), rng.uniform(0, 0.3), rng.uniform(-0.05, 0.3, 2)
    noise, weights, share = between(rng, 0.25, 0.5, 2), rng.uniform(0.3, 1, 2), between(rng, 0.05, 0.4)
    matrix, grid, std = np.array([[memory[0], 0], [flow, memory[1]]]), np.linspace(0, 6, 61), between(rng, 0.1, 0.5)
    points = np.stack(np.meshgrid(grid, grid, indexing="ij"), -1).reshape(-1, 2)

    def joint(centres: np.ndarray, spread: np.ndarray) -> np.ndarray:
        first, second = (_cut(grid, centres[:, i, None], spread[i]) for i in (0, 1))
        return first[:, :, None] * second[:, None]

    def reading(x: np.ndarray):
        return stats.norm(x @ weights, np.hypot(std, share * x @ weights))

    def members(rng: np.random.Generator, size: int) -> np.ndarray:
        return np.clip(0.7 + 0.5 * rng.normal(size=(size, 2)), 0, 6)

    def step(x: np.ndarray) -> np.ndarray:
        return np.clip(matrix @ x + inflow + noise * rng.normal(size=2), 0, 6)

    ys, held = _path(rng, members(rng, 1)[0], step, reading, 30), jnp.asarray(np.vstack([matrix, inflow, weights]))
    kernel, prior = joint(points @ matrix.T + inflow, noise), joint(np.full((1, 2), 0.7), np.full(2, 0.5))[0]
    exact = by_grid(grid, prior, kernel.reshape(len(points), -1), reading(points), ys, (grid == 0) | (grid == 6))
    model = jb.Model(
        jb.GaussianDynamics(lambda x: held[:2] @ x + held[2], std=noise),
        jb.GaussianObservation(lambda x: (held[3] @ x)[None], std=std, relative=share),
        bounds=(0, 6),
    )
    return Case(model, ys, members, exact, unlocalized(300, 2000))


def counted_field(rng: np.random.Generator) -> Case:
    """Twelve independent amounts with Poisson counts, for the filters with a localization."""
    near = jb.Localization(np.arange(12), np.arange(12), 0.75, period=12)
    return poisson(rng, localized(near, 100) | _blocks(), 12)


def _blocks() -> Filters:
    return {"BlockParticleFilter": (jb.BlockParticleFilter(), 2000)}


def towns(rng: np.random.Generator, count: int = 30, cycles: int = 40) -> Case:
    """Independent towns with a few cases each, which last or are imported, and are counted in part."""
    stay, imported, seen = rng.uniform(0.4, 0.85), between(rng, 0.01, 0.1), between(rng, 0.3, 1.5)
    grid, held = np.arange(60), jnp.array([stay, imported, seen])
    arrivals = stats.binom.pmf(grid, 20, imported)
    kernel = np.array([np.convolve(stats.binom.pmf(grid, cases, stay), arrivals)[: len(grid)] for cases in grid])

    def sample(x: jax.Array, key: jax.Array) -> jax.Array:
        trials = jnp.stack([x, jnp.full_like(x, 20)]).astype(held.dtype)
        return jb.models.binomial(key, trials, held[:2, None]).sum(0).astype(x.dtype)

    def reading(x: np.ndarray):
        return stats.poisson(seen * x + 0.05)

    def members(rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.poisson(2, (size, count))

    ys = _path(
        rng, members(rng, 1)[0], lambda x: rng.binomial(x, stay) + rng.binomial(20, imported, count), reading, cycles
    )
    exact = by_grid(grid, stats.poisson.pmf(grid, 2), kernel, reading(grid), ys, True)
    model = jb.Model(jb.Dynamics(sample), jb.PoissonObservation(lambda x: held[2] * x.astype(held.dtype) + 0.05))
    others = {name: unlocalized(0, 2000)[name] for name in ("EnSBF", "ParticleFilter")}
    return Case(model, ys, members, exact, _blocks() | others)


def town(rng: np.random.Generator) -> Case:
    """One such town."""
    return towns(rng, 1)


FAMILIES = [
    bounded,
    poisson,
    negative_binomial,
    lognormal,
    relative,
    censored,
    pointwise,
    traps,
    two_stores,
    counted_field,
    town,
    towns,
]
