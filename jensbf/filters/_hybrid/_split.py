"""How much of the likelihood the bridge may carry.

Importance weights see what a Kalman update cannot, and cost sampling noise. So the effective size that they may
spend grows with how far the predicted observations have lately been from Gaussian.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.kernels.compute import divide, total
from . import _constants as c


def non_gaussianity(standardised: Float[Array, "members obs"], curved: Float[Array, "obs"]) -> Float[Array, "obs"]:
    """Squared skewness over its Gaussian sampling variance, less 1, plus a term for two modes. About 0 if Gaussian.

    `curved` is the share of the variance that h's bend makes. It counts as the skewness that it would give a Gaussian
    state, since h may also have straightened a skewed one.
    """
    size = len(standardised)
    skewness = (total(standardised**3) / size) ** 2 * ((size + 1) * (size + 3) / (6 * max(size - 2, 1)))
    flatness = (3 - total(standardised**4) / size) * math.sqrt(size / 24)
    return jnp.maximum(skewness, c.BEND_SCORE * size * jnp.minimum(curved, 1)) - 1 + jnp.maximum(flatness - 2, 0) ** 2


def remember(memory: Float[Array, "2"], scores: Float[Array, "obs"], informative: Array) -> Float[Array, "2"]:
    """A fading sum of the scores, and of their number."""
    return c.SCORE_MEMORY * memory + jnp.stack(
        [jnp.where(informative, scores, 0).sum(), informative.sum().astype(scores.dtype)]
    )


def level(memory: Float[Array, "2"], members: int, gaussian_noise: bool, exact: Array) -> Float[Array, ""]:
    """The mean score, less what chance explains. At 0 the bridge rests."""
    scores, number = memory
    excess = jnp.maximum(divide(scores - 2 * jnp.sqrt(number), number) - c.CHANCE_SCORE, 0)
    excess = jnp.where(exact & (excess < c.LINEAR_SCORE), 0, excess)
    # Under other noise even a Gaussian forecast has a non-Gaussian posterior, which many members can resolve.
    return excess if gaussian_noise else excess + (members / 100) ** 2


def smallest_size(members: int) -> float:
    return min(c.SIZE_PER_LOG_MEMBER * math.log(members), c.LARGEST_FLOOR * members)


def affordable_size(level: Array, nearby_score: Array, members: int) -> Array:
    """The effective size to keep, from the remembered level and this cycle's scores nearby."""
    local = (level + jnp.minimum(3 * level, 1) * jnp.maximum(nearby_score, 0)) / 2
    return jnp.maximum(members / (1 + (c.SPENDING * local) ** 2), smallest_size(members))


def offered_power(variance: Float[Array, "obs"], members: int) -> Float[Array, "obs"]:
    """The most of each observation to offer: less of one that is sharp against a small ensemble's spread."""
    return 1 / (1 + c.SHARPNESS * min(1, c.TUNED_MEMBERS / members) ** 4 * variance)
