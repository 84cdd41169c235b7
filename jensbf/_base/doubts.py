"""The table of doubts: each sign that a finite answer cannot be trusted, with what to tell the user.

Each has a field of its name in `Status`, which is -1 until the doubt arises. `History` keeps those that last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .data.checks import is_traced
from .data.narrowing import USE_64_BITS
from .kernels.compute import divide
from .manual import See

Sign = TypeVar("Sign", bound=Callable)
Readings = Float[Array, "obs"]
# In each, {at} is the value of the status's field, {name} the coordinate with that index, and {dtype} the run's.
MESSAGES: dict[str, str] = {}
# Checkpoints store these in this order.
TALLIED = ("lost", "wide", "undersampled", "curved", "strayed")
LASTING = (*TALLIED, "collapsed", "coarse", "depleted")
_ONE, _PROBES = 2**20, 16


class Strain(NamedTuple):
    """What a filter measures of its own update.

    Attributes:
        taken: the share of every coordinate's variance that chance correlations took.
        drained: what they took from a constant, beyond what inflation gave back. Negative if there is none.
        bias: how far they lowered the log-likelihood.
        bend: the log of the factor by which h's curvature widened the readings' noise.
        stray: the log of the factor by which the members lie too far from the Kalman update's mean, squared.
            It is infinite if one cycle is proof enough.
    """

    taken: Float[Array, ""]
    drained: Float[Array, ""]
    bias: Float[Array, ""]
    bend: Float[Array, ""]
    stray: Float[Array, ""]

    @classmethod
    def none(cls, dtype: Any) -> "Strain":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero - 1, zero, zero, zero)


def _doubt(message: str) -> Callable[[Sign], Sign]:
    def enter(sign: Sign) -> Sign:
        MESSAGES[sign.__name__] = See[sign.__name__.upper()].message(message)
        return sign

    return enter


@_doubt(
    "The filter had lost the signal by cycle {at}: cycle after cycle, the observations lay further from the forecasts "
    "than the spread and the stated noise allow, or in that cycle one wild value, such as -9999, dragged the members "
    "away. So the means may be far outside the spread. Give the model more noise, or the filter more members, "
    "inflation or localization, and check the observations' units and noise. `check_innovations` shows when and at "
    "which sensors."
)
def lost(innovation: Readings, spread: Readings, noise: Readings, count: Float[Array, ""]) -> Readings:
    """Each reading's vote, which is capped so that outliers cannot decide.

    Its square is allowed 3 times its expected value, or down to 1.8 where many readings average out their own noises.
    """
    total = jnp.hypot(spread, noise)
    allowed = 1.8 + 1.2 * jnp.maximum((spread / total) ** 2, 1 / count)
    return (jnp.minimum((innovation / total) ** 2, 10) - allowed) / 30


def is_wild(innovation: Readings, spread: Readings, noise: Readings) -> Bool[Array, "obs"]:
    return jnp.abs(innovation) > 50 * jnp.hypot(spread, noise)


def is_dragged(shift: Float[Array, "state"], spread: Float[Array, "state"]) -> Bool[Array, "state"]:
    """With a wild reading, one such cycle is enough for `lost`. A filter that discounts the reading is spared."""
    return (spread > 0) & (jnp.abs(shift) > 10 * spread)


@_doubt(
    "The spread was far too wide by cycle {at}: cycle after cycle, the observations lay under a third as far from the "
    "forecasts as the members did. Give the model less noise, or the filter less inflation or diffusion. `tune` finds "
    "such levels."
)
def wide(innovation: Readings, deviation: Readings, noise: Readings) -> Readings:
    """Each reading's vote. The members' mean absolute `deviation` is not swollen by rare events, as their spread is."""
    miss = jnp.maximum(jnp.abs(innovation), noise)
    return (1 - divide(miss, jnp.maximum(deviation / 3, miss / 2)) ** 2) / 15


@_doubt(
    "There were too few members by cycle {at}: the updates took chance correlations with the model's noise for "
    "information. So the spread is too narrow, most of all a constant's, and the log-likelihood is biased low, which "
    "misleads `tune` and `infer`. With GaussianDynamics and more members than coordinates, EnSBF, HybridBridge and the "
    "Kalman filters have no such error. Otherwise use more members, or a Localization, or a narrower one."
)
def undersampled(strain: Strain, count: Float[Array, ""]) -> Float[Array, ""]:
    """A cycle's vote. It may lose a quarter of the variance, and 0.03 of log-likelihood for each reading."""
    return jnp.maximum(jnp.maximum(strain.taken - 0.25, (strain.bias - 0.03 * count) / 2), 2 * strain.drained)


