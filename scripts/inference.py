"""`infer` against independent answers. Prints the table of docs/methods/estimation.md.

python scripts/inference.py [nile | influenza | predators ...]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import jensbf as jb

DRAWS = 1000


def normal_prior(means: dict, stds: dict, seed: int) -> tuple:
    rng = np.random.default_rng(seed)
    draws = {name: rng.normal(means[name], stds[name], (DRAWS, *np.shape(means[name]))) for name in means}
    return draws, lambda p: -0.5 * sum(jnp.sum(((p[name] - means[name]) / stds[name]) ** 2) for name in means)


NILE_PRIOR = {"level": np.log(40.0), "noise": np.log(100.0)}, {"level": 1.0, "noise": 1.0}


def nile_problem(members: int = 200) -> tuple:
    def build(p, key):
        dynamics = jb.GaussianDynamics(lambda x: x, std=jnp.exp(p["level"]))
        model = jb.Model(dynamics, jb.GaussianObservation(lambda x: x, std=jnp.exp(p["noise"])))
        return model, 1000 + 200 * jax.random.normal(key, (members,))

    return build, jb.datasets.nile()[1], NILE_PRIOR


def nile_exact() -> tuple:
    """The Kalman filter on a grid of both logarithms."""
    level, noise = np.meshgrid(*(mean + np.linspace(-5, 5, 500) for mean in NILE_PRIOR[0].values()))
    logs = -0.5 * ((level - np.log(40)) ** 2 + (noise - np.log(100)) ** 2)
    logs, mean, variance = logs - logsumexp(logs), 1000.0, 200.0**2
    for y in jb.datasets.nile()[1]:
        variance = variance + np.exp(2 * level)
        total = variance + np.exp(2 * noise)
        logs -= 0.5 * ((y - mean) ** 2 / total + np.log(2 * np.pi * total))
        mean, variance = mean + variance / total * (y - mean), variance * (1 - variance / total)
    points, shares = np.stack([level.ravel(), noise.ravel()], 1), np.exp(logs - logsumexp(logs)).ravel()
    return shares @ points, np.sqrt(shares @ (points - shares @ points) ** 2), logsumexp(logs)


def influenza_problem(members: int = 100) -> tuple:
    def build(p, key):
        def step(x, key):
            rates = jnp.stack([jnp.exp(p["beta"]) * x[1] / 763, jnp.exp(p["gamma"])])
            infected, recovered = jb.models.binomial(key, x, -jnp.expm1(-rates / 8))
            return x + jnp.stack([-infected, infected - recovered]), None

        dynamics = jb.Dynamics(lambda x, key: jax.lax.scan(step, x, jax.random.split(key, 8))[0])
        counts = jb.Likelihood(lambda y, x: jax.scipy.stats.poisson.logpmf(y, x[1]))
        return jb.Model(dynamics, counts), jnp.tile(jnp.array([762.0, 1.0]), (members, 1))

    return build, jb.datasets.influenza()[1], ({"beta": np.log(2.0), "gamma": np.log(0.5)}, {"beta": 0.5, "gamma": 0.5})


PREDATOR_PRIOR = np.log([1, 0.05, 1, 0.05, 10, 10, 0.37, 0.37]), np.array([0.5, 0.7, 0.5, 0.7, 1, 1, 1, 1])
PREDATOR_TRUTH = np.log([0.55, 0.028, 0.8, 0.024, 33, 6, 0.25, 0.25])


def predator_path(logs: np.ndarray) -> np.ndarray:
    """Lotka–Volterra in logarithms, in float64, for rows of parameters: (21, rows, 2)."""
    a, b, c, d = np.exp(logs[:, :4]).T
    path, x = [], logs[:, 4:6]

    def rate(x):
        return np.stack([a - b * np.exp(x[:, 1]), d * np.exp(x[:, 0]) - c], 1)

    for step in range(81):
        path += [x] * (step % 4 == 0)
        k1 = rate(x)
        k2 = rate(x + k1 / 8)
        k3 = rate(x + k2 / 8)
        x = x + (k1 + 2 * k2 + 2 * k3 + rate(x + k3 / 4)) / 24
    return np.array(path)


PREDATOR_DATA = predator_path(PREDATOR_TRUTH[None])[:, 0] + 0.25 * np.random.default_rng(0).normal(size=(21, 2))


def predators_problem() -> tuple:
    def build(p, key):
        a, b, c, d = jnp.exp(p["logs"][:4])
        step = jb.models.ODE(lambda x: jnp.stack([a - b * jnp.exp(x[1]), d * jnp.exp(x[0]) - c]), dt=0.25, steps=4)
        observation = jb.GaussianObservation(lambda x: x, std=jnp.exp(p["logs"][6:]))
        return jb.Model(jb.GaussianDynamics(step, std=0), observation, observed_at_start=True), jnp.tile(
            p["logs"][4:6], (2, 1)
        )

    return build, PREDATOR_DATA, ({"logs": PREDATOR_PRIOR[0]}, {"logs": PREDATOR_PRIOR[1]})


def predators_exact() -> tuple:
    """200 random-walk Metropolis chains from the truth, whose proposal is fixed after the burn-in."""

    def log_posterior(logs):
        misfit = (((PREDATOR_DATA[:, None] - predator_path(logs)) / np.exp(logs[:, 6:])) ** 2).sum((0, 2))
        return -0.5 * (misfit + (((logs - PREDATOR_PRIOR[0]) / PREDATOR_PRIOR[1]) ** 2).sum(1)) - 21 * logs[:, 6:].sum(
            1
        )

    rng, kept = np.random.default_rng(1), []
    x = PREDATOR_TRUTH + 0.02 * rng.normal(size=(200, 8))
    current = log_posterior(x)
    for step in range(2000):
        if step < 800:
            root = 0.75 * np.linalg.cholesky(np.cov(x.T))
        proposed = x + rng.normal(size=x.shape) @ root.T
        new = log_posterior(proposed)
        accepted = -rng.exponential(size=len(x)) < new - current
        x, current = np.where(accepted[:, None], proposed, x), np.where(accepted, new, current)
        kept += [x] * (step >= 800)
    return np.mean(kept, (0, 1)), np.std(kept, (0, 1)), np.nan


def fit(problem: tuple, seed: int, filter: jb.AbstractFilter | None = None) -> jb.Posterior:
    build, ys, prior = problem
    draws, log_prior = normal_prior(*prior, seed)
    return jb.infer(
        filter or jb.ParticleFilter(), build, ys, draws, log_prior=log_prior, key=jax.random.key(seed), progress=False
    )


def errors(draws: np.ndarray, mean: np.ndarray, std: np.ndarray) -> str:
    means, widths = np.abs((draws.mean(0) - mean) / std), np.abs(draws.std(0) / std - 1)
    return f"worst mean {means.max():.2f} sd, worst width {widths.max():.0%}"


def report(name: str) -> None:
    problem = {"nile": nile_problem, "influenza": influenza_problem, "predators": predators_problem}[name]()
    exact = {"nile": nile_exact, "predators": predators_exact}.get(name, lambda: None)()
    for seed in range(1 if name == "influenza" else 3):
        start = time.perf_counter()
        posterior = fit(problem, seed)
        seconds, draws = time.perf_counter() - start, np.column_stack(list(posterior.draws.values()))
        if exact is None:
            ratio = np.exp(draws[:, 0] - draws[:, 1])
            found = f"R0 {ratio.mean():.2f} {np.quantile(ratio, [0.025, 0.975]).round(2)}"
        else:
            found = f"{errors(draws, *exact[:2])}, exact log-evidence {exact[2]:.2f}"
        print(
            f"{name}: {found}, log-evidence {posterior.log_evidence:.2f}, {posterior.runs} runs, "
            f"moves {posterior.moves}, "
            f"noise {posterior.likelihood_std:.2f}, {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["nile", "influenza", "predators"]:
        report(name)
