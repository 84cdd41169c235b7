"""Refusing at once what cannot fit in memory."""

import contextlib
import math
import os
from pathlib import Path

import jax
from jaxtyping import PyTree

from .manual import See

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Anything smaller fits wherever JAX runs, and needs no look at the machine.
_SURELY_FITS = 2**28


def _host_limit() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        limits += [
            cap for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA) if (cap := resource.getrlimit(kind)[0]) > 0
        ]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _device_limit() -> float:
    if jax.default_backend() == "cpu":
        return _host_limit() * jax.process_count()
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf) * jax.device_count()


def size_of(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require(size: float, argument: str, what: str, remedy: str, *, on_host: bool = False) -> None:
    """Raise if `what`, which takes at least `size` bytes, is more than there is."""
    if size > _SURELY_FITS and size > (limit := _host_limit() if on_host else _device_limit()):
        raise See.MEMORY.bad_value(
            f"`{argument}`: {what} would take {size / 1e9:,.1f} GB of memory, "
            f"and there are {limit / 1e9:,.1f} GB. {remedy}"
        )
