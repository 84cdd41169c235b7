"""The half-width that sets itself, against the best fixed one. Prints the figures of docs/methods/localization.md.

python scripts/widths.py [lorenz96 | turbulence | qg | cost | tuning ...]

`turbulence` needs the exponax package. `tuning` has the set-ups on which the constants were chosen.
"""

import sys
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jensbf as jb

TUNING_SEED, REPORTING_SEED = 1, 7000
WIDTHS = (2, 3, 4, 5.5, 7.5, 10, 14, 20, 28)


class Ring(NamedTuple):
    """Lorenz-96. A `share` of the cells is read, evenly or at random. An `inflation` stands for LETKF."""

    size: int
    share: float
    interval: float
    std: float
    members: int
    inflation: float | None = None
    model_noise: float = 0.0
    scattered: bool = False
    arctan: bool = False
    looks_back: bool = False
    true_forcing: float = 8.0

    @property
    def sites(self) -> np.ndarray:
        if self.scattered:
            return np.sort(np.random.default_rng(0).choice(self.size, round(self.share * self.size), replace=False))
        return np.arange(0, self.size, round(1 / self.share))

    def filter(self, **widths) -> jb.AbstractFilter:
        near = jb.Localization(np.arange(self.size), self.sites, period=self.size, **widths)
        own = jb.LETKF(near, inflation=self.inflation, rotate=True) if self.inflation else jb.HybridBridge(near)
        return jb.LookBack(own) if self.looks_back else own

    def experiment(self) -> jb.Experiment:
        sites, steps = self.sites, round(self.interval / 0.05)
        observation = jb.GaussianObservation(lambda x: jnp.arctan(x[sites]) if self.arctan else x[sites], std=self.std)
        model, truth = (
            jb.Model(
                jb.GaussianDynamics(jb.models.Lorenz96(dt=0.05, steps=steps, forcing=forcing), std=self.model_noise),
                observation,
            )
            for forcing in (8.0, self.true_forcing)
        )
        start = {"spread": 0.3, "spin_up": 400 // steps, "truth_model": truth}
        return jb.Experiment(model, np.full(self.size, 8.0), cycles=700, burn_in=100, members=self.members, **start)


TUNING = (
    Ring(40, 1, 0.05, 1, 7, 1.05),
    Ring(40, 1, 0.05, 1, 20),
    Ring(40, 1 / 2, 0.3, 1, 20),
    Ring(96, 1 / 3, 0.1, 0.5, 12),
    Ring(40, 1, 0.1, 0.1, 10, arctan=True),
    Ring(80, 1 / 2, 0.1, 1, 30, 1.03),
    Ring(60, 1 / 2, 0.05, 0.05, 10, 1.02, model_noise=0.05),
    Ring(120, 1, 0.15, 2, 16, 1.04),
    Ring(40, 1, 0.05, 1, 10, 1.01),
    Ring(60, 1 / 2, 0.1, 1, 16, 1.02),
    Ring(40, 1, 0.1, 1, 14, true_forcing=8.7),
)
HELD_OUT = (
    Ring(50, 1, 0.1, 0.7, 8),
    Ring(64, 1 / 2, 0.05, 1, 12, 1.04),
    Ring(120, 1 / 3, 0.1, 0.7, 16),
    Ring(80, 0.6, 0.15, 1.5, 20, 1.06, scattered=True),
    Ring(48, 1 / 2, 0.2, 0.8, 24, looks_back=True),
    Ring(100, 1 / 2, 0.05, 0.5, 32, 1.02, model_noise=0.03),
)


def mean_error(score) -> float:
    """A trial that lost the signal counts with its error."""
    return float(np.nan_to_num(score.trial_rmse.mean(), nan=np.inf))


def on_rings(rings: tuple[Ring, ...], seed: int) -> None:
    ratios, options = [], {"trials": 4, "key": jax.random.key(seed), "progress": False}
    for ring in rings:
        experiment, name = ring.experiment(), "filter." * ring.looks_back + "localization.half_width"
        roomy = ring.filter(half_width=WIDTHS[0], max_half_width=WIDTHS[-1])
        fixed = [mean_error(score) for score in jb.sweep(roomy, experiment, grid={name: WIDTHS}, **options)]
        own = jb.sweep(ring.filter(), experiment, **options)[0]
        ratios.append(mean_error(own) / min(fixed))
        print(
            f"{ring}\n    best fixed {WIDTHS[np.argmin(fixed)]}: {min(fixed):.3f}; its own, "
            f"{own.trial_diagnostics['half_width'].mean():.1f}: {mean_error(own):.3f}; ratio {ratios[-1]:.3f}"
        )
    print(f"mean ratio {np.mean(ratios):.3f}, worst {max(ratios):.3f}")


def lorenz96() -> None:
    on_rings(HELD_OUT, REPORTING_SEED)


def tuning() -> None:
    on_rings(TUNING, TUNING_SEED)


def turbulence(trials: int = 2) -> None:
    """Kolmogorov flow on 64 × 64 cells, of which 5% are read. The members know only the climate."""
    import exponax

    solver = exponax.stepper.KolmogorovFlowVorticity(2, 2 * np.pi, 64, 0.01, diffusivity=0.01)
    step, cells = exponax.RepeatedStepper(solver, 15), np.indices((64, 64)).reshape(2, -1).T
    sites = np.sort(np.random.default_rng(REPORTING_SEED).choice(64**2, 205, replace=False))
    model = jb.Model(
        jb.GaussianDynamics(lambda x: step(x[None])[0], std=0),
        jb.GaussianObservation(lambda x: x.ravel()[sites], std=0.3),
    )
    start = {"spread": 0.1, "spin_up": 300, "spacing": 25}
    experiment = jb.Experiment(model, np.zeros((64, 64)), cycles=100, members=30, **start)
    keys = jax.random.split(jax.random.key(REPORTING_SEED), trials)
    draws = [experiment.draw(key) for key in keys]
    for width in (None, 10, 15, 22, 32, 45):
        filter, rows = jb.HybridBridge(jb.Localization(cells, cells[sites], width, period=64)), []
        for key, (truth, ys, ensemble) in zip(keys, draws, strict=True):
            result = jb.assimilate(filter, model, ys, ensemble, key=key, throw=False)
            rows.append([np.sqrt((each[50:] ** 2).mean((1, 2))).mean() for each in (result.mean - truth, result.std)])
            if width is None:
                print(
                    "widths in cycles 0, 10, 50 and 99:", np.asarray(result.diagnostics["half_width"])[[0, 10, 50, 99]]
                )
        error, spread = np.mean(rows, 0)
        print(f"half-width {width}: error {error:.4f} {np.round(rows, 4)[:, 0]}, spread / error {spread / error:.2f}")


def qg(trials: int = 3) -> None:
    benchmark = jb.benchmarks.get("qg")
    tuned = benchmark.filters["HybridBridge"].filter.localization
    own = jb.HybridBridge(jb.Localization(tuned.state_coords, tuned.obs_coords))
    score = jb.sweep(own, benchmark.experiment, trials=trials, key=jax.random.key(REPORTING_SEED), progress=False)[0]
    print(f"qg: RMSE {score.rmse:.3f} {score.trial_rmse}, spread {score.spread:.3f}", score.trial_diagnostics)


def cost(size: int = 10_000, cycles: int = 20, repeats: int = 11) -> None:
    """A cycle's time once the width has settled, over that with the same width given."""
    model = jb.Model(
        jb.GaussianDynamics(jb.models.Lorenz96(dt=0.05), std=0), jb.GaussianObservation(lambda x: x, std=1)
    )
    key, cells = jax.random.key(REPORTING_SEED), np.arange(size)
    for members in (20, 40):
        experiment = jb.Experiment(model, np.full(size, 8.0), cycles=3 * cycles, members=members, spin_up=200)
        _, ys, ensemble = experiment.draw(key)
        for kind in (lambda near: jb.LETKF(near, inflation=1.03), jb.HybridBridge):
            runs, width, times = [], None, np.zeros((repeats, 2))
            for _ in range(2):
                filter = kind(jb.Localization(cells, cells, width, period=size))
                settled = jb.assimilate(filter, model, ys[:-cycles], ensemble, key=key)
                width = width or float(settled.diagnostics["half_width"][-1])
                runs.append((filter, settled.state))
            for repeat, which in np.ndindex(times.shape):
                began, (filter, state) = time.perf_counter(), runs[which]
                jb.assimilate(filter, model, ys[-cycles:], state, key=key).mean.block_until_ready()
                times[repeat, which] = (time.perf_counter() - began) / cycles
            own, fixed = np.median(times, 0)
            print(f"{type(filter).__name__}, {members} members, width {width:.1f}: {own / fixed:.2f} × {fixed:.3f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.ReliabilityWarning)  # Some fixed widths lose the signal.
    for name in sys.argv[1:] or ("lorenz96", "turbulence", "qg", "cost"):
        globals()[name]()
