"""Derivative-free, training-free ensemble filters around the Ensemble Schrödinger Bridge filter."""

import importlib as _importlib
from typing import Any as _Any

from . import benchmarks, bridge, datasets, filters, kalman, localization, metrics, models, weights
from ._base.status import DivergenceError, Status
from ._base.warnings import ReliabilityWarning
from ._calibration.calibrate import calibrate
from ._calibration.result import Calibration
from ._driver.assimilate import analyze, assimilate
from ._driver.estimates import Estimate, Prediction, Smoothed
from ._driver.predict import predict
from ._driver.result import Result, Snapshot
from ._driver.simulate import forecast, simulate
from ._driver.smooth import smooth
from ._driver.state import State
from ._grid import Grid
from ._problem.amounts import LogNormalObservation
from ._problem.counts import NegativeBinomialObservation, PoissonObservation
from ._problem.dynamics import Dynamics, GaussianDynamics
from ._problem.external import external
from ._problem.model import Model
from ._problem.observations import (
    AbstractAdditiveObservation,
    GaussianObservation,
    LaplaceObservation,
    Likelihood,
    StudentTObservation,
)
from ._problem.pointwise import PointwiseObservation
from ._streaming.checkpoint import CheckpointError
from ._streaming.stream import stream
from ._studies.experiment import Experiment
from ._studies.infer import infer
from ._studies.innovations import InnovationCheck, check_innovations
from ._studies.maximum import Maximum, Profile, maximum_likelihood
from ._studies.posterior import Posterior
from ._studies.scores import Score, Scores
from ._studies.sweep import sweep
from ._studies.tune import Fit, tune
from ._studies.verification.skill import Skill
from ._studies.verification.verify import verify
from .filters import (
    ETKF,
    LETKF,
    AbstractFilter,
    Analysis,
    BlockParticleFilter,
    EnKF,
    EnSBF,
    EnSF,
    HybridBridge,
    IEnSF,
    LocalEnSBF,
    LocalParticleFilter,
    LookBack,
    ParticleFilter,
    Proposal,
)
from .localization import Localization

__version__ = "0.3.0"

__all__ = [
    "ETKF",
    "LETKF",
    "AbstractAdditiveObservation",
    "AbstractFilter",
    "Analysis",
    "Calibration",
    "CheckpointError",
    "DivergenceError",
    "Dynamics",
    "EnKF",
    "EnSBF",
    "EnSF",
    "Estimate",
    "Experiment",
    "Fit",
    "GaussianDynamics",
    "GaussianObservation",
    "BlockParticleFilter",
    "PointwiseObservation",
    "PoissonObservation",
    "NegativeBinomialObservation",
    "LogNormalObservation",
    "Grid",
    "HybridBridge",
    "IEnSF",
    "InnovationCheck",
    "LaplaceObservation",
    "Likelihood",
    "LocalEnSBF",
    "LocalParticleFilter",
    "Localization",
    "LookBack",
    "Maximum",
    "Model",
    "ParticleFilter",
    "Posterior",
    "Prediction",
    "Profile",
    "Proposal",
    "ReliabilityWarning",
    "Result",
    "Score",
    "Scores",
    "Skill",
    "Smoothed",
    "Snapshot",
    "State",
    "Status",
    "StudentTObservation",
    "analyze",
    "assimilate",
    "benchmarks",
    "bridge",
    "calibrate",
    "check_innovations",
    "datasets",
    "external",
    "filters",
    "forecast",
    "infer",
    "kalman",
    "localization",
    "maximum_likelihood",
    "metrics",
    "models",
    "predict",
    "simulate",
    "smooth",
    "stream",
    "sweep",
    "tune",
    "verify",
    "weights",
]


def __getattr__(name: str) -> _Any:
    # matplotlib is slow to import, so `plot` waits for its first use.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module 'jensbf' has no attribute {name!r}")
