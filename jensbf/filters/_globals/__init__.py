"""Global leaves in a localized filter. docs/methods/localization.md gives the method."""

from ._filter import WithGlobals, with_globals

__all__ = ["WithGlobals", "with_globals"]
