"""The loss that `tune` lowers, for a batch of candidates in one `vmap`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import metrics
from .._base.manual import See
from .._base.status import Status, doubts_of
from .._base.tracing.cache import run_step
from .._base.tracing.traced import trace
from . import settings
from .search import Search


class Objective:
    """`objective(offsets, keys)` gives a loss for each row: NaN if its run fails, or a constructor refuses it.

    Attributes:
        doubts: the statuses of the last batch.
    """

    def __init__(self, search: Search, run: Callable, truth: PyTree, burn_in: int, width: int):
        self.search, self.run, self.truth, self.burn_in, self.width = search, run, truth, burn_in, width
        self._rooms: dict | None = None
        self._reach = np.zeros_like(search.centre)

    def matters(self, loss: float) -> float:
        """The least gain worth having."""
        return 1.0 if self.truth is None else 0.03 * loss

    def __call__(self, offsets: np.ndarray, keys: PRNGKeyArray) -> np.ndarray:
        offsets = np.clip(offsets, *self.search.limits)
        self._reach = np.maximum(self._reach, offsets.max(0))
        if not eqx.tree_equal(rooms := self.search.rooms(self._reach), self._rooms):
            self._rooms, self._root = rooms, settings.replace(self.search.root, rooms)
            self._varied: set[int] = set()
        batches = np.resize(np.arange(len(offsets)), (-(-len(offsets) // self.width), self.width))
        return np.concatenate([self._batch(offsets[rows], keys[rows]) for rows in batches])[: len(offsets)]

    def _batch(self, offsets: np.ndarray, keys: PRNGKeyArray) -> np.ndarray:
        candidates = [self.search.at(row, self._root) for row in offsets]
        if not any(candidates):
            return np.full(len(offsets), np.nan)
        if any(_form(each) != _form(self._root) for each in candidates if each):
            raise See.SWEEPS_AND_TUNING.bad_value(
                "`fit`: got a setting that is static, or fixes a shape or a function. Use `sweep` for it."
            )
        rows = [jax.tree.leaves(each or self._root) for each in candidates]
        # What a change leaves alone is the same object.
        varied = {i for row in rows for i, leaf in enumerate(jax.tree.leaves(self._root)) if row[i] is not leaf}
        stacked = {i: np.stack([row[i] for row in rows]) for i in varied | self._varied if _is_number(rows[0][i])}
        if not self._varied >= set(stacked):
            self._varied, self._program = set(stacked), trace(self._losses, (self._root, self.truth), stacked, keys)
        losses, self.doubts = run_step(self._program, stacked, keys)
        return np.where([each is None for each in candidates], np.nan, np.asarray(losses, float))

    def _losses(self, held: tuple, stacked: dict, keys: PRNGKeyArray) -> tuple[Array, Status]:
        (leaves, structure), truth = jax.tree.flatten(held[0]), held[1]

        def loss(own: dict, key: PRNGKeyArray) -> tuple[Array, Status]:
            root = jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
            result = self.run(root["filter"], root["model"], key=key)
            if truth is None:
                return -result.log_likelihood[self.burn_in :].sum(), doubts_of(result.status)
            return metrics.rmse(result.mean, truth)[self.burn_in :].mean(), doubts_of(result.status)

        return jax.vmap(loss)(stacked, keys)


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _form(tree: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [np.shape(leaf) if _is_number(leaf) else leaf for leaf in leaves]
