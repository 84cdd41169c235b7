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
from .._base.kernels.compute import any_in_batch, map_blocks, pad_rows, take
from .._base.kernels.devices import shard_map
from .._base.manual import See
from .._problem.binding import with_fields
from ._halo import Halo
from ._patches import PATCH, Patches, Reach
from ._places import Places
from ._taper import gaspari_cohn

_VALUES_PER_BLOCK = 2**18
# Each length is compiled apart, so lists are cut to a few, and only while this many entries are left.
_WORTH_A_LENGTH = 2**17
# Multiples of eight fill the vector registers.
_LENGTHS = tuple(factor * 2**power for power in range(3, 12) for factor in (2, 3))


# Whether to share, given the places in a patch, the length of its list and that of a place's.
Pays = Callable[[int, int, int], bool]


def _row_size(tree: PyTree) -> int:
    return max((math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(tree)), default=1)


class Neighbours(eqx.Module):
    """For each place, rows of another array, nearest first. A list is padded with infinite distances.

    Attributes:
        places: the coordinates at each place. Without it, each coordinate in turn is one.
        halo: over devices, the plan by which each gets the rows that it needs.
        mesh: over devices without such a plan, each gets all the rows.
    """

    indices: Int[Array, "places neighbours"]
    distances: Float[Array, "places neighbours"]
    places: Places | None = None
    patches: Patches | None = None
    halo: Halo | None = None
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls, indices: np.ndarray, distances: np.ndarray, places: Places | None = None, *, patched: bool = True
    ) -> "Neighbours":
        patches = Patches.of(indices, distances) if patched else None
        with jax.ensure_compile_time_eval():
            lists = jax.device_put((indices, distances.astype(jax.dtypes.canonicalize_dtype(float), copy=False)))
        return cls(lists[0], lists[1], places, patches)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.indices if self.places is None else self.places.cell)

    @property
    def depth(self) -> int:
        """The most coordinates at a place."""
        return 1 if self.places is None else self.places.depth

    def at(self, coordinates: Any, entries: Any = slice(None)) -> tuple[Array, Array]:
        """Those entries of the indices and distances for some coordinates."""
        xp: Any = jnp if is_traced((self, coordinates)) else np
        lists = coordinates if self.places is None else xp.asarray(self.places.cell)[coordinates] // self.depth
        return xp.asarray(self.indices)[:, entries][lists], xp.asarray(self.distances)[:, entries][lists]

    def renumbered(self, numbers: np.ndarray) -> "Neighbours":
        """For rows that have moved: row i is now row `numbers[i]`."""
        xp: Any = jnp if is_traced(self) else np
        new = xp.asarray(numbers)
        patches = self.patches and Patches(new[xp.asarray(self.patches.shared)], self.patches.slots)
        return with_fields(self, indices=new[xp.asarray(self.indices)], patches=patches)

    def with_empty(self, coordinates: np.ndarray) -> "Neighbours":
        """With further coordinates that have no neighbours, which end up at these indices."""
        if not len(coordinates):
            return self
        places = (self.places or Places.in_order(self.size)).with_more(coordinates)
        count, xp = len(places.coordinates), jnp if is_traced(self) else np

        def longer(lists: Array, rows: int, fill: float = 0) -> Any:
            return xp.pad(xp.asarray(lists), ((0, rows - len(lists)), (0, 0)), constant_values=fill)

        old = self.patches
        patches = old and Patches(longer(old.shared, -(-count // PATCH)), longer(old.slots, count))
        return Neighbours(longer(self.indices, count), longer(self.distances, count, np.inf), places, patches)

    def over(self, mesh: Mesh | None, rows: int | None = None) -> "Neighbours":
        """With a list for each coordinate, if the devices each hold a run of those, and a plan to exchange `rows`."""
        if mesh is None:
            return self
        if rows is None:
            return Neighbours(*self.at(slice(None)), mesh=mesh)
        if is_traced(self.indices):
            raise See.TRACING.bad_type(
                "With `mesh=` the Localization must be concrete: build it outside `jit` and close over it."
            )
        indices, distances = self.at(slice(None))
        return Neighbours(indices, distances, halo=Halo(np.asarray(indices), rows, mesh))

    def map(self, kernel: Callable, own: PyTree, rows: PyTree, half_width: Float[Array, ""]) -> PyTree:
        """As `Localization.map`."""
        members, neighbours = _row_size(rows), self.indices.shape[1]

        def blocks(lists: tuple, rows: PyTree, width: Array) -> PyTree:
            def block(lists: tuple) -> PyTree:
                own, *found = lists
                indices, distances = found if self.places is None else take((self.indices, self.distances), found[0])
                return kernel(own, take(rows, indices), gaspari_cohn(distances, width))

            return map_blocks(block, lists, _VALUES_PER_BLOCK, members * max(members, neighbours))

        if self.places is not None:
            return blocks((own, self.places.cell // self.depth), rows, half_width)
        return self._over_devices(blocks, own, rows, half_width)

    def _over_devices(self, blocks: Callable, own: PyTree, rows: PyTree, half_width: Array) -> PyTree:
        size, neighbours = self.indices.shape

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

    def map_places(
        self, kernel: Callable, own: PyTree, rows: PyTree, half_width: Float[Array, ""], pays: Pays | None, scratch: int
    ) -> PyTree:
        """`kernel(own, nearby, reach)` on blocks of patches, which are single places unless sharing `pays`.

        There `own` is (patches, places, depth, ...) and `nearby` (patches, shared, ...). The kernel's results are like
        `own`, or have a depth of 1 where a place's coordinates share them. It needs `scratch` values a coordinate.
        """
        (count, length), patches, places = self.indices.shape, self.patches, self.places
        if patches is not None and not (pays and pays(PATCH, patches.shared.shape[1], length)):
            patches = None
        size, members = 1 if patches is None else PATCH, _row_size(rows)
        table = places.coordinates if places else None if patches is None else jnp.arange(count)[:, None]

        def in_patches(table: Array) -> Array:
            whole = jnp.pad(table, ((0, -len(table) % size), (0, 0)), "edge") if size > 1 else table
            return whole.reshape(-1, size, table.shape[1])

        def blocks(lists: tuple, rows: PyTree, width: Array) -> PyTree:
            def block(lists: tuple) -> PyTree:
                mine, shared, distances, slots = lists
                mine = jax.tree.map(lambda leaf: leaf[:, None, None], mine) if table is None else take(own, mine)
                return kernel(mine, take(rows, shared), Reach(gaspari_cohn(distances, width), slots, shared.shape[1]))

            mine, shared, distances = lists
            slots = None
            if patches is not None:
                shared, slots = patches.shared, in_patches(patches.slots[:, :length])
            lists = (mine if table is None else in_patches(mine), shared, in_patches(distances), slots)
            per_patch = max(members, 4 * size) * shared.shape[1] + size * self.depth * max(_row_size(own), scratch)
            return map_blocks(block, lists, _VALUES_PER_BLOCK, per_patch)

        def by_coordinate(found: Array) -> Array:
            flat = found.reshape(-1, *found.shape[3:])
            if places is None:
                return flat[:count]
            return take(flat, places.cell if found.shape[2] == self.depth else places.cell // self.depth)

        return jax.tree.map(
            by_coordinate, self._over_devices(blocks, own if table is None else table, rows, half_width)
        )

    def trimmed(self, work: Callable[["Neighbours"], PyTree], half_width: Float[Array, ""]) -> PyTree:
        """`work` on little more of the lists than the taper reaches."""
        size, whole = self.size, self.indices.shape[1]
        lengths = [length for length in _LENGTHS if _WORTH_A_LENGTH / size <= length < 0.8 * whole] + [whole]

        def on_first(length: int) -> PyTree:
            return work(with_fields(self, indices=self.indices[:, :length], distances=self.distances[:, :length]))

        too_short = (any_in_batch(self.distances[:, length] < 2 * half_width) for length in lengths[:-1])
        chosen = sum((flag.astype(jnp.int32) for flag in too_short), jnp.int32(0))
        return jax.lax.switch(chosen, [functools.partial(on_first, length) for length in lengths])
