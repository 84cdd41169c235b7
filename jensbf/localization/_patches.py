"""Neighbouring places see much the same observations, so a patch of them can share the products of one list."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

PATCH = 16
# A shared list that is this many times a place's own costs more than it saves.
_LONGEST = 4
# Multiples of eight fill the vector registers.
_LANES = 8
_ENTRIES_AT_A_TIME = 2**22


class Patches(eqx.Module):
    """The list that each run of `PATCH` places has `shared`, and the `slots` there of each place's own entries."""

    shared: Int[Array, "patches shared"]
    slots: Int[Array, "places neighbours"]

    @classmethod
    def of(cls, indices: np.ndarray, distances: np.ndarray) -> "Patches | None":
        length = indices.shape[1]
        most = -(-_LONGEST * length // _LANES) * _LANES
        shared, slots, longest = [], np.empty(indices.shape, np.min_scalar_type(most)), 1
        step = max(_ENTRIES_AT_A_TIME // (PATCH * length), 1) * PATCH
        for start in range(0, len(indices), step):
            some, count = slice(start, start + step), min(step, len(indices) - start)
            # Padding is numbered last, and takes no slot.
            none = np.iinfo(np.int32).max
            entries = np.where(np.isfinite(distances[some]), indices[some], none)
            entries = np.pad(entries, ((0, -count % PATCH), (0, 0)), "edge").reshape(-1, PATCH * length)
            order = entries.argsort(1)
            ordered = np.take_along_axis(entries, order, 1)
            real = ordered < none
            ranks = (real & (np.diff(ordered, prepend=-1) > 0)).cumsum(1).clip(1) - 1
            if (longest := max(longest, int(ranks.max()) + 1)) > most:
                return None
            shared.append(np.zeros((len(entries), most), np.int32))
            shared[-1][np.nonzero(real)[0], ranks[real]] = ordered[real]
            np.put_along_axis(entries, order, ranks, 1)
            slots[some] = entries.reshape(-1, length)[:count]
        with jax.ensure_compile_time_eval():
            return cls(*jax.device_put((np.concatenate(shared)[:, : -(-longest // _LANES) * _LANES], slots)))

    @classmethod
    def of_all(cls, indices: Int[Array, "places neighbours"], observations: int) -> "Patches | None":
        """Where the observations are few, each patch can share them all, which takes no sorting."""
        if observations > _LONGEST * indices.shape[1]:
            return None
        return cls(jax.lax.broadcasted_iota(jnp.int32, (-(-len(indices) // PATCH), observations), 1), indices)


class Reach(NamedTuple):
    """The places' own lists in some patches: their `taper`, and their `slots` in the shared list of this `length`.

    Without slots, each patch is one place, and the shared list is its own.
    """

    taper: Float[Array, "patches places neighbours"]
    slots: Int[Array, "patches places neighbours"] | None
    length: int

    @property
    def weights(self) -> Float[Array, "patches places shared"]:
        """The taper on the shared list."""
        if self.slots is None:
            return self.taper
        patch, place, _ = jnp.indices(self.slots.shape, sparse=True)
        empty = jnp.zeros((*self.slots.shape[:2], self.length), self.taper.dtype)
        return empty.at[patch, place, self.slots].add(self.taper, mode="promise_in_bounds", wrap_negative_indices=False)
