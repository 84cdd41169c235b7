"""Colours and axes that all figures share."""

import re
import zlib
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.category import StrCategoryLocator
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

_COLOURS = {
    "EnSBF": "#0072b2",
    "EnSBF published": "#e69f00",
    "EnSBF-I": "#8c6d31",
    "LocalEnSBF": "#56b4e9",
    "HybridBridge": "#d55e00",
    "LookBack": "#a01c40",
    "ParticleFilter": "#cc79a7",
    "EnKF": "#7b52ab",
    "ETKF": "#8a9a2b",
    "LETKF": "#009e73",
    "EnSF": "#666666",
    "IEnSF": "#222222",
    "LocalParticleFilter": "#e7298a",
    "BlockParticleFilter": "#a6761d",
}
_MATHEMATICS = re.compile(r"[^$]*(\$(?=[^$]*[\\^_])[^$\s)][^$%#]*(?<![\s(_^])\$[^$]*)+")
_OTHER_COLOURS = ("#393b79", "#637939", "#843c39", "#7b4173", "#17616e", "#ad494a", "#5254a3")


def colour(filter: Any) -> str:
    """The colour of a filter, or of a label. A label that starts with a filter's name gets that filter's."""
    label = filter if isinstance(filter, str) else type(filter).__name__
    known = [name for name in _COLOURS if label.startswith(name)]
    return _COLOURS[max(known, key=len)] if known else _OTHER_COLOURS[zlib.crc32(label.encode()) % len(_OTHER_COLOURS)]


def axes_for(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def as_written(*texts: Any) -> None:
    """Dollar signs are no mathematics, unless there is a backslash, or a sub- or superscript, between two of them."""
    for text in texts:
        # The setting outlasts the text, so a plain label leaves it on for the one that the user may put there.
        text.set_parse_math("$" not in text.get_text() or bool(_MATHEMATICS.fullmatch(text.get_text())))


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ax.get_ylabel() or str(ylabel))
    if isinstance(locator := ax.xaxis.get_major_locator(), AutoDateLocator):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=locator.tz))
    as_written(
        ax.xaxis.label, ax.yaxis.label, *(ax.get_xticklabels() if isinstance(locator, StrCategoryLocator) else ())
    )
    if ax.get_legend_handles_labels()[1]:
        as_written(*ax.legend(fontsize="small").get_texts())
    return ax
