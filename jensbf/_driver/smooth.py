"""Estimating the past."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base import doubts, memory
from .._base.data import checks
from .._base.kernels.compute import where_needed
from .._base.kernels.devices import entry_point
from .._base.status import Status, report
from .._base.tracing.cache import compiled
from .._base.tracing.traced import cast, template
from .._problem.model import Model
from ..filters import AbstractFilter, BlockParticleFilter, EnSBF, LocalEnSBF
from ..kalman._moments import can_hold
from ..localization import Localization
from . import linear_step, loop
from .analysis import finite
from .assimilate import result_of
from .backward import Belief, BlockAncestry, Regression, Reweighting
from .cycle import Cycle, Progress, Record, blank
from .estimates import Smoothed, summarise
from .prepare import Setup, prepare_run
from .result import Result
from .retracing import Retracing
from .state import State

Method = Regression | Reweighting | Retracing | BlockAncestry


class _Smoother(eqx.Module):
    cycle: Cycle
    method: Method

    def typed(self) -> "_Smoother":
        return cast(self, self.cycle.analyzer.layout.dtype)

    def back(self, belief: Belief, link: dict) -> tuple[Belief, Array]:
        members, rest = belief
        if (displacement := link["displacement"]) is not None:
            # What `constrain` did to a member is no news of its past.
            members -= displacement[rest] if isinstance(self.method, Retracing) else displacement
        (members, rest), ess = self._stepped(link, (members, rest))
        if not isinstance(self.method, Reweighting | BlockAncestry):
            members = self.cycle.analyzer.constrained(members, link["earlier_inputs"])
        return (self.cycle.analyzer.split(members), rest), ess

    def _stepped(self, link: dict, belief: Belief) -> tuple[Belief, Array]:
        if link["linear"] is None:
            return self.method.back(self.cycle, link, belief)
        members, applies = belief[0], link["linear"]["applies"]
        members = where_needed(applies, lambda: linear_step.back(link["linear"], link["previous"], members), members)
        exact = self.method.start(members, None), jnp.asarray(len(members), members.dtype)
        return where_needed(~applies, lambda: self.method.back(self.cycle, link, belief), exact)

    def link(self, record: Record, earlier_inputs: tuple) -> dict:
        filter, layout = self.cycle.analyzer.filter, self.cycle.analyzer.layout
        linear = None
        if filter._exact_noise and record.centres is not None and can_hold(*record.previous.shape):
            localized = getattr(self.method, "nearby", None) is not None
            linear = linear_step.link(record, layout, filter.resamples, localized)
        return self.method.link(self.cycle, record) | {
            "linear": linear,
            "earlier_inputs": cast(earlier_inputs, layout.dtype),
            "displacement": record.displacement,
        }

    def summary(self, belief: Belief, ess: Array) -> dict:
        members, log_weights = belief[0], belief[1] if isinstance(self.method, Reweighting) else None
        return summarise(members, log_weights, self.cycle.levels, self.cycle.analyzer.layout) | {
            "ess": jnp.where(finite(members) & ~jnp.isnan(ess), ess, jnp.nan)
        }

    def belief(self, state: State) -> Belief:
        return self.method.start(self.cycle.analyzer.layout.flatten(state.ensemble), state.log_weights)


class _Forward(_Smoother):
    """A cycle of the filter that keeps its link: as an output, or in a window through which it looks back."""

    def __call__(self, carry: tuple[Progress, Any], data: tuple) -> tuple[tuple, dict]:
        self, (progress, window) = self.typed(), carry  # type: ignore[assignment]
        progress, outputs, record = self.cycle.recorded(progress, data[:2])
        link = self.link(record, data[2])
        if window is None:
            return (progress, None), outputs | {"record": link}
        window = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), window, link)
        belief, sizes = jax.lax.scan(lambda *pair: self.back(*pair), self.belief(progress.state), window, reverse=True)
        past = jax.tree.map(
            lambda leaf: jnp.where(progress.status.ok, leaf, blank(leaf)), self.summary(belief, sizes[0])
        )
        return (progress, window), outputs | {"past": past}


class _Backward(_Smoother):
    def __call__(self, belief: Belief, link: dict) -> tuple[Belief, dict]:
        self = self.typed()  # type: ignore[assignment]
        belief, ess = self.back(belief, link)
        return belief, self.summary(belief, ess)


def _method(setup: Setup) -> Method:
    filter, problem = setup.cycle.analyzer.filter, setup.problem
    if isinstance(filter, EnSBF) and filter._automatic:
        return Retracing(filter.proposal is not None)
    if isinstance(filter, BlockParticleFilter):
        return BlockAncestry(filter._count)
    if filter.resamples:
        return Reweighting()
    if filter.weighted:
        raise TypeError(
            f"{type(filter).__name__} carries weights, so `smooth` must follow its ancestors: expected a filter that "
            "sets `resamples = True` and returns `Analysis(..., ancestors=...)`."
        )
    localization = getattr(filter, "localization", None)
    if isinstance(filter, LocalEnSBF):
        localization = filter._localization(problem.state_shapes)
    nearby = localization.prepare(problem)._predictors(problem.mesh) if isinstance(localization, Localization) else None
    return Regression(nearby, filter._blurs)


def _join(*parts: PyTree) -> PyTree:
    on_host = not checks.is_traced(parts) and all(
        getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(parts)
    )
    return jax.tree.map(lambda *leaves: (np if on_host else jnp).concatenate(leaves), *parts)


def _rows(tree: PyTree, rows: slice) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


@compiled
def _judge(
    past: dict, present: dict, status: Status, first_cycle: Array, members: Array, valid: Array
) -> tuple[dict, Status]:
    """Blank what a failure reached, and note a failure or a doubt of the backward pass itself.

    `members` is 0 if the pass cannot thin them.
    """
    cycles = first_cycle + jnp.arange(len(past["ess"]), dtype=jnp.int32)
    kept = status.ok | (cycles + valid < status.cycle)
    past = jax.tree.map(lambda leaf: jnp.where(kept.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan), past)
    good = jnp.isfinite(past["ess"])
    broke = status.ok & ~good.all()
    return past, dataclasses.replace(
        status,
        cycle=jnp.where(broke, jnp.where(good, -1, cycles).max(), status.cycle),
        code=jnp.where(broke, 3, status.code),
        thinned=jnp.where(doubts.thinned(past["ess"], members), cycles, -1).max(),
        overshot=jnp.where(doubts.overshot(past["mean"], present["mean"], present["std"]), cycles, -1).max(),
    )


@entry_point
def smooth(
    filter: AbstractFilter,
    model: Model,
    ys: Any,
    ensemble: PyTree | State,
    *,
    key: PRNGKeyArray,
    lag: int | None = None,
    inputs: PyTree = None,
    quantiles: Sequence[float] | None = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
) -> Smoothed:
    """Estimate the state at each cycle from later observations too.

    Args:
        lag: how many later cycles each estimate uses. None uses all, and keeps every ensemble. A number keeps
            that many, and goes back through them in every cycle.

    The other arguments are those of `assimilate`, whose result is in `.filtered`.
    """
    lag = None if lag is None else checks.count("lag", lag, 0)
    setup = prepare_run(
        filter, model, ys, ensemble, key=key, inputs=inputs, constrain=constrain, mesh=mesh, quantiles=quantiles,
        needs_density=True,
    )  # fmt: skip
    cycle, mesh, total, method = setup.cycle, setup.problem.mesh, len(setup.data[0]), _method(setup)
    reach = total - 1 if lag is None else min(lag, total - 1)
    if reach:
        filtered, past = _both_ways(setup, method, reach if reach < total - 1 else None)
    else:
        step = loop.sealed(cycle, setup.progress, template(setup.data, 1))
        filtered, past = result_of(setup, *loop.run(step, setup.progress, setup.data, mesh)), None
    present = {name: getattr(filtered, name) for name in ("mean", "std", "quantiles", "ess")}
    past = present if past is None else _join(past, _rows(present, slice(-1, None)))
    members = cycle.analyzer.layout.dtype.type(
        0 if isinstance(method, Regression) or not reach else setup.problem.members
    )
    past, status = _judge(past, present, filtered.status, setup.progress.state.cycle, members, np.int32(reach))
    return report(
        status,
        Smoothed(**past, levels=filtered.levels, status=status, _labels=filtered._labels, filtered=filtered),
        throw,
    )


def _both_ways(setup: Setup, method: Method, lag: int | None) -> tuple[Result, dict]:
    """The filter's result, and the smoothed summaries of all cycles but the last."""
    forward, backward, mesh = _Forward(setup.cycle, method), _Backward(setup.cycle, method), setup.problem.mesh
    ys, inputs = setup.data
    earlier = () if setup.cycle.analyzer.constrain is None else _join(_rows(inputs, slice(1)), _rows(inputs, slice(-1)))
    data, window = (ys, inputs, earlier), None
    step = loop.sealed(forward, (setup.progress, None), template(data, 1))
    if lag is not None:
        link = loop.row_outputs(step, (setup.progress, None), data)["record"]
        memory.require(2 * lag * memory.size_of(link), "lag", f"a window of {lag:,} cycles", "Shorten it.")
        window = jax.tree.map(lambda leaf: jnp.zeros((lag, *leaf.shape), leaf.dtype), link)
        step = loop.sealed(forward, (setup.progress, window), template(data, 1))
    (progress, window), outputs = loop.run(step, (setup.progress, window), data, mesh)

    # Link j leads from cycle j to the one before, so the first leads to time 0, which is not reported.
    links = _rows(outputs.pop("record"), slice(None, 0, -1)) if lag is None else _rows(window, slice(None, None, -1))
    start = backward.belief(progress.state)
    _, tail = loop.run(loop.sealed(backward, start, template(links, 1)), start, links, mesh)
    tail = _rows(tail, slice(None, None, -1))
    past = tail if lag is None else _join(_rows(outputs.pop("past"), slice(lag, -1)), tail)
    return result_of(setup, progress, outputs), past
