"""`maximum_likelihood` on random linear models, against a float64 Kalman filter. For docs/methods/estimation.md.

python scripts/exact/fitting.py [audit | coverage | exact_coverage | statsmodels ...]
"""

import collections
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jensbf as jb

# No fault was mended, and no constant chosen, on this seed's problems.
REPORTING_SEED = 8001
FILTERS = {"ETKF": (jb.ETKF(), 6), "EnSBF": (jb.EnSBF(), 30), "ParticleFilter": (jb.ParticleFilter(), 500)}


class Fitting(NamedTuple):
    """`matrices(parameters, xp)` gives the step, its noise's levels, the reading's offset and its noise's level.

    The first coordinate is read. At time 0 the state is N(0, `spread`²).
    """

    matrices: Callable
    truth: dict
    start: dict
    bounds: dict
    spread: np.ndarray
    cycles: int

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        step, levels, offset, noise = self.matrices(self.truth, np)
        x, ys = rng.normal(0, self.spread), []
        for _ in range(self.cycles):
            x = step @ x + rng.normal(0, levels)
            ys.append(rng.normal(x[0] + offset, noise))
        return np.where(rng.random(self.cycles) < 0.05, np.nan, ys)

    def exact(self, parameters: dict, ys: np.ndarray) -> float:
        step, levels, offset, noise = self.matrices({name: float(value) for name, value in parameters.items()}, np)
        mean, cov, total = 0 * self.spread, np.diag(self.spread**2), 0.0
        for y in ys:
            mean, cov = step @ mean, step @ cov @ step.T + np.diag(levels**2)
            if not np.isnan(y):
                miss, variance = y - offset - mean[0], cov[0, 0] + noise**2 + 1e-300
                total -= (miss**2 / variance + np.log(2 * np.pi * variance)) / 2
                mean, cov = mean + cov[0] * miss / variance, cov - np.outer(cov[0], cov[0]) / variance
        return total

    def top(self, ys: np.ndarray, near: dict, held: dict | None = None) -> float:
        """The exact maximum, by Nelder–Mead from `near`, with some parameters `held`."""
        names = [name for name in near if name not in (held or {})]
        least = {name: 1e-3 if name in self.bounds else 1 for name in names}
        units = np.array([max(abs(float(near[name])), abs(self.truth[name]), least[name]) for name in names])
        limits = np.array([self.bounds.get(name, (-np.inf, np.inf)) for name in names], float)

        def loss(point: np.ndarray) -> float:
            values = np.clip(point * units, *limits.T)
            beyond = np.abs(point - values / units).sum()
            return beyond - self.exact(dict(zip(names, values, strict=True)) | (held or {}), ys)

        first = np.array([float(near[name]) for name in names]) / units
        simplex = first + 0.1 * np.eye(len(first) + 1, len(first), -1)
        options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-4}
        return -optimize.minimize(loss, first, method="Nelder-Mead", options=options).fun

    def build(self, members: int) -> Callable:
        def build(parameters, key):
            step, levels, offset, noise = self.matrices(parameters, jnp)
            dynamics = jb.GaussianDynamics(lambda x: step @ x, std=levels)
            draws = jax.random.normal(key, (members, len(self.spread)))
            # With the start's exact moments, since their sampling error is not the search's.
            unit = jnp.linalg.qr(draws - draws.mean(0, keepdims=True))[0] * (members - 1) ** 0.5
            return jb.Model(dynamics, jb.GaussianObservation(lambda x: x[0] + offset, std=noise)), unit * self.spread[
                None
            ]

        return build


def _off(rng: np.random.Generator, value: float, factor: float = 10) -> float:
    return value * factor ** rng.uniform(-1, 1)


def level(rng: np.random.Generator) -> Fitting:
    """A random walk, with its two variances as they are, in any units."""
    unit = 10 ** rng.uniform(-3, 3)
    truth = {"level": _off(rng, 0.2 * unit**2, 5), "noise": unit**2}

    def matrices(p, xp):
        return xp.eye(1), xp.sqrt(xp.stack([p["level"]])), 0.0, xp.sqrt(p["noise"])

    start = {name: _off(rng, value, 100) for name, value in truth.items()}
    return Fitting(matrices, truth, start, dict.fromkeys(truth, (0, np.inf)), np.array([3 * unit]), 100)


def trend(rng: np.random.Generator) -> Fitting:
    """A level with a fixed slope, so the slope's variance is truly 0."""

    def matrices(p, xp):
        return xp.triu(xp.ones((2, 2))), xp.sqrt(xp.stack([p["level"], p["slope"]])), 0.0, xp.sqrt(p["noise"])

    truth = {"level": _off(rng, 0.3, 3), "slope": 0.0, "noise": 1.0}
    start = {name: _off(rng, 0.3) for name in truth}
    return Fitting(matrices, truth, start, dict.fromkeys(truth, (0, np.inf)), np.array([3, 0.3]), 100)


def reverting(rng: np.random.Generator) -> Fitting:
    """An autoregression around a mean, with the logarithms of its two noise levels."""

    def matrices(p, xp):
        return p["memory"] * xp.eye(1), xp.exp(xp.stack([p["log_shocks"]])), p["mean"], xp.exp(p["log_noise"])

    truth = {
        "memory": rng.uniform(0.6, 0.9),
        "mean": rng.normal(0, 3),
        "log_shocks": 0.0,
        "log_noise": rng.normal(0, 0.2),
    }
    start = {name: value + rng.normal() for name, value in truth.items()} | {"memory": rng.uniform(0.2, 0.9)}
    return Fitting(matrices, truth, start, {"memory": (-1, 1)}, np.array([2.0]), 200)


