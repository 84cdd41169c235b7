"""Running a model without a filter."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.data.arrays import as_state
from .._base.data.inputs import check_narrowing, prepare_inputs
from .._base.data.states import read_state
from .._base.kernels.devices import entry_point
from .._base.kernels.draws import stream_key
from .._base.labels import Labels
from .._base.layout import Layout
from .._base.manual import See
from .._base.status import Details, Status, first_failure, with_failures
from .._base.tracing.cache import run_step
from .._base.tracing.traced import cast
from .._problem import binding
from .._problem.bounds import inside, with_bounds
from .._problem.dynamics import Dynamics, GaussianDynamics, Transition
from .._problem.labelled import dynamics_in_order, observation_in_order
from .._problem.model import Model, check_dynamics
from .._problem.watching import simulator_of
from . import diagnosis, loop
from .analysis import finite
from .cycle import lone_status
from .free import FreeCycle, bind_drawn, bind_free, free_verdict, run_free
from .halting import awaited, report_run
from .simulators import Vigil, attempt, ledger_for
from .start import in_layout, members_of, read_start
from .state import State, at_time_zero


@entry_point
def simulate(
    model: Model, x0: PyTree, cycles: int, *, key: PRNGKeyArray, inputs: PyTree = None, throw: bool = True
) -> tuple:
    """A true trajectory from `x0` and its observations, (truth, ys). Time 0 is in neither, unless it is observed.

    With `throw=False` a non-finite run raises nothing, and its status comes as a third value.

    Args:
        model: the dynamics and the observation.
        x0: one state, at time 0.
        cycles: the number of cycles to simulate.
        key: a JAX random key, such as `jax.random.key(0)`.
        inputs: as in `assimilate`.
    """
    checks.instance("model", model, Model, "a jensbf.Model")
    cycles, key = checks.count("cycles", cycles), checks.random_key(key)
    x0, labels = read_state("x0", x0, Labels().with_model(model))
    x0, (observation, labels) = (
        as_state("x0", x0, integers=True, land=True),
        observation_in_order(model.observation, labels),
    )
    inputs, layout = prepare_inputs(inputs, cycles, labels)[0], Layout.of_state(x0)
    one_cycle = binding.cycle_template(inputs, layout.dtype, series=True)
    dynamics, layout = bind_free(dynamics_in_order(model.dynamics, labels, x0, 0), layout, one_cycle, key)
    observation = bind_drawn(observation, layout, one_cycle, key)
    if observation is None:
        raise See.SMOOTHING_AND_FORECASTS.bad_type(
            "`simulate` must draw observations: got a Likelihood or PointwiseObservation without `sample=`."
        )
    layout = with_bounds(layout.with_land(x0), model.bounds)
    x0 = inside("x0", x0, layout)
    step = FreeCycle(dynamics, observation, key, layout, b"true", model.observed_at_start)
    outputs, status = run_free(step, at_time_zero(layout.flatten(x0)[None]), cycles, inputs)
    return report_run(status, (outputs["truth"], outputs["ys"], *([] if throw else [status])), throw)


class _Forecast(eqx.Module):
    dynamics: Any
    layout: Layout

    def move(self, ensemble: PyTree, key: PRNGKeyArray, inputs: tuple) -> tuple[Transition, Array]:
        dynamics, inputs = cast((self.dynamics, inputs), self.layout.dtype)
        transition = Transition(dynamics, self.layout.flatten(ensemble), inputs, self.layout)
        return transition, self.layout.cleared(transition.sample(stream_key(key, b"fore")))

    def __call__(self, ensemble: PyTree, key: PRNGKeyArray, inputs: tuple) -> tuple[PyTree, Status, Array]:
        if simulator_of(self.dynamics) is None:
            return self._judged(*self.move(ensemble, key, inputs))
        layout, key = self.layout, stream_key(key, b"fore")
        dynamics, inputs = cast((self.dynamics, inputs), layout.dtype)
        tried = attempt(
            dynamics,
            layout.flatten(ensemble),
            inputs,
            layout,
            key,
            0,
        )
        members = layout.cleared(tried.transition.sample(key))
        vigil, ledger = tried.noted(Vigil.start(len(members), layout), members), ledger_for(dynamics, None, layout)
        moved, status, _ = self._judged(tried.transition, vigil.forecast)
        ledger = ledger and tried.entered(ledger, members, members, None)
        return moved, with_failures(status, ledger, vigil.crash), vigil.forecast

    def _judged(self, transition: Transition, members: Array) -> tuple[PyTree, Status, Array]:
        verdict = free_verdict(first_failure([finite(members)]), transition, members)
        return self.layout.unflatten(members), lone_status(jnp.int32(0), verdict), members


@entry_point
def forecast(
    dynamics: GaussianDynamics | Dynamics,
    ensemble: PyTree,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    throw: bool = True,
) -> PyTree:
    """Move every member through one cycle. `inputs` and `throw` are as in `analyze`.

    Args:
        dynamics: a `GaussianDynamics` or a `Dynamics`.
        ensemble: the members, on the leading axis.
        key: a JAX random key, such as `jax.random.key(0)`.
    """
    check_dynamics(dynamics)
    if isinstance(ensemble, State):
        raise See.SMOOTHING_AND_FORECASTS.bad_type(
            "`ensemble`: got a State, expected members. Pass `state.ensemble`, or use `predict`."
        )
    key, (ensemble, labels) = checks.random_key(key), read_start("ensemble", ensemble, dynamics)
    inputs, (ensemble, layout) = prepare_inputs(inputs, None, labels)[0], members_of("ensemble", ensemble)
    one_cycle = binding.cycle_template(inputs, layout.dtype, series=False)
    dynamics, layout = bind_free(dynamics_in_order(dynamics, labels, ensemble), layout, one_cycle, key)
    layout = layout.with_land(ensemble)
    step = _Forecast(dynamics, layout)
    check_narrowing(inputs, binding.inputs_read(step, inputs), layout.dtype, series=False)
    arguments = (in_layout(ensemble, layout), key, inputs)
    members, status, moved = awaited(run_step, loop.sealed(step, *arguments), *arguments)

    def find() -> Details:
        transition = step.move(*arguments)[0]
        return diagnosis.by_stage(status.code, [diagnosis.of_forecast(transition, moved)], inputs, len(moved))

    status = diagnosis.explain(status, find, layout, inputs)
    if throw and not checks.is_traced(status) and status._replaced is not None and status.ok and status.replaced:
        See.SIMULATORS.warn(
            f"The forecast is {status.message}\nWith `throw=False` you get this status in place of a warning."
        )
    return report_run(status, members if throw else (members, status), throw)
