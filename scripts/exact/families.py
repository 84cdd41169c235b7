"""The audit's families of random problems. Within a family the shapes are fixed, so each filter compiles once."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import quantities
import twins
from cases import Case, Filters, between, localized, unlocalized
from grids import by_grid
from judging import AHEAD, Exact, Law, Twin
from linear_problems import Linear, random_linear
from scipy import stats

import jensbf as jb


def _gaussian_members(problem: Linear, rng: np.random.Generator, size: int) -> np.ndarray:
    """With the start's own moments, as far as they can have them. Its sampling error is not the filter's."""
    draws = rng.normal(size=(size, len(problem.mean)))
    left, values, right = np.linalg.svd(draws - draws.mean(0), full_matrices=False)
    white = (left * (values > 1e-9)) @ right
    return problem.mean + white / white.std(0, ddof=1) @ problem.root.T


def _kalman(problem: Linear, sums: np.ndarray | None = None) -> Exact:
    """By default the sums are the posterior's own axes."""
    cycles, operator = len(problem.ys), problem.operator
    longer = dataclasses.replace(problem, ys=np.pad(problem.ys, ((0, AHEAD), (0, 0)), constant_values=np.nan))
    means, covs, log_likelihood = longer.kalman()
    (means, later_means), (covs, later_covs) = np.split(means, [cycles]), np.split(covs, [cycles])
    sums = np.linalg.eigh(covs)[1] if sums is None else np.tile(sums, (cycles, 1, 1))
    past = problem.smoothed()

    def readings(means: np.ndarray, covs: np.ndarray) -> Law:
        return Law.gaussian(means @ operator.T, operator @ covs @ operator.T + np.diag(problem.std**2))

    return Exact(
        Law.gaussian(means, covs),
        Law.gaussian(*past),
        Law.gaussian(later_means, later_covs),
        readings(later_means, later_covs),
        log_likelihood,
        readings(*past),
        longer.paths,
        (sums, Law.gaussian((means[:, None] @ sums)[:, 0], np.abs(sums.mT @ covs @ sums))),
    )


def _linear_case(problem: Linear, filters: Filters, model: jb.Model | None = None, sums=None) -> Case:
    members = functools.partial(_gaussian_members, problem)
    return Case(model or problem.model(), problem.ys, members, _kalman(problem, sums), filters)


def linear(rng: np.random.Generator) -> Case:
    """Four coordinates with a vague start, sharp sensors and gaps."""
    return _linear_case(random_linear(rng, size=4), unlocalized(200, 2000))


def thin(rng: np.random.Generator) -> Case:
    """Two sensors read sums of four slow coordinates, a hundred times more finely than the start knows them."""
    axes = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    problem = Linear(
        axes * rng.uniform(0.95, 1, 4) @ axes.T,
        np.diag(between(rng, 0.002, 0.02, 4)),
        rng.normal(size=(3, 4)),
        between(rng, 0.005, 0.05, 3),
        rng.normal(size=4),
        np.diag(between(rng, 1, 3, 4)),
        np.zeros((40, 3)),
    ).observed(rng, 0.1)
    problem.ys[:, 2] = np.nan
    return _linear_case(problem, unlocalized(200, 2000))


def _trend(rng: np.random.Generator, cycles: int) -> Linear:
    return Linear(
        np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 1]]),
        np.diag([between(rng, 0.05, 0.3), 0, 0]),
        np.array([[1.0, 0, 0], [1, 0, 1]]),
        between(rng, 0.2, 1, 2),
        np.zeros(3),
        np.diag([1, 0.05, 0.5]),
        np.zeros((cycles, 2)),
    ).observed(rng, 0.2)


def constants(rng: np.random.Generator) -> Case:
    """A wandering level, with a fixed slope and a fixed bias of one sensor, over 500 cycles."""
    return _linear_case(_trend(rng, 500), unlocalized(100, 1000))


def simulator(rng: np.random.Generator) -> Case:
    """The same over 100 cycles, with its noise hidden in a `Dynamics`."""
    problem, filters = _trend(rng, 100), unlocalized(rng.choice([50, 400]), 1000)
    del filters["LookBack"]
    return _linear_case(problem, filters, jb.Model(problem.opaque_model().dynamics, problem.model().observation))


def few_members(rng: np.random.Generator) -> Case:
    """The first family's problems, with 20 or 50 members."""
    size = rng.choice([20, 50])
    return _linear_case(random_linear(rng, size=4), unlocalized(size, size))


