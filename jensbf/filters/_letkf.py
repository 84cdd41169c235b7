"""The local ensemble transform Kalman filter."""

from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import kalman
from .._base.data import checks
from .._base.kernels.compute import centre, matmul, members_first, total, where_needed
from .._base.ranges import Range, checked
from .._problem.evidence import Evidence
from .._problem.observations import require_predictions
from .._problem.problem import Problem
from ..kalman._algebra import trust
from ..kalman._anomalies import inflate, relax
from ..kalman._local import transform_patches
from ..localization import Localization
from ..localization._patches import Reach
from ._base import AbstractFilter, Analysis, Forecast
from ._local_sums import log_evidence, map_transforms
from ._strain import kalman_strain

_LOST_SHARE = 0.25
_LARGEST_SHIFT = 3.0


class LETKF(AbstractFilter):
    """An ETKF for each coordinate, on the observations near it, whose precisions are tapered with distance.

    A coordinate with no observation in reach keeps its forecast, uninflated, and a cycle that has one
    is not rotated.

    Args:
        localization: where the coordinates and the observations are.
        inflation: multiplies the analysis anomalies.
        rotate: mix the members at random after each analysis, keeping their mean and covariance.
        relaxation: first take each coordinate's spread this share of the way back to the forecast's, from 0 to 1.
        gross_error: an observation that lies more than this many standard deviations (of forecast and noise
            together) from the forecast has its noise raised until it does not. Where over a quarter of the
            observations in reach are such, the mean moves by at most three forecast standard deviations. None gives
            the textbook filter, which a saturating h can throw so far that the model blows up.
    """

    split_axis: ClassVar[int] = 1
    _exact_noise: ClassVar[bool] = True
    localization: Localization
    inflation: Annotated[Array, Range(above=0, neutral=1)]
    rotate: bool = eqx.field(static=True)
    gross_error: Annotated[Array | None, Range(above=0)]
    relaxation: Annotated[Array | None, Range(at_least=0, at_most=1)] = None

    def __init__(
        self,
        localization: Localization,
        *,
        inflation: Any = 1.0,
        rotate: bool = False,
        gross_error: Any = 8.0,
        relaxation: Any = None,
    ):
        checks.instance("localization", localization, Localization, "a Localization")
        self.localization = localization
        self.relaxation = None if relaxation is None else checked(self, "relaxation", relaxation)
        self.inflation = checked(self, "inflation", inflation)
        self.rotate = bool(rotate)
        self.gross_error = None if gross_error is None else checked(self, "gross_error", gross_error)

    def prepare(self, problem: Problem) -> "LETKF":
        require_predictions(problem.observation, "LETKF", independent=True)
        fitted = self.localization.prepare(problem)
        return eqx.tree_at(lambda filter: filter.localization, self, fitted)

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        s, innovation = kalman.whitened(forecast.predicted, evidence)
        precision = evidence.observed.astype(s.dtype)
        if self.gross_error is not None:
            precision *= trust(total(s**2), innovation, self.gross_error)

        def local(anomalies: Array, nearby: tuple, reach: Reach) -> tuple[Array, Array]:
            (st, innovation, precision), taper = nearby, reach.weights
            increments = transform_patches(anomalies, st, innovation, taper * precision[:, None])
            kinds = jnp.stack([precision > 0, (precision > 0) & (precision < 1)], 2).astype(taper.dtype)
            present, gross = jnp.unstack(matmul(taper, kinds), axis=2)

            def restrained() -> Array:
                shift, most = increments.mean(3, keepdims=True), _LARGEST_SHIFT * anomalies.std(3, keepdims=True)
                return increments + (jnp.clip(shift, -most, most) - shift)

            # A few gross errors call for a large step. Many mean a lost signal, where steps pile up without bound.
            return where_needed(gross > _LOST_SHARE * present, restrained, increments), (present != 0)[..., None]

        anomalies = centre(forecast.members)[1].T
        increments, reached = map_transforms(self.localization, local, anomalies, (s.T, innovation, precision))
        updated = relax(forecast.members, forecast.members + members_first(increments), self.relaxation)
        members = jnp.where(reached[None], inflate(updated, self.inflation), forecast.members)
        if self.rotate:
            # Rotating only some coordinates would cut their correlations with the rest.
            members = jnp.where(reached.all(), inflate(updated, self.inflation, key), members)
        strain = kalman_strain(forecast, evidence, members, self.inflation, self.localization)
        return Analysis(members, log_evidence(self.localization, s, innovation, evidence), _strain=strain)
