"""The bootstrap particle filter."""

from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import weights
from .._base.kernels import linalg
from .._base.kernels.compute import divide, matmul, where_needed
from .._base.kernels.draws import normal, split
from .._base.layout import Layout
from .._base.manual import See
from .._base.ranges import Range, checked
from .._problem.evidence import Evidence
from .._problem.noise import scale_setting
from .._problem.problem import Problem
from ._base import AbstractFilter, Analysis, Forecast
from ._jumps import check_jumps, jumps_setting, widened


def jitter_setting(value: Any) -> Any:
    if callable(value):
        raise See.FILTERS.bad_type("`jitter`: got a function, expected a number or a PyTree like the state.")
    return scale_setting("jitter", value, zero_allowed=True)


def _narrowed(root: Float[Array, "rank state"], shares: Float[Array, "state"]) -> Float[Array, "rank state"]:
    """A covariance's root, conditioned so that each coordinate keeps at most its share of its spread.

    Scaling the coordinates one by one would do the same if they were independent, and tear them apart if not.
    """
    precision_roots = jnp.sqrt(jnp.maximum(shares, 1e-4) ** -2 - 1)
    left, values, _ = linalg.svd(divide(root * precision_roots[None], jnp.sqrt((root**2).sum(0, keepdims=True))))
    return root - matmul(left * (1 - jax.lax.rsqrt(1 + values**2))[None], matmul(left.T, root))


class ParticleFilter(AbstractFilter):
    """Importance weights with systematic resampling. Its summaries are taken before resampling.

    Args:
        threshold: resample when the effective size falls to this fraction of the members.
        jitter: after resampling, add noise to every copy but the first of each member. The noise has the
            posterior's covariance, scaled by (jitter × B^(−1/(d+4)))². Without model noise you need it.
            One number, or a PyTree like the state. An integer leaf gets none. A leaf that is tied to another one
            gets no more than that allows.
        follow_jumps: widen the forecast toward an observation that no member comes near, as `EnSBF` does.
    """

    weighted: ClassVar[bool] = True
    resamples: ClassVar[bool] = True
    threshold: Annotated[Array, Range(at_least=0, at_most=1)]
    jitter: Annotated[Any, Range(at_least=0, noise=True)]
    follow_jumps: bool = eqx.field(static=True, default=False)

    def __init__(self, *, threshold: Any = 0.5, jitter: Any = 0.0, follow_jumps: bool = False):
        self.follow_jumps = bool(jumps_setting(follow_jumps))
        self.threshold = checked(self, "threshold", threshold)
        self.jitter = jitter_setting(jitter)

    def prepare(self, problem: Problem) -> "ParticleFilter":
        check_jumps(self.follow_jumps, problem.observation)
        return self

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        size, diagnostics = len(forecast.members), {}
        equal = jax.nn.log_softmax(jnp.zeros(size, forecast.members.dtype))
        earlier = equal if forecast.log_weights is None else forecast.log_weights
        log_weights = earlier + evidence.log_likelihood(forecast.members, forecast.predicted)
        # Multiplying by the threshold lets an invalid (NaN) one fail the run.
        log_likelihood = jax.nn.logsumexp(log_weights) + 0 * self.threshold
        if self.follow_jumps:
            forecast, diagnostics["widening"] = widened(forecast, evidence)
            log_weights = earlier + evidence.log_likelihood(forecast.members, forecast.predicted)
        members, log_weights = forecast.members, jax.nn.log_softmax(log_weights)
        ess = weights.effective_size(log_weights)
        if forecast.log_weights is None:
            kept, ancestors = self._resample(members, log_weights, forecast.layout, key)
            return Analysis(kept, log_likelihood, ess=ess, ancestors=ancestors, diagnostics=diagnostics)
        kept, ancestors, kept_weights = where_needed(
            ess <= self.threshold * size,
            lambda: (*self._resample(members, log_weights, forecast.layout, key), equal),
            (members, jnp.arange(size, dtype=jnp.int32), log_weights),
        )
        moments = weights.moments(members, log_weights)
        return Analysis(
            kept,
            log_likelihood,
            ess=ess,
            log_weights=kept_weights,
            moments=moments,
            ancestors=ancestors,
            diagnostics=diagnostics,
        )

    def _resample(self, members: Array, log_weights: Array, layout: Layout, key: PRNGKeyArray) -> tuple[Array, Array]:
        jitter = jnp.where(layout.integers, 0, layout.per_coordinate("jitter", self.jitter))
        size, dimension = members.shape
        index_key, noise_key = split(key)
        ancestors = weights.systematic(log_weights, size, key=index_key)
        copies = members[ancestors]

        def jittered() -> Array:
            # Weights that rest on a few members give a collapsed covariance, so temper them just enough.
            tempered = weights.tempering_power(log_weights, max(size / 20, 1.5)) * log_weights
            shares = jax.nn.softmax(tempered)
            anomalies = members - weights.moments(members, tempered)[0][None]
            root = jnp.sqrt(shares / (1 - (shares**2).sum()).clip(0.5))[:, None] * anomalies
            if dimension < size:
                root = linalg.qr_triangle(root)
            scale = jitter
            if dimension < size and (layout.has_integers or getattr(self.jitter, "shape", None) != ()):
                root, scale = _narrowed(root, jitter / jitter.max()), jnp.where(jitter == 0, 0, jitter.max())
            noise = matmul(normal(noise_key, (size, len(root)), members.dtype), root)
            repeated = jnp.diff(ancestors, prepend=-1) == 0
            return copies + scale[None] * size ** (-1 / (dimension + 4)) * jnp.where(repeated[:, None], noise, 0)

        return where_needed((jitter != 0).any(), jittered, copies), ancestors
