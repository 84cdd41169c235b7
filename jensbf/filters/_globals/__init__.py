"""Global leaves in a localized filter. docs/fields.md gives the method."""

from ._filter import WithGlobals, with_globals

__all__ = ["WithGlobals", "with_globals"]
