"""Reading and changing a module's settings by a dotted name, such as "localization.half_width"."""

import dataclasses
import functools
import inspect
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._problem.binding import is_foreign, with_fields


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
    if values and dataclasses.is_dataclass(module):
        return with_fields(module, **_new_fields(module, values))
    return eqx.tree_at(lambda own: [getattr(own, name) for name in values], module, list(values.values()))


def _new_fields(module: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The constructor runs on the present values and on the new ones, to check these and to show what they affect."""
    kind, names = type(module), [field.name for field in dataclasses.fields(module)]
    plain = {name: _like(getattr(module, name), value) for name, value in values.items()}
    try:
        present = {name: getattr(module, name) for name in list(inspect.signature(kind.__init__).parameters)[1:]}
        before = kind(**present)
    except Exception:  # It does not take what it stores.
        present = {}
    if not set(values) <= set(present):
        if others := set(values) - set(names):
            raise ValueError(f"{kind.__name__}.{others.pop()} is not a field, so it cannot be changed.")
        return plain
    after = kind(**present | values)
    affected = [name for name in names if name in values or not _equal(getattr(before, name), getattr(after, name))]
    converted = [name for name in affected if not _equal(getattr(before, name), getattr(module, name))]
    if not converted or not is_foreign(module):
        return {name: getattr(after, name) for name in affected}
    if derived := set(affected) - set(values):
        raise TypeError(
            f"{kind.__name__}.__init__ computes `{derived.pop()}` from {list(values)}, and does not give the same "
            "module for the values that it stored. Store its arguments as they are, and convert them when used."
        )
    return {name: plain[name] if name in converted else getattr(after, name) for name in affected}


def _like(old: Any, value: Any) -> Any:
    return jnp.asarray(value, float) if eqx.is_inexact_array(old) and isinstance(value, int | float | list) else value


def _parts(node: Any) -> list | None:
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return [getattr(node, field.name, None) for field in dataclasses.fields(node)]
    if inspect.isfunction(node := inspect.unwrap(node)):
        return [node.__code__, node.__defaults__, *(cell.cell_contents for cell in node.__closure__ or ())]
    return list(node.items()) if isinstance(node, dict) else list(node) if isinstance(node, list | tuple) else None


def _equal(one: Any, other: Any, depth: int = 16) -> bool:
    """By value, also for the functions that a constructor makes anew."""
    if one is other or not depth:
        return one is other
    if eqx.is_array_like(one) and eqx.is_array_like(other):
        return np.shape(one) == np.shape(other) and bool(np.all((one == other) | ((one != one) & (other != other))))
    parts, others = _parts(one), _parts(other)
    if type(one) is not type(other) or parts is None or others is None:
        return type(one) is type(other) and (one == other) is True
    return len(parts) == len(others) and all(_equal(*pair, depth - 1) for pair in zip(parts, others, strict=True))
