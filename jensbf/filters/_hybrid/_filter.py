"""The order of HybridBridge's steps, globally or coordinate by coordinate."""

from typing import Annotated, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ... import kalman
from ..._base.data import checks
from ..._base.kernels.compute import centre, divide, members_first, standardise, total, where_needed
from ..._base.memory import require as require_memory
from ..._base.ranges import Range, checked
from ..._problem.evidence import Evidence
from ..._problem.observations import GaussianObservation, require_predictions
from ..._problem.problem import Problem
from ...kalman._anomalies import rotate
from ...kalman._local import transform_patches
from ...localization import Localization
from ...localization._localization import map_places
from ...localization._patches import Reach
from .._base import AbstractFilter, Analysis, Forecast
from .._curvature import bend, is_exact_cycle, within_domain
from .._jumps import check_jumps, follows, jumps_setting, widened
from .._local_sums import log_evidence, map_transforms, tapered_sums
from .._strain import bend_strain, sampling_strain
from . import _constants as c
from . import _inflation, _sites, _split
from ._bridge_step import bridge_all, bridge_each, sinkhorn_iterations


class _Survey(NamedTuple):
    """What the forecast says of each observation, and its tapered sums at each place."""

    s: Float[Array, "members obs"]
    innovation: Float[Array, "obs"]
    bend: Float[Array, "obs"]
    informative: Float[Array, "obs"]
    scores: Float[Array, "obs"]
    offered: Float[Array, "obs"]
    reach: Float[Array, "places"]
    nearby_score: Float[Array, "places"]
    nearby_offered: Float[Array, "places"]
    spread_evidence: Float[Array, "obs 2"]
    nearby_evidence: Float[Array, "places 2"]


class _Bridged(NamedTuple):
    """The members after the bridge, with their S, δ and h's bend, and the power and effective size at each place."""

    members: Float[Array, "members state"]
    s: Float[Array, "members obs"]
    innovation: Float[Array, "obs"]
    bend: Float[Array, "obs"]
    power: Float[Array, "places"]
    ess: Float[Array, "places"]


