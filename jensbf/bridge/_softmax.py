"""A base-2 softmax over a list of arrays, written out term by term so that it compiles to one loop.

Accelerators have 2ˣ and the maximum as instructions. On the CPU, XLA spends about twice the necessary work on
each, to serve arguments that cannot occur here, so float32 has its own form there.
"""

from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.kernels.compute import polynomial

# The minimax polynomial of 2ˣ on [0, 1], highest power first. Its relative error is 2.6e-6.
_POWER_OF_TWO = (0.013534168, 0.052011461, 0.241442757, 0.693003834, 1.000002593)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127

Weigh = Callable[[list[Array]], tuple[Array, list[Array]]]


def _weigh(logits: list[Array]) -> tuple[Array, list[Array]]:
    """The largest logit, and each term's weight relative to it."""
    top = reduce(jnp.maximum, logits)
    return top, [jnp.exp2(logit - top) for logit in logits]


def _largest(values: list[Array]) -> Array:
    """Pairwise, so that the comparisons do not wait for one another."""
    if len(values) == 1:
        return values[0]
    left, right = _largest(values[::2]), _largest(values[1::2])
    return lax.select(left > right, left, right)


def _exp2_on_cpu(x: Array) -> Array:
    """Underflows to 0, and keeps NaN."""
    x = lax.select(x < -_EXPONENT_BIAS, jnp.full_like(x, -_EXPONENT_BIAS), x)
    whole = jnp.floor(x)
    # Adding 2²³ leaves the integer in the lowest bits, from where a shift makes it the exponent.
    bits = lax.bitcast_convert_type(whole + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS), jnp.int32) << _MANTISSA_BITS
    return polynomial(_POWER_OF_TWO, x - whole) * lax.bitcast_convert_type(bits, jnp.float32)


def exp2_of_negative(x: Array) -> Array:
    if x.dtype != jnp.float32:
        return jnp.exp2(x)
    return lax.platform_dependent(x, cpu=_exp2_on_cpu, default=jnp.exp2)


def _weigh_on_cpu(logits: list[Array]) -> tuple[Array, list[Array]]:
    top = _largest(logits)
    return top, [_exp2_on_cpu(logit - top) for logit in logits]


def _by_platform(function: Callable[..., Array], logits: list[Array], *more: list[Array]) -> Array:
    if logits[0].dtype != jnp.float32:
        return function(_weigh, logits, *more)
    return lax.platform_dependent(
        logits, *more, cpu=partial(function, _weigh_on_cpu), default=partial(function, _weigh)
    )


def _mean(weigh: Weigh, logits: list[Array], values: list[Array]) -> Array:
    weights = weigh(logits)[1]
    return reduce(jnp.add, map(jnp.multiply, weights, values)) / reduce(jnp.add, weights)


def _log_total(weigh: Weigh, logits: list[Array]) -> Array:
    top, weights = weigh(logits)
    return top + jnp.log2(reduce(jnp.add, weights))


def softmax_mean(logits: list[Array], values: list[Array]) -> Array:
    """Σ 2^logit × value / Σ 2^logit."""
    return _by_platform(_mean, logits, values)


def log_total(logits: list[Array]) -> Array:
    """log₂ Σ 2^logit."""
    return _by_platform(_log_total, logits)
