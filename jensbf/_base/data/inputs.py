"""`inputs=`, from the user's containers to what each of their functions is handed."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..labels import (
    Axes,
    Axis,
    Labels,
    Space,
    axes_of,
    check_order,
    check_places,
    disagreement,
    order_of,
    reorder,
    space_of,
    time_first,
)
from ..labels.matching import pairing, same_dimension
from ..labels.times import check_increasing
from ..manual import See
from .arrays import as_array, is_array_like, leaf_paths, shapes, without_datasets
from .checks import is_traced
from .host import host_array
from .narrowing import check_steps


class Frame(eqx.Module):
    """A DataFrame with named columns. A function gets a row as an array, or by name if it cannot use that."""

    values: Array
    names: tuple[str, ...] = eqx.field(static=True)
    kinds: str = eqx.field(static=True)


def is_frame(node: Any) -> bool:
    return isinstance(node, Frame)


def _is_leaf(node: Any) -> bool:
    return is_frame(node) or is_array_like(node)


def _as_array(name: str, leaf: Any) -> tuple[Any, dict]:
    """A leaf's values, and the kind of each of its columns."""
    if not (hasattr(leaf, "columns") and hasattr(leaf, "iloc")):
        array = as_array(name, leaf)
        return array, dict.fromkeys(leaf.index, array.dtype.kind) if hasattr(leaf, "iloc") else {}
    columns = [host_array(f"{name}[{label!r}]", column) for label, column in leaf.items()]
    return np.stack(columns, 1), {label: each.dtype.kind for label, each in zip(leaf.columns, columns, strict=True)}


def _goes_on_from(earlier: Axis | None, axis: Axis) -> bool:
    alike = earlier is not None and earlier.title == axis.title and earlier.index.dtype.kind in "iuf"
    return alike and axis.index.dtype.kind in "iuf" and not axis.is_row_numbers


def first_dated(inputs: Any, earlier: Axis | None = None) -> tuple[str, Axis] | None:
    """The name and the times of the first leaf that has any. Numbers count if named like the `earlier` times."""
    for path, leaf in jax.tree.leaves_with_path(without_datasets(inputs), is_leaf=_is_leaf):
        axes = axes_of(leaf) or ()
        for axis in axes[:1] if hasattr(leaf, "iloc") else axes:
            if axis.index is not None and (axis.is_time or (axis is axes[0] and _goes_on_from(earlier, axis))):
                return "inputs" + jax.tree_util.keystr(path), axis
    return None


def _in_time(name: str, array: Any, axes: Axes, time: Axis, whose: str) -> tuple[Any, Axes]:
    array, axes = time_first(name, array, axes, time.name)
    if whose == f"`{name}`" or order_of(axes[0], time, time=True, among_more=True) is None:
        check_increasing(name, axes[0])
    return reorder(name, array, 0, axes[0], time, whose, time=True), axes[1:]


def _after_earlier(name: str, own: Axis, earlier: Axis) -> np.ndarray | None:
    """Columns that are new go last. A function may read the others by position, so none may take another's place."""
    if own.index is None or earlier.index is None or own.is_numbered or earlier.is_numbered:
        return None
    if (kept := order_of(own, earlier, among_more=True)) is not None:
        return np.r_[kept, np.setdiff1d(np.arange(len(own.index)), kept)]
    if not own.index.equals(earlier.index[: len(own.index)]):
        problem = disagreement(name, own, earlier, "the run's earlier inputs")
        See.INPUTS.warn(f"{problem} They are handed over as they are. If that is right, pass `.to_numpy()` or a dict.")
    return None


