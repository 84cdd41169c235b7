"""`external` with workers, and with members that fail."""

import functools
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import simulators
from oracles import assert_same

import jensbf as jb

KEY = jax.random.key(0)
START = np.random.default_rng(0).normal(size=(12, 2))
YS, CYCLES = np.random.default_rng(1).normal(size=(6, 2)), np.arange(6.0)
TABLE = pd.DataFrame({"cycle": CYCLES, "push": CYCLES / 2})


def model_of(step, std=0.1, **options):
    observation = jb.GaussianObservation(lambda x, u: x, std=0.5)
    return jb.Model(jb.GaussianDynamics(jb.external(step, **options), std=std), observation)


def run(model, call=jb.assimilate, filter=None, inputs=CYCLES, **options):
    return call(filter or jb.ETKF(), model, YS, START, key=KEY, inputs=inputs, **options)


class Flaky:
    """0.9 x, except for the calls in `failing`, as (cycle, member). It counts the calls of each cycle."""

    def __init__(self):
        self.reset()

    def reset(self, failing=(), error=None):
        self.failing, self.error, self.calls, self.work = set(failing), error, np.zeros(6, int), np.empty(2)

    def __call__(self, x, u):
        self.calls[int(u)] += 1
        if (int(u), self.calls[int(u)] - 1) in self.failing:
            if self.error is not None:
                raise self.error
            return x * np.nan
        return np.multiply(x, 0.9, out=self.work)


# One object, so that the tests share their programs.
FLAKY = Flaky()
STOPS, REPLACES = model_of(FLAKY), model_of(FLAKY, on_failure="replace")


@pytest.fixture(autouse=True)
def mended():
    FLAKY.reset()


def test_a_work_array_is_copied_and_no_failure_changes_nothing():
    twin = run(jb.Model(jb.GaussianDynamics(lambda x, u: 0.9 * x, std=0.1), STOPS.observation))
    for model in (STOPS, REPLACES):
        assert_same((result := run(model)).state.ensemble, twin.state.ensemble, atol=1e-5)
        assert result.status.replaced == 0 and result.status.message == "ok"


def test_threads_give_the_same_run_in_any_order():
    local, pause = threading.local(), np.random.default_rng(0)

    def sample(x, generator):
        local.work = getattr(local, "work", np.empty(2))
        time.sleep(pause.uniform(0, 0.003))
        if generator.random() < 0.2:
            raise OSError("the disk is full")
        return np.add(x, generator.normal(size=2), out=local.work)

    def moved(executor):
        dynamics = jb.Dynamics(jb.external(sample, executor=executor, on_failure="replace"))
        return jb.forecast(dynamics, START, key=KEY, throw=False)

    with ThreadPoolExecutor(4) as pool:
        (alone, status), (shared, other) = moved(None), moved(pool)
    assert_same(alone, shared)
    assert status.replaced > 0 and status.message == other.message


@pytest.mark.parametrize("error", [None, OSError("the disk is full")])
def test_a_failure_stops_the_run_and_nothing_more_is_run(error):
    whole = run(STOPS)
    FLAKY.reset([(2, 5)], error)
    result = run(STOPS, throw=False)
    assert FLAKY.calls.tolist() == [12, 12, 6 if error else 12, 0, 0, 0]
    assert_same(result.mean[:2], whole.mean[:2])
    assert np.isnan(result.mean[2:]).all() and result.state.cycle == 2 and result.status.stage == "forecast"
    assert all(words in result.status.message for words in ("cycle 2", "member 5", str(error or "")))


def test_replaced_members_are_listed_with_the_first_error():
    FLAKY.reset([(1, 3), (1, 7), (4, 0)], subprocess.CalledProcessError(2, "model", stderr=b"CFL violated"))
    result = run(REPLACES)
    assert np.argwhere(result.diagnostics["replaced"]).tolist() == [[1, 3], [1, 7], [4, 0]]
    assert result.status.trusted and result.status.replaced == 3 and (FLAKY.calls == 12).all()
    assert "member 3 at cycle 1" in repr(result) and "CFL violated" in result.status.message
    assert result.to_xarray()["replaced"].sum() == 3
    FLAKY.reset([(3, member) for member in range(7)])
    with pytest.raises(jb.DivergenceError, match="cycle 3.*Too many members failed to go on: 7"):
        run(REPLACES)
    assert not FLAKY.calls[4:].any()


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError("the disk is full")])
@pytest.mark.long
def test_a_checkpoint_holds_every_finished_cycle(error, tmp_path):
    whole, options = run(STOPS), {"checkpoint": tmp_path, "progress": False}
    FLAKY.reset([(4, 2)], error)
    with pytest.raises(KeyboardInterrupt if isinstance(error, KeyboardInterrupt) else jb.DivergenceError):
        run(STOPS, jb.stream, **options)
    FLAKY.reset([(0, 1), (5, 2)], OSError("again"))
    resumed = run(REPLACES, jb.stream, **options)
    assert FLAKY.calls[1:].tolist() == [0, 0, 0, 12, 12]
    assert_same(resumed.mean[:5], whole.mean[:5])
    again = run(STOPS, jb.stream, **options)
    assert again.status.replaced == 1 and "OSError: again" in again.status.message


