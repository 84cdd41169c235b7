"""From each reading's marks to scores by lead and by sensor, on the same readings for every forecaster.

Outside a transformation this is NumPy's work, so that another series length compiles nothing.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .readings import Marks, wrapped
from .skill import Tally

Series = Float[Array, "cycles scored"]
Table = Float[Array, "cycles leads scored"]
Chosen = Bool[Array, "cycles leads scored"]


def numpy_of(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _origins(cycles: int, leads: tuple[int, ...]) -> np.ndarray:
    return np.arange(cycles)[:, None] - np.array(leads)[None]


def eligible(ys: Series, leads: tuple[int, ...], burn_in: int) -> Chosen:
    """The readings that are present, and whose forecast leaves from a cycle after the burn-in."""
    return (ys == ys)[:, None] & (_origins(len(ys), leads) >= burn_in)[..., None]


def persistence_errors(ys: Series, leads: tuple[int, ...], period: Array | None) -> Table:
    """Each reading less its sensor's last one at the forecast's start, or NaN if there is none."""
    xp, origins = numpy_of(ys), _origins(len(ys), leads)
    rows = xp.where(ys == ys, np.arange(len(ys), dtype=np.int32)[:, None], 0)
    last = xp.take_along_axis(ys, np.maximum.accumulate(rows) if xp is np else jax.lax.cummax(rows), 0)
    exists = (origins >= 0) & (np.array(leads) > 0)[None]
    errors = xp.where(exists[..., None], ys[:, None] - last[np.maximum(origins, 0)], np.nan)
    return xp.asarray(wrapped(errors, period))


def common(scored: Chosen, persistence: Table) -> tuple[Chosen, Chosen]:
    """The readings to score, and those to score persistence on: the same or, if it lacks over half of them, none."""
    both = scored & (persistence == persistence)
    serves = (2 * both.sum((0, 2), dtype=np.int32) >= scored.sum((0, 2), dtype=np.int32))[None, :, None]
    return both | (scored & ~serves), both & serves


def spread_out(values: Array, columns: Int[Array, "scored"], shape: tuple[int, ...], fill: Any) -> Array:
    """From the scored columns, on the last axis, to all the sensors in their own shape."""
    xp, sensors = numpy_of(values), np.arange(math.prod(shape), dtype=np.int32)
    places = xp.minimum(xp.searchsorted(columns, sensors), len(columns) - 1)
    whole = xp.where(
        xp.broadcast_to(columns[places] == sensors, (*values.shape[:-1], len(sensors))), values[..., places], fill
    )
    return whole.reshape(*values.shape[:-1], *shape)


def averaged(values: Table, scored: Chosen, axes: tuple[int, ...]) -> Array:
    """NaN where nothing is scored."""
    xp, count = numpy_of(values), scored.sum(axes, keepdims=True, dtype=np.int32).astype(values.dtype)
    with np.errstate(invalid="ignore"):
        shares = xp.where(scored, values, 0) / count
    return shares.sum(axes, dtype=np.float64 if xp is np else None).astype(values.dtype)


def tally(marks: Marks, scored: Chosen, columns: Int[Array, "scored"], shape: tuple[int, ...]) -> Tally:
    xp = numpy_of(scored)

    def over(*axes: int) -> list[Array]:
        squares, crps, covered = (averaged(each, scored, axes) for each in (marks.error**2, marks.crps, marks.covered))
        return [xp.sqrt(squares), crps, xp.where(xp.isinf(covered), np.nan, covered)]

    counts = scored.sum(0, dtype=np.int32)
    rmse, crps, coverage = (spread_out(each, columns, shape, np.nan) for each in over(0))
    by_sensor = Tally(rmse, crps, coverage, spread_out(counts, columns, shape, 0), None)
    rmse, crps, coverage = over(0, 2)
    return Tally(rmse, crps, coverage, counts.sum(1, dtype=np.int32), by_sensor)
