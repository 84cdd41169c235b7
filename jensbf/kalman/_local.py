"""The square-root update at many places at once, as batched products.

A place has a few rows of anomalies, one for each level and variable, and one transform for them all. A patch is some
places that draw their observations from one list, each with its own weights on their precisions.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.kernels.compute import matmul, where_needed
from . import _inverse_root
from ._algebra import STIFF, transform

_MOST_WRITTEN_OUT = 32
# For choosing a method: the usual length of a series, and the products that form the whole transform instead.
_TERMS, _PRODUCTS = 16, 9
# The time of an operation in a patch's products, and in a series at each place, against one in a place's Gram matrix.
_IN_A_PATCH, _IN_A_SERIES = 0.5, 1.5


def _costs_at_a_place(obs: int, members: int, rows: int) -> tuple[float, float]:
    """By a series on each row, and by the whole transform."""
    size = min(obs, members)
    return obs * members * size + _IN_A_SERIES * _TERMS * rows * size**2, (obs + _PRODUCTS * members) * members**2


def patch_pays(places: int, shared: int, own: int, members: int, rows: int) -> bool:
    """Whether places that have `own` observations each, and `shared` together, are faster as a patch."""
    together = _IN_A_PATCH * shared**2 * (_TERMS * rows + members / places)
    return places > 1 and together < min(_costs_at_a_place(own, members, rows))


def transform_each(
    anomalies: Float[Array, "state *rows members"],
    st: Float[Array, "state obs members"],
    innovation: Float[Array, "state obs"],
) -> Float[Array, "state *rows members"]:
    """`transform` for many coordinates, each with its own Sᵀ and δ, and maybe several rows of anomalies.

    A few rows take a short series, in observation space if that is the smaller one. Many take the whole transform.
    Either is far faster than a decomposition.

    Args:
        anomalies: each coordinate's members less their mean.
        st: for each coordinate, Sᵀ of the observations near it, times the root of their taper.
        innovation: δ of the same observations, scaled alike.
    """
    (obs, members), innovations = st.shape[1:], innovation[:, None]
    rows = anomalies.reshape(len(anomalies), -1, members)
    by_series, by_matrix = _costs_at_a_place(obs, members, rows.shape[1])
    few_obs = obs < members and by_series < by_matrix
    gram = matmul(st, st.mT) if few_obs else matmul(st.mT, st)
    bound = jnp.sqrt(_dot(*2 * [gram.reshape(len(gram), -1)]))
    stiff = ~(bound <= STIFF)
    gram, largest = jnp.where(stiff[:, None, None], 0, gram), jnp.where(stiff, 0, bound).max()
    if few_obs:
        change, solved = _series_each(gram, matmul(rows, st.mT), largest)
        change, shift = matmul(change, st), _dot(solved, innovations)
    elif by_series < by_matrix:
        change, solved = _series_each(gram, rows, largest)
        change, shift = matmul(change, gram), _dot(solved, matmul(innovations, st))
    else:
        both = _inverse_root.on_many_rows(gram, jnp.concatenate([rows, matmul(innovations, st)], 1), largest)
        change, shift = jnp.where(bound[:, None, None] > 0, both[:, :-1] - rows, 0), _dot(both, both[:, -1:])[:, :-1]
    increments = change + shift[..., None] / math.sqrt(members - 1)
    return where_needed(stiff, lambda: _by_svd(rows, st, innovation), increments).reshape(anomalies.shape)


def _dot(a: Array, b: Array) -> Array:
    return jnp.einsum("...k,...k->...", a, b, precision=jax.lax.Precision.HIGHEST)


def _by_svd(rows: Array, st: Array, innovation: Array) -> Array:
    return jax.vmap(transform)(rows.mT, st.mT, innovation).mT


def _series_each(gram: Array, vectors: Array, bound: Array) -> tuple[Array, Array]:
    if gram.shape[1] > _MOST_WRITTEN_OUT:
        return _inverse_root.on_vectors(lambda rows: matmul(rows, gram), vectors, bound)
    # With the batch last, small matrices fill the lanes. A library call for each would cost far more.
    gram, vectors = (jax.lax.optimization_barrier(each).transpose(1, 2, 0) for each in (gram, vectors))

    def times_gram(rows: Array) -> Array:
        column, row = (functools.partial(jax.lax.index_in_dim, x, axis=axis) for x, axis in ((rows, 1), (gram, 0)))
        return functools.reduce(jax.lax.add, (jax.lax.mul(column(k), row(k)) for k in range(len(gram))))

    change, solved = _inverse_root.on_vectors(times_gram, vectors, bound)
    return change.transpose(2, 0, 1), solved.transpose(2, 0, 1)


def transform_patches(
    anomalies: Float[Array, "patches places *rows members"],
    st: Float[Array, "patches obs members"],
    innovation: Float[Array, "patches obs"],
    weights: Float[Array, "patches places obs"],
) -> Float[Array, "patches places *rows members"]:
    """`transform` at each place, with the observations' precisions multiplied by its `weights`."""
    (patches, places, obs), members = weights.shape, st.shape[2]
    rows = anomalies.reshape(patches, places, -1, members)

    def at_one_place(rows: Array, st: Array, innovation: Array, weights: Array) -> tuple[Array, Array, Array]:
        root = jnp.sqrt(weights)
        return rows, root[..., None] * st, root * innovation

    if not patch_pays(places, obs, obs, members, rows.shape[2]):
        apart = jax.vmap(at_one_place, (1, None, None, 1), 1)(rows, st, innovation, weights)
        return transform_each(*(each.reshape(-1, *each.shape[2:]) for each in apart)).reshape(anomalies.shape)

    def each_row(values: Array, matrix: Array) -> Array:
        return matmul(values.reshape(patches, -1, values.shape[3]), matrix).reshape(*rows.shape[:3], -1)

    gram = matmul(st, st.mT)
    bound = jnp.sqrt(_dot(matmul(weights, gram**2), weights))
    stiff = ~(bound <= STIFF)
    # The weights stand on one side of the Gram matrix, which is similar to their roots on both.
    usable = jnp.where(stiff[..., None], 0, weights)[:, :, None]
    change, solved = _inverse_root.on_vectors(
        lambda values: usable * each_row(values, gram), usable * each_row(rows, st.mT), jnp.where(stiff, 0, bound).max()
    )
    increments = each_row(change, st) + each_row(solved, innovation[..., None]) / math.sqrt(members - 1)

    def by_svd() -> Array:
        def across_patches(place: tuple) -> Array:
            return _by_svd(*at_one_place(place[0], st, innovation, place[1]))

        return jax.lax.map(across_patches, (rows.swapaxes(0, 1), weights.swapaxes(0, 1))).swapaxes(0, 1)

    return where_needed(stiff, by_svd, increments).reshape(anomalies.shape)
