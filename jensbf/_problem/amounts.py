"""Readings whose error grows with the value, or that stop at a limit."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.kernels.draws import normal
from .._base.layout import Layout
from .._base.manual import See
from .._base.ranges import Range
from .._base.tracing.user_functions import call_for_array
from .noise import Level, labels_of, scale_setting
from .pointwise import AbstractPointwiseObservation, Law, Rows, per_reading, unless


def _log_normal(z: Array) -> Array:
    return -0.5 * (z**2 + math.log(2 * math.pi))


class _LogNormal(Law):
    sigma: Float[Array, "1 obs"]

    def log_prob(self, y: Float[Array, "1 obs"], predicted: Rows) -> Rows:
        terms = _log_normal(jnp.log(unless(predicted >= 0, predicted) / y) / self.sigma) - jnp.log(y * self.sigma)
        return jnp.where(y > 0, terms, -jnp.inf)

    def draw(self, key: PRNGKeyArray, predicted: Rows) -> Rows:
        return unless(predicted > 0, predicted) * jnp.exp(self.sigma * normal(key, predicted.shape, predicted.dtype))

    def moments(self, predicted: Rows) -> tuple[Rows, Rows]:
        mean = unless(predicted >= 0, predicted) * jnp.exp(self.sigma**2 / 2)
        return mean, mean * jnp.sqrt(jnp.expm1(self.sigma**2))


class LogNormalObservation(AbstractPointwiseObservation):
    """log y = log h(x) + independent Gaussian noise of standard deviation `sigma`, so h(x) is the median.

    `sigma` is a number, one for each component, or a function of the cycle's inputs.

    Args:
        h: `h(x) -> medians` for one member.
        sigma: the standard deviation of log y.
    """

    _numbers: ClassVar[tuple[str, ...]] = ("sigma",)
    _expected: ClassVar[str] = "a positive value"

    h: Callable
    sigma: Annotated[Level, Range(above=0, noise=True)]
    _labels: tuple = eqx.field(static=True, repr=False, default=(), init=False)

    def __init__(self, h: Callable, *, sigma: Any):
        self.h, self._labels = checks.function("h", h), labels_of(sigma=sigma)
        self.sigma = scale_setting("sigma", sigma, zero_allowed=False)

    def _law(self, like: Array, inputs: tuple) -> Law:
        return _LogNormal(per_reading("sigma", self.sigma, like, inputs))

    def _impossible(self, ys: Any) -> Any:
        return ys <= 0


def _is_at(y: Any, limit: Any) -> Any:
    """Either may have been stored in 32 bits."""
    return abs(y - limit) <= float(np.finfo(np.float32).eps) * abs(y)


class _Censored(Law):
    std: Float[Array, "1 obs"]
    relative: Float[Array, "1 obs"]
    limits: tuple[Array, Array] | None

    def _noise(self, predicted: Rows) -> Rows:
        return jnp.hypot(self.std, self.relative * predicted)

    def log_prob(self, y: Float[Array, "1 obs"], predicted: Rows) -> Rows:
        noise = self._noise(predicted)
        z = (y - predicted) / noise
        terms = _log_normal(z) - jnp.log(noise)
        # With no noise the reading must be the prediction.
        terms = jnp.where(noise == 0, jnp.where(y == predicted, 0, -jnp.inf), terms)
        if self.limits is None:
            return terms
        low, high = self.limits
        beyond = log_ndtr(jnp.where(y == predicted, 0, jnp.where(_is_at(y, low), z, -z)))
        terms = jnp.where((y < low) | (y > high), -jnp.inf, terms)
        return unless(low < high, jnp.where(_is_at(y, low) | _is_at(y, high), beyond, terms))

    def draw(self, key: PRNGKeyArray, predicted: Rows) -> Rows:
        drawn = predicted + self._noise(predicted) * normal(key, predicted.shape, predicted.dtype)
        return drawn if self.limits is None else jnp.clip(drawn, *self.limits)

    def moments(self, predicted: Rows) -> tuple[Rows, Rows]:
        noise = self._noise(predicted)
        if self.limits is None:
            return predicted, noise
        # From the nearest value within the limits, so that nothing cancels far beyond one.
        base = jnp.clip(predicted, *self.limits)
        low, high, at = (jnp.clip(jnp.nan_to_num((each - predicted) / noise), -9, 9) for each in (*self.limits, base))
        below, above, (left, right) = ndtr(low), ndtr(-high), (jnp.exp(_log_normal(each)) for each in (low, high))
        inside = jnp.where(at > 0, ndtr(-low) - above, ndtr(high) - below)
        first = (low - at) * below + (high - at) * above + left - right - at * inside
        second = (low - at) ** 2 * below + (high - at) ** 2 * above + (1 + at**2) * inside
        second += (low - 2 * at) * left - (high - 2 * at) * right
        return base + noise * first, noise * jnp.sqrt(jnp.maximum(second - first**2, 0))


class VaryingGaussian(AbstractPointwiseObservation):
    """What a `GaussianObservation` with `relative` or `limits` becomes for a run."""

    _numbers: ClassVar[tuple[str, ...]] = ("std", "relative", "low", "high")
    _expected: ClassVar[str] = "a value within `limits`; give one that is beyond a limit as that limit"

    h: Callable
    std: Level
    relative: Level
    low: Level
    high: Level

    def _law(self, like: Array, inputs: tuple) -> Law:
        std, relative = (0.0 if level is None else level for level in (self.std, self.relative))
        std = per_reading("std", std, like, inputs, zero_allowed=self.relative is not None)
        relative = per_reading("relative", relative, like, inputs, zero_allowed=True)
        if self.low is None:
            return _Censored(std, relative, None)
        if not inputs and (callable(self.low) or callable(self.high)):
            raise See.INPUTS.bad_value("`limits` has a function of each cycle's inputs, but the run got no `inputs=`.")
        ends = (
            call_for_array("limits", end, None, inputs=inputs) if callable(end) else end
            for end in (self.low, self.high)
        )
        low, high = (Layout.of_state(like).per_coordinate("limits", end)[None] for end in ends)
        return _Censored(std, relative, (low, high))

    def _impossible(self, ys: Any) -> Any:
        found = super()._impossible(ys)
        for end, sign in ((self.low, 1), (self.high, -1)):
            if hasattr(end, "size") and not checks.is_traced(end) and end.size in (1, ys.shape[1]):
                limit = np.asarray(end, ys.dtype).ravel()
                found |= (sign * ys < sign * limit) & ~_is_at(ys, limit)
        return found
