"""How an observation's weight falls with distance."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


def gaspari_cohn(distance: Float[Array, "*shape"], half_width: Any) -> Float[Array, "*shape"]:
    """Gaspari and Cohn's (1999) fifth-order taper: 1 at distance 0, and 0 from 2 × `half_width` on.

    Args:
        distance: an array of distances.
        half_width: in the same units.
    """
    r = jnp.minimum(jnp.abs(jnp.asarray(distance)) / half_width, 2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # Factored, the outer piece cannot turn negative by rounding.
    far = (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * jnp.maximum(r, 1))
    return jnp.where(r <= 1, near, far)
