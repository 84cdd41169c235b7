"""Chaotic twin experiments, where no exact answer exists and the error is judged against the spread."""

from collections.abc import Iterator

import jax
import numpy as np

import jensbf as jb

CYCLES, BURN_IN, TRIALS = 500, 100, 10


def _ring(stride: int, half_width: float, size: int = 40) -> jb.Localization:
    return jb.Localization(np.arange(size), np.arange(0, size, stride), half_width, period=size)


# On each Lorenz-96 set-up, filters that track it, filters that cannot, and some on the edge.
RUNS = {
    "l96_standard": [
        (jb.ETKF(inflation=1.04, rotate=True), 24),
        (jb.ETKF(inflation=1.02), 17),
        (jb.EnKF(inflation=1.06), 40),
        (jb.EnKF(inflation=1.04), 28),
        (jb.LETKF(_ring(1, 7), inflation=1.04), 7),
        (jb.LETKF(_ring(1, 7)), 7),
        (jb.EnSBF(), 30),
    ],
    "l96_sparse": [
        (jb.LETKF(_ring(2, 5), inflation=1.2), 40),
        (jb.LETKF(_ring(2, 20)), 10),
        (jb.HybridBridge(_ring(2, 6)), 20),
        (jb.EnKF(inflation=1.1), 100),
    ],
    "l96_laplace": [(jb.HybridBridge(_ring(2, 8, 80)), 20), (jb.ETKF(), 20)],
    "l96_arctan": [(jb.LETKF(_ring(1, 6), inflation=1.03), 20), (jb.ETKF(), 12)],
}


def outcomes(key: jax.Array) -> Iterator[tuple[float, bool]]:
    """Each run's error over its spread, and whether it was trusted. A run that fails has an infinite error."""
    for name, runs in RUNS.items():
        twin = jb.benchmarks.get(name).experiment
        for trial in jax.random.split(key, TRIALS):
            (truth, ys, _), (start_key, run_key) = twin.draw(trial), jax.random.split(trial)
            for filter, members in runs:
                ensemble = truth[:1] + 0.3 * jax.random.normal(start_key, (members, truth.shape[1]))
                result = jb.assimilate(filter, twin.model, ys[1 : CYCLES + 1], ensemble, key=run_key, throw=False)
                error = jb.metrics.rmse(result.mean, truth[1 : CYCLES + 1])[BURN_IN:].mean()
                ratio = error / jb.metrics.spread(result.std)[BURN_IN:].mean()
                yield float(np.nan_to_num(ratio, nan=np.inf)), bool(result.status.trusted)
