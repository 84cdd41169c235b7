"""The Ensemble Schrödinger Bridge filter (the paper's Algorithm 2)."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import kalman, weights
from .._base import checks
from .._base.compute import divide
from .._base.draws import split
from .._problem.evidence import Evidence
from .._problem.observations import Likelihood, require_additive
from .._problem.problem import Problem
from ..bridge._diffusion import FEW_COORDINATES
from ..bridge._point import PointBridge, Word
from ._base import AbstractFilter, Analysis, Forecast
from ._jumps import check_jumps, follows, jumps_setting, widened
from ._proposal import OptimalProposal, Proposal, propose

_ERROR_MEMORY, _WILD = 0.9, 10.0


class EnSBF(AbstractFilter):
    """Weight the forecast by the likelihood, then draw the posterior with a Schrödinger bridge.

    `EnSBF(diffusion=1.0, sampler="euler")` is the filter as published.

    Args:
        steps: of artificial time. The last one adds noise of standard deviation `diffusion / √steps`.
        diffusion: a number, or one for each coordinate or leaf, in the state's units; or "auto" to set it from the
            ensemble and, beyond ten coordinates, the innovations. A coordinate with 0, and an integer leaf, is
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
            observed components. The log-likelihood is that of the forecast as it was.
    """

    resamples: ClassVar[bool] = True
    steps: int = eqx.field(static=True)
    diffusion: Any
    sampler: str = eqx.field(static=True)
    start: Any
    temperature: Array | None
    likelihood_temperature: Array
    clip: Array | None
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
        self.likelihood_temperature = checks.number("likelihood_temperature", likelihood_temperature, above=0)
        self.samples = None if samples is None else checks.count("samples", samples, 2)
        if isinstance(proposal, str):
            checks.choice("proposal", proposal, ("optimal",))
            proposal = OptimalProposal()
        checks.instance("proposal", proposal, (Proposal, OptimalProposal, type(None)), '"optimal" or a Proposal')
        self.proposal, self.follow_jumps = proposal, jumps_setting(follow_jumps)
        if follow_jumps and proposal is not None:
            raise ValueError(
                "A proposal redraws the forecast that `follow_jumps` widens: expected at most one of them."
            )

    @property
    def stratified(self) -> bool:
        """It about halves the error of the log-likelihood. The Euler form stays as published."""
        return self.sampler == "exact"

    def prepare(self, problem: Problem) -> "EnSBF":
        if isinstance(self.proposal, OptimalProposal):
            require_additive(problem.observation, "The optimal proposal")
        check_jumps(self.follow_jumps, problem.observation)
        return self

    def init(self, problem: Problem) -> dict[str, Any] | None:
        steered = problem.state_size > FEW_COORDINATES and not isinstance(problem.observation, Likelihood)
        return {"error": np.zeros(3)} if steered and isinstance(self.diffusion, Word) else None

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        members, predicted = forecast.members, forecast.predicted
        log_ratio: Array | float = 0.0
        if self.proposal is not None:
            if forecast.transition is None:
                raise ValueError("A proposal redraws the forecast, so it needs the dynamics: use `assimilate`.")
            key, proposal_key = split(key)
            members, log_ratio = propose(self.proposal, forecast.transition, evidence, proposal_key)
            predicted = None
        log_likelihood = evidence.log_likelihood(members, predicted)
        log_evidence = jax.nn.logsumexp(log_likelihood + log_ratio) - math.log(len(members))
        diagnostics, memory, shortfall, collapsed = {}, None, None, None
        if follows(self.follow_jumps, evidence, isinstance(self.diffusion, Word) and self.proposal is None):
            forecast, diagnostics["widening"] = widened(forecast, evidence)
            members, log_likelihood = forecast.members, evidence.log_likelihood(forecast.members, forecast.predicted)
        if forecast.memory is not None:
            shortfall, collapsed, memory = _shortfall(forecast, evidence)
            diagnostics["shortfall"] = shortfall
        log_weights = log_likelihood / self.likelihood_temperature + log_ratio

        bridge = PointBridge(self.steps, self.sampler, self.diffusion, self.start, self.temperature, self.clip)
        size, moments = len(members), None
        samples = self.samples or size
        if samples != size:
            key, order_key = split(key)
        posterior, ancestors = bridge.run(
            members, log_weights, samples, key, forecast.layout, mesh=forecast.mesh, shortfall=shortfall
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
            memory=memory,
            collapsed=collapsed,
            ancestors=ancestors,
            diagnostics=diagnostics,
        )


def _shortfall(forecast: Forecast, evidence: Evidence) -> tuple[Array, Array, dict[str, Array]]:
    """The forecast's recent squared error over its variance, at least 1; whether it is far too large; the memory."""
    s, innovation = kalman.whitened(forecast.predicted, evidence)
    each_variance, present = (s**2).sum(0), evidence.observed.astype(s.dtype)
    # One wild reading must not steer.
    each_error = jnp.minimum(innovation**2, _WILD**2 * (1 + each_variance)) - present
    now = jnp.stack([each_error, each_variance, present]).sum(1)
    _, variance, count = now
    sums = _ERROR_MEMORY * forecast.memory["error"] + now
    errors, variances, counts = sums
    # Twice as much again, beyond four standard errors, and over enough cycles that no single one decides.
    far = (errors > 3 * variances + 4 * jnp.sqrt(2 * counts)) & (counts > 6 * count)
    return jnp.maximum(divide(count * errors / counts, variance), 1), far, {"error": sums}
