"""Recognising a cycle that is linear and Gaussian, where the bridge needs neither weights nor blur.

Between two Gaussians the bridge is known in closed form. As its diffusion vanishes it becomes the square-root Kalman
update, which has none of the weights' sampling noise. That noise is what adds up over a long series.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.kernels.compute import centre
from ...bridge._frame import Frame, frame_of
from ...bridge._shape import finest_detail, shape_of
from ._support import Walls

# The share of a variance that a linear map may leave unexplained, in units of the weights' own noise.
_CURVATURE = 0.1
# Standard deviations of χ².
_SIGNIFICANT = 5.0


def _weights_noise(frame: Frame) -> Float[Array, ""]:
    """The squared error that weights would leave in the covariance. A smaller departure is not worth them."""
    return frame.rank**2 / len(frame.white)


def _is_linear(frame: Frame, images: Float[Array, "members outputs"], largest_unit: Array | float) -> Bool[Array, ""]:
    """Whether regression on the members explains their images. Its miss is judged against each one's variance."""
    size, (mean, anomalies) = len(images), centre(images)
    misses = anomalies - frame.projection(anomalies)
    unexplained = (misses**2).sum(0) / jnp.maximum(size - 1 - frame.rank, 1)
    variance = (anomalies**2).mean(0)
    allowed = _CURVATURE * _weights_noise(frame) * jnp.minimum(variance, largest_unit)
    rounding = (16 * float(jnp.finfo(images.dtype).eps)) ** 2 * (mean**2 + variance)
    return (unexplained <= allowed + rounding).all()


def is_linear(members: Float[Array, "members state"], images: Float[Array, "members outputs"]) -> Bool[Array, ""]:
    return _is_linear(frame_of(members), images, jnp.inf)


def is_gaussian(members: Float[Array, "members state"]) -> Bool[Array, ""]:
    return _is_jointly_gaussian(frame_of(members)) & _has_gaussian_columns(members)


def _is_jointly_gaussian(frame: Frame) -> Bool[Array, ""]:
    shape = shape_of(frame.white, frame.live, len(frame.white))
    chance = shape.freedom + _SIGNIFICANT * jnp.sqrt(2 * shape.freedom + 4)
    return (shape.chi_squared <= chance * (1 + _weights_noise(frame))) & (shape.across == 0).all()


def _has_gaussian_columns(values: Float[Array, "members columns"]) -> Bool[Array, ""]:
    """Here idle coordinates cannot hide a departure, as they can in the joint test."""
    return ~Walls.of(values).bounded.any() & (finest_detail(values, len(values)) == 0).all()


def is_gaussian_and_seen_linearly(
    members: Float[Array, "members state"], whitened: Float[Array, "members obs"], ess: Float[Array, ""]
) -> Bool[Array, ""]:
    """`whitened` is h of each member, in units of the observations' noise, and `ess` what weights would leave."""
    frame = frame_of(members)
    few_axes = _weights_noise(frame) < 1
    # A slight curve is not small to a sharp sensor, as long as weights can follow it.
    linear = _is_linear(frame, whitened, jnp.where(few_axes, 1, jnp.inf).astype(members.dtype))
    # Many stages in many dimensions would lose more than one column's shape is worth.
    beyond_weights = ~few_axes & (ess**2 < len(members))
    columns = _has_gaussian_columns(jnp.concatenate([members, whitened], 1))
    return linear & _is_jointly_gaussian(frame) & (columns | beyond_weights)
