"""A wind-driven double gyre in a 1.5-layer quasi-geostrophic ocean (Sakov and Oke 2008)."""

from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.data import checks
from .._base.kernels.compute import matmul
from .._base.manual import See
from .._base.ranges import Range, checked
from ._ode import floating

Field = Float[Array, "y x"]
Interior = Float[Array, "y-2 x-2"]


def _shifted(field: Field, north: int, east: int) -> Interior:
    rows, columns = field.shape
    return field[1 + north : rows - 1 + north, 1 + east : columns - 1 + east]


def _with_boundary(interior: Interior) -> Field:
    # Without the barrier XLA would compute each value again for every stencil that reads it.
    return jax.lax.optimization_barrier(jnp.pad(interior, 1))


def _laplacian(field: Field) -> Interior:
    around = _shifted(field, 1, 0) + _shifted(field, -1, 0) + _shifted(field, 0, 1) + _shifted(field, 0, -1)
    return (len(field) - 1) ** 2 * (around - 4 * _shifted(field, 0, 0))


def jacobian(a: Field, b: Field) -> Interior:
    """a_x b_y − a_y b_x in Arakawa's (1966) form, which conserves energy and enstrophy."""
    ring = [(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)]  # anticlockwise from the east
    p, q = ([_shifted(field, *offset) for offset in ring] for field in (a, b))
    sides = [q[k] * (p[k - 2] + p[k - 1] - p[k + 1] - p[(k + 2) % 8]) for k in range(0, 8, 2)]
    corners = [q[k] * (p[k - 1] - p[(k + 1) % 8]) for k in range(1, 8, 2)]
    return (len(a) - 1) ** 2 / 12 * (sum(sides[1:], sides[0]) + sum(corners[1:], corners[0]))


class QuasiGeostrophic(eqx.Module):
    """q_t = −ψ_x − `rossby` J(ψ, q) − `friction` ∇⁶ψ − `wind` sin 2πy, with q = ∇²ψ − `froude` ψ.

    The state is the stream function ψ on the unit square, as a square array with y on its first axis. It includes the
    boundary, where ψ and its Laplacians are taken to be 0. The defaults are made for 129 × 129 points.

    Args:
        froude: the coefficient of ψ in q.
        rossby: the coefficient of advection.
        friction: the coefficient of hyperviscosity.
        wind: the amplitude of the forcing.
        dt: the time step of RK4.
        steps: in one cycle.
    """

    froude: Annotated[Array, Range(at_least=0)]
    rossby: Annotated[Array, Range(at_least=0)]
    friction: Annotated[Array, Range(at_least=0)]
    wind: Annotated[Array, Range()]
    dt: Annotated[Array, Range(above=0)]
    steps: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        froude: Any = 1600.0,
        rossby: Any = 1e-5,
        friction: Any = 2e-12,
        wind: Any = 2 * np.pi,
        dt: Any = 1.25,
        steps: int = 4,
    ):
        self.froude = checked(self, "froude", froude)
        self.rossby = checked(self, "rossby", rossby)
        self.friction = checked(self, "friction", friction)
        self.wind = checked(self, "wind", wind)
        self.dt, self.steps = checked(self, "dt", dt), checks.count("steps", steps)

    def __call__(self, psi: Field, inputs: Any = None) -> Field:
        psi = floating(psi)
        if psi.ndim != 2 or psi.shape[0] != psi.shape[1] or len(psi) < 3:
            raise See.ARGUMENTS.bad_value(f"QuasiGeostrophic: got a state of shape {psi.shape}, expected a square one.")
        cells, dtype = len(psi) - 1, psi.dtype
        froude, rossby, friction, wind, dt = (
            each.astype(dtype) for each in (self.froude, self.rossby, self.friction, self.wind, self.dt)
        )
        # Sines diagonalise the five-point Laplacian. At this size a product beats an FFT.
        angles = np.pi * np.arange(1, cells) / cells
        sines = jnp.asarray(np.sqrt(2 / cells) * np.sin(np.outer(angles, np.arange(1, cells))), dtype)
        curvature = jnp.asarray((2 * cells * np.sin(angles / 2)) ** 2, dtype)
        inverse = -1 / (curvature[:, None] + curvature[None] + froude)
        forcing = wind * jnp.asarray(np.sin(2 * angles), dtype)[:, None]

        def sine_transform(interior: Interior) -> Interior:
            return matmul(matmul(interior, sines).T, sines)

        def tendency(interior: Interior) -> Interior:
            psi = _with_boundary(interior)
            # J(ψ, ψ) is 0, so the large part of q never enters, and float32 keeps its digits.
            vorticity = _with_boundary(_laplacian(psi))
            q_t = (
                cells / 2 * (_shifted(psi, 0, -1) - _shifted(psi, 0, 1))
                - rossby * jacobian(psi, vorticity)
                - friction * _laplacian(_with_boundary(_laplacian(vorticity)))
                - forcing
            )
            return sine_transform(inverse * sine_transform(q_t))

        def stage(carry: tuple, weights: Array) -> tuple[tuple, None]:
            start, point, total = carry
            slope = dt * tendency(point)
            return (start, start + weights[0] * slope, total + weights[1] * slope), None

        def step(_: int, start: Interior) -> Interior:
            tableau = jnp.asarray([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]], dtype)
            return start + jax.lax.scan(stage, (start, start, jnp.zeros_like(start)), tableau)[0][2]

        return jnp.pad(jax.lax.fori_loop(0, self.steps, step, psi[1:-1, 1:-1]), 1)
