"""Calling users' functions: at full precision, with their inputs, and with errors that say whose fault they are."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..data.arrays import as_tree, shapes
from ..data.inputs import handed_over, has_frames
from ..layout import Layout
from ..manual import See
from .traced import Traced, cast, is_ready_made, trace

_ONE_MEMBER = "It gets ONE member at a time. Are the members on the ensemble's leading axis?"
_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _call(function: Callable, arguments: tuple, inputs: tuple, by_name: bool = False) -> Any:
    # JAX's default for a product is bfloat16 on a TPU, and TensorFloat-32 on a GPU.
    precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
    try:
        with jax.default_matmul_precision(precision), handed_over(inputs, by_name=by_name) as extra:
            return function(*arguments, *extra)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if by_name or not has_frames(inputs):
            raise
        as_array = error
    try:
        return _call(function, arguments, inputs, by_name=True)
    except KeyError as error:
        raise See.INPUTS.bad_value(f"The DataFrame given as `inputs` has no column {error}.") from None
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise error from as_array


@functools.cache
def _runner(name: str, dtype: Any) -> Callable:
    def run(function: Callable, *arguments: Any) -> PyTree:
        return as_tree(name, call(name, cast(function, dtype), *arguments[:-1], inputs=arguments[-1]))

    return run


def freeze(name: str, function: Callable, *arguments: Any, inputs: tuple, dtype: Any) -> Traced:
    """The function as it is now, for arguments and one cycle's inputs of these shapes."""
    return trace(_runner(name, dtype), function, *arguments, inputs, reuse=is_ready_made(function))


def call(name: str, function: Callable, *arguments: Any, inputs: tuple) -> Any:
    """Call a user's function on one member, and say whose fault an error is."""
    if isinstance(function, Traced):
        return function(*arguments, inputs)
    try:
        return _call(function, arguments, inputs)
    except (TypeError, ValueError, IndexError) as error:
        causes = (error, error.__cause__)
        if any(isinstance(cause, _NOT_JAX) for cause in causes) or "immutable" in str(error):
            raise See.FUNCTIONS.bad_type(
                f"`{name}` cannot be traced by JAX: it uses NumPy, SciPy or Python control flow on its argument. "
                "Write it with jax.numpy, or wrap it in jensbf.external(...)."
            ) from error
        if "positional argument" in str(error):
            rule = "gets one more, last argument" if inputs else "gets no extra argument"
            raise See.FUNCTIONS.bad_type(
                f"`{name}` was called with {len(arguments) + bool(inputs)} argument(s): {error}. "
                f"{'With' if inputs else 'Without'} `inputs=`, every user function {rule}."
            ) from error
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            See.FUNCTIONS.message(
                f"`{name}` failed on arguments of shape {shapes(list(arguments))}: {error}\n"
                + ("It gets ONE draw at a time." if name in ("build", "log_prior", "forward") else _ONE_MEMBER)
            )
        ) from error


def call_for_state(name: str, function: Callable, layout: Layout, *arguments: Any, inputs: tuple) -> jax.Array:
    """Call a function that must return a state, and flatten that."""
    state = as_tree(name, call(name, function, *arguments, inputs=inputs))
    check_state(name, state, layout)
    return layout.flatten(state)


def check_state(name: str, state: PyTree, layout: Layout) -> None:
    leaves, structure = jax.tree.flatten(state)
    if structure != layout.structure or tuple(leaf.shape for leaf in leaves) != layout.shapes:
        raise See.FUNCTIONS.bad_value(
            f"`{name}` returned the wrong shape: got {shapes(state)}, "
            f"expected that of one member, {shapes(layout.template())}."
        )


def call_for_array(
    name: str, function: Callable, shape: tuple[int, ...] | None, *arguments: Any, inputs: tuple
) -> jax.Array:
    """Call a function that must return one array, of the given shape unless that is None."""
    value: PyTree = call(name, function, *arguments, inputs=inputs)
    if value is None or isinstance(value, dict):
        raise See.FUNCTIONS.bad_value(
            f"`{name}` returned the wrong type: got {type(value).__name__}, expected one array."
        )
    array = jnp.asarray(value)
    if shape == () and array.shape == (1,):
        return array[0]
    if shape is not None and array.shape != shape:
        expected = shape or "a scalar, ()"
        raise See.FUNCTIONS.bad_value(f"`{name}` returned the wrong shape: got {array.shape}, expected {expected}.")
    return array


def constrained(constrain: Callable | None, members: jax.Array, inputs: tuple, layout: Layout) -> jax.Array:
    """Flat members after the user's constraint, and within the bounds."""
    if constrain is None:
        return members if layout.bounds is None else layout.within(members)
    each = jax.vmap(lambda x: call_for_state("constrain", constrain, layout, x, inputs=inputs))
    return layout.within(each(layout.unflatten(members)))
