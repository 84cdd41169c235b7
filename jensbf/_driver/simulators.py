"""One forecast by a simulator that may fail, with its failed members left out and redrawn."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import weights
from .._base import doubts
from .._base.failures import Failures, Ledger, Outcome
from .._base.kernels import linalg
from .._base.kernels.compute import centre, divide, matmul, standardise, where_needed
from .._base.kernels.draws import stream_key
from .._base.layout import Layout
from .._base.manual import See
from .._problem.dynamics import GaussianDynamics, Transition
from .._problem.watching import run_watched, simulator_of

Members = Float[Array, "members state"]


def refuse_to_replace(dynamics: Any, reason: str) -> None:
    if (simulator := simulator_of(dynamics)) is not None and simulator.replaces:
        raise See.SIMULATORS.bad_type(
            f'{reason}, so it cannot go on without a member: got `on_failure="replace"`, expected "stop".'
        )


def ledger_for(dynamics: Any, ledger: Ledger | None, layout: Layout) -> Ledger | None:
    replaces = (simulator := simulator_of(dynamics)) is not None and simulator.replaces
    return Ledger.empty(layout.size) if replaces and ledger is None else ledger


class Vigil(eqx.Module):
    """The last forecast, and the failures that ended the run. So no simulator is run again to explain a failure."""

    forecast: Members
    crash: Failures

    @classmethod
    def start(cls, members: int, layout: Layout) -> "Vigil":
        return cls(np.zeros((members, layout.size), layout.dtype), Failures.none())  # type: ignore[arg-type]

    def as_run(self, transition: Transition) -> tuple[Members, Members]:
        """The forecast, and finite members that a simulator in h can be given."""
        return self.forecast, jnp.where(jnp.isfinite(self.forecast), self.forecast, transition.previous)


class Attempt(NamedTuple):
    """If it is `lost`, the transition leaves the members where they were, so that nothing else is given NaN.

    Attributes:
        raw: what the simulator gave.
        failures: those that were `replaced`, or that ended the run. None is counted if NaN alone has ended it.
        shift: what replacing did to the earlier members, as in `Ledger.drift`.
    """

    transition: Transition
    log_weights: Float[Array, "members"] | None
    raw: Members
    active: Bool[Array, ""]
    lost: Bool[Array, ""]
    failures: Failures
    replaced: Bool[Array, "members"] | None
    shift: Float[Array, "2 state"]

    def code(self, later: Int[Array, ""]) -> Int[Array, ""]:
        """The cycle's, given that of its later stages."""
        return jnp.where(self.lost, 1, later)

    def noted(self, vigil: Vigil | None, forecast: Members) -> Vigil:
        assert vigil is not None
        crash = _where(self.lost, self.failures, vigil.crash)
        return _where(self.active, Vigil(jnp.where(self.lost, self.raw, forecast), crash), vigil)

    def entered(self, ledger: Ledger | None, forecast: Members, analysis: Members, log_weights: Array | None) -> Ledger:
        """The drift fades as the model's noise and the readings make the past matter less."""
        assert ledger is not None
        before, after = (standardise(centre(each)[1], 0) for each in (self.transition.previous, forecast))
        narrowing = divide(weights.moments(analysis, log_weights)[1], weights.moments(forecast, self.log_weights)[1])
        kept = ((before * after).mean(0) * jnp.minimum(narrowing, 1)).astype(jnp.float32)
        drift = ledger.drift + self.shift.astype(jnp.float32)
        culled = jnp.where(
            (ledger.culled < 0) & doubts.culled(drift, len(forecast)), self.failures.cycle, ledger.culled
        )
        later = Ledger(ledger.replaced.plus(self.failures), culled, drift * jnp.stack([kept, kept**2]))
        return _where(self.active & ~self.lost, later, ledger)


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda *pair: jnp.where(condition, *pair), new, old)


