"""What one reading does to a forecast of it, under any law: quadrature over a standard normal variable."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.kernels.compute import any_in_batch, divide, where_needed

_NODES = np.linspace(-6.5, 6.5, 53)
_SPACING = float(_NODES[1] - _NODES[0])
_MOST_ZOOMS = 14
# A likelihood may shift a forecast without narrowing it, which only a vague reading far away does too.
_FURTHEST, _LEAST_PRECISION, _MOST_PRECISION = 5.0, 1e-6, 1e12
Points = Float[Array, "nodes obs"]


class Site(NamedTuple):
    """The Gaussian reading with the same effect on mean and variance, in units of the forecast's spread.

    Attributes:
        log_evidence: of the true reading.
        flat: the likelihood has no curvature to speak of, so the precision is a floor.
    """

    precision: Float[Array, "obs"]
    innovation: Float[Array, "obs"]
    log_evidence: Float[Array, "obs"]
    flat: Bool[Array, "obs"]


def _moments(values: Points, logs: Points) -> tuple[Array, Array]:
    shares = jax.nn.softmax(logs, 0)
    mean = (shares * values).sum(0)
    return mean, (shares * (values - mean[None]) ** 2).sum(0)


def site(
    terms: Callable[[Points], tuple[Points, Points]], wanted: Bool[Array, "obs"], guess: Float[Array, "obs"]
) -> Site:
    """`terms` gives the log-likelihood at normal values, and there the quantity to match, whose spread is about 1.

    A likelihood that is sharp or far out gets a second set of nodes. If the first misses it altogether, it is
    sought at `guess`.
    """
    nodes = jnp.asarray(_NODES, guess.dtype)[:, None] + jnp.zeros_like(guess)[None]

    def posterior(points: Points) -> tuple[Points, Points]:
        logs, values = terms(points)
        return jnp.where(jnp.isnan(logs), -jnp.inf, logs) - 0.5 * (points**2 + math.log(2 * math.pi)), values

    def better(centre: Array, width: Array, logs: Points) -> tuple[Array, Array, Array]:
        """The next centre and width, and whether these nodes were not yet good enough."""
        mean, variance = _moments(nodes, logs)
        std, outside, missed = jnp.sqrt(variance), jnp.abs(mean) > 5.5, jnp.isneginf(logs).all(0)
        factor = jnp.where(outside, 4, jnp.maximum(1.3 * std, _SPACING / 5))
        unsettled = ~((std > 1.2 * _SPACING) & (jnp.abs(mean) + 4 * std < 7))
        centre, width = jnp.where(missed, guess, centre + width * mean), width * jnp.where(missed, 1 / 8, factor)
        return centre, jnp.maximum(width, 1e-6), unsettled & wanted

    logs, values = posterior(nodes)
    *first, unsettled = better(jnp.zeros_like(guess), jnp.ones_like(guess), logs)

    def zoom(carry: tuple) -> tuple:
        centre, width, unsettled, count = carry
        *moved, still = better(centre, width, posterior(centre[None] + width[None] * nodes)[0])
        still &= unsettled
        return jnp.where(still, moved[0], centre), jnp.where(still, moved[1], width), still, count + 1

    def with_both_sets() -> tuple[Array, Array, Array]:
        """Each takes the part of the integral where its own Gaussian is the larger."""
        start: tuple = (*first, unsettled, 0)
        centre, width = jax.lax.while_loop(lambda c: any_in_batch(c[2]) & (c[3] < _MOST_ZOOMS), zoom, start)[:2]
        points = jnp.concatenate([nodes, centre[None] + width[None] * nodes])
        odds = 0.5 * (points**2 - ((points - centre[None]) / width[None]) ** 2) - jnp.log(width)[None]
        more_logs, more_values = posterior(points[len(nodes) :])
        own = logs + jax.nn.log_sigmoid(-odds[: len(nodes)])
        both = jnp.concatenate([own, more_logs + jax.nn.log_sigmoid(odds[len(nodes) :]) + jnp.log(width)[None]])
        return *_moments(jnp.concatenate([values, more_values]), both), jax.nn.logsumexp(both, 0)

    mean, variance, total = where_needed(
        unsettled, with_both_sets, (*_moments(values, logs), jax.nn.logsumexp(logs, 0))
    )
    before, spread = _moments(values, -0.5 * nodes**2)
    known = jnp.isfinite(total) & (spread > 0)
    shift = jnp.where(known, divide(mean - before, jnp.sqrt(spread)), 0)
    precision = jnp.where(known, jnp.minimum(spread / variance - 1, _MOST_PRECISION), 0)
    floor = jnp.maximum(jnp.minimum((shift / _FURTHEST) ** 2, 0.05), _LEAST_PRECISION)
    # A Gaussian reading that lies far out is no sign of a flat likelihood.
    flat = precision < floor / 4
    precision = jnp.where(flat, floor, precision)
    return Site(precision, shift * (1 + 1 / precision), total + math.log(_SPACING), flat)
