"""Model noise with exact moments.

Random noise has chance correlations with the members, and each Kalman update takes them for information. Over a long
series that starves a slow coordinate of spread, and it biases the log-likelihood (Raanes, Carrassi and Bertino 2015).
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.kernels.compute import any_of_each, centre, where_needed
from .._problem.dynamics import Transition
from ..kalman._moments import can_hold, with_covariance


def with_exact_noise(members: Float[Array, "members state"], transition: Transition) -> Float[Array, "members state"]:
    """Members near these, with the noise-free forecast's mean and its covariance plus the noise's.

    If they are too few for that, only their mean is exact. Noise that is hidden in a simulator stays as it is.
    """
    noise, cleared = transition.noise, transition.layout.cleared
    if transition.centres is None or noise is None:
        return members
    centres = cleared(transition.centres)

    def matched() -> Array:
        (mean, kept), anomalies = centre(centres), centre(cleared(members))[1]
        if can_hold(*members.shape):
            added = math.sqrt(len(members) - 1) * cleared(noise.rows(transition.layout))
            anomalies = with_covariance(anomalies, kept, added)
        # A member that is not finite would spoil them all, and hide which one it was.
        sound = jnp.isfinite(mean + anomalies[0]) & (noise.std != 0)
        return jnp.where(sound[None], mean[None] + anomalies, members)

    return where_needed(any_of_each(noise.root != 0)[0], matched, members)
