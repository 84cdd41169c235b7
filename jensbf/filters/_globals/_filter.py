"""Global leaves in a localized filter, by the two-stage filter of Friedland (1969).

Left among the members, a global parameter is correlated by chance with every observation, and each takes some of its
variance. So its directions are kept apart. The localized filter gets the members without them, and its gain is applied
to the state's sensitivity to the parameters, which then learn from all the observations at once.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ... import kalman
from ..._base.kernels import linalg
from ..._base.kernels.compute import centre, divide, matmul, where_needed
from ..._base.manual import See
from ..._problem.binding import with_fields
from ..._problem.dynamics import Transition
from ..._problem.evidence import Evidence
from ..._problem.problem import Problem
from ...kalman._algebra import trust
from ...kalman._anomalies import basis
from ...kalman._local import transform_patches
from ...kalman._moments import can_hold
from ...localization import Localization
from ...localization._patches import Reach
from .._base import AbstractFilter, Analysis, Forecast, Step
from .._exact_noise import with_exact_noise
from .._local_sums import map_transforms
from ._sensitivity import beyond, carried, directions, probed, significant, with_sensitivity, with_unrelated_noise

_GROSS_ERROR, _MEMBERS_EACH = 6.0, 3


def with_globals(filter: AbstractFilter, problem: Problem) -> AbstractFilter:
    """A prepared filter, wrapped if its localization has global leaves."""
    localization = getattr(filter, "localization", None)
    count = len(localization.global_coordinates) if isinstance(localization, Localization) else 0
    if _MEMBERS_EACH * count > problem.members:
        raise See.LOCALIZATION.bad_value(
            f"`state_coords`: {count} global numbers take a member each, so expected at least "
            f"{_MEMBERS_EACH * count} members."
        )
    return WithGlobals(filter) if count else filter


class WithGlobals(AbstractFilter):
    _exact_noise: ClassVar[bool] = True
    filter: Any

    @property
    def localization(self) -> Localization:
        return self.filter.localization

    @property
    def split_axis(self) -> int:  # type: ignore[override]
        return self.filter.split_axis

    def init(self, problem: Problem) -> dict[str, Any]:
        return {"filter": self.filter.init(problem)}

    def advance(self, step: Step, members: Array, memory: dict, key: PRNGKeyArray) -> tuple[Array, Transition, dict]:
        columns = self.localization.global_coordinates
        frame = directions(members[:, columns])
        members, transition, own = self.filter.advance(step, members, memory["filter"], key)
        cleared = transition.layout.cleared
        probes = probed(step, transition, frame, key)
        sensitivity = carried(probes, cleared(members), frame, columns)
        members, centres = jax.tree.map(
            lambda each: with_sensitivity(cleared(each), frame, sensitivity, columns), (members, transition.centres)
        )
        if centres is None or not can_hold(*members.shape):
            members = with_unrelated_noise(probes, members, frame, columns)
        if centres is None:
            fresh = beyond(frame, members[:, columns])
            members = with_sensitivity(members, fresh, significant(fresh, members, columns), columns)
        elif not can_hold(*members.shape):
            # The parameters' own noise has not acted on the field yet.
            fresh = beyond(jnp.hstack([frame, beyond(frame, centres[:, columns])]), members[:, columns])
            centres = with_sensitivity(centres, fresh, jnp.zeros_like(sensitivity), columns)
        transition = with_fields(transition, centres=centres)
        return with_exact_noise(members, transition), transition, {"filter": own}

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        columns, root = self.localization.global_coordinates, math.sqrt(len(forecast.members) - 1)
        frame, transition = directions(forecast.members[:, columns]), forecast.transition
        if transition is not None and len(frame) >= 2 * _MEMBERS_EACH * len(columns):
            # The field has answered to the parameters' last values, which their noise has since moved.
            frame = jnp.hstack([frame, beyond(frame, transition.previous[:, columns])])
        sensitivity = matmul(frame.T, centre(forecast.members)[1])
        rest = forecast.members - matmul(frame, sensitivity)
        if transition is not None and transition.centres is not None and not can_hold(*rest.shape):
            # Model noise is independent of the parameters, whatever this sample of it says.
            sensitivity = matmul(frame.T, centre(transition.centres)[1]).at[:, columns].set(sensitivity[:, columns])
        predicted = evidence.predict(rest)

        def response(moves: Array) -> Float[Array, "globals obs"]:
            return evidence.whiten(matmul(frame.T, evidence.predict(rest + matmul(frame, moves)) - predicted)) / root

        s, innovation = kalman.whitened(predicted, evidence)
        seen = response(sensitivity)
        absorbed = root * self._gain(centre(rest)[1], s, seen, evidence)
        weighed = seen - response(absorbed)
        innovation *= trust((s**2).sum(0) + (seen**2).sum(0), innovation, _GROSS_ERROR)
        shift, shrink, log_cost = _learn(matmul(seen, weighed.T), matmul(weighed, innovation))

        # The parameters move first, so that the local filter does not take their error for a gross one.
        rest += matmul(shift[None] / root, sensitivity)
        inner = {"members": rest, "predicted": evidence.predict(rest), "memory": forecast.memory["filter"]}
        analysis = self.filter.update(dataclasses.replace(forecast, **inner), evidence, key)
        constants = jnp.broadcast_to(centre(rest[:, columns])[0], (len(rest), len(columns)))
        members, frame = _make_room(analysis.members.at[:, columns].set(constants), frame, columns)
        return dataclasses.replace(
            analysis,
            members=members + matmul(matmul(frame, shrink), sensitivity - absorbed),
            log_likelihood=analysis.log_likelihood - log_cost,
            memory={"filter": analysis.memory},
        )

    def _gain(self, anomalies: Array, s: Array, innovations: Float[Array, "globals obs"], evidence: Evidence) -> Array:
        """The local Kalman gain on each row. They come in sets of one for each parameter. A set of zeros is skipped."""

        def local(own: Array, nearby: tuple, reach: Reach) -> Array:
            def shift(innovation: Array) -> Array:
                return transform_patches(own, nearby[0], innovation, reach.weights).mean(3)

            return jax.vmap(shift, 2, 3)(nearby[1])

        def of_set(rows: Array) -> Array:
            none = jnp.zeros((len(rows), anomalies.shape[1]), rows.dtype)
            return where_needed(
                (rows != 0).any(), lambda: map_transforms(self.localization, local, anomalies.T, (s.T, rows.T)).T, none
            )

        sets = evidence.mask(innovations).reshape(-1, len(self.localization.global_coordinates), s.shape[1])
        return jax.lax.map(of_set, sets).reshape(len(innovations), -1)


def _learn(information: Array, score: Array) -> tuple[Array, Array, Array]:
    """For parameters of unit variance: the mean's shift, the root of the covariance, their cost in log-likelihood."""
    values, vectors = linalg.eigh((information + information.T) / 2)
    precision = 1 + jnp.maximum(values, 0)
    shift = matmul(score, vectors) / precision
    shrink = matmul(vectors / jnp.sqrt(precision)[None], vectors.T)
    return matmul(vectors, shift), shrink, 0.5 * (shift**2 + jnp.log(precision)).sum()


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
