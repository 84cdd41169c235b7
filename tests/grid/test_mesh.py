"""Curvilinear grids and lists of cells."""

import json
from pathlib import Path

import iris_sample_data
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_same, kalman, some_slow
from scipy.interpolate import LinearNDInterpolator

import jensbf as jb

plt.switch_backend("agg")


def smooth(lat, lon):
    north, east = np.radians(lat), np.radians(lon)
    return np.sin(3 * north) + np.cos(north) * np.sin(east + 1)


def field_at(lat, lon, names=("lat", "lon")):
    dims = ("j", "i") if np.ndim(lat) == 2 else ("cell",)
    return xr.DataArray(smooth(lat, lon), dict(zip(names, [(dims, lat), (dims, lon)], strict=True)), dims, "sst")


def sheared(side):
    """Across the date line."""
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
    return field_at(40 + 15 * v + 3 * np.sin(2 * u), (30 * u + 12 * v) % 360 - 180)


def scattered(side):
    rng = np.random.default_rng(side)
    return field_at(rng.uniform(20, 60, side**2), rng.uniform(-35, 35, side**2) % 360 - 180)


def as_list(field):
    return field.stack(cell=("j", "i"))


def sample(name, variable):
    return xr.load_dataset(f"{iris_sample_data.path}/{name}")[variable]


def everywhere(rng, count):
    return np.c_[np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-360, 360, count)]


def moving(grid, values, points):
    """NaN where a point is refused."""
    return np.asarray(jax.jit(grid.h(lambda u: u))(np.asarray(values), np.asarray(points, float)))


def where(u):
    return u["where"]


@pytest.mark.parametrize("make", [sheared, scattered])
def test_interpolation_converges_at_second_order(make, rng):
    points, sides, errors = rng.uniform((32, 165), (48, 195), (2000, 2)), np.array([16, 32, 64, 128]), []
    with jax.enable_x64():
        for field in map(make, sides):
            errors.append(np.sqrt(np.mean(np.square(jb.Grid(field).h(points)(field.values) - smooth(*points.T)))))
    assert -2.2 < np.polyfit(np.log(sides), np.log(errors), 1)[0] < -1.85 and errors[-1] < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_a_plane_agrees_with_scipy_and_is_exact_for_linear_fields(seed):
    rng = np.random.default_rng(seed)
    scale, origin = 10 ** rng.uniform(-3, 4), rng.normal(size=2) * 100
    cells, points = ((rng.random((count, 2)) + origin) * scale for count in (80, 300))
    field = field_at(*cells.T, names=("x", "y")).copy(data=rng.normal(size=80))
    expected = LinearNDInterpolator(cells, field.values)(points)
    inside = np.isfinite(expected)
    shear = np.array([[1, rng.uniform(-8, 8)], [0, 10 ** rng.uniform(-2, 1)]])
    rows = np.moveaxis(np.mgrid[:9, :12], 0, -1) @ shear.T
    between = rng.uniform(0, (8, 11), (300, 2)) @ shear.T
    with jax.enable_x64():
        found = jb.Grid(field, max_gap=np.inf).h(points[inside])(field.values)
        linear = jb.Grid(field_at(rows[..., 0], rows[..., 1], names=("x", "y"))).h(between)(rows @ [2, -3.0])
        np.testing.assert_allclose(found, expected[inside], atol=1e-8)
        np.testing.assert_allclose(linear, between @ [2, -3.0], atol=1e-8)


@pytest.mark.parametrize("kind", some_slow(["rows", "list", "two", "one"], "list", "two"))
def test_a_point_at_a_cell_reads_that_cell_exactly(kind, rng):
    field = {"rows": sheared(9), "list": scattered(9), "two": scattered(9)[:2], "one": scattered(9)[:1]}[kind]
    grid, values = jb.Grid(field), rng.normal(size=field.shape).astype(np.float32)
    for points in (grid.positions, grid.positions.astype(np.float32), grid.positions + [0, 360]):
        assert (grid.h(points)(values) == values.ravel()).all()
        assert (moving(grid, values, points) == values.ravel()).all()


