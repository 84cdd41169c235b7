"""Where a run starts: an ensemble, or the state of an earlier run."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.data.arrays import as_state, shapes
from .._base.data.states import read_state
from .._base.labels import Labels, times
from .._base.layout import Layout
from .._base.manual import See
from .._base.tracing.traced import cast
from .._problem.problem import Problem
from ..filters import AbstractFilter
from ..filters._globals import WithGlobals
from ..filters._width import FindingWidth
from .naming import require_one_run
from .state import State, at_time_zero, clock_in, labels_in, unlabelled


def read_start(name: str, start: Any, *model: Any, stored: Labels | None = None) -> tuple[Any, Labels]:
    """An ensemble or a `State`, whose members are arrays in the order that it, the `model` or a checkpoint has."""
    known = (stored or labels_in(start)).with_model(*model)
    if not isinstance(start, State):
        return read_state(name, start, known, lead="members")
    require_one_run(name, np.shape(start.cycle))
    ensemble, labels = read_state(name, start.ensemble, known, lead="members")
    return dataclasses.replace(start, ensemble=ensemble), labels


def members_of(name: str, start: Any) -> tuple[PyTree, Layout]:
    """Those of what `read_start` gave, with integers where given."""
    ensemble = (
        start.ensemble if isinstance(start, State) else as_state(name, start, members=True, integers=True, land=True)
    )
    return ensemble, Layout.of_ensemble(name, ensemble)


def in_layout(tree: PyTree, layout: Layout) -> PyTree:
    """With the integer leaves that the layout does not keep made floating."""
    leaves = zip(jax.tree.leaves(tree), layout.leaf_dtypes, strict=True)
    return layout.structure.unflatten([leaf if leaf.dtype == kind else leaf.astype(kind) for leaf, kind in leaves])


def check_times(name: str, labels: Labels, start: Any, inputs: Any) -> None:
    """The model can know of uneven times only by its inputs."""
    if inputs is None:
        times.check_no_rows_dropped(name, labels.time)
    if labels.time.index is not None and (clock := clock_in(start)) is not None:
        clock.check(name, labels.time)


def _in_dtype(leaf: Any, dtype: Any) -> Any:
    """On the host if it is there, where a conversion compiles nothing."""
    return leaf.astype(dtype) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else cast(leaf, dtype)


def first_state(
    filter: AbstractFilter, problem: Problem, start: Any, ensemble: PyTree, layout: Layout, series: bool
) -> State:
    size = problem.members
    log_weights: Any = np.full(size, -math.log(size), layout.dtype) if filter.weighted and series else None
    memory = jax.tree.map(lambda leaf: _in_dtype(leaf, layout.dtype), filter.init(problem))
    if not isinstance(start, State):
        return at_time_zero(ensemble, log_weights, memory)
    if isinstance(filter, WithGlobals) and isinstance(start.memory, dict) and "rates" in start.memory:
        # A state from 0.2.0 has that entry too.
        start = dataclasses.replace(start, memory={"filter": start.memory["filter"]})
    kept = fitted_memory(start.memory, memory)
    if shapes(kept) != shapes(memory) or (start.log_weights is None) != (log_weights is None):
        while type(filter) in (FindingWidth, WithGlobals):
            filter = filter.filter  # type: ignore[attr-defined]
        raise See.ENSEMBLES.bad_value(
            f"Got a state whose weights or memory do not belong to this {type(filter).__name__}. To change filter, or "
            "between a given and a found half-width, pass `state.ensemble` (resampled first, if it has weights)."
        )
    return unlabelled(start, ensemble=ensemble, memory=kept)


def fitted_memory(memory: PyTree, fresh: PyTree) -> PyTree:
    """A filter may remember earlier inputs. Today's may be floats where those were whole, or have other slots."""
    inputs = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(fresh)}
    own = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(memory)}
    # The exact bits come second, and are there only for 64-bit inputs.
    if {path for path in inputs if ".inputs[1]" not in path} != {path for path in own if ".inputs[1]" not in path}:
        return memory

    def fitted(path: str, like: Any) -> Any:
        leaf = own.get(path)
        if ".inputs[" not in path or (leaf is not None and (leaf.shape, leaf.dtype) == (like.shape, like.dtype)):
            return leaf
        if leaf is None or leaf.ndim != like.ndim:
            return like if leaf is None else leaf
        if leaf.dtype.kind == "f" != like.dtype.kind:
            raise See.INPUTS.bad_type(
                "`inputs`: got whole numbers, expected floats, like the earlier ones that the filter keeps."
            )
        leaf = jnp.asarray(leaf, like.dtype)[tuple(map(slice, like.shape))]
        widths = [(0, wanted - size) for wanted, size in zip(like.shape, leaf.shape, strict=True)]
        return jnp.pad(leaf, widths, constant_values=np.nan if like.dtype.kind == "f" else 0)

    return jax.tree.unflatten(jax.tree.structure(fresh), map(fitted, inputs, inputs.values()))
