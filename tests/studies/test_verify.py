import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
import verification
import xarray as xr
from oracles import assert_same, identity, lorenz96_problem, ring
from scipy import stats

import jensbf as jb
from jensbf._studies.verification import scoring

matplotlib.use("agg")
slow, long = pytest.mark.slow, pytest.mark.long
few = pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")

NAMES = ["a", "b", "c"]
MODEL = jb.Model(
    jb.GaussianDynamics(lambda x: 0.9 * x, std=0.5), jb.GaussianObservation(lambda x: x * jnp.ones(3), std=1.0)
)
ENSEMBLE = np.linspace(-2, 2, 30)
YS = np.array(np.random.default_rng(0).normal(size=(12, 3)), np.float32)
YS[:3, 1] = YS[5] = YS[8, 2] = np.nan


def run(ys=YS, start=ENSEMBLE, **options):
    """These share one program."""
    options = {"leads": (2, 0, 1), "withheld": [1, 2]} | options
    return jb.verify(jb.ETKF(), MODEL, ys, start, key=jax.random.key(0), **options)


def scores(tally):
    return tally.rmse, tally.crps, tally.coverage, tally.count


def errors(skill):
    return skill.to_xarray()["error"].values


def test_the_scores_are_the_kalman_filters_at_withheld_sensors_with_correlated_noise():
    (found,) = verification.findings("correlated", 1, 2, ["ETKF"])
    assert found.trusted and np.abs([found.misses, found.baseline_misses]).max() < 0.03


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("family", "filter"),
    [
        pytest.param("censored", "ETKF", marks=slow),
        pytest.param("angles", "ETKF", marks=slow),
        pytest.param("linear", "EnSBF", marks=long),
        pytest.param("counts", "ParticleFilter", marks=long),
    ],
)
def test_a_slice_of_the_audit(family, filter):
    (found,) = verification.findings(family, 1, 2, [filter])
    assert found.trusted and found.right, found


@pytest.mark.parametrize("period", [np.inf, 2.0])
def test_the_crps_pairs_no_member_with_itself(period, rng):
    misses, shares = rng.uniform(-1, 1, (2, 7, 3)), rng.dirichlet(np.full(7, 3.0))
    apart = np.abs(misses[:, :, None] - misses[:, None])
    pairs = (np.outer(shares, shares) * (1 - np.eye(7)))[None, :, :, None]
    terms = np.abs(misses)[:, :, None] - np.minimum(apart, period - apart) / 2
    crps = jax.jit(lambda shares: scoring.fair_crps(jnp.asarray(misses), shares, jnp.full(3, period), equal=False))
    np.testing.assert_allclose(crps(shares), (pairs * terms).sum((1, 2)).mean(0) / pairs.sum(), atol=1e-5)
    np.testing.assert_allclose(crps(np.eye(7)[0]), np.abs(misses[:, 0]).mean(0), atol=1e-5)


def test_a_small_ensembles_band_holds_nine_in_ten(rng):
    @jax.jit
    def coverage(misses):
        shares = jnp.full(20, 0.05)
        return scoring.covered(misses, shares, scoring.coarseness(misses, shares)).mean()

    for share in (0.1, 0.7, 1.0):
        drawn = share**0.5 * rng.normal(size=(1, 20, 8000)) + (1 - share) ** 0.5 * rng.normal(size=(6, 20, 8000))
        assert abs(coverage(drawn - rng.normal(size=8000)) - 0.9) < 0.012
    assert coverage(drawn + 100) < 1e-6


def test_persistence_and_the_counts_are_those_of_a_table():
    skill, table = run(burn_in=1), pd.DataFrame(YS[:, 1:])
    for place, lead in enumerate(skill.leads):
        missed = (table - table.ffill().shift(lead))[1 + lead :]
        assert skill.by_sensor.count[place].tolist() == skill.without_data.by_sensor.count[place].tolist()
        assert skill.by_sensor.count[place].tolist() == [0, *missed.count()]
        if lead:
            assert skill.persistence.count[place] == skill.count[place]
            np.testing.assert_allclose(skill.persistence.rmse[place], np.nanmean(missed**2) ** 0.5, rtol=1e-5)
            np.testing.assert_allclose(skill.persistence.by_sensor.crps[place, 1:], missed.abs().mean(), rtol=1e-5)
    assert np.isnan(skill.persistence.rmse[1]) and np.isnan(skill.by_sensor.rmse[:, 0]).all()
    means = np.asarray(skill.filtered.mean)
    np.testing.assert_allclose(errors(skill)[9:, 0, 1], YS[9:, 1] - 0.81 * means[7:-2], atol=1e-5)


