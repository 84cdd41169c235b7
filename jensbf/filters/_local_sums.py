"""Sums over the observations near each place."""

import functools
import math
from collections.abc import Callable
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import kalman
from .._base.kernels.compute import matmul, take
from .._base.manual import See
from .._problem.evidence import Evidence
from ..kalman._algebra import last_given_others
from ..kalman._local import patch_pays
from ..kalman._propagation import Cavity, Others, cavities
from ..localization import Localization
from ..localization._fixed import needs_local_likelihood
from ..localization._localization import lists_of, map_places
from ..localization._patches import Reach


def tapered_sums(
    localization: Localization | None, values: Float[Array, "obs columns"]
) -> Float[Array, "places columns"]:
    """Without a localization there is one place."""
    if localization is None:
        return values.sum(0, keepdims=True)

    def local(_: None, nearby: Array, reach: Reach) -> Array:
        return matmul(reach.taper, nearby)[:, :, None]

    return map_places(localization, local, None, values)


def map_transforms(localization: Localization, kernel: Callable, anomalies: PyTree, per_obs: PyTree) -> PyTree:
    """`map_places` for a kernel that calls `transform_patches`. `anomalies` may lead a tuple of such arrays."""
    _, *rows, members = jax.tree.leaves(anomalies)[0].shape
    pays = functools.partial(patch_pays, members=members, rows=lists_of(localization).depth * math.prod(rows))
    return map_places(localization, kernel, anomalies, per_obs, pays)


def _is_local(localization: Localization | None, s: Float[Array, "members obs"]) -> TypeGuard[Localization]:
    return localization is not None and needs_local_likelihood(s.shape[1], len(s), lists_of(localization).size)


def _given_earlier(
    localization: Localization, s: Float[Array, "members obs"], precision: Array, values: Array, own: Array
) -> tuple[Float[Array, "obs"], Float[Array, "obs"]]:
    """How far each `own` value is from what earlier readings nearby predict, and that variance with a noise of 1."""

    def local(own: Array, nearby: tuple, reach: Reach) -> tuple[Array, Array]:
        (st, precision, values), (patches, _, length) = nearby, reach.taper.shape
        slots = jnp.arange(length)[None, None] if reach.slots is None else reach.slots.astype(int)
        # With the readings on the last axis. Each list ends with the reading itself.
        flat = (slots + reach.length * jnp.arange(patches)[:, None, None]).reshape(-1, length).T
        slots = jnp.broadcast_to(slots, reach.taper.shape).reshape(-1, length).T
        roots = jnp.sqrt(reach.taper.reshape(-1, length).T * take(precision.ravel(), flat)).at[-1].set(1)
        values = take(values.ravel(), flat).at[-1].set(own.ravel())
        first, second = np.triu_indices(length)
        entries = take(matmul(st, st.mT).ravel(), flat[first] * reach.length + slots[second])
        found = last_given_others(entries * roots[first] * roots[second], roots * values)
        return found[0].reshape(own.shape), found[1].reshape(own.shape)

    among = localization.among_observations()
    return map_places(among, local, own, (s.T, precision, values), lambda *_: True, trim=False)


def log_evidence(
    localization: Localization | None,
    s: Float[Array, "members obs"],
    innovation: Float[Array, "obs"],
    evidence: Evidence,
) -> Float[Array, ""]:
    """The Gaussian predictive log-density of y.

    Where members are few, their covariance among many observations is mostly chance. Each is then predicted from its
    nearest earlier neighbours by a local analysis, and the terms are summed (Vecchia 1988).
    """
    if not _is_local(localization, s):
        return kalman.log_evidence(s, innovation, evidence)
    miss, variance = _given_earlier(localization, s, jnp.ones_like(innovation), innovation, innovation)
    terms = -0.5 * (miss**2 / variance + jnp.log(2 * math.pi * variance))
    return jnp.where(evidence.observed, terms, 0).sum() - evidence.log_scale()


def other_readings(localization: Localization | None, unit: Float[Array, "members obs"]) -> Others:
    """What the other readings say of each. They are those on which `log_evidence` conditions it."""
    if not _is_local(localization, unit):
        return functools.partial(cavities, unit)

    def others(precision: Array, value: Array) -> Cavity:
        # The prediction counts as one more reading, of 0 and with noise 1.
        miss, variance = _given_earlier(localization, unit, precision, value, jnp.zeros_like(value))
        return Cavity.of(-miss, variance - 1)

    return others


def without_globals(localization: Localization, name: str) -> Localization:
    """A prepared localization, for a filter that has no way to learn a global leaf."""
    if len(localization.global_coordinates):
        raise See.LOCALIZATION.bad_value(
            f"{name} cannot learn a global leaf. Use LETKF or HybridBridge alone, give the parameter a value at each "
            "position, or estimate it with `infer`."
        )
    return localization
