"""The places at which a half-width is judged, and the limits that their lists set it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...localization import Localization
from ...localization._localization import lists_of
from ...localization._room import MOST_NEIGHBOURS
from . import _constants as c

_GOLDEN = 0.618034


def sample(among: Bool[Array, "state"], offset: Float[Array, ""]) -> Int[Array, "places"]:
    """One from each equal run of these coordinates, or all of a small state."""
    if len(among) <= c.PLACES:
        return jnp.arange(len(among))
    count = jnp.cumsum(among, dtype=jnp.int32)
    runs = jnp.arange(c.PLACES, dtype=offset.dtype)
    # Evenly spaced ones could be a single column of a grid.
    ranks = (runs + (offset + _GOLDEN * runs) % 1) * (count[-1].astype(offset.dtype) / c.PLACES)
    return jnp.minimum(jnp.searchsorted(count, ranks.astype(jnp.int32), side="right"), len(among) - 1)


def limits(
    localization: Localization, among: Bool[Array, "state"], observations: int
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The cap, and the domain's span. Beyond the cap, half the places would have more in reach than their lists."""
    room = localization._room  # noqa: SLF001
    assert room.span is not None
    cap, distances = room.widest.ravel()[0], lists_of(localization).at(sample(among, jnp.zeros_like(room.span)))[1]
    if distances.shape[1] == (localization.max_neighbours or MOST_NEIGHBOURS) < observations:
        # Readings that are all at the place itself say nothing of a width.
        ends = jnp.where(distances[:, -1] > 0, distances[:, -1], jnp.inf)
        cap = jnp.minimum(cap, jnp.sort(ends)[(len(ends) - 1) // 2] / 2)
    span = jnp.maximum(room.span, jnp.where(jnp.isfinite(distances), distances, 0).max())
    return cap, jnp.where(span > 0, span, 1)