def test_a_sensor_that_reports_once_is_scored_without_persistence():
    ys = YS.copy()
    ys[:, 1:] = np.nan
    ys[6, 1:] = 0.5
    skill = run(ys)
    assert skill.count.tolist() == [2, 2, 2] and np.isnan(skill.persistence.rmse).all()


def test_the_filter_never_sees_what_is_withheld_and_a_state_goes_on(compilations):
    skill = run()
    compilations.clear()
    first = run(YS[:6] + np.array([0, 5, 5], np.float32))
    assert not compilations
    rest = run(YS[6:], first.filtered.state)
    np.testing.assert_array_equal(np.r_[first.filtered.mean, rest.filtered.mean], skill.filtered.mean)
    np.testing.assert_array_equal(errors(rest)[3:], errors(skill)[9:])


def test_every_way_to_name_sensors_agrees():
    table = pd.DataFrame(YS, pd.date_range("2024-01-01", periods=12), NAMES)
    wanted, mask = scores(run().by_sensor), pd.Series({"c": True, "a": False, "b": True})
    by_reading = pd.DataFrame(dict(mask), table.index)
    for withheld in (["c", "b"], (-1, 1), slice(1, None), [False, True, True], mask, table.columns[1:], by_reading):
        assert_same(scores(run(table, withheld=withheld).by_sensor), wanted)
    assert_same(scores(run(table.set_axis([70, 50, 60], axis=1), withheld=np.array([50, 60])).by_sensor), wanted)
    # The state puts the columns back in its own order, and positions still count in the table that was given.
    state = run(table[:6]).filtered.state
    turned = run(table[6:][["b", "c", "a"]], state, withheld=[0, 1])
    assert list(turned.components) == NAMES and turned.by_sensor.count[1].tolist() == [0, 6, 5]


def test_it_prints_exports_and_plots(tmp_path):
    coords = {"time": pd.date_range("2024-01-01", periods=12), "station": NAMES, "height": ("station", [1.0, 2, 3])}
    skill = run(xr.DataArray(YS, coords, ("time", "station"), attrs={"units": "m"}))
    assert "2 withheld sensors: ok and trusted" in repr(skill) and "\n| c " in repr(skill)
    skill.to_xarray().to_netcdf(tmp_path / "skill.nc")
    dataset = xr.load_dataset(tmp_path / "skill.nc")
    assert dataset["rmse_by_sensor"].sel(lead=1, obs="c") == skill.by_sensor.rmse[2, 2]
    assert dataset["error"].dims == ("time", "lead", "obs") and dataset["crps"].units == "m" and "height" in dataset
    ax = jb.plot.skill(skill, sensor="c")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.asarray(skill.by_sensor.rmse)[[1, 2, 0], 2])
    jb.plot.skill(skill, sensor=2, label="again", ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["forecast", "persistence", "without data", "again"]
    assert jb.plot.skill(skill, score="coverage").get_legend_handles_labels()[1] == ["forecast", "without data"]
    with pytest.raises(ValueError, match="one sensor that was scored"):
        jb.plot.skill(skill, sensor="a")
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"withheld": None}, "0 without `withheld=`"),
        ({"leads": ()}, "distinct"),
        ({"leads": (1, 1)}, "distinct"),
        ({"leads": (-1,)}, "at least 0"),
        ({"leads": 1.5}, "integer"),
        ({"leads": 12}, "no withheld reading"),
        ({"burn_in": 10}, "no withheld reading"),
        ({"withheld": [3]}, "positions below 3"),
        ({"withheld": "a"}, "has no labels"),
        ({"withheld": []}, "no sensor"),
        ({"withheld": [0, 1, 2]}, "every sensor"),
        ({"withheld": [0, 1, 1]}, "must be Boolean"),
        ({"withheld": [True, False]}, "mask of shape"),
        ({"ys": pd.DataFrame(YS, columns=[1, 2, 3])}, "both positions and labels"),
        ({"ys": pd.DataFrame(YS, columns=NAMES), "withheld": ["d"]}, r"got \['d'\]"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)


