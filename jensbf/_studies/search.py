"""Chosen settings as one vector of unconstrained offsets from their starting values."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.manual import See
from .._base.ranges import Range, range_of
from . import settings

_LEAST_EXCESS, _MOST_LINES = 0.02, 8


def _is_covariance(matrix: np.ndarray) -> bool:
    square = matrix.ndim == 2 and np.array_equal(matrix, matrix.T)
    return square and np.linalg.eigvalsh(matrix)[0] > 0


class Setting:
    """A positive value moves by ratios, a signed one by sums, and a covariance by its root, which keeps its rank.

    Attributes:
        lines: directions in which to look for its scale. A declared range says enough of a positive value's.
        raising: the direction that scales a noise level.
    """

    def __init__(self, root: dict, path: str, signed: bool):
        self.path, self.given, names = path, settings.lookup(root, path), path.split(".")
        self.start = start = np.asarray(self.given, float)
        owners = [settings.lookup(root, ".".join(names[:end])) for end in range(1, len(names))]
        declared = next(filter(None, map(range_of, owners[::-1], names[::-1])), None)
        # As released, a user's own `cov` stays a covariance too.
        self.range = own = declared or Range(covariance=names[-1] == "cov" and not signed and _is_covariance(start))
        if own.noise and not (start.any() if own.covariance else (start > 0).all()):
            raise See.SWEEPS_AND_TUNING.bad_value(
                f"`fit`: got {path!r} starting at 0, expected a positive start, since it is fitted by ratios."
            )
        room = getattr(owners[-1], own.room) if own.room else None
        self.room = ".".join([*names[:-1], own.room]) if own.room and room is None else None
        self.least = -math.inf if own.at_least is None else own.at_least
        self.most = np.asarray(room if room is not None else math.inf if own.at_most is None else own.at_most, float)
        self.base = 0.0 if own.neutral is None else start - np.maximum(start - own.neutral, _LEAST_EXCESS)
        self.signed = ((start <= 0) | (signed and own.above is None and not own.noise)).ravel()
        if own.covariance:
            scale = np.sqrt(np.diag(start))
            values, vectors = np.linalg.eigh(start / np.outer(*[np.where(scale > 0, scale, 1)] * 2))
            kept = values > 1e-6 * len(start)
            self.root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
            self.rows, self.columns = np.tril_indices(kept.sum())
        if own.covariance or own.room:
            self.signed = np.zeros(len(self.rows) if own.covariance else 1, bool)
        self.raising = 1.0 * (self.rows == self.columns) if own.covariance else np.ones(len(self.signed))
        self.lines = [axis for axis in self.axes() if self.signed[axis > 0].any() or not (declared or own.covariance)]

    def axes(self) -> list[np.ndarray]:
        """One direction for each number, or for each of a few groups of them."""
        places = np.arange(len(self.signed))
        return [1.0 * np.isin(places, group) for group in np.array_split(places, min(len(places), _MOST_LINES))]

    def limits(self) -> np.ndarray:
        """The least and the greatest offsets."""
        if self.range.covariance:
            return np.outer([-math.inf, math.inf], np.ones(len(self.signed)))
        start, most, base = (
            np.broadcast_to(each, self.start.shape).ravel()[: len(self.signed)]
            for each in (self.start, self.most, self.base)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            greatest = np.where(self.signed, most - start, np.log((most - base) / (start - base)))
        return np.stack([np.where(self.signed, self.least - start, -math.inf), greatest])

    def at(self, offsets: np.ndarray) -> Any:
        if self.range.covariance:
            factor = np.zeros((self.root.shape[1],) * 2)
            factor[self.rows, self.columns] = np.where(self.raising, np.exp(offsets), offsets)
            value = (self.root @ factor) @ (self.root @ factor).T
        else:
            offsets, signed = (np.resize(each, self.start.shape) for each in (offsets, self.signed))
            scaled = self.base + (self.start - self.base) * np.exp(np.where(signed, 0, offsets))
            value = np.clip(np.where(signed, self.start + offsets, scaled), self.least, self.most)
        return float(value) if isinstance(self.given, float) else jnp.asarray(np.asarray(value, self.given.dtype))


class Search:
    """An optimiser's point u stands for the offsets `centre + unit * u`, with sinh(u) where a value is signed."""

    def __init__(self, root: dict, names: Sequence[str], signed: Sequence[str]):
        def full(name: str) -> str:
            # A wrapper such as LookBack has a `filter` of its own.
            own = not name.startswith(("model.", "filter.")) or settings.exists(root["filter"], name)
            return f"filter.{name}" if own else name

        if not names or len(set(map(full, names))) < len(names) or not set(signed) <= set(names):
            raise See.SWEEPS_AND_TUNING.bad_value(
                f"`fit`: got {list(names)}, expected at least one name, each once, including those in `signed`."
            )
        for name in names:
            value = settings.lookup(root, full(name)) if settings.exists(root, full(name)) else None
            if not (eqx.is_inexact_array(value) or isinstance(value, float)):
                paths = [path for path, leaf in jax.tree.leaves_with_path(root) if eqx.is_inexact_array(leaf)]
                options = [
                    jax.tree_util.keystr(path, simple=True, separator=".").removeprefix("filter.") for path in paths
                ]
                public = [option for option in options if "._" not in option]
                unset = value is None and settings.exists(root, full(name))
                hint = " That one is None or automatic: give it a number to start from." if unset else ""
                raise See.SWEEPS_AND_TUNING.bad_value(
                    f"`fit`: got {name!r}, expected a numeric setting, one of {public}.{hint}"
                )
        self.root, self.settings = root, [Setting(root, full(name), name in signed) for name in names]
        self.signed = np.concatenate([each.signed for each in self.settings])
        self.limits = np.hstack([each.limits() for each in self.settings])
        self._ends = np.cumsum([len(each.signed) for each in self.settings])
        sizes = np.concatenate([np.resize(np.abs(each.start), len(each.signed)) for each in self.settings])
        self.centre, self.unit = np.zeros(len(sizes)), np.where(self.signed & (sizes > 0), sizes, 1)

    def directions(self, choose: Any) -> list[np.ndarray]:
        """Each setting's own chosen directions, in the whole vector."""
        return [
            np.pad(own, (end - len(own), self._ends[-1] - end))
            for each, end in zip(self.settings, self._ends, strict=True)
            for own in choose(each)
        ]

    def offsets(self, point: np.ndarray) -> np.ndarray:
        return self.centre + self.unit * np.where(self.signed, np.sinh(point), point)

    def moved(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        """As much of the step as the ranges and the constructors allow."""
        least, most = (np.where(self.signed, np.arcsinh(end), end) for end in (self.limits - self.centre) / self.unit)
        tried = (np.clip(point + step / 2**halvings, least, most) for halvings in range(6))
        return next((each for each in tried if self.at(self.offsets(each), self.root)), point)

    def rooms(self, offsets: np.ndarray) -> dict[str, np.ndarray]:
        """Values for the fields that fix shapes, in powers of two, that make room for these offsets."""
        doublings = np.maximum(np.ceil(offsets[self._ends - 1] / math.log(2) + 0.01), 1)
        return {
            each.room: each.start * 2**count for each, count in zip(self.settings, doublings, strict=True) if each.room
        }

    def at(self, offsets: np.ndarray, root: dict) -> dict | None:
        """The filter and the model, or None if a constructor refuses them."""
        parts = zip(self.settings, np.split(offsets, self._ends[:-1]), strict=True)
        try:
            return settings.replace(root, {each.path: each.at(own) for each, own in parts})
        except (TypeError, Warning):
            raise
        except Exception:
            return None
