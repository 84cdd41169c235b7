import jax.numpy as jnp
import numpy as np
import pytest
from oracles import etkf, identity, ring

import jensbf as jb
from jensbf.localization import gaspari_cohn


@pytest.mark.parametrize("members", [6, 30])
@pytest.mark.parametrize("std", [1.0, 0.08, 1e-4])
def test_letkf_equals_a_float64_transcription(members, std, key, rng):
    forecast = rng.normal(size=(members, 24)).astype(np.float32).astype(float)
    y = 0.5 * rng.normal(size=12)
    y[4] = np.nan
    observation = jb.GaussianObservation(lambda x: x[::2], std=std)
    posterior = jb.analyze(jb.LETKF(ring(24, 5.0, 2)), observation, forecast, y, key=key)
    for j in range(24):
        gaps = np.abs(np.arange(0, 24, 2) - j)
        taper = np.asarray(gaspari_cohn(np.minimum(gaps, 24.0 - gaps), 5.0), float) * np.isfinite(y)
        expected = etkf(forecast, forecast[:, ::2], np.nan_to_num(y), taper / std**2)
        np.testing.assert_allclose(posterior[:, j], expected[:, j], atol=1e-3 if std < 1 else 2e-5)


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.slow
def test_rotation_and_inflation_act_on_the_anomalies_only(size, key, rng):
    forecast, observation = rng.normal(size=(10, size)), jb.GaussianObservation(identity, std=1)
    expected = etkf(forecast, forecast, np.ones(size), np.ones(size))
    posterior = np.asarray(
        jb.analyze(jb.ETKF(inflation=1.5, rotate=True), observation, forecast, np.ones(size), key=key)
    )
    np.testing.assert_allclose(posterior.mean(0), expected.mean(0), atol=1e-5)
    np.testing.assert_allclose(np.cov(posterior.T), 2.25 * np.cov(expected.T), atol=1e-5)
    assert np.abs(posterior - posterior.mean(0) - 1.5 * (expected - expected.mean(0))).max() > 0.5


@pytest.mark.parametrize("std", [1.0, 1e-4])
@pytest.mark.parametrize("size", [4, 12])
@pytest.mark.slow
def test_enkf_mean_is_the_kalman_mean_even_for_precise_observations(size, std, key, rng):
    forecast = rng.normal(size=(12, size))
    y = forecast[:2].mean(0)
    posterior = jb.analyze(jb.EnKF(), jb.GaussianObservation(identity, std=std), forecast, y, key=key)
    np.testing.assert_allclose(
        posterior.mean(0), etkf(forecast, forecast, y, np.full(size, std**-2)).mean(0), atol=1e-3
    )


def test_a_coordinate_out_of_reach_keeps_its_forecast(key, rng):
    forecast = rng.normal(size=(8, 12)).astype(np.float32)
    filter = jb.LETKF(jb.Localization(np.arange(12), [0, 11], 1.5), inflation=1.3, rotate=True)
    posterior = jb.analyze(filter, jb.GaussianObservation(lambda x: x[::11], std=1), forecast, [1, np.nan], key=key)
    np.testing.assert_array_equal(posterior[:, 3:], forecast[:, 3:])
    assert (posterior[:, :3] != forecast[:, :3]).all()


def test_gross_errors_are_damped_unless_turned_off(key, rng):
    forecast, observation = rng.normal(size=(30, 1)), jb.GaussianObservation(identity, std=1)
    with pytest.warns(jb.ReliabilityWarning, match="wild value"):
        textbook = jb.analyze(jb.LETKF(ring(1), gross_error=None), observation, forecast, 1000, key=key)
    np.testing.assert_allclose(textbook, etkf(forecast, forecast, 1000, 1.0), rtol=1e-5)
    assert abs(jb.analyze(jb.LETKF(ring(1)), observation, forecast, 1000, key=key).mean()) < 1


@pytest.mark.slow
def test_a_saturated_observation_cannot_throw_the_letkf_off(key, rng):
    forecast, observation = rng.normal(10, 1, size=(30, 1)), jb.GaussianObservation(jnp.arctan, std=1e-3)
    shifts = [
        jb.analyze(jb.LETKF(ring(1), gross_error=limit), observation, forecast, 1.3, key=key).mean() - forecast.mean()
        for limit in (None, 12)
    ]
    assert shifts[0] < -12
    np.testing.assert_allclose(shifts[1], -3 * forecast.std(), rtol=1e-3)
