"""Fitting a model to one run, for which its functions are traced afresh."""

import contextlib
import dataclasses
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.data.arrays import leaf_paths
from .._base.data.checks import GENERATOR, is_traced
from .._base.labels import Labels
from .._base.layout import Layout
from .._base.manual import See
from .._base.tracing.traced import Traced, programs_in, template
from .._base.tracing.user_functions import check_state, freeze
from .dynamics import Dynamics, GaussianDynamics
from .noise import OF_THE_STATE, plain_std
from .observations import Likelihood, Observation, by_its_law
from .pointwise import PointwiseObservation
from .watching import freeze_watched

_MOST_ATTEMPTS = 16


def is_foreign(node: Any) -> bool:
    """Whether it is a user's class or function, whose behaviour only a trace can tell."""
    if isinstance(node, eqx.Module):
        return not type(node).__module__.startswith("jensbf.")
    return callable(node)


def has_user_code(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced) or is_foreign(node))
    return any(map(is_foreign, leaves))


def inputs_read(tree: PyTree, inputs: tuple) -> list[bool]:
    """For each leaf of the inputs, whether JAX code in `tree` may read it."""
    if not inputs or has_user_code(tree):
        return [True] * len(jax.tree.leaves(inputs[:1]))
    reads = [jax.tree.leaves(program.reads()[-1][0]) for program in programs_in(tree)]
    return [any(column) for column in zip(*reads, strict=True)]


def with_fields(module: Any, **fields: Any) -> Any:
    """A copy with other fields, made without the constructor, whose checks are for what users give."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(module, field.name)))
    return copy


def cycle_template(inputs: tuple, dtype: Any, *, series: bool) -> tuple:
    """The shapes of one cycle's inputs, as a run in `dtype` hands them over."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf,
        template(inputs, int(series)),
    )


def _required(function: Any) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each.name for each in parameters if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD]


def _check_reads_inputs(name: str, level: Callable, of_state: Any) -> None:
    """A level gets the inputs alone. Only the name of its argument can show that the state was meant."""
    own, others = _required(level), _required(of_state)
    if len(own) > 1:
        raise See.NOISE.bad_type(
            f"`{name}`: got a function of {own}, expected one of the cycle's inputs alone. {OF_THE_STATE}"
        )
    if own and own[0] in {"x", "state", *others[:1]} - set(others[1:]):
        See.NOISE.warn(
            f"`{name}` gets the cycle's inputs, not the state, though its argument is `{own[0]}`. {OF_THE_STATE}"
        )


def _levels(module: Any, inputs: tuple, dtype: Any) -> dict[str, Any]:
    fields: dict[str, Any] = {"_labels": ()}
    for name in getattr(module, "_numbers", ("std", "cov", "scale")):
        if inputs and callable(level := getattr(module, name, None)):
            _check_reads_inputs(name, level, getattr(module, "h", None) or getattr(module, "step", None))
            fields[name] = freeze(name, level, inputs=inputs, dtype=dtype)
    return fields


def _silent_leaves(dynamics: GaussianDynamics, layout: Layout) -> list[bool]:
    """Which leaves get no noise. A level that is not yet known counts as 0 if it is given by leaf, or is a matrix."""
    level = dynamics.std if dynamics.cov is None else dynamics.cov
    if isinstance(level, Traced | Callable) or is_traced(level):  # type: ignore[arg-type]
        shape = level.results if isinstance(level, Traced) else level
        by_leaf = len(layout.shapes) > 1 and (
            dynamics.cov is not None or jax.tree.structure(plain_std(shape)) == layout.structure
        )
        return [by_leaf] * len(layout.shapes)
    return layout.zero_leaves("std", plain_std(level) if dynamics.cov is None else np.diagonal(np.asarray(level)))


def with_most_integers(attempt: Callable[[Layout], Any], layout: Layout) -> Any:
    """Code written for floats may have been started from whole numbers. So on failure, try with fewer integers."""
    whole = [i for i, kind in enumerate(layout.leaf_dtypes) if kind != layout.dtype]
    subsets = (kept for size in range(len(whole), 0, -1) for kept in itertools.combinations(whole, size))
    for kept in itertools.islice(subsets, _MOST_ATTEMPTS):
        with contextlib.suppress(TypeError, ValueError):
            return attempt(layout.keeping([i in kept for i in range(len(layout.shapes))]))
    try:
        return attempt(layout.real)
    except (TypeError, ValueError):
        # With floats the error is likely to be about an index, and to hide the true one.
        return attempt(layout)


