"""Each filter on a device of the user's, against the CPU."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import filters
from .._base.data import checks
from .._base.tables import markdown
from .._base.warnings import ReliabilityWarning
from .._driver.assimilate import assimilate
from .._problem.dynamics import GaussianDynamics
from .._problem.model import Model
from .._problem.observations import GaussianObservation
from ._benchmark import identity, ring

_CYCLES = 10
# In units of the spread. Rounding can change which member is resampled, and so moves a mean by its sampling error.
_TOLERANCE, _RESAMPLED_TOLERANCE = 0.02, 0.15
# The filter for a state of some size, its members, and that size.
_CASES: dict[str, tuple[Callable[[int], filters.AbstractFilter], int, int]] = {
    "EnSBF": (lambda _: filters.EnSBF(), 10_000, 3),
    "EnSBF published": (lambda _: filters.EnSBF(diffusion=1.0, sampler="euler"), 500, 3),
    "ParticleFilter": (lambda _: filters.ParticleFilter(jitter=0.5), 10_000, 3),
    "EnKF": (lambda _: filters.EnKF(), 100, 200),
    "ETKF": (lambda _: filters.ETKF(), 100, 200),
    "EnSF": (lambda _: filters.EnSF(), 20, 2000),
    "IEnSF": (lambda size: filters.IEnSF(ring(size, 4), iterations=0), 20, 200),
    "LocalEnSBF": (lambda _: filters.LocalEnSBF(), 20, 2000),
    "LocalParticleFilter": (lambda size: filters.LocalParticleFilter(ring(size, 2)), 20, 2000),
    "LETKF": (lambda size: filters.LETKF(ring(size, 4)), 20, 2000),
    "HybridBridge": (lambda size: filters.HybridBridge(ring(size, 4), split=0.3), 20, 2000),
    "LookBack": (lambda size: filters.LookBack(filters.LETKF(ring(size, 2))), 20, 2000),
}


class _Row(NamedTuple):
    filter: str
    members: int
    size: int
    difference: float
    agrees: bool
    first_seconds: float
    seconds: float
    cpu_seconds: float


@dataclasses.dataclass(frozen=True, repr=False)
class DeviceCheck:
    """What `check_device` found. Printing it gives a table.

    Attributes:
        rows: for each `filter`, its `members` and state `size`; the `difference` from the CPU's means and spreads, in
            units of the spread, and whether it `agrees`; and a run's `first_seconds`, `seconds` and `cpu_seconds`.
    """

    device: Any
    rows: tuple[_Row, ...]

    @property
    def ok(self) -> bool:
        """Whether every filter agrees."""
        return all(row.agrees for row in self.rows)

    def __repr__(self) -> str:
        header = ["filter", "members", "size", "difference", "agrees", "first call (s)", "ms a cycle", "on the CPU"]
        cells = [
            [row.filter, str(row.members), str(row.size), f"{row.difference:.1e}", "yes" if row.agrees else "NO"]
            + [f"{row.first_seconds:.1f}", *(f"{1e3 * each / _CYCLES:.3g}" for each in (row.seconds, row.cpu_seconds))]
            for row in self.rows
        ]
        title = f"{self.device.device_kind} against the CPU, JAX {jax.__version__}"
        if self.device.platform == "cpu":
            title += ". This is no accelerator, so the table says nothing about one."
        return f"{title}\n{markdown([header, *cells])}"


def _damped(x: Array) -> Array:
    """Nonlinear, but no chaos that would amplify rounding."""
    return 0.6 * x + 0.3 * jnp.sin(2 * jnp.roll(x, 1))


def _run(name: str, device: Any) -> tuple[np.ndarray, float, float]:
    """Means and spreads, and the seconds of a first and a second run."""
    build, members, size = _CASES[name]
    rng = np.random.default_rng(0)
    ys, ensemble = rng.normal(size=(_CYCLES, size)), rng.normal(size=(members, size))
    # The data is noise, so what a run doubts says nothing of the device.
    with jax.default_device(device), warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        model = Model(GaussianDynamics(_damped, std=0.5), GaussianObservation(identity, std=1))
        filter, key, seconds = build(size), jax.random.key(0), []
        for _ in range(2):
            start = time.perf_counter()
            result = assimilate(filter, model, ys, ensemble, key=key, throw=False)
            moments = np.stack([result.mean, result.std])
            seconds.append(time.perf_counter() - start)
    return moments, seconds[0], seconds[1]


def check_device(names: Sequence[str] | str | None = None, *, device: Any = None) -> DeviceCheck:
    """Run the named filters (all by default) on a device and on the CPU, compare the results, and time them.

    The device is JAX's first unless you give one. It takes a few minutes, most of them compiling.

    Args:
        names: of the filters to run.
        device: one of `jax.devices()`.
    """
    names = list(_CASES) if names is None else [names] if isinstance(names, str) else names
    names = [checks.choice("names", name, list(_CASES)) for name in names]
    device, rows = jax.devices()[0] if device is None else device, []
    checks.instance("device", device, jax.Device, "one of `jax.devices()`")
    for name in names:
        (found, *seconds), (expected, _, cpu_seconds) = (_run(name, each) for each in (device, jax.devices("cpu")[0]))
        difference = float(np.sqrt(np.mean((found - expected) ** 2) / np.mean(expected[1] ** 2)))
        tolerance = _RESAMPLED_TOLERANCE if "EnSBF" in name or "Particle" in name else _TOLERANCE
        rows.append(
            _Row(name, *_CASES[name][1:], difference, difference <= tolerance, seconds[0], seconds[1], cpu_seconds)
        )
    return DeviceCheck(device, tuple(rows))
