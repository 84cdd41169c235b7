import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import (
    assert_near,
    assert_same,
    every_filter,
    grid_smoother,
    identity,
    kalman,
    linear_problem,
    lorenz96_problem,
    rts,
    some_long,
)

import jensbf as jb

EVERYWHERE = jb.Localization(np.zeros(3), np.zeros(2), 1.0)
FILTERS = {
    "EnSBF": jb.EnSBF(),
    "EnSBF-I": jb.EnSBF(proposal="optimal"),
    "Euler": jb.EnSBF(sampler="euler", steps=30, diffusion=0.7),
    "ParticleFilter": jb.ParticleFilter(),
    "EnKF": jb.EnKF(),
    "ETKF": jb.ETKF(rotate=True),
    "LETKF": jb.LETKF(EVERYWHERE),
    "Hybrid": jb.HybridBridge(split=0.5),
}


@pytest.mark.optimised
@pytest.mark.parametrize("name", some_long(FILTERS, "ParticleFilter", "ETKF"))
def test_every_smoother_converges_to_rauch_tung_striebel(name, key, rng):
    model, ys, exact = linear_problem()
    # With 2000 members, resampling noise alone passes the limit on about one key in eight.
    members = 10_000 if name in ("EnSBF", "EnSBF-I", "ParticleFilter") else 2000
    assert_near(
        jb.smooth(FILTERS[name], model, ys, rng.normal(size=(members, 3)), key=key),
        *rts(ys, *exact),
        within=0.1,
        spread_within=0.05,
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["ParticleFilter", "EnKF"])
def test_a_fixed_lag_uses_exactly_that_many_later_cycles(name, key, rng):
    model, ys, exact = linear_problem()
    ensemble = rng.normal(size=(2000, 3))
    lagged = jb.smooth(FILTERS[name], model, ys, ensemble, key=key, lag=2)
    mean, std = np.array([np.array(rts(ys[: j + 3], *exact))[:, j] for j in range(12)]).swapaxes(0, 1)
    assert_near(lagged, mean, std, within=0.1)
    # These are other programs, whose rounding may resample another member. One cycle more or less moves far more.
    rounding = 5e-3 if name == "ParticleFilter" else 1e-5
    assert_same(
        lagged.mean[3], jb.smooth(FILTERS[name], model, ys[:6], ensemble, key=key).mean[3], atol=max(rounding, 1e-4)
    )
    assert_same(jb.smooth(FILTERS[name], model, ys, ensemble, key=key, lag=0).mean, lagged.filtered.mean, atol=rounding)


@pytest.mark.slow
def test_a_fixed_lag_keeps_no_ensemble_for_each_cycle(key):
    model, _, _ = linear_problem()
    run = jax.jit(lambda ys, x: jb.smooth(jb.EnKF(), model, ys, x, key=key, lag=3, throw=False).mean)
    memory = run.lower(jnp.zeros((5000, 2)), jnp.zeros((1000, 3))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 5000 * 1000 * 3 * 4 / 20


def bend(x, xp=jnp):
    return 0.8 * x + 0.4 * xp.sin(x)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["EnSBF", "ParticleFilter", "ETKF", "own density"])
