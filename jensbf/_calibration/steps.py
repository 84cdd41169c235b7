"""Raising the likelihood's power from 0 to 1, with one update and one batch of runs in each step."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from .._base.manual import See
from .._base.status import DivergenceError
from .problem import Batch, Inverse
from .reach import MOST_CHANCE, by_correlation, spans_the_prior
from .update import Misfit, Reach, Rows, updated

# A step multiplies the power by at least this, and by more the nearer all surprises so far were to 0.
_LEAST_GROWTH, _SURPRISE = 2.0, 0.55
_LINEAR = 0.01
# The share of an update's intended effect that damping must leave: on all the data, and on any one.
_DELIVERED, _DELIVERED_TO_EACH = 0.8, 0.25


@dataclasses.dataclass(frozen=True)
class Stage:
    """The draws under one power, with their predictions, which are NaN where the run failed. A checkpoint holds it.

    Attributes:
        first: the predictions of the prior's draws.
        drift: what leaving out failed members did to each mean and each spread's logarithm, over the variance then.
        powers: those reached so far. `surprises` has how far each step's predictions lay from the linear forecast
            of them, in units of the noise under that power.
        failures: each failed run's batch and member; `error` is the first one's.
        undamped: whether damping has been given up.
    """

    rows: Rows
    predicted: Float[np.ndarray, "members obs"]
    first: Float[np.ndarray, "members obs"]
    drift: Float[np.ndarray, "2 unknowns"]
    powers: tuple[float, ...] = ()
    surprises: tuple[float, ...] = ()
    batches: int = 0
    failures: tuple[tuple[int, int], ...] = ()
    error: str = ""
    undamped: bool = False

    @property
    def power(self) -> float:
        return self.powers[-1] if self.powers else 0.0


def succeeded(predicted: Float[np.ndarray, "members obs"]) -> Bool[np.ndarray, "members"]:
    return ~np.isnan(predicted).all(1)


def next_power(stage: Stage, misfit: Misfit, max_steps: int) -> float:
    """The first brings the mean squared misfit to 1. Then they grow as fast as the model has proved linear."""
    left = max_steps - len(stage.powers)
    if left == 1 or stage.powers and max(stage.surprises) < _LINEAR:
        return 1.0
    if not stage.powers:
        return float(1 / max(np.mean(misfit.residuals**2), 4))
    growth = max(_LEAST_GROWTH, _SURPRISE / max(stage.surprises), stage.power ** (-1 / left))
    # Equal factors to the end, so that no sliver is left.
    return float(stage.power ** (1 - 1 / max(np.ceil(-np.log(stage.power) / np.log(growth) - 1e-9), 1)))


def _is_delivered(before: Rows, expected: Rows, after: Rows, step: float, chance: float) -> bool:
    """Whether the residuals moved as the undamped update forecast, less chance, and narrowed as each datum asks."""
    got, wanted, strength = after - before, expected - before, step * before.var(0, ddof=1)
    if (wanted * got).sum() < _DELIVERED * (1 - chance) * (wanted**2).sum():
        return False
    anomalies = before - before.mean(0)
    due = (1 - (1 + strength) ** -0.5) * (anomalies**2).sum(0)
    return not ((strength > 1) & (-(anomalies * got).sum(0) < _DELIVERED_TO_EACH * due)).any()


@dataclasses.dataclass
class Stepper:
    """`done` is told of each batch of runs. A step's randomness comes from the `seed` and the batch's index."""

    problem: Inverse
    seed: list[int]
    max_steps: int
    done: Callable[[], None]
    _reach: Reach | None = None

    @functools.cached_property
    def spanned(self) -> bool:
        return spans_the_prior(self.problem.start())

    def misfit(self, predicted: np.ndarray) -> Misfit:
        return Misfit(self.problem.residuals(predicted[succeeded(predicted)]))

    def damps(self, stage: Stage) -> bool:
        return self.problem.reach is None and not stage.undamped and not self.spanned

    def reach(self, stage: Stage) -> Reach:
        """Correlations are judged in the prior, whose draws are independent."""
        if not self.damps(stage):
            return self.problem.reach or Reach(np.ones(stage.rows.shape[1], bool))
        if self._reach is None:
            self._reach = by_correlation(self.problem.start()[succeeded(stage.first)], self.misfit(stage.first))
        return self._reach

    def start(self) -> Stage:
        rows, nothing = self.problem.start(), np.empty(0)
        stage = self._evaluated(Stage(rows, nothing, nothing, np.zeros((2, rows.shape[1]))), rows)
        return dataclasses.replace(stage, first=stage.predicted)

    def step(self, stage: Stage) -> Stage:
        good, misfit, reach = succeeded(stage.predicted), self.misfit(stage.predicted), self.reach(stage)
        power = next_power(stage, misfit, self.max_steps)
        rows, before = stage.rows[good], misfit.residuals
        moved = updated(rows, misfit, reach, power - stage.power)
        expected = before + misfit.increments(before, power - stage.power)
        if not stage.powers and not self.spanned:
            moved[:, reach.all] += misfit.restitution(rows[:, reach.all])
        later = self._evaluated(stage, self._with_redrawn(moved, good, stage.batches))

        both = good & succeeded(later.predicted)
        if both.sum() < 2:
            raise DivergenceError(
                See.CALIBRATION.message(
                    f"Nearly every draw failed in one of the last two batches. At first: {later.error}"
                )
            )
        before, expected, after = (
            before[both[good]],
            expected[both[good]],
            self.problem.residuals(later.predicted[both]),
        )
        chance = self.misfit(stage.first).chance if self.damps(stage) else 1.0
        if chance < MOST_CHANCE and not _is_delivered(before, expected, after, power - stage.power, chance):
            # The data depend on many unknowns, on each too little to show. So it starts again, with them all.
            rows = self.problem.start()
            anew = {
                "predicted": stage.first,
                "drift": _drift(rows, ~succeeded(stage.first)),
                "powers": (),
                "surprises": (),
            }
            return dataclasses.replace(later, rows=rows, undamped=True, **anew)  # type: ignore[arg-type]
        surprise = float(np.sqrt(power * np.mean((after - expected) ** 2)))
        return dataclasses.replace(later, powers=(*stage.powers, power), surprises=(*stage.surprises, surprise))

    def _with_redrawn(self, moved: Rows, good: Bool[np.ndarray, "members"], batch: int) -> Rows:
        """The failed members come from the Gaussian with the others' mean and covariance."""
        if good.all():
            return moved
        rows, mean = np.empty((len(good), moved.shape[1])), moved.mean(0)
        root = (moved - mean) / np.sqrt(len(moved) - 1)
        root = root if len(root) <= root.shape[1] else np.linalg.qr(root, mode="r")
        normal = np.random.default_rng([*self.seed, batch]).normal(size=((~good).sum(), len(root)))
        rows[good], rows[~good] = moved, mean + normal @ root
        return rows

    def _evaluated(self, stage: Stage, rows: Rows) -> Stage:
        draws = self.problem.flat_draws(rows)
        if not np.isfinite(draws).all():
            raise DivergenceError(
                See.CALIBRATION.message(
                    f"The update after batch {stage.batches - 1} gave draws that are not finite: the misfit is too "
                    f"large for {draws.dtype}. Check the units of `y` and its noise, narrow the prior, or run in "
                    "float64."
                )
            )
        batch = self.problem.run(draws if stage.batches else self.problem.prior)
        _require_enough(batch, stage.batches)
        self.done()
        return dataclasses.replace(
            stage,
            rows=rows,
            predicted=np.where(batch.failed[:, None], np.nan, batch.predicted),
            drift=stage.drift + _drift(rows, batch.failed),
            batches=stage.batches + 1,
            failures=(*stage.failures, *((stage.batches, int(each)) for each in np.flatnonzero(batch.failed))),
            error=stage.error or (batch.error if batch.failed.any() else ""),
        )


def _drift(rows: Rows, failed: Bool[np.ndarray, "members"]) -> Float[np.ndarray, "2 unknowns"]:
    if not failed.any():
        return np.zeros((2, rows.shape[1]))
    variance, left = (each.var(0, ddof=1) + np.finfo(float).tiny for each in (rows, rows[~failed]))
    return np.stack([rows[~failed].mean(0) - rows.mean(0), np.log(left / variance) / 2]) / variance


def _require_enough(batch: Batch, index: int) -> None:
    count, size = batch.failed.sum(), len(batch.failed)
    where = f"batch {index}{' (the draws of the prior)' * (index == 0)}"
    if not batch.usable:
        raise DivergenceError(
            See.CALIBRATION.message(
                f"`forward` failed in {where}, for draw {batch.first}: {batch.error}\n"
                'With `on_failure="replace"`, `external` redraws those that fail, while at least half succeed.'
            )
        )
    if 2 * count > size or size - count < 3:
        raise DivergenceError(
            See.CALIBRATION.message(
                f"Too many runs of `forward` failed to go on: {count} of {size} in {where}. It was first draw "
                f"{batch.first}: {batch.error}\nNarrow the prior, or give `bounds=`."
            )
        )
