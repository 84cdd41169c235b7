"""What the doubts, and the figures for `check_innovations`, add to a cycle."""

import contextlib
import dataclasses
import statistics
from unittest import mock

import jax
from timing import once

import jensbf as jb

# A set-up, its cycles, and its filters. Short runs that take turns see the same machine.
RUNS = [
    ("l63", 200, ["EnKF", "ParticleFilter"]),
    ("l96_standard", 50, ["EnKF", "LETKF", "HybridBridge"]),
    ("l96_arctan", 50, ["LETKF"]),
    ("example4_d20", 20, ["EnSBF"]),
    ("example5_l96", 1, ["LocalEnSBF"]),
]


def compiled(name: str, cycles: int, label: str, checked: bool):
    benchmark, key = jb.benchmarks.get(name), jax.random.key(0)
    filter, members, _ = benchmark.filters[label]
    twin = dataclasses.replace(benchmark.experiment, cycles=cycles, burn_in=0)
    data = twin.draw(key, members=members)[1:]

    def run(*data):
        result = jb.assimilate(filter, twin.model, *data, key=key, throw=False)
        return result if checked else dataclasses.replace(result, _correlation=None)

    # If the history ignores a cycle's signs, the compiler drops all that went into them.
    ignoring = mock.patch("jensbf._base.doubts.History.after", lambda self, *_: self)
    jax.clear_caches()
    with contextlib.nullcontext() if checked else ignoring:
        program = jax.jit(run).lower(*data).compile()
    return lambda: program(*data)


def cost_of_checks(repeats: int = 101) -> None:
    for name, cycles, labels in RUNS:
        for label in labels:
            checked, bare = (compiled(name, cycles, label, each) for each in (True, False))
            times = [(once(checked), once(bare)) for _ in range(repeats)]
            each, ratio = statistics.median(pair[0] for pair in times), statistics.median(a / b for a, b in times)
            print(f"{name}, {label}: {1e3 * each / cycles:.3g} ms a cycle, ratio {ratio:.2f}", flush=True)
