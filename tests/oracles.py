"""Independent truths in plain float64 NumPy, and the small problems that the tests share."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

import jensbf as jb


def identity(x):
    return x


def kalman(ys, mean, cov, transition, model_cov, operator, obs_cov):
    """Posterior means, standard deviations and log-likelihoods."""
    out = []
    for y in ys:
        mean, cov, seen, log_likelihood = (
            transition @ mean,
            transition @ cov @ transition.T + model_cov,
            ~np.isnan(y),
            0,
        )
        if seen.any():
            h = operator[seen]
            total = h @ cov @ h.T + obs_cov[np.ix_(seen, seen)]
            log_likelihood = multivariate_normal.logpdf(y[seen], h @ mean, total)
            gain = cov @ h.T @ np.linalg.inv(total)
            mean, cov = mean + gain @ (y[seen] - h @ mean), cov - gain @ h @ cov
        out.append((mean, np.sqrt(np.diag(cov)), log_likelihood))
    return map(np.array, zip(*out, strict=True))


def nile_kalman(level_variance=1469.1, obs_variance=15099.0):
    one = np.eye(1)
    return kalman(
        jb.datasets.nile()[1][:, None],
        np.array([1000.0]),
        200**2 * one,
        one,
        level_variance * one,
        one,
        obs_variance * one,
    )


def nile_model(scale=1.0):
    return jb.Model(
        jb.GaussianDynamics(identity, std=scale * 1469.1**0.5), jb.GaussianObservation(identity, std=scale * 15099**0.5)
    )


def paper_drift(t, x, members, log_likelihood, start, temperature=1.0, clip=np.inf):
    """The drift as the paper writes it, with its (samples, members, state) array."""
    gaps = members[None] - x[:, None]
    logs = (((members - start) ** 2).sum(1) / 2 - (gaps**2).sum(2) / (2 * (1 - t)) + log_likelihood) / temperature
    shares = softmax(np.maximum(logs, logs.max(1, keepdims=True) - clip), 1)
    return (shares[..., None] * gaps).sum(1) / (1 - t)


def window(cell, grid, radius, periodic):
    axes = [
        [k % side for k in range(j - radius, j + radius + 1) if wraps or 0 <= k < side]
        for j, side, wraps in zip(cell, grid, periodic, strict=True)
    ]
    return (slice(None), *np.array(list(itertools.product(*axes))).T)


def paper_local_drift(t, x, members, squared_errors, radii, periodic, temperature):
    """The localized drift, one cell at a time. Missing observations have NaN errors."""
    start, grid, drift = members.mean(0, keepdims=True), members.shape[1:], np.empty_like(x)
    for cell in np.ndindex(grid):
        near, wide = (window(cell, grid, radius, periodic) for radius in radii)
        errors = squared_errors[near]
        errors = np.nansum(errors, 1) / max(1, np.isfinite(errors[0]).sum())
        logs = ((members - start)[wide] ** 2).mean(1) / 2 - errors / 2
        logs = logs - ((members[wide][None] - x[wide][:, None]) ** 2).mean(2) / (2 * (1 - t))
        here = (slice(None), *cell)
        drift[here] = (softmax(logs / temperature, 1) @ members[here] - x[here]) / (1 - t)
    return drift


def etkf(members, predicted, y, precision):
    """The symmetric square-root update for independent observations."""
    size = len(members)
    s = (predicted - predicted.mean(0)) * np.sqrt(precision / (size - 1))
    u, values, vt = np.linalg.svd(s, full_matrices=False)
    shift = u @ (values / (1 + values**2) * (vt @ (np.sqrt(precision) * (y - predicted.mean(0))))) / np.sqrt(size - 1)
    root = np.eye(size) + (u * ((1 + values**2) ** -0.5 - 1)) @ u.T
    return members.mean(0) + (root + shift) @ (members - members.mean(0))


def ring(size, half_width=2.0, stride=1, **options):
    return jb.Localization(np.arange(size), np.arange(0, size, stride), half_width, period=size, **options)


def lorenz96_problem(size=8, members=12, cycles=6):
    """A short, fully observed run with a gap and an empty cycle: model, ys, ensemble."""
    model = jb.Model(jb.GaussianDynamics(jb.models.Lorenz96(), std=0.1), jb.GaussianObservation(identity, std=0.7))
    rng = np.random.default_rng(1)
    x0 = 2 + 3 * rng.normal(size=size)
    ys = np.array(jb.simulate(model, x0, cycles=cycles, key=jax.random.key(1))[1])
    ys[1, ::3] = ys[3] = np.nan
    return model, ys, jnp.asarray(x0 + 0.5 * rng.normal(size=(members, size)))


def every_filter(size=8):
    return {
        "EnSBF": jb.EnSBF(),
        "Euler": jb.EnSBF(sampler="euler", steps=10, diffusion=1.0),
        "EnSBF-I": jb.EnSBF(proposal="optimal"),
        "LocalEnSBF": jb.LocalEnSBF(steps=8, likelihood_radius=1),
        "Hybrid": jb.HybridBridge(split=0.5),
        "LocalHybrid": jb.HybridBridge(ring(size), split=0.5),
        "ParticleFilter": jb.ParticleFilter(jitter=1.0),
        "EnKF": jb.EnKF(inflation=1.05),
        "ETKF": jb.ETKF(inflation=1.05, rotate=True),
        "LETKF": jb.LETKF(ring(size), inflation=1.05, rotate=True),
        "EnSF": jb.EnSF(steps=20),
        "IEnSF": jb.IEnSF(ring(size), steps=20, iterations=1),
        "LocalParticleFilter": jb.LocalParticleFilter(ring(size), jitter=0.05),
    }


def assert_same(first, second, **tolerances):
    """Bit for bit, unless tolerances are given."""
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, **({"rtol": 0} | tolerances))


def rts(ys, mean, cov, transition, model_cov, operator, obs_cov):
    """The Rauch–Tung–Striebel smoother's means and standard deviations."""
    steps = []
    for y in ys:
        ahead = mean, cov = transition @ mean, transition @ cov @ transition.T + model_cov
        if (seen := ~np.isnan(y)).any():
            h = operator[seen]
            gain = cov @ h.T @ np.linalg.inv(h @ cov @ h.T + obs_cov[np.ix_(seen, seen)])
            mean, cov = mean + gain @ (y[seen] - h @ mean), cov - gain @ h @ cov
        steps.append((ahead, (mean, cov)))
    out = [(mean, cov)]
    for (_, (then_mean, then_cov)), ((ahead_mean, ahead_cov), _) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain = then_cov @ transition.T @ np.linalg.inv(ahead_cov)
        mean, cov = then_mean + gain @ (mean - ahead_mean), then_cov + gain @ (cov - ahead_cov) @ gain.T
        out.append((mean, cov))
    return np.array([mean for mean, _ in out[::-1]]), np.array([np.sqrt(np.diag(cov)) for _, cov in out[::-1]])


