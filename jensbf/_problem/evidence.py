"""One cycle's observation, as a filter sees it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._base.layout import Layout
from .._base.tracing.user_functions import call_for_array
from .angles import unwrap, whole_turns
from .noise import Noise
from .observations import (
    AbstractAdditiveObservation,
    GaussianObservation,
    LaplaceObservation,
    Likelihood,
    Observation,
    StudentTObservation,
)
from .pointwise import AbstractPointwiseObservation, Law


def observation_noise(observation: Any, y: Array, inputs: tuple, observed: Array | None = None) -> Noise:
    std, cov = observation._levels(inputs)
    return Noise.resolve(std, cov, Layout.of_state(y), inputs, zero_allowed=False, kept=observed)


def observation_period(observation: Observation, y: Array) -> Float[Array, "obs"] | None:
    # A field of that name on a user's own class may mean anything.
    if not isinstance(observation, GaussianObservation | LaplaceObservation | StudentTObservation):
        return None
    return None if observation.period is None else Layout.of_state(y).per_coordinate("period", observation.period)


def is_separable(observation: Observation) -> bool:
    """Whether each reading has its own law on the real line."""
    if isinstance(observation, Likelihood):
        return False
    return getattr(observation, "cov", None) is None and getattr(observation, "period", None) is None


class Evidence(eqx.Module):
    """The observation model bound to one cycle's data and inputs, working on flat arrays.

    Missing components are 0 in everything it returns, so they drop out of sums and products.

    Attributes:
        y: the flattened observation.
        observed: which of its components are present.
        observation: the noise law. An additive one has `log_density(z)` and `draw(key, shape, dtype)`.
        as_given: the observation in its own shape, with its NaNs.
    """

    y: Float[Array, "obs"]
    observed: Bool[Array, "obs"]
    observation: Any
    as_given: Array
    _inputs: tuple
    _noise: Noise | None
    _period: Float[Array, "obs"] | None
    _layout: Layout

    def __init__(self, observation: Observation, y: Array, inputs: tuple, layout: Layout):
        self.observed = ~jnp.isnan(y).ravel()
        self.y = jnp.where(self.observed, y.ravel(), 0)
        self.observation, self.as_given, self._inputs, self._layout = observation, y, inputs, layout
        additive = isinstance(observation, AbstractAdditiveObservation)
        self._noise = observation_noise(observation, y, inputs, self.observed) if additive else None
        self._period = observation_period(observation, y)

    @property
    def predicts(self) -> bool:
        """Whether there is an h."""
        return not isinstance(self.observation, Likelihood)

    @property
    def law(self) -> Law | None:
        """Of a pointwise observation."""
        pointwise = isinstance(self.observation, AbstractPointwiseObservation)
        return self.observation._law(self.as_given, self._inputs) if pointwise else None

    def predict(self, members: Float[Array, "members state"]) -> Float[Array, "members obs"]:
        """h of every member. Angles are unwrapped to lie together, with their mean within half a turn of y."""
        predicted = jax.vmap(lambda x: call_for_array("h", self.observation.h, None, x, inputs=self._inputs))(
            self._layout.unflatten(members)
        )
        predicted = predicted.reshape(len(members), -1).astype(members.dtype)
        if self._period is not None:
            predicted = unwrap(predicted, self._period, self.y)
        return self.mask(predicted)

    def whiten(self, differences: Float[Array, "rows obs"]) -> Float[Array, "rows obs"]:
        """Differences between observations, in units in which the noise is independent with variance 1."""
        assert self._noise is not None
        return self._noise.whiten(differences)

    def log_terms(self, predicted: Float[Array, "members obs"]) -> Float[Array, "members obs"]:
        """The log-density of each whitened residual, which is the likelihood up to a shared constant."""
        if (law := self.law) is not None:
            return self.mask(law.log_prob(self.y[None], predicted))
        residuals = self.y[None] - predicted
        if self._period is not None:
            residuals = residuals - whole_turns(residuals, self._period)
        return self.mask(self.observation.log_density(self.whiten(residuals)))

    def log_densities(self, predicted: Float[Array, "members obs"]) -> Float[Array, "members obs"]:
        """Of independent components, each with its constants."""
        terms = self.log_terms(predicted)
        return terms if self._noise is None else terms - jnp.log(self._noise.std)[None]

    def log_likelihood(
        self, members: Float[Array, "members state"], predicted: Float[Array, "members obs"] | None = None
    ) -> Float[Array, "members"]:
        """log p(y | member) with its constants. Pass `predicted` if h is already known."""
        if not self.predicts:
            return self.own_terms(members).sum(1)
        total = self.log_terms(self.predict(members) if predicted is None else predicted).sum(1)
        return total if self._noise is None else total - self._noise.log_determinant()

    def own_terms(self, members: Float[Array, "members state"]) -> Float[Array, "members terms"]:
        """Of a `Likelihood`: one for each component, or one in all."""
        separate = self.observation.per_component
        y = self.y.reshape(self.as_given.shape) if separate else self.as_given
        terms = jax.vmap(
            lambda x: call_for_array(
                "log_prob", self.observation.log_prob, y.shape if separate else (), y, x, inputs=self._inputs
            )
        )(self._layout.unflatten(members)).astype(members.dtype)
        return self.mask(terms.reshape(len(members), -1)) if separate else terms[:, None]

    @property
    def std(self) -> Float[Array, "obs"] | None:
        """The noise's standard deviations, 1 where y is missing. None unless the noise is additive."""
        return None if self._noise is None else self._noise.std

    def log_scale(self) -> Float[Array, ""]:
        """Half the log-determinant of the present components' noise covariance."""
        assert self._noise is not None
        return self._noise.log_determinant()

    def mask(self, values: Float[Array, "rows obs"]) -> Float[Array, "rows obs"]:
        """`values`, with 0 in the missing components."""
        return jnp.where(self.observed[None], values, 0)


def draw_observations(
    observation: Observation, members: PyTree, inputs: tuple, keys: PRNGKeyArray, dtype: Any
) -> Array:
    """One noisy observation of each member, or of one state if there is one key."""

    def draw(x: PyTree, key: PRNGKeyArray) -> Array:
        if isinstance(observation, Likelihood):
            assert observation.sample is not None
            return call_for_array("sample", observation.sample, None, x, key, inputs=inputs).astype(dtype)
        clean = call_for_array("h", observation.h, None, x, inputs=inputs).astype(dtype)
        if isinstance(observation, AbstractPointwiseObservation):
            return observation._law(clean, inputs).draw(key, clean.reshape(1, -1)).reshape(clean.shape)
        noise = observation_noise(observation, clean, inputs).colour(observation.draw(key, (1, clean.size), dtype))
        return clean + noise.reshape(clean.shape)

    return jax.vmap(draw)(members, keys) if keys.ndim else draw(members, keys)
