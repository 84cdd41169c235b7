"""Results as text."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.labels import Labels
from .._base.labels.clock import Clock
from .._base.labels.times import text_of
from .._base.tables import markdown, number
from .naming import coordinate_names

_SHOWN = 12


def _flat(tree: PyTree, row: Any) -> np.ndarray:
    return np.concatenate([np.asarray(leaf[row], float).ravel() for leaf in jax.tree.leaves(tree)])


def _table(like: PyTree, labels: Labels, columns: dict[str, tuple[np.ndarray, np.ndarray]]) -> str:
    """The first few coordinates that are not land."""
    means = next(iter(columns.values()))[0]
    known = np.flatnonzero(~np.isnan(means) | np.isnan(means).all())
    rows = [
        [name, *(f"{number(mean[i], std[i])} ± {std[i]:.2g}" for mean, std in columns.values())]
        for i, name in zip(known, coordinate_names(like, labels, known[:_SHOWN]), strict=False)
    ]
    more = f"\n… and {len(known) - _SHOWN:,} more coordinates" * (len(known) > _SHOWN)
    return markdown([["coordinate", *columns], *rows]) + more


def of_series(result: Any, labels: Labels) -> str:
    """The first and last cycle of a `Result` or an `Estimate`."""
    kind, status, terms = type(result).__name__, result.status, getattr(result, "log_likelihood", None)
    totals = None if terms is None else np.asarray(terms, float).sum(-1)
    if batch := np.shape(status.code):
        found = "" if totals is None else f", log-likelihoods {np.array2string(totals, precision=2, threshold=_SHOWN)}"
        return f"{kind}: a batch of {' × '.join(map(str, batch))} runs, {np.sum(status.trusted)} trusted{found}"
    series = jax.tree.leaves([result.mean, terms, getattr(result, "ess", None)])
    lines = [f"{kind}: " + (f"{len(series[0]):,} cycles, " if series else "") + repr(status)]
    if totals is not None:
        lines.append(f"log-likelihood {totals:.2f}")
    if result.mean is not None and result.std is not None and len(series[0]):
        index, first = labels.time.index, int(getattr(result, "first_cycle", 0))
        columns = {
            f"cycle {first + row}" if index is None else text_of(index[row]): (
                _flat(result.mean, row),
                _flat(result.std, row),
            )
            for row in (0, len(series[0]) - 1)
        }
        lines.append(_table(result.mean, labels, columns))
    return "\n".join(lines)


def of_state(state: Any, labels: Labels, clock: Clock | None) -> str:
    if batch := np.shape(state.cycle):
        return f"State: a batch of {' × '.join(map(str, batch))} runs, after {np.max(state.cycle)} cycles"
    members = np.hstack([np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in jax.tree.leaves(state.ensemble)])
    size = len(members)
    shares = np.full(size, 1 / size) if state.log_weights is None else np.exp(np.asarray(state.log_weights, float))
    mean = shares @ members
    std = np.sqrt(shares @ (members - mean) ** 2 * size / max(size - 1, 1))
    when = f", at {text_of(clock.last.index[-1])}" if clock and not clock.behind else ""
    table = _table(state.ensemble, labels, {"members": (mean, std)})
    return f"State: {size:,} members after {int(state.cycle):,} cycles{when}\n{table}"
