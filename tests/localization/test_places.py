"""Work that a place's coordinates, and neighbouring places, share; and the search for moving sensors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_same, etkf, some_slow

import jensbf as jb
from jensbf.localization import gaspari_cohn
from jensbf.localization._localization import lists_of
from jensbf.localization._nearest import nearest

# Cells along a side, the least and most levels, members, readings, the half-width, and the noise.
FIELDS = {
    "patches": (17, (1, 1), 20, 150, 1.5, 1.0),
    "an uneven sea floor": (6, (1, 5), 8, 20, 1.5, 1.0),
    "more readings than members": (17, (2, 2), 6, 280, 3.0, 2.0),
    "deep columns": (5, (30, 30), 12, 25, 2.0, 1.0),
    "many members": (17, (1, 3), 70, 200, 2.0, 1.0),
    "sharp readings in patches": (17, (1, 1), 20, 150, 1.5, 1e-3),
    "sharp readings over deep columns": (5, (30, 30), 12, 25, 2.0, 1e-3),
}


def columns(rng, side, levels):
    """The coordinates' positions, in no order."""
    cells = np.indices((side, side)).reshape(2, -1).T
    return rng.permutation(np.repeat(cells, rng.integers(levels[0], levels[1] + 1, len(cells)), 0)).astype(float)


@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
@pytest.mark.parametrize("name", some_slow(FIELDS, "patches", "an uneven sea floor"))
def test_the_letkf_is_an_etkf_for_each_coordinate(name, key, rng):
    side, levels, members, readings, width, noise = FIELDS[name]
    where = columns(rng, side, levels)
    seen, forecast = rng.choice(len(where), readings, replace=False), rng.normal(size=(members, len(where)))
    y = np.where(rng.random(readings) < 0.1, np.nan, rng.normal(size=readings))
    filter = jb.LETKF(jb.Localization(where, where[seen], width), gross_error=None)
    found = jb.analyze(filter, jb.GaussianObservation(lambda x: x[seen], std=noise), forecast, y, key=key)
    tapers = np.asarray(gaspari_cohn(np.linalg.norm(where[:, None] - where[seen], axis=2), width)) * ~np.isnan(y)
    expected = [
        etkf(own[:, None], forecast[:, seen], np.nan_to_num(y), taper / noise**2)
        for own, taper in zip(forecast.T, tapers, strict=True)
    ]
    np.testing.assert_allclose(found, np.hstack(expected), atol=2e-5 / noise**0.8)


