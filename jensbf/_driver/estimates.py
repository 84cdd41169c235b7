"""What `smooth` and `predict` return."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree, Shaped

from .. import weights
from .._base.labels import Labels
from .._base.layout import Layout
from .._base.status import Status
from .._base.tables import numbers_or_shapes
from . import printing
from .result import Result, labels_of
from .xarray import estimate_dataset


def summarise(members: Array, log_weights: Array | None, levels: Array | None, layout: Layout) -> dict[str, PyTree]:
    mean, std = map(layout.summary, ("mean", "std"), weights.moments(members, log_weights))
    quantiles = None if levels is None else layout.summary("quantiles", weights.quantiles(members, levels, log_weights))
    return {"mean": mean, "std": std, "quantiles": quantiles}


class Estimate(eqx.Module):
    """A mean, a standard deviation and quantiles at `levels` for each cycle, on the leading axis.

    Attributes:
        paths: equally weighted joint draws of the whole series, if `paths=` asked for them.
    """

    mean: PyTree[Float[Array, "cycles ..."]]
    std: PyTree[Float[Array, "cycles ..."]]
    quantiles: PyTree[Float[Array, "cycles levels ..."]]
    levels: Float[Array, "levels"] | None
    status: Status
    _labels: Labels = eqx.field(static=True, repr=False)
    paths: PyTree[Shaped[Array, "paths cycles ..."]] = eqx.field(default=None, kw_only=True)
    _past: bool = eqx.field(default=False, kw_only=True, static=True, repr=False)

    @property
    def time(self) -> Any:
        """The time labels, if there are any."""
        return labels_of(self).time.index

    @property
    def components(self) -> Any:
        """The labels of the observations' columns, else None."""
        return labels_of(self).components

    def to_xarray(self, *, dims: Any = None) -> Any:
        """As `Result.to_xarray`."""
        return estimate_dataset(self, labels_of(self), dims)

    @numbers_or_shapes
    def __repr__(self) -> str:
        return printing.of_series(self, labels_of(self))


class Smoothed(Estimate):
    """The past, in the light of later data.

    Attributes:
        ess: the effective number of distinct members behind each cycle's estimate.
        filtered: the `Result` of the forward pass, whose `state` goes on into `predict` or `assimilate`.
        observations: an `Estimate` of a new reading by each sensor, noise included, whether or not it reported. None
            if the observation has no `sample` that JAX can trace, or is `external`.
    """

    ess: Float[Array, "cycles"]
    filtered: Result
    observations: Estimate | None = eqx.field(default=None, kw_only=True)


class Prediction(Estimate):
    """The state in the cycles to come.

    Attributes:
        observations: an `Estimate` of what will be observed, noise included. None for a `Likelihood` without `sample`.
        first_cycle: the index of the first predicted cycle.
    """

    observations: Estimate | None
    first_cycle: Int[Array, ""]
