"""What `calibrate` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base.labels import Labels
from .._driver.naming import coordinate_names
from .._studies.posterior import draws_dataset, draws_table

_SHOWN = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration:
    """Draws from the posterior of fixed unknowns. It prints as a table.

    Attributes:
        draws: shaped like the prior's, and equally weighted.
        predicted: what `forward` gave for each of them.
        runs: how many times it ran, failed runs included.
        powers: of the likelihood after each step.
        failures: the batch and the draw of each run that failed. Batch 0 is the prior's.
        error: the first one's, or "".
        warnings: the reasons not to trust it, if any.
    """

    draws: PyTree
    predicted: Float[Array, "members ..."]
    runs: int
    powers: Float[np.ndarray, "steps"]
    failures: Int[np.ndarray, "failed 2"]
    error: str
    warnings: tuple[str, ...]
    _labels: Labels = Labels()

    @property
    def trusted(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        flat = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.device_get(jax.tree.leaves(self.draws))])
        known = np.flatnonzero(~np.isnan(flat[0]))
        names = coordinate_names(self.draws, self._labels, known[:_SHOWN])
        # As `plot.pairs` knows them.
        names = [f"parameter[{name}]" if name.replace(", ", "").isdigit() else name for name in names]
        lines = [draws_table(dict(zip(names, flat[:, known[:_SHOWN]].T, strict=True)))]
        lines += [f"… and {len(known) - _SHOWN:,} more unknowns"] * (len(known) > _SHOWN)
        lines += ["", f"{len(flat):,} draws, from {len(self.powers)} steps and {self.runs:,} runs"]
        for batch, draw in self.failures[:1]:
            lines.append(
                f"{len(self.failures)} failed and were replaced, first draw {draw} of batch {batch}: {self.error}"
            )
        return "\n".join([*lines, *(f"WARNING: {message}" for message in self.warnings)])

    def to_xarray(self) -> Any:
        """A Dataset with the dimensions `chain` and `draw`, which ArviZ reads as a posterior."""
        return draws_dataset(self.draws, self._labels, {"runs": self.runs, "warnings": " ".join(self.warnings)})
