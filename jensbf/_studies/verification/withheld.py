"""`withheld=`, from positions, labels or a mask to a mask in the run's order."""

import math
from typing import Any

import numpy as np

from ..._base.data.checks import is_traced
from ..._base.labels import Labels, axes_of
from ..._base.labels.matching import listed
from ..._base.manual import See
from ..._driver.series import in_known_order, read_one, read_series


def _by_label(wanted: list, index: Any) -> np.ndarray:
    mask = np.zeros(len(index), bool)
    for label in wanted:
        mask[index.get_loc(label)] = True
    return mask


def chosen_sensors(name: str, given: Any, size: int, index: Any) -> np.ndarray:
    """A flat mask, from positions or labels."""
    if isinstance(given, slice):
        return np.isin(np.arange(size), np.arange(size)[given])
    one = isinstance(given, tuple) and getattr(index, "nlevels", 1) > 1 and given in index
    if hasattr(given, "shape"):
        given = np.asarray(given).tolist()
    wanted = list(given) if isinstance(given, list | tuple | set | range) and not one else [given]
    if any(isinstance(each, list | dict) for each in wanted):
        raise See.VERIFICATION.bad_type(
            f"`{name}`: got nested values, expected a flat list of positions or labels, or a Boolean mask."
        )
    if len(set(wanted)) < len(wanted):
        raise See.VERIFICATION.bad_value(f"`{name}`: got a sensor twice. A mask must be Boolean, not zeros and ones.")
    unknown = [each for each in wanted if index is None or each not in index]
    whole = all(isinstance(each, int | np.integer) for each in wanted)
    if whole and all(-size <= each < size for each in wanted):
        mask = np.isin(np.arange(size), np.array(wanted, int) % size)
        if index is not None and not unknown and (mask != _by_label(wanted, index)).any():
            raise See.VERIFICATION.bad_value(
                f"`{name}`: got {wanted}, which are both positions and labels of other sensors. Give a Boolean mask, "
                "such as `ys.columns.isin(labels)`."
            )
        return mask
    if unknown:
        labels = "a mask, since `ys` has no labels along one axis" if index is None else f"labels ({listed(index)})"
        raise See.VERIFICATION.bad_value(f"`{name}`: got {unknown}, expected positions below {size}, or {labels}.")
    return _by_label(wanted, index)


def _is_mask(withheld: Any) -> bool:
    if hasattr(withheld, "dtypes") and hasattr(withheld, "columns"):
        return all(kind.kind == "b" for kind in withheld.dtypes)
    if isinstance(withheld, list | tuple):
        return len(withheld) > 0 and all(map(_is_mask, withheld))
    return isinstance(withheld, bool) or getattr(getattr(withheld, "dtype", None), "kind", "") == "b"


def _as_rows(withheld: Any, shape: tuple[int, ...], own: Labels) -> Any:
    """A mask in the order of `ys` as it was given, with one row or one for each cycle."""
    given, size = np.shape(withheld), math.prod(shape[1:])
    if sorted(given) == sorted(shape):
        mask, labels = read_series(withheld, Labels(sensors=own.sensors))
        times = labels.time.index, own.time.index
        if axes_of(withheld) and all(each is not None for each in times) and not times[0].equals(times[1]):
            raise See.VERIFICATION.bad_value("`withheld`: got a mask with other times than `ys`, expected the same.")
        if mask.shape == shape:
            return mask.astype(bool)
    else:
        mask = read_one("withheld", withheld, Labels(sensors=own.sensors))[0]
        if mask.shape in (shape[1:], (size,)):
            return mask.reshape(1, *shape[1:]).astype(bool)
    raise See.VERIFICATION.bad_value(
        f"`withheld`: got a mask of shape {given}, expected {shape[1:]} for sensors, or {shape} for single readings."
    )


def read_withheld(withheld: Any, ys: Any, run: Labels) -> Any:
    """A mask of (1 or cycles, flattened sensors). Positions count in `ys` as it was given, which a run may reorder."""
    given, own = read_series(ys, Labels())
    if _is_mask(withheld):
        mask = _as_rows(withheld, given.shape, own)
    elif is_traced(withheld):
        raise See.TRACING.bad_type("`withheld`: got traced positions, expected a Boolean mask under `jit` or `vmap`.")
    else:
        size, index = math.prod(given.shape[1:]), own.components
        if index is None and run.components is not None and len(run.components) == size:
            index = run.components
        mask = chosen_sensors("withheld", withheld, size, index).reshape(1, *given.shape[1:])
    mask = in_known_order("ys", mask, own.sensors, run, 1)[0]
    if not is_traced(mask) and (np.all(mask) or not np.any(mask)):
        raise See.VERIFICATION.bad_value(
            f"`withheld`: got {'every' if np.any(mask) else 'no'} sensor, expected some of them."
        )
    return mask.reshape(len(mask), -1)
