"""Signs that a finite answer cannot be trusted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._base.checks import is_traced
from .._base.layout import Layout
from .._problem.evidence import Evidence
from .._problem.noise import Noise

_HANDFUL = 10


def collapsed(ess: Array, members: int) -> Bool[Array, ""]:
    """A small ensemble dips to two or three effective members in a healthy run. A large one does not."""
    return ess < min(float(np.clip(members / 100, 1.5, 5)), 0.7 * members)


def _spacing(values: Array) -> Array:
    """Between neighbouring floats, to within a factor of 1.5."""
    return 0.7 * float(jnp.finfo(values.dtype).eps) * jnp.abs(values)


def coarse_data(evidence: Evidence) -> Bool[Array, "obs"]:
    return jnp.zeros_like(evidence.observed) if evidence.std is None else _spacing(evidence.y) > evidence.std / 2


def coarse_state(mean: Array, std: Array, noise: Noise | None, layout: Layout) -> Bool[Array, "state"]:
    """Rounding swallows model noise that matters to the spread, or an integer is too large to be held exactly."""
    spacing = _spacing(mean)
    coarse = layout.integers & (spacing > 1.4) if layout.has_integers else jnp.zeros(mean.shape, bool)
    if noise is not None:
        coarse |= (noise.std > 0) & (noise.std < spacing) & (std < 64 * spacing)
    return coarse


def _has_few_values(leaf: Any, most: int, xp: Any) -> Any:
    values = leaf.reshape(len(leaf), -1)
    floor = values.min(0)
    for _ in range(most):
        floor = xp.where(values > floor[None], values, np.inf).min(0)
    return xp.isinf(floor)


def depleted(start: PyTree, end: PyTree) -> Any:
    """The first flat coordinate that began with many values and has a handful left, or -1. Counts are exempt."""
    on_host = not is_traced((start, end)) and all(leaf.is_fully_addressable for leaf in jax.tree.leaves(end))
    xp: Any = np if on_host else jnp
    flags = []
    for first, last in zip(jax.tree.leaves(start), jax.tree.leaves(end), strict=True):
        first, last = (xp.asarray(leaf, float if last.dtype.kind != "f" else None) for leaf in (first, last))
        most = min(_HANDFUL, max(len(last) // 20, 1))
        counts = (last == xp.round(last)).all(0).ravel()
        flags.append(_has_few_values(last, most, xp) & ~_has_few_values(first, most, xp) & ~counts)
    found = xp.concatenate(flags)
    return xp.where(found.any(), found.argmax(), -1).astype(np.int32)
