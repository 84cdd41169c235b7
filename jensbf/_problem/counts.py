"""Counted readings."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.kernels.draws import large_count, split
from .._base.ranges import Range
from .noise import Level, labels_of, scale_setting
from .pointwise import AbstractPointwiseObservation, Law, Rows, is_count, per_reading, unless

_LARGE_MEAN = 400.0


def _log_poisson(count: Array, mean: Array, excess: Array) -> Array:
    """With `excess` = mean − count, in the form of Loader (2000), in which large counts do not cancel."""
    safe = jnp.where(count > 0, count, 1)
    share = excess / safe
    logarithm = jnp.where(jnp.abs(share) < 0.5, jnp.log1p(share), jnp.log(mean / safe))
    stirling = -0.5 * jnp.log(2 * math.pi * safe) - 1 / (12 * safe) + 1 / (360 * safe**3) - 1 / (1260 * safe**5)
    peak = jnp.where(safe > 10, stirling, safe * jnp.log(safe) - safe - jax.lax.lgamma(safe + 1))
    return jnp.where(count > 0, peak + safe * (logarithm - share), -mean)


class _Counts(Law):
    """Poisson, or negative binomial if it has a size."""

    size: Float[Array, "1 obs"] | None

    def log_prob(self, y: Float[Array, "1 obs"], predicted: Rows) -> Rows:
        mean, size = unless(predicted >= 0, predicted), self.size
        if size is None:
            terms = _log_poisson(y, mean, mean - y)
        else:
            total, excess = y + size, size / (mean + size) * (mean - y)
            scale = total / (mean + size)
            terms = _log_poisson(y, scale * mean, excess) + _log_poisson(size, scale * size, -excess)
            terms += jnp.log(size / total) - _log_poisson(total, total, jnp.zeros_like(total))
        return jnp.where(is_count(y), terms, -jnp.inf)

    def draw(self, key: PRNGKeyArray, predicted: Rows) -> Rows:
        mean, keys = predicted, split(key, 3)
        if self.size is not None:
            mean = mean * jax.random.gamma(keys[0], self.size, mean.shape, mean.dtype) / self.size
        small = jax.random.poisson(keys[1], jnp.where(mean < _LARGE_MEAN, jnp.maximum(mean, 0), 0)).astype(mean.dtype)
        return unless(mean >= 0, jnp.where(mean < _LARGE_MEAN, small, large_count(keys[2], mean, jnp.zeros_like(mean))))

    def moments(self, predicted: Rows) -> tuple[Rows, Rows]:
        mean = unless(predicted >= 0, predicted)
        return mean, jnp.sqrt(mean if self.size is None else mean * (1 + mean / self.size))


class _CountObservation(AbstractPointwiseObservation):
    _expected: ClassVar[str] = "a count: a whole number, 0 or more"

    def _impossible(self, ys: Any) -> Any:
        return (ys == ys) & ~is_count(ys)


class PoissonObservation(_CountObservation):
    """Independent Poisson counts with the means h(x), which must not be negative.

    Args:
        h: `h(x) -> means` for one member.
    """

    h: Callable

    def __init__(self, h: Callable):
        self.h = checks.function("h", h)

    def _law(self, like: Array, inputs: tuple) -> Law:
        return _Counts(None)


class NegativeBinomialObservation(_CountObservation):
    """Independent counts with the means m = h(x), which must not be negative, and the variances m + m² / `size`.

    `size` is a number, one for each component, or a function of the cycle's inputs.

    Args:
        h: `h(x) -> means` for one member.
        size: the dispersion parameter. A large one gives Poisson counts.
    """

    _numbers: ClassVar[tuple[str, ...]] = ("size",)

    h: Callable
    size: Annotated[Level, Range(above=0)]
    _labels: tuple = eqx.field(static=True, repr=False, default=(), init=False)

    def __init__(self, h: Callable, *, size: Any):
        self.h, self._labels = checks.function("h", h), labels_of(size=size)
        self.size = scale_setting("size", size, zero_allowed=False)

    def _law(self, like: Array, inputs: tuple) -> Law:
        return _Counts(per_reading("size", self.size, like, inputs))
