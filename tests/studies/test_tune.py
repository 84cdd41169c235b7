import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity, nile_kalman, nile_model, ring
from scipy.optimize import minimize

import jensbf as jb

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(("level", "noise"), [(10, 0.1), (0.1, 10)])
@pytest.mark.slow
def test_nile_variances_from_ten_times_off(level, noise, key, rng):
    def log_likelihood(variances):
        return list(nile_kalman(*variances))[2].sum()

    best = -minimize(lambda logs: -log_likelihood(np.exp(logs)), np.log([1469, 15099])).fun
    model = jb.Model(jb.GaussianDynamics(identity, std=38.3 * level), jb.GaussianObservation(identity, std=123 * noise))
    names = ["model.dynamics.std", "model.observation.std"]
    fit = jb.tune(jb.EnSBF(), model, jb.datasets.nile()[1], 1000 + 200 * rng.normal(size=200), fit=names, key=key)
    assert log_likelihood([float(fit.values[name]) ** 2 for name in names]) > best - 0.5
    assert fit.model.dynamics.std == fit.values[names[0]] and fit.losses[-1] < fit.losses[0]


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_errors(key):
    with pytest.raises(ValueError, match="expected a numeric setting.*model.dynamics.std"):
        jb.tune(jb.EnSBF(), nile_model(), [1.0], [0.0, 1.0], fit="diffusion", key=key)
    broken = jb.Model(jb.GaussianDynamics(lambda x: x * jnp.nan, std=1), nile_model().observation)
    with pytest.raises(jb.DivergenceError, match="Every probe"):
        jb.tune(jb.EnKF(), broken, [1.0], [0.0, 1.0], fit="inflation", key=key)
