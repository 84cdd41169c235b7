"""The Ensemble Score Filter of Bao, Zhang and Zhang."""

import math
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import kalman
from .._base import memory
from .._base.data import checks
from .._base.kernels.compute import centre, matmul
from .._base.kernels.draws import normal, split
from .._base.manual import See
from .._base.ranges import Range, checked
from .._problem.evidence import Evidence
from .._problem.problem import Problem
from ..localization import Localization
from ._base import AbstractFilter, Analysis, Forecast
from ._local_sums import log_evidence
from ._sited import Sited
from ._stray import rough_strain


class EnSF(AbstractFilter):
    """A reverse diffusion from noise, whose score is the forecast's plus a damped likelihood gradient.

    It differentiates h, depends on the state's units, and is biased: it does
    not converge to the posterior as the ensemble grows.

    Args:
        steps: of pseudo-time. Precise observations need more, or the steps turn unstable.
        batch_size: the forecast members in each sample's score; None for all. With 1, sample m keeps member m.
        eps_alpha: α at pseudo-time 1.
        eps_beta: β² at pseudo-time 0.
        max_score: the score is clipped to ± this.
    """

    _blurs: ClassVar[bool] = True
    _differentiates: ClassVar[bool] = True
    steps: int = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    eps_alpha: Annotated[Array, Range(above=0, at_most=1)]
    eps_beta: Annotated[Array, Range(above=0, at_most=1)]
    max_score: Annotated[Array, Range(above=0)]

    def __init__(
        self,
        *,
        steps: int = 100,
        batch_size: int | None = 1,
        eps_alpha: Any = 0.5,
        eps_beta: Any = 0.025,
        max_score: Any = 1000.0,
    ):
        self.steps = checks.count("steps", steps)
        self.batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        self.eps_alpha = checked(self, "eps_alpha", eps_alpha)
        self.eps_beta = checked(self, "eps_beta", eps_beta)
        self.max_score = checked(self, "max_score", max_score)

    def prepare(self, problem: Problem) -> "EnSF":
        if (self.batch_size or 1) > problem.members:
            raise See.FILTERS.bad_value(
                f"`batch_size`: got {self.batch_size}, expected at most the {problem.members} members."
            )
        if self.batch_size != 1:
            what = f"EnSF's scores for {problem.members:,} members"
            memory.require(8 * problem.members**2, "batch_size", what, "Use `batch_size=1`, or fewer members.")
        return self

    def _prior_mean(self, z: Array, members: Array, alpha: Array, variance: Array, in_batch: Array | None) -> Array:
        """E[member | z] over each sample's mini-batch."""
        if in_batch is None:
            return members
        mean, anomalies = centre(members)
        logits = matmul(z - alpha * mean[None], anomalies.T) - 0.5 * alpha * (anomalies**2).sum(1)[None]
        shares = jax.nn.softmax(jnp.where(in_batch, logits * (alpha / variance), -jnp.inf))
        return mean[None] + matmul(shares, anomalies)

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        members = forecast.members
        size, dtype, dt = len(members), members.dtype, 1 / self.steps
        start_key, batch_key, step_key = split(key, 3)
        in_batch = None
        if self.batch_size != 1:
            # Each sample takes its own member and the next few in a random cyclic order.
            place = jax.random.permutation(batch_key, size)
            in_batch = (place[None] - place[:, None]) % size < (self.batch_size or size)

        def step(z: Array, at: tuple) -> tuple[Array, None]:
            t, key = at
            alpha = 1 - (1 - self.eps_alpha) * t
            variance = self.eps_beta + (1 - self.eps_beta) * t
            decay = -(1 - self.eps_alpha) / alpha
            diffusivity = (1 - self.eps_beta) - 2 * decay * variance
            score = (alpha * self._prior_mean(z, members, alpha, variance, in_batch) - z) / variance
            score = jnp.clip(score + (1 - t) * likelihood_gradient(evidence, z), -self.max_score, self.max_score)
            return z - dt * (decay * z - diffusivity * score) + jnp.sqrt(diffusivity * dt) * normal(
                key, z.shape, dtype
            ), None

        z = centre(normal(start_key, members.shape, dtype))[1]
        times = 1 - jnp.arange(self.steps, dtype=dtype) * dt
        z, _ = jax.lax.scan(step, z / z.std(0, ddof=1, keepdims=True), (times, jax.random.split(step_key, self.steps)))
        strain = rough_strain(forecast, evidence, z, key)
        return Analysis(z, forecast_log_likelihood(forecast, evidence), _strain=strain)


def forecast_log_likelihood(forecast: Forecast, evidence: Evidence, localization: Localization | None = None) -> Array:
    if forecast.predicted is None:
        return jax.nn.logsumexp(evidence.log_likelihood(forecast.members)) - math.log(len(forecast.members))
    return log_evidence(localization, *kalman.whitened(forecast.predicted, evidence), evidence)


def likelihood_gradient(evidence: Evidence, z: Array) -> Array:
    log_likelihood = (
        evidence.gaussian_log_likelihood
        if isinstance(evidence, Sited) and evidence.predicts
        else evidence.log_likelihood
    )
    try:
        return jax.grad(lambda z: log_likelihood(z).sum())(z)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise See.FILTERS.bad_type(
            "EnSF and IEnSF need the gradient of the likelihood: got an observation function that JAX cannot "
            "differentiate. Every other filter is derivative-free."
        ) from error
