"""Neighbour lists for sensors that move. Each cycle's are searched on the host, so nothing dense is formed."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.kernels.callbacks import on_host
from ._geometry import Geometry

EARLIER = 10


def needs_local_likelihood(observations: int, members: int, coordinates: int) -> bool:
    """Whether the ensemble's own covariance is too poor for the log-likelihood of all the observations at once."""
    return observations > (2 * members if members > coordinates else max(members / 4, EARLIER))


@dataclasses.dataclass(frozen=True)
class Search:
    """The callback, which is equal for equal problems so that they share a compiled run."""

    geometry: Geometry
    reach: float
    width: int
    among: bool
    digest: bytes
    points: np.ndarray = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, geometry: Geometry, state: np.ndarray, reach: float, width: int) -> "Search":
        return cls(geometry, reach, width, True, hashlib.blake2b(state.tobytes()).digest(), geometry.embed(state))

    def needed(self, positions: np.ndarray) -> int:
        """The longest list in any cycle of (cycles, observations, axes)."""
        self.geometry.check("obs_coords", positions.reshape(-1, positions.shape[-1]))
        cycles = (each[self.geometry.valid(each)] for each in positions.astype(float))
        return max(
            (self.geometry.most_neighbours(self.points, each, self.reach) for each in cycles if len(each)), default=1
        )

    def lists(self, positions: Float[Array, "obs axes"]) -> tuple:
        """Indices and distances for the state, the same among the observations, and whether a list overflowed."""
        shapes = ((len(self.points), self.width), (len(positions), EARLIER))
        like = [jax.ShapeDtypeStruct(shape, kind) for shape in shapes for kind in (np.int32, positions.dtype)]
        return on_host(self, (*like, jax.ShapeDtypeStruct((), bool)), positions, vmap_method="sequential")

    def __call__(self, positions: Any) -> tuple:
        positions = np.asarray(positions)
        present = np.flatnonzero(self.geometry.valid(positions)).astype(np.int32)
        indices, earlier = (
            np.zeros((len(self.points), self.width), np.int32),
            np.zeros((len(positions), EARLIER), np.int32),
        )
        distances, gaps = (np.full(each.shape, np.inf, positions.dtype) for each in (indices, earlier))
        if not len(present):
            return indices, distances, earlier, gaps, np.False_
        obs = positions[present].astype(float)
        found, far = self.geometry.neighbours(self.points, obs, self.reach, self.width + 1)
        indices[:], distances[:] = present[found[:, :-1]], far[:, :-1]
        if self.among:
            found, gaps[present] = self.geometry.earlier_neighbours(obs, 2 * self.reach, EARLIER)
            earlier[present] = present[found]
        return indices, distances, earlier, gaps, (far[:, -1] < self.reach * (1 - 1e-6)).any()
