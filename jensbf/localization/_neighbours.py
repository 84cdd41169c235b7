"""Neighbour lists, and mapping a kernel over them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from .._base.data.checks import is_traced
from .._base.kernels.compute import any_in_batch, map_blocks, pad_rows
from .._base.kernels.devices import shard_map
from .._problem.binding import with_fields
from ._halo import Halo
from ._taper import gaspari_cohn

_VALUES_PER_BLOCK = 2**18
# Each length is compiled apart, so lists are cut to a few, and only while this many entries are left.
_WORTH_A_LENGTH = 2**17
# Multiples of eight fill the vector registers.
_LENGTHS = tuple(factor * 2**power for power in range(3, 12) for factor in (2, 3))


class Neighbours(eqx.Module):
    """For each place, rows of another array, nearest first. A list is padded with infinite distances.

    Attributes:
        halo: over devices, the plan by which each gets the rows that it needs.
        mesh: over devices without such a plan, each gets all the rows.
    """

    indices: Int[Array, "places neighbours"]
    distances: Float[Array, "places neighbours"]
    halo: Halo | None = None
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, indices: np.ndarray, distances: np.ndarray) -> "Neighbours":
        with jax.ensure_compile_time_eval():
            return cls(*jax.device_put((indices, distances.astype(jax.dtypes.canonicalize_dtype(float), copy=False))))

    def with_empty(self, places: np.ndarray) -> "Neighbours":
        """With empty lists put in, which end up at these places."""
        if not len(places):
            return self
        xp: Any = jnp if is_traced(self.indices) else np
        indices, distances = (
            xp.insert(xp.asarray(lists), places - np.arange(len(places)), fill, 0)
            for lists, fill in ((self.indices, 0), (self.distances, np.inf))
        )
        return with_fields(self, indices=indices, distances=distances)

    def over(self, mesh: Mesh | None, rows: int) -> "Neighbours":
        """With a plan to exchange that many rows between the devices, if there are any."""
        if mesh is None:
            return self
        if is_traced(self.indices):
            raise TypeError("With `mesh=` the Localization must be concrete: build it outside `jit` and close over it.")
        return with_fields(self, halo=Halo(np.asarray(self.indices), rows, mesh))

    def map(self, kernel: Callable, own: PyTree, rows: PyTree, half_width: Float[Array, ""]) -> PyTree:
        """As `Localization.map`."""
        size, neighbours = self.indices.shape
        members = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows))

        def blocks(lists: tuple, rows: PyTree, width: Array) -> PyTree:
            def block(lists: tuple) -> PyTree:
                own, indices, distances = lists
                return kernel(own, jax.tree.map(lambda leaf: leaf[indices], rows), gaspari_cohn(distances, width))

            return map_blocks(block, lists, _VALUES_PER_BLOCK, members * max(members, neighbours))

        def after_exchange(lists: tuple, rows: PyTree, requests: Array, width: Array) -> PyTree:
            return blocks(lists, Halo.exchange(rows, requests), width)

        if (halo := self.halo) is not None:
            own, distances = pad_rows((own, self.distances), len(halo.indices))
            outputs = shard_map(after_exchange, halo.mesh, (0, 0, 0, None), 0)(
                (own, halo.indices[:, :neighbours], distances), pad_rows(rows, halo.obs_rows), halo.requests, half_width
            )
        elif self.mesh is not None:
            lists = pad_rows((own, self.indices, self.distances), -(-size // self.mesh.size) * self.mesh.size)
            outputs = shard_map(blocks, self.mesh, (0, None, None), 0)(lists, rows, half_width)
        else:
            return blocks((own, self.indices, self.distances), rows, half_width)
        return jax.tree.map(lambda leaf: leaf[:size], outputs)

    def map_trimmed(self, kernel: Callable, own: PyTree, rows: PyTree, half_width: Float[Array, ""]) -> PyTree:
        """The same, on little more of the lists than the taper reaches."""
        size, whole = self.indices.shape
        lengths = [length for length in _LENGTHS if _WORTH_A_LENGTH / size <= length < 0.8 * whole] + [whole]

        def on_first(length: int) -> PyTree:
            short = with_fields(self, indices=self.indices[:, :length], distances=self.distances[:, :length])
            return short.map(kernel, own, rows, half_width)

        too_short = (any_in_batch(self.distances[:, length] < 2 * half_width) for length in lengths[:-1])
        chosen = sum((flag.astype(jnp.int32) for flag in too_short), jnp.int32(0))
        return jax.lax.switch(chosen, [functools.partial(on_first, length) for length in lengths])
