import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_same, identity, lorenz96_problem, ring

import jensbf as jb

# Four members keep these quick, and their weights do collapse.
pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed", "ignore:Resampling has left")
FORMAT_1 = Path(__file__).parents[1] / "data" / "checkpoint-format-1"
WALK = jb.Model(jb.GaussianDynamics(identity, std=0.5), jb.GaussianObservation(identity, std=1))
YS = np.arange(12.0) % 5


def walk(folder, filter=None, model=WALK, ys=YS, ensemble=(0.0, 1.0, 2.0, 3.0), seed=0, **options):
    options = {"chunk": 4, "progress": False} | options
    return jb.stream(
        filter or jb.ParticleFilter(), model, ys, ensemble, key=jax.random.key(seed), checkpoint=folder, **options
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_chunks_iterators_and_a_grown_series_equal_one_scan(key, tmp_path, capsys):
    model, ys, ensemble = lorenz96_problem(cycles=9)
    filter, options = jb.HybridBridge(ring(8)), {"key": key, "save": "ensemble"}
    whole = jb.assimilate(filter, model, ys, ensemble, **options)
    assert_same(jb.stream(filter, model, ys, ensemble, chunk=3, **options), whole)
    assert "9/9" in capsys.readouterr().err
    jb.stream(filter, model, ys[:6], ensemble, chunk=3, checkpoint=tmp_path, **options)
    for _ in range(2):
        assert_same(
            jb.stream(filter, model, iter(ys.tolist()), ensemble, chunk=9, checkpoint=tmp_path, **options), whole
        )


@pytest.mark.filterwarnings("ignore:The filter had lost the signal")
def test_inputs_from_an_iterator(key):
    model = jb.Model(
        jb.GaussianDynamics(lambda x, u: x + u["push"], std=0.5), jb.GaussianObservation(lambda x, u: x, std=1)
    )
    whole = jb.assimilate(jb.EnKF(), model, YS, [0.0, 1.0, 2.0], key=key, inputs={"push": YS})
    pushes = ({"push": value} for value in YS)
    assert_same(jb.stream(jb.EnKF(), model, iter(YS), [0.0, 1.0, 2.0], key=key, inputs=pushes, chunk=4), whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"filter": jb.EnKF()}, "its filter is ParticleFilter"),
        ({"filter": jb.ParticleFilter(threshold=0.9)}, "filter.threshold"),
        ({"model": jb.Model(jb.GaussianDynamics(identity, std=0.6), WALK.observation)}, "model.dynamics.std"),
        (
            {"model": jb.Model(jb.GaussianDynamics(lambda x: 0.99 * x, std=0.5), WALK.observation)},
            "model.dynamics gives other",
        ),
        ({"ys": YS + (np.arange(12) == 7)}, "data differs"),
        ({"ys": YS[:5]}, "data has only 5"),
        ({"seed": 1}, "key"),
        ({"ensemble": (0.0, 1.0, 2.0, 4.0)}, "initial ensemble"),
        ({"keep": "mean"}, "this run needs"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(change, message, tmp_path):
    walk(tmp_path, ys=YS[:8])
    before = contents(tmp_path)
    with pytest.raises(jb.CheckpointError, match=message):
        walk(tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["state.npz", "outputs-00000001.npz"])
@pytest.mark.parametrize("fraction", [0, 0.5, 0.99])
def test_a_truncated_checkpoint_is_refused_and_kept(name, fraction, tmp_path):
    walk(tmp_path, ys=YS[:8])
    os.truncate(tmp_path / name, int(fraction * (tmp_path / name).stat().st_size))
    before = contents(tmp_path)
    with pytest.raises(jb.CheckpointError, match="damaged or truncated"):
        walk(tmp_path)
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "state.npz", header=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    with pytest.raises(jb.CheckpointError, match="has format 99"):
        walk(tmp_path)


@pytest.mark.slow
def test_a_stored_format_1_checkpoint_still_opens(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    resumed = walk(folder, jb.HybridBridge(ring(1)))
    with np.load(folder / "outputs-00000000.npz") as stored:
        np.testing.assert_array_equal(resumed.mean[:4], stored["['mean']"])
    assert resumed.state.cycle == 12 and np.isfinite(resumed.mean).all()


@pytest.mark.slow
def test_a_crash_at_any_write_leaves_a_checkpoint_that_resumes(tmp_path, monkeypatch):
    whole, replace = walk(None), os.replace
    for survived in range(6):
        allowed = iter([replace] * survived)
        with monkeypatch.context() as patch, pytest.raises(StopIteration):
            patch.setattr(os, "replace", lambda *paths, allowed=allowed: next(allowed)(*paths))
            walk(tmp_path / str(survived))
        assert_same(walk(tmp_path / str(survived)), whole)


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_unbroken_result(tmp_path):
    code = (
        "import sys, itertools, conftest, jax; from streaming import test_stream as t; "
        "jax.config.update('jax_disable_most_optimizations', True); t.walk(sys.argv[1], ys=itertools.cycle(t.YS))"
    )
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], cwd=Path(__file__).parents[1]) as process:
        while process.poll() is None and not (tmp_path / "outputs-00000005.npz").exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    ys = np.resize(YS, 4 * len(list(tmp_path.iterdir())) + 8)
    assert_same(walk(tmp_path, ys=ys), walk(None, ys=ys))


