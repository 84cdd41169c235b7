"""Doubts that come from a filter's own update, and from the smoother."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity, ring
from scipy.stats import norm, skew

import jensbf as jb

PLACES = np.linspace(0, 1, 24)
COV = np.exp(-np.abs(PLACES[:, None] - PLACES) / 0.3)


def stations(std=0.3):
    return jb.Model(jb.GaussianDynamics(lambda x: 0.5 * x, cov=COV), jb.GaussianObservation(identity, std=std))


@pytest.fixture
def readings(key):
    return jb.simulate(stations(), np.zeros(24), 10, key=key)[1]


@pytest.mark.parametrize(
    "filter",
    [jb.ETKF(), pytest.param(jb.LETKF(jb.Localization(PLACES, PLACES, 0.5)), marks=pytest.mark.long)],
    ids=["ETKF", "LETKF"],
)
def test_too_few_members_for_the_likelihood_warn(filter, readings, key, rng):
    with pytest.warns(jb.ReliabilityWarning, match="too few members"):
        few = jb.assimilate(filter, stations(), readings, rng.normal(size=(15, 24)), key=key)
    enough = jb.assimilate(filter, stations(), readings, rng.normal(size=(26, 24)), key=key)
    assert enough.status.trusted and few.log_likelihood.sum() < enough.log_likelihood.sum() - 10


@pytest.mark.long
def test_tune_and_infer_warn_of_a_biased_likelihood(readings, key, rng):
    members, options = rng.normal(size=(15, 24)), {"key": key, "progress": False}
    with pytest.warns(jb.ReliabilityWarning, match="too few members"):
        jb.tune(jb.EnKF(), stations(), readings, members, fit="model.observation.std", steps=3, **options)
    with pytest.warns(jb.ReliabilityWarning) as seen:
        jb.infer(
            jb.EnKF(),
            lambda std, key: (stations(std), members),
            readings,
            rng.uniform(0.2, 0.5, 40),
            log_prior=lambda std: jnp.where((std > 0.2) & (std < 0.5), 0.0, -jnp.inf),
            max_moves=2,
            **options,
        )
    assert any("too few members" in str(each.message) for each in seen)


@pytest.mark.slow
def test_a_simulators_noise_drains_a_constant_until_the_run_warns(key, rng):
    def sample(x, key):
        return x.at[0].add(x[1] + 0.2 * jax.random.normal(key))

    model = jb.Model(jb.Dynamics(sample), jb.GaussianObservation(lambda x: x[0], std=0.3))
    ys = jb.simulate(model, np.zeros(2), 600, key=key)[1]
    with pytest.warns(jb.ReliabilityWarning, match="too few members"):
        result = jb.assimilate(jb.ETKF(), model, ys, rng.normal(size=(50, 2)) * [1, 0.05], key=key)
    # A random walk's slope is known to 0.2 / √cycles.
    shares, warned = result.std[:, 1] * np.sqrt(0.05**-2 + np.arange(600) / 0.2**2), int(result.status.undersampled)
    assert warned > 20 and shares[warned] > 0.7 and shares[-1] < 0.5


@pytest.mark.slow
def test_a_curved_h_is_followed_by_the_bridge_and_doubted_by_a_kalman_filter(key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, std=0), jb.GaussianObservation(jnp.log, std=0.1))
    members, ys = rng.lognormal(0, 1, 500), np.log([0.2, 0.22, 0.19])
    variance = 1 / (1 + 100 * np.arange(1, 4))
    mean = np.exp(variance * (100 * ys.cumsum() + 0.5))
    std = mean * np.sqrt(np.expm1(variance))
    result = jb.assimilate(jb.HybridBridge(), model, ys, members, key=key)
    assert (np.abs(result.mean - mean) < std).all() and (np.abs(result.std / std - 1) < 0.3).all()
    with pytest.warns(jb.ReliabilityWarning, match="too curved"):
        assert jb.assimilate(jb.ETKF(), model, ys[:1], members, key=key).std[0] > 5 * std[0]


def test_linear_sensors_do_not_hide_a_curved_one(key, rng):
    observation = jb.GaussianObservation(lambda x: jnp.append(jnp.full(30, x[1]), jnp.exp(x[0])), std=0.3)
    with pytest.warns(jb.ReliabilityWarning, match="too curved"):
        jb.analyze(jb.ETKF(), observation, rng.normal(1, 1, (500, 2)), np.ones(31), key=key)


def test_a_slight_bend_that_leaves_outliers_is_doubted(key):
    model = jb.Model(jb.GaussianDynamics(identity, std=0), jb.GaussianObservation(jnp.log, std=0.3))
    members = np.exp(0.55 * norm.ppf(np.random.default_rng(1).permutation(np.arange(0.5, 300) / 300)))
    with pytest.warns(jb.ReliabilityWarning, match="too curved"):
        result = jb.assimilate(jb.ETKF(), model, np.zeros(10), members, key=key)
    # The posterior is lognormal with a width of 0.094, so its skewness is 0.3.
    assert skew(result.state.ensemble) > 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
def test_a_fields_update_strays_where_its_spread_is_not_the_kalman_filters(key, rng):
    model = jb.Model(jb.GaussianDynamics(lambda x: 0 * x, std=1.0), jb.GaussianObservation(identity, std=1.0))
    ys, members = rng.normal(0, 2**0.5, (40, 30)), rng.normal(size=(40, 30))
    for bandwidth, strays in ((0.2, False), (1.2, True)):
        filter = jb.LocalParticleFilter(ring(30, 0.4), bandwidth=bandwidth)
        result = jb.assimilate(filter, model, ys, members, key=key)
        assert (result.status.strayed >= 0) == (abs(result.std.mean() / 0.5**0.5 - 1) > 0.15) == strays


@pytest.mark.long
def test_heavy_tails_do_not_make_a_sound_update_stray(key, rng):
    model = jb.Model(jb.GaussianDynamics(lambda x: 0.7 * x, std=1.0), jb.StudentTObservation(identity, scale=1.0, df=3))
    ys, filter = jb.simulate(model, np.zeros(8), 300, key=key)[1], jb.LocalParticleFilter(ring(8, 0.4), bandwidth=0.1)
    assert jb.assimilate(filter, model, ys, rng.normal(size=(100, 8)), key=key).status.trusted


@pytest.mark.long
def test_a_blur_in_the_wrong_units_strays(key):
    def status(unit):
        model = jb.Model(jb.GaussianDynamics(identity, std=unit), jb.GaussianObservation(identity, std=unit))
        ys = jb.simulate(model, 0.0, 60, key=key)[1]
        return jb.assimilate(jb.EnSBF(diffusion=1.0), model, ys, unit * jnp.linspace(-2, 2, 300), key=key).status

    found = jax.vmap(status)(jnp.array([1.0, 0.05]))
    assert found.trusted.tolist() == [True, False] and found.strayed[1] >= 0


class Jittered(jb.AbstractFilter):
    """Its noise is unknown to the smoother."""

    def update(self, forecast, evidence, key):
        analysis = jb.ETKF().update(forecast, evidence, key)
        noise = 0.1 * jax.random.normal(key, analysis.members.shape)
        return dataclasses.replace(analysis, members=analysis.members + noise)


@pytest.mark.slow
def test_a_backward_pass_that_runs_away_warns(key, rng):
    model = jb.Model(jb.GaussianDynamics(lambda x: 0.7 * x, std=0), jb.GaussianObservation(identity, std=1.0))
    with pytest.warns(jb.ReliabilityWarning, match="over five spreads"):
        past = jb.smooth(Jittered(), model, rng.normal(size=40), rng.normal(size=50), key=key)
    assert past.filtered.status.trusted and abs(past.mean[0]) > 10


@pytest.mark.long
@pytest.mark.optimised
def test_a_local_particle_filters_jitter_is_not_magnified_going_back(key):
    benchmark = jb.benchmarks.get("l96_standard")
    truth, ys, members = benchmark.experiment.draw(key)
    past = jb.smooth(
        benchmark.filters["LocalParticleFilter"].filter, benchmark.experiment.model, ys[:150], members, key=key
    )
    smoothed, filtered = (jb.metrics.rmse(each.mean, truth[:150]).mean() for each in (past, past.filtered))
    assert smoothed < 0.85 * filtered
