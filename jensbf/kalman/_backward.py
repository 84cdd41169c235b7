"""The ensemble Rauch–Tung–Striebel step: regress one cycle's members on their own forecasts.

The regression is a ridge whose strength each coordinate takes from its marginal likelihood. It vanishes where the
ensemble is large or the dynamics exact, and otherwise keeps sampling noise from passing for information.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.kernels import linalg
from .._base.kernels.compute import divide, matmul

# Ridges to choose from, relative to the largest eigenvalue.
_RIDGES = 10.0 ** np.arange(-9, 3.1, 0.5)
# Below 1 a stochastic EnKF's smoother is worse than its filter on Lorenz-96. Above 3 all gain less.
_DAMPING = 2.0
_ROUNDINGS = 64


def _ridge(squares: Float[Array, "rank"], explained: Float[Array, "rank targets"], rest: Array, size: int) -> Array:
    """For each target, from the predictors' eigenvalues and the target's squared projections and remainder."""
    ridges = jnp.maximum(squares.max(), 1e-20) * jnp.asarray(_RIDGES, squares.dtype)
    widened = 1 + squares[None] / ridges[:, None]
    misfit = matmul(1 / widened, explained) + rest[None]
    cost = (size - 1) * jnp.log(misfit + 1e-30) + jnp.log(widened).sum(1, keepdims=True)
    return ridges[cost.argmin(0)]


def gain(
    predictors: Float[Array, "members inputs"],
    targets: Float[Array, "members targets"],
    most_missed: Array | float = 1.0,
    least_missed: float = 0.0,
) -> tuple[Float[Array, "inputs rank"], Float[Array, "rank targets"]]:
    """Two factors of the regression between anomalies. The predictors should be standardised.

    `most_missed` and `least_missed` bound the share of a target's variance that counts as the fit's error, and so
    the damping.
    """
    size, inputs = predictors.shape
    if inputs > 2 * size:
        squares, u = linalg.eigh(matmul(predictors, predictors.T))
        # Squaring has turned the smallest directions into rounding error.
        values = jnp.sqrt(jnp.where(squares > 4 * jnp.finfo(squares.dtype).eps * squares.max(), squares, 0))
        v = divide(matmul(predictors.T, u), values[None])
    else:
        u, values, vt = linalg.svd(predictors)
        v = vt.T
    scale = jnp.sqrt((targets**2).mean(0, keepdims=True))
    unit = divide(targets, scale)
    projected = matmul(u.T, unit)
    ridge = _ridge(values**2, projected**2, ((unit - matmul(u, projected)) ** 2).sum(0), size)
    # What the fit misses when a member is left out is an error that each step back would amplify. So it damps too.
    kept = values[:, None] ** 2 / (values[:, None] ** 2 + ridge[None])
    leverage = matmul(u**2, kept) + 1 / size
    missed = (((unit - matmul(u, kept * projected)) / jnp.maximum(1 - leverage, 1e-4)) ** 2).mean(0)
    ridge += _DAMPING * jnp.maximum(jnp.minimum(missed, most_missed), least_missed) * (values**2).sum() / size
    return v, values[:, None] / (values[:, None] ** 2 + ridge[None]) * projected * scale


def gain_each(
    predictors: Float[Array, "places inputs members"],
    targets: Float[Array, "places targets members"],
    least_missed: float = 0.0,
) -> Float[Array, "places targets inputs"]:
    """`gain` for many places, each with its own predictors."""
    return jax.vmap(lambda own, targets: matmul(*gain(own.T, targets.T, 1.0, least_missed)).T)(predictors, targets)


def corrected(
    anomalies: Float[Array, "members state"],
    fitted: Float[Array, "members state"],
    smoothed: Float[Array, "members state"],
) -> Float[Array, "members state"]:
    """Swap the part of the anomalies that the forecast explains for the same function of the smoothed members.

    A filter may have mixed its members, so the two are not paired. The variance is therefore set to that of the
    Rauch–Tung–Striebel formula, and never above the filter's own, which inflation would otherwise compound into.
    """
    shift = smoothed.mean(0, keepdims=True)
    residual, later = anomalies - fitted, smoothed - shift
    before, shrinkage = (anomalies**2).sum(0), 2 * (residual * fitted).sum(0)
    # After a vague start, rounding in this term would outweigh the whole smoothed variance.
    unexplained = (residual**2).sum(0) + jnp.where(
        jnp.abs(shrinkage) > _ROUNDINGS * jnp.finfo(before.dtype).eps * before, shrinkage, 0
    )
    wanted = jnp.minimum(jnp.maximum(unexplained, 0) + (later**2).sum(0), before)
    joined = residual + later
    return shift + joined * jnp.sqrt(divide(wanted, (joined**2).sum(0)))[None]
