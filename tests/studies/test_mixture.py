import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linear_problems import Linear
from oracles import assert_same
from scipy.special import ndtr

import jensbf as jb

DAYS = pd.date_range("2020-03-01", periods=16, name="day")
PUSHES = np.cos(np.arange(16.0))
YS = np.array([0.9, 1.7, np.nan, 0.4, -0.3, 0.8, 2.1, 2.9, 2.2, 1.5, 1.9, 2.6])
# With a mean of 0 and a spread of exactly 1.
START = (np.arange(20) - 9.5) / np.sqrt(35)


def posterior_of(rates, warnings=()):
    nothing = np.zeros(0)
    return jb.Posterior({"rate": jnp.asarray(rates)}, 0.0, np.zeros(len(rates)), 0.0, *[nothing] * 3, 0, warnings)


def build(p, key):
    dynamics = jb.GaussianDynamics(lambda x, push: p["rate"] * x + push, std=0.3)
    return jb.Model(dynamics, jb.GaussianObservation(lambda x, push: 2 * x, std=1.0)), START


def kalman_paths(rate, rng, count):
    """The pushes' known effect is taken out of the readings, and put back afterwards."""
    forced = np.array([PUSHES[: j + 1] @ rate ** np.arange(j, -1, -1) for j in range(16)])
    ys = (np.r_[YS, [np.nan] * 4] - 2 * forced)[:, None]
    problem = Linear(rate * np.eye(1), 0.3 * np.eye(1), 2 * np.eye(1), np.ones(1), np.zeros(1), np.eye(1), ys)
    means, covs, _ = problem.kalman()
    return (means[:, 0] + forced)[12:], covs[12:, 0, 0], (problem.paths(rng, count)[..., 0] + forced)[:, 12:]


@pytest.mark.long
def test_the_forecast_is_the_mixture_of_kalman_forecasts(key, rng):
    rates, levels = rng.uniform(0.4, 1.1, 60), np.array([0.05, 0.5, 0.95])
    posterior = pickle.loads(pickle.dumps(posterior_of(rates)))
    ahead = posterior.predict(
        jb.ETKF(), build, pd.Series(YS, DAYS[:12]), 4,
        key=key, inputs=pd.Series(PUSHES, DAYS), quantiles=levels, paths=3000, batch_size=25,
    )  # fmt: skip
    means, variances, paths = map(np.array, zip(*(kalman_paths(rate, rng, 300) for rate in rates), strict=True))
    assert ahead.status.trusted and ahead.first_cycle == 12
    for found, centres, spreads in ((ahead, means, variances), (ahead.observations, 2 * means, 4 * variances + 1)):
        assert found.time.equals(DAYS[12:]) and found.paths.shape == (3000, 4)
        np.testing.assert_allclose(found.mean, centres.mean(0), atol=1e-3)
        np.testing.assert_allclose(found.std, np.sqrt(spreads.mean(0) + centres.var(0)), rtol=1e-3)
        below = ndtr((np.asarray(found.quantiles) - centres[..., None]) / np.sqrt(spreads)[..., None]).mean(0)
        np.testing.assert_allclose(below, np.tile(levels, (4, 1)), atol=0.015)
    np.testing.assert_allclose(np.cov(ahead.paths.T), np.cov(paths.reshape(-1, 4).T), rtol=0.12)
    assert ahead.to_xarray().observed_paths.dims == ("path", "day")