@pytest.mark.parametrize("form", [lambda field: field, as_list], ids=["rows", "list"])
def test_a_bay_a_hole_and_the_outside_are_named(form):
    radius, angle = np.meshgrid(np.linspace(4, 8, 12), np.radians(np.linspace(40, 320, 70)))
    grid = jb.Grid(form(field_at(radius * np.sin(angle), 180 + radius * np.cos(angle))))
    places = {"bay": (0, 186), "ring": (0, 174), "hole": (0, 180), "by it": (3.7, 180), "beyond": (8.1, 180)}
    places |= {"antipode": (0, -6), "code": (0, 174 - 1080), "nowhere": (np.nan, 174)}
    table = pd.DataFrame(places, ["lat", "lon"]).T
    with pytest.raises(ValueError, match="outside the grid.*: bay, hole, by it, beyond, antipode and 2 more"):
        grid.h(table)
    assert np.isfinite(moving(grid, np.ones(grid.shape), table)).tolist() == [name == "ring" for name in places]


def test_a_hole_in_an_uneven_network_and_max_gap(rng):
    cells = rng.random((1500, 2))
    field = field_at(*cells[np.hypot(*(cells - 0.5).T) > 0.15].T, names=("x", "y"))
    probes = np.r_[[[0.5, 0.5]], rng.uniform(0.05, (0.3, 0.95), (500, 2))]
    with pytest.raises(ValueError, match=r"max_gap=`\): 0\. "):
        jb.Grid(field).h(probes)
    np.testing.assert_allclose(jb.Grid(field, max_gap=0.4).h(probes)(field.x.values), probes[:, 0], atol=1e-6)
    equator = field_at(np.array([0.0, 0, 1]), np.array([0.0, 2, 1]))
    assert jb.Grid(equator, max_gap=223).h([[0.5, 1]])(np.ones(3)) == 1  # Two degrees are 222.4 km.
    with pytest.raises(ValueError, match="in a gap"):
        jb.Grid(equator, max_gap=222).h([[0.5, 1]])


