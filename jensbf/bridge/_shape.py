"""How a sample differs from a Gaussian one. A white sample is one in a `Frame`."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.kernels import linalg
from .._base.kernels.compute import centre, divide, matmul

# In radians for each standard deviation.
_FREQUENCIES = 1.6 ** np.arange(1, 12)
_MOST_ROWS = 1024
# Minus the logarithm of the chance that a Gaussian sample shows any detail.
_SURPRISE = 12.0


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


def finest_detail(
    values: Float[Array, "members columns"], ess: Array | int, least: float = 0.0
) -> Float[Array, "columns"]:
    """The highest frequency at which each column's characteristic function is not a Gaussian's, or 0.

    It finds what the cumulants miss: many modes, a narrow bulk among outliers, or one odd column among many. The
    difference must be beyond chance, and over `least`.
    """
    anomalies = centre(values[:: -(-len(values) // _MOST_ROWS)])[1]
    spread, frequencies = jnp.sqrt((anomalies**2).mean(0)), jnp.asarray(_FREQUENCIES, values.dtype)[:, None]
    phases = frequencies[..., None] * divide(anomalies, spread[None]).T[None]
    power = (jnp.cos(phases).mean(2) - jnp.exp(-(frequencies**2) / 2)) ** 2 + jnp.sin(phases).mean(2) ** 2
    chance = (_SURPRISE + math.log(power.size)) / jnp.minimum(ess, len(anomalies)).astype(values.dtype)
    return jnp.where((power > jnp.maximum(chance, least**2)) & (spread[None] > 0), frequencies, 0).max(0)
