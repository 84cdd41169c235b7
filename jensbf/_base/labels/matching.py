"""The one rule for labelled arguments: match by label, or say which labels disagree."""

from typing import Any

import numpy as np

from ..manual import See
from . import times
from .axes import Axes, Axis

# Of the least spacing. Coordinates that were once held in float32 differ by less.
_NEARLY = 0.01


def listed(labels: Any, most: int = 5) -> str:
    shown = ", ".join(map(times.text_of, labels[:most]))
    return shown + (f" and {len(labels) - most} more" if len(labels) > most else "")


def _nearest(own: Any, wanted: Any, circle: bool) -> np.ndarray:
    own, wanted = own.astype(float), wanted.astype(float)
    tolerance = _NEARLY * np.diff(np.sort(own)).min() if len(own) > 1 else 1e-6 * abs(own[0])
    if circle and (turned := (own + tolerance) % 360).is_unique:
        own, wanted = turned, (wanted + tolerance) % 360
    ordered, order = own.sort_values(return_indexer=True)
    found = ordered.get_indexer(wanted, method="nearest", tolerance=tolerance)
    return np.where(found < 0, -1, order[found])


def _as_numbers(index: Any) -> Any:
    """A file's header gives the stations' numbers as text."""
    digits = index.inferred_type == "string" and all(label.strip().isdecimal() for label in index)
    return index.map(int) if digits else index


def _positions(own: Axis, wanted: Axis, time: bool) -> np.ndarray | None:
    """Where each wanted label stands among one's own, or -1. None if the two say nothing of each other."""
    if not hasattr(own.index, "get_indexer") or not hasattr(wanted.index, "get_indexer"):
        return None
    mine, theirs = own.index, wanted.index
    nowhere = np.full(len(theirs), -1)
    if time and times.decoded(own) is not None and times.decoded(wanted) is not None:
        if (pair := times.comparable(own, wanted)) is None:
            return None if own.is_numbered or wanted.is_numbered else nowhere
        mine, theirs = pair
    elif (mine.dtype.kind in "iuf") != (theirs.dtype.kind in "iuf"):
        mine, theirs = _as_numbers(mine), _as_numbers(theirs)
        if (mine.dtype.kind in "iuf") != (theirs.dtype.kind in "iuf") and (own.is_numbered or wanted.is_numbered):
            return None
    if own.is_borrowed and wanted.is_borrowed and own.index.name != wanted.index.name and not own.role:
        return None
    if mine.equals(theirs):
        return np.arange(len(mine))
    if own.is_row_numbers:
        return nowhere if wanted.is_row_numbers and len(mine) == len(theirs) else None
    if not mine.is_unique or not len(mine):
        return nowhere
    circle = "longitude" in (own.role, wanted.role)
    close = mine.dtype.kind in "iuf" and theirs.dtype.kind in "iuf" and not mine.hasnans
    close &= circle or "f" in (mine.dtype.kind, theirs.dtype.kind)
    found = _nearest(mine, theirs, circle) if close else mine.get_indexer(theirs)
    return None if wanted.is_row_numbers and (len(mine) != len(theirs) or (found < 0).any()) else found


def order_of(own: Axis, wanted: Axis, *, time: bool = False, among_more: bool = False) -> np.ndarray | None:
    """Where each wanted label stands among one's own, if both have the same labels."""
    found = _positions(own, wanted, time)
    return found if found is not None and (found >= 0).all() and (among_more or len(found) == len(own.index)) else None


def disagreement(name: str, own: Axis, wanted: Axis, whose: str, *, time: bool = False) -> str:
    found, back = _positions(own, wanted, time), _positions(wanted, own, time)
    start = (
        f"The labels of `{name}`{f' along {own.title!r}' if own.title else ''} cannot be matched to those of {whose}"
    )
    if time and times.describe(own) != times.describe(wanted) and times.comparable(own, wanted) is None:
        return f"{start}: they are {times.describe(own)}, and those are {times.describe(wanted)}."
    if not own.index.is_unique:
        return f"{start}: it repeats {listed(own.index[own.index.duplicated()])}."
    if own.is_row_numbers or found is None or back is None:
        return f"{start}: they are {listed(own.index)}, and those are {listed(wanted.index)}."
    parts = {"lacks": wanted.index[found < 0], "has instead" if (found < 0).any() else "adds": own.index[back < 0]}
    return f"{start}: it {', and '.join(f'{verb} {listed(labels)}' for verb, labels in parts.items() if len(labels))}."