def test_a_failure_keeps_the_last_good_checkpoint(tmp_path):
    model = jb.Model(jb.GaussianDynamics(lambda x: jnp.where(x > 10, jnp.nan, x + 1), std=0), WALK.observation)
    result = walk(tmp_path, model=model, ys=np.full(20, np.nan), throw=False)
    assert result.status.cycle == 8 and len(result.mean) == 12
    with pytest.raises(jb.DivergenceError, match="cycle 8"):
        walk(tmp_path, model=model, ys=np.full(20, np.nan))


@pytest.mark.long
def test_memory_does_not_grow_with_the_cycles():
    def peak(cycles):
        tracemalloc.start()
        result = walk(None, jb.EnKF(), ys=(0.0 for _ in range(cycles)), keep=(), chunk=1000)
        _, highest = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert result.state.cycle == cycles and result.mean is None
        return highest

    peak(1000)
    assert peak(100_000) < peak(5000) + 300_000


@pytest.mark.slow
def test_a_checkpoint_survives_rounding_and_another_random_generator(tmp_path):
    def run(cycles, nudge=0.0, forcing=8.0):
        chaos = jb.models.Lorenz96(steps=300)
        sample = lambda x, key: chaos(x * (1 + nudge)) + forcing * jax.random.normal(key, x.shape)  # noqa: E731
        model = jb.Model(jb.Dynamics(sample), jb.GaussianObservation(lambda x: x[0], std=30))
        return walk(tmp_path, jb.EnKF(), model, YS[:cycles], np.sin(np.arange(40.0)).reshape(5, 8) * (1 + nudge))

    first = run(4, nudge=2e-7).mean
    with jax.threefry_partitionable(False):
        assert_same(run(8, nudge=4e-7).mean[:4], first)
    with pytest.raises(jb.CheckpointError, match="model.dynamics gives other"):
        run(12, nudge=2e-7, forcing=8.1)


@pytest.mark.long
def test_changed_save_and_proposal_functions_are_refused(tmp_path):
    def proposing(width):
        return jb.EnSBF(
            proposal=jb.Proposal(lambda x, y, key: x + width * jax.random.normal(key), lambda new, x, y: 0.0)
        )

    walk(tmp_path, proposing(0.5), ys=YS[:4], save=lambda now: now.ensemble.min())
    with pytest.raises(jb.CheckpointError, match="its save gives other"):
        walk(tmp_path, proposing(0.5), save=lambda now: now.ensemble.max())
    with pytest.raises(jb.CheckpointError, match="its filter.proposal gives other"):
        walk(tmp_path, proposing(0.6), save=lambda now: now.ensemble.min())


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.slow
def test_the_override_resumes_once_and_warns(old, tmp_path):
    filter, folder = jb.HybridBridge(ring(1)), tmp_path / "run"
    shutil.copytree(FORMAT_1, folder) if old else walk(folder, filter, ys=YS[:8])
    unforced = walk(shutil.copytree(folder, tmp_path / "copy"), filter)
    with pytest.warns(jb.ReliabilityWarning, match="force_resume.*initial ensemble"):
        forced = walk(folder, filter, ensemble=(0.0, 1.0, 2.0, 9.0), force_resume=True)
    assert_same(walk(folder, filter, ensemble=(0.0, 1.0, 2.0, 9.0)).mean, forced.mean)
    assert_same(forced.mean, unforced.mean)


def test_a_new_diagnostic_is_nan_for_the_stored_cycles(tmp_path):
    def filter_with(names):
        class Idle(jb.AbstractFilter):
            def update(self, forecast, evidence, key):
                return jb.Analysis(forecast.members, jnp.zeros(()), diagnostics=dict.fromkeys(names, jnp.ones(())))

        return Idle()

    walk(tmp_path, filter_with("a"), ys=YS[:4])
    found = walk(tmp_path, filter_with("ab"), ys=YS[:8]).diagnostics
    assert (found["a"] == 1).all() and np.isnan(found["b"]).tolist() == [True] * 4 + [False] * 4


