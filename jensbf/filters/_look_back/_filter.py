"""LookBack's forecast, its choice of passes, and the passes."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ... import kalman
from ..._base.data import checks
from ..._base.doubts import Strain
from ..._base.kernels.compute import centre, divide, where_needed
from ..._base.kernels.draws import fold_in
from ..._base.manual import See
from ..._problem.binding import with_fields
from ..._problem.dynamics import GaussianDynamics, Transition
from ..._problem.evidence import Evidence
from ..._problem.observations import GaussianObservation
from ..._problem.problem import Problem
from ...kalman._anomalies import rotate
from ...kalman._marginals import Marginals
from ...localization import Localization
from ...localization._localization import lists_of
from .._base import AbstractFilter, Analysis, Forecast, Step, strain_of
from .._curvature import bend, has_linear_step, is_exact_cycle
from .._enkf import EnKF
from .._etkf import ETKF
from .._exact_noise import with_exact_noise
from .._hybrid import HybridBridge, _inflation, _sites
from .._letkf import LETKF
from .._local_sums import log_evidence, tapered_sums, without_globals
from .._strain import bend_strain, sampling_strain
from .._view import View
from . import _constants as c
from . import _passes, _window
from ._window import Window


class _Run(NamedTuple):
    """The window, where its last run led, that run's S and δ, and the model runs so far."""

    window: Window
    second: Array
    now: Array
    s: Array
    innovation: Array
    runs: Array


