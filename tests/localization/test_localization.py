import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import identity, ring

import jensbf as jb
from jensbf.localization import gaspari_cohn


def test_gaspari_cohn_is_the_published_polynomial():
    r = np.linspace(0.01, 2, 200)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    np.testing.assert_allclose(gaspari_cohn(3 * r, 3.0), np.where(r < 1, inner, outer), atol=1e-6)
    assert gaspari_cohn(jnp.array([0, 6, jnp.inf]), 3.0).tolist() == [1, 0, 0]


def assert_lists_match(localization, distances):
    for indices, found, row in zip(
        np.asarray(localization.indices), np.asarray(localization.distances), distances, strict=True
    ):
        near = np.isfinite(found)
        assert sorted(indices[near]) == np.flatnonzero(row < 2 * localization.half_width).tolist()
        np.testing.assert_allclose(found[near], row[indices[near]], rtol=1e-5)


@pytest.mark.parametrize("period", [None, 4.0, (4.0, None, 3.0)])
def test_neighbours_equal_a_dense_search(period, rng):
    state, obs = rng.uniform(-5, 5, (30, 3)), rng.uniform(-5, 5, (60, 3))
    sides = np.array([side or 1e9 for side in np.broadcast_to(np.array(period, object), 3)])
    gaps = np.abs(state[:, None] - obs) % sides
    assert_lists_match(
        jb.Localization(state, obs, 1.2, period=period), np.linalg.norm(np.minimum(gaps, sides - gaps), axis=2)
    )


def test_great_circles_equal_the_haversine_formula(rng):
    state, obs = (rng.uniform([-90, -180], [90, 360], (size, 2)) for size in (30, 60))
    a, b = np.radians(state)[:, None], np.radians(obs)[None]
    haversine = (
        np.sin((a - b)[..., 0] / 2) ** 2 + np.cos(a[..., 0]) * np.cos(b[..., 0]) * np.sin((a - b)[..., 1] / 2) ** 2
    )
    assert_lists_match(jb.Localization(state, obs, 2500, sphere_radius=6371), 2 * 6371 * np.arcsin(haversine**0.5))


@pytest.mark.slow
def test_half_width_can_be_vmapped_up_to_its_maximum(key, rng):
    forecast, observation = rng.normal(size=(6, 16)), jb.GaussianObservation(identity, std=1)

    def posterior(width, **options):
        return jb.analyze(
            jb.LETKF(ring(16, width, **options)), observation, forecast, np.ones(16), key=key, throw=False
        )

    members, status = jax.vmap(lambda width: posterior(width, max_half_width=3.0))(jnp.array([1.0, 5.0]))
    np.testing.assert_allclose(members[0], posterior(1.0)[0], atol=1e-5)
    assert status.ok.tolist() == [True, False] and "larger `max_half_width=`" in status.message


def test_a_width_that_the_lists_do_not_hold_is_named(key):
    def changed(width):
        return eqx.tree_at(lambda own: own.half_width, ring(8), jnp.asarray(width))

    def sums(width):
        return changed(width).map(lambda _, nearby, taper: (taper * nearby).sum(1), None, jnp.ones(8))

    with pytest.raises(ValueError, match="`half_width`: got 3.0, but the neighbour lists were built for 2.0"):
        jb.analyze(jb.LETKF(changed(3.0)), jb.GaussianObservation(identity, std=1), np.eye(8), np.ones(8), key=key)
    with pytest.raises(ValueError, match="the same proportions"):
        jb.Localization(np.eye(2), np.eye(2), (1, 1), max_half_width=(2, 4))
    np.testing.assert_allclose(jax.jit(sums)(1.0), 1 + 2 * 5 / 24, rtol=1e-5)
    with pytest.raises(Exception, match="expected a positive one up to `max_half_width`"):
        jax.jit(sums)(3.0).block_until_ready()


@pytest.mark.long
def test_blocks_of_a_long_grid_join_up(key, rng):
    forecast, y = rng.exponential(size=(20, 10)), rng.exponential(size=10)

    def posterior(copies):
        filter = jb.HybridBridge(ring(10 * copies), split=0.5)
        observation = jb.GaussianObservation(identity, std=1)
        return np.asarray(jb.analyze(filter, observation, np.tile(forecast, copies), np.tile(y, copies), key=key))

    short, long = posterior(2), posterior(401)
    np.testing.assert_allclose(long, np.tile(short[:, :10], 401), atol=1e-4)


def test_map_refuses_arrays_of_another_length():
    with pytest.raises(ValueError, match="`own`: got 7 rows, expected 8"):
        ring(8, stride=2).map(lambda own, *_: own, np.ones(7), np.ones(4))
    with pytest.raises(ValueError, match="`per_obs`: got 3 rows, expected 4"):
        ring(8, stride=2).map(lambda own, *_: own, np.ones(8), np.ones(3))


def test_named_columns_may_come_in_any_order_and_codes_are_refused():
    towns = pd.DataFrame({"lon": [8.0, 13.0], "lat": [50.0, 52.0]})
    near = jb.Localization(towns, towns[["lat", "lon"]], 500, sphere_radius=6371)
    np.testing.assert_allclose(near.distances, [[0, 414.4]] * 2, atol=0.1)
    np.testing.assert_allclose(jb.Localization(towns, towns[["lat", "lon"]], 5).distances, [[0, 29**0.5]] * 2)
    with pytest.raises(ValueError, match="`obs_coords`: got longitude -999"):
        jb.Localization(towns, [[50, -999]], 500, sphere_radius=6371)
