import jax
import numpy as np
import pytest
from oracles import etkf, identity, lorenz96_problem, ring
from scipy import stats

import jensbf as jb


@pytest.mark.parametrize(("name", "axis", "gap"), [("mixture", 1, 0.25), ("quadratic", 0, 0.5), ("radial", 0, 0.0)])
@pytest.mark.optimised
@pytest.mark.long
def test_example3_keeps_its_modes(name, axis, gap, key):
    problem = jb.benchmarks.example3(name)
    posterior = np.asarray(jb.analyze(jb.HybridBridge(), problem.observation, problem.prior(key), problem.y, key=key))
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 301)] * 2), -1).reshape(-1, 2)
    mass = np.asarray(jax.nn.softmax(problem.log_posterior(grid)))
    for side in (-1, 1):
        assert abs(np.mean(side * posterior[:, axis] > gap) - mass[side * grid[:, axis] > gap].sum()) < 0.15
    assert np.mean(np.abs(posterior[:, axis]) < gap) < 0.06


@pytest.mark.parametrize("split", [0.0, "auto"])
@pytest.mark.parametrize(
    ("observation", "noise"),
    [
        (jb.LaplaceObservation(identity, std=0.7), stats.laplace(scale=0.7 / 2**0.5)),
        (jb.StudentTObservation(identity, scale=0.4, df=2), stats.t(2, scale=0.4)),
    ],
)
@pytest.mark.long
def test_the_true_noise_density_is_used(observation, noise, split, key):
    x = np.linspace(-12, 12, 8001)
    for spread, y in ((0.4, 0.3), (0.4, 5.0), (2.0, 1.0)):
        forecast = spread * stats.norm.ppf((np.arange(600) + 0.5) / 600)
        density = stats.norm.pdf(x, 0, spread) * noise.pdf(y - x)
        mean = np.average(x, weights=density)
        std = np.average((x - mean) ** 2, weights=density) ** 0.5
        posterior = jb.analyze(jb.HybridBridge(split=split), observation, forecast, y, key=key)
        assert abs(posterior.mean() - mean) < 0.08 * std and abs(posterior.std() / std - 1) < 0.08


def test_without_the_bridge_it_is_an_etkf(key, rng):
    forecast = rng.normal(size=(10, 4))
    filter = jb.HybridBridge(split=0.0, inflation=1.0)
    posterior = np.asarray(jb.analyze(filter, jb.GaussianObservation(identity, std=1), forecast, np.ones(4), key=key))
    expected = etkf(forecast, forecast, np.ones(4), np.ones(4))
    np.testing.assert_allclose(posterior.mean(0), expected.mean(0), atol=1e-5)
    np.testing.assert_allclose(np.cov(posterior.T), np.cov(expected.T), atol=1e-5)


@pytest.mark.parametrize("localization", [None, ring(8)])
@pytest.mark.slow
def test_it_is_unit_free(localization, key, rng):
    forecast, y = rng.exponential(size=(40, 8)), rng.exponential(size=8)
    units = 10.0 ** rng.integers(-4, 5, 8)

    def posterior(units):
        observation = jb.GaussianObservation(identity, std=0.5 * units)
        return (
            np.asarray(jb.analyze(jb.HybridBridge(localization), observation, forecast * units, y * units, key=key))
            / units
        )

    np.testing.assert_allclose(posterior(units), posterior(np.ones(8)), atol=2e-3)


@pytest.mark.long
@pytest.mark.optimised
def test_it_beats_letkf_where_the_bridge_works_and_rests_where_it_would_not(key):
    sparse = jb.benchmarks.get("l96_sparse").run(["LETKF", "HybridBridge"], cycles=600, trials=4, key=key)
    assert sparse[1].rmse < min(0.8, 0.85 * sparse[0].rmse) and 0.8 < sparse[1].spread / sparse[1].rmse < 1.25
    assert sparse[1].trial_diagnostics["bridge_share"].mean() > 0.15
    standard = jb.benchmarks.get("l96_standard").run("HybridBridge", cycles=600, trials=3, key=key)[0]
    assert standard.rmse < 0.22 and standard.trial_diagnostics["bridge_share"].mean() < 0.02


@pytest.mark.slow
def test_irregular_stations_and_an_unreached_coordinate(key):
    _, _, forecast = lorenz96_problem()
    near = jb.Localization([[0, lon] for lon in range(0, 360, 45)], [[1, 350], [-2, 50]], 3000, sphere_radius=6371)
    observation = jb.GaussianObservation(lambda x: x[:2], std=0.1)
    y = forecast.mean(0)[:2] + 0.4
    posterior = jb.analyze(jb.HybridBridge(near, split=0.5), observation, forecast, y, key=key)
    np.testing.assert_allclose(posterior.mean(0)[:2], y, atol=0.1)
    np.testing.assert_allclose(
        [posterior[:, 4].mean(), posterior[:, 4].std()], [forecast[:, 4].mean(), forecast[:, 4].std()], atol=1e-5
    )


@pytest.mark.long
@pytest.mark.optimised
def test_five_members_track_a_sparsely_observed_lorenz96(key):
    scores = jb.benchmarks.get("l96_small_ensembles").run("HybridBridge 5", trials=4, key=key, progress=False)
    assert scores[0].diverged == 0 and scores[0].rmse < 2.7
