"""The analysis of an EnSBF whose diffusion is automatic. docs/methods/ensbf.md explains it."""

from ._analysis import Weighed, shaped_analysis
from ._linear_gaussian import is_gaussian, is_linear
from ._shortfall import first_memory
from ._support import Walls, discrete

__all__ = ["Walls", "Weighed", "discrete", "first_memory", "is_gaussian", "is_linear", "shaped_analysis"]
