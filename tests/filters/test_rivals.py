"""IEnSF and the local particle filter."""

import numpy as np
import ot
import pytest
from oracles import identity, ring

import jensbf as jb
from jensbf.filters._local_particle import _transported


def iensf_in_numpy(x, y, taper, gradient, rng, gamma, scale, blend, iterations, steps):
    """With explicit inverses."""
    mean, covariance, eye = x.mean(0), np.cov(x.T) * taper, np.eye(x.shape[1])
    centres, width = mean + scale * np.sqrt(1 - gamma**2) * (x - mean), gamma * covariance
    start = rng.normal(size=x.shape)
    for _ in range(iterations + 1):
        z = (start - start.mean(0)) / start.std(0, ddof=1)
        for t in 1 - np.arange(steps) / steps:
            a, b = 1 - 0.999 * t, 0.001 + 0.999 * t
            full, apart, own = (
                a * m @ np.linalg.inv(a * a * m + b * eye) for m in (covariance, covariance * eye, width * eye)
            )
            likelihood = (1 - blend) * gradient(y, mean + (z - a * mean) @ full) @ full
            likelihood += blend * gradient(y, mean + (z - a * mean) @ apart) @ own
            score = likelihood - (z - a * centres) @ np.linalg.inv(a * a * width + b * eye)
            f = -0.999 / a
            z = (
                z
                - (f * z - (0.999 - 2 * f * b) * score) / steps
                + np.sqrt((0.999 - 2 * f * b) / steps) * rng.normal(size=z.shape)
            )
        mean, covariance = (mean + z.mean(0)) / 2, (covariance + np.cov(z.T) * taper) / 2
    z = z.mean(0) + (z - z.mean(0)) * (0.7 + 0.3 * x.std(0) / z.std(0))
    return z.mean(0) + (z - z.mean(0)) * (scale if gamma == 1 else 1)


@pytest.mark.parametrize(
    "settings",
    [
        {"gamma": 0.25, "scale": 0.8, "blend": 0.3, "iterations": 2},
        pytest.param({"gamma": 1, "scale": 0.9, "blend": 1, "iterations": 0}, marks=pytest.mark.slow),
    ],
)
def test_iensf_draws_what_its_formulas_draw(settings, key, rng):
    x = 1 + rng.normal(size=(3000, 6)) @ (np.eye(6) + 0.6 * np.roll(np.eye(6), 1, 1))
    y, gaps = np.array([1.2, -0.3, 0.5]), np.abs(np.arange(6)[:, None] - np.arange(6))
    taper = np.asarray(jb.localization.gaspari_cohn(np.minimum(gaps, 6 - gaps) * 1.0, 1.5))

    def gradient(y, u):
        slopes = np.zeros_like(u)
        slopes[:, ::2] = (y - np.tanh(u[:, ::2])) / 0.5**2 / np.cosh(u[:, ::2]) ** 2
        return slopes

    expected = iensf_in_numpy(x, y, taper, gradient, rng, steps=60, **settings)
    near = jb.Localization(np.arange(6), np.arange(0, 6, 2), 1.5, period=6)
    observation = jb.GaussianObservation(lambda u: 2 / (1 + np.e ** (-2 * u[::2])) - 1, std=0.5)
    found = np.asarray(jb.analyze(jb.IEnSF(near, steps=60, **settings), observation, x, y, key=key))
    np.testing.assert_allclose(found.mean(0), expected.mean(0), atol=0.08)
    np.testing.assert_allclose(np.cov(found.T), np.cov(expected.T), atol=0.13)


def test_the_transport_is_the_optimal_one_with_ties_too(rng):
    values, shares = rng.normal(size=(4, 9)).round(1), rng.dirichlet(np.ones(9), 4)
    values[0, :3] = 0.5
    for row, share, moved in zip(
        values, shares, np.asarray(_transported(values.astype(np.float32), shares.astype(np.float32))), strict=True
    ):
        plan = ot.emd(np.full(9, 1 / 9), share, (row[:, None] - row) ** 2)
        np.testing.assert_allclose(np.sort(moved), np.sort(9 * plan @ row), atol=1e-5)


@pytest.mark.slow
def test_the_local_particle_filter_gives_each_coordinate_its_posterior(key, rng):
    forecast, y = rng.normal(size=(1000, 8)), np.linspace(-1, 1, 8)
    y[3] = np.nan
    filter = jb.LocalParticleFilter(ring(8, 0.4), bandwidth=0.3)
    posterior = np.asarray(jb.analyze(filter, jb.GaussianObservation(identity, std=1), forecast, y, key=key))
    np.testing.assert_allclose(posterior[:, 3], forecast[:, 3], atol=1e-6)
    np.testing.assert_allclose(np.delete(posterior.mean(0) - y / 2, 3), 0, atol=0.08)
    np.testing.assert_allclose(np.delete(posterior.var(0), 3), 0.5 * (1 + 0.3**2), atol=0.08)


@pytest.mark.parametrize("kind", [jb.IEnSF, jb.LocalParticleFilter])
def test_what_they_cannot_serve_is_refused(kind, key, rng):
    near = jb.Localization({"level": None, "x": np.arange(4)}, np.arange(4), 1.0)
    forecast = {"level": rng.normal(size=9), "x": rng.normal(size=(9, 4))}
    with pytest.raises(ValueError, match="cannot learn a global leaf"):
        jb.analyze(kind(near), jb.GaussianObservation(lambda state: state["x"], std=1), forecast, np.zeros(4), key=key)
    with pytest.raises(TypeError, match="`localization`"):
        kind(3.0)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "limit"), [("LocalParticleFilter", 0.36), ("IEnSF", 0.33)])
def test_they_track_lorenz96(name, limit, key):
    score = jb.benchmarks.get("l96_standard").run(name, cycles=100, trials=3, key=key)[0]
    assert np.median(score.trial_rmse) < limit