def grid_smoother(ys, step, model_std, obs_std):
    """Forward and backward on a fine grid, for a scalar state that starts as a standard normal and is observed."""
    x = np.linspace(-7, 7, 1401)
    kernel, belief, filtered = np.exp(-0.5 * ((x - step(x)[:, None]) / model_std) ** 2), np.exp(-0.5 * x**2), []
    likelihoods = [np.ones_like(x) if np.isnan(y) else np.exp(-0.5 * ((y - x) / obs_std) ** 2) for y in ys]
    for likelihood in likelihoods:
        belief = belief @ kernel * likelihood
        filtered.append(belief := belief / belief.sum())
    later, out = np.ones_like(x), []
    for belief, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        mean = np.average(x, weights=belief * later)
        out.append((mean, np.average((x - mean) ** 2, weights=belief * later) ** 0.5))
        later = kernel @ (later * likelihood)
        later /= later.max()
    return np.array(out[::-1]).T


def linear_problem(cycles=12, model_cov=None, seed=0):
    """Three coordinates, two observations and gaps: the model, ys, and the arguments of `kalman` and `rts`."""
    transition = np.array([[0.9, 0.2, 0], [-0.2, 0.8, 0.1], [0, 0.3, 0.7]])
    operator, obs_cov = np.array([[1.0, 0, 0.5], [0, 1, -1]]), np.diag([1.0, 1.5])
    model_cov = 0.3 * np.eye(3) + 0.15 if model_cov is None else model_cov
    model = jb.Model(
        jb.GaussianDynamics(lambda x: jnp.asarray(transition, x.dtype) @ x, cov=model_cov),
        jb.GaussianObservation(lambda x: jnp.asarray(operator, x.dtype) @ x, std=np.diag(obs_cov) ** 0.5),
    )
    rng, ys = np.random.default_rng(seed), []
    x = rng.normal(size=3)
    for _ in range(cycles):
        x = rng.multivariate_normal(transition @ x, model_cov)
        ys.append(rng.multivariate_normal(operator @ x, obs_cov))
    ys = np.array(ys)
    ys[2, 0] = ys[5] = ys[7, 1] = np.nan
    return model, ys, (np.zeros(3), np.eye(3), transition, model_cov, operator, obs_cov)


def assert_near(estimate, mean, std, *, within=0.08, spread_within=0.04):
    """In units of the true standard deviation."""
    assert np.sqrt(np.mean(((estimate.mean - mean) / std) ** 2)) < within
    assert abs(np.mean(estimate.std / std) - 1) < spread_within


def some_slow(cases, *quick, mark=pytest.mark.slow):
    """The cases of a wide matrix, of which only a few run by default."""
    return [pytest.param(case, marks=[] if case in quick else [mark]) for case in cases]


def some_long(cases, *quick):
    return some_slow(cases, *quick, mark=pytest.mark.long)