def test_a_passing_read_error_is_not_called_damage_and_the_folder_is_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(stat.S_ISDIR(os.fstat(descriptor).st_mode)))
    walk(tmp_path, ys=YS[:4])
    assert synced == [False, True] * 2

    def fail(path):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr(Path, "read_bytes", fail)
    with pytest.raises(jb.CheckpointError, match="try again") as caught:
        walk(tmp_path)
    assert "delete" not in str(caught.value) and "damaged" not in str(caught.value)


def test_quantiles_and_doubts_are_resumed(tmp_path):
    options = {"ensemble": np.linspace(-999, 999, 200), "quantiles": (0.1, 0.9)}
    for cycles in (4, 12):
        with pytest.warns(jb.ReliabilityWarning, match="collapsed, first at cycle 0"):
            resumed = walk(tmp_path, ys=YS[:cycles], **options)
    assert resumed.quantiles.shape == (12, 2) and resumed.to_xarray()["quantile"].values.tolist() == [0.1, 0.9]


def test_a_lost_output_file_costs_only_its_own_cycles(tmp_path):
    ys = np.resize(YS, 20)
    whole = walk(None, ys=ys)
    walk(tmp_path, ys=ys[:12])
    (tmp_path / "outputs-00000001.npz").unlink()
    with pytest.raises(jb.CheckpointError, match="state is intact.*force_resume"):
        walk(tmp_path, ys=ys)
    for cycles, force in ((16, True), (20, False)):
        with pytest.warns(jb.ReliabilityWarning, match="lost the outputs of cycles 4 to 7"):
            resumed = walk(tmp_path, ys=ys[:cycles], force_resume=force)
    np.testing.assert_array_equal(resumed.mean, np.where(np.arange(20) // 4 == 1, np.nan, whole.mean))


def test_a_path_is_expanded_and_fixed_at_the_call_and_a_url_is_refused(tmp_path, monkeypatch):
    def readings():
        yield from YS[:6]
        os.chdir(tmp_path / "home")
        yield from YS[6:]

    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    walk("~/run")
    walk("relative", ys=readings())
    assert len(contents(tmp_path / "relative")) == 4 and os.listdir(tmp_path / "home") == ["run"]
    for url in ("gs://bucket/run", Path("s3://bucket/run")):
        with pytest.raises(ValueError, match="`checkpoint`: got the URL"):
            walk(url)


@pytest.mark.slow
def test_outputs_of_any_type_are_resumed(tmp_path):
    def save(now):
        return [now.ensemble.astype(kind) for kind in (jnp.bfloat16, jnp.float8_e5m2, jnp.complex64, bool)]

    first = walk(tmp_path, ys=YS[:4], save=save).saved
    for then, now in zip(first, walk(tmp_path, save=save).saved, strict=True):
        assert now.dtype == then.dtype and now[:4].tobytes() == then.tobytes()


@pytest.mark.slow
def test_after_an_upgrade_the_answers_decide(tmp_path, monkeypatch):
    def run(step):
        return walk(
            tmp_path, model=jb.Model(jb.GaussianDynamics(step, std=0.5), WALK.observation), ensemble=np.zeros(4)
        )

    first = run(lambda x: x / 2)
    with pytest.raises(jb.CheckpointError, match="is written otherwise"):
        run(lambda x: x - x / 2)
    monkeypatch.setattr(jax, "__version__", "99")
    assert_same(run(lambda x: x - x / 2), first)
    with pytest.raises(jb.CheckpointError, match="gives other values"):
        run(lambda x: x / 3)


@pytest.mark.slow
def test_a_small_number_beside_a_large_one_and_a_users_filter_are_compared(tmp_path):
    def run(rate=0.3, shift=0.0):
        class Shifting(jb.AbstractFilter):
            def update(self, forecast, evidence, key):
                return jb.Analysis(forecast.members + shift, jnp.zeros(()))

        numbers = jnp.array([1e7, rate, *[1e7] * 20])
        model = jb.Model(jb.GaussianDynamics(lambda x: numbers[1] * x + 1 / numbers[0], std=0.5), WALK.observation)
        return walk(tmp_path, Shifting(), model, YS[:4])

    run()
    for edit, name in (({"rate": 0.301}, "model.dynamics"), ({"shift": 0.1}, "filter")):
        with pytest.raises(jb.CheckpointError, match=f"its {name} gives"):
            run(**edit)
