"""What the doubts add to a cycle."""

import dataclasses
from unittest import mock

import jax
from timing import race

import jensbf as jb

# A set-up, its cycles, and its filters.
RUNS = [
    ("l63", 1000, ["EnKF", "ParticleFilter", "EnSBF", "HybridBridge"]),
    ("l96_standard", 600, ["EnKF", "ETKF", "LETKF", "LocalParticleFilter", "LocalEnSBF", "HybridBridge", "LookBack"]),
    ("l96_arctan", 600, ["LETKF", "HybridBridge"]),
    ("example2_c", 1000, ["EnSBF", "HybridBridge"]),
    ("example4_d20", 100, ["EnSBF"]),
    ("example5_l96", 4, ["LocalEnSBF", "LETKF", "HybridBridge"]),
]


def compiled(name: str, cycles: int, label: str):
    benchmark, key = jb.benchmarks.get(name), jax.random.key(0)
    filter, members, _ = benchmark.filters[label]
    twin = dataclasses.replace(benchmark.experiment, cycles=cycles, burn_in=0)
    data = twin.draw(key, members=members)[1:]
    jax.clear_caches()
    run = jax.jit(lambda *data: jb.assimilate(filter, twin.model, *data, key=key, throw=False)).lower(*data).compile()
    return lambda: run(*data)


def cost_of_checks(repeats: int = 21) -> None:
    for name, cycles, labels in RUNS:
        for label in labels:
            # If the history ignores a cycle's signs, the compiler drops all that went into them.
            with mock.patch("jensbf._base.doubts.History.after", lambda self, *_: self):
                without = compiled(name, cycles, label)
            checked, bare = race(compiled(name, cycles, label), without, repeats=repeats)
            each = 1e3 * checked.seconds / cycles
            print(f"{name}, {label}: {each:.3g} ms a cycle, ratio {checked.seconds / bare.seconds:.2f}", flush=True)
