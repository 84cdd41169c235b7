"""Whether a run stayed finite and can be trusted, and what to do if not."""

import dataclasses
import enum
import functools
import operator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .data.checks import is_traced
from .doubts import MESSAGES, History
from .failures import Failures, Ledger, decoded
from .kernels.callbacks import on_host
from .kernels.compute import where_needed
from .layout import Layout
from .manual import See
from .tables import numbers_or_shapes
from .tracing.cache import compiled
from .warnings import warn

_REMEDIES = {
    "forecast": "The dynamics gave a non-finite member. Shorten the model's time step, narrow the initial "
    "ensemble, or lower the inflation. If a filter's analysis has moved members out of the model's range, give the "
    "Model `bounds=`. They hold between cycles, not within your step, as at the stages of an ODE solver. Under `jit`, "
    "a start outside them fails here too.",
    "observation": "h, the likelihood or y was non-finite. The model's noise or a filter's analysis may have moved a "
    "member out of their domain, as to a negative mean of counts: give the Model `bounds=`, since `constrain=` acts "
    "only after the analysis. A Grid's h is NaN at a point on land or outside it. "
    "A Likelihood must itself handle NaN in a partly missing y, "
    "unless it has `per_component=True`.",
    "analysis": "The filter's update gave a non-finite member. Rescale the state, lower the inflation, "
    "use more members, or run in float64. A traced setting that is out of range has the same effect.",
    "constraint": "The `constrain` function gave a non-finite member. Make it finite for every state.",
}
STAGES = ("ok", *_REMEDIES)
Outputs = TypeVar("Outputs")


class Cause(enum.IntFlag):
    MODEL_NOISE = enum.auto()
    OBSERVATION_NOISE = enum.auto()
    IMPOSSIBLE = enum.auto()
    NO_DENSITY = enum.auto()
    OVERFLOW = enum.auto()
    UNPLACED = enum.auto()
    READING = enum.auto()
    WIDTH = enum.auto()


_CAUSES = {
    Cause.MODEL_NOISE: "The dynamics' noise level is NaN or negative, its `cov` is not positive semidefinite, "
    "or it is not 0 on an integer leaf.",
    Cause.OBSERVATION_NOISE: "The observation's noise level (`std`, `scale` or `cov`) is zero, negative or NaN for "
    "a component that was observed. It must be positive.",
    Cause.IMPOSSIBLE: "The observation is impossible: no member has a positive likelihood. Check the data, widen the "
    "noise, or use more members.",
    Cause.READING: "No member could give component {coordinate} of y. Check it against the noise law's range.",
    Cause.OVERFLOW: "A coordinate has more moving sensors in reach than its neighbour list holds. Raise the "
    "Localization's `max_neighbours=`.",
    Cause.WIDTH: "The Localization's `half_width` is not positive, or exceeds the width that its neighbour lists were "
    "built for, or has other proportions. Build it with a larger `max_half_width=`.",
    Cause.UNPLACED: "A value was observed whose position in `obs_coords` is NaN, or not on the globe.",
    Cause.NO_DENSITY: "The model noise is zero in some direction, so it has no density, which a Proposal needs.",
}


class DivergenceError(RuntimeError):
    """A member turned non-finite."""


def _none() -> Any:
    return np.int32(-1)


class Details(eqx.Module):
    """What is known of a failure. An index is -1 where it does not apply.

    Attributes:
        member: the first that failed, of `failed` in all, in its `coordinate`.
        suspect: the coordinate in which that member was most unusual beforehand, and its `value`.
        input: the leaf of `inputs` that holds NaN.
    """

    member: Array = eqx.field(default_factory=_none)
    failed: Array = eqx.field(default_factory=_none)
    coordinate: Array = eqx.field(default_factory=_none)
    suspect: Array = eqx.field(default_factory=_none)
    value: Any = None
    input: Array = eqx.field(default_factory=_none)
    causes: Array = eqx.field(default_factory=np.int32)


