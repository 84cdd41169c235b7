"""Reading and changing a module's settings by a dotted name, such as "localization.half_width"."""

import copy
import dataclasses
import functools
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.data.checks import is_key
from .._base.manual import See
from .._base.tracing.programs import Same
from .._problem.binding import with_fields

_ROUNDING = 1e-5


def _child(node: Any, name: str) -> Any:
    return node[name] if isinstance(node, dict) else getattr(node, name)


def lookup(module: Any, path: str) -> Any:
    return functools.reduce(_child, path.split("."), module)


def exists(module: Any, path: str) -> bool:
    try:
        lookup(module, path)
    except (AttributeError, KeyError):
        return False
    return True


def replace(module: Any, changes: dict[str, Any]) -> Any:
    """A copy with other settings. What a constructor computes from them follows, and all else stays as it is."""
    values = {path: value for path, value in changes.items() if "." not in path}
    for head in {path.partition(".")[0] for path in changes if "." in path}:
        inner = {path[len(head) + 1 :]: value for path, value in changes.items() if path.startswith(head + ".")}
        values[head] = replace(values.get(head, _child(module, head)), inner)
    if isinstance(module, dict):
        return module | values
    if isinstance(module, tuple | functools.partial) or not hasattr(module, "__dict__") or not values:
        return eqx.tree_at(lambda own: [getattr(own, name) for name in values], module, list(values.values()))
    changed = with_fields(module) if dataclasses.is_dataclass(module) else copy.copy(module)
    for name, value in _new_fields(module, values).items():
        object.__setattr__(changed, name, value)
    getattr(changed, "__check_init__", lambda: None)()
    return changed


def _new_fields(module: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The constructor runs on the present values and on the new ones, to check these and to show what they affect."""
    kind, plain = type(module), {name: _like(getattr(module, name), value) for name, value in values.items()}
    names = (
        [field.name for field in dataclasses.fields(module)] if dataclasses.is_dataclass(module) else [*vars(module)]
    )
    taken = list(inspect.signature(kind.__init__).parameters)[1:]
    try:
        before = kind(**(present := {name: getattr(module, name) for name in taken if hasattr(module, name)}))
    except Exception:  # It does not take what it stores.
        present = {}
    if not set(values) <= set(present):
        if others := set(values) - set(names):
            raise See.SWEEPS_AND_TUNING.bad_value(
                f"{kind.__name__}.{others.pop()} is not a field, so it cannot be changed."
            )
        if (named := set(values) & set(taken)) and (others := set(names) - set(taken)):
            See.SWEEPS_AND_TUNING.warn(
                f"{kind.__name__} cannot be built again from what it stores, so {sorted(others)} will not follow "
                f"`{named.pop()}`. If they should, store all the constructor's arguments under their own names."
            )
        return plain
    after = kind(**present | values)
    affected = [name for name in names if name in values or not _equal(getattr(before, name), getattr(after, name), 0)]
    converted = [name for name in affected if not _equal(getattr(before, name), getattr(module, name), _ROUNDING)]
    if not converted or kind.__module__.startswith("jensbf."):
        return {name: getattr(after, name) for name in affected}
    if derived := set(affected) - set(values):
        raise See.SWEEPS_AND_TUNING.bad_type(
            f"{kind.__name__}.__init__ computes `{derived.pop()}` from {list(values)}, and does not give the same "
            "module for the values that it stored. Store its arguments as they are, and convert them when used."
        )
    return {name: plain[name] if name in converted else getattr(after, name) for name in affected}


def _like(old: Any, value: Any) -> Any:
    return jnp.asarray(value, float) if eqx.is_inexact_array(old) and isinstance(value, int | float | list) else value


def _parts(node: Any) -> list | None:
    if isinstance(node, Same):
        return [node.value]
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return [getattr(node, field.name, None) for field in dataclasses.fields(node)]
    if inspect.isfunction(node := inspect.unwrap(node)):
        return [node.__code__, node.__defaults__, *(cell.cell_contents for cell in node.__closure__ or ())]
    return list(node.items()) if isinstance(node, dict) else list(node) if isinstance(node, list | tuple) else None


def _equal(one: Any, other: Any, tolerance: float, depth: int = 16) -> bool:
    """By value, also for the functions that a constructor makes anew."""
    if one is other or not depth:
        return one is other
    if eqx.is_array_like(one) and eqx.is_array_like(other):
        one, other = (np.asarray(jax.random.key_data(each) if is_key(each) else each) for each in (one, other))
        return one.shape == other.shape and np.allclose(one, other, rtol=tolerance, atol=0, equal_nan=True)
    parts, others = _parts(one), _parts(other)
    if type(one) is not type(other) or parts is None or others is None:
        return type(one) is type(other) and (one == other) is True
    return len(parts) == len(others) and all(
        _equal(*pair, tolerance, depth - 1) for pair in zip(parts, others, strict=True)
    )
