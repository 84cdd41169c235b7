"""A forecast for each draw of the parameters, and their mixture."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base import doubts, memory
from .._base.data import checks
from .._base.data.arrays import as_tree, is_array_like, without_datasets
from .._base.data.inputs import first_dated
from .._base.kernels.devices import keep_split, line_mesh, place, shard_map
from .._base.kernels.draws import stream_key
from .._base.labels import Axis, Labels, axes_of
from .._base.labels.clock import advanced
from .._base.manual import See
from .._base.status import Status
from .._base.tracing.cache import run_step
from .._base.tracing.traced import template, trace
from .._driver import loop
from .._driver.assimilate import assimilate
from .._driver.estimates import Prediction
from .._driver.halting import awaited, report_run
from .._driver.paths import FEWEST, path_count
from .._driver.predict import run_ahead, times_ahead
from .._driver.prepare import prepare_levels
from .._driver.series import read_series
from .._driver.start import read_start
from .._problem.angles import unwrap, whole_turns
from .._problem.evidence import observation_period
from .._problem.labelled import observation_in_order
from ..filters import AbstractFilter
from .likelihood import built, runs_at_a_time

# The quantiles come from so many paths in all, if those hold no more than so many values.
_POOLED, _MOST_VALUES = 20_000, 2**24
# A doubt counts if more of the draws have it, since fewer cannot move a probability by more than this.
_DOUBTED = 0.05


def _periods(inputs: Any, past: Axis, observed: int, cycles: int) -> tuple[Any, Any]:
    """The inputs of the past and of the future. If the readings have dates, a dated table serves both."""
    by_date = past.index is not None and not past.is_row_numbers

    def rows(leaf: Any, part: slice) -> Any:
        if by_date and first_dated(leaf) is not None:
            return leaf
        axis = next((i for i, each in enumerate(axes_of(leaf) or ()) if each.is_time), 0) * hasattr(leaf, "dims")
        if np.shape(leaf)[axis : axis + 1] != (observed + cycles,):
            raise See.POSTERIORS.bad_value(
                f"`inputs`: got shape {np.shape(leaf)}, expected {observed + cycles} cycles: the {observed} of `ys`, "
                f"and then the {cycles} to come."
            )
        if hasattr(leaf, "iloc"):
            own = leaf.iloc[part]
            return own.reset_index(drop=True) if axes_of(leaf)[0].is_row_numbers else own  # type: ignore[index]
        return leaf[(slice(None),) * axis + (part,)] if axis else leaf[part]

    return tuple(
        jax.tree.map(lambda leaf, part=part: rows(leaf, part), without_datasets(inputs), is_leaf=is_array_like)
        for part in (slice(observed), slice(observed, None))
    )  # type: ignore[return-value]


def _for_each(one: Callable, draws: PyTree, key: PRNGKeyArray, width: int, mesh: Any) -> PyTree:
    """`one(draw, key)` for all the draws, `width` at a time, on the host."""

    def batch(_: None, rows: PyTree, numbers: Array) -> PyTree:
        each = jax.vmap(lambda draw, number: one(draw, jax.random.fold_in(key, number)))
        return keep_split((each if mesh is None else shard_map(each, mesh, (0, 0), 0))(rows, numbers), mesh, None)

    total, devices = len(jax.tree.leaves(draws)[0]), 1 if mesh is None else mesh.size
    batches = math.ceil(total / (width * devices))
    numbers = np.arange(batches * math.ceil(total / (batches * devices)) * devices, dtype=np.int32).reshape(batches, -1)
    jobs = [(jax.tree.map(lambda leaf, own=own: leaf[own % total], draws), own) for own in numbers]
    step = trace(batch, None, *jobs[0])
    memory.require(batches * memory.size_of(step.results), "cycles", "the draws' forecasts", "Ask for fewer.")
    if mesh is not None:
        step, jobs = place(step, mesh, None), place(jobs, mesh, 0)
    parts = [jax.device_get(awaited(run_step, step, *job)) for job in jobs]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *parts)


def _status(filtered: Status, ahead: Status, notes: tuple[str, ...]) -> Status:
    """From a batch of each. The mixture fails if over half of the draws do."""

    def of_draw(index: Any) -> Status:
        return jax.tree.map(lambda leaf: leaf[index], ahead if filtered.ok[index] else filtered)

    ok = np.asarray(filtered.ok & ahead.ok)
    if 2 * ok.sum() < len(ok):
        return dataclasses.replace(of_draw(ok.argmin()), _notes=tuple(map(See.POSTERIORS.message, notes)))
    if not ok.all():
        notes += (
            f"{(~ok).sum()} of {len(ok)} draws failed and are left out, so the forecast may lack its extremes. "
            f"For draw {ok.argmin()}: {of_draw(ok.argmin()).message.partition(' With `throw=False`')[0]}",
        )
    fields = {name: field[ok][field[ok] >= 0] for name, field in ahead._doubts().items()}
    common: dict[str, Any] = {
        name: at[0] if len(at) > _DOUBTED * ok.sum() else np.int32(-1) for name, at in fields.items()
    }
    # Other draws make up for one whose weight is on a few members. They cannot make up for a small ensemble.
    common["thinned"] = np.int32(-1)
    return dataclasses.replace(of_draw(ok.argmax()), **common, _notes=tuple(map(See.POSTERIORS.message, notes)))


def _on_one_turn(each: Any, period: np.ndarray, kept: np.ndarray) -> tuple[Any, Any]:
    """The draws' angles with their means near each other, and a copy of their paths near those means."""
    cycles, sensors = each.mean.shape[1], period.shape[1]
    periods, means = jnp.tile(period[kept[0]], cycles), np.array(each.mean).reshape(len(each.mean), -1)
    means[kept] = unwrap(means[kept], periods)
    paths = each.paths
    if paths is not None:
        offsets = paths.reshape(len(paths), -1, cycles * sensors) - means[:, None]
        paths = paths - np.reshape(whole_turns(offsets.reshape(-1, cycles * sensors), periods), paths.shape)
    return dataclasses.replace(each, mean=means.reshape(each.mean.shape)), paths