def reorder(
    name: str, array: Any, axis: int, own: Axis, wanted: Axis, whose: str, *, time: bool = False, select: bool = True
) -> Any:
    """Put one axis in the order of `wanted`. Without `select`, one of another length is left as it is."""
    found = _positions(own, wanted, time)
    if found is None or (len(found) != len(own.index) and not select):
        return array
    if (found >= 0).all():
        return array if np.array_equal(found, np.arange(len(own.index))) else array.take(found, axis)
    message = disagreement(name, own, wanted, whose, time=time)
    if len(found) != len(own.index):
        raise See.LABELS.bad_value(message)
    See.LABELS.warn(f"{message} So the values are paired by position. If that order is right, pass `.to_numpy()`.")
    return array


def same_dimension(own: Axis, wanted: Axis) -> bool:
    return (own.name is not None and own.name == wanted.name) or (own.role is not None and own.role == wanted.role)


def pairing(own: Axes, wanted: Axes) -> list[int] | None:
    """Which of one's own axes is each wanted one, if their names or else their labels tell."""
    for same in (same_dimension, lambda *pair: same_dimension(*pair) or order_of(*pair) is not None):
        found = [[i for i, axis in enumerate(own) if same(axis, each)] for each in wanted]
        moves = [each[0] for each in found if len(each) == 1]
        if len(set(moves)) == len(wanted):
            return moves
    return None


def align(
    name: str, array: Any, own: Axes | None, wanted: Axes | None, whose: str, *, skipped: int = 0, select: bool = True
) -> Any:
    """`array`, whose axes after the `skipped` are `own`, transposed and reordered to those of `whose`."""
    if not own or not wanted or len(own) != len(wanted):
        return array
    moves = (len(own) > 1 and pairing(own, wanted)) or range(len(own))
    array = array.transpose([*range(skipped), *(skipped + move for move in moves)])
    for axis, (move, each) in enumerate(zip(moves, wanted, strict=True), skipped):
        array = reorder(name, array, axis, own[move], each, whose, select=select)
    return array


def is_rearranged(own: Axes | None, other: Axes | None) -> bool:
    """Whether both have the same labels, in another order."""
    if not own or not other or len(own) != len(other) or (moves := pairing(own, other)) is None:
        return False
    orders: list[Any] = [order_of(own[move], each) for move, each in zip(moves, other, strict=True)]
    if any(order is None for order in orders):
        return False
    return moves != sorted(moves) or any((np.diff(order) < 0).any() for order in orders)


def is_other(own: Axes, other: Axes) -> bool:
    """Whether some axis has labels that are not the other's."""
    moves = pairing(own, other) or range(len(own))
    pairs = [(own[move], each) for move, each in zip(moves, other, strict=True)]
    return any(_positions(*pair, False) is not None and order_of(*pair) is None for pair in pairs)


def _is_partly_shuffled(own: Axes, other: Axes) -> bool:
    """Whether most of two lists' names are the same, and some of those stand in other places."""
    if len(own) != 1 or len(other) != 1 or getattr(own[0].index, "inferred_type", None) != "string":
        return False
    found = _positions(own[0], other[0], False)
    if found is None or len(found) != len(own[0].index) or 2 * (found >= 0).sum() <= len(found):
        return False
    return bool(((found >= 0) & (found != np.arange(len(found)))).any())


def check_order(name: str, own: Axes | None, other: Axes | None, whose: str, consequence: str) -> None:
    """For where the library cannot know which of two orders the user's functions follow."""
    if own and other and ((whole := is_rearranged(own, other)) or _is_partly_shuffled(own, other)):
        See.LABELS.warn(
            f"`{name}` has {'the' if whole else 'most'} labels of {whose} in another order. {consequence} Give both "
            "the same order, or pass `.to_numpy()` if they are meant to differ."
        )


def to_front(array: Any, axes: Axes, position: int) -> tuple[Any, Axes]:
    moves = [position, *(i for i in range(len(axes)) if i != position)]
    return (array.transpose(moves) if position else array), tuple(axes[move] for move in moves)


def time_first(name: str, array: Any, axes: Axes, time_name: Any = None) -> tuple[Any, Axes]:
    """Move a named time dimension to the front."""
    found = [i for i, axis in enumerate(axes) if time_name is not None and axis.name == time_name]
    found = found or [i for i, axis in enumerate(axes) if axis.is_time]
    if found and found[0] and axes[found[0]].name is None:
        See.TIMES.warn(
            f"`{name}` has times as its columns, but its rows are read as the cycles. Transpose it with `.T`."
        )
        return array, axes
    return to_front(array, axes, found[0] if found else 0)
