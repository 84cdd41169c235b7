"""Taking a likelihood in as many bridges as it needs, each shaped by the weighted covariance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ... import weights
from ..._base.kernels.compute import matmul, where_needed
from ..._base.kernels.draws import fold_in, split
from ..._base.layout import Layout
from ...bridge._diffusion import Diffusion, fewest_distinct, needed_diffusion
from ...bridge._frame import frame_of
from ...bridge._point import PointBridge
from ._support import Walls

# Then the rest of the likelihood is taken at once, and the effective size shows what that cost.
_MOST_ATTEMPTS = 120
# How far a bridge may move the mean log-likelihood, beyond its sampling noise.
_HARM = 0.05
# The variance that all stages together may add. With few members it would grow faster than they can narrow it.
_MOST_ADDED = 1.0


class Sample(NamedTuple):
    """Equally weighted members, their log-likelihoods, and the forecast member that each descends from."""

    members: Float[Array, "members state"]
    log_likelihood: Float[Array, "members"]
    ancestors: Int[Array, "members"]

    def rows(self, indices: Int[Array, "members"]) -> "Sample":
        return Sample(*(each[indices] for each in self))


class Staged(NamedTuple):
    """Where some stages have led.

    Attributes:
        remaining: the power of the likelihood that is still to be taken.
        noise: the sampling variance so far, in units of that of independent members.
        kinship: the size of the families that blur has not parted.
        blur: the share of the variance that has been drawn afresh.
        added: the share that it has gained.
    """

    sample: Sample
    remaining: Float[Array, ""]
    log_evidence: Float[Array, ""]
    noise: Float[Array, ""]
    kinship: Float[Array, ""]
    blur: Float[Array, ""]
    added: Float[Array, ""]
    stages: Int[Array, ""]


class _Plan(NamedTuple):
    """For the next attempt at a stage: the effective size to keep, and a factor on its blur."""

    ess: Float[Array, ""]
    caution: Float[Array, ""]
    attempts: Int[Array, ""]


def least_ess(members: Float[Array, "members state"]) -> Float[Array, ""]:
    """The least effective size that a stage may leave."""
    size, dimension = members.shape
    return jnp.minimum(fewest_distinct(size, dimension), size / 2).astype(members.dtype)


class Stages(NamedTuple):
    """One analysis.

    Attributes:
        log_likelihood: of any members.
        held: the coordinates that are only copied.
        has_dynamics: whether a forecast follows, whose noise may part the copies.
    """

    bridge: PointBridge
    log_likelihood: Callable[[Array], Array]
    walls: Walls
    held: Bool[Array, "state"]
    has_dynamics: bool
    mesh: Mesh | None
    layout: Layout

    def run(self, sample: Sample, log_ratio: Float[Array, "members"] | None, key: PRNGKeyArray) -> Staged:
        """`log_ratio` is a proposal's. It is unknown at moved members, so unless it is 0 there is one stage."""
        zero, one = (jnp.full((), value, sample.members.dtype) for value in (0, 1))
        ess = one * len(sample.members) / 2
        if log_ratio is not None:
            ess = jnp.where((log_ratio != 0).any(), 0, ess)
        return jax.lax.while_loop(
            lambda carry: carry[0].remaining > 0,
            lambda carry: self._attempt(*carry, log_ratio, key),
            (Staged(sample, one, zero, one, one, zero, zero, jnp.int32(0)), _Plan(ess, one, jnp.int32(0))),
        )[0]

    def _attempt(self, now: Staged, plan: _Plan, log_ratio: Array | None, key: PRNGKeyArray) -> tuple[Staged, _Plan]:
        """One more stage, or else a better plan for it."""
        members, index_key, bridge_key = now.sample.members, *split(fold_in(key, now.stages))
        size, rest, patient = len(members), now.remaining * now.sample.log_likelihood, plan.attempts < _MOST_ATTEMPTS
        share = weights.tempering_power(rest, jnp.where(patient, plan.ess, 0))
        last = ~(share < 1) | ~patient
        remaining = jnp.where(last, 0, now.remaining * (1 - share))
        log_weights = share * rest if log_ratio is None else share * rest + log_ratio
        ess = weights.effective_size(log_weights)

        parents = weights.systematic(log_weights, size, key=index_key)
        frame = frame_of(members, log_weights, self.held)
        only_stage = last & (now.stages == 0)
        bounded = self.walls.bounded & ~self.held
        diffusion = needed_diffusion(frame, parents, ess, bounded, self.has_dynamics, only_stage, plan.caution)
        diffusion = diffusion._replace(added=jnp.minimum(diffusion.added, _MOST_ADDED - now.added))
        # Several stages may have to travel across 0. One only parts copies, and has no need to.
        walls = self.walls.keeping_signs(members, only_stage)
        # Short stages pay only where blur may renew the members between them.
        too_short = ~last & (plan.ess > least_ess(members)) & (diffusion.likeness * plan.caution < 1)
        copies = now.sample.rows(parents)
        sample, renewed = where_needed(
            (diffusion.blur.max() > 0) & ~too_short,
            lambda: self._bridged(copies, diffusion, walls, bridge_key),
            (copies, jnp.zeros_like(ess)),
        )
        harm = _harm(now.sample, log_weights, copies, sample, 1 - remaining, diffusion.added.max())
        harmful = (harm > 1) & (renewed > 0)

        kinship = now.kinship * size / ess
        done = Staged(
            sample,
            remaining,
            now.log_evidence + jax.nn.logsumexp(log_weights) - math.log(size),
            now.noise + kinship - 1,
            1 + (kinship - 1) * (1 - renewed),
            now.blur + (1 - now.blur) * renewed,
            now.added + diffusion.added.max(),
            now.stages + 1,
        )
        caution = plan.caution * jnp.where(harmful, jnp.clip(0.5 / harm, 0.01, 0.5), jnp.where(too_short, 1, 4))
        next_ess = jnp.where(too_short, least_ess(members), jnp.where(harmful, plan.ess, size / 2))
        return (
            jax.tree.map(lambda old, new: jnp.where(too_short | harmful, old, new), now, done),
            _Plan(next_ess, jnp.minimum(caution, 1), plan.attempts + 1),
        )

    def _bridged(
        self, copies: Sample, diffusion: Diffusion, walls: Walls, key: PRNGKeyArray
    ) -> tuple[Sample, Float[Array, ""]]:
        """The bridge's samples, and the share of their variance that is new."""
        shift, sources = self.bridge.redraw(diffusion, key, self.mesh)
        copies = copies if sources is None else copies.rows(sources)
        # A member stays a copy where the model might not take it, or the likelihood does not.
        moved = copies.members + shift
        if self.layout.bounds is not None:
            moved = jnp.where(self.layout.on_bounds(copies.members), copies.members, moved)
        inside = walls.hold(moved)
        found = self.log_likelihood(jnp.where(inside[:, None], moved, copies.members))
        kept = inside & jnp.isfinite(found)
        sample = copies._replace(
            members=jnp.where(kept[:, None], moved, copies.members),
            log_likelihood=jnp.where(kept, found, copies.log_likelihood),
        )
        return sample, kept.astype(shift.dtype).mean() * diffusion.mean_blur


def _harm(before: Sample, log_weights: Array, copies: Sample, after: Sample, power: Array, added: Array) -> Array:
    """How far a bridge moved the mean of the log-likelihood taken so far, where 1 is all that is allowed.

    The mean of a quadratic depends on two moments alone, so a linear h with Gaussian noise is never harmed.
    """
    shares, spread = jax.nn.softmax(log_weights), power * copies.log_likelihood.std()
    change = matmul(shares, jnp.where(shares > 0, after.log_likelihood.mean() - before.log_likelihood, 0))
    return power * jnp.abs(change) / (_HARM + 3 * spread / math.sqrt(len(shares)) + 2 * added * spread**2)
