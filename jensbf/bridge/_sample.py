"""Sampling from data with the point-started bridge."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.data.arrays import as_array, as_state
from .._base.kernels.compute import centre, matmul
from .._base.layout import Layout
from .._base.manual import See
from .._base.tracing.cache import compiled
from .._base.tracing.traced import cast
from ._point import PointBridge, Word, shaped


def as_log_weights(name: str, log_weights: Any, size: int, dtype: Any) -> Float[Array, "size"]:
    if log_weights is None:
        return jnp.zeros(size, dtype)
    log_weights = as_array(name, log_weights)
    if log_weights.shape != (size,):
        raise See.ARGUMENTS.bad_value(f"`{name}`: got shape {log_weights.shape}, expected {(size,)}.")
    if not checks.is_traced(log_weights) and not np.isfinite(np.max(np.asarray(log_weights))):
        raise See.ARGUMENTS.bad_value(f"`{name}`: got NaN, +inf or only -inf, expected at least one finite log-weight.")
    return jnp.asarray(log_weights, dtype)


def weighted_data(data: Any, log_weights: Any) -> tuple[Float[Array, "members state"], Float[Array, "members"], Layout]:
    data = as_state("data", data)
    layout = Layout.of_ensemble("data", data)
    flat = layout.flatten(data)
    return flat, as_log_weights("log_weights", log_weights, len(flat), layout.dtype), layout


@compiled
def _sample(
    bridge: PointBridge,
    data: Array,
    log_weights: Array,
    samples: int,
    key: PRNGKeyArray,
    layout: Layout,
    paths: bool,
) -> PyTree:
    bridge_key, order_key = jax.random.split(key)
    drawn, _ = cast(bridge, layout.dtype).run(data, log_weights, samples, bridge_key, layout, paths=paths)
    if bridge.sampler == "exact":
        # Its systematic draw follows the order of the data.
        drawn = jax.random.permutation(order_key, drawn, axis=-2)
    return layout.unflatten(drawn)


def sample(
    data: PyTree,
    samples: int,
    *,
    key: PRNGKeyArray,
    steps: int = 100,
    log_weights: Any = None,
    diffusion: Any = 1.0,
    sampler: str = "euler",
    start: Any = "origin",
    temperature: Any = None,
    clip: Any = None,
    paths: bool = False,
) -> PyTree:
    """Draw new samples that resemble `data`. The defaults are the paper's Algorithm 1.

    Args:
        data: examples on the leading axis.
        samples: how many to draw.
        key: a JAX random key, such as `jax.random.key(0)`.
        log_weights: of the examples; equal by default.
        paths: return all `steps + 1` times, on a new leading axis.

    The other options are those of `EnSBF`, but `diffusion="auto"` is one bridge with a fixed multiple of the data's
    covariance. At 100 steps, its last one adds a kernel density estimate's noise.
    """
    bridge = PointBridge(steps, sampler, diffusion, start, temperature, clip)
    flat, log_weights, layout = weighted_data(data, log_weights)
    samples = checks.count("samples", samples)
    return _sample(bridge, flat, log_weights, samples, checks.random_key(key), layout, bool(paths))


def drift(
    t: Any,
    x: Float[Array, "samples state"],
    data: Float[Array, "members state"],
    *,
    log_weights: Any = None,
    diffusion: Any = 1.0,
    start: Any = "origin",
    temperature: Any = None,
    clip: Any = None,
) -> Float[Array, "samples state"]:
    """The drift that `sample` integrates, at time 0 ≤ t < 1 and at each row of `x`.

    Args:
        t: the artificial time.
        x: positions, on the leading axis.
        data: examples on the leading axis. This and the other arguments are those of `sample`.
    """
    flat, log_weights, layout = weighted_data(data, log_weights)
    bridge = cast(PointBridge(1, "euler", diffusion, start, temperature, clip), layout.dtype)
    t, x = time_and_points(t, x, layout)
    mean = flat.mean(0)[None]
    offset = x - t * mean - (1 - t) * bridge.origin(flat, layout)[None]
    if isinstance(bridge.diffusion, Word):
        frame = shaped(flat, log_weights, layout)
        white_end = bridge.denoise(t, matmul(offset, frame.inverse), centre(frame.white)[1], log_weights)
        end = mean + matmul(white_end, frame.axes)
    else:
        scale = bridge.scale(layout)[None]
        scale = jnp.where(scale > 0, scale, 1)
        end = mean + scale * bridge.denoise(t, offset / scale, (flat - mean) / scale, log_weights)
    return layout.unflatten((end - x) / (1 - t))


def time_and_points(t: Any, x: Any, layout: Layout) -> tuple[Float[Array, ""], Float[Array, "samples state"]]:
    x = as_state("x", x)
    if tuple(leaf.shape[1:] for leaf in jax.tree.leaves(x)) != layout.shapes:
        got = jax.tree.map(jnp.shape, x)
        raise See.ARGUMENTS.bad_value(f"`x`: got shape {got}, expected rows shaped like the data's, {layout.shapes}.")
    if not checks.is_traced(t) and t == 1:
        raise See.ARGUMENTS.bad_value("`t`: got 1, where the drift is singular; expected 0 ≤ t < 1.")
    return checks.number("t", t, at_least=0, at_most=1).astype(layout.dtype), layout.flatten(x)