def attempt(
    dynamics: Any,
    previous: Members,
    inputs: tuple,
    layout: Layout,
    key: PRNGKeyArray,
    cycle: Any,
    *,
    moving: Array | None = None,
    active: Any = True,
    log_weights: Array | None = None,
    copies: bool = False,
) -> Attempt:
    """`key` is the one that the transition will be sampled with. With `copies`, a new member is a copy of another."""
    simulator, size, active = simulator_of(dynamics), len(previous), jnp.asarray(active)
    assert simulator is not None
    keys = () if isinstance(dynamics, GaussianDynamics) else (jax.random.split(key, size),)
    runs = active if moving is None else active & moving
    states, report = run_watched(simulator, runs, layout.unflatten(previous), *keys, inputs=inputs)
    # An integer leaf has no NaN to show.
    worst_allowed = Outcome.FINE if simulator.replaces or layout.has_integers else Outcome.NOT_FINITE
    reported, fatal = runs & (report.outcome > worst_allowed.value), report.outcome == Outcome.FATAL.value
    raw = jnp.where(reported[:, None], jnp.nan, jnp.where(runs, layout.flatten(states), previous))
    failed = ~jnp.isfinite(raw).all(1)

    members, replaced, shift = (previous, raw), None, jnp.zeros((2, layout.size), layout.dtype)
    if simulator.replaces:
        count = failed.sum()
        lost = fatal.any() | (count > 0) & ((2 * count > size) | (size - count < 2))
        failures, replaced = Failures.of(cycle, jnp.where(fatal.any(), fatal, failed), report), failed

        def mended() -> tuple:
            redraw = _copied if copies or layout.has_integers else _redrawn
            both, logs = redraw(jnp.hstack([previous, raw]), failed, log_weights, stream_key(key, b"mend"))
            before, after = (layout.within(each) for each in jnp.split(both, 2, 1))
            (mean, std), (new_mean, new_std) = weights.moments(previous, log_weights), weights.moments(before, logs)
            narrowed = jnp.log(jnp.where(std > 0, jnp.maximum(divide(new_std, std), 1e-3), 1))
            pair = before, jnp.where(failed[:, None], after, raw)
            return pair, logs, jnp.stack([divide(new_mean - mean, std), narrowed])

        members, log_weights, shift = where_needed(failed.any() & ~lost, mended, (members, log_weights, shift))
    else:
        lost, failures = (
            failed.any(),
            Failures.of(cycle, jnp.where(fatal.any(), _first(fatal), _first(reported)), report),
        )
    transition = Transition(dynamics, members[0], inputs, layout, moving, moved=jnp.where(lost, previous, members[1]))
    return Attempt(transition, log_weights, raw, active, lost, failures, replaced, shift)


def _first(flags: Bool[Array, "members"]) -> Bool[Array, "members"]:
    return flags & (jnp.arange(len(flags)) == flags.argmax())


def _redrawn(rows: Array, failed: Array, log_weights: Array | None, key: PRNGKeyArray) -> tuple[Array, Array | None]:
    """From the Gaussian with the others' mean and covariance."""
    if log_weights is not None:
        return _copied(rows, failed, log_weights, key)
    size, kept = len(rows), (~failed).sum().astype(rows.dtype)
    origin = rows[failed.argmin()][None]
    offsets = jnp.where(failed[:, None], 0, rows - origin)
    mean = offsets.sum(0, keepdims=True) / kept
    anomalies = jnp.where(failed[:, None], 0, offsets - mean) / jnp.sqrt(kept - 1)
    # The triangle has the anomalies' covariance in fewer rows, so a large ensemble needs no square matrix.
    root = anomalies if size <= rows.shape[1] else linalg.qr_triangle(anomalies)
    drawn = origin + mean + matmul(jax.random.normal(key, (size, len(root)), rows.dtype), root)
    return jnp.where(failed[:, None], drawn, rows), None


def _copied(rows: Array, failed: Array, log_weights: Array | None, key: PRNGKeyArray) -> tuple[Array, Array | None]:
    """A weighted member shares its weight with its copies, which leaves the others' law exactly as it is."""
    size = len(rows)
    logs = jnp.where(failed, -jnp.inf, jnp.zeros(size, rows.dtype) if log_weights is None else log_weights)
    drawn = jax.random.choice(key, size, (size,), p=jax.nn.softmax(logs)).astype(jnp.int32)
    sources = jnp.where(failed, drawn, jnp.arange(size, dtype=jnp.int32))
    if log_weights is None:
        return rows[sources], None
    shares = jnp.zeros(size, rows.dtype).at[sources].add(1)[sources]
    return rows[sources], jax.nn.log_softmax(logs[sources] - jnp.log(shares))
