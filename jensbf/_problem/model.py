"""A state-space model."""

import equinox as eqx

from .._base.data import checks
from .dynamics import Dynamics, GaussianDynamics
from .observations import AbstractAdditiveObservation, Likelihood, Observation


def check_dynamics(dynamics: object) -> None:
    checks.instance("dynamics", dynamics, (GaussianDynamics, Dynamics), "GaussianDynamics or Dynamics")


def check_observation(observation: object) -> None:
    kinds = (AbstractAdditiveObservation, Likelihood)
    checks.instance("observation", observation, kinds, "GaussianObservation, Likelihood or another observation type")


class Model(eqx.Module):
    """Dynamics that move the state through one cycle, and an observation made at the cycle's end.

    Attributes:
        observed_at_start: the first observation is of the initial ensemble itself, so cycle 0 has no forecast.
    """

    dynamics: GaussianDynamics | Dynamics
    observation: Observation
    observed_at_start: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_dynamics(self.dynamics)
        check_observation(self.observation)
