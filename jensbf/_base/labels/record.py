"""One description of a run's axes."""

import dataclasses
import itertools
import json
from typing import Any

import jax
from jaxtyping import PyTree

from ..manual import See
from .axes import CYCLES, Axes, Axis, Space
from .matching import check_order, listed

# By each leaf's path, such as ['rate'].
Spaces = tuple[tuple[str, Space], ...]


@dataclasses.dataclass(frozen=True)
class Labels:
    """What is known of a run's axes. JAX holds it static.

    Attributes:
        sensors: of one cycle's readings.
        state: of one member's leaves; likewise one cycle's `inputs`.
        grid: a `Grid` that the model or the filter was built on, whose order the state's fields must take.
        points: the sensors as a `Grid.h` has them, whose order the readings must take.
        variables: those of a `Grid.h` whose sensors move, in its order, each with its sensors' names if it has any.
            The positions are in the inputs, so the readings cannot be reordered, and another order is refused.
        moving: whether a `Grid.h` takes its points from the inputs.
    """

    time: Axis = CYCLES
    sensors: Space | None = None
    state: Spaces = ()
    inputs: Spaces = ()
    grid: Space | None = None
    points: Space | None = None
    variables: tuple[tuple[Any, tuple | None], ...] = ()
    moving: bool = False

    def __post_init__(self) -> None:
        if not self.variables or (columns := self.components) is None:
            return
        if getattr(columns, "nlevels", 1) != 2:
            if (len(self.variables) > 1 or self.variables[0][1]) and not Axis(None, columns).is_row_numbers:
                raise See.LABELS.bad_value(
                    f"`ys`: got the columns {listed(columns)}, expected (variable, sensor) for a dict of `points`. "
                    "Make it with the Grid's `readings`, or pass `.to_numpy()` if it has the order of `h`."
                )
            return
        own = [(name, tuple(row for _, row in rows)) for name, rows in itertools.groupby(columns, lambda pair: pair[0])]
        named = dict(self.variables)
        _require_same_order("`ys`", tuple((name, named.get(name) and rows) for name, rows in own), self.variables)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "axes" in fields:  # As 0.1.0 and 0.2.0 pickled it.
            time, *axes = fields["axes"]
            shape = tuple(0 if axis.index is None else len(axis.index) for axis in axes)
            fields = {"time": time, "sensors": Space(shape, tuple(axes)) if axes else None}
        self.__dict__.update(fields)

    def having(self, **fields: Any) -> "Labels":
        return dataclasses.replace(self, **fields)

    @property
    def lasting(self) -> "Labels":
        """What stays the same from one batch of a run to the next."""
        return Labels(sensors=self.sensors, state=self.state, inputs=self.inputs)

    @property
    def time_name(self) -> str:
        return self.time.title or "time"

    @property
    def sensor_axes(self) -> Axes | None:
        return None if self.sensors is None else self.sensors.axes

    @property
    def components(self) -> Any:
        return self.sensors.axes[0].index if self.sensors is not None and len(self.sensors.axes) == 1 else None

    def state_axes(self, path: str = "") -> Axes | None:
        space = dict(self.state).get(path)
        return None if space is None else space.axes

    def with_model(self, *parts: PyTree) -> "Labels":
        """With the orders that a Grid has built into these models and filters."""
        nodes = jax.tree.leaves(parts, is_leaf=lambda node: hasattr(node, "_built_on"))
        nodes.sort(key=lambda node: hasattr(node, "_rows"))  # The order of h counts before a localization's.
        found = [built for node in nodes if (built := getattr(node, "_built_on", None)) is not None]
        first = {name: next(filter(None, (getattr(each, name) for each in found)), None) for name in ("grid", "points")}
        if first["grid"] is not None and first["points"] is None:
            _check_cells_order(nodes, first["grid"])
        orders = [each.variables for each in found if each.variables] or [()]
        for order in orders:
            _require_same_order("One part of the model or the filter", order, orders[0])
        return self.having(**first, variables=orders[0], moving=any(each.moving for each in found)) if found else self

    def to_json(self) -> dict[str, Any]:
        """The labels that decide an order, for a checkpoint."""
        by_leaf = {name: {path: _plain(space) for path, space in getattr(self, name)} for name in ("state", "inputs")}
        return by_leaf | {"sensors": self.sensors and _plain(self.sensors)}

    @classmethod
    def from_json(cls, plain: dict[str, Any]) -> "Labels":
        state, inputs = (
            tuple((path, _space(each)) for path, each in plain[name].items()) for name in ("state", "inputs")
        )
        return cls(sensors=plain["sensors"] and _space(plain["sensors"]), state=state, inputs=inputs)


def _check_cells_order(nodes: list, grid: Space) -> None:
    """A localization's sensors may be all of a list's cells. An h of the user's own may have either order."""
    for rows in (getattr(node, "_rows", None) for node in nodes):
        if isinstance(rows, Labels) and getattr(rows.components, "nlevels", 0) == 1 and len(grid.shape) == 1:
            consequence = "Labelled readings are put in the Grid's order, which h must then have."
            check_order("points", rows.sensor_axes, grid.axes, "the Grid", consequence)


def _require_same_order(whose: str, own: tuple, wanted: tuple) -> None:
    if own != wanted:
        one, other = (
            ", ".join(f"{name}{f' ({listed(rows)})' if rows else ''}" for name, rows in each) for each in (own, wanted)
        )
        raise See.LABELS.bad_value(
            f"{whose} has the variables {one}, and the Grid's `points` are {other}. Where sensors move the order must "
            "be the same: give one dict to `h`, `localization`, and `readings` or the `variables=` of `reports`."
        )


def _plain(space: Space) -> dict[str, Any]:
    def of_axis(axis: Axis) -> dict[str, Any]:
        try:
            labels = None if axis.index is None else json.loads(json.dumps(axis.index.tolist()))
        except TypeError:
            labels = None
        names = [name if isinstance(name, str) else None for name in (axis.name, getattr(axis.index, "name", None))]
        return {"names": names, "labels": labels, "attrs": dict(axis.attrs)}

    return {"shape": space.shape, "axes": list(map(of_axis, space.axes)), "attrs": dict(space.attrs)}


def _space(plain: dict[str, Any]) -> Space:
    def axis(names: list, labels: list | None, attrs: dict) -> Axis:
        if labels is None:
            return Axis(names[0], None, tuple(attrs.items()))
        import pandas

        index = pandas.Index([tuple(each) if isinstance(each, list) else each for each in labels])
        return Axis(names[0], index.rename(names[1]) if index.nlevels == 1 else index, tuple(attrs.items()))

    return Space(tuple(plain["shape"]), tuple(axis(**each) for each in plain["axes"]), tuple(plain["attrs"].items()))
