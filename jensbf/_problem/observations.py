"""How an observation depends on the state."""

import abc
import math
from collections.abc import Callable
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.data.host import host_array
from .._base.kernels.draws import normal
from .._base.manual import See
from .._base.ranges import Range, checked
from .amounts import VaryingGaussian
from .bounds import interval
from .noise import Level, at_cycle, labels_of, scale_setting, std_or_cov
from .pointwise import AbstractPointwiseObservation


def _period_setting(period: Any) -> Array | None:
    """Infinite for a component that is no angle."""
    if period is None:
        return None
    if checks.is_traced(period):
        return jnp.asarray(
            [jnp.inf if each is None else each for each in period] if isinstance(period, list | tuple) else period,
            float,
        )
    values = host_array("period", period).astype(float)
    if (values <= 0).any():
        raise See.NOISE.bad_value(f"`period`: got {period}, expected positive numbers, or None for what is no angle.")
    return jnp.asarray(np.where(np.isnan(values), np.inf, values), float)


def _limits_setting(limits: Any) -> tuple | None:
    if not isinstance(limits, tuple | list):
        return None if limits is None else interval("limits", limits)
    fixed = interval("limits", tuple(None if callable(end) else end for end in limits))
    return tuple(
        checks.function("limits", end) if callable(end) else own for end, own in zip(limits, fixed, strict=True)
    )


