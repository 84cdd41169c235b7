"""A Localization without a half-width."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_same, identity, kalman, lorenz96_problem, ring, rts, some_slow

import jensbf as jb
from jensbf.filters._width._score import scores_at
from jensbf.localization import _neighbours, gaspari_cohn

FEW_MEMBERS = pytest.mark.filterwarnings("ignore:There were too few members")


def smooth_problem(positions, length, members, cycles, seed=0):
    """A damped field with correlation exp(−r² / 2 length²), read in every cell: model, ys, ensemble, Kalman means."""
    rng, size = np.random.default_rng(seed), len(positions)
    gaps = np.linalg.norm(positions[:, None] - positions, axis=-1)
    cov = np.exp(-0.5 * (gaps / length) ** 2) + 0.01 * np.eye(size)
    root, x, ys = np.linalg.cholesky(cov), np.zeros(size), []
    for _ in range(cycles):
        x = 0.5 * x + root @ rng.normal(size=size)
        ys.append(x + 0.7 * rng.normal(size=size))
    model = jb.Model(jb.GaussianDynamics(lambda x: 0.5 * x, cov=cov), jb.GaussianObservation(identity, std=0.7))
    exact, *_ = kalman(ys, np.zeros(size), cov, 0.5 * np.eye(size), cov, np.eye(size), 0.49 * np.eye(size))
    return model, np.array(ys), rng.normal(size=(members, size)) @ root.T, exact


def line(size):
    return np.arange(size, dtype=float)[:, None]


@pytest.mark.parametrize(("members", "readings"), [(9, 4), (6, 15)])
def test_the_score_is_that_of_leaving_out_each_member_and_a_reading(members, readings, rng):
    x, predicted, taper = rng.normal(size=members), rng.normal(size=(readings, members)), rng.random(readings)
    x, st = x - x.mean(), (predicted - predicted.mean(1, keepdims=True)) / np.sqrt(members - 1)

    def gain(kept):
        own, others = x[kept] - x[kept].mean(), st[:, kept] - st[:, kept].mean(1, keepdims=True)
        return np.linalg.solve(others @ others.T + np.diag(1 / taper), others @ own)

    misses = []
    for k in range(members):
        kept = np.arange(members) != k
        misses.append(x[k] - x[kept].mean() - gain(kept) @ (st[:, k] - st[:, kept].mean(1)))
    expected = (((members - 1) / members) ** 2 * np.sum(np.square(misses)) + (gain(slice(None)) ** 2).sum()) / (
        members - 1
    )
    innovation, rest = rng.normal(size=readings), st[1:]
    shares = np.linalg.solve(rest @ rest.T + np.diag(1 / taper[1:]), rest @ st[0])
    surprise = (innovation[0] - shares @ innovation[1:]) ** 2 / (1 + st[0] @ st[0])
    found = scores_at(*map(jnp.asarray, (x, st, innovation, taper)), jnp.full((members, 1), members**-0.5))
    np.testing.assert_allclose(found[:2], [expected / x.var(ddof=1), surprise], rtol=1e-3)


KINDS = {"LETKF": jb.LETKF, "Hybrid": jb.HybridBridge, "LookBack": lambda near: jb.LookBack(jb.LETKF(near))}


@pytest.mark.parametrize("kind", some_slow(KINDS, "LETKF"))
def test_a_linear_gaussian_problem_stays_exact(kind, key):
    model, ys, ensemble, _ = smooth_problem(line(8), 2.0, 30, 8)
    ys[2], ys[4, :3] = np.nan, np.nan
    linear = (ys, ensemble.mean(0), np.cov(ensemble.T), 0.5 * np.eye(8), np.asarray(model.dynamics.cov))
    linear += (np.eye(8), 0.49 * np.eye(8))
    found = jb.smooth(KINDS[kind](jb.Localization(line(8), line(8))), model, ys, ensemble, key=key)
    filtered = found.filtered
    assert_same((filtered.mean, filtered.std, filtered.log_likelihood), tuple(kalman(*linear)), atol=2e-3)
    assert_same((found.mean, found.std), tuple(rts(*linear))[:2], atol=2e-3)
    assert filtered.diagnostics["half_width"][2] == filtered.diagnostics["half_width"][1] > 1000


@pytest.mark.long
def test_it_follows_the_correlation_length_and_rivals_the_best_fixed_width(key):
    cells, widths = line(200), []
    for length in (1.5, 6.0):
        model, ys, ensemble, exact = smooth_problem(cells, length, 12, 30)

        def run(width, model=model, ys=ys, ensemble=ensemble, exact=exact, **room):
            filter = jb.LETKF(jb.Localization(cells, cells, width, **room))
            result = jb.assimilate(filter, model, ys, ensemble, key=key)
            return jnp.sqrt(((result.mean - exact) ** 2).mean()), result.diagnostics

        error, found = jax.jit(lambda run=run: run(None))()
        fixed = jax.vmap(lambda width, run=run: run(width, max_half_width=32.0)[0])(jnp.array([1.0, 2, 4, 8, 16, 32]))
        assert error < 1.15 * fixed.min()
        widths.append(found["half_width"][-1])
    assert 2 < widths[1] / widths[0] < 5


@pytest.mark.long
@FEW_MEMBERS
def test_the_readings_overrule_members_that_are_too_smooth(key):
    model, ys, fitting, _ = smooth_problem(line(300), 2.0, 20, 1)
    still = jb.Model(jb.GaussianDynamics(identity, std=0), model.observation)
    filter, smooth = jb.LETKF(jb.Localization(line(300), line(300))), smooth_problem(line(300), 40.0, 20, 1)
    right, wrong, vouched = (
        jb.assimilate(filter, still, y, members, key=key).diagnostics["half_width"][0]
        for y, members in ((ys, fitting), (ys, smooth[2]), smooth[1:3])
    )
    assert wrong < 2 * right < vouched


@pytest.mark.long
def test_units_and_land_do_not_move_it(key):
    model, ys, ensemble, _ = smooth_problem(line(90), 3.0, 12, 1)
    ensemble, seen = ensemble.astype(np.float32), jb.GaussianObservation(lambda x: x["seen"], std=0.7)

    def posterior(metres, scale, land=0):
        cells = metres * line(90)
        places = {"seen": cells, "unseen": np.concatenate([cells, cells[:1].repeat(land, 0)])}
        unseen = np.hstack([scale * ensemble[:, ::-1], np.full((12, land), np.nan)])
        filter = jb.LETKF(jb.Localization(places, cells))
        return jb.analyze(filter, seen, {"seen": ensemble, "unseen": unseen}, ys[0], key=key)["seen"]

    plain = posterior(1, 1)
    np.testing.assert_allclose(posterior(1e4, 1e3), plain, atol=2e-3)
    np.testing.assert_allclose(posterior(1, 1, land=5000), plain, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cap", "width", "words"),
    [
        ({"max_neighbours": 5}, 1.0, "a list of 5 observations"),
        pytest.param({"max_half_width": 1.5}, 1.5, "`max_half_width`", marks=pytest.mark.long),
    ],
)
def test_a_width_at_the_cap_says_so(cap, width, words, key):
    model, ys, ensemble, _ = smooth_problem(line(40), 8.0, 12, 4)
    filter = jb.LETKF(jb.Localization(line(40), line(40), **cap))
    with pytest.warns(jb.ReliabilityWarning, match=f"sits at its cap.*{words}"):
        result = jb.assimilate(filter, model, ys, ensemble, key=key)
    assert result.diagnostics["at_cap"].all() and (result.diagnostics["half_width"] == width).all()
    with pytest.warns(jb.ReliabilityWarning, match="sits at its cap"):
        own = jb.analyze(filter, model.observation, ensemble, ys[0], key=key)
    given = jb.LETKF(jb.Localization(line(40), line(40), width))
    np.testing.assert_allclose(own, jb.analyze(given, model.observation, ensemble, ys[0], key=key), atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("looks_back", [False, True])
def test_it_goes_on_from_a_state_and_a_checkpoint(looks_back, key, tmp_path):
    model, ys, ensemble = lorenz96_problem(size=20, members=8)
    filter = jb.LookBack(jb.LETKF(ring(20, None))) if looks_back else jb.HybridBridge(ring(20, None))
    whole = jb.assimilate(filter, model, ys, ensemble, key=key)
    rest = jb.assimilate(filter, model, ys[2:], jb.assimilate(filter, model, ys[:2], ensemble, key=key).state, key=key)
    assert_same(rest.diagnostics["half_width"], whole.diagnostics["half_width"][2:])
    options = {"key": key, "chunk": 2, "checkpoint": tmp_path, "progress": False}
    jb.stream(filter, model, ys[:4], ensemble, **options)
    resumed = jb.stream(filter, model, ys, ensemble, **options)
    assert_same((resumed.mean, resumed.diagnostics), (whole.mean, whole.diagnostics), atol=1e-5)
    assert len(set(whole.diagnostics["half_width"].tolist())) == 5  # It stands through the empty cycle.


@pytest.mark.long
@FEW_MEMBERS
def test_moving_sensors_that_stand_still_on_a_sphere_act_like_fixed_ones(key, rng):
    places = rng.uniform([-60, 150], [90, 230], (90, 2))
    north, east = np.radians(places).T
    points = 6371 * np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
    model, ys, ensemble, exact = smooth_problem(points, 1200, 20, 12)
    cov, inputs = model.dynamics.cov, np.tile(places, (12, 1, 1))
    model = jb.Model(jb.GaussianDynamics(lambda x, u: x / 2, cov=cov), jb.GaussianObservation(lambda x, u: x, std=0.7))
    fixed, moving = (
        jb.smooth(
            jb.LETKF(jb.Localization(places, where, sphere_radius=6371)), model, ys, ensemble, key=key, inputs=inputs
        )
        for where in (places, identity)
    )
    np.testing.assert_allclose(
        moving.filtered.diagnostics["half_width"], fixed.filtered.diagnostics["half_width"], rtol=1e-3
    )
    np.testing.assert_allclose(moving.mean, fixed.mean, atol=2e-3)
    assert np.sqrt(((fixed.filtered.mean - exact) ** 2).mean()) < 0.6 * fixed.filtered.std.mean()


@pytest.mark.long
def test_devices_batches_and_trimmed_lists_give_the_same_run(key, monkeypatch):
    model, ys, ensemble = lorenz96_problem(size=70, members=8)

    def run(key, **options):
        result = jb.assimilate(jb.LETKF(ring(70, None)), model, ys, ensemble, key=key, **options)
        return result.mean, result.diagnostics

    plain = run(key)
    monkeypatch.setattr(_neighbours, "_WORTH_A_LENGTH", 1)
    assert_same(run(key, mesh=jax.make_mesh((4,), ("d",))), plain, atol=2e-3)
    batch = jax.vmap(run)(jnp.stack([key, jax.random.key(5)]))
    assert_same(jax.tree.map(lambda leaf: leaf[0], batch), plain, atol=2e-3)


def test_trimmed_lists_hold_all_that_the_taper_reaches(rng, monkeypatch):
    monkeypatch.setattr(_neighbours, "_WORTH_A_LENGTH", 1)
    cells, sensors, values = rng.random((30, 2)), rng.random((100, 2)), rng.normal(size=100)
    lists = jb.Localization(cells, sensors)._sensors.near

    def kernel(_, nearby, taper):
        return (taper * nearby).sum(1), jnp.full(len(taper), taper.shape[1])

    trimmed = jax.jit(
        lambda width: lists.trimmed(lambda short: short.map(kernel, None, jnp.asarray(values), width), width)
    )
    for width, length in ((0.05, 16), (0.16, 48), (2.0, 100)):
        sums, lengths = trimmed(width)
        dense = gaspari_cohn(np.linalg.norm(cells[:, None] - sensors, axis=-1), width)
        np.testing.assert_allclose(sums, np.asarray(dense) @ values, atol=1e-4)
        assert lengths[0] == length


@pytest.mark.long
@FEW_MEMBERS
def test_levels_keep_their_proportion_to_the_cells(key, rng):
    cells = np.stack(np.meshgrid([0, 1], np.arange(10), [0, 20, 40], indexing="ij"), -1).reshape(-1, 3)
    model, ys, ensemble, _ = smooth_problem(cells * [1, 1, 0.05], 1.5, 12, 3)
    for cap, ratio in (({}, 111.2 / 20), ({"max_half_width": (3000, 100)}, 30)):
        filter = jb.LETKF(jb.Localization(cells, cells, sphere_radius=6371, **cap))
        result = jb.assimilate(filter, model, ys, ensemble, key=key)
        across, up = np.asarray(result.diagnostics["half_width"]).T
        np.testing.assert_allclose(across / up, ratio, rtol=1e-2)
        assert result.to_xarray()["half_width"].shape == (3, 2)


@pytest.mark.long
def test_a_global_leaf_bounds_and_counts_work_with_it(key, rng):
    def step(x):
        return x | {"field": 0.5 * x["field"] + x["source"]}

    dynamics = jb.GaussianDynamics(step, std={"field": 1.0, "source": 0.0})
    model = jb.Model(dynamics, jb.PoissonObservation(lambda x: x["field"] + 0.1), bounds={"field": (0, None)})
    _, ys = jb.simulate(model, {"field": np.full(30, 8.0), "source": 4.0}, 30, key=key)
    ensemble = {"field": rng.uniform(4, 10, (24, 30)), "source": rng.normal(3, 1, 24)}
    filter = jb.LETKF(jb.Localization({"field": line(30), "source": None}, line(30)))
    result = jb.assimilate(filter, model, ys, ensemble, key=key)
    assert abs(result.mean["source"][-1] - 4) < 3 * result.std["source"][-1] < 0.4
    assert result.diagnostics["half_width"][-1] < 2.5  # The cells are independent.


@pytest.mark.long
def test_a_simulators_failed_members_are_replaced(key):
    model, ys, ensemble, _ = smooth_problem(line(20), 1.0, 16, 3)
    ensemble[3, 0] = 50

    def step(x):
        return 0.5 * x if x[0] < 40 else np.nan * x

    dynamics = jb.GaussianDynamics(jb.external(step, on_failure="replace"), std=0)
    filter = jb.LETKF(jb.Localization(line(20), line(20)))
    result = jax.jit(lambda: jb.assimilate(filter, jb.Model(dynamics, model.observation), ys, ensemble, key=key))()
    assert np.argwhere(result.diagnostics["replaced"]).tolist() == [[0, 3]] and result.diagnostics["half_width"].all()


def test_what_cannot_find_a_width_says_so(key):
    put_in = eqx.tree_at(lambda own: own.half_width, ring(8, None), jnp.ones(()), is_leaf=lambda node: node is None)
    with pytest.raises(ValueError, match="would ignore the one that was put in"):
        jb.assimilate(jb.LETKF(put_in), *lorenz96_problem(), key=key)
    for kind in (jb.IEnSF, jb.LocalParticleFilter):
        with pytest.raises(ValueError, match=f"{kind.__name__} needs a Localization with a `half_width`"):
            kind(ring(8, None))
    with pytest.raises(TypeError, match="has no half-width"):
        ring(8, None).map(lambda own, nearby, taper: own, jnp.ones(8), jnp.ones(8))
    with pytest.raises(ValueError, match=r"max_half_width=\(horizontal, vertical\)"):
        jb.Localization([[0, 0, 5], [0, 0, 9]], [[0, 0, 5]], sphere_radius=6371)
