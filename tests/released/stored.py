"""The runs whose files are kept in tests/data, and the script that wrote them.

    PYTHONPATH=<a checkout of a release> python tests/released/stored.py <an empty folder>

Stored files stand for what users hold, so they are never written again. A new release adds a folder.
"""

import inspect
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import jensbf as jb
import jensbf.plot

STORED_CYCLES, ALL_CYCLES = 4, 6
MODULES = ["benchmarks", "bridge", "datasets", "filters", "localization", "metrics", "models", "plot", "weights"]

YS = np.sin(np.arange(ALL_CYCLES * 5.0)).reshape(ALL_CYCLES, 5).round(3)
YS[1, 2] = YS[2] = np.nan
MEMBERS = np.cos(np.arange(60.0) ** 2).reshape(12, 5).round(3)
RING = jb.Localization(np.arange(5), np.arange(5), 1.0, period=5)
MODEL = jb.Model(
    jb.GaussianDynamics(lambda x: 0.8 * x + 0.1 * jnp.roll(x, 1), std=0.3), jb.GaussianObservation(lambda x: x, std=2.0)
)
TREE = {
    "model": jb.Model(
        jb.GaussianDynamics(lambda x: {"bias": x["bias"], "x": 0.9 * x["x"]}, std={"bias": 0.0, "x": 0.3}),
        jb.StudentTObservation(lambda x: x["x"] + x["bias"], scale=2.0, df=5),
    ),
    "ensemble": {"bias": MEMBERS[::-1, 0], "x": MEMBERS},
}
WITH_A_GLOBAL = {"bias": None, "x": np.arange(5)}
PROPOSAL = jb.Proposal(
    lambda x, y, key: 0.8 * x + 0.35 * jax.random.normal(key, x.shape),
    lambda new, x, y: norm.logpdf(new, 0.8 * x, 0.35).sum(),
)
RUNS = {
    "ensbf": {"filter": jb.EnSBF()},
    "ensbf-published": {"filter": jb.EnSBF(steps=8, sampler="euler", diffusion=1.0, start="mean")},
    "ensbf-optimal": {"filter": jb.EnSBF(proposal="optimal")},
    "ensbf-proposal": {"filter": jb.EnSBF(proposal=PROPOSAL)},
    "local-ensbf": {"filter": jb.LocalEnSBF(steps=5, bridge_radius=1)},
    "hybrid": {"filter": jb.HybridBridge()},
    "local-hybrid": {"filter": jb.HybridBridge(RING, split=0.5)},
    "particle": {"filter": jb.ParticleFilter(jitter=0.5)},
    "enkf": {"filter": jb.EnKF(inflation=1.02)},
    "etkf": {"filter": jb.ETKF(rotate=True)},
    "letkf": {"filter": jb.LETKF(RING, inflation=1.02)},
    "ensf": {"filter": jb.EnSF(steps=10)},
    "save-names": {"save": ["ensemble", "log_weights"], "keep": ["mean", "std"]},
    "save-function": {"save": lambda now: {"top": now.ensemble.max(0)}, "constrain": lambda x: jnp.maximum(x, -1)},
    "inputs": {
        "model": jb.Model(
            jb.Dynamics(lambda x, key, u: 0.8 * x + u["push"] + 0.3 * jax.random.normal(key, x.shape)),
            jb.GaussianObservation(lambda x, u: jnp.roll(x, u["turn"]), std=lambda u: 2 + u["push"]),
        ),
        "inputs": {"push": np.arange(ALL_CYCLES) / 10, "turn": np.arange(ALL_CYCLES) % 2},
    },
    "pytree": TREE,
}
if jb.__version__ != "0.1.0":
    MODULES.append("kalman")
    RUNS |= {
        "look-back": {"filter": jb.LookBack(jb.HybridBridge(RING), passes=2)},
        "local-particle": {"filter": jb.LocalParticleFilter(RING)},
        "iensf": {"filter": jb.IEnSF(RING, iterations=1, steps=50)},
        "global-leaf": TREE | {"filter": jb.LETKF(jb.Localization(WITH_A_GLOBAL, np.arange(5), 1.0, period=5))},
        "ready-made": {
            "filter": jb.EnKF(relaxation=0.2, follow_jumps=True),
            "model": jb.Model(jb.GaussianDynamics(jb.models.Lorenz96(steps=2), std=0.3), MODEL.observation),
            "quantiles": (0.1, 0.9),
        },
    }
