"""The iterative Ensemble Score Filter (arXiv:2510.20159), as its authors run it on Lorenz-96."""

from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import kalman
from .._base import memory
from .._base.data import checks
from .._base.kernels import linalg
from .._base.kernels.compute import centre, matmul, where_needed
from .._base.kernels.draws import fold_in, normal
from .._base.ranges import Range, checked
from .._problem.binding import with_fields
from .._problem.evidence import Evidence
from .._problem.problem import Problem
from ..kalman._anomalies import relax
from ..localization import Localization, gaspari_cohn
from ._base import AbstractFilter, Analysis, Forecast
from ._ensf import forecast_log_likelihood, likelihood_gradient
from ._local_sums import without_globals
from ._stray import nearest_in, rough_strain
from ._width import require_width

_EPSILON, _MAX_SCORE, _EIGENVALUE_FLOOR = 1e-3, 1000.0, 1e-4


class IEnSF(AbstractFilter):
    """A reverse diffusion from a Gaussian mixture, whose likelihood score is taken about a reference that it refines.

    It differentiates h, depends on the state's units, and holds dense state × state matrices. The defaults are its
    authors'. Under precise observations their steps can turn unstable: raise `steps` or `blend`, or iterate less.

    Args:
        localization: tapers the ensemble's covariance.
        gamma: each member's Gaussian has this share of the covariance.
        scale: multiplies the anomalies of their means, or of the analysis if `gamma` is 1.
        blend: the share of the likelihood score that uses variances alone. At 1 it costs a third.
        iterations: how often the reference moves halfway to the samples, which are then drawn again.
        steps: of pseudo-time.
        relaxation: takes each coordinate's spread this share of the way back to the forecast's.
    """

    _blurs: ClassVar[bool] = True
    localization: Localization
    gamma: Annotated[Array, Range(above=0, at_most=1)]
    scale: Annotated[Array, Range(above=0)]
    blend: Annotated[Array, Range(at_least=0, at_most=1)]
    iterations: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    relaxation: Annotated[Array, Range(at_least=0, at_most=1)]
    _near: Localization

    def __init__(
        self,
        localization: Localization,
        *,
        gamma: Any = 0.25,
        scale: Any = 0.8,
        blend: Any = 0.3,
        iterations: int = 4,
        steps: int = 200,
        relaxation: Any = 0.3,
    ):
        checks.instance("localization", localization, Localization, "a Localization")
        require_width(localization, "IEnSF")
        self.localization, self._near = localization, localization.among_coordinates()
        self.gamma = checked(self, "gamma", gamma)
        self.scale = checked(self, "scale", scale)
        self.blend = checked(self, "blend", blend)
        self.iterations, self.steps = checks.count("iterations", iterations, 0), checks.count("steps", steps)
        self.relaxation = checked(self, "relaxation", relaxation)

    def prepare(self, problem: Problem) -> "IEnSF":
        what = f"IEnSF's covariances for {problem.state_size:,} coordinates"
        memory.require(32 * problem.state_size**2, "ensemble", what, "Use LETKF or HybridBridge, which form none.")
        return with_fields(self, localization=without_globals(self.localization.prepare(problem), "IEnSF"))

    def _covariance(self, members: Float[Array, "members state"]) -> Float[Array, "state state"]:
        anomalies, size = centre(members)[1], members.shape[1]
        width = self.localization._first_width  # noqa: SLF001
        weights = gaspari_cohn(self._near.distances, width).astype(members.dtype)
        taper = jnp.zeros((size, size), members.dtype).at[jnp.arange(size)[:, None], self._near.indices].max(weights)
        return taper * matmul(anomalies.T, anomalies) / (len(members) - 1)

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        members, dt = forecast.members, 1 / self.steps
        (mean, anomalies), covariance = centre(members), self._covariance(members)
        centres = mean[None] + self.scale * jnp.sqrt(1 - self.gamma**2) * anomalies
        values, vectors = linalg.eigh(covariance)
        widths, variances = self.gamma * jnp.maximum(values, 0)[None], self.gamma * jnp.diagonal(covariance)[None]
        start = centre(normal(key, members.shape, members.dtype))[1]

        def sample(reference: Array, spread: Array, noise_key: PRNGKeyArray) -> Array:
            sizes, axes = (values, vectors) if not self.iterations else linalg.eigh(spread)
            sizes, diagonal = jnp.maximum(sizes, _EIGENVALUE_FLOOR * sizes.mean())[None], jnp.diagonal(spread)[None]

            def step(index: Array, z: Array) -> Array:
                t = 1 - index.astype(z.dtype) * dt
                a, b = 1 - (1 - _EPSILON) * t, _EPSILON + (1 - _EPSILON) * t

                def gain(variance: Array) -> Array:
                    return a * variance / (a**2 * variance + b)

                def full_gain(rows: Array) -> Array:
                    return matmul(matmul(rows, axes) * gain(sizes), axes.T)

                def blended() -> Array:
                    full = full_gain(likelihood_gradient(evidence, reference + full_gain(offset)))
                    return (1 - self.blend) * full + self.blend * apart

                offset = z - a * reference
                apart = gain(variances) * likelihood_gradient(evidence, reference + gain(diagonal) * offset)
                prior = -matmul(matmul(z - a * centres, vectors) / (a**2 * widths + b), vectors.T)
                score = _clipped(_clipped(prior) + _clipped(where_needed(self.blend != 1, blended, apart)))
                decay = -(1 - _EPSILON) / a
                diffusivity = 1 - _EPSILON - 2 * decay * b
                noise = normal(fold_in(noise_key, index), z.shape, z.dtype)
                return z - dt * (decay * z - diffusivity * score) + jnp.sqrt(dt * diffusivity) * noise

            return jax.lax.fori_loop(0, self.steps, step, start / start.std(0, ddof=1, keepdims=True))

        def refine(iteration: Array, carry: tuple) -> tuple:
            z = sample(carry[0], carry[1], fold_in(key, iteration))
            return (carry[0] + z.mean(0, keepdims=True)) / 2, (carry[1] + self._covariance(z)) / 2, z

        z = jax.lax.fori_loop(0, self.iterations + 1, refine, (mean[None], covariance, members))[2]
        z = kalman.inflate(relax(members, z, self.relaxation), jnp.where(self.gamma == 1, self.scale, 1))
        # Its taper allows correlated noise, which a sum over neighbours does not.
        near = None if getattr(evidence.observation, "cov", None) is not None else self.localization
        log_likelihood = forecast_log_likelihood(forecast, evidence, near)
        strain = rough_strain(forecast, evidence, z, key, near, None if near is None else nearest_in(near))
        return Analysis(z, log_likelihood, _strain=strain)


def _clipped(score: Array) -> Array:
    return jnp.clip(score, -_MAX_SCORE, _MAX_SCORE)
