"""The conventions of docs/conventions.md."""

import subprocess
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import assert_same, every_filter, identity, kalman, lorenz96_problem, nile_model, some_long

import jensbf as jb

# A dozen members keep these quick, and their weights do collapse.
pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed", "ignore:Resampling has left")

FILTERS = every_filter()


@pytest.mark.parametrize("name", some_long(FILTERS, "EnSBF", "LocalHybrid"))
def test_gaps_resuming_and_outliers(name, key):
    model, ys, ensemble = lorenz96_problem()
    filter = FILTERS[name]
    whole = jb.assimilate(filter, model, ys, ensemble, key=key)
    assert whole.mean.shape == whole.std.shape == whole.innovation.shape == (6, 8)
    assert whole.log_likelihood[3] == 0 and (np.delete(whole.log_likelihood, 3) < 0).all()
    np.testing.assert_allclose(whole.mean[3], whole.forecast_mean[3], atol=1e-6)
    np.testing.assert_allclose(whole.innovation, ys - whole.forecast_mean, atol=1e-5)
    assert ((whole.ess >= 1) & (whole.ess <= 12.001)).all()

    state, parts = ensemble, []
    for cycle in range(6):
        part = jb.assimilate(filter, model, ys[cycle : cycle + 1], state, key=key)
        state = part.state
        parts.append((part.mean, part.log_likelihood))
    assert_same(state, whole.state)
    assert_same(jax.tree.map(lambda *rows: np.concatenate(rows), *parts), (whole.mean, whole.log_likelihood))

    ys[-1, 2] += 700
    with warnings.catch_warnings(action="ignore", category=jb.ReliabilityWarning):
        wild = jb.assimilate(filter, model, ys, ensemble, key=key)
    assert abs(wild.mean[-1] - whole.mean[-1]).max() < 30 or not wild.status.trusted
    assert all(np.isfinite(values).all() for values in (wild.mean, wild.std, wild.log_likelihood, wild.ess))


@pytest.mark.parametrize("name", some_long(["EnSBF", "LocalEnSBF", "LocalHybrid", "ParticleFilter", "EnKF"], "EnSBF"))
def test_plain_jit_and_vmap_match_a_direct_call(name, key):
    model, ys, ensemble = lorenz96_problem(cycles=4)
    keys = jax.random.split(key, 2)

    def run(filter, model, ys, key):
        return jb.assimilate(filter, model, ys, ensemble, key=key).mean

    batch = jax.jit(jax.vmap(run, (None, None, 0, 0)))(FILTERS[name], model, jnp.stack([ys, ys[::-1]]), keys)
    np.testing.assert_allclose(batch[1], run(FILTERS[name], model, ys[::-1], keys[1]), atol=2e-3)


@pytest.mark.slow
def test_changed_numbers_do_not_recompile_and_can_be_vmapped(key, compilations):
    def run(value):
        model = jb.Model(
            jb.GaussianDynamics(jb.models.Sine(amplitude=value), std=value),
            jb.GaussianObservation(lambda x: x, std=value),
        )
        filter = jb.EnSBF(sampler="euler", steps=4, temperature=value, diffusion=value)
        return jb.assimilate(filter, model, [0.5, 1.0], np.linspace(-1, 1, 8), key=key).mean

    first = run(1)
    compiling = len(compilations)
    second = run(2.0)
    assert len(compilations) == compiling > 0
    np.testing.assert_allclose(jax.vmap(run)(jnp.array([1.0, 2.0])), [first, second], atol=1e-4)


def test_pytree_state_equals_its_flat_form(key, rng):
    flat = rng.normal(size=(20, 7))
    ys = rng.normal(size=(4, 2, 3))
    tree_model = jb.Model(
        jb.GaussianDynamics(lambda x: {"a": x["a"], "field": 0.5 * x["field"] + x["a"]}, std={"a": 0.0, "field": 0.3}),
        jb.GaussianObservation(lambda x: x["field"], std=1),
    )
    flat_model = jb.Model(
        jb.GaussianDynamics(lambda x: x.at[1:].set(0.5 * x[1:] + x[0]), std=[0] + [0.3] * 6),
        jb.GaussianObservation(lambda x: x[1:], std=1),
    )
    ensemble = {"a": flat[:, 0], "field": flat[:, 1:].reshape(20, 2, 3)}
    tree = jb.assimilate(jb.ETKF(), tree_model, ys, ensemble, key=key, save=["ensemble", "forecast"])
    plain = jb.assimilate(jb.ETKF(), flat_model, ys.reshape(4, 6), flat, key=key, save=lambda step: step.ensemble[:, 0])
    np.testing.assert_allclose(tree.mean["field"].reshape(4, 6), plain.mean[:, 1:], atol=1e-5)
    np.testing.assert_allclose(tree.saved["ensemble"]["a"], plain.saved, atol=1e-5)
    np.testing.assert_allclose(tree.saved["forecast"]["a"].mean(1), tree.forecast_mean["a"], atol=1e-5)
    assert tree.state.ensemble["field"].shape == (20, 2, 3)


