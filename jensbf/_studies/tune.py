"""Fitting settings and parameters without derivatives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.data.arrays import as_state
from .._base.data.states import read_state
from .._base.kernels.devices import entry_point
from .._base.manual import See
from .._base.progress import progress_bar
from .._base.status import DivergenceError
from .._base.tables import markdown, numbers_or_shapes
from .._driver.assimilate import assimilate
from .._driver.series import read_series
from .._driver.start import read_start
from .._problem.model import Model
from ..filters import AbstractFilter
from . import settings
from .descent import Stepper, differences, opposite, orthogonal
from .objective import Objective
from .search import Search, Setting

_WIDEST_PROBE, _NARROWEST_PROBE = 0.25, 0.05
_LEAP_FACTOR, _STEPS_PER_LEAP = 5, 4
_MOST_RESCALINGS, _FAILED = 40, 1e100


class Fit(eqx.Module):
    """What `tune` found.

    Attributes:
        filter: with the fitted values in place; likewise `model`.
        values: the fitted values, by name.
        losses: at each step, the mean loss of the probes that stayed finite (infinite if none did).
        diverged: at each step, the number of probes that did not.
        converged: no values nearby are clearly better. Otherwise `tune` warns.
    """

    filter: AbstractFilter
    model: Model
    values: dict[str, Array]
    losses: Float[Array, "steps"]
    diverged: Array
    converged: bool = eqx.field(static=True, default=True)

    @numbers_or_shapes
    def __repr__(self) -> str:
        rows = [
            [name, " ".join(np.array2string(np.asarray(value), precision=4, threshold=12).split())]
            for name, value in self.values.items()
        ]
        summary = f"loss {self.losses[0]:.5g} to {self.losses[-1]:.5g} in {len(self.losses)} steps"
        return f"{markdown([['setting', 'fitted'], *rows])}\n\n{summary}; {int(self.diverged.sum())} probes diverged"


def _slope(losses: Float[np.ndarray, "2 pairs"], directions: np.ndarray) -> Float[np.ndarray, "size"]:
    """The gradient's direction. Its length is about 1 whatever the loss's units."""
    gaps, survivors = differences(losses)
    # A probe that diverged counts as clearly worse than its partner.
    return (gaps / (np.sqrt((gaps**2).mean()) or 1) - 2 * survivors) @ directions / len(gaps)


def _compared(objective: Objective, offsets: Any, keys: PRNGKeyArray) -> Float[np.ndarray, "offsets keys"]:
    """Each one's loss under each key. A failure counts as the worst."""
    rows, columns = np.indices((len(offsets), len(keys))).reshape(2, -1)
    losses = objective(np.asarray(offsets)[rows], keys[columns]).reshape(len(offsets), -1)
    return np.where(np.isfinite(losses), losses, _FAILED)


def _find_scale(objective: Objective, line: np.ndarray, keys: PRNGKeyArray) -> None:
    """Go downhill along a line in steps of any size, until a unit's eighth hardly matters and eight units do."""
    search, on_line = objective.search, line > 0
    signed, first = search.signed[on_line].all(), search.unit
    steps = np.array([0, 0, 1 / 8, -1 / 8, 1, -1, *((8, -8) if signed else (1 / 3, -1 / 3))])
    for _ in range(_MOST_RESCALINGS):
        points = np.clip(search.centre + np.outer(steps, line * search.unit), *search.limits)
        losses = np.nan_to_num(objective(points, keys[1 * (np.arange(8) == 1)]), nan=_FAILED, posinf=_FAILED)
        clear = 2 * objective.matters(losses.min()) + 2 * abs(losses[1] - losses[0]) * (losses[:2].max() < _FAILED)
        rises = losses[2:] - losses[0]
        if rises.min() < -clear:
            best = 2 + rises.argmin()
            if not signed and best > 3:
                return  # Ratios are fine enough, and long ones could take it to the plateau near 0.
            search.centre, factor = points[best], max(abs(steps[best]), 1 / 2) if signed else 1
        elif rises[:2].min() > clear:
            factor = 1 / 4
        elif signed and rises[2:4].max() <= clear and losses[0] < _FAILED:
            factor = 16 if rises.max() <= clear else 2
        else:
            return
        search.unit = search.unit * np.where(on_line, factor, 1)
    search.unit = first


def _gain_left(objective: Objective, steps: list[np.ndarray], key: PRNGKeyArray) -> float:
    """What the most promising of these steps clearly gains, judged on fresh keys; 0 if nothing that matters."""
    keys, here = jax.random.split(key, 10), objective.search.centre
    best = steps[_compared(objective, here + np.array(steps), keys[:2]).sum(1).argmin()]
    before, after = _compared(objective, [here, here + best], keys[2:])
    gains = before - after
    return gains.mean() * (
        gains.mean() - 2 * gains.std(ddof=1) / len(gains) ** 0.5 > objective.matters(np.median(before))
    )


