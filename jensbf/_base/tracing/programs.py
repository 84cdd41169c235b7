"""Two traced functions are the same program if JAX lowers them to one text, and they call the same objects."""

import copy
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.sharding import Mesh, Sharding

from ..data.checks import is_key

_OUTLINES_KEPT = 32


class Same:
    """Equal for one object alone. Python's `==` may call two simulators equal that do different things."""

    def __init__(self, value: Any):
        self.value = value
        self._ids = (id(value.__self__), id(value.__func__)) if inspect.ismethod(value) else id(value)

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self._ids == other._ids

    def __reduce__(self) -> tuple:
        return Same, (self.value,)


def _inner(equation: Any) -> list:
    return [value for value in jax.tree.leaves(equation.params) if isinstance(value, Jaxpr | ClosedJaxpr)]


def _walk(program: Any, seen: set[int], arrays: list) -> Iterator:
    """Every equation, once. On the way it lists the `arrays` held within, and replaces NumPy's by copies.

    The user may write to them later, and JAX reuses its own copy of an array for as long as a program holds that.
    """
    if consts := getattr(program, "consts", None):
        consts[:] = map(_detached, consts)
        arrays.extend(consts)
    for equation in getattr(program, "jaxpr", program).eqns:
        yield equation
        for inner in _inner(equation):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from _walk(inner, seen, arrays)
    for atom in _operands(getattr(program, "jaxpr", program)):
        if isinstance(atom, Literal):
            atom.val = _detached(atom.val)
            arrays.extend([atom.val] if np.shape(atom.val) else [])


def _has_own_rule(equation: Any) -> bool:
    """The library's rules never change. If JAX stores a rule otherwise one day, it passes for the user's."""
    rule = equation.params.get("rule")
    return str(getattr(getattr(rule, "rule", rule), "__module__", "")).startswith("jensbf.")


def _operands(jaxpr: Any) -> list:
    return [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]


def _detached(value: Any) -> Any:
    return value if isinstance(value, jax.Array | int | float | complex | np.generic) else copy.deepcopy(value)


def _comparable(value: Any) -> Hashable:
    owner = type(value).__module__.partition(".")[0]
    if not callable(value) or isinstance(value, Mesh) or owner == "jensbf":
        return value
    if owner == "jax" and dataclasses.is_dataclass(value):
        return tuple(_comparable(getattr(value, field.name)) for field in dataclasses.fields(value))
    return Same(value)


def _outline(value: Any, seen: dict[int, int]) -> Any:
    """A jaxpr equation by equation, without its arrays. Equal outlines lower alike, so only a new one is lowered."""
    if isinstance(value, tuple | list):
        return type(value), *(_outline(each, seen) for each in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return type(value), repr(value) if isinstance(value, float | complex | np.generic) else _comparable(value)
    if id(value) in seen:
        return seen[id(value)]
    seen[id(value)] = len(seen)
    jaxpr, numbers = getattr(value, "jaxpr", value), {}  # type: ignore[var-annotated]

    def atoms(some: Any) -> tuple:
        return tuple((each.aval, name(each)) for each in some)

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return None if np.shape(atom.val) else np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    def of(equation: Any) -> tuple:
        # Rules are made afresh in each trace, and are not lowered.
        has_rules = equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap"))
        settings = _inner(equation) if has_rules else list(equation.params.items())
        ends = atoms(equation.invars), atoms(equation.outvars)
        return equation.primitive, equation.ctx, _outline(settings, seen), *ends

    return atoms(jaxpr.constvars), atoms(jaxpr.invars), *map(of, jaxpr.eqns), atoms(jaxpr.outvars)


@functools.lru_cache(_OUTLINES_KEPT)
def _known_of(outline: Hashable) -> dict:
    return {}


class Program:
    """A jaxpr, with the structures of its arguments and results.

    Attributes:
        arrays: those that jitted helpers closed over. Newer JAX leaves large ones out of the text.
        on_host: the parameters of its calls to Python, which the text leaves out.
        rules: the names of its operations that bring a rule for a derivative or a `vmap`. Nor does it show those.
    """

    def __init__(self, jaxpr: Any, arguments: Any, structure: Any, results: tuple):
        # Newer JAX keeps the constants in the jaxpr.
        jaxpr = jaxpr.with_consts([]) if hasattr(jaxpr, "with_consts") else jaxpr
        self.jaxpr, self.arguments, self.structure, self.results = jaxpr, arguments, structure, results
        self.arrays: list = []
        split, equations = len(jaxpr.constvars), list(_walk(jaxpr, set(), self.arrays))
        self.evaluate = lambda *values: jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:])
        self.jitted = jax.jit(self.evaluate, keep_unused=True)
        names = {equation.primitive.name for equation in equations if not _has_own_rule(equation)}
        self.rules = {name for name in names if name.startswith(("custom_", "stop_gradient"))}
        values = [
            (each, jax.tree.leaves(each.params, is_leaf=lambda node: hasattr(node, "_fields"))) for each in equations
        ]
        self._devices = [value for _, own in values for value in own if isinstance(value, Mesh | Sharding | jax.Device)]
        self.on_host = [
            own for equation, own in values if (equation.effects or any(map(callable, own))) and not _inner(equation)
        ]

    def text(self) -> str:
        """Its StableHLO. The arrays that the function closed over are arguments there."""
        avals = [var.aval for var in [*self.jaxpr.constvars, *self.jaxpr.invars]]
        like = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
        return self.jitted.lower(*like).as_text()

    def _text_digest(self) -> bytes:
        try:
            # The outline would keep a simulator alive.
            known = {} if self.on_host else _known_of(_outline(self.jaxpr, {}))
        except (TypeError, AttributeError):
            known = {}
        if not known:
            known["digest"] = hashlib.blake2b(self.text().encode()).digest()
        return known["digest"]

    @functools.cached_property
    def key(self) -> Hashable:
        try:
            digest = hashlib.blake2b(self._text_digest())
            for array in self.arrays:
                digest.update(np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes())
            unwritten = tuple(_comparable(value) for values in (self._devices, *self.on_host) for value in values)
            key = (
                digest.digest(),
                unwritten,
                self.arguments,
                self.structure,
                *self.results,
            )
            hash(key)
        except Exception:  # It is then equal to nothing. If it cannot run either, the run says why.
            return object()
        return key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.key == other.key)

    def reads(self) -> tuple:
        """For each leaf of the arguments, whether the program uses it."""
        used, invars = set(map(id, _operands(self.jaxpr))), self.jaxpr.invars
        return self.arguments.unflatten(id(var) in used for var in invars[len(invars) - self.arguments.num_leaves :])
