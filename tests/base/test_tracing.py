"""A run uses the user's functions as they are now, and compiles only if they do something new."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity

import jensbf as jb
from jensbf._base.tracing.programs import Program
from jensbf._base.tracing.traced import trace

KEY, FOURS = jax.random.key(0), np.full(10, 4.0)


@dataclasses.dataclass
class Decay:
    rate: float

    def step(self, x):
        return self.rate * x


def model_of(step):
    return jb.Model(jb.GaussianDynamics(step, std=0), jb.GaussianObservation(identity, std=1))


def swept(model):
    twin = jb.Experiment(
        model_of(jnp.zeros_like), 0.0, cycles=1, members=2, spread=0.0, centre=4.0, truth_model=model_of(jnp.zeros_like)
    )
    return jb.sweep(jb.EnKF(), dataclasses.replace(twin, model=model), trials=1, key=KEY)[0].rmse


ENTRIES = {
    "assimilate": lambda model: jb.assimilate(jb.EnKF(), model, [np.nan], FOURS, key=KEY).mean[0],
    "stream": lambda model: jb.stream(jb.EnKF(), model, [np.nan], FOURS, key=KEY, progress=False).mean[0],
    "simulate": lambda model: jb.simulate(model, 4.0, 1, key=KEY)[0][0],
    "forecast": lambda model: jb.forecast(model.dynamics, FOURS, key=KEY)[0],
    "predict": lambda model: jb.predict(model, FOURS, 1, key=KEY).mean[0],
    "sweep": swept,
}


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES)
def test_a_changed_attribute_takes_effect(entry):
    decay = Decay(0.5)
    model = model_of(decay.step)
    assert ENTRIES[entry](model) == 2
    decay.rate = 2.0
    assert ENTRIES[entry](model) == 8


def test_an_array_changed_in_place_takes_effect_without_compiling(compilations):
    rate = np.array([0.5])
    assert ENTRIES["assimilate"](model_of(lambda x: (rate * x)[0])) == 2
    rate[0] = 2
    compilations.clear()
    assert ENTRIES["assimilate"](model_of(lambda x: (rate * x)[0])) == 8 and not compilations


def test_save_and_a_users_filter_are_fresh_too_and_compile_once(compilations):
    shift = {"save": 0.0, "filter": 0.0}

    class Shifting(jb.AbstractFilter):
        def update(self, forecast, evidence, key):
            return jb.Analysis(forecast.members + shift["filter"], jnp.zeros(()))

    def run():
        model = model_of(lambda x: jax.nn.relu(x))
        return np.asarray(
            jb.assimilate(
                Shifting(), model, [0.0], FOURS, key=KEY, save=lambda now: now.ensemble[0] + shift["save"]
            ).saved
        )

    assert run() == 4
    compilations.clear()
    assert run() == 4 and not compilations
    shift.update(save=1.0, filter=2.0)
    assert run() == 7


def test_one_stream_has_one_model():
    decay = Decay(2.0)

    def rows():
        for cycle in range(5):
            decay.rate = 2.0 if cycle < 2 else 100.0
            yield np.nan

    result = jb.stream(
        jb.EnKF(), model_of(decay.step), rows(), FOURS, key=KEY, chunk=2, progress=False, save=lambda now: decay.rate
    )
    assert result.mean.tolist() == [8, 16, 32, 64, 128] and set(result.saved.tolist()) == {2}


def test_a_function_that_was_seen_before_is_not_lowered_again(monkeypatch):
    def key():
        def step(_, x):
            return jax.lax.fori_loop(0, 3, lambda _, x: jax.nn.softplus(jnp.roll(x, 1)) - x[::-1], x)

        return trace(step, None, FOURS).program.key

    first = key()
    monkeypatch.setattr(Program, "text", None)
    assert key() == first


def test_functions_that_differ_in_one_detail_are_told_apart():
    def with_rule(rate):
        step = jax.custom_jvp(lambda x: rate * x)
        step.defjvps(lambda tangent, *_: tangent)
        return step

    one, two = (jax.jit(lambda x, value=value: np.full(10, value) * x) for value in (1.0, 2.0))
    steps = [
        *(lambda x, zero=zero: x / zero for zero in (0.0, -0.0)),
        *(lambda x, power=power: x**power for power in (2, 3)),
        *(lambda x, last=last: last(two(one(x))) for last in (one, two)),
        *(lambda x, back=back: jax.lax.cumsum(x, reverse=back) for back in (False, True)),
        *(lambda x, rate=rate: jax.lax.fori_loop(0, 2, lambda _, x: rate * x, x) for rate in (0.5, 0.25)),
        *(with_rule(rate) for rate in (0.5, 0.25)),
        *(lambda x, order=order: jnp.subtract(*[x, jnp.sin(x)][::order]) for order in (1, -1)),
    ]
    assert len({trace(lambda _, x, step=step: step(x), None, FOURS).program for step in steps}) == len(steps)


def test_an_external_function_and_another_length_do_not_compile_again(compilations):
    step = jb.external(np.sin)
    for cycles in (3, 5):
        compilations.clear()
        jb.assimilate(jb.EnKF(), model_of(step), np.zeros(cycles), FOURS, key=KEY)
    assert not compilations


def test_users_products_have_full_precision_unless_they_choose():
    def precisions(step):
        run = jax.jit(lambda x: jb.forecast(jb.GaussianDynamics(step, std=0), x, key=KEY, throw=False)[0])
        return set(re.findall(r"dot_general.*precision = \[(\w+)", run.lower(jnp.ones((4, 3))).as_text()))

    matrix = np.ones((3, 3), np.float32)
    assert precisions(lambda x: matrix @ x) == {"HIGHEST"}
    assert precisions(lambda x: jnp.dot(matrix, x, precision="high")) == {"HIGH"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(lambda x: matrix @ x) == {"HIGH"}


def test_a_ready_made_model_is_traced_once_and_still_follows_its_numbers(key, monkeypatch):
    traces, tendency = [], jb.models.DoubleWell.tendency
    monkeypatch.setattr(jb.models.DoubleWell, "tendency", lambda self, x: traces.append(1) or tendency(self, x))
    members = np.full((7, 11), 0.5, np.float32)
    for dt in (0.1, 0.2):
        moved = jb.forecast(jb.GaussianDynamics(jb.models.DoubleWell(dt=dt), std=0), members, key=key)
        np.testing.assert_allclose(moved, 0.5 + 1.5 * dt, rtol=1e-6)
    assert len(traces) == 1


@pytest.mark.parametrize("kind", ["subclass", "right-hand side"])
def test_a_users_code_within_a_ready_made_model_is_traced_afresh(kind, key):
    class Own(jb.models.DoubleWell):
        def tendency(self, x):
            return rate * x

    step = Own(dt=1) if kind == "subclass" else jb.models.ODE(lambda x: rate * x, dt=1, method="euler")
    for rate in (1.0, 2.0):
        np.testing.assert_allclose(jb.forecast(jb.GaussianDynamics(step, std=0), np.ones((2, 1)), key=key), 1 + rate)


def test_an_external_simulator_may_be_a_dataclass_that_holds_arrays(key):
    @dataclasses.dataclass
    class Simulator:
        rates: np.ndarray

        def __call__(self, x):
            return self.rates * x

    for rate in (2.0, 3.0):
        dynamics = jb.GaussianDynamics(jb.external(Simulator(np.full(2, rate))), std=0)
        np.testing.assert_array_equal(jb.forecast(dynamics, np.ones((3, 2)), key=key), rate)
