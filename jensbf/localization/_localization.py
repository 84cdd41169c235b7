"""What a user says of positions and widths. The lists, and the work on them, are in the modules beside this one."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base.data import checks
from .._base.labels import Labels
from .._base.manual import See
from .._base.ranges import Range
from .._problem.binding import with_fields
from .._problem.problem import Problem
from . import _positions
from ._fixed import FixedSensors
from ._geometry import Geometry
from ._labels import check_state_order, labels_of_rows, sensor_order
from ._moving import MovingSensors
from ._neighbours import Neighbours, Pays
from ._room import MOST_NEIGHBOURS, Room, unlimited

_LENGTH_IF_UNKNOWN = 128


class Localization(eqx.Module):
    """Neighbour lists from each coordinate to the observations within 2 × `half_width`.

    Args:
        state_coords: the position of each coordinate of the flattened state, shape (n,) or (n, k). Or a PyTree like
            the state, with None for a global leaf.
        obs_coords: the position of each component of the flattened observation, or a function of the cycle's inputs
            that gives them, with NaN where there is no observation.
        half_width: of the Gaspari–Cohn taper, in the units of the positions. One number, or one for each axis; on a
            sphere with a vertical axis, (horizontal, vertical). With None the filter finds one, keeps adjusting it,
            and shows it in `result.diagnostics["half_width"]`.
        period: of the domain: one number, or one for each axis with None where it does not wrap.
        sphere_radius: if given, positions are (latitude, longitude) in degrees, and maybe a height or depth.
            Columns with such names may come in any order.
            Distances are along great circles in this radius's units (6371 for the Earth in km).
        max_half_width: build the lists for this width, so that `half_width` can be found, traced, tuned or changed
            up to it without recompiling. Widths by axis keep its proportions.
        max_neighbours: if the filter finds the half-width, a coordinate uses at most this many of its nearest
            observations, by default 256. Otherwise it is the length of moving sensors' lists, and one that overflows
            fails the run. By default that is counted from the inputs, or is at most 128 if they are traced.
    """

    state_coords: Any
    obs_coords: Any
    half_width: Annotated[Array | None, Range(above=0, room="max_half_width")]
    period: Any = eqx.field(static=True)
    sphere_radius: float | None = eqx.field(static=True)
    max_half_width: Array | None
    max_neighbours: int | None = eqx.field(static=True)
    _room: Room = eqx.field(repr=False)
    _sensors: FixedSensors | MovingSensors = eqx.field(repr=False)
    _geometry: Geometry = eqx.field(static=True, repr=False)
    # Empty until it is prepared.
    _leaves: _positions.Leaves = eqx.field(static=True, repr=False)
    # Until then: the labels of the positions' rows, as a state's and the sensors', and the Grid that gave them.
    _rows: Labels | None = eqx.field(static=True, default=None, repr=False)
    _built_on: Labels | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self,
        state_coords: Any,
        obs_coords: Any,
        half_width: Any = None,
        *,
        period: Any = None,
        sphere_radius: float | None = None,
        max_half_width: Any = None,
        max_neighbours: int | None = None,
    ):
        widest = half_width if max_half_width is None else max_half_width
        if checks.is_traced((widest, state_coords, None if callable(obs_coords) else obs_coords, period)):
            raise See.TRACING.bad_type(
                "Neighbour lists fix a shape, so they need concrete values: got traced ones. Build the Localization "
                "from NumPy positions, and give `max_half_width=` if `half_width` is traced."
            )
        self.max_neighbours = None if max_neighbours is None else checks.count("max_neighbours", max_neighbours)
        self.period = period if period is None else tuple(np.ravel(period).tolist())
        radius = None if sphere_radius is None else float(checks.number("sphere_radius", sphere_radius, above=0))
        self.sphere_radius, self._leaves = radius, ()
        self._rows, self._built_on = labels_of_rows(state_coords, obs_coords), None
        self.state_coords = _positions.read("state_coords", state_coords, state_coords, radius is not None)
        state = _positions.concrete(self.state_coords)

        widest = unlimited(state, radius) if widest is None else widest
        name = "half_width" if max_half_width is None else "max_half_width"
        built_for, widths = checks.number(name, widest, above=0, scalar=False), np.asarray(widest, float)
        self.max_half_width = None if max_half_width is None else built_for
        self.half_width = None if half_width is None else _checked_width(half_width, widths)
        geometry = self._geometry = Geometry.of(state.shape[1], self.period, radius, widths)
        geometry.check("state_coords", state)

        reach, placed = 2 * float(widths.flat[0]), state
        if callable(obs_coords):
            self.obs_coords = checks.function("obs_coords", obs_coords)
            self._sensors = MovingSensors.of(geometry, state, reach)
        else:
            obs = self.obs_coords = _positions.read("obs_coords", obs_coords, state_coords, radius is not None)
            geometry.check("obs_coords", obs)
            limit = (self.max_neighbours or MOST_NEIGHBOURS) if half_width is None else None
            self._sensors, placed = FixedSensors.of(geometry, state, obs, reach, limit), np.concatenate([state, obs])
        if half_width is None:
            self._room = Room(built_for, checks.number("state_coords", geometry.span(placed)), 1.0)
        else:
            self._room = Room(built_for)
            self._room.require(self.half_width)

    @property
    def indices(self) -> Int[Array, "state neighbours"]:
        """For each coordinate, its observations, nearest first. None until the cycle, if they move."""
        return self._by_coordinate(0)

    @property
    def distances(self) -> Float[Array, "state neighbours"]:
        """To them; infinite where a list is padded."""
        return self._by_coordinate(1)

    def _by_coordinate(self, part: int) -> Any:
        if isinstance(self._sensors, MovingSensors):
            return None
        with jax.ensure_compile_time_eval():
            return jnp.asarray(self._sensors.near.at(slice(None))[part])

    @property
    def moves(self) -> bool:
        """Whether the sensors' positions come from the inputs."""
        return callable(self.obs_coords)

    @property
    def global_coordinates(self) -> np.ndarray:
        """Once prepared, the flat coordinates that have no position. `map` gives them no neighbours."""
        return _positions.global_coordinates(self._leaves)

    @property
    def _adjusts(self) -> bool:
        """Whether the filter finds the half-width. It is then None, except within an update."""
        return self._room.factor is not None

    def prepare(self, problem: Problem) -> "Localization":
        """Check the sizes, and plan the exchange of observations if there are devices."""
        if self._leaves:
            return self
        if self.half_width is not None and self._adjusts:
            raise See.LOCALIZATION.bad_value(
                "This Localization was built without a half-width, and the filter would ignore the one that was put "
                "in since. Build it with `half_width=`, and with `max_half_width=` if that is to change."
            )
        if self.half_width is not None:
            self._room.require(self.half_width)
        leaves, sensors, obs = _positions.matched(self.state_coords, problem), self._sensors, self.obs_coords
        check_state_order(self._rows, problem._labels)
        if isinstance(sensors, MovingSensors):
            length = self.max_neighbours or min(problem.obs_size, _LENGTH_IF_UNKNOWN)
            if self._adjusts:
                length = min(problem.obs_size, self.max_neighbours or MOST_NEIGHBOURS)
            obs, sensors = sensors.traced(obs, problem), sensors.fitted(problem, length)
        else:
            if (order := sensor_order(self._rows, problem._labels)) is not None:
                obs, sensors = obs[order], sensors.in_order(order, self._geometry, obs, self._room.reach)
            sensors = sensors.fitted(problem, _positions.global_coordinates(leaves))
        return with_fields(self, obs_coords=obs, _sensors=sensors, _leaves=leaves, _rows=None, _built_on=None)

    def widened(self, factor: float) -> "Localization":
        """The same positions with `factor` times the half-width, not yet prepared."""
        most = self.max_neighbours or (MOST_NEIGHBOURS if self._adjusts else None)
        built = self._rebuilt(self.obs_coords, factor, most and math.ceil(most * factor**self._geometry.axes))
        return with_fields(built, _rows=self._rows)

    def among_coordinates(self) -> "Localization":
        """From each coordinate to all those in its reach, not yet prepared."""
        return self._rebuilt(_positions.concrete(self.state_coords), 1, None)

    def _rebuilt(self, obs_coords: Any, factor: float, most: int | None) -> "Localization":
        _positions.concrete(self.state_coords, self._room)
        widest = factor * np.asarray(self._room.widest, float)
        widths = {"max_half_width" if self._adjusts else "half_width": widest}
        built = Localization(
            self.state_coords, obs_coords, period=self.period, sphere_radius=self.sphere_radius, max_neighbours=most,
            **widths,
        )  # fmt: skip
        if not self._adjusts:
            return built.following(self, factor)
        return with_fields(built, _room=with_fields(built._room, factor=factor * (self._room.factor or 1)))

    def following(self, narrow: "Localization", factor: float) -> "Localization":
        """A widened localization, after the half-width of the `narrow` one has changed."""
        if narrow.half_width is None:
            return self
        return with_fields(self, half_width=jnp.minimum(factor * narrow.half_width, self._room.widest))

    def among_observations(self) -> "Localization":
        """From each observation to the nearest few that are listed before it, at twice the half-width."""
        earlier = self._located().earlier
        width = None if self.half_width is None else 2 * self.half_width
        return with_fields(self, half_width=width, _room=self._room.scaled(2), _sensors=FixedSensors(earlier, earlier))

    def _located(self) -> FixedSensors:
        if isinstance(self._sensors, MovingSensors):
            raise See.LOCALIZATION.bad_type("Moving sensors have neighbour lists only within a filter's `update`.")
        return self._sensors

    @property
    def _first_width(self) -> Float[Array, ""]:
        """In the units of `distances`."""
        if self.half_width is None:
            raise See.LOCALIZATION.bad_type(
                "This Localization has no half-width. One is found only within `update`, by a filter that holds a "
                "Localization without one as its `localization`. Give `half_width=`."
            )
        return self.half_width.ravel()[0]

    def map(self, kernel: Callable, own: PyTree, per_obs: PyTree, *, trim: bool = False) -> PyTree:
        """`kernel(own, nearby, taper)` on blocks of coordinates.

        `own` has coordinates on its leading axis and `per_obs` observations. `nearby` is `per_obs` gathered to
        (coordinates, neighbours, ...), and `taper` is (coordinates, neighbours), with 0 where a list is padded.
        The kernel returns arrays with coordinates on the leading axis.

        Args:
            trim: the kernel works on lists of any length. Where the filter finds the half-width, it then gets little
                more of them than the taper reaches.
        """
        coordinates, observations = self._located().near.size, self._located().earlier.size
        for leaf in jax.tree.leaves(own):
            if len(leaf) != coordinates:
                raise See.LOCALIZATION.bad_value(
                    f"`own`: got {len(leaf)} rows, expected {coordinates}, one for each coordinate."
                )
        for leaf in jax.tree.leaves(per_obs):
            if len(leaf) < observations:
                raise See.LOCALIZATION.bad_value(
                    f"`per_obs`: got {len(leaf)} rows, expected {observations}, one for each observation."
                )
        return self._on_lists(lambda near, width: near.map(kernel, own, per_obs, width), trim)

    def _on_lists(self, work: Callable[[Neighbours, Array], PyTree], trim: bool) -> PyTree:
        near, width = self._located().near, self._first_width
        self._room.require(self.half_width)
        if self._leaves:
            # A run has checked the width and named the cause. This fails it too if a filter has since set a bad one.
            width = jnp.where(self._room.holds(self.half_width), width, jnp.nan)
        elif checks.is_traced((self.half_width, self._room)):
            message = "`half_width`: expected a positive one up to `max_half_width`, in the same proportions."
            width = eqx.error_if(width, ~self._room.holds(self.half_width), message)
        return near.trimmed(lambda short: work(short, width), width) if trim and self._adjusts else work(near, width)


def lists_of(localization: Localization) -> Neighbours:
    """By place. For a few coordinates they are far cheaper than `indices` and `distances`."""
    return localization._located().near


def map_places(
    localization: Localization,
    kernel: Callable,
    own: PyTree,
    per_obs: PyTree,
    pays: Pays | None = None,
    *,
    scratch: int = 0,
    trim: bool = True,
) -> PyTree:
    """As `Neighbours.map_places`, at the half-width."""
    return localization._on_lists(lambda near, width: near.map_places(kernel, own, per_obs, width, pays, scratch), trim)


def _checked_width(half_width: Any, widest: np.ndarray) -> Array:
    """A traced one is checked in the run."""
    if checks.is_traced(half_width):
        found = jnp.asarray(half_width, float)
    else:
        found = checks.number("half_width", half_width, above=0, at_most=float(widest.max()), scalar=False)
    if found.shape != widest.shape:
        raise See.LOCALIZATION.bad_value(
            f"`half_width`: got shape {found.shape}, expected `max_half_width`'s, {widest.shape}."
        )
    return found