@pytest.mark.parametrize("filter", [jb.ETKF(), jb.ParticleFilter()], ids=["ETKF", "ParticleFilter"])
@pytest.mark.long
def test_random_failures_leave_the_kalman_filters_answer(filter, rng):
    matrix, ys = np.array([[0.9, 0.3], [0, 0.95]]), rng.normal(size=10)

    def step(x):
        return np.where(rng.random((len(x), 1)) < 0.2, np.nan, x @ matrix.T)

    model = jb.Model(
        jb.GaussianDynamics(jb.external(step, batched=True, on_failure="replace"), std=0.2),
        jb.GaussianObservation(lambda x: x[0], std=1.0),
    )
    result = jb.assimilate(filter, model, ys, rng.normal(size=(8000, 2)), key=KEY)
    mean, cov = np.zeros(2), np.eye(2)
    for y in ys:
        mean, cov = matrix @ mean, matrix @ cov @ matrix.T + 0.04 * np.eye(2)
        gain = cov[0] / (cov[0, 0] + 1)
        mean, cov = mean + gain * (y - mean[0]), cov - np.outer(gain, cov[0])
    shares = None if result.state.log_weights is None else np.exp(result.state.log_weights)
    np.testing.assert_allclose(result.mean[-1], mean, atol=0.05)
    np.testing.assert_allclose(np.cov(result.state.ensemble.T, aweights=shares), cov, rtol=0.15)
    assert result.status.trusted and 0.19 < result.diagnostics["replaced"].mean() < 0.21


@pytest.mark.long
def test_failures_that_cut_off_a_tail_are_doubted_from_then_on(rng):
    # Each cycle takes a few members only, but a constant never recovers.
    def step(x):
        return np.where(x > np.quantile(x, 0.97), np.nan, x)

    model = jb.Model(
        jb.GaussianDynamics(jb.external(step, batched=True, on_failure="replace"), std=0),
        jb.GaussianObservation(lambda x: x, std=100.0),
    )
    with pytest.warns(jb.ReliabilityWarning, match="leaving out the members"):
        result = jb.assimilate(jb.ETKF(), model, np.zeros(15), rng.normal(size=500), key=KEY)
    with pytest.warns(jb.ReliabilityWarning, match="leaving out the members"):
        future = jb.predict(model, result.state, 2, key=KEY)
    assert 0 < result.status.culled == future.status.culled and future.status.replaced > result.status.replaced


@pytest.mark.slow
def test_a_cast_to_integers_cannot_hide_a_failure():
    def dynamics(on_failure):
        grow = jb.external(lambda n, generator: np.nan if n == 3 else n + 10, on_failure=on_failure)
        return jb.Dynamics(lambda x, key: {"n": grow(x["n"], key).astype(jnp.int32), "twin": x["twin"]})

    start = {"n": np.arange(8), "twin": np.arange(8.0)}
    with pytest.raises(jb.DivergenceError, match="member 3"):
        jb.forecast(dynamics("stop"), start, key=KEY)
    with pytest.warns(jb.ReliabilityWarning, match="1 failed member was replaced"):
        moved = jb.forecast(dynamics("replace"), start, key=KEY)
    assert moved["n"].dtype == np.int32 and 13 not in moved["n"]
    np.testing.assert_array_equal(moved["n"], np.asarray(moved["twin"]) + 10)


@pytest.mark.long
def test_each_run_of_a_batch_has_its_own_failures_and_a_mesh_changes_nothing():
    seen = []

    def step(x, u):
        seen.append(u.tolist())
        if u[0] == 1 and x[0] > u[1]:
            raise ValueError(f"beyond {u[1]:g}")
        return x

    def one(limit, **options):
        inputs = jnp.stack([CYCLES, jnp.full(6, limit)], 1)
        return run(model_of(step, on_failure="replace"), inputs=inputs, throw=False, **options)

    runs = jax.jit(jax.vmap(one))(jnp.array([100.0, 0.75, -100.0]))
    assert runs.status.ok.tolist() == [True, True, False] and "beyond -100" in runs.status.message
    assert runs.status.replaced[0] == 0 < runs.status.replaced[1]
    assert max(cycle for cycle, limit in seen if limit == -100) == 1
    assert_same(one(0.75, mesh=jax.devices()).mean, runs.mean[1], atol=1e-4)


