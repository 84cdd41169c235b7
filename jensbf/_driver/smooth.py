"""Estimating the past."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import weights
from .._base import doubts, memory
from .._base.data import checks
from .._base.kernels.compute import where_needed
from .._base.kernels.devices import entry_point
from .._base.kernels.draws import fold_in, split, stream_key
from .._base.manual import See
from .._base.status import Status, report
from .._base.tracing.cache import compiled
from .._base.tracing.traced import cast, template, trace
from .._problem.model import Model
from .._problem.observations import Likelihood
from .._problem.pointwise import AbstractPointwiseObservation
from ..filters import AbstractFilter, BlockParticleFilter, EnSBF, LocalEnSBF
from ..kalman._moments import can_hold
from ..localization import Localization
from ..localization._predictors import Predictors
from . import linear_step, loop
from .analysis import finite
from .assimilate import result_of
from .backward import Belief, BlockAncestry, Regression, Reweighting
from .cycle import Cycle, Progress, Record, advance_status, blank
from .estimates import Smoothed, summarise
from .free import bind_drawn
from .paths import LEAST, Method, Paths, last_of, path_count, paths_first, too_few
from .prepare import Setup, prepare_run
from .readings import Readings, estimate_of
from .result import Result
from .retracing import Retracing
from .state import State


class _Smoother(eqx.Module):
    cycle: Cycle
    method: Method
    readings: Readings | None

    def typed(self) -> "_Smoother":
        return cast(self, self.cycle.analyzer.layout.dtype)

    def back(self, belief: Belief, link: dict) -> tuple[Belief, Array, tuple[Array, Array]]:
        """The earlier belief, its effective size, and the members after and before the step without `constrain`."""
        later, rest = belief
        if (displacement := link["displacement"]) is not None:
            # What `constrain` did to a member is no news of its past.
            later -= displacement[rest] if isinstance(self.method, Retracing) else displacement
        (earlier, rest), ess = self._stepped(link, (later, rest))
        members = earlier
        if not isinstance(self.method, Reweighting | BlockAncestry):
            members = self.cycle.analyzer.constrained(members, link["earlier_inputs"])
        return (self.cycle.analyzer.split(members), rest), ess, (later, earlier)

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
        stride = weights.moments(record.forecast - record.previous, record.previous_log_weights)[1]
        return self.method.link(self.cycle, record) | {
            "linear": linear,
            "earlier_inputs": cast(earlier_inputs, layout.dtype),
            "displacement": record.displacement,
            "cycle": record.cycle,
            "stride": stride if record.displacement is None else stride + weights.moments(record.displacement)[1],
        }

    def _log_weights(self, belief: Belief) -> Array | None:
        return belief[1] if isinstance(self.method, Reweighting) else None

    def summary(self, belief: Belief, ess: Array) -> dict:
        return summarise(belief[0], self._log_weights(belief), self.cycle.levels, self.cycle.analyzer.layout) | {
            "ess": jnp.where(finite(belief[0]) & ~jnp.isnan(ess), ess, jnp.nan)
        }

    def key(self, purpose: bytes, cycle: Array) -> PRNGKeyArray:
        return fold_in(stream_key(self.cycle.key, purpose), cycle)

    def observed(self, belief: Belief, data: tuple, cycle: Array) -> dict | None:
        """The readings' summary, and whether some are `undefined` since members lie outside h's domain."""
        if self.readings is None:
            return None
        layout, checked = self.cycle.analyzer.layout, {}
        y, inputs = cast(data, layout.dtype)
        summary, each = self.readings.summary(belief[0], self._log_weights(belief), inputs, self.key(b"read", cycle))
        # A sensor that is on land, or has NaN for its position, has no reading of any member.
        absent = ~finite([0.0, *filter(eqx.is_inexact_array, jax.tree.leaves(inputs[:1]))])
        absent |= layout.land is not None and layout.land.any()
        some = jnp.isfinite(each).any(0) & ~jnp.isfinite(each).all(0)
        # A regression knows such a reading only as the Gaussian that had its effect on the forecast.
        if isinstance(self.method, Regression) and isinstance(self.readings.observation, AbstractPointwiseObservation):
            checked = {"contradictions": self.readings.contradictions(belief[0], y, inputs)}
        return summary | checked | {"undefined": some.any() | ~(absent | finite(summary))}

    def belief(self, state: State) -> Belief:
        return self.method.start(self.cycle.analyzer.layout.flatten(state.ensemble), state.log_weights)


class _Forward(_Smoother):
    """A cycle of the filter that keeps its link: as an output, or in a window through which it looks back.

    Its data are y, the cycle's inputs, those of the cycle before, and both of the cycle that it looks back to.
    """

    lag: int | None = eqx.field(static=True)

    def __call__(self, carry: tuple[Progress, Any], data: tuple) -> tuple[tuple, dict]:
        self, (progress, window) = self.typed(), carry  # type: ignore[assignment]
        progress, outputs, record = self.cycle.recorded(progress, data[:2])
        if self.lag is None:
            return (progress, None), outputs | {"record": self.link(record, data[2])}
        belief, past = self.belief(progress.state), None
        if self.lag:
            link = self.link(record, data[2])
            window = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), window, link)
            belief, sizes = jax.lax.scan(lambda *pair: self.back(*pair)[:2], belief, window, reverse=True)
            past = jax.tree.map(
                lambda leaf: jnp.where(progress.status.ok, leaf, blank(leaf)), self.summary(belief, sizes[0])
            )
        observed = self.observed(belief, data[3], record.cycle - self.lag)
        return (progress, window), outputs | {"past": past, "observed": observed}


class _Backward(_Smoother):
    """It gives the readings and the first `paths` paths in a link's cycle, and the state in the cycle before."""

    paths: int | None = eqx.field(static=True)
    cycles: Array

    def __call__(self, carry: tuple[Belief, Paths | None], data: tuple) -> tuple[tuple, dict]:
        self, (belief, paths), (link, data) = self.typed(), carry, data  # type: ignore[assignment]
        outputs: dict[str, Any] = {"observed": self.observed(belief, data, link["cycle"])}
        belief, ess, lines = self.back(belief, link)
        if paths is not None:
            layout, given = self.cycle.analyzer.layout, paths.values[: self.paths]
            # Behind a barrier, the paths share no kernel with the other outputs, whose rounding would change.
            link, lines = jax.lax.optimization_barrier((link, lines))
            keys = split(self.key(b"path", link["cycle"]))
            paths, distinct = paths.back(self.method, self.cycle, link, lines, keys[0], self.cycles)
            read = self.readings and self.readings.drawn(given, cast(data[1], layout.dtype), keys[1])
            outputs["paths"] = {"state": layout.unflatten(given), "observed": read, "distinct": distinct}
        return (belief, paths), outputs | {"past": self.summary(belief, ess)}


