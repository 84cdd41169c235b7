"""What is lost when 64-bit data is narrowed to the run's 32 bits."""

from typing import Any

import jax
import numpy as np

from ..manual import See

USE_64_BITS = 'run in 64 bits, with jax.config.update("jax_enable_x64", True) and a float64 ensemble'
TOO_COARSE = f"Values are too far from 0 for float32 to resolve their noise. Subtract a reference, or {USE_64_BITS}."
_OF_A_STEP, _OF_THE_SPREAD, _ORDINARY = 0.01, 0.1, 1e-6


def wraps(values: Any) -> bool:
    """Whether these integers are beyond the range of JAX's."""
    kind = jax.dtypes.canonicalize_dtype(values.dtype)
    if kind == values.dtype or not values.size:
        return False
    return bool(values.min() < np.iinfo(kind).min or values.max() > np.iinfo(kind).max)


def check_spread(name: str, members: np.ndarray, narrow: np.ndarray) -> None:
    """Warn if rounding blurs the differences between members."""
    if narrow.dtype.kind != "f" or narrow.dtype == members.dtype or not members.ndim or not members.size:
        return
    some = slice(None, None, -(-len(members) // 1000))
    with np.errstate(over="ignore", invalid="ignore"):
        error, spread = np.abs(narrow[some] - members[some]).max(0), members[some].std(0)
        # A spread at the level of float64's own rounding is a constant.
        lost = (error > _OF_THE_SPREAD * spread) & (spread > 1e-13 * np.abs(members[0]))
    if lost.any():
        See.COARSE.warn(
            f"`{name}` is too far from 0 for its spread: {narrow.dtype} rounds it by {np.max(error * lost):.3g}. "
            f"Subtract a reference value from the state and the data, or {USE_64_BITS}."
        )


def check_steps(name: str, values: np.ndarray, dtype: Any) -> bool:
    """Warn, and say so, if integers wrap or if rounding distorts the steps along the leading axis."""
    if values.dtype.kind in "iu" and np.dtype(dtype).kind in "iu":
        if wraps(values):
            See.COARSE.warn(
                f"`{name}` has integers that wrap around in 32 bits. Count from the first value, or {USE_64_BITS}."
            )
        return wraps(values)
    if not values.size or values.dtype == dtype:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)
        narrow = values.astype(dtype)
        steps = np.abs(np.diff(values, axis=0))
        moved = steps > 1e-13 * np.abs(values[1:])
        distorted = moved & (np.abs(np.diff(narrow - values, axis=0)) > _OF_A_STEP * steps)
        largest = np.nan_to_num(np.abs(values)).max(0)
    out_of_range = (largest > np.finfo(dtype).max) | ((largest > 0) & (largest < np.finfo(dtype).tiny))
    # Beside columns of an ordinary size, what underflows is as good as 0.
    vanishing = (largest < np.finfo(dtype).tiny) & (largest.max() > _ORDINARY)
    out_of_range &= ~vanishing
    distorted &= ~vanishing[None] & (steps > np.finfo(dtype).tiny)
    # A smooth series has a few tiny steps where it turns, which do not matter.
    if lost := bool((out_of_range | (4 * distorted.sum(0) > moved.sum(0))).any()):
        See.COARSE.warn(
            f"`{name}` has values that {np.dtype(dtype)} cannot tell apart, as Unix times and Julian dates have. "
            f"Subtract the first value and choose a fitting unit, or {USE_64_BITS}."
        )
    return lost