@pytest.mark.long
def test_without_an_executor_no_two_calls_overlap_even_of_two_functions():
    inside, most = [], []

    def shared(x):
        inside.append(1)
        time.sleep(0.001)
        most.append(len(inside))
        return 0.9 * x * inside.pop()

    model = jb.Model(
        jb.GaussianDynamics(jb.external(lambda x: shared(x), batched=True), std=0.1),
        jb.GaussianObservation(jb.external(lambda x: shared(x), batched=True), std=0.5),
    )
    twin = jb.Experiment(model, [0.0], cycles=10, members=10, spread=3.0)
    jb.sweep(jb.ETKF(), twin, key=KEY, trials=4, mesh=jax.devices(), progress=False)
    assert max(most) == 1


@pytest.mark.slow
def test_a_simulator_may_itself_run_one():
    inner = jb.GaussianDynamics(jb.external(np.sin), std=0)
    outer = jb.GaussianDynamics(jb.external(lambda x: jb.forecast(inner, x, key=KEY), batched=True), std=0)
    assert_same(jb.forecast(outer, START, key=KEY), np.sin(START).astype(np.float32), atol=1e-6)


def test_where_members_cannot_be_replaced_it_is_refused_beforehand():
    replacing = jb.external(FLAKY, on_failure="replace")
    in_h = jb.Model(STOPS.dynamics, jb.GaussianObservation(replacing, std=1))
    in_jit = jb.Model(jb.GaussianDynamics(lambda x, u: jax.jit(replacing)(x, u), std=0), STOPS.observation)
    for call in (
        lambda: run(in_h),
        lambda: run(in_jit),
        lambda: run(REPLACES, jb.smooth),
        lambda: run(REPLACES, filter=jb.LookBack(jb.ETKF())),
    ):
        with pytest.raises(TypeError, match='on_failure="replace"'):
            call()
    assert not FLAKY.calls.any()
    with pytest.raises(TypeError, match="get_executor"):
        jb.external(FLAKY, executor=4)
    with pytest.raises(ValueError, match="on_failure"):
        jb.external(FLAKY, on_failure="skip")


@pytest.mark.long
def test_a_process_pool_that_loses_a_worker_says_so_and_a_new_one_goes_on(tmp_path):
    step, context = functools.partial(simulators.dying, tmp_path / "died"), multiprocessing.get_context("spawn")
    options = {"call": jb.stream, "inputs": TABLE, "checkpoint": tmp_path / "run", "progress": False}
    with ProcessPoolExecutor(2, context) as pool, pytest.raises(jb.DivergenceError, match="cycle 2.*make a new one"):
        run(model_of(step, executor=pool, on_failure="replace"), **options)
    with ProcessPoolExecutor(1, context) as pool:
        resumed = run(model_of(step, executor=pool), **options)
    assert_same(resumed.mean, run(model_of(simulators.decay), inputs=TABLE).mean)


@pytest.mark.long
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_run(tmp_path):
    distributed = pytest.importorskip("distributed")
    step = functools.partial(simulators.dying, tmp_path / "died")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        cluster.get_client() as client,
    ):
        result = run(model_of(step, executor=client.get_executor()), inputs=TABLE)
    assert (tmp_path / "died").exists()
    assert_same(result.mean, run(model_of(simulators.decay), inputs=TABLE).mean)


@pytest.mark.slow
def test_ctrl_c_ends_the_run_within_the_cycle(request):
    # A job in the background starts with the signal ignored.
    request.addfinalizer(
        functools.partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    calls = []

    def step(x, u):
        calls.append(u)
        if len(calls) == 13:
            signal.raise_signal(signal.SIGINT)
        return x

    with pytest.raises(KeyboardInterrupt):
        run(model_of(step, on_failure="replace"))
    assert len(calls) == 13 and signal.set_wakeup_fd(-1) == -1


@pytest.mark.parametrize("call", [jb.assimilate, functools.partial(jb.stream, progress=False)])
def test_a_handler_of_jax_s_error_catches_a_simulator_s_exception(call):
    FLAKY.reset({(1, 2)}, OSError("no licence"))
    with pytest.raises(jax.errors.JaxRuntimeError, match="no licence") as caught:
        run(STOPS, call)
    assert isinstance(caught.value, jb.DivergenceError)


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from jensbf._base.kernels.callbacks import on_host
like = jax.ShapeDtypeStruct((), np.float32)
move = jax.jit(lambda x: on_host(lambda x: np.asarray(x).mean() + 1, like, 2 * x, vmap_method="sequential"))
print("moved to", move(np.ones((100, 10_000), np.float32)))
"""


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="the cores cannot be chosen")
def test_one_core_does_not_hang_on_a_large_ensemble():
    def output(**variables):
        options = {"env": os.environ | variables, "capture_output": True, "text": True, "timeout": 300}
        done = subprocess.run([sys.executable, "-c", ON_ONE_CORE], **options)
        return done.stdout + done.stderr

    assert re.search("PJRT_NPROC=2|moved to 3.0", output())
    assert "moved to 3.0" in output(PJRT_NPROC="2")
