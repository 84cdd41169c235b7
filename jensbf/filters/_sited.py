"""Readings of any law, as the Gaussian ones that have the same effect on this forecast."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.kernels.compute import centre, divide
from .._problem.binding import with_fields
from .._problem.evidence import Evidence
from .._problem.noise import Noise
from .._problem.observations import GaussianObservation
from ..kalman._marginals import Marginals, is_skewed
from ..kalman._propagation import Cavity, Others, propagated
from ..kalman._sites import Site, fitted_to_ties, site
from ..localization import Localization
from ._base import AbstractFilter
from ._local_sums import other_readings

_BELOW_THE_WORST = 10.0
Members = Float[Array, "members state"]
Predicted = Float[Array, "members obs"]


def marginals_of(predicted: Predicted, used: Bool[Array, "obs"]) -> Marginals:
    """Predictions that all have one sign are taken to keep it."""
    signs = [jnp.where((sign * predicted >= 0).all(0), 0, -sign * jnp.inf) for sign in (1, -1)]
    return Marginals.of(predicted, jnp.stack(signs).astype(predicted.dtype), used)


def site_of(
    evidence: Evidence,
    predicted: Predicted,
    readings: Marginals,
    wanted: Array,
    power: Any = 1.0,
    cavity: Cavity | None = None,
) -> Site:
    """The forecast is taken to be Gaussian, unless it has scores or is clearly not. A `cavity` takes its place."""
    used, shaped = readings.used[None], (readings.used | is_skewed(predicted))[None]
    cavity = cavity or Cavity(jnp.zeros_like(readings.mean), jnp.ones_like(readings.mean))
    unit = divide(readings.scores(predicted).std(0, ddof=1), readings.std)
    mean, std, shift, width = (each[None] for each in (readings.mean, readings.std, *cavity))

    def terms(normals: Array) -> tuple[Array, Array]:
        normals = jnp.where(used, unit[None] * shift + width * normals, normals)
        quantiles = readings.at(normals)
        plain = jnp.where(shaped, divide(quantiles - mean, std), normals)
        values = jnp.where(used, quantiles, mean + std * (shift + width * plain))
        return power * evidence.log_densities(values), jnp.stack(
            [jnp.where(used, readings.shared_at(normals), plain), plain]
        )

    plain = (divide(evidence.y[None] - mean, std) - shift) / width
    normals = readings.normals_of(jnp.where(used, evidence.y[None], mean + std * plain))
    guess = jnp.where(used, (normals - unit[None] * shift) / width, jnp.where(shaped, normals, plain))[0]
    # Among tied members the scores have no spread, where a linear update takes them to have some.
    least_spread = jnp.where(readings.has_ties, 0.8 * (unit * cavity.width) ** 2, 0)
    found = site(terms, wanted & evidence.observed & (readings.std > 0), guess, least_spread)
    return fitted_to_ties(found, readings, unit, cavity)


class Sited(Evidence):
    """The Gaussian readings of the scores. `log_terms` and `log_likelihood` are still those of the true law.

    Attributes:
        replaced: which readings are not as they were given.
        bent: the share of each prediction's variance that is not linear in the scores; infinite if there are none.
    """

    replaced: Bool[Array, "obs"]
    bent: Float[Array, "obs"] | None
    _given: Evidence
    _state: Marginals | None
    _readings: Marginals | None
    _correction: Float[Array, ""]

    def __init__(
        self,
        given: Evidence,
        predicted: Predicted,
        readings: Marginals | None,
        state: Marginals | None = None,
        power: Any = 1.0,
        bent: Array | None = None,
        others: Callable[[Predicted], Others] | None = None,
    ):
        for field in dataclasses.fields(Evidence):
            setattr(self, field.name, getattr(given, field.name))
        self._given, self._state, self._readings, self.bent = given, state, readings, bent
        if readings is None:
            self.replaced, self._correction = jnp.zeros_like(given.observed), jnp.zeros((), predicted.dtype)
            return
        gaussian = isinstance(given.observation, GaussianObservation)
        self.replaced = replaced = given.observed & (readings.used | (not gaussian))
        mean, anomalies = centre(readings.scores(predicted))
        spread = anomalies.std(0, ddof=1)
        level = given.std if gaussian and given.std is not None else jnp.ones_like(mean)
        unit = jnp.where(readings.std > 0, spread, 1)

        def fit(cavity: Cavity) -> tuple[Array, Array, Array]:
            found = site_of(given, predicted, readings, replaced, power, cavity)
            precision = jnp.where(replaced, found.precision / cavity.width**2, power * (unit / level) ** 2 + 1e-12)
            value = jnp.where(replaced, cavity.mean + cavity.width * found.innovation, (given.y - mean) / unit)
            return precision, value, found.log_evidence

        columns = given.mask(anomalies / (math.sqrt(len(predicted) - 1) * unit)[None])
        found = propagated(fit, others and others(jnp.where(readings.std[None] > 0, columns, 0)), mean)
        # Rounding must not pass for an innovation.
        noise = jnp.maximum(unit * jnp.sqrt(power / found.precision), jnp.finfo(unit.dtype).eps * jnp.abs(mean))
        self.y = jnp.where(replaced, mean + unit * found.value, given.y)
        self._noise = Noise(jnp.where(replaced, noise, level))
        self._correction = jnp.where(replaced, found.log_ratio + jnp.log(unit), 0).sum()
        self.observation = given.observation if gaussian else GaussianObservation(given.observation.h, std=1.0)

    def _unscored(self, predicted: Predicted) -> Predicted:
        return predicted if self._readings is None else self._readings.values(predicted)

    def predict(self, members: Members) -> Predicted:
        predicted = self._given.predict(members if self._state is None else self._state.values(members))
        return predicted if self._readings is None else self._readings.scores(predicted)

    def log_terms(self, predicted: Predicted) -> Predicted:
        """Finite, so that a taper or a power of 0 leaves a reading out."""
        terms = self._given.log_terms(self._unscored(predicted))
        worst = jnp.where(jnp.isfinite(terms), terms, jnp.inf).min(0, keepdims=True)
        return jnp.where(jnp.isfinite(terms), terms, jnp.where(jnp.isfinite(worst), worst - _BELOW_THE_WORST, 0))

    def log_likelihood(self, members: Members, predicted: Predicted | None = None) -> Float[Array, "members"]:
        members = members if self._state is None else self._state.values(members)
        return self._given.log_likelihood(members, None if predicted is None else self._unscored(predicted))

    def gaussian_log_likelihood(self, members: Members) -> Float[Array, "members"]:
        """Up to a constant. It is defined wherever a sampler may stray."""
        return Evidence.log_terms(self, self.predict(members)).sum(1)

    def log_scale(self) -> Float[Array, ""]:
        """With it, a Gaussian log-likelihood has each reading's true marginal one."""
        return super().log_scale() - self._correction

    def of_values(self) -> "Sited":
        """For members that are not scores."""
        return with_fields(self, _state=None)


def others_for(filter: AbstractFilter) -> Callable[[Predicted], Others] | None:
    """A filter that adds its own noise and has no `Localization` may be local in a way that is not known here."""
    localization = getattr(filter, "localization", None)
    if isinstance(localization, Localization):
        return functools.partial(other_readings, localization)
    return None if filter._blurs else functools.partial(other_readings, None)  # noqa: SLF001


def as_gaussian(evidence: Evidence, predicted: Predicted) -> Evidence:
    """With additive noise, in the units of h."""
    if evidence.law is None:
        return evidence
    return Sited(evidence, predicted, marginals_of(predicted, jnp.zeros_like(evidence.observed)))