@_doubt(
    "By cycle {at}, h was too curved across the members for a Kalman update, which takes its bend for noise. So the "
    "means and the spread may be far off. Use EnSBF, or HybridBridge with more members, or start from a narrower "
    "ensemble, or hold the state in a form in which h is nearly linear, such as its logarithm. A constant that is "
    "pressed against one of its `bounds` has the same effect: use EnSBF or `infer`."
)
def curved(strain: Strain, gain: Float[Array, ""]) -> Float[Array, ""]:
    """A cycle's vote. The errors add up, and fade with the `gain`: the forecast's share of a reading's variance."""
    return 1.5 * (strain.bend - 0.05 * gain - 0.15 * gain**2)


@_doubt(
    "By cycle {at}, the filter's approximation had shown: cycle after cycle, its members' mean and spread differed "
    "from a Kalman update's as the true posterior's cannot. EnSF, IEnSF and a bridge with a fixed `diffusion` add "
    "noise in the state's units, and LocalParticleFilter tempers sharp readings. Use the default EnSBF or "
    "HybridBridge. In BlockParticleFilter, one block's readings said much of another block: join those blocks."
)
def strayed(strain: Strain) -> Float[Array, ""]:
    """A cycle's vote, which is capped since a rare observation may rightly lead far from the Kalman update."""
    return jnp.where(jnp.isposinf(strain.stray), 1, (jnp.minimum(strain.stray, 2) - 0.1) / 8)


@_doubt(
    "The weights collapsed, first at cycle {at}, or the members could not follow them. Either the effective sample "
    "size fell to a few members, or the spread is far below the error that the innovations show, or the observation "
    "lay far beyond every member, or following it as a jump moved a constant, or LocalParticleFilter moved apart "
    "coordinates that are tied together. So the spread, the means and the log-likelihood may be far off. Use more "
    "members, a narrower initial ensemble or a proposal, or a filter such as HybridBridge, and `infer` or `calibrate` "
    "for constants. `result.ess` shows every cycle."
)
def collapsed(ess: Float[Array, ""], members: int) -> Bool[Array, ""]:
    """A small ensemble dips to two or three effective members in a healthy run. A large one does not."""
    return ess < min(float(np.clip(members / 100, 1.5, 5)), 0.7 * members)


@_doubt(
    "From cycle {at}, values are too far from 0 for {dtype} to resolve their noise, or to count them exactly. "
    f"Subtract a reference value, or {USE_64_BITS}."
)
def coarse(values: Array, noise: Array | float, spread: Array | float = 0.0) -> Bool[Array, "size"]:
    """Rounding swallows a noise, unless the spread is so wide that the noise does not matter."""
    spacing = 0.7 * float(jnp.finfo(values.dtype).eps) * jnp.abs(values)
    return (noise > 0) & (noise < spacing) & (spread < 64 * spacing)


def _has_few_values(leaf: Any, most: int, xp: Any) -> Any:
    values = leaf.reshape(len(leaf), -1)
    floor = values.min(0)
    for _ in range(most):
        floor = xp.where(values > floor[None], values, np.inf).min(0)
    return xp.isinf(floor)


