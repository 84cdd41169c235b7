import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_near, assert_same, identity, kalman, linear_problem, lorenz96_problem, ring, rts, some_slow

import jensbf as jb

WRAPPED = {
    "ETKF": jb.ETKF(),
    "EnKF": jb.EnKF(),
    "LETKF": jb.LETKF(jb.Localization(np.zeros(3), np.zeros(2), 1.0)),
    "Hybrid": jb.HybridBridge(),
}


@pytest.fixture
def always_looking(monkeypatch):
    """Linear problems would otherwise skip every pass."""
    monkeypatch.setattr("jensbf.filters._look_back._constants.NEARLY_LINEAR", -1.0)
    monkeypatch.setattr("jensbf.filters._look_back._constants.PER_PASS", 1e-12)


@pytest.mark.parametrize("name", some_slow(["ETKF", "LETKF"], "ETKF"))
def test_its_passes_are_the_kalman_filter_under_model_noise_and_gaps(name, always_looking, key, rng):
    model, ys, exact = linear_problem()
    result = jb.assimilate(jb.LookBack(WRAPPED[name], lag=3), model, ys, rng.normal(size=(1500, 3)), key=key)
    mean, std, log_likelihood = kalman(ys, *exact)
    assert result.diagnostics["model_runs"].max() >= 10
    assert_near(result, mean, std)
    np.testing.assert_allclose(result.log_likelihood, log_likelihood, atol=0.2)


@pytest.mark.long
@pytest.mark.parametrize("name", ["EnKF", "Hybrid"])
def test_a_linear_problem_costs_one_run_a_cycle_and_smooths_exactly(name, key, rng):
    model, ys, exact = linear_problem()
    past = jb.smooth(jb.LookBack(WRAPPED[name]), model, ys, rng.normal(size=(1500, 3)), key=key)
    assert past.filtered.diagnostics["model_runs"].sum() == len(ys) + 1  # The gap's cycle is run twice.
    assert_near(past.filtered, *list(kalman(ys, *exact))[:2])
    assert_near(past, *rts(ys, *exact))


@pytest.mark.slow
def test_inputs_pytrees_bounds_a_simulator_and_a_checkpoint(key, rng, tmp_path):
    calls = []

    def step(x, u):
        assert (x["n"] >= 0).all()
        calls.append(u[0])
        return {"n": 2 * np.sqrt(x["n"]) * (1.2 + np.sin(2 * x["n"])) + u / 10}

    model = jb.Model(
        jb.GaussianDynamics(jb.external(step, batched=True), std=0.05),
        jb.GaussianObservation(lambda x, u: x["n"], std=0.2),
        observed_at_start=True,
    )
    ys, start = np.array([1.0, 4.2, np.nan, 6, 4, 7]), {"n": rng.uniform(0.5, 1.5, 20)}

    def run(cycles, call=jb.assimilate, **options):
        options |= {
            "key": key,
            "inputs": np.arange(cycles * 1.0),
            "constrain": lambda x, u: {"n": jnp.maximum(x["n"], 0)},
        }
        return call(jb.LookBack(jb.ETKF()), model, ys[:cycles], start, **options)

    whole = run(6)
    assert whole.diagnostics["model_runs"].sum() == len(calls) > 10 and set(calls) == {1, 2, 3, 4, 5}
    assert_same(run(4).mean["n"], whole.mean["n"][:4])
    for cycles in (3, 6):
        resumed = run(cycles, jb.stream, chunk=3, checkpoint=tmp_path, progress=False)
    assert_same(resumed.mean, whole.mean)


@pytest.mark.long
def test_devices_accelerators_sweeps_and_tuning(key):
    _, ys, ensemble = lorenz96_problem(size=16, cycles=4)
    model = jb.Model(
        jb.GaussianDynamics(jb.models.Lorenz96(steps=4), std=0.1), jb.GaussianObservation(identity, std=0.7)
    )
    filter = jb.LookBack(jb.LETKF(ring(16), inflation=1.02))

    def run(x, **options):
        return jb.assimilate(filter, model, ys[:2], x, key=key, throw=False, **options)

    plain = run(ensemble)
    assert plain.diagnostics["passes"].max() > 1
    assert_same(run(ensemble, mesh=jax.devices()).mean, plain.mean, atol=2e-2)
    assert jax.export.export(jax.jit(lambda x: run(x).mean), platforms=["cuda", "tpu"])(ensemble).platforms == (
        "cuda",
        "tpu",
    )
    twin = jb.Experiment(model, ensemble[0], cycles=4, members=12, spread=0.3)
    low, high = jb.sweep(filter, twin, grid={"filter.inflation": [1.0, 2.0]}, trials=2, key=key, progress=False)
    assert low.spread < high.spread
    fit = jb.tune(filter, model, ys, ensemble, fit="filter.inflation", steps=2, pairs=1, key=key, progress=False)
    assert fit.filter.filter.inflation == fit.values["filter.inflation"] != filter.filter.inflation


@pytest.mark.long
@pytest.mark.optimised
def test_it_is_far_more_accurate_than_the_filter_it_wraps(key):
    benchmark = jb.benchmarks.get("l96_sparse")
    twin = dataclasses.replace(benchmark.experiment, cycles=400, burn_in=100)
    score = jb.sweep(
        jb.LookBack(benchmark.filters["HybridBridge"].filter), twin, trials=3, batch_size=1, key=key, progress=False
    )[0]
    assert np.median(score.trial_rmse) < 0.52 and 0.9 < np.median(score.trial_spread / score.trial_rmse) < 1.2


def test_what_it_cannot_do_is_refused_with_the_reason(key):
    filter, observation = jb.LookBack(jb.ETKF()), jb.GaussianObservation(identity, std=1)
    with pytest.raises(TypeError, match="`analyze` has no dynamics"):
        jb.analyze(filter, observation, [0.0, 1.0], 0.5, key=key)
    with pytest.raises(TypeError, match="replay and update each member's model noise"):
        jb.assimilate(filter, jb.Model(jb.Dynamics(lambda x, key: x), observation), [0.5], [0.0, 1.0], key=key)
    with pytest.raises(TypeError, match="would replace what EnSBF does"):
        jb.LookBack(jb.EnSBF())
