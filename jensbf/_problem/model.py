"""A state-space model."""

from typing import Any

import equinox as eqx

from .._base.data import checks
from .bounds import bounds_setting
from .dynamics import Dynamics, GaussianDynamics
from .observations import AbstractAdditiveObservation, Likelihood, Observation
from .pointwise import AbstractPointwiseObservation


def check_dynamics(dynamics: object) -> None:
    checks.instance("dynamics", dynamics, (GaussianDynamics, Dynamics), "GaussianDynamics or Dynamics")


def check_observation(observation: object) -> None:
    kinds = (AbstractAdditiveObservation, AbstractPointwiseObservation, Likelihood)
    checks.instance("observation", observation, kinds, "GaussianObservation, Likelihood or another observation type")


class Model(eqx.Module):
    """Dynamics that move the state through one cycle, and an observation made at the cycle's end.

    Attributes:
        dynamics: a `GaussianDynamics` or a `Dynamics`.
        observation: any observation model, such as a `GaussianObservation`.
        observed_at_start: the first observation is of the initial ensemble itself, so cycle 0 has no forecast.
        bounds: a pair (low, high) for the whole state, or a dict of pairs by leaf. An end is a number, an array like
            the leaf, or None. A forecast is clipped to them, and no member and no estimate leaves them.
    """

    dynamics: GaussianDynamics | Dynamics
    observation: Observation
    observed_at_start: bool = eqx.field(static=True, default=False, kw_only=True)
    bounds: Any = eqx.field(default=None, kw_only=True, converter=bounds_setting)

    def __check_init__(self) -> None:
        check_dynamics(self.dynamics)
        check_observation(self.observation)
