"""What `maximum_likelihood` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._base.data import checks
from ..._base.kernels.devices import entry_point
from ..._base.labels import Labels
from ..._base.manual import See
from ..._base.progress import progress_bar
from ..._base.tables import markdown
from ..._base.warnings import warn
from ...filters import AbstractFilter
from ..posterior import draws_dataset, named_columns
from .climb import Climb
from .profile import TROUBLES, Profile, Side
from .surface import Surface


class Summit(NamedTuple):
    filter: AbstractFilter
    surface: Surface
    top: Climb


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Maximum:
    """The parameters with the greatest likelihood. It prints as a table.

    Attributes:
        parameters: shaped like `start`.
        log_likelihood: there, from fresh runs, with its Monte Carlo standard error `log_likelihood_error`.
        likelihood_std: the standard deviation of one run's estimate. About 1 or less is good.
        converged: the search came to rest, and nothing along any parameter's axis is clearly better.
        ends: where each start's search ended, on the leading axis, with their `end_log_likelihoods`.
        runs: how many times the filter ran.
        warnings: the reasons not to trust it, if any.
    """

    parameters: PyTree
    log_likelihood: float
    log_likelihood_error: float
    likelihood_std: float
    converged: bool
    ends: PyTree
    end_log_likelihoods: np.ndarray
    runs: int
    warnings: tuple[str, ...]
    _labels: Labels
    _summit: Summit | None

    @property
    def trusted(self) -> bool:
        return not self.warnings

    def _named(self) -> dict[str, float]:
        columns = named_columns(jax.tree.map(lambda leaf: np.asarray(leaf)[None], self.parameters), self._labels)
        return {name: float(column[0]) for name, column in columns.items()}

    def __repr__(self) -> str:
        table = markdown(
            [["parameter", "estimate"], *([name, f"{value:.5g}"] for name, value in self._named().items())]
        )
        summary = f"log-likelihood {self.log_likelihood:.2f} ± {self.log_likelihood_error:.2f}, in {self.runs:,} runs"
        if len(heights := self.end_log_likelihoods) > 1:
            summary += f"; {(heights > self.log_likelihood - 2).sum()} of {len(heights)} starts came within 2 of it"
        return "\n".join([table, "", summary, *(f"WARNING: {message}" for message in self.warnings)])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_summit": None}  # Compiled programs cannot be pickled.

    def to_xarray(self) -> Any:
        """A Dataset of the parameters, with the log-likelihood and the warnings as attributes."""
        attributes = {name: getattr(self, name) for name in ("log_likelihood", "log_likelihood_error")}
        one = jax.tree.map(lambda leaf: np.asarray(leaf)[None], self.parameters)
        dataset = draws_dataset(one, self._labels, attributes | {"warnings": " ".join(self.warnings)})
        return dataset.isel(chain=0, draw=0, drop=True)

    @entry_point
    def profile(self, name: str | None = None, *, level: float = 0.95, progress: bool = True) -> Any:
        """A confidence interval from the profile likelihood: the values that the other parameters can make up for.

        Args:
            name: as the table prints it, which gives a `Profile`. The name of an array gives a dict of one for each
                entry, and None a dict of all.
            level: the confidence, by the χ² law.
            progress: show a bar.
        """
        if self._summit is None:
            raise See.MAXIMUM_LIKELIHOOD.bad_value(
                "A copied or pickled fit has no model to run. Fit again from its `parameters`."
            )
        if not isinstance(level, float) or not 0 < level < 1:
            raise See.MAXIMUM_LIKELIHOOD.bad_value(
                f"`level`: got {level!r}, expected a number between 0 and 1, such as 0.95."
            )
        names, (_, surface, top) = list(self._named()), self._summit
        if name is not None:
            checks.instance("name", name, str, f"one of {names}")
        axes = [i for i, each in enumerate(names) if name in (None, each) or each.startswith((f"{name}[", f"{name}."))]
        if not axes:
            raise See.MAXIMUM_LIKELIHOOD.bad_value(f"`name`: got {name!r}, expected one of {names}.")
        searches = [Side(top, axis, sign, level).run() for axis in axes for sign in (-1, 1)]
        with progress_bar(progress, leave=False, unit=" batches") as bar:
            sides = iter(surface.together(searches, bar.update))
        found = {names[pair[0].axis]: self._joined(pair, self._summit) for pair in zip(sides, sides, strict=True)}
        return found.get(name, found)  # type: ignore[arg-type]

    def _joined(self, sides: tuple[Side, Side], summit: Summit) -> Profile:
        top, axis = sides[0].top, sides[0].axis
        name, estimate = list(self._named().items())[axis]

        def value(coordinate: float) -> float:
            own = top.coordinates.values(np.where(np.arange(len(top.point)) == axis, coordinate, top.point))[axis]
            return float(np.sign(own - estimate) * np.inf if np.isinf(coordinate) else own)

        curve = {value(side.coordinate(each.distance)): each.drop for side in sides for each in side.points}
        values, drops = np.array(sorted(curve.items())).T
        doubts = [
            f"The interval of {name} may not end at {value(side.end):.5g}: {TROUBLES[side.trouble]}"
            for side in sides
            if side.trouble
        ]
        likelihoods = summit.surface.likelihoods
        for last in (side.points[-1] for side in sides if np.isfinite(side.end) and self.trusted):
            before = likelihoods.counts()
            summit.surface.under(range(3), last.climb.point[None])
            doubts += likelihoods.biases(summit.filter, before, f"with {name} = {value(last.climb.point[axis]):.5g}")
        doubts = [See.MAXIMUM_LIKELIHOOD.message(text) for text in doubts]
        for message in doubts:
            warn(message)
        low, high = sorted(value(side.end) for side in sides)
        doubts += self.warnings
        return Profile(name, sides[0].level, estimate, low, high, values, self.log_likelihood - drops, tuple(doubts))
