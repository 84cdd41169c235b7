"""Checks on the settings that users give to models and filters."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..manual import See
from .host import host_array

GENERATOR = "threefry2x32"


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def staging() -> bool:
    """Whether the caller is being traced by `jit` or its like, although its own arguments may be concrete."""
    return is_traced(jax.device_put(np.False_))


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    scalar: bool = True,
) -> Array:
    """Turn a setting into an array leaf, so that changing it does not recompile.

    A traced value cannot be refused here. If it is out of range it becomes NaN, which the run reports.
    """
    traced = is_traced(value)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        array: Any = jnp.asarray(value, dtype=float) if traced else host_array(name, value).astype(float)
    except (TypeError, ValueError):
        raise See.ARGUMENTS.bad_type(f"`{name}`: got {value!r}, expected a number.") from None
    if scalar and array.ndim:
        raise See.ARGUMENTS.bad_value(f"`{name}`: got shape {array.shape}, expected a single number.")
    valid, wanted = abs(array) < np.inf, "finite"
    for bound, holds, words in (
        (above, operator.gt, "positive" if above == 0 else f"above {above}"),
        (at_least, operator.ge, "non-negative" if at_least == 0 else f"at least {at_least}"),
        (at_most, operator.le, f"at most {at_most}"),
    ):
        if bound is not None:
            valid, wanted = valid & holds(array, bound), f"{wanted}, {words}"
    if traced:
        return jnp.where(valid, array, jnp.nan)
    if not valid.all():
        raise See.ARGUMENTS.bad_value(f"`{name}`: got {array[~valid].flat[0]:g}, expected a value that is {wanted}.")
    dtype = jax.dtypes.canonicalize_dtype(float)
    if above == 0 and (array < np.finfo(dtype).tiny).any():
        raise See.ARGUMENTS.bad_value(
            f"`{name}`: got {array.min():g}, which is 0 in {dtype}. Rescale the problem, or use float64."
        )
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(dtype))


def count(name: str, value: Any, at_least: int = 1) -> int:
    """Check a setting that fixes a shape or a loop length."""
    try:
        whole = operator.index(value)
    except TypeError:
        raise See.ARGUMENTS.bad_type(f"`{name}`: got {value!r}, expected a Python integer (it is static).") from None
    if whole < at_least:
        raise See.ARGUMENTS.bad_value(f"`{name}`: got {whole}, expected at least {at_least}.")
    return whole


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise See.ARGUMENTS.bad_value(f"`{name}`: got {value!r}, expected one of {', '.join(map(repr, options))}.")
    return value


def instance(name: str, value: Any, kind: type | tuple[type, ...], expected: str) -> None:
    if not isinstance(value, kind):
        got = f"the class {value.__name__} itself" if isinstance(value, type) else type(value).__name__
        raise See.ARGUMENTS.bad_type(f"`{name}`: got {got}, expected {expected}.")


def function(name: str, value: Any) -> Callable:
    """Hold a callable as a PyTree, so that its owner can pass through plain `jit` and `vmap`."""
    if not callable(value):
        raise See.ARGUMENTS.bad_type(f"`{name}`: got {type(value).__name__}, expected a function.")
    return jax.tree_util.Partial(value) if jax.tree_util.all_leaves([value]) else value


def random_key(key: Any) -> PRNGKeyArray:
    """Any kind of key, new-style or raw, as a Threefry key. Under `vmap` others may ignore all keys but the first."""
    if is_key(key) and key.shape == () and str(jax.random.key_impl(key)) == GENERATOR:
        return key
    raw = hasattr(key, "dtype") and key.dtype == np.uint32
    if raw and key.shape == (2,):
        return jax.random.wrap_key_data(key, impl=GENERATOR)
    if key.shape == () if is_key(key) else raw and key.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return functools.reduce(jax.random.fold_in, jax.random.key_data(key), jax.random.key(0, impl=GENERATOR))
    got = f"an array of shape {key.shape}" if hasattr(key, "shape") else repr(key)
    raise See.ARGUMENTS.bad_type(f"`key`: got {got}, expected one key such as jax.random.key(0).")
