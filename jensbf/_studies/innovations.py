"""Checking a run on real data, where there is no truth."""

import dataclasses
from typing import Any

import numpy as np

from .._base.data import checks
from .._base.labels import align, axes_of, reorder, time_first
from .._base.manual import See
from .._base.tables import markdown
from .._driver.estimates import Smoothed
from .._driver.naming import require_one_run
from .._driver.result import Result, labels_of
from .noise_factor import fit_noise, root_mean_square

_SHOWN = 12
_SLOTS = "A column is a sensor only if sensors keep their slots in a row. For moving ones, give `sensors=`."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class InnovationCheck:
    """Statistics of the standardised innovations, which have mean 0, RMS 1 and no memory if the model fits.

    Attributes:
        rms_by_cycle: over the sensors; likewise `mean_by_cycle`. NaN where nothing was observed.
        rms_by_sensor: over the cycles; likewise `mean_by_sensor`, `autocorrelation` at lag 1, and the `count`.
        noise_factor: the factor on the stated noise that fits the innovations best if the forecast's spread is right,
            with its 95% `interval`. That starts at 0 if the spread alone explains them, and the factor is then 1 or
            the interval's end.
    """

    mean_by_cycle: np.ndarray
    rms_by_cycle: np.ndarray
    mean_by_sensor: np.ndarray
    rms_by_sensor: np.ndarray
    autocorrelation: np.ndarray
    count: np.ndarray
    noise_factor: float
    interval: tuple[float, float]
    sensors: Any
    # The RMS of all innovations, with its 95% interval.
    _rms: tuple[float, ...] = (1.0, 1.0, 1.0)
    _named: bool = True

    def __repr__(self) -> str:
        table = [["sensor" if self._named else "column", "count", "mean", "RMS", "autocorrelation"]]
        with np.errstate(divide="ignore", invalid="ignore"):
            oddness = np.nan_to_num(np.abs(np.log(self.rms_by_sensor)) * np.sqrt(self.count))
        for i in sorted(np.argsort(-oddness)[:_SHOWN]):
            figures = (self.mean_by_sensor[i], self.rms_by_sensor[i], self.autocorrelation[i])
            table.append([str(self.sensors[i]), str(self.count[i]), *(f"{figure:.2f}" for figure in figures)])
        shown = f" These are the {_SHOWN} of {len(self.count)} that fit worst." * (len(self.count) > _SHOWN)
        slots = f" {_SLOTS}" * (not self._named and len(self.count) > 1)
        return f"{markdown(table)}\n\n{self._verdict()}{shown}{slots}"

    def _verdict(self) -> str:
        (low, high), (rms, least, most) = self.interval, self._rms
        size = f"The innovations' RMS is {rms:.2f} ({least:.2f} to {most:.2f})."
        if low == 0:
            spread = "is too large" if most < 0.9 else "explains them alone"
            return f"{size} The forecast's spread {spread}, and the factor on the noise is at most {high:.3g}."
        verdict = (
            "fits"
            if low <= 1.1 and high >= 0.9
            else f"or the forecast's spread is too {'small' if low > 1 else 'large'}"
        )
        factor = f"{self.noise_factor:.3g} ({low:.3g} to {high:.3g})"
        spread = f" So the forecast's spread is too {'small' if least > 1 else 'large'}: `tune` the model's noise."
        blamed = verdict == "fits" and (least > 1.1 or most < 0.9)
        return f"{size} The stated noise {verdict}: the best factor on it is {factor}.{spread * blamed}"


