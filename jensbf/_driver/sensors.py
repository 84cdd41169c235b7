"""Making the localizations inside any filter ready for a cycle: their moving sensors' lists, and their checks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base.data.checks import is_traced
from .._base.status import Cause
from .._base.tracing.cache import compiled
from .._base.tracing.traced import cast
from .._base.tracing.user_functions import call_for_array
from .._problem.binding import with_fields
from ..localization import Localization
from ..localization._moving import MovingSensors


def _is_localization(node: object) -> bool:
    return isinstance(node, Localization)


def _each(function: Callable[[Localization], Localization], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: function(node) if _is_localization(node) else node, tree, is_leaf=_is_localization)


def _positions(localization: Localization, inputs: tuple) -> Float[Array, "obs axes"]:
    found = call_for_array("obs_coords", localization.obs_coords, None, inputs=inputs)
    return found.reshape(-1, localization._geometry.axes).astype(localization._room.widest.dtype)


@compiled
def _in_each_cycle(localization: Localization, inputs: tuple, like: Array) -> Array:
    return jax.vmap(lambda own: _positions(localization, own))(cast(inputs, like.dtype))


def counted(tree: PyTree, inputs: tuple, dtype: np.dtype, *, series: bool = True, grow: bool = False) -> PyTree:
    """With lists as long as these inputs need, if that can be known. They only `grow` in a stream's later chunks."""

    def count(localization: Localization) -> Localization:
        sensors, stated = localization._sensors, localization._adjusts or localization.max_neighbours is not None
        if not isinstance(sensors, MovingSensors) or stated or is_traced((inputs, localization)):
            return localization
        with jax.ensure_compile_time_eval():
            cycles = inputs if series else jax.tree.map(lambda leaf: leaf[None], inputs)
            found = np.asarray(_in_each_cycle(localization, cycles, np.zeros((), dtype)))
        return with_fields(localization, _sensors=sensors.counted(found, grow))

    return _each(count, tree)


def positions(filter: PyTree, inputs: tuple) -> list[Array]:
    nodes = jax.tree.leaves(filter, is_leaf=_is_localization)
    return [_positions(node, inputs) for node in nodes if _is_localization(node) and node.moves]


def located(filter: PyTree, inputs: tuple, observed: Array) -> tuple[PyTree, Int[Array, ""]]:
    """The filter with this cycle's lists, and the `Cause` flags of what is wrong with them."""
    causes = [jnp.int32(0)]

    def note(cause: Cause, holds: Array) -> None:
        causes[0] |= jnp.where(holds, int(cause), 0)

    def locate(localization: Localization) -> Localization:
        sensors, adjusts = localization._sensors, localization._adjusts
        if localization.half_width is not None and not adjusts:
            note(Cause.WIDTH, ~localization._room.holds(localization.half_width))
        if not isinstance(sensors, MovingSensors):
            return localization
        where = _positions(localization, inputs)
        note(Cause.UNPLACED, (observed & ~localization._geometry.valid(where, jnp)).any())
        reach = [2 * localization._first_width] if adjusts and localization.half_width is not None else []
        lists, overflow = sensors.at(
            jnp.where(observed[:, None], where, jnp.nan), localization.global_coordinates, *reach
        )
        if not adjusts:
            note(Cause.OVERFLOW, overflow)
        return with_fields(localization, _sensors=lists)

    return _each(locate, filter), causes[0]
