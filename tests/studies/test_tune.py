import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity, nile_kalman, nile_model, ring
from scipy.optimize import minimize

import jensbf as jb

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(("level", "noise"), [(10, 0.1), (0.1, 10)])
@pytest.mark.long
def test_nile_variances_from_ten_times_off(level, noise, key, rng):
    def log_likelihood(variances):
        return list(nile_kalman(*variances))[2].sum()

    best = -minimize(lambda logs: -log_likelihood(np.exp(logs)), np.log([1469, 15099])).fun
    model = jb.Model(jb.GaussianDynamics(identity, std=38.3 * level), jb.GaussianObservation(identity, std=123 * noise))
    names = ["model.dynamics.std", "model.observation.std"]
    fit = jb.tune(jb.EnSBF(), model, jb.datasets.nile()[1], 1000 + 200 * rng.normal(size=200), fit=names, key=key)
    assert log_likelihood([float(fit.values[name]) ** 2 for name in names]) > best - 0.5
    assert fit.model.dynamics.std == fit.values[names[0]] and fit.losses[-1] < fit.losses[0]


@pytest.mark.long
def test_a_mistuned_letkf_comes_near_the_grids_best(key):
    start, twin = 1.0, jb.benchmarks.get("l96_standard").experiment
    truth, ys, ensemble = twin.draw(key, members=8)
    mistuned = jb.LETKF(ring(40, 7.0), inflation=start)
    fit = jb.tune(mistuned, twin.model, ys, ensemble, truth=truth, fit="inflation", steps=20, pairs=2, key=key)
    # One chaotic run's score moves by several percent with rounding. The median of long, fresh ones does not.
    grid = {"inflation": [start, float(fit.values["inflation"]), 1.01, 1.02, 1.03, 1.05, 1.08], "members": [8]}
    before, after, *others = (
        np.median(row.trial_rmse) for row in jb.sweep(mistuned, twin, grid=grid, trials=5, key=key)
    )
    assert after < 1.05 * min(others) < before / 1.2


class Drift(eqx.Module):
    rate: float

    def __call__(self, x):
        return x + self.rate


@pytest.mark.long
def test_a_sign_can_change_and_a_covariance_stays_valid(key, rng):
    cov = np.array([[1.0, 0.8], [0.8, 1.0]])
    _, ys = jb.simulate(
        jb.Model(jb.GaussianDynamics(Drift(-0.5), std=0.1), jb.GaussianObservation(identity, cov=cov)),
        (0, 0),
        200,
        key=key,
    )
    model = jb.Model(jb.GaussianDynamics(Drift(0.5), std=0.1), jb.GaussianObservation(identity, cov=np.eye(2)))
    rate = "model.dynamics.step.rate"
    fit = jb.tune(
        jb.EnKF(),
        model,
        ys,
        rng.normal(size=(30, 2)),
        fit=[rate, "model.observation.cov"],
        signed=rate,
        steps=100,
        key=key,
    )
    assert abs(fit.values[rate] + 0.5) < 0.05
    np.testing.assert_allclose(fit.model.observation.cov, cov, atol=0.3)


@pytest.mark.long
def test_errors(key):
    with pytest.raises(ValueError, match="expected a numeric setting.*model.dynamics.std"):
        jb.tune(jb.EnSBF(), nile_model(), [1.0], [0.0, 1.0], fit="diffusion", key=key)
    broken = jb.Model(jb.GaussianDynamics(lambda x: x * jnp.nan, std=1), nile_model().observation)
    with pytest.raises(jb.DivergenceError, match="Every probe"):
        jb.tune(jb.EnKF(), broken, [1.0], [0.0, 1.0], fit="inflation", key=key)


class Level(eqx.Module):
    """Readings of a fixed level, whose likelihood has no sampling error."""

    level: float
    limit: float = eqx.field(static=True, default=np.inf)

    def __check_init__(self):
        if self.level > self.limit:
            raise ValueError("too high")

    def __call__(self, y, x):
        return -0.5 * jnp.sum((y[0] - self.level) ** 2 / y[1] ** 2)


def fitted_level(start, truth, error, limit=np.inf, **options):
    model = jb.Model(jb.GaussianDynamics(identity, std=1), jb.Likelihood(Level(start, limit)))
    name, options = "model.observation.log_prob.level", {"key": jax.random.key(0), "progress": False} | options
    fit = jb.tune(jb.ParticleFilter(), model, [[truth, error]], np.zeros(2), fit=name, **options)
    return float(fit.values[name]), fit.converged


@pytest.mark.long
@pytest.mark.parametrize(
    ("start", "truth", "error"), [(1e-9, -3, 0.1), (1e6, 0.5, 0.1), (0.0, 2e-6, 1e-7), (-1.0, 5e4, 100)]
)
def test_a_signed_value_is_found_from_any_start(start, truth, error):
    found, converged = fitted_level(start, truth, error, signed="model.observation.log_prob.level", steps=20)
    assert abs(found - truth) < 0.5 * error and converged


@pytest.mark.long
def test_a_search_that_was_cut_short_says_so(key):
    with pytest.warns(jb.ReliabilityWarning, match="has not converged"):
        model = jb.Model(jb.GaussianDynamics(identity, std=1), jb.GaussianObservation(identity, std=1000))
        fit = jb.tune(
            jb.ParticleFilter(), model, np.zeros(10), np.zeros(2), fit="model.observation.std", steps=3, key=key
        )
    assert not fit.converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`tune` has not converged")
def test_a_value_that_the_users_constructor_refuses_is_not_returned():
    assert 1.9 < fitted_level(1.0, 5.0, 0.1, limit=2.0, steps=20)[0] <= 2


@pytest.mark.long
def test_a_half_width_widens_and_a_singular_covariance_keeps_its_null_space(key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, cov=np.full((6, 6), 0.01)), jb.GaussianObservation(identity, std=1))
    _, ys = jb.simulate(
        jb.Model(jb.GaussianDynamics(identity, cov=np.ones((6, 6))), model.observation), np.zeros(6), 100, key=key
    )
    names = ["model.dynamics.cov", "localization.half_width"]
    fit = jb.tune(jb.LETKF(ring(6, 0.8)), model, ys, rng.normal(size=(10, 1)) + np.zeros(6), fit=names, key=key)
    np.testing.assert_allclose(fit.model.dynamics.cov, fit.model.dynamics.cov[0, 0], rtol=1e-5)
    assert 0.6 < fit.model.dynamics.cov[0, 0] < 1.6 and fit.filter.localization.half_width > 2
