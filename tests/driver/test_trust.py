"""Doubts that come from the innovations, and how doubts go on with a run."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_same, identity
from scipy.stats import norm

import jensbf as jb

STEPS = np.random.default_rng(1).normal(size=(2, 200))
YS, MEMBERS = STEPS[0].cumsum() + 0.3 * STEPS[1], np.linspace(-2, 2, 200)
NEAR = jb.Localization([0.0], [0.0], 1.0)
FILTERS = {
    "ETKF": jb.ETKF(),
    "EnKF": jb.EnKF(),
    "LETKF": jb.LETKF(NEAR),
    "EnSBF": jb.EnSBF(follow_jumps=False),
    "ParticleFilter": jb.ParticleFilter(),
}


def walk(std):
    return jb.Model(jb.GaussianDynamics(identity, std=std), jb.GaussianObservation(identity, std=0.3))


def quietly(filter, model, ys, start, key):
    return jax.jit(lambda start: jb.assimilate(filter, model, ys, start, key=key, throw=False))(start)


@pytest.mark.long
@pytest.mark.parametrize("name", FILTERS)
def test_too_little_model_noise_is_lost_and_too_much_is_wide(name, key):
    def status(std):
        return jb.assimilate(FILTERS[name], walk(std), YS, MEMBERS, key=key, throw=False).status

    found = jax.vmap(status)(jnp.array([0.02, 1.0, 20.0]))
    assert (found.lost >= 0).tolist() == [True, False, False] and (found.wide >= 0).tolist() == [False, False, True]
    assert not found.trusted[0] and not found.trusted[2]


@pytest.mark.long
def test_outliers_heavy_tails_and_rare_events_raise_no_doubt(key):
    def status(model, ys=None):
        ys = jb.simulate(model, 0.0, 5000, key=key)[1] if ys is None else ys
        found = quietly(jb.EnKF(gross_error=4), model, ys, MEMBERS, key).status
        return int(found.lost), int(found.wide)

    def storms(x, key):
        return 100.0 * (jax.random.uniform(key) < 0.01).astype(x.dtype)

    assert status(walk(1.0), np.where(np.arange(200) % 20 == 10, 1e4, YS)) == (-1, -1)
    assert status(jb.Model(walk(0.1).dynamics, jb.StudentTObservation(identity, scale=1, df=1))) == (-1, -1)
    assert status(jb.Model(jb.Dynamics(storms), jb.GaussianObservation(identity, std=0.01))) == (-1, -1)


def test_doubts_go_on_as_in_one_longer_run(key, tmp_path):
    arguments, options = (jb.ETKF(), walk(0.02)), {"key": key, "checkpoint": tmp_path, "progress": False}
    with pytest.warns(jb.ReliabilityWarning, match="lost the signal"):
        whole = jb.assimilate(*arguments, YS, MEMBERS, key=key)
    early = int(whole.status.lost) - 1
    first = jb.stream(*arguments, YS[:early], MEMBERS, **options)
    assert first.status.trusted
    for go_on in (
        lambda: jb.assimilate(*arguments, YS[early:], first.state, key=key),
        lambda: jb.stream(*arguments, YS, MEMBERS, **options),
        lambda: jb.predict(walk(1.0), whole.state, 3, key=key),
    ):
        with pytest.warns(jb.ReliabilityWarning, match=f"lost the signal by cycle {early + 1}"):
            assert not go_on().status.trusted
    afresh = jb.State(whole.state.ensemble, None, None, whole.state.cycle)
    assert jb.predict(walk(1.0), afresh, 3, key=key).status.trusted


@pytest.mark.slow
def test_a_forecast_from_depleted_members_names_them(key):
    model = jb.Model(jb.GaussianDynamics(identity, std=0), jb.GaussianObservation(lambda x: x["rate"], std=0.01))
    now = quietly(jb.ParticleFilter(), model, [0.5, 0.5], {"rate": np.linspace(-10, 10, 100)}, key)
    with pytest.warns(jb.ReliabilityWarning) as seen:
        jb.predict(model, now.state, 3, key=key)
    assert "collapsed, first at cycle 0" in str(seen[0].message) and "x['rate']" in str(seen[1].message)


@pytest.mark.slow
def test_a_state_built_by_hand_is_a_carry_and_a_batch(key):
    def cycle(state, y):
        result = jb.assimilate(jb.ETKF(), walk(1.0), y[None], state, key=key)
        return result.state, result.mean[0]

    def run(state):
        return jax.lax.scan(cycle, state, jnp.asarray(YS[:5]))[1]

    wanted, both = jb.assimilate(jb.ETKF(), walk(1.0), YS[:5], MEMBERS, key=key).mean, jnp.stack([MEMBERS, MEMBERS])
    assert_same(jax.vmap(run)(jb.State(both, None, None, jnp.zeros(2, jnp.int32)))[1], wanted, atol=1e-4)
    shared = jax.vmap(run, (jb.State(0, None, None, None),))(jb.State(both, None, None, jnp.int32(0)))
    assert_same(shared[1], wanted, atol=1e-4)


def test_a_result_pickled_without_the_newer_fields_goes_on(key):
    result = jb.assimilate(jb.ETKF(), walk(1.0), YS, MEMBERS, key=key)
    wanted = jb.predict(walk(1.0), result.state, 3, key=key).mean
    for part, names in (
        (result.state, ["_history"]),
        (
            result.status,
            ["lost", "wide", "truncated", "undersampled", "curved", "strayed", "overshot", "jagged", "_notes"],
        ),
    ):
        for name in names:
            del part.__dict__[name]
    old = pickle.loads(pickle.dumps(result))
    assert old.status.trusted and not old.status.warnings
    assert_same(jb.predict(walk(1.0), old.state, 3, key=key).mean, wanted)
    assert jb.assimilate(jb.ETKF(), walk(1.0), YS[-1:], old.state, key=key).status.trusted


def test_a_lost_run_does_not_blame_its_dtype():
    def status(lost):
        return jb.Status(np.int32(-1), np.int32(0), coarse=np.int32(9), lost=np.int32(lost))

    assert ["float32" in message for message in status(5).warnings] == [False]
    assert ["float32" in message for message in status(20).warnings] == [False, True]


@pytest.mark.slow
def test_a_band_beyond_the_members_warns(key, rng):
    members, model = rng.normal(size=(20, 2000)), walk(0)
    low, high = jb.predict(model, members, 1, key=key, quantiles=(0.05, 0.95)).quantiles[0]
    assert abs((norm.cdf(high) - norm.cdf(low)).mean() - 0.9) < 0.01
    assert jb.predict(model, members, 1, key=key, quantiles=(0, 1)).status.trusted
    for call in (
        lambda **options: jb.predict(model, members, 1, **options),
        lambda **options: jb.assimilate(jb.ETKF(), walk(1.0), YS[:5], members[:, 0], **options),
    ):
        with pytest.warns(jb.ReliabilityWarning, match="at least 159 members"):
            assert not call(key=key, quantiles=(0.005, 0.995)).status.trusted


def test_a_weighted_band_reaches_beyond_the_effective_members(rng):
    members, exact = rng.normal(0, 40, 1000), norm.ppf([0.005, 0.995])
    log_weights = jnp.asarray(-(members**2) / 2)
    assert jb.weights.effective_size(log_weights) < 50
    band = jb.weights.quantiles(jnp.asarray(members)[:, None], [0.005, 0.995], log_weights)
    np.testing.assert_allclose(band[:, 0], exact, atol=0.4)


@pytest.mark.slow
def test_one_wild_value_is_doubted_at_once_if_it_drags_the_members(key):
    ys = np.append(YS[:9], -9999)
    dragged = quietly(jb.ETKF(), walk(1.0), ys, MEMBERS, key)
    assert dragged.mean[-1] < -1000 and dragged.status.lost == 9
    spared = quietly(jb.ETKF(gross_error=4), walk(1.0), ys, MEMBERS, key)
    assert abs(spared.mean[-1] - YS[8]) < 1 and spared.status.trusted


@pytest.mark.slow
def test_a_jump_that_moves_a_constant_is_doubted(key, rng):
    model = jb.Model(
        jb.GaussianDynamics(lambda x: x.at[1].add(x[0]), std=0), jb.GaussianObservation(lambda x: x[1], std=0.3)
    )
    starts = rng.normal(size=(200, 2)) * np.array([[[1, 0.1]], [[1e-3, 1]]])
    run = jax.vmap(lambda start: jb.assimilate(jb.EnKF(follow_jumps=True), model, [7.0], start, key=key))
    found = run(starts)
    # In the second run the constant has no part in the jump.
    assert (found.diagnostics["widening"] > 1).all() and found.status.collapsed.tolist() == [0, -1]


@pytest.mark.parametrize("lag", [pytest.param(1, marks=pytest.mark.long), None])
@pytest.mark.slow
def test_a_smoother_that_contradicts_a_reading_at_its_limit_is_doubted(lag, key):
    model = jb.Model(
        jb.GaussianDynamics(lambda x: 0.95 * x, std=1.5), jb.GaussianObservation(identity, std=0.2, limits=(0, None))
    )
    run = jax.vmap(lambda ys: jb.smooth(jb.ETKF(), model, ys, MEMBERS, key=key, lag=lag))
    past = run(jnp.array([[2, 0, 0, 6, 4, 3], [2, 0, 0, 1, 2, 3.0]]))
    # The gauge read 0 in cycle 2, with a noise of 0.2.
    assert past.mean[0, 2] > 0.6 and past.mean[1, 2] < 0 and past.status.overshot.tolist() == [2, -1]
