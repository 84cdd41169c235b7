"""The stochastic ensemble Kalman filter."""

from typing import Annotated, Any, ClassVar

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from .. import kalman
from .._base.kernels.compute import centre
from .._base.kernels.draws import stored_normal
from .._base.ranges import Range, checked
from .._problem.evidence import Evidence
from .._problem.observations import require_predictions
from .._problem.problem import Problem
from ..kalman._algebra import perturbed_parts, regress
from ..kalman._anomalies import inflate, relax
from ..kalman._moments import can_hold, with_covariance
from ._base import AbstractFilter, Analysis, Forecast
from ._gross_errors import damping, gross_error_setting
from ._jumps import check_jumps, jumps_setting, widened
from ._strain import kalman_strain


class EnKF(AbstractFilter):
    """Each member assimilates its own perturbed observation. The perturbations are centred.

    With more members than coordinates their covariance is exact too.

    Args:
        inflation: multiplies the analysis anomalies.
        relaxation: first take each coordinate's spread this share of the way back to the forecast's, from 0 to 1.
        gross_error: an observation that lies more than this many standard deviations (of forecast and noise
            together) from the forecast has its noise raised until it does not. None gives the textbook filter.
            "auto" is None under Gaussian noise, and 4 under any other.
        follow_jumps: widen the forecast toward an observation that no member comes near, as `EnSBF` does.
    """

    _exact_noise: ClassVar[bool] = True
    inflation: Annotated[Array, Range(above=0, neutral=1)]
    gross_error: Annotated[Any, Range(above=0)] = None
    relaxation: Annotated[Array | None, Range(at_least=0, at_most=1)] = None
    follow_jumps: bool = eqx.field(static=True, default=False)

    def __init__(
        self, *, inflation: Any = 1.0, gross_error: Any = "auto", relaxation: Any = None, follow_jumps: bool = False
    ):
        self.follow_jumps = bool(jumps_setting(follow_jumps))
        self.gross_error = gross_error_setting(gross_error)
        self.relaxation = None if relaxation is None else checked(self, "relaxation", relaxation)
        self.inflation = checked(self, "inflation", inflation)

    def prepare(self, problem: Problem) -> "EnKF":
        require_predictions(problem.observation, "EnKF")
        check_jumps(self.follow_jumps, problem.observation)
        return self

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        s, innovation = kalman.whitened(forecast.predicted, evidence)
        log_likelihood, diagnostics, unwidened = None, {}, forecast
        if self.follow_jumps:
            log_likelihood = kalman.log_evidence(s, innovation, evidence)
            forecast, diagnostics["widening"] = widened(forecast, evidence)
            s, innovation = kalman.whitened(forecast.predicted, evidence)
        if (factor := damping(self.gross_error, s, innovation, evidence)) is not None:
            if log_likelihood is None:
                log_likelihood = kalman.log_evidence(s, innovation, evidence)
            s, innovation = factor[None] * s, factor * innovation
        perturbations = evidence.mask(stored_normal(key, s.shape, s.dtype))
        residuals = innovation[None] - (len(s) - 1) ** 0.5 * s + perturbations - perturbations.mean(0, keepdims=True)
        anomalies = centre(forecast.members)[1]
        increments, log_density = regress(anomalies, s, residuals, evidence)
        if can_hold(*anomalies.shape):
            shift, moves = centre(increments)
            increments = shift[None] + with_covariance(anomalies + moves, *perturbed_parts(anomalies, s)) - anomalies
        members = inflate(relax(forecast.members, forecast.members + increments, self.relaxation), self.inflation)
        log_likelihood = log_density if log_likelihood is None else log_likelihood
        strain = kalman_strain(unwidened, evidence, members, self.inflation)
        return Analysis(members, log_likelihood, diagnostics=diagnostics, _strain=strain)
