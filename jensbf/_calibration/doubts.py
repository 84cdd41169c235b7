"""The signs that a calibration cannot be trusted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri

from .._base import doubts
from .._base.data.narrowing import USE_64_BITS
from .reach import MOST_CHANCE, correlated_lists
from .steps import Stage, Stepper, succeeded
from .update import Lists, Misfit, Reach, Rows

_PROBES = 32
# In posterior spreads, and in units of the noise.
_CHANCE_ERROR, _LOOSE, _SURPRISING, _GROSS = 0.45, 1.5, 0.35, 5.0
_BENT, _OUTLYING, _HELD_OUT_ERROR, _FORGONE = 0.1, 2.0, 0.5, 0.25


class _Shares(NamedTuple):
    """Of each unknown's variance, after an update with the whole likelihood.

    Attributes:
        left: in the draws. Some of it is `free`, and the rest is the data's noise.
        held_out: what would be free in a draw that took no part, by generalized cross-validation. An update is a ridge
            regression, which fits its own draws better than any other.
        true: the posterior's, which lies between that of the draws and that of one held out.
    """

    left: np.ndarray
    free: np.ndarray
    held_out: np.ndarray
    true: np.ndarray


def _shares(rows: Rows, misfit: Misfit) -> _Shares:
    anomalies, gains = rows - rows.mean(0), misfit.gains
    squares = (misfit.directions.T @ anomalies) ** 2 / np.maximum((anomalies**2).sum(0), np.finfo(float).tiny)
    left = np.maximum(1 - gains @ squares, 1e-10)
    free = np.maximum(left - (gains * (1 - gains)) @ squares - 1e-9, 0)
    held_out = free / max(1 - misfit.chance, 1 / misfit.freedom) ** 2
    return _Shares(left, free, held_out, np.sqrt(left * (left - free + held_out)))


def _chance_error(rows: Rows, misfit: Misfit, spanned: bool) -> tuple[float, float]:
    """Two estimates of the mean square of what chance correlations do to these unknowns' means, in posterior spreads.

    The first is for these very data, but sees only what the draws span. The second is for typical data.
    """
    if misfit.chance > MOST_CHANCE and not spanned:
        return np.inf, np.inf
    left, free, held_out, true = _shares(rows, misfit)
    return (free / left).mean() * (misfit.shift(1.0) ** 2).sum(), (held_out / true).mean() * misfit.chance


def _each(lists: Lists, picked: Any, misfit: Misfit) -> Iterator[tuple[int, Misfit]]:
    """Some of the unknowns, each with the misfit of its own data."""
    for at, data, weights in zip(*(part[picked] for part in lists), strict=True):
        yield at, Misfit(misfit.residuals[:, data] * np.sqrt(1.0 * weights))


def _chance_errors(rows: Rows, misfit: Misfit, reach: Reach, spanned: bool) -> Iterator[tuple[float, ...]]:
    """For each kind of reach, how many unknowns have it, and their errors. Lists are judged by a sample."""
    if reach.all.any():
        yield reach.all.sum(), *_chance_error(rows[:, reach.all], misfit, spanned)
    for lists in reach.lists:
        sample = _each(lists, slice(None, None, -(-len(lists.unknowns) // _PROBES)), misfit)
        yield len(lists.unknowns), *np.mean([_chance_error(rows[:, [at]], own, spanned) for at, own in sample], 0)


def _forgone(rows: Rows, misfit: Misfit, reach: Reach) -> float:
    """How much wider a localization leaves a sample of the unknowns than the data that they are correlated with would.

    It is the RMS of the logarithms of those ratios.
    """
    sample = np.random.default_rng(0).permutation(np.flatnonzero(~reach.all))[: 4 * _PROBES]
    if not len(sample):
        return 0.0
    local, possible = np.ones((2, rows.shape[1]))
    for lists in reach.lists:
        for at, own in _each(lists, np.isin(lists.unknowns, sample), misfit):
            local[at] = _shares(rows[:, [at]], own).left[0]
    for lists in correlated_lists(rows[:, sample], misfit):
        for at, own in _each(lists._replace(unknowns=sample[lists.unknowns]), slice(None), misfit):
            possible[at] = _shares(rows[:, [at]], own).true[0] if own.chance < MOST_CHANCE else 1
    return float(np.sqrt(np.mean(np.log(np.maximum(local / possible, 1)[sample]) ** 2)) / 2)


def _kurtosis(rows: Rows) -> float:
    """The largest of the unknowns'."""
    squares = (rows - rows.mean(0)) ** 2
    return float(((squares**2).mean(0) / np.maximum(squares.mean(0) ** 2, np.finfo(float).tiny)).max())


