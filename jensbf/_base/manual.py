"""The entries of docs/troubleshooting.md. Each warning and error ends by pointing to its own."""

import enum

from .warnings import warn

_PAGE = "docs/troubleshooting.md"


class See(enum.Enum):
    """A name, in lower case and with hyphens, is the anchor of its entry."""

    # A run that is not trusted
    LOST = enum.auto()
    WIDE = enum.auto()
    UNDERSAMPLED = enum.auto()
    CURVED = enum.auto()
    STRAYED = enum.auto()
    COLLAPSED = enum.auto()
    COARSE = enum.auto()
    DEPLETED = enum.auto()
    CULLED = enum.auto()
    THINNED = enum.auto()
    OVERSHOT = enum.auto()
    JAGGED = enum.auto()
    TRUNCATED = enum.auto()
    # A run that fails
    DIVERGENCE = enum.auto()
    SIMULATORS = enum.auto()
    CHECKPOINTS = enum.auto()
    MEMORY = enum.auto()
    # Input
    ARGUMENTS = enum.auto()
    ENSEMBLES = enum.auto()
    OBSERVATIONS = enum.auto()
    INPUTS = enum.auto()
    LABELS = enum.auto()
    TIMES = enum.auto()
    FUNCTIONS = enum.auto()
    NOISE = enum.auto()
    BOUNDS = enum.auto()
    FILTERS = enum.auto()
    LOCALIZATION = enum.auto()
    GRIDS = enum.auto()
    REPORTS = enum.auto()
    TRACING = enum.auto()
    DEVICES = enum.auto()
    # Studies
    SMOOTHING_AND_FORECASTS = enum.auto()
    VERIFICATION = enum.auto()
    MAXIMUM_LIKELIHOOD = enum.auto()
    POSTERIORS = enum.auto()
    CALIBRATION = enum.auto()
    SWEEPS_AND_TUNING = enum.auto()
    PLOTS = enum.auto()

    @property
    def anchor(self) -> str:
        return self.name.lower().replace("_", "-")

    def message(self, text: str) -> str:
        """A text that quotes another message keeps that one's pointer, which is nearer to the cause."""
        return text if _PAGE in text else f"{text} (See {_PAGE}#{self.anchor})"

    def warn(self, text: str) -> None:
        warn(self.message(text))

    def bad_value(self, text: str) -> ValueError:
        return ValueError(self.message(text))

    def bad_type(self, text: str) -> TypeError:
        return TypeError(self.message(text))
