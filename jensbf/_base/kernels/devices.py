"""Spreading arrays and row-wise kernels over devices."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..data.checks import is_key, staging
from ..manual import See
from .compute import pad_rows

AXIS = "devices"


def line_mesh(mesh: Any) -> Mesh | None:
    """The devices of a user's mesh (or a list of devices) along one automatically partitioned axis."""
    if mesh is None:
        return None
    devices = np.ravel(mesh.devices if isinstance(mesh, Mesh) else mesh)
    if not devices.size or not all(isinstance(device, jax.Device) for device in devices):
        raise See.DEVICES.bad_type(f"`mesh`: got {mesh!r}, expected a jax.sharding.Mesh or a list of devices.")
    return Mesh(devices, (AXIS,))


def _has_explicit_axes(mesh: Any) -> bool:
    return mesh is not None and AxisType.Explicit in (mesh.axis_types or ())


def _automatic(leaf: Any) -> Any:
    """The same array on the same devices, with its partitioning left to XLA."""
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return leaf
    mesh = getattr(leaf.sharding, "mesh", None)
    if not _has_explicit_axes(mesh):
        return leaf
    return jax.device_put(leaf, NamedSharding(Mesh(mesh.devices, mesh.axis_names), leaf.sharding.spec))  # type: ignore


def entry_point(function: Callable) -> Callable:
    """Run a public call free of the caller's `jax.set_mesh` and explicit shardings, which the kernels do not follow."""

    def is_explicit(leaf: Any) -> bool:
        return isinstance(leaf, jax.core.Tracer) and _has_explicit_axes(jax.typeof(leaf).sharding.mesh)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        context = jax.sharding.get_abstract_mesh()
        leaves, structure = jax.tree.flatten(
            (arguments, options), is_leaf=lambda node: isinstance(node, list | Iterator)
        )
        traced = not context.empty and staging()
        if any(map(is_explicit, leaves)) or (
            traced and (_has_explicit_axes(context) or options.get("mesh") is not None)
        ):
            raise See.DEVICES.bad_value(
                f"`{function.__name__}` was traced inside `jax.set_mesh`, or with explicitly sharded arrays. Call it "
                "outside `jit`, or use a `jax.sharding.Mesh` with automatic axes, passed as `mesh=` and not set."
            )
        with contextlib.nullcontext() if context.empty or traced else jax.set_mesh(Mesh(np.empty((), object), ())):
            moved = list(map(_automatic, leaves))
            if any(new is not old for new, old in zip(moved, leaves, strict=True)):
                arguments, options = jax.tree.unflatten(structure, moved)
            return function(*arguments, **options)

    return call


def along(axis: int | None) -> PartitionSpec:
    """Split one axis over the devices; None replicates."""
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, AXIS)


def keep_split(tree: PyTree, mesh: Mesh | None, axis: int | None) -> PyTree:
    return tree if mesh is None else jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, along(axis)))


def place(tree: PyTree, mesh: Mesh, axis: int | None) -> PyTree:
    """Put values that every process holds on the mesh. Arrays that are already there stay as they are."""

    def put(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or isinstance(leaf, jax.core.Tracer):
            return leaf
        even = axis is not None and leaf.ndim > axis and leaf.shape[axis] % mesh.size == 0
        sharding = NamedSharding(mesh, along(axis if even else None))
        if isinstance(leaf, jax.Array):
            if getattr(leaf.sharding, "mesh", None) == mesh:
                return leaf
            if is_key(leaf):
                return jax.random.wrap_key_data(put(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
            if sharding.is_fully_addressable or not leaf.is_fully_addressable:
                return jax.device_put(leaf, sharding)
        host = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

    return jax.tree.map(put, tree)


def shard_map(kernel: Callable, mesh: Mesh, in_axes: tuple[int | None, ...], out_axis: int) -> Callable:
    specs = tuple(map(along, in_axes))
    return jax.shard_map(kernel, mesh=mesh, in_specs=specs, out_specs=along(out_axis), check_vma=False)


def map_rows(kernel: Callable[[PyTree, PyTree], Array], rows: PyTree, shared: PyTree, mesh: Mesh | None) -> Array:
    """`kernel(rows, shared)` with the rows dealt out to the devices."""
    if mesh is None:
        return kernel(rows, shared)
    total = len(jax.tree.leaves(rows)[0])
    return shard_map(kernel, mesh, (0, None), 0)(pad_rows(rows, -(-total // mesh.size) * mesh.size), shared)[:total]
