"""LookBack. docs/methods/look-back.md gives the method."""

from ._filter import LookBack

__all__ = ["LookBack"]