def _in_known_order(name: str, array: Any, own: Axes, earlier: Space | None, known: Labels) -> tuple[Any, Axes]:
    """Order the axes that the run has too, such as stations or a Grid's, as it does."""
    spaces = [earlier, known.sensors, *dict(known.state).values(), known.grid]
    candidates, start = [space.axes for space in spaces if space is not None], array.ndim - len(own)
    moves = next(filter(None, (pairing(own, each) for each in candidates if len(each) == len(own) > 1)), None)
    if moves is not None:
        array, own = array.transpose([*range(start), *(start + move for move in moves)]), tuple(own[i] for i in moves)
    matched = []
    for position, axis in enumerate(own):
        # Numbers may be the same by chance along another dimension, but names are not.
        free = axis.name is None or getattr(axis.index, "inferred_type", None) == "string"
        others = [
            each for axes in candidates for each in axes if free or each.name is None or same_dimension(axis, each)
        ]
        order = next((found for each in others if (found := order_of(axis, each)) is not None), None)
        if order is None and (namesake := next((each for each in others if same_dimension(axis, each)), None)):
            reorder(name, array, start + position, axis, namesake, "the run", select=False)
        elif order is None and earlier is not None and len(earlier.axes) == len(own):
            order = _after_earlier(name, axis, earlier.axes[position])
        elif order is None:
            for each in dict.fromkeys(others):
                check_order(name, (axis,), (each,), "the run", "They are handed over as they are.")
        if order is not None and (np.diff(order) < 0).any():
            array, axis = array.take(order, start + position), axis.at(axis.index[order])
        matched.append(axis)
    return array, tuple(matched)


def read_inputs(inputs: Any, known: Labels, *, series: bool) -> tuple[PyTree, Labels]:
    """Arrays in their own precision and in the order that is `known`, and the labels with theirs."""
    spaces, time, whose = dict(known.inputs), known.time, "the run's times"
    dated = first_dated(inputs) if series and (time.index is None or time.is_row_numbers) else None

    def read(keys: tuple, leaf: Any) -> Any:
        if is_frame(leaf):
            return leaf
        path = jax.tree_util.keystr(keys)
        name, (array, kinds), own = "inputs" + path, _as_array("inputs" + path, leaf), axes_of(leaf)
        if own and series:
            by_other = dated is not None and any(axis.is_time for axis in own)
            array, own = _in_time(
                name, array, own, *((dated[1], f"`{dated[0]}`") if dated and by_other else (time, whose))
            )
        if not own or len(own) != array.ndim - series:
            return array
        if known.grid is not None:
            check_places(name, space_of(leaf, own, array.shape[series:]), known.grid)
        array, own = _in_known_order(name, array, own, spaces.get(path), known)
        if any(axis.index is not None or axis.name for axis in own):
            spaces[path] = Space(array.shape[series:], own)
        if hasattr(leaf, "iloc") and all(isinstance(label, str) for label in own[0].index):
            return Frame(array, tuple(own[0].index), "".join(kinds[label] for label in own[0].index))
        return array

    inputs = jax.tree.map_with_path(read, without_datasets(inputs), is_leaf=_is_leaf)
    return inputs, known.having(inputs=tuple(spaces.items()))


def check_cycle_axis(inputs: PyTree, cycles: int) -> None:
    if any(leaf.shape[:1] != (cycles,) for leaf in jax.tree.leaves(inputs)):
        arrays = jax.tree.map(lambda node: node.values if is_frame(node) else node, inputs, is_leaf=is_frame)
        raise See.INPUTS.bad_value(f"`inputs`: got shape {shapes(arrays)}, expected a leading axis of {cycles} cycles.")


def pack(inputs: PyTree) -> tuple:
    """What the driver carries: nothing, or the values in JAX's types and the exact bits of each 64-bit leaf."""
    if inputs is None:
        return ()

    def narrow(leaf: Any) -> Any:
        with np.errstate(over="ignore"):
            return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) if isinstance(leaf, np.ndarray) else leaf

    def bits(leaf: Any) -> np.ndarray | None:
        if is_traced(leaf) or leaf.dtype not in (np.float64, np.int64):
            return None
        return np.array(leaf, order="C")[..., None].view(np.uint32)

    return jax.tree.map(narrow, inputs), [bits(leaf) for leaf in jax.tree.leaves(inputs)]