def bind_dynamics(
    dynamics: GaussianDynamics | Dynamics,
    layout: Layout,
    inputs: tuple,
    key: PRNGKeyArray,
) -> tuple[Any, Layout]:
    """The traced dynamics, and the layout in which only the leaves that they keep whole are integers."""
    gaussian = isinstance(dynamics, GaussianDynamics)
    name, extra = ("step", ()) if gaussian else ("sample", (key,))
    fields = _levels(dynamics, inputs, layout.dtype)

    if isinstance(dynamics, GaussianDynamics) and layout.has_integers:
        layout = layout.keeping(_silent_leaves(with_fields(dynamics, **fields), layout))

    def attempt(layout: Layout) -> tuple[Traced, Layout]:
        return freeze_watched(
            name, getattr(dynamics, name), layout.template(), *extra, inputs=inputs, dtype=layout.dtype
        ), layout

    while True:
        traced, layout = with_most_integers(attempt, layout)
        check_state(name, traced.results, layout)
        settled = layout.keeping([leaf.dtype.kind in "iub" for leaf in jax.tree.leaves(traced.results)])
        if settled == layout:
            return with_fields(dynamics, **fields, **{name: traced}), layout
        layout = settled


def integer_leaves(layout: Layout) -> str:
    pairs = zip(leaf_paths("x", layout.template()), layout.leaf_dtypes, strict=True)
    return ", ".join(path for path, kind in pairs if kind != layout.dtype)


def check_variables(observation: Observation, labels: Labels, layout: Layout, inputs: tuple) -> None:
    """Only the inputs tell how many moving sensors each variable of a `Grid.h` has."""
    h, columns = getattr(observation, "h", None), labels.components
    if not labels.variables or getattr(columns, "nlevels", 1) != 2 or not hasattr(h, "_by_variable"):
        return
    for name, part in h._by_variable.items():  # type: ignore[union-attr]
        points = len(freeze("h", part, layout.template(), inputs=inputs, dtype=layout.dtype).results)
        if (given := sum(pair[0] == name for pair in columns)) != points:
            raise See.OBSERVATIONS.bad_value(
                f"`ys`: got {given} columns for {name!r}, expected {points}, one for each of its points."
            )


def bind_observation(
    observation: Observation, layout: Layout, inputs: tuple, y_shape: tuple[int, ...] | None
) -> tuple[Any, tuple[int, ...] | None]:
    """The traced observation, and the shape of h(x). A `Likelihood` has none, and takes that of y."""
    x, dtype, observation = layout.template(), layout.dtype, by_its_law(observation)
    if isinstance(observation, Likelihood):
        y = jax.ShapeDtypeStruct(y_shape or (), dtype)
        log_prob = freeze("log_prob", observation.log_prob, y, x, inputs=inputs, dtype=dtype)
        return with_fields(observation, log_prob=log_prob, sample=None), None
    h = freeze("h", observation.h, x, inputs=inputs, dtype=dtype)
    if not isinstance(h.results, jax.ShapeDtypeStruct | tuple | list):
        raise See.FUNCTIONS.bad_value(
            f"`h` returned the wrong type: got {type(h.results).__name__}, expected one array."
        )
    shape = h.results.shape if hasattr(h.results, "shape") else jax.eval_shape(jnp.asarray, h.results).shape
    if is_foreign(observation):
        return observation, shape
    fields = _levels(observation, inputs, dtype)
    if isinstance(observation, PointwiseObservation):
        y = jax.ShapeDtypeStruct(shape, dtype)
        fields["log_prob"] = freeze("log_prob", observation.log_prob, y, y, inputs=inputs, dtype=dtype)
        if observation.sample is not None:
            key = jax.eval_shape(lambda: jax.random.key(0, impl=GENERATOR))
            fields["sample"] = freeze("sample", observation.sample, y, key, inputs=inputs, dtype=dtype)
    return with_fields(observation, h=h, **fields), shape