def test_a_nonlinear_scalar_model_against_a_grid(name, key, rng):
    dynamics = jb.GaussianDynamics(bend, std=0.6)
    if name == "own density":
        dynamics = jb.Dynamics(
            lambda x, key: bend(x) + 0.6 * jax.random.normal(key),
            log_prob=lambda new, x: -0.5 * ((new - bend(x)) / 0.6) ** 2,
        )
    model = jb.Model(dynamics, jb.GaussianObservation(identity, std=0.8))
    ys = np.array(jb.simulate(model, 0.0, 60, key=key)[1])
    ys[20:23] = np.nan
    mean, std = grid_smoother(ys, lambda x: bend(x, np), 0.6, 0.8)
    past = jb.smooth(FILTERS.get(name, jb.ParticleFilter()), model, ys, rng.normal(size=2000), key=key)
    assert (
        max(np.sqrt(np.mean(((found - true) / std) ** 2)) for found, true in ((past.mean, mean), (past.std, std))) < 0.1
    )


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "members"), [("EnSBF", 300), ("ParticleFilter", 300), ("ETKF", 50)])
def test_bands_of_past_present_and_future_cover(name, members, key):
    model, levels = (
        jb.Model(jb.GaussianDynamics(bend, std=0.6), jb.GaussianObservation(identity, std=0.8)),
        (0.05, 0.95),
    )

    def trial(key):
        start = jax.random.normal(key, (members + 1,))
        truth, ys, _ = jb.simulate(model, start[0], 25, key=key, throw=False)
        past = jb.smooth(FILTERS[name], model, ys[:20], start[1:], key=key, quantiles=levels, throw=False)
        ahead = jb.predict(model, past.filtered.state, 5, key=key, quantiles=levels, throw=False)
        pairs = ((past, truth[:20]), (past.filtered, truth[:20]), (ahead, truth[20:]), (ahead.observations, ys[20:]))
        return jnp.stack(
            [((each.quantiles[:, 0] < true) & (true < each.quantiles[:, 1])).mean() for each, true in pairs]
        )

    coverage = jax.jit(lambda keys: jax.lax.map(trial, keys))(jax.random.split(key, 600)).mean(0)
    np.testing.assert_allclose(coverage, 0.9, atol=0.03)


@pytest.mark.long
def test_ancestry_warns_once_few_ancestors_are_left(key, rng):
    model = jb.Model(
        jb.Dynamics(lambda x, key: 0.5 * x + jax.random.normal(key)), jb.GaussianObservation(identity, std=0.7)
    )
    arguments = (jb.ParticleFilter(), model, rng.normal(0, 0.7, size=150), rng.normal(size=300))
    with pytest.warns(jb.ReliabilityWarning, match="Few ancestors"):
        past = jb.smooth(*arguments, key=key)
    assert past.ess[0] < 10 < past.ess[-2] and jb.smooth(*arguments, key=key, lag=1).status.trusted


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "label"), [("l96_standard", "EnKF"), ("l96_standard", "LETKF 7"), ("l96_sparse", "HybridBridge")]
)
def test_on_chaotic_fields_it_gains_and_its_spread_is_honest(name, label, key):
    benchmark = jb.benchmarks.get(name)
    filter, members, _ = benchmark.filters[label]
    truth, ys, ensemble = benchmark.experiment.draw(key, members=members)
    past = jb.smooth(filter, benchmark.experiment.model, ys[:400], ensemble, key=key)
    smoothed, filtered = (np.median(jb.metrics.rmse(each.mean, truth[:400])) for each in (past, past.filtered))
    assert smoothed < 0.88 * filtered and 0.85 < np.median(jb.metrics.spread(past.std)) / smoothed < 1.7


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
@pytest.mark.parametrize("name", ["LETKF", "LocalEnSBF", "EnSBF"])
def test_over_devices_and_under_vmap(name, key):
    # Where weights collapse, rounding decides which members are picked.
    model, ys, ensemble = lorenz96_problem(*((4, 200) if name == "EnSBF" else (16, 12)), cycles=5)

    def run(ensemble, **options):
        return jb.smooth(every_filter(16)[name], model, ys, ensemble, key=key, lag=2, throw=False, **options).mean

    expected = run(ensemble)
    assert_same([run(ensemble, mesh=jax.devices()), jax.vmap(run)(ensemble[None])[0]], [expected] * 2, atol=5e-3)


@pytest.mark.slow
def test_pytrees_inputs_bounds_labels_and_failure(key, rng):
    model = jb.Model(
        jb.GaussianDynamics(lambda x, u: {"a": x["a"] + u, "b": x["b"]}, std={"a": 0.3, "b": 0}),
        jb.GaussianObservation(lambda x, u: x["a"] + x["b"], std=0.3),
    )
    ys = pd.Series([0.0, -1, 0, 2], pd.date_range("2024-01-01", periods=4, name="day"))

    def run(pushes):
        return jb.smooth(
            jb.EnKF(),
            model,
            ys,
            {name: rng.normal(size=50) for name in "ab"},
            key=key,
            lag=1,
            inputs=pushes,
            quantiles=(0, 1),
            constrain=lambda x, u: x | {"a": jnp.maximum(x["a"], u)},
            throw=False,
        )

    dataset = run([0.0, 0.5, 0, 1]).to_xarray()
    assert (
        dataset["quantiles_a"].dims == ("day", "quantile")
        and (dataset["quantiles_a"].sel(quantile=0) >= [0, 0.5, 0, 1]).all()
    )
    failed = run([0.0, 0.5, 0, np.nan])
    assert np.isfinite(failed.mean["a"]).tolist() == [True, True, False, False] and "inputs" in failed.status.message
    with pytest.raises(ValueError, match="`lag`: got -1"):
        jb.smooth(jb.EnKF(), model, ys, np.zeros(3), key=key, lag=-1)


