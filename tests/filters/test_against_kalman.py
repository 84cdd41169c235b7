import jax.numpy as jnp
import numpy as np
import pytest
from oracles import kalman, nile_kalman, nile_model, some_slow

import jensbf as jb

pytestmark = pytest.mark.optimised


def test_the_oracle_reproduces_the_published_nile_figures():
    mean, std, log_likelihood = nile_kalman()
    np.testing.assert_allclose(
        [log_likelihood.sum(), mean[-1, 0], std[-1, 0] ** 2], [-638.964, 798.370, 4032.158], atol=1e-3
    )


@pytest.mark.long
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-4, 0), (1e4, 0), (1, 1e5)])
def test_default_ensbf_on_the_nile_in_any_units(scale, shift, key, rng):
    mean, std, log_likelihood = nile_kalman()
    ensemble = (1000 + 200 * rng.normal(size=(2000, 1))) * scale + shift
    result = jb.assimilate(jb.EnSBF(), nile_model(scale), jb.datasets.nile()[1] * scale + shift, ensemble, key=key)
    assert np.sqrt(np.mean((((np.asarray(result.mean, float) - shift) / scale - mean) / std) ** 2)) < 0.1
    assert abs(np.mean(result.std / scale / std) - 1) < 0.05
    assert abs(result.log_likelihood.sum() + 100 * np.log(scale) - log_likelihood.sum()) < 0.5


EVERYWHERE = jb.Localization(np.zeros(3), np.zeros(2), 1.0)
FILTERS = {
    "EnSBF": jb.EnSBF(),
    "Euler": jb.EnSBF(sampler="euler", steps=40, diffusion=1.0),
    "EnSBF-I": jb.EnSBF(proposal="optimal"),
    "ParticleFilter": jb.ParticleFilter(),
    "EnKF": jb.EnKF(),
    "ETKF": jb.ETKF(rotate=True),
    "Hybrid": jb.HybridBridge(),
    "Hybrid, half by the bridge": jb.HybridBridge(split=0.5),
    "local LETKF": jb.LETKF(EVERYWHERE),
    "local Hybrid": jb.HybridBridge(EVERYWHERE),
}


@pytest.mark.parametrize("name", some_slow(FILTERS, "EnSBF", "EnKF", "Hybrid"))
def test_linear_problem_with_correlated_noise_and_gaps(name, key, rng):
    transition = np.array([[0.9, 0.2, 0], [-0.2, 0.8, 0.1], [0, 0.3, 0.7]])
    operator = np.array([[1.0, 0, 0.5], [0, 1, -1]])
    model_cov = 0.3 * np.eye(3) + 0.15
    obs_cov = np.diag([1.0, 1.5]) if name.startswith("local") else np.array([[1.0, 0.7], [0.7, 1.5]])
    model = jb.Model(
        jb.GaussianDynamics(lambda x: jnp.asarray(transition) @ x, cov=model_cov),
        jb.GaussianObservation(lambda x: jnp.asarray(operator) @ x, cov=obs_cov),
    )
    ys = np.array(jb.simulate(model, np.zeros(3), cycles=12, key=key)[1])
    ys[2, 0] = ys[5] = ys[7, 1] = np.nan
    mean, std, log_likelihood = kalman(ys, np.zeros(3), np.eye(3), transition, model_cov, operator, obs_cov)
    result = jb.assimilate(FILTERS[name], model, ys, rng.normal(size=(2000, 3)), key=key)
    assert np.sqrt(np.mean(((result.mean - mean) / std) ** 2)) < 0.08
    assert abs(np.mean(result.std / std) - 1) < 0.04
    np.testing.assert_allclose(result.log_likelihood, log_likelihood, atol=0.2)