FAMILIES = {family.__name__: family for family in (level, trend, reverting)}


class Finding(NamedTuple):
    """How far the fit is below the exact maximum, its reported log-likelihood off, and the worst interval's end."""

    loss: float
    height: float
    end: float
    trusted: bool

    @property
    def outcome(self) -> str:
        right = self.loss < 0.25 and self.height < 1 and self.end < 0.4
        if self.trusted:
            return "right" if right else "wrong and trusted"
        return "false alarm" if right else "wrong with a warning"


def fitted(family: str, filter: str, seed: int, index: int) -> tuple[Fitting, np.ndarray, jb.Maximum]:
    rng, (own, members) = np.random.default_rng([seed, index]), FILTERS[filter]
    problem, key = FAMILIES[family](rng), jax.random.fold_in(jax.random.key(seed), index)
    # The search must find the variances' bounds for itself.
    bounds, ys = {name: pair for name, pair in problem.bounds.items() if pair[0]}, problem.draw(rng)
    best = jb.maximum_likelihood(own, problem.build(members), ys, problem.start, key=key, bounds=bounds, progress=False)
    return problem, ys, best


def findings(family: str, filter: str, problems: int, seed: int) -> Iterator[Finding]:
    for index in range(problems):
        problem, ys, best = fitted(family, filter, seed, index)
        starts, profiles, errors = (best.parameters, problem.truth), best.profile(progress=False), [0.0]
        top, here = max(problem.top(ys, near) for near in starts), problem.exact(best.parameters, ys)
        for name, profile in profiles.items():
            for end in profile:
                held = {name: np.sign(end) * 30 if np.isinf(end) else end}
                error = np.sqrt(2 * max(top - max(problem.top(ys, near, held) for near in starts), 0)) - 1.96
                # A noise whose logarithm is below -10 is as good as none.
                limit = np.isinf(end) or end in problem.bounds.get(name, ()) or name.startswith("log") and end < -10
                errors.append(max(error, 0) if limit else abs(error))
        trusted = all(profile.trusted for profile in profiles.values())
        yield Finding(top - here, abs(best.log_likelihood - here), max(errors), trusted)


def audit(problems: int = 8) -> None:
    for filter in FILTERS:
        found = [each for family in FAMILIES for each in findings(family, filter, problems, REPORTING_SEED)]
        errors = np.array(found)[:, :3]
        print(filter, dict(collections.Counter(each.outcome for each in found)), flush=True)
        print("  loss, height and end: median", np.median(errors, 0).round(3), "worst", errors.max(0).round(3))


def coverage(problems: int = 100) -> None:
    for family in FAMILIES:
        covered = []
        for index in range(problems):
            problem, _, best = fitted(family, "ETKF", REPORTING_SEED, index)
            profiles = best.profile(progress=False)
            covered.append([low <= problem.truth[name] <= high for name, (low, high) in profiles.items()])
        print(family, dict(zip(profiles, np.mean(covered, 0).tolist(), strict=True)), flush=True)


def exact_coverage(problems: int = 100) -> None:
    """What the χ² law itself gives on the same series."""
    for family, make in FAMILIES.items():
        covered = []
        for index in range(problems):
            problem = make(rng := np.random.default_rng([REPORTING_SEED, index]))
            ys, truth = problem.draw(rng), problem.truth
            top = problem.top(ys, truth)
            covered.append([top - problem.top(ys, truth, {name: truth[name]}) < 1.96**2 / 2 for name in truth])
        print(family, dict(zip(truth, np.mean(covered, 0).tolist(), strict=True)), flush=True)


def beside_statsmodels(kind: str) -> tuple[np.ndarray, np.ndarray, float]:
    """The Nile's variances by both, and how much greater our log-likelihood is. Ours start at 1."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    ys = jb.datasets.nile()[1]
    rival = UnobservedComponents(ys, kind, loglikelihood_burn=0)
    size = rival.k_states
    rival.ssm.initialize_known(np.zeros(size), 1e6 * np.eye(size))
    expected = rival.fit(rival.fit(disp=False).params, method="nm", maxiter=5000, disp=False)
    members = 1e3 * (size - 0.5) ** 0.5 * np.vstack([np.eye(size), -np.eye(size)])

    def build(variances, key):
        dynamics = jb.GaussianDynamics(lambda x: jnp.cumsum(x[::-1])[::-1], std=jnp.sqrt(variances[1:]))
        observation = jb.GaussianObservation(lambda x: x[0], std=jnp.sqrt(variances[0]))
        return jb.Model(dynamics, observation, observed_at_start=True), members

    best = jb.maximum_likelihood(jb.ETKF(), build, ys, np.ones(1 + size), key=jax.random.key(0), progress=False)
    return np.asarray(best.parameters), expected.params, best.log_likelihood - expected.llf


def statsmodels() -> None:
    for kind in ("local level", "local linear trend"):
        print(kind, *beside_statsmodels(kind))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.ReliabilityWarning)
    for name in sys.argv[1:] or ("statsmodels", "audit", "coverage", "exact_coverage"):
        globals()[name]()