class AbstractAdditiveObservation(eqx.Module):
    """y = h(x) + std × z, where the components of z are independent with mean 0 and variance 1.

    Subclass it for a noise law of your own: declare the fields `h` and `std`, and write the two methods.
    The Kalman-type filters use `std` alone; the others use the density.
    """

    h: eqx.AbstractVar[Callable]

    @abc.abstractmethod
    def log_density(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The normalised log-density of z, element by element."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
        """Independent draws of z."""

    def _levels(self, inputs: tuple) -> tuple[Level, Level]:
        return self.std, None  # type: ignore[attr-defined]

    @property
    def _tail_width(self) -> Array | float:
        """A factor on `std` that leaves at most about 2% of the noise beyond three of it."""
        return 1.0


class GaussianObservation(AbstractAdditiveObservation):
    """y = h(x) + Gaussian noise.

    Args:
        h: `h(x) -> y` for one member.
        std: the noise's standard deviation, a positive number or one for each component.
        cov: in place of `std`, its covariance over the flattened observation.
        period: of components that are angles, such as 360: one number, or one for each with None for the others.
        relative: the variance is `std`² + (`relative` × h(x))². `std` may then be 0 or left out.
        limits: the sensor's range (low, high), with None for an open end. A reading at a limit means "at or beyond it".

    Each level and each limit may be a function of the cycle's inputs.
    """

    h: Callable
    std: Annotated[Level, Range(above=0, noise=True)]
    cov: Annotated[Level, Range(covariance=True, noise=True)]
    period: Array | None = None
    relative: Annotated[Level, Range(at_least=0, noise=True)] = None
    limits: tuple[Level, Level] | None = None
    _labels: tuple = eqx.field(static=True, repr=False, default=(), init=False)

    def __init__(
        self,
        h: Callable,
        *,
        std: Any = None,
        cov: Any = None,
        period: Any = None,
        relative: Any = None,
        limits: Any = None,
    ):
        self.h, self.period = checks.function("h", h), _period_setting(period)
        self._labels = labels_of(std=std, cov=cov, period=period, relative=relative)
        self.relative = None if relative is None else scale_setting("relative", relative, zero_allowed=True)
        self.limits = _limits_setting(limits)
        if (relative is not None or limits is not None) and (cov is not None or period is not None):
            raise See.NOISE.bad_value(
                "`relative` and `limits` need independent components that are no angles: got `cov` or `period`."
            )
        std = 0.0 if std is None and relative is not None else std
        self.std, self.cov = std_or_cov(std, cov, zero_allowed=relative is not None)
        known = relative is not None and not (callable(std) or callable(relative) or checks.is_traced((std, relative)))
        if known and not np.any(np.asarray(self.std)) and not np.any(np.asarray(self.relative)):
            raise See.NOISE.bad_value("Got 0 for both `std` and `relative`, expected some noise.")

    def log_density(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -0.5 * (z**2 + math.log(2 * math.pi))

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
        return normal(key, shape, dtype)

    def _levels(self, inputs: tuple) -> tuple[Level, Level]:
        return self.std, self.cov


class LaplaceObservation(AbstractAdditiveObservation):
    """y = h(x) + independent Laplace noise of standard deviation `std` (√2 times the Laplace scale).

    Args:
        h: `h(x) -> y`, the predicted observation for one member.
        std: a positive number, one for each component, or a function of the cycle's inputs.
        period: of components that are angles, as in `GaussianObservation`.
    """

    h: Callable
    std: Annotated[Level, Range(above=0, noise=True)]
    period: Array | None = None
    _labels: tuple = eqx.field(static=True, repr=False, default=(), init=False)

    def __init__(self, h: Callable, *, std: Any, period: Any = None):
        self.period, self._labels = _period_setting(period), labels_of(std=std, period=period)
        self.h = checks.function("h", h)
        self.std = scale_setting("std", std, zero_allowed=False)

    def log_density(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -math.sqrt(2) * jnp.abs(z) - 0.5 * math.log(2)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
        return jax.random.laplace(key, shape, dtype) / math.sqrt(2)


class StudentTObservation(AbstractAdditiveObservation):
    """y = h(x) + `scale` × independent Student-t noise with `df` degrees of freedom.

    Below 2.5 degrees of freedom the variance is huge or infinite, and the Kalman-type filters take it
    to be 2 × df × scale². The density is exact for every `df`.

    Args:
        h: `h(x) -> y`, the predicted observation for one member.
        scale: a positive number, one for each component, or a function of the cycle's inputs.
        df: the degrees of freedom. Small values give heavy tails.
        period: of components that are angles, as in `GaussianObservation`.
    """

    h: Callable
    scale: Annotated[Level, Range(above=0, noise=True)]
    df: Annotated[Array, Range(above=0)]
    period: Array | None = None
    _labels: tuple = eqx.field(static=True, repr=False, default=(), init=False)

    def __init__(self, h: Callable, *, scale: Any, df: Any, period: Any = None):
        self.period, self._labels = _period_setting(period), labels_of(scale=scale, period=period)
        self.h = checks.function("h", h)
        self.scale = scale_setting("scale", scale, zero_allowed=False)
        self.df = checked(self, "df", df)

    @property
    def _std_per_scale(self) -> Array:
        return jnp.sqrt(self.df / jnp.maximum(self.df - 2, 0.5))

    @property
    def _tail_width(self) -> Array:
        return jnp.maximum(2.5 / self.df, 1) ** 2

    def log_density(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        df, gammaln = self.df, jax.scipy.special.gammaln
        # The two log-gammas cancel when df is large, where their difference has a short series.
        exact = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(df / 2)
        series = -1 / (4 * df) + 1 / (24 * df**3) - 1 / (20 * df**5) + 17 / (112 * df**7)
        constant = jnp.where(df < 20, exact, series) - 0.5 * math.log(2 * math.pi) + jnp.log(self._std_per_scale)
        return constant - (df + 1) / 2 * jnp.log1p((z * self._std_per_scale) ** 2 / df)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
        return jax.random.t(key, self.df, shape, dtype) / self._std_per_scale

    def _levels(self, inputs: tuple) -> tuple[Level, Level]:
        return at_cycle("scale", self.scale, inputs, zero_allowed=False) * self._std_per_scale, None


class Likelihood(eqx.Module):
    """Any likelihood, for the filters that need only weights.

    Args:
        log_prob: `log_prob(y, x) -> scalar` for one member. Missing components reach it as NaN.
        per_component: `log_prob` returns one independent term for each component of y instead, and the
            missing ones are left out for you.
        sample: `sample(x, key) -> y`. Only `simulate` and `predict` use it.
    """

    log_prob: Callable
    per_component: bool = eqx.field(static=True)
    sample: Callable | None

    def __init__(self, log_prob: Callable, *, per_component: bool = False, sample: Callable | None = None):
        self.log_prob = checks.function("log_prob", log_prob)
        self.per_component = bool(per_component)
        self.sample = None if sample is None else checks.function("sample", sample)


Observation = AbstractAdditiveObservation | AbstractPointwiseObservation | Likelihood


def by_its_law(observation: Observation) -> Observation:
    """Gaussian noise that depends on the state, or is cut off, is not additive."""
    if not isinstance(observation, GaussianObservation) or (
        observation.relative is None and observation.limits is None
    ):
        return observation
    return VaryingGaussian(observation.h, observation.std, observation.relative, *(observation.limits or (None, None)))


def require_predictions(observation: Observation, user: str, *, independent: bool = False) -> None:
    """Refuse an observation that `user` cannot handle, and say who can."""
    if isinstance(observation, Likelihood):
        raise See.FILTERS.bad_type(
            f"{user} needs predicted observations h(x): got Likelihood, expected GaussianObservation or another type "
            "with an `h`. PointwiseObservation takes any noise law, and EnSBF and ParticleFilter any Likelihood."
        )
    cov = getattr(observation, "cov", None)
    if not independent or cov is None:
        return
    if callable(cov) or checks.is_traced(cov) or np.count_nonzero(cov) > len(cov):
        raise See.FILTERS.bad_value(
            f"{user} needs noise that is independent per component: got `cov=`, expected `std=`. "
            "EnSBF, EnKF, ETKF, ParticleFilter and the global HybridBridge take correlated noise."
        )
