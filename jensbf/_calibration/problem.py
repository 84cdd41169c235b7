"""The user's forward model and data, read and checked."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from scipy.linalg import solve_triangular

from .._base.data import checks
from .._base.data.arrays import as_state
from .._base.data.inputs import check_narrowing, prepare_inputs
from .._base.data.states import read_state
from .._base.failures import Outcome, Report, decoded
from .._base.labels import Axes, Labels
from .._base.layout import Layout
from .._base.manual import See
from .._base.tracing.cache import compiled
from .._base.tracing.traced import Traced, cast
from .._driver.halting import awaited
from .._driver.series import read_one, shape_observations
from .._problem.binding import cycle_template, inputs_read
from .._problem.bounds import bounds_setting, inside, with_bounds
from .._problem.evidence import observation_noise
from .._problem.external import shaped_like
from .._problem.labelled import observation_in_order
from .._problem.observations import GaussianObservation, require_predictions
from .._problem.problem import Problem
from .._problem.watching import Watched, freeze_watched, run_watched
from ..localization import Localization
from .reach import by_distance
from .unbounded import Unbounded
from .update import Reach, Rows


class Batch(NamedTuple):
    """One run of each draw. `error` is that of the `first` that failed, after which the others may not be `usable`."""

    predicted: Float[np.ndarray, "members obs"]
    failed: Bool[np.ndarray, "members"]
    usable: bool
    first: int
    error: str


@compiled
def _run(forward: Traced, layout: Layout, rows: Array, active: Array, inputs: tuple) -> tuple[Array, Report | None]:
    draws, inputs = layout.unflatten(rows), cast(inputs, layout.dtype)
    if isinstance(forward, Watched):
        predicted, report = run_watched(forward, active, draws, inputs=inputs)
    else:
        predicted, report = jax.vmap(lambda draw: forward(draw, inputs))(draws), None
    return predicted.reshape(len(rows), -1).astype(layout.dtype), report


@dataclasses.dataclass(frozen=True)
class Inverse:
    """The updates see the unknowns that vary, as free of their bounds, and the data that were observed, as white.

    Attributes:
        prior: the flat draws, of which the columns `varying` are not the same in all.
        root: of the observed components' noise covariance: a vector, or a lower triangle.
        reach: that of the user's localization, if there is one.
    """

    forward: Traced
    inputs: tuple
    layout: Layout
    labels: Labels
    prior: Rows
    varying: Bool[np.ndarray, "state"]
    unbounded: Unbounded
    y: np.ndarray
    root: np.ndarray
    reach: Reach | None

    @property
    def observed(self) -> Bool[np.ndarray, "obs"]:
        return ~np.isnan(self.y).ravel()

    @property
    def noise(self) -> Float[np.ndarray, "observed"]:
        return self.root if self.root.ndim == 1 else np.linalg.norm(self.root, axis=1)

    def start(self) -> Rows:
        return self.unbounded.free(self.prior[:, self.varying].astype(float))

    def flat_draws(self, rows: Rows) -> Rows:
        draws = self.prior.copy()
        with np.errstate(over="ignore"):
            draws[:, self.varying] = self.unbounded.bounded(rows)
        return draws

    def residuals(self, predicted: Float[np.ndarray, "members obs"]) -> Float[np.ndarray, "members observed"]:
        misses = (predicted.astype(float) - self.y.ravel())[:, self.observed]
        return misses / self.root if self.root.ndim == 1 else solve_triangular(self.root, misses.T, lower=True).T

    def run(self, draws: Rows, active: Bool[np.ndarray, "members"] | None = None) -> Batch:
        active = np.ones(len(draws), bool) if active is None else active
        outputs = awaited(_run, self.forward, self.layout, draws, active, self.inputs)
        predicted, report = jax.device_get(outputs)
        failed = active & ~np.isfinite(predicted[:, self.observed]).all(1)
        outcome = np.zeros(len(draws)) if report is None else report.outcome
        failed |= outcome > Outcome.NOT_FINITE
        fatal = outcome == Outcome.FATAL
        stops = isinstance(self.forward, Watched) and not self.forward.replaces
        first = int((fatal if fatal.any() else failed).argmax())
        error = decoded(b"" if report is None else report.text[first])
        return Batch(predicted, failed, not (fatal.any() or stops and failed.any()), first, error)


def _traced(forward: Callable, layout: Layout, inputs: tuple, shape: tuple[int, ...], axes: Axes | None) -> Traced:
    forward = checks.function("forward", shaped_like(forward, shape, axes))
    like = cycle_template(inputs, layout.dtype, series=False)
    traced = freeze_watched("forward", forward, layout.template(), inputs=like, dtype=layout.dtype)
    if not isinstance(traced.results, jax.ShapeDtypeStruct):
        raise See.CALIBRATION.bad_value(
            f"`forward` returned the wrong type: got {type(traced.results).__name__}, expected one array, like `y`."
        )
    if math.prod(traced.results.shape) != math.prod(shape):
        raise See.CALIBRATION.bad_value(
            f"`forward` returned the wrong shape: got {traced.results.shape}, expected `y`'s, {shape}."
        )
    check_narrowing(inputs, inputs_read(traced, inputs), layout.dtype, series=False)
    return traced


def _reach(localization: Any, problem: Problem, varying: np.ndarray, observed: np.ndarray) -> Reach | None:
    if localization is None:
        return None
    if localization.half_width is None:
        raise See.CALIBRATION.bad_value(
            "`localization`: got one without a `half_width`, which only a filter can find, over many cycles. Give a "
            "half-width, or leave `localization` out, and `calibrate` finds which data each unknown depends on."
        )
    if localization.moves:
        raise See.CALIBRATION.bad_value(
            "`localization`: got a function for `obs_coords`, expected the positions of `y`'s components."
        )
    require_predictions(problem.observation, "`calibrate` with a Localization", independent=True)
    return by_distance(localization.prepare(problem), varying, observed)


def read_problem(
    forward: Callable, y: Any, draws: PyTree, *, std: Any, cov: Any, inputs: PyTree, bounds: PyTree, localization: Any
) -> Inverse:
    if localization is not None:
        checks.instance("localization", localization, Localization, "a Localization")
    observation = GaussianObservation(checks.function("forward", forward), std=std, cov=cov)
    draws, labels = read_state("draws", draws, Labels().with_model(forward, localization), lead="members")
    draws = as_state("draws", draws, members=True, integers=True, land=True)
    layout = Layout.of_ensemble("draws", draws)
    if layout.has_integers:
        raise See.CALIBRATION.bad_type(
            "`draws`: got integers, expected real unknowns. Draw a real number, and round it in `forward`."
        )
    layout = with_bounds(layout.with_land(draws), bounds_setting(bounds))
    prior = np.asarray(layout.flatten(inside("draws", draws, layout)))
    varying = np.ptp(prior, axis=0) > 0
    if len(prior) < 4 or not varying.any():
        raise See.CALIBRATION.bad_value(
            f"`draws`: got {len(prior)} draws of {varying.sum()} numbers that vary, expected at least 4 different "
            "ones on the leading axis; 100 to 200 are usual."
        )

    y, labels = read_one("y", y, labels)
    observation, labels = observation_in_order(observation, labels, y.shape)
    inputs, labels = prepare_inputs(inputs, None, labels)
    traced = _traced(forward, layout, inputs, y.shape, labels.sensor_axes)
    y = shape_observations("y", y, traced.results.shape, layout, series=False)
    if not (observed := ~np.isnan(y).ravel()).any():
        raise See.CALIBRATION.bad_value("`y`: got no value that is not missing, so the posterior would be the prior.")
    noise = observation_noise(observation, jnp.asarray(y), cast(inputs, layout.dtype), jnp.asarray(observed))
    root = np.asarray(noise.root, float)[np.ix_(*[observed] * noise.root.ndim)]
    if not np.isfinite(root).all():
        raise See.CALIBRATION.bad_value(
            f"`cov`: got a matrix that is singular in {layout.dtype}, expected a positive definite one."
        )

    problem = Problem(observation, len(prior), layout.shapes, y.shape, None, None, (), layout.structure, labels)
    unbounded = Unbounded(prior[:, varying].astype(float), None if layout.bounds is None else layout.bounds[:, varying])
    reach = _reach(localization, problem, varying, observed)
    return Inverse(traced, inputs, layout, labels, prior, varying, unbounded, y, root, reach)
