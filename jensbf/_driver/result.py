"""What a filter's run returns."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .._base.labels import Labels
from .._base.status import Status
from .._base.tables import numbers_or_shapes
from . import printing
from .state import State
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
    _labels: Labels = eqx.field(static=True, default=Labels(), repr=False)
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
        return labels_of(self).components

    @property
    def time(self) -> Any:
        """The time labels of pandas or xarray observations, else None."""
        return labels_of(self).time.index

    def to_xarray(self, *, dims: dict[str, tuple[str, ...]] | tuple[str, ...] | None = None) -> Any:
        """The per-cycle outputs as an `xarray.Dataset`, ready for `to_netcdf`.

        `dims` names the state's axes, if its labels do not: a tuple, or a dict of tuples by leaf name.
        """
        return to_dataset(self, labels_of(self), dims)

    @numbers_or_shapes
    def __repr__(self) -> str:
        return printing.of_series(self, labels_of(self))


def labels_of(result: Any) -> Labels:
    """Of a `Result` or an `Estimate`, which an earlier release may have pickled with none."""
    return result._labels or Labels()
