"""The filters, and the types you need to write another."""

from .._problem.evidence import Evidence
from .._problem.problem import Problem
from ._base import AbstractFilter, Analysis, Forecast, Step
from ._block import BlockParticleFilter
from ._enkf import EnKF
from ._ensbf import EnSBF
from ._ensf import EnSF
from ._etkf import ETKF
from ._hybrid import HybridBridge
from ._iensf import IEnSF
from ._letkf import LETKF
from ._local_ensbf import LocalEnSBF
from ._local_particle import LocalParticleFilter
from ._look_back import LookBack
from ._particle import ParticleFilter
from ._proposal import Proposal

__all__ = [
    "ETKF",
    "LETKF",
    "AbstractFilter",
    "Analysis",
    "BlockParticleFilter",
    "EnKF",
    "EnSBF",
    "EnSF",
    "Evidence",
    "Forecast",
    "HybridBridge",
    "IEnSF",
    "LocalEnSBF",
    "LocalParticleFilter",
    "LookBack",
    "ParticleFilter",
    "Problem",
    "Proposal",
    "Step",
]