def test_readings_that_cannot_be_drawn_are_refused(key):
    for observation, message in [
        (jb.Likelihood(lambda y, x: -jnp.sum(x**2)), "without `sample`"),
        (jb.PointwiseObservation(lambda x: x * jnp.ones(3), lambda y, m: -((y - m) ** 2)), "without `sample`"),
        (jb.Likelihood(lambda y, x: -jnp.sum(x**2), sample=lambda x, key: x), "wrong shape"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jb.verify(jb.ParticleFilter(), jb.Model(MODEL.dynamics, observation), YS, ENSEMBLE, key=key)


@pytest.mark.slow
@few
def test_a_forecast_that_diverges_is_named(key):
    # The readings hold it near 1. Left alone it passes 30 in its second step, and the third is NaN.
    dynamics = jb.GaussianDynamics(lambda x: jnp.where(x > 30, jnp.nan, 8 * x), std=10.0**-0.5)
    model, ys = jb.Model(dynamics, jb.GaussianObservation(identity, std=0.01)), np.ones(8)
    call = (jb.ETKF(), model, ys, 0.125 + 0.01 * np.linspace(-1, 1, 10))
    with pytest.raises(jb.DivergenceError, match="forecast from cycle 0 failed at lead 3"):
        jb.verify(*call, key=key, leads=(1, 3))
    skill = jb.verify(*call, key=key, leads=(1, 3), throw=False)
    assert np.isfinite(skill.rmse[0]) and np.isinf(skill.rmse[1]) and skill.count.tolist() == [7, 5]
    assert skill.filtered.status.ok and not skill.status.ok and "inf" in repr(skill)
    # No forecast of three steps is made here, but the run without data takes more.
    with pytest.warns(jb.ReliabilityWarning) as caught:
        skill = jb.verify(*call[:2], np.r_[np.ones(4), 0, 0, 0, 0], call[3], key=key, leads=(1, 3), burn_in=4)
    text = " ".join(str(each.message) for each in caught)
    assert "run without data has infinite errors" in text and "band needs at least 15 members" in text
    assert skill.status.ok and np.isinf(skill.without_data.rmse).all() and np.isfinite(skill.rmse).all()
    failed = jb.verify(*call[:2], 100 * ys, call[3], key=key, leads=(1, 3), throw=False)
    assert np.isnan(failed.rmse).all() and "first appeared at cycle 1" in failed.status.message


@few
@pytest.mark.parametrize(
    "filter",
    [
        pytest.param(jb.LookBack(jb.ETKF(), lag=2, passes=2), id="LookBack", marks=slow),
        pytest.param(jb.EnSBF(proposal="optimal"), id="proposal", marks=long),
        pytest.param(jb.HybridBridge(ring(8, None)), id="adaptive", marks=long),
    ],
)
def test_no_forecast_sees_a_later_reading(filter, key):
    model, ys, ensemble = lorenz96_problem(cycles=9)
    changed = ys + 2 * (np.arange(9) >= 5)[:, None]
    one, other = (each[:, None] - errors(jb.verify(filter, model, each, ensemble, key=key)) for each in (ys, changed))
    for place, lead in enumerate((1, 2, 3)):
        np.testing.assert_allclose(one[: 5 + lead, place], other[: 5 + lead, place], atol=1e-5)
        assert np.abs(one[5 + lead, place] - other[5 + lead, place]).max() > 0.01


@slow
@few
def test_inputs_trees_bounds_and_a_first_reading_at_time_zero(key):
    def step(x, u):
        return {"level": x["level"] + u["push"], "steps": x["steps"] + 1}

    def sample(x, key, u):
        return x["level"] + x["steps"].astype(float) + u["where"]

    model = jb.Model(
        jb.Dynamics(lambda x, key, u: step(x, u)),
        jb.Likelihood(lambda y, x, u: 0 * x["level"], sample=sample),
        observed_at_start=True,
        bounds={"level": (None, 12)},
    )
    inputs, ensemble = {"push": np.arange(1.0, 7), "where": np.arange(6.0) ** 2}, np.zeros(20, np.int32)
    ys = np.minimum(inputs["push"].cumsum() - 1, 12) + np.arange(6) + inputs["where"] + 1
    start = {"level": ensemble.astype(float), "steps": ensemble}
    skill = jb.verify(jb.ParticleFilter(), model, ys, start, key=key, inputs=inputs, constrain=lambda x, u: x)
    np.testing.assert_allclose([skill.rmse, skill.crps, skill.without_data.rmse], 1, atol=1e-5)
    assert np.isnan(skill.persistence.rmse).all() and "sensors may move" in repr(skill)


@long
def test_masks_may_be_mapped_under_jit():
    masks = np.array([[False, True, True], [True, False, False]])
    both = jax.jit(jax.vmap(lambda mask, ys: run(ys, withheld=mask), (0, None)))(masks, YS)
    alone, first = run(), jax.tree.map(lambda leaf: leaf[0], both)
    for pick in (lambda each: each, lambda each: each.persistence, lambda each: each.without_data.by_sensor):
        assert_same(scores(pick(first)), scores(pick(alone)), atol=1e-3)
    assert "batch of 2 runs, 2 trusted" in repr(both)


@long
@few
def test_a_mesh_gives_the_same_scores_and_the_filter_its_own_result(key):
    model, ys, ensemble = lorenz96_problem()
    call = (jb.LETKF(ring(8)), model, ys, ensemble)
    alone, split = (jb.verify(*call, key=key, mesh=mesh) for mesh in (None, jax.devices()))
    assert_same(scores(split), scores(alone), atol=5e-3)
    np.testing.assert_allclose(alone.filtered.mean, jb.assimilate(*call, key=key).mean, atol=1e-4)


@few
@pytest.mark.parametrize("on_failure", [pytest.param("stop", marks=slow), pytest.param("replace", marks=long)])
def test_a_simulators_failures_in_a_forecast_are_reported(on_failure, key):
    def simulator(x):
        assert np.isfinite(x)
        if x > 2.2:
            raise RuntimeError("too high")
        return x + 1

    dynamics = jb.GaussianDynamics(jb.external(simulator, on_failure=on_failure), std=0.3)
    model = jb.Model(dynamics, jb.GaussianObservation(identity, std=0.05))
    start = stats.norm.ppf(np.linspace(0.03, 0.97, 20), -1, 0.1)
    skill = jb.verify(jb.ETKF(), model, np.zeros(5), start, key=key, leads=(1, 3), throw=False)
    assert skill.filtered.status.ok and not skill.filtered.status.replaced and "too high" in skill.status.message
    assert bool(skill.status.ok) == (on_failure == "replace") == bool(skill.status.replaced)
    assert not skill.status.trusted and np.isfinite(skill.rmse[0])


@long
@few
def test_land_and_moving_sensors_in_float64(key):
    with jax.enable_x64():
        model, ys, ensemble = lorenz96_problem()
        model = jb.Model(
            jb.GaussianDynamics(lambda x, u: 0.9 * x, std=0.5),
            jb.GaussianObservation(
                lambda x, u: jnp.where(jnp.isnan(u), jnp.nan, x[jnp.nan_to_num(u).astype(int)]), std=1.0
            ),
        )
        where = np.array([[0.0, 1], [2, np.nan], [3, 4], [5, 6], [1, np.nan], [2, 3]])
        ensemble = np.array(ensemble, float)
        ensemble[:, 7] = np.nan
        filter = jb.LETKF(jb.Localization(np.arange(8), lambda u: u, 2.0))
        options = {"key": key, "inputs": where, "leads": (0, 1), "withheld": where == 3}
        skill = jb.verify(filter, model, 0 * where, ensemble, **options)
        assert skill.rmse.dtype == np.float64 and skill.count.tolist() == [2, 2] and np.isfinite(skill.crps).all()
        assert np.isnan(skill.persistence.rmse).all()
        where[5, 1] = 7
        with pytest.raises(jb.DivergenceError, match="prediction of component 1"):
            jb.verify(filter, model, 0 * where, ensemble, **options)


@long
@few
def test_positions_count_in_the_given_table_although_a_grid_reorders_it(key):
    grid = jb.Grid(xr.DataArray(np.zeros((2, 3)), {"y": [0.0, 1], "x": [0.0, 2, 4]}))
    points = pd.DataFrame({"x": [0.0, 2, 4], "y": 0.0}, NAMES)
    model = jb.Model(MODEL.dynamics, jb.GaussianObservation(grid.h(points), std=1.0))
    table, ensemble = pd.DataFrame(YS, columns=NAMES)[["c", "a", "b"]], ENSEMBLE[:, None, None] * np.ones((2, 3))
    skill = jb.verify(jb.ETKF(), model, table, ensemble, key=key, leads=0, withheld=[0])
    assert list(skill.components) == NAMES and skill.by_sensor.count.tolist() == [[0, 0, 10]]


@long
def test_single_readings_of_a_flat_series_may_be_withheld(key):
    model = jb.Model(MODEL.dynamics, jb.GaussianObservation(identity, std=1.0))
    ys, odd = pd.Series(YS[:, 0]), np.arange(12) % 2 == 1
    skill = jb.verify(jb.ETKF(), model, ys, ENSEMBLE, key=key, leads=0, withheld=odd)
    means = jb.assimilate(jb.ETKF(), model, ys.mask(odd), ENSEMBLE, key=key).mean
    np.testing.assert_allclose(skill.rmse, np.nanmean((ys - np.asarray(means))[odd] ** 2) ** 0.5, rtol=1e-4)
