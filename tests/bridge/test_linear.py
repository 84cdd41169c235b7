import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import logsumexp

import jensbf as jb

DATA = np.array([-1.5, 0.2, 2.0])


def score(x, gain, variance):
    """Of the forward diffusion, by central differences."""

    def log_density(x):
        return logsumexp(-((x[:, None] - gain * DATA) ** 2) / (2 * variance), 1)

    return (log_density(x + 1e-5) - log_density(x - 1e-5)) / 2e-5


@pytest.mark.parametrize("t", [0.0, 0.4, 0.9])
def test_theorem_2_1_the_control_is_the_diffusion_scaled_score(t):
    x = np.linspace(-2, 2, 9)
    # The forward SDE has rate −1 − s and diffusion 1 + sin s. Its moments come from their own equations.
    moments = solve_ivp(
        lambda s, m: [-(1 + s) * m[0], -2 * (1 + s) * m[1] + (1 + np.sin(s)) ** 2], (0, 1 - t), [1, 0], rtol=1e-9
    ).y[:, -1]
    reference = jb.bridge.LinearReference(rate=lambda t: 2 - t, diffusion=lambda t: 1 + jnp.sin(1 - t))
    np.testing.assert_allclose(reference.control(t, x, DATA), (1 + np.sin(1 - t)) ** 2 * score(x, *moments), atol=2e-3)


@pytest.mark.parametrize("t", [0.1, 0.5, 0.9])
def test_theorem_2_1_for_the_papers_ensf_schedule(t):
    x, s = np.linspace(-2, 2, 9), 1 - t
    control = jb.bridge.LinearReference.ensf(eps_alpha=1e-6, eps_beta=0).control(t, x, DATA)
    np.testing.assert_allclose(control, (1 + s) / (1 - s) * score(x, 1 - s, s), rtol=1e-3, atol=2e-3)


def shares(samples):
    return np.mean(np.abs(np.asarray(samples)[:, None] - DATA) < 0.3, 0)


@pytest.mark.slow
def test_the_controlled_process_ends_on_the_data(key):
    samples = jb.bridge.LinearReference.ensf().sample(DATA, 4000, steps=200, log_weights=np.log([1, 2, 1]), key=key)
    np.testing.assert_allclose(shares(samples), [0.25, 0.5, 0.25], atol=0.03)


@pytest.mark.slow
def test_smooth_then_denoise(key):
    blurred = jb.bridge.smooth(DATA, 6000, sigma=0.8, steps=200, key=key)
    np.testing.assert_allclose([blurred.mean(), blurred.var()], [DATA.mean(), DATA.var() + 0.64], atol=0.08)
    np.testing.assert_allclose(shares(jb.bridge.denoise(blurred, DATA, sigma=0.8, key=key)), 1 / 3, atol=0.03)


@pytest.mark.long
def test_a_known_density_is_sampled_without_its_gradient(key):
    def log_density(x):
        return jnp.logaddexp(jnp.log(3.0) - 2 * (x - 1.5) ** 2, -2 * (x + 1.5) ** 2)

    samples = np.asarray(jb.bridge.sample_density(log_density, 0.0, 2000, diffusion=1.5, key=key))
    right = samples[samples > 0]
    np.testing.assert_allclose([len(right) / 2000, right.mean(), right.std()], [0.75, 1.5, 0.5], atol=0.05)
    with pytest.raises(ValueError, match="got NaN"):
        jb.bridge.sample_density(jnp.log, 0.0, 10, key=key)
