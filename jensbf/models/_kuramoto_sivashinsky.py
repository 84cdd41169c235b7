"""The Kuramoto–Sivashinsky equation, by the ETD-RK4 scheme of Kassam and Trefethen (2005)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.data import checks
from .._base.manual import See
from ._ode import floating


def _coefficients(size: int, length: float, dt: float) -> np.ndarray:
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(size, length / size)
    growth = dt * (wavenumbers**2 - wavenumbers**4)
    # These functions cancel badly near 0, so each is found as its mean over a circle.
    z = growth[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    e = np.exp(z)
    weights = [
        (np.exp(z / 2) - 1) / z,
        (-4 - z + e * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + e * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + e * (4 - z)) / z**3,
    ]
    advection = -wavenumbers / 2
    if size % 2 == 0:
        advection[-1] = 0  # The Nyquist mode has no real first derivative.
    return np.stack([np.exp(growth), np.exp(growth / 2), *(dt * advection * w.mean(1).real for w in weights)])


class KuramotoSivashinsky(eqx.Module):
    """u_t + u_xx + u_xxxx + u u_x = 0 on a periodic interval.

    Args:
        size: the number of grid points.
        length: of the interval.
        dt: the time step. It and `length` must be concrete, since the scheme's coefficients are computed
            from them in float64; changing either still does not recompile.
        steps: in one cycle.
    """

    size: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    _table: Float[Array, "6 modes"]

    def __init__(self, *, size: int = 128, length: float = 32 * math.pi, dt: float = 0.5, steps: int = 1):
        self.size, self.steps = checks.count("size", size, 4), checks.count("steps", steps)
        if checks.is_traced((length, dt)):
            raise See.TRACING.bad_type("KuramotoSivashinsky: got a traced `length` or `dt`, expected concrete numbers.")
        checks.number("length", length, above=0)
        checks.number("dt", dt, above=0)
        self._table = jnp.asarray(_coefficients(self.size, float(length), float(dt)), dtype=float)

    def __call__(self, u: Float[Array, "size"], inputs: Any = None) -> Float[Array, "size"]:
        u = floating(u)
        if u.shape != (self.size,):
            raise See.ARGUMENTS.bad_value(
                f"KuramotoSivashinsky: got a state of shape {u.shape}, expected {(self.size,)}."
            )
        spectrum = jnp.fft.rfft(u)
        whole, half, midpoint, first, middle, last = self._table.astype(spectrum.dtype)

        def nonlinear(v: Array) -> Array:
            return 1j * jnp.fft.rfft(jnp.fft.irfft(v, self.size) ** 2)

        def step(_: int, v: Array) -> Array:
            at_v = nonlinear(v)
            a = half * v + midpoint * at_v
            at_a = nonlinear(a)
            at_b = nonlinear(half * v + midpoint * at_a)
            at_c = nonlinear(half * a + midpoint * (2 * at_b - at_v))
            return whole * v + first * at_v + middle * (at_a + at_b) + last * at_c

        return jnp.fft.irfft(jax.lax.fori_loop(0, self.steps, step, spectrum), self.size)
