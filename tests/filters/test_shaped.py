"""The automatic diffusion: its shape, its stages, and how far it blurs."""

import jax
import jax.numpy as jnp
import linear_problems
import nonlinear_problems
import numpy as np
import pytest
from jax.scipy.stats import norm
from linear_problems import SAVED, is_right
from oracles import assert_same, identity, some_long, some_slow
from scipy import stats

import jensbf as jb

CENTRING = np.eye(3) - 1 / 3


def sensor(row, std):
    """A Gaussian reading as a `Likelihood`, which rules the closed form out."""
    row, std = jnp.asarray(row, float), jnp.asarray(std, float)
    return jb.Likelihood(lambda y, x: norm.logpdf(y, row @ x, std))


def still(observation):
    return jb.Model(jb.GaussianDynamics(identity, std=0), observation)


def whitened_error(found, mean, cov):
    """How far a sample's mean and covariance are off, in the exact posterior's own units."""
    white = np.linalg.solve(np.linalg.cholesky(cov), (np.asarray(found, float) - mean).T)
    return max(abs(white.mean(1)).max(), abs(np.cov(white, bias=True) - np.eye(len(mean))).max())


@pytest.mark.parametrize("seed", range(4))
def test_one_stage_keeps_the_weighted_mean_and_covariance_however_thin(seed, key):
    rng = np.random.default_rng(seed)
    root = np.linalg.qr(rng.normal(size=(3, 3)))[0] * [1, 0.03, 1e-3] * 10.0 ** rng.integers(-4, 5, (3, 1))
    forecast = (rng.normal(size=(1000, 3)) @ root.T).astype(np.float32).astype(float)
    row = np.linalg.inv(root)[0]
    shares = stats.norm.pdf(0.5, forecast @ row, 1.5)
    posterior = jb.analyze(jb.EnSBF(), sensor(row, 1.5), forecast, 0.5, key=key)
    cov = np.cov(forecast.T, aweights=shares, bias=True)
    assert whitened_error(posterior, np.average(forecast, 0, shares), cov) < 5e-3
    assert len(np.unique(posterior[:, 0])) > 990


@pytest.mark.parametrize("name", some_long(["exact", "euler", "proposal", "samples"], "exact"))
def test_a_sharp_likelihood_is_taken_in_stages_whose_evidence_is_right(name, key, rng):
    options = {"euler": {"sampler": "euler", "steps": 10}, "samples": {"samples": 2500}}.get(name, {})
    model = jb.Model(jb.GaussianDynamics(identity, std=1e-3), jb.GaussianObservation(jnp.sum, std=0.01))
    filter = jb.EnSBF(proposal="optimal") if name == "proposal" else jb.EnSBF(**options)
    model = still(sensor([1, 1, 1], 0.01)) if name == "exact" else model
    result = jb.assimilate(filter, model, [12.0], rng.normal(0, 10, (1000, 3)), key=key, save="ensemble")
    cov = 100 * CENTRING + 1e-4 / 9
    assert (
        result.diagnostics["stages"][0] > 5 and whitened_error(result.saved["ensemble"][0], np.full(3, 4), cov) < 0.35
    )
    assert abs(result.log_likelihood[0] - stats.norm.logpdf(12, 0, 300**0.5)) < 0.35


@pytest.mark.long
@pytest.mark.optimised
def test_the_law_of_a_curved_posterior_does_not_depend_on_the_basis(key, rng):
    def moments(basis):
        undo = jnp.asarray(np.linalg.inv(basis))
        observation = jb.GaussianObservation(lambda x: (undo @ x)[0] + (undo @ x)[1] ** 2 / 2, std=0.02)

        def trial(key):
            forecast = jax.random.normal(key, (1000, 2)) @ jnp.asarray(basis.T)
            x = jb.analyze(jb.EnSBF(), observation, forecast, 0.5, key=key) @ undo.T
            return jnp.stack([x[:, 0].mean(), x[:, 1].std(), (x[:, 0] + x[:, 1] ** 2 / 2).std()])

        return jax.lax.map(trial, jax.random.split(key, 100)).mean(0)

    plain, tilted = moments(np.eye(2)), moments(np.array([[100.0, 101.0], [0.02, 0.021]]))
    np.testing.assert_allclose(tilted, plain, rtol=0.05)
    assert abs(plain[2] / 0.02 - 1) < 0.2


