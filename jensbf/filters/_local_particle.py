"""A local particle filter, from those that Farchi and Bocquet (2018) compare."""

from typing import Annotated, Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import kalman, weights
from .._base import memory
from .._base.data import checks
from .._base.kernels.compute import centre, matmul, members_first, where_needed
from .._base.kernels.draws import split, stored_normal
from .._base.ranges import Range, checked
from .._problem.binding import with_fields
from .._problem.evidence import Evidence, is_separable
from .._problem.observations import require_predictions
from .._problem.problem import Problem
from ..bridge._frame import frame_of
from ..kalman._marginals import is_skewed
from ..localization import Localization
from ._base import AbstractFilter, Analysis, Forecast
from ._local_sums import log_evidence, tapered_sums, without_globals
from ._particle import jitter_setting
from ._sited import Sited, marginals_of, others_for
from ._strain import sampling_strain
from ._stray import local_stray_strain, nearest_in
from ._width import require_width

# Of a coordinate's spread. Rounding stays far below it.
_TORN = 0.01
# Fewer members show too little of a skewed law to gain by it.
_SHOW_A_SHAPE = 50


class LocalParticleFilter(AbstractFilter):
    """Each coordinate weighs the members by the tapered likelihood, and resamples them by optimal transport.

    A coordinate with no observation in reach keeps its forecast. Coordinates are moved one by one, which cannot keep
    a fixed total or learn a sum whose terms are vague. The run warns where that shows.

    Args:
        localization: where the coordinates and the observations are.
        bandwidth: then add noise with this share of the weighted spread, made of the members' anomalies.
        jitter: and white noise of this standard deviation, in the state's units: one number, or one for each leaf.
        min_size: temper a coordinate's likelihood until its effective size is at least this share of the members.
    """

    split_axis: ClassVar[int] = 1
    _blurs: ClassVar[bool] = True
    localization: Localization
    bandwidth: Annotated[Array, Range(at_least=0)]
    jitter: Annotated[Any, Range(at_least=0, noise=True)]
    min_size: Annotated[Array, Range(at_least=0, at_most=1)]

    def __init__(self, localization: Localization, *, bandwidth: Any = 0.4, jitter: Any = 0.0, min_size: Any = 0.2):
        checks.instance("localization", localization, Localization, "a Localization")
        require_width(localization, "LocalParticleFilter")
        self.localization, self.jitter = localization, jitter_setting(jitter)
        self.bandwidth = checked(self, "bandwidth", bandwidth)
        self.min_size = checked(self, "min_size", min_size)

    def prepare(self, problem: Problem) -> "LocalParticleFilter":
        require_predictions(problem.observation, "LocalParticleFilter", independent=True)
        what = f"LocalParticleFilter with {problem.members:,} members"
        memory.require(12 * problem.members**2, "ensemble", what, "Its cost grows with members², so use fewer.")
        fitted = without_globals(self.localization.prepare(problem), "LocalParticleFilter")
        return with_fields(self, localization=fitted)

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        assert forecast.predicted is not None
        members, size = forecast.members, len(forecast.members)
        coloured_key, white_key = split(key)
        mixing = centre(stored_normal(coloured_key, (size, size), members.dtype))[1].T

        def local(anomalies: Array, nearby: tuple, taper: Array) -> tuple[Array, ...]:
            log_weights = matmul(taper[:, None], nearby[0])[:, 0]
            power = weights.tempering_power(log_weights, self.min_size * size)
            shares = jax.nn.softmax(power[:, None] * log_weights)
            weighted = jnp.sqrt(shares) * (anomalies - (shares * anomalies).sum(1, keepdims=True))
            moved, noise = _transported(anomalies, shares), self.bandwidth * matmul(weighted, mixing)
            promised = ((shares - 1 / size) * log_weights).sum(1)
            reached = ((taper != 0) & nearby[1]).any(1)
            return moved - anomalies, moved + noise - anomalies, 1 / (shares**2).sum(1), reached, promised

        log_terms = evidence.log_terms(forecast.predicted)
        transport, increments, ess, reached, promised = self.localization.map(
            local, centre(members)[1].T, (log_terms.T, evidence.observed)
        )
        transport = jnp.where(reached[None], members_first(transport), 0)
        torn = self._misses_its_gain(members + transport, log_terms, promised.sum(), evidence)
        white = centre(stored_normal(white_key, members.shape, members.dtype))[1]
        increments = members_first(increments) + forecast.layout.per_coordinate("jitter", self.jitter)[None] * white
        log_likelihood = self._log_likelihood(forecast.predicted, evidence)
        updated = members + jnp.where(reached[None], increments, 0)
        strain = sampling_strain(forecast, evidence, localization=self.localization, exact_noise=False)
        stray = local_stray_strain(forecast, evidence, updated, nearest_in(self.localization), key)
        return Analysis(
            updated,
            log_likelihood,
            ess=ess.mean(),
            collapsed=torn | _breaks_a_tie(members, transport),
            _strain=strain._replace(stray=stray),
        )

    def _log_likelihood(self, predicted: Array, evidence: Evidence) -> Float[Array, ""]:
        """A reading whose forecast is clearly not Gaussian counts with its true marginal likelihood."""

        def of(predicted: Array, evidence: Evidence) -> Array:
            return log_evidence(self.localization, *kalman.whitened(predicted, evidence), evidence)

        def by_scores() -> Array:
            readings = marginals_of(predicted, skewed)
            return of(readings.scores(predicted), Sited(evidence, predicted, readings, others=others_for(self)))

        if isinstance(evidence, Sited) or not is_separable(evidence.observation) or len(predicted) < _SHOW_A_SHAPE:
            return of(predicted, evidence)
        skewed = is_skewed(predicted)
        return where_needed(skewed.any(), by_scores, of(predicted, evidence))

    def _misses_its_gain(self, moved: Array, log_terms: Array, promised: Array, evidence: Evidence) -> Bool[Array, ""]:
        """Whether the mean log-likelihood rose by far less than the weights promised, summed over all places."""
        gains = (evidence.log_terms(evidence.predict(moved)) - log_terms).mean(0)
        gained, count = tapered_sums(
            self.localization, jnp.stack([gains, evidence.observed.astype(gains.dtype)], 1)
        ).sum(0)
        return gained < promised / 2 - count


def _breaks_a_tie(members: Float[Array, "members state"], moves: Float[Array, "members state"]) -> Bool[Array, ""]:
    """Whether the moves leave the subspace that the members lie in. It takes many members to show one."""
    if members.shape[1] > len(members) / 2:
        return jnp.array(False)
    frame = frame_of(members)
    outside = moves - matmul(matmul(moves, frame.inverse), frame.axes)
    moving = (frame.axes != 0).any(0)
    return (moving & ((outside**2).sum(0) > _TORN**2 * (centre(members)[1] ** 2).sum(0))).any()


def _transported(values: Float[Array, "state members"], shares: Float[Array, "state members"]) -> Array:
    """On a line the optimal plan keeps the order: the k-th member becomes the mean of the k-th slice of the weights."""
    size = values.shape[1]
    others, own, earlier = values[:, None], values[..., None], jnp.tri(size, k=-1, dtype=bool)[None]
    below = ((others < own) | ((others == own) & earlier)).astype(values.dtype)
    ranks, starts = below.sum(2, keepdims=True), size * (below * shares[:, None]).sum(2)[:, None]
    plan = jnp.maximum(jnp.minimum(starts + size * shares[:, None], ranks + 1) - jnp.maximum(starts, ranks), 0)
    return (plan * others).sum(2)