def _readings(setup: Setup) -> Readings | None:
    """None if they would call Python, which may be costly or raise, or cannot be drawn. Smoothing needs neither."""
    cycle, problem, layout = setup.cycle, setup.problem, setup.cycle.analyzer.layout

    observation, members = cycle.analyzer.observation, jax.ShapeDtypeStruct((2, layout.size), layout.dtype)
    try:
        if isinstance(observation, Likelihood):
            observation = bind_drawn(problem.observation, layout, problem.inputs, cycle.key)
        if observation is None or not getattr(observation, "_draws", True):
            return None
        readings = Readings(observation, layout, cycle.levels)

        def both(held: Readings, members: Array, *rest: Any) -> tuple:
            held = cast(held, layout.dtype)
            return held.summary(members, None, *rest), held.drawn(members, *rest)

        return None if trace(both, readings, members, problem.inputs, cycle.key).program.on_host else readings
    except Exception:  # A user's `sample` or `draw` may raise anything, and only `predict` must say so.
        return None


def _method(setup: Setup) -> Method:
    filter, problem = setup.cycle.analyzer.filter, setup.problem
    if isinstance(filter, EnSBF) and filter._automatic:
        return Retracing(filter.proposal is not None)
    if isinstance(filter, BlockParticleFilter):
        return BlockAncestry(filter._count)
    if filter.resamples:
        return Reweighting()
    if filter.weighted:
        raise See.SMOOTHING_AND_FORECASTS.bad_type(
            f"{type(filter).__name__} carries weights, so `smooth` must follow its ancestors: expected a filter that "
            "sets `resamples = True` and returns `Analysis(..., ancestors=...)`."
        )
    localization = getattr(filter, "localization", None)
    if isinstance(filter, LocalEnSBF):
        localization = filter._localization(problem.state_shapes)
    if not isinstance(localization, Localization):
        return Regression(None, filter._blurs)
    return Regression(Predictors.of(localization.prepare(problem), problem.mesh), filter._blurs)


