"""Global leaves in a localized filter. docs/fields.md gives the method."""

from ._filter import with_globals

__all__ = ["with_globals"]
