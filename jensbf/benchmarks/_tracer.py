"""Lorenz-96 with a tracer (Anderson et al. 2024, doi:10.1175/MWR-D-23-0255.1). Half of its true values are 0."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from .._problem.dynamics import GaussianDynamics
from .._problem.model import Model
from .._problem.pointwise import PointwiseObservation
from .._studies.experiment import Experiment
from ..filters import LETKF, HybridBridge, LookBack
from ..localization import Localization
from ..models import Lorenz96
from ._benchmark import Benchmark, Tuned

_SIZE, _DT, _STEPS = 40, 0.05, 3
_SOURCE, _SINK, _DECAY, _SPEED = 5.0, 0.1, 0.25, 5.0
_SITES = np.random.RandomState(0).uniform(0, _SIZE, (2, _SIZE))
_STD = np.sqrt([[10.0], [0.1]])


def _interpolated(field: Array, places: Array) -> Array:
    left = jnp.floor(places)
    low, high = (field[(left.astype(jnp.int32) + step) % _SIZE] for step in (0, 1))
    return low + (places - left) * (high - low)


class _Advection(eqx.Module):
    winds: Lorenz96

    def __call__(self, x: dict) -> dict:
        wind, tracer = x["wind"], x["tracer"]
        for _ in range(_STEPS):
            tracer = _interpolated(tracer, jnp.arange(_SIZE, dtype=wind.dtype) - _SPEED * _DT * wind)
            tracer = jnp.maximum(tracer.at[0].add(_SOURCE * _DT) * math.exp(-_DECAY * _DT) - _SINK * _DT, 0)
            wind = self.winds(wind)
        return {"tracer": tracer, "wind": wind}


def _at_sites(x: dict) -> Array:
    return jnp.stack(
        [
            _interpolated(x[name], jnp.asarray(at, x[name].dtype))
            for name, at in zip(("wind", "tracer"), _SITES, strict=True)
        ]
    )


def _log_prob(y: Array, predicted: Array) -> Array:
    """The tracer's readings are Gaussian, truncated at 0."""
    std = jnp.asarray(_STD, y.dtype)
    return jax.scipy.stats.norm.logpdf(y, predicted, std).at[1].add(-log_ndtr(predicted[1] / std[1]))


def _sample(predicted: Array, key: PRNGKeyArray) -> Array:
    std = jnp.asarray(_STD, predicted.dtype)
    kept = jnp.ones_like(predicted).at[1].set(ndtr(predicted[1] / std[1]))
    drawn = predicted - std * ndtri(kept * jax.random.uniform(key, predicted.shape, predicted.dtype, 1e-7))
    return drawn.at[1].max(0)


def l96_tracer() -> Benchmark:
    model = Model(
        GaussianDynamics(_Advection(Lorenz96(dt=_DT)), std=0),
        PointwiseObservation(_at_sites, _log_prob, _sample),
        bounds={"tracer": (0, None)},
    )
    start, spread = {"tracer": np.zeros(_SIZE), "wind": np.full(_SIZE, 8.0)}, {"tracer": 0.0, "wind": 1.0}
    experiment = Experiment(model, start, cycles=1100, burn_in=100, members=40, spread=spread, spin_up=300, spacing=20)
    cells = np.arange(_SIZE)
    near = Localization({"tracer": cells, "wind": cells}, _SITES.ravel(), 6.0, period=_SIZE)
    filters = {
        "LETKF": LETKF(near, inflation=1.04),
        "HybridBridge": HybridBridge(near),
        "LookBack": LookBack(HybridBridge(near)),
    }
    return Benchmark(experiment, {name: Tuned(filter, 40) for name, filter in filters.items()}, 2.6)
