"""Scores. Series have cycles on the leading axis, may be PyTrees, and give one score for each cycle."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ._base.data import checks
from ._base.data.arrays import as_array, as_tree, shapes
from ._base.manual import See

__all__ = ["crps", "rank_histogram", "rmse", "smooth", "smoothed_rmse", "spread"]


def _flat(tree: PyTree, leading: int) -> Array:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    leaves = [leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.astype(float) for leaf in leaves]
    return jnp.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], -1)


def rmse(estimate: PyTree, truth: PyTree) -> Float[Array, "cycles"]:
    """The root mean square error over the coordinates that are not land. The field's score is its mean over time.

    Args:
        estimate: a state for each cycle, such as `result.mean`.
        truth: the true states, in the same shape.
    """
    estimate, truth = as_tree("estimate", estimate), as_tree("truth", truth)
    if shapes(estimate) != shapes(truth):
        raise See.ARGUMENTS.bad_value(
            f"`truth`: got shape {shapes(truth)}, expected the estimate's, {shapes(estimate)}."
        )
    errors, sea = _flat(estimate, 1) - _flat(truth, 1), ~jnp.isnan(_flat(truth, 1))
    return jnp.sqrt(jnp.mean(errors**2, 1, where=sea))


def spread(std: PyTree) -> Float[Array, "cycles"]:
    """The root mean variance over the coordinates. In a calibrated filter it matches the RMSE.

    Args:
        std: standard deviations for each cycle, such as `result.std`.
    """
    return jnp.sqrt(jnp.nanmean(_flat(as_tree("std", std), 1) ** 2, 1))


def smooth(series: Any, *, window: int = 50) -> Float[Array, "*batch cycles"]:
    """The mean of the last `window` values along the last axis, or of all so far if there are fewer.

    Args:
        series: an array with time on its last axis.
        window: the number of values to average.
    """
    series, window = as_array("series", series), checks.count("window", window)
    series = _flat(series, series.ndim - 1)
    lead = (1,) * (series.ndim - 1)
    totals = jax.lax.reduce_window(
        series, 0.0, jax.lax.add, (*lead, window), (*lead, 1), [(0, 0)] * len(lead) + [(window - 1, 0)]
    )
    return totals / jnp.arange(1, series.shape[-1] + 1, dtype=series.dtype).clip(max=window).reshape(*lead, -1)


def smoothed_rmse(estimate: PyTree, truth: PyTree, *, window: int = 50) -> Float[Array, "cycles"]:
    """The paper's score: `rmse` under a trailing moving average.

    Args:
        estimate: a state for each cycle, such as `result.mean`.
        truth: the true states, in the same shape.
        window: the number of cycles to average.
    """
    return smooth(rmse(estimate, truth), window=window)


def _errors(ensembles: PyTree, truth: PyTree) -> Float[Array, "cycles members state"]:
    ensembles, truth = as_tree("ensembles", ensembles), as_tree("truth", truth)
    got = [leaf.shape[:1] + leaf.shape[2:] if leaf.ndim > 1 else None for leaf in jax.tree.leaves(ensembles)]
    if got != [leaf.shape for leaf in jax.tree.leaves(truth)]:
        raise See.ARGUMENTS.bad_value(
            f"`ensembles`: got shape {shapes(ensembles)}, expected (cycles, members, ...) "
            f"for a truth of {shapes(truth)}."
        )
    return _flat(ensembles, 2) - _flat(truth, 1)[:, None]


def _shares(log_weights: Any, errors: Array) -> Float[Array, "cycles members state"]:
    log_weights = jnp.zeros(errors.shape[:2]) if log_weights is None else as_array("log_weights", log_weights)
    if log_weights.shape != errors.shape[:2]:
        raise See.ARGUMENTS.bad_value(f"`log_weights`: got shape {log_weights.shape}, expected {errors.shape[:2]}.")
    return jnp.broadcast_to(jax.nn.softmax(jnp.asarray(log_weights, errors.dtype))[..., None], errors.shape)


def crps(ensembles: PyTree, truth: PyTree, *, log_weights: Any = None) -> Float[Array, "cycles"]:
    """The continuous ranked probability score of (cycles, members, ...) ensembles, averaged over coordinates.

    Args:
        ensembles: such as `result.saved["ensemble"]`.
        truth: the true state in each cycle.
        log_weights: of the members in each cycle; equal by default.
    """
    errors = _errors(ensembles, truth)
    errors, shares = jax.lax.sort((errors, _shares(log_weights, errors)), dimension=1)
    below = jnp.cumsum(shares, 1) - shares / 2
    return 2 * jnp.nanmean((shares * errors * jnp.where(errors > 0, 1 - below, -below)).sum(1), 1)


def rank_histogram(ensembles: PyTree, truth: PyTree, *, key: PRNGKeyArray | None = None) -> Int[Array, "members+1"]:
    """How often the truth has each rank among equally weighted members. Flat means calibrated.

    Ties are broken at random with a `key`, and otherwise take the middle rank. Failed (NaN) cycles are not counted.

    Args:
        ensembles: of shape (cycles, members, ...).
        truth: the true state in each cycle.
        key: a JAX random key, such as `jax.random.key(0)`.
    """
    errors = _errors(ensembles, truth)
    ties = (errors == 0).sum(1)
    extra = ties // 2 if key is None else jax.random.randint(checks.random_key(key), ties.shape, 0, ties + 1)
    counted = jnp.isfinite(errors).all(1).astype(jnp.int32)
    return jnp.zeros(errors.shape[1] + 1, jnp.int32).at[(errors < 0).sum(1) + extra].add(counted)
