"""Random problems for `calibrate`, with their posteriors: in closed form, or from a NumPy Metropolis sampler."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from judging import MEAN, SPREAD, Errors

import jensbf as jb


@dataclasses.dataclass
class Inverse:
    """`colour` makes draws of the prior from white ones, and `forward` takes them all at once.

    `posterior` gives the means and spreads. They are judged as an RMS within each of the `groups` of unknowns.
    """

    forward: Callable[[np.ndarray], np.ndarray]
    colour: Callable[[np.ndarray], np.ndarray]
    size: int
    y: np.ndarray
    std: float
    members: int
    posterior: Callable[[], tuple[np.ndarray, np.ndarray]]
    groups: tuple = (slice(None),)
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def draws(self, rng: np.random.Generator, members: int | None = None) -> np.ndarray:
        return self.colour(rng.normal(size=(members or self.members, self.size)))

    def calibrate(self, draws: np.ndarray, key: Any, **options: Any) -> jb.Calibration:
        forward = jb.external(self.forward, batched=True)
        return jb.calibrate(forward, self.y, draws, std=self.std, key=key, progress=False, **self.options | options)

    def misses(self, draws: np.ndarray) -> tuple[float, float]:
        """In the worst group, the RMS of the mean's error in exact spreads, and of log(spread / exact spread)."""
        (mean, std), draws = self.posterior(), np.asarray(draws, float)
        each = (draws.mean(0) - mean) / std, np.log(draws.std(0, ddof=1) / std)
        return tuple(max(float(np.sqrt((miss[group] ** 2).mean())) for group in self.groups) for miss in each)

    def errors(self, draws: np.ndarray) -> Errors:
        mean, spread = self.misses(draws)
        return {"mean": mean / MEAN, "spread": spread / SPREAD}


