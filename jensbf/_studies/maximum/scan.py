"""Going out along each axis until the likelihood changes. It finds scales, plateaus and edges."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..descent import Vector
from .surface import Search, totals

_ROUNDS = 12


class Scan(NamedTuple):
    """Each array has a row for going up an axis, and one for going down.

    Attributes:
        lengths: how far it went, with the `changes` there in standard errors. They are infinite if the run failed.
        edges: how near runs fail before anything has changed, or infinity.
        best: the best point that it saw, with its `gain`.
    """

    lengths: Float[np.ndarray, "2 axes"]
    changes: Float[np.ndarray, "2 axes"]
    edges: Float[np.ndarray, "2 axes"]
    best: Vector
    gain: float


def scan(
    number: int,
    point: Vector,
    here: Float[np.ndarray, "cycles"],
    axes: np.ndarray,
    lengths: Vector,
    longest: Vector,
    wanted: float,
    *,
    each_side: bool,
) -> Search[Scan]:
    """Look for a change of 1 to 2.5 times `wanted`: on `each_side`, or else on the steeper one."""
    lengths, best, gain = np.tile(np.minimum(lengths, longest), (2, 1)), point, 0.0
    changes, short, long = np.zeros_like(lengths), np.zeros_like(lengths), np.full_like(lengths, np.inf)
    going: Bool[np.ndarray, "2 axes"] = np.ones(lengths.shape, bool)
    fails, units = ~going, np.eye(len(point))[axes]
    for left in reversed(range(_ROUNDS)):
        sides, which = np.nonzero(going)
        points = point + ((1 - 2 * sides) * lengths[going])[:, None] * units[which]
        differences = (yield number, points) - here
        if (gains := totals(differences)).max() > gain:
            best, gain = points[gains.argmax()], gains.max()
        # A standard error changes the cycles' terms by 1 in all, or lowers their sum by a half.
        squares = np.maximum((differences**2).sum(1), -2 * gains)
        changes[going] = np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)
        if not each_side:
            changes[:] = np.where(np.isinf(changes), changes[::-1], changes).max(0)
        under, over = going & (changes < wanted), going & (changes > 2.5 * wanted)
        short, long = np.where(under, lengths, short), np.where(over, lengths, long)
        fails = np.where(over, np.isinf(changes), fails)
        going = (under & (lengths < longest) | over) & (long > 1.05 * short)
        if not left or not going.any():
            break
        guess = lengths * np.clip(1.6 * wanted / np.maximum(changes, 1e-30), np.where(fails, 1 / 4, 1 / 30), 30)
        bracketed = (short > 0) & np.isfinite(long)
        guess = np.where(bracketed, np.sqrt(short * np.where(bracketed, long, 1)), guess)
        lengths = np.where(going, np.minimum(guess, longest), lengths)
    return Scan(lengths, changes, np.where(fails & ((changes < wanted) | np.isinf(changes)), long, np.inf), best, gain)
