"""Observations whose components each have their own noise law around a prediction."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.layout import Layout
from .._base.tracing.user_functions import call_for_array
from .noise import at_cycle

Rows = Float[Array, "rows obs"]


class Law(eqx.Module):
    """One cycle's law, for rows of flat predictions. A prediction that it does not take gives NaN."""

    @abc.abstractmethod
    def log_prob(self, y: Float[Array, "1 obs"], predicted: Rows) -> Rows: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, predicted: Rows) -> Rows: ...

    def moments(self, predicted: Rows) -> tuple[Rows, Rows] | None:
        """The readings' mean and standard deviation, if they are known."""
        return None


class AbstractPointwiseObservation(eqx.Module):
    """Its `_numbers` are fields with a number, one for each component, or a function of the cycle's inputs."""

    h: eqx.AbstractVar[Callable]
    _numbers: ClassVar[tuple[str, ...]] = ()
    _expected: ClassVar[str] = ""

    @abc.abstractmethod
    def _law(self, like: Array, inputs: tuple) -> Law:
        """For readings of this shape and dtype."""

    def _impossible(self, ys: Any) -> Any:
        """Which of these flat readings no state could give. NaN is not among them."""
        return ys < -float("inf")

    @property
    def _draws(self) -> bool:
        return True


def per_reading(
    name: str, level: Any, like: Array, inputs: tuple, *, zero_allowed: bool = False
) -> Float[Array, "1 obs"]:
    return Layout.of_state(like).per_coordinate(name, at_cycle(name, level, inputs, zero_allowed=zero_allowed))[None]


class _OwnLaw(Law):
    observation: Any
    inputs: tuple
    shape: tuple[int, ...] = eqx.field(static=True)

    def _each(self, name: str, function: Callable, predicted: Rows, *rest: Array) -> Rows:
        def one(predicted: Array, *rest: Array) -> Array:
            arguments = function(predicted.reshape(self.shape), *rest)
            return call_for_array(name, getattr(self.observation, name), self.shape, *arguments, inputs=self.inputs)

        return jax.vmap(one)(predicted, *rest).reshape(predicted.shape).astype(predicted.dtype)

    def log_prob(self, y: Float[Array, "1 obs"], predicted: Rows) -> Rows:
        return self._each("log_prob", lambda predicted: (y.reshape(self.shape), predicted), predicted)

    def draw(self, key: PRNGKeyArray, predicted: Rows) -> Rows:
        return self._each("sample", lambda *both: both, predicted, jax.random.split(key, len(predicted)))


class PointwiseObservation(AbstractPointwiseObservation):
    """Any noise law around a prediction, for every filter. The components are independent given the state.

    Args:
        h: `h(x) -> predicted` for one member, in the shape of y.
        log_prob: `log_prob(y, predicted)`, one term for each component, with its constants. A missing component
            reaches it as 0, and its term is left out.
        sample: `sample(predicted, key) -> y`. `simulate` and `predict` need it, and the innovations use it.
    """

    h: Callable
    log_prob: Callable
    sample: Callable | None

    def __init__(self, h: Callable, log_prob: Callable, sample: Callable | None = None):
        self.h, self.log_prob = checks.function("h", h), checks.function("log_prob", log_prob)
        self.sample = None if sample is None else checks.function("sample", sample)

    def _law(self, like: Array, inputs: tuple) -> Law:
        return _OwnLaw(self, inputs, like.shape)

    @property
    def _draws(self) -> bool:
        return self.sample is not None


def is_count(values: Any) -> Any:
    return (values >= 0) & (values % 1 == 0)


def unless(valid: Array, values: Array) -> Array:
    return jnp.where(valid, values, jnp.nan)
