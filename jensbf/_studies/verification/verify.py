"""Scoring a filter's forecasts against the readings."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._base import doubts
from ..._base.data import checks
from ..._base.failures import decoded
from ..._base.kernels.devices import entry_point
from ..._base.manual import See
from ..._base.status import Status
from ..._base.tracing.cache import run_step
from ..._base.tracing.traced import template
from ..._base.tracing.user_functions import freeze
from ..._driver import loop
from ..._driver.assimilate import result_of, watching
from ..._driver.free import bind_drawn
from ..._driver.halting import report_run
from ..._driver.prepare import Setup, prepare_run
from ..._driver.state import State
from ..._problem import binding
from ..._problem.evidence import observation_period
from ..._problem.model import Model
from ..._problem.observations import Likelihood
from ...filters import AbstractFilter
from . import tallies
from .forecasts import Mishaps, Verifier
from .readings import Judge, Marks, check_drawn
from .scoring import TAIL
from .skill import Skill
from .status import judged
from .withheld import read_withheld

_BAND: Any = np.array([TAIL, 1 - TAIL])


def _read_leads(leads: Any, withholds: bool) -> tuple[int, ...]:
    listed = leads if isinstance(leads, Sequence) or np.ndim(leads) else [leads]
    found = tuple(checks.count("leads", lead, 0) for lead in listed)
    if not found or len(set(found)) < len(found):
        raise See.VERIFICATION.bad_value(
            f"`leads`: got {found}, expected distinct numbers of cycles, such as (1, 2, 3)."
        )
    if 0 in found and not withholds:
        raise See.VERIFICATION.bad_value(
            "`leads`: got 0 without `withheld=`. An analysis has seen its own cycle's readings, so it cannot be "
            "scored against them."
        )
    return found


def _split(ys: Any, mask: Any) -> tuple[Any, Any, np.ndarray]:
    """The readings that the filter sees, those to score, and the flat columns that hold any of the latter."""
    if mask is None:
        return ys, ys, np.arange(np.prod(ys.shape[1:], dtype=int), dtype=np.int32)
    xp: Any = jnp if checks.is_traced((ys, mask)) else np
    columns = np.arange(mask.shape[1]) if checks.is_traced(mask) else np.flatnonzero(np.asarray(mask).any(0))
    mask = xp.asarray(mask).reshape(len(mask), *ys.shape[1:])
    return xp.where(mask, np.nan, ys), xp.where(mask, ys, np.nan), columns.astype(np.int32)


def _check_enough(scored: Any, leads: tuple[int, ...], burn_in: int, withholds: bool) -> None:
    for lead in leads:
        rest = scored[burn_in + lead :]
        if not len(rest) or (not checks.is_traced(rest) and np.isnan(rest).all()):
            raise See.VERIFICATION.bad_value(
                f"`leads`: got {lead}, which leaves no {'withheld ' * withholds}reading to score in {len(scored)} "
                f"cycles with a `burn_in` of {burn_in}."
            )


def _drawn(setup: Setup) -> tuple[Any, bool]:
    """The observation bound for drawing from, and whether its sensors may move."""
    analyzer, inputs, observation = setup.cycle.analyzer, setup.problem.inputs, setup.problem.observation
    drawn = bind_drawn(observation, analyzer.layout, inputs, setup.cycle.key)
    check_drawn(drawn, setup.problem.obs_shape)
    if not inputs or isinstance(drawn, Likelihood):
        return drawn, bool(inputs) and any(binding.inputs_read(drawn.sample, inputs))
    h = freeze("h", observation.h, analyzer.layout.template(), inputs=inputs, dtype=analyzer.layout.dtype)  # type: ignore
    return drawn, any(binding.inputs_read(h, inputs))


class _Summary(eqx.Module):
    """The fields of a `Skill`, from the loop's outputs."""

    columns: Array
    period: Array | None
    first_cycle: Array
    leads: tuple[int, ...] = eqx.field(static=True)
    burn_in: int = eqx.field(static=True)
    members: int = eqx.field(static=True)
    moving: bool = eqx.field(static=True)

    def of(self, *arguments: Any) -> dict:
        if doubts._numpy_for((self, arguments)) is not np:
            return run_step(self, *arguments)
        own, arguments = jax.tree.map(np.asarray, (self, arguments))
        return loop.on_device(own(*arguments))

    def __call__(self, found: dict, ys: Array, targets: Array, status: Status, mishaps: Mishaps | None) -> dict:
        xp, columns, leads, shape = tallies.numpy_of(ys), self.columns, self.leads, ys.shape[1:]
        ys, targets = (each.reshape(len(each), -1)[:, columns] for each in (ys, targets))
        missed = tallies.persistence_errors(ys, leads, None if self.period is None else self.period[columns])
        missed = xp.full_like(missed, np.nan) if self.moving else missed
        scored, persists = tallies.common(tallies.eligible(targets, leads, self.burn_in), missed)
        # Scores of the cycles before a filter's failure would pass for those of the series.
        marks = jax.tree.map(lambda leaf: xp.where(status.ok, leaf, np.nan), found["marks"])
        own, free = (jax.tree.map(lambda leaf, at=at: leaf[:, at], marks) for at in (slice(-1), slice(-1, None)))
        persistence = Marks(missed, xp.abs(missed), *[xp.full_like(missed, np.nan)] * 2)

        needed, coarse = doubts.truncated(_BAND, self.members), tallies.averaged(own.coarseness, scored, (0, 2))
        truncated = xp.where((xp.isfinite(coarse) & (coarse * float(needed) > 1)).any(), needed, -1)
        status = judged(
            status, found, scored & xp.isinf(own.error), mishaps,
            leads=leads, columns=columns, first_cycle=self.first_cycle, truncated=truncated,
        )  # fmt: skip
        whole = tallies.tally(own, scored, columns, shape)
        return {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)} | {
            "persistence": tallies.tally(persistence, persists, columns, shape),
            "without_data": tallies.tally(free, scored, columns, shape),
            "status": status,
            "_error": tallies.spread_out(xp.where(scored, own.error, np.nan), columns, shape, np.nan),
        }


