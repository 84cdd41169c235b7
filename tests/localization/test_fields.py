"""Moving sensors, global leaves, axes with their own widths, land, and a field's likelihood."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_same, every_filter, identity, kalman, lorenz96_problem, ring, rts, some_long, some_slow

import jensbf as jb

SIZE = 24
RNG = np.random.default_rng(0)
WHERE = np.array([RNG.permutation(SIZE)[:5] for _ in range(6)], float)
WHERE[0], WHERE[2, 3:], WHERE[4] = [0, 5, 10, 15, 20], np.nan, [3, 4, 5, 6, 7]
YS = np.where(np.isnan(WHERE), np.nan, RNG.normal(size=WHERE.shape))
MEMBERS = RNG.normal(size=(12, SIZE))
DYNAMICS = jb.GaussianDynamics(lambda x, u: 0.6 * x + 0.4 * jnp.roll(x, 1), std=0.3)
SHIPS = jb.Model(DYNAMICS, jb.GaussianObservation(lambda x, u: x[u["where"].astype(int)], std=0.5))


def moving(**options):
    return jb.Localization(np.arange(SIZE), lambda u: u["where"], 1.2, period=SIZE, **options)


def sail(filter, call=jb.assimilate, where=WHERE, ys=YS, **options):
    return call(filter, SHIPS, ys, MEMBERS, key=jax.random.key(0), inputs={"where": where}, **options)


def at_every_place(filter):
    """The same data, as a fixed network that is mostly missing."""
    ys = np.full((6, SIZE), np.nan)
    rows, slots = np.nonzero(~np.isnan(WHERE))
    ys[rows, WHERE[rows, slots].astype(int)] = YS[rows, slots]
    model = jb.Model(DYNAMICS, jb.GaussianObservation(lambda x, u: x, std=0.5))
    return jb.smooth(filter, model, ys, MEMBERS, key=jax.random.key(0), inputs=np.zeros(6))


@pytest.mark.parametrize("kind", some_slow([jb.LETKF, jb.HybridBridge], jb.LETKF))
def test_moving_sensors_equal_a_fixed_network_with_gaps(kind):
    found, expected = sail(kind(moving()), jb.smooth), at_every_place(kind(ring(SIZE, 1.2)))
    assert_same(
        (found.filtered.mean, found.filtered.std, found.mean),
        (expected.filtered.mean, expected.filtered.std, expected.mean),
        atol=2e-3,
    )


@pytest.mark.long
def test_they_move_in_streams_under_jit_over_devices_in_sweeps_and_in_look_back(key, tmp_path):
    filter = jb.LETKF(moving())
    expected, items = sail(filter).mean, ({"where": row} for row in WHERE)
    jb.stream(filter, SHIPS, YS[:2], MEMBERS, key=key, inputs={"where": WHERE[:2]}, checkpoint=tmp_path, progress=False)
    for found in (
        jb.stream(
            filter, SHIPS, iter(YS), MEMBERS, key=key, inputs=items, chunk=1, checkpoint=tmp_path, progress=False
        ).mean,
        jax.jit(lambda where: sail(filter, where=where).mean)(WHERE),
        sail(filter, mesh=jax.devices()).mean,
    ):
        assert_same(found, expected, atol=1e-4)
    assert_same(sail(jb.LookBack(filter)).mean[0], expected[0], atol=1e-4)
    twin = jb.Experiment(SHIPS, np.zeros(SIZE), cycles=6, members=12, inputs={"where": np.nan_to_num(WHERE)})
    assert jb.sweep(filter, twin, trials=2, key=key, progress=False)[0].rmse < 0.8


@pytest.mark.slow
def test_an_overflow_and_a_reading_without_a_place_are_reported():
    with pytest.raises(jb.DivergenceError, match="Raise the Localization's `max_neighbours"):
        sail(jb.LETKF(moving(max_neighbours=4)))
    with pytest.raises(jb.DivergenceError, match="cycle 2.*whose position in `obs_coords` is NaN"):
        sail(jb.LETKF(moving(max_neighbours=4)), ys=np.nan_to_num(YS))


def test_each_axis_has_its_own_half_width(rng):
    state, obs = rng.uniform([-60, 0, 0], [60, 360, 500], (20, 3)), rng.uniform([-60, -180, 0], [60, 180, 500], (80, 3))
    a, b = np.radians(state)[:, None], np.radians(obs)[None]
    arc = np.arccos(
        np.sin(a[..., 0]) * np.sin(b[..., 0]) + np.cos(a[..., 0]) * np.cos(b[..., 0]) * np.cos((a - b)[..., 1])
    )
    for localization, expected in (
        (
            jb.Localization(state, obs, (3000, 100), sphere_radius=6371),
            np.hypot(6371 * arc, 30 * (state[:, None, 2] - obs[:, 2])),
        ),
        (jb.Localization(state, obs, (30, 60, 150)), np.linalg.norm((state[:, None] - obs) * [1, 0.5, 0.2], axis=2)),
    ):
        found, reach = np.full(expected.shape, np.inf), 2 * float(localization.half_width[0])
        np.minimum.at(
            found, (np.arange(20)[:, None], np.asarray(localization.indices)), np.asarray(localization.distances)
        )
        np.testing.assert_allclose(np.minimum(found, reach), np.minimum(expected, reach), rtol=1e-4)
    with pytest.raises(ValueError, match=r"expected \(horizontal, vertical\)"):
        jb.Localization(state, obs, 3000, sphere_radius=6371)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The weights collapsed")
@pytest.mark.parametrize("name", some_long(every_filter(), "LocalHybrid", "ParticleFilter"))
def test_land_passes_through(name, key):
    _, ys, ensemble = lorenz96_problem()
    ensemble, ys[:, 2] = np.where(np.arange(8) == 2, np.nan, ensemble), np.nan
    model = jb.Model(
        jb.GaussianDynamics(lambda x: jnp.where(jnp.isnan(x).sum() == 1, 0.9 * x, jnp.nan), std=0.5),
        jb.GaussianObservation(identity, std=3),
    )
    result = jb.assimilate(every_filter()[name], model, ys, ensemble, key=key, quantiles=[0.5])
    for values in (result.mean, result.std, result.quantiles[:, 0], result.state.ensemble):
        assert (np.isnan(values) == (np.arange(8) == 2)).all()
    ensemble[5, 4] = np.nan
    with pytest.raises(ValueError, match=r"member 5, at index \[4\]"):
        jb.assimilate(every_filter()[name], model, ys, ensemble, key=key)


def test_free_runs_read_land_as_missing_and_still_report_a_failure(key):
    start, still = np.array([[1.0, np.nan, 2], [2, np.nan, 3]]), jb.GaussianDynamics(identity, std=0)
    model = jb.Model(still, jb.GaussianObservation(identity, std=1))
    np.testing.assert_allclose(jb.predict(model, start, 1, key=key).observations.mean, [[1.5, np.nan, 2.5]])
    assert np.isnan(jb.simulate(model, start[0], 1, key=key)[1]).tolist() == [[False, True, False]]
    with pytest.raises(jb.DivergenceError, match="observation stage"):
        jb.predict(jb.Model(still, jb.GaussianObservation(lambda x: jnp.sqrt(-x), std=1)), start, 1, key=key)


def advection(size, cycles, rng):
    transition = 0.5 * np.eye(size) + 0.3 * np.roll(np.eye(size), 1, 0)
    gaps = np.abs(np.arange(size)[:, None] - np.arange(size))
    cov = np.exp(-np.minimum(gaps, size - gaps) / 2) / 4
    x, ys = rng.normal(size=size), []
    for _ in range(cycles):
        x = transition @ x + np.linalg.cholesky(cov) @ rng.normal(size=size)
        ys.append(x + 0.5 * rng.normal(size=size))
    return transition, cov, np.array(ys)


@pytest.mark.long
def test_the_likelihood_of_a_field_is_near_the_kalman_filters_and_peaks_where_it_does(key, rng):
    transition, cov, ys = advection(200, 15, rng)
    ys[3, ::3], ensemble, found, exact = np.nan, rng.normal(size=(30, 200)), [], []
    for noise in (0.4, 0.5, 0.62):
        model = jb.Model(
            jb.GaussianDynamics(lambda x: 0.5 * x + 0.3 * jnp.roll(x, 1), cov=cov),
            jb.GaussianObservation(identity, std=noise),
        )
        found.append(jb.assimilate(jb.LETKF(ring(200, 2.5)), model, ys, ensemble, key=key).log_likelihood.sum())
        exact.append(
            list(kalman(ys, np.zeros(200), np.eye(200), transition, cov, np.eye(200), noise**2 * np.eye(200)))[2].sum()
        )
    assert np.argmax(found) == np.argmax(exact) == 1 and np.abs(np.subtract(found, exact)).max() < 0.06 * ys.size


@pytest.mark.long
@pytest.mark.parametrize("kind", some_slow([jb.LETKF, jb.HybridBridge], jb.LETKF))
def test_global_leaves_in_a_linear_field_are_the_kalman_filters(kind, key, rng):
    transition, cov, ys = advection(40, 25, rng)
    ys, wave = ys + 1, np.sin(np.arange(40) * np.pi / 10).astype(np.float32)
    model = jb.Model(
        jb.GaussianDynamics(
            lambda s: s | {"x": 0.5 * s["x"] + 0.3 * jnp.roll(s["x"], 1) + s["g"][0]}, cov=np.pad(cov, (2, 0))
        ),
        jb.GaussianObservation(lambda s: s["x"] + s["g"][1] * wave, std=0.5),
    )
    start = {"g": rng.normal(size=(60, 2)), "x": rng.normal(size=(60, 40))}
    past = jb.smooth(
        kind(jb.Localization({"g": None, "x": np.arange(40)}, np.arange(40), 4.0, period=40)), model, ys, start, key=key
    )
    whole = np.block([[np.eye(2), np.zeros((2, 40))], [np.ones((40, 1)), np.zeros((40, 1)), transition]])
    operator = np.column_stack([np.zeros(40), wave, np.eye(40)])
    mean, std, _ = kalman(ys, np.zeros(42), np.eye(42), whole, np.pad(cov, (2, 0)), operator, np.eye(40) / 4)
    assert (np.abs(past.filtered.mean["g"][-1] - mean[-1, :2]) < std[-1, :2]).all()
    np.testing.assert_allclose(past.filtered.std["g"][-1], std[-1, :2], rtol=0.25)
    np.testing.assert_allclose(past.mean["g"][0], past.mean["g"][-1], atol=1e-2)


@pytest.mark.long
def test_a_global_leaf_that_drifts_has_the_kalman_smoothers_spread(key, rng):
    cells, std = np.arange(60), np.r_[0, 0.3, np.full(60, 0.3)]  # A constant beside it must not be drained.
    whole = np.block([[np.eye(2), np.zeros((2, 60))], [np.sin(cells)[:, None], np.ones((60, 1)), 0.6 * np.eye(60)]])
    field = jnp.asarray(whole[2:])
    model = jb.Model(
        jb.GaussianDynamics(
            lambda s: s | {"x": field @ jnp.concatenate([s["g"], s["x"]])}, std={"g": std[:2], "x": 0.3}
        ),
        jb.GaussianObservation(lambda s: s["x"], std=0.5),
    )
    ys = np.array(jb.simulate(model, {"g": np.ones(2), "x": np.zeros(60)}, 200, key=key)[1])
    start = {"g": rng.normal(size=(50, 2)), "x": rng.normal(size=(50, 60))}
    past = jb.smooth(jb.LETKF(jb.Localization({"g": None, "x": cells}, cells, 1.0)), model, ys, start, key=key)
    known = np.zeros(62), np.eye(62), whole, np.diag(std**2), np.eye(62)[2:], np.eye(60) / 4
    for found, (mean, spread, *_) in ((past.filtered, kalman(ys, *known)), (past, rts(ys, *known))):
        assert np.sqrt((((found.mean["g"] - mean[:, :2]) / spread[:, :2]) ** 2).mean(0)).max() < 0.6
        np.testing.assert_allclose((found.std["g"] / spread[:, :2]).mean(0), 1, atol=0.2)


@pytest.mark.slow
def test_a_global_leaf_that_acts_after_a_long_rest_is_learnt_at_once(key, rng):
    rain, cells = np.r_[np.zeros(30), 1.0], np.arange(20)
    model = jb.Model(
        jb.GaussianDynamics(
            lambda s, u: s | {"level": 0.5 * s["level"] + s["runoff"] * u}, std={"level": 0.1, "runoff": 0.0}
        ),
        jb.GaussianObservation(lambda s, u: s["level"], std=0.1),
    )
    ys = jb.simulate(model, {"level": np.zeros(20), "runoff": 3.0}, 31, key=key, inputs=rain)[1]
    start = {"level": rng.normal(0, 0.1, (15, 20)), "runoff": rng.normal(0, 1, 15)}
    near = jb.Localization({"level": cells, "runoff": None}, cells, 0.5)
    result = jb.assimilate(jb.LETKF(near), model, ys, start, key=key, inputs=rain)
    # Twenty readings, each to about 0.146.
    assert abs(result.mean["runoff"][-1] - 3) < 0.1 and abs(result.std["runoff"][-1] / 0.033 - 1) < 0.15
    np.testing.assert_allclose(result.std["runoff"][-2], result.std["runoff"][8], rtol=1e-3)


@pytest.mark.long
@pytest.mark.optimised
def test_the_forcing_of_lorenz96_has_an_honest_interval(key):
    twin, cells = jb.benchmarks.get("l96_standard").experiment, np.arange(40)
    dynamics = jb.GaussianDynamics(lambda s: s | {"x": jb.models.Lorenz96(forcing=s["forcing"])(s["x"])}, std=0)
    model = jb.Model(dynamics, jb.GaussianObservation(lambda s: s["x"], std=1))
    filter, misses = jb.LETKF(jb.Localization({"forcing": None, "x": cells}, cells, 10, period=40), inflation=1.03), []
    for own in jax.random.split(key, 7):
        _, ys, members = twin.draw(own)
        start = {"forcing": 7 + jax.random.normal(own, (20,)), "x": members}
        result = jb.assimilate(filter, model, ys[:400], start, key=own)
        misses.append((result.mean["forcing"][-1] - 8, result.std["forcing"][-1]))
    errors, spreads = np.abs(misses).T
    assert np.median(errors / spreads) < 1.7 and np.median(spreads) < 0.03


@pytest.mark.parametrize("filter", [jb.ETKF(relaxation=0.25), jb.LETKF(ring(8), relaxation=0.25)])
def test_relaxation_to_the_prior_spread(filter, key, rng):
    forecast, observation = rng.normal(size=(12, 8)), jb.GaussianObservation(identity, std=0.5)
    relaxed, plain = (
        jb.analyze(each, observation, forecast, np.ones(8), key=key)
        for each in (filter, dataclasses.replace(filter, relaxation=0.0))
    )
    assert_same(
        (relaxed.mean(0), relaxed.std(0)), (plain.mean(0), 0.75 * plain.std(0) + 0.25 * forecast.std(0)), atol=1e-5
    )
