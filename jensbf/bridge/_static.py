"""The static Schrödinger bridge between two discrete marginals (the paper's appendix).

The coupling is π_ij = f_i exp(−cost_ij / ε) g_j, and Sinkhorn's iteration solves the Schrödinger system for f and g.
For the Brownian reference of diffusion σ, the cost is the squared distance and ε = 2σ².
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.data import checks
from .._base.data.arrays import as_state
from .._base.kernels.compute import divide, matmul, stored
from .._base.manual import See
from .._base.tracing.cache import compiled
from ._sample import as_log_weights
from ._softmax import exp2_of_negative

_LARGEST_EXPONENT = 25.0


class Coupling(eqx.Module):
    """A solution of the static problem.

    Attributes:
        plan: the joint probabilities. Its rows sum to the source's weights.
        barycentres: the mean destination of each source point.
        error: the L1 distance of the plan's column sums from the target's weights.
        converged: whether that came within the tolerance.
    """

    plan: Float[Array, "sources targets"]
    barycentres: Float[Array, "sources ..."]
    error: Float[Array, ""]
    converged: Bool[Array, ""]


@compiled
def _solve(
    source: Array,
    target: Array,
    log_a: Array,
    log_b: Array,
    epsilon: Array,
    iterations: int,
    tolerance: Array,
) -> Coupling:
    x, y = (points.reshape(len(points), -1) for points in (source, target))
    # Moving either cloud changes the cost by a term of one index only, which f or g absorbs.
    x, y = x - x.mean(0, keepdims=True), y - y.mean(0, keepdims=True)
    cost = (x**2).sum(1)[:, None] + (y**2).sum(1)[None] - 2 * matmul(x, y.T)
    a, b = jnp.exp(log_a), jnp.exp(log_b)

    def iterate(carry: tuple) -> tuple:
        # The potentials are absorbed into the log-kernel at each step, so the entries that matter stay small.
        step, log_rows, width, _ = carry
        narrower = jnp.maximum(0.8 * width, epsilon)
        log_rows = log_rows * (width / narrower)
        log_rows = log_rows - jax.nn.logsumexp(log_rows + log_a[:, None], 0, keepdims=True)
        log_rows = log_rows - jax.nn.logsumexp(log_rows + log_b[None], 1, keepdims=True)
        error = jnp.abs(matmul(a, jnp.exp(log_rows + log_b[None])) - b).sum()
        return step + 1, log_rows, narrower, error

    def unfinished(carry: tuple) -> Array:
        step, _, width, error = carry
        return (width > epsilon) | ((step < iterations) & (error > tolerance))

    # Starting wide and narrowing to ε saves most of the iterations when ε is small.
    width = jnp.maximum(cost.max() / 10, epsilon)
    _, log_rows, _, error = jax.lax.while_loop(unfinished, iterate, iterate((0, -cost / width, width, None)))
    rows = jnp.exp(log_rows + log_b[None])
    flat = target.reshape(len(target), -1)
    barycentres = (matmul(rows, y) + flat.mean(0, keepdims=True)).reshape(len(source), *target.shape[1:])
    return Coupling(a[:, None] * rows, barycentres, error, error <= tolerance)


def couple(
    source: Any,
    target: Any,
    *,
    epsilon: Any,
    source_log_weights: Any = None,
    target_log_weights: Any = None,
    iterations: int = 2000,
    tolerance: Any = 1e-5,
) -> Coupling:
    """The Schrödinger bridge between two weighted clouds of points, which lie on the leading axis.

    It is the entropic transport with the squared distance as its cost and `epsilon` as its regularisation.
    Check `converged` if `epsilon` is far below the squared spacing of the points.

    Args:
        source: the points to start from.
        target: the points to reach.
        epsilon: the regularisation, in the units of a squared distance.
        source_log_weights: of the source's points; equal by default.
        target_log_weights: of the target's points; equal by default.
        iterations: the most Sinkhorn iterations.
        tolerance: stop when the plan's column sums are this near the target's weights.
    """
    source, target = as_state("source", source), as_state("target", target)
    if not source.ndim or not target.ndim or source.shape[1:] != target.shape[1:]:
        raise See.ARGUMENTS.bad_value(
            f"`target`: got shape {target.shape}, expected rows like those of `source`, {source.shape}."
        )
    dtype = source.dtype
    return _solve(
        source,
        target.astype(dtype),
        jax.nn.log_softmax(as_log_weights("source_log_weights", source_log_weights, len(source), dtype)),
        jax.nn.log_softmax(as_log_weights("target_log_weights", target_log_weights, len(target), dtype)),
        checks.number("epsilon", epsilon, above=0).astype(dtype),
        checks.count("iterations", iterations),
        checks.number("tolerance", tolerance, at_least=0).astype(dtype),
    )


def _squared_distances(features: Float[Array, "batch features members"]) -> Float[Array, "batch members members"]:
    """All in one product, so that what follows is a pass over one long vector."""
    squares = jnp.einsum("bfm,bfm->bm", features, features, precision=jax.lax.Precision.HIGHEST)[:, None]
    ones = jnp.ones_like(squares)
    left, right = (jnp.concatenate(rows, 1) for rows in ([-2 * features, squares, ones], [features, ones, squares]))
    return matmul(jax.lax.optimization_barrier(left.mT), right)


def reweighting_move(
    features: Float[Array, "batch features members"],
    weights: Float[Array, "batch members"],
    values: Float[Array, "batch values members"],
    epsilon: Array,
    iterations: Array | int,
    halvings: int = 0,
) -> Float[Array, "batch values members"]:
    """`values` after the bridge from equally weighted members to the same members under `weights`.

    Each member moves to its barycentre, less the move of the bridge from equal weights to equal weights.
    That takes out the entropic blur, so equal weights leave the members where they are. This is the filter's
    inner loop: it takes a fixed number of steps on a floored kernel, where `couple` works in logarithms.
    A small ε is reached by `halvings`, each of which squares the solved plan and solves again.
    """
    exponent = _squared_distances(features) * stored(-1 / math.log(2) / epsilon)
    kernel = exp2_of_negative(jnp.clip(exponent, -_LARGEST_EXPONENT / math.log(2), 0))
    target = jnp.maximum(weights.shape[1] * weights, 1e-12)[:, None]

    def balance(kernel: Array) -> Array:
        return jax.lax.fori_loop(0, 3, lambda _, g: jnp.sqrt(g / matmul(g, kernel)), jnp.ones_like(target))

    def solve(kernel: Array, transposed: Array, start: Array) -> Array:
        return jax.lax.fori_loop(0, iterations, lambda _, g: target / matmul(1 / matmul(g, transposed), kernel), start)

    def barycentres(transposed: Array, *scalings: Array) -> list[Array]:
        totals = matmul(jnp.concatenate([row for g in scalings for row in (g, g * values)], 1), transposed)
        return [divide(each[:, 1:], each[:, :1]) for each in jnp.split(totals, len(scalings), 1)]

    even, transposed = balance(kernel), kernel
    uneven = solve(kernel, kernel, even * target)
    if not halvings:
        moved, blurred = barycentres(kernel, uneven, even)
        return values + moved - blurred
    for _ in range(halvings):
        plan = transposed / matmul(uneven, transposed)
        transposed = (plan / plan.sum(2, keepdims=True)) ** 2 + 1e-30
        uneven = solve(transposed.mT, transposed, target)
    kernel = kernel ** (2**halvings)
    return values + barycentres(transposed, uneven)[0] - barycentres(kernel, balance(kernel))[0]
