"""Neighbour lists for sensors that move. Each cycle's are searched on the device, and nothing dense is formed."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from .._base.kernels.compute import take, where_needed
from .._base.manual import See
from .._base.tracing.traced import Traced
from .._base.tracing.user_functions import freeze
from .._problem.binding import with_fields
from .._problem.problem import Problem
from ._fixed import EARLIER, FixedSensors, needs_local_likelihood
from ._geometry import Geometry
from ._nearest import RUN, nearest
from ._neighbours import Neighbours
from ._patches import Patches
from ._places import Places, compact_order

# The taper is below 1e-11 in this last share of the reach, where rounding may count a sensor either way.
_EDGE = 1e-3
_ROUNDINGS = 8
# Long lists that a self-setting width may not need are first tried at these lengths, if they have this many entries.
_SHORTER, _WORTH_TRYING = (32, 96), 2**17


class MovingSensors(eqx.Module):
    """They may be anywhere, so each device of a `mesh` gets all the observations.

    Attributes:
        points: the places' positions, as the geometry embeds them.
        extents: the state's along each axis, in one unit.
        length: of the lists.
        among: whether the log-likelihood needs lists among the observations.
    """

    points: Float[Array, "places axes"]
    places: Places | None
    geometry: Geometry = eqx.field(static=True)
    reach: float = eqx.field(static=True)
    extents: tuple[float, ...] = eqx.field(static=True)
    length: int = eqx.field(static=True, default=0)
    among: bool = eqx.field(static=True, default=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, geometry: Geometry, state: np.ndarray, reach: float) -> "MovingSensors":
        places, positions = Places.of(state, geometry.scale)
        extents = tuple((np.ptp(positions, axis=0) * geometry.scale).tolist())
        return cls(geometry.embed(positions), places, geometry, reach, extents)

    def traced(self, positions: Any, problem: Problem) -> Traced:
        """The user's function, for this run's inputs."""
        if not problem.inputs:
            raise See.INPUTS.bad_value(
                "`obs_coords` is a function of each cycle's inputs, but the run got no `inputs=`."
            )
        found = freeze("obs_coords", positions, inputs=problem.inputs, dtype=jax.dtypes.canonicalize_dtype(float))
        shape, wanted = getattr(found.results, "shape", None), (problem.obs_size, self.geometry.axes)
        if shape != wanted and (shape != wanted[:1] or wanted[1] > 1):
            raise See.LOCALIZATION.bad_value(f"`obs_coords` returned the wrong shape: got {shape}, expected {wanted}.")
        return found

    def fitted(self, problem: Problem, length: int) -> "MovingSensors":
        among = needs_local_likelihood(problem.obs_size, problem.members, problem.state_size)
        return with_fields(self, length=length, among=among, mesh=problem.mesh)

    def counted(self, positions: Float[np.ndarray, "cycles obs axes"], grow: bool) -> "MovingSensors":
        """With lists long enough for these cycles, in steps that let similar runs share a program."""
        geometry, points = self.geometry, np.asarray(self.points, float)
        geometry.check("obs_coords", positions.reshape(-1, positions.shape[-1]))
        cycles = (each[geometry.valid(each)] for each in positions.astype(float))
        # The device rounds the positions, and so may find a sensor in reach that is just beyond it.
        reach = self.reach + _ROUNDINGS * float(jnp.finfo(positions.dtype).eps) * np.abs(points).max()
        needed = max((geometry.most_neighbours(points, each, reach) for each in cycles if len(each)), default=1)
        length = min(-(-needed // 2) * 2, positions.shape[1])
        return with_fields(self, length=max(length, self.length if grow else 1))

    def at(
        self, positions: Float[Array, "obs axes"], global_coordinates: np.ndarray, reach: Array | None = None
    ) -> tuple[FixedSensors, Bool[Array, ""]]:
        """One cycle's lists, maybe for a shorter `reach`, and whether one overflowed. NaN is no sensor."""
        positions = jnp.where(self.geometry.valid(positions, jnp)[:, None], positions, jnp.nan)
        order = compact_order(positions, self.extents, RUN, jnp).astype(jnp.int32)
        sensors, points = self.geometry.embed(positions[order], jnp), jnp.asarray(self.points, positions.dtype)
        within = jnp.asarray(self.reach if reach is None else reach, positions.dtype)

        def search(length: int) -> tuple[Array, Array]:
            indices, distances = self._nearest(points, sensors, length, within)
            rest = ((0, 0), (0, self.length + 1 - length))
            return jnp.pad(take(order, indices), rest), jnp.pad(distances, rest, constant_values=jnp.inf)

        worth_trying = reach is not None and len(points) * self.length > _WORTH_TRYING
        lengths = [length for length in _SHORTER if worth_trying and 2 * length < self.length] + [self.length + 1]
        indices, distances = search(lengths[0])
        for shorter, longer in zip(lengths, lengths[1:], strict=False):
            full = jnp.isfinite(distances[:, shorter - 1]).any()
            indices, distances = where_needed(full, functools.partial(search, longer), (indices, distances))
        patches = Patches.of_all(indices[:, :-1], len(sensors))
        near = Neighbours(indices[:, :-1], distances[:, :-1], self.places, patches).with_empty(global_coordinates)
        lists = FixedSensors(near.over(self.mesh), self._earlier(sensors, order, 2 * within).over(self.mesh))
        return lists, (distances[:, -1] < (1 - _EDGE) * within).any()

    def _nearest(self, points: Array, sensors: Array, most: int, reach: Array) -> tuple[Array, Array]:
        indices, straight = nearest(points, sensors, most, self.geometry.chord(reach, jnp), self.geometry.box)
        return indices, self.geometry.along_the_surface(straight, points, sensors, indices, jnp)

    def _earlier(self, sensors: Array, order: Array, reach: Array) -> Neighbours:
        """As `Geometry.earlier_neighbours`."""
        own = jnp.arange(len(order), dtype=jnp.int32)[:, None]
        if not self.among:
            return Neighbours(own, jnp.zeros(own.shape, sensors.dtype))
        indices, distances = take(self._nearest(sensors, sensors, 2 * EARLIER + 1, reach), jnp.argsort(order))
        indices = take(order, indices)
        nearness, best = jax.lax.top_k(jnp.where(indices < own, -distances, -jnp.inf), EARLIER)
        return Neighbours(
            jnp.hstack([jnp.take_along_axis(indices, best, 1), own]), jnp.pad(-nearness, ((0, 0), (0, 1)))
        )
