"""Which data each unknown uses: those near it, or those that it is correlated with beyond chance."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betainc

from .._base.manual import See
from ..localization import Localization
from .update import Lists, Misfit, Reach, Rows, listed_increments

# The share of the links that are kept which may be chance (Benjamini and Hochberg 1995).
_FALSE_SHARE = 0.1
_LEVELS, _VALUES_PER_BLOCK = 2000, 2**22
# Beyond this `Misfit.chance`, all the data together explain anything.
MOST_CHANCE = 0.8


def by_distance(
    localization: Localization, varying: Bool[np.ndarray, "state"], observed: Bool[np.ndarray, "obs"]
) -> Reach:
    """Of a prepared localization. A global unknown uses all the data."""
    places = jnp.asarray(np.stack([np.maximum(np.cumsum(observed) - 1, 0), observed], 1), jnp.int32)
    found = localization.map(lambda _, *found: found, jnp.zeros((len(varying), 1)), places)
    nearby, taper = (np.asarray(each)[varying] for each in found)
    if np.isnan(taper).any():
        raise See.CALIBRATION.bad_value("`localization`: its `half_width` lies beyond its `max_half_width`.")
    weights, everywhere = taper * nearby[..., 1], np.isin(np.flatnonzero(varying), localization.global_coordinates)
    reached = np.flatnonzero(weights.any(1))
    return Reach(everywhere, (Lists(reached, nearby[reached, :, 0], weights[reached]),) if len(reached) else ())


def _unit(rows: Rows) -> Rows:
    anomalies = rows - rows.mean(0)
    return anomalies / np.maximum(np.linalg.norm(anomalies, axis=0), np.finfo(float).tiny)


def _correlations(unit: Rows, misfit: Misfit) -> Iterator[tuple[int, Float[np.ndarray, "block obs"]]]:
    """Their sizes, for one block of unknowns at a time."""
    data, block = _unit(misfit.spread).astype(np.float32), max(_VALUES_PER_BLOCK // len(misfit.innovation), 1)
    for start in range(0, unit.shape[1], block):
        yield start, np.abs(unit[:, start : start + block].T.astype(np.float32) @ data)


def _least_correlation(unit: Rows, misfit: Misfit) -> float:
    """The lowest above which chance accounts for few of the pairs."""
    counts = sum(
        np.bincount(np.minimum(sizes * _LEVELS, _LEVELS - 1).astype(np.int32).ravel(), minlength=_LEVELS)
        for _, sizes in _correlations(unit, misfit)
    )
    levels, above = np.arange(_LEVELS) / _LEVELS, np.cumsum(np.flip(counts))[::-1]
    by_chance = above[0] * betainc((misfit.freedom - 1) / 2, 0.5, 1 - levels**2)
    return float(levels[by_chance <= _FALSE_SHARE * above].min(initial=2))


def _lists(unit: Rows, misfit: Misfit) -> list[Lists]:
    """In a few widths, so that one long list does not lengthen them all."""
    least, found = _least_correlation(unit, misfit), dict[int, list]()
    for start, sizes in _correlations(unit, misfit):
        counts = (sizes >= least).sum(1)
        # More data than members would only bring chance back.
        widths = np.minimum(4 ** np.ceil(np.log2(np.maximum(counts, 4)) / 2), min(sizes.shape[1], 4 * len(unit)))
        for width in np.unique(widths[counts > 0]).astype(int):
            own = np.flatnonzero((counts > 0) & (widths == width))
            data = np.argpartition(-sizes[own], width - 1, axis=1)[:, :width].astype(np.int32)
            found.setdefault(width, []).append((start + own, data, np.take_along_axis(sizes[own], data, 1) >= least))
    return [Lists(*map(np.concatenate, zip(*parts, strict=True))) for parts in found.values()]


def correlated_lists(rows: Rows, misfit: Misfit) -> list[Lists]:
    return _lists(_unit(rows), misfit)


def _need_all(unit: Rows, misfit: Misfit, lists: list[Lists]) -> Bool[np.ndarray, "unknowns"]:
    """Those that all the data explain better than their own lists do, by more than chance would."""
    mean, freedom = misfit.chance, misfit.freedom
    variance = 2 * ((misfit.gains**2).sum() / freedom - mean**2) / (freedom + 2)
    if mean > MOST_CHANCE or variance <= 0:
        return np.zeros(unit.shape[1], bool)
    left = np.ones(unit.shape[1])
    for each in lists:
        left[each.unknowns] = len(unit) * (unit[:, each.unknowns] + listed_increments(unit, misfit, each, 1.0)).var(0)
    ratio = (1 - misfit.gains @ (misfit.directions.T @ unit) ** 2) / np.maximum(left, 1e-12)
    # Chance takes a share that follows a beta law: exactly for sharp data, and otherwise in its two moments.
    size = mean * (1 - mean) / variance - 1
    odds = betainc((1 - mean) * size, mean * size, np.clip(ratio, 0, 1))
    ordered = np.sort(odds)
    return odds <= ordered[ordered <= _FALSE_SHARE * np.arange(1, len(odds) + 1) / len(odds)].max(initial=-1)


def spans_the_prior(rows: Rows) -> bool:
    """Whether there are more different draws than directions in which they vary. Then nothing needs damping."""
    unit = _unit(rows)
    if unit.shape[1] < len(unit):
        return True
    gram = unit @ unit.T
    values = np.linalg.eigvalsh(gram)
    return bool((values > 1e-10 * values[-1]).sum() < len({row.tobytes() for row in rows}) - 1)


def by_correlation(rows: Rows, misfit: Misfit) -> Reach:
    unit = _unit(rows)
    lists = _lists(unit, misfit)
    everywhere = _need_all(unit, misfit, lists)
    rest = (Lists(*(part[~everywhere[each.unknowns]] for part in each)) for each in lists)
    return Reach(everywhere, tuple(each for each in rest if len(each.unknowns)))
