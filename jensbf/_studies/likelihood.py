"""A filter's log-likelihood, for many values of a model's parameters at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.data.arrays import as_tree
from .._base.doubts import MESSAGES
from .._base.kernels.callbacks import cores
from .._base.kernels.devices import keep_split, place, shard_map
from .._base.layout import Layout
from .._base.manual import See
from .._base.tracing.cache import run_step
from .._base.tracing.traced import trace
from .._base.tracing.user_functions import call
from .._driver.result import Result
from .._problem.model import Model
from .._problem.observations import GaussianObservation, by_its_law
from .._problem.pointwise import AbstractPointwiseObservation
from ..filters import AbstractFilter

_CACHE_VALUES, _DEVICE_VALUES = 2**16, 2**24
# The doubts under which a log-likelihood is biased. Collapsed weights only make it noisy.
BIASING = ("lost", "coarse", "undersampled", "curved", "strayed")
NOISY = 2.0


def too_noisy(noise: float, harm: str) -> str:
    more = f"about {noise**2:.0f} times the members" if noise < 30 else "far more members"
    return (
        f"The likelihood is too noisy: its logarithm varies by {noise:.2g} from run to run, so {harm}. "
        f"Use {more} to bring that to 1, or another filter. On a nearly linear model, ETKF with more members than "
        "coordinates has far less noise."
    )


def built(build: Callable, parameters: PyTree, key: PRNGKeyArray) -> tuple[Model, PyTree]:
    pair = call("build", build, parameters, key, inputs=())
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], Model):
        raise See.FUNCTIONS.bad_type(
            f"`build`: it returned {type(pair).__name__}, expected the pair (model, ensemble)."
        )
    return pair[0], pair[1]


def runs_at_a_time(values: int) -> int:
    """For ensembles of this many values: within a CPU's cache, or an accelerator's memory."""
    return max((_CACHE_VALUES if jax.default_backend() == "cpu" else _DEVICE_VALUES) // values, 1)


class Likelihoods:
    """Runs the filter at rows of flat parameters, in batches of one `width`. A run that fails has NaN terms.

    Attributes:
        runs: how many times the filter has run, of which `failed` turned non-finite.
        doubted: how many of them had each doubt of `BIASING`.
        doubted_at: for each of those, the cycle at which it last arose.
    """

    def __init__(
        self, run: Callable[..., Result], build: Callable, layout: Layout, key: PRNGKeyArray, mesh: Mesh | None
    ):
        self.run, self.build, self.layout, self.key, self.mesh = run, build, layout, key, mesh
        self.runs = self.failed = 0
        self.doubted, self.doubted_at = np.zeros((2, len(BIASING)), int)

    def problem(self, row: Any, key: PRNGKeyArray) -> tuple[Model, PyTree]:
        model, ensemble = built(self.build, self.layout.unflatten(row), key)
        self._law = type(by_its_law(model.observation))
        return model, ensemble

    def result(self, row: Any, key: PRNGKeyArray) -> Result:
        build_key, run_key = jax.random.split(key)
        model, ensemble = self.problem(row, build_key)
        return self.run(model=model, ensemble=ensemble, key=run_key)

    def cause(self, row: np.ndarray) -> str:
        """Why the run at this row fails."""
        try:
            return self.result(jnp.asarray(row), self.key).status.message
        except ValueError as error:  # A setting that is out of range, which only a concrete value reveals.
            return str(error)

    def compile(self, rows: int, batch_size: int | None, *, most_on_cpu: int, one_key: bool) -> None:
        """For about this many rows at a time. With `one_key`, the runs of a batch share their random numbers."""
        devices, on_cpu = 1 if self.mesh is None else self.mesh.size, jax.default_backend() == "cpu"
        like = np.zeros(self.layout.size, self.layout.dtype)
        if batch_size is None:
            ensemble = jax.eval_shape(lambda row: as_tree("ensemble", self.problem(row, self.key)[1]), like)
            batch_size = runs_at_a_time(sum(leaf.size for leaf in jax.tree.leaves(ensemble)))
            batch_size = min(batch_size, most_on_cpu) if on_cpu else batch_size
        batches = -(-rows // (max(batch_size, 1) * devices))
        self.width, self._one_key = -(-rows // (batches * devices)) * devices, one_key
        self._program = trace(self._batch, None, np.tile(like, (self.width, 1)), np.int32(0))
        if self.mesh is not None:
            self._program = place(self._program, self.mesh, None)
        # One small program leaves cores idle. A user's own simulator may not be safe to call from two threads.
        alone = self.mesh is not None or not on_cpu or self._program.program.on_host
        self._threads = 1 if alone else min(cores(), 8)

    def _batch(self, _: None, rows: Array, number: Array) -> tuple[Array, Array]:
        def one(row: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            result = self.result(row, key)
            return result.log_likelihood, jnp.stack([getattr(result.status, name) for name in BIASING])

        key, axes = jax.random.fold_in(self.key, number), (0, None if self._one_key else 0)
        each = jax.vmap(one, axes) if self.mesh is None else shard_map(jax.vmap(one, axes), self.mesh, axes, 0)
        return keep_split(each(rows, key if self._one_key else jax.random.split(key, len(rows))), self.mesh, None)

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, range(self.width, len(rows), self.width))

    def terms(self, jobs: list[tuple[int, np.ndarray]]) -> Float[np.ndarray, "rows cycles"]:
        """Each job is the number of a key, and one of the `batches`."""
        first = [] if self.runs else [self._score(jobs[0])]  # Compiled once, before the threads start.
        with ThreadPoolExecutor(self._threads) as pool:
            # 64-bit mode may be local to this thread.
            widest = jax.dtypes.canonicalize_dtype
            threaded = self._threads > 1 and pool.submit(widest, float).result() == widest(float)
            parts = first + list((pool.map if threaded else map)(self._score, jobs[len(first) :]))
        terms, cycles = map(np.concatenate, zip(*parts, strict=True))
        self.runs, self.failed = self.runs + len(terms), self.failed + np.isnan(terms).any(1).sum()
        self.doubted = self.doubted + (cycles >= 0).sum(0)
        self.doubted_at = np.where((cycles >= 0).any(0), cycles.max(0), self.doubted_at)
        return terms

    def _score(self, job: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        rows = np.resize(job[1], (self.width, self.layout.size))
        results = run_step(self._program, rows if self.mesh is None else place(rows, self.mesh, 0), np.int32(job[0]))
        return tuple(np.asarray(each)[: len(job[1])] for each in results)  # type: ignore[return-value]

    def counts(self) -> np.ndarray:
        return np.array([self.runs, self.failed, *self.doubted])

    def biases(self, filter: AbstractFilter, since: np.ndarray, where: str) -> list[str]:
        """Why the likelihood of the runs since those `counts` is not the model's."""
        runs, _, *doubted = self.counts() - since
        found = [
            f"In most runs {where}: {MESSAGES[name].format(at=cycle, dtype=self.layout.dtype)}"
            for name, count, cycle in zip(BIASING, doubted, self.doubted_at, strict=True)
            if 2 * count > runs
        ]
        if (
            not filter.resamples
            and not issubclass(self._law, GaussianObservation | AbstractPointwiseObservation)
            and type(filter).__module__.startswith("jensbf.")
        ):
            found.append(
                f"{type(filter).__name__}'s likelihood is Gaussian, whatever the noise, so this is not the answer "
                f"under {self._law.__name__}. Use ParticleFilter or EnSBF."
            )
        return found
