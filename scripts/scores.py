"""Accuracy on the field's benchmarks. Prints the tables of docs/methods/benchmarks.md, and of the filters' pages.

python scripts/scores.py STUDY [--only NAME ...] [--filters NAME ...] [--trials N] [--quick]
"""

import argparse
import dataclasses
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tuning import LARGE, SET_UPS, tuned

import jensbf as jb

# No setting was chosen on this key's trials.
REPORTING_SEED = 7000

LOCALIZED = ["LETKF", "LocalParticleFilter", "IEnSF", "LocalEnSBF", "HybridBridge", "LookBack"]
# Ten trials, except where they cost minutes each.
TRIALS = {"IEnSF": 3, "l96_arctan_iensf": 3, "l96_linear_iensf": 3, "qg": 3}
SINGLE = [
    ("l96_arctan_iensf", "IEnSF"),
    ("l96_linear_iensf", "IEnSF"),
    ("qg", "LookBack"),
]
VARIANTS = ["forcing_12", "every_fourth", "milder_sparse", "absolute"]


@dataclasses.dataclass
class Runner:
    quick: bool
    filters: list[str] | None
    trials: int | None

    def __call__(self, filters, experiment, climatology, trials) -> jb.Scores:
        if self.quick:
            inputs = None if experiment.inputs is None else experiment.inputs[:20]
            experiment, trials = dataclasses.replace(experiment, cycles=20, burn_in=5, inputs=inputs), 2
        return jb.sweep(
            filters,
            experiment,
            key=jax.random.key(REPORTING_SEED),
            trials=self.trials or trials,
            lost_above=climatology / 2,
            batch_size=1,
            progress=False,
        )


def ring(experiment: jb.Experiment, half_width: float) -> jb.Localization:
    size = len(experiment.x0)
    stride = size // len(experiment.model.observation.h(experiment.x0))
    return jb.Localization(np.arange(size), np.arange(0, size, stride), half_width, period=size)


def show(scores: jb.Scores) -> None:
    print(scores)
    for row in scores:
        figures = {name: round(float(values.mean()), 3) for name, values in row.trial_diagnostics.items()}
        print(
            f"{row.filter}: spread/RMSE {row.spread / row.rmse:.2f},",
            f"median trial {np.median(row.trial_rmse):.3g}, worst {row.trial_rmse.max():.3g}",
            figures or "",
        )


def references(run: Runner, name: str) -> None:
    benchmark = jb.benchmarks.get(name)
    for label, entry in benchmark.filters.items():
        if entry.reference is not None:
            trials = 3 if entry.members == 400 else 10
            row = run({label: entry}, benchmark.experiment, benchmark.climatology, trials)[0]
            print(
                f"| {label} | {entry.members} | {row.rmse:.3f} ± {row.interval:.3f} "
                f"| median {np.median(row.trial_rmse):.3f} | {entry.reference} "
                f"| {row.diverged}/{len(row.trial_rmse)} |",
                flush=True,
            )


def compare(run: Runner, name: str) -> None:
    benchmark = jb.benchmarks.get(name)
    labels = LOCALIZED if name != "l63" else ["EnKF", "ParticleFilter", "EnSBF", "HybridBridge", "LookBack"]
    for label in filter(benchmark.filters.__contains__, run.filters or labels):
        trials = min(TRIALS.get(label, 10), TRIALS.get(name, 10))
        trials = 1 if (name, label) in SINGLE else trials
        show(run({label: benchmark.filters[label]}, benchmark.experiment, benchmark.climatology, trials))


def small(run: Runner, name: str) -> None:
    """Five members score over half the climatological error while they track, so the whole of it is allowed."""
    benchmark = jb.benchmarks.get(name)
    show(run(benchmark.filters, benchmark.experiment, 2 * benchmark.climatology, 10))


def example5(run: Runner, name: str) -> None:
    """HybridBridge on the paper's large problems, for 1000 cycles in place of its 600."""
    benchmark = jb.benchmarks.get(name)
    experiment = dataclasses.replace(benchmark.experiment, cycles=1000)
    show(run({"HybridBridge": benchmark.filters["HybridBridge"]}, experiment, benchmark.climatology, 5))


def ablation(run: Runner, name: str) -> None:
    benchmark = jb.benchmarks.get(name)
    near = benchmark.filters["HybridBridge"].filter.localization
    variants = {
        "whole": jb.HybridBridge(near),
        "no bridge step": jb.HybridBridge(near, split=0.0),
        "no transport": jb.HybridBridge(near, epsilon=1e4),
        "no Kalman step": jb.HybridBridge(near, split=1.0, kalman=False),
        "no adaptation": jb.HybridBridge(near, split=1.0, inflation=1.05),
    }
    show(run(variants, benchmark.experiment, benchmark.climatology, 5))


def jumps(run: Runner, name: str) -> None:
    """What false alarms cost where the model is right."""
    benchmark = jb.benchmarks.get(name)
    filters = {
        f"{kind.__name__}, follow_jumps={follow}": kind(follow_jumps=follow)
        for kind in (jb.HybridBridge, jb.EnSBF)
        for follow in (True, False)
    }
    show(run(filters, benchmark.experiment, benchmark.climatology, 40))