def stations(rng: np.random.Generator) -> Case:
    """Thirty correlated stations, with 20 or 50 members."""
    places, memory, size = rng.random((30, 2)), rng.uniform(0.4, 0.9), rng.choice([20, 50])
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / between(rng, 0.2, 1)))
    std = np.full(30, between(rng, 0.2, 1))
    start = root / np.sqrt(1 - memory**2)
    problem = Linear(memory * np.eye(30), root, np.eye(30), std, np.zeros(30), start, np.zeros((40, 30)))
    return _linear_case(problem.observed(rng, 0.2), unlocalized(size, size), sums=_neighbourly_sums(30))


def _neighbourly_sums(cells: int, others: int = 0) -> np.ndarray:
    """The mean of all cells, and the sums and differences of a few neighbours."""
    own, beside = np.eye(cells)[:, ::5], np.roll(np.eye(cells), 1, 0)[:, ::5]
    return np.pad(np.hstack([np.full((cells, 1), 1 / cells), own + beside, own - beside]), ((0, others), (0, 0)))


def _ring(rng: np.random.Generator, cells: int, cycles: int) -> Linear:
    """A damped field that drifts and diffuses round a ring, with a sensor in each cell."""
    same, beside = np.eye(cells), np.roll(np.eye(cells), 1, 0)
    step = rng.uniform(0.4, 0.9) * np.tensordot(rng.dirichlet([6, 2, 1]), [same, beside, beside.T], 1)
    root = same + rng.uniform(0, 0.4) * (beside + beside.T)
    noise, std = between(rng, 0.1, 0.5) * root, np.full(cells, between(rng, 0.2, 0.8))
    return Linear(step, noise, same, std, np.zeros(cells), 1.5 * noise, np.zeros((cycles, cells)))


def field(rng: np.random.Generator) -> Case:
    """A ring of 60 cells, with 50 members."""
    near = jb.Localization(np.arange(60), np.arange(60), 3, period=60)
    problem = _ring(rng, 60, 40).observed(rng, 0.3)
    return _linear_case(problem, localized(near, 50), sums=_neighbourly_sums(60))


def unknown_width(rng: np.random.Generator) -> Case:
    """Sixty scattered stations, with 50 or 100 members. They are correlated over 2 to 30% of the domain."""
    places, memory, size = rng.random((60, 2)), rng.uniform(0.4, 0.9), rng.choice([50, 100])
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / between(rng, 0.02, 0.3)))
    std, start = np.full(60, between(rng, 0.3, 1.5)), root / np.sqrt(1 - memory**2)
    problem = Linear(memory * np.eye(60), root, np.eye(60), std, np.zeros(60), start, np.zeros((40, 60)))
    near = jb.Localization(places, places)
    filters = {"LETKF": jb.LETKF(near), "HybridBridge": jb.HybridBridge(near), "LookBack": jb.LookBack(jb.LETKF(near))}
    sized = {name: (filter, size) for name, filter in filters.items()}
    return _linear_case(problem.observed(rng, 0.3), sized, sums=_neighbourly_sums(60))


def forced_field(rng: np.random.Generator) -> Case:
    """A ring of 20 cells with 150 members, or of 80 with 60. A global number, which may drift, forces it at times."""
    cells, size = ((20, 150), (80, 60))[rng.integers(2)]
    ring, pattern = _ring(rng, cells, 50), rng.uniform(0.5, 1.5, cells)
    pulses = between(rng, 0.1, 2, 50 + AHEAD) * (rng.random(50 + AHEAD) < rng.uniform(0.05, 0.5))
    transition = np.tile(np.pad(ring.transition, (0, 1)), (len(pulses), 1, 1))
    transition[:, :-1, -1], transition[:, -1, -1] = pulses[:, None] * pattern, 1
    root = np.pad(ring.root, (0, 1))
    root[-1, -1] = between(rng, 0.3, 3)
    operator = np.eye(cells, cells + 1)
    noise = np.pad(ring.noise, (0, 1))
    noise[-1, -1] = rng.integers(2) * between(rng, 0.005, 0.3)
    problem = Linear(transition, noise, operator, ring.std, np.zeros(cells + 1), root, ring.ys)
    problem, step, pattern = problem.observed(rng, 0.3), jnp.asarray(ring.transition), jnp.asarray(pattern)
    model = jb.Model(
        jb.GaussianDynamics(
            lambda x, pulse: x | {"field": step @ x["field"] + pulse * x["rate"] * pattern},
            cov=problem.noise @ problem.noise.T,
        ),
        jb.GaussianObservation(lambda x, pulse: x["field"], std=ring.std),
    )

    def members(rng: np.random.Generator, size: int) -> dict:
        drawn = _gaussian_members(problem, rng, size)
        return {"field": drawn[:, :-1], "rate": drawn[:, -1]}

    near = jb.Localization({"field": np.arange(cells), "rate": None}, np.arange(cells), 3, period=cells)
    filters = {"LETKF": (jb.LETKF(near), size), "HybridBridge": (jb.HybridBridge(near), size)}
    return Case(model, problem.ys, members, _kalman(problem, _neighbourly_sums(cells, 1)), filters, pulses)


