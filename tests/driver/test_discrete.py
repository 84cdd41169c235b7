import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity, some_long
from scipy import stats

import jensbf as jb

LEVELS, YS = np.array([-1.0, 1.0], np.float32), [1.2, -0.8, np.nan, -1.5, 0.3, 1.1]
FILTERS = {
    "EnSBF": jb.EnSBF(),
    "Euler": jb.EnSBF(sampler="euler", steps=20, diffusion={"regime": 1.0, "x": 150.0}),
    "ParticleFilter": jb.ParticleFilter(threshold=1.0, jitter=1.0),
}


def switch(s, key):
    return {"regime": jnp.where(jax.random.uniform(key) < 0.2, 1 - s["regime"], s["regime"]), "x": 0.5 * s["x"]}


MODEL = jb.Model(jb.Dynamics(switch), jb.GaussianObservation(lambda s: jnp.asarray(LEVELS)[s["regime"]], std=1))
START = {"regime": np.arange(2000) % 2, "x": np.arange(2000) // 2}


def forward_backward():
    chain = np.array([[0.8, 0.2], [0.2, 0.8]])
    likelihoods = np.nan_to_num(stats.norm.pdf(np.array(YS)[:, None], LEVELS), nan=1)
    forward, backward = [np.ones(2)], [np.ones(2)]
    for early, late in zip(likelihoods, likelihoods[::-1], strict=True):
        forward.append(forward[-1] @ chain * early)
        backward.append(chain @ (late * backward[-1]))
    return [each[:, 1] / each.sum(1) for each in (np.array(forward[1:]), np.array(forward[1:]) * backward[-2::-1])]


@pytest.mark.long
@pytest.mark.parametrize("name", some_long(FILTERS, "EnSBF"))
def test_an_integer_leaf_indexes_a_table_and_is_never_blurred(name, key):
    past = jb.smooth(FILTERS[name], MODEL, YS, START, key=key)
    end = past.filtered.state.ensemble
    assert end["regime"].dtype == np.int32 and set(end["regime"].tolist()) == {0, 1} and end["x"].dtype == np.float32
    np.testing.assert_allclose([past.filtered.mean["regime"], past.mean["regime"]], forward_backward(), atol=0.06)


def test_free_runs_keep_integers(key):
    truth, _ = jb.simulate(MODEL, {"regime": 0, "x": 1}, 30, key=key)
    assert truth["regime"].dtype == jb.forecast(MODEL.dynamics, START, key=key)["regime"].dtype == np.int32
    assert truth["x"][0] == 0.5
    ahead = jb.predict(MODEL, {"regime": np.zeros(2000, int), "x": np.zeros(2000)}, 2, key=key)
    np.testing.assert_allclose(ahead.mean["regime"], [0.2, 0.32], atol=0.03)


def test_a_filter_that_must_blur_says_so(key):
    with pytest.raises(TypeError, match=r"ETKF moves members by real amounts.*x\['regime'\]"):
        jb.assimilate(jb.ETKF(), MODEL, YS, START, key=key)
    still = jb.Model(jb.GaussianDynamics(identity, std=0), jb.GaussianObservation(identity, std=1))
    with pytest.warns(jb.ReliabilityWarning, match="cannot keep x an integer"):
        assert jb.assimilate(jb.ETKF(), still, [1.0], [0, 1, 2], key=key).std[0] == pytest.approx(0.5**0.5)


def test_a_count_beyond_float32_is_reported(key):
    with pytest.warns(jb.ReliabilityWarning, match="count them exactly"):
        jb.forecast(jb.Dynamics(lambda n, key: n - 1), np.full(4, 60_000_001), key=key)


@pytest.mark.parametrize("filter", [jb.ParticleFilter(jitter={"a": 0, "b": 1}), jb.EnSBF(diffusion={"a": 0, "b": 1})])
def test_a_leaf_can_be_spared_the_blur(filter, key, rng):
    forecast = {name: rng.normal(size=300).astype(np.float32) for name in "ab"}
    posterior = jb.analyze(filter, jb.GaussianObservation(lambda x: x["a"] + x["b"], std=1), forecast, 1.0, key=key)
    assert np.isin(posterior["a"], forecast["a"]).all() and not np.isin(posterior["b"], forecast["b"]).all()