def test_a_forecast_respects_the_weights_and_adds_the_noise(key, rng):
    model, ys, exact = linear_problem()
    state = jb.assimilate(jb.ParticleFilter(threshold=0.0), model, ys[:2], rng.normal(size=(20_000, 3)), key=key).state
    ahead = jb.predict(model, state, 3, key=key, quantiles=(0.1587, 0.8413))
    mean, std, _ = (each[2:] for each in kalman([*ys[:2], *[np.full(2, np.nan)] * 3], *exact))
    assert_near(ahead, mean, std)
    np.testing.assert_allclose(ahead.quantiles, np.stack([mean - std, mean + std], 1), atol=0.1)
    seen = ahead.observations
    np.testing.assert_allclose(seen.mean, mean @ exact[4].T, atol=0.1)
    np.testing.assert_allclose(seen.quantiles[:, 1] - seen.quantiles[:, 0], 2 * seen.std, rtol=0.05)
    assert (np.asarray(seen.std) > np.diag(exact[5]) ** 0.5).all() and ahead.to_xarray()["observed_quantiles"].dims == (
        "cycle",
        "quantile",
        "obs",
    )


@pytest.mark.parametrize("filter", [jb.ETKF(), jb.EnSBF(proposal="optimal")])
@pytest.mark.long
def test_an_observation_at_time_zero(filter, key, rng):
    dynamics = jb.GaussianDynamics(lambda x, dt: x + dt, std=lambda dt: dt)
    model = jb.Model(dynamics, jb.GaussianObservation(lambda x, dt: x, std=1), observed_at_start=True)
    result = jb.assimilate(filter, model, [1.0, None], rng.normal(size=3000), key=key, inputs=[np.nan, 2])
    np.testing.assert_allclose([result.mean, result.std**2], [[0.5, 2.5], [0.5, 4.5]], rtol=0.1)


@pytest.mark.parametrize("name", some_long(["ParticleFilter", "EnSBF", "EnKF"], "ParticleFilter"))
def test_a_later_constraint_is_no_news_of_the_past(name, key, rng):
    model = jb.Model(jb.GaussianDynamics(lambda x, u: x - u, std=0.5), jb.GaussianObservation(lambda x, u: x, std=1))
    options = {"key": key, "inputs": np.array([0.0, 4.0]), "constrain": lambda x, u: jnp.maximum(x, 0)}
    past = jb.smooth(FILTERS[name], model, [2.5, None], rng.normal(2.5, 0.5, 2000), **options)
    np.testing.assert_allclose([past.mean[0], past.std[0]], [2.5, 3**-0.5], atol=0.05)


@pytest.mark.slow
def test_regression_smooths_a_trend_from_a_vague_start(key, rng):
    step, noise = np.array([[1.0, 1], [0, 1]]), np.array([0.3, 0.05])
    ys = np.where(np.arange(40) < 10, np.nan, 5 + np.arange(40) + rng.normal(size=40))
    model = jb.Model(jb.GaussianDynamics(jnp.cumsum, std=noise[::-1]), jb.GaussianObservation(lambda x: x[1], std=1))
    past = jb.smooth(jb.ETKF(), model, ys, rng.normal(0, 1000, (1000, 2)), key=key)
    mean, std = rts(
        ys[:, None], np.zeros(2), 1e6 * np.eye(2), step.T, np.diag(noise[::-1] ** 2), np.eye(2)[1:], np.eye(1)
    )
    assert abs((past.mean - mean) / std).max() < 0.5 and abs(past.std / std - 1).max() < 0.2
