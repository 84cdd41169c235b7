"""The Rauch–Tung–Striebel step with exact moments. It takes over from any other wherever it is safe."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.kernels import linalg
from .._base.kernels.compute import centre, divide, matmul
from .._base.kernels.draws import stored_normal
from .._base.layout import Layout
from ..bridge._frame import frame_of
from ..filters._shaped import discrete, is_gaussian
from ..kalman._marginals import near_bounds
from ..kalman._moments import is_exactly_linear, with_covariance
from .cycle import Record

# With this share of noise along each axis of the forecast, no step back can magnify the model's curvature.
_DAMPING_SHARE = 0.05


def link(record: Record, layout: Layout, resampled: bool, localized: bool) -> dict:
    """The forecast must have exact moments.

    A filter that resamples may have a past that is not Gaussian, and a localized one does not trust its covariance.
    For those the step must be linear.
    """
    assert record.centres is not None and record.noise is not None
    size, centres = len(record.previous), layout.cleared(record.centres)
    frame, anomalies = frame_of(record.forecast), centre(record.previous)[1]
    # The noise's own rows stand in for its draws, which have chance correlations with the past.
    noise = math.sqrt(size - 1) * layout.cleared(record.noise.rows(layout))
    white = matmul(jnp.vstack([centre(centres)[1], noise]), frame.inverse)
    residual, gain = jnp.pad(anomalies, ((0, len(noise)), (0, 0))), jnp.zeros_like(frame.axes)
    # The second round takes out the first one's rounding, which is large after a vague start.
    for _ in range(2):
        fitted = matmul(white.T, residual) / size
        residual, gain = residual - matmul(white, fitted), gain + fitted
    applies = straight = is_exactly_linear(record.previous, centres)
    if not resampled and not localized:
        shares = linalg.eigh(matmul(white[size:].T, white[size:]) / size)[0]
        applies |= (shares > _DAMPING_SHARE).astype(shares.dtype).sum() >= frame.rank
    if layout.bounds is not None:
        applies &= ~(near_bounds(record.previous, layout.bounds) | near_bounds(record.forecast, layout.bounds)).any()
    if resampled:
        applies &= is_gaussian(record.previous) & ~discrete(record.previous, layout).any()
        applies &= (record.origins == record.forecast).all()
    return {
        "applies": applies,
        "straight": straight,
        "mean": centre(record.forecast)[0],
        "to_white": frame.inverse,
        "gain": gain,
        "unexplained": anomalies - matmul(frame.white, gain),
        "root": linalg.qr_triangle(residual),
    }


def back(
    link: dict, previous: Float[Array, "members state"], members: Float[Array, "members state"]
) -> Float[Array, "members state"]:
    (mean, before), (shift, later) = centre(previous), centre(members - link["mean"][None])
    shift, later = _carried(link, shift[None]), _carried(link, later)
    anomalies = with_covariance(link["unexplained"] + later, later, link["root"])
    return mean[None] + shift + anomalies / _excess((anomalies**2).sum(0), before)


def drawn_back(
    link: dict,
    previous: Float[Array, "members state"],
    members: Float[Array, "members state"],
    paths: Float[Array, "paths state"],
    key: PRNGKeyArray,
) -> Float[Array, "paths state"]:
    """A draw of each path's past given its present, with the law that `back` gives the smoothed `members`."""
    (mean, before), (shift, later), root = centre(previous), centre(members - link["mean"][None]), link["root"]
    noise = matmul(stored_normal(key, (len(paths), len(root)), paths.dtype), root) / math.sqrt(len(previous) - 1)
    anomalies = _carried(link, paths - link["mean"][None] - shift[None]) + noise
    squares = (_carried(link, later) ** 2).sum(0) + (root**2).sum(0)
    return mean[None] + _carried(link, shift[None]) + anomalies / _excess(squares, before)


def _carried(link: dict, offsets: Float[Array, "rows state"]) -> Float[Array, "rows state"]:
    return matmul(matmul(offsets, link["to_white"]), link["gain"])


def _excess(squares: Float[Array, "state"], before: Float[Array, "members state"]) -> Float[Array, "1 state"]:
    """Inflation would otherwise compound, going back, into more than the filter's own spread."""
    return jnp.sqrt(jnp.maximum(divide(squares, (before**2).sum(0)), 1))[None]
