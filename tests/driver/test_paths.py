import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linear_problems import Linear
from oracles import assert_same, identity, some_long, some_slow

import jensbf as jb

AHEAD = 6
WALK = jb.Model(jb.GaussianDynamics(identity, std=0.5), jb.GaussianObservation(identity, std=1.0))
YS = np.array([0.3, np.nan, 1.2, 0.8, 1.9])


def drifting(rng):
    """Slow enough that a total's spread is over twice what independent cycles would give. Sensor 1 never reports."""
    step, operator = np.array([[0.95, 0.1], [0, 0.9]]), np.array([[1.0, 0], [1, 1]])
    problem = Linear(step, 0.2 * np.eye(2), operator, np.array([1, 0.3]), np.zeros(2), np.eye(2), np.zeros((20, 2)))
    problem = problem.observed(rng, 0.2)
    problem.ys[:, 1] = np.nan
    return problem


def spreads(paths):
    paths = np.asarray(paths, float)
    return np.r_[paths.sum(1).std(0), np.sqrt(np.diff(paths, axis=1).var(0).mean(0))]


# The filter, its members, and whether the noise is hidden in a simulator.
JOINT = {
    "ETKF": (jb.ETKF(), 50, False),
    "ParticleFilter": (jb.ParticleFilter(), 3000, False),
    "EnSBF": (jb.EnSBF(), 1000, False),
    "retracing": (jb.EnSBF(), 3000, True),
    "regression": (jb.ETKF(rotate=True), 600, True),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["ETKF", "ParticleFilter", *some_slow(["EnSBF"]), *some_slow(["retracing", "regression"], mark=pytest.mark.long)],
)
def test_totals_steps_and_readings_are_the_kalman_smoothers(name, key, rng):
    (filter, members, hidden), problem = JOINT[name], drifting(rng)
    model = jb.Model((problem.opaque_model() if hidden else problem.model()).dynamics, problem.model().observation)
    past = jb.smooth(filter, model, problem.ys, problem.members(rng, members), key=key, paths=1500)
    ahead = jb.predict(model, past.filtered.state, AHEAD, key=key, paths=1500)
    longer = dataclasses.replace(problem, ys=np.pad(problem.ys, ((0, AHEAD), (0, 0)), constant_values=np.nan))
    exact = longer.paths(rng, 20_000)
    readings = exact @ problem.operator.T + problem.std * rng.normal(size=exact.shape)
    assert past.status.trusted and ahead.status.trusted and past.paths.shape == (1500, 20, 2)
    for found, cycles in ((past, slice(-AHEAD)), (ahead, slice(-AHEAD, None))):
        for own, true in ((found, exact[:, cycles]), (found.observations, readings[:, cycles])):
            np.testing.assert_allclose(spreads(own.paths), spreads(true), rtol=0.15)
            np.testing.assert_allclose(own.std, true.std(0), rtol=0.15)
            assert np.abs((np.array([own.mean, own.paths.mean(0)]) - true.mean(0)) / true.std(0)).max() < 0.3
    # With one key, the future's paths go on from the past's.
    meeting = np.stack([past.paths[:, -1], ahead.paths[:, 0]], 1)
    np.testing.assert_allclose(spreads(meeting), spreads(exact[:, -AHEAD - 1 : -AHEAD + 1]), rtol=0.15)


def without_paths(estimate):
    return dataclasses.replace(
        estimate, paths=None, observations=dataclasses.replace(estimate.observations, paths=None)
    )


@pytest.mark.long
@pytest.mark.optimised
def test_paths_change_nothing_else(key, rng):
    model = jb.Model(jb.GaussianDynamics(jnp.sin, std=0.5), WALK.observation)
    ensemble, options = rng.normal(size=300), {"key": key, "quantiles": (0.1, 0.9)}
    plain, drawn = (jb.smooth(jb.EnSBF(), model, YS, ensemble, paths=paths, **options) for paths in (None, 1))
    assert drawn.paths.shape == (1, 5) and plain.paths is None
    assert_same(plain, without_paths(drawn))
    plain, drawn = (jb.predict(model, ensemble, 3, paths=paths, **options) for paths in (None, 1))
    assert_same(plain, without_paths(drawn))


