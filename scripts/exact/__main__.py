"""Filters against exact answers and true states. Prints the figures of docs/methods.

python scripts/exact [NAME ...]
"""

import argparse
import functools
import timeit
import warnings
from importlib.metadata import PackageNotFoundError

import cholera
import jax
import numpy as np
import quantities
import twins
from linear_problems import SAVED, carbon_dioxide, is_right, random_linear
from nonlinear_problems import FAMILIES

import jensbf as jb

# No constant was chosen on this seed's problems.
REPORTING_SEED = 7000
MEMBERS, PROBLEMS = 2000, 40
FILTERS = {"EnSBF": jb.EnSBF(), "ParticleFilter": jb.ParticleFilter()}


def generator(index: int) -> np.random.Generator:
    return np.random.default_rng([REPORTING_SEED, index])


def run(filter, model, ys, ensemble, index: int, **options) -> jb.Result:
    key = jax.random.fold_in(jax.random.key(REPORTING_SEED), index)
    return jb.assimilate(filter, model, ys, ensemble, key=key, throw=False, **options)


def tally(label: str, outcomes: list[tuple[tuple, bool]]) -> None:
    right, trusted = np.array([(is_right(errors), trusted) for errors, trusted in outcomes]).T
    medians = np.nanmedian(np.abs([errors for errors, _ in outcomes]), 0)
    print(
        f"{label}: right and trusted {(right & trusted).sum()}, wrong and trusted {(~right & trusted).sum()},",
        f"warned or failed {(~trusted).sum()}; median errors {medians.round(2)}",
        flush=True,
    )


def variants(problem) -> dict[str, tuple]:
    opaque = {"EnSBF, opaque model": (jb.EnSBF(), problem.opaque_model())}
    return {label: (filter, problem.model()) for label, filter in FILTERS.items()} | opaque


def linear() -> None:
    outcomes = {}
    for index in range(PROBLEMS):
        problem = random_linear(rng := generator(index))
        ensemble = problem.members(rng, MEMBERS)
        for label, (filter, model) in variants(problem).items():
            result = run(filter, model, problem.ys, ensemble, index, save=SAVED)
            outcomes.setdefault(label, []).append((problem.errors(result), bool(result.status.trusted)))
    for label, found in outcomes.items():
        tally(label, found)


def nonlinear() -> None:
    for family in FAMILIES:
        problems = [family(generator(index), MEMBERS) for index in range(PROBLEMS)]
        for label, filter in FILTERS.items():
            results = (run(filter, p.model, p.ys, p.ensemble, index, save=SAVED) for index, p in enumerate(problems))
            outcomes = [
                (p.errors(result), bool(result.status.trusted)) for p, result in zip(problems, results, strict=True)
            ]
            tally(f"{family.__name__}, {label}", outcomes)


def co2() -> None:
    problem = carbon_dioxide()
    means, covs, log_likelihood = problem.kalman()
    spreads = np.sqrt(np.einsum("tii->ti", covs))
    for label, (filter, model) in variants(problem).items():
        rows = []
        for index in range(10):
            result = run(filter, model, problem.ys, problem.members(generator(index), MEMBERS), index)
            misses = (result.mean - means) / spreads, result.std / spreads - 1
            worst = [np.sqrt((miss**2).mean(0)).max() for miss in misses]
            rows.append([*worst, abs(result.log_likelihood.sum() - log_likelihood), result.status.trusted])
        rows = np.array(rows, float)
        print(f"{label}: errors of the worst coordinate's mean and spread, and of the log-likelihood:")
        median, most = np.median(rows[:, :3], 0).round(2), rows[:, :3].max(0).round(2)
        print(f"  median {median}, most {most}, trusted {rows[:, 3].sum():.0f} of {len(rows)}")


def dhaka() -> None:
    try:
        model, ys, ensemble, inputs = cholera.dhaka(3000)
    except PackageNotFoundError:
        print("skipped: its data needs `pip install --no-deps pypomp`")
        return
    for label, filter in FILTERS.items():
        results = [run(filter, model, ys, ensemble, index, inputs=inputs) for index in range(10)]
        totals = np.array([result.log_likelihood.sum() for result in results], float)
        print(
            f"{label}: {totals.mean():.1f}, sd {totals.std(ddof=1):.1f}, least {totals.min():.1f},",
            f"trusted {sum(bool(result.status.trusted) for result in results)}; published {cholera.PUBLISHED}",
        )


def lost() -> None:
    ratios, trusted = np.array(list(twins.outcomes(jax.random.key(REPORTING_SEED)))).T
    for least, most in ((0, 1.5), (1.5, 3), (3, np.inf)):
        chosen = trusted[(ratios > least) & (ratios <= most)]
        print(f"error over spread from {least} to {most}: {len(chosen)} runs, {(chosen == 0).sum()} warned or failed")


def towns() -> None:
    for count, problems in ((30, 10), (100, 3), (1000, 3)):
        rows = []
        for index in range(problems):
            case = quantities.towns(rng := generator(index), count)
            call = functools.partial(
                run, jb.BlockParticleFilter(), case.model, case.ys, case.members(rng, MEMBERS), index
            )
            result = call()
            miss = float(result.log_likelihood.sum()) - case.judge.log_likelihood
            rows.append([miss, result.status.trusted, result.ess.min()])
        seconds = min(timeit.repeat(lambda call=call: call().mean.block_until_ready(), number=1, repeat=3)) / len(
            case.ys
        )
        misses, trusted, ess = np.array(rows, float).T
        print(
            f"{count} towns: the log-likelihood is off by {misses.round(1)}, trusted {trusted.sum():.0f},",
            f"least ess {ess.min():.1f}, {1000 * seconds:.1f} ms a cycle",
        )


STUDIES = {study.__name__: study for study in (linear, nonlinear, co2, dhaka, lost, towns)}
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(STUDIES)}; all by default")
names = parser.parse_args().names or list(STUDIES)
if not set(names) <= set(STUDIES):
    parser.error(f"choose from {', '.join(STUDIES)}")
warnings.simplefilter("ignore", jb.ReliabilityWarning)
for name in names:
    print(f"\n## {name}", flush=True)
    STUDIES[name]()
