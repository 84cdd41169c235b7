"""Exact moments, which an ensemble can have if its members outnumber its coordinates."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.kernels import linalg
from .._base.kernels.compute import centre, divide, matmul
from ._anomalies import basis

# Of an image's variance. Above it, the map is curved.
_CURVED_SHARE = 1e-7


def can_hold(members: int, coordinates: int) -> bool:
    """Whether that many members can have any covariance."""
    return members > coordinates


def is_exactly_linear(
    members: Float[Array, "members state"], images: Float[Array, "members outputs"]
) -> Bool[Array, ""]:
    """Whether the images are an affine map of the members, to rounding. False if they are too few to show it."""
    if not can_hold(len(members) - 1, members.shape[1]):
        return jnp.array(False)
    frame, (mean, anomalies) = basis(centre(members)[1]), centre(images)
    misses = ((anomalies - matmul(frame, matmul(frame.T, anomalies))) ** 2).sum(0) / (len(frame) - 1 - frame.shape[1])
    rounding = (16 * float(jnp.finfo(images.dtype).eps) * mean) ** 2
    return (misses <= _CURVED_SHARE * (anomalies**2).mean(0) + rounding).all()


def with_covariance(
    anomalies: Float[Array, "members state"],
    kept: Float[Array, "members state"],
    added: Float[Array, "rows state"],
) -> Float[Array, "members state"]:
    """Anomalies near these, whose sums of products are those of `kept` plus those of `added`.

    The given ones should be `kept` plus a random term, whose chance correlations this takes out. The map is
    triangular, from the coordinate with the least added to that with the most. So none changes by more than its own
    random term's sampling error, one with nothing added stays as it is, and units do not matter.
    """
    share = divide((added**2).sum(0), (kept**2).sum(0) + (added**2).sum(0))
    # In coarse classes, so that rounding does not decide the order.
    order = jnp.argsort(jnp.round(jnp.log(share) / 3))
    ones = jnp.ones_like(anomalies[:, :1])
    frame, found = linalg.qr(jnp.hstack([ones, anomalies[:, order]]))
    wanted = linalg.qr_triangle(
        jnp.vstack([jnp.hstack([ones, kept[:, order]]), jnp.pad(added[:, order], ((0, 0), (1, 0)))])
    )
    wanted = jnp.where(((jnp.diagonal(found) < 0) != (jnp.diagonal(wanted) < 0))[:, None], -wanted, wanted)
    return matmul(frame[:, 1:], wanted[1:, 1:][:, jnp.argsort(order)])
