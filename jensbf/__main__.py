"""The demo: filter the Nile's flow and a Lorenz-63 twin experiment, print the scores, and save a figure."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jensbf as jb

_LEVEL_VARIANCE, _NOISE_VARIANCE, _START_MEAN, _START_STD = 1469.1, 15099.0, 1000.0, 200.0
_WINDOW = 100


def _kalman(flow: np.ndarray) -> tuple[float, float, float]:
    """The exact answer for the local level model: the last mean and spread, and the log-likelihood."""
    mean, variance, log_likelihood = _START_MEAN, _START_STD**2, 0.0
    for y in flow:
        variance += _LEVEL_VARIANCE
        total = variance + _NOISE_VARIANCE
        log_likelihood -= 0.5 * ((y - mean) ** 2 / total + np.log(2 * np.pi * total))
        mean, variance = mean + variance / total * (y - mean), variance * _NOISE_VARIANCE / total
    return mean, variance**0.5, log_likelihood


def _nile(ax: Axes) -> None:
    years, flow = jb.datasets.nile()
    model = jb.Model(
        jb.GaussianDynamics(lambda x: x, std=_LEVEL_VARIANCE**0.5),
        jb.GaussianObservation(lambda x: x, std=_NOISE_VARIANCE**0.5),
    )
    ensemble = np.random.default_rng(0).normal(_START_MEAN, _START_STD, 2000)
    result = jb.assimilate(jb.ParticleFilter(), model, flow, ensemble, key=jax.random.key(0))
    means, spreads, log_likelihoods = map(np.asarray, (result.mean, result.std, result.log_likelihood))
    print(f"The Nile's flow, 1871-1970\n{'filter':24}{'1970 level':>12}{'spread':>9}{'log-likelihood':>16}")
    rows = {"2000 particles": (means[-1], spreads[-1], log_likelihoods.sum()), "Kalman filter (exact)": _kalman(flow)}
    for name, (mean, spread, log_likelihood) in rows.items():
        print(f"{name:24}{mean:12.1f}{spread:9.1f}{log_likelihood:16.2f}", flush=True)
    jb.plot.tracks(result, observations=flow, time=years, label="filtered level", ax=ax)
    ax.set(title="The Nile at Aswan", xlabel="year", ylabel="flow ($10^8$ m$^3$)")


def _lorenz(ax: Axes) -> None:
    benchmark, key = jb.benchmarks.get("l63"), jax.random.key(0)
    twin = benchmark.experiment
    print(f"\nLorenz-63, one trial of {twin.cycles} cycles\n{'filter':24}{'RMSE':>12}{'spread':>9}", flush=True)
    truth, ys, ensemble = twin.draw(key)
    for name in ("EnKF", "EnSBF"):
        result = jb.assimilate(benchmark.filters[name].filter, twin.model, ys, ensemble, key=key)
        errors, spreads = np.sqrt(np.square([np.subtract(result.mean, truth), result.std]).mean(2))
        label, scored = f"{name}, {len(ensemble)} members", slice(twin.burn_in, None)
        print(f"{label:24}{errors[scored].mean():12.2f}{spreads[scored].mean():9.2f}", flush=True)
        ax.plot(np.arange(_WINDOW, len(ys) + 1), np.convolve(errors, np.ones(_WINDOW) / _WINDOW, "valid"), label=label)
    ax.set(title="Lorenz-63", xlabel="cycle", ylabel=f"RMSE of the last {_WINDOW} cycles", ylim=(0, None))
    ax.legend()


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jensbf", description=__doc__)
    parser.add_argument("--figure", type=Path, default="jensbf-demo.png", help="where to save the figure")
    parser.add_argument("--check-device", action="store_true", help="instead, check a GPU or TPU against the CPU")
    arguments = parser.parse_args()
    if arguments.check_device:
        print(check := jb.benchmarks.check_device())
        raise SystemExit(0 if check.ok else 1)
    path = arguments.figure
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    if not path.parent.is_dir() or path.suffix[1:] not in figure.canvas.get_supported_filetypes():
        parser.error(f"--figure: got {path}, expected a .png, .pdf or .svg file in a folder that exists")
    left, right = figure.subplots(1, 2)
    _nile(left)
    _lorenz(right)
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    _main()