class HybridBridge(AbstractFilter):
    """A Schrödinger bridge from the forecast assimilates part of the likelihood, and a Kalman step the rest.

    The bridge's part grows with how non-Gaussian the forecast is. `result.diagnostics` has its mean power of the
    likelihood, "bridge_share", and the mean "inflation".

    Args:
        localization: where the coordinates and the observations are. Without it the filter is global.
        split: "auto", or a fixed power of the likelihood for the bridge, lowered only where the weights would collapse.
        inflation: "auto", or a fixed factor for the analysis anomalies.
        epsilon: the bridge's entropic regularisation, against the mean squared distance of standardised members.
        kalman: if False, what the bridge does not carry is dropped.
        follow_jumps: widen the forecast toward an observation that no member comes near, as `EnSBF` does. None does so
            with the automatic inflation, under Gaussian noise, for up to ten observed components and over twice as many
            members as coordinates.
    """

    split_axis: ClassVar[int] = 1
    _exact_noise: ClassVar[bool] = True
    localization: Localization | None
    split: Annotated[Array | None, Range(at_least=0, at_most=1)]
    inflation: Annotated[Array | None, Range(above=0, neutral=1)]
    epsilon: Annotated[Array, Range(above=0)]
    kalman: bool = eqx.field(static=True)
    follow_jumps: bool | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        localization: Localization | None = None,
        *,
        split: Any = "auto",
        inflation: Any = "auto",
        epsilon: Any = 0.5,
        kalman: bool = True,
        follow_jumps: bool | None = None,
    ):
        checks.instance("localization", localization, (Localization, type(None)), "a Localization or None")
        self.localization = localization
        self.split = _auto_or_number(self, "split", split)
        self.inflation = _auto_or_number(self, "inflation", inflation)
        self.epsilon = checked(self, "epsilon", epsilon)
        self.kalman, self.follow_jumps = bool(kalman), jumps_setting(follow_jumps)

    def prepare(self, problem: Problem) -> "HybridBridge":
        require_predictions(problem.observation, "HybridBridge", independent=self.localization is not None)
        check_jumps(self.follow_jumps, problem.observation)
        # The transport holds a cost, a kernel and a plan, each of members × members.
        remedy = "Its cost grows with members², so use fewer. EnSBF, ParticleFilter and the Kalman filters take more."
        require_memory(12 * problem.members**2, "ensemble", f"HybridBridge with {problem.members:,} members", remedy)
        if self.localization is None:
            return self
        fitted = self.localization.prepare(problem)
        return eqx.tree_at(lambda filter: filter.localization, self, fitted)

    def init(self, problem: Problem) -> dict[str, Any]:
        places = 1 if self.localization is None else problem.state_size
        return {"non_gaussianity": np.zeros(2), "innovations": np.zeros((places, 2, 2))}

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        log_likelihood = log_evidence(self.localization, *kalman.whitened(forecast.predicted, evidence), evidence)
        diagnostics, exact = {}, is_exact_cycle(forecast, evidence)
        own_inflation = 1.0 if self.inflation is None else self.inflation
        strain = sampling_strain(forecast, evidence, own_inflation, self.localization)
        if follows(self.follow_jumps, forecast, evidence, self.inflation is None):
            forecast, diagnostics["widening"] = widened(forecast, evidence, self.localization is not None)
        survey = self._survey(forecast, evidence)
        # 1. Set a budget.
        level, kept, non_gaussianity = self._budget(survey, forecast.memory["non_gaussianity"], evidence, exact)
        # 2. Split the likelihood, 3. bridge, and 4. restore the moments: all skipped where the budget is nil.
        no_power, whole = jnp.zeros_like(kept), jnp.full_like(kept, len(survey.s))
        resting = _Bridged(forecast.members, survey.s, survey.innovation, survey.bend, no_power, whole)
        bridged = where_needed(level != 0, lambda: self._bridge(forecast, evidence, survey, kept), resting)
        # 5. Kalman step.
        members = bridged.members + self._kalman_step(bridged, survey, evidence) if self.kalman else bridged.members
        # 6. Inflate and mix.
        innovations = _inflation.remember(forecast.memory["innovations"], survey.nearby_evidence)
        members, inflation = self._inflate(forecast.members, members, survey, innovations, exact, key)

        share = divide((bridged.power * survey.nearby_offered).sum(), survey.reach.sum())

        def under_a_curved_h() -> tuple[Array, Array]:
            left = bend_strain((1 - share) * bridged.bend, bridged.s, bridged.innovation)
            return within_domain(members, evidence)[0], left

        members, curved = where_needed((survey.bend > 0).any(), under_a_curved_h, (members, strain.bend))
        return Analysis(
            members,
            log_likelihood,
            ess=bridged.ess.mean(),
            memory={"non_gaussianity": non_gaussianity, "innovations": innovations},
            diagnostics=diagnostics | {"bridge_share": share, "inflation": inflation.mean()},
            _strain=strain._replace(bend=curved),
        )

    def _survey(self, forecast: Forecast, evidence: Evidence) -> _Survey:
        assert forecast.predicted is not None
        s, innovation = kalman.whitened(forecast.predicted, evidence)
        variance = total(s**2)
        informative = (variance > 0).astype(s.dtype)
        curved = bend(forecast.members, forecast.predicted, evidence)
        scores = informative * _split.non_gaussianity(standardise(s, 0), divide(curved, variance))
        offered = informative * (_split.offered_power(variance, len(s)) if self.split is None else self.split)
        spread_evidence = _sites.spread_evidence(evidence.observation, variance, innovation)
        columns = jnp.concatenate([jnp.stack([informative, scores, offered], 1), spread_evidence], 1)
        sums = tapered_sums(self.localization, columns)
        nearby = sums[:, 0], sums[:, 1], sums[:, 2]
        return _Survey(s, innovation, curved, informative, scores, offered, *nearby, spread_evidence, sums[:, 3:])

    def _budget(self, survey: _Survey, memory: Array, evidence: Evidence, exact: Array) -> tuple[Array, Array, Array]:
        """How non-Gaussian the forecast has lately been, the effective size to keep at each place, and the memory."""
        size = len(survey.s)
        memory = _split.remember(memory, survey.scores, survey.informative > 0)
        if self.split is not None:
            return self.split, jnp.full_like(survey.reach, _split.smallest_size(size)), memory
        level = _split.level(memory, size, isinstance(evidence.observation, GaussianObservation), exact)
        return level, _split.affordable_size(level, divide(survey.nearby_score, survey.reach), size), memory

    def _bridge(self, forecast: Forecast, evidence: Evidence, survey: _Survey, kept: Array) -> _Bridged:
        assert forecast.predicted is not None
        anomalies = centre(forecast.members)[1]
        terms = survey.offered[None] * evidence.log_terms(forecast.predicted)
        iterations = sinkhorn_iterations(kept.mean() / len(terms))

        def local(own: tuple, nearby: tuple, reach: Reach) -> tuple[Array, Array, Array]:
            (anomalies, kept), (terms, predicted, informative) = own, nearby
            taper, size = reach.taper[:, 0] * informative, kept[:, 0, 0]
            found = bridge_each(anomalies[:, 0], terms, predicted, taper, size, self.epsilon, iterations)
            return found[0][:, None], found[1][:, None, None], found[2][:, None, None]

        if self.localization is None:
            increments, power, ess = bridge_all(anomalies, terms, kept, self.epsilon, iterations)
        else:
            per_obs = (terms.T, standardise(survey.s, 0).T, survey.informative)
            own, plan = (anomalies.T, kept), len(terms) ** 2
            increments, power, ess = map_places(self.localization, local, own, per_obs, scratch=plan)
            increments = members_first(increments)
        members, predicted = within_domain(forecast.members + increments, evidence)
        return _Bridged(members, *kalman.whitened(predicted, evidence), bend(members, predicted, evidence), power, ess)

    def _kalman_step(self, bridged: _Bridged, survey: _Survey, evidence: Evidence) -> Array:
        """The increments for the power of each observation that the bridge left."""
        precision, innovation = _sites.gaussian_site(evidence.observation, total(bridged.s**2), bridged.innovation)
        root = survey.informative * jnp.sqrt(precision)
        anomalies, s, innovation = centre(bridged.members)[1], root[None] * bridged.s, root * innovation
        if self.localization is None:
            root = jnp.sqrt(1 - bridged.power * survey.offered)
            return kalman.transform(anomalies, root[None] * s, root * innovation)

        def local(own: tuple, nearby: tuple, reach: Reach) -> Array:
            (anomalies, power), (st, innovation, offered) = own, nearby
            # A place's coordinates have the same weights, and so the same power.
            left = 1 - power[:, :, :1] * offered[:, None]
            return transform_patches(anomalies, st, innovation, reach.weights * left)

        per_obs = (s.T, innovation, survey.offered)
        return members_first(map_transforms(self.localization, local, (anomalies.T, bridged.power), per_obs))

    def _inflate(
        self, prior: Array, members: Array, survey: _Survey, innovations: Array, exact: Array, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        """The members after inflation and mixing, and the inflation of each coordinate."""
        size, posterior = len(members), centre(members)[1]
        inflation = self.inflation
        if inflation is None:
            taken = _inflation.variance_taken(prior, members)
            shared = _inflation.shared_shortfall(innovations, survey.spread_evidence, survey.nearby_evidence)
            inflation = _inflation.adaptive_inflation(
                innovations, shared, taken, size, self.localization is not None, exact
            )
        inflation = jnp.where(survey.reach != 0, inflation, 1)
        mixed = rotate(posterior, key, min(1, c.MEMBERS_REDRAWN / size))
        return members + (inflation[None] * mixed - posterior), inflation


def _auto_or_number(filter: HybridBridge, name: str, value: Any) -> Array | None:
    if isinstance(value, str):
        checks.choice(name, value, ("auto",))
    return None if value is None or isinstance(value, str) else checked(filter, name, value)