def _has_few_effective_values(leaf: Any, most: int, xp: Any) -> Any:
    """Whether a typical member shares its value with over 1 / `most` of all. Bounds and whole numbers are exempt."""
    values = leaf.reshape(len(leaf), -1)
    low, high, shares = values.min(0), values.max(0), 0
    for probe in values[(np.arange(_PROBES) * 2 + 1) * len(values) // (2 * _PROBES)]:
        free = (low < probe) & (probe < high) & (probe != xp.round(probe))
        shares += (free[None] & (values == probe[None])).sum(0)
    return shares > _PROBES * len(values) // most


@_doubt(
    "Resampling has left {name} with a handful of distinct values, so its spread has collapsed and means nothing. "
    "Give it noise or `jitter=`, or estimate a fixed parameter with `infer`."
)
def depleted(start: PyTree, end: PyTree) -> Any:
    """The first flat coordinate that began with many values and has a handful left, or -1. Counts are exempt."""
    xp, flags = _numpy_for((start, end)), []
    for first, last in zip(jax.tree.leaves(start), jax.tree.leaves(end), strict=True):
        first, last = (xp.asarray(leaf, float if last.dtype.kind != "f" else None) for leaf in (first, last))
        most = min(10, max(len(last) // 20, 1))
        counts = (last == xp.round(last)).all(0).ravel()
        before, after = (
            _has_few_values(leaf, most, xp) | _has_few_effective_values(leaf, most, xp) for leaf in (first, last)
        )
        flags.append(after & ~before & ~counts)
    found = xp.concatenate(flags)
    return xp.where(found.any(), found.argmax(), -1).astype(np.int32)


@_doubt(
    "Few ancestors are left at cycle {at} and maybe earlier, so the smoothed spread is too narrow there (see `.ess`), "
    "or the `paths` repeat each other. Use a shorter `lag=`, more members, or dynamics with a density: noise in every "
    "coordinate, or `Dynamics(sample, log_prob=...)`."
)
def thinned(ess: Float[Array, "cycles"], members: Array) -> Bool[Array, "cycles"]:
    return ess < jnp.minimum(20, members / 10)


@_doubt(
    "Up to cycle {at}, the smoothed means lie over five spreads from the filter's, in many cycles, or the smoothed "
    "members contradict an observation, such as one at a limit. Either the backward pass has magnified the filter's "
    "errors, or the later data do not fit the model. Use a short `lag=`, or give the model some noise. With `limits=` "
    "or counts, use EnSBF or ParticleFilter."
)
def overshot(smoothed: PyTree, filtered: PyTree, spread: PyTree) -> Bool[Array, "cycles"]:
    """Later data move a mean by less than its spread, on average. A rare event may move a few by far more."""
    moves = jax.tree.leaves(jax.tree.map(lambda *each: divide(each[0] - each[1], each[2]), smoothed, filtered, spread))
    far = jnp.nanmean(jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in moves]) ** 2, 1) > 25
    return far & (far.sum() >= 5)


def contradicted(log_terms: Float[Array, "members obs"]) -> Bool[Array, "obs"]:
    """Whether a reading rules out over a third of the smoothed members. A Gaussian's tail past a limit holds less."""
    ruled_out = (log_terms < log_terms.max(0, keepdims=True) - 8).astype(log_terms.dtype)
    return ruled_out.mean(0) > 1 / 3 + len(log_terms) ** -0.5


def often_contradicted(counts: Int[Array, "cycles 2"]) -> Bool[Array, "cycles"]:
    """For `overshot`, from each cycle's contradicted and present readings. Among very many, a few are so by chance."""
    return (counts[:, 0] > 0) & (counts[:, 0].sum() > counts[:, 1].sum() // 200)


@_doubt(
    "In most cycles, the paths of {name} take more varied steps than the model does, so their peaks, dates and totals "
    "may be far off. The filter's own noise, such as `jitter=` or a fixed `diffusion`, or a smoother with too few "
    "members has cut the ties between cycles. Use more members, or ETKF, ParticleFilter or the default EnSBF."
)
def jagged(
    earlier: Float[Array, "paths state"],
    later: Float[Array, "paths state"],
    stride: Float[Array, "state"],
    distinct: int,
    cycles: Float[Array, ""],
) -> Bool[Array, "state"]:
    """A cycle's vote. On average, data can only narrow a step, whose spread in the forecast is `stride`."""
    chance = float(2 + np.sqrt(2 * np.log(len(stride)))) * 1.25 / jnp.sqrt(distinct * cycles)
    unseen = 0.03 * later.std(0) + 16 * float(jnp.finfo(later.dtype).eps) * jnp.abs(later).max(0)
    return (later - earlier).std(0) > 1.15 * jnp.exp(chance) * jnp.hypot(stride, unseen)


@_doubt(
    "The outermost of `quantiles=` needs at least {at} members. With fewer it stops at the last member, so the band is "
    "too narrow. Use more members, or levels nearer 0.5."
)
def truncated(levels: Float[Array, "levels"] | None, members: int) -> Any:
    """The members that the levels need, if what lies beyond the last one is a quarter more than they ask; else -1."""
    if levels is None:
        return np.int32(-1)
    xp = _numpy_for(levels)
    tails = xp.minimum(xp.asarray(levels), 1 - xp.asarray(levels))
    # The levels 0 and 1 ask for the last members themselves.
    needed = xp.round(0.8 / xp.maximum(xp.where(tails > 0, tails, 1).min(), 1e-9) - 1)
    return xp.where(needed > members, needed, -1).astype(np.int32)


@_doubt(
    "By cycle {at}, leaving out the members whose simulator failed had moved the ensemble's mean or spread by more "
    "than its own sampling error. So the answer is biased away from where the simulator fails, which is right only if "
    "those states are impossible. Mend the simulator, give the Model `bounds=`, or use more members."
)
def culled(drift: Float[Array, "2 state"], members: int) -> Bool[Array, ""]:
    """`drift` is the mean's in spreads, and that of the spread's logarithm. The worst of many is far off by chance."""
    chance = float((1 + np.sqrt(2 * np.log(drift.shape[1]))) / np.sqrt(members))
    return (jnp.abs(drift[0]) > max(0.3, chance)).any() | (jnp.abs(drift[1]) > max(0.2, 0.7 * chance)).any()


def _numpy_for(tree: PyTree) -> Any:
    """NumPy where it can serve, since it compiles nothing."""
    on_host = all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree) if not is_traced(leaf))
    return np if on_host and not is_traced(tree) else jnp


