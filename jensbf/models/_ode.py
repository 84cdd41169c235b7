"""Models that integrate an ordinary or stochastic differential equation."""

import abc
from collections.abc import Callable
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.data.arrays import as_tree, floating_dtype, shapes
from .._base.manual import See
from .._base.ranges import Range, checked


def _along(x: PyTree, length: Array, slope: PyTree) -> PyTree:
    return jax.tree.map(lambda value, rate: (value + length * rate).astype(value.dtype), x, slope)


def _increment(tendency: Callable, x: PyTree, dt: Array, method: str) -> tuple[Array, PyTree]:
    """One step, as a length and a slope."""
    k1 = tendency(x)
    if method == "euler":
        return dt, k1
    k2 = tendency(_along(x, dt / 2, k1))
    k3 = tendency(_along(x, dt / 2, k2))
    k4 = tendency(_along(x, dt, k3))
    return dt / 6, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)


def _step(tendency: Callable, x: PyTree, dt: Array, method: str) -> PyTree:
    return _along(x, *_increment(tendency, x, dt, method))


def _compensated_step(tendency: Callable, now: tuple, dt: Array, method: str) -> tuple[PyTree, PyTree]:
    """Kahan's summation: what rounding drops from one step is `owed` to the next."""
    x, owed = now
    change = _along(owed, *_increment(tendency, x, dt, method))
    moved = jax.tree.map(jnp.add, x, change)
    return moved, jax.tree.map(lambda wanted, new, old: wanted - (new - old), change, moved, x)


class ODE(eqx.Module):
    """Your own differential equation, as a `step`.

    Args:
        rhs: `rhs(x) -> dx/dt` over a PyTree, or `rhs(x, inputs)` in a run with `inputs=`.
        dt: the length of one step, or a function of the cycle's inputs that gives it.
        steps: in one cycle, which lasts `steps × dt`.
        method: "rk4" or "euler". The step is fixed: check that halving it changes nothing.
    """

    rhs: Callable
    dt: Annotated[Any, Range(above=0)]
    steps: int = eqx.field(static=True)
    method: str = eqx.field(static=True)

    def __init__(self, rhs: Callable, *, dt: Any, steps: int = 1, method: str = "rk4"):
        self.rhs = checks.function("rhs", rhs)
        self.dt = checks.function("dt", dt) if callable(dt) else checked(self, "dt", dt)
        self.steps = checks.count("steps", steps)
        self.method = checks.choice("method", method, ("rk4", "euler"))

    def __call__(self, x: PyTree, *inputs: Any) -> PyTree:
        if callable(self.dt) and not inputs:
            raise See.INPUTS.bad_value("`dt` is a function of each cycle's inputs, but the run got no `inputs=`.")
        dt = checks.number("dt", self.dt(*inputs), at_least=0) if callable(self.dt) else self.dt
        x = jax.tree.map(floating, as_tree("x", x))

        def tendency(x: PyTree) -> PyTree:
            slope = as_tree("rhs", self.rhs(x, *inputs))
            structure: Any
            leaves, structure = jax.tree.flatten(slope)
            pairs = zip(leaves, jax.tree.leaves(x), strict=True)
            if structure != jax.tree.structure(x) or any(rate.shape not in ((), value.shape) for rate, value in pairs):
                raise See.ARGUMENTS.bad_value(
                    f"`rhs` returned the wrong shape: got {shapes(slope)}, expected the state's, {shapes(x)}."
                )
            return jax.tree.map(lambda rate, value: jnp.asarray(rate, value.dtype), slope, x)

        dt, start = dt.astype(floating_dtype(x)), (x, jax.tree.map(jnp.zeros_like, x))
        return jax.lax.fori_loop(
            0, self.steps, lambda _, now: _compensated_step(tendency, now, dt, self.method), start
        )[0]


class AbstractODE(eqx.Module):
    """`steps` steps of length `dt`, by the classical Runge–Kutta method ("rk4") or Euler's ("euler")."""

    dt: Annotated[Array, Range(above=0)]
    steps: int = eqx.field(static=True)
    method: str = eqx.field(static=True)

    def __init__(self, dt: Any, steps: int, method: str):
        self.dt = checked(self, "dt", dt)
        self.steps = checks.count("steps", steps)
        self.method = checks.choice("method", method, ("rk4", "euler"))

    @abc.abstractmethod
    def tendency(self, x: Float[Array, "state"]) -> Float[Array, "state"]:
        """dx/dt."""

    def __call__(self, x: Float[Array, "state"], inputs: Any = None) -> Float[Array, "state"]:
        return jax.lax.fori_loop(0, self.steps, lambda _, x: _step(self.tendency, x, self.dt, self.method), floating(x))


def floating(x: Any) -> Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


class EulerMaruyama(eqx.Module):
    """dx = f(x) dt + diffusion dW, as the `sample` of `Dynamics`.

    f, the step length and the number of steps are those of `model`: `Lorenz63`, `Lorenz96` or `DoubleWell`.
    """

    model: AbstractODE
    diffusion: Annotated[Array, Range(at_least=0, noise=True)]

    def __init__(self, model: AbstractODE, *, diffusion: Any):
        checks.instance("model", model, AbstractODE, "Lorenz63, Lorenz96 or DoubleWell")
        self.model = model
        self.diffusion = checked(self, "diffusion", diffusion, scalar=False)

    def __call__(self, x: Float[Array, "state"], key: PRNGKeyArray, inputs: Any = None) -> Float[Array, "state"]:
        x, dt = floating(x), self.model.dt

        def step(x: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            noise = self.diffusion * jnp.sqrt(dt) * jax.random.normal(key, x.shape, x.dtype)
            return (x + dt * self.model.tendency(x) + noise).astype(x.dtype), None

        return jax.lax.scan(step, x, jax.random.split(key, self.model.steps))[0]
