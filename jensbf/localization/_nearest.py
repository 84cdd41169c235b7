"""An exact search for the nearest sensors, on the device.

Points and sensors each come in compact runs, which have boxes around them. A run of points looks through the runs of
sensors from the nearest box outward, until the next is too far to matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.kernels.compute import any_in_batch, map_blocks, take
from ._patches import PATCH

RUN = 8
_VALUES_PER_BLOCK = 2**17


class _Boxes(NamedTuple):
    middle: Float[Array, "runs axes"]
    half: Float[Array, "runs axes"]

    @classmethod
    def around(cls, runs: Float[Array, "runs points axes"]) -> "_Boxes":
        low, high = jnp.nanmin(runs, 1), jnp.nanmax(runs, 1)
        return cls((low + high) / 2, (high - low) / 2)


def _in_runs(points: Array, size: int) -> Array:
    return jnp.pad(points, ((0, -len(points) % size), (0, 0)), constant_values=jnp.nan).reshape(
        -1, size, points.shape[1]
    )


def _squares(first: Array, second: Array, periods: np.ndarray | None, slack: Array | None = None) -> Array:
    """Of the distances, with each axis's shortened by its `slack`. They are infinite from NaN."""
    squares = jnp.zeros((), first.dtype)
    for axis, period in enumerate(np.broadcast_to(0 if periods is None else periods, first.shape[-1]).tolist()):
        gap = jnp.abs(first[..., axis] - second[..., axis])
        gap = jnp.minimum(gap, period - gap) if period else gap
        squares += (gap if slack is None else jnp.maximum(gap - slack[..., axis], 0)) ** 2
    return jnp.where(jnp.isnan(squares), jnp.inf, squares)


def nearest(
    points: Float[Array, "points axes"],
    sensors: Float[Array, "sensors axes"],
    most: int,
    reach: Array | float,
    periods: np.ndarray | None,
) -> tuple[Int[Array, "points most"], Float[Array, "points most"]]:
    """The nearest within reach, in order, and their distances. NaN is no point, and pads with infinite distances.

    It is fast if runs of `PATCH` points, and of `RUN` sensors, lie close together.
    """
    runs = _in_runs(sensors, RUN)
    boxes, at_a_time = _Boxes.around(runs), min(2 * most // RUN + 4, len(runs))
    # One more run, of no sensors, stands in for those that have been seen.
    runs, limit = jnp.pad(runs, ((0, 1), (0, 0), (0, 0)), constant_values=jnp.nan), jnp.square(reach).astype(runs.dtype)

    def block(patches: Array) -> tuple[Array, Array]:
        own, rows = _Boxes.around(patches), jnp.arange(len(patches))[:, None]

        def wanted(carry: tuple) -> Array:
            unseen, _, squares = carry
            furthest = jnp.where(jnp.isnan(patches[..., 0]), 0, jnp.minimum(squares[..., -1], limit)).max(1)
            return any_in_batch(unseen.min(1) < furthest)

        def look(carry: tuple) -> tuple:
            unseen, indices, squares = carry
            nearness, chosen = jax.lax.top_k(-unseen, at_a_time)
            fresh = jnp.where(jnp.isfinite(nearness), chosen, len(runs) - 1)
            numbers = (RUN * fresh[..., None] + jnp.arange(RUN, dtype=fresh.dtype)[None, None]).reshape(
                len(patches), 1, -1
            )
            found = _squares(patches[:, :, None], take(runs, fresh).reshape(*numbers.shape, -1), periods)
            nearness, best = jax.lax.top_k(-jnp.concatenate([squares, found], 2), most)
            indices = jnp.concatenate([indices, jnp.broadcast_to(numbers, found.shape)], 2)
            indices = jnp.take_along_axis(indices, best, 2, mode="promise_in_bounds")
            return unseen.at[rows, chosen].set(jnp.inf), indices, -nearness

        bounds = _squares(own.middle[:, None], boxes.middle[None], periods, own.half[:, None] + boxes.half[None])
        shape = (*patches.shape[:2], most)
        start = (bounds, jnp.zeros(shape, jnp.int32), jnp.full(shape, jnp.inf, bounds.dtype))
        _, indices, squares = jax.lax.while_loop(wanted, look, start)
        return jnp.where(squares < limit, indices, 0), jnp.where(squares < limit, jnp.sqrt(squares), jnp.inf)

    per_patch = len(runs) + PATCH * (most + RUN * at_a_time)
    found = map_blocks(block, _in_runs(points, PATCH), _VALUES_PER_BLOCK, per_patch)
    return jax.tree.map(lambda lists: lists.reshape(-1, most)[: len(points)], found)
