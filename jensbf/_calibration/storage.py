"""A calibration's checkpoint. docs/reference/formats.md specifies the format."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._base.manual import See
from .._streaming.checkpoint import Checkpoint
from .._streaming.fingerprint import digest, first_difference, sketch
from .steps import Stage, Stepper, succeeded

FORMAT_VERSION = 1
_ARRAYS = ("rows", "predicted", "first", "drift")
_RECORD = tuple(field.name for field in dataclasses.fields(Stage) if field.name not in _ARRAYS)
_PROBES = 2
_OVERRIDE = "It was left as it is. Give another path, or pass `force_resume=True` if you know it to be this run."


def _balanced(values: np.ndarray) -> dict[str, Any]:
    """A sketch of the columns at nearly one size, since a sum would hide a small unit beside a large one."""
    sizes = np.abs(values := np.atleast_2d(values).astype(float)).max(0)
    return sketch(values / np.where(sizes > 0, sizes, 1) ** 0.9)


def settings_of(stepper: Stepper) -> dict[str, Any]:
    problem = stepper.problem
    reach = problem.reach and [
        problem.reach.all,
        *(each.weights.sum(1) for each in problem.reach.lists),
        *(
            (each.weights * np.sqrt(1.0 + each.data)).sum(1) * np.log(2.0 + each.unknowns)
            for each in problem.reach.lists
        ),
    ]
    return {
        "draws": sketch(problem.prior),
        "y": sketch(problem.y),
        "noise": sketch(problem.root),
        "draws at one size": _balanced(problem.prior),
        "noise at one size": _balanced(problem.noise),
        "y over its noise": sketch(problem.y.ravel()[problem.observed] / problem.noise),
        "inputs": digest(jax.device_get(problem.inputs[:1])),
        "bounds": "None" if problem.layout.bounds is None else digest(problem.layout.bounds),
        "localization": "None" if reach is None else sketch(np.concatenate(reach)),
        "key": str(stepper.seed),
        "max_steps": str(stepper.max_steps),
    }


def save(store: Checkpoint, stage: Stage, settings: dict[str, Any]) -> None:
    record = {name: getattr(stage, name) for name in _RECORD}
    header = {"calibration": FORMAT_VERSION, "cycles": stage.batches, "settings": settings, "record": record}
    store.append({name: getattr(stage, name) for name in _ARRAYS}, {}, header)


def _differing_forward(stepper: Stepper, stage: Stage) -> str | None:
    """It is known by what it returns for a few of the last draws."""
    problem, good = stepper.problem, succeeded(stage.predicted)
    probed = good & (np.cumsum(good) <= _PROBES)
    batch = problem.run(problem.flat_draws(stage.rows), probed)
    if not batch.usable or not (probed := probed & ~batch.failed).any():
        return f"its `forward` succeeded where this one fails ({batch.error})"
    now, then = (problem.residuals(each[probed]) for each in (batch.predicted, stage.predicted))
    return None if np.allclose(now, then, rtol=1e-3, atol=0.05) else "its `forward` gives other values"


def load(store: Checkpoint, stepper: Stepper, settings: dict[str, Any], force: bool) -> Stage:
    header: Any = store.header
    if "calibration" not in header:
        raise store.error("is one of `stream`")
    if header["calibration"] > FORMAT_VERSION:
        got = f"has format {header['calibration']}, and this release reads up to {FORMAT_VERSION}"
        raise store.error(got, "Upgrade jensbf.")

    def refuse_if(difference: str | None) -> None:
        if difference and not force:
            raise store.error(f"is from another run: {difference}", _OVERRIDE)
        if difference:
            See.CHECKPOINTS.warn(f"The checkpoint is resumed as `force_resume` asks, although {difference}.")

    refuse_if(difference := first_difference(header["settings"], settings))
    problem, record = stepper.problem, header["record"]
    members, unknowns = len(problem.prior), problem.varying.sum()
    predicted = np.empty((members, problem.y.size), problem.layout.dtype)
    like = zip(_ARRAYS, (np.empty((members, unknowns)), predicted, predicted, np.empty((2, unknowns))), strict=True)
    record |= {name: tuple(record[name]) for name in ("powers", "surprises")}
    record["failures"] = tuple(map(tuple, record["failures"]))
    stage = Stage(**store.load(dict(like), {}, 0, False, False)[0], **record)
    refuse_if(None if difference else _differing_forward(stepper, stage))
    return stage
