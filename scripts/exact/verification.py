"""`verify` against exact forecasts of the same readings, on random problems. For docs/methods/verification.md.

python scripts/exact/verification.py [--problems N] [--seed S] [FAMILY ...]
"""

import argparse
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jensbf as jb

# No constant was chosen on this seed's problems.
REPORTING_SEED = 7300
CYCLES, BURN_IN, TAIL = 300, 10, 0.05
FILTERS = {
    "EnSBF": (jb.EnSBF(), 200),
    "ParticleFilter": (jb.ParticleFilter(), 1000),
    "ETKF": (jb.ETKF(), 200),
    "ETKF, 20 members": (jb.ETKF(), 20),
}


@dataclasses.dataclass
class Problem:
    """`exact(lead)` has each reading's error, CRPS and coverage, as (3, cycles, sensors). Lead None uses no data."""

    model: jb.Model
    ys: np.ndarray
    members: Callable[[np.random.Generator, int], np.ndarray]
    exact: Callable[[int | None], np.ndarray]
    leads: tuple[int, ...] = (1, 2, 5)
    withheld: list[int] | None = None

    def verify(self, filter, members: int, rng: np.random.Generator, **options) -> jb.Skill:
        key, ensemble = jax.random.key(rng.integers(2**31)), self.members(rng, members)
        options = {"leads": self.leads, "withheld": self.withheld, "burn_in": BURN_IN} | options
        return jb.verify(filter, self.model, self.ys, ensemble, key=key, **options)

    def scored(self, lead: int) -> np.ndarray:
        """The readings after the burn-in that persistence can forecast too."""
        present = ~np.isnan(self.ys)
        scored = present & (np.arange(len(present)) >= BURN_IN + lead)[:, None]
        if lead:
            scored &= np.roll(present.cumsum(0) > 0, lead, 0)
        return scored & (True if self.withheld is None else np.isin(np.arange(present.shape[1]), self.withheld))

    def scores(self, data: bool = True) -> np.ndarray:
        """The exact RMSE, CRPS and coverage, as (3, leads)."""
        rows = [self.exact(lead if data else None)[:, self.scored(lead)] for lead in self.leads]
        return np.array([[np.sqrt(np.mean(error**2)), crps.mean(), inside.mean()] for error, crps, inside in rows]).T


