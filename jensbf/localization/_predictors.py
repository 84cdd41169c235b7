"""The coordinates near each coordinate, on which a smoother regresses it."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from . import _positions
from ._localization import Localization
from ._neighbours import Neighbours
from ._places import Places

_MOST_PREDICTORS = 256


class Predictors(eqx.Module):
    """A global coordinate has none. `half_width` is None if the filter finds one for each cycle."""

    lists: Neighbours
    half_width: Float[Array, ""] | None
    leaves: _positions.Leaves = eqx.field(static=True)

    @classmethod
    def of(cls, prepared: Localization, mesh: Mesh | None) -> "Predictors":
        state, geometry = _positions.concrete(prepared.state_coords, prepared._room), prepared._geometry
        places, positions = Places.of(state, geometry.scale)
        points, reach, everywhere = geometry.embed(positions), prepared._room.reach, prepared.global_coordinates
        most = geometry.most_neighbours(points, state, reach, _MOST_PREDICTORS)
        indices, distances = geometry.neighbours(points, state, reach, most)
        rows = np.delete(np.arange(len(state) + len(everywhere), dtype=np.int32), everywhere)
        lists = Neighbours.of(rows[indices], distances, places, patched=False).with_empty(everywhere)
        width = None if prepared._adjusts else prepared._first_width
        return cls(lists.over(mesh, lists.size), width, prepared._leaves)

    @property
    def global_coordinates(self) -> np.ndarray:
        return _positions.global_coordinates(self.leaves)

    def map(self, kernel: Callable, own: PyTree, rows: PyTree, found: Array | None) -> PyTree:
        """As `Neighbours.map_places`, with the half-width that the filter `found`, if it finds one."""
        width = found if self.half_width is None else self.half_width
        assert width is not None
        return self.lists.map_places(kernel, own, rows, width.ravel()[0], pays=None, scratch=0)
