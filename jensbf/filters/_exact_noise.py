"""Model noise with exact moments.

Random noise has chance correlations with the members, and each Kalman update takes them for information. Over a long
series that starves a slow coordinate of spread, and it biases the log-likelihood (Raanes, Carrassi and Bertino 2015).
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.compute import any_of_each, centre, where_needed
from .._problem.dynamics import Transition
from ..kalman._moments import can_hold, with_covariance


def with_exact_noise(members: Float[Array, "members state"], transition: Transition) -> Float[Array, "members state"]:
    """Members near these, with the noise-free forecast's mean and its covariance plus the noise's.

    They stay as they are if the noise is hidden in a simulator, or if they are too few.
    """
    noise, cleared = transition.noise, transition.layout.cleared
    if transition.centres is None or noise is None or not can_hold(*members.shape):
        return members
    centres = cleared(transition.centres)

    def matched() -> Array:
        mean, anomalies = centre(centres)
        added = math.sqrt(len(members) - 1) * cleared(noise.rows(transition.layout))
        exact = mean[None] + with_covariance(centre(cleared(members))[1], anomalies, added)
        # A member that is not finite would spoil them all, and hide which one it was.
        return jnp.where(jnp.isfinite(exact).all() & (noise.std != 0)[None], exact, members)

    return where_needed(any_of_each(noise.root != 0)[0], matched, members)
