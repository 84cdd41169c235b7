"""Scores of one forecast, from draws of each reading less the reading itself."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.kernels.compute import divide

# The band leaves out this share on either side.
TAIL = 0.05
# Each repeat gives every member new noise.
Misses = Float[Array, "repeats members obs"]
Shares = Float[Array, "members"]


def _mean(values: Array, shares: Shares) -> Float[Array, "obs"]:
    return (shares[None, :, None] * values).sum(1).mean(0)


def _on_a_line(misses: Misses, shares: Shares, equal: bool) -> Float[Array, "obs"]:
    own = jnp.broadcast_to(shares[None, :, None], misses.shape)
    if equal:
        misses = jnp.sort(misses, 1, stable=False)
    else:
        misses, own = jax.lax.sort((misses, own), dimension=1, is_stable=False)
    # Each tail is summed from its own end, so that rounding gives a far member no weight that it lacks.
    beyond = jnp.where(misses > 0, jax.lax.cumsum(own, 1, reverse=True), jax.lax.cumsum(own, 1))
    return (own * jnp.abs(misses) * (2 * beyond - own)).sum(1).mean(0)


def _on_a_circle(misses: Misses, shares: Shares, period: Float[Array, "obs"]) -> Float[Array, "obs"]:
    """The squared mass outside a half circle, integrated over the half circles that hold the reading."""
    half, ahead, own = period[None, None] / 2, misses > 0, shares[None, :, None]
    places, steps = jax.lax.sort(
        (jnp.where(ahead, misses, misses + half), jnp.where(ahead, -own, own)), dimension=1, is_stable=False
    )
    first = jnp.where(ahead, own, 0).sum(1, keepdims=True)
    outside = jnp.concatenate([first, first + jnp.cumsum(steps, 1)], 1)
    ends = jnp.concatenate([jnp.zeros_like(first), places, jnp.broadcast_to(half, first.shape)], 1)
    return (outside**2 * jnp.diff(ends, axis=1)).sum(1).mean(0)


def fair_crps(misses: Misses, shares: Shares, period: Array | None, *, equal: bool) -> Float[Array, "obs"]:
    """That of the law from which the members were drawn: no member is paired with itself."""
    plain = _on_a_line(misses, shares, equal)
    if period is not None:
        plain = jnp.where(jnp.isinf(period), plain, _on_a_circle(misses, shares, period))
    # One member with nearly all the weight has no other to be paired with.
    own = shares**2 * jnp.minimum(0.5 / (shares**2).sum(), 1)
    return (plain - _mean(jnp.abs(misses), own)) / (1 - own.sum())


def coarseness(misses: Misses, shares: Shares) -> Float[Array, "obs"]:
    """One over the number of independent draws that would place the band's ends as well as these do.

    That is the members' number if the readings have no noise, and that of all draws if they have nothing else.
    """
    repeats, own, centres = len(misses), (shares**2).sum(), misses.mean(0, keepdims=True)
    within = _mean((misses - centres) ** 2, shares)
    between = _mean((centres - _mean(centres, shares)[None, None]) ** 2, shares) / jnp.maximum(1 - own, 0.5)
    noise = jnp.sqrt(jnp.minimum(divide(within * (repeats / (repeats - 1)), within + between), 1))
    return own * (1 - noise + noise / repeats)


def covered(misses: Misses, shares: Shares, coarse: Float[Array, "obs"]) -> Float[Array, "obs"]:
    """The share of the reading's possible levels that lie within the band.

    The k-th of n draws stands at k / (n + 1), so a reading has a range of levels. Ties widen it, and a count on the
    band's edge is covered in part. The band stops at the last draw.
    """
    gap = jnp.minimum(coarse / (1 + coarse), TAIL)
    below, tied = (_mean(each.astype(misses.dtype), shares) * (1 - gap) for each in (misses < 0, misses == 0))
    outside = jnp.maximum(TAIL - below, 0), jnp.maximum(below + tied + gap - (1 - TAIL), 0)
    return jnp.clip(1 - sum(outside) / (tied + gap), 0, 1)
