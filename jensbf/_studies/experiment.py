"""Twin experiments: a model, and how to draw a truth and an initial ensemble for it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.data.arrays import as_state
from .._base.data.inputs import check_cycle_axis, prepare_inputs, read_inputs
from .._base.data.states import read_state
from .._base.kernels.draws import normal
from .._base.labels import Labels
from .._base.layout import Layout
from .._base.manual import See
from .._base.status import DivergenceError
from .._base.tracing.cache import compiled, fresh_jit
from .._base.tracing.traced import cast
from .._driver.free import bind_free
from .._driver.simulate import simulate
from .._problem.binding import cycle_template, with_fields
from .._problem.bounds import with_bounds
from .._problem.dynamics import Transition
from .._problem.labelled import dynamics_in_order, observation_in_order
from .._problem.model import Model
from .._problem.noise import scale_setting


class Experiment(eqx.Module):
    """A twin experiment.

    The truth and the members at time 0 are independent Gaussian draws around `x0`, of standard deviation `spread`.
    With `spin_up`, each trial first perturbs `x0` in the same way and runs it for that many cycles.

    Args:
        model: what the filters are given.
        x0: one state.
        cycles: in a trial, counting the `burn_in` ones that are not scored.
        members: the ensemble size, unless a filter brings its own.
        spread: the standard deviation of the initial draws: a number, or a PyTree like the state.
        burn_in: the number of first cycles that are not scored.
        spin_up: the number of cycles that the truth runs before time 0.
        centre: draw the members around this state instead, so that they start knowing nothing of the truth.
        truth_model: what makes the truth and its observations, if not `model`.
        inputs: as in `assimilate`. The spin-up repeats the first cycle's.
        spacing: if given, they know only the climate. They are states of another free run with the same spin-up, this
            many cycles apart, and the truth starts where its spin-up ends.
    """

    model: Model
    x0: PyTree
    cycles: int = eqx.field(static=True)
    members: int = eqx.field(static=True)
    spread: PyTree
    burn_in: int = eqx.field(static=True)
    spin_up: int = eqx.field(static=True)
    centre: PyTree
    truth_model: Model | None
    inputs: PyTree
    spacing: int | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        x0: PyTree,
        *,
        cycles: int,
        members: int,
        spread: Any = 1.0,
        burn_in: int = 0,
        spin_up: int = 0,
        centre: PyTree = None,
        truth_model: Model | None = None,
        inputs: PyTree = None,
        spacing: int | None = None,
    ):
        checks.instance("model", model, Model, "a jensbf.Model")
        checks.instance("truth_model", truth_model, (Model, type(None)), "a jensbf.Model")
        x0, labels = read_state("x0", x0, Labels().with_model(model, truth_model))
        self.x0 = as_state("x0", x0, integers=True, land=True)
        self.model = _in_order(model, labels, x0)
        self.truth_model = None if truth_model is None else _in_order(truth_model, labels, x0)
        spread, centre = (
            each if each is None or callable(each) else read_state(name, each, labels)[0]
            for name, each in (("spread", spread), ("centre", centre))
        )
        self.cycles, self.members = checks.count("cycles", cycles), checks.count("members", members, 2)
        self.burn_in, self.spin_up = (
            checks.count("burn_in", burn_in, 0),
            checks.count("spin_up", spin_up, 0),
        )
        if self.burn_in >= self.cycles:
            raise See.SWEEPS_AND_TUNING.bad_value(f"`burn_in`: got {burn_in}, expected fewer than the {cycles} cycles.")
        self.spread = scale_setting("spread", spread, zero_allowed=True)
        self.centre = None if centre is None else as_state("centre", centre, land=True)
        self.spacing = None if spacing is None else checks.count("spacing", spacing)
        if spacing is not None and centre is not None:
            raise See.SWEEPS_AND_TUNING.bad_value(
                "Got both `centre=` and `spacing=`, expected at most one way to draw the members."
            )
        self.inputs = read_inputs(inputs, labels, series=True)[0]
        check_cycle_axis(self.inputs, self.cycles)

    def draw(self, key: PRNGKeyArray, *, members: int | None = None) -> tuple[PyTree, Array, PyTree]:
        """One trial: (truth, ys, ensemble). The truth and ys do not depend on `members`."""
        members = self.members if members is None else checks.count("members", members, 2)
        start_key, truth_key = jax.random.split(checks.random_key(key))
        first = jax.tree.map(lambda leaf: leaf[0], prepare_inputs(self.inputs, self.cycles, Labels())[0])
        layout = with_bounds(self._layout(first, start_key).with_land(self.x0), (self.truth_model or self.model).bounds)
        start, ensemble_key, background = _start(with_fields(self, inputs=None), first, layout, start_key)
        truth, ys = simulate(self.truth_model or self.model, start, self.cycles, key=truth_key, inputs=self.inputs)
        layout = with_bounds(layout, self.model.bounds)
        if self.spacing is None:
            return truth, ys, _around(background, self.spread, layout, members, ensemble_key)
        ensemble, finite = _from_climate(with_fields(self, inputs=None), first, layout, members, ensemble_key)
        if not checks.is_traced(finite) and not finite.all():
            raise DivergenceError(
                See.SWEEPS_AND_TUNING.message(
                    f"The free run that gives the members turned non-finite by member {finite.argmin()}, with "
                    f"`spacing={self.spacing}`. The model must stay bounded that long; or use `spread=` alone."
                )
            )
        return truth, ys, ensemble

    def _layout(self, inputs: tuple, key: PRNGKeyArray) -> Layout:
        """A leaf of `x0` stays an integer if it has no spread and the dynamics keep it one."""
        layout = Layout.of_state(self.x0)
        if not layout.has_integers or checks.is_traced(self.spread):
            return layout.real
        layout = layout.keeping(layout.zero_leaves("spread", self.spread))
        return bind_free(self.model.dynamics, layout, cycle_template(inputs, layout.dtype, series=False), key)[1]


def _in_order(model: Model, labels: Labels, x0: PyTree) -> Model:
    """The trials' states are plain arrays, so the model's labelled noise is matched to `x0` here."""
    observation = observation_in_order(model.observation, labels)[0]
    return with_fields(model, dynamics=dynamics_in_order(model.dynamics, labels, x0, 0), observation=observation)


@compiled
def _around(centre: Array, spread: PyTree, layout: Layout, members: int, key: PRNGKeyArray) -> PyTree:
    noise = normal(key, (members, layout.size), layout.dtype)
    return layout.unflatten(centre[None] + layout.per_coordinate("spread", spread)[None] * noise)


@fresh_jit
def _start(
    experiment: Experiment, inputs: tuple, layout: Layout, key: PRNGKeyArray
) -> tuple[PyTree, PRNGKeyArray, Array]:
    """The truth at time 0, and the key and the flat centre for the members."""
    experiment, inputs = cast((experiment, inputs), layout.dtype)
    first_key, spin_key, truth_key, ensemble_key = jax.random.split(key, 4)
    background = layout.flatten(experiment.x0)
    if experiment.spin_up or experiment.spacing:
        perturbed = layout.flatten(_around(background, experiment.spread, layout, 1, first_key))
        background = _free_run(experiment, perturbed, inputs, layout, experiment.spin_up, spin_key)[0]
    spread = 0.0 if experiment.spacing else experiment.spread
    truth = jax.tree.map(lambda leaf: jnp.squeeze(leaf, 0), _around(background, spread, layout, 1, truth_key))
    return (
        truth,
        ensemble_key,
        background if experiment.centre is None else layout.per_coordinate("centre", experiment.centre),
    )


def _free_run(experiment: Experiment, x: Array, inputs: tuple, layout: Layout, cycles: int, key: PRNGKeyArray) -> Array:
    dynamics = (experiment.truth_model or experiment.model).dynamics
    return jax.lax.scan(
        lambda x, key: (layout.within(Transition(dynamics, x, inputs, layout).sample(key)), None),
        x,
        jax.random.split(key, cycles),
    )[0]


@fresh_jit
def _from_climate(
    experiment: Experiment, inputs: tuple, layout: Layout, members: int, key: PRNGKeyArray
) -> tuple[PyTree, Array]:
    """The members, and whether each is finite."""
    experiment, inputs = cast((experiment, inputs), layout.dtype)
    first_key, spin_key, run_key = jax.random.split(key, 3)
    perturbed = layout.flatten(_around(layout.flatten(experiment.x0), experiment.spread, layout, 1, first_key))

    def following(x: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        assert experiment.spacing is not None
        x = _free_run(experiment, x, inputs, layout, experiment.spacing, key)
        return x, x[0]

    start = _free_run(experiment, perturbed, inputs, layout, experiment.spin_up, spin_key)
    rows = jax.lax.scan(following, start, jax.random.split(run_key, members))[1]
    return layout.unflatten(rows), jnp.isfinite(rows).all(1)