class Status(eqx.Module):
    """How a run ended, and whether to trust it. Under `vmap` each field has one entry for each run.

    Attributes:
        cycle: the first cycle that failed, counted from 0 since time 0, or -1.
        code: 0 for success, else 1 to 4 for the stages forecast, observation, analysis and constraint.
        collapsed: the first cycle whose weights rested on a few members, or that the members could not follow, or -1.
        coarse: the first cycle in which the dtype could not resolve the noise, or -1.
        depleted: a flat coordinate that is left with a handful of distinct values, or -1.
        thinned: the last cycle whose smoothed estimate or paths rest on a few ancestors, or -1.
        lost: the cycle by which the observations had long been too far from the forecasts, or -1.
        wide: the cycle by which they had long been far nearer than the spread says, or -1.
        truncated: the members that the outermost of `quantiles=` needs, if there are fewer, or -1.
        undersampled: the cycle by which chance correlations had narrowed the spread or biased the likelihood, or -1.
        curved: the cycle by which h had been too curved for a Kalman update, or -1.
        strayed: the cycle by which an approximate update had shown that it is not Bayes's, or -1.
        overshot: from `smooth`, the last cycle whose members lie far from the filter's or from the data, or -1.
        culled: the cycle by which replacing a simulator's failed members had biased the ensemble, or -1.
        jagged: from `smooth`, a flat coordinate whose paths take more varied steps than the model does, or -1.
    """

    cycle: Int[Array, "*batch"]
    code: Int[Array, "*batch"]
    collapsed: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    coarse: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    depleted: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    thinned: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    _details: Details = eqx.field(default_factory=Details, repr=False)
    _layout: Layout | None = eqx.field(static=True, default=None, repr=False)
    _inputs: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    lost: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    wide: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    truncated: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    undersampled: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    curved: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    strayed: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    overshot: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    culled: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    # A simulator's failures: those that were replaced, and those that ended the run.
    _replaced: Failures | None = eqx.field(default=None, repr=False)
    _crash: Failures | None = eqx.field(default=None, repr=False)
    jagged: Int[Array, "*batch"] = eqx.field(default_factory=_none)
    # Doubts that arose outside any one run, in words.
    _notes: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.code == 0

    @property
    def trusted(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded with nothing to warn of."""
        clear = self.ok & (not self._notes)
        return functools.reduce(operator.and_, (field < 0 for field in self._doubts().values()), clear)

    @property
    def replaced(self) -> Int[Array, "*batch"]:
        """How many members have been replaced since time 0, because their simulator failed."""
        return jnp.zeros_like(self.code) if self._replaced is None else self._replaced.count

    @property
    def stage(self) -> str | np.ndarray:
        """The name of the stage that failed, or "ok"."""
        names = np.array(STAGES)[np.asarray(self.code)]
        return names if names.ndim else str(names)

    @property
    def message(self) -> str:
        """The cause and the remedy, for the first run that failed. It also tells of members that were replaced."""
        failures = np.flatnonzero(self.code)
        if not len(failures):
            return f"ok{self._replacements()}"
        if self._crash is not None and (crash := self._crash.in_run(failures[0])).count:
            return _crash_message(crash)
        plain = dataclasses.replace(self, _replaced=None, _crash=None) if self._replaced or self._crash else self
        first = jax.tree.map(lambda leaf: np.broadcast_to(leaf, np.shape(self.code)).flat[failures[0]], plain)
        stage, details = STAGES[first.code], first._details
        causes = [
            text.format(coordinate=details.coordinate) for cause, text in _CAUSES.items() if details.causes & cause
        ]
        if details.input >= 0:
            causes.insert(0, f"`{self._inputs[details.input]}` holds NaN or an infinite value in that cycle: fill it.")
        if not details.causes and details.member >= 0 and (details.input < 0 or stage == "observation"):
            others = f" and {details.failed - 1} more" if details.failed > 1 else ""
            named = (
                f"component {details.coordinate} of h"
                if stage == "observation"
                else self._name(max(details.coordinate, 0))
            )
            place = f", in {named}" if details.coordinate >= 0 else ""
            causes.append(f"It was member {details.member}{others}{place}.")
            if details.suspect >= 0:
                causes.append(
                    f"Going in, its most unusual value was {self._name(details.suspect)} = {details.value:.4g}."
                )
            causes.append(_REMEDIES[stage])
        return See.DIVERGENCE.message(
            f"Non-finite values first appeared at cycle {first.cycle}, in the {stage} stage. "
            f"{' '.join(causes) or _REMEDIES[stage]} With `throw=False` you get this status and the cycles before it."
        )

    @property
    def warnings(self) -> list[str]:
        """Why the answer may be wrong although it is finite, for the first run of each kind."""
        fields, dtype = self._doubts(), getattr(self._layout, "dtype", "float32")
        # A lost run may blow up, and then more bits are no cure.
        lost, coarse = np.asarray(fields["lost"]), np.asarray(fields["coarse"])
        fields["coarse"] = np.where((lost >= 0) & (lost < coarse), -1, coarse)
        found = {name: next((int(at) for at in np.ravel(field) if at >= 0), None) for name, field in fields.items()}
        return [
            MESSAGES[name].format(at=at, name=self._name(at) if name in ("depleted", "jagged") else None, dtype=dtype)
            for name, at in found.items()
            if at is not None
        ] + list(self._notes)

    @numbers_or_shapes
    def __repr__(self) -> str:
        if np.ndim(self.code):
            return f"{np.sum(self.ok)} of {np.size(self.code)} runs finished, and {np.sum(self.trusted)} are trusted"
        doubts = [f"{name} {int(at)}" for name, at in self._doubts().items() if at >= 0]
        doubts += ["see its warnings"] * bool(self._notes)
        failure = [] if self.ok else [f"failed at cycle {int(self.cycle)} in the {self.stage} stage"]
        verdict = "ok and trusted" if self.trusted else f"NOT trusted ({', '.join(failure + doubts)})"
        return verdict + self._replacements()

    def _replacements(self) -> str:
        if self._replaced is None or not len(runs := np.flatnonzero(self._replaced.count)):
            return ""
        first = self._replaced.in_run(runs[0])
        return (
            f"; {first.count} failed {'member was' if first.count == 1 else 'members were'} replaced, first member "
            f"{first.member} at cycle {first.cycle}: {decoded(first.text)}"
        )

    def _doubts(self) -> dict[str, Any]:
        # A status that an earlier release pickled lacks the newer fields.
        return {name: getattr(self, name, -1) for name in MESSAGES}

    def _name(self, coordinate: Any) -> str:
        return f"coordinate {coordinate}" if self._layout is None else self._layout.describe(int(coordinate))


def _crash_message(crash: Failures) -> str:
    many = f" Too many members failed to go on: {crash.count}." if crash.count > 1 else ""
    return See.SIMULATORS.message(
        f"The simulator failed at cycle {crash.cycle}, in the forecast stage.{many} The first to fail was "
        f'member {crash.member}: {decoded(crash.text)}\nWith `on_failure="replace"`, `external` redraws members that '
        "fail, while at least half succeed. With `throw=False` you get this status and the cycles before it."
    )


def with_failures(status: Status, ledger: Ledger | None, crash: Failures | None) -> Status:
    known: dict[str, Any] = {} if ledger is None else {"_replaced": ledger.replaced, "culled": ledger.culled}
    return dataclasses.replace(status, _crash=crash, **known)


def first_failure(finite: list[Array]) -> Int[Array, ""]:
    """The code of the first stage that did not stay finite."""
    code = jnp.int32(0)
    for index in reversed(range(len(finite))):
        code = jnp.where(finite[index], code, index + 1)
    return code


def status_of(cycle: Any, finite: list[Array]) -> Status:
    code = first_failure(finite)
    return Status(jnp.where(code == 0, -1, cycle).astype(jnp.int32), code)


def with_history(status: Status, history: History) -> Status:
    return dataclasses.replace(status, **history.by_name())


def success() -> Status:
    return Status(_none(), np.int32(0))  # type: ignore[arg-type]


def doubts_of(status: Status) -> Status:
    """Without the details of a failure, so that the compiler can drop the search for them."""
    return dataclasses.replace(status, _details=Details())


def explained(status: Status, details: Details, layout: Layout, inputs: list[str]) -> Status:
    """The status with all that its messages need."""
    return dataclasses.replace(
        status, _details=details, _layout=dataclasses.replace(layout, land=None, bounds=None), _inputs=tuple(inputs)
    )


def _raise_on_host(status: Status) -> np.ndarray:
    if np.any(np.asarray(status.code)):
        raise DivergenceError(status.message)
    return np.zeros(np.shape(status.code), bool)


@compiled
def _raised(status: Status) -> Array:
    flag = jax.ShapeDtypeStruct((), bool)
    return where_needed(
        ~status.ok, lambda: on_host(_raise_on_host, flag, status, vmap_method="broadcast_all"), jnp.array(False)
    )


def raise_if_failed(status: Status, outputs: Outputs) -> Outputs:
    """Raise now, or, under a transformation, when the outputs are computed."""
    if not is_traced(status):
        _raise_on_host(status)
        return outputs
    raised = _raised(status)

    def tie(leaf: Array) -> Array:
        """Make an output depend on the check, so that it is not dropped.

        A backend may swallow the error and leave any value in `raised`, so that must not hide the failure.
        """
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.where(raised & ~jnp.isneginf(leaf), jnp.nan, leaf)
        return jax.lax.optimization_barrier((leaf, raised))[0]

    return jax.tree.map(tie, outputs)


def report(status: Status, outputs: Outputs, throw: bool) -> Outputs:
    """Raise for a failure if asked to, and warn of the rest. Under a transformation warnings stay in the status."""
    outputs = raise_if_failed(status, outputs) if throw else outputs
    if not is_traced(status):
        for message in status.warnings:
            warn(message)
    return outputs