@pytest.mark.long
def test_failures_and_doubts_are_not_lost(key):
    def run(rates, warnings=(), ys=YS, **options):
        return posterior_of(rates, warnings).predict(jb.ETKF(), build, ys, 4, key=key, inputs=PUSHES, **options)

    good = np.linspace(0.5, 0.9, 20)
    with pytest.warns(jb.ReliabilityWarning, match="In the posterior: It did not mix"):
        ahead = run(good, ("It did not mix.",))
    assert not ahead.status.trusted and not ahead.observations.status.trusted and "mix" in ahead.to_xarray().warnings
    with pytest.warns(jb.ReliabilityWarning, match="2 of 20 draws failed.*draw 18.*cycle 0"):
        ahead = run(np.r_[good[:18], np.nan, np.nan])
    assert ahead.status.ok and not ahead.status.trusted and np.isfinite(ahead.std).all()
    mostly = np.r_[good[:9], [np.nan] * 11]
    with pytest.raises(jb.DivergenceError, match="cycle 0"):
        run(mostly)
    ahead = run(mostly, throw=False)
    assert not ahead.status.ok and np.isnan(ahead.mean).all() and np.isnan(ahead.observations.std).all()
    with pytest.warns(jb.ReliabilityWarning, match="lost the signal"):
        assert run(good, ys=30 * YS * (-1) ** np.arange(12)).status.lost >= 0


@pytest.mark.long
def test_trees_weights_tables_and_devices(key):
    def counts(p, key):
        def sample(x, key, u):
            return {"n": x["n"] + jax.random.poisson(key, p["rate"] * u["effort"]).astype(x["n"].dtype)}

        reading = jb.GaussianObservation(lambda x, u: x["n"].astype(float), std=2.0)
        return jb.Model(jb.Dynamics(sample), reading), {"n": jnp.zeros(50, int)}

    posterior, inputs = posterior_of(np.linspace(0.5, 1.5, 30)), pd.DataFrame({"effort": [1.0, 1, 1, 2, 4]})
    ahead, dealt = (
        posterior.predict(
            jb.ParticleFilter(), counts, pd.Series([1.0, 2, 3]), 2, key=key, inputs=inputs, quantiles=0.5, **options
        )
        for options in ({"paths": 2000}, {"mesh": jax.devices()})
    )
    assert_same((ahead.mean, ahead.quantiles), (dealt.mean, dealt.quantiles), rtol=1e-5)
    assert ahead.paths["n"].dtype == jnp.int32 and abs(np.diff(ahead.paths["n"]).mean() - 4) < 0.15


@pytest.mark.long
def test_paths_from_a_few_members_are_doubted(key):
    def few(p, key):
        return build(p, key)[0], np.array([-1.0, 0, 1])

    with pytest.warns(jb.ReliabilityWarning, match="start from only 3 members"):
        ahead = posterior_of(np.linspace(0.9, 1, 20)).predict(jb.ETKF(), few, YS, 4, key=key, inputs=PUSHES, paths=10)
    assert not ahead.status.trusted


@pytest.mark.long
def test_angles_are_mixed_on_the_circle(key):
    def compass(p, key):
        reading = jb.GaussianObservation(lambda x: (x + jnp.full(2, p["rate"])) % 360, std=3.0, period=[360, None])
        return jb.Model(jb.GaussianDynamics(lambda x: x, std=0.0), reading), jnp.zeros(2)

    offsets = np.linspace(-4, 4, 40)
    ahead = posterior_of(offsets).predict(
        jb.ParticleFilter(), compass, np.full((1, 2), np.nan), 2, key=key, quantiles=(0.16, 0.84)
    )
    found, spread = ahead.observations, np.hypot(offsets.std(), 3)
    assert ahead.status.trusted
    np.testing.assert_allclose((found.mean + 90) % 360 - 90, [[0, 180]] * 2, atol=1e-3)
    np.testing.assert_allclose(found.std[:, 0], spread, rtol=1e-3)
    np.testing.assert_allclose((found.quantiles - found.mean[:, None])[..., 0], [[-spread, spread]] * 2, rtol=0.06)


def test_bad_input_is_named(key):
    posterior = posterior_of(np.linspace(0.5, 0.9, 20))
    with pytest.raises(ValueError, match="expected 16 cycles: the 12 of `ys`, and then the 4 to come"):
        posterior.predict(jb.ETKF(), build, YS, 4, key=key, inputs=PUSHES[:12])
    with pytest.raises(TypeError, match="expected the pair"):
        posterior.predict(jb.ETKF(), lambda p, key: build(p, key)[0], YS, 4, key=key, inputs=PUSHES)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda key: posterior.predict(jb.ETKF(), build, YS, 4, key=key, inputs=PUSHES))(key)