def test_weights_become_equal_and_a_few_heavy_members_are_doubted(key):
    members, still = np.linspace(-4, 4, 400), jb.Model(jb.GaussianDynamics(identity, std=0.0), WALK.observation)

    def paths(width):
        log_weights = jax.nn.log_softmax(-0.5 * ((members - 1) / width) ** 2)
        return jb.predict(still, jb.State(jnp.asarray(members), log_weights, None, jnp.int32(0)), 2, key=key, paths=500)

    found = paths(0.5).paths[:, 0]
    np.testing.assert_allclose([found.mean(), found.std()], [1, 0.5], atol=0.04)
    with pytest.warns(jb.ReliabilityWarning, match="`paths` repeat"):
        assert not paths(0.03).status.trusted


def test_weighted_angles_are_cut_opposite_the_weight(key):
    members = np.r_[np.linspace(-20, 20, 300), np.linspace(170, 190, 100)]
    log_weights = jax.nn.log_softmax(np.where(members > 90, 0.0, -50.0))
    compass = jb.GaussianObservation(lambda x: x % 360, std=1.0, period=360)
    start = jb.State(jnp.asarray(members), log_weights, None, jnp.int32(0))
    found = jb.predict(jb.Model(jb.GaussianDynamics(identity, std=0.0), compass), start, 1, key=key).observations
    np.testing.assert_allclose([found.mean[0], found.std[0]], [180, np.hypot(members[300:].std(), 1)], rtol=0.01)


@pytest.mark.long
def test_paths_that_repeat_or_are_jagged_are_not_trusted(key, rng):
    hidden = jb.Model(jb.Dynamics(lambda x, key: x + 0.5 * jax.random.normal(key)), WALK.observation)
    with pytest.warns(jb.ReliabilityWarning, match="`paths` repeat"):
        assert jb.smooth(jb.ETKF(), hidden, YS, rng.normal(size=15), key=key, paths=400).status.thinned >= 0
    slow = jb.Model(jb.Dynamics(lambda x, key: x + 0.02 * jax.random.normal(key)), WALK.observation)
    with pytest.warns(jb.ReliabilityWarning) as caught:
        past = jb.smooth(jb.EnSBF(diffusion=1.0), slow, YS, rng.normal(size=500), key=key, paths=100)
    assert past.status.jagged == 0 and any("more varied steps" in str(each.message) for each in caught)


@pytest.mark.long
def test_trees_integers_bounds_land_inputs_and_constrain(key, rng):
    def sample(x, key, u):
        keys = jax.random.split(key)
        births = jax.random.bernoulli(keys[0], u).astype(x["n"].dtype)
        return {"n": x["n"] + births, "sea": x["sea"] + 0.3 * jax.random.normal(keys[1], (2,))}

    def capped(x, u):
        return x | {"sea": jnp.minimum(x["sea"], 1 + u)}

    reading = jb.GaussianObservation(lambda x, u: x["sea"] + u, std=1.0)
    model = jb.Model(jb.Dynamics(sample), reading, bounds={"sea": (0, None)})
    ensemble = {"n": np.zeros(500, int), "sea": np.c_[rng.random(500), np.full(500, np.nan)]}
    ys, chances = np.c_[YS, np.full(5, np.nan)], np.array([0.5, 0, 1, 0.5, 0.2])
    options = {"key": key, "inputs": chances, "constrain": capped, "paths": 50}
    past = jb.smooth(jb.EnSBF(), model, ys, ensemble, **options)
    for found in (past, jb.predict(model, past.filtered.state, 5, **options)):
        n, sea = found.paths["n"], np.asarray(found.paths["sea"])
        assert n.dtype == jnp.int32 and (np.diff(n)[:, :2] == [0, 1]).all() and set(np.diff(n).ravel()) == {0, 1}
        assert np.isnan(sea[..., 1]).all() and (sea[..., 0] >= 0).all() and (sea[..., 0] <= 1.001 + chances).all()
        assert found.observations.status.trusted
        np.testing.assert_allclose(found.observations.mean[:, 0], found.mean["sea"][:, 0] + chances, atol=1e-5)


@pytest.mark.long
def test_under_jit_vmap_and_a_mesh_and_after_a_failure(key, rng):
    ensemble = rng.normal(size=200)

    def both(rate, **options):
        model = jb.Model(jb.GaussianDynamics(lambda x: rate * x, std=0.5), WALK.observation)
        options |= {"key": key, "paths": 7, "throw": False}
        past = jb.smooth(jb.ParticleFilter(), model, YS, ensemble, **options)
        ahead = jb.predict(model, past.filtered.state, 2, **options)
        return [past.paths, past.observations.paths, past.observations.mean, ahead.paths], past.status.ok

    batch, ok = jax.jit(jax.vmap(both))(jnp.array([0.9, np.nan]))
    assert ok.tolist() == [True, False] and all(np.isnan(each[1]).all() for each in batch)
    assert_same(both(0.9, mesh=jax.devices())[0], [each[0] for each in batch], atol=1e-4)


