import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity, some_slow
from scipy import stats

import jensbf as jb

NEAR = jb.Localization({"cover": np.arange(2), "free": np.arange(2)}, np.arange(2), 2)
FILTERS = {
    "ETKF": jb.ETKF(inflation=1.1),
    "EnSBF": jb.EnSBF(),
    "ParticleFilter": jb.ParticleFilter(jitter=1.0),
    "HybridBridge": jb.HybridBridge(NEAR),
    "LookBack": jb.LookBack(jb.ETKF()),
}


def guarded(cover):
    return jnp.where((cover >= 0) & (cover <= 1), cover, jnp.nan)


MODEL = jb.Model(
    jb.GaussianDynamics(lambda x: x | {"cover": guarded(x["cover"]) ** 1.5 + 0.1 * x["free"]}, std=0.2),
    jb.GaussianObservation(lambda x: guarded(x["cover"]), std=0.2),
    bounds={"cover": (0, 1)},
)


def start(rng, size=300):
    return {"cover": rng.random((size, 2)), "free": rng.normal(size=(size, 2))}


@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.long if name in ("ETKF", "EnSBF") else pytest.mark.long) for name in FILTERS],
)
def test_nothing_leaves_the_bounds_and_zeros_survive(name, key, rng):
    truth, ys = jb.simulate(MODEL, {"cover": np.array([0.1, 0.9]), "free": np.array([-1.0, 1.0])}, 15, key=key)
    options = {"key": key, "quantiles": (0, 0.5, 1)}
    past = jb.smooth(FILTERS[name], MODEL, ys, start(rng), **options)
    ahead = jb.predict(MODEL, past.filtered.state, 3, **options)
    for cover in (truth["cover"], *(each.quantiles["cover"] for each in (past, past.filtered, ahead))):
        assert cover.min() == 0 and cover.max() == 1
    assert past.quantiles["free"].min() < 0 and jb.metrics.rmse(past.mean["cover"], truth["cover"]).mean() < 0.15


@pytest.mark.long
def test_an_update_near_a_bound_is_not_biased_as_a_clip_is(key):
    members, ys = np.maximum(stats.norm(0.2, 1).ppf((np.arange(500) + 0.5) / 500), 0), [-0.5, 0.3, 2.0]
    weights = stats.norm.pdf(np.array(ys)[:, None], members, 0.6)
    weights /= weights.sum(1, keepdims=True)
    observation = jb.GaussianObservation(identity, std=0.6)
    run = jax.vmap(lambda y: jb.analyze(jb.ETKF(), observation, members, y, key=key, bounds=(0, None)))
    found = np.asarray(run(np.array(ys)))
    np.testing.assert_allclose(found.mean(1), weights @ members, rtol=0.06, atol=0.02)
    np.testing.assert_allclose((found == 0).mean(1), weights @ (members == 0), atol=0.08)


@pytest.mark.parametrize("name", some_slow(["EnSBF", "HybridBridge"], mark=pytest.mark.long))
def test_far_bounds_change_nothing(name, key, rng):
    parts = jb.GaussianDynamics(lambda x: 0.9 * x, std=0.5), jb.GaussianObservation(identity, std=1)
    filter, ys, members = getattr(jb, name)(), rng.normal(size=(10, 2)), rng.normal(size=(100, 2))
    free, bounded = (jb.smooth(filter, jb.Model(*parts, bounds=b), ys, members, key=key) for b in (None, (-20, 20)))
    np.testing.assert_allclose([bounded.mean, bounded.std], [free.mean, free.std], atol=1e-4)
    np.testing.assert_allclose(bounded.filtered.log_likelihood, free.filtered.log_likelihood, atol=1e-4)


@pytest.mark.slow
def test_a_bounded_run_resumes_from_its_checkpoint_and_refuses_other_bounds(key, rng, tmp_path):
    members, ys, filter = start(rng), rng.random((6, 2)), jb.ParticleFilter()
    options = {"key": key, "checkpoint": tmp_path / "run", "chunk": 2, "progress": False}
    jb.stream(filter, MODEL, ys[:4], members, **options)
    with pytest.raises(jb.CheckpointError):
        jb.stream(filter, jb.Model(MODEL.dynamics, MODEL.observation, bounds=(-9, 9)), ys, members, **options)
    resumed, whole = (
        jb.stream(filter, MODEL, ys, members, **options),
        jb.assimilate(filter, MODEL, ys, members, key=key),
    )
    np.testing.assert_allclose(resumed.mean["cover"], whole.mean["cover"], atol=1e-6)


def test_bad_bounds_and_a_start_outside_them_are_named(key, rng):
    parts, members = (MODEL.dynamics, MODEL.observation), start(rng)
    with pytest.raises(ValueError, match="low end below its high end"):
        jb.Model(*parts, bounds=(1, 0))
    with pytest.raises(TypeError, match="expected a pair"):
        jb.Model(*parts, bounds={"cover": 0})
    with pytest.raises(ValueError, match="got the leaf 'covre'"):
        jb.assimilate(jb.ETKF(), jb.Model(*parts, bounds={"covre": (0, 1)}), [[0, 0]], members, key=key)
    members["cover"][7, 1] = -0.25
    with pytest.raises(ValueError, match=r"before cycle 0, member 7 has x\['cover'\]\[1\] = -0.25"):
        jb.assimilate(jb.ETKF(), MODEL, [[0, 0]], members, key=key)


@pytest.mark.long
def test_a_constant_that_is_pressed_against_its_bound_is_doubted(key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, std=0), jb.GaussianObservation(identity, std=0.3), bounds=(0, 1))
    noise, members = 0.3 * rng.normal(size=300), rng.random(200)
    assert jb.assimilate(jb.ETKF(), model, 0.5 + noise, members, key=key).status.trusted
    with pytest.warns(jb.ReliabilityWarning, match="pressed against"):
        jb.assimilate(jb.ETKF(), model, noise, members, key=key)