def gaussian_marks(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    z = error / std
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    return np.array([error, crps, np.abs(z) < stats.norm.isf(TAIL)])


def _with_gaps(rng: np.random.Generator, ys: list) -> np.ndarray:
    return np.where(rng.random(np.shape(ys)) < 0.15, np.nan, ys)


def linear(rng: np.random.Generator, withheld: list[int] | None = None, correlated: bool = False) -> Problem:
    """Three coordinates that turn and fade, and four sensors. The Kalman filter carries the readings' noise too."""
    axes, turn = (np.linalg.qr(np.eye(3) + size * rng.normal(size=(3, 3)))[0] for size in (9, 0.3))
    step = turn * np.sign(np.diag(turn)) @ axes * rng.uniform(0.6, 0.98, 3) @ axes.T
    noise, operator, std = rng.uniform(0.2, 0.7, 3), rng.normal(size=(4, 3)), rng.uniform(0.5, 1.5, 4)
    shared = rng.uniform(0.6, 0.9, 4) * rng.choice([-1, 1], 4) * correlated
    cov = np.outer(std, std) * (np.outer(shared, shared) + np.diag(1 - shared**2))
    x, ys = rng.normal(size=3), []
    for _ in range(CYCLES):
        x = step @ x + noise * rng.normal(size=3)
        ys.append(operator @ x + np.linalg.cholesky(cov) @ rng.normal(size=4))
    ys, reads = _with_gaps(rng, ys), np.hstack([operator, np.eye(4)])

    def moved(mean: np.ndarray, spread: np.ndarray) -> tuple:
        joint = np.zeros((7, 7))
        joint[:3, :3], joint[3:, 3:] = step @ spread[:3, :3] @ step.T + np.diag(noise**2), cov
        return np.r_[step @ mean[:3], np.zeros(4)], joint

    def updated(mean: np.ndarray, spread: np.ndarray, y: np.ndarray) -> tuple:
        seen = ~np.isnan(y) & ~np.isin(np.arange(4), withheld or [])
        rows = reads[seen]
        gain = np.linalg.solve(rows @ spread @ rows.T, rows @ spread).T
        return mean + gain @ (y[seen] - rows @ mean), spread - gain @ rows @ spread

    def marks(mean: np.ndarray, spread: np.ndarray, y: np.ndarray) -> np.ndarray:
        return gaussian_marks(y - reads @ mean, np.sqrt(np.maximum(np.diag(reads @ spread @ reads.T), 1e-12)))

    held = jnp.asarray(step), jnp.asarray(operator)
    model = jb.Model(
        jb.GaussianDynamics(lambda x: held[0] @ x, std=noise),
        jb.GaussianObservation(lambda x: held[1] @ x, **({"cov": cov} if correlated else {"std": std})),
    )
    exact = _exactly((np.zeros(3), np.eye(3)), moved, updated, marks, ys)
    leads = (0, 1, 5) if withheld else (1, 2, 5)
    return Problem(model, ys, lambda rng, size: rng.normal(size=(size, 3)), exact, leads, withheld)


def _exactly(start: tuple, moved: Callable, updated: Callable, marks: Callable, ys: np.ndarray) -> Callable:
    """From the steps of an exact filter, whose belief is a tuple."""
    analyses, free = [start], [start]
    for y in ys:
        analyses.append(updated(*moved(*analyses[-1]), y))
        free.append(moved(*free[-1]))

    def exact(lead: int | None) -> np.ndarray:
        found = np.full((3, *ys.shape), np.nan)
        for row in range(lead or 0, len(ys)):
            belief = free[row + 1] if lead is None else analyses[row + 1 - lead]
            for _ in range(lead or 0):
                belief = moved(*belief)
            found[:, row] = marks(*belief, ys[row])
        return found

    return exact


def withheld(rng: np.random.Generator) -> Problem:
    return linear(rng, [1, 3])


def correlated(rng: np.random.Generator) -> Problem:
    return linear(rng, [1, 3], correlated=True)


def _on_a_grid(prior, kernel, values, table, ys: np.ndarray, period: float = np.inf) -> Callable:
    """For one coordinate. A reading is taken for the nearest of `values`, whose chances at each point `table` has."""

    def signed(differences: np.ndarray) -> np.ndarray:
        return differences if np.isinf(period) else (differences + period / 2) % period - period / 2

    apart = np.abs(signed(values[:, None] - values[None]))

    def updated(shares: np.ndarray, y: np.ndarray) -> tuple:
        for value in y[~np.isnan(y)]:
            shares = shares * table[:, np.abs(signed(values - value)).argmin()]
        return (shares / shares.sum(),)

    def marks(shares: np.ndarray, y: np.ndarray) -> np.ndarray:
        law, centre = shares @ table, 0
        if np.isfinite(period):
            centre = np.angle(law @ np.exp(2j * np.pi * values / period)) * period / (2 * np.pi)
        mean = centre + law @ signed(values - centre)
        places = signed(values - mean)
        at = np.abs(signed(values[None] - np.nan_to_num(y)[:, None])).argmin(1)
        below = (places[None] < places[at, None]) @ law
        inside = np.clip(below + law[at], TAIL, 1 - TAIL) - np.clip(below, TAIL, 1 - TAIL)
        crps = np.abs(signed(values[None] - y[:, None])) @ law - law @ apart @ law / 2
        return np.array([signed(y - mean), crps, inside / np.maximum(law[at], 1e-300)])

    return _exactly((prior,), lambda shares: (shares @ kernel,), updated, marks, ys)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def _reverting(rng: np.random.Generator, observation, read: Callable, values, chances: Callable) -> Problem:
    """One coordinate of unit variance, which two sensors read."""
    memory, grid, x, ys = rng.uniform(0.7, 0.97), np.linspace(-5, 5, 201), rng.normal(), []
    noise = np.sqrt(1 - memory**2)
    for _ in range(CYCLES):
        x = memory * x + noise * rng.normal()
        ys.append([read(x), read(x)])
    ys, kernel = _with_gaps(rng, ys), _normalised(stats.norm.pdf(grid, memory * grid[:, None], noise))
    exact = _on_a_grid(_normalised(stats.norm.pdf(grid)), kernel, values, chances(grid[:, None]), ys)
    held = jnp.asarray(memory)
    model = jb.Model(jb.GaussianDynamics(lambda x: held * x, std=noise), observation)
    return Problem(model, ys, lambda rng, size: rng.normal(size=size), exact)


def counts(rng: np.random.Generator) -> Problem:
    """From mostly zeros to about five a cycle."""
    level, values = rng.uniform(-1.5, 1.5), np.arange(150.0)
    held = jnp.full(2, level)
    return _reverting(
        rng,
        jb.PoissonObservation(lambda x: jnp.exp(held + 0.6 * x)),
        lambda x: rng.poisson(np.exp(level + 0.6 * x)),
        values,
        lambda x: stats.poisson.pmf(values, np.exp(level + 0.6 * x)),
    )


def censored(rng: np.random.Generator) -> Problem:
    """From a fifth to three quarters of the readings are at the detection limit."""
    limit, std = rng.uniform(-1, 0.75), rng.uniform(0.3, 0.8)
    values = limit + np.linspace(0, 1, 400) ** 2 * 8
    edges = np.r_[-np.inf, (values[1:] + values[:-1]) / 2, np.inf]
    return _reverting(
        rng,
        jb.GaussianObservation(lambda x: jnp.stack([x, x]), std=std, limits=(limit, None)),
        lambda x: max(x + std * rng.normal(), limit),
        values,
        lambda x: np.diff(stats.norm.cdf(edges, x, std)),
    )


def angles(rng: np.random.Generator) -> Problem:
    """A direction in degrees that wanders about north, where the circle is cut."""
    pull, noise, std, grid = rng.uniform(5, 15), rng.uniform(10, 25), rng.uniform(10, 30), np.arange(360.0)

    def around(centres: np.ndarray, std: float) -> np.ndarray:
        return _normalised(sum(stats.norm.pdf(grid + turn, centres, std) for turn in (-360, 0, 360)))

    x, ys = 30 * rng.normal(), []
    for _ in range(CYCLES):
        x += noise * rng.normal() - pull * np.sin(np.radians(x))
        ys.append((x + std * rng.normal(size=2)) % 360)
    ys, kernel = _with_gaps(rng, ys), around((grid - pull * np.sin(np.radians(grid)))[:, None], noise)
    exact = _on_a_grid(around(0, 30), kernel, grid, around(grid[:, None], std), ys, 360)
    held = jnp.asarray(pull)
    model = jb.Model(
        jb.GaussianDynamics(lambda x: x - held * jnp.sin(jnp.radians(x)), std=noise),
        jb.GaussianObservation(lambda x: jnp.stack([x, x]) % 360, std=std, period=360),
    )
    return Problem(model, ys, lambda rng, size: 30 * rng.normal(size=size), exact)


FAMILIES = {family.__name__: family for family in (linear, withheld, correlated, counts, censored, angles)}


class Finding(NamedTuple):
    """Each has (RMSE, CRPS, coverage) by lead. A miss is relative, but that of a coverage is a difference."""

    filter: str
    trusted: bool
    coverage: np.ndarray
    misses: np.ndarray
    baseline_misses: np.ndarray

    @property
    def right(self) -> bool:
        return bool((np.abs(self.misses).max(1) < [0.05, 0.05, 0.03]).all())


def _misses(tally, exact: np.ndarray) -> np.ndarray:
    found = np.array([tally.rmse, tally.crps, tally.coverage], float)
    return np.vstack([found[:2] / exact[:2] - 1, found[2:] - exact[2:]])


def findings(family: str, problems: int, seed: int, filters=FILTERS) -> Iterator[Finding]:
    for index in range(problems):
        problem = FAMILIES[family](rng := np.random.default_rng([seed, list(FAMILIES).index(family), index]))
        exact, free = problem.scores(), problem.scores(data=False)
        for name in filters:
            skill = problem.verify(*FILTERS[name], rng, throw=False)
            assert skill.count.tolist() == [problem.scored(lead).sum() for lead in problem.leads]
            misses = _misses(skill, exact), _misses(skill.without_data, free)
            yield Finding(name, bool(skill.status.trusted), np.asarray(skill.coverage), *misses)


def _row(family: str, name: str, found: list[Finding]) -> str:
    trusted = [each for each in found if each.trusted]
    right = sum(each.right for each in trusted)
    cells = [family, name, right, len(trusted) - right, len(found) - len(trusted)]
    if trusted:
        worst = np.abs([each.misses for each in trusted]).max((0, 2))
        coverage = np.array([each.coverage for each in trusted])
        cells += [f"{worst[0]:.1%}", f"{worst[1]:.1%}", f"{100 * worst[2]:.1f}"]
        cells += [f"{coverage.mean():.1%} ({100 * coverage.min():.0f} to {100 * coverage.max():.0f})"]
        cells += [f"{np.abs([each.baseline_misses[:2] for each in trusted]).max():.1%}"]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(FAMILIES)}; all by default")
    parser.add_argument("--problems", type=int, default=10)
    parser.add_argument("--seed", type=int, default=REPORTING_SEED)
    options = parser.parse_args()
    if not set(options.families) <= set(FAMILIES):
        parser.error(f"choose from {', '.join(FAMILIES)}")
    warnings.simplefilter("ignore", jb.ReliabilityWarning)
    print(
        "| Family | Filter | Right | Wrong and trusted | Warned | RMSE | CRPS | Coverage, points | Coverage | No data |"
    )
    for family in options.families or FAMILIES:
        found = list(findings(family, options.problems, options.seed))
        for name in FILTERS:
            print(_row(family, name, [each for each in found if each.filter == name]), flush=True)


if __name__ == "__main__":
    main()
