"""With more members than coordinates, the Kalman-type filters have no sampling error on a linear problem."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from oracles import identity, kalman, rts, some_slow

import jensbf as jb
from jensbf.kalman._moments import with_covariance

EVERYWHERE = jb.Localization(np.zeros(12), np.zeros(3), 1.0)
FILTERS = {
    "ETKF": jb.ETKF(),
    "EnKF": jb.EnKF(),
    "LETKF": jb.LETKF(EVERYWHERE),
    "EnSBF": jb.EnSBF(),
    "HybridBridge": jb.HybridBridge(),
    "LookBack": jb.LookBack(jb.ETKF()),
}


def centred(values):
    return values - values.mean(0)


@pytest.mark.parametrize("seed", range(5))
def test_the_covariance_is_exact_in_any_units_and_ties_are_kept(seed):
    rng = np.random.default_rng(seed)
    kept, added = centred(rng.lognormal(size=(9, 7))), rng.normal(size=(7, 7)) * [1, 0, 1e-3, 0.3, 0, 1, 1]
    for rows in (kept, added):
        rows[:, 4], rows[:, 6] = 0, -rows[:, 0] - rows[:, 5]
    noisy, units = centred(kept + rng.normal(size=(9, 7)) @ added / 3), 10 ** rng.uniform(-4, 4, 7)
    found = np.asarray(with_covariance(*(jnp.asarray(each * units) for each in (noisy, kept, added)))) / units
    np.testing.assert_allclose(found.T @ found, kept.T @ kept + added.T @ added, atol=2e-4)
    np.testing.assert_allclose(found[:, [1, 4]], kept[:, [1, 4]], atol=1e-5)
    np.testing.assert_allclose(found[:, 2], kept[:, 2], atol=1e-2)
    assert np.abs(found.sum(0)).max() < 1e-4 and np.abs(found[:, [0, 5, 6]].sum(1)).max() < 1e-4


@pytest.mark.parametrize("name", some_slow(FILTERS, "EnKF"))
def test_twenty_members_give_the_kalman_filter_smoother_and_forecast(name, key, rng):
    transition, operator = 0.95 * np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(3, 12))
    root, members = rng.normal(size=(12, 8)) / 4, rng.normal(size=(20, 12))
    model = jb.Model(
        jb.GaussianDynamics(lambda x: jnp.asarray(transition) @ x, cov=root @ root.T),
        jb.GaussianObservation(lambda x: jnp.asarray(operator) @ x, std=1.0),
    )
    ys = np.array(jb.simulate(model, members[0], 30, key=key)[1])
    ys[3, 1] = ys[10:14] = ys[25:] = np.nan
    known = members.mean(0), np.cov(members.T), transition, root @ root.T, operator, np.eye(3)
    past = jb.smooth(FILTERS[name], model, ys[:25], members, key=key)
    ahead = jb.predict(model, past.filtered.state, 5, key=key)
    mean, std, log_likelihood = kalman(ys, *known)
    for found, wanted in (
        ((past.filtered.mean, past.filtered.std), (mean[:25], std[:25])),
        ((ahead.mean, ahead.std), (mean[25:], std[25:])),
        ((past.mean, past.std), tuple(rts(ys[:25], *known))[:2]),
        (past.filtered.log_likelihood, log_likelihood[:25]),
    ):
        np.testing.assert_allclose(found, wanted, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("curve", [0.0, 0.01])
def test_noise_makes_the_smoothing_step_exact_with_one_spare_member(curve, key, rng):
    transition, members = 0.9 * np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(13, 12))
    parts = jnp.asarray(transition), jnp.asarray([curve])
    model = jb.Model(
        jb.GaussianDynamics(lambda x: parts[0] @ x + parts[1] * jnp.sin(x), std=0.6),
        jb.GaussianObservation(lambda x: x, std=1.0),
    )
    ys, same = np.array(jb.simulate(model, members[0], 15, key=key)[1]), np.eye(12)
    past = jb.smooth(jb.ETKF(), model, ys, members, key=key)
    exact = tuple(rts(ys, members.mean(0), np.cov(members.T), transition, 0.36 * same, same, same))[:2]
    np.testing.assert_allclose((past.mean, past.std), exact, atol=2e-3 + 3 * curve)


@pytest.mark.slow
def test_a_random_field_has_its_exact_covariance(key):
    grid = jb.Grid(xr.DataArray(np.zeros((3, 4)), {"y": np.arange(3.0), "x": np.arange(4.0)}))
    model = jb.Model(
        jb.GaussianDynamics(identity, std=grid.noise(std=2.0, length=1.5)), jb.GaussianObservation(identity, std=1.0)
    )
    result = jb.assimilate(jb.ETKF(), model, np.full((1, 3, 4), np.nan), np.zeros((15, 3, 4)), key=key)
    cells = np.indices((3, 4)).reshape(2, -1).T
    wanted = 4 * np.exp(-0.5 * ((cells[:, None] - cells) ** 2).sum(2) / 1.5**2)
    np.testing.assert_allclose(np.cov(result.state.ensemble.reshape(15, -1).T), wanted, atol=2e-3)


def test_a_particle_filters_noise_stays_random(key):
    model = jb.Model(jb.GaussianDynamics(identity, std=1.0), jb.GaussianObservation(identity, std=1.0))
    random, exact = (
        jb.assimilate(filter, model, np.full((1, 10), np.nan), np.zeros((8, 10)), key=key).mean
        for filter in (jb.ParticleFilter(), jb.ETKF())
    )
    assert np.abs(random).max() > 0.1 and np.abs(exact).max() < 1e-6
