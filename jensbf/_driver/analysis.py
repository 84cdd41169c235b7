"""One analysis on flat arrays, with all that surrounds a filter's update."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .. import weights
from .._base import doubts
from .._base.kernels.compute import any_of_each, divide, matmul, stored, where_needed
from .._base.kernels.devices import keep_split
from .._base.layout import Layout
from .._base.status import first_failure
from .._base.tracing.traced import cast
from .._base.tracing.user_functions import constrained
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from .._problem.noise import Noise
from .._problem.observations import Likelihood, Observation
from ..filters import AbstractFilter, Analysis, Forecast, Step
from ..filters._base import strain_of
from . import sensors
from .state import State


def finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def _spoilt(members: Array, log_weights: Array | None) -> Bool[Array, "state"]:
    """Members can be finite while their squares are not. The cycle needs their spread anyway, so this costs no pass."""
    return ~jnp.isfinite(weights.moments(members, log_weights)[1])


def coarse_state(mean: Array, std: Array, noise: Noise | None, layout: Layout) -> Bool[Array, "state"]:
    """Rounding swallows the model's noise, or an integer is too large to be held exactly."""
    coarse = layout.integers & doubts.coarse(mean, 1.4) if layout.has_integers else jnp.zeros(mean.shape, bool)
    return coarse if noise is None else coarse | doubts.coarse(mean, noise.std, std)


class Verdict(eqx.Module):
    """How one analysis went: a `Status` code, the first member that is not finite, and the signs for doubt."""

    code: Int[Array, ""]
    member: Int[Array, ""] | None
    signs: doubts.Signs


class Innovation(NamedTuple):
    """How far each reading lay from the forecast, with the spread and the noise that should explain it."""

    innovation: Float[Array, "obs"]
    predicted_std: Float[Array, "obs"]
    noise_std: Float[Array, "obs"]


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
        members, evidence = self.split(state.ensemble), Evidence(self.observation, y, inputs, self.layout)
        predicted = None if isinstance(self.observation, Likelihood) else stored(evidence.predict(members))
        forecast = Forecast(
            members, predicted, state.log_weights, state.memory, transition, self.layout, self.mesh, step
        )
        innovation = _innovation(forecast, evidence)
        observed, lost, unsound, coarse = _screened(forecast, evidence, innovation)
        filter, misplaced = sensors.located(self.filter, inputs, evidence.observed)
        analysis = self._update_if(observed, filter, forecast, evidence, key)

        stages = [~lost, ~unsound & (misplaced == 0) & _is_possible(analysis, evidence), _is_finite(analysis)]
        member = None
        if self.constrain is not None:
            bounded = self.constrained(analysis.members, inputs)
            analysis = dataclasses.replace(analysis, members=bounded, moments=None, _unconstrained=analysis.members)
            stages.append(~any_of_each(_spoilt(analysis.members, analysis.log_weights))[0])
            member = jnp.isfinite(analysis.members).all(1).argmin().astype(jnp.int32)
        votes = None if innovation is None else _votes(innovation, forecast, evidence, strain_of(analysis))
        signs = doubts.Signs(coarse, observed & _has_collapsed(analysis, len(members)), votes)
        return analysis, _reported(innovation, forecast, evidence), Verdict(first_failure(stages), member, signs)

    def _update_if(
        self, observed: Array, filter: AbstractFilter, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray
    ) -> Analysis:
        # Traced once here, since the shapes of the skipped update depend on it.
        update = jax.jit(lambda: self._update(filter, forecast, evidence, key))
        return where_needed(observed, update, _unchanged(forecast, jax.eval_shape(update)))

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


def _innovation(forecast: Forecast, evidence: Evidence) -> Innovation | None:
    if forecast.predicted is None or evidence.std is None:
        return None
    mean, std = weights.moments(forecast.predicted, forecast.log_weights)
    return Innovation(evidence.y - mean, std, evidence.std)


def _shares(forecast: Forecast) -> Float[Array, "members"]:
    size, log_weights = len(forecast.members), forecast.log_weights
    return jnp.full(size, 1 / size, forecast.members.dtype) if log_weights is None else jnp.exp(log_weights)


