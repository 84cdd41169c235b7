"""Importance weights. They are held as logarithms, with members on the last axis, and need not sum to one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ._base.kernels.compute import centre, matmul, running_total, total, where_needed
from ._base.kernels.draws import one_uniform

__all__ = ["effective_size", "moments", "quantiles", "systematic", "tempering_power"]


def effective_size(log_weights: Float[Array, "*batch members"]) -> Float[Array, "*batch"]:
    """The effective sample size (Σw)² / Σw², from 1 to the number of members.

    Args:
        log_weights: the logarithms of the weights, which need not be normalised.
    """
    weights = jnp.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights.sum(-1) ** 2 / (weights**2).sum(-1)


def moments(
    members: Float[Array, "members state"], log_weights: Float[Array, "members"] | None = None
) -> tuple[Float[Array, "state"], Float[Array, "state"]]:
    """Mean and standard deviation of each coordinate. The variance has the factor B / (B − 1).

    Args:
        members: a flat ensemble, (members, state).
        log_weights: the logarithms of the weights, which need not be normalised.
    """
    size = len(members)
    mean, anomalies = centre(members)
    if log_weights is None:
        return mean, jnp.sqrt(total(anomalies**2) / (size - 1))
    weights = jax.nn.softmax(log_weights)
    shift = matmul(weights, anomalies)
    return mean + shift, jnp.sqrt(matmul(weights, (anomalies - shift[None]) ** 2) * (size / (size - 1)))


def quantiles(
    members: Float[Array, "members state"],
    levels: Float[Array, "levels"],
    log_weights: Float[Array, "members"] | None = None,
) -> Float[Array, "levels state"]:
    """Quantiles of each coordinate, which never leave the members' range.

    The k-th of B equally weighted members stands at the level k / (B + 1), the chance that one more draw falls
    below it, so a small ensemble's band is not too narrow. With weights, B is their effective number.

    Args:
        members: a flat ensemble, (members, state).
        levels: from 0 to 1.
        log_weights: the logarithms of the weights, which need not be normalised.
    """
    size, levels = len(members), jnp.asarray(levels, members.dtype)
    if log_weights is None:
        ranks = jnp.clip(levels * (size + 1) - 1, 0, size - 1)
        ordered = jnp.sort(members, 0, stable=False)
        low, high = (ordered[rounded(ranks).astype(jnp.int32)] for rounded in (jnp.floor, jnp.ceil))
        return low + (ranks - jnp.floor(ranks))[:, None] * (high - low)
    shares = jnp.broadcast_to(jax.nn.softmax(log_weights)[:, None], members.shape)
    ordered, shares = jax.lax.sort((members, shares), dimension=0, is_stable=False)
    above, widest = jnp.cumsum(shares, 0), 1 / jnp.minimum(effective_size(log_weights), 1e4)

    def at(level: Array) -> Array:
        """The mean of the members that fall within one effective member's width of the level."""
        # Light members reach further into the tails than the effective number says.
        tail = jnp.minimum(level, 1 - level)
        width = jnp.maximum(jnp.minimum(tail / (1 - tail), widest), 1 / min(size, 1e4))
        start = jnp.clip(level * (1 + width) - width, 0, 1 - width)
        overlap = jnp.maximum(jnp.minimum(above, start + width) - jnp.maximum(above - shares, start), 0)
        heaviest = jnp.take_along_axis(ordered, overlap.argmax(0)[None], 0)
        return heaviest[0] + (overlap * (ordered - heaviest)).sum(0) / overlap.sum(0)

    return jax.lax.map(at, levels)


def systematic(log_weights: Float[Array, "members"], samples: int, *, key: PRNGKeyArray) -> Int[Array, "samples"]:
    """Systematic resampling: sorted indices, each drawn within one of `samples` times its weight.

    Args:
        log_weights: the logarithms of the weights, which need not be normalised.
        samples: how many indices to draw.
        key: a JAX random key, such as `jax.random.key(0)`.
    """
    shares = jnp.exp(log_weights - log_weights.max())
    expected = shares * (samples / shares.sum())
    whole = jnp.floor(expected)
    # A floating cumulative sum is not monotone under XLA, and would pick members of weight 0. An integer one is
    # exact: the fractions are summed in fixed point, and a member gains a copy where that sum wraps around.
    fractions = ((expected - whole) * 2.0**32).astype(jnp.uint32)
    offset = ~(one_uniform(key, shares.dtype) * 2.0**32).astype(jnp.uint32)
    counts = whole.astype(jnp.int32) + (running_total(fractions) + offset < fractions).astype(jnp.int32)
    indices = running_total(jnp.zeros(samples, jnp.int32).at[running_total(counts)[:-1]].add(1, mode="drop"))
    # Rounding can leave the counts one short.
    return jnp.minimum(
        indices, jnp.where(expected > 0.5 / len(counts), jnp.arange(len(counts), dtype=jnp.int32), 0).max()
    )


def tempering_power(
    log_weights: Float[Array, "*batch members"], size: float | Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The largest power ≤ 1 of the weights that keeps their effective size at least `size`, to within 5%.

    Args:
        log_weights: the logarithms of the weights, which need not be normalised.
        size: the effective sample size to keep.
    """
    shifted = log_weights - log_weights.max(-1, keepdims=True)
    ones = jnp.ones(shifted.shape[-1], shifted.dtype)

    def bisect(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """On the logarithm of the power, from 2⁻³² to 1."""
        safe, factor = carry
        weights = jnp.exp((safe * factor)[..., None] * shifted)
        enough = matmul(weights, ones) ** 2 >= size * matmul(weights**2, ones)
        return jnp.where(enough, safe * factor, safe), jnp.sqrt(factor)

    def search() -> Array:
        lowest = jnp.full(shifted.shape[:-1], 2.0**-32, shifted.dtype)
        return jax.lax.fori_loop(0, 9, bisect, (lowest, jnp.asarray(2.0**16, shifted.dtype)))[0]

    too_few = ~(effective_size(shifted) >= size)
    return where_needed(too_few, search, jnp.ones(too_few.shape, shifted.dtype))
