"""The field's standard set-ups. The reference scores are DAPPER's, except for EnSF's, which is its authors'."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem.dynamics import GaussianDynamics
from .._problem.model import Model
from .._problem.observations import GaussianObservation, LaplaceObservation, Observation
from .._studies.experiment import Experiment
from ..filters import (
    ETKF,
    LETKF,
    EnKF,
    EnSBF,
    EnSF,
    HybridBridge,
    IEnSF,
    LocalEnSBF,
    LocalParticleFilter,
    LookBack,
    ParticleFilter,
)
from ..models import KuramotoSivashinsky, Lorenz63, Lorenz96
from ._benchmark import Benchmark, Tuned, identity, kuramoto_sivashinsky_start, ring

LORENZ96_CLIMATOLOGY = 3.6
KS_CLIMATOLOGY = 1.3


def _every_second(x: Array) -> Array:
    return x[::2]


def _arctan_of_every_second(x: Array) -> Array:
    return jnp.arctan(x[::2])


class _Clipped(eqx.Module):
    step: Lorenz96

    def __call__(self, x: Array) -> Array:
        return self.step(jnp.clip(x, -50, 50))


class _ClippedEachStep(eqx.Module):
    step: Lorenz96
    steps: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return jax.lax.fori_loop(0, self.steps, lambda _, x: jnp.clip(self.step(x), -50, 50), x)


def _lorenz96(size: int, dt: float, steps: int, observation: Observation, members: int) -> Experiment:
    model = Model(GaussianDynamics(Lorenz96(dt=dt, steps=steps), std=0), observation)
    spin_up = round(20 / (dt * steps))
    return Experiment(model, np.full(size, 8.0), cycles=1200, burn_in=200, members=members, spread=0.3, spin_up=spin_up)


# For each set-up, as chosen by scripts/tuning.py: the half-width, then the settings named here.
_SETTINGS: dict[type, tuple[str, ...]] = {
    LETKF: ("inflation",),
    HybridBridge: (),
    LocalParticleFilter: ("bandwidth", "jitter", "min_size"),
    IEnSF: ("relaxation", "gamma", "scale", "blend"),
}
_TUNED: dict[str, tuple[tuple, ...]] = {
    "l96_standard": ((26, 1.015), (26,), (3, 0.3, 0.08, 0.2), (9, 0.2, 0.1, 1, 0)),
    "l96_sparse": ((5.5, 1.04), (7,), (3, 0.5, 0.25, 0.1), (12, 0.2, 0.5, 0.8, 0.3)),
    "l96_laplace": ((16, 1.05), (12,), (4, 0.4, 0.04, 0.1), (12, 0.1, 0.25, 0.9, 0)),
    "l96_arctan": ((16, 1.02), (34,), (2, 0.1, 0.08, 0.2), (7, 0.1, 0.25, 0.8, 0.7)),
    "l96_arctan_sparse": ((16, 1.15), (20,), (2, 0.6, 0.15, 0.1), (16, 0.1, 0.25, 0.8, 0.5)),
    "l96_arctan_iensf": ((4, 1.2), (12,), (3, 0.8, 0.08, 0.1), (7, 0.1, 0.25, 0.8, 1)),
    "l96_linear_iensf": ((3, 1.15), (9,), (3, 0.8, 0.15, 0.1), (2, 0.2, 1, 0.9, 1)),
    "ks_standard": ((60, 1.02), (45,), (9, 0.5, 0.02, 0.2), (26, 0.1, 0.25, 0.9, 0)),
}

# For each size: the reference, the LETKF's half-width and inflation, and HybridBridge's half-width.
_SMALL_ENSEMBLES = {5: (2.63, 1, 1.05, 1.5), 10: (2.02, 3, 1.06, 3), 20: (1.58, 5, 1.06, 5), 40: (1.40, 5, 1.04, 7)}


def _localized(name: str, size: int, stride: int, members: int, **letkf: Any) -> dict[str, Tuned]:
    """Each localized filter at its best, and LookBack around HybridBridge."""
    fixed: dict[type, dict] = {LETKF: {"rotate": True, **letkf}, IEnSF: {"iterations": 0}}
    filters = {}
    for (kind, names), (half_width, *values) in zip(_SETTINGS.items(), _TUNED[name], strict=True):
        settings = dict(zip(names, values, strict=True)) | fixed.get(kind, {})
        filters[kind.__name__] = Tuned(kind(ring(size, half_width, stride), **settings), members)
    return filters | {"LookBack": Tuned(LookBack(filters["HybridBridge"].filter), members)}


def l63() -> Benchmark:
    model = Model(GaussianDynamics(Lorenz63(steps=25), std=0), GaussianObservation(identity, std=math.sqrt(2)))
    experiment = Experiment(model, [1.509, -1.531, 25.46], cycles=1200, burn_in=200, members=100, spread=math.sqrt(2))
    filters = {
        "EnKF": Tuned(EnKF(inflation=1.01), 100, 0.56),
        "ETKF": Tuned(ETKF(inflation=1.02, rotate=True), 10, 0.60),
        "ParticleFilter": Tuned(ParticleFilter(threshold=0.3, jitter=2.4), 100, 0.38),
        "ParticleFilter 800": Tuned(ParticleFilter(threshold=0.2, jitter=0.9), 800, 0.28),
        "EnSBF": Tuned(EnSBF(), 100),
        "HybridBridge": Tuned(HybridBridge(), 100),
        "LookBack": Tuned(LookBack(HybridBridge()), 100),
    }
    return Benchmark(experiment, filters, 7.6)


def l96_standard(size: int = 40) -> Benchmark:
    filters = {
        "EnKF": Tuned(EnKF(inflation=1.06), 40, 0.22),
        "ETKF": Tuned(ETKF(inflation=1.013, rotate=True), 24, 0.18),
        "LETKF 7": Tuned(LETKF(ring(size, 7.3), inflation=1.04, rotate=True), 7, 0.22),
    } | _localized("l96_standard", size, 1, 20)
    filters["LocalEnSBF"] = Tuned(LocalEnSBF(diffusion=3.0), 20)
    return Benchmark(_lorenz96(size, 0.05, 1, GaussianObservation(identity, std=1), 20), filters, LORENZ96_CLIMATOLOGY)


def l96_sparse(size: int = 40) -> Benchmark:
    observation = GaussianObservation(_every_second, std=math.sqrt(0.5))
    filters = _localized("l96_sparse", size, 2, 40)
    filters["LETKF 400"] = Tuned(LETKF(ring(size, 10, 2), inflation=1.01, rotate=True), 400, 0.79)
    return Benchmark(_lorenz96(size, 0.05, 8, observation, 40), filters, LORENZ96_CLIMATOLOGY)


def l96_laplace(size: int = 80) -> Benchmark:
    filters = _localized("l96_laplace", size, 2, 40)
    filters["LETKF reference"] = Tuned(LETKF(ring(size, 9.1, 2), inflation=1.04, rotate=True), 40, 0.44)
    return Benchmark(
        _lorenz96(size, 0.05, 2, LaplaceObservation(_every_second, std=1), 40), filters, LORENZ96_CLIMATOLOGY
    )


def l96_arctan(size: int = 40) -> Benchmark:
    experiment = _lorenz96(size, 0.01, 10, GaussianObservation(jnp.arctan, std=0.05), 20)
    filters = _localized("l96_arctan", size, 1, 20, gross_error=None)
    filters["LocalEnSBF"] = Tuned(LocalEnSBF(diffusion=1.4), 20)
    return Benchmark(experiment, filters, LORENZ96_CLIMATOLOGY)


def l96_arctan_sparse(size: int = 40) -> Benchmark:
    experiment = _lorenz96(size, 0.02, 10, GaussianObservation(_arctan_of_every_second, std=0.05), 40)
    return Benchmark(experiment, _localized("l96_arctan_sparse", size, 2, 40), LORENZ96_CLIMATOLOGY)


def l96_arctan_ensf(size: int = 100) -> Benchmark:
    """As EnSF's authors run it: members from N(0, I), clipped to ±50, scored on the last 50 of 150 cycles."""
    model = Model(
        GaussianDynamics(_Clipped(Lorenz96(dt=0.01, steps=10)), std=0),
        GaussianObservation(jnp.arctan, std=0.05),
    )
    experiment = Experiment(model, np.full(size, 8.0), cycles=150, burn_in=100, members=20, spin_up=100, centre=0.0)
    return Benchmark(experiment, {"EnSF": Tuned(EnSF(steps=200), 20, 0.193)}, LORENZ96_CLIMATOLOGY)


