"""Neighbour lists for sensors that move. Each cycle's are searched on the host, so nothing dense is formed."""

import dataclasses
import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from .._base.kernels.callbacks import on_host
from .._base.tracing.traced import Traced
from .._base.tracing.user_functions import freeze
from .._problem.problem import Problem
from ._fixed import EARLIER, FixedSensors, needs_local_likelihood
from ._geometry import Geometry
from ._neighbours import Neighbours


@dataclasses.dataclass(frozen=True)
class Search:
    """The callback, which is equal for equal problems so that they share a compiled run."""

    geometry: Geometry
    reach: float
    length: int
    among: bool
    digest: bytes
    points: np.ndarray = dataclasses.field(compare=False, repr=False)

    def needed(self, positions: np.ndarray) -> int:
        """The longest list in any cycle of (cycles, observations, axes)."""
        self.geometry.check("obs_coords", positions.reshape(-1, positions.shape[-1]))
        cycles = (each[self.geometry.valid(each)] for each in positions.astype(float))
        return max(
            (self.geometry.most_neighbours(self.points, each, self.reach) for each in cycles if len(each)), default=1
        )

    def __call__(self, positions: Any, reach: Any = None) -> tuple:
        """Indices and distances for the state, the same among the observations, and whether a list overflowed."""
        positions = np.asarray(positions)
        present = np.flatnonzero(self.geometry.valid(positions)).astype(np.int32)
        indices, earlier = (
            np.zeros((len(self.points), self.length), np.int32),
            np.zeros((len(positions), EARLIER), np.int32),
        )
        distances, gaps = (np.full(each.shape, np.inf, positions.dtype) for each in (indices, earlier))
        if not len(present):
            return indices, distances, earlier, gaps, np.False_
        obs, within = positions[present].astype(float), self.reach if reach is None else float(reach)
        search = self.geometry.neighbours if reach is None else self.geometry.few_neighbours
        found, far = search(self.points, obs, within, self.length + 1)
        used = min(found.shape[1], self.length)
        indices[:, :used], distances[:, :used] = present[found[:, :used]], far[:, :used]
        if self.among:
            found, gaps[present] = self.geometry.earlier_neighbours(obs, 2 * within, EARLIER)
            earlier[present] = present[found]
        return indices, distances, earlier, gaps, (far[:, self.length :] < within * (1 - 1e-6)).any()


class MovingSensors(eqx.Module):
    """They may be anywhere, so each device of a `mesh` gets all the observations."""

    search: Search = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, geometry: Geometry, state: np.ndarray, reach: float) -> "MovingSensors":
        return cls(Search(geometry, reach, 0, True, hashlib.blake2b(state.tobytes()).digest(), geometry.embed(state)))

    def traced(self, positions: Any, problem: Problem) -> Traced:
        """The user's function, for this run's inputs."""
        if not problem.inputs:
            raise ValueError("`obs_coords` is a function of each cycle's inputs, but the run got no `inputs=`.")
        found = freeze("obs_coords", positions, inputs=problem.inputs, dtype=jax.dtypes.canonicalize_dtype(float))
        shape, wanted = getattr(found.results, "shape", None), (problem.obs_size, self.search.geometry.axes)
        if shape != wanted and (shape != wanted[:1] or wanted[1] > 1):
            raise ValueError(f"`obs_coords` returned the wrong shape: got {shape}, expected {wanted}.")
        return found

    def fitted(self, problem: Problem, length: int) -> "MovingSensors":
        among = needs_local_likelihood(problem.obs_size, problem.members, problem.state_size)
        return MovingSensors(dataclasses.replace(self.search, length=length, among=among), problem.mesh)

    def counted(self, positions: np.ndarray, grow: bool) -> "MovingSensors":
        """With lists long enough for these cycles, in steps that let similar runs share a program."""
        length = min(-(-self.search.needed(positions) // 2) * 2, positions.shape[1])
        length = max(length, self.search.length if grow else 1)
        return MovingSensors(dataclasses.replace(self.search, length=length), self.mesh)

    def at(
        self, positions: Float[Array, "obs axes"], global_coordinates: np.ndarray, *reach: Array
    ) -> tuple[FixedSensors, Bool[Array, ""]]:
        """One cycle's lists, maybe for a shorter `reach`, and whether one overflowed. NaN is no sensor."""
        shapes = ((len(self.search.points), self.search.length), (len(positions), EARLIER))
        like = [jax.ShapeDtypeStruct(shape, kind) for shape in shapes for kind in (jnp.int32, positions.dtype)]
        indices, distances, *earlier, overflow = on_host(
            self.search, (*like, jax.ShapeDtypeStruct((), bool)), positions, *reach, vmap_method="sequential"
        )
        near = Neighbours(indices, distances, mesh=self.mesh).with_empty(global_coordinates)
        return FixedSensors(near, Neighbours(earlier[0], earlier[1], mesh=self.mesh)), overflow
