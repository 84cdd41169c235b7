"""This tree against the last release, which is taken from git and imported under another name."""

import dataclasses
import functools
import importlib
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from timing import race

import jensbf

ROOT, RELEASE = Path(__file__).parents[2], "423df5b"
# A set-up, its cycles if the whole would take seconds, and its filters.
RUNS = [
    ("l63", "all", ["EnKF", "ParticleFilter", "EnSBF", "HybridBridge"]),
    ("l96_standard", "all", ["EnKF", "ETKF", "LETKF", "HybridBridge"]),
    ("l96_sparse", 300, ["LETKF", "HybridBridge", "LookBack"]),
    ("l96_laplace", 300, ["HybridBridge"]),
    ("ks_standard", 200, ["LETKF"]),
    ("l96_arctan_ensf", 20, ["EnSF"]),
    ("example1", "all", ["EnSBF"]),
    ("example2_c", "all", ["EnSBF published", "EnSBF", "HybridBridge"]),
    ("example4_d20", "all", ["EnSBF"]),
    ("example5_l96", 4, ["LocalEnSBF", "LETKF", "HybridBridge"]),
]
ANALYSES = {
    "LETKF": lambda jb, near: jb.LETKF(near),
    "HybridBridge": lambda jb, near: jb.HybridBridge(near),
    "HybridBridge at work": lambda jb, near: jb.HybridBridge(near, split=0.3),
}
KEY = jax.random.key(0)


def analysis(jb, name: str, members: int, centre: float = 2, spread: float = 0.3):
    """Of a ring of 10,000 coordinates, with 15 observations in reach of each."""
    size, observation = 10**4, jb.GaussianObservation(jnp.arctan, std=0.05)
    filter = ANALYSES[name](jb, jb.Localization(np.arange(size), np.arange(size), 4.0, period=size))
    forecast = centre + spread * jax.random.normal(KEY, (members, size))
    y, jitted = jnp.arctan(forecast.mean(0) + 0.1), jax.jit(lambda f, x, y: jb.analyze(f, observation, x, y, key=KEY))
    return lambda: jitted(filter, forecast, y)


def eager_analyses(jb):
    filter, observation = jb.EnKF(), jb.GaussianObservation(jnp.arctan, std=0.05)
    forecast = 2 + 0.3 * jax.random.normal(KEY, (20, 40))
    y = jnp.arctan(forecast.mean(0) + 0.1)
    return lambda: [jb.analyze(filter, observation, forecast, y, key=KEY) for _ in range(50)]


def influenza(jb):
    sys.path.append(str(ROOT / "scripts"))
    import inference

    def run():
        with mock.patch.object(inference, "jb", jb):
            return inference.fit(inference.influenza_problem(), 0).draws

    return run


def whole_run(jb, name: str, cycles: int | str, label: str):
    benchmark = jb.benchmarks.get(name)
    (filter, members, _), twin = benchmark.filters[label], benchmark.experiment
    if cycles != "all":
        twin = dataclasses.replace(twin, cycles=cycles, burn_in=0)

    def run(ys, ensemble, key=KEY):
        return jb.assimilate(filter, twin.model, ys, ensemble, key=key, inputs=twin.inputs)

    timed = functools.partial(run, *twin.draw(KEY, members=members)[1:])
    timed.twin, timed.members = twin, members
    return timed


def scores(now, then, trials: int = 16) -> str:
    """The RMSE of two whole runs on the same data, and their difference with its 95% interval."""

    def trial(key) -> list[float]:
        truth, ys, ensemble = now.twin.draw(key, members=now.members)
        misses = (np.reshape(run.func(ys, ensemble, key).mean - truth, (len(ys), -1)) for run in (now, then))
        return [np.sqrt((miss**2).mean(1))[now.twin.burn_in :].mean() for miss in misses]

    new, old = np.transpose([trial(key) for key in jax.random.split(jax.random.key(1), trials)])
    margin = 2.13 * (new - old).std(ddof=1) / np.sqrt(trials)
    return f"RMSE {new.mean():.4f}, then {old.mean():.4f}, difference {(new - old).mean():.4f} ± {margin:.4f}"


CASES = [
    *((analysis, name, members) for name in ANALYSES for members in (20, 100)),
    (analysis, "LETKF", 20, 0, 1),  # The observations are far sharper than the spread.
    (eager_analyses,),
    *((whole_run, name, cycles, label) for name, cycles, labels in RUNS for label in labels),
    (influenza,),
]


def against_the_release(repeats: int = 9) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        archive = subprocess.check_output(["git", "archive", "--prefix=released/", f"{RELEASE}:jensbf"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        # It knows its own classes by their modules' names, and would take them for a user's and trace them again.
        for path in Path(folder).rglob("*.py"):
            path.write_text(path.read_text().replace('"jensbf.', '"released.'))
        sys.path.append(folder)
        released = importlib.import_module("released")
        for build, *case in CASES:
            runs = [build(jb, *case) for jb in (jensbf, released)]
            now, then = race(*runs, repeats=1 if build is influenza else repeats)
            print(build.__name__, *case, f"{now}, then {then}, ratio {now.seconds / then.seconds:.2f}", flush=True)
            if build is whole_run and now.seconds > 1.1 * then.seconds:
                print("   ", scores(*runs), flush=True)
