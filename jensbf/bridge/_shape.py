"""How a sample differs from a Gaussian one. Samples here are white, as in a `Frame`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.compute import divide, matmul


class Shape(NamedTuple):
    """A sample's departure from a Gaussian.

    Attributes:
        chi_squared: of its skewness and kurtosis. In a Gaussian sample its mean is `freedom`.
        across: the direction that parts two modes, or 0 if there are none.
    """

    chi_squared: Float[Array, ""]
    freedom: Float[Array, ""]
    across: Float[Array, "rank"]


def shape_of(white: Float[Array, "members rank"], live: Bool[Array, "rank"], ess: Array | int) -> Shape:
    """From the third and fourth cumulants, each summed over one pair of its indices."""
    rank, squares = live.sum().astype(white.dtype), (white**2).sum(1)
    skewness = matmul(squares - rank - 2, white) / len(white)
    kurtosis = matmul(white.T, (squares - rank - 4)[:, None] * white) / len(white)
    kurtosis += jnp.diag(jnp.where(live, rank + 2 - squares.mean(), 0))
    chi_squared = ess * ((skewness**2).sum() / (2 * rank + 4) + (kurtosis**2).sum() / (4 * rank + 16))

    across = linalg.eigh(kurtosis - skewness[:, None] * skewness[None])[1][:, 0]
    for _ in range(2):
        # Cumulants are too noisy to aim between narrow modes. The line through the two halves' means is not.
        along = matmul(white, across)
        side = jnp.sign(along - (along**3).mean() / 2)
        across = matmul(side - side.mean(), white)
        across = divide(across, jnp.sqrt((across**2).sum()))
    # Among many axes and few members, some direction looks split by chance.
    has_modes = pearson_gap(matmul(white, across[:, None]))[0] < 1 - 2 * jnp.sqrt(rank / len(white))
    return Shape(chi_squared, rank * (rank + 3) / 2, jnp.where(has_modes, across, 0))


def pearson_gap(values: Float[Array, "members axes"]) -> Float[Array, "axes"]:
    """Kurtosis − skewness² − 1: 2 for a Gaussian, and for two narrow modes four times the variance within them."""
    values = values - values.mean(0, keepdims=True)
    variance = (values**2).mean(0)
    unit = divide(values, jnp.sqrt(variance)[None])
    gap = ((unit**2 - 1 - (unit**3).mean(0, keepdims=True) * unit) ** 2).mean(0)
    return jnp.where(variance > 1e-6, gap, 2)
