"""`calibrate` beside the package iterative_ensemble_smoother. Prints the tables of docs/methods/calibration.md.

pip install iterative_ensemble_smoother
python scripts/exact/es_mda.py [aquifer | many | update]
"""

import argparse
import functools
import timeit
import tracemalloc
import warnings

import iterative_ensemble_smoother as rival
import jax
import numpy as np
from inverse_problems import Inverse, aquifer, few_of_many, recharged, ring, some_of_many

import jensbf as jb
from jensbf._calibration.reach import by_correlation
from jensbf._calibration.update import Misfit, Reach, updated

# No constant was chosen on this seed's problems.
REPORTING_SEED = 9000
KEY = jax.random.key(REPORTING_SEED)


def generator(*indices: int) -> np.random.Generator:
    return np.random.default_rng([REPORTING_SEED, *indices])


def by_rival(kind: type, problem: Inverse, draws: np.ndarray, steps: int, truncation: float, seed: int) -> np.ndarray:
    """It is spared the last batch, in which `calibrate` checks its answer, and gets one more step for it."""
    smoother = kind(np.full(len(problem.y), problem.std**2), problem.y, alpha=steps, seed=seed)
    for _ in range(steps):
        smoother.prepare_assimilation(Y=problem.forward(draws).T, truncation=truncation)
        draws = smoother.assimilate_batch(X=draws.T.copy()).T
    return draws


def figures(problem: Inverse, draws: np.ndarray, runs: int) -> list[float]:
    widths = np.std(np.asarray(draws, float), 0, ddof=1) / problem.posterior()[1]
    return [runs, *problem.misses(draws), widths[problem.groups[-1]].mean()]


def show(label: str, rows: list[list[float]]) -> None:
    (runs, mean, spread, width), most = np.mean(rows, 0), np.max(rows, 0)
    print(
        f"| {label} | {runs:.0f} | {mean:.2f} ({most[1]:.2f}) | {spread:.2f} ({most[2]:.2f}) | {width:.2f} |",
        flush=True,
    )


def ours(problems: list[Inverse], members: int, **options) -> list[int]:
    found = [p.calibrate(p.draws(generator(i, 1), members), KEY, **options) for i, p in enumerate(problems)]
    label = f"`calibrate`, {members} draws{''.join(f', `{name}={value}`' for name, value in options.items())}"
    show(label, [figures(p, each.draws, each.runs) for p, each in zip(problems, found, strict=True)])
    return [each.runs for each in found]


def theirs(kind: type, problems: list[Inverse], members: int, runs: list[int]) -> None:
    """With the better of its default truncation and none."""
    tables = [
        [
            figures(p, by_rival(kind, p, p.draws(generator(i, 1), members), own // members, truncation, i), own)
            for i, (p, own) in enumerate(zip(problems, runs, strict=True))
        ]
        for truncation in (0.99, 1.0)
    ]
    show(f"`{kind.__name__}`, {members} draws", min(tables, key=lambda rows: np.mean(rows, 0)[1]))


def of_aquifers() -> None:
    for family in (aquifer, recharged):
        print(family.__name__)
        problems = [family(generator(index)) for index in range(10)]
        runs = ours(problems, 150)
        theirs(rival.ESMDA, problems, 150, runs)
        theirs(rival.AdaptiveESMDA, problems, 150, runs)
        theirs(rival.ESMDA, problems, 300, ours(problems, 300, max_steps=4))


def of_many() -> None:
    for family in (few_of_many, some_of_many, ring):
        print(family.__name__)
        problems = [family(generator(index)) for index in range(5)]
        runs = ours(problems, 100)
        for kind in (rival.ESMDA, rival.AdaptiveESMDA):
            theirs(kind, problems, 100, runs)


def seconds(call) -> str:
    call()
    return f"{min(timeit.repeat(call, number=1, repeat=3)):.3f} s"


def of_one_update(size: int) -> None:
    problem = few_of_many(generator(0), size, 50)
    draws = problem.draws(generator(0, 1))
    predicted = problem.forward(draws)
    residuals, columns = (predicted - problem.y) / problem.std, draws.T.copy()

    def with_reach(reach: Reach) -> None:
        updated(draws, Misfit(residuals), reach, 0.25)

    def with_rival(kind: type) -> None:
        smoother = kind(np.full(50, problem.std**2), problem.y, alpha=4, seed=0)
        smoother.prepare_assimilation(Y=predicted.T)
        smoother.assimilate_batch(X=columns)

    calls = [
        functools.partial(with_reach, Reach(np.ones(size, bool))),
        functools.partial(with_rival, rival.ESMDA),
        choose := lambda: by_correlation(draws, Misfit(residuals)),
        functools.partial(with_reach, choose()),
        functools.partial(with_rival, rival.AdaptiveESMDA),
    ]
    times = " | ".join(map(seconds, calls))
    tracemalloc.start()
    problem.calibrate(draws, KEY)
    print(f"| {size:,} | {times} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB |", flush=True)
    tracemalloc.stop()


def of_updates() -> None:
    print("| Unknowns | Undamped | `ESMDA` | Choosing, once | Damped | `AdaptiveESMDA` | NumPy's peak in `calibrate` |")
    for size in (10**3, 10**4, 10**5):
        of_one_update(size)


STUDIES = {"aquifer": of_aquifers, "many": of_many, "update": of_updates}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", nargs="?", choices=STUDIES, help="all by default")
    chosen = parser.parse_args().study
    warnings.simplefilter("ignore", jb.ReliabilityWarning)
    for name in [chosen] if chosen else STUDIES:
        STUDIES[name]()