def _sensor_numbers(result: Result, sensors: Any, cycles: np.ndarray, columns: np.ndarray) -> tuple[Any, np.ndarray]:
    """The sensors' names, and the place among them of each reading's."""
    shape = np.shape(result.innovation)  # type: ignore[arg-type]
    if sensors is None:
        return np.arange(np.prod(shape[1:], dtype=int)) if result.components is None else result.components, columns
    if axes := axes_of(sensors):
        labels = labels_of(result)
        sensors, axes = time_first("sensors", np.asarray(sensors), axes, labels.time.name)
        sensors = reorder("sensors", sensors, 0, axes[0], labels.time, "`ys`", time=True)
        sensors = align("sensors", sensors, axes[1:], labels.sensor_axes, "`ys`", skipped=1)
    if np.shape(sensors) != shape:
        raise See.VERIFICATION.bad_value(
            f"`sensors`: got shape {np.shape(sensors)}, expected a name for each reading, {shape}."
        )
    names = np.asarray(sensors).reshape(shape[0], -1)[cycles, columns]
    if (names != names).any():
        raise See.VERIFICATION.bad_value(
            f"`sensors`: got NaN for a reading in cycle {cycles[names != names][0]}, expected a name."
        )
    return np.unique(names, return_inverse=True)


def _means(groups: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.bincount(groups, values, size) / np.bincount(groups, minlength=size)


def _autocorrelation(z: np.ndarray, cycles: np.ndarray, numbers: np.ndarray, size: int) -> np.ndarray:
    order = np.argsort(numbers, kind="stable")
    anomalies, cycles, numbers = (z - _means(numbers, z, size)[numbers])[order], cycles[order], numbers[order]
    pairs = (np.diff(numbers) == 0) & (np.diff(cycles) == 1)
    products = _means(numbers[1:][pairs], (anomalies[1:] * anomalies[:-1])[pairs], size)
    with np.errstate(invalid="ignore"):
        return products / _means(numbers, anomalies**2, size)


def check_innovations(result: Result | Smoothed, *, burn_in: int = 0, sensors: Any = None) -> InnovationCheck:
    """Whether the observations lay as far from the forecasts as the model said they would. Print it.

    Args:
        result: of `assimilate` or `stream`, or of `smooth`, whose forward pass is checked.
        burn_in: the first cycles, which only the figures by cycle include.
        sensors: the name or number of each reading's sensor, in the shape of `ys`. By default a column is a sensor.
    """
    result = result.filtered if isinstance(result, Smoothed) else result
    checks.instance("result", result, Result, "what `assimilate`, `stream` or `smooth` returned")
    require_one_run("result", np.shape(result.status.code))
    if result.standardised_innovation is None:
        raise See.VERIFICATION.bad_value(
            "`result`: expected one run of `assimilate` or `stream` with innovations, which a Likelihood lacks."
        )
    miss, spread, noise = (
        np.asarray(each, float).reshape(len(each), -1)  # type: ignore[arg-type]
        for each in (result.innovation, result.predicted_std, result.noise_std)
    )
    by_cycle = np.ma.masked_invalid(miss / np.hypot(spread, noise))
    late = ~np.ma.getmaskarray(by_cycle)
    late[:burn_in] = False
    if not late.any():
        raise See.VERIFICATION.bad_value(f"Nothing was observed after the `burn_in` of {burn_in} cycles.")
    (cycles, columns), z = np.nonzero(late), by_cycle.data[late]
    names, numbers = _sensor_numbers(result, sensors, cycles, columns)
    correlation = np.zeros(miss.shape) if result._correlation is None else np.reshape(result._correlation, miss.shape)
    factor, interval = fit_noise(miss[late], spread[late], noise[late], np.nan_to_num(correlation)[late], cycles)
    return InnovationCheck(
        mean_by_cycle=np.ma.filled(by_cycle.mean(1), np.nan),
        rms_by_cycle=np.ma.filled(np.sqrt((by_cycle**2).mean(1)), np.nan),
        mean_by_sensor=_means(numbers, z, len(names)),
        rms_by_sensor=np.sqrt(_means(numbers, z**2, len(names))),
        autocorrelation=_autocorrelation(z, cycles, numbers, len(names)),
        count=np.bincount(numbers, minlength=len(names)),
        noise_factor=factor,
        interval=interval,
        sensors=names,
        _rms=root_mean_square(z, cycles),
        _named=sensors is not None or np.asarray(names).dtype.kind != "i",
    )
