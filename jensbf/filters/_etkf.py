"""The ensemble transform Kalman filter."""

from typing import Annotated, Any, ClassVar

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from .. import kalman
from .._base.kernels.compute import centre
from .._base.ranges import Range, checked
from .._problem.evidence import Evidence
from .._problem.observations import require_predictions
from .._problem.problem import Problem
from ..kalman._anomalies import inflate, relax
from ._base import AbstractFilter, Analysis, Forecast
from ._gross_errors import damping, gross_error_setting
from ._strain import kalman_strain


class ETKF(AbstractFilter):
    """The deterministic update with the symmetric square root.

    Args:
        inflation: multiplies the analysis anomalies.
        rotate: mix the members at random after each analysis, keeping their mean and covariance.
        relaxation: first take each coordinate's spread this share of the way back to the forecast's, from 0 to 1.
        gross_error: an observation that lies more than this many standard deviations (of forecast and noise
            together) from the forecast has its noise raised until it does not. None gives the textbook filter.
            "auto" is None under Gaussian noise, and 4 under any other.
    """

    _exact_noise: ClassVar[bool] = True
    inflation: Annotated[Array, Range(above=0, neutral=1)]
    rotate: bool = eqx.field(static=True)
    gross_error: Annotated[Any, Range(above=0)] = None
    relaxation: Annotated[Array | None, Range(at_least=0, at_most=1)] = None

    def __init__(
        self, *, inflation: Any = 1.0, rotate: bool = False, gross_error: Any = "auto", relaxation: Any = None
    ):
        self.gross_error = gross_error_setting(gross_error)
        self.relaxation = None if relaxation is None else checked(self, "relaxation", relaxation)
        self.inflation = checked(self, "inflation", inflation)
        self.rotate = bool(rotate)

    def prepare(self, problem: Problem) -> "ETKF":
        require_predictions(problem.observation, "ETKF")
        return self

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        s, innovation = kalman.whitened(forecast.predicted, evidence)
        log_likelihood = kalman.log_evidence(s, innovation, evidence)
        if (factor := damping(self.gross_error, s, innovation, evidence)) is not None:
            s, innovation = factor[None] * s, factor * innovation
        members = forecast.members + kalman.transform(centre(forecast.members)[1], s, innovation)
        members = inflate(
            relax(forecast.members, members, self.relaxation), self.inflation, key if self.rotate else None
        )
        return Analysis(members, log_likelihood, _strain=kalman_strain(forecast, evidence, members, self.inflation))
