"""Printed tables."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np


def markdown(rows: list[list[str]]) -> str:
    """The first row is the header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def number(value: float, spread: float) -> str:
    """With enough digits to show the spread of a value that is far from 0."""
    digits = np.nan_to_num(np.log10(1 + abs(value) / (spread or np.inf)))
    return f"{value:.{int(np.clip(digits + 3, 3, 9))}g}"


def numbers_or_shapes(text: Callable[[Any], str]) -> Callable[[Any], str]:
    """For a module's `__repr__`. Tracers, shapes and `vmap`'s axes hold no numbers, and print as Equinox has them."""

    @functools.wraps(text)
    def either(module: Any) -> str:
        leaves = jax.tree.leaves(module)
        if not any(isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct) for leaf in leaves):
            try:
                return text(module)
            except (TypeError, ValueError, IndexError, AttributeError, RuntimeError):
                pass  # It was mapped into something else.
        return eqx.tree_pformat(module)

    return either
