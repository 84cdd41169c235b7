"""The localized bridge (the paper's Section 3.2): each coordinate weighs the members over its own window.

The log-weight of member m, for sample i at coordinate j, is the window average around j of
x_i U_m / (1 − t) − t U_m² / (2 (1 − t)), plus the local log-likelihood. No (B, B, d) array is formed: a group
of members is written out term by term, so that logits, softmax and mean compile to one loop over (i, j).
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.kernels.devices import AXIS
from .._base.kernels.draws import normal
from ._softmax import log_total, softmax_mean

# Larger fused loops spill registers and take minutes to compile.
_TERMS_PER_GROUP = 160
_MEMBERS_PER_GROUP = 24


@dataclasses.dataclass(frozen=True)
class Window:
    """A box of half-width `radius` on the trailing grid axes. With `devices`, the first grid axis is split."""

    radius: int
    periodic: tuple[bool, ...]
    devices: int = 1

    def pad(self, values: Float[Array, "rows *grid"]) -> Array:
        """Add `radius` cells at each end of each axis: from the other end, from the next device, or zeros."""
        for axis, wraps in enumerate(self.periodic if self.radius else (), start=1):
            size = values.shape[axis]
            before = lax.slice_in_dim(values, size - self.radius, size, axis=axis)
            after = lax.slice_in_dim(values, 0, self.radius, axis=axis)
            if axis == 1 and self.devices > 1:
                links = [(i, (i + 1) % self.devices) for i in range(self.devices - (not wraps))]
                before = lax.ppermute(before, AXIS, links)
                after = lax.ppermute(after, AXIS, [link[::-1] for link in links])
            elif not wraps:
                before = after = jnp.zeros_like(before)
            values = jnp.concatenate([before, values, after], axis)
        return values

    def total(self, padded: Array) -> Float[Array, "rows *grid"]:
        """Window sums of padded values."""
        for axis in range(1, padded.ndim):
            size = padded.shape[axis] - 2 * self.radius
            shifted = [lax.slice_in_dim(padded, k, k + size, axis=axis) for k in range(2 * self.radius + 1)]
            padded = functools.reduce(jnp.add, shifted)
        return padded

    def inner(self, padded: Array) -> Float[Array, "rows *grid"]:
        return padded[(slice(None), *(slice(self.radius, size - self.radius) for size in padded.shape[1:]))]

    def share(self, present: Float[Array, "1 *grid"]) -> Float[Array, "1 *grid"]:
        """One over the number of present cells in each window."""
        return 1 / jnp.maximum(self.total(self.pad(present)), 1)


def _keep_threads(value: Array) -> Array:
    """Return `value` through a sort. XLA's CPU backend runs a loop on one thread if it can inline it whole."""
    return lax.platform_dependent(value, cpu=lambda v: jnp.sort(jnp.stack([v, v + 1]))[0], default=lambda v: v)


def local_mean(
    x: Array, data: Array, bias: Float[Array, "members *grid"], share: Array | float, window: Window
) -> Array:
    """The mean of `data` under the weights 2^(share × windowsum(x × data) + bias). Takes padded arrays."""
    members = len(data)
    cells = (2 * window.radius + 1) ** len(window.periodic)
    groups = -(-members // max(1, min(_MEMBERS_PER_GROUP, _TERMS_PER_GROUP // cells)))

    def terms(x: Array, data: Array, bias: Array) -> tuple[list[Array], list[Array]]:
        rows = [data[m : m + 1] for m in range(len(data))]
        logits = [share * _window_dot(x, row, window) + bias[m : m + 1] for m, row in enumerate(rows)]
        return logits, [window.inner(row) for row in rows]

    # The barriers keep XLA from fusing neighbouring work into this loop, or splitting the loop to share it.
    if groups == 1:
        return lax.optimization_barrier(softmax_mean(*terms(*lax.optimization_barrier((x, data, bias)))))

    def merge(carry: tuple[Array, Array], group: tuple) -> tuple[tuple[Array, Array], None]:
        # All earlier groups act as one more member.
        (mean, earlier), own, group = lax.optimization_barrier((carry, x, group))
        logits, values = terms(own, *group)
        mean = softmax_mean([*logits, earlier], [*values, mean])
        mean, own, group = lax.optimization_barrier((mean, own, group))
        return (mean, log_total([*terms(own, *group)[0], earlier])), None

    size = -(-members // groups)
    widths = [(0, groups * size - members)] + [(0, 0)] * (data.ndim - 1)
    stacked = (jnp.pad(data, widths), jnp.pad(bias, widths, constant_values=-jnp.inf))
    zero = jnp.zeros_like(window.inner(x))
    start = (zero, zero + jnp.finfo(x.dtype).min)
    return lax.scan(merge, start, tuple(part.reshape(groups, size, *part.shape[1:]) for part in stacked))[0][0]


def _window_dot(x: Array, row: Array, window: Window) -> Array:
    if len(window.periodic) > 1:
        return window.total(x * row)
    # Slicing before multiplying leaves the product with one user, so it is not stored.
    size = x.shape[1] - 2 * window.radius
    return functools.reduce(jnp.add, [x[:, k : k + size] * row[:, k : k + size] for k in range(2 * window.radius + 1)])


class LocalBridge:
    """The localized bridge of unit diffusion from the origin to `data`."""

    def __init__(
        self,
        data: Float[Array, "members *grid"],
        log_weights: Float[Array, "members *grid"],
        window: Window,
        temperature: Array,
    ):
        self.window, self.temperature, self.shape = window, temperature, data.shape
        self.data = window.pad(data)
        share = window.share(jnp.ones_like(data[:1]))
        self.squares = share * window.total(self.data**2) / (2 * temperature)
        self.log_weights = (log_weights - log_weights.max(0, keepdims=True)) / temperature
        # On a fully periodic grid every window has the same size, which folds into x for free.
        uniform = all(window.periodic)
        self.share = 1.0 if uniform else share
        self.x_share = (2 * window.radius + 1.0) ** -len(window.periodic) if uniform else 1.0

    def denoise(self, t: Array, x: Float[Array, "samples *grid"]) -> Float[Array, "samples *grid"]:
        """Σ_m π_m(t, x) U_m, coordinate by coordinate."""
        scaled = self.window.pad(x * (self.x_share / (math.log(2) * self.temperature * (1 - t))))
        bias = (self.log_weights - t / (1 - t) * self.squares) * (1 / math.log(2))
        return local_mean(scaled, self.data, bias, self.share, self.window)

    def sample(self, steps: int, key: PRNGKeyArray) -> Float[Array, "members *grid"]:
        first_cell = lax.axis_index(AXIS) * math.prod(self.shape[1:]) if self.window.devices > 1 else 0
        dtype = self.data.dtype

        def step(x: Array, at: tuple) -> tuple[Array, None]:
            index, key = at
            pull = self.denoise(_keep_threads(index) / steps, x) - x
            return x + pull / (steps - index) + normal(key, x.shape, dtype, first_cell) / math.sqrt(steps), None

        return lax.scan(
            step, jnp.zeros(self.shape, dtype), (jnp.arange(steps, dtype=dtype), jax.random.split(key, steps))
        )[0]
