"""The automatic diffusion.

Its blur parts the copies that resampling makes, and pulls the sample toward a Gaussian. So it is only what keeps
enough members distinct, and the less Gaussian the sample is, the fewer are asked for.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.kernels import linalg
from .._base.kernels.compute import divide, matmul
from ._frame import Frame
from ._shape import finest_detail, pearson_gap, shape_of

# The share of a Gaussian sample's members to keep distinct.
_DISTINCT = 0.8
# Whatever the shape, this many stay distinct for each root of the number of members, and for each axis.
_PER_ROOT, _PER_AXIS = 2.0, 8.0
# Weights and kinship raise χ² above its degrees of freedom, but in a Gaussian sample by less than this factor.
_CHANCE = 4.0
# Members in a sorted ensemble look like close relatives too, so kinship may discount a shape only so far.
_LEAST_PARTED = 0.5
# Detail of this strength in a coordinate limits the kernel's variance to this share of its squared scale.
_STRONG_DETAIL, _DETAIL_SHARE = 0.3, 0.25
# In float32 the drift cannot tell members apart through a narrower kernel.
_LEAST_BLUR = 1e-6
# The variance added, over the share that noisy weights take from a covariance's determinant, axis for axis.
_REFUND = 2.0


class Diffusion(NamedTuple):
    """What one bridge does to resampled members.

    Attributes:
        frame: of those members, with the axes that the other fields refer to.
        blur: the share of each axis's variance that is drawn afresh.
        added: the share that it gains.
        limit: the most blur that its shape allows.
        likeness: 1 if the sample is Gaussian to within chance, falling toward 0 as it is not.
    """

    frame: Frame
    blur: Float[Array, "rank"]
    added: Float[Array, "rank"]
    limit: Float[Array, "rank"]
    likeness: Float[Array, ""]

    @property
    def mean_blur(self) -> Float[Array, ""]:
        return divide(self.blur.sum(), self.frame.rank)


def fewest_distinct(size: int, rank: Array | int) -> Float[Array, ""]:
    """Their number grows with the ensemble and their share falls, so the filter's limit is the true posterior."""
    return jnp.minimum(_PER_ROOT * math.sqrt(size) + _PER_AXIS * rank, _DISTINCT * size)


def needed_diffusion(
    frame: Frame,
    parents: Int[Array, "members"],
    ess: Float[Array, ""],
    bounded: Bool[Array, "state"],
    has_dynamics: bool,
    only_stage: Bool[Array, ""],
    caution: Float[Array, ""],
) -> Diffusion:
    """For the members `parents` of a weighted sample. `caution` scales the blur down.

    Resampling keeps the members' order, so neighbours are relatives. Half their mean squared difference is 1 along an
    axis where they are independent, and 0 where they are copies. Leaving out today's copies, it tells how far the
    dynamics and earlier blur have parted the others. After an only stage, the dynamics will do the same for these.
    """
    frame, size, dtype = frame._replace(white=frame.white[parents]), len(parents), frame.white.dtype
    distinct = jnp.maximum((parents[1:] != parents[:-1]).astype(dtype).mean(), 1 / size)
    steps = frame.white[1:] - frame.white[:-1]
    parting = matmul(steps.T, steps) / (2 * len(steps) * distinct)

    # Close relatives count as one here, or their clumps would pass for a shape to be kept.
    fewest = fewest_distinct(size, frame.rank) / size
    unrelated = ess * jnp.clip(divide(jnp.trace(parting), frame.rank), _LEAST_PARTED, 1)
    shape = shape_of(frame.white, frame.live, unrelated)
    directions = divide(frame.axes, jnp.sqrt((frame.axes**2).sum(0, keepdims=True)))
    detail = finest_detail(matmul(frame.white, directions), unrelated, _STRONG_DETAIL)
    # Blur pushes members off a bound, so a bounded coordinate gets no more than it would need alone.
    at_a_bound = jnp.sqrt(_DETAIL_SHARE * size / fewest_distinct(size, 1)).astype(dtype)
    detail = jnp.maximum(detail, jnp.where(bounded & (directions != 0).any(0), at_a_bound, 0))
    likeness = jnp.minimum(_CHANCE * (shape.freedom + 2) / shape.chi_squared, 1)

    # The direction across two modes, or else of the finest coordinate, becomes an axis, so others need not spare it.
    finest = jnp.where(detail.max() > 0, directions[:, detail.argmax()], 0)
    rotation = _axes_of(parting, jnp.where((shape.across != 0).any(), shape.across, finest), frame.live)
    frame, parted = frame.turned(rotation), (rotation * matmul(parting, rotation)).sum(0)

    # Along an axis with two modes, the kernel stays within half of their own variance.
    gap, sharpness = pearson_gap(frame.white), ((matmul(rotation.T, directions) * detail[None]) ** 2).max(1)
    limit = jnp.minimum(gap / 8 / jnp.maximum(1 - gap, 1e-3), _DETAIL_SHARE / sharpness)
    wanted = jnp.minimum(jnp.maximum(_DISTINCT * likeness, fewest), limit)
    have = jnp.minimum(parted, wanted) * jnp.where(only_stage & has_dynamics, 1, distinct)
    blur = caution * (wanted - have) / (1 - have)
    blur = jnp.where(frame.live & (blur > _LEAST_BLUR), blur, 0)

    # Over many cycles the weights' noise would narrow any axis that the dynamics do not renew.
    lost = (frame.rank + 2) / 2 * divide(1 / ess - 1 / size, jnp.clip(parted, wanted, 1))
    return Diffusion(frame, blur, jnp.clip(_REFUND * has_dynamics * lost, 0, blur / 2), limit, likeness)


def _axes_of(matrix: Float[Array, "rank rank"], first: Float[Array, "rank"], live: Bool[Array, "rank"]) -> Array:
    """Its eigenvectors, but with the direction `first` (unless 0) among them, and the dead axes kept apart."""
    along = first[:, None] * first[None]
    rest = jnp.eye(len(live), dtype=matrix.dtype) - along
    return linalg.eigh(matmul(rest, matmul(matrix, rest)) - along - 2 * jnp.diag((~live).astype(matrix.dtype)))[1]


def kernel_width(rank: Array, size: int, ess: Array) -> Float[Array, ""]:
    """For sampling from data: Silverman's bandwidth, or the members' spacing if that is smaller.

    It shrinks when the weights discard few members, but never below 0.1.
    """
    silverman = (4 / ((rank + 2) * ess)) ** (2 / (rank + 4))
    return jnp.sqrt(jnp.maximum(jnp.minimum(silverman, 4 * ess ** (-2 / rank)) * (1 - ess / size), 0.01))
