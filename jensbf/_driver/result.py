"""What a run returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base.doubts import History
from .._base.labels import Labels
from .._base.status import Status
from .xarray import to_dataset

SUMMARIES = (
    "mean",
    "std",
    "forecast_mean",
    "forecast_std",
    "innovation",
    "log_likelihood",
    "ess",
    "diagnostics",
)


class State(eqx.Module):
    """All that a run needs to go on: pass it in place of the ensemble, with the same key.

    It also carries the run's doubts, into `predict` and into a run that goes on. One that you build has none.

    Attributes:
        ensemble: the members after the last good cycle.
        log_weights: their normalised log-weights, or None if the filter keeps them equal.
        memory: whatever the filter has learnt so far.
        cycle: the number of cycles done.
    """

    ensemble: PyTree[Float[Array, "members ..."]]
    log_weights: Float[Array, "members"] | None
    memory: PyTree
    cycle: Int[Array, ""]
    _history: History = eqx.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self._history is None:
            # A State of axes or shardings is a prefix of a real one, whose history is batched as its cycle is.
            real = any(hasattr(leaf, "shape") for leaf in jax.tree.leaves(self.ensemble))
            self._history = History.clean(np.shape(self.cycle)) if real else self.cycle  # type: ignore[assignment]


def at_time_zero(ensemble: PyTree, log_weights: Any = None, memory: PyTree = None) -> State:
    return State(ensemble, log_weights, memory, np.int32(0))  # type: ignore[arg-type]


class Snapshot(eqx.Module):
    """One cycle's ensembles, for `save=` to pick from. `log_weights` go with `ensemble`, and are normalised."""

    forecast: PyTree[Float[Array, "members ..."]]
    ensemble: PyTree[Float[Array, "members ..."]]
    log_weights: Float[Array, "members"]


class Result(eqx.Module):
    """Summaries of every cycle, on the leading axis. From a failed cycle on they are NaN.

    Attributes:
        mean: of the analysis, with the structure of the state; likewise `std`.
        forecast_mean: of the forecast; likewise `forecast_std`.
        innovation: y minus the mean predicted observation, NaN where y is missing. None for a `Likelihood`.
        log_likelihood: log p(y_j | earlier y) with its constants; 0 where nothing was observed.
        ess: the effective sample size of the update's weights, averaged over coordinates if they are local.
        diagnostics: the filter's own figures, by name.
        saved: what `save=` picked.
        state: pass it in place of the ensemble to go on.
        status: whether, when and where the run failed, and whether to trust it.
        quantiles: of the analysis, at the `levels` that `quantiles=` asked for.
        predicted_std: the forecast's spread in each observed component; likewise the stated `noise_std`.
    """

    mean: PyTree[Float[Array, "cycles ..."]]
    std: PyTree[Float[Array, "cycles ..."]]
    forecast_mean: PyTree[Float[Array, "cycles ..."]]
    forecast_std: PyTree[Float[Array, "cycles ..."]]
    innovation: Float[Array, "cycles ..."] | None
    log_likelihood: Float[Array, "cycles"]
    ess: Float[Array, "cycles"]
    diagnostics: dict[str, Float[Array, "cycles ..."]]
    saved: PyTree
    state: State
    status: Status
    _labels: Labels | None = eqx.field(static=True, default=None, repr=False)
    quantiles: PyTree[Float[Array, "cycles levels ..."]] = None
    levels: Float[Array, "levels"] | None = None
    predicted_std: Float[Array, "cycles ..."] | None = None
    noise_std: Float[Array, "cycles ..."] | None = None
    # Of each reading's forecast with the one before it in the row, for `check_innovations`.
    _correlation: Float[Array, "cycles ..."] | None = eqx.field(default=None, repr=False)

    @property
    def standardised_innovation(self) -> Float[Array, "cycles ..."] | None:
        """The innovation over its predicted spread. If the model fits, it has mean 0, variance 1 and no memory."""
        if self.innovation is None or self.predicted_std is None or self.noise_std is None:
            return None
        return self.innovation / (self.predicted_std**2 + self.noise_std**2) ** 0.5

    @property
    def components(self) -> Any:
        """The labels of the observations' columns, else None."""
        return None if self._labels is None else self._labels.components

    @property
    def time(self) -> Any:
        """The time labels of pandas or xarray observations, else None."""
        return None if self._labels is None else self._labels.time

    def to_xarray(self, *, dims: dict[str, tuple[str, ...]] | tuple[str, ...] | None = None) -> Any:
        """The per-cycle outputs as an `xarray.Dataset`, ready for `to_netcdf`.

        `dims` names the state's axes: a tuple, or for a PyTree state a dict of tuples by leaf name.
        """
        return to_dataset(self, self._labels, dims)
