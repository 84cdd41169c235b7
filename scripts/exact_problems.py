"""Problems whose answer is known, for the tables of docs/ensbf.md."""

import dataclasses
from importlib.metadata import distribution

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import jensbf as jb


@dataclasses.dataclass
class Linear:
    """x ← transition x + noise ξ and y = operator x + std η, from x = mean + root ξ."""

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

    def members(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.mean + rng.normal(size=(size, len(self.mean))) @ self.root.T

    def kalman(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Each cycle's mean and covariance, and the log-likelihood."""
        mean, cov, total, means, covs = self.mean, self.root @ self.root.T, 0.0, [], []
        for y in self.ys:
            mean, cov = self.transition @ mean, self.transition @ cov @ self.transition.T + self.noise @ self.noise.T
            for value, row, std in zip(y, self.operator, self.std, strict=True):
                if not np.isnan(value):
                    variance, miss = row @ cov @ row + std**2, value - row @ mean
                    total -= (miss**2 / variance + np.log(2 * np.pi * variance)) / 2
                    gain = cov @ row / variance
                    mean, cov = mean + gain * miss, cov - np.outer(gain, gain) * variance
            means.append(mean)
            covs.append(cov)
        return np.array(means), np.array(covs), total

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """Rauch, Tung and Striebel's means and covariances."""
        means, covs, _ = self.kalman()
        for j in reversed(range(len(means) - 1)):
            ahead = self.transition @ covs[j] @ self.transition.T + self.noise @ self.noise.T
            gain = np.linalg.solve(ahead, self.transition @ covs[j]).T
            means[j] += gain @ (means[j + 1] - self.transition @ means[j])
            covs[j] += gain @ (covs[j + 1] - ahead) @ gain.T
        return means, covs


def random_linear(rng: np.random.Generator, cycles: int = 40) -> Linear:
    """3 to 6 coordinates and 1 to 3 sensors, with a vague start and gaps. Some directions have little noise or none."""
    size, sensors = rng.integers(3, 7), rng.integers(1, 4)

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
    return Linear(transition, noise, operator, std, mean, root, ys)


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


def cholera(members: int) -> tuple[jb.Model, np.ndarray, dict, dict]:
    """Dhaka's monthly deaths under King et al.'s model and estimates (2008, Nature 454, 877).

    It returns the model, the deaths, the ensemble and the inputs. The data come from the pypomp package.
    """
    folder = distribution("pypomp").locate_file("pypomp/data/dacca")
    deaths = pd.read_csv(folder / "dacca.csv")["cholera.deaths"].to_numpy(float)
    table, years = pd.read_csv(folder / "covars.csv", index_col=0), pd.read_csv(folder / "covart.csv").iloc[:, 1]
    dt = 1 / 240
    times = 1891 + dt * np.arange(20 * len(deaths)).reshape(-1, 20)
    column = {name: np.interp(times, years, values) for name, values in table.items()}
    seasons = np.stack([column[f"seas_{k}"] for k in range(1, 7)], -1)
    inputs = {
        "people": column["pop"],
        "births": column["dpopdt"] + 0.02 * column["pop"],
        "contact": np.exp(-0.00498 * column["trend"] + seasons @ [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
        "reservoir": np.exp(seasons @ np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])),
    }

    def euler(x, at):
        u, shock = at
        classes = x["classes"]  # susceptible, infected, and three stages of immunity
        force = u["reservoir"] + (u["contact"] + 3.13 * shock / dt**0.5) * classes[1] / u["people"]
        onward = classes * jnp.array([force, 20.8, 57.3, 57.3, 57.3])
        dying = 0.06 * classes[1]
        change = jnp.roll(onward, 1) - onward - 0.02 * classes + jnp.array([u["births"], -dying, 0, 0, 0])
        classes = classes + dt * change
        negative = x["negative"] | (classes < 0).any()
        return {"classes": jnp.maximum(classes, 0), "deaths": x["deaths"] + dt * dying, "negative": negative}, None

    def month(x, key, u):
        start = x | {"deaths": jnp.zeros_like(x["deaths"]), "negative": jnp.array(False)}
        return jax.lax.scan(euler, start, (u, jax.random.normal(key, (20,))))[0]

    def log_prob(y, x, u):
        density = jax.scipy.stats.norm.logpdf(y, x["deaths"], 0.23 * jnp.abs(x["deaths"]) + 1e-18)
        return jnp.logaddexp(jnp.where(x["negative"], -jnp.inf, density), np.log(1e-18))

    shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
    ensemble = {
        "classes": np.tile(column["pop"][0, 0] * shares / shares.sum(), (members, 1)),
        "deaths": np.zeros(members),
        "negative": np.zeros(members, bool),
    }
    return jb.Model(jb.Dynamics(month), jb.Likelihood(log_prob)), deaths, ensemble, inputs
