"""One square-root Kalman update of the draws, under a power of the likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import kalman
from .._base.kernels.compute import map_blocks
from .._base.tracing.cache import compiled

Rows = Float[np.ndarray, "members columns"]
_VALUES_PER_BLOCK = 2**18


class Misfit:
    """The members' predictions minus the data, in units in which the noise is independent with variance 1.

    Attributes:
        directions: among the members, along which the predictions spread by `values`.
    """

    def __init__(self, residuals: Float[np.ndarray, "members obs"]):
        self.residuals, self.freedom = residuals, len(residuals) - 1
        self.innovation = -residuals.mean(0)
        self.spread = (residuals + self.innovation) / np.sqrt(self.freedom)
        left, values, right = np.linalg.svd(self.spread, full_matrices=False)
        kept = values > 1e-12 * values[0]
        self.directions, self.values, self._along = left[:, kept], values[kept], right[kept] @ self.innovation

    @property
    def gains(self) -> Float[np.ndarray, "directions"]:
        """The share of the variance along each direction that the whole likelihood takes."""
        return self.values**2 / (1 + self.values**2)

    @property
    def chance(self) -> float:
        """The share of an unrelated unknown's variance that an update with all the data takes."""
        return float(self.gains.sum() / self.freedom)

    def shift(self, power: float) -> Float[np.ndarray, "directions"]:
        """The weights on the directions that move the mean. Their length is an unrelated unknown's move, in spreads."""
        return power * self.values / (1 + power * self.values**2) * self._along / np.sqrt(self.freedom)

    def increments(self, rows: Rows, power: float) -> Rows:
        """Of any quantities that the members have, from all the data."""
        narrowing = (1 + power * self.values**2) ** -0.5 - 1
        return (self.directions * narrowing + self.shift(power)) @ (self.directions.T @ (rows - rows.mean(0)))

    def restitution(self, rows: Rows) -> Rows:
        """What makes up for `chance`, as a regression's residual variance is divided by its degrees of freedom.

        It widens only what the data leave free, so the fit stays as it is.
        """
        anomalies = rows - rows.mean(0)
        free = anomalies - (self.directions * self.gains) @ (self.directions.T @ anomalies)
        return ((1 - min(self.chance, 0.75)) ** -0.5 - 1) * free


class Lists(NamedTuple):
    """Some unknowns, each with the data that it uses and their weights, which are 0 where a list is padded."""

    unknowns: Int[np.ndarray, "some"]
    data: Int[np.ndarray, "some width"]
    weights: Float[np.ndarray, "some width"]


class Reach(NamedTuple):
    """The unknowns that use `all` the data, and those that have `lists`. The others stay as they are."""

    all: Bool[np.ndarray, "unknowns"]
    lists: tuple[Lists, ...] = ()


@compiled
def _transformed(anomalies: Array, data: Array, weights: Array, spread: Array, innovation: Array) -> Array:
    def block(rows: tuple) -> Array:
        anomalies, data, root = rows
        return kalman.transform_each(anomalies, root[..., None] * spread[data], root * innovation[data])

    members = anomalies.shape[1]
    per_row = members * max(members, data.shape[1])
    return map_blocks(block, (anomalies, data, jnp.sqrt(weights)), _VALUES_PER_BLOCK, per_row)


def listed_increments(rows: Rows, misfit: Misfit, lists: Lists, power: float) -> Rows:
    anomalies = rows[:, lists.unknowns] - rows[:, lists.unknowns].mean(0)
    scale = np.maximum(anomalies.std(0), np.finfo(float).tiny)
    weights = power * lists.weights.astype(float)
    return (
        scale
        * np.asarray(_transformed((anomalies / scale).T, lists.data, weights, misfit.spread.T, misfit.innovation)).T
    )


def updated(rows: Rows, misfit: Misfit, reach: Reach, power: float) -> Rows:
    moved = rows.copy()
    for lists in reach.lists:
        moved[:, lists.unknowns] += listed_increments(rows, misfit, lists, power)
    columns = slice(None) if reach.all.all() else reach.all
    moved[:, columns] = rows[:, columns] + misfit.increments(rows[:, columns], power)
    return moved
