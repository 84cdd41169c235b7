"""What the sensors would read of an ensemble, noise included."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import weights
from .._base import doubts
from .._base.labels import Labels
from .._base.layout import Layout
from .._base.status import Status
from .._base.tracing.user_functions import call_for_array
from .._problem.angles import unwrap, whole_turns
from .._problem.evidence import Evidence, draw_observations, observation_noise, observation_period
from .._problem.observations import Likelihood
from .._problem.pointwise import AbstractPointwiseObservation, Law
from .estimates import Estimate, summarise

# A small ensemble draws each observation several times, so that the noise's own quantiles are sharp.
_DRAWS, _MOST_VALUES = 2000, 2**21
Members = Float[Array, "members state"]
Rows = Float[Array, "members *obs"]


class Readings(eqx.Module):
    """`observation` is bound for drawing from."""

    observation: Any
    layout: Layout
    levels: Float[Array, "levels"] | None

    def drawn(self, members: Members, inputs: tuple, key: PRNGKeyArray) -> Rows:
        """One reading of each member."""
        keys = jax.random.split(key, len(members))
        return draw_observations(self.observation, self.layout.unflatten(members), inputs, keys, self.layout.dtype)

    def summary(
        self, members: Members, log_weights: Array | None, inputs: tuple, key: PRNGKeyArray
    ) -> tuple[dict, Rows]:
        """The mean, the spread and the quantiles, and what the user's function gave for each member."""
        observation, dtype = self.observation, self.layout.dtype
        if isinstance(observation, Likelihood):
            drawn = self.drawn(members, inputs, key)
            return summarise(drawn.reshape(len(drawn), -1), log_weights, self.levels, Layout.of_state(drawn, 1)), drawn
        each = jax.vmap(lambda x: call_for_array("h", observation.h, None, x, inputs=inputs))
        clean = each(self.layout.unflatten(members)).astype(dtype)
        if isinstance(observation, AbstractPointwiseObservation):
            return self._under(observation._law(clean[0], inputs), clean, log_weights, key), clean
        return self._with_noise(clean, log_weights, inputs, key), clean

    def contradictions(self, members: Members, y: Array, inputs: tuple) -> Int[Array, "2"]:
        """How many of y's readings rule out many of these members, and how many are present."""
        evidence = Evidence(self.observation, y, inputs, self.layout)
        found = doubts.contradicted(evidence.log_terms(evidence.predict(members)))
        return jnp.stack([found, evidence.observed]).sum(1, dtype=jnp.int32)

    def _with_noise(self, clean: Rows, log_weights: Array | None, inputs: tuple, key: PRNGKeyArray) -> dict:
        layout, noise, period = (
            Layout.of_state(clean, 1),
            observation_noise(self.observation, clean[0], inputs),
            observation_period(self.observation, clean[0]),
        )
        clean = layout.flatten(clean) if period is None else _together(layout.flatten(clean), period, log_weights)
        mean, std = weights.moments(clean, log_weights)
        summary = {"mean": mean, "std": jnp.hypot(std, noise.std), "quantiles": None}
        if self.levels is not None:
            repeats = _repeats(clean)
            drawn = jnp.tile(clean, (repeats, 1))
            drawn += noise.colour(self.observation.draw(key, drawn.shape, self.layout.dtype))
            log_weights = None if log_weights is None else jnp.tile(log_weights, repeats)
            summary["quantiles"] = weights.quantiles(drawn, self.levels, log_weights)
        return jax.tree.map(layout.unflatten, summary)

    def _under(self, law: Law, predicted: Rows, log_weights: Array | None, key: PRNGKeyArray) -> dict:
        layout, repeats = Layout.of_state(predicted, 1), _repeats(predicted)
        predicted = layout.flatten(predicted)
        drawn = law.draw(key, jnp.tile(predicted, (repeats, 1)))
        summary = summarise(drawn, None if log_weights is None else jnp.tile(log_weights, repeats), self.levels, layout)
        if (moments := law.moments(predicted)) is None:
            return summary
        mean, std = weights.moments(moments[0], log_weights)
        variance = std**2 + weights.moments(moments[1] ** 2, log_weights)[0]
        return summary | {"mean": layout.unflatten(mean), "std": layout.unflatten(jnp.sqrt(variance))}


def _together(angles: Rows, period: Float[Array, "obs"], log_weights: Array | None) -> Rows:
    """Cut opposite the weight, which may lie far from most of the members."""
    if log_weights is None:
        return unwrap(angles, period)
    phases, shares = angles * (2 * jnp.pi / period)[None], jax.nn.softmax(log_weights)[:, None]
    turn = jnp.arctan2((shares * jnp.sin(phases)).sum(0), (shares * jnp.cos(phases)).sum(0)) / (2 * jnp.pi)
    turns = whole_turns(angles - (turn * jnp.where(jnp.isinf(period), 0, period))[None], period)
    return angles - (turns - turns[log_weights.argmax()][None])


def _repeats(predicted: Array) -> int:
    return max(1, min(_DRAWS // len(predicted), _MOST_VALUES // predicted.size))


def estimate_of(
    observed: dict | None, levels: Array | None, status: Status, labels: Labels, past: bool = False
) -> Estimate | None:
    """Of a series of readings. It has the sensors' labels, if they fit."""
    if observed is None:
        return None
    sensors = labels.sensors if labels.sensors and labels.sensors.shape == observed["mean"].shape[1:] else None
    own = Labels(labels.time, sensors, (("", sensors),) if sensors else ())
    return Estimate(**observed, levels=levels, status=status, _labels=own, _past=past)
