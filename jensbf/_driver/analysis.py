"""One analysis on flat arrays, with all that surrounds a filter's update."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .. import weights
from .._base.arrays import cast
from .._base.compute import any_of_each, where_needed
from .._base.devices import keep_split
from .._base.layout import Layout
from .._base.status import first_failure
from .._base.user_functions import constrained
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from .._problem.observations import Likelihood, Observation
from ..filters import AbstractFilter, Analysis, Forecast, Step
from . import doubts, sensors
from .result import State


def finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def _spoilt(members: Array, log_weights: Array | None) -> Bool[Array, "state"]:
    """Members can be finite while their squares are not. The cycle needs their spread anyway, so this costs no pass."""
    return ~jnp.isfinite(weights.moments(members, log_weights)[1])


class Verdict(eqx.Module):
    """How one analysis went: a `Status` code, the first member that is not finite, and the doubts."""

    code: Int[Array, ""]
    member: Int[Array, ""] | None
    collapsed: Bool[Array, ""]
    coarse: Bool[Array, ""]


class Analyzer(eqx.Module):
    """A filter with its observation model, the constraint and the checks."""

    filter: AbstractFilter
    observation: Observation
    constrain: Callable | None
    layout: Layout
    mesh: Mesh | None = eqx.field(static=True)

    def split(self, members: Array) -> Array:
        return keep_split(members, self.mesh, self.filter.split_axis)

    def __call__(
        self,
        state: State,
        y: Array,
        inputs: tuple,
        key: PRNGKeyArray,
        transition: Transition | None = None,
        step: Step | None = None,
    ) -> tuple[Analysis, dict, Verdict]:
        """From a flat forecast: the analysis, the innovation with its spreads, and the verdict."""
        members = self.split(state.ensemble)
        evidence = Evidence(self.observation, y, inputs, self.layout)
        predicted, sound = None, jnp.isfinite(evidence.y)
        innovation: dict[str, Any] = dict.fromkeys(("innovation", "predicted_std", "noise_std"))
        if not isinstance(self.observation, Likelihood):
            predicted = evidence.predict(members)
            mean, std = weights.moments(predicted, state.log_weights)
            assert evidence.std is not None
            sound &= jnp.isfinite(mean) & jnp.isfinite(evidence.std)
            parts = {"innovation": y.ravel() - mean, "predicted_std": std, "noise_std": evidence.std}
            innovation = {
                name: jnp.where(evidence.observed, part, jnp.nan).reshape(y.shape) for name, part in parts.items()
            }
        forecast = Forecast(
            members, predicted, state.log_weights, state.memory, transition, self.layout, self.mesh, step
        )

        filter, misplaced = sensors.located(self.filter, inputs, evidence.observed)
        # Traced once here, since the shapes of the skipped update depend on it.
        update = jax.jit(lambda: self._update(filter, forecast, evidence, key))
        skipped = _unchanged(forecast, jax.eval_shape(update))
        forecast_moments = weights.moments(members, state.log_weights)
        noise = None if transition is None else transition.noise
        observed, unsound, coarse_data, lost, coarse_state = any_of_each(
            evidence.observed,
            ~sound,
            doubts.coarse_data(evidence),
            ~jnp.isfinite(forecast_moments[1]),
            doubts.coarse_state(*forecast_moments, noise, self.layout),
        )
        analysis = where_needed(observed, update, skipped)

        usable = ~unsound & ~jnp.isneginf(analysis.log_likelihood) & (misplaced == 0)
        if predicted is None:
            usable &= jnp.isfinite(analysis.log_likelihood)
        assert analysis.ess is not None
        if analysis.moments is None:
            spoilt = _spoilt(analysis.members, analysis.log_weights)
        else:
            mean, std = analysis.moments
            spoilt = ~jnp.isfinite(((analysis.members - mean[None]) ** 2).sum(0) + std)
        stages = [~lost, usable, ~any_of_each(spoilt)[0] & jnp.isfinite(analysis.log_likelihood + analysis.ess)]
        member = None
        if self.constrain is not None:
            analysis = dataclasses.replace(analysis, members=self.constrained(analysis.members, inputs), moments=None)
            stages.append(~any_of_each(_spoilt(analysis.members, analysis.log_weights))[0])
            member = jnp.isfinite(analysis.members).all(1).argmin().astype(jnp.int32)
        collapsed = observed & doubts.collapsed(analysis.ess, len(members))
        if analysis.collapsed is not None:
            collapsed |= analysis.collapsed
        return analysis, innovation, Verdict(first_failure(stages), member, collapsed, coarse_data | coarse_state)

    def _update(self, filter: AbstractFilter, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        analysis = filter.update(forecast, evidence, key)
        shape, wanted = analysis.members.shape, forecast.members.shape
        if len(shape) != 2 or shape[1] != wanted[1]:
            raise ValueError(f"{type(self.filter).__name__}.update: got members of shape {shape}, expected {wanted}.")
        memory = forecast.memory if analysis.memory is None else analysis.memory
        ess = jnp.asarray(shape[0] if analysis.ess is None else analysis.ess, self.layout.dtype)
        analysis = dataclasses.replace(
            analysis, members=self.split(self.layout.cleared(analysis.members)), memory=memory, ess=ess
        )
        return cast(analysis, self.layout.dtype)

    def constrained(self, members: Array, inputs: tuple) -> Array:
        return constrained(self.constrain, members, inputs, self.layout)


def _unchanged(forecast: Forecast, like: Analysis) -> Analysis:
    """The forecast in the shape of an analysis, for a cycle without observations."""
    members, log_weights = forecast.members, forecast.log_weights
    size, wanted = len(members), len(like.members)
    ess = jnp.asarray(size, members.dtype) if log_weights is None else weights.effective_size(log_weights)
    return Analysis(
        members=members if wanted == size else members[jnp.arange(wanted) % size],
        log_likelihood=jnp.zeros((), members.dtype),
        ess=ess,
        log_weights=None if like.log_weights is None else log_weights,
        moments=None if like.moments is None else weights.moments(members, log_weights),
        ancestors=None if like.ancestors is None else jnp.arange(wanted, dtype=jnp.int32) % size,
        memory=forecast.memory,
        collapsed=None if like.collapsed is None else jnp.array(False),
        diagnostics=jax.tree.map(jnp.zeros_like, like.diagnostics),
        _origins=None if like._origins is None else members,
    )
