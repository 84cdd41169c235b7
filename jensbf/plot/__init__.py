"""Figures. Each function draws on `ax`, or on new axes, and returns them. A filter's label fixes its colour."""

from ._fields import field, innovations, space_time
from ._samples import cloud, pairs, paths
from ._scores import rank_histogram, rmse, sweep
from ._skill import skill
from ._style import colour
from ._tracks import tracks

__all__ = [
    "cloud",
    "colour",
    "field",
    "innovations",
    "pairs",
    "paths",
    "rank_histogram",
    "rmse",
    "skill",
    "space_time",
    "sweep",
    "tracks",
]
