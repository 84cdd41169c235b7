"""The paper's one-dimensional models."""

from typing import Annotated, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.ranges import Range, checked
from ._ode import AbstractODE, floating


class Sine(eqx.Module):
    """x ← amplitude × sin(x)."""

    amplitude: Annotated[Array, Range()]

    def __init__(self, *, amplitude: Any = 2.5):
        self.amplitude = checked(self, "amplitude", amplitude)

    def __call__(self, x: Float[Array, "*state"], inputs: Any = None) -> Float[Array, "*state"]:
        return self.amplitude * jnp.sin(floating(x))


class DoubleWell(AbstractODE):
    """dx/dt = −4x(x² − 1), with wells at ±1.

    Args:
        dt: the length of one time step.
        steps: the number of time steps in one cycle.
        method: "rk4" or "euler".
    """

    def __init__(self, *, dt: Any = 0.1, steps: int = 1, method: str = "euler"):
        super().__init__(dt, steps, method)

    def tendency(self, x: Float[Array, "state"]) -> Float[Array, "state"]:
        return -4 * x * (x**2 - 1)