def prepare_inputs(inputs: Any, cycles: int | None, known: Labels) -> tuple[tuple, Labels]:
    """Read and pack them. They have a cycle axis if `cycles` is given."""
    inputs, known = read_inputs(inputs, known, series=cycles is not None)
    if cycles is not None:
        check_cycle_axis(inputs, cycles)
    return pack(inputs), known


def unpack_bits(bits: Any, kind: str) -> np.ndarray:
    return np.array(bits, order="C").view(np.float64 if kind == "f" else np.int64)[..., 0]


def input_names(inputs: tuple) -> list[str]:
    """Of each leaf."""
    return leaf_paths("inputs", jax.tree.map(lambda _: 0, inputs[0], is_leaf=is_frame)) if inputs else []


def check_narrowing(inputs: tuple, used: Sequence[bool], dtype: Any, *, series: bool) -> bool:
    """Warn, and say so, if a leaf that JAX code reads loses its meaning in the run's precision."""
    if not inputs:
        return False
    lost, numbers = False, []
    for name, leaf, bits, reads in zip(input_names(inputs), jax.tree.leaves(inputs[0]), inputs[1], used, strict=True):
        if bits is None or not reads or is_traced(bits):
            continue
        exact, floating = unpack_bits(bits, leaf.dtype.kind), leaf.dtype.kind == "f"
        if floating and not series and not exact.ndim:
            numbers.append(exact)
        else:
            lost |= check_steps(name, np.atleast_1d(exact), dtype if floating else leaf.dtype)
    # One cycle has no steps of its own, but its numbers may be a start and an end.
    numbers.sort()
    pairs = [numbers[i : i + 2] for i in range(len(numbers))]
    return lost or any(check_steps("inputs", np.array(pair), dtype) for pair in pairs)


class Exact(eqx.Module):
    """An input on its way to an external function: its 64 bits if it had them, and its columns' names."""

    value: Array
    kind: str | None = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)


_EXACT: contextvars.ContextVar[dict[int, Exact] | None] = contextvars.ContextVar("exact inputs", default=None)


def exact_form(leaf: Any) -> Any:
    """The `Exact` of a leaf that is an untouched input, else the leaf."""
    return (_EXACT.get() or {}).get(id(leaf), leaf)


def has_frames(inputs: tuple) -> bool:
    return any(map(is_frame, jax.tree.leaves(inputs[:1], is_leaf=is_frame)))


@contextlib.contextmanager
def handed_over(inputs: tuple, *, by_name: bool) -> Iterator[tuple]:
    """The extra arguments of a user's function. Meanwhile `exact_form` knows their leaves."""
    nodes, structure = jax.tree.flatten(inputs[:1], is_leaf=is_frame)
    known: dict[int, Exact] = {}

    def note(value: Any, bits: Any, kind: str, names: tuple[str, ...] = ()) -> Any:
        known[id(value)] = Exact(value, None, names) if bits is None else Exact(bits, kind, names)
        return value

    def hand(node: Any, bits: Any) -> Any:
        if not is_frame(node):
            return note(node, bits, getattr(node.dtype, "kind", ""))
        row = node.values
        if not by_name:
            return note(row, bits, row.dtype.kind, node.names)
        return {
            name: note(row[i], None if bits is None else bits[i], "f")
            if kind == "f"
            else row[i].astype(bool if kind == "b" else int)
            for i, (name, kind) in enumerate(zip(node.names, node.kinds, strict=True))
        }

    arguments = jax.tree.unflatten(structure, map(hand, nodes, inputs[1] if len(inputs) > 1 else [None] * len(nodes)))
    token = _EXACT.set(known)
    try:
        yield arguments
    finally:
        _EXACT.reset(token)
