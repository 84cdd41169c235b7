import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_same, identity

import jensbf as jb

plt.switch_backend("agg")


def globe(longitudes=None):
    lat, lon = (
        xr.DataArray(np.arange(-60.0, 61, 10), dims="lat"),
        xr.DataArray(np.arange(0.0, 360, 10) if longitudes is None else longitudes, dims="lon"),
    )
    field = (0.1 * lat + np.cos(np.radians(lon))).assign_coords(lat=lat, lon=lon)
    return field.where(~((abs(field.lat) < 15) & (abs(field.lon - 90) < 15))).rename("sst").assign_attrs(units="K")


POINTS = np.array([[33.0, 355], [-7, -182], [64, 3], [14, 73]])
FORMS = {
    "plain": globe(),
    "transposed and descending": globe().T[:, ::-1],
    "±180": globe(np.arange(-180.0, 180, 10)),
    "with time": globe().expand_dims(time=pd.date_range("2024", periods=2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_h_interpolates_across_the_date_line_and_up_to_the_coast(form):
    grid = jb.Grid(FORMS[form])
    field = jnp.asarray(grid.values(FORMS[form].isel(time=0) if "time" in form else FORMS[form]))
    # The third point is in the outermost cell. The last has land at (10, 80), so its other corners share the weight.
    coast = np.average(
        [1 + np.cos(np.radians(70)), 2 + np.cos(np.radians(70)), 2 + np.cos(np.radians(80))], weights=[0.42, 0.28, 0.12]
    )
    expected = [3.3 + np.cos(np.radians(355)), -0.7 + np.cos(np.radians(178)), 6 + np.cos(np.radians(3)), coast]
    for found in (
        grid.h(POINTS)(field),
        grid.h(lambda u: u)(field, POINTS),
        grid.h(pd.DataFrame(POINTS[:, ::-1], columns=["longitude", "lat"]))(field),
        grid.h(xr.DataArray(pd.DataFrame(POINTS[:, ::-1], columns=["lon", "lat"])))(field),
    ):
        np.testing.assert_allclose(found, expected, atol=5e-3)


def test_a_regional_grid_across_the_date_line_and_a_cartesian_box():
    pacific = jb.Grid(globe(np.array([160.0, 170, -180, -170])))
    np.testing.assert_allclose(pacific.h([[0, 185]])(jnp.tile(jnp.arange(4.0), (13, 1))), [2.5])
    with pytest.raises(ValueError, match="outside the grid: 1"):
        pacific.h([[0, 185], [0, 0]])
    z, y, x = np.meshgrid([0, 10, 50.0], [3, 2, 1.0], np.arange(4.0), indexing="ij")
    box = jb.Grid(xr.DataArray(z + 2 * y - x, {"z": z[:, 0, 0], "y": y[0, :, 0], "x": x[0, 0]}))
    np.testing.assert_allclose(box.h([[20, 1.5, 0.25]])(jnp.asarray(z + 2 * y - x)), [22.75], rtol=1e-6)


def test_random_fields_have_their_spread_and_correlation(key):
    grid = jb.Grid(globe())
    dynamics = jb.GaussianDynamics(identity, std={"bias": 0.5, "sst": grid.noise(std=2.0, length=2000)})
    moved = jb.forecast(dynamics, {"bias": np.zeros(3000), "sst": np.tile(0 * globe(), (3000, 1, 1))}, key=key)
    for draws in (np.asarray(moved["sst"]), np.asarray(grid.ensemble(3000, std=2.0, length=2000, key=key))):
        assert (np.isnan(draws[0]) == grid.land).all() and abs(np.nanmean(draws.var(0)) - 4) < 0.1
        chord = 2 * 6371 * np.sin(np.radians(10))
        assert abs(np.corrcoef(draws[:, 6, 35], draws[:, 6, 1])[0, 1] - np.exp(-0.5 * (chord / 2000) ** 2)) < 0.1
    assert abs(moved["bias"].std() - 0.5) < 0.03


@pytest.mark.slow
def test_from_a_table_of_reports_to_maps_and_netcdf(key, rng, tmp_path):
    field, days = globe(), pd.date_range("2024-01-01", periods=5)
    grid = jb.Grid(field)
    table = pd.DataFrame(
        {"time": rng.choice(days, 200), "lat": rng.uniform(20, 60, 200), "lon": rng.uniform(-180, 180, 200)}
    )
    table["value"] = 0.1 * table["lat"] + np.cos(np.radians(table["lon"])) + 0.1 * rng.normal(size=200)
    table.loc[7, ["lat", "lon"]], table.loc[9, "lat"] = (0, 90), 80
    with pytest.warns(jb.ReliabilityWarning, match="outside the grid: 9; on land: 7"):
        ys, inputs = grid.reports(table)
    assert ys.count().sum() == 198 and (np.isnan(inputs["where"][..., 0]) == ys.isna()).all(axis=None)

    def where(u):
        return u["where"]

    model = jb.Model(
        jb.GaussianDynamics(lambda x, u: x, std=grid.noise(std=0.05, length=2000)),
        jb.GaussianObservation(grid.h(where), std=0.1),
    )
    start = grid.ensemble(30, mean=field + 1, std=1.0, length=3000, key=key)
    result = jb.assimilate(jb.LETKF(grid.localization(where, 1500)), model, ys, start, key=key, inputs=inputs)
    dataset = grid.to_xarray(result)
    assert dataset["mean"].dims == ("time", "lat", "lon") and dataset["std"].attrs["units"] == "K"
    assert (
        abs(dataset["mean"][-1] - field).sel(lat=slice(30, 50)).mean() < 0.1
        and (dataset["mean"][-1].isnull() == field.isnull()).all()
    )
    dataset.to_netcdf(tmp_path / "analysis.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "analysis.nc"), dataset)
    mean, _ = jb.plot.field(grid, result, points=inputs["where"], observations=ys)
    assert_same(mean.collections[0].get_array().filled(np.nan), result.mean[-1])
    plt.close("all")


def ships(**columns):
    return pd.DataFrame({"time": 0, "lat": 40.0, "lon": 20.0, "value": 1.0} | columns)


def kept(grid, table, **options):
    with warnings.catch_warnings(action="ignore"):
        values = grid.reports(table, **options)[0].to_numpy().ravel()
    return values[~np.isnan(values)].tolist()


@pytest.mark.parametrize("units", ["degrees_north", "degree_north", "degrees_N", "degree_N", "degreesN", "degreeN"])
def test_every_spelling_of_latitude_gives_a_sphere(units):
    field = globe()
    north, east = {"units": units}, {"units": units.replace("north", "east").replace("N", "E")}
    beside = {"j": range(13), "a": ("j", field.lat.values, north), "b": ("i", field.lon.values, east)}
    grid = jb.Grid(xr.DataArray(field.values, beside, ("j", "i")))
    assert grid.axes == ("a", "b") and (grid.positions == jb.Grid(field).positions).all()
    flipped = xr.DataArray(field.values, beside, ("j", "i"))[::-1].assign_coords(j=range(13))
    assert_same([grid.values(flipped), grid.values(field[::-1])], [field.values] * 2)


@pytest.mark.parametrize(("west", "east"), [(40, 290), (170, 200), (100, 380)])
def test_a_sorted_region_across_the_date_line_ends_where_it_ends(west, east):
    grid = jb.Grid(globe(np.sort((np.arange(west, east + 1.0, 10) + 180) % 360 - 180)).fillna(0))
    assert kept(grid, ships(lon=[west - 6, west, 185, east, east + 6, -999], value=range(6))) == [1, 2, 3]
    ramp = jnp.asarray((grid.positions[:, 1] - west) % 360).reshape(grid.shape)
    np.testing.assert_allclose(grid.h([[40, 175], [40, -175]])(ramp), [175 - west, 185 - west], rtol=1e-6)


def test_only_a_global_grid_reaches_the_pole():
    field = xr.DataArray(np.ones((9, 4)), {"lat": np.linspace(-75, 75, 9), "lon": [0.0, 90, 180, 270]})
    assert jb.Grid(field).h([[-90, 0], [90, 7]])(field.values).tolist() == [1, 1]
    assert kept(jb.Grid(field[:, :2]), ships(lat=[80, 90], value=[1, 2])) == [1]


def test_h_takes_in_float32_every_report_that_was_kept(rng):
    coords = {"lat": 50.05 + 0.1 * np.arange(20), "lon": 300.05 + 0.1 * np.arange(20)}
    field = xr.DataArray(np.where(rng.random((20, 20)) < 0.4, np.nan, 1), coords)
    table = ships(lat=rng.uniform(50, 52, 900).round(1), lon=rng.uniform(-60, -58, 900).round(1), value=range(900))
    with pytest.warns(jb.ReliabilityWarning, match="on land"):
        where = (grid := jb.Grid(field)).reports(table)[1]["where"][0]
    np.testing.assert_allclose(grid.h(lambda u: u)(field.values, where), 1, rtol=1e-5)


CYCLES = {
    "hours": pd.date_range("2021-05-01", periods=6, freq="6h"),
    "zoned": pd.date_range("2021-03-25", periods=6, tz="Europe/Berlin"),
    "months": pd.date_range("2021-01-01", periods=6, freq="MS"),
    "elapsed": pd.timedelta_range(0, periods=6, freq="2h"),
    "no leap": xr.date_range("2020-01-01", periods=6, freq="MS", calendar="noleap", use_cftime=True),
    "numbers": pd.Index(np.arange(6.0)),
}


@pytest.mark.parametrize("kind", CYCLES)
def test_each_report_is_used_once_however_the_cycles_are_split(kind):
    cycles, grid = CYCLES[kind], jb.Grid(globe())
    when = [cycles[i] + (cycles[i + 1] - cycles[i]) * share for i in range(5) for share in (0, 0.49, 0.5, 0.51)]
    table = ships(time=when, value=range(20))
    assert kept(grid, table, times=cycles[:3]) + kept(grid, table, times=cycles[3:]) == list(range(20))


def test_reports_in_periods_repeats_and_times_of_another_kind():
    grid, table = jb.Grid(globe()), ships(time=["2021-05-31", "2021-06-01"], value=[1, 2])
    assert grid.reports(table, times=pd.period_range("2021-05", periods=2, freq="M"))[0][0].tolist() == [1, 2]
    with pytest.warns(jb.ReliabilityWarning, match="repeats of other reports: 2, 3"):
        assert grid.reports(pd.concat([table, table], ignore_index=True))[0].count().sum() == 2
    with pytest.raises(TypeError, match="`times`: got zoned dates"):
        grid.reports(table, times=CYCLES["zoned"])
    with pytest.raises(ValueError, match="`table`'s column 'time'"):
        grid.reports(table.assign(time=["31/5/21", "1/6/21"]))


@pytest.mark.slow
def test_members_forcing_and_stations_take_the_grids_order(key, rng):
    grid, names = jb.Grid(globe()), [101, 205, 307, 400]
    stations = pd.DataFrame(POINTS, names, ["lat", "lon"])
    members = xr.DataArray(rng.normal(size=8), dims="m") + globe()
    forcing = xr.DataArray([0.0, 0.1], dims="time") * globe().fillna(0)
    ys = pd.DataFrame(rng.normal(size=(2, 4)), columns=names)
    model = jb.Model(jb.GaussianDynamics(lambda x, u: x + u, std=0), jb.GaussianObservation(grid.h(stations), std=3.0))

    def run(ys, members, forcing, stations):
        return jb.assimilate(jb.LETKF(grid.localization(stations, 2000)), model, ys, members, key=key, inputs=forcing)

    def turned(field):
        western = field.assign_coords(lon=((field.lon + 180) % 360 - 180).astype("f4")).sortby("lon")
        return western.sortby("lat", ascending=False).T

    expected = run(ys.values, members.values, forcing.values, POINTS)
    found = run(ys[[400, 205, 307, 101]], turned(members), turned(forcing), stations.iloc[[2, 0, 3, 1], ::-1])
    assert_same((found.mean, found.log_likelihood), (expected.mean, expected.log_likelihood), atol=1e-5)
    assert found.to_xarray()["mean"].dims == ("time", "lat", "lon")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The filter had lost")
def test_a_checkpoint_goes_on_when_more_ships_report(key, tmp_path):
    grid = jb.Grid(globe()[8:11, :4])
    table = ships(time=[0, 1, 2, 2, 3, 3, 3], lon=np.arange(7) * 4.0, lat=30.0, value=np.arange(7) / 7)
    h, members = grid.h(lambda u: u["where"]), grid.ensemble(10, std=1.0, length=1500, key=key)
    model = jb.Model(
        jb.GaussianDynamics(lambda x, u: x + 0.3 * jnp.sin(3 * x), std=0), jb.GaussianObservation(h, std=0.5)
    )

    def run(table, folder):
        ys, inputs = grid.reports(table)
        return jb.stream(
            jb.LookBack(jb.ETKF()), model, ys, members, key=key, inputs=inputs, checkpoint=folder, progress=False
        )

    *_, daily = (run(table[:rows], tmp_path) for rows in (2, 4, 7, 7))
    whole = run(table, None)
    assert_same((daily.mean, daily.innovation), (whole.mean, whole.innovation), atol=1e-4)
    with pytest.raises(jb.CheckpointError, match="data differs"):
        run(pd.concat([table, table[-1:].assign(value=5.0)]), tmp_path)
