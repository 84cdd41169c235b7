"""How much faster a simulator that sleeps 20 ms runs on eight threads. For docs/methods/performance.md.

python scripts/workers.py
"""

import time
import timeit
from concurrent.futures import Executor, ThreadPoolExecutor

import jax
import numpy as np

import jensbf as jb

MEMBERS, CYCLES = 40, 10


def simulator(x: np.ndarray) -> np.ndarray:
    time.sleep(0.02)
    return 0.9 * x


def seconds(executor: Executor) -> float:
    dynamics = jb.GaussianDynamics(jb.external(simulator, executor=executor), std=0.1)
    model = jb.Model(dynamics, jb.GaussianObservation(lambda x: x, std=0.5))
    ensemble = np.random.default_rng(0).normal(size=(MEMBERS, 2))

    def run(cycles: int) -> None:
        jb.assimilate(jb.ETKF(), model, np.zeros((cycles, 2)), ensemble, key=jax.random.key(0))

    run(1)
    return min(timeit.repeat(lambda: run(CYCLES), number=1, repeat=3))


if __name__ == "__main__":
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(8) as eight:
        slow, fast = seconds(one), seconds(eight)
    print(f"{slow:.2f} s on one thread, {fast:.2f} s on eight, {slow / fast:.1f} times")
