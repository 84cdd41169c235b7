"""Lorenz's chaotic systems."""

from typing import Annotated, Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.manual import See
from .._base.ranges import Range, checked
from ._ode import AbstractODE


class Lorenz63(AbstractODE):
    """The three-variable convection model.

    Args:
        sigma: the Prandtl number.
        rho: the scaled Rayleigh number.
        beta: the geometric factor.
        dt: the length of one time step.
        steps: the number of time steps in one cycle.
        method: "rk4" or "euler".
    """

    sigma: Annotated[Array, Range()]
    rho: Annotated[Array, Range()]
    beta: Annotated[Array, Range()]

    def __init__(
        self,
        *,
        sigma: Any = 10.0,
        rho: Any = 28.0,
        beta: Any = 8 / 3,
        dt: Any = 0.01,
        steps: int = 1,
        method: str = "rk4",
    ):
        super().__init__(dt, steps, method)
        self.sigma = checked(self, "sigma", sigma)
        self.rho = checked(self, "rho", rho)
        self.beta = checked(self, "beta", beta)

    def tendency(self, x: Float[Array, "3"]) -> Float[Array, "3"]:
        if x.shape != (3,):
            raise See.ARGUMENTS.bad_value(f"Lorenz63: got a state of shape {x.shape}, expected (3,).")
        u, v, w = x
        return jnp.stack([self.sigma * (v - u), u * (self.rho - w) - v, u * v - self.beta * w])


class Lorenz96(AbstractODE):
    """dx_i/dt = (x_{i+1} − x_{i−2}) x_{i−1} − x_i + forcing, on a ring of at least 4 variables.

    Args:
        forcing: the constant term. The usual 8 gives chaos.
        dt: the length of one time step.
        steps: the number of time steps in one cycle.
        method: "rk4" or "euler".
    """

    forcing: Annotated[Array, Range()]

    def __init__(self, *, forcing: Any = 8.0, dt: Any = 0.05, steps: int = 1, method: str = "rk4"):
        super().__init__(dt, steps, method)
        self.forcing = checked(self, "forcing", forcing, scalar=False)

    def tendency(self, x: Float[Array, "state"]) -> Float[Array, "state"]:
        if x.ndim != 1 or len(x) < 4:
            raise See.ARGUMENTS.bad_value(f"Lorenz96: got a state of shape {x.shape}, expected (d,) with d at least 4.")
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + self.forcing
