"""PyTree states as flat vectors."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .data.arrays import floating_dtype, leaf_paths, shapes
from .data.checks import is_traced
from .manual import See


@dataclasses.dataclass(frozen=True)
class Layout:
    """How one member's PyTree maps to a flat vector: leaves in JAX's order, each in row-major order.

    The vector has the floating `dtype`. An integer leaf is held in it as whole numbers. `land` marks the
    coordinates that are NaN in every member: they are 0 in the vector, and NaN again in the PyTree. `bounds` has
    each coordinate's least and greatest value, to which the PyTree is clipped.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    leaf_dtypes: tuple[Any, ...]
    land: Any = None
    bounds: Any = None

    @classmethod
    def of_state(cls, state: PyTree, skipped_axes: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(state)
        dtype = floating_dtype(leaves)
        kinds = tuple(leaf.dtype if leaf.dtype.kind in "iub" else dtype for leaf in leaves)
        return cls(structure, tuple(leaf.shape[skipped_axes:] for leaf in leaves), dtype, kinds)

    @classmethod
    def of_ensemble(cls, name: str, ensemble: PyTree) -> "Layout":
        sizes = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(ensemble)}
        if len(sizes) > 1 or min(sizes) < 2:
            raise See.ENSEMBLES.bad_value(
                f"`{name}`: got shape {shapes(ensemble)}, expected at least 2 members "
                "on the leading axis, the same number in every leaf."
            )
        return cls.of_state(ensemble, 1)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def has_integers(self) -> bool:
        return any(kind != self.dtype for kind in self.leaf_dtypes)

    @property
    def integers(self) -> np.ndarray:
        """Which coordinates belong to integer leaves."""
        return np.repeat([kind != self.dtype for kind in self.leaf_dtypes], list(map(math.prod, self.shapes)))

    @property
    def real(self) -> "Layout":
        """The layout of a mean or a spread, whose leaves are all floating and free."""
        return dataclasses.replace(self, leaf_dtypes=(self.dtype,) * len(self.shapes), bounds=None)

    def keeping(self, kept: list[bool]) -> "Layout":
        """With only these leaves left as integers."""
        kinds = (kind if keep else self.dtype for kind, keep in zip(self.leaf_dtypes, kept, strict=True))
        return dataclasses.replace(self, leaf_dtypes=tuple(kinds))

    def zero_leaves(self, name: str, value: PyTree) -> list[bool]:
        """For which leaves a concrete setting is 0 throughout."""
        with jax.ensure_compile_time_eval():
            return [not np.any(leaf) for leaf in jax.tree.leaves(self.real.unflatten(self.per_coordinate(name, value)))]

    def with_land(self, tree: PyTree) -> "Layout":
        """For a state or an ensemble. A leaf that is NaN throughout is a failure, not land."""
        if all(math.prod(shape) == 1 for shape in self.shapes):
            return self
        spread_out = any(
            isinstance(leaf, jax.Array) and not is_traced(leaf) and not leaf.is_fully_addressable
            for leaf in jax.tree.leaves(tree)
        )
        xp: Any = jnp if is_traced(tree) or spread_out else np
        pairs = zip(jax.tree.leaves(tree), self.shapes, strict=True)
        holes = [
            xp.isnan(xp.asarray(leaf)).reshape(-1, math.prod(shape)).all(0) for leaf, shape in pairs if math.prod(shape)
        ]
        land = xp.concatenate([each & ~each.all() for each in holes])
        return dataclasses.replace(self, land=land) if is_traced(land) or land.any() else self

    def cleared(self, flat: Float[Array, "*batch state"]) -> Float[Array, "*batch state"]:
        return self._on_land(flat, 0)

    def within(self, flat: Float[Array, "*batch state"]) -> Float[Array, "*batch state"]:
        """Clipped to the bounds, and with land cleared. What is not finite stays so."""
        if self.bounds is not None:
            low, high = (jnp.broadcast_to(end, flat.shape) for end in self.bounds)
            flat = jnp.where(jnp.isfinite(flat), jnp.clip(flat, low, high), flat)
        return self.cleared(flat)

    def on_bounds(self, flat: Float[Array, "members state"]) -> Array:
        return (flat <= self.bounds[:1]) | (flat >= self.bounds[1:])

    def summary(self, name: str, flat: Float[Array, "*batch state"]) -> PyTree:
        """A spread, or a mean or quantiles, which rounding must not take out of the bounds."""
        return self.real.unflatten(flat if name.endswith("std") or self.bounds is None else self.within(flat))

    def _on_land(self, flat: Any, value: float) -> Any:
        return flat if self.land is None else jnp.where(jnp.broadcast_to(self.land, flat.shape), value, flat)

    def template(self) -> PyTree:
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.leaf_dtypes))

    def describe(self, coordinate: int) -> str:
        """A flat coordinate as the user would index a member."""
        for path, shape in zip(leaf_paths("x", self.template()), self.shapes, strict=True):
            if coordinate < math.prod(shape):
                return path + (str(list(map(int, np.unravel_index(coordinate, shape)))) if shape else "")
            coordinate -= math.prod(shape)
        raise IndexError(coordinate)

    def flatten(self, tree: PyTree) -> Float[Array, "*batch state"]:
        parts = []
        for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True):
            leaf = jnp.asarray(leaf, self.dtype)
            parts.append(leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
        return self.cleared(jnp.concatenate(parts, axis=-1))

    def unflatten(self, flat: Float[Array, "*batch state"]) -> PyTree:
        leaves, start, flat = [], 0, self._on_land(flat if self.bounds is None else self.within(flat), jnp.nan)
        for shape, kind in zip(self.shapes, self.leaf_dtypes, strict=True):
            stop = start + math.prod(shape)
            leaf = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            leaves.append(leaf if kind == self.dtype else jnp.round(leaf).astype(kind))
            start = stop
        return self.structure.unflatten(leaves)

    def per_coordinate(self, name: str, value: PyTree) -> Float[Array, "state"]:
        """Spread a number, a flat vector, or a PyTree shaped like the state over the coordinates."""
        leaves, structure = jax.tree.flatten(value)
        if jax.tree_util.all_leaves([value]) and jnp.shape(value) in ((), (self.size,)):
            return jnp.broadcast_to(jnp.asarray(value, self.dtype), (self.size,))
        pairs = list(zip(leaves, self.shapes, strict=False))
        if structure != self.structure or any(jnp.shape(leaf) not in ((), shape) for leaf, shape in pairs):
            raise See.ARGUMENTS.bad_value(
                f"`{name}`: got shape {shapes(value)}, expected a number or shape {shapes(self.template())}."
            )
        return dataclasses.replace(self, land=None).flatten([jnp.broadcast_to(leaf, shape) for leaf, shape in pairs])


jax.tree_util.register_dataclass(Layout, ["land", "bounds"], ["structure", "shapes", "dtype", "leaf_dtypes"])
