"""The posterior of fixed parameters, by tempered sequential Monte Carlo around a filter's likelihood."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.data.arrays import as_state
from .._base.data.states import read_state
from .._base.kernels.devices import entry_point, line_mesh
from .._base.kernels.draws import stream_key
from .._base.labels import Labels
from .._base.manual import See
from .._base.progress import progress_bar
from .._base.status import DivergenceError
from .._base.warnings import warn
from .._driver.assimilate import assimilate
from ..filters import AbstractFilter
from .likelihood import NOISY, too_noisy
from .moves import Mover, Population, memory
from .posterior import Posterior, named_columns
from .scorer import Scorer

_KEPT_SHARE = 0.5
_MOST_STAGES = 200
# Moves go on until the draws' correlation with their starting points falls to this: on the way, and at the end.
_FORGOTTEN, _FINALLY_FORGOTTEN, _STUCK = 0.45, 0.2, 0.6
_FAILING = 0.05
_NOISE_PROBES = 100


def _next_power(log_likelihood: np.ndarray, power: float) -> float:
    """The furthest that keeps a share of the effective size of the draws that have any likelihood."""
    finite = log_likelihood[log_likelihood > -np.inf]

    def enough(step: float) -> bool:
        weights = np.exp(step * (finite - finite.max()))
        return weights.sum() ** 2 >= _KEPT_SHARE * len(finite) * (weights**2).sum()

    if enough(1 - power):
        return 1.0
    low, high = -100.0, math.log(1 - power)
    for _ in range(40):
        low, high = ((low + high) / 2, high) if enough(math.exp((low + high) / 2)) else (low, (low + high) / 2)
    return power + math.exp(low)


def _moves_in_all(stages: list[tuple], power: float, size: int, max_moves: int) -> int:
    """An estimate, for the progress bar, as the stage at `power` begins."""
    # Under a Gaussian likelihood each stage raises the power by this factor.
    share = _KEPT_SHARE ** (-2 / size)
    factor = share + math.sqrt(share**2 - share)
    if stages and power < 1:
        factor = math.sqrt(factor * power / stages[-1][0])
    moves = [stage[1] for stage in stages]
    each = np.mean(moves[-3:]) if moves else min(3 + 4 * size, max_moves)
    last = min(each * math.log(_FINALLY_FORGOTTEN, _FORGOTTEN), max_moves)
    return round(sum(moves) + each * math.ceil(-math.log(power, factor)) + last)


def _reweigh(population: Population, step: float, rng: np.random.Generator) -> tuple[Population, float]:
    """Resample under one more power of the likelihood, and give the log of the mean weight."""
    logs = step * population.log_likelihood
    weights = np.exp(logs - logs.max())
    cumulative = np.cumsum(weights)
    marks = (rng.random() + np.arange(len(logs))) / len(logs) * cumulative[-1]
    return population.take(np.searchsorted(cumulative, marks, "right")), logs.max() + math.log(weights.mean())


def _noise(scorer: Scorer, population: Population, rng: np.random.Generator) -> float:
    """From pairs of fresh runs. A draw's own estimate is no use here, since lucky ones were selected."""
    points = rng.permutation(population.points)[: _NOISE_PROBES // 2]
    first, second = scorer.log_likelihood(np.tile(points, (2, 1))).reshape(2, -1)
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
    # The upper quartile of |N(0, 2)| is 1.63. Unlike a variance, it survives a few runs that fail.
    return float(np.quantile(gaps, 0.75, method="nearest") / 1.63)


def _prior_mismatch(scorer: Scorer, points: np.ndarray, names: list[str], rng: np.random.Generator) -> list[str]:
    """Moves that target the prior leave its own draws' law alone."""

    def under_prior(points: np.ndarray) -> Population:
        return Population(points, scorer.log_prior(points), np.zeros(len(points)))

    moved, mover = under_prior(points.copy()), Mover(points.shape[1], under_prior, rng)
    for _ in range(30):
        mover.move(moved, 0.0)
    for name, before, after in zip(names, np.sort(points, 0).T, np.sort(moved.points, 0).T, strict=True):
        gap = np.abs(np.searchsorted(after, before) - np.arange(len(before))).max() / len(before)
        if gap > 3.5 / math.sqrt(len(before)):
            return [
                f"The `draws` of {name} do not follow `log_prior`, so the evidence is wrong, and maybe the posterior."
            ]
    return []


def _first_population(scorer: Scorer) -> Population:
    points = scorer.start[:, scorer.free].astype(float)
    if len(points) < (least := 10 * points.shape[1] + 10) or not points.size:
        raise See.POSTERIORS.bad_value(
            f"`draws`: got {len(points)} draws of {points.shape[1]} numbers that vary, "
            f"expected at least {least} different ones; about 1000 is usual."
        )
    # Rounding may have put a draw on the edge of its support, from which the next number inward is as near.
    edge = scorer.log_prior(points) == -np.inf
    narrow = scorer.start[:, scorer.free]
    inward = np.nextafter(narrow, np.median(narrow, 0).astype(narrow.dtype))
    points[edge] = np.where(abs(inward) < (tiny := np.finfo(narrow.dtype).tiny), np.sign(inward) * tiny, inward)[edge]
    if len(outside := np.flatnonzero(scorer.log_prior(points) == -np.inf)):
        raise See.POSTERIORS.bad_value(
            f"`log_prior` is not finite at draw {outside[0]}, so `draws` cannot be from that prior."
        )
    population = scorer(points)
    if (survivors := np.isfinite(population.log_likelihood).sum()) <= points.shape[1] + 1:
        failed = np.flatnonzero(np.isinf(population.log_likelihood))[0]
        cause = scorer.cause(scorer.start[failed])
        raise DivergenceError(
            See.POSTERIORS.message(
                f"{'Every' if not survivors else 'Nearly every'} draw of the prior failed or made the data impossible. "
                f"Narrow the prior, or use more draws or members. For draw {failed}: {cause}"
            )
        )
    return population


@entry_point
def infer(
    filter: AbstractFilter,
    build: Callable,
    ys: Any,
    draws: PyTree,
    *,
    log_prior: Callable,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    constrain: Callable | None = None,
    max_moves: int = 50,
    batch_size: int | None = None,
    mesh: Any = None,
    progress: bool = True,
) -> Posterior:
    """The posterior of a model's fixed parameters, and its evidence. Nothing is differentiated.

    Args:
        filter: gives the likelihood. Only `ParticleFilter()`'s is unbiased, and makes the posterior exact.
        build: `build(parameters, key) -> (model, ensemble)` for one draw. Draw the ensemble with that key.
        draws: from the prior, as a PyTree with the draws on the leading axis; about 1000.
        log_prior: `log_prior(parameters) -> scalar` for one draw, -inf outside the support. It needs no constant.
        max_moves: the most Metropolis moves in a stage. They end sooner once the draws have mixed.
        batch_size: runs at a time on each device.
        mesh: devices to deal the draws out to.
        progress: show a bar, which estimates the time that is left.

    The other arguments are those of `assimilate`.
    """
    if checks.is_traced((filter, ys, draws, key, inputs)) or checks.staging():
        raise See.TRACING.bad_type(
            "`infer` adapts its steps in a Python loop, so it cannot be traced. Call it outside `jit`."
        )
    checks.instance("filter", filter, AbstractFilter, "a filter such as jensbf.ParticleFilter()")
    build, log_prior = checks.function("build", build), checks.function("log_prior", log_prior)
    key, max_moves = stream_key(checks.random_key(key), b"post"), checks.count("max_moves", max_moves)
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    draws, labels = read_state("draws", draws, Labels(), lead="members")
    draws = as_state("draws", draws, members=True, integers=True)
    if any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(draws)):
        raise See.POSTERIORS.bad_type(
            "`draws`: got integers, expected real parameters. Draw a real number, and round it in `build`."
        )
    run = functools.partial(assimilate, filter, ys=ys, inputs=inputs, constrain=constrain, throw=False)
    scorer = Scorer(run, build, log_prior, draws, key, line_mesh(mesh), batch_size)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    population = _first_population(scorer)
    names = [name for name, free in zip(named_columns(draws, labels), scorer.free, strict=True) if free]
    doubts = _prior_mismatch(scorer, population.points, names, rng)

    stages: list[tuple] = []
    mover, power, log_evidence = Mover(len(names), scorer, rng), 0.0, 0.0
    with progress_bar(progress, leave=False, unit=" moves", smoothing=0.1) as bar:
        while power < 1:
            previous, power = (
                power,
                1.0 if len(stages) == _MOST_STAGES else _next_power(population.log_likelihood, power),
            )
            population, log_mean = _reweigh(population, power - previous, rng)
            log_evidence += log_mean
            noise, counts = _noise(scorer, population, rng), scorer.counts()
            ceiling, before, accepted = max(math.erfc(power * noise / 2), 0.05), population.points.copy(), []
            expected = _moves_in_all(stages, power, len(names), max_moves)
            for _ in range(max_moves):
                accepted.append(mover.move(population, power, ceiling).mean())
                bar.set_postfix(power=f"{power:.2g} of 1", accepted=f"{accepted[-1]:.0%}", refresh=False)
                bar.total = max(expected, bar.n + 2)
                bar.update()
                left = memory(before, population.points)
                # A few jumps erase a correlation long before the draws have found the narrow places of many dimensions.
                if left < (_FORGOTTEN if power < 1 else _FINALLY_FORGOTTEN) and sum(accepted) >= 1.5 * (
                    len(names) - 1.5
                ):
                    break
            stages.append((power, len(accepted), np.mean(accepted), left))

    powers, moves, acceptance, memories = map(np.array, zip(*stages, strict=True))
    doubts += _doubts(filter, scorer, noise, acceptance[-1], memories, counts)
    doubts = [See.POSTERIORS.message(text) for text in doubts]
    for message in doubts:
        warn(message)
    population = population.take(rng.permutation(len(population.points)))
    found = jax.device_put(scorer.layout.unflatten(scorer.rows(population.points)))
    return Posterior(
        found,
        float(log_evidence),
        population.log_likelihood,
        noise,
        powers,
        moves,
        acceptance,
        scorer.runs,
        tuple(doubts),
        labels,
    )


def _doubts(
    filter: AbstractFilter,
    scorer: Scorer,
    noise: float,
    acceptance: float,
    memories: np.ndarray,
    counts: np.ndarray,
) -> list[str]:
    """`counts` are the scorer's from before the last stage."""
    runs, failed, *_ = scorer.counts() - counts
    found = []
    if noise > NOISY:
        found.append(too_noisy(noise, "the intervals may be too narrow"))
    if memories[-1] > _STUCK or np.median(memories) > (1 + _STUCK) / 2 or len(memories) > _MOST_STAGES:
        found.append(
            f"The draws did not mix: {acceptance:.0%} of the last moves were accepted, and the draws stayed near where "
            "they began. The intervals, the evidence and the weights of separate modes may be wrong. Raise "
            "`max_moves`, use more draws or members, or work with the logarithms of scales."
        )
    if failed > _FAILING * runs:
        found.append(
            f"{failed / runs:.0%} of the runs near the posterior turned non-finite and count as impossible, so the "
            "posterior may be cut off. Make `log_prior` -inf where the model is invalid, or shorten its time step."
        )
    return found + scorer.biases(filter, counts, "near the posterior")
