"""The labelled scores of a sweep."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.manual import See
from .._base.tables import markdown


def half_interval(values: np.ndarray) -> np.ndarray:
    """Half the width of Student's 95% interval for the mean over the leading axis. Infinite for one value."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.inf)
    from scipy.special import stdtrit

    return stdtrit(len(values) - 1, 0.975) * values.std(0, ddof=1) / np.sqrt(len(values))


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan


@dataclasses.dataclass(frozen=True, eq=False)
class Score:
    """One filter at one point of the grid. Its averages are over the trials that did not diverge (NaN if all did).

    Attributes:
        rmse_series: the RMSE of the analysis mean, (trials, cycles), burn-in included.
        trial_rmse: its time mean after the burn-in, for each trial; likewise `trial_spread`.
        trial_log_likelihood: summed over the cycles after the burn-in.
        trial_diverged: which trials turned non-finite or scored above `lost_above`.
        trial_diagnostics: the time means of the filter's own figures.
        trial_collapsed: in which trials the weights or a coordinate collapsed, so that the spread means little.
    """

    filter: str
    members: int
    settings: dict[str, Any]
    rmse_series: np.ndarray = dataclasses.field(repr=False)
    trial_rmse: np.ndarray
    trial_spread: np.ndarray
    trial_log_likelihood: np.ndarray
    trial_diverged: np.ndarray
    trial_diagnostics: dict[str, np.ndarray]
    trial_collapsed: np.ndarray | None = None

    @property
    def diverged(self) -> int:
        return int(self.trial_diverged.sum())

    @property
    def rmse(self) -> float:
        return _mean(self.trial_rmse[~self.trial_diverged])

    @property
    def interval(self) -> float:
        """`rmse` ± this is a 95% confidence interval."""
        return float(half_interval(self.trial_rmse[~self.trial_diverged]))

    @property
    def spread(self) -> float:
        return _mean(self.trial_spread[~self.trial_diverged])

    @property
    def log_likelihood(self) -> float:
        return _mean(self.trial_log_likelihood[~self.trial_diverged])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """A `Score` for each filter and grid point. It prints as a Markdown table."""

    rows: tuple[Score, ...]

    def __iter__(self) -> Iterator[Score]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Score:
        return self.rows[index]

    def select(self, filter: str | None = None, **settings: Any) -> "Scores":
        """The rows of one filter, or with the given settings."""
        rows = tuple(
            row
            for row in self
            if filter in (None, row.filter)
            and all(
                np.array_equal(np.asarray(({"members": row.members} | row.settings).get(name)), value)
                for name, value in settings.items()
            )
        )
        if not rows:
            raise KeyError(
                See.SWEEPS_AND_TUNING.message(
                    f"No row has filter={filter!r} and the settings {settings}. The rows are:\n{self}"
                )
            )
        return Scores(rows)

    def best(self, filter: str | None = None) -> Score:
        """The lowest RMSE among the rows with the fewest diverged trials."""
        return min(self.select(filter), key=lambda row: (row.diverged, row.rmse))

    def __repr__(self) -> str:
        names = list(dict.fromkeys(name for row in self for name in row.settings))
        table = [["filter", "members", *names, "RMSE (95%)", "spread", "diverged"]]
        for row in self:
            trials = len(row.trial_rmse)
            rmse = f"{row.rmse:#.3g}" + (f" ± {row.interval:.2g}" if np.isfinite(row.interval) else "")
            figures = [rmse, f"{row.spread:#.3g}"] if row.diverged < trials else ["-", "-"]
            settings = [_text(row.settings.get(name, "-")) for name in names]
            table.append([row.filter, str(row.members), *settings, *figures, f"{row.diverged}/{trials}"])
        return markdown(table)


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)
