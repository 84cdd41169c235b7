"""The Kalman updates of a pass, and the taper that they use for the past."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import kalman
from ..._base.kernels.compute import centre, divide, matmul, standardise
from ...kalman._local import transform_patches
from ...localization import Localization
from ...localization._localization import map_places
from ...localization._patches import Reach
from .._local_sums import map_transforms
from . import _constants as c


def learn_taper(
    wide: Localization, memory: dict, anchor: Array, s: Float[Array, "members obs"], guess_power: float
) -> tuple[Float[Array, "state neighbours"], dict]:
    """Weigh each observation by the share of its squared correlation with a coordinate that is not sampling noise.

    Averaged over cycles, that finds how far and which way information travels.
    """
    size, fade = len(s), c.CORRELATION_MEMORY
    informative = (s**2).sum(0) > 0
    known = jnp.where(informative, fade * memory["known"] + 1 - fade, memory["known"])

    def local(own: tuple, nearby: tuple, envelope: Array) -> tuple[Array, Array]:
        (unit, stored), (predicted, informative, known), used = own, nearby, envelope.shape[1]
        old, unused = stored[:, :used], stored[:, used:]
        squares = (matmul(predicted, unit[..., None])[..., 0] / size) ** 2
        new = jnp.where(informative & (envelope > 0), fade * old + (1 - fade) * squares, old)
        signal = jnp.where((new > 0) & (envelope > 0), jnp.maximum(1 - divide(known, (size - 1) * new), 0), 0)
        learnt = jnp.minimum(c.PLATEAU * divide(signal, signal.max(1, keepdims=True)), 1) ** c.SOFTENING
        taper = (1 - known) * envelope**guess_power + known * envelope * learnt
        return jnp.hstack([taper, jnp.zeros_like(unused)]), jnp.hstack([new, unused])

    own = (standardise(centre(anchor)[1], 0).T, memory["squares"])
    taper, squares = wide.map(local, own, (standardise(s, 0).T, informative, known), trim=True)
    return taper, {"squares": squares, "known": known}


def _widening(surprise: Array, weights: Array, gain: Any) -> Array:
    """From squared standardised innovations on the last axis. Few of them can be large by chance."""
    total = weights.sum(-1)
    threshold = jnp.maximum(c.SURPRISE, 1 + 1.1 * jnp.sqrt(2 * divide((weights**2).sum(-1), total**2)))
    return 1 + gain * jnp.clip(divide((weights * surprise).sum(-1), total) - threshold, 0, c.MOST_SURPRISE)


def increments(
    localization: Localization | None,
    rows: Float[Array, "rows members state"],
    s: Float[Array, "members obs"],
    innovation: Float[Array, "obs"],
    precision: Float[Array, "obs"],
    power: Array,
    *,
    taper: Float[Array, "state neighbours"] | None = None,
    gain: Any = 0.0,
    replaced: Array | None = None,
) -> Float[Array, "rows members state"]:
    """For a `power` of the likelihood, after widening where the innovations surprise.

    A reading that has `replaced` one of another law may be vague and far off by design, so it counts by its gain.
    """
    anomalies, variance = jax.vmap(lambda each: centre(each)[1])(rows), (s**2).sum(0)
    counted = jnp.where(variance > 0, jnp.minimum(precision, 1), 0)
    if replaced is not None:
        counted = jnp.where(replaced, counted * variance / (1 + variance), counted)
    root = jnp.sqrt(power * precision)
    surprise, s, innovation = precision * innovation**2 / (1 + precision * variance), root[None] * s, root * innovation
    if localization is None:
        factor = _widening(surprise, counted, gain)
        return (factor - 1) * anomalies + jax.vmap(kalman.transform, (0, None, None))(
            factor * anomalies, factor * s, innovation
        )

    def updated(anomalies: Array, nearby: tuple, weights: Array) -> Array:
        st, innovation, surprise, counted = nearby
        factor = _widening(surprise[:, None], weights * counted[:, None], gain)[..., None]
        wider = factor.reshape(*weights.shape[:2], *(1,) * (anomalies.ndim - 2))
        # Widening S by a factor is weighing the precisions by its square, with that much less innovation.
        moves = transform_patches(anomalies, st, innovation, factor**2 * weights)
        shift = moves.mean(-1, keepdims=True)
        return (wider - 1) * anomalies + wider * (moves - shift) + shift

    def by_place(anomalies: Array, nearby: tuple, reach: Reach) -> Array:
        return updated(anomalies, nearby, reach.weights)

    def by_coordinate(own: tuple, nearby: tuple, reach: Reach) -> Array:
        """Each has learnt its own taper, so a place's coordinates make a patch."""
        return updated(own[0][:, 0], nearby, own[1][:, 0, :, : reach.length])[:, None]

    anomalies, per_obs = anomalies.transpose(2, 0, 1), (s.T, innovation, surprise, counted)
    if taper is None:
        return map_transforms(localization, by_place, anomalies, per_obs).transpose(1, 2, 0)
    return map_places(localization, by_coordinate, (anomalies, taper), per_obs).transpose(1, 2, 0)
