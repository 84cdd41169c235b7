"""Inflation that follows the update and the innovations.

Sampling error takes variance in proportion to how much an update takes, so the log of the inflation is a
coefficient times that fraction. The innovations then move the coefficient, on a slow and a fast time scale.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.kernels.compute import centre, divide, total
from . import _constants as c


def remember(memory: Float[Array, "places 2 2"], evidence: Float[Array, "places 2"]) -> Float[Array, "places 2 2"]:
    """Slowly and quickly fading sums of the score and the information."""
    return jnp.stack([c.SLOW_MEMORY * memory[:, 0] + evidence, c.FAST_MEMORY * memory[:, 1] + evidence], 1)


def shared_shortfall(
    memory: Float[Array, "places 2 2"], each: Float[Array, "obs 2"], nearby: Float[Array, "places 2"]
) -> Float[Array, ""]:
    """The fraction by which the whole field's variance has been too small. Weak readings show it only all together.

    `each` is this cycle's evidence, and `nearby` its tapered sums, which tell how often a place counts a reading.
    """
    if len(memory) == 1:
        return jnp.zeros((), memory.dtype)
    score, information = memory[:, 0].sum(0) * divide(each[:, 1].sum(), nearby[:, 1].sum())
    needed = jnp.maximum(1 - memory[:, 0, 1].mean() / c.ENOUGH_INFORMATION, 0)
    return needed * jnp.clip(score / (information + c.PRIOR_INFORMATION), 0, c.LARGEST_SHARED)


def variance_taken(
    prior: Float[Array, "members state"], posterior: Float[Array, "members state"]
) -> Float[Array, "state"]:
    before, after = (total(centre(members)[1] ** 2) for members in (prior, posterior))
    return jnp.clip(divide(before - after, before), 0, 1)


def adaptive_inflation(
    memory: Float[Array, "places 2 2"],
    shared: Array,
    taken: Float[Array, "state"],
    members: int,
    localized: bool,
    exact: Array,
) -> Float[Array, "state"]:
    """`taken` is the fraction of each coordinate's variance that the update removed.

    In an `exact` cycle only a wrong model calls for inflation.
    """
    score, information = memory[..., 0], memory[..., 1]
    # The fraction by which the forecast's variance has been too small, shrunk toward 0 while little is known.
    shortfall = (score + c.WANTED_SURPLUS * information) / (information + c.PRIOR_INFORMATION)
    base = c.BASE_COEFFICIENT * max(1, c.BASE_MEMBERS / members) ** 0.6
    coefficient = jnp.clip(
        base + c.SHARED_GAIN * shared + c.SLOW_GAIN * shortfall[:, 0] + c.FAST_GAIN * shortfall[:, 1],
        0,
        c.LARGEST_COEFFICIENT,
    )
    # A collapsed ensemble takes little variance and so would inflate little. Its innovations give it away.
    surprise = score[:, 1] / jnp.sqrt(2 * information[:, 1] + 1e-12)
    alarm = jnp.clip(c.ALARM_GAIN * (surprise - c.ALARM), 0, c.LARGEST_ALARM)
    # More members shrink the sampling error, and leave the error that localization itself brings.
    coefficient *= min(1, c.TUNED_MEMBERS / members) ** (1.5 if localized else 3)
    lasting = score[:, 0] / jnp.sqrt(2 * (information[:, 0] + c.PRIOR_INFORMATION))
    inflation = jnp.exp(jnp.maximum(coefficient * taken, alarm * jnp.sqrt(taken)))
    return jnp.where(exact & (lasting < c.LASTING_SURPRISE), 1, inflation)
