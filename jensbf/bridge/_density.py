"""The Schrödinger–Föllmer sampler for a target whose density is known."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.data.arrays import as_state
from .._base.kernels.compute import map_blocks
from .._base.kernels.draws import normal
from .._base.manual import See
from .._base.status import raise_if_failed, status_of
from .._base.tracing.cache import fresh_jit
from .._base.tracing.user_functions import call_for_array

_DRAWS_PER_BLOCK = 2**18


@fresh_jit
def _sample(
    log_density: Callable,
    start: Array,
    diffusion: Array,
    samples: int,
    steps: int,
    draws: int,
    key: PRNGKeyArray,
) -> Array:
    dtype, size = start.dtype, start.size

    def log_ratio(u: Array) -> Array:
        """Of the target to the reference Gaussian, in units of the diffusion."""
        point = start + diffusion * u.reshape(start.shape)
        return call_for_array("log_density", log_density, (), point, inputs=()).astype(dtype) + 0.5 * (u**2).sum()

    def pull(x: Array, key: PRNGKeyArray, remaining: Array) -> Array:
        # Gaussian integration by parts turns the gradient into a weighted mean of the draws.
        half = normal(key, (-(-draws // 2), size), dtype)
        z = jnp.concatenate([half, -half])
        log_weights = jax.vmap(log_ratio)(x[None] + jnp.sqrt(remaining) * z)
        # With no draw inside the support there is nothing to steer by in this step.
        log_weights = jnp.where(log_weights.max() == -jnp.inf, 0, log_weights)
        return (jax.nn.softmax(log_weights)[:, None] * z).sum(0) / jnp.sqrt(remaining)

    def step(x: Array, at: tuple) -> tuple[Array, None]:
        t, key = at
        draw_key, noise_key = jax.random.split(key)
        keys = jax.random.key_data(jax.random.split(draw_key, samples))
        each = jax.vmap(lambda x, words: pull(x, jax.random.wrap_key_data(words, impl=jax.random.key_impl(key)), 1 - t))
        drift = map_blocks(lambda rows: each(*rows), (x, keys), _DRAWS_PER_BLOCK, draws * size)
        return x + drift / steps + normal(noise_key, x.shape, dtype) / math.sqrt(steps), None

    times = jnp.arange(steps, dtype=dtype) / steps
    x, _ = jax.lax.scan(step, jnp.zeros((samples, size), dtype), (times, jax.random.split(key, steps)))
    return jax.vmap(lambda u: start + diffusion * u.reshape(start.shape))(x)


def sample_density(
    log_density: Callable,
    start: Any,
    samples: int,
    *,
    key: PRNGKeyArray,
    steps: int = 100,
    draws: int = 256,
    diffusion: Any = 1.0,
) -> Float[Array, "samples ..."]:
    """Sample from an unnormalised density without its gradient.

    Args:
        log_density: `log_density(x) -> scalar`.
        start: the point that the paths leave. It fixes the shape of x; put it near the target's centre.
        samples: how many to draw.
        key: a JAX random key, such as `jax.random.key(0)`.
        steps: of artificial time.
        draws: Gaussian draws for each estimate of the drift.
        diffusion: a number or an array like `start`. It should be at least the target's spread.
    """
    start = as_state("start", start)
    diffusion = checks.number("diffusion", diffusion, above=0, scalar=False).astype(start.dtype)
    if diffusion.shape not in ((), start.shape):
        raise See.ARGUMENTS.bad_value(f"`diffusion`: got shape {diffusion.shape}, expected a number or {start.shape}.")
    sizes = (
        checks.count("samples", samples),
        checks.count("steps", steps),
        checks.count("draws", draws, 2),
    )
    drawn = _sample(checks.function("log_density", log_density), start, diffusion, *sizes, checks.random_key(key))
    finite = jnp.isfinite(drawn).all()
    if not checks.is_traced(finite) and not finite:
        raise See.ARGUMENTS.bad_value(
            "`log_density`: got NaN or +inf at some point, expected finite values or -inf everywhere."
        )
    return raise_if_failed(status_of(jnp.int32(0), [jnp.array(True), finite]), drawn)
