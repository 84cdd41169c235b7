"""Noise levels given as `std=` or `cov=`, fixed or as a function of the cycle's inputs."""

import math
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._base.data import checks
from .._base.data.arrays import as_array, is_array_like, without_datasets
from .._base.data.host import host_array
from .._base.kernels import linalg
from .._base.kernels.compute import divide, matmul, where_needed
from .._base.labels import axes_of, order_of
from .._base.layout import Layout
from .._base.manual import See
from .._base.tracing.user_functions import call
from .random_field import is_field

# Arrays, a function of the cycle's inputs, or None.
Level: TypeAlias = Any
# In units of correlation, what float32's rounding can do to a singular matrix.
_ROUNDING = 1e-6
OF_THE_STATE = (
    "For an error that depends on the state, use GaussianObservation's `relative=`, LogNormalObservation, "
    "PoissonObservation or PointwiseObservation; for such model noise, `Dynamics`."
)


def scale_setting(name: str, value: Any, *, zero_allowed: bool) -> Level:
    if callable(value):
        return checks.function(name, value)
    if value is None:
        raise See.NOISE.bad_type(f"`{name}`: got None, expected a number or an array.")
    bound: dict[str, Any] = {"at_least": 0} if zero_allowed else {"above": 0}

    def check(leaf: Any) -> Any:
        if is_field(leaf) and not zero_allowed:
            raise See.NOISE.bad_type(f"`{name}`: got a random field, which serves as model noise only.")
        return leaf if is_field(leaf) else checks.number(name, as_array(name, leaf), scalar=False, **bound)

    return jax.tree.map(check, without_datasets(value), is_leaf=lambda node: is_field(node) or is_array_like(node))


def plain_std(std: Level) -> Level:
    """With each random field's standard deviation in its place."""
    return jax.tree.map(lambda node: node.std if is_field(node) else node, std, is_leaf=is_field)


def covariance_setting(value: Any, *, zero_allowed: bool) -> Level:
    if callable(value):
        return checks.function("cov", value)
    if (axes := axes_of(value)) and len(axes) == 2 and (order := order_of(axes[1], axes[0])) is not None:
        value = host_array("cov", value)[:, order]
    matrix = checks.number("cov", value, scalar=False)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise See.NOISE.bad_value(
            f"`cov`: got shape {matrix.shape}, expected a square matrix. For a vector use `std=`."
        )
    if not checks.is_traced(value):
        host = host_array("cov", value).astype(float)
        # Judge the correlations, so that the verdict does not depend on units.
        scale = np.sqrt(np.where(np.diag(host) != 0, np.abs(np.diag(host)), 1))
        correlation = host / np.outer(scale, scale)
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-5):
            raise See.NOISE.bad_value("`cov`: got an asymmetric matrix, expected a symmetric one.")
        if np.linalg.eigvalsh(correlation)[0] <= (-_ROUNDING * len(host) if zero_allowed else 1e-12):
            raise See.NOISE.bad_value(
                f"`cov`: got a matrix with smallest eigenvalue {np.linalg.eigvalsh(host)[0]:.3g}, "
                f"expected a positive definite {'or semidefinite ' * zero_allowed}one."
            )
    return matrix


def std_or_cov(std: Any, cov: Any, *, zero_allowed: bool) -> tuple[Level, Level]:
    if (std is None) == (cov is None):
        raise See.NOISE.bad_value(
            f"Got {'neither' if std is None else 'both'} of `std=` and `cov=`, expected exactly one."
        )
    if cov is None:
        return scale_setting("std", std, zero_allowed=zero_allowed), None
    return None, covariance_setting(cov, zero_allowed=zero_allowed)


def at_cycle(name: str, level: Level, inputs: tuple, *, zero_allowed: bool) -> Any:
    """The level's value in one cycle."""
    if not callable(level):
        return level
    if not inputs:
        raise See.INPUTS.bad_value(
            f"`{name}` is a function of each cycle's inputs, but the run got no `inputs=`. {OF_THE_STATE}"
        )
    value = call(name, level, inputs=inputs)
    if name == "cov":
        return covariance_setting(value, zero_allowed=zero_allowed)
    return scale_setting(name, value, zero_allowed=zero_allowed)


def labels_of(**levels: Any) -> tuple:
    """The axes of those levels' leaves that are pandas or xarray objects, to be matched to the run's later."""
    return tuple(
        (name + jax.tree_util.keystr(path), axes)
        for name, level in levels.items()
        if not callable(level)
        for path, leaf in jax.tree.leaves_with_path(without_datasets(level), is_leaf=is_array_like)
        if (axes := axes_of(leaf))
    )


