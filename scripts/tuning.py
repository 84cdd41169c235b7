"""How the benchmarks' settings are chosen. Every filter gets the same search, on trials that no table reports.

python scripts/tuning.py [SET-UP ...] [--filters NAME ...]

From the stored setting, each number in turn moves along its ladder for as long as the score falls, until none moves.
"""

import argparse
import functools

import jax
import numpy as np

import jensbf as jb
from jensbf._studies.settings import replace

TUNING_SEED = 100

WIDTHS = [1, 1.5, 2, 3, 4, 5.5, 7, 9, 12, 16, 20, 26, 34, 45, 60, 90]
LADDERS = {
    "LETKF": {
        "half_width": WIDTHS,
        "inflation": [1.01, 1.015, 1.02, 1.03, 1.04, 1.05, 1.06, 1.08, 1.11, 1.15, 1.2, 1.3],
    },
    "HybridBridge": {"half_width": WIDTHS},
    "LocalParticleFilter": {
        "half_width": WIDTHS,
        "bandwidth": [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1],
        "jitter": [0, 0.005, 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.4],
        "min_size": [0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6],
    },
    "IEnSF": {
        "half_width": WIDTHS,
        "relaxation": [0, 0.1, 0.2, 0.3, 0.5],
        "gamma": [0.1, 0.25, 0.5, 1],
        "scale": [0.6, 0.7, 0.8, 0.9, 1, 1.1],
        "blend": [0, 0.3, 0.5, 0.7, 1],
    },
    "LocalEnSBF": {
        "diffusion": [0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4.5, 7],
        "temperature": [0.06, 0.12, 0.25, 0.5, 1, 2, 4],
    },
}
# Trials and cycles. A cycle of IEnSF costs as much as thirty of the LETKF.
EFFORT = {"IEnSF": (1, 200), "LocalEnSBF": (2, 600)}
USUAL_EFFORT = (4, 1200)
# These lose the signal now and then, so it takes more to find a safe setting.
FRAGILE = {
    ("l96_arctan", "LETKF"): (12, 1200),
    ("l96_arctan_sparse", "LETKF"): (12, 1200),
    ("l96_standard", "LocalParticleFilter"): (16, 1200),
}
SET_UPS = ["l96_sparse", "l96_standard", "l96_arctan", "l96_arctan_sparse", "l96_laplace", "ks_standard"]
# One trial of these holds as many coordinates as 25 of the others. IEnSF's dense matrices need a shorter ring.
LARGE, SHORTENED = ["l96_arctan_iensf", "l96_linear_iensf"], 100


def descend(score, ladders: dict, point: dict) -> dict:
    moved = True
    while moved:
        moved = False
        for name, ladder in ladders.items():
            for direction in (1, -1):
                while 0 <= (rung := ladder.index(point[name]) + direction) < len(ladder):
                    # A gain of under a percent is within the trials' noise.
                    if not score(**point | {name: ladder[rung]}) < 0.99 * score(**point):
                        break
                    point, moved = point | {name: ladder[rung]}, True
    return point


def with_settings(filter, half_width=None, **settings):
    if half_width is not None:
        old = filter.localization
        # Lists of one length serve several widths, which then share a compiled run.
        widest = next(width for width in (4, 7, 12, 34, 90) if width >= half_width)
        settings["localization"] = jb.Localization(
            old.state_coords, old.obs_coords, half_width, period=old.period, max_half_width=widest
        )
    return replace(filter, settings)


def tuned(experiment: jb.Experiment, climatology: float, filter, members: int, name: str = ""):
    """The filter at the best setting found. A lost trial counts as the climatological error."""
    kind = type(filter).__name__
    trials, cycles = FRAGILE.get((name, kind), EFFORT.get(kind, USUAL_EFFORT))
    trials = 1 if name in LARGE else trials
    burn_in = min(experiment.burn_in, cycles // 4) if cycles < experiment.cycles else experiment.burn_in
    keys = [jax.random.fold_in(jax.random.key(TUNING_SEED), trial) for trial in range(trials)]
    drawn = [experiment.draw(key, members=members) for key in keys]

    @functools.cache
    def score(**settings) -> float:
        candidate, errors = with_settings(filter, **settings), []
        for key, (truth, ys, ensemble) in zip(keys, drawn, strict=True):
            result = jb.assimilate(candidate, experiment.model, ys[:cycles], ensemble, key=key, throw=False)
            errors.append(np.fmin(np.mean(jb.metrics.rmse(result.mean, truth[:cycles])[burn_in:]), climatology))
        return float(np.mean(errors))

    def rung(name: str, ladder: list) -> float:
        stored = float(getattr(filter.localization if name == "half_width" else filter, name))
        return min(ladder, key=lambda value: abs(value - stored))

    best = descend(score, LADDERS[kind], {name: rung(name, ladder) for name, ladder in LADDERS[kind].items()})
    print(f"{kind}: {best}, RMSE {score(**best):.4f}, from {score.cache_info().currsize} settings", flush=True)
    return with_settings(filter, **best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SET-UP", default=[*SET_UPS, *LARGE])
    parser.add_argument("--filters", nargs="+", choices=LADDERS, default=list(LADDERS))
    arguments = parser.parse_args()
    for name in arguments.names:
        print(f"\n## {name}", flush=True)
        for label in arguments.filters:
            benchmark = jb.benchmarks.get(name, size=SHORTENED if name in LARGE and label == "IEnSF" else None)
            if label in benchmark.filters:
                tuned(benchmark.experiment, benchmark.climatology, *benchmark.filters[label][:2], name)


if __name__ == "__main__":
    main()
