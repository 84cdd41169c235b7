import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_near, every_filter, identity, kalman, linear_problem
from scipy import stats

import jensbf as jb

RANK_ONE = np.outer([0.5, 1.0, 0], [0.5, 1.0, 0])


def test_semidefinite_noise_is_reproduced_in_any_units(key):
    units = np.array([1e-4, 1e4, 1])
    dynamics = jb.GaussianDynamics(lambda x, u: x, cov=lambda u: u)
    for cov in (RANK_ONE, np.zeros((3, 3)), RANK_ONE + np.eye(3)):
        moved = (
            np.asarray(jb.forecast(dynamics, np.zeros((8000, 3)), key=key, inputs=cov * np.outer(units, units))) / units
        )
        np.testing.assert_allclose(np.cov(moved.T), cov, atol=0.07)
        assert cov[2, 2] or np.abs(moved @ [2, -1, 1]).max() < 1e-4
    with pytest.raises(jb.DivergenceError, match="not positive semidefinite"):
        jb.forecast(dynamics, np.zeros((8000, 3)), key=key, inputs=RANK_ONE - np.diag([0.1, 0, 0]))


@pytest.mark.slow
def test_the_optimal_proposal_with_singular_noise_is_the_kalman_filter(key, rng):
    model, ys, exact = linear_problem(model_cov=RANK_ONE)
    mean, std, _ = kalman(ys, *exact)
    assert_near(
        jb.assimilate(jb.EnSBF(proposal="optimal"), model, ys, rng.normal(size=(2000, 3)), key=key),
        mean,
        std,
        within=0.1,
    )


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in every_filter() if name != "EnSBF-I"])
def test_angles_across_the_cut_equal_the_same_problem_without_one(name, key, rng):
    forecast, y = rng.normal(0, 1, (40, 8)), rng.normal(0, 1, 8)
    angle = np.arange(8) < 6
    turned = jb.GaussianObservation(lambda x: jnp.where(angle, x % 360, x), std=3, period=[360] * 6 + [None] * 2)
    filter = every_filter()[name]
    plain = jb.analyze(filter, jb.GaussianObservation(identity, std=3), forecast, y, key=key)
    np.testing.assert_allclose(jb.analyze(filter, turned, forecast, y - 720 * angle, key=key), plain, atol=5e-3)


def test_an_angles_innovation_and_likelihood_wrap(key):
    model = jb.Model(jb.GaussianDynamics(identity, std=0), jb.LaplaceObservation(identity, std=4, period=360))
    result = jb.assimilate(jb.ParticleFilter(), model, [357.0], [359.0, 1.0], key=key)
    np.testing.assert_allclose(result.innovation, [-3], atol=1e-4)
    np.testing.assert_allclose(
        result.log_likelihood, np.log(stats.laplace.pdf([2, 4], scale=4 / 2**0.5).mean()), atol=1e-4
    )


@pytest.mark.parametrize("df", [0.5, 3, 19, 21, 1e3, 1e6, 1e9])
def test_the_student_density_is_exact_for_every_df(df):
    z, ratio = np.linspace(-6, 6, 7), (df / max(df - 2, 0.5)) ** 0.5
    found = jb.StudentTObservation(identity, scale=1, df=df).log_density(jnp.asarray(z))
    np.testing.assert_allclose(found, stats.t.logpdf(z, df, scale=1 / ratio), atol=2e-5)


@pytest.mark.parametrize("kind", [jb.EnKF, jb.ETKF])
def test_one_wild_reading_does_not_drag_a_kalman_filter(kind, key, rng):
    forecast, heavy = rng.normal(5, 1, 200), jb.StudentTObservation(identity, scale=1, df=3)
    assert abs(jb.analyze(kind(), heavy, forecast, -9999, key=key).mean() - forecast.mean()) < 0.05
    with pytest.warns(jb.ReliabilityWarning, match="wild value"):
        assert jb.analyze(kind(gross_error=None), heavy, forecast, -9999, key=key).mean() < -1000