def _warn_of_the_baseline(skill: Skill, mishaps: Mishaps | None) -> None:
    if checks.is_traced(skill) or not np.isinf(skill.without_data.rmse).any() or not skill.status.ok:
        return
    crash = mishaps and mishaps.crash.in_run(0)
    cause = f"its simulator failed ({decoded(crash.text)})" if crash and crash.count else "it did not stay finite"
    See.VERIFICATION.warn(
        f"The run without data has infinite errors, since {cause}. The other scores do not depend on it."
    )


@entry_point
def verify(
    filter: AbstractFilter,
    model: Model,
    ys: Any,
    ensemble: PyTree | State,
    *,
    key: PRNGKeyArray,
    leads: int | Sequence[int] = (1, 2, 3),
    withheld: Any = None,
    burn_in: int = 0,
    inputs: PyTree = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
) -> Skill:
    """Run a filter, forecast from each cycle's analysis, and score the forecasts against the readings.

    Args:
        leads: how many cycles ahead to score. 0 is the analysis itself, which needs `withheld`.
        withheld: sensors that the filter never sees, and that alone are scored: their positions in a flattened row of
            `ys`, their labels, or a Boolean mask. A mask in the shape of `ys` withholds single readings.
        burn_in: the number of first cycles from which no forecast is made.

    The other arguments are those of `assimilate`, whose result is in `.filtered`. A forecast gets the `inputs` of the
    cycles that it goes through.
    """
    withholds = withheld is not None
    leads, burn_in = _read_leads(leads, withholds), checks.count("burn_in", burn_in, 0)
    setup = watching(
        prepare_run(filter, model, ys, ensemble, key=key, inputs=inputs, constrain=constrain, mesh=mesh, quantiles=None)
    )
    observation, moving = _drawn(setup)
    readings, inputs = setup.data
    seen, scored, columns = _split(readings, read_withheld(withheld, ys, setup.labels) if withholds else None)
    _check_enough(scored, leads, burn_in, withholds)
    if 0 in leads and isinstance(observation, Likelihood) and not observation.per_component:
        See.VERIFICATION.warn(
            "At lead 0 a withheld reading's noise is taken to be independent of the other readings'. If it is, give "
            "the Likelihood `per_component=True`. Otherwise the scores at that lead are off."
        )

    setup = setup._replace(data=(seen, inputs))
    verifier = Verifier(setup.cycle, Judge(observation, columns, 0 in leads), leads)  # type: ignore[arg-type]
    start = verifier.start(setup.progress)
    data = (seen, inputs, scored, np.arange(len(seen)) >= burn_in)
    end, outputs = loop.run(loop.sealed(verifier, start, template(data, 1)), start, data, setup.problem.mesh)
    found = outputs.pop("verified")
    filtered = result_of(setup, end.progress, outputs)

    period = observation_period(observation, template(readings, 1))
    summary = _Summary(columns, period, setup.progress.state.cycle, leads, burn_in, setup.problem.members, moving)  # type: ignore
    fields = summary.of(found, readings, scored, filtered.status, end.mishaps)
    skill = Skill(**fields, filtered=filtered, leads=leads, _withheld=withholds, _moving=moving)
    _warn_of_the_baseline(skill, end.mishaps)
    return report_run(skill.status, skill, throw)
