"""Joint draws of whole paths: where they start, and a smoother's step back along them.

A smoother's own members have the right law in each cycle, but weights or corrected moments need not join them up
rightly. So paths go back beside them, each as its value and the index of the member that it stands on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .. import weights
from .._base import doubts, memory
from .._base.data import checks
from .._base.kernels.compute import where_needed
from .._base.kernels.draws import split, stream_key
from .._base.manual import See
from .._base.tracing.cache import compiled
from . import linear_step
from .backward import Belief, BlockAncestry, Regression, Reweighting, distinct_size
from .cycle import Cycle
from .parents import drawn_parents
from .retracing import Retracing

Method = Regression | Reweighting | Retracing | BlockAncestry
# So many are always followed, since a few could not show that they are unsound.
LEAST = 256
_CANDIDATES, FEWEST = 256, 20


def path_count(paths: Any, cycles: int, member: PyTree) -> int | None:
    if paths is None:
        return None
    if isinstance(paths, bool):
        raise See.SMOOTHING_AND_FORECASTS.bad_type(
            f"`paths`: got {paths}, expected their number, such as 400, or None."
        )
    paths = checks.count("paths", paths)
    size = paths * cycles * memory.size_of(member)
    memory.require(size, "paths", f"{paths:,} paths of {cycles:,} cycles", "Ask for fewer.")
    return paths


def _picks(size: int, log_weights: Array | None, count: int, key: PRNGKeyArray) -> Int[Array, "count"]:
    """The members that equally weighted paths stand on. Their order is random, so the first few are a fair sample."""
    keys = split(stream_key(key, b"pick"), 3)
    order = jax.random.permutation(keys[0], jnp.arange(size, dtype=jnp.int32))
    if log_weights is None:
        return jnp.resize(order, (count,))
    return jax.random.permutation(keys[1], order[weights.systematic(log_weights[order], count, key=keys[2])])


def paths_first(series: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), series)


class Paths(NamedTuple):
    """`jagged` counts the cycles so far in which each coordinate's steps varied more than the model allows."""

    values: Float[Array, "paths state"]
    sources: Int[Array, "paths"]
    jagged: Int[Array, "state"]

    def back(
        self, method: Method, cycle: Cycle, link: dict, lines: tuple[Array, Array], key: PRNGKeyArray, cycles: Array
    ) -> tuple["Paths", Float[Array, ""]]:
        """The paths a cycle earlier, and how many distinct members they rest on.

        `lines` are the smoother's own members after and before its step, both without `constrain`.
        """
        previous, linear, values = link["previous"], link["linear"], self.values
        if link["displacement"] is not None:
            values -= link["displacement"][self.sources]

        def followed() -> tuple[Belief, Array]:
            return _followed(method, cycle, link, lines, (values, self.sources), key)

        # A fresh draw stands on no member, so what `constrain` did to it would not be known.
        if linear is None or link["displacement"] is not None:
            (earlier, sources), ess = followed()
        else:
            exact = linear["applies"] & linear["straight"]
            fresh = where_needed(exact, lambda: linear_step.drawn_back(linear, previous, lines[0], values, key), values)
            countless = jnp.asarray(jnp.inf, values.dtype)
            (earlier, sources), ess = where_needed(~exact, followed, ((fresh, self.sources), countless))
        if not isinstance(method, Reweighting | BlockAncestry):
            earlier = cycle.analyzer.constrained(earlier, link["earlier_inputs"])
        jagged = doubts.jagged(earlier, self.values, link["stride"], min(len(previous), len(values)), cycles)
        ess = jnp.where(jnp.isfinite(earlier).all(), _unless_alike(previous, ess), jnp.nan)
        return Paths(earlier, sources, self.jagged + jagged.astype(jnp.int32)), ess


@compiled
def last_of(
    members: Float[Array, "members state"], log_weights: Array | None, count: int, key: PRNGKeyArray
) -> tuple[Paths, Float[Array, ""]]:
    """The paths in a filter's last cycle, and how many members they rest on.

    Given one key, those of the past and of the future meet there.
    """
    sources = _picks(len(members), log_weights, max(count, LEAST), key)
    size = jnp.asarray(len(members), members.dtype) if log_weights is None else weights.effective_size(log_weights)
    return Paths(members[sources], sources, jnp.zeros(members.shape[1], jnp.int32)), _unless_alike(members, size)


def _unless_alike(members: Float[Array, "members state"], size: Float[Array, ""]) -> Float[Array, ""]:
    """One member stands for all, where all are the same."""
    return jnp.where((members == members[:1]).all(), jnp.inf, size)


def too_few(distinct: Float[Array, "*cycles"], count: int) -> Bool[Array, "*cycles"]:
    """Whether so many paths repeat a handful of members. The margin is for rounding."""
    return distinct < min(FEWEST, count) - 0.01


def _followed(
    method: Method, cycle: Cycle, link: dict, lines: tuple[Array, Array], paths: Belief, key: PRNGKeyArray
) -> tuple[Belief, Array]:
    (values, sources), previous = paths, link["previous"]
    if isinstance(method, Retracing):
        return method.retraced(cycle, link, paths, key)
    if isinstance(method, Reweighting):
        own = link["ancestors"][sources]
        parents = drawn_parents(cycle, link, values, own, key, _CANDIDATES, log_weights=link["log_weights"])
        copies = jnp.zeros(len(previous), values.dtype).at[parents].add(1)
        return (previous[parents], parents), distinct_size(previous, copies)
    # The other smoothers' members are paths already.
    later, earlier = (each[sources] for each in lines)

    def unpaired() -> Array:
        """After a fresh draw a path is no member, and takes the residual of any."""
        others = _picks(len(previous), None, len(values), key)
        rows = {name: link[name][others] for name in ("previous", "fitted")}
        return method.back(cycle, link | rows, (values, None))[0][0]

    if link["linear"] is not None:
        earlier = where_needed((values != later).any(), unpaired, earlier)
    return (earlier, sources), jnp.asarray(len(previous), values.dtype)
