"""Matrix decompositions that are safe under `vmap` on the CPU.

jaxlib spreads a batched LAPACK call over XLA's thread pool and blocks a pool thread until it ends. When every
thread is in such a call, as happens with several CPU devices or few cores, the run hangs. So on the CPU a batch
is decomposed one matrix at a time. Accelerators keep their batched routines.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular


def _unbatched_on_cpu(routine: Callable) -> Callable:
    looped = jax.custom_batching.sequential_vmap(lambda *arrays: routine(*arrays))
    return lambda *arrays: jax.lax.platform_dependent(*arrays, cpu=looped, default=routine)


svd = _unbatched_on_cpu(functools.partial(jnp.linalg.svd, full_matrices=False))
qr = _unbatched_on_cpu(jnp.linalg.qr)
qr_triangle = _unbatched_on_cpu(functools.partial(jnp.linalg.qr, mode="r"))
eigh = _unbatched_on_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
cholesky = _unbatched_on_cpu(jnp.linalg.cholesky)
solve_lower = _unbatched_on_cpu(functools.partial(solve_triangular, lower=True))
solve_upper = _unbatched_on_cpu(solve_triangular)
# Rows times the inverse of root rootᵀ.
cholesky_solve = _unbatched_on_cpu(lambda root, rows: cho_solve((root, True), rows.T).T)