def _mixed(
    each: Any, pool: PyTree, kept: np.ndarray, pooled: int, chosen: tuple | None, levels: Any, status: Status
) -> Any:
    """One estimate from a batch. The moments are the draws' own, and the quantiles those of the paths in `pool`."""

    def mean(means: np.ndarray) -> np.ndarray:
        return means[kept].mean(0, dtype=float).astype(means.dtype)

    def std(means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        return np.sqrt(means[kept].var(0, dtype=float) + (stds[kept].astype(float) ** 2).mean(0)).astype(stds.dtype)

    def quantiles(paths: np.ndarray, like: np.ndarray) -> np.ndarray:
        rows = paths[kept, :pooled].reshape(-1, *paths.shape[2:]).astype(like.dtype)
        return np.quantile(rows, levels, 0, method="weibull").swapaxes(0, 1).astype(like.dtype)

    found = {
        "mean": jax.tree.map(mean, each.mean),
        "std": jax.tree.map(std, each.mean, each.std),
        "quantiles": None if levels is None else jax.tree.map(quantiles, pool, each.mean),
        "paths": None if chosen is None else jax.tree.map(lambda leaf: leaf[chosen], each.paths),
    }
    if not status.ok:
        found = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan if leaf.dtype.kind == "f" else 0), found)
    return dataclasses.replace(each, **found, levels=levels, status=status)


