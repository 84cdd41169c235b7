"""Several variables on one grid."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_same

import jensbf as jb

plt.switch_backend("agg")

FIELD = xr.DataArray(np.zeros((4, 5)), {"y": np.arange(4.0), "x": np.arange(5.0)})
GRID = jb.Grid(FIELD)
Y, X = GRID.positions.T.reshape(2, 4, 5)
STATE = {"salt": 30 + Y, "temp": 10 + X}
BUOYS = pd.DataFrame({"x": [0.5, 3, 4], "y": [1, 2.5, 0]}, ["west", "north", "east"])
SENSORS = {"temp": BUOYS, "salt": [[1.5, 1], [3, 2]]}
DAYS = pd.date_range("2024", periods=3, name="day")
TEMP = pd.DataFrame({"east": 14.0, "west": 10.5, "unused": 0, "north": 13}, DAYS)
SALT = pd.DataFrame([[31.5, 33]] * 2, DAYS[1:])


def where(u):
    return u["where"]


def run(key, ys, sensors, located=None, **options):
    members = {name: GRID.ensemble(25, mean=own + 0.5, std=1.0, length=3, key=key) for name, own in STATE.items()}
    members["salt"] = np.random.default_rng(0).permutation(members["salt"])
    model = jb.Model(jb.GaussianDynamics(lambda x, *u: x, std=0), jb.GaussianObservation(GRID.h(sensors), std=0.3))
    return jb.assimilate(jb.LETKF(GRID.localization(located or sensors, 2.0)), model, ys, members, key=key, **options)


def test_h_and_readings_have_the_dicts_order():
    ys = GRID.readings(SENSORS, {"salt": SALT, "temp": xr.DataArray(TEMP[::-1]).T})
    assert GRID.h(SENSORS)(STATE).tolist() == ys.iloc[-1].tolist() == [10.5, 13, 14, 31.5, 33]
    assert ys.index.equals(DAYS) and ys["salt"].iloc[0].isna().all() and list(ys["temp"]) == list(BUOYS.index)
    assert GRID.readings(SENSORS, {"salt": np.ones((3, 2)), "temp": TEMP}).index.equals(DAYS)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"temp": TEMP}, "a dict with the variables"),
        ({"temp": TEMP.drop(columns="west"), "salt": SALT}, "lacks west"),
        ({"temp": TEMP, "salt": SALT[[0]]}, "got 1 sensors, expected 2"),
        ({"temp": TEMP, "salt": SALT.values}, "times for every variable"),
        ({"temp": TEMP, "salt": SALT.tz_localize("UTC")}, "expected one kind"),
        ({"temp": TEMP, "salt": pd.concat([SALT, SALT])}, "repeats the time"),
    ],
)
def test_readings_that_cannot_be_matched_are_refused(values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GRID.readings(SENSORS, values)


def test_errors_name_the_variable():
    with pytest.raises(ValueError, match=r"`points\['salt'\]`.* outside the grid: 1"):
        GRID.h({"temp": BUOYS, "salt": [[0, 0], [9, 9]]})
    with pytest.raises(ValueError, match=r"the state has \['temp'\]"):
        GRID.h(SENSORS)({"temp": X})


@pytest.mark.slow
def test_readings_and_localization_are_matched_by_label(key):
    ys = GRID.readings(SENSORS, {"temp": TEMP, "salt": SALT})
    expected = run(key, ys.values, SENSORS)
    other_order = {"salt": SENSORS["salt"], "temp": BUOYS[::-1]}
    found = run(key, ys.iloc[:, [4, 0, 3, 2, 1]], SENSORS, other_order)
    assert_same(found.mean, expected.mean, atol=1e-4)
    last = {name: own[-1] for name, own in found.mean.items()}
    np.testing.assert_allclose(GRID.h(SENSORS)(last), ys.iloc[-1], atol=0.15)
    assert GRID.to_xarray(found)["mean_salt"].dims == ("day", "y", "x")
    mean, _ = jb.plot.field(GRID, found, leaf="salt", points=SENSORS, observations=ys)
    assert mean.collections[-1].get_array().tolist() == [31.5, 33]
    plt.close("all")


def reports(rng):
    table = pd.DataFrame(rng.uniform(0, 3, (30, 2)), columns=["y", "x"])
    table["time"], table["variable"] = np.arange(30) % 3, rng.choice(["temp", "salt"], 30)
    table["value"] = np.where(table["variable"] == "temp", 10 + table["x"], 30 + table["y"])
    return table.assign(twice=2 * table["value"])


def test_each_report_is_read_from_its_own_variable(rng):
    table, sensors = reports(rng), {"temp": where, "salt": where}
    table.loc[30] = table.loc[0].to_dict() | {"variable": "oxygen"}
    with pytest.warns(jb.ReliabilityWarning, match="1 of 31 .* of other variables: 30"):
        ys, inputs = GRID.reports(table, variables=sensors, extra=["twice"])
    assert ys.count().sum() == 30
    assert_same(inputs["twice"], 2 * ys.values)
    for cycle in range(3):
        own = {"where": {name: each[cycle] for name, each in inputs["where"].items()}}
        assert_same(GRID.h(sensors)(STATE, own), ys.values[cycle], atol=1e-5)
    assert list(GRID.reports(table, variable="variable")[1]["where"]) == ["oxygen", "salt", "temp"]


def test_moving_variables_in_another_order_are_refused(key, rng):
    sensors, table = {"temp": where, "salt": where}, reports(rng)
    ys, inputs = GRID.reports(table, variable="variable")
    with pytest.raises(ValueError, match="`ys` has the variables salt, temp, and the Grid's `points` are temp, salt"):
        run(key, ys, sensors, inputs=inputs)
    with pytest.raises(ValueError, match="One part of the model or the filter has the variables"):
        run(key, ys.values, sensors, {"salt": where, "temp": where}, inputs=inputs)


@pytest.mark.long
def test_fixed_and_moving_variables_agree_and_resume(key, tmp_path):
    ys = GRID.readings(SENSORS, {"temp": TEMP, "salt": SALT})
    mixed, inputs = {"temp": BUOYS, "salt": where}, {"where": np.array([SENSORS["salt"]] * 3)}
    assert GRID.readings(mixed, {"temp": TEMP, "salt": SALT}).equals(ys)
    assert_same(run(key, ys, mixed, inputs=inputs).mean, run(key, ys, SENSORS).mean, atol=1e-3)
    members = {name: own + np.random.default_rng(len(own)).normal(size=(60, 4, 5)) for name, own in STATE.items()}
    model = jb.Model(jb.GaussianDynamics(lambda x: x, std=0.1), jb.GaussianObservation(GRID.h(SENSORS), std=1.0))
    *_, resumed = (
        jb.stream(jb.ETKF(), model, part, members, key=key, checkpoint=tmp_path, progress=False)
        for part in (ys[:2], ys.iloc[:, ::-1])
    )
    assert_same(resumed.mean, jb.assimilate(jb.ETKF(), model, ys, members, key=key).mean, atol=1e-4)


def test_numbered_cycles_that_differ_are_not_paired_by_position():
    temp = TEMP.reset_index(drop=True)
    for cycles in ([1, 2, 3], [0, 2, 3], [2, 0, 1]):
        salt = pd.DataFrame({0: cycles, 1: cycles}, cycles)
        with pytest.raises(ValueError, match="'temp' has the rows 0, 1, 2, and 'salt' has"):
            GRID.readings(SENSORS, {"temp": temp, "salt": salt})
        ys = GRID.readings(SENSORS, {"temp": temp.rename_axis("time"), "salt": salt.rename_axis("time")})
        assert ys["salt", 0].dropna().to_dict() == {cycle: cycle for cycle in cycles}
        assert GRID.readings(SENSORS, {"temp": temp, "salt": salt.to_numpy()})["salt", 0].tolist() == cycles


@pytest.mark.parametrize("names", [[2, 0, 1], ["b", "a", "a"]])
def test_shuffled_sensors_that_cannot_be_matched_warn(names):
    with pytest.warns(jb.ReliabilityWarning, match="paired by position"):
        GRID.readings({"temp": BUOYS.set_axis(names)}, {"temp": pd.DataFrame([[1, 2, 3]], columns=sorted(names))})


def test_readings_stay_with_their_positions(rng):
    with pytest.raises(ValueError, match=r"`values\['salt'\]`: expected increasing times"):
        GRID.readings({"temp": BUOYS, "salt": where}, {"temp": TEMP, "salt": SALT[::-1]})
    with pytest.raises(ValueError, match=r"\['temp'\] have fixed points"):
        GRID.reports(reports(rng), variables={"temp": BUOYS.values, "salt": where})


def test_h_takes_whole_numbers_and_labelled_fields_in_any_order():
    expected = GRID.h(SENSORS)(STATE)
    assert_same(GRID.h(SENSORS)({name: own.astype(int) for name, own in STATE.items()}), expected)
    assert GRID.h(where)(X.astype(int), {"where": np.array([[1, 0.5]])}) == 0.5
    labelled = xr.Dataset({name: FIELD + own for name, own in STATE.items()}).isel(x=[3, 0, 4, 1, 2])
    for fields in (labelled, labelled.transpose("x", "y")):
        assert_same(GRID.h(SENSORS)(fields), expected)


def test_columns_without_their_variables_are_refused_where_sensors_move(key):
    ys = pd.concat([TEMP[["east", "west", "north"]], SALT], axis=1, sort=True)
    with pytest.raises(ValueError, match=r"expected \(variable, sensor\)"):
        run(key, ys, {"temp": BUOYS, "salt": where}, inputs={"where": np.array([SENSORS["salt"]] * 3)})


def test_moving_points_must_match_their_readings(key, rng):
    places = {"lat": ("cell", [0.0, 0, 5]), "lon": ("cell", [0.0, 5, 0]), "cell": list("abc")}
    grid, members = jb.Grid(xr.DataArray(np.zeros(3), places, "cell")), rng.normal(size=(8, 3))

    def run(points, ys, members, inputs):
        observation = jb.GaussianObservation(grid.h(points), std=1.0)
        model = jb.Model(jb.GaussianDynamics(lambda x, u: x, std=0), observation)
        return jb.assimilate(jb.ETKF(), model, ys, members, key=key, inputs=inputs)

    points = {"temp": lambda u: u[:2], "salt": lambda u: u[2:]}
    ys = grid.readings(points, {"temp": np.zeros((1, 1)), "salt": np.zeros((1, 2))})
    with pytest.raises(ValueError, match="got 1 columns for 'temp', expected 2"):
        run(points, ys, dict.fromkeys(points, members), grid.positions[None])
    with pytest.raises(ValueError, match="the Grid's cells in another order"):
        run(lambda u: u, pd.DataFrame([[1.0, 2, 3]], columns=list("cba")), members, grid.positions[None, ::-1])
