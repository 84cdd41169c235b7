"""Choosing between the closed form and stages, and judging the outcome."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ... import kalman, weights
from ..._base.doubts import Strain
from ..._base.kernels.compute import centre, where_needed
from ..._base.kernels.draws import split
from ..._problem.evidence import Evidence
from ..._problem.observations import GaussianObservation
from ...bridge._point import PointBridge
from ...kalman._algebra import transform_with_evidence
from ...kalman._marginals import near_bounds
from .._base import Analysis, Forecast
from .._strain import sampling_strain
from ._linear_gaussian import is_gaussian_and_seen_linearly, is_linear
from ._shortfall import shortfall
from ._stages import Sample, Stages, least_ess
from ._support import Walls, discrete

# In standard deviations of the forecast. Further out, stages rest on a Gaussian tail that no member vouches for.
_FURTHEST = 5.0
# Fewer members cannot show that they are Gaussian.
_FEWEST_FOR_CLOSED_FORM = 20


class Weighed(NamedTuple):
    """Members with their log-likelihoods, and a proposal's log-ratios if it drew them."""

    members: Float[Array, "members state"]
    log_likelihood: Float[Array, "members"]
    log_ratio: Float[Array, "members"] | None

    def log_weights(self, temperature: Array | float) -> Float[Array, "members"]:
        return self.log_likelihood / temperature + (0.0 if self.log_ratio is None else self.log_ratio)


