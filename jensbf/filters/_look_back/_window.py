"""The last few cycles: an earlier ensemble, and all that it takes to run it to the present again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.kernels.compute import centre
from ..._problem.problem import Problem
from .._base import Step


class Window(NamedTuple):
    """The slots run from the oldest cycle to the newest, and only the last `length` are in use.

    Attributes:
        anchor: the members before the first slot in use.
        noise: what the model added to each member in each cycle. It is updated with the anchor.
        inputs: of each cycle, after those of the cycle before the first slot.
    """

    anchor: Float[Array, "members state"]
    noise: Float[Array, "lag members state"]
    inputs: tuple
    length: Int[Array, ""]


def empty(problem: Problem, lag: int) -> Window:
    shape: Any = (problem.members, problem.state_size)
    inputs = jax.tree.map(lambda leaf: jnp.zeros((lag + 1, *leaf.shape), leaf.dtype), problem.inputs)
    return Window(np.zeros(shape), np.zeros((lag, *shape)), inputs, np.int32(0))  # type: ignore[arg-type]


def pushed(slots: Any, newest: Any) -> Any:
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), slots, newest)


def inputs_at(window: Window, slot: Any) -> tuple:
    return jax.tree.map(lambda leaf: leaf[slot + 1], window.inputs)


def with_probes(members: Float[Array, "members state"]) -> Float[Array, "members+2 state"]:
    """Two more rows, at the mean and halfway to the first member. Where they end up shows how nonlinear a run is."""
    mean, anomalies = centre(members)
    return jnp.concatenate([members, mean[None], mean[None] + anomalies[:1] / 2])


def replay(step: Step, window: Window) -> tuple[Array, Array, Array]:
    """The members after the first cycle in use, before the last one, and now. It costs `length` model runs."""
    lag = len(window.noise)
    first = lag - window.length

    def advance(carry: tuple) -> tuple:
        slot, second, _, members = carry
        members = step.constrain(members, inputs_at(window, slot - 1))
        centres = step.transition(members, inputs_at(window, slot)).centres
        assert centres is not None
        moved = centres + window.noise[slot]
        return slot + 1, jnp.where(slot == first, moved, second), members, moved

    anchor = window.anchor
    return jax.lax.while_loop(lambda carry: carry[0] < lag, advance, (first, anchor, anchor, anchor))[1:]


def shortened(window: Window, second: Array, wanted: Any) -> Window:
    """Where `wanted`, with the anchor moved on one cycle, to `second`."""
    return window._replace(anchor=jnp.where(wanted, second, window.anchor), length=window.length - jnp.int32(wanted))
