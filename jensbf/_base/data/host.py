"""Data as people hold it, as NumPy arrays with NaN for whatever is missing."""

from typing import Any

import numpy as np

from ..labels import align, axes_of
from ..manual import See

_FILLS = {"_FillValue", "missing_value"}
# What NetCDF stores in a floating cell that was never written.
_NETCDF_FILL = 9.969209968386869e36
_DATES = (
    "dates or durations. Give numbers counted from the series' start, such as (t - t[0]) / np.timedelta64(1, 'h'), "
    "or each cycle's step. Do not cast them to integers or Unix times, which 32 bits cannot hold"
)


def host_array(name: str, value: Any) -> np.ndarray:
    """Lists, masked arrays, NetCDF variables, and pandas and xarray objects as NumPy."""
    try:
        array = _convert(name, value)
        if array.dtype.kind not in "fiub":
            raise TypeError(_DATES if array.dtype.kind in "mM" else f"values of type {array.dtype}")
    except (TypeError, ValueError) as error:
        raise See.OBSERVATIONS.bad_value(
            f"`{name}`: expected a rectangular array of real numbers, got: {error}."
        ) from None
    return array


def _convert(name: str, value: Any) -> np.ndarray:
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if hasattr(value, "data_vars"):
        raise TypeError("an xarray Dataset; pick one variable, or use .to_dataarray()")
    if isinstance(value, list | tuple):
        return _stack(name, value)
    if hasattr(value, "ncattrs"):
        raw, value = value, value[...]
        # netCDF4 decodes as it reads, unless it was told not to.
        declared = {key: raw.getncattr(key) for key in raw.ncattrs()}
        if getattr(raw, "scale", True):
            declared = {} if np.ma.isMA(value) else {key: declared[key] for key in declared.keys() & _FILLS}
    else:
        declared = getattr(value, "attrs", {})
        if hasattr(value, "typecode") and hasattr(value, "dimensions"):  # SciPy's NetCDF variable
            declared, value = {} if value.maskandscale else value._attributes, value[...]
    if np.ma.isMA(value):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data) if np.ma.is_masked(value) else value.data
    array = np.asarray(value)
    if array.dtype == object:
        cells = _stack(name, [_cell(cell) for cell in array.flat])
        array = cells.reshape(array.shape + cells.shape[1:])
    return _decode(name, array, declared) if hasattr(value, "dims") or declared else array


def _decode(name: str, array: np.ndarray, declared: Any) -> np.ndarray:
    if array.dtype.kind not in "fiu":
        return array
    if np.any(declared.get("scale_factor", 1) != 1) or np.any(declared.get("add_offset", 0) != 0):
        See.OBSERVATIONS.warn(
            f"`{name}` is still packed: its `scale_factor` and `add_offset` were not applied, and the stored numbers "
            "are used as they are. Decode it with xarray.decode_cf, or drop those attributes if you already have."
        )
    fills = [fill for key in _FILLS if declared.get(key) is not None for fill in np.ravel(declared[key])]
    with np.errstate(over="ignore"):
        # A fill value is often declared in another precision than the data's.
        narrow = array.astype(np.float32) if array.dtype.kind == "f" else array
        missing = np.isin(narrow, np.array([*fills, _NETCDF_FILL], np.float32 if array.dtype.kind == "f" else float))
    return np.where(missing, np.nan, array) if missing.any() else array


def _is_gap(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _cell(cell: Any) -> Any:
    if hasattr(cell, "timetuple") or hasattr(cell, "total_seconds"):
        raise TypeError(_DATES)
    return cell if _is_gap(cell) or np.ndim(cell) else float(cell)


def _stack(name: str, items: Any) -> np.ndarray:
    """Rows as one array. None or NaN in place of a whole row is a gap."""
    if all(isinstance(item, int | float | np.number) for item in items):
        return (
            np.asarray(items)
            if all(abs(item) < 2**63 for item in items if type(item) is int)
            else np.asarray(items, float)
        )
    first = next(filter(None, map(axes_of, items)), None)
    rows = [np.array(np.nan) if _is_gap(item) else _convert(name, item) for item in items]
    if first is not None:
        rows = [align(name, row, axes_of(item), first, "its first row") for row, item in zip(rows, items, strict=True)]
    shape = next((row.shape for row in rows if row.ndim), ())
    return np.asarray(
        [np.full(shape, np.nan) if not row.ndim and row.dtype.kind == "f" and np.isnan(row) else row for row in rows]
    )
