"""Real measurements."""

import importlib.resources
from typing import Any

import numpy as np

__all__ = ["influenza", "nile", "ozone"]

# fmt: off
_NILE_FLOW = (
    1120, 1160, 963, 1210, 1160, 1160, 813, 1230, 1370, 1140, 995, 935, 1110, 994, 1020, 960, 1180,
    799, 958, 1140, 1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100, 774, 840, 874, 694, 940, 833,
    701, 916, 692, 1020, 1050, 969, 831, 726, 456, 824, 702, 1120, 1100, 832, 764, 821, 768, 845,
    864, 862, 698, 845, 744, 796, 1040, 759, 781, 865, 845, 944, 984, 897, 822, 1010, 771, 676, 649,
    846, 812, 742, 801, 1040, 860, 874, 848, 890, 744, 749, 838, 1050, 918, 986, 797, 923, 975, 815,
    1020, 906, 901, 1170, 912, 746, 919, 718, 714, 740,
)
# fmt: on


def nile() -> tuple[np.ndarray, np.ndarray]:
    """The years 1871 to 1970, and the Nile's flow at Aswan in each, in 10⁸ m³.

    Public domain. First analysed by G. W. Cobb, "The problem of the Nile: conditional solution to a changepoint
    problem", Biometrika 65 (1978); the figures are as distributed with statsmodels.
    """
    return np.arange(1871, 1971), np.array(_NILE_FLOW, dtype=float)


def influenza() -> tuple[np.ndarray, np.ndarray]:
    """Days 1 to 14 of an outbreak in 1978 at an English boarding school of 763 boys, and the number in bed on each.

    From "Influenza in a boarding school", British Medical Journal 1978;1:587, as read off its figure for the R
    package pomp.
    """
    return np.arange(1, 15), np.array([3, 8, 28, 76, 222, 293, 257, 237, 192, 126, 70, 28, 12, 5], dtype=float)


def ozone() -> Any:
    """Surface ozone at 153 stations in the American Midwest, from 3 June to 31 August 1987. It needs xarray.

    A DataArray of (time, station), with each station's `lat` and `lon`. A value is a day's mean from 9 to 16 h in parts
    per billion, rounded to a tenth, and NaN where there is none.

    The measurements are from the US Environmental Protection Agency's air quality database, which is in the public
    domain. They were compiled for D. Nychka, W. Piegorsch and L. Cox, "Case Studies in Environmental Statistics"
    (1998), and are as distributed with the R package fields, as `ozone2`.
    """
    import pandas
    import xarray

    with (importlib.resources.files(__name__) / "ozone.csv").open(encoding="utf-8") as file:
        table = pandas.read_csv(file, index_col="station")
    places = {name: ("station", table.pop(name).to_numpy()) for name in ("lat", "lon")}
    coords = {"time": pandas.to_datetime(table.columns), "station": table.index, **places}
    readings = xarray.DataArray(table.to_numpy().T, coords, ("time", "station"), "ozone", {"units": "ppb"})
    return readings.resample(time="D").asfreq()
