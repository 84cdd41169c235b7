"""One description of a run's axes."""

import dataclasses
import json
from typing import Any

import jax
from jaxtyping import PyTree

from .axes import CYCLES, Axes, Axis, Space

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
    """

    time: Axis = CYCLES
    sensors: Space | None = None
    state: Spaces = ()
    inputs: Spaces = ()
    grid: Space | None = None
    points: Space | None = None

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
        found = [built for node in nodes if (built := getattr(node, "_built_on", None)) is not None]
        first = {name: next(filter(None, (getattr(each, name) for each in found)), None) for name in ("grid", "points")}
        return self.having(**first) if found else self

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
