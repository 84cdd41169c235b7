"""A half-width that sets itself."""

from ._filter import FindingWidth, before_cycle, require_width, warn_if_capped, width_diagnostics, with_width

__all__ = ["FindingWidth", "before_cycle", "require_width", "warn_if_capped", "width_diagnostics", "with_width"]
