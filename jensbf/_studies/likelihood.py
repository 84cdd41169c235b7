"""A filter's log-likelihood and the user's prior, for many parameter draws at a time."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.data.arrays import as_tree
from .._base.kernels.devices import keep_split, place, shard_map
from .._base.layout import Layout
from .._base.tracing.cache import run_step
from .._base.tracing.traced import trace
from .._base.tracing.user_functions import call, call_for_array
from .._driver.result import Result
from .._problem.model import Model
from .moves import Population

_CACHE_VALUES, _DEVICE_VALUES = 2**16, 2**24
# The doubts under which a log-likelihood is biased. Collapsed weights only make it noisy.
BIASING = ("coarse", "undersampled", "curved", "strayed")


class Scorer:
    """`scorer(points)` scores rows of the free parameters. A run that fails has likelihood 0.

    Attributes:
        runs: how many times the filter has run, of which `failed` turned non-finite.
        doubted: how many of them had each doubt of `BIASING`.
        doubted_at: for each of those, the cycle at which it last arose.
    """

    def __init__(
        self,
        run: Callable[..., Result],
        build: Callable,
        log_prior: Callable,
        draws: PyTree,
        key: PRNGKeyArray,
        mesh: Mesh | None,
        batch_size: int | None,
    ):
        self.run, self.build, self.key, self.mesh = run, build, key, mesh
        self.layout = Layout.of_ensemble("draws", draws)
        self.start = np.asarray(self.layout.flatten(draws))
        self.free = (self.start != self.start[0]).any(0)
        self.runs = self.failed = self._batches = 0
        self.doubted, self.doubted_at = np.zeros((2, len(BIASING)), int)

        def prior(_: None, rows: Array) -> Array:
            return jax.vmap(lambda x: call_for_array("log_prior", log_prior, (), x, inputs=()))(
                self.layout.unflatten(rows)
            )

        self._prior = trace(prior, None, self.start)
        self.width = self._width(batch_size)
        self._likelihood = trace(
            self._batch, None, np.zeros((self.width, self.layout.size), self.layout.dtype), np.int32(0)
        )
        if mesh is not None:
            self._likelihood = place(self._likelihood, mesh, None)
        # One small program leaves cores idle. A user's own simulator may not be safe to call from two threads.
        alone = mesh is not None or jax.default_backend() != "cpu" or self._likelihood.program.on_host
        self._threads = (
            1
            if alone
            else min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)
        )

    def problem(self, row: Any, key: PRNGKeyArray) -> tuple[Model, PyTree]:
        built = call("build", self.build, self.layout.unflatten(row), key, inputs=())
        if not isinstance(built, tuple | list) or len(built) != 2 or not isinstance(built[0], Model):
            raise TypeError(f"`build`: it returned {type(built).__name__}, expected the pair (model, ensemble).")
        return built[0], built[1]

    def result(self, row: Any, key: PRNGKeyArray) -> Result:
        build_key, run_key = jax.random.split(key)
        model, ensemble = self.problem(row, build_key)
        return self.run(model=model, ensemble=ensemble, key=run_key)

    def _width(self, batch_size: int | None) -> int:
        devices = 1 if self.mesh is None else self.mesh.size
        if batch_size is None:
            ensemble = jax.eval_shape(lambda row: as_tree("ensemble", self.problem(row, self.key)[1]), self.start[0])
            values = sum(leaf.size for leaf in jax.tree.leaves(ensemble))
            on_cpu = jax.default_backend() == "cpu"
            batch_size = min(_CACHE_VALUES // values, len(self.start) // 4) if on_cpu else _DEVICE_VALUES // values
        batches = -(-len(self.start) // (max(batch_size, 1) * devices))
        return -(-len(self.start) // (batches * devices)) * devices

    def _batch(self, _: None, rows: Array, number: Array) -> tuple[Array, Array]:
        def one(row: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            result = self.result(row, key)
            return result.log_likelihood, jnp.stack([getattr(result.status, name) for name in BIASING])

        each = jax.vmap(one) if self.mesh is None else shard_map(jax.vmap(one), self.mesh, (0, 0), 0)
        return keep_split(
            each(rows, jax.random.split(jax.random.fold_in(self.key, number), len(rows))), self.mesh, None
        )

    def rows(self, points: np.ndarray) -> Any:
        rows = np.tile(self.start[:1], (len(points), 1))
        with np.errstate(over="ignore"):
            rows[:, self.free] = points
        return rows

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        values = np.asarray(run_step(self._prior, self.rows(points)), float)
        return np.where(values < np.inf, values, -np.inf)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        padded = self.rows(np.resize(points, (-(-len(points) // self.width) * self.width, points.shape[1])))
        jobs = list(enumerate(padded.reshape(-1, self.width, self.layout.size), self._batches))
        first = [] if self._batches else [self._score(jobs.pop(0))]  # Compiled once, before the threads start.
        with ThreadPoolExecutor(self._threads) as pool:
            # 64-bit mode may be local to this thread.
            threaded = self._threads > 1 and pool.submit(
                jax.dtypes.canonicalize_dtype, float
            ).result() == jax.dtypes.canonicalize_dtype(float)
            parts = first + list((pool.map if threaded else map)(self._score, jobs))
        self._batches += len(parts)
        totals, cycles = (np.concatenate(each)[: len(points)] for each in zip(*parts, strict=True))
        self.runs, self.failed = self.runs + len(points), self.failed + np.isnan(totals).sum()
        self.doubted = self.doubted + (cycles >= 0).sum(0)
        self.doubted_at = np.where((cycles >= 0).any(0), cycles.max(0), self.doubted_at)
        return np.where(np.isnan(totals), -np.inf, totals)

    def _score(self, job: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        rows = job[1] if self.mesh is None else place(job[1], self.mesh, 0)
        terms, cycles = run_step(self._likelihood, rows, np.int32(job[0]))
        # Summed here in float64, so that a long series does not add rounding to the noise.
        return np.asarray(terms).sum(1, dtype=float), np.asarray(cycles)

    def __call__(self, points: np.ndarray) -> Population:
        points = self.rows(points)[:, self.free].astype(float)
        log_prior, log_likelihood = self.log_prior(points), np.full(len(points), -np.inf)
        if (possible := log_prior > -np.inf).any():
            log_likelihood[possible] = self.log_likelihood(points[possible])
        return Population(points, log_prior, log_likelihood)
