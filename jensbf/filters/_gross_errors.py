"""Keeping one wild reading from dragging a global Kalman filter."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.data import checks
from .._problem.evidence import Evidence
from .._problem.observations import GaussianObservation
from ..bridge._point import Word
from ..kalman._algebra import trust

_UNDER_HEAVY_TAILS = 4.0


def gross_error_setting(value: Any) -> Array | Word | None:
    if value is None or isinstance(value, Word):
        return value
    if isinstance(value, str):
        return Word(checks.choice("gross_error", value, ("auto",)))
    return checks.number("gross_error", value, above=0)


def damping(
    limit: Array | Word | None, s: Float[Array, "members obs"], innovation: Float[Array, "obs"], evidence: Evidence
) -> Float[Array, "obs"] | None:
    """The factor on each whitened observation, or None for the textbook filter."""
    if limit is None or (isinstance(limit, Word) and isinstance(evidence.observation, GaussianObservation)):
        return None
    return jnp.sqrt(trust((s**2).sum(0), innovation, _UNDER_HEAVY_TAILS if isinstance(limit, Word) else limit))
