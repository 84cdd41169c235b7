"""Neighbour lists for sensors whose positions are known: fixed ones, or moving ones in one cycle."""

from typing import Any

import equinox as eqx
import numpy as np

from .._base.data.checks import is_traced
from .._base.manual import See
from .._problem.problem import Problem
from ._geometry import Geometry
from ._neighbours import Neighbours
from ._places import Places

EARLIER = 10


def needs_local_likelihood(observations: int, members: int, coordinates: int) -> bool:
    """Whether the ensemble's own covariance is too poor for the log-likelihood of all the observations at once."""
    return observations > (2 * members if members > coordinates else max(members / 4, EARLIER))


def _earlier(geometry: Geometry, obs: np.ndarray, reach: float) -> Neighbours:
    return Neighbours.of(*geometry.earlier_neighbours(obs, 2 * reach, EARLIER))


class FixedSensors(eqx.Module):
    """The observations `near` each coordinate, and for each observation a few `earlier` ones within twice the reach."""

    near: Neighbours
    earlier: Neighbours

    @classmethod
    def of(
        cls, geometry: Geometry, state: np.ndarray, obs: np.ndarray, reach: float, limit: int | None
    ) -> "FixedSensors":
        places, positions = Places.of(state, geometry.scale)
        points = geometry.embed(positions)
        near = geometry.neighbours(points, obs, reach, geometry.most_neighbours(points, obs, reach, limit))
        return cls(Neighbours.of(*near, places), _earlier(geometry, obs, reach))

    def in_order(self, order: np.ndarray, geometry: Geometry, obs: Any, reach: Any) -> "FixedSensors":
        """For the observations `obs[order]`."""
        inverse = np.argsort(order).astype(np.int32)
        if is_traced((obs, reach)):
            earlier = Neighbours(*self.earlier.renumbered(inverse).at(order))
        else:
            earlier = _earlier(geometry, np.asarray(obs)[order], float(reach))
        return FixedSensors(self.near.renumbered(inverse), earlier)

    def fitted(self, problem: Problem, global_coordinates: np.ndarray) -> "FixedSensors":
        if (count := self.earlier.size) != problem.obs_size:
            raise See.LOCALIZATION.bad_value(
                f"`obs_coords`: got {count} positions, expected {problem.obs_size}, one for each observed component."
            )
        near = self.near.with_empty(global_coordinates)
        return FixedSensors(near.over(problem.mesh, count), self.earlier.over(problem.mesh, count))
