import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_same, identity
from scipy import stats

import jensbf as jb
from jensbf._studies.infer import _moves_in_all

YS = np.array([0.3, 1.9, np.nan, 2.2, 4.4, 4.6])
TIMES = np.arange(1, 7.0)
DRAWS = dict(zip(["slope", "start"], np.random.default_rng(0).normal(0, 3, (2, 1000)), strict=True))


def log_prior(p):
    return -(p["slope"] ** 2 + p["start"] ** 2) / 18


def line(p, key, noise=0.0, h=identity):
    model = jb.Model(jb.GaussianDynamics(lambda x: x + p["slope"], std=noise), jb.GaussianObservation(h, std=0.5))
    return model, jnp.full(2, p["start"])


def run(build=line, draws=DRAWS, **options):
    return jb.infer(
        jb.ParticleFilter(), build, YS, draws, **{"log_prior": log_prior, "key": jax.random.key(0)} | options
    )


def assert_posterior(draws, mean, std):
    assert (np.abs(np.mean(draws, 0) - mean) < 0.2 * std).all()
    np.testing.assert_allclose(np.std(draws, 0), std, rtol=0.2)


def test_a_straight_line_has_its_closed_form_posterior_and_evidence(capsys):
    posterior, seen = run(progress=True), ~np.isnan(YS)
    design = np.stack([TIMES, np.ones(6)], 1)[seen]
    cov = np.linalg.inv(design.T @ design / 0.25 + np.eye(2) / 9)
    assert_posterior(np.stack(list(posterior.draws.values()), 1), cov @ design.T @ YS[seen] / 0.25, np.diag(cov) ** 0.5)
    evidence = stats.multivariate_normal.logpdf(YS[seen], cov=9 * design @ design.T + 0.25 * np.eye(5))
    assert abs(posterior.log_evidence - evidence) < 0.3 and posterior.trusted and posterior.likelihood_std == 0
    assert "| slope" in str(posterior) and re.search(r"\d+/\d+ \[\S+<\d\d:\d\d, .*moves", capsys.readouterr().err)
    stages, moves = list(zip(posterior.powers, posterior.moves, strict=True)), posterior.moves.sum()
    assert moves / 2 < _moves_in_all(stages[:1], stages[1][0], 2, 50) < 2 * moves
    assert dict(posterior.to_xarray()["slope"].sizes) == {"chain": 1, "draw": 1000}


@pytest.mark.long
def test_over_devices():
    assert_same(run(mesh=jax.devices()).draws, run().draws, atol=1e-3)


@pytest.mark.slow
def test_it_survives_failed_runs_and_says_when_they_cut_the_posterior():
    with pytest.warns(jb.ReliabilityWarning, match="non-finite"):
        posterior = run(lambda p, key: line(p, key, h=lambda x: x + 0 * jnp.log(p["slope"] - 0.85)))
    assert posterior.draws["slope"].min() > 0.85 and not posterior.trusted


@pytest.mark.slow
def test_a_noisy_likelihood_stuck_draws_and_a_wrong_prior_are_reported():
    with pytest.warns(jb.ReliabilityWarning) as caught:
        posterior = run(lambda p, key: line(p, key, noise=3.0), max_moves=1, log_prior=lambda p: 25 * log_prior(p))
    for words in ("too noisy", "did not mix", "do not follow `log_prior`"):
        assert any(words in str(each.message) for each in caught) and words in str(posterior)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": {"slope": np.zeros(50), "start": np.zeros(60)}}, "`draws`: got shape"),
        ({"draws": {"slope": np.arange(50), "start": np.zeros(50)}}, "got integers"),
        ({"log_prior": lambda p: jnp.stack([p["slope"], p["start"]])}, "`log_prior` returned the wrong shape"),
        ({"log_prior": lambda p: jnp.log(p["slope"])}, "not finite at draw 1"),
        ({"build": lambda p, key: line(p, key)[0]}, "expected the pair"),
        ({"build": lambda p, key: line(p, key, noise=-1 - p["slope"] ** 2)}, "Every draw.*`std`: got -"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError, jb.DivergenceError), match=message):
        run(**options)


@pytest.mark.slow
def test_draws_that_round_onto_the_edge_of_their_support_are_accepted():
    draws = np.append(np.random.default_rng(0).beta(0.5, 0.5, 998), [1e-50, 1 - 1e-12])
    model = jb.Model(jb.GaussianDynamics(identity, std=0), jb.Likelihood(lambda y, x: jnp.log(x)))
    found = jb.infer(
        jb.ParticleFilter(), lambda p, key: (model, jnp.full(2, p)), np.ones(3), draws,
        log_prior=lambda p: jax.scipy.stats.beta.logpdf(p, 0.5, 0.5), key=jax.random.key(0),
    )  # fmt: skip
    assert_posterior(found.draws, stats.beta.mean(3.5, 0.5), stats.beta.std(3.5, 0.5))
