"""The parameters that make the data most likely."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._base.data import checks
from ..._base.data.arrays import as_state, shapes
from ..._base.data.states import read_state
from ..._base.kernels.devices import entry_point, line_mesh
from ..._base.kernels.draws import stream_key
from ..._base.labels import Labels
from ..._base.layout import Layout
from ..._base.manual import See
from ..._base.progress import progress_bar
from ..._base.status import DivergenceError
from ..._base.warnings import warn
from ..._driver.assimilate import assimilate
from ..._driver.series import read_series
from ..._problem.bounds import bounds_setting, with_bounds
from ...filters import AbstractFilter
from ..descent import opposite
from ..likelihood import NOISY, Likelihoods, too_noisy
from ..posterior import named_columns
from .climb import Climb
from .coordinates import Coordinates, Points
from .result import Maximum, Summit
from .surface import FRESH, Surface, jackknife, mean_likelihood

_FINAL_KEYS, _WIDTH = 16, 8


def _read_starts(start: PyTree, starts: PyTree) -> tuple[Points, Layout, Labels]:
    start, labels = read_state("start", start, Labels())
    layout = Layout.of_state(start := as_state("start", start))
    rows = np.asarray(layout.flatten(start), float)[None]
    if not rows.size:
        raise See.MAXIMUM_LIKELIHOOD.bad_value("`start`: got no numbers, expected the parameters' starting values.")
    if starts is None:
        return rows, layout, labels
    starts = as_state("starts", read_state("starts", starts, labels, lead="members")[0])
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    own = Layout.of_state(starts, 1)
    if (own.structure, own.shapes) != (layout.structure, layout.shapes) or len(counts) > 1 or () in counts:
        raise See.MAXIMUM_LIKELIHOOD.bad_value(
            f"`starts`: got {shapes(starts)}, expected the shape {shapes(start)} after a leading axis."
        )
    return np.concatenate([rows, np.asarray(layout.flatten(starts), float)]), layout, labels


def _parameters(layout: Layout, rows: np.ndarray) -> PyTree:
    return layout.unflatten(jax.device_put(rows.astype(layout.dtype)))


def _limits(bounds: PyTree, rows: Points, layout: Layout, names: list[str]) -> np.ndarray:
    limits = with_bounds(layout, bounds_setting(bounds)).bounds
    limits = np.outer([-np.inf, np.inf], np.ones(layout.size)) if limits is None else np.asarray(limits, float)
    for row, at in np.argwhere((rows < limits[0]) | (rows > limits[1]))[:1]:
        raise See.MAXIMUM_LIKELIHOOD.bad_value(
            f"`{'starts' if row else 'start'}`: got {names[at]} = {rows[row, at]:g}, expected a value within its "
            f"`bounds`, {tuple(limits[:, at].tolist())}."
        )
    return limits


def _with_signs(likelihoods: Likelihoods, rows: Points, limits: np.ndarray) -> np.ndarray:
    """A bound at 0 for each positive parameter whose runs fail just below it, as a variance's or a chance's do."""
    unbounded = np.flatnonzero((limits[0] < 0) & (rows >= 0).all(0) & (limits[1] > 0))
    tried = np.tile(rows[0], (1 + len(unbounded), 1))
    tried[1 + np.arange(len(unbounded)), unbounded] = -1e-4 * np.where(rows[0] > 0, rows[0], 1e-2)[unbounded]
    terms = likelihoods.terms([(0, batch) for batch in likelihoods.batches(tried.astype(likelihoods.layout.dtype))])
    works, limits = np.isfinite(terms).all(1), limits.copy()
    limits[0, unbounded[works[0] & ~works[1:]]] = 0
    return limits


def _rounded(surface: Surface, top: Climb) -> tuple[int, ...]:
    """The axes along which the next floats on both sides are over half a standard error away."""
    row, size = surface.rows(top.point), len(top.point)
    points = opposite(row, np.diag(np.spacing(np.abs(row)))).astype(float)
    terms = surface.terms([(FRESH, np.vstack([top.point, surface.coordinates.points(points)]))])
    with np.errstate(invalid="ignore"):
        changes = np.linalg.norm(terms[1:] - terms[0], axis=1).reshape(2, size)
    return tuple(np.flatnonzero((np.isfinite(changes) & (changes > 0.5 + 4 * top.noise)).all(0)))


def _doubts(top: Climb, names: list[str], logs: np.ndarray, noise: float, rounded: tuple[int, ...]) -> list[str]:
    def listed(axes: tuple[int, ...]) -> str:
        return ", ".join(names[axis] for axis in axes)

    found = []
    if top.edges:
        found.append(
            f"Runs fail right beside the fitted {listed(top.edges)}, so the search may have stuck there. If that is a "
            "limit of the parameter, give it in `bounds`. Otherwise mend the model, or shorten its time step."
        )
    elif not top.converged:
        found.append(
            "`maximum_likelihood` has not converged. Raise `steps`, use more members, or fit again from these "
            "parameters. A likelihood that rises without end needs `bounds`."
        )
    if flat := tuple(axis for axis in top.flat if axis not in rounded):
        found.append(
            f"The likelihood does not change with {listed(flat)}, so the estimate is arbitrary. Check that `build` "
            "uses it, and start it nearer."
        )
    if rounded:
        found.append(
            f"The float type has too few digits for {listed(rounded)}: its last one matters to the likelihood. Fit the "
            "difference from a nearby value, or use float64."
        )
    if np.isinf(logs).any():
        found.append(
            f"{np.isinf(logs).mean():.0%} of the runs at the fitted parameters failed or made the data impossible, and "
            "count as a likelihood of 0. Use more members, or shorten the model's time step."
        )
    if noise > NOISY:
        found.append(too_noisy(noise, "the estimates lean to where it varies less, and the maximum is too low"))
    return found


@entry_point
def maximum_likelihood(
    filter: AbstractFilter,
    build: Callable,
    ys: Any,
    start: PyTree,
    *,
    key: PRNGKeyArray,
    bounds: PyTree = None,
    starts: PyTree = None,
    steps: int = 200,
    burn_in: int = 0,
    inputs: PyTree = None,
    constrain: Callable | None = None,
    batch_size: int | None = None,
    mesh: Any = None,
    progress: bool = True,
) -> Maximum:
    """The parameters with the greatest likelihood. It needs no derivative and no step size, and runs may fail.

    Args:
        filter: gives the likelihood.
        build: `build(parameters, key) -> (model, ensemble)`, as for `infer`. Draw the ensemble with that key.
        start: the parameters' starting values, as a PyTree. They may be in any units.
        bounds: one pair (low, high), or pairs by leaf, as a `Model`'s. An estimate may lie on a bound. A positive
            parameter whose runs fail below 0 is bounded there without your saying.
        starts: more starting values, on each leaf's leading axis. All the searches run together, and the best wins.
        steps: the most in a search, which ends sooner once it has converged. A step takes 2 × parameters + 12 runs.
        burn_in: cycles that the likelihood leaves out.
        batch_size: runs at a time on each device.
        mesh: devices to deal the runs out to.
        progress: show a bar.

    The other arguments are those of `assimilate`.
    """
    if checks.is_traced((filter, ys, start, starts, key, inputs)) or checks.staging():
        raise See.TRACING.bad_type(
            "`maximum_likelihood` is a Python loop, so it cannot be traced. Call it outside `jit`."
        )
    checks.instance("filter", filter, AbstractFilter, "a filter such as jensbf.ParticleFilter()")
    key, steps = stream_key(checks.random_key(key), b"best"), checks.count("steps", steps)
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    rows, layout, labels = _read_starts(start, starts)
    names = list(named_columns(_parameters(layout, rows), labels))
    limits = _limits(bounds, rows, layout, names)
    run = functools.partial(assimilate, filter, ys=ys, inputs=inputs, constrain=constrain, throw=False)
    likelihoods = Likelihoods(run, checks.function("build", build), layout, key, line_mesh(mesh))
    probes = _WIDTH * -(-len(rows) * (2 * layout.size + 4) // _WIDTH)
    likelihoods.compile(probes, batch_size, most_on_cpu=_WIDTH * -(-len(rows) // 2), one_key=True)
    series = read_series(ys, Labels())[0]
    if checks.count("burn_in", burn_in, 0) >= len(series):
        raise See.MAXIMUM_LIKELIHOOD.bad_value(
            f"`burn_in`: got {burn_in}, expected fewer than the {len(series)} cycles."
        )
    if np.isnan(series[burn_in:]).all():
        raise See.MAXIMUM_LIKELIHOOD.bad_value(
            "`ys`: got no reading to fit, since all are missing or within `burn_in`."
        )

    coordinates = Coordinates(rows[0], *_with_signs(likelihoods, rows, limits))
    surface, seed = Surface(likelihoods, coordinates, burn_in), np.asarray(jax.random.key_data(key))
    climbs = [Climb(coordinates, point, np.arange(layout.size), steps, seed) for point in coordinates.points(rows)]
    with progress_bar(progress, leave=False, unit=" steps") as bar:

        def note() -> None:
            bar.set_postfix(log_likelihood=f"{max(each.height for each in climbs):.1f}", refresh=False)
            bar.update(max(each.number for each in climbs) - bar.n)

        climbs = surface.together([each.fit() for each in climbs], note)

    ends, keys = np.stack([each.point for each in climbs]), range(_FINAL_KEYS)
    # The winner is chosen under other keys than it is measured with, or its luck would count.
    heights = mean_likelihood(surface.under([len(keys) + each for each in keys], ends))[0] if len(ends) > 1 else [0]
    heights = np.where([each.frame is None for each in climbs], -np.inf, heights)
    best, before = np.argmax(heights), likelihoods.counts()
    logs = surface.under(keys, ends[best][None])
    if np.isinf(logs).all() or np.isinf(heights[best]):
        raise DivergenceError(
            See.MAXIMUM_LIKELIHOOD.message(
                "Every search failed, or found the data impossible. Start where `assimilate` gives a finite "
                "likelihood, or use more members. "
                f"At `start`: {likelihoods.cause(rows[0].astype(layout.dtype))}"
            )
        )
    (height,), without = mean_likelihood(logs)
    finite = logs[np.isfinite(logs)]
    noise, top = float(finite.std(ddof=1)) if len(finite) > 1 else np.inf, climbs[best]
    biases = likelihoods.biases(filter, before, "at the fitted parameters")
    doubts = _doubts(top, names, logs, noise, _rounded(surface, top) if top.converged else ()) + biases
    doubts = [See.MAXIMUM_LIKELIHOOD.message(text) for text in doubts]
    for message in doubts:
        warn(message)
    return Maximum(
        _parameters(layout, surface.rows(top.point)),
        float(height),
        float(jackknife(without)[0]),
        noise,
        top.converged,
        _parameters(layout, surface.rows(ends)),
        np.where(np.arange(len(ends)) == best, height, heights),
        likelihoods.runs,
        tuple(doubts),
        labels,
        Summit(filter, surface, top),
    )
