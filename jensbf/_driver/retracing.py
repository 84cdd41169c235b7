"""The backward step for a filter that moves its members after it has picked their ancestors.

Ancestry alone would forget what the move did, and so smooth too little. Here each smoothed member goes back to a
parent, and regression carries back its offset from that parent's child. With no move this is a particle filter's
backward sampler, and with no resampling the ensemble Rauch–Tung–Striebel smoother.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._base.kernels.compute import centre, matmul
from .._base.kernels.draws import fold_in, stream_key
from ..bridge._frame import frame_of
from ..filters._shaped import Walls, discrete, is_gaussian, is_linear
from ..kalman import _backward
from .backward import Belief, distinct_size
from .cycle import Cycle, Record
from .parents import drawn_parents

_CANDIDATES = 64
# Of the smoothed members' variance. A larger offset is too much to entrust to a regression that does not fit.
_MOST_OFFSET = 0.5


class Retracing(eqx.Module):
    """Its belief is (members, the filter's member that each came from).

    Attributes:
        proposed: whether a proposal drew the record's origins. Otherwise they are the forecast, widened after a jump.
    """

    proposed: bool = eqx.field(static=True)

    def start(self, members: Array, log_weights: Array | None) -> Belief:
        return members, jnp.arange(len(members), dtype=jnp.int32)

    def link(self, cycle: Cycle, record: Record) -> dict:
        children, predictors = (record.origins, record.forecast) if self.proposed else (record.forecast, record.origins)
        # White predictors keep the ridge from damping a thin direction.
        frame, targets = frame_of(predictors), centre(record.previous)[1]
        layout = cycle.analyzer.layout
        whole = discrete(record.previous, layout, record.forecast if record.centres is None else None)
        left, right = _backward.gain(frame.white, jnp.where(whole[None], 0, targets))
        return {
            "previous": record.previous,
            "centres": record.centres,
            "children": children,
            "origins": record.origins,
            "ancestors": record.ancestors,
            "to_white": frame.inverse,
            "gain": matmul(left, right),
            "fits": is_linear(predictors, record.previous) | is_gaussian(jnp.hstack([predictors, record.previous])),
            "inputs": record.inputs,
        }

    def back(self, cycle: Cycle, link: dict, belief: Belief) -> tuple[Belief, Array]:
        return self.retraced(cycle, link, belief, fold_in(stream_key(cycle.key, b"back"), link["cycle"]))

    def retraced(self, cycle: Cycle, link: dict, belief: Belief, key: PRNGKeyArray) -> tuple[Belief, Array]:
        """The belief may have any number of rows."""
        members, previous = belief[0], link["previous"]
        picked = _nearby_origins(link, belief, discrete(link["origins"], cycle.analyzer.layout))
        # A line that is alone stays so.
        shared = jnp.zeros(len(previous), jnp.int32).at[picked].add(1)[picked] > 1
        parents = drawn_parents(cycle, link, link["children"][picked], picked, key, _CANDIDATES, free=shared)
        offsets = matmul(members - link["origins"][picked], link["to_white"])
        moved = previous[parents] + matmul(offsets, link["gain"])
        if (layout := cycle.analyzer.layout).bounds is not None:
            moved = jnp.where(layout.on_bounds(previous[parents]), previous[parents], moved)
        outside = ~Walls.of(previous, cycle.analyzer.layout.bounds).hold(moved) & jnp.isfinite(moved).all(1)

        ess = distinct_size(previous, jnp.zeros(len(previous), members.dtype).at[parents].add(1))
        unfounded = (offsets**2).sum() > _MOST_OFFSET * (matmul(centre(members)[1], link["to_white"]) ** 2).sum()
        ess = jnp.where(unfounded & ~link["fits"], 1, ess)
        return (jnp.where(outside[:, None], previous[parents], moved), parents), ess


def _nearby_origins(link: dict, belief: Belief, whole: Bool[Array, "state"]) -> Int[Array, "members"]:
    """Each member's ancestor, or a nearer one if blur has taken it far.

    One other candidate keeps the lines apart. Where the regression does not fit, many leave it little to carry.
    """
    (members, sources), ancestors, size = belief, link["ancestors"], len(link["ancestors"])
    spaced = jnp.arange(len(members), dtype=jnp.int32) * max(size // len(members), 1)

    def distance(picked: Array) -> Array:
        offsets = members - link["origins"][picked]
        squares = (matmul(offsets, link["to_white"]) ** 2).sum(1)
        return jnp.where(((offsets == 0) | ~whole[None]).all(1), squares, jnp.inf)

    def step(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        offered = ancestors[(spaced - index * max(size // _CANDIDATES, 1)) % size]
        found = distance(offered)
        return jnp.where(found < best[1], offered, best[0]), jnp.minimum(found, best[1])

    count = jnp.where(link["fits"], 1, _CANDIDATES).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), count, step, (ancestors[sources], distance(ancestors[sources])))[0]