@pytest.mark.long
def test_labels_and_export(key, rng, tmp_path):
    problem, days = drifting(rng), pd.date_range("2020-01-01", periods=20, name="day")
    ys = pd.DataFrame(problem.ys, days, ["weir", "bridge"])
    past = jb.smooth(jb.ETKF(), problem.model(), ys, problem.members(rng, 50), key=key, paths=1500)
    assert past.observations.time.equals(days) and list(past.observations.components) == ["weir", "bridge"]
    past.to_xarray().to_netcdf(tmp_path / "past.nc", engine="h5netcdf")
    stored = xr.load_dataset(tmp_path / "past.nc", engine="h5netcdf")
    assert stored.paths.dims == ("path", "day", "state")
    assert_same(stored.observed_paths.sel(obs="bridge").values, past.observations.paths[..., 1])
    assert_same(stored.observed_std.values, past.observations.std)


@pytest.mark.parametrize("lag", some_long([0, 2]))
def test_a_lag_gives_each_cycles_readings_its_own_inputs(lag, key, rng):
    model = jb.Model(
        jb.GaussianDynamics(lambda x, u: x, std=0.5), jb.GaussianObservation(lambda x, u: x + u, std=lambda u: 1 + u)
    )
    inputs = np.arange(5) / 4
    past = jb.smooth(jb.EnKF(), model, YS, rng.normal(size=30), key=key, inputs=inputs, lag=lag)
    np.testing.assert_allclose(past.observations.mean, past.mean + inputs, atol=1e-5)
    np.testing.assert_allclose(past.observations.std, np.hypot(past.std, 1 + inputs), rtol=1e-5)


@pytest.mark.long
def test_readings_never_stop_a_smoother(key, rng):
    ensemble, calls = rng.normal(size=200), []

    def run(observation, filter, ys=YS):
        return jb.smooth(filter, jb.Model(WALK.dynamics, observation), ys, ensemble, key=key)

    costly = jb.GaussianObservation(jb.external(lambda x: calls.append(x) or x), std=1.0)
    jb.assimilate(jb.ParticleFilter(), jb.Model(WALK.dynamics, costly), YS, ensemble, key=key)
    filtering = len(calls)
    assert run(costly, jb.ParticleFilter()).observations is None and len(calls) <= 2 * filtering
    untraceable = jb.Likelihood(lambda y, x: -0.5 * (y - x) ** 2, sample=lambda x, key: rng.normal(x))
    assert run(untraceable, jb.ParticleFilter()).observations is None
    unread = jb.GaussianObservation(lambda x: jnp.stack([x, jnp.log(x)]), std=1.0)
    past = run(unread, jb.ParticleFilter(), np.c_[YS, np.full(5, np.nan)])
    assert past.status.trusted and past.observations.status.cycle == 0
    assert np.isfinite(past.observations.mean[0]).tolist() == [True, False]


@pytest.mark.long
def test_exact_draws_and_regression_take_turns(key, rng):
    """The bound is near in the first cycles only, and out of reach of the smoothed past."""
    problem = Linear(np.eye(1), 0.2 * np.eye(1), np.eye(1), np.array([0.5]), np.zeros(1), np.eye(1), np.ones((8, 1)))
    problem.ys[:4] = np.nan
    model = jb.Model(problem.model().dynamics, problem.model().observation, bounds=(-3.5, None))
    past = jb.smooth(jb.ETKF(), model, problem.ys, problem.members(rng, 400).clip(-3.5), key=key, paths=1000)
    np.testing.assert_allclose(spreads(past.paths), spreads(problem.paths(rng, 20_000)), rtol=0.15)


def test_what_is_refused(key, rng):
    ensemble = rng.normal(size=30)
    with pytest.raises(ValueError, match="with `lag=2` each cycle has seen other data"):
        jb.smooth(jb.ETKF(), WALK, YS, ensemble, key=key, lag=2, paths=10)
    for paths, error in ((0, ValueError), (2.5, TypeError), (True, TypeError), (10**13, ValueError)):
        with pytest.raises(error, match="`paths`"):
            jb.predict(WALK, ensemble, 3, key=key, paths=paths)
    replacing = jb.GaussianDynamics(jb.external(identity, on_failure="replace"), std=0.5)
    with pytest.raises(TypeError, match="A path follows one member"):
        jb.predict(jb.Model(replacing, WALK.observation), ensemble, 3, key=key, paths=10)
