"""Bridges whose reference is a linear SDE (the paper's Section 2.2), and Example 2.1's smoothing and denoising.

The reference is dX = b(t) X dt + σ(t) dW. With f₀ = 1 and g₁ the data, the optimal control is
σ(t)² ∇ log Σ_m q(t, x, 1, Z_m). By Theorem 2.1 that is σ² times the score of the forward diffusion at time 1 − t.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import weights
from .._base.data import checks
from .._base.kernels.compute import centre
from .._base.kernels.draws import normal, stream_key
from .._base.layout import Layout
from .._base.tracing.cache import compiled, fresh_jit
from .._base.tracing.traced import cast
from ._point import endpoint_mean
from ._sample import time_and_points, weighted_data

_QUADRATURE_NODES = 48


class _Constant(eqx.Module):
    value: Array

    def __call__(self, t: Array) -> Array:
        return self.value


class _Schedule(eqx.Module):
    """EnSF's forward coefficients, read backward in time."""

    eps_alpha: Array
    eps_beta: Array

    def rate(self, t: Array) -> Array:
        return (1 - self.eps_alpha) / (1 - (1 - self.eps_alpha) * (1 - t))

    def diffusion(self, t: Array) -> Array:
        return jnp.sqrt(1 - self.eps_beta + 2 * self.rate(t) * (self.eps_beta + (1 - self.eps_beta) * (1 - t)))


def _integral(integrand: Callable, t: Array) -> Array:
    """From t to 1, by Gauss–Legendre quadrature."""
    nodes, shares = (jnp.asarray(part, t.dtype) for part in np.polynomial.legendre.leggauss(_QUADRATURE_NODES))
    values = jax.vmap(lambda s: jnp.asarray(integrand(s), t.dtype))(t + (1 - t) * (nodes + 1) / 2)
    return (1 - t) / 2 * (shares * values).sum()


class LinearReference(eqx.Module):
    """The reference dX = rate(t) X dt + diffusion(t) dW on [0, 1]. Each is a number or a smooth function of t."""

    rate: Callable
    diffusion: Callable

    def __init__(self, *, rate: Any = 0.0, diffusion: Any = 1.0):
        self.rate = checks.function("rate", rate) if callable(rate) else _Constant(checks.number("rate", rate))
        self.diffusion = (
            checks.function("diffusion", diffusion)
            if callable(diffusion)
            else _Constant(checks.number("diffusion", diffusion, above=0))
        )

    @classmethod
    def ensf(cls, *, eps_alpha: Any = 0.5, eps_beta: Any = 0.025) -> "LinearReference":
        """The time reversal of EnSF's forward diffusion."""
        schedule = _Schedule(
            checks.number("eps_alpha", eps_alpha, above=0, at_most=1),
            checks.number("eps_beta", eps_beta, at_least=0, at_most=1),
        )
        return cls(rate=schedule.rate, diffusion=schedule.diffusion)

    def _to_end(self, t: Array) -> tuple[Array, Array]:
        """X₁ given X_t = x is Gaussian with mean gain × x: the gain and the variance."""
        variance = _integral(lambda s: jnp.exp(2 * _integral(self.rate, s)) * self.diffusion(s) ** 2, t)
        return jnp.exp(_integral(self.rate, t)), variance

    def _control(self, t: Array, x: Array, data: Array, log_weights: Array) -> Array:
        gain, variance = self._to_end(t)
        mean, anomalies = centre(data)
        aim = gain * x - mean[None]
        end = endpoint_mean(aim / variance, anomalies, log_weights - (anomalies**2).sum(1) / (2 * variance))
        return (self.diffusion(t) ** 2 * gain / variance * (end - aim)).astype(x.dtype)

    def control(self, t: Any, x: PyTree, data: PyTree, *, log_weights: Any = None) -> PyTree:
        """The optimal correction to the drift at time t < 1, for each row of `x`."""
        flat, log_weights, layout = weighted_data(data, log_weights)
        return layout.unflatten(cast(self, layout.dtype)._control(*time_and_points(t, x, layout), flat, log_weights))

    def sample(
        self,
        data: PyTree,
        samples: int,
        *,
        key: PRNGKeyArray,
        steps: int = 100,
        log_weights: Any = None,
        paths: bool = False,
    ) -> PyTree:
        """Run the bridge to the data from its own initial law, which is the forward diffusion's at time 1."""
        flat, log_weights, layout = weighted_data(data, log_weights)
        index_key, order_key, noise_key, path_key = jax.random.split(checks.random_key(key), 4)
        gain, variance = cast(self, layout.dtype)._to_end(jnp.zeros((), layout.dtype))
        chosen = flat[
            jax.random.permutation(
                order_key, weights.systematic(log_weights, checks.count("samples", samples), key=index_key)
            )
        ]
        x = (chosen + jnp.sqrt(variance) * normal(noise_key, chosen.shape, layout.dtype)) / gain
        return _run(self, x, flat, log_weights, checks.count("steps", steps), path_key, layout, bool(paths))


