"""Proposals that move the forecast toward the observation (the paper's EnSBF-I)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.data import checks
from .._base.kernels import linalg
from .._base.kernels.compute import matmul
from .._base.kernels.draws import normal, stream_key
from .._base.manual import See
from .._base.tracing.user_functions import call_for_array, call_for_state
from .._problem.dynamics import Transition
from .._problem.evidence import Evidence
from ._sited import as_gaussian

_SECANT_MEMBERS = 8
Proposed = tuple[Float[Array, "members state"], Float[Array, "members"]]


class Proposal(eqx.Module):
    """A proposal of your own. Missing components of y reach both functions as NaN.

    Args:
        sample: `sample(x, y, key) -> x_new`, from one member of the previous analysis.
        log_prob: `log_prob(x_new, x, y) -> scalar`, its normalised density.
    """

    sample: Callable
    log_prob: Callable

    def __init__(self, sample: Callable, log_prob: Callable):
        self.sample = checks.function("sample", sample)
        self.log_prob = checks.function("log_prob", log_prob)


class OptimalProposal(eqx.Module):
    """p(x_new | x, y) for Gaussian noise and a linear h.

    Any other h is replaced by its secant over one standard deviation of the model noise, averaged over a few
    members. The weights use the true h, so that choice costs efficiency and never correctness.
    """


def propose(
    proposal: Proposal | OptimalProposal, transition: Transition, evidence: Evidence, key: PRNGKeyArray
) -> Proposed:
    """New members, and the log-ratio of the transition's density to the proposal's at each."""
    if isinstance(proposal, Proposal):
        if transition.layout.bounds is not None and transition.noise is not None:
            raise See.FILTERS.bad_type(
                "A Proposal's weights need the transition density, and Gaussian noise that is clipped to `bounds` has "
                'none. Use proposal="optimal", or `Dynamics(sample, log_prob=...)`.'
            )
        members, log_ratio = _own(proposal, transition, evidence, key)
        if transition.layout.bounds is not None:
            log_ratio = jnp.where((transition.layout.within(members) != members).any(1), -jnp.inf, log_ratio)
        if transition.moving is None:
            return members, log_ratio
        return jnp.where(transition.moving, members, transition.previous), jnp.where(transition.moving, log_ratio, 0)
    return _optimal(transition, evidence, key)


def _own(proposal: Proposal, transition: Transition, evidence: Evidence, key: PRNGKeyArray) -> Proposed:
    layout, inputs, y = transition.layout, transition.inputs, evidence.as_given

    def move(x: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        new = call_for_state("sample", proposal.sample, layout, x, y, key, inputs=inputs)
        return new, call_for_array("log_prob", proposal.log_prob, (), layout.unflatten(new), x, y, inputs=inputs)

    keys = jax.random.split(key, len(transition.previous))
    members, log_proposal = jax.vmap(move)(layout.unflatten(transition.previous), keys)
    return members, transition.log_prob(members) - log_proposal.astype(members.dtype)


def _optimal(transition: Transition, evidence: Evidence, key: PRNGKeyArray) -> Proposed:
    centres, noise = transition.centres, transition.noise
    if noise is not None and noise.fields:
        raise See.FILTERS.bad_type(
            "The optimal proposal needs a noise covariance: got a random field, expected `std=` or `cov=`."
        )
    if centres is None or noise is None:
        raise See.FILTERS.bad_type(
            "The optimal proposal needs Gaussian model noise: got Dynamics, expected GaussianDynamics. "
            "Give a Proposal of your own."
        )
    if evidence.law is not None:
        evidence = as_gaussian(evidence, evidence.predict(transition.sample(stream_key(key, b"site"))))
    identity = jnp.eye(centres.shape[1], dtype=centres.dtype)
    axes = noise.colour(identity)
    probes = centres[:: -(-len(centres) // _SECANT_MEMBERS)]
    secants = jax.vmap(lambda x: evidence.predict(x[None] + axes) - evidence.predict(x[None] - axes))(probes)
    slope = evidence.whiten(secants.mean(0) / 2)

    # In units of the model noise the precision is I + slope slopeᵀ. QR finds its root without squaring.
    root = linalg.qr_triangle(jnp.concatenate([identity, slope.T]))
    residuals = evidence.whiten(evidence.y[None] - evidence.predict(centres))
    white = normal(key, centres.shape, centres.dtype)
    pull = linalg.solve_lower(root.T, matmul(slope, residuals.T))
    kicks = linalg.solve_upper(root, pull + white.T).T
    log_ratio = 0.5 * (white**2 - kicks**2).sum(1) - jnp.log(jnp.abs(jnp.diagonal(root))).sum()
    return centres + noise.colour(kicks), log_ratio
