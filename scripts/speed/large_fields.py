"""Localized analyses of fields with many levels, and of ten million numbers."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scaling import peak_gigabytes
from timing import once, race

import jensbf as jb

KEY = jax.random.key(0)


def field(side: int, levels: int, members: int, readings: int, half_width: float, kind=jb.LETKF):
    """One analysis of a square field whose top level is read at random cells."""
    rng, cells = np.random.default_rng(0), np.indices((side, side)).reshape(2, -1).T
    seen = np.sort(rng.choice(len(cells), readings, replace=False))
    filter = kind(jb.Localization(np.tile(cells, (levels, 1)), cells[seen], half_width))
    observation, y = jb.GaussianObservation(lambda x: x[0, seen], std=1.0), rng.normal(size=readings)
    forecast = jnp.asarray(rng.standard_normal((members, levels, len(cells)), np.float32))
    return lambda: jb.analyze(filter, observation, forecast, y, key=KEY)


def many_levels() -> None:
    for kind in (jb.LETKF, jb.HybridBridge):
        one, thirty = race(*(field(128, levels, 40, 4096, 3.7, kind) for levels in (1, 30)))
        print(f"{kind.__name__}: one level {one}, thirty {thirty}, ratio {thirty.seconds / one.seconds:.1f}")


def large_states() -> None:
    for side, levels in ((183, 30), (578, 30), (316, 1), (1000, 1)):
        subprocess.run([sys.executable, __file__, str(side), str(levels)], check=True)


def measure(side: int, levels: int) -> None:
    """With a reading for each hundred numbers, and about twenty in reach of a place."""
    readings, runs = side**2 * levels // 100, []
    building = once(lambda: runs.append(field(side, levels, 40, readings, side * (20 / np.pi / readings) ** 0.5 / 2)))
    (timing,) = race(*runs, repeats=1)
    print(
        f"{side}² × {levels}, {readings:,} readings: built in {building:.0f} s, {timing}, "
        f"process peak {peak_gigabytes():.1f} GB",
        flush=True,
    )


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:]))
