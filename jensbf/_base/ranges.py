"""The range of a numeric setting, declared in its annotation. The constructor checks it, and `tune` keeps to it."""

import dataclasses
from typing import Any

from jaxtyping import Array

from .data import checks


@dataclasses.dataclass(frozen=True)
class Range:
    """Bounds, and how to move within them.

    Attributes:
        neutral: the value that does nothing, if what matters is the small excess over it.
        noise: it is a noise level, which may be too small to have any effect.
        covariance: it is one.
        room: the field that fixes the shapes for every value up to its own. The two keep their proportions.
    """

    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    neutral: float | None = None
    noise: bool = False
    covariance: bool = False
    room: str | None = None


def range_of(module: Any, name: str) -> Range | None:
    fields = [getattr(kind, "__dataclass_fields__", {}).get(name) for kind in type(module).__mro__]
    notes = [note for field in fields if field for note in getattr(field.type, "__metadata__", ())]
    return next((note for note in notes if isinstance(note, Range)), None)


def checked(module: Any, name: str, value: Any, *, scalar: bool = True) -> Array:
    own = range_of(module, name) or Range()
    return checks.number(name, value, above=own.above, at_least=own.at_least, at_most=own.at_most, scalar=scalar)
