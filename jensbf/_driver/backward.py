"""A smoother's step from one cycle to the one before. docs/methods/smoothing.md derives each kind.

`link` keeps what the step needs of a cycle of the filter. `back` turns the belief after that cycle into the belief
before it. A belief is (members, log-weights), unless a kind says otherwise.
"""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.kernels.compute import centre, divide, map_blocks, matmul, where_needed
from .._base.kernels.draws import fold_in, stream_key
from .._base.layout import Layout
from .._base.tracing.user_functions import call_for_array
from .._problem.noise import Noise
from ..bridge._frame import frame_of
from ..kalman import _backward
from ..kalman._marginals import Marginals
from ..localization._patches import Reach
from ..localization._predictors import Predictors
from .cycle import Cycle, Record

Belief = tuple[Float[Array, "members state"], Any]
_GROUP, _PAIRS_PER_BLOCK = 512, 2**19
# Going back, a contracting direction magnifies the step's curvature.
_PER_CURVATURE = 1000.0
# It magnifies a filter's own noise too, unless the regression counts this much of the variance as unexplained.
_BLURRED_SHARE = 0.4


class Regression(eqx.Module):
    """The ensemble smoother. `nearby` lists the coordinates near each, if the filter is localized.

    `blurred` says that the filter adds noise of its own, which no earlier member caused.
    """

    nearby: Predictors | None
    blurred: bool = eqx.field(static=True)

    def start(self, members: Array, log_weights: Array | None) -> Belief:
        return members, None

    def link(self, cycle: Cycle, record: Record) -> dict:
        maps, given, bounds = None, record.previous, cycle.analyzer.layout.bounds
        if bounds is not None:
            maps = Marginals.near(record.previous, bounds), Marginals.near(record.forecast, bounds)
            record = dataclasses.replace(
                record, previous=maps[0].scores(given), forecast=maps[1].scores(record.forecast)
            )
        targets, (mean, anomalies) = centre(record.previous)[1], centre(record.forecast)
        scale = jnp.sqrt((anomalies**2).mean(0))
        unit = divide(anomalies, scale[None])
        gain: Any
        least = _BLURRED_SHARE * self.blurred
        if self.nearby is None:
            gain = _backward.gain(unit, targets, _most_missed(record), least)
        else:

            def local(targets: Array, nearby: Array, reach: Reach) -> Array:
                root = jnp.sqrt(reach.taper)
                return (root * _backward.gain_each(root.mT * nearby, targets[:, 0], least))[:, None]

            gain = (
                self.nearby.map(local, targets.T, unit.T, record.half_width),
                _global_gain(self.nearby, unit, targets),
            )
        return {
            "previous": given,
            "maps": maps and (*maps, record.cycle),
            "fitted": self._apply(gain, unit),
            "gain": gain,
            "mean": mean,
            "scale": scale,
        }

    def _apply(self, gain: Any, unit: Array) -> Array:
        if self.nearby is None:
            return matmul(matmul(unit, gain[0]), gain[1])
        # The taper is a part of the gain, so any width will do.
        fitted = self.nearby.map(lambda own, near, _: matmul(own, near[:, None]), gain[0], unit.T, jnp.ones(())).T
        return fitted if gain[1] is None else fitted.at[:, self.nearby.global_coordinates].set(matmul(unit, gain[1]))

    def back(self, cycle: Cycle, link: dict, belief: Belief) -> tuple[Belief, Array]:
        previous, later, maps = link["previous"], belief[0], link["maps"]
        mean, anomalies = centre(previous if maps is None else maps[0].scores(previous))
        later = later if maps is None else maps[1].scores(later)
        smoothed = self._apply(link["gain"], divide(later - link["mean"][None], link["scale"][None]))
        members = mean[None] + _backward.corrected(anomalies, link["fitted"], smoothed)
        if maps is not None:
            members = maps[0].restored(previous, members, fold_in(stream_key(cycle.key, b"back"), maps[2]))
        return (members, None), jnp.asarray(len(members), members.dtype)


def _global_gain(nearby: Predictors, unit: Array, targets: Array) -> Float[Array, "state globals"] | None:
    """Global leaves are regressed on their next values, and on the whole field's answer to each."""
    columns = nearby.global_coordinates
    if not len(columns):
        return None
    answers = matmul(unit.T, targets[:, columns]).at[columns].set(0)
    sums = jnp.hstack([jnp.zeros_like(answers).at[columns, np.arange(len(columns))].set(1), answers])
    sums = divide(sums, jnp.sqrt((matmul(unit, sums) ** 2).mean(0, keepdims=True)))
    return matmul(sums, matmul(*_backward.gain(matmul(unit, sums), targets[:, columns], 0.0)))


def _most_missed(record: Record) -> Array | float:
    """Only the step's curvature is amplified going back. Its noise is not, so a linear step needs no damping."""
    size, dimension = record.previous.shape
    if record.centres is None or size <= 2 * (dimension + 1):
        return 1.0
    anomalies = centre(record.centres)[1]
    curved = anomalies - frame_of(record.previous).projection(anomalies)
    return jnp.minimum(_PER_CURVATURE * divide((curved**2).sum(0), (anomalies**2).sum(0)).max(), 1)


