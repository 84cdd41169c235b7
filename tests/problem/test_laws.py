"""Noise laws that are not additive, against SciPy and closed-form posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from grids import Censored
from oracles import identity, some_slow
from scipy import stats

import jensbf as jb

STILL = jb.GaussianDynamics(identity, std=0)
OWN = jb.PointwiseObservation(
    identity,
    lambda y, mean: jax.scipy.stats.gamma.logpdf(y, 4.0, scale=mean / 4),
    lambda mean, key: mean / 4 * jax.random.gamma(key, 4.0, mean.shape, mean.dtype),
)
# With the true law around a prediction, and some readings.
LAWS = {
    "poisson": (jb.PoissonObservation(identity), stats.poisson, [0, 3, 9]),
    "negative binomial": (
        jb.NegativeBinomialObservation(identity, size=2.5),
        lambda mean: stats.nbinom(2.5, 2.5 / (2.5 + mean)),
        [0, 3, 14],
    ),
    "lognormal": (jb.LogNormalObservation(identity, sigma=0.3), lambda x: stats.lognorm(0.3, scale=x), [1.5, 3, 7]),
    "relative": (
        jb.GaussianObservation(identity, std=0.1, relative=0.2),
        lambda x: stats.norm(x, np.hypot(0.1, 0.2 * x)),
        [1.5, 3, 7],
    ),
    "censored": (
        jb.GaussianObservation(identity, std=0.5, limits=(2, 5)),
        lambda x: Censored(x, 0.5, 2, 5),
        [2, 3, 5],
    ),
    "own": (OWN, lambda mean: stats.gamma(4, scale=mean / 4), [1.5, 3, 7]),
}
NEAR = jb.Localization(np.arange(3), np.arange(3), 0.1)
FILTERS = {
    "EnSBF": jb.EnSBF(),
    "EnSBF, published": jb.EnSBF(diffusion=0.01, sampler="euler", steps=10),
    "ParticleFilter": jb.ParticleFilter(jitter=0.5),
    "BlockParticleFilter": jb.BlockParticleFilter(),
    "EnKF": jb.EnKF(),
    "ETKF": jb.ETKF(),
    "LETKF": jb.LETKF(NEAR),
    "HybridBridge": jb.HybridBridge(),
    "HybridBridge, localized": jb.HybridBridge(NEAR),
    "LookBack": jb.LookBack(jb.LETKF(NEAR)),
    "LocalParticleFilter": jb.LocalParticleFilter(NEAR),
    "LocalEnSBF": jb.LocalEnSBF(bridge_radius=1),
    "EnSF": jb.EnSF(),
    "IEnSF": jb.IEnSF(NEAR),
}


def density(law, y):
    return law.pmf(y) if hasattr(law, "pmf") else law.pdf(y)


def members(size, columns=3):
    draws = stats.gamma(8, scale=0.45).ppf((np.arange(size) + 0.5) / size)
    return np.random.default_rng(0).permuted(np.tile(draws, (columns, 1)), axis=1).T


def posterior(reading, ys):
    grid = members(2000, 1)[:, 0]
    weights = density(reading(grid), np.array(ys, float)[:, None])
    mean = weights @ grid / weights.sum(1)
    return mean, np.sqrt(weights @ grid**2 / weights.sum(1) - mean**2), np.log(weights.mean(1)).sum()


@pytest.mark.parametrize("name", LAWS)
def test_a_law_has_its_density_draws_and_moments(name, key):
    (observation, reading, ys), means = LAWS[name], np.array([1.0, 3.5, 6.0])
    law = jb._problem.observations.by_its_law(observation)._law(jnp.zeros(3), ())

    @jax.jit
    def found(ys, means):
        return (
            law.log_prob(ys[None], means[None])[0],
            law.draw(key, jnp.tile(means, (20_000, 1))),
            law.moments(means[None]),
        )

    terms, drawn, moments = found(np.float32(ys), np.float32(means))
    mean, variance = reading(means).stats()
    np.testing.assert_allclose(terms, np.log(density(reading(means), np.array(ys))), atol=2e-5)
    np.testing.assert_allclose((np.asarray(drawn) <= ys).mean(0), reading(means).cdf(np.array(ys)), atol=0.015)
    if moments is not None:
        np.testing.assert_allclose(np.vstack(moments), [mean, np.sqrt(variance)], atol=2e-3, rtol=2e-3)


def test_large_counts_keep_their_digits():
    ys, means = np.array([1e6, 3e5, 12.0]), np.array([1.002e6, 2.99e5, 1e4])
    for observation, exact in (
        (jb.PoissonObservation(identity), stats.poisson(means)),
        (jb.NegativeBinomialObservation(identity, size=1e7), stats.nbinom(1e7, 1e7 / (1e7 + means))),
    ):
        terms = jax.jit(type(law := observation._law(jnp.zeros(3), ())).log_prob)(
            law, np.float32([ys]), np.float32([means])
        )
        np.testing.assert_allclose(terms[0], exact.logpmf(ys), rtol=1e-3)


def cases(*usual):
    """Each law and each filter that tends to the posterior, or nearly."""
    pairs = [(law, "ETKF") for law in LAWS] + [("poisson", name) for name in list(FILTERS)[:11] if "ETKF" not in name]
    pairs = [pair for pair in [*pairs, ("censored", "LETKF")] if "published" not in pair[1]]
    return [pytest.param(*pair, marks=() if pair in usual else pytest.mark.long) for pair in pairs]


@pytest.mark.long
@pytest.mark.parametrize(("law", "name"), cases(("censored", "LETKF")))
def test_one_update_has_the_exact_moments_and_likelihood(law, name, key):
    (observation, reading, ys), filter = LAWS[law], FILTERS[name]
    start = members(10_000 if filter.resamples else 400)
    result = jb.assimilate(filter, jb.Model(STILL, observation, bounds=(0, None)), [ys], start, key=key)
    mean, std, log_likelihood = posterior(reading, ys)
    assert np.abs((result.mean[0] - mean) / std).max() < 0.3 and np.abs(np.log(result.std[0] / std)).max() < 0.2
    assert abs(result.log_likelihood[0] - log_likelihood) < 0.3 and result.state.ensemble.min() >= 0
    expected, variance = reading(members(2000, 1)[:, 0]).stats()
    total = np.sqrt(expected.var() + variance.mean())
    np.testing.assert_allclose(result.standardised_innovation[0], (ys - expected.mean()) / total, atol=0.15)


@pytest.mark.parametrize("name", some_slow(FILTERS, mark=pytest.mark.long))
def test_every_filter_takes_a_law_and_bounds_in_every_call(name, key):
    observation = jb.NegativeBinomialObservation(lambda x, u: x["a"] + u, size=lambda u: 5 + u)
    model = jb.Model(jb.GaussianDynamics(lambda x, u: x, std=0.3), observation, bounds={"a": (0, 9)})
    options = {"key": key, "inputs": np.ones(2), "quantiles": (0.1, 0.9)}

    def run(ys, start):
        past = jb.smooth(FILTERS[name], model, ys, start, **options)
        return past.quantiles["a"], jb.predict(model, past.filtered.state, 2, **options).observations.quantiles

    shapes = jax.eval_shape(jax.vmap(run), np.ones((4, 2, 3)), {"a": np.ones((4, 30, 3))})
    assert [each.shape for each in shapes] == [(4, 2, 2, 3)] * 2


@pytest.mark.long
def test_a_gaussian_law_of_ones_own_gives_the_kalman_filter(key, rng):
    own = jb.PointwiseObservation(identity, lambda y, x: jax.scipy.stats.norm.logpdf(y, x, jnp.array([0.01, 1, 30])))
    dynamics, ys = jb.GaussianDynamics(lambda x: 0.9 * jnp.roll(x, 1), std=0.5), rng.normal(size=(12, 3))
    ys[3], ys[5, 1], start = np.nan, np.nan, rng.normal(size=(60, 3))
    exact, found = (
        jb.assimilate(jb.ETKF(), model, ys, start, key=key)
        for model in (
            jb.Model(dynamics, jb.GaussianObservation(identity, std=[0.01, 1, 30])),
            jb.Model(dynamics, own, bounds=(-50, 50)),
        )
    )
    for name in ("mean", "std", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), atol=3e-3)


@pytest.mark.long
def test_simulated_and_predicted_readings_follow_the_law(key):
    model = jb.Model(STILL, LAWS["negative binomial"][0])
    ys = np.asarray(jb.simulate(model, 6.0, 5000, key=key)[1])
    assert (ys % 1 == 0).all() and [ys.mean(), ys.var()] == pytest.approx([6, 20.4], rel=0.1)
    ahead = jb.predict(model, np.full(2000, 6.0), 1, key=key, quantiles=(0.9,)).observations
    assert [ahead.mean[0], ahead.std[0] ** 2] == pytest.approx([6, 20.4], rel=1e-3)
    assert abs(ahead.quantiles[0, 0] - LAWS["negative binomial"][1](6).ppf(0.9)) <= 1


@pytest.mark.parametrize(
    ("law", "value", "expected"),
    [
        ("poisson", -1, "a count"),
        ("poisson", 2.5, "a count"),
        ("lognormal", 0, "a positive"),
        ("censored", 6, "limits"),
    ],
)
def test_an_impossible_reading_is_named(law, value, expected, key):
    ys = pd.DataFrame([[3, np.nan, 3], [3, value, 3]], columns=list("abc"))
    with pytest.raises(ValueError, match=rf"got {value} at cycle 1, in component 1 \(b\), expected .*{expected}"):
        jb.assimilate(jb.ETKF(), jb.Model(STILL, LAWS[law][0]), ys, members(10), key=key)


@pytest.mark.long
def test_a_traced_impossible_reading_fails_the_run(key):
    model = jb.Model(STILL, LAWS["poisson"][0])
    run = jax.jit(lambda ys: jb.assimilate(jb.ETKF(), model, ys, members(30), key=key, throw=False).status)
    message = run(np.array([[3.0, 3, 3], [3, 3, -1]])).message
    assert "cycle 1" in message and "component 2 of y" in message


def test_a_level_that_is_meant_for_the_state_points_to_the_laws(key):
    observation = jb.GaussianObservation(lambda x, u: x, std=lambda x: 0.1 * x)
    model = jb.Model(jb.GaussianDynamics(lambda x, u: x, std=0), observation)
    with pytest.raises(jb.ReliabilityWarning, match="`std` gets the cycle's inputs.*relative="):
        jb.assimilate(jb.ETKF(), model, [1.0], np.arange(9.0), key=key, inputs=[1.0])
    model = jb.Model(STILL, jb.GaussianObservation(identity, std=lambda x: 0.1 * x))
    with pytest.raises((TypeError, ValueError), match="relative="):
        jb.assimilate(jb.ETKF(), model, [1.0], np.arange(9.0), key=key)


@pytest.mark.parametrize(
    "name", [pytest.param("local", marks=pytest.mark.long), pytest.param("global", marks=pytest.mark.long)]
)
def test_readings_that_say_the_same_do_not_count_again(name, key, rng):
    places = np.arange(40)
    sensors = places.repeat(4) if name == "local" else np.zeros(4, int)
    filter = jb.LETKF(jb.Localization(places, sensors, 0.2)) if name == "local" else jb.ETKF()
    start = rng.permuted(np.tile(stats.norm.ppf((np.arange(60) + 0.5) / 60), (40, 1)), axis=1).T
    model = jb.Model(STILL, jb.GaussianObservation(lambda x: x[sensors], std=0.3, limits=(0, None)))
    result = jb.assimilate(filter, model, np.zeros((1, len(sensors))), start, key=key)
    grid = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    weights, mean, std = stats.norm.cdf(-grid / 0.3) ** 4, 0, 1
    assert abs(result.mean[0, 0] - np.average(grid, weights=weights)) < 0.08
    # One reading at a time, with a Gaussian after each.
    for _ in range(4):
        values = mean + std * grid
        mean = np.average(values, weights=stats.norm.cdf(-values / 0.3))
        std = np.average((values - mean) ** 2, weights=stats.norm.cdf(-values / 0.3)) ** 0.5
    assert 0.97 < result.std[0, 0] / std < 1.25
    assert abs(result.log_likelihood[0] * 4 / len(sensors) - np.log(weights.mean())) < 0.2


def test_a_limit_may_change_and_may_have_been_stored_in_32_bits(key):
    with jax.enable_x64():
        observation = jb.GaussianObservation(lambda x, limit: x, std=0.5, limits=(lambda limit: limit, 3.3))
        model = jb.Model(jb.GaussianDynamics(lambda x, limit: x, std=0), observation)
        ys, limits = np.float32([0.3, 0.7, 3.3]), np.array([0.3, 0.7, 0.1])
        result = jb.assimilate(jb.ParticleFilter(), model, ys, np.ones(2), key=key, inputs=limits)
    np.testing.assert_allclose(result.log_likelihood, stats.norm.logcdf([-1.4, -0.6, -4.6]), rtol=1e-5)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
def test_devices_and_vmap_change_no_answer(key, rng):
    places = np.arange(24)
    filter = jb.LETKF(jb.Localization(places, places, 2, period=24))
    dynamics = jb.GaussianDynamics(lambda x: 0.5 + 0.4 * (x + jnp.roll(x, 1)), std=0.3)
    model = jb.Model(dynamics, LAWS["negative binomial"][0], bounds=(0.01, None))
    series, start = rng.poisson([[[1]], [[5]]], (2, 3, 24)).astype(float), members(20, 24)

    def run(ys, mesh=None):
        return jb.assimilate(filter, model, ys, start, key=key, mesh=mesh, throw=False).mean

    np.testing.assert_allclose(
        [jax.vmap(run)(series)[0], run(series[0], jax.devices())], [run(series[0])] * 2, atol=0.02
    )