if jb.__version__ not in ("0.1.0", "0.2.0"):
    COUNTS = np.round(2 + 2 * YS)
    DAYS = pd.date_range("2024-01-01", periods=ALL_CYCLES, name="day")

    def crashing(x):
        if x[0] == 1:
            raise RuntimeError("the first member crashes once")
        return 0.8 * x

    RUNS |= {
        "bounded-counts": {
            "model": jb.Model(MODEL.dynamics, jb.PoissonObservation(lambda x: x + 0.5), bounds=(0, None)),
            "ensemble": 1 + MEMBERS,
            "ys": COUNTS,
        },
        "blocks": {
            "filter": jb.BlockParticleFilter(),
            "model": jb.Model(
                jb.Dynamics(lambda x, key: x + jax.random.randint(key, x.shape, 0, 2)),
                jb.NegativeBinomialObservation(lambda x: 0.2 * x.astype(float) + 1.5, size=3.0),
            ),
            "ensemble": np.round(2 + MEMBERS).astype(int),
            "ys": COUNTS,
        },
        "found-width": {"filter": jb.LETKF(jb.Localization(np.arange(5), np.arange(5), period=5))},
        "labelled": {
            "ys": pd.DataFrame(YS, DAYS, list("abcde")),
            "ensemble": pd.DataFrame(MEMBERS, columns=list("abcde")),
        },
        "simulator": {
            "model": jb.Model(
                jb.GaussianDynamics(jb.external(crashing, on_failure="replace"), std=0.3), MODEL.observation
            )
        },
    }


def stream(name, cycles, folder):
    options = {"filter": jb.ETKF(), "model": MODEL, "ensemble": MEMBERS, "inputs": None, "ys": YS} | RUNS[name]
    options["ys"] = options["ys"][:cycles]
    options["inputs"] = jax.tree.map(lambda leaf: leaf[:cycles], options["inputs"])
    return jb.stream(key=jax.random.key(3), chunk=2, checkpoint=folder, progress=False, **options)


def dataset():
    ys = pd.DataFrame(YS, pd.date_range("2024-01-01", periods=ALL_CYCLES, name="day"), list("abcde"))
    result = jb.assimilate(jb.HybridBridge(), ys=ys, key=jax.random.key(3), save="ensemble", **TREE)
    return result.to_xarray(dims={"x": "site"})


def calibration(folder):
    draws = np.cos(np.arange(80.0) ** 2).reshape(40, 2).round(3)
    return jb.calibrate(
        lambda x: x + 0.1 * x[::-1] ** 2, [0.5, -0.2], draws, std=0.3, key=jax.random.key(3), checkpoint=folder
    )


def parameters(function):
    """Name, kind and plain default of each argument. Private fields are no part of the promise."""
    if not callable(function) or (inspect.isclass(function) and issubclass(function, Exception)):
        return None
    return [
        [each.name, each.kind.name, "required" if each.default is each.empty else plain(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def plain(default):
    return repr(default) if isinstance(default, int | float | str | tuple | None) else "some default"


def interface():
    found = {}
    for module in [jb, *(getattr(jb, name) for name in MODULES)]:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member in sorted({*dir(value), *getattr(value, "__dataclass_fields__", ())} - set(dir(tuple))):
                    if not member.startswith("_"):
                        method = inspect.getattr_static(value, member, None)
                        found[f"{path}.{member}"] = parameters(getattr(value, member)) if callable(method) else None
    return found


if __name__ == "__main__":
    root = Path(sys.argv[1])
    for name in RUNS:
        stream(name, STORED_CYCLES, root / name)
    unbroken = {name: stream(name, ALL_CYCLES, None) for name in RUNS}
    np.savez(root / "unbroken.npz", **{name: jax.tree.leaves(run.mean)[-1] for name, run in unbroken.items()})
    if hasattr(jb, "calibrate"):
        np.save(root / "calibrated.npy", calibration(root / "calibration").draws)
    dataset().to_netcdf(root / "result.nc", engine="h5netcdf")
    lines = [f"{json.dumps(path)}: {json.dumps(value)}" for path, value in interface().items()]
    (root / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
