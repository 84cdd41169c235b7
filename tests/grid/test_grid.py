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
