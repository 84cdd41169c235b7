"""Carrying the state's sensitivity to the global parameters through the model.

The members hold it as their regression on the parameters. A linear step carries that exactly. A step's curvature and
its noise leak into it, and do not shrink with the parameters' variance, so in time they would pass for all of it. Two
more model runs for each parameter measure the sensitivity free of that leak.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.kernels import linalg
from ..._base.kernels.compute import centre, divide, matmul
from ..._problem.dynamics import Transition
from ...kalman._anomalies import basis
from .._base import Step

# Half the probes' difference over their mean, squared. It is 0 for a linear step, and about 1 if they are only noise.
_MOST_DISAGREEMENT = 0.5
# Where they disagree, the regression counts as far as its square exceeds this many times what chance gives.
_CHANCE = 2.0
# Of a parameter's variance. If the probes differ by more, its own step is curved.
_NEGLIGIBLE = 0.01


def directions(parameters: Float[Array, "members globals"]) -> Float[Array, "members globals"]:
    """Orthonormal columns that span the parameters' anomalies. One without spread gets a column of zeros."""
    anomalies = centre(parameters)[1]
    frame = basis(anomalies)
    used = (jnp.abs(matmul(frame.T, anomalies)) > 1e-4 * jnp.abs(anomalies).max(0)[None]).any(1)
    return jnp.where(used[None], frame, 0)


def beyond(frame: Array, parameters: Float[Array, "members globals"]) -> Float[Array, "members globals"]:
    """Orthonormal columns that span what these parameters have outside the frame, and then columns of zeros."""
    anomalies = centre(parameters)[1]
    unit = divide(anomalies, jnp.sqrt((anomalies**2).sum(0, keepdims=True)))
    left, values, _ = linalg.svd(unit - matmul(frame, matmul(frame.T, unit)))
    return jnp.where(values[None] > 1e-3, left, 0)


def probed(step: Step, transition: Transition, frame: Array, key: PRNGKeyArray) -> Float[Array, "2 globals state"]:
    """The outermost member on each side of each direction, run again from the middle with the same noise."""
    previous, count = transition.previous, frame.shape[1]
    chosen = jnp.concatenate([frame.argmax(0), frame.argmin(0)])
    offsets = jnp.concatenate([frame.max(0), frame.min(0)])[:, None]
    middles = previous[chosen] - offsets * jnp.tile(matmul(frame.T, centre(previous)[1]), (2, 1))
    again = step.transition(middles, step.inputs)
    if transition.centres is None or again.centres is None:
        moves = step.transition(previous[chosen], step.inputs).sample(key) - again.sample(key)
    else:
        moves = transition.centres[chosen] - again.centres
    return divide(transition.layout.cleared(moves), offsets).reshape(2, count, -1)


def _size(rows: Float[Array, "globals state"], members: Array, columns: np.ndarray) -> Float[Array, "globals 1"]:
    """Squared, in units of the field's spread."""
    spread = jnp.sqrt((centre(members)[1] ** 2).mean(0)).at[columns].set(0)
    return (divide(rows, spread[None]) ** 2).sum(1, keepdims=True)


def significant(frame: Array, members: Array, columns: np.ndarray) -> Float[Array, "globals state"]:
    """The members' regression on the frame, as far as it stands out from chance."""
    anomalies = centre(members)[1]
    regression = matmul(frame.T, anomalies)
    chance = _size(jnp.sqrt((anomalies**2).mean(0, keepdims=True)), members, columns)
    return jnp.maximum(1 - divide(_CHANCE * chance, _size(regression, members, columns)), 0) * regression


def carried(
    probes: Float[Array, "2 globals state"], members: Array, frame: Array, columns: np.ndarray
) -> Float[Array, "globals state"]:
    """The forecast's sensitivity along `frame`, which spans the parameters before the step."""
    (high, low), otherwise = probes, significant(frame, members, columns)
    disagreement = divide(_size(high - low, members, columns), _size(high + low, members, columns))
    agreed = (disagreement < _MOST_DISAGREEMENT) & jnp.isfinite(high + low).all(1, keepdims=True)
    return jnp.where(agreed, (1 - disagreement) * (high + low) / 2 + disagreement * otherwise, otherwise)


def with_unrelated_noise(
    probes: Float[Array, "2 globals state"], members: Array, frame: Array, columns: np.ndarray
) -> Float[Array, "members state"]:
    """Take out the chance correlations of the parameters' noise with their last values.

    They would pass for information, and drain a constant that stands beside a drifting parameter.
    """
    (high, low), (mean, anomalies) = probes[..., columns], centre(members[:, columns])
    noise = anomalies - matmul(frame, matmul(frame.T, anomalies))
    variance, used = (anomalies**2).sum(0), (frame != 0).any(0).astype(frame.dtype).sum()
    linear = (((high - low) ** 2).sum(0) < _NEGLIGIBLE * variance) & ((noise**2).sum(0) > 1e-6 * variance)
    restored = noise * jnp.sqrt((len(frame) - 1) / (len(frame) - 1 - used))
    cleaned = mean[None] + matmul(frame, (high + low) / 2) + restored
    return members.at[:, columns].set(jnp.where(linear[None], cleaned, members[:, columns]))


def with_sensitivity(members: Array, frame: Array, sensitivity: Array, columns: np.ndarray) -> Array:
    """The members with that regression on the frame. If one is not finite they stay, so that it can be named."""
    change = matmul(frame, sensitivity - matmul(frame.T, centre(members)[1])).at[:, columns].set(0)
    return members + jnp.where(jnp.isfinite(change).all(), change, 0)