def doubts_of(stepper: Stepper, stage: Stage) -> Iterator[str]:
    problem, good = stepper.problem, succeeded(stage.predicted)
    residuals, rows = problem.residuals(stage.predicted[good]), stage.rows[good]
    first = problem.start()[succeeded(stage.first)], stepper.misfit(stage.first)
    count, fit, places = residuals.shape[1], np.mean(residuals**2), np.flatnonzero(problem.observed)
    misses, spreads = np.abs(residuals.mean(0)), residuals.std(0, ddof=1)
    if fit > max(chdtri(count, 1e-3) / count, 1.5) or misses.max() > _GROSS:
        yield (
            f"The fit stays poor: the draws miss the data by {np.sqrt(fit):.2g} times the noise as an RMS, most of all "
            f"component {places[misses.argmax()]} of `y`. Check the data's units and noise, and whether the model "
            "and the prior can give such data. Otherwise the model is too curved, or the data too many, for these "
            "draws: use more draws, a higher `max_steps`, or a `localization`."
        )
    elif spreads.max() > _LOOSE:
        yield (
            f"The fit stays loose: the draws' predictions of component {places[spreads.argmax()]} of `y` vary by "
            f"{spreads.max():.2g} times the noise, where a posterior's vary by less than it. So the spread is too "
            "wide. Use more draws, a higher `max_steps`, or unknowns in which the model is nearer to linear."
        )
    # The forecast of the predictions is undamped, so it is itself off by chance.
    elif stage.surprises[-1] > _SURPRISING + first[1].chance / 2 * (not stepper.reach(stage).all.all()):
        yield (
            f"The model is too curved for Kalman updates: the last one's predictions were off by "
            f"{stage.surprises[-1]:.2g} times the noise, so the means and the spread may be too. Use unknowns in which "
            "it is nearer to linear, such as logarithms, or a higher `max_steps`. For a few unknowns `infer` is exact."
        )
    # A square-root update leaves the error of a bend with a few members.
    elif stage.surprises[-1] > _BENT and _kurtosis(rows) > max(_kurtosis(first[0]), 3) + _OUTLYING:
        yield (
            "The model is too curved for Kalman updates: they have left a few draws far from the others, so the spread "
            "may be far off. Use unknowns in which it is nearer to linear. For a few unknowns `infer` is exact."
        )

    kinds = np.array([(1e-9, 0, 0), *_chance_errors(*first, stepper.reach(stage), stepper.spanned)])
    errors = np.sqrt(np.average(kinds[:, 1:], axis=0, weights=kinds[:, 0]))
    if (errors > (_CHANCE_ERROR, _HELD_OUT_ERROR)).any():
        error = errors.max()
        harm = "The spread has collapsed" if error > 1 else f"The means may be off by {error:.1g} of the spread"
        yield (
            f"{harm}: {len(good)} draws are too few for the {first[1].gains.sum():.0f} or more things that the data "
            "tell, so the updates took chance correlations for information. Use more draws, or a narrower "
            "`localization` where the unknowns have positions."
        )

    if problem.reach is not None and (forgone := _forgone(*first, problem.reach)) > _FORGONE:
        yield (
            "The `localization` is too narrow: it keeps unknowns from data that they are correlated with beyond "
            f"chance. So their spread is about {np.exp(forgone):.2g} times too wide, and their means and correlations "
            "are off. Check its positions, widen it, or leave it out."
        )

    variance = rows.var(0, ddof=1)
    if stage.failures and doubts.culled(jnp.asarray(stage.drift * [np.sqrt(variance), variance]), len(good)):
        yield (
            "Leaving out the runs that failed has moved the draws by more than their own sampling error. So the "
            "posterior is biased away from where `forward` fails, which is right only if those values are impossible. "
            f"Mend it, or give `bounds=`. The first error was: {stage.error}"
        )

    draws, dtype = problem.flat_draws(stage.rows)[good][:, problem.varying].astype(float), problem.layout.dtype
    spacing = 4 * np.finfo(dtype).eps
    if len(flat := np.flatnonzero(draws.std(0) <= spacing * np.abs(draws.mean(0)))):
        yield (
            f"The spread has collapsed: {problem.layout.describe(np.flatnonzero(problem.varying)[flat[0]])} is nearly "
            f"the same in every draw. If it is not pressed against a bound, subtract a reference value, or "
            f"{USE_64_BITS}."
        )
    elif (problem.noise < spacing * np.abs(problem.y.ravel()[places])).any():
        yield f"`y` is too far from 0 for {dtype} to resolve its noise. Subtract a reference value, or {USE_64_BITS}."