def _semidefinite_root(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """NaN if the matrix is indefinite."""
    scale = jnp.sqrt(jnp.diagonal(matrix))
    values, vectors = linalg.eigh(divide(matrix, scale[:, None] * scale[None]))
    values = jnp.where(jnp.abs(values) <= _ROUNDING * len(matrix), 0, values)
    return scale[:, None] * vectors * jnp.sqrt(values)[None]


class Noise(eqx.Module):
    """A square root of one cycle's noise covariance: a vector if diagonal, else a matrix.

    `inverse` is NaN if the covariance is singular.
    """

    root: Float[Array, "size"] | Float[Array, "size size"]
    inverse: Float[Array, "size size"] | None = None
    # For each leaf of the state, the `RandomField` that correlates its noise, or None. Empty if there is none.
    fields: tuple = ()

    @classmethod
    def resolve(
        cls,
        std: Level,
        cov: Level,
        layout: Layout,
        inputs: tuple,
        *,
        zero_allowed: bool,
        kept: Bool[Array, "size"] | None = None,
    ) -> "Noise":
        """Components that are not `kept` become independent with unit variance, which marginalises them."""
        if cov is None:
            std = at_cycle("std", std, inputs, zero_allowed=zero_allowed)
            root = layout.per_coordinate("std", plain_std(std))
            leaves = jax.tree.leaves(std, is_leaf=is_field)
            fields = tuple(leaf if is_field(leaf) else None for leaf in leaves) if any(map(is_field, leaves)) else ()
            if fields and [
                field and field.points.shape[:-1] or shape for field, shape in zip(fields, layout.shapes, strict=False)
            ] != list(layout.shapes):
                raise See.NOISE.bad_value(
                    f"`std`: got a random field that does not fit the state's leaves, {layout.shapes}. Give it by leaf."
                )
            return cls(root if kept is None else jnp.where(kept, root, 1), None, fields)
        matrix = jnp.asarray(at_cycle("cov", cov, inputs, zero_allowed=zero_allowed), layout.dtype)
        if matrix.shape != (layout.size,) * 2:
            raise See.NOISE.bad_value(f"`cov`: got shape {matrix.shape}, expected {(layout.size,) * 2}.")
        if kept is not None:
            matrix = jnp.where(kept[:, None] & kept[None], matrix, jnp.eye(layout.size, dtype=layout.dtype))
        root = linalg.cholesky(matrix)
        inverse = linalg.solve_lower(root, jnp.eye(layout.size, dtype=layout.dtype))
        if not zero_allowed:
            return cls(root, inverse)
        singular = ~(jnp.diagonal(root) ** 2 > _ROUNDING * jnp.diagonal(matrix)).all()
        return cls(
            where_needed(singular, lambda: _semidefinite_root(matrix), root), jnp.where(singular, jnp.nan, inverse)
        )

    @property
    def std(self) -> Float[Array, "size"]:
        return self.root if self.root.ndim == 1 else jnp.sqrt((self.root**2).sum(1))

    @property
    def has_density(self) -> Bool[Array, ""]:
        if self.fields:
            return jnp.array(False)
        return (self.root > 0).all() if self.inverse is None else jnp.isfinite(self.inverse).all()

    def scaled(self, factors: Float[Array, "size"]) -> "Noise":
        """For silencing or poisoning coordinates. It leaves `inverse` as it is."""
        return Noise(self.root * (factors if self.root.ndim == 1 else factors[:, None]), self.inverse, self.fields)

    def rows(self, layout: Layout) -> Float[Array, "size size"]:
        """A dense root, as rows whose sums of products are the covariance."""
        blocks = [
            jnp.eye(math.prod(shape), dtype=layout.dtype)
            if field is None
            else _semidefinite_root(field.correlation()).T
            for field, shape in zip(self.fields, layout.shapes, strict=False)
        ]
        return self.colour(block_diag(*blocks) if blocks else jnp.eye(layout.size, dtype=layout.dtype))

    def colour(self, white: Float[Array, "rows size"]) -> Float[Array, "rows size"]:
        return white * self.root[None] if self.root.ndim == 1 else matmul(white, self.root.T)

    def whiten(self, values: Float[Array, "rows size"]) -> Float[Array, "rows size"]:
        return values / self.root[None] if self.inverse is None else matmul(values, self.inverse.T)

    def log_determinant(self) -> Float[Array, ""]:
        """Of the root, so half that of the covariance."""
        return jnp.log(self.root if self.root.ndim == 1 else jnp.diagonal(self.root)).sum()
