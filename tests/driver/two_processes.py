"""One of the two processes that test_devices.py starts."""

import sys
from pathlib import Path

import jax

sys.path.append(str(Path(__file__).parents[1]))
port, rank = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(
    f"127.0.0.1:{port}",
    2,
    int(rank),
    coordinator_bind_address=f"127.0.0.1:{port}",
    cluster_detection_method="deactivate",
)

from oracles import assert_same, every_filter, lorenz96_problem  # noqa: E402

import jensbf as jb  # noqa: E402

model, ys, ensemble = lorenz96_problem(size=16, cycles=4)
key, meshes = jax.random.key(0), (None, jax.devices())
for name in ("ETKF", "LocalEnSBF", "LETKF"):
    assert_same(
        *(jb.assimilate(every_filter(16)[name], model, ys, ensemble, key=key, mesh=mesh).mean for mesh in meshes),
        atol=1e-3,
    )
    print("equal:", name)
twin = jb.Experiment(model, ensemble[0], cycles=4, members=20)
assert_same(*(jb.sweep(jb.EnKF(), twin, trials=5, key=key, mesh=mesh)[0].rmse_series for mesh in meshes), atol=1e-3)
print("equal: sweep")
