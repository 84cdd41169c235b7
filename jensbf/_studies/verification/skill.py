"""What `verify` returns."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.labels import Labels
from ..._base.status import Status
from ..._base.tables import markdown, numbers_or_shapes
from ..._driver.naming import place_name, require_one_run
from ..._driver.result import Result, labels_of
from ..._driver.xarray import FORMAT_VERSION, coordinate_of, require_xarray

SCORES = ("rmse", "crps", "coverage")
_SHOWN = 12


class Tally(eqx.Module):
    """Scores at each lead, over `count` readings. Those `by_sensor` have the sensors' axes after the leads'."""

    rmse: Float[Array, "leads ..."]
    crps: Float[Array, "leads ..."]
    coverage: Float[Array, "leads ..."]
    count: Int[Array, "leads ..."]
    by_sensor: "Tally | None"


class Skill(Tally):
    """How well the readings were forecast, with one entry for each of `leads`.

    Attributes:
        rmse: of the forecast's mean.
        crps: the continuous ranked probability score, in the readings' units, with their noise.
        coverage: the share of the readings within the central 90% band.
        count: how many readings were scored.
        by_sensor: the same four, each of shape (leads, *sensors). A sensor with a count of 0 has NaN.
        persistence: the same five, on the same readings, for each sensor's last reading before the forecast. It has
            no band, and is NaN where it has no meaning.
        without_data: the same five, on the same readings, for the model run alone from the first ensemble.
        filtered: the filter's `Result`, which has seen no withheld reading.
        status: the filter's doubts and failure, and those of the forecasts.
    """

    persistence: Tally
    without_data: Tally
    filtered: Result
    status: Status
    _error: Float[Array, "cycles leads ..."] = eqx.field(repr=False)
    leads: tuple[int, ...] = eqx.field(static=True)
    _withheld: bool = eqx.field(static=True, repr=False)
    _moving: bool = eqx.field(static=True, repr=False)

    @property
    def components(self) -> Any:
        """The labels of the sensors, in the order of `by_sensor`, else None."""
        return self.filtered.components

    def to_xarray(self) -> Any:
        """The scores as an `xarray.Dataset`, with the `error` of each forecast at the time of its reading."""
        require_one_run("to_xarray", np.shape(self.status.code))
        labels, rank = labels_of(self.filtered), self._error.ndim - 2
        dims = ("obs",) if rank == 1 else tuple(f"obs_{axis}" for axis in range(rank))
        units = dict(labels.sensors.attrs) if labels.sensors else {}
        variables = {"error": ((labels.time_name, "lead", *dims), np.asarray(self._error), units)}
        for stem, tally in (("", self), ("persistence_", self.persistence), ("without_data_", self.without_data)):
            for name in (*SCORES, "count") if tally is self else SCORES[: 2 if tally is self.persistence else 3]:
                attrs = units if name in SCORES[:2] else {}
                variables[stem + name] = (("lead",), np.asarray(getattr(tally, name)), attrs)
                own = np.asarray(getattr(tally.by_sensor, name))
                variables[f"{stem}{name}_by_sensor"] = (("lead", *dims), own, attrs)
        coordinates = _coordinates(labels, dims, self._error.shape[2:]) | {"lead": list(self.leads)}
        attrs = {"jensbf_format": FORMAT_VERSION, "status": self.status.stage, "failed_cycle": int(self.status.cycle)}
        doubts = {"warnings": " ".join(self.status.warnings)} if self.status.warnings else {}
        kept = {name: each for name, each in coordinates.items() if name not in variables}
        return require_xarray().Dataset(variables, kept, attrs | doubts)

    @numbers_or_shapes
    def __repr__(self) -> str:
        if batch := np.shape(self.status.code):
            return f"Skill: a batch of {' × '.join(map(str, batch))} runs, {np.sum(self.status.trusted)} trusted"
        tallies = (self, self.persistence, self.without_data)
        counts = np.asarray(self.by_sensor.count).reshape(len(self.leads), -1)  # type: ignore[union-attr]
        scored = np.flatnonzero(counts.any(0))
        sensors = f"{len(scored):,} {'withheld ' * self._withheld}sensor{'s' * (len(scored) != 1)}"
        lines = [f"Skill at {sensors}: {self.status!r}", _table("lead", dict(enumerate(map(str, self.leads))), tallies)]
        if len(scored) > 1:
            shape, space = self._error.shape[2:], labels_of(self.filtered).sensors
            space = space if space and space.shape == shape else None
            names = {int(flat): place_name("", shape, space, flat) for flat in scored[:_SHOWN]}
            each = tuple(tally.by_sensor for tally in tallies)
            lines += [f"At lead {self.leads[0]}:", _table("sensor", names, each)]
            lines += [f"… and {len(scored) - _SHOWN:,} more sensors"] * (len(scored) > _SHOWN)
        if self._moving:
            lines.append("There is no persistence, since h reads the inputs and so the sensors may move.")
        return "\n".join(lines)


def _coordinates(labels: Labels, dims: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if (space := labels.sensors) is not None and space.shape == shape:
        found = {each.name: ([dims[i] for i in each.axes], each.values, dict(each.attrs)) for each in space.coordinates}
        for dim, axis in zip(dims, space.axes, strict=False):
            if axis.index is not None:
                found[dim] = found[axis.title or dim] = coordinate_of(dim, axis)
    if labels.time.index is not None:
        found[labels.time_name] = coordinate_of(labels.time_name, labels.time)
    return found


def _table(title: str, names: dict[int, str], tallies: tuple) -> str:
    """`names` has a row's name under its flat index."""

    def cell(values: Any, flat: int, form: str = ".4g") -> str:
        value = np.ravel(values)[flat].item()
        return "–" if math.isnan(value) else format(value, form)

    own, *baselines = tallies
    header = [title, "readings", "RMSE", "CRPS", "in 90% band", "persistence RMSE", "CRPS", "no data RMSE", "CRPS"]
    rows = [
        [name, cell(own.count, i, ","), cell(own.rmse, i), cell(own.crps, i), cell(own.coverage, i, ".1%")]
        + [cell(values, i) for each in baselines for values in (each.rmse, each.crps)]
        for i, name in names.items()
    ]
    return markdown([header, *rows])
