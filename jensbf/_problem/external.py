"""Running functions that are not written in JAX."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._base.data import checks
from .._base.data.arrays import as_array, as_tree, floating_dtype, shapes
from .._base.data.inputs import Exact, exact_form, unpack_bits
from .._base.failures import TEXT_BYTES, Outcome, Report, encoded
from .._base.kernels.callbacks import on_host
from .._base.labels import Axes, align, axes_of, disagreement, order_of
from .._base.labels.matching import is_other, pairing
from .._base.manual import See
from .._base.tracing.programs import Same
from .watching import current_watch
from .workers import Call, Crash, call_all, within_simulator


class _Row(np.ndarray):
    """A DataFrame's row, which takes column names too."""

    names: tuple[str, ...] = ()

    def __reduce__(self) -> tuple:
        return _named, (np.asarray(self), self.names)

    def __getitem__(self, index: Any) -> Any:
        plain = np.asarray(self)
        return plain[..., self.names.index(index)][()] if isinstance(index, str) else plain[index]


def _named(array: np.ndarray, names: tuple[str, ...]) -> _Row:
    row = array.view(_Row)
    row.names = names
    return row


def _to_host(leaf: Any) -> np.ndarray:
    """A writable copy, in the float64 that NumPy and SciPy code expects."""
    if not isinstance(leaf, Exact):
        return np.array(leaf, dtype=float if np.issubdtype(leaf.dtype, np.floating) else None)
    array = _to_host(leaf.value) if leaf.kind is None else unpack_bits(leaf.value, leaf.kind)
    return _named(array, leaf.names) if leaf.names else array


def _map_exact(function: Callable, tree: PyTree) -> PyTree:
    return jax.tree.map(function, tree, is_leaf=lambda node: isinstance(node, Exact))


def _holes(tree: PyTree, batch: tuple[int, ...]) -> np.ndarray:
    """How many of each member's values are not finite."""
    return np.sum([(~np.isfinite(leaf)).reshape(*batch, -1).sum(-1) for leaf in jax.tree.leaves(tree)], 0)


def _in_order(function: Callable, wanted: Axes, skipped: int, *arguments: Any) -> Any:
    """Its result, matched by label if it has any. A worker cannot warn, so labels that disagree are an error."""
    result, name = function(*arguments), "forward(draw)"
    if len(own := (axes_of(result) or ())[skipped:]) != len(wanted):
        return result
    for move, each in zip(pairing(own, wanted) or range(len(own)), wanted, strict=True):
        if is_other((own[move],), (each,)) and order_of(own[move], each, among_more=True) is None:
            raise See.SIMULATORS.bad_value(
                f"{disagreement(name, own[move], each, '`y`')} To pair by position, return `.to_numpy()`."
            )
    return align(name, as_array(name, result), own, wanted, "`y`", skipped=skipped)


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """The callback. It is equal from trace to trace, so that a run is not compiled again.

    With `on_crash` it takes one more argument, which says whether to run, and adds a `Report`. Otherwise it raises.
    """

    function: Same
    executor: Same
    batched: bool
    nested: bool
    on_crash: Outcome | None
    keys: tuple[bool, ...]
    own_axes: int
    structure: Any
    results: tuple[jax.ShapeDtypeStruct, ...]
    axes: Axes | None

    def __call__(self, *arguments: Any) -> PyTree:
        arguments = jax.tree.map(np.asarray, arguments)
        first = _map_exact(_to_host, arguments[0])
        leaf = jax.tree.leaves(first)[0]
        batch = leaf.shape[: leaf.ndim - self.own_axes]
        arguments, active = (arguments[:-1], arguments[-1]) if self.on_crash else (arguments, np.ones(batch, bool))
        # The last axis runs over the members, and any others over the runs of a `vmap`.
        whole = batch or (1,)
        if not batch:
            arguments, active = jax.tree.map(lambda leaf: leaf[None], (arguments, active))
        values, (outcomes, texts) = self._run(arguments, active, whole)
        # Land is NaN on the way in too.
        spoilt = (outcomes == Outcome.FINE) & (_holes(values, whole) > _holes(first, whole))
        report = Report(np.where(spoilt, np.int32(Outcome.NOT_FINITE), outcomes), texts)  # type: ignore[arg-type]
        found = (self.structure.unflatten(values), report) if self.on_crash else self.structure.unflatten(values)
        return found if batch else jax.tree.map(lambda leaf: leaf[0], found)

    def _run(self, arguments: tuple, active: np.ndarray, batch: tuple[int, ...]) -> tuple[list, tuple]:
        places = [at for at in np.ndindex(batch[:-1] if self.batched else batch) if active[at].any()]
        calls = [
            Call(at[: len(batch) - 1] if self.on_crash else (), functools.partial(self._ready, arguments, at))
            for at in places
        ]
        function = self.function.value
        found = call_all(
            functools.partial(_in_order, function, self.axes, int(self.batched)) if self.axes else function,
            calls,
            functools.partial(self._read, batch[-1:] if self.batched else ()),
            executor=self.executor.value,
            stop=self.on_crash != Outcome.REPLACEABLE,
            nested=self.nested,
        )
        values = [np.full(batch + like.shape, np.nan, like.dtype) for like in self.results]
        outcomes, texts = np.zeros(batch, np.int32), np.zeros((*batch, TEXT_BYTES), np.uint8)
        for index, result in found.items():
            at = places[index]
            if not isinstance(result, Crash):
                for whole, part in zip(values, result, strict=True):
                    whole[at] = part
            elif self.on_crash:
                outcomes[at], texts[at] = Outcome.FATAL if result.fatal else self.on_crash, encoded(result.summary)
            else:
                raise RuntimeError(
                    See.SIMULATORS.message(f"The external function failed: {result.summary}\n{result.details}")
                )
        return values, (outcomes, texts)

    def _ready(self, arguments: tuple, at: tuple[int, ...]) -> list:
        own = jax.tree.map(lambda leaf: leaf[at], arguments)
        own = _map_exact(lambda leaf: array if (array := _to_host(leaf)).ndim else array[()], own)
        return [np.random.default_rng(a.ravel()) if is_key else a for a, is_key in zip(own, self.keys, strict=True)]

    def _read(self, lead: tuple[int, ...], value: PyTree) -> list[np.ndarray]:
        wanted = self.structure.unflatten(
            [jax.ShapeDtypeStruct(lead + leaf.shape, leaf.dtype) for leaf in self.results]
        )
        if shapes(value) != shapes(wanted):
            raise See.SIMULATORS.bad_value(
                f"The external function returned the wrong shape: got {shapes(value)}, expected {shapes(wanted)}. "
                "Declare any shape other than the state's with `shape=`."
            )
        with np.errstate(over="ignore"):
            return [np.asarray(a, like.dtype) for a, like in zip(jax.tree.leaves(value), self.results, strict=True)]


