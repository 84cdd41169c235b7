"""Filters × settings × trials, batched and spread over devices."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import metrics
from .._base.data import checks
from .._base.data.narrowing import TOO_COARSE
from .._base.kernels.devices import entry_point, keep_split, line_mesh, place, shard_map
from .._base.layout import Layout
from .._base.manual import See
from .._base.progress import progress_bar
from .._base.tracing.cache import run_step
from .._base.tracing.traced import trace
from .._driver.assimilate import assimilate
from .._problem.model import Model
from ..filters import AbstractFilter
from . import settings as _settings
from .experiment import Experiment
from .scores import Score, Scores

_BATCH_VALUES = 2**24
_CACHE_VALUES = 2**19


@dataclasses.dataclass
class _Case:
    """One row of the table, and its trials' outcomes."""

    name: str
    members: int
    settings: dict[str, Any]
    filter: AbstractFilter
    model: Model
    outcomes: list[dict] = dataclasses.field(default_factory=list)

    def shape(self) -> tuple:
        """Equal for cases that share one compiled program."""
        leaves, structure = jax.tree.flatten((self.filter, self.model))
        return (
            self.members,
            structure,
            [(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves],
        )


def _named(filters: Any) -> dict[str, tuple[AbstractFilter, int | None]]:
    if not isinstance(filters, Mapping):
        listed = list(filters) if isinstance(filters, list | tuple) else [filters]
        kinds = [type(filter).__name__ for filter in listed]
        filters = {
            f"{kind} {kinds[: i + 1].count(kind)}" if kinds.count(kind) > 1 else kind: filter
            for i, (kind, filter) in enumerate(zip(kinds, listed, strict=True))
        }
    if not filters:
        raise See.SWEEPS_AND_TUNING.bad_value("`filters`: got none, expected at least one.")
    named = {name: entry[:2] if isinstance(entry, tuple) else (entry, None) for name, entry in filters.items()}
    for name, (filter, _) in named.items():
        checks.instance(f"filters[{name!r}]", filter, AbstractFilter, "a filter such as jensbf.EnSBF()")
    return named


def _cases(filters: Any, experiment: Experiment, grid: Mapping[str, Sequence]) -> list[_Case]:
    for path, values in grid.items():
        if isinstance(values, str) or not np.iterable(values) or not len(values):
            raise See.SWEEPS_AND_TUNING.bad_value(
                f"`grid[{path!r}]`: got {values!r}, expected a list of at least one value."
            )
    cases, unused = [], set(grid)
    for name, (filter, own_members) in _named(filters).items():
        paths = [
            path
            for path in grid
            if path == "members"
            or _settings.exists({"model": experiment.model} if path.startswith("model.") else filter, path)
        ]
        unused -= set(paths)
        for point in itertools.product(*(grid[path] for path in paths)):
            settings = {
                path: value.item() if getattr(value, "ndim", 1) == 0 else value
                for path, value in zip(paths, point, strict=True)
            }
            members = checks.count("members", settings.pop("members", own_members or experiment.members), 2)
            changes = {"filter." * (not path.startswith("model.")) + path: value for path, value in settings.items()}
            changed = _settings.replace({"filter": filter, "model": experiment.model}, changes)
            cases.append(_Case(name, members, settings, **changed))
    if unused:
        raise See.SWEEPS_AND_TUNING.bad_value(
            f'`grid`: got {sorted(unused)}, which no filter has. Expected "members", a filter\'s setting such as '
            '"inflation" or "localization.half_width", or the model\'s such as "model.dynamics.std".'
        )
    return cases


def _run_batch(
    held: tuple, varied: PyTree, trials: tuple, *, structure: Any, inputs: PyTree, mesh: Mesh | None
) -> dict[str, Array]:
    arrays, static = eqx.partition(held, eqx.is_array)

    def one(varied: PyTree, trial: tuple, arrays: PyTree) -> dict[str, Any]:
        shared, constrain = eqx.combine(arrays, static)
        truth, ys, ensemble, key = trial
        filter, model = eqx.combine(structure.unflatten(varied), shared)
        result = assimilate(filter, model, ys, ensemble, key=key, inputs=inputs, constrain=constrain, throw=False)
        return {
            "rmse": metrics.rmse(result.mean, truth),
            "spread": metrics.spread(result.std),
            "log_likelihood": result.log_likelihood,
            "diagnostics": {name: value.reshape(len(ys), -1).mean(1) for name, value in result.diagnostics.items()},
            "ok": result.status.ok,
            "collapsed": (result.status.collapsed >= 0) | (result.status.depleted >= 0),
            "coarse": result.status.coarse >= 0,
        }

    batch = jax.vmap(one, in_axes=(0, 0, None))
    return keep_split(
        (batch if mesh is None else shard_map(batch, mesh, (0, 0, None), 0))(varied, trials, arrays),
        mesh,
        None,
    )


def _run_group(
    cases: list[_Case],
    experiment: Experiment,
    trials: int,
    key: PRNGKeyArray,
    batch_size: int | None,
    constrain: Any,
    mesh: Mesh | None,
    bar: Any,
) -> None:
    """Run cases of one shape. Only the leaves that differ between them are batched."""
    members, size = cases[0].members, Layout.of_state(experiment.x0).size
    modules = [(case.filter, case.model) for case in cases]
    differs = jax.tree.map(
        lambda first, *rest: eqx.is_array(first) and any(not np.array_equal(first, leaf) for leaf in rest),
        *modules,
    )
    shared = eqx.filter(modules[0], differs, inverse=True)

    @functools.lru_cache(maxsize=1)
    def draw(trial: int) -> tuple:
        # Drawn one at a time, so that a chaotic truth is the same to the last bit in every batch.
        trial_key = checks.random_key(jax.random.fold_in(key, trial))
        return jax.device_get((*experiment.draw(trial_key, members=members), jax.random.key_data(trial_key)))

    jobs = list(itertools.product(range(trials), range(len(cases))))
    devices = 1 if mesh is None else mesh.size
    if batch_size is None:
        batch_size = _BATCH_VALUES // (size * (4 * experiment.cycles + 16 * members))
        if jax.default_backend() == "cpu":
            batch_size = min(batch_size, _CACHE_VALUES // (members * max(members, size)))
    batches = -(-len(jobs) // (max(batch_size, 1) * devices))
    width = -(-len(jobs) // (batches * devices)) * devices
    program = None
    for start in range(0, len(jobs), width):
        batch = jobs[start : start + width]
        padded = batch + batch[-1:] * (width - len(batch))
        rows = [(jax.tree.leaves(eqx.filter(modules[case], differs)), draw(trial)) for trial, case in padded]
        varied, data = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *rows)
        data = (*data[:3], jax.random.wrap_key_data(data[3], impl=checks.GENERATOR))
        if program is None:
            structure = jax.tree.structure(eqx.filter(modules[0], differs))
            batch_of = functools.partial(_run_batch, structure=structure, inputs=experiment.inputs, mesh=mesh)
            program = trace(batch_of, (shared, constrain), varied, data)
        if mesh is not None:
            (varied, data), program = place((varied, data), mesh, 0), place(program, mesh, None)
        outcomes = jax.device_get(run_step(program, varied, data))
        bar.update(len(batch))
        for row, (_, case) in enumerate(batch):
            cases[case].outcomes.append(jax.tree.map(lambda leaf, row=row: leaf[row], outcomes))


def _score(case: _Case, burn_in: int, lost_above: float) -> Score:
    outcome = jax.tree.map(lambda *leaves: np.stack(leaves), *case.outcomes)

    def time_mean(series: np.ndarray) -> np.ndarray:
        return series[:, burn_in:].mean(1, dtype=float)

    rmse = time_mean(outcome["rmse"])
    return Score(
        filter=case.name,
        members=case.members,
        settings=case.settings,
        rmse_series=outcome["rmse"],
        trial_rmse=rmse,
        trial_spread=time_mean(outcome["spread"]),
        trial_log_likelihood=outcome["log_likelihood"][:, burn_in:].sum(1, dtype=float),
        trial_diverged=~outcome["ok"] | ~np.isfinite(rmse) | (rmse > lost_above),
        trial_diagnostics=jax.tree.map(time_mean, outcome["diagnostics"]),
        trial_collapsed=outcome["collapsed"],
    )


@entry_point
def sweep(
    filters: Any,
    experiment: Experiment,
    *,
    key: PRNGKeyArray,
    trials: int = 10,
    grid: Mapping[str, Sequence] | None = None,
    lost_above: float | None = None,
    constrain: Callable | None = None,
    batch_size: int | None = None,
    mesh: Any = None,
    progress: bool = True,
) -> Scores:
    """Score filters on the same truths and observations. Each distinct shape is compiled once.

    Trial i is `experiment.draw(k)` filtered with the key k, where k is `jax.random.fold_in(key, i)`.

    Args:
        filters: one filter, a list, or a dict by name whose values are filters or (filter, members) pairs.
        experiment: says how to draw each trial's truth, observations and ensemble.
        key: a JAX random key, such as `jax.random.key(0)`.
        trials: the number of independent trials of each filter and setting.
        grid: values for each setting, by name: "members", a filter's ("inflation", "localization.half_width")
            or the model's ("model.dynamics.std", which leaves the truth alone). A filter runs over the
            product of those it has.
        lost_above: also count a trial as diverged if its RMSE exceeds this.
        constrain: as in `assimilate`.
        batch_size: runs at a time on each device; by default what fits in a few hundred megabytes.
        mesh: devices to deal the runs out to.
        progress: show a bar.
    """
    checks.instance("experiment", experiment, Experiment, "a jensbf.Experiment")
    trials, checked, mesh = checks.count("trials", trials), checks.random_key(key), line_mesh(mesh)
    key = key if checks.is_key(key) else checked
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    limit = np.inf if lost_above is None else float(checks.number("lost_above", lost_above, above=0))
    constrain = None if constrain is None else checks.function("constrain", constrain)
    cases = _cases(filters, experiment, grid or {})
    shapes = [case.shape() for case in cases]
    with progress_bar(progress, leave=False, total=trials * len(cases), unit="run") as bar:
        for index, shape in enumerate(shapes):
            if shapes.index(shape) == index:
                group = [case for case, other in zip(cases, shapes, strict=True) if other == shape]
                _run_group(group, experiment, trials, key, batch_size, constrain, mesh, bar)
    if any(outcome["coarse"] for case in cases for outcome in case.outcomes):
        See.COARSE.warn(TOO_COARSE)
    return Scores(tuple(_score(case, experiment.burn_in, limit) for case in cases))
