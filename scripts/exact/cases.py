"""What the audit's families have in common."""

import dataclasses
from collections.abc import Callable

import numpy as np
from judging import Exact, Twin

import jensbf as jb

Filters = dict[str, tuple[jb.filters.AbstractFilter, int]]


@dataclasses.dataclass
class Case:
    """A problem, with the filters to run and their members. `inputs` go on into the cycles ahead."""

    model: jb.Model
    ys: np.ndarray
    members: Callable[[np.random.Generator, int], object]
    judge: Exact | Twin
    filters: Filters
    inputs: np.ndarray | None = None


def between(rng: np.random.Generator, low: float, high: float, count: int | None = None):
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def unlocalized(members: int, particles: int) -> Filters:
    return {
        "EnSBF": (jb.EnSBF(), particles),
        "ParticleFilter": (jb.ParticleFilter(), particles),
        "EnKF": (jb.EnKF(), members),
        "ETKF": (jb.ETKF(), members),
        "HybridBridge": (jb.HybridBridge(), members),
        "LookBack": (jb.LookBack(jb.HybridBridge()), members),
        "EnSF": (jb.EnSF(), members),
    }


def localized(near: jb.Localization, members: int) -> Filters:
    filters = {
        "LETKF": jb.LETKF(near),
        "HybridBridge": jb.HybridBridge(near),
        "LookBack": jb.LookBack(jb.LETKF(near)),
        "LocalParticleFilter": jb.LocalParticleFilter(near),
        "LocalEnSBF": jb.LocalEnSBF(),
        "IEnSF": jb.IEnSF(near, iterations=0),
    }
    return {name: (each, members) for name, each in filters.items()}