@pytest.mark.parametrize("form", [lambda field: field, as_list], ids=["rows", "list"])
@pytest.mark.parametrize("halo", [0, 2])
@pytest.mark.parametrize("last", [87.5, 90])
def test_a_globe_has_no_seam_and_covers_its_poles(last, halo, form, rng):
    lon, lat = np.meshgrid(0.1 + 5 * np.arange(72 + halo), np.arange(-last, last + 1, 5))
    field = field_at(lat.astype(np.float32), lon.astype(np.float32))
    field[:, : halo // 2] = np.nan  # A halo is often masked, and its copy is not.
    points = np.r_[everywhere(rng, 2000), [[90, 0], [-90, 77], [89, 358], [0, 0.1], [12, 359.9]]]
    field = form(field)
    np.testing.assert_allclose(jb.Grid(field).h(points)(field.values), smooth(*points.T), atol=0.012)


@pytest.mark.long
@pytest.mark.parametrize("name", ["NEMO/nemo_1m_20150101-20150201_grid-T.nc tos", "orca2_votemper.nc votemper"])
def test_real_tripolar_oceans(name, rng):
    field = sample(*name.split())
    grid, points = jb.Grid(field), np.r_[everywhere(rng, 1500), rng.uniform((84, 0), (90, 360), (1500, 2))]
    values = np.where(grid.land, np.nan, smooth(*grid.positions.T).reshape(grid.shape))
    found = moving(grid, values, points)
    assert 0.65 < np.isfinite(found[:1500]).mean() < 0.74  # The sea covers 71% of the Earth.
    assert np.isfinite(found[1500:][points[1500:, 0] > 85]).all()
    assert np.nanmax(abs(found - smooth(*points.T))) < 0.07 and np.nanmedian(abs(found - smooth(*points.T))) < 5e-4
    sea = ~grid.land.ravel()
    assert_same(grid.h(grid.positions[sea])(values), values.ravel()[sea], atol=1e-6)
    with pytest.raises(ValueError, match="on land: 0, 1"):
        grid.h([[25, 10], [47, 100], [0, 180]])


def test_a_real_cubed_sphere(rng):
    mesh = xr.load_dataset(f"{iris_sample_data.path}/mesh_C4_synthetic_float.nc")
    field = mesh.set_coords(["example_C4_face_x", "example_C4_face_y"])["synthetic"]
    grid, points = jb.Grid(field), everywhere(rng, 500)
    height = np.sin(np.radians(grid.positions[:, 0]))
    np.testing.assert_allclose(grid.h(points)(height), np.sin(np.radians(points[:, 0])), atol=0.05)


def test_land_is_where_the_nearest_cell_is_land(rng):
    y, x = np.mgrid[:8.0, :9.0]
    field = field_at(x, y, names=("x", "y")).where(rng.random(x.shape) > 0.4)
    points = rng.uniform(0, (8, 7), (500, 2))
    found = moving(jb.Grid(field), field * 0 + 1, points)
    assert_same(found, (field * 0 + 1).values[tuple(points.round().astype(int).T[::-1])], atol=1e-6)


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_land_without_a_position_joins_nothing(filler, key):
    field = sheared(12)
    for each in (field.lat, field.lon):
        each.values[4:8, 4:8] = filler
    with pytest.raises(ValueError, match=r"cells \(4, 4\), \(4, 5\).* no valid position"):
        jb.Grid(field.assign_coords(lat=field.lat.where(field.lat > 0)))
    field[4:8, 4:8] = np.nan
    grid = jb.Grid(field)
    assert np.isnan(moving(grid, field, [[40, 180], [60, 130], [50, 140], [0, 0]])).all()
    assert (np.isnan(grid.ensemble(2, std=1.0, length=500, key=key)[0]) == grid.land).all()


@pytest.mark.parametrize(
    "flat", [sheared(20), pytest.param(scattered(25), marks=pytest.mark.slow)], ids=["rows", "list"]
)
def test_levels_a_time_axis_and_any_order_of_dimensions(flat, rng):
    depth = xr.DataArray([0.1, 10.3, 50.7], dims="depth")
    field = (flat + depth / 10).assign_coords(depth=depth).where((depth < 20) | (flat.lat < 40))
    field = field.expand_dims(time=2).transpose(flat.dims[-1], "depth", "time", ...)
    grid, points = jb.Grid(field), rng.uniform((32, 170, 0.1), (35, 190, 50), (50, 3))
    values = grid.values(field.isel(time=0).T)
    assert grid.axes == ("lat", "lon", "depth")
    expected = smooth(*points.T[:2]) + points[:, 2] / 10
    assert_same([grid.h(points)(values), moving(grid, values, points)], [expected] * 2, atol=0.02)
    sea = ~grid.land.ravel()
    assert (moving(grid, values, grid.positions)[sea] == values.ravel()[sea].astype(np.float32)).all()
    with pytest.raises(ValueError, match="outside the grid.*: 0; on land.*: 1"):
        grid.h([[35, 180, 90], [47, 180, 45], [47, 180, 10]])


@pytest.mark.long
def test_moving_points_under_vmap_export_and_grad(rng):
    grid, points = jb.Grid(field := sheared(10)), rng.uniform((35, 170), (45, 190), (3, 4, 2))
    h, members = grid.h(lambda u: u), jnp.asarray(rng.normal(size=(2, *field.shape)), jnp.float32)
    found = jax.jit(jax.vmap(jax.vmap(h, (0, None)), (None, 0)))(members, points)
    assert_same(np.asarray(found), np.array([[grid.h(own)(x) for x in members] for own in points]), atol=1e-4)
    assert_same(
        jax.export.export(jax.jit(h))(members[0], points[0]).call(members[0], points[0]), found[0, 0], atol=1e-5
    )
    slope = jax.grad(lambda x: h(x, points[0]).sum())(members[0])
    np.testing.assert_allclose((slope * members[0]).sum(), found[0, 0].sum(), atol=1e-5)


def test_a_projected_field_is_cartesian_unless_its_axes_are_chosen():
    field = sheared(10).assign_coords(j=np.arange(10.0), i=np.arange(10.0))
    with pytest.warns(jb.ReliabilityWarning, match=r"Give `axes=\('lat', 'lon'\)`"):
        plain = jb.Grid(field)
    sphere, turned = jb.Grid(field, axes=("lat", "lon")), jb.Grid(field, axes=("i", "j"))
    assert (plain.axes, plain.sphere_radius, sphere.sphere_radius) == (("j", "i"), None, 6371)
    for grid, point in ((plain, [2, 3]), (turned, [3, 2]), (sphere, [field.lat[2, 3].item(), field.lon[2, 3].item()])):
        assert grid.h([point])(field.values) == np.float32(field[2, 3])


def test_a_section_is_cartesian_unless_its_axes_are_named():
    field = scattered(3).expand_dims(depth=[0.0, 10])
    for along in (range(9), np.linspace(0, 80, 9)):
        section = field.assign_coords(cell=along)
        assert jb.Grid(section, axes=("lat", "lon")).axes == ("lat", "lon", "depth")
        with pytest.warns(jb.ReliabilityWarning, match="has latitudes and longitudes, which are ignored"):
            assert jb.Grid(section).axes == ("depth", "cell")


def test_cells_a_metre_apart_far_from_the_origin(rng):
    cells, origin = rng.uniform(0, 20, (400, 2)), np.array([5e5, 6e6])
    grid, points = jb.Grid(field_at(*(origin + cells).T, names=("x", "y"))), rng.integers(4, 16, (50, 2))
    np.testing.assert_allclose(grid.h(origin + points)(cells[:, 1]), points[:, 1], atol=0.04)
    with pytest.warns(jb.ReliabilityWarning, match="too close for moving points in float32"):
        jax.eval_shape(grid.h(lambda u: u), cells[:, 1], origin + points)


def test_models_names_and_radians():
    field, expected = scattered(3), jb.Grid(scattered(3)).positions
    radians = {f"{name}Cell": np.radians(field[name]).assign_attrs(units="radians").variable for name in ("lat", "lon")}
    assert_same(jb.Grid(field.drop_vars(["lat", "lon"]).assign_coords(radians)).positions, expected, atol=1e-12)
    for lat, lon in (("XLAT", "XLONG"), ("lat_rho", "lon_rho"), ("nav_lat", "nav_lon")):
        assert jb.Grid(field.rename(lat=lat, lon=lon)).axes == (lat, lon)


def test_radians_are_not_taken_for_degrees(rng):
    north, east = np.linspace(-1.5, 1.5, 300), rng.uniform(0, 2 * np.pi, 300)
    field = field_at(north, east)
    rows = xr.DataArray(np.zeros((2, 2)), {"lat": ("lat", [0.1, 0.2], {"units": "radians"}), "lon": [0.1, 0.2]})
    for each in (field, rows):
        with pytest.warns(jb.ReliabilityWarning, match="look like radians, and are read as degrees"):
            jb.Grid(each)
    field.lat.attrs = field.lon.attrs = {"units": "radians"}
    grid = jb.Grid(field, max_gap=np.inf)
    with pytest.warns(jb.ReliabilityWarning, match="`points` look like radians"):
        grid.h(np.c_[north, east][:5])
    grid.h(grid.positions[:5])


@pytest.mark.parametrize("names", [("lat", "lon"), ("y", "x")])
def test_a_transect_is_not_read_from_distant_cells(names, rng):
    along = np.arange(40.0)
    grid = jb.Grid(field_at(26.5 + 1e-3 * rng.normal(size=40), along, names))
    points = np.c_[26.5 + rng.choice([0, 0.05, 0.5], 300), rng.uniform(0, 39, 300)]
    found = moving(grid, np.sin(along / 2), points if names[0] == "lat" else points[:, ::-1])
    assert not (abs(found - np.sin(points[:, 1] / 2)) > 0.15).any()
    assert (grid.h(grid.positions)(along) == along).all()


BAD = {
    "several positions": (lambda f: f.rename(lat="TLAT", lon="TLONG").assign_coords(ULAT=f.lat.variable), {}),
    "Name other coordinates": (lambda f: f.drop_vars("lon"), {}),
    "latitude first": (lambda f: f, {"axes": ("lon", "lat")}),
    "two or three of the coordinates": (lambda f: f, {"axes": "lat"}),
    "at most one vertical": (lambda f: f.expand_dims(level=3), {}),
    "varies from cell to cell": (lambda f: f.assign_coords(z=f.variable), {"axes": ("lat", "lon", "z")}),
    "changes with time": (lambda f: xr.concat([f, f[::-1]], "time", coords="all"), {}),
    "is for a list": (lambda f: f, {"max_gap": 100}),
    "`max_gap`: got": (as_list, {"max_gap": -1}),
    "no valid position": (lambda f: f.rename(lat="lon", lon="lat"), {}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_fields_are_refused_by_their_cause(message):
    change, options = BAD[message]
    with pytest.raises(ValueError, match=message):
        jb.Grid(change(sheared(4)), **options)


def test_fields_in_another_order_are_matched_or_warned_of(key):
    rows, stations = sheared(5), scattered(4).assign_coords(cell=list("abcdefghijklmnop"))
    assert_same(jb.Grid(stations).values(stations[::-1]), stations.values)
    assert_same(jb.Grid(scattered(4)).values(scattered(4)[::-1]), stations.values)
    assert_same((grid := jb.Grid(rows)).values(rows.T.assign_coords(lon=rows.lon % 360)), rows.values)
    xr.testing.assert_identical(grid.to_xarray(rows.values), rows)
    with pytest.warns(jb.ReliabilityWarning, match="another 'lat' than the Grid"):
        grid.values(rows[::-1])
    stacked = xr.DataArray(np.ones((2, 2)), {"lat": [0, 1], "lon": [0, 1]}).stack(cell=("lat", "lon"))
    assert jb.Grid(stacked).values(stacked).shape == (4,)
    with pytest.warns(jb.ReliabilityWarning, match="another 'lat' than the Grid"):
        jb.Grid(stacked).values(stacked[::-1])
    dynamics = jb.GaussianDynamics(lambda x, u: x + u, std=grid.noise(std=1.0, length=500))
    for members, forcing, name in ((rows[::-1], rows, "ensemble"), (rows, rows[::-1], "inputs")):
        with pytest.warns(jb.ReliabilityWarning, match=f"`{name}` has another 'lat'"):
            jb.forecast(dynamics, members.expand_dims(member=3), key=key, inputs=forcing)


def test_h_takes_in_float32_every_report_that_was_kept(rng):
    lat, lon = np.meshgrid(50.05 + 0.1 * np.arange(20), 300.05 + 0.1 * np.arange(20))
    grid = jb.Grid(field := field_at(lat, lon).where(rng.random((20, 20)) > 0.4))
    table = pd.DataFrame(rng.uniform((50, -60), (52, -58), (900, 2)).round(2), columns=["lat", "lon"])
    with pytest.warns(jb.ReliabilityWarning, match="on land"):
        points = grid.reports(table.assign(time=0, value=range(900)))[1]["where"][0]
    assert len(points) > 400
    np.testing.assert_allclose(moving(grid, field * 0 + 1, points), 1, rtol=1e-5)


def ships(rng):
    table = pd.DataFrame(rng.uniform((30, 165), (36, 195), (40, 2)), columns=["lat", "lon"])
    return table.assign(time=np.sort(rng.integers(0, 4, 40)), value=smooth(table["lat"], table["lon"]))


def ship_run(field, table, key, call=jb.assimilate, **options):
    grid = jb.Grid(field)
    ys, inputs = grid.reports(table)
    noise = grid.noise(std=0.05, length=1500)
    model = jb.Model(jb.GaussianDynamics(lambda x, u: x, std=noise), jb.GaussianObservation(grid.h(where), std=0.05))
    members = grid.ensemble(30, mean=field + 0.5, std=0.5, length=2000, key=key)
    return call(jb.LETKF(grid.localization(where, 2000)), model, ys, members, key=key, inputs=inputs, **options)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["rows", "list"])
def test_from_reports_to_maps_and_netcdf(kind, key, rng, tmp_path):
    field = {"rows": sheared(12), "list": scattered(14)}[kind]
    field, table = field.where(field.lat < 48).assign_attrs(units="K"), ships(rng)
    grid, result = jb.Grid(field), ship_run(field, table, key)
    dataset = grid.to_xarray(result)
    assert dataset["mean"].dims == ("time", *field.dims) and dataset["std"].attrs["units"] == "K"
    xr.testing.assert_identical(dataset["lon"], field["lon"])
    error = abs(dataset["mean"][-1] - field)
    assert error.where((abs(field.lat - 33) < 3) & (abs(field.lon) > 165)).mean() < 0.05
    assert (error.isnull() == field.isnull()).all()
    dataset.to_netcdf(tmp_path / "analysis.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "analysis.nc"), dataset)
    ys, inputs = grid.reports(table)
    image = jb.plot.field(grid, result, points=inputs["where"], observations=ys)[0].collections[0]
    x, y = np.moveaxis(np.asarray(image.get_coordinates())[1:, 1:], -1, 0)
    seen = (abs(y - 33) < 3) & (abs(x % 360 - 180) < 15)
    assert np.ptp(x) < 100 and abs(image.get_array().filled(np.nan) - smooth(y, x))[seen].mean() < 0.05
    plt.close("all")


@pytest.mark.long
def test_stations_follow_the_kalman_filter(key, rng):
    field = scattered(4).assign_coords(cell=list("abcdefghijklmnop"))
    grid, stations = jb.Grid(field), field.to_dataframe()[::2]
    ys = pd.DataFrame(rng.normal(size=(5, 8)), columns=stations.index).mask(rng.random((5, 8)) < 0.2)
    members = np.asarray(grid.ensemble(100, std=1.0, length=1000, key=key))
    dynamics = jb.GaussianDynamics(lambda x: 0.9 * x, std=grid.noise(std=0.7, length=1000))
    model = jb.Model(dynamics, jb.GaussianObservation(grid.h(stations), std=0.8))
    result = jb.assimilate(jb.ETKF(), model, ys.iloc[:, ::-1], members, key=key)
    north, east = np.radians(grid.positions.T)
    cosine = np.outer(np.sin(north), np.sin(north)) + np.outer(np.cos(north), np.cos(north)) * np.cos(
        east - east[:, None]
    )
    noise = 0.49 * np.exp(-(1 - cosine) * 6.371**2)
    eye = np.eye(16)
    exact = kalman(ys.values, members.mean(0), np.cov(members.T), 0.9 * eye, noise, eye[::2], 0.64 * np.eye(8))
    np.testing.assert_allclose(grid.to_xarray(result)["mean"].sel(cell=field.cell), next(exact), atol=2e-3)


@pytest.mark.long
def test_moving_points_with_devices_and_checkpoints(key, rng, tmp_path):
    field, table = sheared(8), ships(rng)
    whole = ship_run(field, table, key)
    assert_same(ship_run(field, table, key, mesh=jax.make_mesh((4,), ("members",))).mean, whole.mean, atol=1e-3)
    for rows in (table[table["time"] < 2], table):
        resumed = ship_run(field, rows, key, jb.stream, checkpoint=tmp_path, progress=False)
    assert_same(resumed.mean, whole.mean, atol=1e-3)


@pytest.mark.long
def test_a_checkpoint_knows_its_mesh(key, rng, tmp_path):
    field, members = sheared(6), rng.normal(size=(60, 6, 6))

    def run(field):
        seen = jb.GaussianObservation(jb.Grid(field).h(lambda u: u), std=1.0)
        model, inputs = jb.Model(jb.GaussianDynamics(lambda x, u: x, std=0.1), seen), np.full((2, 1, 2), [40.0, 180])
        return jb.stream(jb.ETKF(), model, np.zeros((2, 1)), members, key=key, inputs=inputs, checkpoint=tmp_path)

    assert_same(run(field).mean, run(field.copy()).mean)
    with pytest.raises(jb.CheckpointError):
        run(field.assign_coords(lat=field.lat + 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
def test_a_polar_grid_is_drawn_from_above(key):
    y, x = np.mgrid[-20:21:2, -20:21:2]
    grid = jb.Grid(field_at(90 - np.hypot(x, y), np.degrees(np.arctan2(x, -y))))
    model = jb.Model(jb.GaussianDynamics(lambda x: x, std=0), jb.GaussianObservation(grid.h([[90, 0]]), std=1.0))
    result = jb.assimilate(jb.ETKF(), model, [np.nan], np.array([x - 1.0, x + 1.0]), key=key)
    image, _, sensors = jb.plot.field(grid, result, points=[[80, 90]])[0].collections
    assert np.nanmax(abs(image.get_array().filled(np.nan) - np.asarray(image.get_coordinates())[1:, 1:, 0])) < 0.2
    np.testing.assert_allclose(sensors.get_offsets(), [[10, 0]], atol=1e-9)
    plt.close("all")


def test_the_ozone_network():
    ozone = jb.datasets.ozone()
    assert ozone.sizes == {"time": 90, "station": 153} and ozone.sel(time="1987-08-29").isnull().all()
    assert 0.04 < ozone.isnull().mean() < 0.05 and (ozone.min(), ozone.max()) == (0, 162.6)
    grid = jb.Grid(means := ozone.mean("time"))
    assert_same(grid.h(means.to_dataframe())(means.values), means.values, rtol=1e-6)


@pytest.mark.long
@pytest.mark.optimised
def test_the_notebook_predicts_withheld_stations_with_honest_bands():
    notebook, found = Path(__file__).parents[2] / "notebooks" / "8-stations.ipynb", {"jax": jax}
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"][1:]:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]).replace("plt.show()", "plt.close('all')"), found)
    assert found["result"].status.trusted and 0.86 < found["coverage"] < 0.96
    assert found["rmse"].pop("filter") < 0.95 * min(found["rmse"].values())


@pytest.mark.parametrize("points_as", [np.asarray, lambda rows: pd.DataFrame(rows, columns=["lat", "lon"])])
def test_readings_at_every_station_stay_with_points_in_another_order(points_as, key, rng):
    field = scattered(3).assign_coords(cell=list("abcdefghi"))
    grid, ys = jb.Grid(field), field[rng.permutation(9)].expand_dims(time=1)
    members, rows = 5 * rng.normal(size=(40, 9)), np.c_[ys.lat, ys.lon]
    observation = jb.GaussianObservation(grid.h(points_as(rows)), std=0.01)
    model = jb.Model(jb.GaussianDynamics(lambda x: x, std=0), observation)
    for readings in (ys, ys.to_pandas(), ys.sortby("cell"), ys.values):
        found = grid.to_xarray(jb.assimilate(jb.ETKF(), model, readings, members, key=key))
        assert_same(found["mean"].sel(cell=field.cell).values[0], field.values, atol=0.01)
    with pytest.warns(jb.ReliabilityWarning, match="one for each of the Grid's cells"):
        grid.h(points_as(rows[[0, 0, *range(2, 9)]]))


@pytest.mark.slow
def test_a_localization_tells_the_order_of_an_h_that_wraps_the_grids(key, rng):
    field = scattered(3).assign_coords(cell=list("abcdefghi"))
    grid, ys = jb.Grid(field), field[rng.permutation(9)].expand_dims(time=1)
    members, rows = 5 * rng.normal(size=(40, 9)), np.c_[ys.lat, ys.lon]
    h = grid.h(rows)
    model = jb.Model(jb.GaussianDynamics(lambda x: x, std=0), jb.GaussianObservation(lambda x: h(x), std=0.01))
    result = jb.assimilate(jb.LETKF(grid.localization(rows, 1000)), model, ys, members, key=key)
    assert_same(result.mean[0], field.values, atol=0.01)
    mean, _ = jb.plot.field(grid, result, points=rows, observations=ys)
    assert_same(np.asarray(mean.collections[-1].get_array()), ys.values[0], atol=1e-6)
    plt.close("all")
    named = grid.localization(pd.DataFrame(rows, ys.cell, ["lat", "lon"]), 1000)
    with pytest.warns(jb.ReliabilityWarning, match="labels of the Grid in another order"):
        jb.assimilate(jb.LETKF(named), model, ys, members, key=key)
