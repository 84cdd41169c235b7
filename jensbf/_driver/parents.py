"""Drawing, for each child, one of the members that could have been its parent."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.kernels.compute import where_needed
from .._base.kernels.draws import uniform
from .._problem.noise import Noise
from .backward import is_clipped, own_density
from .cycle import Cycle

Indices = Int[Array, "children"]


def drawn_parents(
    cycle: Cycle,
    link: dict,
    children: Float[Array, "children state"],
    own: Indices,
    key: PRNGKeyArray,
    steps: int,
    *,
    log_weights: Float[Array, "members"] | None = None,
    free: Bool[Array, "children"] | bool = True,
) -> Indices:
    """A child keeps its `own` parent if the dynamics have no density, or if it is not `free`."""
    dynamics, layout, previous = cycle.dynamics, cycle.analyzer.layout, link["previous"]

    def metropolis(transition: Callable[[Indices], Float[Array, "children"]]) -> Indices:
        """Steps that start at the true parent, so that any number of them is valid."""
        size, count = len(previous), len(own)
        spaced = jnp.arange(count, dtype=jnp.int32) * max(size // count, 1)

        def log_density(parents: Indices) -> Array:
            return transition(parents) if log_weights is None else transition(parents) + log_weights[parents]

        def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            parents, now = carry
            draws = uniform(key, index.astype(jnp.uint32), (count + 1,))
            offered = (spaced + (draws[-1] * size).astype(jnp.int32)) % size
            then = log_density(offered)
            accepted = free & (jnp.log(draws[:-1]).astype(now.dtype) < then - now)
            return jnp.where(accepted, offered, parents), jnp.where(accepted, then, now)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(steps), step, (own, log_density(own)))[0]

    if link["centres"] is not None:
        noise = Noise.resolve(dynamics.std, dynamics.cov, layout, link["inputs"], zero_allowed=True)

        def gaussian() -> Array:
            moved, centres = (noise.whiten(each - link["centres"][:1]) for each in (children, link["centres"]))
            return metropolis(lambda parents: -0.5 * ((moved - centres[parents]) ** 2).sum(1))

        return where_needed(noise.has_density & ~is_clipped(children, layout), gaussian, own)
    if dynamics.log_prob is None:
        return own
    density = jax.vmap(own_density(dynamics.log_prob, layout, link["inputs"]))
    return metropolis(lambda parents: density(children, previous[parents]))
