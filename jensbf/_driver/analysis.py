"""One analysis on flat arrays, with all that surrounds a filter's update."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .. import weights
from .._base import doubts
from .._base.kernels.compute import any_of_each, matmul, stored, total, where_needed
from .._base.kernels.devices import keep_split
from .._base.layout import Layout
from .._base.manual import See
from .._base.status import first_failure
from .._base.tracing.traced import cast
from .._base.tracing.user_functions import constrained
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from .._problem.noise import Noise
from .._problem.observations import Observation
from ..filters import AbstractFilter, Analysis, Forecast, Step
from ..filters._base import strain_of
from ..filters._jumps import moved_a_constant
from ..filters._strain import with_pressure
from ..filters._view import updated
from ..filters._width import before_cycle, width_diagnostics
from . import sensors
from .innovation import Innovation, innovation_of, reported, shares_of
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
        predicted = stored(evidence.predict(members)) if evidence.predicts else None
        forecast = Forecast(
            members, predicted, state.log_weights, state.memory, transition, self.layout, self.mesh, step
        )
        innovation = innovation_of(forecast, evidence, key)
        observed, lost, unsound, coarse = _screened(forecast, evidence, innovation)
        filter, misplaced = sensors.located(before_cycle(self.filter, state.memory), inputs, evidence.observed)
        analysis = self._update_if(observed, filter, forecast, evidence, key)
        diagnostics = analysis.diagnostics | width_diagnostics(self.filter, analysis.memory)
        analysis = dataclasses.replace(analysis, diagnostics=diagnostics)

        stages = [~lost, ~unsound & (misplaced == 0) & _is_possible(analysis, evidence), _is_finite(analysis)]
        member = None
        if self.constrain is not None:
            bounded = self.constrained(analysis.members, inputs)
            analysis = dataclasses.replace(analysis, members=bounded, moments=None, _unconstrained=analysis.members)
            stages.append(~any_of_each(_spoilt(analysis.members, analysis.log_weights))[0])
            member = jnp.isfinite(analysis.members).all(1).argmin().astype(jnp.int32)
        votes = None if innovation is None else _votes(innovation, forecast, evidence, analysis)
        if votes is None and analysis._strain is not None:
            votes = jnp.zeros(5, members.dtype).at[-1].set(jnp.where(observed, doubts.strayed(analysis._strain), 0))
        signs = doubts.Signs(coarse, observed & _has_collapsed(forecast, analysis), votes)
        return analysis, reported(innovation, forecast, evidence), Verdict(first_failure(stages), member, signs)

    def _update_if(
        self, observed: Array, filter: AbstractFilter, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray
    ) -> Analysis:
        # Traced once here, since the shapes of the skipped update depend on it.
        update = jax.jit(lambda: self._update(filter, forecast, evidence, key))
        return where_needed(observed, update, _unchanged(forecast, jax.eval_shape(update)))

    def _update(self, filter: AbstractFilter, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        analysis = updated(filter, forecast, evidence, key)
        shape, wanted = analysis.members.shape, forecast.members.shape
        if len(shape) != 2 or shape[1] != wanted[1]:
            raise See.FILTERS.bad_value(
                f"{type(self.filter).__name__}.update: got members of shape {shape}, expected {wanted}."
            )
        memory = forecast.memory if analysis.memory is None else analysis.memory
        ess = jnp.asarray(shape[0] if analysis.ess is None else analysis.ess, self.layout.dtype)
        analysis = analysis if filter.resamples or filter.weighted else with_pressure(analysis, forecast)
        analysis = dataclasses.replace(
            analysis, members=self.split(_kept_within(analysis, forecast)), memory=memory, ess=ess
        )
        return cast(analysis, self.layout.dtype)

    def constrained(self, members: Array, inputs: tuple) -> Array:
        return constrained(self.constrain, members, inputs, self.layout)


def _kept_within(analysis: Analysis, forecast: Forecast) -> Array:
    """The members. Noise on a copy is reflected at a bound, and leaves a copy of a member that is on one."""
    members, layout, ancestors = analysis.members, forecast.layout, analysis.ancestors
    if layout.bounds is not None and ancestors is not None and ancestors.ndim == 1:
        copies = layout.within(forecast.members if analysis._origins is None else analysis._origins)[ancestors]
        members = jnp.where(layout.on_bounds(copies), copies, 2 * layout.within(members) - members)
    return layout.within(members)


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
        spoilt = ~jnp.isfinite(total((analysis.members - mean[None]) ** 2) + std)
    return ~any_of_each(spoilt)[0] & jnp.isfinite(analysis.log_likelihood + analysis.ess)


def _has_collapsed(forecast: Forecast, analysis: Analysis) -> Bool[Array, ""]:
    assert analysis.ess is not None
    few = doubts.collapsed(analysis.ess, len(forecast.members)) | moved_a_constant(forecast, analysis)
    return few if analysis.collapsed is None else few | analysis.collapsed


def _votes(innovation: Innovation, forecast: Forecast, evidence: Evidence, analysis: Analysis) -> Float[Array, "5"]:
    """A cycle's readings share the forecast's error, so together they have one vote."""
    (miss, spread, noise, anomalies), present = innovation, evidence.observed.astype(evidence.y.dtype)
    deviation, seen = matmul(shares_of(forecast), jnp.abs(anomalies)), matmul(present, present)
    count, tails = jnp.maximum(seen, 1), noise * getattr(evidence.observation, "_tail_width", 1.0)
    gains, wild = (spread / jnp.hypot(spread, noise)) ** 2, doubts.is_wild(miss, spread, tails).astype(miss.dtype)
    each = jnp.stack([doubts.lost(miss, spread, tails, count), doubts.wide(miss, deviation, noise), gains, wild])
    (lost, wide, gain, wild), strain = matmul(each, present) / count, strain_of(analysis)
    mean, std = weights.moments(forecast.members, forecast.log_weights)
    shift = (analysis.moments or weights.moments(analysis.members, analysis.log_weights))[0] - mean
    lost = jnp.where((wild > 0) & doubts.is_dragged(shift, std).any(), 1, lost)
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
        ancestors=None
        if like.ancestors is None
        else jax.lax.broadcasted_iota(jnp.int32, like.ancestors.shape, 0) % size,
        memory=forecast.memory,
        collapsed=None if like.collapsed is None else jnp.array(False),
        diagnostics=jax.tree.map(jnp.zeros_like, like.diagnostics),
        _origins=None if like._origins is None else members,
        _strain=like._strain and doubts.Strain.none(members.dtype),
    )
