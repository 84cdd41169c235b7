import functools
import pickle

import fitting
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import assert_same, identity
from scipy import stats

import jensbf as jb

YS = np.array([0.3, 1.9, np.nan, 2.2, 4.4, 4.6])
SEEN = ~np.isnan(YS)
DESIGN = np.stack([np.arange(1, 7.0), np.ones(6)], 1)[SEEN]
COV = np.linalg.inv(DESIGN.T @ DESIGN / 0.25)
BEST = COV @ DESIGN.T @ YS[SEEN] / 0.25
START = {"slope": -30, "start": 0}
KEY = jax.random.key(0)
far_from_the_data = pytest.mark.filterwarnings("ignore:In most runs at the fitted parameters. The filter had lost")


def line(p, key, h=identity):
    model = jb.Model(jb.GaussianDynamics(lambda x: x + p["slope"], std=0), jb.GaussianObservation(h, std=0.5))
    return model, jnp.full(2, p["start"])


def fit(build=line, start=START, ys=YS, filter=None, **options):
    options = {"key": KEY, "progress": False} | options
    return jb.maximum_likelihood(filter or jb.ParticleFilter(), build, ys, start, **options)


def test_a_straight_line_has_the_least_squares_estimates_and_intervals(capsys):
    best = fit(progress=True)
    np.testing.assert_allclose(list(best.parameters.values()), BEST, atol=5e-3)
    assert best.log_likelihood == pytest.approx(stats.norm.logpdf(YS[SEEN], DESIGN @ BEST, 0.5).sum(), abs=1e-3)
    assert best.converged and best.trusted and best.log_likelihood_error < 1e-6 and "steps" in capsys.readouterr().err
    for profile, mean, std in zip(best.profile(level=0.9).values(), BEST, np.diag(COV) ** 0.5, strict=True):
        np.testing.assert_allclose(tuple(profile), stats.norm.interval(0.9, mean, std), atol=0.01 * std)
        drops = ((profile.values - mean) / std) ** 2 / 2
        np.testing.assert_allclose(best.log_likelihood - profile.log_likelihood, drops, atol=0.01)
        assert profile.trusted and "90% interval" in str(profile)
    assert "| slope" in str(best) and best.to_xarray()["slope"].item() == best.parameters["slope"]

    stored = pickle.loads(pickle.dumps(best))
    assert_same(stored.parameters, best.parameters)
    with pytest.raises(ValueError, match="no model to run"):
        stored.profile()
    with pytest.raises(ValueError, match=r"expected one of \['slope', 'start'\]"):
        best.profile("slop")
    with pytest.raises(ValueError, match="`level`"):
        best.profile(level=95)


def test_an_estimate_and_an_interval_may_end_on_a_bound():
    best = fit(start={"slope": 0.1, "start": 2}, bounds={"slope": (0, 0.5), "start": (None, 9)})
    level = (YS[SEEN] - 0.5 * DESIGN[:, 0]).mean()
    np.testing.assert_allclose(list(best.parameters.values()), [0.5, level], atol=5e-3)
    low, high = best.profile("slope")
    # The drop is counted from the bound, which is not the free maximum.
    assert high == 0.5 and low == pytest.approx(BEST[0] - np.hypot(BEST[0] - 0.5, 1.96 * COV[0, 0] ** 0.5), abs=1e-3)


@pytest.mark.long
@far_from_the_data
def test_a_search_that_is_cut_short_or_has_nothing_to_find_says_so():
    with pytest.warns(jb.ReliabilityWarning, match="has not converged"):
        assert not fit(steps=1).converged
    with pytest.warns(jb.ReliabilityWarning, match="does not change with unused"):
        best = fit(start=START | {"unused": 1.0})
    assert not best.trusted and tuple(best.profile("unused")) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"start": {"slope": np.nan, "start": 0}}, ValueError, "`start.*NaN"),
        ({"bounds": {"slope": (0, 1)}}, ValueError, "got slope = -30, expected a value within"),
        ({"bounds": {"slop": (0, 1)}}, ValueError, "got the leaf 'slop'"),
        ({"starts": {"slope": np.ones(2), "start": np.ones(3)}}, ValueError, "`starts`"),
        ({"starts": START}, ValueError, "`starts`"),
        ({"burn_in": 6}, ValueError, "fewer than the 6 cycles"),
        ({"build": lambda p, key: line(p, key)[0]}, TypeError, r"the pair \(model, ensemble\)"),
        ({"ys": YS * np.nan}, ValueError, "no reading"),
    ],
)
def test_bad_input_is_named(options, error, text):
    with pytest.raises(error, match=text):
        fit(**options)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda key: fit(key=key))(KEY)


@pytest.mark.long
def test_failed_runs_are_survived_and_an_edge_is_named():
    def failing_below(edge):
        return lambda p, key: line(p, key, lambda x: x + 0 * jnp.log(p["slope"] - jnp.asarray(edge)))

    best = fit(failing_below(0.8), {"slope": 30, "start": 0})
    # Probes on one side fail, so only the search's stopping rule holds: 0.04 standard errors.
    assert (np.abs(np.array(list(best.parameters.values())) - BEST) < 0.04 * np.diag(COV) ** 0.5).all()
    with pytest.warns(jb.ReliabilityWarning, match="may not end at 0.(8|799).*runs fail there"):
        assert not best.profile("slope").trusted
    with pytest.warns(jb.ReliabilityWarning, match="right beside the fitted slope"):
        assert not fit(failing_below(1.5), {"slope": 3, "start": 0}).converged
    with pytest.raises(jb.DivergenceError, match="At `start`:.*cycle 0"):
        fit(failing_below(0.8))


YEARS, SCATTER = 1990 + np.arange(30.0), np.random.default_rng(0).normal(size=30)