SHARING = {
    "LETKF": jb.LETKF,
    "HybridBridge": lambda near: jb.HybridBridge(near, split=0.4),
    "HybridBridge, automatic": jb.HybridBridge,
    "LookBack": lambda near: jb.LookBack(jb.LETKF(near)),
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")
@pytest.mark.parametrize("name", SHARING)
def test_levels_that_share_a_place_get_what_they_would_get_a_hair_apart(name, key, rng):
    where = columns(rng, 5, (2, 4))
    seen, start, ys = np.arange(12), rng.exponential(size=(16, len(where))), rng.exponential(size=(4, 12))
    model = jb.Model(
        jb.GaussianDynamics(lambda x: 0.7 * x + 0.3 * jnp.abs(jnp.roll(x, 1)), std=0.2),
        jb.GaussianObservation(lambda x: x[seen], std=0.7),
    )
    # Sensors off the cells leave no two distances equal, so the hair decides no order.
    sensors = where[seen] + rng.uniform(-0.3, 0.3, (12, 2))
    found = []
    # In 32 bits, rounding decides between the smoother's nearly equal ridges.
    with jax.enable_x64(True):
        for positions, lists in ((where, 25), (where + rng.uniform(0, 1e-9, where.shape), len(where))):
            near = jb.Localization(positions, sensors, 1.3)
            assert len(lists_of(near).indices) == lists
            run = jb.smooth(SHARING[name](near), model, ys, start, key=key)
            found.append((run.mean, run.std, run.filtered.state.ensemble, run.filtered.log_likelihood))
    assert_same(*found, atol=1e-5)


@pytest.mark.parametrize("periods", [None, np.array([10.0, 0.0])], ids=["plane", "channel"])
def test_the_search_on_the_device_equals_a_dense_one(periods, rng):
    search = jax.jit(lambda points, sensors, reach: nearest(points, sensors, 5, reach, periods))
    for reach in (0.3, 2.0, 50.0):
        # In no order, half of them in one cluster, and some absent.
        points, sensors = rng.uniform(0, 10, (70, 2)), rng.uniform(0, 10, (301, 2))
        sensors[::2], sensors[::7] = 9.9 + 0.01 * sensors[::2], np.nan
        gaps = np.abs(points[:, None] - sensors)
        if periods is not None:
            gaps[..., 0] = np.minimum(gaps[..., 0], 10 - gaps[..., 0])
        dense = np.linalg.norm(gaps, axis=2)
        dense[~(dense < reach)] = np.inf
        indices, distances = map(np.asarray, search(points, sensors, reach))
        np.testing.assert_allclose(distances, np.sort(dense)[:, :5], atol=1e-5)
        near = np.isfinite(distances)
        np.testing.assert_allclose(np.take_along_axis(dense, indices, 1)[near], distances[near], atol=1e-5)


def ships():
    return jb.Model(
        jb.GaussianDynamics(lambda x, u: 0.6 * x + 0.4 * jnp.roll(x, 1), std=0.3),
        jb.GaussianObservation(lambda x, u: x[u.astype(int)], std=0.5),
    )


@pytest.mark.slow
@pytest.mark.parametrize("half_width", [2.0, None])
def test_a_run_with_moving_sensors_exports(half_width, key, rng):
    filter = jb.LETKF(jb.Localization(np.arange(24), lambda u: u, half_width, period=24))
    ys, start = rng.normal(0, 0.5, (3, 5)), rng.normal(size=(12, 24))
    where = rng.integers(24, size=(3, 5)).astype(np.float32)

    def run(where):
        return jb.assimilate(filter, ships(), ys, start, key=key, inputs=where, throw=False).mean

    exported = jax.export.export(jax.jit(run), platforms=("cpu", "cuda", "tpu"))(where)
    assert "callback" not in exported.mlir_module()
    assert_same(exported.call(where), run(where), atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("half_width", [2.0, None])
def test_moving_sensors_over_levels_run_in_64_bits(half_width, key, rng):
    ys, start, where = rng.normal(0, 0.5, (1, 30)), rng.normal(size=(12, 80)), rng.permutation(40)[None, :30] * 1.0
    with jax.enable_x64(True):
        moving, fixed = (
            jb.assimilate(
                jb.LETKF(jb.Localization(np.tile(np.arange(40), 2), sensors, half_width, period=40)),
                ships(), ys, start, key=key, inputs=where,
            )
            for sensors in (lambda u: u, where[0])
        )  # fmt: skip
    assert moving.mean.dtype == np.float64
    assert_same((moving.mean, moving.std), (fixed.mean, fixed.std), atol=1e-6)


@pytest.mark.slow
def test_sensors_that_rounding_brings_into_reach_do_not_overflow_the_lists(key, rng):
    # Float32 has steps of a half here, so the first cell moves toward the last three sensors.
    cells, where = 6e6 + np.array([0.2, 50]), 6e6 + np.array([[0.0, -1, -1, -1]])
    model = jb.Model(
        jb.GaussianDynamics(lambda x, u: x, std=0), jb.GaussianObservation(lambda x, u: x[:1].repeat(4), std=1)
    )
    filter = jb.LETKF(jb.Localization(cells, lambda u: u, 0.55))
    assert jb.assimilate(filter, model, np.zeros((1, 4)), rng.normal(size=(9, 2)), key=key, inputs=where).status.ok