def store(rng: np.random.Generator) -> Case:
    """A positive store with a lognormal start and a nonlinear outflow, read through a power of it from 0.3 to 2.5."""
    settings = np.array([rng.uniform(0.5, 1.5), rng.uniform(0.1, 0.4), rng.uniform(0.3, 2.5)])
    width, noise, std = rng.uniform(0.3, 1), between(rng, 0.05, 0.3), between(rng, 0.05, 0.5)

    def step(x, settings):
        return settings[0] + abs(x) / (1 + settings[1] * abs(x))

    def h(x, settings):
        return abs(x) ** settings[2] / settings[2]

    x, ys, grid = rng.lognormal(0, width), [], np.linspace(-2, 12, 1400)
    for _ in range(30):
        x = step(x, settings) + noise * rng.normal()
        ys.append(np.nan if rng.random() < 0.2 else h(x, settings) + std * rng.normal())
    kernel = stats.norm.pdf(grid[None], step(grid, settings)[:, None], noise)
    prior = stats.lognorm.pdf(grid, width)
    exact = by_grid(grid, prior, kernel / kernel.sum(1, keepdims=True), stats.norm(h(grid, settings), std), ys)
    held = jnp.asarray(settings)
    model = jb.Model(
        jb.GaussianDynamics(lambda x: step(x, held), std=noise), jb.GaussianObservation(lambda x: h(x, held), std=std)
    )
    return Case(model, np.array(ys), lambda rng, size: rng.lognormal(0, width, size), exact, unlocalized(300, 2000))


def logarithm(rng: np.random.Generator) -> Case:
    """A lognormal amount that hardly changes, read ten times through a logarithm."""
    width, std, grid = rng.uniform(0.3, 1.2), between(rng, 0.05, 1), np.geomspace(1e-3, 300, 3000)
    ys = rng.normal(0, width) + std * rng.normal(size=10)
    prior = stats.norm.pdf(np.log(grid), 0, width)
    exact = by_grid(grid, prior, np.eye(len(grid)), stats.norm(np.log(grid), std), ys)
    model = jb.Model(jb.GaussianDynamics(lambda x: x, std=0.0), jb.GaussianObservation(jnp.log, std=std))
    return Case(model, ys, lambda rng, size: rng.lognormal(0, width, size), exact, unlocalized(300, 2000))


def _twin(rng: np.random.Generator, name: str, filters: Filters) -> Case:
    twin, cycles = jb.benchmarks.get(name).experiment, 300
    truth, ys, _ = map(np.asarray, twin.draw(jax.random.key(rng.integers(2**31))))
    start, truth, ys = truth[0], truth[1 : cycles + 1 + AHEAD], ys[1 : cycles + 1]

    def members(rng: np.random.Generator, size: int) -> np.ndarray:
        return start + 0.3 * rng.normal(size=(size, len(start)))

    return Case(twin.model, ys, members, Twin(truth, 50), filters)


def chaos(rng: np.random.Generator) -> Case:
    """Lorenz-96, with each filter as `l96_standard` tunes it, and with settings that may lose the signal."""
    tuned = jb.benchmarks.get("l96_standard").filters
    filters = {name: (each.filter, each.members) for name, each in tuned.items() if " " not in name}
    for index in (1, 3, 5, 6):
        filter, members = twins.RUNS["l96_standard"][index]
        filters[f"{type(filter).__name__} {members}"] = filter, members
    return _twin(rng, "l96_standard", filters | {"EnSF": (jb.EnSF(), 20)})


FAMILIES = {
    family.__name__: family
    for family in (
        linear,
        thin,
        constants,
        simulator,
        few_members,
        stations,
        store,
        logarithm,
        field,
        forced_field,
        unknown_width,
        chaos,
        *quantities.FAMILIES,
    )
}