def _join(*parts: PyTree) -> PyTree:
    on_host = not checks.is_traced(parts) and all(
        getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(parts)
    )
    return jax.tree.map(lambda *leaves: (np if on_host else jnp).concatenate(leaves), *parts)


def _rows(tree: PyTree, rows: slice) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _delayed(inputs: tuple, cycles: int) -> tuple:
    """Each cycle gets those of so many cycles before, or else the first one's."""
    return jax.tree.map(lambda leaf: leaf[np.maximum(np.arange(len(leaf)) - cycles, 0)], inputs)


@compiled
def _judge(
    found: dict, present: dict, status: Status, first_cycle: Array, members: Array, valid: Array
) -> tuple[dict, Status, Status]:
    """Blank what a failure reached, and note a failure or a doubt of the backward pass itself.

    `members` is 0 if the pass cannot thin them. The second status is that of the readings.
    """
    past, observed, paths = found["past"], found["observed"], found["paths"]
    cycles = first_cycle + jnp.arange(len(past["ess"]), dtype=jnp.int32)
    kept = status.ok | (cycles + valid < status.cycle)

    def blanked(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.where(kept.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, blank(leaf)), tree)

    overshot = doubts.overshot(blanked(past["mean"]), present["mean"], present["std"])
    if observed is not None and "contradictions" in observed:
        overshot |= doubts.often_contradicted(jnp.where(kept[:, None], observed.pop("contradictions"), 0))
    past, observed = blanked((past, observed))
    good, thinned, jagged = jnp.isfinite(past["ess"]), doubts.thinned(past["ess"], members), jnp.int32(-1)
    if paths is not None:
        past["paths"] = paths_first(blanked(paths["state"]))
        # A link tells of the cycle before its own.
        distinct = jnp.append(paths["distinct"][1:], found["distinct"])
        good &= ~jnp.isnan(distinct)
        thinned |= kept & too_few(distinct, len(jax.tree.leaves(past["paths"])[0]))
        often = status.ok & (2 * found["jagged"] > len(cycles))
        jagged = jnp.where(often.any(), found["jagged"].argmax().astype(jnp.int32), -1)
    broke = status.ok & ~good.all()
    status = of_readings = dataclasses.replace(
        status,
        cycle=jnp.where(broke, jnp.where(good, -1, cycles).max(), status.cycle),
        code=jnp.where(broke, 3, status.code),
        thinned=jnp.where(thinned, cycles, -1).max(),
        overshot=jnp.where(overshot, cycles, -1).max(),
        jagged=jagged,
    )
    if observed is not None:
        undefined = observed.pop("undefined")
        if paths is not None:
            observed["paths"] = paths_first(blanked(paths["observed"]))
            lost = jnp.isfinite(observed["std"]) & ~jnp.isfinite(observed["paths"]).all(0)
            undefined |= lost.reshape(len(cycles), -1).any(1)
        of_readings = advance_status(status, cycles[undefined.argmax()], 2 * undefined.any().astype(jnp.int32))
    return {"past": past, "observed": observed}, status, of_readings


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
    paths: int | None = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
) -> Smoothed:
    """Estimate the state at each cycle from later observations too.

    Args:
        lag: how many later cycles each estimate uses. None uses all, and keeps every ensemble. A number keeps
            that many, and goes back through them in every cycle.
        paths: how many joint draws of the whole past to give, in `.paths` and `.observations.paths`.

    The other arguments are those of `assimilate`, whose result is in `.filtered`.
    """
    lag = None if lag is None else checks.count("lag", lag, 0)
    setup = prepare_run(
        filter, model, ys, ensemble, key=key, inputs=inputs, constrain=constrain, mesh=mesh, quantiles=quantiles,
        needs_density=True,
    )  # fmt: skip
    layout, total, method = setup.cycle.analyzer.layout, len(setup.data[0]), _method(setup)
    reach, paths = total - 1 if lag is None else min(lag, total - 1), path_count(paths, total, layout.template())
    if paths is not None and reach < total - 1:
        raise See.SMOOTHING_AND_FORECASTS.bad_value(
            f"`paths` are draws of the whole past given all the data, and with `lag={lag}` each cycle has seen other "
            "data. Leave out one of the two, or smooth a shorter stretch from an earlier `state`."
        )
    filtered, found = _both_ways(setup, method, reach if reach < total - 1 else None, paths)
    present = {name: getattr(filtered, name) for name in ("mean", "std", "quantiles", "ess")}
    found["past"] = _join(found["past"], _rows(present, slice(-1, None))) if reach else present
    members = layout.dtype.type(0 if isinstance(method, Regression) or not reach else setup.problem.members)
    found, status, of_readings = _judge(
        found, present, filtered.status, setup.progress.state.cycle, members, np.int32(reach)
    )
    levels, labels = filtered.levels, filtered._labels
    observations = estimate_of(found["observed"], levels, of_readings, labels, past=True)
    smoothed = Smoothed(
        **found["past"], levels=levels, status=status, _labels=labels, filtered=filtered, observations=observations
    )
    return report(status, smoothed, throw)


