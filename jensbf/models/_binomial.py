"""Binomial draws for models of counts."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.data import checks
from .._base.kernels.compute import any_in_batch, flat_elementwise, where_needed
from .._base.kernels.draws import large_count, next_uniform, streams

# A count with this mean exceeds the number of terms less than once in 10⁸ draws.
_MEAN_PER_PART, _TERMS = 20.0, 50
_LARGEST_MEAN = 400.0


def _invert(u: Array, n: Array, p: Array) -> Array:
    """Written out term by term, so that it compiles to one loop."""
    odds = p / (1 - p)
    mass = total = jnp.exp(n * jnp.log1p(-p))
    count = jnp.zeros_like(u)
    for k in range(_TERMS):
        # Rounding can keep the total just below u, so a negligible tail ends the search.
        count += jnp.where((u > total) & ((mass > 1e-8) | (k < n * p)), 1.0, 0.0).astype(u.dtype)
        mass *= odds * ((n - k) * (1 / (k + 1)))
        total += mass
    return jnp.minimum(count, n)


@flat_elementwise
def _in_parts(n: Array, p: Array, *stream: Array) -> Array:
    """A sum of draws with small means. The whole loop is flat, or XLA would give `_invert` the caller's shape."""

    def add_part(carry: tuple) -> tuple:
        index, remaining, count = carry
        part = jnp.minimum(remaining, jnp.floor(_MEAN_PER_PART / p))
        return index + 1, remaining - part, count + _invert(next_uniform(stream, index).astype(n.dtype), part, p)

    start = (jnp.uint32(0), n, jnp.zeros_like(n))
    return jax.lax.while_loop(lambda carry: any_in_batch(carry[1] > 0), add_part, start)[2]


def binomial(key: PRNGKeyArray, n: Any, p: Any) -> Array:
    """Successes in `n` trials of chance `p`, as floats.

    For means up to a few hundred it inverts the distribution, which is many times faster over a whole ensemble.
    Above that it uses an expansion, whose probabilities are within 1e-5, for a population of any size.
    It gives NaN for a negative `n`, or a `p` outside [0, 1].

    Args:
        key: a JAX random key, such as `jax.random.key(0)`.
        n: the numbers of trials.
        p: the chances of success, which broadcast against `n`.
    """
    key, dtype = checks.random_key(key), jnp.result_type(float, jnp.asarray(p) * 1.0)
    n, chance = jnp.broadcast_arrays(jnp.floor(jnp.asarray(n, dtype)), jnp.asarray(p, dtype))
    valid = (n >= 0) & (n < jnp.inf) & (chance >= 0) & (chance <= 1)
    rarer = jnp.where(valid, jnp.minimum(chance, 1 - chance), 0)
    large = valid & (n * rarer > _LARGEST_MEAN)
    count = _in_parts(jnp.where(valid & ~large, n, 0), rarer, *streams(key, n.shape))
    count = where_needed(large, lambda: large_count(key, n * rarer, rarer), count)
    return jnp.where(valid, jnp.where(chance > 0.5, n - count, count), jnp.nan)
