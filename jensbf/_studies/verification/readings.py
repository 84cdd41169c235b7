"""What an ensemble says that one cycle's readings will be, under any noise law, and how well it did."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ... import weights
from ..._base.kernels.compute import matmul
from ..._base.manual import See
from ..._base.tracing.user_functions import call_for_array
from ..._problem.amounts import _is_at
from ..._problem.angles import whole_turns
from ..._problem.evidence import draw_observations, observation_noise, observation_period
from ..._problem.observations import Likelihood
from ..._problem.pointwise import AbstractPointwiseObservation
from . import scoring

# Each member is given noise at least twice, and a small ensemble's more often.
_DRAWS, _MOST_VALUES = 256, 2**21
Rows = Float[Array, "members obs"]


class Marks(NamedTuple):
    """Of each reading. `error` is the reading less the forecast's mean."""

    error: Array
    crps: Array
    covered: Array
    coarseness: Array


def wrapped(differences: Array, period: Float[Array, "obs"] | None) -> Array:
    """Between angles, the shorter way round."""
    if period is None:
        return differences
    return differences - whole_turns(differences.reshape(-1, len(period)), period).reshape(differences.shape)


def _mean_angle(angles: Rows, log_weights: Array | None, shares: Array, period: Array) -> Float[Array, "obs"]:
    """With the circle cut opposite the members' weighted direction."""
    phases = angles * (2 * math.pi / period)[None]
    turn = jnp.arctan2(matmul(shares, jnp.sin(phases)), matmul(shares, jnp.cos(phases))) / (2 * math.pi)
    centre = turn * jnp.where(jnp.isinf(period), 0, period)
    return centre + weights.moments(wrapped(angles - centre[None], period), log_weights)[0]


class Judge(eqx.Module):
    """Scores the `columns` of the flattened readings. It `conditions` if some are withheld from their own cycle."""

    observation: Any
    columns: Int[Array, "scored"]
    conditions: bool = eqx.field(static=True)

    def __call__(
        self, states: PyTree, log_weights: Array | None, y: Array, seen: Array, inputs: tuple, key: PRNGKeyArray
    ) -> Marks:
        """`seen` has those of this cycle's readings that the members have assimilated, and otherwise NaN."""
        size, columns = len(jax.tree.leaves(states)[0]), self.columns
        shares = jnp.full(size, 1 / size, y.dtype) if log_weights is None else jax.nn.softmax(log_weights)
        repeats = max(2, min(-(-_DRAWS // size), _MOST_VALUES // (size * y.size)))
        expected, misses = self._misses(states, y, seen, inputs, key, (repeats, size, y.size))
        expected, misses = expected[:, columns], misses[..., columns]
        if (period := observation_period(self.observation, y)) is None:
            mean, ranked = weights.moments(expected, log_weights)[0], misses
        else:
            period = period[columns]
            mean = wrapped(_mean_angle(expected, log_weights, shares, period), period)
            # The band is an arc around the mean.
            misses, ranked = wrapped(misses, period), wrapped(misses - mean[None, None], period) + mean[None, None]
        coarse = scoring.coarseness(ranked, shares)
        crps = scoring.fair_crps(misses, shares, period, equal=log_weights is None)
        return Marks(-mean, crps, scoring.covered(ranked, shares, coarse), coarse)

    def _misses(
        self, states: PyTree, y: Array, seen: Array, inputs: tuple, key: PRNGKeyArray, shape: tuple[int, int, int]
    ) -> tuple[Rows, scoring.Misses]:
        """Each member's expected reading, and its noisy ones, less the true one."""
        observation, flat, (repeats, size, _) = self.observation, y.reshape(1, -1), shape
        if isinstance(observation, Likelihood):
            keys = jax.random.split(key, (repeats, size))
            drawn = jax.lax.map(lambda own: draw_observations(observation, states, inputs, own, y.dtype), keys)
            misses = drawn.reshape(shape) - flat[None]
            return misses.mean(0), misses
        clean = jax.vmap(lambda x: call_for_array("h", observation.h, None, x, inputs=inputs))(states)
        clean = clean.reshape(size, -1).astype(y.dtype)
        if isinstance(observation, AbstractPointwiseObservation):
            law = observation._law(y, inputs)
            for limit in getattr(law, "limits", None) or ():
                flat = jnp.where(_is_at(flat, limit), limit, flat)
            misses = law.draw(key, jnp.tile(clean, (repeats, 1))).reshape(shape) - flat[None]
            moments = law.moments(clean)
            return misses.mean(0) if moments is None else moments[0] - flat, misses
        shift, std = self._noise(clean, y, seen, inputs)
        expected = clean - flat + shift
        white = observation.draw(key, (repeats * size, y.size), y.dtype).reshape(shape)
        return expected, expected[None] + std[None, None] * white

    def _noise(self, clean: Rows, y: Array, seen: Array, inputs: tuple) -> tuple[Rows | float, Float[Array, "obs"]]:
        """Its mean for each member, and its spread. If it is correlated, the readings that were seen tell of it."""
        known = ~jnp.isnan(seen).ravel()
        noise = observation_noise(self.observation, y, inputs, known | ~jnp.isnan(y).ravel())
        if noise.inverse is None or not self.conditions:
            return 0.0, noise.std
        whiten = observation_noise(self.observation, y, inputs, known).whiten
        residuals = wrapped(seen.reshape(1, -1) - clean, observation_period(self.observation, y))
        links = whiten(jnp.where(known[None], matmul(noise.root, noise.root.T), 0))
        shift = matmul(whiten(jnp.where(known[None], residuals, 0)), links.T)
        return shift, jnp.sqrt(jnp.maximum(noise.std**2 - (links**2).sum(1), 0))


def check_drawn(observation: Any, shape: tuple[int, ...]) -> None:
    """Refuse a bound observation from which readings of this shape cannot be drawn."""
    if observation is None:
        raise See.VERIFICATION.bad_type(
            "`verify` scores forecasts of the readings, so it must draw them: got an observation without `sample`, "
            "expected Likelihood(log_prob, sample=...) or PointwiseObservation(h, log_prob, sample)."
        )
    if isinstance(observation, Likelihood):
        drawn = jax.eval_shape(jnp.asarray, observation.sample.results).shape  # type: ignore[union-attr]
        if drawn != shape and not (math.prod(drawn) == math.prod(shape) and min(len(drawn), len(shape)) <= 1):
            raise See.VERIFICATION.bad_value(
                f"`sample` returned the wrong shape: got {drawn}, expected that of one row of ys, {shape}."
            )
