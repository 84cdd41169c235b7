"""Is a run that is marked trusted right? Prints the tables of docs/methods/audit.md.

python scripts/exact/audit.py [FAMILY ...] [--filters NAME ...] [--problems N] [--seed N] [--paths] [--list]
"""

import argparse
import collections
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from families import FAMILIES, Case
from inverse_problems import INVERSE_FAMILIES, calibrations
from judging import AHEAD, LEVELS, Errors, flat, path_errors
from linear_problems import SAVED

import jensbf as jb

# No fault was mended, and no constant chosen, on this seed's problems.
REPORTING_SEED = 8000
PATHS = 1000
OUTCOMES = ("right", "wrong with a warning", "wrong and trusted", "false alarm")


class Finding(NamedTuple):
    """One estimate. A run that fails is wrong with a warning."""

    family: str
    problem: int
    filter: str
    call: str
    errors: Errors
    status: jb.Status | jb.Calibration

    @property
    def outcome(self) -> str:
        right = all(error < 1 for error in self.errors.values())
        if self.status.trusted:
            return "right" if right else "wrong and trusted"
        return "false alarm" if right else "wrong with a warning"

    def __str__(self) -> str:
        errors = ", ".join(f"{name} {error:.2f}" for name, error in self.errors.items())
        causes = " ".join(f"[{message[:40]}]" for message in self.status.warnings)
        return f"{self.family} {self.problem}, {self.filter}, {self.call}: {self.outcome}; {errors} {causes}"


def estimates(case: Case, filter, ensemble, key: jax.Array) -> Iterator[tuple[str, Errors, jb.Status]]:
    shared = {"key": key, "quantiles": LEVELS, "throw": False}
    inputs, later = (None, None) if case.inputs is None else np.split(case.inputs, [len(case.ys)])
    result = jb.assimilate(filter, case.model, case.ys, ensemble, inputs=inputs, save=SAVED, **shared)
    yield "assimilate", case.judge.filtered(result, case.ys), result.status
    past = jb.smooth(filter, case.model, case.ys, ensemble, inputs=inputs, **shared)
    yield "smooth", case.judge.smoothed(past), past.status
    if result.status.ok:
        future = jb.predict(case.model, result.state, AHEAD, inputs=later, **shared)
        yield "predict", case.judge.predicted(future), future.status


def joint_estimates(case: Case, filter, ensemble, key: jax.Array) -> Iterator[tuple[str, Errors, jb.Status]]:
    shared = {"key": key, "quantiles": LEVELS, "throw": False}
    inputs, later = (None, None) if case.inputs is None else np.split(case.inputs, [len(case.ys)])
    past = jb.smooth(filter, case.model, case.ys, ensemble, inputs=inputs, paths=PATHS, **shared)
    yield "smooth(paths=)", path_errors(flat(past.paths, 2), case.judge.paths[0]), past.status
    if past.observations is not None:
        yield "smooth().observations", case.judge.past_readings.errors(past.observations), past.observations.status
    if past.filtered.status.ok:
        future = jb.predict(case.model, past.filtered.state, AHEAD, inputs=later, paths=PATHS, **shared)
        yield "predict(paths=)", path_errors(flat(future.paths, 2), case.judge.paths[1]), future.status


def findings(
    family: str, problems: int, seed: int, names: Iterable[str] | None = None, calls: Callable = estimates
) -> Iterator[Finding]:
    if family in INVERSE_FAMILIES:
        if names is None or "calibrate" in names:
            for index, *found in calibrations(family, problems, seed):
                yield Finding(family, index, "calibrate", "calibrate", *found)
        return
    cases = [FAMILIES[family](np.random.default_rng([seed, index])) for index in range(problems)]
    # One filter at a time, so that its programs stay in the cache.
    for label in cases[0].filters:
        for index, case in enumerate(cases):
            (filter, size), key = case.filters[label], jax.random.fold_in(jax.random.key(seed), index)
            name = type(filter).__name__
            if names is None or name in names:
                ensemble = case.members(np.random.default_rng([seed, index, 1]), int(size))
                yield from (Finding(family, index, name, *each) for each in calls(case, filter, ensemble, key))


def table(found: list[Finding], heading: str, group: Callable[[Finding], str]) -> str:
    counts = collections.defaultdict(collections.Counter)
    for finding in found:
        counts[group(finding)][finding.outcome] += 1
    total = sum(counts.values(), collections.Counter())
    rows = [
        [heading, *map(str.capitalize, OUTCOMES)],
        ["---"] * 5,
        *([f"`{name}`", *(count[outcome] for outcome in OUTCOMES)] for name, count in counts.items()),
        ["all", *(f"{total[outcome]} ({total[outcome] / len(found):.1%})" for outcome in OUTCOMES)],
    ]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    families = [*FAMILIES, *INVERSE_FAMILIES]
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(families)}; all by default")
    parser.add_argument("--filters", nargs="+", help="class names; all by default")
    parser.add_argument("--problems", type=int, default=40, help="of each family, and a quarter as many of chaos")
    parser.add_argument("--seed", type=int, default=REPORTING_SEED)
    parser.add_argument("--paths", action="store_true", help="judge paths and smoothed readings instead")
    parser.add_argument("--list", action="store_true", help="print each estimate's errors, where 1 is the limit")
    arguments = parser.parse_args()
    calls = joint_estimates if arguments.paths else estimates
    if arguments.paths:
        families = [family for family in FAMILIES if family != "chaos"]
    if not set(arguments.families) <= set(families):
        parser.error(f"choose from {', '.join(families)}")
    warnings.simplefilter("ignore", jb.ReliabilityWarning)
    found = []
    for family in arguments.families or families:
        problems = -(-arguments.problems // 4) if family == "chaos" else arguments.problems
        for finding in findings(family, problems, arguments.seed, arguments.filters, calls):
            found.append(finding)
            if arguments.list:
                print(finding, flush=True)
    for heading in ("family", "filter", "call"):
        print(table(found, heading.capitalize(), lambda finding, heading=heading: getattr(finding, heading)))


if __name__ == "__main__":
    main()
