import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import identity

import jensbf as jb

pytestmark = pytest.mark.filterwarnings("ignore:The filter had lost the signal")


def checked(misses, spread, noise=1.0, **options):
    """The check of a run that had these innovations."""
    unused = dict.fromkeys(["mean", "std", "forecast_mean", "forecast_std", "log_likelihood", "ess", "diagnostics"])
    levels = {"predicted_std": np.full(misses.shape, spread), "noise_std": np.full(misses.shape, noise)}
    result = jb.Result(**unused, **levels, innovation=misses, saved=None, state=None, status=jb.Status(-1, 0))
    return jb.check_innovations(result, **options)


def test_innovations_reveal_a_wrong_noise_level_and_a_biased_sensor(key, rng):
    model = jb.Model(jb.GaussianDynamics(lambda x: 0 * x, std=0.5), jb.GaussianObservation(identity, std=1.0))

    def check(ys):
        return jb.check_innovations(
            jb.assimilate(jb.ETKF(), model, pd.DataFrame(ys, columns=["a", "b"]), np.zeros((300, 2)), key=key)
        )

    truth, noise = 0.5 * rng.normal(size=(1000, 2)), rng.normal(size=(1000, 2))
    noise[::7, 0] = np.nan
    assert "noise fits" in str(check(truth + noise))
    loud = check(truth + 2 * noise)
    assert loud.interval[0] < 2 < loud.interval[1] < 2.2 and "too small" in str(loud)
    np.testing.assert_allclose(check(truth + noise + [0, 1]).mean_by_sensor, [0, 1.25**-0.5], atol=0.1)


@pytest.mark.parametrize(("cycles", "shared", "factor"), [(100, 40, 1), (100, 40, 3), (100, 1, 1), (3, 40, 2)])
@pytest.mark.long
def test_the_interval_covers_where_sensors_share_the_forecasts_error(cycles, shared, factor, rng):
    def covers():
        error = rng.normal(0, 1, (cycles, 40 // shared)).repeat(shared, 1)
        low, high = checked(error + rng.normal(0, factor, (cycles, 40)), 1.0).interval
        return low <= factor <= high

    # A few cycles cannot show how correlated their sensors are, so there the interval allows for the worst.
    assert 0.89 < np.mean([covers() for _ in range(200)]) <= (0.99 if cycles > 10 else 1)


@pytest.mark.parametrize("factor", [1e-4, 1.0, 1e4])
def test_the_factor_sees_every_sensor_and_has_no_limit(factor, rng):
    misses = factor * rng.normal(size=(2000, 50, 2)) * [1.0, 5.0]
    assert abs(checked(misses, 0.0).noise_factor / np.sqrt((misses**2).mean()) - 1) < 1e-3


def test_a_spread_that_is_too_wide_is_not_blamed_on_the_noise(rng):
    check = checked(rng.normal(0, 1.5, (100, 4)), 8.0)
    assert check.noise_factor == 1 and check.interval[0] == 0 and 1.4 < check.interval[1] < 1.8
    assert "spread is too large" in str(check) and "fits" not in str(check)


@pytest.mark.parametrize(("stated", "factor", "verdict"), [(0.5, 1, "spread is too small"), (1, 1.5, "noise or")])
def test_sensors_that_see_one_signal_tell_the_noise_from_the_spread(stated, factor, verdict, key, rng):
    ys = rng.normal(size=(200, 1)) + rng.normal(0, 0.3 * factor, (200, 10))
    model = jb.Model(
        jb.GaussianDynamics(lambda x: 0 * x, std=stated), jb.GaussianObservation(lambda x: jnp.full(10, x), std=0.3)
    )
    check = jb.check_innovations(jb.assimilate(jb.ETKF(), model, ys, np.linspace(-1, 1, 30), key=key))
    assert abs(check.noise_factor / factor - 1) < 0.07 and verdict in str(check)


def test_moving_sensors_are_told_apart_by_name(rng):
    ships = rng.permuted(np.tile(list("abcd"), (500, 1)), axis=1)
    drift = np.sin(np.arange(500) / 10)[:, None]
    misses = 0.1 * rng.normal(size=ships.shape) + 3 * (ships == "c") + drift * (ships == "a")
    assert "slots" in str(checked(misses, 0.0))
    check = checked(misses, 0.0, sensors=ships)
    assert check.sensors.tolist() == list("abcd") and "slots" not in str(check)
    np.testing.assert_allclose(check.mean_by_sensor, [0, 0, 3, 0], atol=0.05)
    np.testing.assert_allclose(check.autocorrelation, [1, 0, 0, 0], atol=0.15)
    with pytest.raises(ValueError, match="`sensors`: got shape"):
        checked(misses, 0.0, sensors=list("abcd"))


def test_a_smoothed_run_is_checked_by_its_forward_pass(key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, std=0.3), jb.GaussianObservation(identity, std=0.3))
    past = jb.smooth(jb.ETKF(), model, rng.normal(0, 0.4, 10), jnp.linspace(-1, 1, 30), key=key)
    assert str(jb.check_innovations(past)) == str(jb.check_innovations(past.filtered))
    with pytest.raises(TypeError, match="`result`"):
        jb.check_innovations(jax.device_get(past.mean))