def regression(mean):
    def build(p, key):
        observation = jb.GaussianObservation(lambda x, t: mean(p, t, key), std=1.0)
        return jb.Model(jb.GaussianDynamics(lambda x, t: x, std=0), observation), jnp.zeros(2)

    return functools.partial(fit, build, inputs=YEARS)


@pytest.mark.long
@pytest.mark.parametrize("bounded", [False, True])
def test_a_narrow_ridge_is_followed_to_its_top(bounded):
    design = np.vander(YEARS, 2 if bounded else 3)
    ys = SCATTER + (0.08 * (2005 - YEARS) if bounded else 0.01 * (YEARS - 2000) ** 2)
    bounds = (np.array([-np.inf, 0]), np.inf) if bounded else None
    best = regression(lambda p, t, key: jnp.polyval(p, t))(np.zeros(design.shape[1]), ys, bounds=bounds)
    top = stats.norm.logpdf(ys, design @ np.linalg.lstsq(design, ys, rcond=1e-15)[0]).sum()
    assert best.trusted and best.log_likelihood == pytest.approx(top, abs=0.05)


@pytest.mark.slow
@far_from_the_data
def test_a_curved_ridge_is_not_taken_for_a_top():
    run = regression(lambda p, t, key: p[0] * t ** p[1] / 0.3)
    with pytest.warns(jb.ReliabilityWarning, match="has not converged"):
        run(np.array([1e-3, 1.5]), 1e-8 * YEARS**3 / 0.3 + SCATTER, bounds=(0, np.inf))


@pytest.mark.slow
@far_from_the_data
def test_too_few_digits_are_reported():
    with pytest.warns(jb.ReliabilityWarning, match="too few digits"):
        regression(lambda p, t, key: p - 1e8)(1e8, SCATTER + 3)


@pytest.mark.slow
def test_an_end_where_some_runs_fail_is_doubted():
    def mean(p, t, key):
        return jnp.where((p > 0.1) & (jax.random.uniform(key) < 0.5), jnp.nan, p)

    best = regression(mean)(-1.0, SCATTER - SCATTER.mean())
    with pytest.warns(jb.ReliabilityWarning, match="runs fail there"):
        assert best.trusted and not best.profile("parameter").trusted


@pytest.mark.long
def test_the_best_of_several_starts_wins_also_over_devices():
    def wave(p, key):
        observation = jb.GaussianObservation(lambda x, t: jnp.sin(p[0] * t) + p[1], std=0.1)
        return jb.Model(jb.GaussianDynamics(lambda x, t: x, std=0), observation), jnp.zeros(2)

    times, start = np.linspace(0, 6, 30), pd.Series({"frequency": 0.7, "offset": 0.0})
    starts = pd.DataFrame({"offset": [0.0, 0.0], "frequency": [3.2, 5.5]})
    run = functools.partial(fit, wave, start, np.sin(3 * times) + 1, starts=starts, inputs=times)
    best = run()
    np.testing.assert_allclose(best.parameters, [3, 1], atol=5e-3)
    assert best.end_log_likelihoods.argmax() == 1 and "1 of 3 starts" in str(best) and "frequency" in str(best)
    assert_same(run(mesh=jax.devices()).ends, best.ends, atol=1e-2)


@pytest.mark.slow
@pytest.mark.optimised
def test_it_matches_statsmodels_with_a_variance_at_zero():
    for estimates, expected, gap in map(fitting.beside_statsmodels, ("local level", "local linear trend")):
        np.testing.assert_allclose(estimates, expected, rtol=0.01, atol=5e-3)
        assert abs(gap) < 0.01
    assert estimates[-1] < 1e-3


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(("family", "filter"), [("trend", "ETKF"), ("level", "ParticleFilter")])
def test_a_slice_of_the_audit(family, filter):
    assert [each.outcome for each in fitting.findings(family, filter, 1, seed=1)] == ["right"]


@pytest.mark.long
def test_a_noisy_or_a_gaussian_likelihood_is_reported():
    def build(p, key):
        observation = jb.LaplaceObservation(lambda x: x + p, std=0.05)
        return jb.Model(jb.GaussianDynamics(identity, std=1.0), observation), jnp.zeros(5)

    with pytest.warns(jb.ReliabilityWarning, match="too noisy"):
        assert fit(build, 0.0).likelihood_std > 2
    with pytest.warns(jb.ReliabilityWarning, match="likelihood is Gaussian"):
        fit(build, 0.0, filter=jb.ETKF())


@pytest.mark.slow
def test_a_fit_whose_filter_has_lost_the_signal_is_not_trusted():
    with pytest.warns(jb.ReliabilityWarning, match="at the fitted parameters: The filter had lost the signal"):
        best = fit(ys=4 * np.sin(np.arange(40) / 3), start={"slope": 0.1, "start": 0})
    assert best.converged and not best.trusted


def test_runs_that_share_a_key_draw_their_noise_once():
    def sample(x, key):
        return x + jax.random.normal(key, (7,)).sum()

    def run(std):
        model = jb.Model(jb.Dynamics(sample), jb.GaussianObservation(identity, std=std))
        return jb.assimilate(jb.ParticleFilter(), model, YS, np.zeros(11), key=KEY, throw=False).log_likelihood

    text = jax.jit(jax.vmap(run)).lower(jnp.ones(3)).as_text()
    assert "<11x7xf32>" in text and "3x11x7" not in text


@pytest.mark.long
def test_a_noise_that_an_early_step_switched_off_is_tried_again():
    # The first search takes this series for white noise, 54 below the top.
    problem, ys, best = fitting.fitted("reverting", "ETKF", 8000, 8)
    assert best.trusted and best.log_likelihood == pytest.approx(problem.top(ys, problem.truth), abs=0.05)
