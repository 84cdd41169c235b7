import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jensbf._base.kernels.compute import any_of_each, members_first, running_total, stored, where_needed

pytestmark = pytest.mark.optimised


def test_stored_values_keep_their_bits():
    values = np.array([1 / 3, -0.0, np.inf, -np.inf, np.nan, 3e38, -2e-38], np.float32)
    kept = np.asarray(jax.jit(stored)(values))
    np.testing.assert_array_equal(kept, values)
    assert np.signbit(kept[1])


def test_joint_reductions_are_each_arrays_any(rng):
    flags = [rng.random((200, *shape)) < 0.02 for shape in ((40,), (3,), (8, 5), (70,))]
    for found, each in zip(jax.jit(jax.vmap(any_of_each))(*flags), flags, strict=True):
        np.testing.assert_array_equal(found, each.reshape(200, -1).any(1))


@pytest.mark.parametrize("size", [1, 32, 33])
def test_a_running_total_wraps_around_as_numpys_does(size, rng):
    counts = rng.integers(0, 2**32, size, dtype=np.uint32)
    np.testing.assert_array_equal(jax.jit(running_total)(counts), np.cumsum(counts, dtype=np.uint32))


@pytest.mark.parametrize("flags_outside", [True, False])
def test_a_skipped_branch_is_chosen_run_by_run_under_nested_vmaps(flags_outside):
    flags, values = np.array([True, False, True]), np.arange(1.0, 3.0, dtype=np.float32)
    inner, outer = ((None, 0), (0, None)) if flags_outside else ((0, None), (None, 0))
    run = jax.vmap(jax.vmap(lambda flag, x: where_needed(flag, lambda: 10 * x, x), inner), outer)
    expected = np.where(flags[:, None], 10 * values[None], values[None])
    np.testing.assert_array_equal(jax.jit(run)(flags, values), expected if flags_outside else expected.T)


def test_a_skipped_branch_has_a_gradient():
    slope = jax.grad(lambda x: where_needed(x > 0, lambda: jnp.square(x), x))
    assert (slope(3.0), slope(-3.0)) == (6, 1)


def test_a_large_field_is_transposed_to_the_bit(rng):
    rows = rng.lognormal(0, 8, (2**20, 5)).astype(np.float32)
    assert (jax.jit(members_first)(rows) == rows.T).all()


def test_many_members_are_transposed_without_their_square():
    program = jax.make_jaxpr(members_first)(jax.ShapeDtypeStruct((1024, 8192), np.float32))
    assert [step.primitive.name for step in program.eqns] == ["transpose"]
