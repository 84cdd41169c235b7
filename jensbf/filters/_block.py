"""The block particle filter (Rebeschini and van Handel 2015)."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import weights
from .._base.data.checks import is_traced
from .._base.doubts import Strain
from .._base.kernels.compute import centre, divide, matmul
from .._base.kernels.draws import one_uniform, split
from .._base.labels import axes_of
from .._base.manual import See
from .._problem.binding import with_fields
from .._problem.evidence import Evidence
from .._problem.observations import Likelihood, require_predictions
from .._problem.problem import Problem
from ._base import AbstractFilter, Analysis, Forecast

_PROBES, _CHANCE, _OUTLYING, _GROSS = 16, 6.0, 3.0, 0.5


class BlockParticleFilter(AbstractFilter):
    """For many weakly coupled units: each block of the state is weighed and resampled by its own readings.

    Integer states stay integers. The log-likelihood is the sum of the blocks', and `ess` is the least of theirs.
    `result.diagnostics["weakest"]` has that block's place among the sorted labels.
    By default the first axis of every leaf and of y runs over the blocks.

    Args:
        state_blocks: a label for each entry of that axis, which groups them; or for each coordinate of the flattened
            state; or a PyTree like the state, with labels for each leaf's first axis or for all of it.
        obs_blocks: likewise for y. By default y's first axis has the labels of the state's.
    """

    resamples: ClassVar[bool] = True

    state_blocks: Any
    obs_blocks: Any
    _count: int = eqx.field(static=True, default=0)

    def __init__(self, state_blocks: Any = None, obs_blocks: Any = None):
        if state_blocks is None and obs_blocks is not None:
            raise See.FILTERS.bad_value("Got `obs_blocks` alone, expected `state_blocks` too.")
        given = (state_blocks, obs_blocks)
        leaves, structure = jax.tree.flatten(
            given, is_leaf=lambda node: isinstance(node, list) or hasattr(node, "shape")
        )
        if is_traced(leaves):
            raise See.TRACING.bad_type("The blocks fix a shape: got traced labels, expected concrete ones.")
        if any(axis.index is not None and not axis.is_row_numbers for leaf in leaves for axis in axes_of(leaf) or ()):
            raise See.FILTERS.bad_type(
                "The blocks are not matched by label: got labelled values, expected a plain array in order."
            )
        labels = [np.asarray(leaf) for leaf in leaves]
        known = np.unique(np.concatenate([each.ravel() for each in labels] or [np.zeros(0)]))
        numbers = [np.searchsorted(known, each).astype(np.int32) for each in labels]
        self.state_blocks, self.obs_blocks = jax.tree.unflatten(structure, numbers)
        self._count = len(known)

    def prepare(self, problem: Problem) -> "BlockParticleFilter":
        if not isinstance(problem.observation, Likelihood):
            require_predictions(problem.observation, "BlockParticleFilter", independent=True)
        elif not problem.observation.per_component:
            raise See.FILTERS.bad_type(
                "BlockParticleFilter needs each block's own likelihood: got a Likelihood of all of y, expected one "
                "with `per_component=True`, or a PointwiseObservation."
            )
        shapes, state, count = problem.state_shapes, self.state_blocks, self._count
        if state is None:
            count = (shapes[0] or (1,))[0]
            state = np.arange(count, dtype=np.int32)
        obs = state if self.obs_blocks is None else self.obs_blocks
        if not hasattr(obs, "shape"):
            raise See.FILTERS.bad_value(
                "`obs_blocks`: got None, expected labels for y, since the state's are given by leaf."
            )
        by_leaf = not hasattr(state, "shape")
        if by_leaf and jax.tree.structure(state) != problem.state_structure:
            raise See.FILTERS.bad_value(
                f"`state_blocks`: got {jax.tree.structure(state)}, expected {problem.state_structure}."
            )
        if by_leaf or state.shape != (problem.state_size,):
            labels = jax.tree.leaves(state) if by_leaf else [state] * len(shapes)
            xp = jnp if is_traced(labels) else np
            state = xp.concatenate([_spread("a leaf of the state", *pair) for pair in zip(labels, shapes, strict=True)])
        obs = _spread("y", obs, problem.obs_shape)
        if not is_traced((state, obs)) and not np.isin(obs, state).all():
            raise See.FILTERS.bad_value(
                "`obs_blocks`: got a label that `state_blocks` lacks, so that reading would move nothing."
            )
        return with_fields(self, state_blocks=state, obs_blocks=obs, _count=count)

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        members, predicted, size = forecast.members, forecast.predicted, len(forecast.members)
        terms = evidence.own_terms(members) if predicted is None else evidence.log_densities(predicted)
        log_weights = jax.ops.segment_sum(terms.T, self.obs_blocks, self._count)
        shares, keys = jax.nn.softmax(log_weights), split(key, self._count + 1)
        ancestors = jax.vmap(lambda own, key: weights.systematic(own, size, key=key))(log_weights, keys[1:]).T
        (mean, anomalies), own = centre(members), shares[self.state_blocks].T
        shift, sizes = (own * anomalies).sum(0), weights.effective_size(log_weights)
        std = jnp.sqrt((own * (anomalies - shift[None]) ** 2).sum(0) * (size / (size - 1)))
        return Analysis(
            jnp.take_along_axis(members, ancestors[:, self.state_blocks], 0, mode="clip"),
            (jax.nn.logsumexp(log_weights, 1) - float(np.log(size))).sum(),
            ess=sizes.min(),
            moments=(mean + shift, std),
            ancestors=ancestors,
            diagnostics={"weakest": sizes.argmin().astype(jnp.int32)},
            _strain=Strain.none(members.dtype)._replace(stray=self._neglected(anomalies, shares, keys[0])),
        )

    def _neglected(self, anomalies: Array, shares: Float[Array, "blocks members"], key: PRNGKeyArray) -> Array:
        """How far, squared and in spreads, other blocks' weights would move a coordinate: the worst of a few."""
        size, dimension = anomalies.shape
        spaced = jnp.arange(_PROBES, dtype=shares.dtype) + one_uniform(key, shares.dtype)
        places = (dimension / _PROBES * spaced).astype(jnp.int32) % dimension
        probes = anomalies[:, places]
        probes = centre(jnp.clip(divide(probes, probes.std(0, keepdims=True)), -_OUTLYING, _OUTLYING))[1]
        shifts, chance = matmul(shares, probes) ** 2, ((shares - 1 / size) ** 2).sum(1, keepdims=True)
        other = jnp.arange(self._count, dtype=jnp.int32)[:, None] != jnp.asarray(self.state_blocks)[places][None]
        worst = jnp.where(other & (shifts > _CHANCE**2 * chance), shifts, 0).sum(0).max()
        return jnp.where(worst > _GROSS, jnp.inf, worst)


def _spread(what: str, labels: Any, shape: tuple[int, ...]) -> Int[Array, "size"]:
    """Over all the entries of an array of this shape."""
    size = int(np.prod(shape))
    if labels.shape in (shape, (size,), shape[:1], ()):
        return labels.ravel().repeat(size // labels.size)
    raise See.FILTERS.bad_value(
        f"BlockParticleFilter: got {what} of shape {shape}, expected {len(labels)} entries on its first axis. "
        "For another arrangement, give `state_blocks` and `obs_blocks`."
    )
