"""Failures name their cause, and a finite answer that cannot be trusted says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_same, identity

import jensbf as jb
from jensbf._base.doubts import depleted

WALK = jb.Model(jb.GaussianDynamics(identity, std=0.1), jb.GaussianObservation(identity, std=1))


@pytest.mark.slow
def test_collapsed_weights_warn_or_under_jit_show_in_the_status(key, rng):
    def run(ensemble):
        return jb.assimilate(jb.ParticleFilter(), WALK, [np.nan, 0.0, 0.1], ensemble, key=key, throw=False).status

    diffuse = rng.normal(0, 1000, 500)
    with pytest.warns(jb.ReliabilityWarning, match="collapsed, first at cycle 1"):
        run(diffuse)
    statuses = jax.jit(jax.vmap(run))(jnp.stack([diffuse, diffuse / 1000]))
    assert statuses.collapsed.tolist() == [1, -1] and statuses.trusted.tolist() == [False, True]


def test_a_parameter_left_with_few_values_warns(key, rng):
    model = jb.Model(
        jb.GaussianDynamics(lambda x: x | {"x": 0 * x["x"]}, std={"rate": 0, "x": 1}),
        jb.GaussianObservation(lambda x: x["x"], std=0.3),
    )
    with pytest.warns(jb.ReliabilityWarning, match=r"x\['rate'\] with a handful of distinct values"):
        result = jb.assimilate(
            jb.ParticleFilter(), model, np.zeros(300), {"rate": rng.normal(size=200), "x": np.zeros(200)}, key=key
        )
    assert result.ess.min() > 20 and len(np.unique(result.state.ensemble["rate"])) <= 10


def test_many_values_are_few_if_most_members_share_a_handful(rng):
    start = rng.normal(size=1000)
    clumped = np.r_[np.repeat(start[:4], 225), start[900:]]
    ends = {"clumped": clumped, "on a bound": np.maximum(start, 0.5), "in pairs": np.repeat(start[:500], 2)}
    for judge in (depleted, jax.jit(depleted)):
        assert [name for name, end in ends.items() if judge(start, end) == 0] == ["clumped"]


def test_nan_inputs_and_zero_noise_are_named(key):
    model = jb.Model(
        jb.GaussianDynamics(lambda x, u: x + u["dt"], std=0.1),
        jb.GaussianObservation(lambda x, u: x, std=lambda u: u["error"]),
    )

    def run(dt, error):
        return jb.assimilate(
            jb.EnKF(), model, [1, None, 2], [0.0, 1.0, 2.0], key=key, inputs={"dt": dt, "error": error}
        )

    with pytest.raises(jb.DivergenceError, match=r"cycle 0.*`inputs\['dt'\]` holds NaN"):
        run([np.nan, 1, 1], [1.0, 1, 1])
    with pytest.raises(jb.DivergenceError, match="cycle 2.*noise level .* is zero"):
        run([1.0, 1, 1], [1.0, 1, 0])
    assert run([1.0, 1, 1], [1, np.nan, 1]).status.trusted


@pytest.mark.parametrize("stage", ["forecast", "observation"])
def test_a_member_out_of_bounds_is_named_with_its_leaf(stage, key, rng):
    def root(x):
        return x["level"] + jnp.sqrt(x["rate"])

    ensemble = {"level": rng.normal(size=50), "rate": rng.uniform(0, 1, 50)}
    ensemble["rate"][37] = -0.01
    step = (lambda x: x | {"level": root(x)}) if stage == "forecast" else identity
    model = jb.Model(jb.GaussianDynamics(step, std=0), jb.Likelihood(lambda y, x: -((y - root(x)) ** 2)))
    with pytest.raises(jb.DivergenceError, match=rf"{stage} stage. It was member 37.*x\['rate'\] = -0.01"):
        jb.assimilate(jb.ParticleFilter(), model, [0.0], ensemble, key=key)


def test_impossible_data_has_no_likelihood(key, rng):
    box = jb.Model(WALK.dynamics, jb.Likelihood(lambda y, x: jnp.where(abs(y - x) < 1, 0.0, -jnp.inf)))
    result = jb.assimilate(jb.ParticleFilter(), box, [0, 50, 0], rng.normal(size=100), key=key, throw=False)
    assert np.isfinite(result.log_likelihood[0]) and result.log_likelihood.sum() == -np.inf
    assert "impossible" in result.status.message and np.isnan(result.mean[1:]).all()


@pytest.mark.parametrize("garbage", [False, True])
def test_a_swallowed_error_still_leaves_nan_and_a_failed_status(garbage, key, monkeypatch):
    monkeypatch.setattr("jensbf._base.status._raise_on_host", lambda status: np.full(np.shape(status.code), garbage))
    # Its compiled form has the true callback.
    monkeypatch.setattr("jensbf._base.status._raised", jb._base.status._raised.__wrapped__)
    model = jb.Model(jb.GaussianDynamics(jnp.log, std=0), WALK.observation)
    result = jax.jit(lambda x: jb.assimilate(jb.EnKF(), model, [None] * 3, x, key=key))(jnp.array([0.5, 0.6]))
    assert np.isnan(result.mean[1:]).all() and (result.status.stage, result.status.cycle) == ("forecast", 1)


def test_other_generators_stream_like_they_assimilate():
    arguments, key = (jb.EnKF(), WALK, np.arange(5.0), [0.0, 1.0, 2.0]), jax.random.key(0, impl="unsafe_rbg")
    assert_same(jb.stream(*arguments, key=key, chunk=2, progress=False), jb.assimilate(*arguments, key=key))
