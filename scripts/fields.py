"""Accuracy on fields. Prints the figures of docs/methods/localization.md.

python scripts/fields.py [sphere | forcing ...]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import jensbf as jb

REPORTING_SEED = 7000


def where(u):
    return u


def sphere(cycles: int = 100, trials: int = 3) -> None:
    """A damped field that drifts east on 16 × 32 cells, seen by 30 sensors that are somewhere new in each cycle."""
    grid = jb.Grid(xr.DataArray(np.zeros((16, 32)), {"lat": np.linspace(-75, 75, 16), "lon": np.arange(32) * 11.25}))
    noise, h = grid.noise(std=0.4, length=2000), grid.h(where)
    step = jb.GaussianDynamics(lambda x, u: 0.9 * jnp.roll(x, 1, 1), std=noise)
    model = jb.Model(step, jb.GaussianObservation(h, std=0.3))
    points = np.asarray(noise.points, float).reshape(512, 3)
    correlation = np.exp(-0.5 * ((points[:, None] - points) ** 2).sum(2))
    source, operator_at = np.roll(np.arange(512).reshape(16, 32), 1, 1).ravel(), jax.jit(jax.jacobian(h))
    filters = {kind.__name__: kind(grid.localization(where, 5000)) for kind in (jb.LETKF, jb.HybridBridge)}
    for seed in range(REPORTING_SEED, REPORTING_SEED + trials):
        key, rng = jax.random.key(seed), np.random.default_rng(seed)
        inputs = np.stack(
            [np.degrees(np.arcsin(rng.uniform(-0.96, 0.96, (cycles, 30)))), rng.uniform(-180, 180, (cycles, 30))], 2
        )
        start = grid.ensemble(101, std=1.0, length=2000, key=key)
        truth, ys = jb.simulate(model, start[0], cycles, key=key, inputs=inputs)
        mean, cov, errors = np.zeros(512), correlation, []
        for y, positions, true in zip(np.asarray(ys), inputs, np.asarray(truth), strict=True):
            mean, cov = 0.9 * mean[source], 0.81 * cov[np.ix_(source, source)] + 0.16 * correlation
            operator = np.asarray(operator_at(start[0], positions), float).reshape(30, 512)
            gain = np.linalg.solve(operator @ cov @ operator.T + 0.09 * np.eye(30), operator @ cov).T
            mean, cov = mean + gain @ (y - operator @ mean), cov - gain @ (operator @ cov)
            errors.append(np.sqrt(np.mean((mean - true.ravel()) ** 2)))
        for name, filter in filters.items():
            result = jb.assimilate(filter, model, ys, start[1:], key=key, inputs=inputs)
            rmse = jb.metrics.rmse(result.mean, truth).mean()
            print(
                f"sphere, {name}: RMSE / Kalman's {rmse / np.mean(errors):.3f}, "
                f"spread / RMSE {jb.metrics.spread(result.std).mean() / rmse:.2f}"
            )


def forcing(cycles: int = 500, trials: int = 10) -> None:
    """Lorenz-96's forcing as one global number, from 7 ± 1 where it is 8, with 20 members."""
    twin, line = jb.benchmarks.get("l96_standard").experiment, np.arange(40)
    dynamics = jb.GaussianDynamics(lambda s: s | {"x": jb.models.Lorenz96(forcing=s["forcing"])(s["x"])}, std=0)
    model = jb.Model(dynamics, jb.GaussianObservation(lambda s: s["x"], std=1))
    for name, make in (
        ("LETKF", lambda near: jb.LETKF(near, inflation=1.02, rotate=True)),
        ("HybridBridge", jb.HybridBridge),
    ):
        known, learning = (
            make(jb.Localization(coords, line, 10, period=40)) for coords in (line, {"forcing": None, "x": line})
        )
        rows = []
        for trial in range(trials):
            key = jax.random.fold_in(jax.random.key(REPORTING_SEED), trial)
            truth, ys, ensemble = twin.draw(key)
            start = {"forcing": 7 + jax.random.normal(key, (20,)), "x": ensemble}
            result = jb.assimilate(learning, model, ys[:cycles], start, key=key)
            reference = jb.assimilate(known, twin.model, ys[:cycles], ensemble, key=key).mean
            scores = [jb.metrics.rmse(mean, truth[:cycles])[100:].mean() for mean in (result.mean["x"], reference)]
            rows.append([result.mean["forcing"][-1] - 8, result.std["forcing"][-1], *scores])
        error, std, rmse, best = np.array(rows).T
        print(
            f"forcing, {name}: worst error {np.abs(error).max():.3f}, RMS error {np.sqrt(np.mean(error**2)):.3f}, "
            f"spread {std.mean():.3f}, "
            f"covered in {(np.abs(error) < 1.96 * std).sum()} of {trials}, "
            f"RMSE {rmse.mean():.3f} against {best.mean():.3f}"
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["sphere", "forcing"]:
        {"sphere": sphere, "forcing": forcing}[name]()