def _every_fourth(x: Array) -> Array:
    return x[::4]


def l96_small_ensembles() -> Benchmark:
    """As Bach et al. (arXiv:2504.17836) run it. The references are their tuned LETKF's."""
    model = Model(GaussianDynamics(Lorenz96(dt=0.03, steps=5), std=0), GaussianObservation(_every_fourth, std=1))
    experiment = Experiment(model, np.full(40, 8.0), cycles=1500, burn_in=0, members=10, spread=1.0, spin_up=200)
    filters: dict[str, Tuned] = {}
    for members, (reference, letkf, inflation, half_width) in _SMALL_ENSEMBLES.items():
        hybrid = HybridBridge(ring(40, half_width, 4))
        filters |= {
            f"LETKF {members}": Tuned(LETKF(ring(40, letkf, 4), inflation=inflation, rotate=True), members, reference),
            f"HybridBridge {members}": Tuned(hybrid, members),
            f"LookBack {members}": Tuned(LookBack(hybrid), members),
        }
    return Benchmark(experiment, filters, LORENZ96_CLIMATOLOGY)


def _from_climatology(size: int, observation: Observation, burn_in: int) -> Experiment:
    """As IEnSF's authors run it."""
    model = Model(GaussianDynamics(_ClippedEachStep(Lorenz96(dt=0.02), 10), std=0), observation)
    return Experiment(model, np.full(size, 8.0), cycles=149, burn_in=burn_in, members=40, spin_up=100, spacing=10)


