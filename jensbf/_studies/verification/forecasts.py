"""A cycle of the filter, with the forecasts that are under way beside it.

A forecast leaves from an analysis and moves one step in each later cycle. So it cannot see a later reading, and only
as many ensembles are held as the longest lead has steps.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._base import memory
from ..._base.failures import Failures, Ledger
from ..._base.kernels.compute import where_needed
from ..._base.kernels.devices import keep_split
from ..._base.kernels.draws import fold_in, stream_key
from ..._base.tracing.traced import cast
from ..._base.tracing.user_functions import constrained
from ..._driver.analysis import finite
from ..._driver.cycle import Cycle, Progress
from ..._driver.simulators import attempt, ledger_for
from ..._driver.state import State
from ..._problem.dynamics import Transition
from ..._problem.watching import simulator_of
from ...filters._exact_noise import with_exact_noise
from .readings import Judge, Marks


class Course(NamedTuple):
    """One forecast. It is not `going` if it was never started or has failed, and then keeps its last good members."""

    members: Float[Array, "members state"]
    log_weights: Float[Array, "members"] | None
    going: Bool[Array, ""]
    ledger: Ledger | None


class Mishaps(NamedTuple):
    """A simulator's failures: those that ended a forecast, and those whose members were replaced."""

    crash: Failures
    replaced: Failures


class Underway(NamedTuple):
    """What the loop carries. Place 0 is for the run without data, and place k for the forecast that takes step k."""

    progress: Progress
    courses: Course
    mishaps: Mishaps | None


def _stacked(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def _only(condition: Array, failures: Failures) -> Failures:
    return dataclasses.replace(failures, count=jnp.where(condition, failures.count, 0))


class Verifier(eqx.Module):
    """`verifier(underway, (y, inputs, scored, starts))`, where `starts` says whether a forecast leaves from the cycle.

    Its marks are those of each lead, and last of the run without data. They are infinite where one has failed.
    """

    cycle: Cycle
    judge: Judge
    leads: tuple[int, ...] = eqx.field(static=True)

    def _course(self, state: State, going: Any) -> Course:
        layout = self.cycle.analyzer.layout
        ledger = ledger_for(self.cycle.dynamics, None, layout)
        return Course(layout.flatten(state.ensemble), state.log_weights, jnp.asarray(going), ledger)

    def start(self, progress: Progress) -> Underway:
        places, course = max(self.leads) + 1, self._course(progress.state, False)
        memory.require(2 * places * memory.size_of(course), "leads", f"{places:,} ensembles", "Shorten the longest.")
        courses = _stacked(course, places)._replace(going=np.arange(places) == 0)
        watched = simulator_of(self.cycle.dynamics) is not None
        mishaps = _stacked(Mishaps(Failures.none(), Failures.none()), places) if watched else None
        return Underway(progress, courses, mishaps)

    def __call__(self, underway: Underway, data: tuple) -> tuple[Underway, dict]:
        cycle = underway.progress.state.cycle
        progress, outputs = self.cycle(underway.progress, data[:2])
        self, (y, inputs, scored, starts) = cast((self, data), self.cycle.analyzer.layout.dtype)
        ok, key = progress.status.ok, fold_in(stream_key(self.cycle.key, b"veri"), cycle)

        before = underway.courses._replace(going=underway.courses.going & ok)
        places = jnp.arange(len(before.going), dtype=jnp.int32)
        moved, mishaps = jax.lax.map(
            lambda each: self._moved(each[0], each[1], inputs, cycle, fold_in(key, 2 * each[2])),
            (before, underway.mishaps, places),
        )
        analysis = self._course(progress.state, ok & starts)
        # By lead, and then the run without data.
        aged = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[1:], old[:1]]), analysis, moved)
        chosen, numbers = np.array([*self.leads, -1]), np.array([*self.leads, 2**20], np.int32)

        def marks(course: Course, lead: Array) -> Marks:
            seen = jnp.where(lead == 0, y, jnp.nan)
            return self._marks(course, scored, seen, inputs, fold_in(key, 2 * lead + 1))

        found = {
            "marks": jax.lax.map(lambda each: marks(*each), (jax.tree.map(lambda leaf: leaf[chosen], aged), numbers)),
            "failed": before.going & ~moved.going,
            "culled": moved.ledger and (moved.ledger.culled >= 0).any(),
        }
        courses = jax.tree.map(lambda leaf: jnp.concatenate([leaf[-1:], leaf[:-2]]), aged)
        analyzer = self.cycle.analyzer
        courses = courses._replace(members=keep_split(courses.members, analyzer.mesh, analyzer.filter.split_axis + 1))
        return Underway(progress, courses, mishaps), outputs | {"verified": found}

    def _moved(
        self, course: Course, mishaps: Mishaps | None, inputs: tuple, cycle: Array, key: PRNGKeyArray
    ) -> tuple[Course, Mishaps | None]:
        """One step, as `predict` takes it."""
        analyzer, dynamics, layout = self.cycle.analyzer, self.cycle.dynamics, self.cycle.analyzer.layout
        moving = cycle > 0 if self.cycle.observed_at_start else None

        def step() -> tuple[Course, Mishaps | None]:
            previous, log_weights, going, ledger = course
            previous, tried, noted = analyzer.split(previous), None, mishaps
            if mishaps is None:
                transition = Transition(dynamics, previous, inputs, layout, moving)
            else:
                tried = attempt(
                    dynamics, previous, inputs, layout, key, cycle, moving=moving, active=going,
                    log_weights=log_weights, copies=analyzer.filter.resamples,
                )  # fmt: skip
                transition, log_weights, going = tried.transition, tried.log_weights, going & ~tried.lost
                crash = _only(tried.lost & (mishaps.crash.count == 0), tried.failures)
                noted = Mishaps(mishaps.crash.plus(crash), mishaps.replaced.plus(_only(going, tried.failures)))
            members = layout.cleared(transition.sample(key))
            members = with_exact_noise(members, transition) if log_weights is None else members
            # A constraint or an integer leaf could hide what is not finite.
            going &= finite(members)
            members = constrained(analyzer.constrain, jnp.where(going, members, previous), inputs, layout)
            going &= finite(members)
            if tried is not None and ledger is not None:
                ledger = tried.entered(ledger, members, members, log_weights)
            return Course(analyzer.split(jnp.where(going, members, previous)), log_weights, going, ledger), noted

        return where_needed(course.going, step, (course, mishaps))

    def _marks(self, course: Course, y: Array, seen: Array, inputs: tuple, key: PRNGKeyArray) -> Marks:
        def judged() -> Marks:
            states = self.cycle.analyzer.layout.unflatten(course.members)
            marks = self.judge(states, course.log_weights, y, seen, inputs, key)
            sound = jnp.isfinite(marks.error**2 + marks.crps + marks.covered)
            return jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.inf), marks)

        failed = Marks(*[jnp.full(self.judge.columns.shape, jnp.inf, y.dtype)] * 4)
        return where_needed(course.going & ~jnp.isnan(y).all(), judged, failed)