@entry_point
def tune(
    filter: AbstractFilter,
    model: Model,
    ys: Any,
    ensemble: PyTree,
    *,
    fit: Sequence[str] | str,
    key: PRNGKeyArray,
    truth: PyTree = None,
    steps: int = 60,
    pairs: int = 4,
    optimizer: Any = None,
    signed: Sequence[str] = (),
    burn_in: int = 0,
    inputs: PyTree = None,
    constrain: Callable | None = None,
    progress: bool = True,
) -> Fit:
    """Fit chosen numbers to the RMSE against `truth`, or without one to the likelihood of `ys`.

    Each step runs the filter at `pairs` pairs of opposite random perturbations in one `vmap`. The two runs of
    a pair share their random numbers. Nothing is differentiated.

    Args:
        fit: names as in `sweep`'s grid: "inflation", "model.observation.std", "model.dynamics.step.forcing".
        truth: the true state in each cycle, if it is known.
        steps: the number of steps of the optimizer.
        pairs: the number of pairs of runs in each step. Raise it when fitting many numbers.
        optimizer: from optax; it acts on log-ratios to the starting values. By default Adam with a cosine decay.
        signed: those names that may change sign. Otherwise a positive value stays positive. Every setting stays
            within its range, and a covariance keeps its rank.
        burn_in: cycles that the loss leaves out.
        progress: show a bar.

    The other arguments are those of `assimilate`.
    """
    names = [fit] if isinstance(fit, str) else list(fit)
    search = Search({"filter": filter, "model": model}, names, [signed] if isinstance(signed, str) else signed)
    steps, pairs, key = checks.count("steps", steps), checks.count("pairs", pairs), checks.random_key(key)
    series, labels = read_series(ys, read_start("ensemble", ensemble, filter, model)[1])
    if checks.count("burn_in", burn_in, 0) >= len(series):
        raise See.SWEEPS_AND_TUNING.bad_value(
            f"`burn_in`: got {burn_in}, expected fewer than the {len(series)} cycles."
        )
    if truth is not None:
        truth = as_state("truth", read_state("truth", truth, labels, lead="time")[0], land=True)
    run = functools.partial(assimilate, ys=ys, ensemble=ensemble, inputs=inputs, constrain=constrain, throw=False)
    objective = Objective(search, run, truth, burn_in, 2 * pairs)
    import optax

    # The large eps keeps a setting that hardly matters yet from running off to a plateau while another settles.
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.4, steps, alpha=0.02), b1=0.5, eps=0.3)
    point: Any = np.zeros(len(search.centre))
    stepper, history = Stepper(optimizer, len(point)), []
    leaps = search.directions(lambda each: [np.log(_LEAP_FACTOR) * each.raising] * each.range.noise)
    widths = np.geomspace(_WIDEST_PROBE, _NARROWEST_PROBE, steps).tolist()
    for step, width in enumerate(progress_bar(progress, leave=False, iterable=widths, unit="step")):
        direction_key, run_key = jax.random.split(jax.random.fold_in(key, step))
        keys = jax.random.split(run_key, max(pairs, 2))
        if step in (0, steps // 2):
            search.centre, point = search.offsets(point), 0 * point
            for line in sorted(search.directions(lambda each: each.lines), key=lambda own: -own @ search.signed):
                _find_scale(objective, line, keys)
            halfway = search.centre
        draws = np.asarray(jax.random.normal(direction_key, (pairs, len(point))), float)
        directions = max(draws.shape) ** 0.5 * orthogonal(draws)
        probes = search.offsets(opposite(point, width * directions))
        history.append(objective(probes, keys[np.arange(2 * pairs) % pairs]))
        if step >= min(2, steps - 1) and not np.isfinite(history).any():
            cause = run(filter, model, key=key).status
            raise DivergenceError(
                See.SWEEPS_AND_TUNING.message(
                    "Every probe around the starting values diverged. Start where `assimilate` stays finite."
                    + ("" if cause.ok else f" There: {cause.message}")
                )
            )
        point = search.moved(point, stepper(_slope(history[-1].reshape(2, pairs), directions), point))
        turn, phase = divmod(step + 1, _STEPS_PER_LEAP)
        # A noise level too small to matter has a slope below the sampling error. The last third is left for settling.
        if leaps and phase == 0 and 3 * step < 2 * steps:
            leap = leaps[turn % len(leaps)]
            here, there = _compared(objective, search.offsets(np.stack([point, point + leap])), keys[:pairs]).mean(1)
            point = search.moved(point, leap * (there < here))

    search.centre = search.offsets(point)
    axes = search.directions(Setting.axes)
    nearby = [size * search.unit * axis for axis in axes for size in (-0.4, -0.1, 0.1, 0.4)]
    # A value that has run toward 0 has no slope left.
    nearby += [-share * search.centre * axis for axis in axes for share in (0.5, 1) if search.centre @ axis < -2]
    gain = _gain_left(objective, [*nearby, *leaps, (search.centre - halfway) / 2], jax.random.fold_in(key, steps))
    if gain:
        See.SWEEPS_AND_TUNING.warn(
            f"`tune` has not converged: nearby values lower the loss by {gain:.3g}. Raise `steps`, or tune again."
        )
    objective(search.centre[None].repeat(2 * pairs, 0), keys[np.arange(2 * pairs) % pairs])
    if 2 * np.sum(objective.doubts.trusted) < np.sum(objective.doubts.ok):
        for message in objective.doubts.warnings:
            See.SWEEPS_AND_TUNING.warn(f"At the fitted values: {message}")
    root, seen = search.at(search.centre, search.root) or search.root, np.ma.masked_invalid(history)
    values = {
        name: jnp.asarray(settings.lookup(root, each.path)) for name, each in zip(names, search.settings, strict=True)
    }
    losses, diverged = jnp.asarray(seen.mean(1).filled(np.inf)), jnp.asarray(np.ma.count_masked(seen, 1))
    return Fit(root["filter"], root["model"], values, losses, diverged, not gain)
