"""What goes on from one call to the next."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base.data.checks import is_traced
from .._base.doubts import History
from .._base.failures import Ledger
from .._base.labels import Labels, clock
from .._base.tables import numbers_or_shapes
from . import printing

# The times from which a state learns how they go on.
RECENT = 1000


class Carried(eqx.Module):
    """A state's labels. `time` holds a cycle, and then the encoded clock as it stood at that cycle."""

    time: Int[Array, "*batch words"]
    labels: Labels = eqx.field(static=True)

    @classmethod
    def blank(cls, batch: tuple[int, ...] = ()) -> "Carried":
        return cls(np.zeros((*batch, 1 + clock.WORDS), np.int32), Labels())  # type: ignore[arg-type]


class State(eqx.Module):
    """All that a run needs to go on: pass it in place of the ensemble, with the same key.

    It also carries the run's doubts, labels and last date, into `predict` and into a run that goes on. One that you
    build has none.

    Attributes:
        ensemble: the members after the last good cycle.
        log_weights: their normalised log-weights, or None if the filter keeps them equal.
        memory: whatever the filter has learnt so far.
        cycle: the number of cycles done.
    """

    ensemble: PyTree[Float[Array, "members ..."]]
    log_weights: Float[Array, "members"] | None
    memory: PyTree
    cycle: Int[Array, ""]
    _history: History = eqx.field(default=None, repr=False)
    _carried: Carried = eqx.field(default=None, repr=False)
    _ledger: Ledger | None = eqx.field(default=None, repr=False)

    def __post_init__(self) -> None:
        # A State of axes or shardings is a prefix of a real one, whose own fields are batched as its cycle is.
        real = any(hasattr(leaf, "shape") for leaf in jax.tree.leaves(self.ensemble))
        if self._history is None:
            self._history = History.clean(np.shape(self.cycle)) if real else self.cycle  # type: ignore[assignment]
        if self._carried is None:
            self._carried = Carried.blank(np.shape(self.cycle)) if real else self.cycle  # type: ignore[assignment]

    @numbers_or_shapes
    def __repr__(self) -> str:
        return printing.of_state(self, labels_in(self), clock_in(self))


def at_time_zero(ensemble: PyTree, log_weights: Any = None, memory: PyTree = None) -> State:
    return State(ensemble, log_weights, memory, np.int32(0))  # type: ignore[arg-type]


def _carried(start: Any) -> Carried | None:
    carried = getattr(start, "_carried", None) if isinstance(start, State) else None
    return carried if isinstance(carried, Carried) else None


def labels_in(start: Any) -> Labels:
    carried = _carried(start)
    return Labels() if carried is None else carried.labels


def clock_in(start: Any) -> clock.Clock | None:
    """The time that a state has reached, if it has one and is not traced."""
    carried = _carried(start)
    if carried is None or is_traced((carried, start.cycle)) or np.ndim(start.cycle):
        return None
    words = np.asarray(carried.time)
    return clock.decode(words[1:], int(start.cycle) - int(words[0])) if words.any() else None


def unlabelled(state: State, **fields: Any) -> State:
    """For the time loop, whose program must not depend on labels."""
    carried = _carried(state) or Carried.blank()
    return dataclasses.replace(state, _carried=Carried(carried.time, Labels()), **fields)


def labelled(state: State, start: Any, labels: Labels, skipped: int = 0) -> State:
    """The state that a run from `start` has ended in. `labels.time` leaves out its first `skipped` cycles."""
    time, first = state._carried.time, start.cycle if isinstance(start, State) else 0
    if (index := labels.time.index) is not None:
        first = skipped + (first if is_traced(first) else int(first))
        done = len(index) if is_traced((state.cycle, first)) else int(state.cycle) - int(first)
        recent = labels.time.at(index[max(done - RECENT, 0) : done])
        if done > 0 and (now := clock.advanced(clock_in(start), recent)):
            xp: Any = jnp if is_traced(first) else np
            time = xp.concatenate([xp.asarray(first + done, np.int32)[None], clock.encode(now)])
    # A carry of `lax.scan` must keep its structure.
    lasting = labels_in(start) if isinstance(start, State) and is_traced(start) else labels.lasting
    return dataclasses.replace(state, _carried=Carried(time, lasting))
