import gc
import importlib.metadata
import os

# Compiling is most of the tests' time, and these make it several times faster. Child processes inherit them.
FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
if tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2])) <= (0, 10):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# The small decompositions gain nothing from threads, whose waiting takes the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.experimental
import jax.export
import numpy as np
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes many small objects, and lowering a location for each operation.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
if not hasattr(jax, "enable_x64"):
    jax.enable_x64 = jax.experimental.enable_x64

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: COMPILED.append(seconds) if event.endswith("backend_compile_duration") else None
)


@pytest.fixture(autouse=True)
def optimisation(request):
    """Most tests spend nearly all their time compiling, and do without the optimiser."""
    jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("optimised"))


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    COMPILED.clear()
    return COMPILED


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
