"""Dhaka's cholera model, fitted by `maximum_likelihood` and by pypomp's IF2. For docs/methods/estimation.md.

python scripts/dhaka.py {ours,pypomp} [--members J] [--steps N] [--starts K]

Both start from the published estimates with each of the 18 parameters moved by 0.3, up or down at random. Every end
is scored alike, by a particle filter with many members. Times include compilation.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.special import logsumexp

import jensbf as jb

sys.path.insert(0, str(Path(__file__).parent / "exact"))
import cholera  # noqa: E402

# The search's constants and the rival's settings were chosen on seeds below 10.
REPORTING_SEED, GOAL = 7000, -3754
RATES = {"recovery": "gamma", "waning": "epsilon", "mortality": "m", "shocks": "sigma", "error": "tau"}


def start_of(seed: int) -> dict:
    rng = np.random.default_rng(seed)
    return {name: value + 0.3 * rng.choice([-1, 1], np.shape(value)) for name, value in cholera.ESTIMATES.items()}


def score(parameters: dict, runs: int = 4, members: int = 4000) -> float:
    (model, ensemble), (ys, inputs) = cholera.build(parameters, members), cholera.data()
    totals = [
        jb.assimilate(
            jb.ParticleFilter(), model, ys, ensemble, inputs=inputs, key=key, throw=False
        ).log_likelihood.sum()
        for key in jax.random.split(jax.random.key(1), runs)
    ]
    return logsumexp(np.array(totals, float)) - np.log(runs)


def ours(seed: int, members: int, steps: int) -> tuple[dict, str]:
    ys, inputs = cholera.data()
    best = jb.maximum_likelihood(
        jb.ParticleFilter(), lambda p, key: cholera.build(p, members), ys, start_of(seed), key=jax.random.key(seed),
        inputs=inputs, steps=steps, progress=False,
    )  # fmt: skip
    reported = f"{best.log_likelihood:.1f} ± {best.log_likelihood_error:.1f}"
    return best.parameters, f"reported {reported}, {best.runs} runs, converged {best.converged}"


def pypomp(seed: int, members: int, steps: int, walk: float = 0.02, cooling: float = 0.1) -> tuple[dict, str]:
    """IF2 on pypomp's own model. Over all the `steps`, its random walk shrinks by `cooling` squared."""
    import pypomp as pp

    model, start = pp.models.dhaka(), start_of(seed)
    free = {theirs: np.exp(start[name]) for name, theirs in RATES.items()} | {"beta_trend": start["trend"] / 100}
    free |= {f"bs{k + 1}": start["contact"][k] for k in range(6)}
    free |= {f"omegas{k + 1}": start["reservoir"][k] for k in range(6)}
    theta = dict(model.theta[0]) | {name: float(value) for name, value in free.items()}
    walks = pp.RWSigma({name: walk * (name in free) for name in theta}).geometric_cooling(cooling ** (100 / steps))
    model.mif(J=members, M=steps, rw_sd=walks, theta=pp.PompParameters(theta), key=jax.random.key(seed))
    end = model.theta[0]
    found = {name: np.log(end[theirs]) for name, theirs in RATES.items()} | {"trend": 100 * end["beta_trend"]}
    for name, theirs in (("contact", "bs"), ("reservoir", "omegas")):
        found[name] = np.array([end[f"{theirs}{k}"] for k in range(1, 7)])
    return found, ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("method", choices=["ours", "pypomp"])
    parser.add_argument("--members", type=int, default=500)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--starts", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jb.ReliabilityWarning)
    for seed in range(REPORTING_SEED, REPORTING_SEED + arguments.starts):
        began = time.perf_counter()
        parameters, notes = globals()[arguments.method](seed, arguments.members, arguments.steps)
        seconds = time.perf_counter() - began
        print(f"from {score(start_of(seed), 1):.0f} to {score(parameters):.1f} in {seconds:.0f} s; {notes}", flush=True)
