"""What one reading does to a forecast of it, under any law: quadrature over a standard normal variable."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.kernels.compute import any_in_batch, divide, where_needed
from ._marginals import Marginals
from ._propagation import Cavity

_NODES = np.linspace(-6.5, 6.5, 53)
_SPACING = float(_NODES[1] - _NODES[0])
_MOST_ZOOMS = 14
# A likelihood may shift a forecast without narrowing it, which only a vague reading far away does too.
_FURTHEST, _LEAST_PRECISION, _MOST_PRECISION = 5.0, 1e-6, 1e12
_SHARP, _HALVINGS = 0.5, 7
Points = Float[Array, "nodes obs"]


class Site(NamedTuple):
    """The Gaussian reading with the same effect on mean and variance, in units of the forecast's spread.

    Attributes:
        log_evidence: of the true reading.
        flat: the likelihood has no curvature to speak of, so the precision is a floor.
        left: the true posterior's variance of the prediction itself.
    """

    precision: Float[Array, "obs"]
    innovation: Float[Array, "obs"]
    log_evidence: Float[Array, "obs"]
    flat: Bool[Array, "obs"]
    left: Float[Array, "obs"]

    @property
    def shift(self) -> Float[Array, "obs"]:
        return self.innovation / (1 + 1 / self.precision)


def _moments(values: Float[Array, "*kinds nodes obs"], logs: Points) -> tuple[Array, Array]:
    shares = jnp.broadcast_to(jax.nn.softmax(logs, 0), values.shape)
    mean = (shares * values).sum(-2)
    return mean, (shares * (values - mean[..., None, :]) ** 2).sum(-2)


class _Nodes(NamedTuple):
    """The log-posterior and the quantities at `centre` + `width` × the nodes."""

    centre: Float[Array, "obs"]
    width: Float[Array, "obs"]
    logs: Points
    values: Float[Array, "2 nodes obs"]


def _zoomed(terms: Callable, nodes: Points, wanted: Array, guess: Array) -> tuple[_Nodes, _Nodes]:
    """The forecast's own nodes, and those that suit the posterior. One loop makes both, so `terms` compiles once."""

    def zoom(carry: tuple) -> tuple:
        first, _, centre, width, unsettled, count = carry
        points = centre[None] + width[None] * nodes
        logs, values = terms(points)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs) - 0.5 * (points**2 + math.log(2 * math.pi))
        found, (mean, variance) = _Nodes(centre, width, logs, values), _moments(nodes, logs)
        std, outside, missed = jnp.sqrt(variance), jnp.abs(mean) > 5.5, jnp.isneginf(logs).all(0)
        unsettled &= ~((std > 1.2 * _SPACING) & (jnp.abs(mean) + 4 * std < 7)) & (count < _MOST_ZOOMS)
        factor = jnp.where(missed, 1 / 8, jnp.where(outside, 4, jnp.maximum(1.3 * std, _SPACING / 5)))
        centre = jnp.where(unsettled, jnp.where(missed, guess, centre + width * mean), centre)
        width = jnp.where(unsettled, jnp.maximum(width * factor, 1e-6), width)
        first = jax.tree.map(lambda new, old: jnp.where(count == 0, new, old), found, first)
        return first, found, centre, width, unsettled, count + 1

    blank = _Nodes(jnp.zeros_like(guess), jnp.ones_like(guess), nodes, jnp.stack([nodes, nodes]))
    start = (blank, blank, blank.centre, blank.width, wanted, jnp.int32(0))
    return jax.lax.while_loop(lambda carry: (carry[5] == 0) | any_in_batch(carry[4]), zoom, start)[:2]


def site(
    terms: Callable[[Points], tuple[Points, Array]],
    wanted: Bool[Array, "obs"],
    guess: Float[Array, "obs"],
    least_spread: Float[Array, "obs"],
) -> Site:
    """`terms` gives the log-likelihood at normal values, and there the quantity to match and the prediction.

    A likelihood that is sharp or far out gets a second set of nodes. If the first misses it altogether, it is
    sought at `guess`. Each set takes the part of the integral where its own Gaussian is the larger. What the
    quantity's variance lacks of `least_spread` counts as variance that the reading cannot see.
    """
    nodes = jnp.asarray(_NODES, guess.dtype)[:, None] + jnp.zeros_like(guess)[None]
    first, second = _zoomed(terms, nodes, wanted, guess)
    centre, width = second.centre[None], second.width[None]
    # Cubed, so that the coarse nodes get no share of a peak that they cannot resolve.
    odds = [
        3 * (0.5 * (points**2 - own**2) - jnp.log(width))
        for points, own in ((nodes, (nodes - centre) / width), (centre + width * nodes, nodes))
    ]
    logs = jnp.concatenate(
        [first.logs + jax.nn.log_sigmoid(-odds[0]), second.logs + jax.nn.log_sigmoid(odds[1]) + jnp.log(width)]
    )
    (mean, _), (variance, left) = _moments(jnp.concatenate([first.values, second.values], 1), logs)
    (before, spread), total = _moments(first.values[0], -0.5 * nodes**2), jax.nn.logsumexp(logs, 0)
    unseen = jnp.maximum(least_spread - spread, 0)
    spread, variance = spread + unseen, variance + unseen
    known = jnp.isfinite(total) & (spread > 0)
    shift = jnp.where(known, divide(mean - before, jnp.sqrt(spread)), 0)
    precision = jnp.where(known, jnp.minimum(spread / variance - 1, _MOST_PRECISION), 0)
    floor = jnp.maximum(jnp.minimum((shift / _FURTHEST) ** 2, 0.05), _LEAST_PRECISION)
    # A Gaussian reading that lies far out is no sign of a flat likelihood.
    flat = precision < floor / 4
    precision = jnp.where(flat, floor, precision)
    return Site(precision, shift * (1 + 1 / precision), total + math.log(_SPACING), flat, left)


def fitted_to_ties(found: Site, readings: Marginals, unit: Float[Array, "obs"], cavity: Cavity) -> Site:
    """With the precision that leaves the right variance of values, which the scores' does not where many are tied.

    `unit` is the scores' spread as normal values.
    """
    wanted, shift = readings.has_ties & (found.precision > _SHARP), found.shift
    centre = unit * (cavity.mean + cavity.width * shift)
    nodes = jnp.asarray(_NODES[12:-12], shift.dtype)[:, None] + jnp.zeros_like(shift)[None]

    def halved(_: Array, carry: tuple) -> tuple:
        log_width, step = carry
        values = readings.at(centre[None] + (cavity.width * jnp.exp(log_width))[None] * nodes)
        too_wide = _moments(divide(values - readings.mean[None], readings.std[None]), -0.5 * nodes**2)[1] > found.left
        return log_width + jnp.where(too_wide, -step, step), step / 2

    def precision() -> Array:
        start = -0.5 * jnp.log1p(found.precision), jnp.ones((), shift.dtype)
        return jnp.maximum(jnp.expm1(-2 * jax.lax.fori_loop(0, _HALVINGS, halved, start)[0]), _SHARP)

    fitted = where_needed(wanted, precision, found.precision)
    return found._replace(precision=fitted, innovation=jnp.where(wanted, shift * (1 + 1 / fitted), found.innovation))
