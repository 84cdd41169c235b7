"""The backward step for a filter that moves its members after it has picked their ancestors.

Ancestry alone would forget what the move did, and so smooth too little. Here each smoothed member goes back to a
parent, and regression carries back its offset from that parent's child. With no move this is a particle filter's
backward sampler, and with no resampling the ensemble Rauch–Tung–Striebel smoother.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.kernels.compute import centre, matmul, where_needed
from .._base.kernels.draws import fold_in, stream_key, uniform
from .._problem.noise import Noise
from ..bridge._frame import frame_of
from ..filters._shaped import Walls, discrete, is_gaussian, is_linear
from ..kalman import _backward
from .backward import Belief, distinct_size, is_clipped, own_density
from .cycle import Cycle, Record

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
            "cycle": record.cycle,
        }

    def back(self, cycle: Cycle, link: dict, belief: Belief) -> tuple[Belief, Array]:
        members, previous = belief[0], link["previous"]
        picked = _nearby_origins(link, belief, discrete(link["origins"], cycle.analyzer.layout))
        parents = _parents(cycle, link, picked, fold_in(stream_key(cycle.key, b"back"), link["cycle"]))
        offsets = matmul(members - link["origins"][picked], link["to_white"])
        moved = previous[parents] + matmul(offsets, link["gain"])
        if (layout := cycle.analyzer.layout).bounds is not None:
            moved = jnp.where(layout.on_bounds(previous[parents]), previous[parents], moved)
        outside = ~Walls.of(previous, cycle.analyzer.layout.bounds).hold(moved) & jnp.isfinite(moved).all(1)

        ess = distinct_size(previous, jnp.zeros(len(members), members.dtype).at[parents].add(1))
        unfounded = (offsets**2).sum() > _MOST_OFFSET * (matmul(centre(members)[1], link["to_white"]) ** 2).sum()
        ess = jnp.where(unfounded & ~link["fits"], 1, ess)
        return (jnp.where(outside[:, None], previous[parents], moved), parents), ess


def _nearby_origins(link: dict, belief: Belief, whole: Bool[Array, "state"]) -> Int[Array, "members"]:
    """Each member's ancestor, or a nearer one if blur has taken it far.

    One other candidate keeps the lines apart. Where the regression does not fit, many leave it little to carry.
    """
    (members, sources), ancestors, size = belief, link["ancestors"], len(belief[0])

    def distance(picked: Array) -> Array:
        offsets = members - link["origins"][picked]
        squares = (matmul(offsets, link["to_white"]) ** 2).sum(1)
        return jnp.where(((offsets == 0) | ~whole[None]).all(1), squares, jnp.inf)

    def step(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        offered = jnp.roll(ancestors, index * max(size // _CANDIDATES, 1))
        found = distance(offered)
        return jnp.where(found < best[1], offered, best[0]), jnp.minimum(found, best[1])

    count = jnp.where(link["fits"], 1, _CANDIDATES).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), count, step, (ancestors[sources], distance(ancestors[sources])))[0]


def _parents(cycle: Cycle, link: dict, picked: Int[Array, "members"], key: PRNGKeyArray) -> Int[Array, "members"]:
    """A parent for each picked child: its own, or given a transition density any that it could have had."""
    dynamics, layout, children = cycle.dynamics, cycle.analyzer.layout, link["children"][picked]
    if link["centres"] is not None:
        noise = Noise.resolve(dynamics.std, dynamics.cov, layout, link["inputs"], zero_allowed=True)

        def gaussian() -> Array:
            moved, centres = (noise.whiten(each - link["centres"][:1]) for each in (children, link["centres"]))
            return _metropolis(lambda parents: -0.5 * ((moved - parents) ** 2).sum(1), centres, picked, key)

        return where_needed(noise.has_density & ~is_clipped(children, layout), gaussian, picked)
    if dynamics.log_prob is None:
        return picked
    density = jax.vmap(own_density(dynamics.log_prob, layout, link["inputs"]))
    return _metropolis(lambda parents: density(children, parents), link["previous"], picked, key)


def _metropolis(
    log_density: Callable[[Array], Float[Array, "members"]], candidates: Array, own: Array, key: PRNGKeyArray
) -> Int[Array, "members"]:
    """Steps that start at the true parent, so that any number of them is valid. A line that is alone stays."""
    size = len(own)
    shared = jnp.zeros(size, jnp.int32).at[own].add(1)[own] > 1

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        parents, now = carry
        draws = uniform(key, index.astype(jnp.uint32), (size + 1,))
        offered = (jnp.arange(size, dtype=jnp.int32) + (draws[-1] * size).astype(jnp.int32)) % size
        then = log_density(candidates[offered])
        accepted = shared & (jnp.log(draws[:-1]).astype(now.dtype) < then - now)
        return jnp.where(accepted, offered, parents), jnp.where(accepted, then, now)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(_CANDIDATES), step, (own, log_density(candidates[own])))[0]
