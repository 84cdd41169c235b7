"""What a notebook user waits for, in units of the first call of a bare jitted EnKF. Each case has its own process."""

import functools
import json
import statistics
import subprocess
import sys
import tempfile
import time

FILTERS = {
    "EnKF": lambda jb, near: jb.EnKF(inflation=1.06),
    "EnSBF": lambda jb, near: jb.EnSBF(),
    "LETKF": lambda jb, near: jb.LETKF(near(), inflation=1.02),
    "HybridBridge": lambda jb, near: jb.HybridBridge(near()),
    "LookBack": lambda jb, near: jb.LookBack(jb.HybridBridge(near())),
}
CYCLES, SIZE, MEMBERS = 100, 40, 20


def timed(run) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def lorenz96(x):
    import jax.numpy as jnp

    def slope(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    a = slope(x)
    b = slope(x + 0.025 * a)
    c = slope(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))


def bare_enkf(members, ys, key):
    import jax
    import jax.numpy as jnp

    def cycle(x, at):
        x = jax.vmap(lorenz96)(x)
        covariance = jnp.cov(x.T)
        misses = at[0] + jax.random.normal(at[1], x.shape) - x
        x += misses @ jnp.linalg.solve(covariance + jnp.eye(SIZE), covariance)
        return x, x.mean(0)

    return jax.lax.scan(cycle, members, (ys, jax.random.split(key, len(ys))))[1]


def measure(name: str) -> dict[str, float]:
    times = {"import jax": timed(lambda: __import__("jax.numpy")), "import": timed(lambda: __import__("jensbf"))}
    import warnings

    import jax
    import numpy as np

    import jensbf as jb

    warnings.simplefilter("ignore", UserWarning)
    rng, key = np.random.default_rng(0), jax.block_until_ready(jax.random.key(0))
    ys, members = (2 + rng.normal(size=(rows, SIZE)).astype(np.float32) for rows in (CYCLES, MEMBERS))
    if name == "bare":
        return times | {"first": timed(lambda: jax.jit(bare_enkf)(members, ys, key).block_until_ready())}

    def cell(cycles: int = CYCLES) -> None:
        model = jb.Model(
            jb.GaussianDynamics(lambda x: lorenz96(x), std=0.1), jb.GaussianObservation(lambda x: x, std=1)
        )
        near = functools.partial(jb.Localization, np.arange(SIZE), np.arange(SIZE), 4.0, period=SIZE)
        jb.assimilate(FILTERS[name](jb, near), model, ys[:cycles], members, key=key).mean.block_until_ready()

    return times | {"first": timed(cell), "again": timed(cell), "shorter": timed(lambda: cell(90))}


def demo() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        start, command = time.perf_counter(), [sys.executable, "-m", "jensbf", "--figure", f"{folder}/demo.png"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            lines = [time.perf_counter() - start for _ in process.stdout]
        assert process.returncode == 0
    # A title and a header come before the first result.
    return {"first": lines[2], "end": time.perf_counter() - start}


def waiting_time(repeats: int = 3) -> None:
    def in_new_process(name: str) -> dict:
        return json.loads(subprocess.run([sys.executable, __file__, name], check=True, capture_output=True).stdout)

    rounds = [{name: in_new_process(name) for name in ("bare", *FILTERS)} | {"demo": demo()} for _ in range(repeats)]

    def median(name: str, what: str) -> float:
        return statistics.median(each[name][what] for each in rounds)

    unit, own, theirs = (median("bare", what) for what in ("first", "import", "import jax"))
    print(f"bare EnKF {unit:.2f} s; import jensbf adds {own:.2f} s to JAX's {theirs:.2f} s, ratio {own / theirs:.2f}")
    for name in FILTERS:
        print(
            f"{name}:", ", ".join(f"{what} {median(name, what) / unit:.2f}" for what in ("first", "again", "shorter"))
        )
    print("python -m jensbf:", ", ".join(f"{what} {median('demo', what) / unit:.1f}" for what in ("first", "end")))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
