import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from oracles import assert_same, identity, some_long

import jensbf as jb

STILL = jb.Model(jb.GaussianDynamics(identity, std=0.05), jb.GaussianObservation(identity, std=0.3))
FOLLOWERS = {
    "EnSBF": jb.EnSBF(),
    "HybridBridge": jb.HybridBridge(),
    "EnKF": jb.EnKF(follow_jumps=True),
    "ParticleFilter": jb.ParticleFilter(follow_jumps=True),
}


@pytest.mark.long
@pytest.mark.parametrize("name", FOLLOWERS)
def test_a_jump_is_followed_reported_and_charged_to_the_likelihood(name, key, rng):
    ensemble = 0.1 * rng.normal(size=500)
    result = jb.assimilate(FOLLOWERS[name], STILL, [0, 0, np.nan, 4, 4], ensemble, key=key)
    widening = result.diagnostics["widening"]
    assert (np.delete(widening, 3) <= 1).all() and widening[3] > 20
    # After a jump the observation is all that is known.
    np.testing.assert_allclose([result.mean[3], result.std[3]], [4, 0.3], atol=0.12)
    assert result.log_likelihood[3] < 0.9 * norm.logpdf(4, 0, 0.33)


@pytest.mark.slow
def test_widening_is_unit_free_and_spares_unrelated_coordinates_and_integers(key, rng):
    ensemble = {"x": 0.1 * rng.normal(size=400), "other": rng.normal(size=400)}
    ensemble["sign"] = (ensemble["x"] > 0).astype(int)

    def run(unit):
        observation = jb.GaussianObservation(lambda state: state["x"], std=0.3 * unit)
        return jb.analyze(jb.EnSBF(), observation, ensemble | {"x": unit * ensemble["x"]}, 4 * unit, key=key)

    one, other = run(1.0), run(1024.0)
    np.testing.assert_allclose(other["x"] / 1024, one["x"], atol=1e-3)
    assert abs(one["x"].mean() - 4) < 0.2 and abs(one["other"].mean()) < 0.7 and set(np.unique(one["sign"])) == {1}


@pytest.mark.slow
def test_a_surprise_that_some_member_explains_is_no_jump(key, rng):
    ensemble = np.concatenate([0.1 * rng.normal(size=990), 4 + 0.1 * rng.normal(size=10)])
    result = jb.assimilate(jb.EnSBF(), STILL, [4.0], ensemble, key=key)
    assert result.diagnostics["widening"][0] == 1 and result.std[0] < 0.2


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The weights collapsed")
def test_other_noise_the_published_form_and_an_explicit_no_do_not_follow(key, rng):
    heavy = dataclasses.replace(STILL, observation=jb.StudentTObservation(identity, scale=0.3, df=3))
    published = jb.EnSBF(diffusion=1.0, sampler="euler", steps=20)
    for filter, model in ((jb.EnSBF(), heavy), (published, STILL), (jb.EnSBF(follow_jumps=False), STILL)):
        result = jb.assimilate(filter, model, [4.0], 0.1 * rng.normal(size=200), key=key)
        assert result.mean[0] < 0.6 and "widening" not in result.diagnostics


@pytest.mark.long
def test_members_that_h_cannot_take_stay_where_they_were(key, rng):
    observation = jb.GaussianObservation(jnp.log, std=0.1)
    posterior = jb.analyze(jb.EnSBF(), observation, 1 + 0.05 * rng.normal(size=2000), -1.0, key=key)
    assert abs(np.log(np.median(posterior)) + 1) < 0.1


@pytest.mark.parametrize("name", some_long(FOLLOWERS, "EnKF"))
def test_a_jump_keeps_a_total_that_has_an_unrelated_term(name, key, rng):
    first, weak = rng.normal(size=(2, 400))
    weak -= (np.cov(first, weak)[0, 1] / first.var(ddof=1) - 0.05) * first
    ensemble = np.stack([first, weak, 30 - first - weak], 1)
    observation = jb.GaussianObservation(lambda x: x[0], std=1)
    posterior = jb.analyze(FOLLOWERS[name], observation, ensemble, 20.0, key=key)
    assert abs(posterior[:, 0].mean() - 20) < 0.5 and abs(posterior.sum(1) - 30).max() < 1e-3


def test_a_jump_in_a_sum_of_vague_terms_is_followed(key, rng):
    level = 10 * rng.normal(size=400)
    ensemble = np.stack([level, 0.1 * rng.normal(size=400) - level], 1)
    posterior = jb.analyze(FOLLOWERS["EnKF"], jb.GaussianObservation(jnp.sum, std=0.3), ensemble, 4.0, key=key)
    np.testing.assert_allclose([posterior.sum(1).mean(), posterior.sum(1).std()], [4, 0.3], atol=0.06)


def test_sensors_that_share_a_modest_error_show_no_jump(key, rng):
    model = jb.Model(STILL.dynamics, jb.GaussianObservation(lambda x: jnp.full(8, x), std=1e-3))
    result = jb.assimilate(FOLLOWERS["EnKF"], model, np.full((1, 8), 2.5), rng.normal(size=100), key=key)
    assert result.diagnostics["widening"][0] == 1


def test_bad_settings_are_named(key):
    laplace = jb.LaplaceObservation(identity, std=1)
    with pytest.raises(TypeError, match="`follow_jumps`.*got LaplaceObservation"):
        jb.analyze(jb.EnKF(follow_jumps=True), laplace, np.arange(5.0), 1.0, key=key)
    with pytest.raises(TypeError, match="`follow_jumps`"):
        jb.EnSBF(follow_jumps="yes")
    with pytest.raises(ValueError, match="at most one"):
        jb.EnSBF(follow_jumps=True, proposal="optimal")


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:The weights collapsed")
def test_the_default_ensbf_on_the_papers_examples(key):
    assert jb.benchmarks.get("example2_d").run("EnSBF", trials=3, key=key)[0].rmse < 0.12
    benchmark = jb.benchmarks.get("example4_d20")
    score = benchmark.run("EnSBF", trials=5, key=key)[0]
    assert np.median(score.trial_rmse) < 0.13 and 0.75 < score.spread / score.rmse < 1.25


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The weights collapsed")
def test_what_steers_the_diffusion_is_resumed(key, rng):
    ys, ensemble = rng.normal(size=(6, 12)), rng.normal(size=(50, 12))
    ys[1, :5] = ys[2] = np.nan
    whole = jb.assimilate(jb.EnSBF(), STILL, ys, ensemble, key=key)
    first = jb.assimilate(jb.EnSBF(), STILL, ys[:3], ensemble, key=key)
    assert_same(jb.assimilate(jb.EnSBF(), STILL, ys[3:], first.state, key=key).mean, whole.mean[3:])
    assert whole.diagnostics["shortfall"][-1] > 1


@pytest.mark.long
def test_a_spread_far_below_the_error_is_doubted_although_the_weights_look_healthy(key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, std=0.02), jb.GaussianObservation(identity, std=1))
    noise, ensemble = rng.normal(size=(20, 30)), 0.05 * rng.normal(size=(200, 30))
    assert jb.assimilate(jb.EnSBF(), model, noise, ensemble, key=key).status.trusted
    with pytest.warns(jb.ReliabilityWarning, match="far below the error"):
        result = jb.assimilate(jb.EnSBF(), model, noise + 1.5, ensemble, key=key)
    assert result.ess[: result.status.collapsed + 1].min() > 5
