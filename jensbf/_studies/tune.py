"""Fitting settings and parameters without derivatives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .. import metrics
from .._base.data import checks
from .._base.data.arrays import as_state
from .._base.data.states import read_state
from .._base.kernels import linalg
from .._base.kernels.compute import divide, matmul
from .._base.kernels.devices import entry_point
from .._base.layout import Layout
from .._base.progress import progress_bar
from .._base.status import DivergenceError, Status, doubts_of
from .._base.tables import markdown, numbers_or_shapes
from .._base.tracing.traced import Traced, run_traced, trace
from .._base.warnings import warn
from .._driver.assimilate import assimilate
from .._driver.series import read_series
from .._driver.start import read_start
from .._problem.model import Model
from ..filters import AbstractFilter
from . import settings as _settings

_WIDEST_PROBE, _NARROWEST_PROBE = 0.25, 0.05
_LEAP_FACTOR, _STEPS_PER_LEAP = 5, 4


class Fit(eqx.Module):
    """What `tune` found.

    Attributes:
        filter: with the fitted values in place; likewise `model`.
        values: the fitted values, by name.
        losses: at each step, the mean loss of the probes that stayed finite (infinite if none did).
        diverged: at each step, the number of probes that did not.
    """

    filter: AbstractFilter
    model: Model
    values: dict[str, Array]
    losses: Float[Array, "steps"]
    diverged: Array

    @numbers_or_shapes
    def __repr__(self) -> str:
        rows = [
            [name, " ".join(np.array2string(np.asarray(value), precision=4, threshold=12).split())]
            for name, value in self.values.items()
        ]
        summary = f"loss {self.losses[0]:.5g} to {self.losses[-1]:.5g} in {len(self.losses)} steps"
        return f"{markdown([['setting', 'fitted'], *rows])}\n\n{summary}; {int(self.diverged.sum())} probes diverged"


class _Search(eqx.Module):
    """The chosen leaves as one vector of unconstrained offsets from their starting values."""

    root: dict
    paths: tuple[str, ...] = eqx.field(static=True)
    signed: tuple[str, ...] = eqx.field(static=True)

    def starts(self) -> list[Array]:
        return [jnp.asarray(_settings.lookup(self.root, path)) for path in self.paths]

    def at(self, offsets: Float[Array, "size"]) -> dict:
        starts = self.starts()
        moved = map(self._move, self.paths, starts, Layout.of_state(starts).unflatten(offsets))
        return eqx.tree_at(lambda root: [_settings.lookup(root, path) for path in self.paths], self.root, list(moved))

    def leaps(self) -> list[Float[Array, "size"]]:
        """For each noise level, the offsets that multiply it alone by `_LEAP_FACTOR`."""
        starts = self.starts()

        def raising(chosen: str) -> Array:
            parts = [
                (np.eye(len(start)) if path.endswith(".cov") else np.ones(start.shape)) * (path == chosen)
                for path, start in zip(self.paths, starts, strict=True)
            ]
            return Layout.of_state(starts).flatten([jnp.asarray(np.log(_LEAP_FACTOR) * part) for part in parts])

        return [raising(path) for path in self.paths if path.endswith((".std", ".cov")) and path not in self.signed]

    def _move(self, path: str, start: Array, offset: Array) -> Array:
        offset = offset.astype(start.dtype)
        if path.endswith(".cov"):
            # Moving the Cholesky factor keeps a covariance positive definite.
            root = matmul(linalg.cholesky(start), jnp.tril(offset, -1) + jnp.diag(jnp.exp(jnp.diagonal(offset))))
            return matmul(root, root.T)
        additive = start + offset * jnp.where(start == 0, 1, jnp.abs(start))
        if path in self.signed:
            return additive
        if path.endswith(".inflation"):
            # What matters is the small excess over 1, so that is scaled.
            excess = jnp.maximum(start - 1, 0.02)
            return start + excess * jnp.expm1(offset)
        return jnp.where(start > 0, start * jnp.exp(offset), additive)


def _search(filter: AbstractFilter, model: Model, names: Sequence[str], signed: Sequence[str]) -> _Search:
    def full(name: str) -> str:
        # A wrapper such as LookBack has a `filter` of its own.
        own = not name.startswith(("model.", "filter.")) or _settings.exists(filter, name)
        return f"filter.{name}" if own else name

    root = {"filter": filter, "model": model}
    if not names or len(set(map(full, names))) < len(names) or not set(signed) <= set(names):
        raise ValueError(
            f"`fit`: got {list(names)}, expected at least one name, each once, including those in `signed`."
        )
    for name in names:
        value = _settings.lookup(root, full(name)) if _settings.exists(root, full(name)) else None
        if not (eqx.is_inexact_array(value) or isinstance(value, float)):
            options = [
                jax.tree_util.keystr(path, simple=True, separator=".").removeprefix("filter.")
                for path, leaf in jax.tree.leaves_with_path(root)
                if eqx.is_inexact_array(leaf)
            ]
            public = [option for option in options if "._" not in option]
            raise ValueError(f"`fit`: got {name!r}, expected a numeric setting, one of {public}.")
        if name.endswith((".std", "jitter", "diffusion")) and not np.all(np.asarray(value) > 0):
            raise ValueError(
                f"`fit`: got {name!r} starting at 0, expected a positive start, since it is fitted by ratios."
            )
    return _Search(root, tuple(map(full, names)), tuple(map(full, signed)))


def _losses(held: tuple, points: Array, keys: PRNGKeyArray, *, run: Callable, burn_in: int) -> tuple[Array, Status]:
    search, truth = held

    def loss(offsets: Array, key: PRNGKeyArray) -> tuple[Array, Status]:
        root = search.at(offsets)
        result = run(root["filter"], root["model"], key=key)
        if truth is None:
            return -result.log_likelihood[burn_in:].sum(), doubts_of(result.status)
        return metrics.rmse(result.mean, truth)[burn_in:].mean(), doubts_of(result.status)

    return jax.vmap(loss)(points, keys)


def _directions(key: PRNGKeyArray, pairs: int, size: int) -> Float[Array, "pairs size"]:
    """Random and orthogonal, so that a steep setting does not leak into the slope of a flat one."""
    left, _, right = linalg.svd(jax.random.normal(key, (pairs, size)))
    return max(pairs, size) ** 0.5 * matmul(left, right)


def _slope(losses: Float[Array, "2 pairs"], directions: Float[Array, "pairs size"]) -> Float[Array, "size"]:
    """The gradient's direction, from antithetic differences. Its length is about 1 whatever the loss's units."""
    finite = jnp.isfinite(losses)
    gaps = jnp.where(finite.all(0), losses[0] - losses[1], 0)
    gaps = divide(gaps, jnp.sqrt((gaps**2).mean()))
    # A probe that diverged counts as clearly worse than its partner.
    gaps = gaps + 2 * (finite[1].astype(gaps.dtype) - finite[0].astype(gaps.dtype))
    return matmul(gaps, directions) / len(gaps)


def _leap_if_better(probe: Traced, offsets: Array, leap: Array, keys: PRNGKeyArray) -> Float[Array, "size"]:
    """A noise level that is too small to matter has a slope below the loss's sampling error. A long step shows it."""
    choices = jnp.stack([offsets, offsets + leap.astype(offsets.dtype)])
    here, there = run_traced(probe, jnp.repeat(choices, len(keys) // 2, 0), keys)[0].reshape(2, -1).mean(1)
    return choices[1] if there < here else offsets


@entry_point
def tune(
    filter: AbstractFilter,
    model: Model,
    ys: Any,
    ensemble: PyTree,
    *,
    fit: Sequence[str] | str,
    key: PRNGKeyArray,
    truth: PyTree = None,
    steps: int = 60,
    pairs: int = 4,
    optimizer: Any = None,
    signed: Sequence[str] = (),
    burn_in: int = 0,
    inputs: PyTree = None,
    constrain: Callable | None = None,
    progress: bool = True,
) -> Fit:
    """Fit chosen numbers to the RMSE against `truth`, or without one to the likelihood of `ys`.

    Each step runs the filter at `pairs` pairs of opposite random perturbations in one `vmap`. The two runs of
    a pair share their random numbers. Nothing is differentiated.

    Args:
        fit: names as in `sweep`'s grid: "inflation", "model.observation.std", "model.dynamics.step.forcing".
        optimizer: from optax; it acts on log-ratios to the starting values. By default Adam with a cosine decay.
        signed: those names that may change sign. Otherwise a positive value stays positive, and a covariance
            positive definite.
        burn_in: cycles that the loss leaves out.
        progress: show a bar.

    The other arguments are those of `assimilate`.
    """
    names = [fit] if isinstance(fit, str) else list(fit)
    search = _search(filter, model, names, [signed] if isinstance(signed, str) else signed)
    steps, pairs, key = checks.count("steps", steps), checks.count("pairs", pairs), checks.random_key(key)
    series, labels = read_series(ys, read_start("ensemble", ensemble, filter, model)[1])
    if checks.count("burn_in", burn_in, 0) >= len(series):
        raise ValueError(f"`burn_in`: got {burn_in}, expected fewer than the {len(series)} cycles.")
    if truth is not None:
        truth = as_state("truth", read_state("truth", truth, labels, lead="time")[0], land=True)
    run = functools.partial(assimilate, ys=ys, ensemble=ensemble, inputs=inputs, constrain=constrain, throw=False)
    probe = None
    import optax

    # The large eps keeps a setting that hardly matters yet from running off to a plateau while another settles.
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.4, steps, alpha=0.02), b1=0.5, eps=0.3)
    offsets: Any = jnp.zeros(Layout.of_state(search.starts()).size)
    optimizer_state, history, leaps = optimizer.init(offsets), [], search.leaps()
    widths = np.geomspace(_WIDEST_PROBE, _NARROWEST_PROBE, steps).tolist()
    for step, width in enumerate(progress_bar(progress, leave=False, iterable=widths, unit="step")):
        direction_key, run_key = jax.random.split(jax.random.fold_in(key, step))
        directions = _directions(direction_key, pairs, len(offsets))
        points = offsets[None] + width * jnp.concatenate([directions, -directions])
        keys = jax.random.split(run_key, pairs)
        keys = jnp.concatenate([keys, keys])
        probe = probe or trace(functools.partial(_losses, run=run, burn_in=burn_in), (search, truth), points, keys)
        losses, doubts = run_traced(probe, points, keys)
        losses = losses.astype(offsets.dtype)
        history.append(np.asarray(losses))
        if step >= min(2, steps - 1) and not np.isfinite(history).any():
            cause = run(filter, model, key=key).status
            raise DivergenceError(
                "Every probe around the starting values diverged. Start where `assimilate` stays finite."
                + ("" if cause.ok else f" There: {cause.message}")
            )
        slope = _slope(losses.reshape(2, pairs), directions)
        # optax mixes its integer step count into floats.
        with jax.numpy_dtype_promotion("standard"):
            updates, optimizer_state = optimizer.update(slope, optimizer_state, offsets)
        offsets = optax.apply_updates(offsets, updates)
        turn, phase = divmod(step + 1, _STEPS_PER_LEAP)
        # The last third is left for settling.
        if leaps and phase == 0 and 3 * step < 2 * steps:
            offsets = _leap_if_better(probe, offsets, leaps[turn % len(leaps)], keys)

    if 2 * np.sum(doubts.trusted) < np.sum(doubts.ok):
        for message in doubts.warnings:
            warn(f"At the fitted values: {message}")
    root, seen = search.at(offsets), np.ma.masked_invalid(history)
    values = {name: _settings.lookup(root, path) for name, path in zip(names, search.paths, strict=True)}
    return Fit(
        root["filter"],
        root["model"],
        values,
        jnp.asarray(seen.mean(1).filled(np.inf)),
        jnp.asarray(np.ma.count_masked(seen, 1)),
    )
