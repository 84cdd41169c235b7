import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import inverse_problems
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_same, etkf
from scipy import stats

import jensbf as jb
from jensbf._calibration.unbounded import Unbounded
from jensbf._problem.binding import with_fields

KEY = jax.random.key(0)
DRAWS = np.random.default_rng(0).normal(size=(60, 3))
Y = np.array([0.5, -0.3, 1.0])


def calibrate(forward, y=Y, draws=DRAWS, **options):
    noise = {} if "cov" in options else {"std": 0.1}
    return jb.calibrate(forward, y, draws, **{"key": KEY, "progress": False} | noise | options)


def same(x):
    return x


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_problem_is_exact_with_gaps_correlated_noise_any_units_and_far_bounds(seed):
    rng = np.random.default_rng(seed)
    units, mixing, root = 10 ** rng.uniform(-4, 4, 5), rng.normal(size=(5, 5)), rng.normal(size=(7, 7))
    draws = (rng.normal(size=(80, 5)) @ mixing + 1) * units
    operator, cov = rng.normal(size=(7, 5)) / units, 10 ** rng.uniform(-3, 0) * (root @ root.T + np.eye(7))
    y, seen = operator @ draws[0] + np.linalg.cholesky(cov) @ rng.normal(size=7), rng.permutation(7) > 1
    bounds = (-10 * draws.std(0), None) if seed % 2 else None
    found = calibrate(
        lambda x, matrix: matrix @ x, np.where(seen, y, np.nan), draws, cov=cov, inputs=operator, bounds=bounds
    )

    mean, prior, h = draws.mean(0), np.cov(draws.T), operator[seen]
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + cov[np.ix_(seen, seen)])
    white = np.linalg.solve(
        np.linalg.cholesky(prior - gain @ h @ prior), (np.array(found.draws) - mean - gain @ (y[seen] - h @ mean)).T
    )
    np.testing.assert_allclose(white.mean(1), 0, atol=2e-3)
    np.testing.assert_allclose(np.cov(white), np.eye(5), atol=2e-3)
    np.testing.assert_allclose(found.predicted, np.array(found.draws) @ operator.T, atol=1e-4)
    assert found.trusted and found.runs == 3 * 80 and found.powers[-1] == 1


def test_one_step_is_the_etkf():
    with pytest.warns(jb.ReliabilityWarning):
        found = calibrate(lambda x: x + x**2, max_steps=1)
    np.testing.assert_allclose(found.draws, etkf(DRAWS, DRAWS + DRAWS**2, Y, np.full(3, 100.0)), atol=1e-4)


@pytest.mark.long
def test_sixty_conductivities_agree_with_mcmc(rng):
    problem = inverse_problems.aquifer(rng)
    found = problem.calibrate(problem.draws(rng), KEY)
    mean, spread = problem.misses(found.draws)
    assert found.trusted and found.runs <= 1500 and mean < 0.35 and spread < np.log(1.2)


