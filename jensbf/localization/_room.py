"""The half-widths that a set of neighbour lists has room for."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.data import checks
from .._base.manual import See
from ._geometry import Geometry

# The lists' default length where the filter finds the half-width.
MOST_NEIGHBOURS = 256
# Far beyond any domain, and its square is finite in float32.
_UNLIMITED = 1e18


class Room(eqx.Module):
    """What the lists were built for.

    Attributes:
        widest: the largest half-width, in the shape and proportions that all others must have.
        span: about the greatest distance between two positions. Known only if the filter finds the half-width.
        factor: this localization's half-width over the one that the filter finds; None if it is given.
    """

    widest: Float[Array, "*axes"]
    span: Float[Array, ""] | None = None
    factor: float | None = eqx.field(static=True, default=None)

    @property
    def reach(self) -> Any:
        return 2 * (self.widest.ravel()[0] if checks.is_traced(self.widest) else float(np.ravel(self.widest)[0]))

    def scaled(self, by: float) -> "Room":
        return Room(by * self.widest, self.span, self.factor and by * self.factor)

    def width(self, first: Array) -> Float[Array, "*axes"]:
        """The half-width whose first entry is given."""
        return first * (self.widest / self.widest.ravel()[0]).astype(first.dtype)

    def holds(self, half_width: Any) -> Bool[Array, ""]:
        """A width beyond the lists, or of other proportions, would be cut off silently."""
        xp: Any = jnp if checks.is_traced((half_width, self.widest)) else np
        shares = (xp.asarray(half_width) / xp.asarray(self.widest)).ravel()
        return (shares[0] > 0) & (shares[0] <= 1 + 1e-6) & (xp.ptp(shares) <= 1e-5 * shares[0])

    def require(self, half_width: Any) -> None:
        if not checks.is_traced((half_width, self.widest)) and not self.holds(half_width):
            raise See.LOCALIZATION.bad_value(
                f"`half_width`: got {np.asarray(half_width)}, but the neighbour lists were built for "
                f"{np.asarray(self.widest)}. Expected a positive one up to that, in the same proportions. Build the "
                "Localization with a larger `max_half_width=`."
            )


def unlimited(state: np.ndarray, radius: float | None) -> np.ndarray:
    """Widths that set no limit. Over a sphere, a step between levels counts like one between cells."""
    if radius is None or state.shape[1] != 3:
        return np.array(_UNLIMITED)
    from scipy.spatial import KDTree

    flat = Geometry.of(2, None, radius, np.ones(()))
    cells, levels = np.unique(flat.embed(state[:, :2]).round(9), axis=0), np.unique(state[:, 2])
    if len(cells) < 2 or len(levels) < 2:
        raise See.LOCALIZATION.bad_value(
            "`state_coords`: a single column or level cannot show how vertical distances compare with horizontal ones. "
            "Give `max_half_width=(horizontal, vertical)`, whose proportions the half-width keeps."
        )
    across = np.median(KDTree(cells).query(cells[:: -(-len(cells) // 1000)], k=[2])[0])
    steps = np.array([across, np.median(np.diff(levels))])
    return _UNLIMITED * steps / steps.max()