@pytest.mark.long
@pytest.mark.parametrize("opaque", some_slow([True, False], True))
def test_a_total_is_kept_to_rounding(opaque, key, rng):
    flow = jnp.array([[0.9, 0.05, 0], [0.1, 0.85, 0.1], [0, 0.1, 0.9]])
    seen = sensor([1, 0, 0], 2.0) if opaque else jb.GaussianObservation(lambda x: x[0], std=2.0)
    model = jb.Model(jb.GaussianDynamics(lambda x: flow @ x, cov=CENTRING / 4), seen)
    ensemble = [200, 400, 400] + 20 * rng.normal(size=(500, 3)) @ CENTRING
    result = jb.assimilate(jb.EnSBF(), model, rng.normal(200, 2, 100), ensemble, key=key)
    assert abs(result.state.ensemble.sum(1) - 1000).max() < 0.02
    assert (result.diagnostics["blur"].max() > 0.5) == opaque


@pytest.mark.parametrize("simulator", some_long([False, True], False))
def test_a_linear_gaussian_cycle_is_the_kalman_update_of_the_members(simulator, key, rng):
    ensemble, row = rng.normal(size=(300, 3)) * [100, 1, 0.01], np.array([1.0, 2, 30])
    model = still(jb.GaussianObservation(lambda x: jnp.asarray(row) @ x, std=0.1))
    model = jb.Model(jb.Dynamics(lambda x, key: x), model.observation) if simulator else model
    result = jb.assimilate(jb.EnSBF(), model, [5.0], ensemble, key=key)
    mean, cov = ensemble.mean(0), np.cov(ensemble.T)
    variance = row @ cov @ row + 0.01
    gain = cov @ row / variance
    exact = mean + gain * (5 - row @ mean), (cov - np.outer(gain, gain) * variance) * 299 / 300
    assert result.diagnostics["stages"][0] == 0 and whitened_error(result.state.ensemble, *exact) < 2e-3
    assert abs(result.log_likelihood[0] - stats.norm.logpdf(5, row @ mean, variance**0.5)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("fault", some_long(["step", "h", "flat", "two modes"], "flat"))
def test_any_departure_rules_the_closed_form_out(fault, key, rng):
    def bent(x):
        return x + 0.02 * x**2

    ensemble = {"flat": rng.random(1000), "two modes": rng.normal(np.arange(40) % 2, 0.1)}
    model = jb.Model(
        jb.GaussianDynamics(bent if fault == "step" else identity, std=0),
        jb.GaussianObservation(bent if fault == "h" else identity, std=1),
    )
    result = jb.assimilate(jb.EnSBF(), model, [0.5], ensemble.get(fault, rng.normal(size=1000)), key=key)
    assert result.diagnostics["stages"][0] == 1


def three_modes(rng, size):
    return rng.normal(rng.choice([-3, 0, 3], size, p=[1 / 6, 2 / 3, 1 / 6]), 0.2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("draw", "idle", "y", "std"),
    [
        (three_modes, 0, 1.2, 0.3),
        (lambda rng, size: rng.normal(rng.choice([-1, 1], size), 0.2), 29, 0.3, 0.5),
        (lambda rng, size: rng.lognormal(size=size), 29, 0.2, 0.5),
        (lambda rng, size: rng.random(size), 20, 1.05, 0.055),
    ],
    ids=["three modes", "two modes", "skewed", "bounded"],
)
def test_a_shape_that_the_joint_cumulants_miss_is_kept(draw, idle, y, std, key, rng):
    ensemble = np.column_stack([draw(rng, 2000), rng.normal(size=(2000, idle))])
    result = jb.assimilate(jb.EnSBF(), still(jb.GaussianObservation(lambda x: x[0], std=std)), [y], ensemble, key=key)
    prior = draw(rng, 10**6)
    shares = stats.norm.pdf(y, prior, std)
    mean, spread = np.average(prior, weights=shares), np.cov(prior, aweights=shares) ** 0.5
    assert abs(result.mean[0, 0] - mean) < 0.4 * spread and abs(result.std[0, 0] / spread - 1) < 0.3
    assert abs(result.log_likelihood[0] - np.log(shares.mean())) < 0.5


@pytest.mark.long
def test_an_unobserved_coordinate_keeps_its_heavy_tails(key, rng):
    ensemble = np.column_stack([rng.normal(size=2000), rng.standard_cauchy(2000)])
    result = jb.assimilate(jb.EnSBF(), still(sensor([1, 0], 0.5)), [0.5, 0.4, 0.6], ensemble, key=key)
    assert abs((abs(result.state.ensemble[:, 1]) < 1).mean() - 0.5) < 0.1


@pytest.mark.long
@pytest.mark.parametrize(("size", "dimension"), [(4, 1), (128, 100)])
def test_stages_with_too_few_members_stay_finite_and_warn(size, dimension, key, rng):
    observation = jb.Likelihood(lambda y, x: norm.logpdf(y, x, 0.02).sum())
    ys = np.full((3, dimension), 3.0 / dimension)
    with pytest.warns(jb.ReliabilityWarning, match="collapsed"):
        result = jb.assimilate(jb.EnSBF(), still(observation), ys, rng.normal(size=(size, dimension)), key=key)
    assert result.std.max() < 2


@pytest.mark.long
def test_noisy_dynamics_get_next_to_no_blur_and_stay_positive(key, rng):
    dynamics = jb.Dynamics(lambda x, key: jnp.sqrt(x) * jnp.exp(0.5 * jax.random.normal(key, (3,))))
    model = jb.Model(dynamics, jb.GaussianObservation(lambda x: jnp.log(x.sum()), std=0.4))
    ys, ensemble = jb.simulate(model, np.ones(3), 60, key=key)[1], rng.lognormal(size=(2000, 3))
    result = jb.assimilate(jb.EnSBF(), model, ys, ensemble, key=key, save="ensemble")
    assert (result.saved["ensemble"] > 0).all() and np.median(result.diagnostics["blur"]) == 0


@pytest.mark.long
@pytest.mark.parametrize("kind", some_slow([int, float], float))
def test_a_flag_is_copied_and_keeps_its_tie_to_what_is_blurred(kind, key, rng):
    flag = rng.integers(0, 2, 1000)
    forecast = {"flag": flag.astype(kind), "x": 10 * flag + 0.1 * rng.normal(size=1000), "z": rng.normal(size=1000)}
    posterior = jb.analyze(jb.EnSBF(), jb.GaussianObservation(lambda s: s["z"], std=0.1), forecast, 0.0, key=key)
    assert set(posterior["flag"].tolist()) == {0, 1} and len(np.unique(posterior["x"])) > 900
    assert abs(np.std(np.asarray(posterior["x"]) - 10 * np.asarray(posterior["flag"])) - 0.1) < 0.02


def test_stages_far_beyond_the_members_are_doubted(key, rng):
    with pytest.warns(jb.ReliabilityWarning, match="far beyond every member"):
        jb.analyze(jb.EnSBF(), sensor([1, 0, 0], 0.1), rng.normal(size=(1000, 3)), 9.0, key=key)


@pytest.mark.parametrize("sampler", some_slow(["exact", "euler"], "euler"))
def test_no_diffusion_is_systematic_resampling(sampler, key, rng):
    forecast = rng.normal(size=200).astype(np.float32)
    observation = jb.GaussianObservation(identity, std=1)
    posterior = jb.analyze(jb.EnSBF(diffusion=0, sampler=sampler), observation, forecast, 1.0, key=key)
    shares, counts = stats.norm.pdf(forecast, 1), (np.asarray(posterior)[:, None] == forecast).sum(0)
    assert counts.sum() == 200 and abs(counts - 200 * shares / shares.sum()).max() < 1


@pytest.mark.long
def test_runs_with_other_numbers_of_stages_batch(key, rng):
    ensemble = rng.normal(size=(200, 2))

    def run(std):
        result = jb.assimilate(jb.EnSBF(), still(sensor([1, 1], std)), [0.5], ensemble, key=key, throw=False)
        return result.diagnostics["stages"], result.log_likelihood, result.mean

    stds = jnp.array([3.0, 0.3, 0.05])
    batched = jax.vmap(run)(stds)
    assert len(np.unique(batched[0])) == 3
    assert_same(batched, jax.lax.map(run, stds), atol=0.05)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:Few ancestors")
def test_opaque_linear_problems_are_filtered_and_smoothed_rightly(key):
    right = []
    for index in range(12):
        problem = linear_problems.random_linear(rng := np.random.default_rng(index))
        model, ensemble = problem.opaque_model(), problem.members(rng, 2000)
        result = jb.assimilate(jb.EnSBF(), model, problem.ys, ensemble, key=key, save=SAVED)
        right.append(is_right(problem.errors(result)))
        if len(problem.mean) == 4:
            past, (means, covs) = jb.smooth(jb.EnSBF(), model, problem.ys, ensemble, key=key), problem.smoothed()
            spreads = np.sqrt(np.einsum("tii->ti", covs))
            assert np.sqrt(np.mean(((past.mean - means) / spreads) ** 2)) < 0.4
            assert np.sqrt(np.mean(np.log(past.std / spreads) ** 2)) < 0.15
    assert sum(right) >= 9


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("opaque", [False, True])
def test_five_years_of_carbon_dioxide(opaque, key, rng):
    problem = linear_problems.carbon_dioxide()
    model, (means, covs, _) = problem.opaque_model() if opaque else problem.model(), problem.kalman()
    result = jb.assimilate(jb.EnSBF(), model, problem.ys, problem.members(rng, 2000), key=key)
    spreads = np.sqrt(np.einsum("tii->ti", covs))
    assert np.sqrt(np.mean(((result.mean - means) / spreads) ** 2)) < (0.6 if opaque else 0.2)
    assert np.sqrt(np.mean((result.std / spreads - 1) ** 2)) < (0.25 if opaque else 0.05)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
@pytest.mark.parametrize("family", nonlinear_problems.FAMILIES, ids=lambda family: family.__name__)
def test_most_random_nonlinear_problems_are_right(family, key):
    errors = []
    for index in range(7):
        problem = family(np.random.default_rng(index), 2000)
        result = jb.assimilate(jb.EnSBF(), problem.model, problem.ys, problem.ensemble, key=key, save=SAVED)
        errors.append(problem.errors(result))
    assert is_right(np.median(np.abs(errors), 0))


@pytest.mark.long
@pytest.mark.optimised
def test_chaos_without_noise_keeps_its_signal(key):
    model = jb.Model(jb.GaussianDynamics(jb.models.Lorenz96(), std=0), jb.GaussianObservation(identity, std=1))
    twin = jb.Experiment(model, np.full(20, 8.0), cycles=500, burn_in=100, members=200, spin_up=300)
    score = jb.sweep(jb.EnSBF(), twin, trials=3, batch_size=1, key=key, progress=False)[0]
    assert np.median(score.trial_rmse) < 0.25


def test_sampling_from_data_on_a_plane_stays_on_it(key, rng):
    data = rng.normal(size=(200, 3)) @ CENTRING + 2
    paths = jb.bridge.sample(data, 300, diffusion="auto", steps=20, start="mean", paths=True, key=key)
    assert abs(paths.sum(2) - 6).max() < 1e-3 and not np.isin(paths[-1], data.astype(np.float32)).any()
    np.testing.assert_allclose(paths[-1].mean(0), data.mean(0), atol=0.2)


@pytest.mark.slow
def test_the_automatic_drift_follows_a_change_of_basis(rng):
    data, x, basis = rng.normal(size=(50, 2)), rng.normal(size=(4, 2)), np.array([[3.0, 2.9], [0.1, 0.12]])
    plain, tilted = (jb.bridge.drift(0.9, x @ each, data @ each, diffusion="auto") for each in (np.eye(2), basis))
    np.testing.assert_allclose(tilted, np.asarray(plain) @ basis, rtol=2e-3, atol=2e-3)


def test_jitter_by_leaf_keeps_a_tie_and_the_size_it_has_without_one(key, rng):
    a, c = rng.normal(size=(2, 2000))
    forecast, filter = {"a": a, "b": 5 - a, "c": c}, jb.ParticleFilter(jitter={"a": 0, "b": 8, "c": 4})
    posterior = jb.analyze(filter, jb.GaussianObservation(lambda x: x["a"], std=0.3), forecast, 0.0, key=key)
    assert abs(posterior["a"] + posterior["b"] - 5).max() < 0.01
    repeated = np.flatnonzero(np.diff(posterior["a"]) == 0) + 1
    parents = np.abs(np.asarray(posterior["a"])[repeated, None] - a).argmin(1)
    assert abs(np.std(np.asarray(posterior["c"])[repeated] - c[parents]) / (4 * 2000 ** (-1 / 7)) - 1) < 0.15


@pytest.mark.long
@pytest.mark.parametrize("case", ["sum", "total", "neither"])
def test_the_local_particle_filter_warns_where_it_tears(case, key, rng):
    ensemble = 5 * rng.normal(size=(200, 3)) @ (CENTRING if case == "total" else np.eye(3))
    h = (lambda x: x.sum(keepdims=True)) if case == "sum" else lambda x: x[:1]
    filter = jb.LocalParticleFilter(jb.Localization(np.zeros(3), np.zeros(1), 1.0))
    run = jax.jit(lambda x: jb.analyze(filter, jb.GaussianObservation(h, std=1), x, [1.0], key=key, throw=False)[1])
    assert run(ensemble).trusted == (case == "neither")
