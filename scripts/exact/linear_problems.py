"""Linear Gaussian problems, with the Kalman filter and smoother in float64."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import jensbf as jb

SAVED = ["ensemble", "log_weights"]


def worst_errors(values: np.ndarray, result: jb.Result, mean: np.ndarray, std: np.ndarray) -> tuple[float, float]:
    """The RMS over time of (mean − exact) / exact spread, and of log(spread / exact), for the worst quantity."""
    shares = np.exp(np.asarray(result.saved["log_weights"], float))[..., None]
    found = (shares * values).sum(1)
    spread = np.sqrt((shares * (values - found[:, None]) ** 2).sum(1))
    with np.errstate(divide="ignore"):
        misses = (found - mean) / std, np.log(spread / std)
    return tuple(np.sqrt(np.nanmean(miss**2, 0)).max() for miss in misses)


def is_right(errors: tuple[float, float, float]) -> bool:
    return bool((np.abs(errors) < [0.5, 0.3, 1.5]).all())


@dataclasses.dataclass
class Linear:
    """x ← transition x + noise ξ and y = operator x + std η, from x = mean + root ξ.

    The transition may have a leading axis of cycles.
    """

    transition: np.ndarray
    noise: np.ndarray
    operator: np.ndarray
    std: np.ndarray
    mean: np.ndarray
    root: np.ndarray
    ys: np.ndarray

    def model(self) -> jb.Model:
        transition, operator = jnp.asarray(self.transition), jnp.asarray(self.operator)
        return jb.Model(
            jb.GaussianDynamics(lambda x: transition @ x, cov=self.noise @ self.noise.T),
            jb.GaussianObservation(lambda x: operator @ x, std=self.std),
        )

    def opaque_model(self) -> jb.Model:
        """The same as a simulator and a likelihood, in which no filter can see that it is linear."""
        transition, noise, operator, std = map(jnp.asarray, (self.transition, self.noise, self.operator, self.std))
        return jb.Model(
            jb.Dynamics(lambda x, key: transition @ x + noise @ jax.random.normal(key, x.shape)),
            jb.Likelihood(lambda y, x: jax.scipy.stats.norm.logpdf(y, operator @ x, std), per_component=True),
        )

    def members(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.mean + rng.normal(size=(size, len(self.mean))) @ self.root.T

    def _steps(self) -> np.ndarray:
        return self.transition if self.transition.ndim == 3 else np.tile(self.transition, (len(self.ys), 1, 1))

    def observed(self, rng: np.random.Generator, missing: float = 0.0) -> "Linear":
        """With `ys` drawn from the model, and that share of them left out."""
        x, ys = self.members(rng, 1)[0], []
        for step in self._steps()[: len(self.ys)]:
            x = step @ x + self.noise @ rng.normal(size=len(x))
            ys.append(self.operator @ x + self.std * rng.normal(size=len(self.std)))
        return dataclasses.replace(self, ys=np.where(rng.random(np.shape(ys)) < missing, np.nan, ys))

    def kalman(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Each cycle's mean and covariance, and the log-likelihood."""
        mean, cov, total, means, covs = self.mean, self.root @ self.root.T, 0.0, [], []
        for y, step in zip(self.ys, self._steps(), strict=False):
            mean, cov = step @ mean, step @ cov @ step.T + self.noise @ self.noise.T
            for value, row, std in zip(y, self.operator, self.std, strict=True):
                if not np.isnan(value):
                    variance, miss = row @ cov @ row + std**2, value - row @ mean
                    total -= (miss**2 / variance + np.log(2 * np.pi * variance)) / 2
                    gain = cov @ row / variance
                    mean, cov = mean + gain * miss, cov - np.outer(gain, gain) * variance
            means.append(mean)
            covs.append(cov)
        return np.array(means), np.array(covs), total

    def errors(self, result: jb.Result) -> tuple[float, float, float]:
        """`worst_errors` over the coordinates and the exact posterior's axes, and the log-likelihood's error."""
        means, covs, log_likelihood = self.kalman()
        axes = np.concatenate([np.linalg.eigh(covs)[1], np.broadcast_to(np.eye(len(self.mean)), covs.shape)], 2)
        variances = np.einsum("tik,tij,tjk->tk", axes, covs, axes)
        values = (np.asarray(result.saved["ensemble"], float) - means[:, None]) @ axes
        # What has no spread left is beyond float32.
        exact = np.sqrt(np.where(variances > 1e-9, variances, np.nan))
        return *worst_errors(values, result, 0, exact), float(result.log_likelihood.sum()) - log_likelihood

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """Rauch, Tung and Striebel's means and covariances."""
        (means, covs, _), steps = self.kalman(), self._steps()
        for j in reversed(range(len(means) - 1)):
            step = steps[j + 1]
            ahead = step @ covs[j] @ step.T + self.noise @ self.noise.T
            gain = np.linalg.solve(ahead, step @ covs[j]).T
            means[j] += gain @ (means[j + 1] - step @ means[j])
            covs[j] += gain @ (covs[j + 1] - ahead) @ gain.T
        return means, covs

    def paths(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Joint draws given all the data: free runs, each moved by the smoother's answer to what it misses.

        Drawing backwards would magnify rounding along a direction that contracts without noise.
        """
        (_, covs, _), steps, x = self.kalman(), self._steps(), self.members(rng, count)
        shift, free, shifts = np.zeros_like(x), [], []
        for y, step, cov in zip(self.ys, steps, covs, strict=False):
            x, shift = x @ step.T + rng.normal(size=x.shape) @ self.noise.T, shift @ step.T
            misses = y - (x + shift) @ self.operator.T - self.std * rng.normal(size=(count, len(y)))
            shift = shift + np.nan_to_num(misses) / self.std**2 @ self.operator @ cov
            free.append(x)
            shifts.append(shift)
        for j in reversed(range(len(covs) - 1)):
            step = steps[j + 1]
            gain = np.linalg.solve(step @ covs[j] @ step.T + self.noise @ self.noise.T, step @ covs[j])
            shifts[j] = shifts[j] + (shifts[j + 1] - shifts[j] @ step.T) @ gain
        return np.stack(free, 1) + np.stack(shifts, 1)


def random_linear(rng: np.random.Generator, cycles: int = 40, size: int | None = None) -> Linear:
    """3 to 6 coordinates and 1 to 3 sensors, with a vague start and gaps. Some directions have little noise or none."""
    size, sensors = size or rng.integers(3, 7), rng.integers(1, 4)

    def rotation() -> np.ndarray:
        return np.linalg.qr(rng.normal(size=(size, size)))[0]

    def between(low: float, high: float, count: int) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    axes = rotation()
    transition = axes * rng.choice([0.7, 0.9, 0.98, 1.0], size) @ axes.T
    if rng.random() < 0.5:
        transition = rotation() @ transition
    noise = axes * between(0.01, 1, size) * (rng.random(size) < 0.75)
    operator, std = rng.normal(size=(sensors, size)), between(0.03, 1, sensors)
    mean, root = 5 * rng.normal(size=size), rotation() * between(1, 30, size)
    x, ys = mean + root @ rng.normal(size=size), []
    for _ in range(cycles):
        x = transition @ x + noise @ rng.normal(size=size)
        ys.append(operator @ x + std * rng.normal(size=sensors))
    ys = np.where(rng.random((cycles, sensors)) < 0.15, np.nan, ys)
    start = rng.integers(cycles - 4)
    ys[start : start + 4] = np.nan
    # With sensors that never report, fewer programs compile.
    idle = (0, 3 - sensors)
    operator, ys = np.pad(operator, (idle, (0, 0))), np.pad(ys, ((0, 0), idle), constant_values=np.nan)
    return Linear(transition, noise, operator, np.pad(std, idle, constant_values=1), mean, root, ys)


def carbon_dioxide(weeks: int = 260) -> Linear:
    """Mauna Loa's weekly record from March 1958, as a level, a slope and two yearly harmonics."""
    from statsmodels.datasets import co2

    def turn(angle: float) -> np.ndarray:
        return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    year = 2 * np.pi * 7 / 365.25
    return Linear(
        block_diag([[1, 1], [0, 1]], turn(year), turn(2 * year)),
        np.diag([0.05, 1e-4, 0.01, 0.01, 0.01, 0.01]),
        np.array([[1.0, 0, 1, 0, 1, 0]]),
        np.array([0.3]),
        np.array([315.0, 0, 0, 0, 0, 0]),
        np.diag([10, 0.1, 3, 3, 3, 3.0]),
        co2.load_pandas().data["co2"].to_numpy()[:weeks, None],
    )
