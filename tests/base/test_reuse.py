"""After any edit to a model, the run is that of the edited model, and the old checkpoint is refused."""

import dataclasses
import gc
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity

import jensbf as jb
from jensbf._base.tracing import cache

KEY, MEMBERS = jax.random.key(0), np.random.default_rng(0).normal(size=(6, 3))


@dataclasses.dataclass
class Source:
    """What a user wrote. The arrays are changed in place."""

    constant: float
    index: int
    swapped: bool
    threshold: float
    array: np.ndarray
    scalar: np.ndarray
    nested: np.ndarray

    def step(self, x, xp=jnp):
        left, right = (x, x[self.index])[:: -1 if self.swapped else 1]
        moved = self.constant * (left - right) + self.array.astype(np.float32)[1] * x + self.array * self.scalar
        if xp is np:
            return np.where(x > self.threshold, 0, moved) + self.nested * self.scalar
        inner = jax.jit(
            lambda x: jnp.where(x > self.threshold, 0, x * 0 + moved) + jnp.multiply(self.nested, self.scalar)
        )
        return inner(x)

    def edit(self, name, rng):
        if name in ("array", "scalar", "nested"):
            np.ravel(getattr(self, name))[rng.integers(getattr(self, name).size)] *= 1 + rng.uniform(1e-3, 0.1)
        else:
            other = {"index": (self.index + 1) % 3, "swapped": not self.swapped}
            setattr(self, name, other.get(name, getattr(self, name) * (1 + rng.uniform(1e-3, 0.1))))


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.long)])
def test_after_a_random_edit_the_run_is_the_edited_models_and_its_checkpoint_is_refused(dtype, rng, tmp_path):
    # No member reaches the threshold, so only the program shows that edit.
    source = Source(0.5, 0, False, 1e3, *(rng.uniform(1, 2, shape).astype(dtype) for shape in (3, (), 3)))
    model = jb.Model(jb.GaussianDynamics(source.step, std=0), jb.GaussianObservation(identity, std=1))

    def run(folder):
        ys = np.full((1, 3), np.nan)
        return jb.stream(jb.ParticleFilter(), model, ys, MEMBERS, key=KEY, checkpoint=tmp_path / folder, progress=False)

    run("first")
    for name in rng.permutation([field.name for field in dataclasses.fields(Source)]):
        kept = dataclasses.replace(
            source, **{each: getattr(source, each).copy() for each in ("array", "scalar", "nested")}
        )
        source.edit(name, rng)
        exact = [source.step(member, np) for member in MEMBERS]
        np.testing.assert_allclose(jb.forecast(model.dynamics, MEMBERS, key=KEY), exact, rtol=1e-5, err_msg=name)
        with pytest.raises(jb.CheckpointError, match="model.dynamics"):
            run("first")
        vars(source).update(vars(kept))
    assert run("first").state.cycle == 1


def test_a_large_array_in_a_jitted_helper_is_part_of_the_program():
    for last in (2.0, 3.0):
        rates = np.append(np.ones(999), last)
        step = jax.jit(lambda x, rates=rates: x * rates)
        assert jb.forecast(jb.GaussianDynamics(step, std=0), np.ones((2, 1000)), key=KEY)[0, -1] == last


def with_slope(slope):
    function = jax.custom_jvp(lambda x: 2 * x)
    function.defjvp(lambda primals, tangents: (2 * primals[0], slope * tangents[0]))
    return function


@pytest.mark.parametrize("around", [identity, jax.jit])
def test_an_edited_derivative_rule_takes_effect_under_the_users_grad(around):
    for slope in (3.0, 5.0):
        dynamics = jb.GaussianDynamics(with_slope(slope), std=0)
        total = around(lambda x, dynamics=dynamics: jb.forecast(dynamics, x, key=KEY, throw=False)[0].sum())
        np.testing.assert_array_equal(jax.grad(total)(jnp.ones(2)), slope)


@pytest.mark.slow
def test_ensf_follows_an_edited_rule_and_compiles_an_unchanged_one_once(compilations):
    def mean(h):
        return float(
            np.mean(jb.analyze(jb.EnSF(steps=20), jb.GaussianObservation(h, std=1), MEMBERS[:, 0], 6.0, key=KEY))
        )

    blind, seeing = mean(with_slope(0.0)), mean(with_slope(2.0))
    assert seeing > blind + 0.1
    compilations.clear()
    assert mean(with_slope(2.0)) == seeing and not compilations


