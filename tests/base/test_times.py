"""Every kind of time goes on, is checked, exported and drawn."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.dates import num2date
from oracles import identity

import jensbf as jb

plt.switch_backend("agg")
KEY, MEMBERS = jax.random.key(0), np.linspace(-1, 1, 9)
MODEL = jb.Model(jb.GaussianDynamics(identity, std=0.5), jb.GaussianObservation(identity, std=1.0))
UNITS = {"units": "months since 1960-01-01", "calendar": "360_day"}
DAYS = pd.date_range("2024-03-26", periods=9)


def bare(index):
    """As a file gives it, with no frequency."""
    return type(index)(list(index))


KINDS = {
    "days": bare(DAYS),
    "working days": bare(pd.date_range("2024-03-28", periods=9, freq="B")),
    "month ends": bare(pd.date_range("2024-01-31", periods=9, freq="ME")),
    "mid-months": pd.DatetimeIndex([f"2024-{month:02d}-15" for month in range(1, 10)]),
    "days into summer time": bare(DAYS.tz_localize("Europe/Berlin")),
    "hours in Tokyo": pd.date_range("2024-03-10", periods=9, freq="6h", tz="Asia/Tokyo"),
    "quarters": pd.period_range("2023Q1", periods=9, freq="Q"),
    "elapsed": pd.to_timedelta(np.arange(9) * 90, "min"),
    "text": DAYS.strftime("%Y-%m-%d"),
    "date objects": pd.Index(DAYS.date),
    "360-day months": xr.date_range("2000-01-16", periods=9, freq="30D", calendar="360_day", use_cftime=True),
    "no-leap days": xr.date_range("2000-02-24", periods=9, calendar="noleap", use_cftime=True),
    "working days from a Tuesday": bare(pd.date_range("2024-01-02", periods=9, freq="B")),
    "years": pd.Index(np.arange(1990, 1999)),
    "undecoded": pd.Index(np.arange(9) + 0.5),
}


def series(kind):
    if kind in ("undecoded", "360-day months", "no-leap days"):
        return xr.DataArray(np.zeros(9), {"time": ("time", KINDS[kind], UNITS if kind == "undecoded" else {})}, "time")
    return pd.Series(0.0, KINDS[kind])


def run(ys, start=MEMBERS):
    return jb.assimilate(jb.ETKF(), MODEL, ys, start, key=KEY)


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_goes_on_only_where_it_ended(kind):
    ys, state = series(kind), MEMBERS
    rows = getattr(ys, "iloc", ys)
    for start, stop in ((0, 4), (4, 5), (5, 6)):
        state = run(rows[start:stop], state).state
    ahead = jb.predict(MODEL, state, 3, key=KEY)
    wanted = KINDS[kind][6:]
    assert list(ahead.time) == list(pd.to_datetime(wanted) if kind in ("text", "date objects") else wanted)
    for later, message in ((rows[5:], "count again"), (rows[7:], "It should start at")):
        with pytest.warns(jb.ReliabilityWarning, match=f"`ys` starts at .*{message}"):
            run(later, state)
    with pytest.warns(jb.ReliabilityWarning, match="`time` starts at"):
        jb.predict(MODEL, state, 3, key=KEY, time=KINDS[kind][:3])


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_exported_and_drawn(kind, tmp_path):
    ys = series(kind)
    result = run(ys)
    ahead = jb.predict(MODEL, result.state, 3, key=KEY)
    for each in (result, ahead):
        each.to_xarray().to_netcdf(tmp_path / "run.nc")
        assert kind != "undecoded" or UNITS.items() <= each.to_xarray()["time"].attrs.items()
    ax = jb.plot.tracks(ahead, ax=jb.plot.tracks(result, observations=ys))
    observed, past, future = (line.get_xydata()[:, 0] for line in ax.lines)
    assert (observed == past).all() and 0 < future[0] - past[-1] < 3.1 * np.diff(past).min()
    assert (jb.plot.innovations(result).lines[0].get_xydata()[:, 0] == past).all()
    plt.close("all")


def test_ticks_name_the_day_in_the_datas_own_zone():
    ys = pd.Series(0.0, pd.date_range("2024-03-10", periods=8, tz="Asia/Tokyo"), name="cost ($) in % of sales ($)")
    ax = jb.plot.tracks(run(ys), observations=ys)
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()][1:] == [
        str(num2date(tick, ys.index.tz).day) for tick in ax.get_xticks()[1:]
    ]
    assert ax.get_ylabel() == ys.name and not ax.yaxis.label.get_parse_math()
    plt.close("all")


def test_uneven_times_are_not_continued_and_may_skip():
    ys = pd.Series(0.0, DAYS[[0, 1, 4, 5, 6, 8]])
    result = run(ys[5:], run(ys[3:5], run(ys[:3]).state).state)
    ahead = jb.predict(MODEL, result.state, 2, key=KEY)
    assert ahead.time is None
    with pytest.raises(ValueError, match="`time=`"):
        jb.plot.tracks(ahead, ax=jb.plot.tracks(result))
    plt.close("all")


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-26", periods=12, tz="Europe/Paris"),
        pd.date_range("2024-01-01", periods=12, freq="MS"),
        pd.period_range("2024", periods=12, freq="Q"),
        pd.timedelta_range(0, periods=12, freq="6h"),
        xr.date_range("2000-02-25", periods=12, calendar="360_day"),
    ],
)
def test_rows_dropped_from_even_times_warn(times):
    with pytest.warns(jb.ReliabilityWarning, match="skips times, first after"):
        run(pd.Series(0.0, times.delete(3)))
    assert run(pd.Series(0.0, times)).status.trusted


def test_working_days_may_skip_holidays():
    assert run(pd.Series(0.0, pd.bdate_range("2024-03-25", periods=12).delete(4))).status.trusted


@pytest.mark.parametrize("name", [None, "hours"])
def test_a_forecast_checks_inputs_whose_times_are_plain_numbers(name):
    steps = pd.Series([0.5, 1, 2, 4, 8], pd.Index([0.5, 1.5, 3.5, 7.5, 15.5], name=name))
    model = jb.Model(jb.GaussianDynamics(lambda x, u: x + u, std=0), jb.GaussianObservation(lambda x, u: x, std=1.0))
    state = jb.assimilate(jb.ETKF(), model, steps.iloc[:3].cumsum(), MEMBERS, key=KEY, inputs=steps).state
    assert list(jb.predict(model, state, 2, key=KEY, inputs=steps.iloc[3:]).time) == [7.5, 15.5]
    with pytest.warns(jb.ReliabilityWarning, match="count again"):
        jb.predict(model, state, 2, key=KEY, inputs=steps.iloc[:2])


def test_dates_written_as_whole_numbers_go_on_into_the_next_year():
    ys = pd.Series(0.0, [202310, 202311, 202312, 202401, 202402])
    assert jb.predict(MODEL, run(ys[3:], run(ys[:3]).state).state, 1, key=KEY).time[0] == pd.Timestamp("2024-03")


def test_kinds_are_compared_where_they_can_be():
    def counted(since):
        return xr.DataArray(np.zeros(3), {"time": ("time", np.arange(3), {"units": f"days since {since}"})}, "time")

    state = run(counted("2024-01-04"), run(counted("2024-01-01")).state).state
    with pytest.warns(jb.ReliabilityWarning, match="count again"):
        run(counted("2024-01-06"), state)
    state = run(series("days")[:3]).state
    assert run(series("text")[3:], state).state.cycle == 9
    with pytest.warns(jb.ReliabilityWarning, match="dates without a zone with zoned dates"):
        run(series("days into summer time")[3:], state)
