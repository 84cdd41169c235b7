"""Data as people hold it gives the right numbers, or says why it may not."""

import warnings

import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_same, identity

import jensbf as jb
from jensbf._base.data.host import host_array

KEY = jax.random.key(0)
CLEAN = np.array([[1.0, 2], [3, np.nan], [np.nan, np.nan], [4, 1]])
FILLED = np.nan_to_num(CLEAN, nan=-9999)
DAYS = pd.date_range("2024-01-01", periods=4, name="time")
FRAME = pd.DataFrame(CLEAN, DAYS, ["north", "south"])
MEMBERS = np.random.default_rng(0).normal(size=(20, 2))
PUSH = np.array([3.0, 2, 0, -1])


def model_of(step=identity, h=identity, std=0.5, noise=0.3):
    return jb.Model(jb.GaussianDynamics(step, std=noise), jb.GaussianObservation(h, std=std))


def run(ys=CLEAN, model=None, members=MEMBERS, call=jb.assimilate, **options):
    return call(jb.ETKF(), model or model_of(), ys, members, key=KEY, **options).mean


def streamed(*arguments, **options):
    return jb.stream(*arguments, chunk=3, progress=False, **options)


def driven(step):
    return model_of(step, lambda x, u: x)


CONTAINERS = {
    "masked rows": lambda: list(np.ma.masked_equal(FILLED, -9999)),
    "masked cells": lambda: [list(row) for row in np.ma.masked_equal(FILLED, -9999)],
    "None for a row": lambda: [[1, 2], (3, None), None, np.array([4, 1])],
    "Series of arrays": lambda: pd.Series([CLEAN[0], CLEAN[1], np.nan, [4, 1]]),
    "_FillValue": lambda: xr.DataArray(FILLED, attrs={"_FillValue": -9999}),
    "integer missing_value": lambda: xr.DataArray(FILLED.astype("int16"), attrs={"missing_value": [-1, -9999]}),
    "fill in another precision": lambda: xr.DataArray(
        np.nan_to_num(CLEAN, nan=1e20).astype("f"), attrs={"_FillValue": 1e20}
    ),
    "time last": lambda: xr.DataArray(FRAME).T,
    "Dataset": lambda: xr.Dataset({"a": ("t", FILLED[:, 0], {"_FillValue": -9999}), "b": ("t", CLEAN[:, 1])}),
    "rows in changing order": lambda: [row[::-1] if i % 2 else row for i, (_, row) in enumerate(FRAME.iterrows())],
    "sorted rows that keep their numbers": lambda: pd.DataFrame(CLEAN, [2, 0, 3, 1]),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_give_the_clean_arrays_result(name):
    ys, expected = CONTAINERS[name](), run()
    assert_same([run(ys), run(ys, call=streamed)], [expected, expected])
    if isinstance(ys, list):
        assert_same(run(iter(ys), call=streamed), expected)


def test_a_series_may_open_with_a_gap():
    assert_same(run(iter([None, *CLEAN]), call=streamed), run([[None, None], *CLEAN]))


@pytest.mark.parametrize("decoding", [True, False])
def test_netcdf4_variables(decoding, tmp_path):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        file.createDimension("station", 2), file.createDimension("time", 4)
        variable = file.createVariable("level", "f4", ("station", "time"), fill_value=-9999)
        variable[:] = FILLED.T
        variable.set_auto_mask(decoding)
        assert_same(run(variable), run())


def test_masks_count_in_every_argument():
    hole = np.ma.masked_equal([0.5, -9999], -9999)
    with pytest.raises(ValueError, match="`std`: got nan"):
        model_of(std=np.ma.masked_equal([0.5, 9999], 9999))
    with pytest.raises(ValueError, match="masked .* in member 20, at index \\[1\\]"):
        run(members=[*MEMBERS, hole])
    assert np.isnan(jb.simulate(model_of(h=lambda x: x[0]), hole, 3, key=KEY)[0][:, 1]).all()
    one = [jb.analyze(jb.ETKF(), model_of().observation, MEMBERS, y, key=KEY) for y in (hole, [0.5, None])]
    assert_same(*one)
    assert np.isnan(host_array("ys", xr.DataArray([1.0, 9.969209968386869e36]))[1])


@pytest.mark.parametrize(
    ("ys", "message"),
    [
        (FRAME[::-1], "not strictly increasing"),
        (FRAME.set_axis([1990, 1989, 1988, 1987]), "not strictly increasing"),
        (FRAME.set_axis(["2024-01-02", "2024-01-01", "2024-01-03", "2024-01-04"]), "not strictly increasing"),
        (xr.DataArray(FRAME.set_axis(DAYS[[0, 1, 1, 2]])), "not strictly increasing"),
        (FRAME[:2].T, "Transpose"),
        (xr.DataArray(CLEAN, attrs={"scale_factor": 0.01}), "still packed"),
    ],
)
def test_ambiguous_observations_warn_at_the_users_line(ys, message):
    with pytest.warns(jb.ReliabilityWarning, match=message) as caught:
        run(ys)
    assert caught[0].filename == __file__


def test_inputs_are_matched_by_label():
    model, push = driven(lambda x, u: x + u), pd.Series(PUSH, DAYS)
    expected = run(model=model, inputs=PUSH)
    for inputs in (push[::-1], xr.DataArray(push[::-1])):
        assert_same([run(FRAME, model, inputs=inputs), run(FRAME, model, call=streamed, inputs=inputs)], [expected] * 2)
    with pytest.warns(jb.ReliabilityWarning, match="paired by position"):
        run(FRAME, model, inputs=push.shift(1, "D"))


@pytest.mark.slow
def test_noise_levels_are_matched_by_label():
    std = pd.Series({"south": 2.0, "north": 0.1})
    expected = run(model=model_of(std=[0.1, 2.0]))
    assert_same(run(FRAME, model_of(std=std)), expected)
    cov = jb.GaussianObservation(identity, cov=pd.DataFrame(np.diag(std**2), std.index, std.index))
    assert_same(run(FRAME, jb.Model(model_of().dynamics, cov)), expected, atol=1e-5)
    varying = model_of(lambda x, u: x, lambda x, u: x, std=lambda u: u)
    assert_same(run(FRAME, varying, inputs=pd.DataFrame([std] * 4, DAYS)), expected, atol=1e-6)
    by_column = run(members=pd.DataFrame(MEMBERS, columns=FRAME.columns), model=model_of(noise=std))
    assert_same(by_column, run(model=model_of(noise=[0.1, 2.0])))
    one = [
        jb.analyze(jb.ETKF(), model_of(std=level).observation, MEMBERS, FRAME.iloc[0], key=KEY)
        for level in (std, [0.1, 2.0])
    ]
    assert_same(*one)


@pytest.mark.slow
def test_a_dataframe_serves_by_name_and_as_an_array():
    frame = pd.DataFrame({"which": [1, 0, 1, 1], "push": PUSH})
    expected = run(model=driven(lambda x, u: x.at[u["which"]].add(u["push"])), inputs=dict(frame))
    for step in (
        lambda x, u: x.at[u["which"]].add(u["push"]),
        lambda x, u: x.at[u[0].astype(int)].add(u[1]),
        jb.external(lambda x, u: x + u["push"] * (np.arange(2) == u[0])),
    ):
        assert_same(run(model=driven(step), inputs=frame), expected, atol=1e-5)
    with pytest.raises(ValueError, match="no column 'pull'"):
        run(model=driven(lambda x, u: x + u["pull"]), inputs=frame)


UNIX = 1.7e9 + 10.0 * np.arange(5)


@pytest.mark.parametrize("times", [UNIX, 2460310.5 + np.arange(5) / 24, 1_700_000_000_000 + 10_000 * np.arange(5)])
def test_times_that_32_bits_cannot_hold_warn_at_every_entry(times):
    model, inputs = (
        driven(lambda x, u: x + jnp.tanh((u["end"] - u["start"]).astype(float))),
        {"start": times[:-1], "end": times[1:]},
    )
    for call in (
        lambda: run(model=model, inputs=inputs),
        lambda: run(model=model, inputs=inputs, call=lambda *a, **k: jb.stream(*a, chunk=1, progress=False, **k)),
        lambda: jb.simulate(model, np.zeros(2), 4, key=KEY, inputs=inputs),
        lambda: jb.forecast(model.dynamics, MEMBERS, key=KEY, inputs={"start": times[0], "end": times[1]}),
    ):
        with pytest.warns(jb.ReliabilityWarning, match="first value.*64 bits"):
            call()


def test_harmless_narrowing_is_quiet(rng):
    inputs = {
        "t": 0.01 * np.arange(5000),
        "wave": 300 + np.sin(np.arange(5000) / 50),
        "spline": np.outer(np.arange(5000) % 3, [0.1, 1e-41]),
        "unused": 1.7e9 + np.arange(5000.0),
    }
    _, ys = jb.simulate(
        driven(lambda x, u: 0.5 * x + u["t"] + u["wave"] + u["spline"]), np.zeros(2), 5000, key=KEY, inputs=inputs
    )
    assert np.isfinite(ys).all()


@pytest.mark.parametrize("batched", [False, True])
def test_external_functions_get_all_64_bits(batched):
    def step(x, u):
        return x + np.asarray(u["end"] - u["start"] + (u["id"] - 2**40))[..., None]

    model = model_of(jb.external(step, batched=batched), lambda x, u: x, noise=0)
    inputs = {"start": UNIX[:-1], "end": UNIX[1:], "id": 2**40 + np.arange(4)}
    np.testing.assert_array_equal(run([None] * 4, model, np.zeros((3, 2)), inputs=inputs)[:, 0], [10, 21, 33, 46])


def test_dates_as_inputs_get_advice_that_works():
    model = driven(lambda x, u: x + u / 72)
    for dates in (DAYS, DAYS.tz_localize("UTC"), list(DAYS.to_pydatetime()), pd.DataFrame({"when": DAYS})):
        with pytest.raises(ValueError, match=r"`inputs.*\(t - t\[0\]\) / np.timedelta64"):
            run(model=model, inputs=dates)
    assert_same(
        run(model=model, inputs=(DAYS - DAYS[0]) / np.timedelta64(1, "h")), run(model=model, inputs=24.0 * np.arange(4))
    )


def test_a_state_too_far_from_zero():
    far, model = 5_400_000.0, model_of(std=0.05, noise=0.02)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(far + CLEAN, model, far + 0.3 * MEMBERS)
    assert ["its spread" in str(each.message) for each in caught] == [True, False]
    status = jax.jit(lambda x: jb.assimilate(jb.ETKF(), model, far + CLEAN, x, key=KEY, throw=False).status)(
        jnp.asarray(far + MEMBERS)
    )
    assert status.ok and not status.trusted and status.coarse == 0 and "float32" in status.warnings[0]