def l96_arctan_iensf(size: int = 1000) -> Benchmark:
    filters = _localized("l96_arctan_iensf", size, 2, 40)
    # With HybridBridge's own half-width, the past's taper is so wide that it finds the signal late.
    filters["LookBack"] = Tuned(LookBack(HybridBridge(ring(size, 7, 2))), 40)
    # At its authors' blend of 0.3 the steps are unstable.
    filters["IEnSF reference"] = Tuned(IEnSF(ring(size, 3, 2), blend=1, iterations=0), 100, 0.707)
    experiment = _from_climatology(size, GaussianObservation(_arctan_of_every_second, std=0.05), 49)
    return Benchmark(experiment, filters, LORENZ96_CLIMATOLOGY)


def l96_linear_iensf(size: int = 1000) -> Benchmark:
    filters = _localized("l96_linear_iensf", size, 4, 40)
    filters["IEnSF reference"] = Tuned(IEnSF(ring(size, 2, 4), gamma=1, scale=0.9, blend=1, iterations=0), 100, 1.46)
    return Benchmark(
        _from_climatology(size, GaussianObservation(_every_fourth, std=0.1), 99), filters, LORENZ96_CLIMATOLOGY
    )


def ks_standard(size: int = 128) -> Benchmark:
    length = size * math.pi / 4
    step = KuramotoSivashinsky(size=size, length=length, dt=0.5, steps=2)
    model = Model(GaussianDynamics(step, std=0), GaussianObservation(identity, std=1))
    start = kuramoto_sivashinsky_start(size, length)
    filters = {
        "ETKF": Tuned(ETKF(inflation=1.03, rotate=True), 20, 0.115),
        "LETKF 6": Tuned(LETKF(ring(size, 25), inflation=1.06, rotate=True), 6, 0.14),
    } | _localized("ks_standard", size, 1, 20)
    filters["LocalEnSBF"] = Tuned(LocalEnSBF(diffusion=1.0, temperature=0.25), 20)
    experiment = Experiment(model, start, cycles=1200, burn_in=200, members=20, spread=0.3, spin_up=150)
    return Benchmark(experiment, filters, KS_CLIMATOLOGY)