class LookBack(AbstractFilter):
    """More accuracy for more model runs: update an earlier ensemble, and let the model carry the correction forward.

    It uses no later data. Where the last cycles were nearly linear, or too nonlinear to look back through, a cycle
    is one of the wrapped filter. `result.diagnostics` has the "model_runs" of each member, the "passes" and the
    "nonlinearity" that set them.

    Args:
        filter: a `HybridBridge`, `LETKF`, `ETKF` or `EnKF`, with the localization that suits it alone.
        lag: the most cycles back that the updated ensemble lies.
        passes: the most runs through those cycles, each of which assimilates a share of the observation.
    """

    _exact_noise: ClassVar[bool] = True
    _makes_views: ClassVar[bool] = True
    filter: Any
    lag: int = eqx.field(static=True)
    passes: int = eqx.field(static=True)
    _wide: Localization | None
    _noisy: bool = eqx.field(static=True)

    def __init__(self, filter: AbstractFilter, *, lag: int = 2, passes: int = 4):
        checks.instance("filter", filter, AbstractFilter, "a filter such as jensbf.HybridBridge()")
        if not isinstance(filter, HybridBridge | LETKF | ETKF | EnKF):
            raise See.FILTERS.bad_type(
                f"LookBack moves earlier members by Kalman updates, which would replace what {type(filter).__name__} "
                "does: expected HybridBridge, LETKF, ETKF or EnKF."
            )
        self.filter, self.lag, self.passes = filter, checks.count("lag", lag), checks.count("passes", passes)
        self._wide = None if self.localization is None else self.localization.widened(self._widening)
        self._noisy = True

    @property
    def localization(self) -> Localization | None:
        return getattr(self.filter, "localization", None)

    @property
    def split_axis(self) -> int:  # type: ignore[override]
        return self.filter.split_axis

    def _grown(self, on_a_line: float) -> float:
        """A factor on the half-width. On a surface the same one would add far more chance correlations than signal."""
        assert self.localization is not None
        return min(on_a_line, c.WIDEST) ** (1 / jax.tree.leaves(self.localization.state_coords)[0].shape[1] ** 2)

    @property
    def _guess(self) -> float:
        return self._grown(1 + c.GUESS_PER_LAG * self.lag)

    @property
    def _widening(self) -> float:
        assert self.localization is not None
        if self.localization.moves:
            return self._guess  # No pair of sensor and place lasts, to learn from.
        return self._grown(c.ENVELOPE + c.ENVELOPE_PER_LAG * self.lag)

    def prepare(self, problem: Problem) -> "LookBack":
        if problem.dynamics is None:
            raise See.FILTERS.bad_type(
                "LookBack runs the model again, and `analyze` has no dynamics: use `assimilate` or `stream`."
            )
        if not isinstance(problem.dynamics, GaussianDynamics):
            raise See.FILTERS.bad_type(
                "LookBack must replay and update each member's model noise, which `Dynamics(sample)` hides: expected "
                "GaussianDynamics. Use `std=0` for a deterministic step, or make the noise a part of the state."
            )
        filter, wide = self.filter.prepare(problem), self._wide
        if wide is not None:
            wide = without_globals(wide.following(filter.localization, self._widening).prepare(problem), "LookBack")
        level = (problem.dynamics.std, problem.dynamics.cov)
        noisy = (
            checks.is_traced(level)
            or any(map(callable, level))
            or any(np.asarray(leaf).any() for leaf in jax.tree.leaves(level))
        )
        return with_fields(self, filter=filter, _wide=wide, _noisy=noisy)

    def init(self, problem: Problem) -> dict[str, Any]:
        size, wide = problem.state_size, self._wide
        return {
            "filter": self.filter.init(problem),
            "window": _window.empty(problem, self.lag),
            "second": np.zeros((problem.members, size)),
            "probes": np.zeros((2, size)),
            "innovations": np.zeros((1 if wide is None else size, 2, 2)),
            "correlations": None
            if wide is None or wide.moves
            else {"squares": np.zeros((size, lists_of(wide).indices.shape[1])), "known": np.zeros(problem.obs_size)},
            "runs": np.int32(0),
            "started": np.False_,
        }

    def advance(self, step: Step, members: Array, memory: dict, key: PRNGKeyArray) -> tuple[Array, Transition, dict]:
        """The forecast is the first run through the window."""
        old: Window = memory["window"]
        old = _window.shortened(old, memory["second"], old.length == self.lag)
        drawn = step.transition(members, step.inputs).draw(key) if self._noisy else jnp.zeros_like(members)
        # Time 0 has no inputs of its own, which a constraint may need.
        earlier = jax.tree.map(
            lambda slots, new: jnp.where(memory["started"], slots, new[None]), old.inputs, step.inputs
        )
        anchor = jnp.where(old.length == 0, members, old.anchor)
        window = Window(anchor, _window.pushed(old.noise, drawn), _window.pushed(earlier, step.inputs), old.length + 1)
        probed = window._replace(anchor=_window.with_probes(anchor), noise=jax.vmap(_window.with_probes)(window.noise))
        second, before, now = _window.replay(step, probed)
        transition = with_fields(step.transition(before[:-2], step.inputs), centres=now[:-2] - drawn)
        if self._noisy:
            change = with_exact_noise(now[:-2], transition) - now[:-2]
            window = window._replace(noise=window.noise.at[-1].add(change))
            now += _window.with_probes(change)
            second = jnp.where(window.length == 1, now, second)
        if step.moving is not None:
            window = window._replace(length=jnp.where(step.moving, window.length, 0))
        found = {"window": window, "second": second[:-2], "probes": now[-2:], "runs": memory["runs"] + window.length}
        return now[:-2], transition, memory | found | {"started": jnp.array(True)}

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        given, view = evidence, View.of(self, forecast, evidence)
        evidence = view.for_values
        s, innovation = kalman.whitened(view.forecast.predicted, evidence)
        variance, bend = (s**2).sum(0), _bend(forecast, evidence).sum()
        nonlinearity = jnp.sqrt(divide(bend, (variance / (1 + variance)).sum()))
        weighs = isinstance(self.filter, HybridBridge) and not isinstance(evidence.observation, GaussianObservation)
        looking = (nonlinearity > (c.BRIDGE_DOES_BETTER if weighs else c.NEARLY_LINEAR)) & (
            bend < c.LOST**2 * variance.sum()
        )
        if isinstance(self.filter, HybridBridge) and (transition := forecast.transition) is not None:
            # A linear step makes the past no more Gaussian than the present, and the bridge follows a curved h better.
            looking &= ~has_linear_step(transition)
        passes = jnp.where(looking, jnp.clip(jnp.ceil(nonlinearity / c.PER_PASS), 1, self.passes), 1)

        spread_evidence = _sites.spread_evidence(evidence.observation, variance, innovation)
        nearby = tapered_sums(self.localization, spread_evidence)
        innovations = _inflation.remember(forecast.memory["innovations"], nearby)
        shared = _inflation.shared_shortfall(innovations, spread_evidence, nearby)
        forecast = dataclasses.replace(forecast, memory=forecast.memory | {"innovations": innovations})
        view = view._replace(forecast=dataclasses.replace(view.forecast, memory=forecast.memory))

        plain = jax.jit(lambda: self._plain(view, shared, key))
        diagnostics = jax.tree.map(jnp.zeros_like, jax.eval_shape(plain)[-1])
        looked = where_needed(
            looking,
            lambda: self._look_back(forecast, given, shared, passes.astype(jnp.int32), nonlinearity > c.TOO_LONG, key),
            (forecast.members, forecast.memory, Strain.none(s.dtype)),
        )
        members, memory, strain, diagnostics = where_needed(~looking, plain, (*looked, diagnostics))
        diagnostics |= {"model_runs": memory["runs"].astype(s.dtype), "passes": passes, "nonlinearity": nonlinearity}
        log_likelihood = log_evidence(self.localization, s, innovation, evidence)
        memory |= {"runs": jnp.int32(0)}
        return Analysis(members, log_likelihood, memory=memory, diagnostics=diagnostics, _strain=strain)

    def _inflation(self, forecast: Forecast, posterior: Array, shared: Array, exact: Array) -> Float[Array, "state"]:
        taken = _inflation.variance_taken(forecast.members, posterior)
        return _inflation.adaptive_inflation(
            forecast.memory["innovations"], shared, taken, len(posterior), self._wide is not None, exact
        )

    def _plain(self, view: View, shared: Array, key: PRNGKeyArray) -> tuple[Array, dict, Strain, dict]:
        """A cycle of the wrapped filter, after which the window starts anew."""
        forecast, evidence, memory = view.forecast, view.evidence, view.forecast.memory
        analysis = self.filter.update(dataclasses.replace(forecast, memory=memory["filter"]), evidence, key)
        members = analysis.members
        if self.filter.inflation is not None:
            own = self.filter.inflation
            wanted = self._inflation(
                forecast, kalman.inflate(members, 1 / own), shared, is_exact_cycle(forecast, evidence)
            )
            members = kalman.inflate(members, jnp.maximum(wanted / own, 1)[None])
        window = memory["window"]._replace(length=jnp.int32(0))
        shares = {name: value for name, value in analysis.diagnostics.items() if name == "bridge_share"}
        return (
            view.restored(members, key),
            memory | {"window": window, "filter": analysis.memory},
            strain_of(analysis),
            shares,
        )

    def _look_back(
        self, forecast: Forecast, evidence: Evidence, shared: Array, passes: Array, too_long: Array, key: PRNGKeyArray
    ) -> tuple[Array, dict, Strain]:
        memory, step, size = forecast.memory, forecast.step, len(forecast.members)
        assert step is not None
        power, bounds = 1 / passes.astype(forecast.members.dtype), forecast.layout.bounds

        def view_of(members: Array, predicted: Array | None = None) -> View:
            members = members if bounds is None else forecast.layout.within(members)
            predicted = evidence.predict(members) if predicted is None else predicted
            return View.of(self, dataclasses.replace(forecast, members=members, predicted=predicted), evidence, power)

        def measured(view: View) -> tuple[Array, Array]:
            return kalman.whitened(view.forecast.predicted, view.evidence)

        def scored(anchor: Array) -> tuple[Array, Callable]:
            """Its scores, and the way back."""
            if bounds is None:
                return anchor, lambda updated, _: updated
            anchor = forecast.layout.within(anchor)
            state = Marginals.near(anchor, bounds)
            return state.scores(anchor), lambda updated, index: state.restored(anchor, updated, fold_in(key, index))

        seen = view_of(forecast.members, forecast.predicted)
        (s, innovation), replaced = measured(seen), getattr(seen.evidence, "replaced", None)

        def sites(run: _Run) -> tuple[Array, Array, Array, Array]:
            """Other noise, and a gross error, enter as the Gaussian observation with the same effect."""
            precision, equivalent = _sites.gaussian_site(
                seen.evidence.observation, (run.s**2).sum(0), run.innovation, power
            )
            if replaced is not None:
                scaled = (power * (run.s**2).sum(0), jnp.sqrt(power) * run.innovation)
                precision = jnp.where(replaced, _sites.gaussian_site(seen.evidence.observation, *scaled)[0], precision)
            return run.s, equivalent, precision, power

        taper, correlations = None, None
        if memory["correlations"] is not None:
            assert self._wide is not None
            guess = (self._widening / self._guess) ** 2
            taper, correlations = _passes.learn_taper(
                self._wide, memory["correlations"], memory["window"].anchor, s, max(guess, 1)
            )
        smallness = min(1, c.TUNED_MEMBERS / size) ** 2
        shortening = too_long | (memory["window"].length == self.lag)

        def one_pass(index: Array, carry: _Run) -> _Run:
            # The later passes start a cycle nearer the present, from what will be the next cycle's anchor.
            early = too_long & (index == 1) & (passes > 3) & (carry.window.length > 2)
            halfway = shortening & (index == passes // 2) & (carry.window.length > 0)
            window = _window.shortened(carry.window, carry.second, early | halfway)
            anchor, restored = scored(window.anchor)
            rows = jnp.concatenate([anchor[None], window.noise]) if self._noisy else anchor[None]
            gain = smallness * jnp.where(index == 0, c.FIRST_WIDENING, c.LATER_WIDENING).astype(s.dtype)
            rows += _passes.increments(self._wide, rows, *sites(carry), taper=taper, gain=gain, replaced=replaced)
            carry = carry._replace(
                window=window._replace(anchor=restored(rows[0], index), noise=rows[1:] if self._noisy else window.noise)
            )

            def again() -> _Run:
                second, _, now = _window.replay(step, carry.window)
                return _Run(carry.window, second, now, *measured(view_of(now)), carry.runs + window.length)

            return where_needed(index < passes - 1, again, carry)

        first = _Run(memory["window"], memory["second"], forecast.members, s, innovation, memory["runs"])
        last = jax.lax.fori_loop(0, passes, one_pass, first)
        view = view_of(last.now)
        now = view.forecast.members
        now += _passes.increments(self.localization, now[None], *sites(last))[0]
        inflation = (
            self._inflation(seen.forecast, now, shared / c.INFLATION_POWER, jnp.array(False)) ** c.INFLATION_POWER
        )
        if self.filter.inflation is not None:
            inflation = jnp.maximum(inflation, jnp.where(inflation > 1, self.filter.inflation, 1))
        assert view.forecast.predicted is not None
        curved = bend_strain(
            power * bend(view.forecast.members, view.forecast.predicted, view.evidence), last.s, last.innovation
        )
        strain = sampling_strain(seen.forecast, seen.evidence, inflation, self.localization)._replace(bend=curved)
        anchor, restored = scored(last.window.anchor)
        window = self._mixed(last.window._replace(anchor=anchor), inflation, smallness, key)
        window = window._replace(anchor=restored(window.anchor, passes))
        # A window of no length leaves the present as the next anchor.
        now = jnp.where(window.length == 0, window.anchor, view.restored(now, key))
        return now, memory | {"window": window, "correlations": correlations, "runs": last.runs}, strain

    def _mixed(self, window: Window, inflation: Array, strength: float, key: PRNGKeyArray) -> Window:
        """Inflate the anchor, and mix the members at random, each with its own noise."""
        size = window.anchor.shape[1]
        mean, anomalies = centre(jnp.concatenate([window.anchor, *(window.noise if self._noisy else ())], 1))
        mixed = rotate(anomalies, key, strength)
        anchor = mean[None, :size] + inflation[None] * mixed[:, :size]
        noise = jnp.stack(jnp.split((mean[None] + mixed)[:, size:], self.lag, 1)) if self._noisy else window.noise
        return window._replace(anchor=anchor, noise=noise)


def _bend(forecast: Forecast, evidence: Evidence) -> Float[Array, "obs"]:
    """The squared distance, in units of the noise, by which the probes miss where a linear model would put them."""
    predicted = evidence.predict(jnp.concatenate([forecast.members, forecast.memory["probes"]]))
    mean, anomalies = centre(predicted[:-2])
    from_mean, halfway = predicted[-2] - mean, predicted[-1] - mean
    misses = jnp.stack([from_mean, 2 * halfway - from_mean - anomalies[0]])
    return (evidence.whiten(misses) ** 2).mean(0)
