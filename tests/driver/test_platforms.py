"""Programs for accelerators, which are lowered and not run; the check for those who own one; the persistent cache."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from oracles import identity, ring, some_long

import jensbf as jb
from jensbf.benchmarks import _device_check

LARGE = {
    "LETKF": (lambda: jb.LETKF(ring(10**5, 4.0)), (20, 10**5)),
    "HybridBridge": (lambda: jb.HybridBridge(ring(10**5, 4.0)), (20, 10**5)),
    "LocalParticleFilter": (lambda: jb.LocalParticleFilter(ring(10**5, 4.0)), (20, 10**5)),
    "EnSBF": (jb.EnSBF, (10**6, 2)),
    "EnSBF, ungrouped": (lambda: jb.EnSBF(diffusion=1.0), (10**4, 2)),
}


def longest_counted_loop(program):
    return max(map(int, re.findall(r"cond \{\s+%\w+ = stablehlo.constant dense<(\d+)>", program)), default=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", some_long(LARGE, "LETKF"))
def test_accelerators_get_few_sequential_blocks(name, key):
    filter, shape = LARGE[name][0](), LARGE[name][1]
    observation = jb.GaussianObservation(identity, std=1)
    run = jax.jit(lambda x: jb.analyze(filter, observation, x, x[0], key=key, throw=False)[0])
    traced = run.trace(jax.ShapeDtypeStruct(shape, jnp.float32))
    cpu, *others = (
        longest_counted_loop(traced.lower(lowering_platforms=(each,)).as_text()) for each in ("cpu", "cuda", "tpu")
    )
    assert cpu > 100 and max(others) <= 16


@pytest.mark.long
def test_the_device_check_passes_a_sound_device_and_fails_a_faulty_one(monkeypatch):
    check = jb.benchmarks.check_device("EnKF", device=jax.devices()[1])
    assert check.ok and check.rows[0].difference < 1e-4 and "no accelerator" in str(check)
    run = _device_check._run
    monkeypatch.setattr(
        _device_check, "_run", lambda name, device: (run(name, jax.devices()[0])[0] * (1 + 0.05 * device.id), 1, 1)
    )
    check = jb.benchmarks.check_device("EnKF", device=jax.devices()[1])
    assert not check.ok and "NO" in str(check)
    with pytest.raises(ValueError, match="`names`"):
        jb.benchmarks.check_device("Kalman")


CACHED = """
import sys, jax, numpy as np, jensbf as jb
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
model = jb.Model(jb.GaussianDynamics(lambda x: 0.9 * x, std=1), jb.GaussianObservation(lambda x: x, std=1))
result = jb.assimilate(jb.EnKF(), model, np.ones(int(sys.argv[2])), np.arange(9.0), key=jax.random.key(0))
print(events.count("cache_hits"), events.count("cache_misses"), np.asarray(result.mean)[2])
"""


@pytest.mark.long
def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    first, second = (
        subprocess.check_output([sys.executable, "-c", CACHED, tmp_path, cycles], text=True, env=os.environ).split()
        for cycles in ("5", "8")
    )
    assert int(first[1]) > 0 and int(second[0]) > 0 and second[1:] == ["0", first[2]]
