"""Checking a field against a Grid by its cells' positions, where its dimensions have no labels that tell."""

import numpy as np

from ..manual import See
from .axes import Coordinate, Space, role_of
from .matching import order_of, pairing


def _role(coordinate: Coordinate) -> str | None:
    attrs = dict(coordinate.attrs)
    return role_of(coordinate.name, attrs.get("standard_name"), attrs.get("units"))


def _differs(mine: np.ndarray, theirs: Coordinate) -> bool:
    """By more than rounding, and than about a hundredth of the cells' spacing."""
    other = theirs.values.astype(float)
    gaps, known = np.abs(mine - other), other[np.abs(other) < 1e30]
    gaps = np.abs((gaps + 180) % 360 - 180) if _role(theirs) == "longitude" else gaps
    return bool(known.size and (gaps > 0.01 * np.ptp(known) / other.size**0.5 + 1e-6 * np.abs(known).max()).any())


def _stacked(space: Space) -> list[Coordinate]:
    """The levels of a MultiIndex."""
    return [
        Coordinate(name, (position,), np.asarray(axis.index.get_level_values(level)), ())
        for position, axis in enumerate(space.axes)
        if getattr(axis.index, "nlevels", 1) > 1
        for level, name in enumerate(axis.index.names)
    ]


def check_places(name: str, own: Space | None, grid: Space | None) -> None:
    """Warn if coordinates of the same name still differ once the dimensions are matched."""
    if not own or not grid or not grid.coordinates or sorted(own.shape) != sorted(grid.shape):
        return
    moves = pairing(own.axes, grid.axes) or range(len(own.axes))
    wanted = {each.name: each for each in list(filter(_role, grid.coordinates)) or grid.coordinates}
    for mine in (*own.coordinates, *_stacked(own)):
        theirs = wanted.get(mine.name)
        if theirs is None or mine.values.dtype.kind not in "iuf" or theirs.values.dtype.kind not in "iuf":
            continue
        if sorted(mine.axes) != sorted(axes := [moves[axis] for axis in theirs.axes]):
            continue
        values = mine.values.transpose([mine.axes.index(axis) for axis in axes])
        for position, axis in enumerate(theirs.axes):
            order = order_of(own.axes[moves[axis]], grid.axes[axis])
            values = values if order is None else values.take(order, position)
        if values.shape == theirs.values.shape and _differs(values, theirs):
            See.LABELS.warn(
                f"`{name}` has another {mine.name!r} than the Grid, so it lies on other cells or has them in another "
                "order. Its values are paired by position. If that is right, pass `.to_numpy()`."
            )
            return
