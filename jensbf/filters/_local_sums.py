"""Sums over the observations near each place."""

import functools
import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import kalman
from .._base.kernels.compute import matmul
from .._problem.evidence import Evidence
from ..kalman._algebra import last_given_others
from ..kalman._propagation import Cavity, Others, cavities
from ..localization import Localization
from ..localization._fixed import needs_local_likelihood


def tapered_sums(
    localization: Localization | None, values: Float[Array, "obs columns"]
) -> Float[Array, "places columns"]:
    """Without a localization there is one place."""
    if localization is None:
        return values.sum(0, keepdims=True)
    return localization.map(lambda _, nearby, taper: matmul(taper[:, None], nearby)[:, 0], None, values, trim=True)


def log_evidence(
    localization: Localization | None,
    s: Float[Array, "members obs"],
    innovation: Float[Array, "obs"],
    evidence: Evidence,
) -> Float[Array, ""]:
    """The Gaussian predictive log-density of y.

    Where members are few, their covariance among many observations is mostly chance. Each is then predicted from its
    nearest earlier neighbours by a local analysis, and the terms are summed (Vecchia 1988).
    """
    if localization is None or not needs_local_likelihood(s.shape[1], len(s), len(localization.indices)):
        return kalman.log_evidence(s, innovation, evidence)

    def local(own: tuple, nearby: tuple, taper: Array) -> Array:
        root = jnp.sqrt(taper)
        rows = jnp.concatenate([root[..., None] * nearby[0], own[0][:, None]], 1)
        miss, variance = last_given_others(
            matmul(rows, rows.mT), jnp.concatenate([root * nearby[1], own[1][:, None]], 1)
        )
        return -0.5 * (miss**2 / variance + jnp.log(2 * math.pi * variance))

    terms = localization.among_observations().map(local, (s.T, innovation), (s.T, innovation))
    return jnp.where(evidence.observed, terms, 0).sum() - evidence.log_scale()


def other_readings(localization: Localization | None, unit: Float[Array, "members obs"]) -> Others:
    """What the other readings say of each. They are those on which `log_evidence` conditions it."""
    if localization is None or not needs_local_likelihood(unit.shape[1], len(unit), len(localization.indices)):
        return functools.partial(cavities, unit)

    def local(own: Array, nearby: tuple, taper: Array) -> Cavity:
        root = jnp.sqrt(taper * nearby[1])
        rows = jnp.concatenate([root[..., None] * nearby[0], own[:, None]], 1)
        # The prediction counts as one more reading, of 0 and with noise 1.
        miss, variance = last_given_others(matmul(rows, rows.mT), jnp.pad(root * nearby[2], ((0, 0), (0, 1))))
        return Cavity.of(-miss, variance - 1)

    return lambda precision, value: localization.among_observations().map(local, unit.T, (unit.T, precision, value))


def without_globals(localization: Localization, name: str) -> Localization:
    """A prepared localization, for a filter that has no way to learn a global leaf."""
    if len(localization.global_coordinates):
        raise ValueError(
            f"{name} cannot learn a global leaf. Use LETKF or HybridBridge alone, give the parameter a value at each "
            "position, or estimate it with `infer`."
        )
    return localization
