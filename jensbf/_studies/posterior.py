"""What `infer` returns."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.kernels.devices import entry_point
from .._base.labels import Labels, Space
from .._base.tables import markdown, number
from .._driver.estimates import Prediction
from .._driver.naming import leaf_names, leaf_spaces, place_name
from .._driver.xarray import FORMAT_VERSION, coordinate_of, require_xarray
from ..filters import AbstractFilter
from .mixture import mixture_forecast


def named_columns(draws: PyTree, labels: Labels) -> dict[str, np.ndarray]:
    """One series of draws for each number, under names such as rates[2], or its labels."""
    spaces = leaf_spaces(draws, labels)
    return {
        place_name(name or ("" if _is_named(spaces[name]) else "parameter"), leaf.shape[1:], spaces[name], flat): column
        for name, leaf in leaf_names(draws).items()
        for flat, column in enumerate(leaf.reshape(len(leaf), -1).T)
    }


def _is_named(space: Space | None) -> bool:
    return space is not None and any(axis.index is not None and not axis.is_row_numbers for axis in space.axes)


def draws_table(columns: dict[str, np.ndarray]) -> str:
    table = [["parameter", "mean", "std", "2.5%", "50%", "97.5%"]]
    for name, values in columns.items():
        values = values.astype(float)
        figures = [values.mean(), values.std(ddof=1), *np.quantile(values, [0.025, 0.5, 0.975])]
        table.append([name, *(number(each, 0 if i == 1 else figures[1]) for i, each in enumerate(figures))])
    return markdown(table)


def draws_dataset(draws: PyTree, labels: Labels, attributes: dict[str, Any]) -> Any:
    variables = {
        name or "parameter": (
            ("chain", "draw", *(f"{name or 'parameter'}_dim_{axis}" for axis in range(leaf.ndim - 1))),
            leaf[None],
        )
        for name, leaf in leaf_names(draws).items()
    }
    coordinates = {"chain": [0], "draw": np.arange(len(jax.tree.leaves(draws)[0]))} | {
        dim: coordinate_of(dim, axis)
        for name, space in leaf_spaces(draws, labels).items()
        if space is not None
        for dim, axis in zip(variables[name or "parameter"][0][2:], space.axes, strict=True)
        if axis.index is not None
    }
    return require_xarray().Dataset(variables, coordinates, {"jensbf_format": FORMAT_VERSION} | attributes)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from the posterior of fixed parameters. It prints as a table.

    Attributes:
        draws: shaped like the prior's, and equally weighted.
        log_evidence: log p(ys), with the parameters integrated out.
        log_likelihood: the estimate that each draw was accepted with.
        likelihood_std: the standard deviation of that estimate from run to run. About 1 or less is good.
        powers: of the likelihood at each stage; likewise the `moves` made and their `acceptance`.
        runs: how many times the filter ran.
        warnings: the reasons not to trust it, if any.
    """

    draws: PyTree
    log_evidence: float
    log_likelihood: np.ndarray
    likelihood_std: float
    powers: np.ndarray
    moves: np.ndarray
    acceptance: np.ndarray
    runs: int
    warnings: tuple[str, ...]
    _labels: Labels = Labels()

    @property
    def trusted(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        summary = (
            f"log-evidence {self.log_evidence:.2f}, from {len(self.log_likelihood)} draws, "
            f"{len(self.powers)} stages and "
            f"{self.runs:,} runs; the log-likelihood's noise is {self.likelihood_std:.2f}"
        )
        return "\n".join(
            [
                draws_table(named_columns(self.draws, self._labels)),
                "",
                summary,
                *(f"WARNING: {message}" for message in self.warnings),
            ]
        )

    @entry_point
    def predict(
        self,
        filter: AbstractFilter,
        build: Callable,
        ys: Any,
        cycles: int,
        *,
        key: PRNGKeyArray,
        inputs: PyTree = None,
        quantiles: Sequence[float] | None = None,
        paths: int | None = None,
        time: Any = None,
        constrain: Callable | None = None,
        batch_size: int | None = None,
        mesh: Any = None,
        throw: bool = True,
    ) -> Prediction:
        """Forecast the `cycles` after `ys`, with the parameters' uncertainty. The filter runs once for each draw.

        Args:
            inputs: for the cycles of `ys` and then those to come. From a dated table, those dates are picked.
            throw: raise `DivergenceError` if over half of the draws fail. Fewer are left out, with a warning.

        The other arguments are those of `infer` and of `predict`.
        """
        return mixture_forecast(
            self.draws, tuple(f"In the posterior: {message}" for message in self.warnings), filter, build, ys, cycles,
            key=key, inputs=inputs, quantiles=quantiles, paths=paths, time=time, constrain=constrain,
            batch_size=batch_size, mesh=mesh, throw=throw,
        )  # fmt: skip

    def to_xarray(self) -> Any:
        """A Dataset with the dimensions `chain` and `draw`, which ArviZ reads as a posterior."""
        attributes = {"log_evidence": self.log_evidence, "likelihood_std": self.likelihood_std}
        return draws_dataset(self.draws, self._labels, attributes | {"warnings": " ".join(self.warnings)})
