"""Expectation propagation (Minka 2001): each reading's Gaussian stand-in is fitted to what the others leave open.

Fitted to the forecast alone, ten sensors that all read "below the limit" would count ten times. Everything is in units
of the forecast's spread, about its mean.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.kernels import linalg
from .._base.kernels.compute import any_in_batch, matmul

_MOST_SWEEPS, _SETTLED = 12, 0.02
# A sharper reading could not be taken out of the posterior again in float32.
_MOST_PRECISION, _LEAST_VARIANCE = 300.0, 1e-5
Each = Float[Array, "obs"]


class Cavity(NamedTuple):
    """What is known of each prediction without its own reading."""

    mean: Each
    width: Each

    @classmethod
    def of(cls, mean: Each, variance: Each) -> "Cavity":
        return cls(mean, jnp.sqrt(jnp.clip(variance, _LEAST_VARIANCE, 1)))


class StandIn(NamedTuple):
    """Gaussian readings, and the log of the factor by which the true ones are likelier."""

    precision: Each
    value: Each
    log_ratio: Each


Others = Callable[[Each, Each], Cavity]


def cavities(unit: Float[Array, "members obs"], precision: Each, value: Each) -> Cavity:
    """Given all the other readings. `unit` has the predictions' anomalies, each of length 1."""
    unit = linalg.qr_triangle(unit) if len(unit) > unit.shape[1] else unit
    root = linalg.cholesky(jnp.eye(len(unit), dtype=unit.dtype) + matmul(unit * precision[None], unit.T))
    white = linalg.solve_lower(root, unit)
    variance, mean = (white**2).sum(0), matmul(matmul(white, precision * value), white)
    kept = jnp.maximum(1 - precision * variance, 1 / (1 + precision))
    return Cavity.of((mean - precision * variance * value) / kept, variance / kept)


def propagated(fit: Callable[[Cavity], tuple[Each, Each, Each]], others: Others | None, like: Each) -> StandIn:
    """`fit` gives each stand-in's precision and value, and the true reading's log-evidence."""

    def refitted(cavity: Cavity, old: StandIn, share: Array | float) -> StandIn:
        precision, value, log_evidence = fit(cavity)
        new, kept = share * precision, (1 - share) * old.precision
        precision = new + kept
        value += kept / precision * (old.value - value)
        total = cavity.width**2 + 1 / precision
        as_gaussian = -0.5 * ((value - cavity.mean) ** 2 / total + jnp.log(2 * math.pi * total))
        return StandIn(precision, value, log_evidence - as_gaussian)

    zero = jnp.zeros_like(like)
    forecast, none = Cavity(zero, zero + 1), StandIn(zero, zero, zero)
    if others is None or len(like) == 1:
        return refitted(forecast, none, 1.0)

    def sweep(carry: tuple) -> tuple:
        cavity, old, moving, count = carry
        # All move at once, so each must move less and less.
        found = refitted(cavity, old, 2 / (2 + count.astype(like.dtype)))
        now = others(jnp.minimum(found.precision, _MOST_PRECISION), found.value)
        change = jnp.maximum(jnp.abs(now.mean - cavity.mean), jnp.abs(now.width - cavity.width)) / now.width
        found = jax.tree.map(lambda new, old: jnp.where(moving, new, old), found, old)
        return now, found, moving & (change.max() > _SETTLED), count + 1

    start = (forecast, none, jnp.array(True), jnp.int32(0))
    return jax.lax.while_loop(lambda carry: any_in_batch(carry[2]) & (carry[3] < _MOST_SWEEPS), sweep, start)[1]
