"""Estimating the future."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import weights
from .._base import checks, doubts
from .._base.devices import entry_point, keep_split, line_mesh
from .._base.inputs import prepare_inputs
from .._base.labels import Axis, Labels, axes_of
from .._base.layout import Layout
from .._base.status import report
from .._base.user_functions import call_for_array, constrained, freeze
from .._problem.angles import unwrap
from .._problem.binding import cycle_template
from .._problem.dynamics import Transition
from .._problem.evidence import draw_observations, observation_noise, observation_period
from .._problem.model import Model
from .._problem.observations import Likelihood
from ..filters._exact_noise import with_exact_noise
from . import loop
from .estimates import Estimate, Prediction, summarise
from .free import FreeCycle, bind_drawn, bind_free, run_free
from .prepare import prepare_levels, read_ensemble
from .result import Result, State, at_time_zero

# A small ensemble draws each observation several times, so that the noise's own quantiles are sharp.
_DRAWS, _MOST_VALUES = 2000, 2**21


class _Ahead(FreeCycle):
    log_weights: Array | None
    levels: Array | None
    constrain: Callable | None
    mesh: Mesh | None = eqx.field(static=True)

    def settled(self, members: Array, transition: Transition) -> Array:
        members = with_exact_noise(members, transition) if self.log_weights is None else members
        return constrained(self.constrain, keep_split(members, self.mesh, 0), transition.inputs, self.layout)

    def outputs(self, members: Array, inputs: tuple, key: PRNGKeyArray) -> tuple[dict, Any]:
        observed = (
            None
            if self.observation is None
            else self._observed(self.layout.unflatten(members), len(members), inputs, key)
        )
        return {"state": summarise(members, self.log_weights, self.levels, self.layout), "observed": observed}, observed

    def _observed(self, states: PyTree, size: int, inputs: tuple, key: PRNGKeyArray) -> dict:
        observation, dtype = self.observation, self.layout.dtype
        if isinstance(observation, Likelihood):
            drawn = draw_observations(observation, states, inputs, jax.random.split(key, size), dtype)
            return summarise(drawn.reshape(size, -1), self.log_weights, self.levels, Layout.of_state(drawn, 1))
        clean = jax.vmap(lambda x: call_for_array("h", observation.h, None, x, inputs=inputs))(states).astype(dtype)
        layout, noise, period = (
            Layout.of_state(clean, 1),
            observation_noise(observation, clean[0], inputs),
            observation_period(observation, clean[0]),
        )
        clean = layout.flatten(clean) if period is None else unwrap(layout.flatten(clean), period)
        mean, std = weights.moments(clean, self.log_weights)
        summary = {"mean": mean, "std": jnp.hypot(std, noise.std), "quantiles": None}
        if self.levels is not None:
            repeats = max(1, min(_DRAWS // size, _MOST_VALUES // clean.size))
            drawn = jnp.tile(clean, (repeats, 1)) + noise.colour(
                observation.draw(key, (repeats * size, layout.size), dtype)
            )
            log_weights = None if self.log_weights is None else jnp.tile(self.log_weights, repeats)
            summary["quantiles"] = weights.quantiles(drawn, self.levels, log_weights)
        return jax.tree.map(layout.unflatten, summary)


def _labels(time: Any, inputs: Any, cycles: int) -> Labels | None:
    if time is None:
        return next(
            (
                Labels(axes[:1])
                for leaf in jax.tree.leaves(inputs)
                if (axes := axes_of(leaf)) and axes[0].is_time and axes[0].index is not None
            ),
            None,
        )
    if np.ndim(time) != 1 or len(time) != cycles:
        raise ValueError(f"`time`: got shape {np.shape(time)}, expected one label for each of {cycles} cycles.")
    return Labels((Axis(None, time if hasattr(time, "is_unique") else np.asarray(time)),))


@entry_point
def predict(
    model: Model,
    start: State | PyTree,
    cycles: int,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    quantiles: Sequence[float] | None = None,
    time: Any = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
) -> Prediction:
    """Forecast the state and the observations for the next `cycles`.

    Args:
        start: a `result.state`, with its weights, or an ensemble.
        inputs: those of the cycles to come.
        time: their labels, for plots and `to_xarray`. By default those of `inputs`, if it has any.

    The other arguments are those of `assimilate`.
    """
    checks.instance("model", model, Model, "a jensbf.Model")
    if isinstance(start, Result | Estimate):
        raise TypeError(
            "`start`: got a whole result, expected its `.state` (`.filtered.state` after `smooth`) or an ensemble."
        )
    cycles, key, mesh = checks.count("cycles", cycles), checks.random_key(key), line_mesh(mesh)
    labels, inputs = _labels(time, inputs, cycles), prepare_inputs(inputs, cycles)
    ensemble, layout, axes = read_ensemble("start", start)
    one_cycle = cycle_template(inputs, layout.dtype, series=True)
    dynamics, layout = bind_free(model.dynamics, layout, one_cycle, key, axes)
    if constrain is not None:
        constrain = freeze(
            "constrain",
            checks.function("constrain", constrain),
            layout.template(),
            inputs=one_cycle,
            dtype=layout.dtype,
        )
    layout = layout.with_land(ensemble)
    members = layout.flatten(ensemble)
    state = dataclasses.replace(start, ensemble=members) if isinstance(start, State) else at_time_zero(members)
    observation, levels = bind_drawn(model.observation, layout, one_cycle, key), prepare_levels(quantiles)
    step = _Ahead(dynamics, observation, key, layout, b"next", False, state.log_weights, levels, constrain, mesh)
    outputs, status = run_free(step, state, cycles, inputs, mesh)
    status = dataclasses.replace(status, truncated=loop.on_device(doubts.truncated(levels, len(members))))
    shared = {"levels": loop.on_device(levels), "status": status, "_labels": labels}
    observations = outputs["observed"] and Estimate(**outputs["observed"], **shared)
    first = loop.on_device(state.cycle)
    prediction = Prediction(**outputs["state"], **shared, observations=observations, first_cycle=first)
    return report(status, prediction, throw)
