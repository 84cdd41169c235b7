"""This tree against the first release, which is taken from git and imported under another name."""

import dataclasses
import importlib
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import race

import jensbf

ROOT, RELEASE = Path(__file__).parents[2], "9a685e8"
# A set-up, its cycles if the whole would take seconds, and its filters.
RUNS = [
    ("l63", "all", ["EnKF", "ParticleFilter", "EnSBF", "HybridBridge"]),
    ("l96_standard", "all", ["EnKF", "ETKF", "LETKF", "HybridBridge"]),
    ("l96_sparse", 300, ["LETKF", "HybridBridge"]),
    ("l96_laplace", 300, ["HybridBridge"]),
    ("ks_standard", 200, ["LETKF"]),
    ("l96_arctan_ensf", 20, ["EnSF"]),
    ("example1", "all", ["EnSBF"]),
    ("example2_c", "all", ["EnSBF published", "EnSBF", "HybridBridge"]),
    ("example4_d20", "all", ["EnSBF"]),
    ("example5_l96", 4, ["LocalEnSBF", "LETKF", "HybridBridge"]),
]
CASES = [
    "LETKF analysis",
    "LETKF analysis, sharp",
    "eager analyze",
    *(f"{name}:{cycles}:{label}" for name, cycles, labels in RUNS for label in labels),
]


def prepared(jb, case: str):
    key = jax.random.key(0)
    if ":" not in case:
        size = 40 if case == "eager analyze" else 10**4
        observation = jb.GaussianObservation(jnp.arctan, std=0.05)
        centre, spread = (0, 1) if case.endswith("sharp") else (2, 0.3)
        forecast = centre + spread * jax.random.normal(key, (20, size))
        y = jnp.arctan(forecast.mean(0) + 0.1)

        def analyze(filter, forecast, y):
            return jb.analyze(filter, observation, forecast, y, key=key)

        if case == "eager analyze":
            filter = jb.EnKF()
            return lambda: [analyze(filter, forecast, y) for _ in range(50)]
        filter = jb.LETKF(jb.Localization(np.arange(size), np.arange(size), 4.0, period=size))
        jitted = jax.jit(analyze)
        return lambda: jitted(filter, forecast, y)
    name, cycles, label = case.split(":")
    benchmark = jb.benchmarks.get(name)
    (filter, members, _), twin = benchmark.filters[label], benchmark.experiment
    if cycles != "all":
        twin = dataclasses.replace(twin, cycles=int(cycles), burn_in=0)
    _, ys, ensemble = twin.draw(key, members=members)
    return lambda: jb.assimilate(filter, twin.model, ys, ensemble, key=key, inputs=twin.inputs)


def against_the_release(repeats: int = 21) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        archive = subprocess.check_output(["git", "archive", "--prefix=released/", f"{RELEASE}:jensbf"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        sys.path.append(folder)
        released = importlib.import_module("released")
        for case in CASES:
            now, then = race(prepared(jensbf, case), prepared(released, case), repeats=repeats)
            print(
                f"{case}: {now}, {1e3 * then.seconds:.4g} ms then, ratio {now.seconds / then.seconds:.2f}", flush=True
            )
