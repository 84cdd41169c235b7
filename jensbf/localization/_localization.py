"""Neighbour lists, and mapping a kernel over them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from .._base.data import checks
from .._base.data.arrays import is_array_like
from .._base.kernels.compute import map_blocks, pad_rows
from .._base.kernels.devices import shard_map
from .._base.labels import Labels
from .._base.ranges import Range
from .._base.tracing.user_functions import call_for_array, freeze
from .._problem.binding import with_fields
from .._problem.problem import Problem
from ._geometry import Geometry, as_coordinates, column_order, is_code
from ._halo import Halo
from ._labels import check_state_order, labels_of_rows, sensor_order
from ._moving import EARLIER, Search, needs_local_likelihood
from ._taper import gaspari_cohn

_VALUES_PER_BLOCK = 2**18
_MOST_PREDICTORS, _WIDTH_IF_UNKNOWN = 256, 128


def _is_place(node: Any) -> bool:
    return node is None or is_array_like(node)


class Localization(eqx.Module):
    """Neighbour lists from each coordinate to the observations within 2 × `half_width`.

    Args:
        state_coords: the position of each coordinate of the flattened state, shape (n,) or (n, k). Or a PyTree like
            the state, with None for a global leaf.
        obs_coords: the position of each component of the flattened observation, or a function of the cycle's inputs
            that gives them, with NaN where there is no observation.
        half_width: of the Gaspari–Cohn taper, in the units of the positions. One number, or one for each axis; on a
            sphere with a vertical axis, (horizontal, vertical).
        period: of the domain: one number, or one for each axis with None where it does not wrap.
        sphere_radius: if given, positions are (latitude, longitude) in degrees, and maybe a height or depth.
            Columns with such names may come in any order.
            Distances are along great circles in this radius's units (6371 for the Earth in km).
        max_half_width: build the lists for this width, so that `half_width` can be traced, tuned or changed
            up to it without recompiling. Widths by axis must keep its proportions.
        max_neighbours: the length of moving sensors' lists. By default it is counted from the inputs, or is at
            most 128 if they are traced. A list that overflows fails the run.

    Attributes:
        indices: for each coordinate, its observations, nearest first. None until the cycle, if they move.
        distances: to them; infinite where a list is padded.
    """

    state_coords: Any
    obs_coords: Any
    half_width: Annotated[Array, Range(above=0, room="max_half_width")]
    period: Any = eqx.field(static=True)
    sphere_radius: float | None = eqx.field(static=True)
    max_half_width: Array | None
    max_neighbours: int | None = eqx.field(static=True)
    indices: Int[Array, "state neighbours"]
    distances: Float[Array, "state neighbours"]
    _built_for: Array
    _earlier: Any
    _halo: Halo | None
    _geometry: Geometry = eqx.field(static=True)
    _search: Search | None = eqx.field(static=True)
    # Once prepared: each leaf's size and whether it is global, and the devices if the sensors move.
    _leaves: tuple[tuple[int, bool], ...] = eqx.field(static=True)
    _mesh: Mesh | None = eqx.field(static=True)
    # Until then: the labels of the positions' rows, as a state's and the sensors', and the Grid that gave them.
    _rows: Labels | None = eqx.field(static=True, default=None, repr=False)
    _built_on: Labels | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self,
        state_coords: Any,
        obs_coords: Any,
        half_width: Any,
        *,
        period: Any = None,
        sphere_radius: float | None = None,
        max_half_width: Any = None,
        max_neighbours: int | None = None,
    ):
        widest = half_width if max_half_width is None else max_half_width
        if checks.is_traced((widest, state_coords, None if callable(obs_coords) else obs_coords, period)):
            raise TypeError(
                "Neighbour lists fix a shape, so they need concrete values: got traced ones. Build the Localization "
                "from NumPy positions, and give `max_half_width=` if `half_width` is traced."
            )
        self._built_for = checks.number(
            "half_width" if max_half_width is None else "max_half_width", widest, above=0, scalar=False
        )
        widths = np.asarray(widest, float)
        self.half_width = checks.number("half_width", half_width, above=0, at_most=float(widths.max()), scalar=False)
        if self.half_width.shape != widths.shape:
            raise ValueError(
                f"`half_width`: got shape {self.half_width.shape}, expected `max_half_width`'s, {widths.shape}."
            )
        self.max_half_width = None if max_half_width is None else self._built_for
        self.max_neighbours = None if max_neighbours is None else checks.count("max_neighbours", max_neighbours)
        self.period = period if period is None else tuple(np.ravel(period).tolist())
        self.sphere_radius = (
            None if sphere_radius is None else float(checks.number("sphere_radius", sphere_radius, above=0))
        )
        like = next(iter(jax.tree.leaves(state_coords, is_leaf=is_array_like)), None)

        def read(name: str, coords: Any) -> np.ndarray:
            return as_coordinates(name, column_order(name, coords, like, sphere_radius is not None))

        self._rows, self._built_on = labels_of_rows(state_coords, obs_coords), None
        self.state_coords = jax.tree.map(
            lambda leaf: None if leaf is None else read("state_coords", leaf), state_coords, is_leaf=_is_place
        )
        state, reach = self._positions(), 2 * float(widths.flat[0])
        geometry = self._geometry = Geometry.of(state.shape[1], self.period, self.sphere_radius, widths)
        geometry.check("state_coords", state)
        self._halo, self._leaves, self._mesh = None, (), None
        if callable(obs_coords):
            self.obs_coords, self._search = (
                checks.function("obs_coords", obs_coords),
                Search.of(geometry, state, reach, 0),
            )
            self.indices = self.distances = self._earlier = None  # type: ignore[assignment]
            return
        obs = self.obs_coords = read("obs_coords", obs_coords)
        geometry.check("obs_coords", obs)
        self._search, points = None, geometry.embed(state)
        self.indices, self.distances = _arrays(
            geometry.neighbours(points, obs, reach, geometry.most_neighbours(points, obs, reach))
        )
        self._earlier = (*_arrays(geometry.earlier_neighbours(obs, 2 * reach, EARLIER)), None)

    def _positions(self) -> np.ndarray:
        leaves = jax.tree.leaves(self.state_coords)
        if checks.is_traced((leaves, self._built_for)):
            raise TypeError("This needs a concrete Localization: build the filter outside `jit`, and close over it.")
        if len({leaf.shape[1] for leaf in leaves}) != 1:
            raise ValueError("`state_coords`: expected positions for at least one leaf, with the same axes in each.")
        return np.concatenate(leaves, dtype=float)

    @property
    def moves(self) -> bool:
        """Whether the sensors' positions come from the inputs."""
        return self._search is not None

    @property
    def global_coordinates(self) -> np.ndarray:
        """Once prepared, the flat coordinates that have no position. `map` gives them no neighbours."""
        sizes, flags = zip(*self._leaves, strict=True) if self._leaves else ((0,), (False,))
        return np.flatnonzero(np.repeat(flags, sizes))

    def prepare(self, problem: Problem) -> "Localization":
        """Check the sizes, and plan the exchange of observations if there are devices."""
        if self._leaves:
            return self
        fitted = with_fields(self, _leaves=self._match_leaves(problem), _rows=None, _built_on=None)
        check_state_order(self._rows, problem._labels)
        if self._search is not None:
            return fitted._prepare_moving(problem)
        if (order := sensor_order(self._rows, problem._labels)) is not None:
            return self._for_sensors(order).prepare(problem)
        if len(self.obs_coords) != problem.obs_size:
            raise ValueError(
                f"`obs_coords`: got {len(self.obs_coords)} positions, expected {problem.obs_size}, "
                "one for each observed component."
            )
        fitted = fitted._with_lists(self.indices, self.distances)
        if problem.mesh is None:
            return fitted
        if checks.is_traced(self.indices):
            raise TypeError("With `mesh=` the Localization must be concrete: build it outside `jit` and close over it.")
        halo, among = (
            Halo(np.asarray(lists), problem.obs_size, problem.mesh) for lists in (fitted.indices, self._earlier[0])
        )
        return with_fields(fitted, _halo=halo, _earlier=(*self._earlier[:2], among))

    def _for_sensors(self, order: np.ndarray) -> "Localization":
        """With the observations in this order."""
        if checks.is_traced((self.obs_coords, self._built_for)):
            inverse = jnp.asarray(np.argsort(order), jnp.int32)
            lists = {
                "indices": inverse[self.indices],
                "_earlier": (inverse[self._earlier[0]][order], self._earlier[1][order], None),
            }
        else:
            obs, reach = np.asarray(self.obs_coords)[order], 4 * float(np.ravel(self._built_for)[0])
            lists = {
                "indices": _arrays((np.argsort(order).astype(np.int32)[np.asarray(self.indices)], obs))[0],
                "_earlier": (*_arrays(self._geometry.earlier_neighbours(obs, reach, EARLIER)), None),
            }
        return with_fields(self, obs_coords=self.obs_coords[order], _rows=None, **lists)

    def _match_leaves(self, problem: Problem) -> tuple[tuple[int, bool], ...]:
        leaves, structure = jax.tree.flatten(self.state_coords, is_leaf=lambda node: node is None)
        flat = jax.tree_util.treedef_is_leaf(structure)
        if not flat and structure != problem.state_structure:
            raise ValueError(
                f"`state_coords`: got the structure {structure}, expected the state's, {problem.state_structure}."
            )
        sizes = [problem.state_size] if flat else list(map(math.prod, problem.state_shapes))
        for leaf, size in zip(leaves, sizes, strict=True):
            if leaf is not None and len(leaf) != size:
                raise ValueError(
                    f"`state_coords`: got {len(leaf)} positions, expected {size}, one for each state coordinate."
                )
        return tuple((size, leaf is None) for leaf, size in zip(leaves, sizes, strict=True))

    def _with_lists(self, indices: Any, distances: Any) -> "Localization":
        """From lists for the coordinates that have a position."""
        places = self.global_coordinates - np.arange(len(self.global_coordinates))
        if len(places):
            xp: Any = jnp if checks.is_traced(indices) else np
            indices, distances = (
                xp.insert(xp.asarray(lists), places, fill, 0) for lists, fill in ((indices, 0), (distances, np.inf))
            )
        return with_fields(self, indices=indices, distances=distances)

    def _prepare_moving(self, problem: Problem) -> "Localization":
        assert self._search is not None
        if not problem.inputs:
            raise ValueError("`obs_coords` is a function of each cycle's inputs, but the run got no `inputs=`.")
        dtype = jax.dtypes.canonicalize_dtype(float)
        positions = freeze("obs_coords", self.obs_coords, inputs=problem.inputs, dtype=dtype)
        shape, wanted = getattr(positions.results, "shape", None), (problem.obs_size, self._geometry.axes)
        if shape != wanted and (shape != wanted[:1] or wanted[1] > 1):
            raise ValueError(f"`obs_coords` returned the wrong shape: got {shape}, expected {wanted}.")
        width = self.max_neighbours or min(problem.obs_size, _WIDTH_IF_UNKNOWN)
        among = needs_local_likelihood(problem.obs_size, problem.members, problem.state_size)
        search = dataclasses.replace(self._search, width=width, among=among)
        return with_fields(self, obs_coords=positions, _search=search, _mesh=problem.mesh)

    def _sensors(self, inputs: tuple) -> Float[Array, "obs axes"]:
        return (
            call_for_array("obs_coords", self.obs_coords, None, inputs=inputs)
            .reshape(-1, self._geometry.axes)
            .astype(self.half_width.dtype)
        )

    def _counted(self, positions: np.ndarray, at_least: int) -> "Localization":
        """With lists long enough for these cycles, in steps that let similar runs share a program."""
        assert self._search is not None
        width = min(-(-self._search.needed(positions) // 2) * 2, positions.shape[1])
        return with_fields(self, _search=dataclasses.replace(self._search, width=max(width, at_least)))

    def _at(self, inputs: tuple, observed: Array) -> tuple["Localization", Array, Array]:
        """With one cycle's lists; whether one overflowed; and whether an observation has no valid position."""
        assert self._search is not None
        positions = self._sensors(inputs)
        valid = jnp.isfinite(positions).all(1) & (
            self.sphere_radius is None or (jnp.abs(positions[:, 0]) <= 90) & ~is_code(positions[:, 1])
        )
        indices, distances, *earlier, overflow = self._search.lists(jnp.where(observed[:, None], positions, jnp.nan))
        located = with_fields(self._with_lists(indices, distances), _earlier=(*earlier, None))
        return located, overflow, (observed & ~valid).any()

    def widened(self, factor: float) -> "Localization":
        """The same positions with `factor` times the half-width, not yet prepared."""
        self._positions()
        most = self.max_neighbours and math.ceil(self.max_neighbours * factor**self._geometry.axes)
        built = Localization(
            self.state_coords, self.obs_coords, factor * np.asarray(self._built_for, float), period=self.period,
            sphere_radius=self.sphere_radius, max_neighbours=most,
        )  # fmt: skip
        return with_fields(built, _rows=self._rows).following(self, factor)

    def following(self, narrow: "Localization", factor: float) -> "Localization":
        """A widened localization, after the half-width of the `narrow` one has changed."""
        return with_fields(self, half_width=jnp.minimum(factor * narrow.half_width, self._built_for))

    def among_observations(self) -> "Localization":
        """From each observation to the nearest few that are listed before it, at twice the half-width."""
        indices, distances, halo = self._earlier
        return with_fields(
            self,
            indices=indices,
            distances=distances,
            _halo=halo,
            half_width=2 * self.half_width,
            _built_for=2 * self._built_for,
        )

    def among_coordinates(self) -> "Localization":
        """From each coordinate to all those in its reach, not yet prepared."""
        return Localization(
            self.state_coords, self._positions(), np.asarray(self._built_for, float), period=self.period,
            sphere_radius=self.sphere_radius,
        ).following(self, 1)  # fmt: skip

    def _predictors(self, mesh: Mesh | None) -> "Localization":
        """From each coordinate to the nearest others, for a smoother's regression. A global one has none."""
        state, reach = self._positions(), 2 * float(np.ravel(self._built_for)[0])
        points = self._geometry.embed(state)
        most = self._geometry.most_neighbours(points, state, reach, _MOST_PREDICTORS)
        indices, distances = self._geometry.neighbours(points, state, reach, most)
        everywhere = self.global_coordinates
        rows = np.delete(np.arange(len(state) + len(everywhere), dtype=np.int32), everywhere)
        found = self._with_lists(rows[indices], distances)
        indices, distances = np.asarray(found.indices), np.asarray(found.distances)
        halo = None if mesh is None else Halo(indices, len(indices), mesh)
        return with_fields(
            self,
            obs_coords=None,
            indices=indices,
            distances=distances,
            _halo=halo,
            _search=None,
            _earlier=None,
            _mesh=None,
        )

    def map(self, kernel: Callable, own: PyTree, per_obs: PyTree) -> PyTree:
        """`kernel(own, nearby, taper)` on blocks of coordinates.

        `own` has coordinates on its leading axis and `per_obs` observations. `nearby` is `per_obs` gathered to
        (coordinates, neighbours, ...), and `taper` is (coordinates, neighbours), with 0 where a list is padded.
        The kernel returns arrays with coordinates on the leading axis.
        """
        size, neighbours = self.indices.shape
        members = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(per_obs))
        # A width beyond the lists, or of other proportions, would be cut off silently.
        shares = (self.half_width / self._built_for).ravel()
        width = jnp.where((shares[0] <= 1 + 1e-6) & (jnp.ptp(shares) < 1e-5), self.half_width.ravel()[0], jnp.nan)

        def blocks(rows: tuple, per_obs: PyTree, width: Array) -> PyTree:
            def block(rows: tuple) -> PyTree:
                own, indices, distances = rows
                return kernel(own, jax.tree.map(lambda leaf: leaf[indices], per_obs), gaspari_cohn(distances, width))

            return map_blocks(block, rows, _VALUES_PER_BLOCK, members * max(members, neighbours))

        halo = self._halo
        if self._mesh is not None:
            # Moving sensors may be anywhere, so every device gets all the observations.
            rows = pad_rows((own, self.indices, self.distances), -(-size // self._mesh.size) * self._mesh.size)
            outputs = shard_map(blocks, self._mesh, (0, None, None), 0)(rows, per_obs, width)
            return jax.tree.map(lambda leaf: leaf[:size], outputs)
        if halo is None:
            return blocks((own, self.indices, self.distances), per_obs, width)

        def on_device(rows: tuple, per_obs: PyTree, requests: Array, width: Array) -> PyTree:
            return blocks(rows, Halo.exchange(per_obs, requests), width)

        own, distances = pad_rows((own, self.distances), len(halo.indices))
        outputs = shard_map(on_device, halo.mesh, (0, 0, 0, None), 0)(
            (own, halo.indices, distances), pad_rows(per_obs, halo.obs_rows), halo.requests, width
        )
        return jax.tree.map(lambda leaf: leaf[:size], outputs)


def _arrays(lists: tuple[np.ndarray, np.ndarray]) -> tuple[Array, Array]:
    with jax.ensure_compile_time_eval():
        return jax.device_put((lists[0], lists[1].astype(jax.dtypes.canonicalize_dtype(float))))
