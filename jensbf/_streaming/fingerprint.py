"""Descriptions of a run's settings and data that stay the same from release to release, and machine to machine.

A module is described by its class name and its public fields. Computed numbers are compared to within rounding.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._base.data.checks import is_key
from .._base.tracing.programs import Same
from .._driver.prepare import Setup
from .._problem.model import Model

_DERIVED = ("indices", "distances", "constants", "program")
_BLOCKS, _PERIOD = 256, 987
ROUNDING = 2e-5


def digest(tree: PyTree) -> str:
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf)
        hasher.update(f"{array.dtype}{array.shape}".encode())
        hasher.update(canonical(array))
    return hasher.hexdigest()


def canonical(array: np.ndarray) -> bytes:
    """NaN has many bit patterns, which all mean the same here."""
    return (
        np.where(np.isnan(array), np.nan, array).astype(array.dtype) if array.dtype.kind == "f" else array
    ).tobytes()


class DataDigest:
    """A running digest of observations and inputs, cycle by cycle, so that it does not depend on the chunks.

    It takes each value with its place, so it is the same for whole numbers as for floats, and for any padding with NaN.
    """

    def __init__(self) -> None:
        self._hashers: list[Any] = []
        self._rows = 0

    def update(self, chunk: PyTree) -> None:
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(chunk)]
        self._hashers = self._hashers or [hashlib.sha256() for _ in leaves]
        for hasher, leaf in zip(self._hashers, leaves, strict=True):
            hasher.update(self._bytes(leaf))
        self._rows += len(leaves[0])

    def _bytes(self, leaf: np.ndarray) -> bytes:
        values = leaf.reshape(len(leaf), -1).astype("<f8")
        rows, columns = np.nonzero(~np.isnan(values))
        return np.stack([self._rows + rows, columns, values[rows, columns] + 0.0], 1).tobytes()

    def value(self) -> str:
        return hashlib.sha256(b"".join(hasher.digest() for hasher in self._hashers)).hexdigest()


def sketch(array: np.ndarray, stride: int = 610) -> dict[str, Any]:
    """Weighted sums over blocks of the values, and how far rounding can move each."""
    values = np.clip(np.nan_to_num(np.asarray(array, float).ravel(), nan=0.125), -1e100, 1e100)
    weighted, sizes = values * (1 + np.arange(values.size) * stride % _PERIOD / _PERIOD), np.abs(values[values != 0])
    starts = np.arange(0, values.size, -(-values.size // _BLOCKS) or 1)
    # On another machine, a value near 0 may be a difference of larger ones that were rounded otherwise.
    floor = 1e-5 * np.quantile(sizes, 0.1, method="lower") + 1e-15 * sizes.max() if sizes.size else 0
    slack = 1e-6 * np.add.reduceat(np.abs(weighted), starts)
    return {
        "shape": list(array.shape),
        "sums": np.add.reduceat(weighted, starts).tolist(),
        "slack": slack.tolist(),
        "floor": float(floor),
    }


def summary(array: Any) -> Any:
    if is_key(array):
        return digest(jax.random.key_data(array))
    array = np.asarray(array)
    return (
        sketch(np.stack([array.real, array.imag]) if array.dtype.kind == "c" else array)
        if array.dtype.kind in "fc"
        else digest(array)
    )


def same(stored: Any, fresh: Any, moved: bool) -> bool:
    if not isinstance(stored, dict) or not isinstance(fresh, dict):
        return stored == fresh
    return stored["shape"] == fresh["shape"] and bool(
        (
            np.abs(np.subtract(stored["sums"], fresh["sums"]))
            <= np.add(stored["slack"], moved * stored.get("floor", 0))
        ).all()
    )


def describe(node: Any, path: str, numbers: Callable[[np.ndarray], Any]) -> dict[str, Any]:
    """Every setting under `node`, by dotted name. `numbers` describes a floating array."""
    if isinstance(node, Same):
        try:
            hash(node := node.value)
        except TypeError:  # A simulator that can change may also count its calls.
            return {path: "function"}
    if isinstance(node, jax.tree_util.Partial):
        return describe([*node.args, node.keywords], path, numbers)
    if dataclasses.is_dataclass(node):
        names = [field.name for field in dataclasses.fields(node) if not field.name.startswith("_")]
        found = {path: type(node).__name__}
        children: Any = [(name, getattr(node, name)) for name in names if name not in _DERIVED]
    elif isinstance(node, dict | list | tuple):
        found, children = {path: "given"}, node.items() if isinstance(node, dict) else enumerate(node)
    elif eqx.is_inexact_array(node):
        return {path: numbers(np.asarray(node)) if node.dtype.kind == "f" else digest(node) if node.ndim else str(node)}
    elif isinstance(node, np.ndarray | jax.Array) and not is_key(node):
        return {path: digest(node)}
    elif isinstance(node, str | int | float | None):
        return {path: repr(node)}
    else:
        return {path: "function" if callable(node) else type(node).__name__}
    for name, child in children:
        found |= describe(child, f"{path}.{name}", numbers)
    return found


def describe_run(setup: Setup, model: Model, numbers: Callable[[np.ndarray], Any] = sketch) -> dict[str, Any]:
    cycle, state = setup.cycle, setup.progress.state
    return {
        **describe(cycle.analyzer.filter, "filter", numbers),
        **describe(model, "model", numbers),
        "key": digest(jax.random.key_data(cycle.key)),
        "constrain": "None" if cycle.analyzer.constrain is None else "function",
        "quantiles": "None" if cycle.levels is None else str(np.round(cycle.levels, 6).tolist()),
        **describe([np.asarray(leaf, float) for leaf in jax.tree.leaves(state.ensemble)], "initial ensemble", numbers),
        "first cycle": str(int(state.cycle)),
    }


def first_difference(stored: dict[str, Any], fresh: dict[str, Any], moved: bool = True) -> str | None:
    """Only what was stored is compared, so a setting that a later release adds does not orphan a checkpoint."""
    for name, then in stored.items():
        now = fresh.get(name, "nothing")
        if not same(then, now, moved):
            return f"its {name} is {_brief(then)}, and this run's is {_brief(now)}"
    return None


def _brief(value: Any) -> str:
    if not isinstance(value, dict):
        return value[:40]
    return (
        f"of shape {tuple(value['shape'])} and weighted sum {sum(value['sums']):.7g}"
        if value["shape"]
        else f"{value['sums'][0]:.7g}"
    )
