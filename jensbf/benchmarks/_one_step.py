"""The paper's Example 3: single analyses in the plane whose posterior is known."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.kernels.compute import matmul
from .._problem.observations import GaussianObservation
from ._benchmark import identity


@dataclasses.dataclass(frozen=True, eq=False)
class OneStep:
    """A prior that is an equal mixture of Gaussians with the given `means` and one `cov`, and an observation `y`."""

    means: np.ndarray
    cov: np.ndarray
    observation: GaussianObservation
    y: np.ndarray

    def prior(self, key: PRNGKeyArray, *, members: int = 2000) -> Float[Array, "members 2"]:
        component_key, noise_key = jax.random.split(key)
        centres = jax.random.choice(component_key, jnp.asarray(self.means), (members,))
        return centres + matmul(jax.random.normal(noise_key, (members, 2)), jnp.linalg.cholesky(self.cov).T)

    def log_posterior(self, points: Float[Array, "points 2"]) -> Float[Array, "points"]:
        """Up to a constant."""

        def at(x: Array) -> Array:
            components = jax.vmap(lambda mean: jax.scipy.stats.multivariate_normal.logpdf(x, mean, self.cov))(
                self.means
            )
            return (
                jax.nn.logsumexp(components)
                - 0.5 * (((self.y - self.observation.h(x)) / self.observation.std) ** 2).sum()
            )

        return jax.vmap(at)(jnp.asarray(points))


def _square_first(x: Array) -> Array:
    return jnp.stack([x[0] ** 2, x[1]])


def _distance_from_one_one(x: Array) -> Array:
    return jnp.linalg.norm(x - 1, keepdims=True)


def _problem(means: list, cov: list, h: Callable, std: float, y: list) -> OneStep:
    return OneStep(np.array(means, float), np.array(cov, float), GaussianObservation(h, std=std), np.array(y, float))


PROBLEMS: dict[str, Callable[[], OneStep]] = {
    "mixture": lambda: _problem(
        [[1.5, 1], [1, -1], [-1.5, 1], [-1, -1]], [[0.04, 0], [0, 0.04]], identity, 0.25, [1.2, 0]
    ),
    "quadratic": lambda: _problem([[0, 0]], [[1, 0], [0, 1]], _square_first, 0.25, [1, 0]),
    "radial": lambda: _problem([[0, 0]], [[0.5, -0.4], [-0.4, 0.5]], _distance_from_one_one, 0.1, [1.5]),
}
