"""A named twin experiment with its tuned filters."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.data import checks
from .._studies import settings as _settings
from .._studies.experiment import Experiment
from .._studies.scores import Scores
from .._studies.sweep import sweep
from ..filters import AbstractFilter
from ..localization import Localization


class Tuned(NamedTuple):
    """A filter, its ensemble size, and the RMSE that others have published for that setting, if any."""

    filter: AbstractFilter
    members: int
    reference: float | None = None


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """A set-up and the filters to compare on it.

    Attributes:
        climatology: the RMSE of the long-run mean. A filter that scores half of it has lost the signal.
    """

    experiment: Experiment
    filters: dict[str, Tuned]
    climatology: float

    def run(
        self,
        names: Sequence[str] | str | None = None,
        *,
        key: PRNGKeyArray,
        cycles: int | None = None,
        **options: Any,
    ) -> Scores:
        """`sweep` the named filters (all by default), with its options. Fewer `cycles` shorten the burn-in in step."""
        names = list(self.filters) if names is None else [names] if isinstance(names, str) else names
        chosen = {name: self.filters[checks.choice("names", name, list(self.filters))] for name in names}
        experiment = self.experiment
        if cycles is not None:
            burn_in = experiment.burn_in * min(cycles, experiment.cycles) // experiment.cycles
            inputs = None if experiment.inputs is None else np.resize(experiment.inputs, cycles)
            experiment = _settings.replace(experiment, {"cycles": cycles, "burn_in": burn_in, "inputs": inputs})
        return sweep(chosen, experiment, key=key, **options)


def ring(size: int, half_width: float, stride: int = 1) -> Localization:
    """A periodic line on which every `stride`-th point is observed."""
    return Localization(np.arange(size), np.arange(0, size, stride), half_width, period=size)


def identity(x: Array, inputs: Any = None) -> Array:
    return x


def kuramoto_sivashinsky_start(size: int, length: float) -> np.ndarray:
    """Kassam and Trefethen's start. It repeats along a long domain, until the spin-up perturbs it."""
    x = length * np.arange(1, size + 1) / size
    return np.cos(x / 16) * (1 + np.sin(x / 16))
