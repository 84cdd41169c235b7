"""The posterior of fixed unknowns, from few runs of a forward model."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.interrupts import interruptible
from .._base.kernels.devices import entry_point
from .._base.kernels.draws import stream_key
from .._base.manual import See
from .._base.progress import progress_bar
from .._base.warnings import warn
from .._streaming.checkpoint import Checkpoint
from ..localization import Localization
from . import storage
from .doubts import doubts_of
from .problem import read_problem
from .result import Calibration
from .steps import Stage, Stepper, succeeded


def _result(stepper: Stepper, stage: Stage) -> Calibration:
    problem, good = stepper.problem, succeeded(stage.predicted)
    # No run is left to make, so a copy of a good draw takes the place of one that failed in the last batch.
    kept, rng = np.arange(len(good)), np.random.default_rng([*stepper.seed, stage.batches])
    kept[~good] = rng.choice(kept[good], (~good).sum(), replace=False)
    return Calibration(
        draws=problem.layout.unflatten(jax.device_put(problem.flat_draws(stage.rows)[kept])),
        predicted=jax.device_put(stage.predicted[kept].reshape(len(kept), *problem.y.shape)),
        runs=stage.batches * len(kept),
        powers=np.array(stage.powers),
        failures=np.array(stage.failures, int).reshape(-1, 2),
        error=stage.error,
        warnings=tuple(map(See.CALIBRATION.message, doubts_of(stepper, stage))),
        _labels=problem.labels,
    )


@entry_point
@interruptible()
def calibrate(
    forward: Callable,
    y: Any,
    draws: PyTree,
    *,
    key: PRNGKeyArray,
    std: Any = None,
    cov: Any = None,
    inputs: PyTree = None,
    bounds: PyTree = None,
    localization: Localization | None = None,
    max_steps: int = 8,
    checkpoint: str | os.PathLike | None = None,
    force_resume: bool = False,
    progress: bool = True,
) -> Calibration:
    """The posterior of fixed unknowns given y = forward(unknowns) + Gaussian noise, by ensemble Kalman updates.

    Args:
        forward: `forward(draw) -> y` for one draw. It may be `external`, and then needs no `shape=`. Draws for which
            it is not finite are replaced, unless it is an `external` that stops.
        y: the data. NaN means "not observed".
        draws: from the prior, as a PyTree with the draws on the leading axis; 100 to 200 are usual.
        key: for redrawing those that fail.
        std: the noise's standard deviation, a positive number or one for each component.
        cov: in place of `std`, its covariance over the flattened data.
        inputs: a PyTree that `forward` gets as one more argument.
        bounds: as a `Model`'s. No run is made outside them.
        localization: where the unknowns and the data are. Without it, chance correlations are told by their size.
        max_steps: the most updates. Each costs one run of every draw, and so does the prior. If damping chance
            correlations proves to spoil the fit, the updates start again without it, once.
        checkpoint: a folder to save to after each batch of runs. Repeat the same call to go on from it.
        force_resume: go on from a checkpoint that seems to be another run's, with a warning.
        progress: show a bar.
    """
    if checks.is_traced((y, draws, key, std, cov, inputs, bounds)) or checks.staging():
        raise See.TRACING.bad_type(
            "`calibrate` adapts its steps in a Python loop, so it cannot be traced. Call it outside `jit`."
        )
    seed = np.asarray(jax.random.key_data(stream_key(checks.random_key(key), b"cali"))).tolist()
    max_steps, store = checks.count("max_steps", max_steps), None if checkpoint is None else Checkpoint(checkpoint)
    problem = read_problem(forward, y, draws, std=std, cov=cov, inputs=inputs, bounds=bounds, localization=localization)

    with progress_bar(progress, leave=False, unit=" runs") as bar:
        stepper = Stepper(problem, seed, max_steps, lambda: bar.update(len(problem.prior)))
        stage, settings = None, {} if store is None else storage.settings_of(stepper)
        if store is not None and store.header is not None:
            stage = storage.load(store, stepper, settings, force_resume)
            bar.update(stage.batches * len(problem.prior))
        while stage is None or stage.power < 1:
            stage = stepper.start() if stage is None else stepper.step(stage)
            if store is not None:
                storage.save(store, stage, settings)
            misfit = np.sqrt(np.mean(problem.residuals(stage.predicted[succeeded(stage.predicted)]) ** 2))
            bar.set_postfix(power=f"{stage.power:.2g} of 1", misfit=f"{misfit:.3g}", failed=len(stage.failures))

    found = _result(stepper, stage)
    for message in found.warnings:
        warn(message)
    return found
