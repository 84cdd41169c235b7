"""How one member moves from one cycle to the next."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.kernels.compute import any_of_each, where_needed
from .._base.kernels.draws import normal, split, stratified_normal
from .._base.layout import Layout
from .._base.manual import See
from .._base.ranges import Range
from .._base.tracing.user_functions import call_for_array, call_for_state
from .noise import Level, Noise, labels_of, std_or_cov


class GaussianDynamics(eqx.Module):
    """x ← step(x) + Gaussian noise.

    Args:
        step: `step(x) -> x` for one member.
        std: the noise's standard deviation: a number, a vector, or a PyTree like the state. 0 is allowed,
            and a leaf may be a smooth `Grid.noise`.
        cov: in place of `std`, its covariance over the flattened state. It may be singular.

    Either level may be a function of the cycle's inputs.
    """

    step: Callable
    std: Annotated[Level, Range(at_least=0, noise=True)]
    cov: Annotated[Level, Range(covariance=True, noise=True)]
    _labels: tuple = eqx.field(static=True, repr=False, default=(), init=False)

    def __init__(self, step: Callable, *, std: Any = None, cov: Any = None):
        self.step = checks.function("step", step)
        self.std, self.cov = std_or_cov(std, cov, zero_allowed=True)
        self._labels = labels_of(std=std, cov=cov)


class Dynamics(eqx.Module):
    """Any stochastic simulator.

    Args:
        sample: `sample(x, key) -> x` for one member.
        log_prob: `log_prob(x_new, x) -> scalar`, the transition density. A `Proposal` needs it, and `smooth` uses it.
    """

    sample: Callable
    log_prob: Callable | None

    def __init__(self, sample: Callable, *, log_prob: Callable | None = None):
        self.sample = checks.function("sample", sample)
        self.log_prob = None if log_prob is None else checks.function("log_prob", log_prob)


class Transition(eqx.Module):
    """One cycle's dynamics, applied to a flat ensemble. `centres` and `noise` exist if they are Gaussian.

    `moving` is false in a first cycle whose observation was made at time 0, and None if there is no such cycle.
    `moved` is what the dynamics' function gave, if it has been run already.
    """

    dynamics: Any
    previous: Float[Array, "members state"]
    inputs: tuple
    layout: Layout
    moving: Array | None
    centres: Float[Array, "members state"] | None
    noise: Noise | None
    _drawn: Float[Array, "members state"] | None = None

    def __init__(
        self,
        dynamics: GaussianDynamics | Dynamics,
        previous: Array,
        inputs: tuple,
        layout: Layout,
        moving: Array | None = None,
        *,
        moved: Array | None = None,
    ):
        self.dynamics, self.previous, self.inputs, self.layout, self.moving = dynamics, previous, inputs, layout, moving
        if not isinstance(dynamics, GaussianDynamics):
            self.centres, self.noise, self._drawn = None, None, moved
            return
        step = jax.vmap(lambda x: call_for_state("step", dynamics.step, layout, x, inputs=inputs))
        self._drawn, self.centres = None, moved
        if moved is None:
            self.centres = _if_moving(moving, lambda: step(layout.unflatten(previous)), previous)
        noise = Noise.resolve(dynamics.std, dynamics.cov, layout, inputs, zero_allowed=True)
        if layout.has_integers:
            # Only a traced level gets here with noise on an integer leaf. It fails the run.
            noise = noise.scaled(jnp.where(layout.integers & (noise.std != 0), jnp.nan, 1).astype(layout.dtype))
        self.noise = noise if moving is None else Noise(jnp.where(moving, noise.root, 0), noise.inverse, noise.fields)

    def sample(self, key: PRNGKeyArray, stratified: bool = False) -> Float[Array, "members state"]:
        """`stratified` affects Gaussian noise on a scalar state only, where the members have an order."""
        centres, noise = self.centres, self.noise
        if self._drawn is not None:
            return self._drawn
        if centres is None or noise is None:
            sample = jax.vmap(
                lambda x, own: call_for_state("sample", self.dynamics.sample, self.layout, x, own, inputs=self.inputs)
            )
            keys = split(key, len(self.previous))
            return _if_moving(self.moving, lambda: sample(self.layout.unflatten(self.previous), keys), self.previous)

        (noisy,) = any_of_each(noise.root != 0)
        return where_needed(noisy, lambda: centres + self.draw(key, stratified), centres)

    def draw(self, key: PRNGKeyArray, stratified: bool = False) -> Float[Array, "members state"]:
        """The noise alone, of Gaussian dynamics."""
        centres, noise = self.centres, self.noise
        assert centres is not None and noise is not None
        if stratified and self.layout.size == 1:
            return noise.colour(stratified_normal(key, centres[:, 0])[:, None])
        if not noise.fields:
            return noise.colour(normal(key, centres.shape, centres.dtype))
        parts = [
            normal(own, (len(centres), math.prod(shape)), centres.dtype)
            if field is None
            else field.unit(own, len(centres))
            for field, shape, own in zip(noise.fields, self.layout.shapes, split(key, len(noise.fields)), strict=True)
        ]
        return noise.colour(jnp.concatenate(parts, 1))

    def log_prob(self, members: Float[Array, "members state"]) -> Float[Array, "members"]:
        """The density of each member given the one it came from."""
        if self.centres is not None and self.noise is not None:
            if self.noise.fields:
                raise See.FILTERS.bad_type(
                    "A Proposal's weights need the transition density, and a random field has none."
                )
            squares = (self.noise.whiten(members - self.centres) ** 2).sum(1)
            return -0.5 * (squares + self.layout.size * math.log(2 * math.pi)) - self.noise.log_determinant()
        if self.dynamics.log_prob is None:
            raise See.FILTERS.bad_type(
                "A Proposal's weights need the transition density: got Dynamics without `log_prob=`, "
                "expected GaussianDynamics or Dynamics(sample, log_prob=...)."
            )
        return jax.vmap(
            lambda *pair: call_for_array("log_prob", self.dynamics.log_prob, (), *pair, inputs=self.inputs)
        )(self.layout.unflatten(members), self.layout.unflatten(self.previous)).astype(members.dtype)


def _if_moving(moving: Array | None, move: Callable[[], Array], previous: Array) -> Array:
    return move() if moving is None else where_needed(moving, move, previous)
