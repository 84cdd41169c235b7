"""What a filter is: one analysis step on flat arrays. The driver does everything else."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._base.doubts import Strain
from .._base.layout import Layout
from .._base.tracing.user_functions import constrained
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from .._problem.problem import Problem
from ._exact_noise import with_exact_noise


class Step(eqx.Module):
    """The model, for a filter that runs it itself.

    Attributes:
        inputs: this cycle's, as a PyTree to keep and hand back. `Problem.inputs` has its shapes.
        moving: false in a first cycle whose observation was made at time 0; None if there is no such cycle.
    """

    inputs: tuple
    moving: Array | None
    _dynamics: Any
    _constrain: Callable | None
    _layout: Layout

    def transition(self, members: Float[Array, "members state"], inputs: tuple) -> Transition:
        """One cycle's dynamics, from any members and under any cycle's inputs."""
        return Transition(self._dynamics, members, inputs, self._layout, self.moving)

    def constrain(self, members: Float[Array, "members state"], inputs: tuple) -> Float[Array, "members state"]:
        """The user's `constrain`, if there is one."""
        return constrained(self._constrain, members, inputs, self._layout)


class Forecast(eqx.Module):
    """What `update` starts from.

    Attributes:
        members: the flattened forecast ensemble.
        predicted: h of each member; None for a `Likelihood`.
        log_weights: normalised. None if they are equal and the caller cannot keep any.
        memory: what the filter's last update left, or `init` gave.
        transition: the step that made the forecast; None in `analyze`.
        layout: maps between flat members and the user's PyTree.
        mesh: the run's devices along one axis, if any.
        step: the model, to run again; None in `analyze`.
    """

    members: Float[Array, "members state"]
    predicted: Float[Array, "members obs"] | None
    log_weights: Float[Array, "members"] | None
    memory: PyTree
    transition: Transition | None = None
    layout: Layout = None  # type: ignore[assignment]
    mesh: Mesh | None = eqx.field(static=True, default=None)
    step: Step | None = None


class Analysis(eqx.Module):
    """What `update` returns.

    Attributes:
        members: the posterior ensemble. If it has grown, its first rows go on to the next cycle.
        log_likelihood: an estimate of log p(y | earlier y).
        ess: the effective sample size of the update; by default the number of members.
        log_weights: normalised, from a `weighted` filter whose forecast had weights.
        ancestors: from a filter that `resamples`, the forecast member that each posterior one descends from.
        moments: a mean and standard deviation to report, if the filter has better ones than its members'.
        collapsed: true if the filter knows that its update has failed although `ess` does not show it.
        memory: for the next update, in the structure that `init` gave.
        diagnostics: figures to keep for each cycle. They are 0 in cycles without observations.
    """

    members: Float[Array, "samples state"]
    log_likelihood: Float[Array, ""]
    _: dataclasses.KW_ONLY
    ess: Float[Array, ""] | None = None
    log_weights: Float[Array, "members"] | None = None
    moments: tuple[Float[Array, "state"], Float[Array, "state"]] | None = None
    memory: PyTree = None
    ancestors: Int[Array, "samples"] | None = None
    collapsed: Bool[Array, ""] | None = None
    diagnostics: dict[str, Array] = eqx.field(default_factory=dict)
    # For the smoother: the members that `ancestors` point at, if they may not be the forecast's.
    _origins: Float[Array, "members state"] | None = eqx.field(default=None, repr=False)
    # For the smoother too: the members before `constrain`, if there is one.
    _unconstrained: Float[Array, "samples state"] | None = eqx.field(default=None, repr=False)
    # For the doubts.
    _strain: Strain | None = eqx.field(default=None, repr=False)


def strain_of(analysis: Analysis) -> Strain:
    return analysis._strain or Strain.none(analysis.members.dtype)  # noqa: SLF001


class AbstractFilter(eqx.Module):
    """The base class of filters. Only `update` is required.

    Attributes:
        weighted: whether the members carry weights from cycle to cycle.
        resamples: whether each posterior member descends from one forecast member, whose integer leaves it keeps.
        split_axis: what `mesh=` splits over devices, 0 for members or 1 for coordinates.
    """

    weighted: ClassVar[bool] = False
    resamples: ClassVar[bool] = False
    split_axis: ClassVar[int] = 0
    # Whether the update adds noise that no earlier member caused, which a smoother must not trace back.
    _blurs: ClassVar[bool] = False
    # Whether it forms its own Gaussian views of bounds and noise laws. Otherwise it gets one, unless it resamples.
    _makes_views: ClassVar[bool] = False

    @property
    def stratified(self) -> bool:
        """Whether the forecast's noise may be stratified. Otherwise the members' draws are independent."""
        return False

    @property
    def _exact_noise(self) -> bool:
        """Whether the forecast's noise gets exact moments. That would bias a particle filter's likelihood."""
        return False

    @property
    def _runs_the_model(self) -> bool:
        """Whether it makes the forecast in a way of its own."""
        return type(self).advance is not AbstractFilter.advance

    def prepare(self, problem: Problem) -> "AbstractFilter":
        """Raise if the filter cannot serve this problem; else return the filter to run."""
        return self

    def init(self, problem: Problem) -> PyTree:
        """The memory at time 0."""
        return None

    def advance(
        self, step: Step, members: Array, memory: PyTree, key: PRNGKeyArray
    ) -> tuple[Array, Transition, PyTree]:
        """Make the forecast, in every cycle. It returns the members, the transition that made them, and the memory."""
        transition = step.transition(members, step.inputs)
        members = transition.sample(key, self.stratified)
        return with_exact_noise(members, transition) if self._exact_noise else members, transition, memory

    @abc.abstractmethod
    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        """Assimilate one observation, of which at least one component is present."""