def mixture_forecast(
    draws: PyTree,
    notes: tuple[str, ...],
    filter: AbstractFilter,
    build: Callable,
    ys: Any,
    cycles: int,
    *,
    key: PRNGKeyArray,
    inputs: PyTree,
    quantiles: Any,
    paths: Any,
    time: Any,
    constrain: Callable | None,
    batch_size: int | None,
    mesh: Any,
    throw: bool,
) -> Prediction:
    if checks.is_traced((filter, ys, draws, key, inputs, quantiles)) or checks.staging():
        raise See.TRACING.bad_type("A posterior's `predict` leaves out the draws that fail, so it cannot be traced.")
    checks.instance("filter", filter, AbstractFilter, "a filter such as jensbf.ParticleFilter()")
    build, cycles, levels = checks.function("build", build), checks.count("cycles", cycles), prepare_levels(quantiles)
    key, draws = stream_key(checks.random_key(key), b"mixt"), jax.tree.map(np.asarray, draws)

    readings, past = read_series(ys, Labels())
    earlier, later = _periods(inputs, past.time, len(readings), cycles)
    future = times_ahead(time, later, advanced(None, past.time) if past.time.index is not None else None, cycles)
    ensemble = jax.eval_shape(lambda draw: as_tree("ensemble", built(build, draw, key)[1]), template(draws, 1))
    total, members = len(jax.tree.leaves(draws)[0]), len(jax.tree.leaves(ensemble)[0])
    values = sum(leaf.size for leaf in jax.tree.leaves(ensemble))
    paths = path_count(paths, cycles, template(ensemble, 1))
    pooled = 0 if levels is None else min(_POOLED, _MOST_VALUES * members // (values * cycles)) // total + 1
    # Enough for each draw, even if half of them fail.
    own = max(pooled, math.ceil(2 * (paths or 0) / total))

    def one(draw: PyTree, key: PRNGKeyArray) -> tuple[Prediction, Status, Array | None, Array]:
        build_key, run_key = jax.random.split(key)
        model, ensemble = built(build, draw, build_key)
        result = assimilate(filter, model, ys, ensemble, key=run_key, inputs=earlier, constrain=constrain, throw=False)
        start, labels = read_start("start", result.state, model)
        ahead = run_ahead(
            model, start, cycles, labels.having(time=future),
            key=run_key, inputs=later, quantiles=None, paths=own or None, constrain=constrain, mesh=None,
        )  # fmt: skip
        observation, read = observation_in_order(model.observation, labels)[0], ahead.observations
        period = None if read is None else observation_period(observation, read.mean[0])
        alike = [((leaf == leaf[:1]) | jnp.isnan(leaf)).all() for leaf in jax.tree.leaves(result.state.ensemble)]
        return ahead, result.status, period, jnp.stack(alike).all()

    width = runs_at_a_time(values) if batch_size is None else checks.count("batch_size", batch_size)
    each, filtered, period, alike = _for_each(one, draws, key, width, line_mesh(mesh))
    ok = np.asarray(filtered.ok & each.status.ok)
    kept = np.flatnonzero(ok | ~ok.any())
    if own and members < FEWEST and ok.any() and not alike[kept].all():
        notes += (
            f"Each draw's paths start from only {members} members, so the `paths` and `quantiles` may be too narrow, "
            f"however many draws there are. Let `build` return at least {FEWEST}.",
        )
    status = _status(filtered, each.status, notes)
    status = dataclasses.replace(status, truncated=doubts.truncated(levels, len(kept) * min(pooled, members)))
    chosen = None
    if paths is not None:
        order = np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(kept)
        chosen = np.resize(order, paths), np.arange(paths) // len(kept) % own
    mixed, observations = _mixed(each, each.paths, kept, pooled, chosen, levels, status), each.observations
    if observations is not None:
        read = (observations, observations.paths) if period is None else _on_one_turn(observations, period, kept)
        observations = _mixed(*read, kept, pooled, chosen, levels, status)
    mixed = dataclasses.replace(mixed, observations=observations, first_cycle=each.first_cycle[kept[0]])
    return report_run(status, loop.on_device(mixed), throw)