class Reweighting(eqx.Module):
    """Hand each member's weight to its ancestor, or share it among all who could have been, given a density."""

    def start(self, members: Array, log_weights: Array | None) -> Belief:
        return members, jnp.zeros(len(members), members.dtype) if log_weights is None else log_weights

    def link(self, cycle: Cycle, record: Record) -> dict:
        return {
            "previous": record.previous,
            "log_weights": record.previous_log_weights,
            "centres": record.centres,
            "ancestors": record.ancestors,
            "inputs": record.inputs,
        }

    def back(self, cycle: Cycle, link: dict, belief: Belief) -> tuple[Belief, Array]:
        (members, log_weights), ancestors, previous = belief, link["ancestors"], link["previous"]
        zeros = jnp.zeros(len(members), members.dtype)
        inherited = zeros.at[ancestors].add(jax.nn.softmax(zeros if log_weights is None else log_weights))
        prior = zeros if link["log_weights"] is None else link["log_weights"]
        children = previous.at[ancestors].set(members)
        dynamics, layout, shares = cycle.dynamics, cycle.analyzer.layout, inherited
        if link["centres"] is not None:
            noise = Noise.resolve(dynamics.std, dynamics.cov, layout, link["inputs"], zero_allowed=True)

            def shared() -> Array:
                moved, centres = (noise.whiten(each - link["centres"][:1]) for each in (children, link["centres"]))
                kept = jnp.where(is_clipped(children, layout), inherited, 0)
                return kept + _share(_gaussian_kernel, inherited - kept, prior, moved, centres, 1)

            shares = where_needed(noise.has_density, shared, inherited)
        elif dynamics.log_prob is not None:
            shares = _share(
                jax.vmap(jax.vmap(own_density(dynamics.log_prob, layout, link["inputs"]), (None, 0)), (0, None)),
                inherited,
                prior,
                children,
                previous,
                layout.size,
            )
        return (previous, jnp.log(shares)), distinct_size(previous, shares)


class BlockAncestry(eqx.Module):
    """Each block follows its own ancestors. Its belief is (members, the filter's member for each member and block)."""

    blocks: int = eqx.field(static=True)

    def start(self, members: Array, log_weights: Array | None) -> Belief:
        return members, jax.lax.broadcasted_iota(jnp.int32, (len(members), self.blocks), 0)

    def link(self, cycle: Cycle, record: Record) -> dict:
        return {"previous": record.previous, "ancestors": record.ancestors}

    def back(self, cycle: Cycle, link: dict, belief: Belief) -> tuple[Belief, Array]:
        lines, previous = jnp.take_along_axis(link["ancestors"], belief[1], 0), link["previous"]
        members = jnp.take_along_axis(previous, lines[:, cycle.analyzer.filter.state_blocks], 0)  # type: ignore[attr-defined]
        copies = jax.vmap(lambda own: jnp.zeros(len(own), previous.dtype).at[own].add(1), 1)(lines)
        return (members, lines), float(len(lines)) ** 2 / (copies**2).sum(1).max()


def is_clipped(children: Array, layout: Layout) -> Array:
    """Gaussian noise has no density on a bound, so such a child keeps its own parent."""
    return jnp.zeros(len(children), bool) if layout.bounds is None else layout.on_bounds(children).any(1)


def distinct_size(members: Array, shares: Array) -> Array:
    """The effective number of members, with copies counted once. Resampling leaves copies next to each other."""
    lines = jnp.cumsum(
        jnp.concatenate([jnp.zeros(1, jnp.int32), (members[1:] != members[:-1]).any(1).astype(jnp.int32)])
    )
    # Whole numbers repeat by their nature, not for lack of members.
    lines = jnp.where((members == jnp.round(members)).all(), jnp.arange(len(members), dtype=jnp.int32), lines)
    merged = jnp.zeros_like(shares).at[lines].add(shares)
    return merged.sum() ** 2 / (merged**2).sum()


def _gaussian_kernel(children: Array, parents: Array) -> Array:
    if parents.shape[1] <= 4:
        return -0.5 * functools.reduce(
            jnp.add, [(children[:, k, None] - parents[None, :, k]) ** 2 for k in range(parents.shape[1])]
        )
    return -0.5 * ((children[:, None] - parents[None]) ** 2).sum(2)


def own_density(log_prob: Any, layout: Layout, inputs: tuple) -> Any:
    """The user's transition density, between two flat states."""

    def pair(child: Array, parent: Array) -> Array:
        states = layout.unflatten(child), layout.unflatten(parent)
        return call_for_array("log_prob", log_prob, (), *states, inputs=inputs).astype(layout.dtype)

    return pair


def _share(kernel: Any, inherited: Array, prior: Array, children: Array, parents: Array, width: int) -> Array:
    """Backward weights within interleaved groups, each of which holds every child with its own parent.

    That is a valid draw of a parent at any group size, so the cost is linear in the members.
    """
    size = len(parents)
    groups = math.ceil(size / _GROUP)
    rows = math.ceil(size / groups)

    def dealt(values: Array, fill: float) -> Array:
        padded = jnp.pad(values, [(0, groups * rows - size)] + [(0, 0)] * (values.ndim - 1), constant_values=fill)
        return padded.reshape(rows, groups, *values.shape[1:]).swapaxes(0, 1)

    def within(inherited: Array, prior: Array, children: Array, parents: Array) -> Array:
        logits = jnp.where(jnp.isneginf(prior)[None], -jnp.inf, kernel(children, parents) + prior[None])
        top = logits.max(1, keepdims=True)
        # A blurred or constrained child may be out of every parent's reach. It keeps its ancestor.
        reached = (inherited > 0) & ~jnp.isneginf(top[:, 0])
        odds = jnp.where(reached[:, None], jnp.exp(logits - top), 0)
        return matmul(divide(inherited, odds.sum(1)), odds) + jnp.where(reached, 0, inherited)

    parts = (dealt(inherited, 0), dealt(prior, -jnp.inf), dealt(children, 0), dealt(parents, 0))
    shares = map_blocks(lambda block: jax.vmap(within)(*block), parts, _PAIRS_PER_BLOCK, rows**2 * width)
    return shares.swapaxes(0, 1).ravel()[:size]