def variant(name: str) -> tuple[jb.Experiment, float, float]:
    """A problem that played no part in choosing any filter's constants, its climatology, and a guessed half-width."""
    h, std, steps, forcing, climatology, half_width = {
        "forcing_12": (lambda x: x[::2], 0.5**0.5, 5, 12.0, 5.0, 6),
        "every_fourth": (lambda x: x[::4], 0.5**0.5, 2, 8.0, 3.6, 9),
        "milder_sparse": (lambda x: x[::2], 1.0, 4, 8.0, 3.6, 10),
        "absolute": (jnp.abs, 1.0, 4, 8.0, 3.6, 10),
    }[name]
    step = jb.models.Lorenz96(forcing=forcing, steps=2 * steps, dt=0.025)
    model = jb.Model(jb.GaussianDynamics(step, std=0), jb.GaussianObservation(h, std=std))
    return (
        eqx.tree_at(lambda own: own.model, jb.benchmarks.get("l96_sparse").experiment, model),
        climatology,
        half_width,
    )


def passes(run: Runner, name: str) -> None:
    """Accuracy against model runs, and what each part of LookBack adds."""
    benchmark = jb.benchmarks.get(name)
    hybrid, setting = benchmark.filters["HybridBridge"].filter, (benchmark.experiment, benchmark.climatology, 10)
    filters = {"no bridge": jb.LookBack(jb.HybridBridge(hybrid.localization, split=0.0))}
    if hybrid.localization is not None:
        filters |= {
            f"lag {lag}, {count} passes": jb.LookBack(hybrid, lag=lag, passes=count)
            for lag, count in ((1, 2), (2, 2), (3, 8))
        }
    show(run(filters, *setting))
    if hybrid.localization is not None:
        with mock.patch("jensbf.filters._look_back._constants.CORRELATION_MEMORY", 1.0):
            jax.clear_caches()
            show(run({"taper not learnt": jb.LookBack(hybrid)}, *setting))
        jax.clear_caches()


def unseen(run: Runner, name: str) -> None:
    """The LETKF is tuned. The others keep the guessed half-width."""
    experiment, climatology, half_width = variant(name)
    near = ring(experiment, half_width)
    letkf = tuned(experiment, climatology, jb.LETKF(near, inflation=1.08, rotate=True), experiment.members)
    show(run([letkf, jb.HybridBridge(near), jb.LookBack(jb.HybridBridge(near))], experiment, climatology, 10))


def iensf(run: Runner, name: str) -> None:
    """One trial with its authors' 100 members."""
    benchmark = jb.benchmarks.get(name)
    show(run({"IEnSF": benchmark.filters["IEnSF reference"]}, benchmark.experiment, benchmark.climatology, 1))


def tracer(run: Runner, name: str) -> None:
    """The tracer's own error, everywhere and at the cells 20 to 34. The baseline has Gaussian noise and a clip."""
    benchmark = jb.benchmarks.get(name)
    twin, filters = benchmark.experiment, {label: tuned.filter for label, tuned in benchmark.filters.items()}
    noise = jb.GaussianObservation(twin.model.observation.h, std=np.sqrt([[10.0], [0.1]]).repeat(40, 1))
    clip = {"constrain": lambda x: x | {"tracer": jnp.maximum(x["tracer"], 0)}}
    cases = [("HybridBridge, clipped", filters["HybridBridge"], jb.Model(twin.model.dynamics, noise), clip)]
    keys = jax.random.split(jax.random.key(REPORTING_SEED), run.trials or 10)
    trials = [(key, *twin.draw(key)) for key in keys]
    for label, filter, model, options in cases + [(*each, twin.model, {}) for each in filters.items()]:
        rows = []
        for key, truth, ys, ensemble in trials:
            result = jb.assimilate(filter, model, ys, ensemble, key=key, throw=False, **options)
            errors = np.asarray(result.mean["tracer"] - truth["tracer"])
            parts = errors, errors[:, 20:35], np.asarray(result.std["tracer"])
            rows.append(
                [*(np.sqrt((each[twin.burn_in :] ** 2).mean(1)).mean() for each in parts), result.status.trusted]
            )
        mean, interval = np.mean(rows, 0), 2.26 * np.std(rows, 0, ddof=1) / len(rows) ** 0.5
        cells = " | ".join(f"{mean[i]:.4f} ± {interval[i]:.4f}" for i in (0, 1))
        print(f"| {label} | {cells} | {mean[2] / mean[0]:.2f} | {mean[3]:.0%} trusted |", flush=True)


STUDIES = {
    "references": (
        references,
        ["l63", "l96_standard", "l96_laplace", "ks_standard", "l96_arctan_ensf", "l96_sparse"],
    ),
    "compare": (compare, ["l63", *SET_UPS, *LARGE, "qg"]),
    "small": (small, ["l96_small_ensembles"]),
    "iensf": (iensf, list(LARGE)),
    "example5": (example5, ["example5_ks", "example5_l96"]),
    "ablation": (ablation, ["l96_sparse", "l63", "l96_standard"]),
    "jumps": (jumps, ["l63"]),
    "unseen": (unseen, VARIANTS),
    "passes": (passes, ["l96_sparse", "l63"]),
    "tracer": (tracer, ["l96_tracer"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--only", nargs="+", help="set-ups to run")
    parser.add_argument("--filters", nargs="+", help="for `compare`, the filters to run")
    parser.add_argument("--trials", type=int, help="in place of the study's own number")
    parser.add_argument("--quick", action="store_true", help="a few cycles, to check that it runs")
    arguments = parser.parse_args()
    study, names = STUDIES[arguments.study]
    if not set(arguments.only or ()) <= set(names):
        parser.error(f"--only takes {', '.join(names)}")
    for name in arguments.only or names:
        print(f"\n## {name}\n", flush=True)
        study(Runner(arguments.quick, arguments.filters, arguments.trials), name)


if __name__ == "__main__":
    main()
