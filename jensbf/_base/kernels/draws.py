"""Normal draws that compile to one fused loop.

JAX runs the rounds of its Threefry generator as a loop on the CPU, with a pass over memory for each.
Written out, the same generator (Salmon et al. 2011) fuses with its consumer. A draw depends on the key and on
its own position alone, so a shard of an array can be drawn without the rest.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ..data.checks import GENERATOR
from .compute import polynomial, stored

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)
_SHORT_ROW = 32
# sin(x) / x in powers of x², exact to float32 within ±π/2.
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(6))]


@functools.partial(jax.jit, inline=True)
def threefry(
    words: UInt32[Array, "2"] | tuple[Array, ...], left: UInt32[Array, "*shape"], right: UInt32[Array, "*shape"]
) -> tuple[UInt32[Array, "*shape"], UInt32[Array, "*shape"]]:
    """Threefry-2x32 with 20 rounds, of the counters (left, right)."""
    # In `lax`, which traces several times faster than the operators.
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    left, right = lax.add(left, schedule[0]), lax.add(right, schedule[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = lax.add(left, right)
            up, down = lax.shift_left(right, np.uint32(bits)), lax.shift_right_logical(right, np.uint32(32 - bits))
            right = lax.bitwise_xor(lax.bitwise_or(up, down), left)
        left = lax.add(left, schedule[group % 3])
        right = lax.add(right, lax.add(schedule[(group + 1) % 3], np.uint32(group)))
    return left, right


def _uniform(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Float32, strictly between 0 and 1."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def streams(key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[UInt32[Array, "..."], ...]:
    """What `next_uniform` needs of each element: the key's two words, and its position."""
    words, positions = jax.random.key_data(key)[-2:], jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return jnp.broadcast_to(words[0], shape), jnp.broadcast_to(words[1], shape), positions


def next_uniform(stream: tuple[UInt32[Array, "*shape"], ...], row: UInt32[Array, ""]) -> Float[Array, "*shape"]:
    """Uniform draws in float32. Each `row` gives new ones."""
    return _uniform(threefry(stream[:2], jnp.broadcast_to(row, stream[2].shape), stream[2])[0])


def uniform(key: PRNGKeyArray, row: UInt32[Array, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    return next_uniform(streams(key, shape), row)


def _box_muller(words: UInt32[Array, "2"], rows: Array, columns: Array, dtype: Any) -> Float[Array, "..."]:
    """With the angle folded into ±π/2."""
    high, low = threefry(words, rows, columns)
    if jnp.dtype(dtype) == jnp.float64:
        more_high, more_low = threefry(words, ~rows, columns)
        radial, angular = (
            (first.astype(dtype) * 2.0**20 + (second >> 12).astype(dtype) + 0.5) * 2.0**-52
            for first, second in ((high, more_high), (low, more_low))
        )
        sine = jnp.sin(math.pi * (angular - 0.5))
    else:
        radial, angular = _uniform(high), _uniform(low)
        angle = math.pi * (angular - 0.5)
        sine = angle * polynomial(_SINE_SERIES, angle**2)
    return (jnp.sqrt(-2 * jnp.log(radial)) * sine).astype(dtype)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any, first_column: Array | int = 0) -> Float[Array, "..."]:
    """Standard normal draws. `first_column` is where this shard starts along the flattened trailing axes."""
    height, width = shape[0], math.prod(shape[1:])
    words, first = jax.random.key_data(key)[-2:], jnp.asarray(first_column, jnp.uint32)

    def as_matrix() -> Array:
        rows, columns = (lax.broadcasted_iota(jnp.uint32, (height, width), axis) for axis in (0, 1))
        return _box_muller(words, rows, columns + first, dtype).reshape(shape)

    def as_vector() -> Array:
        """A branch is the one boundary that no version of XLA fuses across."""
        place = jnp.arange(height * width, dtype=jnp.uint32)
        return lax.cond(
            lax.optimization_barrier(jnp.array(True)),
            lambda: _box_muller(words, place // np.uint32(width), place % np.uint32(width) + first, dtype),
            lambda: jnp.full(place.shape, words[0] + first, dtype),
        ).reshape(shape)

    # Short rows leave the CPU's lanes empty, unless a whole number of them fills the lanes.
    ragged = width < _SHORT_ROW and width.bit_count() > 1 and height * width > _SHORT_ROW
    return lax.platform_dependent(cpu=as_vector, default=as_matrix) if ragged else as_matrix()


def stored_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """`normal`, for draws that are read more than once."""
    return stored(normal(key, shape, dtype))


def large_count(
    key: PRNGKeyArray, mean: Float[Array, "*shape"], chance: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Binomial draws with a mean of hundreds or more, or Poisson ones where `chance` is 0.

    It is the Cornish–Fisher expansion to the fourth cumulant. A rejection sampler's log-factorials cancel in float32.
    """
    z, std = normal(key, (1, mean.size), mean.dtype).reshape(mean.shape), jnp.sqrt(mean * (1 - chance))
    third, fourth = 1 - 2 * chance, 1 - 6 * chance * (1 - chance)
    # The last term takes out the variance that rounding adds.
    fine = fourth * (z**3 - 3 * z) / 24 - third**2 * (2 * z**3 - 5 * z) / 36 - z / 24
    return jnp.floor(mean) + jnp.round(mean % 1 + std * z + third * (z**2 - 1) / 6 + fine / std)


def stratified_normal(key: PRNGKeyArray, values: Float[Array, "members"]) -> Float[Array, "members"]:
    """A standard normal draw for each value, such that any run of neighbouring values covers the normal evenly.

    It is a randomly shifted golden-ratio sequence along their ranks, so each draw alone has the exact law.
    """
    sequence = jax.random.bits(key, dtype=jnp.uint32) + _GOLDEN * jnp.arange(len(values), dtype=jnp.uint32)
    draws = jax.scipy.special.ndtri(_uniform(sequence))
    return jnp.zeros_like(values).at[jnp.argsort(values)].set(draws.astype(values.dtype), unique_indices=True)


def _is_default(key: PRNGKeyArray) -> bool:
    return str(jax.random.key_impl(key)) == GENERATOR and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]


def _derived(key: PRNGKeyArray, counters: UInt32[Array, "keys"]) -> PRNGKeyArray:
    words = jnp.stack(threefry(jax.random.key_data(key), jnp.zeros_like(counters), counters), -1)
    return jax.random.wrap_key_data(lax.optimization_barrier(words), impl=GENERATOR)


def fold_in(key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    """`jax.random.fold_in`, without its loop."""
    return (
        _derived(key, jnp.asarray(number).astype(jnp.uint32)) if _is_default(key) else jax.random.fold_in(key, number)
    )


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """`jax.random.split`, without its loop."""
    return _derived(key, jnp.arange(count, dtype=jnp.uint32)) if _is_default(key) else jax.random.split(key, count)


def one_uniform(key: PRNGKeyArray, dtype: Any) -> Float[Array, ""]:
    """`jax.random.uniform`, without its loop."""
    if not _is_default(key) or jnp.dtype(dtype) != jnp.float32:
        return jax.random.uniform(key, dtype=dtype)
    left, right = threefry(jax.random.key_data(key), jnp.uint32(0), jnp.uint32(0))
    return stored(((left ^ right) >> 9).astype(dtype) * 2.0**-23)


def stream_key(key: PRNGKeyArray, purpose: bytes) -> PRNGKeyArray:
    """A key for one purpose (four letters), so that a truth and a filter given one key share no noise."""
    return fold_in(key, np.uint32(int.from_bytes(purpose)))
