"""(I + G)^(−1/2) by products alone, for a batch of G whose eigenvalues lie between 0 and a known bound."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.kernels.compute import any_in_batch, matmul
from ._algebra import STIFF

# The bound is rounded up to one of these, whose coefficients are worked out ahead.
_BOUNDS = STIFF * 2.0 ** np.arange(-20, 0.1, 0.5)
_ROUNDINGS = 8


def _tolerance(dtype: np.dtype) -> float:
    return _ROUNDINGS * float(jnp.finfo(dtype).eps)


@functools.cache
def _series(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """For each bound: the Chebyshev coefficients of (1 + λ)^(−1/2) and −1/(1 + λ), in pairs, and how many count."""
    ratios = _BOUNDS / (1 + np.sqrt(1 + _BOUNDS)) ** 2
    pairs = np.ceil(np.log(_tolerance(dtype) * np.minimum(_BOUNDS, 1)) / np.log(ratios) / 2).astype(np.int32)
    orders, nodes = np.arange(2 * pairs.max()), 8 * pairs.max()
    eigenvalues = _BOUNDS[:, None] * np.sin(np.pi * np.arange(nodes) / nodes) ** 2
    root = 2 / nodes * np.fft.rfft(np.expm1(-np.log1p(eigenvalues) / 2)).real[:, orders]
    inverse = -2 * ratios[:, None] ** orders / np.sqrt(1 + _BOUNDS[:, None])
    table = np.where((orders < 2 * pairs[:, None])[..., None], np.stack([root, inverse], 2), 0)
    return table.reshape(len(table), -1, 2, 2).astype(dtype), pairs


def on_vectors(times_gram: Callable[[Array], Array], vectors: Array, bound: Float[Array, ""]) -> tuple[Array, Array]:
    """((I + G)^(−1/2) − I) G⁻¹ and (I + G)⁻¹, applied to the vectors. One product a term serves both.

    With X = I − 2G/bound, the recurrence carries (Tₖ(X) − I) G⁻¹ times the vectors. Unlike Tₖ(X) itself, that is
    small along the directions that the data settle, so rounding does not swamp them.
    """
    rung = (bound > _BOUNDS[:-1].astype(bound.dtype)).sum()
    table, pairs, scale = (
        jnp.asarray(each)[rung] for each in (*_series(vectors.dtype), (2 / _BOUNDS).astype(bound.dtype))
    )

    def following(before: Array, current: Array) -> Array:
        return jax.lax.optimization_barrier(2 * (current - scale * (times_gram(current) + vectors)) - before)

    def added(k: Array | int, even: Array, odd: Array) -> Array:
        coefficients = jax.lax.dynamic_index_in_dim(table, k, keepdims=False).reshape(2, 2, *(1,) * odd.ndim)
        return coefficients[0] * even[None] + coefficients[1] * odd[None]

    # Two terms a pass overwrite their own arrays, where one would have to swap them.
    def add_terms(carry: tuple) -> tuple:
        k, even, odd, totals = carry
        even = following(even, odd)
        odd = following(odd, even)
        return k + 1, even, odd, totals + added(k, even, odd)

    first = jnp.zeros_like(vectors), -scale * vectors
    start = (jnp.int32(1), *first, added(0, *first))
    totals = jax.lax.while_loop(lambda carry: any_in_batch(carry[0] < pairs), add_terms, start)[-1]
    return totals[0], totals[1]


def on_many_rows(
    gram: Float[Array, "batch size size"], rows: Float[Array, "batch rows size"], bound: Float[Array, ""]
) -> Float[Array, "batch rows size"]:
    """The rows times (I + G)^(−1/2), by Newton–Schulz steps with the scaling of Chen and Chow (2014).

    Each step multiplies the rows by a matrix H, and I + G by H², until that is I. Their number grows with log(bound).
    """
    identity, tolerance = jnp.eye(gram.shape[1], dtype=gram.dtype)[None], _tolerance(gram.dtype)

    def factor(matrix: Array, low: Array) -> tuple[Array, Array]:
        """H, and where it takes the least root of an eigenvalue. The greatest stays at most 1."""
        stretch = jnp.sqrt(3 / (1 + low + low**2))
        step = 1.5 * stretch * identity - 0.5 * stretch**3 * matrix
        return jax.lax.optimization_barrier(step), stretch * low * (3 - (stretch * low) ** 2) / 2

    def advance(carry: tuple) -> tuple:
        matrix, rows, step, low = carry
        matrix = matmul(matmul(step, matrix), step)
        step, low = factor(matrix, low)
        return matrix, matmul(rows, step), step, low

    # Rounding may have put an eigenvalue a little outside its range.
    top = (1 + bound) * (1 + tolerance)
    matrix = (identity + gram) / top
    step, low = factor(matrix, jax.lax.rsqrt(top))
    start = (matrix, matmul(rows, step), step, low)
    rows = jax.lax.while_loop(lambda carry: any_in_batch(carry[3] < 1 - tolerance), advance, start)[1]
    return rows / jnp.sqrt(top)