def _correlation(innovation: Innovation, forecast: Forecast, evidence: Evidence) -> Float[Array, "obs"]:
    """Of each predicted reading with the one before. It is 0 if chance explains it, or the noise is correlated too."""
    assert forecast.predicted is not None
    spread, size = innovation.predicted_std, len(forecast.members)
    if len(spread) == 1 or getattr(evidence.observation, "cov", None) is not None:
        return jnp.zeros_like(spread)
    anomalies = forecast.predicted - (evidence.y - innovation.innovation)[None]
    products = matmul(_shares(forecast), anomalies[:, 1:] * anomalies[:, :-1]) * (size / (size - 1))
    found = jnp.clip(divide(products, spread[1:] * spread[:-1]), -1, 1)
    return jnp.pad(jnp.where(found**2 > min(9 / size, 0.95), found, 0), (1, 0))


def _reported(innovation: Innovation | None, forecast: Forecast, evidence: Evidence) -> dict[str, Array | None]:
    if innovation is None:
        return dict.fromkeys((*Innovation._fields, "_correlation"))
    parts = innovation._asdict() | {"_correlation": _correlation(innovation, forecast, evidence)}
    shape = evidence.as_given.shape
    return {name: jnp.where(evidence.observed, part, jnp.nan).reshape(shape) for name, part in parts.items()}


def _screened(forecast: Forecast, evidence: Evidence, innovation: Innovation | None) -> tuple[Array, ...]:
    """Whether anything was observed, the forecast is not finite, the readings are not, and the dtype is too coarse."""
    mean, std = weights.moments(forecast.members, forecast.log_weights)
    noise = None if forecast.transition is None else forecast.transition.noise
    sound, coarse_readings = jnp.isfinite(evidence.y), jnp.zeros_like(evidence.observed)
    if innovation is not None:
        sound &= jnp.isfinite(innovation.innovation) & jnp.isfinite(innovation.noise_std)
        coarse_readings = doubts.coarse(evidence.y, innovation.noise_std / 2)
    observed, lost, unsound, coarse_data, coarse_members = any_of_each(
        evidence.observed, ~jnp.isfinite(std), ~sound, coarse_readings, coarse_state(mean, std, noise, forecast.layout)
    )
    return observed, lost, unsound, coarse_data | coarse_members


def _is_possible(analysis: Analysis, evidence: Evidence) -> Bool[Array, ""]:
    """Whether the data has a likelihood. That of a `Likelihood` is the user's own, so NaN in it counts here too."""
    return jnp.isfinite(analysis.log_likelihood) if evidence.std is None else ~jnp.isneginf(analysis.log_likelihood)


def _is_finite(analysis: Analysis) -> Bool[Array, ""]:
    assert analysis.ess is not None
    if analysis.moments is None:
        spoilt = _spoilt(analysis.members, analysis.log_weights)
    else:
        mean, std = analysis.moments
        spoilt = ~jnp.isfinite(((analysis.members - mean[None]) ** 2).sum(0) + std)
    return ~any_of_each(spoilt)[0] & jnp.isfinite(analysis.log_likelihood + analysis.ess)


def _has_collapsed(analysis: Analysis, members: int) -> Bool[Array, ""]:
    assert analysis.ess is not None
    few = doubts.collapsed(analysis.ess, members)
    return few if analysis.collapsed is None else few | analysis.collapsed


def _votes(innovation: Innovation, forecast: Forecast, evidence: Evidence, strain: doubts.Strain) -> Float[Array, "5"]:
    """A cycle's readings share the forecast's error, so together they have one vote."""
    assert forecast.predicted is not None
    (miss, spread, noise), present = innovation, evidence.observed.astype(evidence.y.dtype)
    distances = jnp.abs(forecast.predicted - (evidence.y - miss)[None])
    deviation, seen = matmul(_shares(forecast), distances), matmul(present, present)
    count, tails = jnp.maximum(seen, 1), noise * evidence.observation._tail_width
    gains = (spread / jnp.hypot(spread, noise)) ** 2
    each = jnp.stack([doubts.lost(miss, spread, tails, count), doubts.wide(miss, deviation, noise), gains])
    lost, wide, gain = matmul(each, present) / count
    votes = [lost, wide, doubts.undersampled(strain, count), doubts.curved(strain, gain), doubts.strayed(strain)]
    return jnp.where(seen > 0, jnp.stack(votes), 0)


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
        _strain=like._strain and doubts.Strain.none(members.dtype),
    )
