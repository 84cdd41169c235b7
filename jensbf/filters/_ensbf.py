"""The Ensemble Schrödinger Bridge filter (the paper's Algorithm 2)."""

import dataclasses
import math
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import weights
from .._base.data import checks
from .._base.doubts import Strain
from .._base.kernels.draws import split
from .._base.manual import See
from .._base.ranges import Range, checked
from .._problem.evidence import Evidence
from .._problem.observations import require_predictions
from .._problem.problem import Problem
from ..bridge._point import PointBridge, Word
from ._base import AbstractFilter, Analysis, Forecast
from ._jumps import check_jumps, follows, jumps_setting, widened
from ._proposal import OptimalProposal, Proposal, Proposed, propose
from ._shaped import Weighed, first_memory, shaped_analysis
from ._stray import stray_strain


class EnSBF(AbstractFilter):
    """Weight the forecast by the likelihood, then draw the posterior with a Schrödinger bridge.

    `EnSBF(diffusion=1.0, sampler="euler")` is the filter as published.

    Args:
        steps: of artificial time. The last one adds noise of standard deviation `diffusion / √steps`.
        diffusion: "auto" shapes it by the weighted covariance, blurs only as far as copies need parting, and takes a
            sharp likelihood in stages; `diagnostics` then has "stages" and "blur". Otherwise a number, or one for each
            coordinate or leaf, in the state's units, for one bridge. A coordinate with 0, and an integer leaf, is
            resampled without blur.
        sampler: "euler" takes every step; "exact" draws the state before the last step from its known law.
        start: "origin", "mean" or a point. It shifts the paths, and provably not where they end.
        temperature: the paper's β, which divides the likelihood and the bridge terms. Euler only.
        likelihood_temperature: divides the log-likelihood alone.
        clip: raise each log-weight of the drift to within this of the largest. Euler only.
        samples: the number of posterior samples. Summaries use all; the forecast keeps its size.
        proposal: "optimal" or a `Proposal`, to draw the weighted members with y in view (EnSBF-I).
        follow_jumps: widen the forecast toward an observation that no member comes near, and report the factor in
            `diagnostics["widening"]`. None does so with the automatic diffusion, under Gaussian noise, for up to ten
            observed components and over twice as many members as coordinates. The log-likelihood is that of the
            forecast as it was.
    """

    resamples: ClassVar[bool] = True
    steps: int = eqx.field(static=True)
    diffusion: Annotated[Any, Range(at_least=0, noise=True)]
    sampler: str = eqx.field(static=True)
    start: Any
    temperature: Annotated[Array | None, Range(above=0)]
    likelihood_temperature: Annotated[Array, Range(above=0)]
    clip: Annotated[Array | None, Range(above=0)]
    samples: int | None = eqx.field(static=True)
    proposal: Proposal | OptimalProposal | None
    follow_jumps: bool | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        *,
        steps: int = 100,
        diffusion: Any = "auto",
        sampler: str = "exact",
        start: Any = "origin",
        temperature: Any = None,
        likelihood_temperature: Any = 1.0,
        clip: Any = None,
        samples: int | None = None,
        proposal: Any = None,
        follow_jumps: bool | None = None,
    ):
        bridge = PointBridge(steps, sampler, diffusion, start, temperature, clip)
        self.steps, self.sampler, self.diffusion = bridge.steps, bridge.sampler, bridge.diffusion
        self.start, self.temperature, self.clip = bridge.start, bridge.temperature, bridge.clip
        self.likelihood_temperature = checked(self, "likelihood_temperature", likelihood_temperature)
        self.samples = None if samples is None else checks.count("samples", samples, 2)
        if isinstance(proposal, str):
            checks.choice("proposal", proposal, ("optimal",))
            proposal = OptimalProposal()
        checks.instance("proposal", proposal, (Proposal, OptimalProposal, type(None)), '"optimal" or a Proposal')
        self.proposal, self.follow_jumps = proposal, jumps_setting(follow_jumps)
        if follow_jumps and proposal is not None:
            raise See.FILTERS.bad_value(
                "A proposal redraws the forecast that `follow_jumps` widens: expected at most one of them."
            )

    @property
    def stratified(self) -> bool:
        """It about halves the error of the log-likelihood. The Euler form stays as published."""
        return self.sampler == "exact"

    def prepare(self, problem: Problem) -> "EnSBF":
        if isinstance(self.proposal, OptimalProposal):
            require_predictions(problem.observation, "The optimal proposal")
        check_jumps(self.follow_jumps, problem.observation)
        return self

    @property
    def _automatic(self) -> bool:
        return isinstance(self.diffusion, Word)

    @property
    def _exact_noise(self) -> bool:
        return self._automatic and self.sampler == "exact" and self.proposal is None

    def init(self, problem: Problem) -> dict[str, Any] | None:
        return first_memory(problem) if self._automatic else None

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        bridge = PointBridge(self.steps, self.sampler, self.diffusion, self.start, self.temperature, self.clip)
        proposed = None
        if self.proposal is not None:
            if forecast.transition is None:
                raise See.FILTERS.bad_value(
                    "A proposal redraws the forecast, so it needs the dynamics: use `assimilate`."
                )
            key, proposal_key = split(key)
            proposed = propose(self.proposal, forecast.transition, evidence, proposal_key)

        weighed, diagnostics = _weighed(forecast, evidence, proposed), {}
        log_evidence = jax.nn.logsumexp(weighed.log_weights(1)) - math.log(len(weighed.members))
        if follows(self.follow_jumps, forecast, evidence, self._automatic and self.proposal is None):
            forecast, diagnostics["widening"] = widened(forecast, evidence)
            weighed = _weighed(forecast, evidence, None)
        if not self._automatic:
            analysis = self._in_one_bridge(bridge, weighed, forecast, key, log_evidence, diagnostics)
            stray = stray_strain(forecast, evidence, analysis.members)
            return dataclasses.replace(analysis, _strain=Strain.none(stray.dtype)._replace(stray=stray))

        # Stages through a widened forecast, or a tempered likelihood, give the evidence of another model.
        temperature = self.likelihood_temperature * (1 if self.temperature is None else self.temperature)
        as_stated = (temperature == 1) & (diagnostics.get("widening", 1) == 1)
        analysis = shaped_analysis(bridge, weighed, forecast, evidence, temperature, self.samples, key)
        return dataclasses.replace(
            analysis,
            log_likelihood=jnp.where(as_stated, analysis.log_likelihood, log_evidence),
            diagnostics=diagnostics | analysis.diagnostics,
        )

    def _in_one_bridge(
        self,
        bridge: PointBridge,
        weighed: Weighed,
        forecast: Forecast,
        key: PRNGKeyArray,
        log_evidence: Array,
        diagnostics: dict[str, Array],
    ) -> Analysis:
        """The paper's analysis, with the diffusion that was given."""
        log_weights = weighed.log_weights(self.likelihood_temperature)
        size, moments = len(log_weights), None
        samples = self.samples or size
        if samples != size:
            key, order_key = split(key)
        posterior, ancestors = bridge.run(
            weighed.members, log_weights, samples, key, forecast.layout, mesh=forecast.mesh
        )
        if samples != size:
            # The first rows go on to the next cycle, so they must be a fair draw.
            order = jax.random.permutation(order_key, samples)
            posterior, ancestors = posterior[order], ancestors[order]
            moments = weights.moments(posterior)
        return Analysis(
            posterior,
            log_evidence,
            ess=weights.effective_size(log_weights if self.temperature is None else log_weights / self.temperature),
            moments=moments,
            ancestors=ancestors,
            diagnostics=diagnostics,
        )


def _weighed(forecast: Forecast, evidence: Evidence, proposed: Proposed | None) -> Weighed:
    if proposed is None:
        return Weighed(forecast.members, evidence.log_likelihood(forecast.members, forecast.predicted), None)
    members, log_ratio = proposed
    return Weighed(members, evidence.log_likelihood(members), log_ratio)
