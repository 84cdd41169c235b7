import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from oracles import identity, lorenz96_problem

import jensbf as jb

UNIT = jb.GaussianObservation(identity, std=1)


@pytest.mark.parametrize(
    ("filter", "precision"),
    [
        (jb.EnSBF(), 1),
        (jb.EnSBF(likelihood_temperature=4), 0.25),
        (jb.EnSBF(samples=6000), 1),
        (jb.ParticleFilter(), 1),
    ],
)
def test_one_analysis_gives_the_closed_form_posterior(filter, precision, key, rng):
    posterior = jb.analyze(filter, UNIT, rng.normal(size=4000), 1.5, key=key)
    assert len(posterior) == (getattr(filter, "samples", None) or 4000)
    np.testing.assert_allclose(
        [posterior.mean(), posterior.var()], np.array([1.5 * precision, 1]) / (1 + precision), atol=0.05
    )


@pytest.mark.slow
def test_extra_samples_are_summarised_and_a_fair_part_goes_on(key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, std=0), UNIT)
    ensemble = np.sort(rng.normal(size=300))
    result = jb.assimilate(jb.EnSBF(samples=1000), model, [np.nan, 0.0], ensemble, key=key, save="ensemble")
    assert result.saved["ensemble"].shape == (2, 1000) and result.state.ensemble.shape == (300,)
    assert abs(result.mean[0] - ensemble.mean()) < 1e-5
    assert abs(result.state.ensemble.mean() - result.mean[1]) < 0.12


@pytest.mark.slow
def test_a_coordinate_without_spread_stays_put_and_a_noiseless_model_does_not_collapse(key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, std=0), jb.GaussianObservation(lambda x: x[0], std=1))
    ensemble = np.stack([rng.normal(size=500), np.full(500, 0.1)], 1)
    result = jb.assimilate(jb.EnSBF(), model, 0.5 + rng.normal(size=100), ensemble, key=key)
    assert (result.state.ensemble[:, 1] == np.float32(0.1)).all()
    assert 0.07 < result.std[-1, 0] < 0.15


@pytest.mark.long
def test_proposals_rescue_a_sharp_likelihood(key):
    model = jb.Model(jb.GaussianDynamics(jnp.zeros_like, std=1), jb.GaussianObservation(identity, std=0.01))
    own = jb.Proposal(
        lambda x, y, key: y + 0.015 * jax.random.normal(key), lambda new, x, y: norm.logpdf(new, y, 0.015)
    )
    for proposal, least_ess in (("optimal", 499), (own, 350)):
        result = jb.assimilate(jb.EnSBF(proposal=proposal), model, [3.0], np.zeros(500), key=key)
        assert result.ess[0] > least_ess
        np.testing.assert_allclose([result.mean[0], result.std[0]], [3, 0.01], atol=2e-3)
        assert abs(result.log_likelihood[0] - norm.logpdf(3.0)) < 0.1


@pytest.mark.slow
def test_optimal_proposal_is_unbiased_for_a_nonlinear_h(key):
    model = jb.Model(
        jb.GaussianDynamics(jnp.zeros_like, std=1), jb.GaussianObservation(lambda x: x + 0.2 * x**3, std=0.5)
    )
    x = np.linspace(-6, 6, 4001)
    density = np.exp(-0.5 * x**2 - 2 * (2 - x - 0.2 * x**3) ** 2)
    result = jb.assimilate(jb.EnSBF(proposal="optimal"), model, [2.0], np.zeros(3000), key=key)
    assert abs(result.mean[0] - np.average(x, weights=density)) < 0.03


def opaque(x):
    return jax.pure_callback(
        lambda x: np.round(x, 1), jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )


@pytest.mark.parametrize("filter", [jb.EnSBF(proposal="optimal"), jb.LocalEnSBF(), jb.HybridBridge(), jb.EnSF()])
@pytest.mark.long
def test_only_ensf_needs_derivatives(filter, key):
    _, _, ensemble = lorenz96_problem(size=5, members=100)
    model = jb.Model(jb.GaussianDynamics(opaque, std=0.3), jb.GaussianObservation(opaque, std=0.3))
    ys = np.tile(ensemble.mean(0) + 0.7, (8, 1))
    if isinstance(filter, jb.EnSF):
        with pytest.raises(TypeError, match="need the gradient"):
            jb.assimilate(filter, model, ys, ensemble, key=key)
    else:
        assert jb.metrics.rmse(jb.assimilate(filter, model, ys, ensemble, key=key).mean, ys)[-1] < 0.3


@pytest.mark.slow
def test_general_dynamics_and_counts_with_a_gap(key, rng):
    dynamics = jb.Dynamics(lambda x, key: jax.random.gamma(key, 2.0, x.shape))
    counts = jb.Likelihood(lambda y, x: y * jnp.log(x) - x, per_component=True)
    result = jb.assimilate(jb.EnSBF(), jb.Model(dynamics, counts), [[5, np.nan]], np.ones((4000, 2)), key=key)
    # Gamma(2, 1) and one Poisson count of 5 give Gamma(7, 2).
    np.testing.assert_allclose(result.mean[0], [3.5, 2], atol=0.12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("filter", "members", "most"), [(jb.EnSBF(), 10**6, 2e8), (jb.EnSBF(diffusion=1.0), 50_000, 1e8)]
)
def test_memory_of_a_huge_analysis_is_bounded(filter, members, most, key):
    compiled = jax.jit(lambda x: jb.analyze(filter, UNIT, x, [0, 0], key=key)).lower(jnp.zeros((members, 2))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < most


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["mixture", "quadratic"])
def test_bridging_in_groups_keeps_the_modes(name, key):
    problem = jb.benchmarks.example3(name)
    prior = problem.prior(key, members=100_003)
    posterior = np.asarray(jb.analyze(jb.EnSBF(), problem.observation, prior, problem.y, key=key))
    edges, fine = np.linspace(-3, 3, 13), np.linspace(-3, 3, 240, endpoint=False) + 0.0125
    points = np.stack(np.meshgrid(fine, fine, indexing="ij"), -1).reshape(-1, 2)
    with jax.numpy_rank_promotion("allow"):
        density = np.exp(np.asarray(problem.log_posterior(points), float))
    exact = np.histogram2d(*points.T, edges, weights=density / density.sum())[0]
    assert np.abs(np.histogram2d(*posterior.T, edges)[0] / len(posterior) - exact).sum() / 2 < 0.07
    assert len(np.unique(posterior[:, 0])) > 0.95 * len(posterior)


@pytest.mark.long
def test_groups_over_devices(key, rng):
    arguments = (jb.EnSBF(), UNIT, rng.normal(size=(1301, 2)), [0.5, 1])
    np.testing.assert_allclose(
        jb.analyze(*arguments, key=key, mesh=jax.devices()), jb.analyze(*arguments, key=key), atol=1e-3
    )