def _both_ways(setup: Setup, method: Method, lag: int | None, paths: int | None) -> tuple[Result, dict]:
    """The filter's result, the smoothed summaries of all cycles but the last, and the readings and paths of all."""
    (ys, inputs), mesh, readings = setup.data, setup.problem.mesh, _readings(setup)
    forward, window = _Forward(setup.cycle, method, readings, None), None
    earlier = () if setup.cycle.analyzer.constrain is None else _delayed(inputs, 1)
    data = (ys, inputs, earlier, () if lag is None or readings is None else _delayed(setup.data, lag))
    if lag:
        step = loop.sealed(forward, (setup.progress, None), template(data, 1))
        link = loop.row_outputs(step, (setup.progress, None), data)["record"]
        memory.require(2 * lag * memory.size_of(link), "lag", f"a window of {lag:,} cycles", "Shorten it.")
        window = jax.tree.map(lambda leaf: jnp.zeros((lag, *leaf.shape), leaf.dtype), link)
    step = loop.sealed(dataclasses.replace(forward, lag=lag), (setup.progress, window), template(data, 1))
    (progress, window), outputs = loop.run(step, (setup.progress, window), data, mesh)

    found: dict[str, Any] = {"paths": None}
    if lag != 0:
        backward = _Backward(setup.cycle, method, readings, paths, np.asarray(len(ys), np.float32))  # type: ignore[arg-type]
        links = outputs.pop("record") if lag is None else window
        found |= _back(backward, progress.state, links, _rows(setup.data, slice(-len(links["cycle"]), None)), mesh)
    if lag is None:
        # The first link leads to time 0, which is not reported.
        found["past"] = _rows(found["past"], slice(1, None))
    else:
        for name, rows in (("past", slice(lag, -1)), ("observed", slice(lag, None))):
            early = _rows(outputs.pop(name), rows)
            found[name] = _join(early, found[name]) if lag else early
    return result_of(setup, progress, outputs), found


def _back(backward: _Backward, state: State, links: dict, data: tuple, mesh: Any) -> dict:
    """The outputs of each link, in the order of time."""
    belief, paths, distinct = backward.belief(state), None, None
    if backward.paths is not None:
        count, size = backward.paths, len(belief[0])
        if isinstance(backward.method, Regression):
            # Its step sets a variance from the members' residuals, so it takes each equally often.
            count = size * math.ceil(max(count, LEAST) / size)
        paths, distinct = last_of(belief[0], state.log_weights, count, backward.cycle.key)
    carry, data = (belief, paths), _rows((links, () if backward.readings is None else data), slice(None, None, -1))
    (_, paths), outputs = loop.run(loop.sealed(backward, carry, template(data, 1)), carry, data, mesh)
    return _rows(outputs, slice(None, None, -1)) | {"jagged": paths and paths.jagged, "distinct": distinct}
