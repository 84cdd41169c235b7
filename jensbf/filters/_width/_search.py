"""One cycle's step of the search for the half-width. docs/methods/localization.md describes it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.kernels.compute import divide
from ..._base.kernels.draws import one_uniform
from ...localization import Localization
from ...localization._localization import lists_of
from .._globals._sensitivity import directions
from . import _constants as c
from ._places import limits, sample
from ._score import Scores, scorer

Scalar = Float[Array, ""]


class Search(NamedTuple):
    """What the search keeps from cycle to cycle. Checkpoints store these names.

    Attributes:
        half_width: the last one used, and `at_cap` whether it sat at the cap. `capped` is that flag's running mean.
        log_best: of the width with the least score. `slope` is the running mean square of the score's slope there.
        trend: the running mean of its moves' directions.
        kept: the share of the variance that an update leaves, as a running mean from 0.
        misses: fading sums of the innovations' excess over what the spread explains, and of two scales for it.
        cycles: those that had something to tell.
    """

    half_width: Scalar
    at_cap: Scalar
    capped: Scalar
    log_best: Scalar
    slope: Scalar
    trend: Scalar
    kept: Scalar
    misses: Float[Array, "3"]
    cycles: Array

    @classmethod
    def at_the_start(cls) -> "Search":
        return cls(*[np.zeros(())] * 7, np.zeros(3), np.int32(0))  # type: ignore[arg-type, call-arg]

    @property
    def _count(self) -> Scalar:
        return self.cycles.astype(self.slope.dtype)

    @property
    def _step(self) -> Scalar:
        return jnp.maximum(c.FIRST_STEP / jnp.maximum(self._count, 1), c.LAST_STEP + c.HASTE * self.trend**4)

    @property
    def furthest(self) -> Scalar:
        """The largest width that the next cycle may try or use, unless it is exact."""
        known = jnp.maximum(self.half_width, c.APART * jnp.exp(self.log_best))
        return jnp.where(self.cycles == 0, jnp.inf, known * jnp.exp(jnp.maximum(self._step, c.LEAST_GROWTH)))

    def stepped(
        self,
        localization: Localization,
        members: Float[Array, "members state"],
        s: Float[Array, "members obs"],
        innovation: Float[Array, "obs"],
        exact: Bool[Array, ""],
        key: PRNGKeyArray,
    ) -> "Search":
        """With the half-width for this forecast."""
        varies = (members != members[:1]).any(0)
        cap, span = limits(localization, varies, s.shape[1])
        lists = lists_of(localization)
        reached = varies & (lists.at(slice(None), 0)[1] < 2 * self.furthest)
        places = sample(jnp.where(reached.any(), reached, varies), one_uniform(key, s.dtype))
        (indices, distances), top = lists.at(places), jnp.log(jnp.minimum(cap, c.SPANS * span))
        bottom = jnp.clip(jnp.log(jnp.where(distances > 0, distances, jnp.inf).min() / 2), top - math.log(c.RANGE), top)
        columns = localization.global_coordinates
        apart = directions(members[:, columns]) if len(columns) else members[:, :0]
        score = scorer(members[:, places], s, innovation, indices, distances, apart)
        found = self._toward_the_best(score, bottom, top)

        more_readings = jnp.clip(1 - found.kept, c.WEAKEST, 1) ** -c.WEAK_POWER
        axes = localization._geometry.axes  # noqa: SLF001
        width = jnp.exp(found.log_best) * more_readings ** (1 / axes) / self._shortfall()
        width = jnp.minimum(width, jnp.minimum(self.furthest, c.SPANS * span))
        width = jnp.minimum(jnp.where(exact, c.EXACT_SPANS * span, width), cap)
        at_cap = (width > c.NEAR_CAP * cap).astype(s.dtype)
        return found._replace(
            half_width=width,
            at_cap=at_cap,
            capped=_renewed(self.capped, at_cap, self._count + 1),
            misses=self._with_misses((s**2).sum(0), innovation),
            cycles=self.cycles + (s != 0).any().astype(jnp.int32),
        )

    def _toward_the_best(self, score: Callable[[Array], Scores], bottom: Scalar, top: Scalar) -> "Search":
        first, rungs = self.cycles == 0, jnp.arange(c.RUNGS, dtype=top.dtype)
        ladder = bottom + (top - bottom) * rungs / (c.RUNGS - 1)
        trials = jnp.where(first, ladder, self.log_best + math.log(c.APART) * (2 * rungs - 1))
        empty = jnp.zeros((3, c.RUNGS, jax.eval_shape(score, top).members.size), top.dtype)
        members, readings, reached = jax.lax.fori_loop(
            0,
            jnp.where(first, c.RUNGS, 2),
            lambda i, found: found.at[:, i].set(jnp.stack(score(jnp.exp(trials[i])))),
            empty,
        )
        errors = members.sum(1)

        best = errors.argmin()
        rival = jnp.where(rungs <= best.astype(top.dtype), readings.sum(1), jnp.inf).argmin()
        start = ladder[jnp.where(_is_worse(readings[best], readings[rival]), rival, best)]

        rise = jnp.where(first, 0, divide(errors[1] - errors[0], errors[1] + errors[0]))
        slope = _renewed(self.slope, rise**2, self._count)
        # Where neither trial reaches a further reading, only a wider one can tell.
        upward = jnp.where(rise == 0, 1, -divide(rise, jnp.sqrt(slope)))
        upward = jnp.where(first, 0, jnp.where(_is_worse(readings[1], readings[0]), -1, upward))
        kept = jnp.where(first, 0, divide((reached * members)[:2].sum(), reached[:2].sum()))
        return self._replace(
            log_best=jnp.minimum(jnp.where(first, start, self.log_best + self._step * upward), top),
            slope=slope,
            trend=self.trend + c.RENEWAL * (jnp.clip(upward, -1, 1) - self.trend),
            kept=self.kept + c.BUILD_UP * (kept - self.kept),
        )

    def _with_misses(self, variance: Float[Array, "obs"], innovation: Float[Array, "obs"]) -> Float[Array, "3"]:
        gain = variance / (1 + variance)
        surprise = jnp.minimum(innovation**2 / (1 + variance), c.MOST_SURPRISE) - 1
        fade = jnp.array([c.FADE, c.FADE, c.FADE**2], gain.dtype)
        evidence = (gain**2).sum()
        # Or the first cycles, whose gains are the largest by far, would outweigh all the later ones.
        weight = 1 / (1 + evidence / c.MOST_EVIDENCE)
        return fade * self.misses + weight * jnp.stack([(gain * surprise).sum(), evidence, 2 * weight * evidence])

    def _shortfall(self) -> Scalar:
        """The forecasts' squared error over their variance, less a standard error of that ratio."""
        excess, expected, chance = self.misses
        return jnp.clip(1 + divide(excess - jnp.sqrt(chance), expected), 1, c.MOST_NARROWING)


def _renewed(mean: Scalar, value: Scalar, count: Scalar) -> Scalar:
    return mean + jnp.maximum(1 / jnp.maximum(count, 1), c.RENEWAL) * (value - mean)


def _is_worse(wider: Float[Array, "places"], narrower: Float[Array, "places"]) -> Bool[Array, ""]:
    """Members that are alike, as a short free run's are, vouch for a width that the readings may clearly refute."""
    excess = wider - narrower
    return excess.sum() > c.CLEARLY * jnp.sqrt((excess**2).sum())
