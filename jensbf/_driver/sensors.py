"""Keeping the localizations inside any filter in step with moving sensors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._base.data.checks import is_traced
from .._base.status import Cause
from .._base.tracing.cache import compiled
from .._base.tracing.traced import cast
from ..localization import Localization


def _moves(node: object) -> bool:
    return isinstance(node, Localization) and node.moves


def _each_moving(function: Callable[[Localization], Localization], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: function(node) if _moves(node) else node, tree, is_leaf=_moves)


@compiled
def _positions(localization: Localization, inputs: tuple, like: Array) -> Array:
    return jax.vmap(localization._sensors)(cast(inputs, like.dtype))


def counted(tree: PyTree, inputs: tuple, dtype: np.dtype, *, series: bool = True, grow: bool = False) -> PyTree:
    """With lists as long as these inputs need, if that can be known. They only `grow` in a stream's later chunks."""

    def count(localization: Localization) -> Localization:
        if localization.max_neighbours is not None or is_traced((inputs, localization)):
            return localization
        with jax.ensure_compile_time_eval():
            cycles = inputs if series else jax.tree.map(lambda leaf: leaf[None], inputs)
            found = np.asarray(_positions(localization, cycles, np.zeros((), dtype)))
        assert localization._search is not None
        return localization._counted(found, localization._search.width if grow else 1)

    return _each_moving(count, tree)


def positions(filter: PyTree, inputs: tuple) -> list[Array]:
    return [node._sensors(inputs) for node in jax.tree.leaves(filter, is_leaf=_moves) if _moves(node)]


def located(filter: PyTree, inputs: tuple, observed: Array) -> tuple[PyTree, Int[Array, ""]]:
    """The filter with this cycle's lists, and the `Cause` flags of what is wrong with them."""
    causes = [jnp.int32(0)]

    def locate(localization: Localization) -> Localization:
        localization, overflow, unplaced = localization._at(inputs, observed)
        causes[0] |= jnp.where(overflow, int(Cause.OVERFLOW), 0) | jnp.where(unplaced, int(Cause.UNPLACED), 0)
        return localization

    return _each_moving(locate, filter), causes[0]
