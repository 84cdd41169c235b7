"""Exchanging only the observations that a device's coordinates need from other devices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from .._base.kernels.devices import AXIS


class Halo(eqx.Module):
    """A plan made on the host. Coordinates and observations are each dealt out in equal, contiguous runs.

    Attributes:
        indices: the neighbour lists, renumbered into a device's own observations followed by those it receives.
        requests: `requests[sender, receiver]` lists the sender's rows that the receiver needs.
    """

    indices: Int[Array, "state neighbours"]
    requests: Int[Array, "devices devices halo"]
    obs_rows: int = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    def __init__(self, indices: np.ndarray, obs_size: int, mesh: Mesh):
        devices = mesh.size
        obs_each = -(-obs_size // devices)
        padded = np.pad(indices, ((0, -len(indices) % devices), (0, 0)), mode="edge")
        owners, rows = np.divmod(padded.reshape(devices, -1), obs_each)
        wanted = {
            (sender, receiver): np.unique(rows[receiver, owners[receiver] == sender], return_inverse=True)
            for receiver in range(devices)
            for sender in np.unique(owners[receiver])
            if sender != receiver
        }
        width = max((len(needed) for needed, _ in wanted.values()), default=1)
        requests = np.zeros((devices, devices, width), np.int32)
        for (sender, receiver), (needed, position) in wanted.items():
            requests[sender, receiver, : len(needed)] = needed
            rows[receiver, owners[receiver] == sender] = obs_each + sender * width + position
        self.indices, self.requests = (
            jnp.asarray(rows.reshape(padded.shape), jnp.int32),
            jnp.asarray(requests),
        )
        self.obs_rows, self.mesh = obs_each * devices, mesh

    @staticmethod
    def exchange(own: PyTree, requests: Int[Array, "1 devices halo"]) -> PyTree:
        """Inside `shard_map`: this device's observations, followed by those the others send it."""

        def extend(leaf: Array) -> Array:
            received = jax.lax.all_to_all(leaf[requests[0]], AXIS, 0, 0)
            return jnp.concatenate([leaf, received.reshape(-1, *leaf.shape[1:])])

        return jax.tree.map(extend, own)
