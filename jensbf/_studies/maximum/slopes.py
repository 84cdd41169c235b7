"""The gradient and the curvature of the log-likelihood, from probes around a point.

A filter gives a term for each cycle. The products of those terms' slopes add up to Fisher's information (Berndt, Hall,
Hall and Hausman 1974), so the probes that give the gradient give the curvature too, and noise hardly disturbs it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..descent import Vector, differences, opposite
from .coordinates import Points
from .surface import Search, Terms, totals

Matrix = Float[np.ndarray, "size size"]


class Slopes(NamedTuple):
    """Along the probes' own directions.

    Attributes:
        exact: whether the `curvature` is from second differences instead.
        best: the best of the probes, with its `gain`.
    """

    gradient: Vector
    curvature: Matrix
    information: Matrix
    exact: bool
    best: Vector
    gain: float


def slopes(
    number: int, point: Vector, offsets: Points, terms: Terms, here: np.ndarray, radius: float, roughness: float
) -> Search[Slopes]:
    """`terms` are those of the `opposite` probes, which lie `radius` away. `roughness` is their totals' noise."""
    size, changes = len(offsets), (terms - here).reshape(2, len(offsets), -1)
    gains = totals(changes)
    gaps, survivors = differences(changes)
    scores, failed = gaps / (2 * radius), np.isinf(gains).any(0)
    scores[survivors > 0], scores[survivors < 0] = (
        changes[0, survivors > 0] / radius,
        -changes[1, survivors < 0] / radius,
    )
    gradient = scores.sum(1)
    # Never toward a probe that failed.
    gradient = np.where(survivors * gradient < 0, 0, gradient)
    cycles = max(np.any(scores != 0, axis=0).sum(), 1)
    information = scores @ scores.T - np.outer(*[scores.sum(1)] * 2) / cycles
    information -= np.diag(np.minimum(roughness**2 / (2 * radius**2), np.diag(information) / 2))

    bends, error = -np.where(failed, 0, gains).sum(0) / radius**2, 2 * roughness / radius**2
    # At a fold both probes change the terms alike, so their difference holds no information.
    alike = (np.where(failed[:, None], 0, changes).mean(0) ** 2).sum(1) - 1.5 * roughness**2
    least = np.maximum(np.abs(bends) - 1.5 * error, alike / radius**2)
    curvature = information + np.diag(np.maximum(least - np.diag(information), 0))
    # Second differences cost size² runs, so they wait until the top is near.
    near = gradient @ gradient < 2 * size + 10 or cycles < 4 * size
    # They must be sharper than the information, which few cycles leave vague.
    sharp = radius < 1 and error * size**0.5 < 0.3 + np.sqrt(size / cycles)
    exact = bool(near and sharp and not failed.any())
    if exact:
        rows, columns = np.triu_indices(size, 1)
        hessian = np.diag(bends)
        if size > 1:
            crossed = totals((yield number, opposite(point, (offsets[rows] + offsets[columns]) / 2**0.5)) - here)
            mixed = -crossed.reshape(2, -1).sum(0) / radius**2 - (bends[rows] + bends[columns]) / 2
            hessian[rows, columns] = hessian[columns, rows] = np.where(np.isfinite(mixed), mixed, 0)
        values, vectors = np.linalg.eigh(hessian)
        curvature = vectors * np.abs(values) @ vectors.T
    curvature += np.diag(3.0 * failed)
    return Slopes(gradient, curvature, information, exact, opposite(point, offsets)[gains.argmax()], gains.max())
