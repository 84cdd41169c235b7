import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jensbf._base.kernels.draws import fold_in, normal, one_uniform, split, stratified_normal, threefry

pytestmark = pytest.mark.optimised


def test_threefry_is_jaxs(rng):
    words, counters = (jnp.asarray(rng.integers(0, 2**32, shape, dtype=np.uint32)) for shape in (2, (2, 50)))
    np.testing.assert_array_equal(
        jnp.stack(threefry(words, *counters)), jax.extend.random.threefry_2x32(words, counters)
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_draws_are_normal_and_independent(dtype, key):
    with jax.enable_x64(dtype == np.float64):
        draws = np.asarray(normal(key, (1000, 400), dtype))
        np.testing.assert_array_equal(normal(key, (1000, 100), dtype, 300), draws[:, 300:])
        # Short rows are drawn as one vector.
        np.testing.assert_allclose(normal(key, (1000, 3), dtype, 7), draws[:, 7:10], rtol=1e-6)
    assert draws.dtype == dtype and stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs(draws.var() - 1) < 0.01 and abs(stats.kurtosis(draws.ravel())) < 0.03
    assert abs(np.mean(draws[1:] * draws[:-1])) < 0.01 and abs(np.mean(draws[:, 1:] * draws[:, :-1])) < 0.01


@pytest.mark.slow
def test_stratified_draws_are_normal_alone_and_even_together(key, rng):
    values = jnp.asarray(rng.normal(size=500), jnp.float32)
    draws = np.asarray(jax.vmap(lambda own: stratified_normal(own, values))(jax.random.split(key, 2000)))
    assert stats.kstest(draws[:, 7], "norm").pvalue > 0.01
    highest_fifty = draws[:, np.argsort(values)[-50:]]
    assert highest_fifty.mean(1).std() < 0.4 / np.sqrt(50)


def test_derived_keys_are_jaxs(key):
    for ours, theirs in ((split(key, 3), jax.random.split(key, 3)), (fold_in(key, 77), jax.random.fold_in(key, 77))):
        np.testing.assert_array_equal(jax.random.key_data(ours), jax.random.key_data(theirs))
    assert one_uniform(key, np.float32) == jax.random.uniform(key)