def metropolis(forward, colour, size, y, std, seed, chains=200, steps=3000) -> tuple[np.ndarray, np.ndarray]:
    """Chains on the white variables, with steps that are shaped by the others' first half, then fixed."""
    rng = np.random.default_rng(seed)
    white, rate, sums = rng.normal(size=(chains, size)), 0.5, np.zeros((2, size))

    def energy(white: np.ndarray, power: float) -> np.ndarray:
        return 0.5 * (power * (((forward(colour(white)) - y) / std) ** 2).sum(1) + (white**2).sum(1))

    for step in range(steps):
        settling = step < steps // 2
        if settling and step % 25 == 0:
            power = min(1e-4 ** (1 - 4 * step / steps), 1.0)
            pool = white if not step else np.concatenate([pool[-10 * chains :], white])
            centre, root = pool.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(pool.T)))
            now, own = energy(white, power), np.linalg.solve(root, (white - centre).T).T
        # Crank–Nicolson steps about that Gaussian, which leave it alone, so its energy is taken out.
        other = np.sqrt(1 - rate**2) * own + rate * rng.normal(size=own.shape)
        then = energy(offered := centre + other @ root.T, power)
        taken = np.log(rng.random(chains)) < now - then + 0.5 * (other**2 - own**2).sum(1)
        white[taken], own[taken], now[taken] = offered[taken], other[taken], then[taken]
        if settling:
            rate = min(rate * np.exp(0.2 * (taken.mean() - 0.3)), 1.0)
        else:
            sums += [(values := colour(white)).mean(0), (values**2).mean(0)]
    mean, square = sums / (steps - steps // 2)
    return mean, np.sqrt(square - mean**2)


def _sampled(rng, forward, colour, size: int, std: float, members: int, **rest) -> Inverse:
    clean = forward(colour(rng.normal(size=(1, size))))[0]
    y = clean + std * rng.normal(size=len(clean))
    posterior = functools.cache(functools.partial(metropolis, forward, colour, size, y, std, rng.integers(2**32)))
    return Inverse(forward, colour, size, y, std, members, posterior, **rest)


def _linear(rng, operator: np.ndarray, colour, std: float, members: int, **rest) -> Inverse:
    """`colour` must be symmetric, and give a variance of 1."""
    size, white = operator.shape[1], colour(operator)
    y = white @ rng.normal(size=size) + std * rng.normal(size=len(operator))
    cross = colour(white)
    gain = np.linalg.solve(white @ white.T + std**2 * np.eye(len(y)), cross)
    law = y @ gain, np.sqrt(1 - (gain * cross).sum(0))
    return Inverse(lambda x: x @ operator.T, colour, size, y, std, members, lambda: law, **rest)


def _same(white: np.ndarray) -> np.ndarray:
    return white


def regression(rng: np.random.Generator) -> Inverse:
    operator = rng.normal(size=(rng.integers(3, 30), 10))
    return _linear(rng, operator, _same, 10 ** rng.uniform(-2, 0), 200)


def aquifer(rng: np.random.Generator, recharge: float = 0.0, length: float = 0.2) -> Inverse:
    """60 log-conductivities with a spread of 1 along a line, between heads of 1 and 0, and 12 heads on the way."""
    places = (np.arange(60) + 0.5) / 60
    root = np.linalg.cholesky(np.exp(-np.abs(places[:, None] - places) / length))

    def heads(logs: np.ndarray) -> np.ndarray:
        resistance, gathered = (np.cumsum(np.exp(-logs) * each / 60, 1) for each in (1, recharge * places))
        return (1 - gathered - resistance * (1 - gathered[:, -1:]) / resistance[:, -1:])[:, 2::5]

    return _sampled(rng, heads, lambda white: white @ root.T, 60, 0.02, 150)


def recharged(rng: np.random.Generator) -> Inverse:
    return aquifer(rng, recharge=2.0)


def decay(rng: np.random.Generator) -> Inverse:
    """A positive amount, a positive rate and a share that stays."""
    times = np.linspace(0.2, 3, 8)

    def colour(white: np.ndarray) -> np.ndarray:
        return np.stack([np.exp(0.5 * white[:, 0]), np.exp(0.7 * white[:, 1]), 1 / (1 + np.exp(-white[:, 2]))], 1)

    def amounts(x: np.ndarray) -> np.ndarray:
        return x[:, :1] * (x[:, 2:] + (1 - x[:, 2:]) * np.exp(-x[:, 1:2] * times))

    return _sampled(rng, amounts, colour, 3, 0.03, 100, options={"bounds": (0, [np.inf, np.inf, 1])})


def few_of_many(rng: np.random.Generator, size: int = 10_000, data: int | None = None) -> Inverse:
    """The data read a few of the unknowns, each alone or all mixed."""
    data = data or int(rng.integers(5, 40))
    operator = np.eye(data, size)
    if rng.random() < 0.5:
        operator[:, :data] = np.linalg.qr(rng.normal(size=(data, data)))[0]
    return _linear(rng, operator, _same, 0.1, 100, groups=(slice(data), slice(data, None)))


def some_of_many(rng: np.random.Generator) -> Inverse:
    """A few data mix more unknowns than they can settle."""
    data, read = rng.integers(3, 20), int(rng.integers(20, 100))
    operator = np.zeros((data, 10_000))
    operator[:, :read] = rng.normal(size=(data, read)) / read**0.5
    return _linear(rng, operator, _same, 0.1, 100, groups=(slice(read), slice(read, None)))


def averages(rng: np.random.Generator) -> Inverse:
    """Each datum depends on 2000 unknowns, on each too little to see."""
    return _linear(rng, rng.normal(size=(rng.integers(3, 25), 2000)) / 2000**0.5, _same, 0.1, 100)


def ring(rng: np.random.Generator, located: bool = False, data: int | None = None) -> Inverse:
    """A smooth field of 2000 cells, with up to twice as many data as members."""
    spectrum = np.exp(-((2 * np.pi * 8 * np.fft.fftfreq(2000)) ** 2) / 4) + 0.03
    spectrum /= np.sqrt((spectrum**2).mean())
    sensors = np.sort(rng.choice(2000, data or rng.integers(20, 200), replace=False))
    options = {"localization": jb.Localization(np.arange(2000), sensors, 20.0, period=2000)} if located else {}

    def colour(white: np.ndarray) -> np.ndarray:
        return np.fft.ifft(np.fft.fft(white) * spectrum).real

    return _linear(rng, 1.0 * (sensors[:, None] == np.arange(2000)), colour, 0.3, 100, options=options)


def located_ring(rng: np.random.Generator) -> Inverse:
    return ring(rng, located=True)


INVERSE_FAMILIES = {
    family.__name__: family
    for family in (regression, aquifer, recharged, decay, few_of_many, some_of_many, averages, ring, located_ring)
}


def calibrations(family: str, problems: int, seed: int) -> Iterator[tuple[int, Errors, jb.Calibration]]:
    for index in range(problems):
        problem = INVERSE_FAMILIES[family](np.random.default_rng([seed, index]))
        found = problem.calibrate(problem.draws(np.random.default_rng([seed, index, 1])), jax.random.key(seed))
        yield index, problem.errors(found.draws), found
