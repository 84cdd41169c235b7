"""The paper's twin experiments. docs/methods/paper.md gives the choices made where the paper is silent."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem.dynamics import GaussianDynamics
from .._problem.model import Model
from .._problem.observations import GaussianObservation
from .._studies.experiment import Experiment
from ..filters import LETKF, EnKF, EnSBF, EnSF, HybridBridge, LocalEnSBF, ParticleFilter
from ..models import DoubleWell, KuramotoSivashinsky, Lorenz96, Sine
from ._benchmark import Benchmark, Tuned, identity, kuramoto_sivashinsky_start, ring
from ._field import KS_CLIMATOLOGY, LORENZ96_CLIMATOLOGY


def _published(**options: Any) -> EnSBF:
    return EnSBF(steps=100, diffusion=1.0, sampler="euler", **options)


def _sized(members: int, filters: dict) -> dict[str, Tuned]:
    return {name: Tuned(filter, members) for name, filter in filters.items()}


def _baselines() -> dict:
    """The paper's particle filter resamples in every cycle, and neither baseline inflates."""
    return {"ParticleFilter": ParticleFilter(threshold=1.0), "EnKF": EnKF(), "EnSBF": EnSBF()}


def example1() -> Benchmark:
    model = Model(GaussianDynamics(Sine(), std=0.2), GaussianObservation(identity, std=1))
    filters = {"EnSBF published": _published()} | _baselines() | {"HybridBridge": HybridBridge()}
    return Benchmark(Experiment(model, [0.0], cycles=800, members=500), _sized(500, filters), 2.0)


class _Switching(eqx.Module):
    """The double well, thrown to the other side whenever the cycle's input says so."""

    step: DoubleWell

    def __call__(self, x: Array, switch: Array) -> Array:
        return jnp.where(switch, -jnp.sign(x), self.step(x))


def _example2(members: int, noise: float) -> Benchmark:
    std, observation = noise * math.sqrt(0.1), GaussianObservation(identity, std=math.sqrt(0.1))
    cycles = np.arange(400)
    experiment = Experiment(
        Model(GaussianDynamics(DoubleWell(), std=std), observation),
        [1.0],
        cycles=len(cycles),
        members=members,
        spread=0.1,
        truth_model=Model(GaussianDynamics(_Switching(DoubleWell()), std=std), observation),
        inputs=(cycles % 40 == 0) & (cycles > 0),
    )
    filters: dict = {"EnSBF published": _published(), "EnSBF-I published": _published(proposal="optimal")}
    filters |= _baselines() | {
        "HybridBridge": HybridBridge(),
        "ParticleFilter following jumps": ParticleFilter(threshold=1.0, follow_jumps=True),
        "EnKF following jumps": EnKF(follow_jumps=True),
    }
    return Benchmark(experiment, _sized(members, filters), 1.0)


def example2_a() -> Benchmark:
    return _example2(1000, 0.3)


def example2_b() -> Benchmark:
    return _example2(1000, 0.2)


def example2_c() -> Benchmark:
    return _example2(20, 0.3)


def example2_d() -> Benchmark:
    return _example2(20, 0.1)


def _one_fifth(x: Array) -> Array:
    return 0.2 * x


def _noisy_lorenz96(size: int, noise: float, observation: GaussianObservation, members: int) -> Experiment:
    dt = 0.005
    model = Model(GaussianDynamics(Lorenz96(dt=dt, method="euler"), std=noise * math.sqrt(dt)), observation)
    return Experiment(model, np.full(size, 8.0), cycles=600, burn_in=300, members=members, spin_up=1000)


def _example4(size: int, observation: GaussianObservation, published: EnSBF) -> Benchmark:
    near = ring(size, 10)
    filters = {"EnSBF published": published, "EnSF": EnSF()} | _baselines()
    filters |= {"LETKF": LETKF(near, inflation=1.005), "HybridBridge": HybridBridge(near)}
    return Benchmark(_noisy_lorenz96(size, 0.2, observation, 128), _sized(128, filters), LORENZ96_CLIMATOLOGY)


def example4_d4() -> Benchmark:
    return _example4(4, GaussianObservation(_one_fifth, std=0.15), _published())


def example4_d20() -> Benchmark:
    return _example4(20, GaussianObservation(_one_fifth, std=0.15), _published())


def example4_d100() -> Benchmark:
    return _example4(100, GaussianObservation(_one_fifth, std=0.15), _published())


def example4_arctan() -> Benchmark:
    return _example4(40, GaussianObservation(jnp.arctan, std=0.05), _published(temperature=40.0))


def example5_l96(size: int = 10_000) -> Benchmark:
    filters = {
        "LocalEnSBF": LocalEnSBF(steps=25),
        "EnSF": EnSF(steps=100),
        "LETKF": LETKF(ring(size, 3), inflation=1.003),
        "HybridBridge": HybridBridge(ring(size, 3)),
    }
    experiment = _noisy_lorenz96(size, 0.1, GaussianObservation(jnp.arctan, std=0.05), 20)
    return Benchmark(experiment, _sized(20, filters), LORENZ96_CLIMATOLOGY)


def example5_ks(size: int = 1024) -> Benchmark:
    length = size * math.pi / 8
    step = KuramotoSivashinsky(size=size, length=length, dt=0.25, steps=4)
    model = Model(GaussianDynamics(step, std=0), GaussianObservation(jnp.arctan, std=0.05))
    filters = {
        "LocalEnSBF": LocalEnSBF(steps=50),
        "EnSF": EnSF(steps=50),
        "LETKF": LETKF(ring(size, 50), inflation=1.02, rotate=True),
        "HybridBridge": HybridBridge(ring(size, 50)),
    }
    start = kuramoto_sivashinsky_start(size, length)
    experiment = Experiment(model, start, cycles=600, burn_in=300, members=20, spin_up=538)
    return Benchmark(experiment, _sized(20, filters), KS_CLIMATOLOGY)
