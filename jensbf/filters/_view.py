"""Bounds and any noise law, as a Gaussian problem for a filter that moves its members.

Coordinates near a bound become their normal scores, and so do the predictions that are then more nearly linear in them.
Each reading becomes the Gaussian one with the same effect (Anderson's quantile-conserving filters, 2022 to 2024).
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.kernels.compute import divide
from .._base.kernels.draws import stream_key
from .._problem.evidence import Evidence, is_separable
from .._problem.pointwise import AbstractPointwiseObservation
from ..kalman._marginals import Marginals
from ._base import AbstractFilter, Analysis, Forecast
from ._sited import Members, Predicted, Sited, marginals_of, others_for

_MOST_PAIRS = 128
# A parabola's variance over a Gaussian, against its mean squared miss halfway between two draws.
_PER_HALFWAY_MISS = 8 / 3


def _curved_shares(
    evidence: Evidence, members: Members, predicted: Predicted, state: Any, readings: Marginals
) -> tuple[Array, Array]:
    """Of each prediction's variance, as scores and as values, from h halfway between members.

    Misses are measured in values, where tied members leave no gap.
    """

    def halfway(rows: Array) -> Array:
        return (rows + jnp.roll(rows, 1, 0))[:_MOST_PAIRS] / 2

    found = evidence.predict(halfway(members) if state is None else state.values(halfway(state.scores(members))))
    by_scores, plain = (
        divide(_PER_HALFWAY_MISS * ((found - each) ** 2).mean(0), readings.std**2)
        for each in (readings.values(halfway(readings.scores(predicted))), halfway(predicted))
    )
    return by_scores, plain


class View(NamedTuple):
    """What a filter is to update. `members` are the forecast's own values."""

    forecast: Forecast
    evidence: Evidence
    members: Members
    state: Marginals | None

    @classmethod
    def of(cls, filter: AbstractFilter, forecast: Forecast, evidence: Evidence, power: Any = 1.0) -> "View":
        """For a `power` of the likelihood, that power of the Gaussian has its effect."""
        members, predicted, bounds = forecast.members, forecast.predicted, forecast.layout.bounds
        if bounds is None and not isinstance(evidence.observation, AbstractPointwiseObservation):
            return cls(forecast, evidence, members, None)
        state, readings, bent = None if bounds is None else Marginals.near(members, bounds), None, None
        if predicted is not None and is_separable(evidence.observation):
            readings = marginals_of(predicted, evidence.observed)
            by_scores, plain = _curved_shares(evidence, members, predicted, state, readings)
            readings = readings.using(by_scores < plain)
            bent = jnp.where(
                readings.used | (state is not None and state.used.any()), jnp.minimum(by_scores, plain), jnp.inf
            )
        scores: dict[str, Any] = {
            "members": members if state is None else state.scores(members),
            "predicted": predicted if readings is None else readings.scores(predicted),  # type: ignore[arg-type]
        }
        sited = Sited(
            evidence, members if predicted is None else predicted, readings, state, power, bent, others_for(filter)
        )
        return cls(dataclasses.replace(forecast, **scores), sited, members, state)

    @property
    def for_values(self) -> Evidence:
        return self.evidence.of_values() if isinstance(self.evidence, Sited) else self.evidence

    def restored(self, updated: Members, key: PRNGKeyArray) -> Members:
        return updated if self.state is None else self.state.restored(self.members, updated, stream_key(key, b"ties"))

    def update(self, filter: AbstractFilter, key: PRNGKeyArray) -> Analysis:
        analysis = filter.update(self.forecast, self.evidence, key)
        if self.state is None:
            return analysis
        return dataclasses.replace(analysis, members=self.restored(analysis.members, key), moments=None)


def needs_view(filter: AbstractFilter) -> bool:
    """A filter that only weighs its members does not."""
    return not (filter.resamples or filter.weighted or filter._makes_views)  # noqa: SLF001


def updated(filter: AbstractFilter, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
    if needs_view(filter):
        return View.of(filter, forecast, evidence).update(filter, key)
    return filter.update(forecast, evidence, key)
