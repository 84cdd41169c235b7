"""What is known of a simulator's failed runs, as arrays, so that it passes through `jit` and into checkpoints."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

TEXT_BYTES = 512


class Outcome(enum.IntEnum):
    """Of one run, from the best to the worst. Whether values that are not finite are a failure depends on their use."""

    FINE = 0
    NOT_FINITE = 1
    REPLACEABLE = 2
    FATAL = 3


class Report(NamedTuple):
    outcome: Int[Array, "*members"]
    text: UInt8[Array, "*members bytes"]


def encoded(text: str) -> np.ndarray:
    """A long text keeps its two ends, since a program's last words tend to name the cause."""
    data, half = text.encode(errors="replace"), TEXT_BYTES // 2
    data = data if len(data) <= TEXT_BYTES else data[: half - 5] + b" ... " + data[-half:]
    return np.frombuffer(data.ljust(TEXT_BYTES, b"\0"), np.uint8)


def decoded(text: Any) -> str:
    return np.asarray(text).tobytes().rstrip(b"\0").decode(errors="ignore") or "its result was not finite"


class Failures(eqx.Module):
    """How many runs failed, and the cycle, the member and the error of the first."""

    count: Int[Array, "*batch"]
    cycle: Int[Array, "*batch"]
    member: Int[Array, "*batch"]
    text: UInt8[Array, "*batch bytes"]

    @classmethod
    def none(cls) -> "Failures":
        return cls(np.int32(0), np.int32(-1), np.int32(-1), encoded(""))  # type: ignore[arg-type]

    @classmethod
    def of(cls, cycle: Any, failed: Bool[Array, "members"], report: Report) -> "Failures":
        first = failed.argmax().astype(jnp.int32)
        return cls(failed.sum(dtype=jnp.int32), jnp.asarray(cycle, jnp.int32), first, report.text[first])

    def plus(self, later: "Failures") -> "Failures":
        is_first = (self.count == 0) & (later.count > 0)
        first = jax.tree.map(lambda new, old: jnp.where(is_first, new, old), later, self)
        return Failures(self.count + later.count, first.cycle, first.member, first.text)

    def in_run(self, index: int) -> "Failures":
        """Of one run of a batch, by its flat index."""
        axes = np.ndim(self.count)
        return jax.tree.map(lambda leaf: np.reshape(leaf, (-1, *np.shape(leaf)[axes:]))[index], self)


class Ledger(eqx.Module):
    """The members that were replaced so far. It goes on with a run's state.

    Attributes:
        culled: the status's field.
        drift: how far that has moved each coordinate's mean, in spreads, and the logarithm of its spread.
    """

    replaced: Failures
    culled: Int[Array, ""]
    drift: Float[Array, "2 state"]

    @classmethod
    def empty(cls, size: int) -> "Ledger":
        return cls(Failures.none(), np.int32(-1), np.zeros((2, size), np.float32))  # type: ignore[arg-type]