def _euler(drift: Callable, diffusion: Callable, x: Array, steps: int, key: PRNGKeyArray, paths: bool) -> Array:
    def step(x: Array, at: tuple) -> tuple[Array, Array | None]:
        t, key = at
        moved = x + drift(t, x) / steps + diffusion(t) * normal(key, x.shape, x.dtype) / math.sqrt(steps)
        return moved.astype(x.dtype), x if paths else None

    end, path = jax.lax.scan(step, x, (jnp.arange(steps, dtype=x.dtype) / steps, jax.random.split(key, steps)))
    return end if path is None else jnp.concatenate([path, end[None]])


@fresh_jit
def _run(
    reference: LinearReference,
    x: Array,
    data: Array,
    log_weights: Array,
    steps: int,
    key: PRNGKeyArray,
    layout: Layout,
    paths: bool,
) -> PyTree:
    reference, key = cast(reference, layout.dtype), stream_key(key, b"back")

    def drift(t: Array, x: Array) -> Array:
        return reference.rate(t) * x + reference._control(t, x, data, log_weights)

    return layout.unflatten(_euler(drift, reference.diffusion, x, steps, key, paths))


@compiled
def _smooth(
    data: Array, log_weights: Array, sigma: Array, samples: int, steps: int, key: PRNGKeyArray, paths: bool
) -> Array:
    mean, anomalies = centre(data)
    unit = anomalies / sigma

    def drift(t: Array, x: Array) -> Array:
        # Toward a Gaussian of the reference's own variance the drift is constant, so only the mixture's weights vary.
        return endpoint_mean(x, unit, log_weights - t * (unit**2).sum(1) / 2)

    x = sigma * _euler(drift, lambda t: 1.0, jnp.zeros((samples, data.shape[1]), data.dtype), steps, key, paths)
    return x + (jnp.linspace(0, 1, steps + 1, dtype=x.dtype)[:, None, None] * mean[None, None] if paths else mean[None])


def smooth(
    data: PyTree,
    samples: int,
    *,
    sigma: Any,
    key: PRNGKeyArray,
    steps: int = 100,
    log_weights: Any = None,
    paths: bool = False,
) -> PyTree:
    """Bridge from the origin to the data blurred by Gaussian noise of standard deviation `sigma`.

    Args:
        data: examples on the leading axis.
        samples: how many to draw.
        sigma: the standard deviation of the blur.
        key: a JAX random key, such as `jax.random.key(0)`.
        steps: of artificial time.
        log_weights: of the examples in `data`; equal by default.
        paths: return all `steps + 1` times, on a new leading axis.
    """
    flat, log_weights, layout = weighted_data(data, log_weights)
    sigma = checks.number("sigma", sigma, above=0).astype(layout.dtype)
    sizes = (checks.count("samples", samples), checks.count("steps", steps))
    return layout.unflatten(_smooth(flat, log_weights, sigma, *sizes, checks.random_key(key), bool(paths)))


def denoise(
    noisy: PyTree,
    data: PyTree,
    *,
    sigma: Any,
    key: PRNGKeyArray,
    steps: int = 100,
    log_weights: Any = None,
    paths: bool = False,
) -> PyTree:
    """Bridge from samples of the blurred data, such as those of `smooth`, back to the data.

    Args:
        noisy: the points to start from, on the leading axis.
        data: examples on the leading axis.
        sigma: the standard deviation of the noise in `noisy`.
        key: a JAX random key, such as `jax.random.key(0)`.
        steps: of artificial time.
        log_weights: of the examples in `data`; equal by default.
        paths: return all `steps + 1` times, on a new leading axis.
    """
    flat, log_weights, layout = weighted_data(data, log_weights)
    reference = LinearReference(diffusion=checks.number("sigma", sigma, above=0))
    _, x = time_and_points(0.0, noisy, layout)
    return _run(
        reference,
        x,
        flat,
        log_weights,
        checks.count("steps", steps),
        checks.random_key(key),
        layout,
        bool(paths),
    )