def test_an_edited_vmap_rule_takes_effect():
    for factor in (2.0, 3.0):
        step = jax.custom_batching.custom_vmap(identity)
        step.def_vmap(lambda size, batched, x, factor=factor: (factor * x, batched[0]))
        np.testing.assert_array_equal(jb.forecast(jb.GaussianDynamics(step, std=0), np.ones(2), key=KEY), factor)


def test_the_librarys_own_vmap_rules_need_no_trace_of_the_whole_cycle():
    draw = jb._base.tracing.traced.trace(lambda _, n: jb.models.binomial(KEY, n, 0.5), (), np.ones(2))
    assert not any("vmap" in name for name in draw.program.rules)


def test_a_vmapped_cell_with_a_library_rule_compiles_once(compilations):
    def cell():
        dynamics = jb.GaussianDynamics(lambda x: jax.nn.relu(x), std=0)
        return jax.vmap(lambda x: jb.forecast(dynamics, x, key=KEY))(np.ones((2, 3), np.float32))

    cell()
    compilations.clear()
    assert (np.asarray(cell()) == 1).all() and not compilations


class Growth(NamedTuple):
    rate: float

    def __call__(self, x):
        return np.asarray(x) * self.rate


class Decay(NamedTuple):
    rate: float

    def __call__(self, x):
        return np.asarray(x) / self.rate


def raw_callback(function):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@pytest.mark.parametrize("wrap", [jb.external, raw_callback])
def test_simulators_that_python_calls_equal_are_told_apart(wrap):
    for simulator, expected in ((Growth(4.0), 4), (Decay(4.0), 0.25)):
        assert (jb.forecast(jb.GaussianDynamics(wrap(simulator), std=0), np.ones(2), key=KEY) == expected).all()


def test_an_edited_debug_message_takes_effect(capsys):
    for word in ("first", "second"):
        step = lambda x, word=word: jax.debug.print(word) or x  # noqa: E731
        jb.forecast(jb.GaussianDynamics(step, std=0), np.ones(2), key=KEY)
        jax.effects_barrier()
        assert word in capsys.readouterr().out


@pytest.mark.slow
def test_programs_that_leave_the_cache_are_freed(monkeypatch):
    monkeypatch.setattr(cache, "KEPT", 2)
    for name in ("_PROGRAMS", "_TRACES"):
        monkeypatch.setattr(cache, name, cache._recent())

    def run(rate):
        def simulator(x):
            return rate * x

        jb.simulate(jb.Model(jb.GaussianDynamics(jb.external(simulator), std=0), observation), 1.0, 1, key=KEY)
        gc.collect()
        return weakref.ref(simulator), len(jax.devices()[0].client.live_executables())

    observation = jb.GaussianObservation(identity, std=1)
    simulators, programs = zip(*map(run, range(5)), strict=True)
    assert programs[-1] <= programs[2] and simulators[0]() is None


def test_external_keeps_64_bits_within_the_context():
    with jax.enable_x64():
        start = np.array([1.0, 1 + 1e-12])
        moved = jb.forecast(jb.GaussianDynamics(jb.external(lambda x: x + 1e-13), std=0), start, key=KEY)
        np.testing.assert_array_equal(moved, start + 1e-13)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_every_kind_of_key_gives_its_own_stream_under_vmap_too(generator):
    dynamics = jb.Dynamics(lambda x, key: jax.random.normal(key))
    keys = jax.random.split(jax.random.key(0, impl=generator), 3)
    together = jax.vmap(lambda key: jb.forecast(dynamics, np.zeros(200), key=key))(keys)
    np.testing.assert_allclose(together, [jb.forecast(dynamics, np.zeros(200), key=key) for key in keys], atol=1e-6)
    np.testing.assert_allclose(np.cov(together), np.eye(3), atol=0.3)
    with jax.default_prng_impl(generator):
        raw = jb.forecast(dynamics, np.zeros(200), key=jax.random.key_data(keys[1]))
    np.testing.assert_allclose(raw, together[1], atol=1e-6)