def test_inputs_drive_controls_sensors_and_noise(key, rng):
    inputs = {"push": rng.normal(size=5), "sensor": np.array([0, 1, 1, 0, 1]), "noise": rng.uniform(0.5, 2, 5)}
    model = jb.Model(
        jb.GaussianDynamics(lambda x, u: x + u["push"], std=0),
        jb.GaussianObservation(lambda x, u: x[u["sensor"]], std=lambda u: u["noise"]),
    )
    ensemble, ys = rng.normal(size=(10, 2)), rng.normal(size=5)
    result = jb.assimilate(jb.ETKF(), model, ys, ensemble, key=key, inputs=inputs)
    mean, cov = ensemble.mean(0), np.cov(ensemble.T)
    for y, push, sensor, noise in zip(ys, *inputs.values(), strict=True):
        gain = cov[sensor] / (cov[sensor, sensor] + noise**2)
        mean = mean + push + gain * (y - mean[sensor] - push)
        cov = cov - np.outer(gain, cov[sensor])
    np.testing.assert_allclose(result.mean[-1], mean, atol=1e-4)


def test_first_cycle_forecasts_before_it_assimilates(key):
    model = jb.Model(jb.GaussianDynamics(lambda x: 2 * x, std=0), jb.GaussianObservation(identity, std=1))
    result = jb.assimilate(jb.ETKF(), model, [5.0], [[1.0], [2.0], [3.0]], key=key)
    one = np.eye(1)
    assert_same(
        (result.mean, result.std, result.log_likelihood),
        list(kalman([np.array([5.0])], np.array([2.0]), one, 2 * one, 0, one, one)),
        atol=1e-5,
    )


@pytest.mark.slow
def test_ordinary_containers_give_the_same_result(key):
    ensemble = np.arange(900, 1100, 10)[:, None]
    clean = jnp.array([[1120.0], [jnp.nan], [963.0]])
    expected = jb.assimilate(jb.EnSBF(), nile_model(), clean, jnp.asarray(ensemble, float), key=key).mean
    for ys in (
        [1120, None, 963],
        [[1120], [np.nan], [963]],
        [1120, pd.NA, 963],
        np.ma.array([1120, -1, 963], mask=[0, 1, 0]),
        pd.Series([1120, pd.NA, 963], dtype="Int64"),
        pd.DataFrame({"flow": [1120, pd.NA, 963]}),
    ):
        for members in (ensemble, ensemble.tolist(), pd.DataFrame(ensemble)):
            assert_same(jb.assimilate(jb.EnSBF(), nile_model(), ys, members, key=jax.random.PRNGKey(0)).mean, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", some_long(["EnSBF", "LocalHybrid", "LocalEnSBF"], "EnSBF"))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dtype_follows_the_ensemble(name, dtype, key):
    with jax.enable_x64():
        model, ys, ensemble = lorenz96_problem()
        result = jb.assimilate(every_filter()[name], model, ys, np.asarray(ensemble, dtype), key=key)
    assert {leaf.dtype for leaf in jax.tree.leaves(eqx.filter(result, eqx.is_inexact_array))} == {np.dtype(dtype)}


def test_constraint_holds_in_every_cycle(key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, std=1), jb.GaussianObservation(identity, std=0.5))
    result = jb.assimilate(
        jb.EnKF(), model, [-1, np.nan, 0], rng.normal(size=50), key=key, constrain=jnp.abs, save="ensemble"
    )
    assert result.saved["ensemble"].min() >= 0
    np.testing.assert_allclose(result.mean, result.saved["ensemble"].mean(1), atol=1e-6)


@pytest.mark.long
def test_a_parameter_in_the_state_is_estimated(key, rng):
    def step(x):
        return {"x": jb.models.Lorenz96(forcing=x["forcing"])(x["x"]), "forcing": x["forcing"]}

    model = jb.Model(
        jb.GaussianDynamics(step, std={"x": 0.05, "forcing": 0}), jb.GaussianObservation(lambda x: x["x"], std=0.5)
    )
    start = 3 * rng.normal(size=8)
    _, ys = jb.simulate(model, {"x": start, "forcing": 8.0}, cycles=300, key=key)
    ensemble = {"x": start + rng.normal(size=(60, 8)), "forcing": 5 + 2 * rng.normal(size=60)}
    assert abs(jb.assimilate(jb.HybridBridge(), model, ys, ensemble, key=key).mean["forcing"][-1] - 8) < 0.25


def test_simulate_draws_the_stated_noise_and_shares_none_with_the_filter(key):
    cov = np.array([[1.0, 0.6], [0.6, 2.0]])
    model = jb.Model(
        jb.GaussianDynamics(jnp.zeros_like, cov=cov), jb.GaussianObservation(identity, cov=cov[::-1, ::-1])
    )
    truth, ys = jb.simulate(model, (0, 0), cycles=8000, key=key)
    np.testing.assert_allclose(np.cov(truth.T), cov, atol=0.1)
    np.testing.assert_allclose(np.cov((ys - truth).T), cov[::-1, ::-1], atol=0.1)
    members = jb.assimilate(jb.EnKF(), model, ys, np.zeros((3, 2)), key=key, save="forecast").saved["forecast"]
    assert abs(np.corrcoef(members[:, 0, 0], truth[:, 0])[0, 1]) < 0.05


@pytest.mark.long
def test_importing_changes_no_setting_and_leaves_matplotlib_out():
    code = (
        "import sys, jax, equinox, optax; before = dict(jax.config.values); import jensbf; "
        "print(before == {name: jax.config.values[name] for name in before}, 'matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "False"]
