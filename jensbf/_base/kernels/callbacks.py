"""Calls to Python from compiled code."""

import dataclasses
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..manual import See

_PATIENCE = 5.0


def _wide_types(tree: PyTree) -> tuple:
    """For each leaf its dtype if that has 64 bits, and otherwise False."""
    kinds = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in jax.tree.leaves(tree)]
    return tuple(kind.name if kind.itemsize == 8 and kind.kind in "fiu" else False for kind in kinds)


def _map_wide(function: Callable, tree: PyTree, kinds: tuple) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [function(leaf, kind) if kind else leaf for leaf, kind in zip(leaves, kinds, strict=True)]
    )


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _require_arrival(arguments: PyTree) -> None:
    """JAX copies a callback's large arguments on its thread pool, whose only thread may be the one that waits here."""
    if int(os.environ.get("PJRT_NPROC") or os.environ.get("NPROC") or cores()) > 1:
        return
    deadline = time.monotonic() + _PATIENCE
    while not all(leaf.is_ready() for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "is_ready")):
        if time.monotonic() > deadline:
            raise RuntimeError(
                See.DEVICES.message(
                    "JAX has one thread on this one core, and needs a second to hand large arrays to Python. "
                    "Set the environment variable PJRT_NPROC=2 before starting Python."
                )
            )
        time.sleep(1e-3)


@dataclasses.dataclass(frozen=True)
class _InHalves:
    function: Callable
    taken: tuple
    given: tuple

    def __call__(self, *arguments: PyTree) -> PyTree:
        _require_arrival(arguments)
        whole = _map_wide(lambda leaf, kind: np.array(leaf, order="C").view(kind)[..., 0], arguments, self.taken)
        return _map_wide(
            lambda leaf, kind: np.array(leaf, kind, order="C")[..., None].view(np.uint32),
            self.function(*whole),
            self.given,
        )


def on_host(function: Callable, like: PyTree, *arguments: Any, vmap_method: str) -> PyTree:
    """`jax.pure_callback`, with 64-bit values as pairs of words: `jax.enable_x64` does not reach its thread."""
    call = _InHalves(function, _wide_types(arguments), _wide_types(like))
    results = jax.pure_callback(
        call,
        _map_wide(lambda leaf, _: jax.ShapeDtypeStruct((*leaf.shape, 2), np.uint32), like, call.given),
        *_map_wide(lambda leaf, _: jax.lax.bitcast_convert_type(leaf, jnp.uint32), arguments, call.taken),
        vmap_method=vmap_method,
    )
    return _map_wide(jax.lax.bitcast_convert_type, results, call.given)
