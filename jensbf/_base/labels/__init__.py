"""The labels of pandas and xarray data: reading them, matching them, and keeping them with a run."""

from . import clock, times
from .axes import Axes, Axis, Space, axes_of, role_of, space_of
from .matching import align, check_order, disagreement, order_of, reorder, time_first
from .places import check_places
from .record import Labels

__all__ = [
    "Axes",
    "Axis",
    "Labels",
    "Space",
    "align",
    "axes_of",
    "check_order",
    "check_places",
    "clock",
    "disagreement",
    "order_of",
    "reorder",
    "role_of",
    "space_of",
    "time_first",
    "times",
]