class Signs(NamedTuple):
    """What one cycle shows. `votes` are those of `TALLIED`, or 0 if nothing was observed."""

    coarse: Bool[Array, ""]
    collapsed: Bool[Array, ""] | bool = False
    votes: Float[Array, "5"] | None = None


class History(eqx.Module):
    """The doubts so far, which go on with a run's state.

    Attributes:
        found: the status's field for each of `LASTING`.
        tallies: sums of the votes that never fall below 0 (Page's cumulative sums). At 1 the doubt arises. They are
            held in fixed point, so that a history is the same in every dtype.
    """

    found: Int[Array, "*batch 8"]
    tallies: Int[Array, "*batch 5"]

    @classmethod
    def clean(cls, batch: tuple[int, ...] = ()) -> "History":
        found: Any = np.full((*batch, len(LASTING)), -1, np.int32)
        return cls(found, np.zeros((*batch, len(TALLIED)), np.int32))  # type: ignore[arg-type]

    def after(self, cycle: Int[Array, ""], signs: Signs) -> "History":
        votes = 0 if signs.votes is None else (_ONE * jnp.clip(signs.votes, -1, 1)).astype(jnp.int32)
        tallies = jnp.clip(self.tallies + votes, 0, _ONE)
        shown = jnp.concatenate([tallies == _ONE, jnp.array([signs.collapsed, signs.coarse, False])])
        return History(jnp.where(shown & (self.found < 0), cycle, self.found), tallies)

    def by_name(self) -> dict[str, Any]:
        return dict(zip(LASTING, _numpy_for(self.found).asarray(self.found), strict=True))

    def including(self, **fields: Any) -> "History":
        """With these fields of a status, where it has nothing earlier."""
        xp = _numpy_for((self.found, fields))
        found = xp.asarray(self.found)
        new = xp.array([fields.get(name, -1) for name in LASTING], np.int32)
        return History(xp.where(found < 0, new, found), self.tallies)
