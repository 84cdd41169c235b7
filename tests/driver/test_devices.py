import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_same, every_filter, identity, lorenz96_problem, ring, some_long, some_slow

import jensbf as jb

# A dozen members keep these quick, and their weights do collapse.
pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed", "ignore:Resampling has left")

MESH = jax.make_mesh((2, 2), ("a", "b"))


@pytest.mark.parametrize(
    "name",
    some_long(
        ["EnSBF", "Euler", "LocalEnSBF", "LETKF", "LocalHybrid", "EnKF", "IEnSF", "LocalParticleFilter"], "LETKF"
    ),
)
def test_one_problem_over_four_devices(name, key):
    model, ys, ensemble = lorenz96_problem(size=16, cycles=4)
    filter = every_filter(16)[name]
    split = jb.assimilate(filter, model, ys, ensemble, key=key, mesh=MESH)
    # Its stages magnify rounding.
    atol = 1e-2 if name == "EnSBF" else 1e-3
    assert_same(split, jb.assimilate(filter, model, ys, ensemble, key=key), atol=atol, rtol=1e-3)
    assert split.state.ensemble.addressable_shards[0].data.size == ensemble.size // 4


@pytest.mark.parametrize("name", ["members", "scattered", "bounded"])
@pytest.mark.long
def test_uneven_and_irregular_problems(name, key, rng):
    forecast = rng.normal(size=(7, 8, 3) if name == "bounded" else (7, 11))
    seen = rng.permutation(11)[:5]
    filter, h = {
        "members": (jb.EnSBF(), identity),
        "scattered": (jb.LETKF(jb.Localization(np.arange(11), seen, 2.0)), lambda x: x[seen]),
        "bounded": (jb.LocalEnSBF(steps=5, bridge_radius=1, likelihood_radius=2, periodic=False), identity),
    }[name]
    arguments = (filter, jb.GaussianObservation(h, std=1), forecast, h(forecast[0]))
    # The stages of seven members in eleven dimensions magnify rounding.
    atol = 5e-3 if name == "members" else 1e-4
    assert_same(jb.analyze(*arguments, key=key, mesh=jax.devices()), jb.analyze(*arguments, key=key), atol=atol)


@pytest.mark.parametrize("name", ["LocalEnSBF", "LETKF", "LocalHybrid"])
@pytest.mark.long
def test_localized_filters_never_hold_the_whole_ensemble(name, key):
    model, ys, ensemble = lorenz96_problem(size=1000, members=13, cycles=4)
    filter = every_filter(1000)[name]
    run = jax.jit(lambda x: jb.assimilate(filter, model, ys, x, key=key, mesh=MESH, throw=False).state.ensemble)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("devices",)), jax.P(None, "devices"))
    program = run.lower(jax.device_put(ensemble, sharding)).compile().as_text()
    assert "f32[13,250]" in program and not re.search(r"f32\[(13,(99|100)\d|(99|100)\d,13)\]", program)


@pytest.mark.long
def test_trials_over_devices_whatever_their_count(key):
    model, _, ensemble = lorenz96_problem()
    twin = jb.Experiment(model, ensemble[0], cycles=6, members=10)
    one, four = (
        jb.sweep(jb.LETKF(ring(8)), twin, grid={"inflation": [1, 1.1]}, trials=3, key=key, mesh=mesh)
        for mesh in (None, MESH)
    )
    assert_same([row.rmse_series for row in one], [row.rmse_series for row in four], atol=1e-4)


@pytest.mark.long
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, Path(__file__).with_name("two_processes.py"), str(port)]
    processes = [subprocess.Popen([*command, str(rank)], stdout=subprocess.PIPE, text=True) for rank in range(2)]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [re.findall(r"equal: (\w+)", output) for output in outputs] == [["ETKF", "LocalEnSBF", "LETKF", "sweep"]] * 2


@pytest.mark.parametrize("name", some_slow(every_filter(), "EnSBF", "LocalHybrid"))
def test_every_filter_lowers_for_cuda_and_tpu_at_full_precision(name, key):
    model, ys, ensemble = lorenz96_problem()
    filter = every_filter()[name]
    run = jax.jit(lambda x, ys: jb.assimilate(filter, model, ys, x, key=key, throw=False).mean)
    for platform in ("cuda", "tpu"):
        exported = jax.export.export(run, platforms=[platform])(ensemble, jnp.asarray(ys))
        assert exported.platforms == (platform,)
        if platform == "cuda":
            assert all(
                "HIGHEST" in line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line
            )


@pytest.mark.parametrize("name", ["EnSBF-I", "Hybrid", "ParticleFilter", "EnKF", "ETKF", "LETKF"])
@pytest.mark.slow
def test_no_lapack_call_is_batched_since_that_can_deadlock(name, key):
    model, ys, ensemble = lorenz96_problem()
    filter = every_filter()[name]
    run = jax.jit(jax.vmap(lambda x: jb.assimilate(filter, model, ys, x, key=key, throw=False).mean))
    calls = [line for line in run.lower(jnp.stack([ensemble] * 3)).as_text().splitlines() if "@lapack_" in line]
    assert calls and not any(re.search(r"tensor<\d+x\d+x\d+x", line) for line in calls)


@pytest.mark.parametrize("name", some_long(["EnKF", "LETKF"]))
def test_a_set_mesh_and_a_sharded_ensemble(name, key):
    model, ys, ensemble = lorenz96_problem(size=16, cycles=4)
    explicit = jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Explicit,))

    def run(ensemble, **options):
        return np.asarray(jb.assimilate(every_filter(16)[name], model, ys, ensemble, key=key, **options).mean)

    expected, sharded = run(ensemble), jax.device_put(ensemble, jax.NamedSharding(explicit, jax.P("x")))
    assert_same(run(sharded), expected, atol=1e-3)
    with jax.set_mesh(explicit):
        assert_same([run(ensemble + 0, mesh=explicit), run(sharded)], [expected] * 2, atol=1e-3)
        with pytest.raises(ValueError, match="traced inside `jax.set_mesh`"):
            jax.jit(run)(sharded)
