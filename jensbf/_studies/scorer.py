"""The likelihood and the prior of `infer`'s draws."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.layout import Layout
from .._base.tracing.cache import run_step
from .._base.tracing.traced import trace
from .._base.tracing.user_functions import call_for_array
from .._driver.result import Result
from .likelihood import Likelihoods
from .moves import Population


class Scorer(Likelihoods):
    """`scorer(points)` scores rows of the free parameters, each with its own key. A failed run has likelihood 0."""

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
        super().__init__(run, build, Layout.of_ensemble("draws", draws), key, mesh)
        self.start = np.asarray(self.layout.flatten(draws))
        self.free, self._batches = (self.start != self.start[0]).any(0), 0

        def prior(_: None, rows: Array) -> Array:
            return jax.vmap(lambda x: call_for_array("log_prior", log_prior, (), x, inputs=()))(
                self.layout.unflatten(rows)
            )

        self._prior = trace(prior, None, self.start)
        self.compile(len(self.start), batch_size, most_on_cpu=len(self.start) // 4, one_key=False)

    def rows(self, points: np.ndarray) -> Any:
        rows = np.tile(self.start[:1], (len(points), 1))
        with np.errstate(over="ignore"):
            rows[:, self.free] = points
        return rows

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        values = np.asarray(run_step(self._prior, self.rows(points)), float)
        return np.where(values < np.inf, values, -np.inf)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        jobs = list(enumerate(self.batches(self.rows(points)), self._batches))
        self._batches += len(jobs)
        # Summed in float64, so that a long series does not add rounding to the noise.
        totals = self.terms(jobs).sum(1, dtype=float)
        return np.where(np.isnan(totals), -np.inf, totals)

    def __call__(self, points: np.ndarray) -> Population:
        points = self.rows(points)[:, self.free].astype(float)
        log_prior, log_likelihood = self.log_prior(points), np.full(len(points), -np.inf)
        if (possible := log_prior > -np.inf).any():
            log_likelihood[possible] = self.log_likelihood(points[possible])
        return Population(points, log_prior, log_likelihood)