@pytest.mark.slow
@pytest.mark.parametrize("mixed", [False, True])
def test_of_ten_thousand_unknowns_those_that_no_datum_reads_keep_their_spread(mixed, rng):
    draws, y = rng.normal(size=(100, 10_000)), rng.normal(size=40)
    operator = np.linalg.qr(rng.normal(size=(40, 40)))[0] if mixed else np.eye(40)
    tracemalloc.start()
    found = np.array(calibrate(lambda x: jnp.asarray(operator) @ x[:40], y, draws).draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * draws.nbytes
    assert np.quantile(found[:, 40:].std(0) / draws[:, 40:].std(0), 0.01) > 0.9
    assert np.abs(found[:, 40:].mean(0) - draws[:, 40:].mean(0)).mean() < 0.01
    np.testing.assert_allclose(found[:, :40].mean(0), y @ operator / 1.01, atol=0.03)
    np.testing.assert_allclose(np.cov(found[:, :40].T), np.eye(40) / 101, atol=0.004)


@pytest.mark.filterwarnings("ignore:The means may be off")
def test_data_that_depend_on_every_unknown_a_little_are_fitted_and_the_spread_is_kept(rng):
    draws, operator, y = rng.normal(size=(100, 2000)), rng.normal(size=(30, 2000)) / 2000**0.5, rng.normal(size=30)
    found = calibrate(lambda x, matrix: matrix @ x, y, draws, inputs=operator)
    np.testing.assert_allclose(found.predicted.mean(0), y / 1.01, atol=0.1)
    np.testing.assert_allclose(found.predicted.std(0), 0.1, rtol=0.1)
    assert 0.97 < (np.array(found.draws).std(0) / draws.std(0)).mean() < 1.03


@pytest.mark.slow
def test_a_localization_with_a_gap_gives_each_place_its_own_update(rng):
    draws, y = {"field": rng.normal(size=(50, 200)), "level": rng.normal(size=50)}, np.array([1.0, np.nan, -1.0])
    localization = jb.Localization({"field": np.arange(200), "level": None}, [10, 50, 90], 0.4)
    found = calibrate(lambda x: x["field"][np.array([10, 50, 90])], y, draws, localization=localization)
    field, others = np.array(found.draws["field"]), np.delete(np.arange(200), [10, 90])
    for place, value in ((10, 1.0), (90, -1.0)):
        own = draws["field"][:, [place]]
        np.testing.assert_allclose(field[:, [place]], etkf(own, own, np.array([value]), np.array([100.0])), atol=1e-3)
    np.testing.assert_allclose(field[:, others], draws["field"][:, others], atol=1e-6)
    assert not np.allclose(found.draws["level"], draws["level"], atol=1e-3)


def test_no_run_leaves_the_bounds_and_the_posterior_is_near_the_true_one(rng):
    draws = {"rate": rng.lognormal(size=2000), "share": rng.uniform(size=2000), "unread": rng.uniform(size=2000)}

    def forward(x):
        assert (x["rate"] > 0).all() and (x["share"] >= 0).all() and (x["share"] <= 1).all()
        return np.stack([np.log(x["rate"]), x["share"]], 1)

    bounds = {"rate": (0, None), "share": (0, 1), "unread": (0, 1)}
    found = calibrate(jb.external(forward, batched=True), [-3.0, 0.15], draws, bounds=bounds, std=[0.5, 0.1]).draws
    share = stats.truncnorm(-1.5, 8.5, 0.15, 0.1)
    np.testing.assert_allclose([np.log(found["rate"]).mean(), np.log(found["rate"]).std()], [-2.4, 0.2**0.5], rtol=0.1)
    assert (
        abs(found["share"].mean() - share.mean()) < 0.3 * share.std()
        and 0.8 < found["share"].std() / share.std() < 1.25
    )
    assert stats.kstest(found["unread"], "uniform").statistic < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_the_map_to_the_real_line_goes_back_and_keeps_the_bounds(seed):
    rng = np.random.default_rng(seed)
    prior = np.stack(
        [rng.uniform(2, 3, 50), rng.lognormal(-20, 2, 50), -rng.exponential(size=50), rng.normal(size=50)], 1
    )
    bounds = np.array([[2, 0, -np.inf, -9], [3, np.inf, 0, 9]])
    unbounded = Unbounded(prior, bounds)
    free = unbounded.free(prior)
    np.testing.assert_allclose(unbounded.bounded(free), prior, rtol=1e-6)
    far = unbounded.bounded(free.mean(0) + 30 * free.std(0) * rng.normal(size=prior.shape))
    assert ((far >= bounds[0]) & (far <= bounds[1])).all()


class Simulator:
    """It raises `error` in the calls that `fails` picks by their number."""

    def __init__(self, fails=lambda call: False, error=None):
        self.fails, self.error, self.calls = fails, error or OSError("no licence"), 0

    def __call__(self, x):
        self.calls += 1
        if self.fails(self.calls - 1):
            raise self.error
        return x + 0.1 * x**3


def test_failed_runs_are_replaced_and_listed_or_stop_the_calibration():
    whole, flaky = calibrate(jb.external(Simulator())), Simulator(lambda call: call % 17 == 3)
    found = calibrate(jb.external(flaky, on_failure="replace"))
    assert found.trusted and found.runs == flaky.calls and "no licence" in repr(found)
    assert (found.failures @ [60, 1]).tolist() == list(range(3, found.runs, 17))
    np.testing.assert_allclose(found.predicted, found.draws + 0.1 * found.draws**3, atol=1e-5)
    np.testing.assert_allclose(found.draws.mean(0), whole.draws.mean(0), atol=0.04)
    np.testing.assert_allclose(found.draws.std(0), whole.draws.std(0), rtol=0.25)
    with pytest.raises(jb.DivergenceError, match="batch 1, for draw 5: OSError: no licence"):
        calibrate(jb.external(once := Simulator(lambda call: call == 65)))
    assert once.calls == 66
    with pytest.raises(jb.DivergenceError, match="Too many runs.*batch 0"):
        calibrate(lambda x: jnp.log(x - 1))


def test_workers_change_nothing():
    with ThreadPoolExecutor(3) as pool:
        assert_same(calibrate(jb.external(Simulator(), executor=pool)).draws, calibrate(jb.external(Simulator())).draws)


def test_it_goes_on_from_a_checkpoint_of_its_own_only(tmp_path):
    whole = calibrate(jb.external(Simulator()))
    with pytest.raises(KeyboardInterrupt):
        calibrate(jb.external(Simulator(lambda call: call == 130, KeyboardInterrupt())), checkpoint=tmp_path)
    for change, name in (
        ({"y": Y + 0.1}, "y"),
        ({"std": 0.2}, "noise"),
        ({"draws": DRAWS[::-1]}, "draws"),
        ({}, "`forward`"),
    ):
        with pytest.raises(jb.CheckpointError, match=f"its {name} "):
            calibrate(same, checkpoint=tmp_path, **change)
    resumed = calibrate(jb.external(rest := Simulator()), checkpoint=tmp_path)
    assert_same(resumed.draws, whole.draws)
    assert resumed.runs == whole.runs and rest.calls == whole.runs - 120 + 2
    model = jb.Model(jb.GaussianDynamics(same, std=1), jb.GaussianObservation(same, std=1))
    with pytest.raises(jb.CheckpointError, match="calibrate"):
        jb.stream(jb.ETKF(), model, [Y], DRAWS, key=KEY, checkpoint=tmp_path)


def test_a_checkpoint_tells_small_units_moved_sensors_and_a_failing_model_apart(tmp_path):
    units = np.array([1e6, 1, 1e-9])

    def run(forward=same, y=Y, draws=DRAWS, sensors=(0, 1, 2)):
        near = jb.Localization(np.arange(3), np.array(sensors), 0.3)
        return calibrate(forward, y * units, draws * units, std=0.1 * units, localization=near, checkpoint=tmp_path)

    assert_same(run().draws, run().draws)
    for name, change in {
        "draws": {"draws": DRAWS * [1, 1, 2]},
        "y": {"y": Y + [0, 0, 0.1]},
        "localization": {"sensors": (2, 1, 0)},
        "`forward`": {"forward": jb.external(Simulator(lambda call: True), on_failure="replace")},
    }.items():
        with pytest.raises(jb.CheckpointError, match=f"its {name} "):
            run(**change)


def test_a_script_that_exits_has_failed():
    found = calibrate(jb.external(Simulator(lambda call: call == 3, SystemExit("no mesh")), on_failure="replace"))
    assert found.failures.tolist() == [[0, 3]] and "no mesh" in found.error


def test_labelled_results_are_matched_to_the_data():
    y, plain = pd.Series(Y, list("abc")), calibrate(same).draws
    for forward in (
        jb.external(lambda x: pd.Series([*x, 7.0], list("abcd"))[::-1]),
        jb.external(lambda x: pd.DataFrame(x, columns=list("abc"))[list("cab")], batched=True),
    ):
        assert_same(calibrate(forward, y).draws, plain)
    square = xr.DataArray([[0.0, 1.0], [-1.0, 0.0]], dims=("row", "column"))
    turned = jb.external(lambda x: square.copy(data=x.reshape(2, 2)).T)
    found = calibrate(turned, square, np.random.default_rng(0).normal(size=(60, 4)))
    np.testing.assert_allclose(found.draws.mean(0), square.values.ravel(), atol=0.03)
    with pytest.raises(jb.DivergenceError, match="lacks c, and has instead z"):
        calibrate(jb.external(lambda x: pd.Series(x, list("abz"))), y)


WEAK = np.random.default_rng(2).normal(size=(200, 50))
WIDE = np.random.default_rng(1).normal(size=(20, 40))
DOUBTS = {
    "55 draws are too few": lambda: calibrate(
        lambda x: jnp.asarray(WEAK) @ x, np.zeros(200), np.random.default_rng(3).normal(size=(55, 50)), std=3.0
    ),
    "too narrow": lambda: calibrate(
        lambda x: x[:1], Y[:1], DRAWS[:, :1] + 0.1 * DRAWS, localization=jb.Localization(np.arange(3), [0], 0.3)
    ),
    "fit stays poor": lambda: calibrate(lambda x: x[np.array([0, 0, 1])]),
    "fit stays": lambda: calibrate(lambda x: x**2, np.ones(3)),
    "collapsed: 20 draws": lambda: calibrate(
        same, WIDE[0], WIDE, localization=jb.Localization(np.arange(40), np.arange(40), 1000.0)
    ),
    r"collapsed: x\[0\]": lambda: calibrate(lambda x: 1e4 * (x - 1e3), draws=1e3 + DRAWS),
    "a few draws far": lambda: calibrate(
        same, [0.02, 0.5, 0.97], np.random.default_rng(0).uniform(size=(200, 3)), std=0.05, bounds=(0, 1)
    ),
    "biased away": lambda: calibrate(lambda x: jnp.where(x[2] > 0.8, jnp.nan, x[:2]), Y[:2]),
}


@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
@pytest.mark.parametrize("words", DOUBTS)
def test_a_wrong_answer_warns(words):
    with pytest.warns(jb.ReliabilityWarning, match=words):
        assert not DOUBTS[words]().trusted


def test_labels_order_the_data_and_name_the_draws_in_tables_plots_and_exports():
    draws = pd.DataFrame(DRAWS, columns=["sand", "silt", "clay"])
    y, std = pd.Series(Y, ["a", "b", "c"]), pd.Series([0.3, 0.1, 0.2], ["c", "a", "b"])
    found = calibrate(same, y, draws, std=std)
    assert_same(found.draws, calibrate(same, std=[0.1, 0.2, 0.3]).draws)
    assert "silt" in repr(found) and found.to_xarray()["parameter"].sel(parameter_dim_0="clay").shape == (1, 60)
    assert jb.plot.pairs(found, names=["clay", "sand"])[1, 0].get_xlabel() == "clay"
    plt.close("all")


def test_constants_and_land_stay_as_they_are():
    draws = np.hstack([DRAWS, np.full((60, 1), 0.1), np.full((60, 1), np.nan)])
    found = calibrate(lambda x: x[:3], draws=draws)
    np.testing.assert_array_equal(found.draws[:, 3:], draws[:, 3:].astype(np.float32))
    assert_same(found.draws[:, :3], calibrate(same).draws)


NEAR = jb.Localization(np.arange(3), np.arange(3), 1.0)
ERRORS = {
    "exactly one": lambda: calibrate(same, std=None),
    r"got \(2,\), expected `y`'s, \(3,\)": lambda: calibrate(lambda x: x[:2]),
    "no value that is not missing": lambda: calibrate(same, Y * np.nan),
    "numbers that vary": lambda: calibrate(same, draws=0 * DRAWS),
    "got integers": lambda: calibrate(same, draws=DRAWS.astype(int)),
    "within its `bounds`": lambda: calibrate(same, bounds=(0, None)),
    "wrap it in jensbf.external": lambda: calibrate(lambda x: np.sin(x)),
    "cannot be traced": lambda: jax.jit(lambda y: calibrate(same, y))(Y),
    "without a `half_width`": lambda: calibrate(same, localization=with_fields(NEAR, half_width=None)),
    "independent per component": lambda: calibrate(same, localization=NEAR, cov=np.eye(3) + 1),
}


@pytest.mark.parametrize("words", ERRORS)
def test_bad_input_is_named(words):
    with pytest.raises((TypeError, ValueError), match=words):
        ERRORS[words]()