class _External(eqx.Module):
    function: Same = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True)
    batched: bool = eqx.field(static=True)
    # Private fields are no part of a checkpoint's identity, so a run may go on with other workers.
    _executor: Same = eqx.field(static=True, default=Same(None), repr=False)
    _replaces: bool = eqx.field(static=True, default=False, repr=False)
    _axes: Axes | None = eqx.field(static=True, default=None, repr=False)

    def __call__(self, *arguments: Any) -> PyTree:
        watch = current_watch()
        if watch is None and self._replaces and checks.is_traced(arguments):
            raise See.SIMULATORS.bad_type(
                'An external function with `on_failure="replace"` can serve only in the dynamics, or as the `forward` '
                "of `calibrate`, and not within a `jit`, `vmap`, `scan` or `cond` of that function's own. To replace "
                "members whose readings fail, compute the readings in the dynamics, as a part of the state."
            )
        keys = tuple(map(checks.is_key, arguments))
        arguments = tuple(
            jax.random.key_data(a) if is_key else as_tree("x", a) for a, is_key in zip(arguments, keys, strict=True)
        )
        dtype = floating_dtype(arguments[0])
        like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), arguments[0])
        own_axes = jax.tree.leaves(like)[0].ndim
        like = like if self.shape is None else jax.ShapeDtypeStruct(self.shape, dtype)
        results, structure = jax.tree.flatten(like)
        call = _OnHost(
            self.function, self._executor, self.batched, within_simulator(), None, keys, own_axes, structure,
            tuple(results), self._axes,
        )  # fmt: skip
        exact = jax.tree.map(exact_form, arguments)
        if watch is not None:
            watch.replaces.append(self._replaces)
        if watch is None or watch.active is None:
            return on_host(call, like, *exact, vmap_method="broadcast_all")
        call = dataclasses.replace(call, on_crash=Outcome.REPLACEABLE if self._replaces else Outcome.FATAL)
        report_like: Any = jax.ShapeDtypeStruct((), np.int32), jax.ShapeDtypeStruct((TEXT_BYTES,), np.uint8)
        # A simulator is not given what an earlier one failed to make.
        active = functools.reduce(lambda a, b: a & (b.outcome <= Outcome.NOT_FINITE.value), watch.reports, watch.active)
        value, report = on_host(call, (like, Report(*report_like)), *exact, active, vmap_method="broadcast_all")
        watch.reports.append(report)
        return value


def shaped_like(function: Callable, shape: tuple[int, ...], axes: Axes | None) -> Callable:
    """An `external` function whose results take these labels' order, and this shape unless it has declared one."""
    if not isinstance(function, _External):
        return function
    return dataclasses.replace(function, shape=shape if function.shape is None else function.shape, _axes=axes)


def external(
    function: Callable,
    *,
    shape: tuple[int, ...] | int | None = None,
    batched: bool = False,
    executor: Executor | None = None,
    on_failure: str = "stop",
) -> Callable:
    """Wrap a NumPy, SciPy or subprocess function so that it can serve wherever a user function can.

    It gets float64 NumPy arrays, and a seeded `numpy.random.Generator` in place of a key. It must depend on its
    arguments alone, because JAX may skip or repeat calls. Its result is copied, and is floating; to keep an integer
    leaf, call it from a function of yours that casts the result.

    Args:
        function: takes the arguments of the user function that it stands for, for one member.
        shape: of its result for one member, if not that of its first argument: (p,) for h, () for a log-density.
        batched: it takes and returns all members at once. Every array argument then has a leading member axis.
        executor: any `concurrent.futures.Executor`, to run the members side by side. Without one, the function is
            never called from two threads at once.
        on_failure: what follows if it raises or returns values that are not finite. "stop" ends the run. "replace"
            leaves the member out and redraws it from the others, unless over half of them failed.
    """
    checks.function("function", function)
    if executor is not None:
        expected = "a concurrent.futures.Executor, such as ThreadPoolExecutor(8) or a Dask client's `get_executor()`"
        checks.instance("executor", executor, Executor, expected)
    return _External(
        Same(function),
        None if shape is None else tuple(int(side) for side in np.ravel(shape)),
        bool(batched),
        Same(executor),
        checks.choice("on_failure", on_failure, ("stop", "replace")) == "replace",
    )
