"""Global leaves in a localized filter, by the two-stage filter of Friedland (1969).

Left among the members, a global parameter is correlated by chance with every observation, and each takes some of its
variance. So its directions are kept apart. The localized filter gets the members without them, and its gain is applied
to the state's sensitivity to the parameters, which then learn from all the observations at once.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import kalman
from .._base import linalg
from .._base.compute import centre, divide, matmul
from .._problem.evidence import Evidence
from .._problem.problem import Problem
from ..kalman._algebra import trust
from ..kalman._anomalies import basis
from ..localization import Localization
from ._base import AbstractFilter, Analysis, Forecast

_GROSS_ERROR = 6.0
# Nonlinearity leaks into the sensitivity. A cycle is believed to bring at most this many times the usual information.
_MOST_INFORMATION = 3.0


def with_globals(filter: AbstractFilter, problem: Problem) -> AbstractFilter:
    """A prepared filter, wrapped if its localization has global leaves."""
    localization = getattr(filter, "localization", None)
    count = len(localization.global_coordinates) if isinstance(localization, Localization) else 0
    if 3 * count > problem.members:
        raise ValueError(
            f"`state_coords`: {count} global numbers take a member each, so expected at least {3 * count} members."
        )
    return WithGlobals(filter) if count else filter


class WithGlobals(AbstractFilter):
    filter: Any

    @property
    def localization(self) -> Localization:
        return self.filter.localization

    @property
    def split_axis(self) -> int:  # type: ignore[override]
        return self.filter.split_axis

    def init(self, problem: Problem) -> dict[str, Any]:
        return {"filter": self.filter.init(problem), "rates": np.zeros((2, len(self.localization.global_coordinates)))}

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        columns, root = self.localization.global_coordinates, math.sqrt(len(forecast.members) - 1)
        anomalies = centre(forecast.members)[1]
        frame = basis(anomalies[:, columns])
        # A parameter without spread has no direction of its own.
        frame *= (
            (jnp.abs(matmul(frame.T, anomalies[:, columns])) > 1e-4 * jnp.abs(anomalies[:, columns]).max(0)[None])
            .any(1)
            .astype(frame.dtype)[None]
        )
        sensitivity = matmul(frame.T, anomalies)
        rest = forecast.members - matmul(frame, sensitivity)
        transition = forecast.transition
        if transition is not None and transition.centres is not None:
            # Model noise is independent of the parameters, whatever this sample of it says.
            sensitivity = matmul(frame.T, centre(transition.centres)[1]).at[:, columns].set(sensitivity[:, columns])
        predicted = evidence.predict(rest)

        def response(directions: Array) -> Float[Array, "globals obs"]:
            return (
                evidence.whiten(matmul(frame.T, evidence.predict(rest + matmul(frame, directions)) - predicted)) / root
            )

        s, innovation = kalman.whitened(predicted, evidence)
        seen = response(sensitivity)
        absorbed = root * self._gain(centre(rest)[1], s, seen, evidence)
        weighed = seen - response(absorbed)
        innovation *= trust((s**2).sum(0) + (seen**2).sum(0), innovation, _GROSS_ERROR)
        variances = (sensitivity[:, columns] ** 2).sum(0)
        shift, shrink, log_gain, rates = _learn(
            matmul(seen, weighed.T), matmul(weighed, innovation), variances, forecast.memory["rates"]
        )

        inner = dataclasses.replace(forecast, members=rest, predicted=predicted, memory=forecast.memory["filter"])
        analysis = self.filter.update(inner, evidence, key)
        constants = jnp.broadcast_to(centre(rest[:, columns])[0], (len(rest), len(columns)))
        members, frame = _make_room(analysis.members.at[:, columns].set(constants), frame, columns)
        members += matmul(shift[None] / root + matmul(frame, shrink), sensitivity - absorbed)
        memory = {"filter": analysis.memory, "rates": rates}
        return dataclasses.replace(
            analysis, members=members, log_likelihood=analysis.log_likelihood + log_gain, memory=memory
        )

    def _gain(self, anomalies: Array, s: Array, innovations: Float[Array, "globals obs"], evidence: Evidence) -> Array:
        """The local Kalman gain on each row."""

        def local(own: Array, nearby: tuple, taper: Array) -> Array:
            root = jnp.sqrt(taper)

            def shift(innovation: Array) -> Array:
                return kalman.transform_each(own, root[..., None] * nearby[0], root * innovation).mean(1)

            return jax.vmap(shift, 2, 1)(nearby[1])

        return self.localization.map(local, anomalies.T, (s.T, evidence.mask(innovations).T)).T


def _learn(information: Array, score: Array, variances: Array, rates: Array) -> tuple[Array, Array, Array, Array]:
    """For parameters of unit variance: the mean's shift, the root of the covariance, the gain in log-likelihood.

    `rates` regress each cycle's information on the variance. What does not shrink with the variance is a leak.
    """
    own = jnp.maximum(jnp.diagonal(information), 0)
    rates = rates + jnp.stack([own * variances, variances**2])
    usual = (divide(rates[0], rates[1]) * variances).sum()
    belief = jnp.minimum(divide(_MOST_INFORMATION * usual, own.sum()), 1)
    values, vectors = linalg.eigh((information + information.T) / 2)
    precision, pull = 1 + belief**2 * jnp.maximum(values, 0), belief * matmul(score, vectors)
    shrink = matmul(vectors / jnp.sqrt(precision)[None], vectors.T)
    return matmul(vectors, pull / precision), shrink, 0.5 * (pull**2 / precision - jnp.log(precision)).sum(), rates


def _make_room(members: Array, frame: Array, columns: np.ndarray) -> tuple[Array, Array]:
    """Empty as many directions as the frame has: the nearest to it that the members hardly use, after any mixing."""
    anomalies = centre(members)[1]
    unit = divide(anomalies, jnp.sqrt((anomalies**2).sum(0, keepdims=True))).at[:, columns].set(0)
    gram = matmul(unit, unit.T)
    factor = linalg.cholesky(divide(gram, jnp.trace(gram)) + 1e-4 * jnp.eye(len(gram), dtype=gram.dtype))
    used = (frame != 0).any(0)
    for _ in range(2):
        frame = basis(centre(linalg.cholesky_solve(factor, frame.T).T)[1]) * used.astype(frame.dtype)[None]
    kept = anomalies - matmul(frame, matmul(frame.T, anomalies))
    return members - anomalies + kept * jnp.sqrt(divide((anomalies**2).sum(0), (kept**2).sum(0)))[None], frame