def shaped_analysis(
    bridge: PointBridge,
    weighed: Weighed,
    forecast: Forecast,
    evidence: Evidence,
    temperature: Array,
    samples: int | None,
    key: PRNGKeyArray,
) -> Analysis:
    """Its log-likelihood holds only if `temperature` is 1."""
    if weighed.log_ratio is not None:
        weighed = _unless_collapsed(weighed, forecast, evidence, temperature)

    def draw(key: PRNGKeyArray) -> Analysis:
        return _in_stages(bridge, weighed, forecast, evidence, temperature, key)

    size = len(forecast.members)
    if samples is not None and samples != size:
        draws_key, order_key = split(key)
        analysis = _pooled(jax.lax.map(draw, split(draws_key, -(-samples // size))), samples, order_key)
    elif bridge.sampler == "exact" and weighed.log_ratio is None and _may_be_linear(forecast, evidence):
        linear = _is_linear_gaussian(forecast, evidence, weighed.log_weights(temperature))
        blank = _unweighted(forecast.members, 0 * temperature)
        analysis = where_needed(linear, lambda: _in_closed_form(forecast, evidence, temperature), blank)
        analysis = where_needed(~linear, lambda: draw(key), analysis)
    else:
        analysis = draw(key)
    analysis = analysis if forecast.memory is None else _watched(analysis, forecast, evidence)
    moments = None if len(analysis.members) == size else weights.moments(analysis.members)
    return dataclasses.replace(analysis, moments=moments, _origins=weighed.members)


def _unless_collapsed(proposed: Weighed, forecast: Forecast, evidence: Evidence, temperature: Array) -> Weighed:
    """A proposal allows one stage only. Where that would leave too few members, the forecast takes its place."""
    log_likelihood = evidence.log_likelihood(forecast.members, forecast.predicted)
    plain = Weighed(forecast.members, log_likelihood, jnp.zeros_like(log_likelihood))
    collapsed = weights.effective_size(proposed.log_weights(temperature)) < least_ess(proposed.members)
    collapsed &= ~jnp.isneginf(log_likelihood).all()
    return jax.tree.map(lambda own, other: jnp.where(collapsed, other, own), proposed, plain)


def _held(members: Array, forecast: Forecast) -> Bool[Array, "state"]:
    transition = forecast.transition
    simulated = transition is not None and transition.centres is None
    return discrete(members, forecast.layout, transition.previous if simulated else None)  # type: ignore[union-attr]


def _may_be_linear(forecast: Forecast, evidence: Evidence) -> bool:
    gaussian = forecast.transition is not None and isinstance(evidence.observation, GaussianObservation)
    return gaussian and not forecast.layout.has_integers and len(forecast.members) >= _FEWEST_FOR_CLOSED_FORM


def _is_linear_gaussian(forecast: Forecast, evidence: Evidence, log_weights: Array) -> Bool[Array, ""]:
    transition, predicted = forecast.transition, forecast.predicted
    assert transition is not None and predicted is not None
    # A simulator's noise cannot be told from its curvature, so there it counts as such.
    stepped = forecast.members if transition.centres is None else forecast.layout.cleared(transition.centres)
    return where_needed(
        is_linear(transition.previous, stepped)
        & ~(_held(forecast.members, forecast) | near_bounds(forecast.members, forecast.layout.bounds)).any(),
        lambda: is_gaussian_and_seen_linearly(
            forecast.members, evidence.whiten(predicted), weights.effective_size(log_weights)
        ),
        jnp.array(False),
    )


def _unweighted(members: Array, log_evidence: Array) -> Analysis:
    size, zero = len(members), jnp.zeros((), members.dtype)
    return Analysis(
        members,
        log_evidence,
        ess=zero + size,
        ancestors=jnp.arange(size, dtype=jnp.int32),
        collapsed=jnp.array(False),
        diagnostics={"stages": zero, "blur": zero},
        _strain=Strain.none(members.dtype),
    )


def _in_closed_form(forecast: Forecast, evidence: Evidence, temperature: Array) -> Analysis:
    s, innovation = (part / jnp.sqrt(temperature) for part in kalman.whitened(forecast.predicted, evidence))
    increments, log_evidence = transform_with_evidence(centre(forecast.members)[1], s, innovation, evidence)
    analysis = _unweighted(forecast.layout.within(forecast.members + increments), log_evidence)
    return dataclasses.replace(analysis, _strain=sampling_strain(forecast, evidence))


def _in_stages(
    bridge: PointBridge, weighed: Weighed, forecast: Forecast, evidence: Evidence, temperature: Array, key: PRNGKeyArray
) -> Analysis:
    members, size = forecast.layout.within(weighed.members), len(weighed.members)
    held = _held(members, forecast)
    stages = Stages(
        bridge,
        lambda moved: evidence.log_likelihood(moved) / temperature,
        Walls.of(members, forecast.layout.bounds),
        held,
        forecast.transition is not None,
        forecast.mesh,
        forecast.layout,
    )
    start = Sample(members, weighed.log_likelihood / temperature, jnp.arange(size, dtype=jnp.int32))
    end = stages.run(start, weighed.log_ratio, key)
    (before, spread), after = weights.moments(members), centre(end.sample.members)[0]
    beyond = (after < members.min(0)) | (after > members.max(0))
    far = (beyond & (jnp.abs(after - before) > _FURTHEST * spread)).any()
    # Each stage leans on a covariance, which takes an effective member for each coordinate that varies.
    too_few = (end.stages > 1) & (size / end.noise < (spread > 0).sum().astype(members.dtype))
    # What is only copied rests on the distinct ancestors, however gentle the stages were.
    copied = (held & (spread > 0)).sum().astype(members.dtype)
    ancestors = float(size) ** 2 / (jnp.zeros(size, members.dtype).at[end.sample.ancestors].add(1) ** 2).sum()
    too_few |= ancestors < copied
    ess = jnp.where((copied > 0) & (end.stages > 1), jnp.minimum(size / end.noise, ancestors), size / end.noise)
    return Analysis(
        end.sample.members,
        end.log_evidence,
        ess=ess,
        ancestors=end.sample.ancestors,
        collapsed=far | too_few,
        diagnostics={"stages": end.stages.astype(members.dtype), "blur": end.blur},
        _strain=Strain.none(members.dtype),
    )


def _pooled(draws: Analysis, samples: int, key: PRNGKeyArray) -> Analysis:
    """Whole ensembles, of which the first goes on to the next cycle, and then a fair part of the last."""
    assert draws.ancestors is not None
    order = jax.random.permutation(key, draws.members.shape[1])
    members, ancestors = (
        rows.at[-1].set(rows[-1][order]).reshape(-1, *rows.shape[2:])[:samples]
        for rows in (draws.members, draws.ancestors)
    )
    return dataclasses.replace(jax.tree.map(lambda leaf: leaf[0], draws), members=members, ancestors=ancestors)


def _watched(analysis: Analysis, forecast: Forecast, evidence: Evidence) -> Analysis:
    """Widened if the innovations show too little spread, and doubted if they show far too little."""
    assert analysis.collapsed is not None
    found = shortfall(forecast, evidence)
    inflation = jnp.where(_held(forecast.members, forecast), 1, found.inflation)
    widened = kalman.inflate(analysis.members, inflation[None])
    return dataclasses.replace(
        analysis,
        members=jnp.where(
            Walls.of(forecast.members, forecast.layout.bounds).hold(widened)[:, None], widened, analysis.members
        ),
        memory=found.memory,
        collapsed=analysis.collapsed | found.far,
        diagnostics=analysis.diagnostics | {"shortfall": found.ratio},
    )
