"""The log-likelihood over the search's coordinates, for many searches at once.

A search is a generator. It yields the number of a key and some points, and is sent each point's terms, one for each
cycle. Requests with one number share their random numbers, and their batches.
"""

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from ..likelihood import Likelihoods
from .coordinates import Coordinates, Points

Found = TypeVar("Found")
Terms = Float[np.ndarray, "points cycles"]
Search = Generator[tuple[int, Points], Terms, Found]
# The searches never come to these keys, so an estimate under them is free of their luck.
FRESH = 2**30


def totals(terms: Terms) -> Float[np.ndarray, "points"]:
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(terms).all(-1), terms.sum(-1), -np.inf)


def mapped(search: Search[Found], change: Callable[[Points], Points]) -> Search[Found]:
    """A search in other coordinates, which `change` turns into the surface's."""
    terms: Any = None
    while True:
        try:
            number, points = search.send(terms)
        except StopIteration as end:
            return end.value
        terms = yield number, change(points)


def mean_likelihood(logs: Float[np.ndarray, "keys points"]) -> tuple[np.ndarray, Float[np.ndarray, "keys points"]]:
    """The logarithm of the mean, and the same with each key left out in turn, for a jackknife."""
    count = len(logs)
    without = np.where(np.eye(count, dtype=bool)[:, :, None], -np.inf, logs)
    return logsumexp(logs, 0) - np.log(count), logsumexp(without, 1) - np.log(count - 1)


def jackknife(without: Float[np.ndarray, "keys ..."]) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(without.std(0) * np.sqrt(len(without) - 1), nan=np.inf, posinf=np.inf)


class Surface:
    def __init__(self, likelihoods: Likelihoods, coordinates: Coordinates, burn_in: int):
        self.likelihoods, self.coordinates, self.burn_in = likelihoods, coordinates, burn_in

    def rows(self, points: Points) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.coordinates.values(points).astype(self.likelihoods.layout.dtype)

    def terms(self, requests: Iterable[tuple[int, Points]]) -> Terms:
        batches = self.likelihoods.batches
        jobs = [(number, batch) for number, points in requests for batch in batches(self.rows(points))]
        terms = self.likelihoods.terms(jobs)[:, self.burn_in :].astype(float)
        # As good as impossible, and the search could not square them.
        return np.where(terms < -1e50, -np.inf, terms)

    def under(self, numbers: Iterable[int], points: Points) -> Float[np.ndarray, "keys points"]:
        return totals(self.terms((FRESH + number, points) for number in numbers)).reshape(-1, len(points))

    def together(self, searches: list[Search[Found]], note: Callable[[], Any]) -> list[Found]:
        """Run them to their ends. Those that are behind go first, so that all keep to one key."""
        found: dict[int, Found] = {}
        waiting: dict[int, tuple[int, Points]] = {}

        def advance(index: int, terms: Any) -> None:
            try:
                waiting[index] = searches[index].send(terms)
            except StopIteration as end:
                found[index] = end.value

        for index in range(len(searches)):
            advance(index, None)
        while waiting:
            least = min(number for number, _ in waiting.values())
            served = {index: waiting.pop(index)[1] for index in list(waiting) if waiting[index][0] == least}
            terms = self.terms([(least, np.concatenate(list(served.values())))])
            ends = np.cumsum([len(points) for points in served.values()])
            for index, own in zip(served, np.split(terms, ends[:-1]), strict=True):
                advance(index, own)
            note()
        return [found[index] for index in range(len(searches))]
