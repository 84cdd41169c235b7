"""Finding the triangle that holds a point, with NumPy or under `jit`.

It is all arrays, since a host callback in `h` can hang a run over several devices.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.manual import See
from .nodes import Nodes, embed, is_position, rounding_of
from .triangles import Triangles, blocks, lengths

# Of a triangle. A row of cells along a parallel bends away from the great circles that join them.
_MARGIN = 0.02
_IN_A_BOX, _POINTS_AT_ONCE = 4, 2**10


def _in_halves(points: np.ndarray, triangles: Triangles) -> np.ndarray:
    """An order in which each half, each quarter and so on lies together. A box that is not full repeats its last."""
    from scipy.spatial import KDTree

    # The tree splits at the exact middle only if no two centres have a coordinate in common.
    rng, centres = np.random.default_rng(0), np.empty((len(triangles), 3))
    jitter = 1e-10 * np.abs(points).max()
    for rows in blocks(len(triangles)):
        centres[rows] = points[triangles[rows].T].sum(0) + jitter * rng.random(centres[rows].shape)
    order, edges = KDTree(centres, _IN_A_BOX, compact_nodes=False).indices, np.array([0, len(triangles)])
    while np.diff(edges).max() > _IN_A_BOX:
        edges = np.append(np.stack([edges[:-1], (edges[:-1] + edges[1:]) // 2], 1), len(triangles))
    return order[np.minimum(edges[:-1, None] + np.arange(_IN_A_BOX), edges[1:, None] - 1)].ravel()


class Search(eqx.Module):
    """A binary tree of boxes: box i holds the boxes 2i and 2i + 1, and each of the later half holds a few triangles.

    Attributes:
        late: the triangles that count only where no other holds the point.
        boxes: the low corner of each, and minus the high one.
        spacing: the size of a typical triangle.
    """

    points: Float[Array, "nodes 3"]
    triangles: Int[Array, "triangles 3"]
    late: Bool[Array, "triangles"]
    boxes: Float[Array, "boxes 6"]
    origin: tuple[float, ...] | None = eqx.field(static=True)
    rounding: float = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    @classmethod
    def of(cls, nodes: Nodes, own: Triangles, seams: Triangles) -> "Search":
        points, on_sphere = nodes.points, nodes.origin is None
        # A node without a triangle can still be read where it is.
        alone = np.flatnonzero(np.bincount(own.ravel(), minlength=len(points)) == 0)
        triangles = np.concatenate([own, seams, alone[:, None].repeat(3, 1)], dtype=np.int32)
        order = _in_halves(points, triangles)
        grouped = triangles[order].reshape(-1, 3 * _IN_A_BOX)
        size = len(grouped)
        boxes = np.full((2 * size, 6), np.inf)
        largest = 720 if on_sphere else np.abs(points).max() + np.abs(nodes.origin or 0).max()
        blur = 4 * float(rounding_of(np.full(2, largest, np.float32), on_sphere))
        for rows in blocks(len(grouped), 2**13):
            corners = points[grouped[rows].T]
            low, high = corners.min(0), corners.max(0)
            width = lengths(high - low)[:, None]
            # A triangle on the sphere bulges beyond its corners.
            room = 2 * _MARGIN * width + on_sphere * width**2 / 3 + blur
            boxes[size:][rows] = np.hstack([low, -high]) - room
        while size := size // 2:
            boxes[size : 2 * size] = np.minimum(boxes[2 * size : 4 * size : 2], boxes[2 * size + 1 : 4 * size : 2])
        sample = points[own[:: len(own) // 1000 + 1]]
        spacing = float(np.median(lengths(sample - sample[:, [1, 2, 0]]).max(1))) if len(own) else np.inf
        arrays: Any = points, grouped.reshape(-1, 3), order >= len(own), boxes
        return cls(*arrays, nodes.origin, nodes.rounding, spacing)  # type: ignore[call-arg]

    def check_precision(self, dtype: Any) -> None:
        nodes = np.asarray([[0, 360]] if self.origin is None else [self.origin], dtype)
        if 2 * rounding_of(nodes, self.origin is None)[0] > 0.2 * self.spacing:
            See.GRIDS.warn(
                f"The Grid's cells are too close for moving points in {np.dtype(dtype)}, whose rounding can put one "
                "by the wrong cell. Use x and y from a nearby origin, or JAX's 64-bit mode."
            )

    def _fit(self, point: Any, blur: Any, triangle: Any, xp: Any) -> tuple[Any, Any, Any]:
        """How badly a triangle holds a point, inf if not at all; and its corners' shares and distances."""
        arms = self.points[self.triangles[triangle]] - point[..., None, :]
        squares = (arms * arms).sum(-1)
        # The shares are barycentric, as seen from the sphere's centre.
        up = point[..., None, :] if self.origin is None else xp.broadcast_to(xp.eye(3, dtype=arms.dtype)[2], arms.shape)
        areas = (xp.cross(xp.roll(arms, -1, -2), xp.roll(arms, -2, -2)) * up).sum(-1)
        total = areas.sum(-1)
        proper = abs(total) > 100 * float(xp.finfo(arms.dtype).eps) * squares.max(-1)
        total = xp.where(proper, total, 1)
        shares, distances = areas / total[..., None], xp.sqrt(xp.maximum(squares, 1e-36))
        facing = (shares * (arms * up).sum(-1)).sum(-1) > -1
        outside, nearest = xp.maximum(-shares.min(-1), 0), distances.min(-1)
        # A run must take every point that was found valid beforehand, whatever its precision does to it.
        margin = _MARGIN if xp is np else _MARGIN + xp.minimum(2 * blur * distances.max(-1) / abs(total), _MARGIN)
        misfit = xp.where(proper & facing & (outside <= margin), outside, np.inf)
        misfit = xp.where(self.late[triangle], misfit + 1e-6, misfit)
        # A point that only its precision tells from a node is at that node.
        at_node = nearest <= blur
        shares = xp.where(at_node[..., None], xp.eye(3, dtype=arms.dtype)[distances.argmin(-1)], xp.maximum(shares, 0))
        return xp.where(at_node, nearest / blur - 2, misfit), shares, distances

    def _best_on_host(self, points: np.ndarray, blur: np.ndarray) -> np.ndarray:
        """All the points go down the tree together, a level at a time."""
        both, size = np.hstack([points, -points]), len(self.boxes) // 2
        point, box = np.arange(len(points)), np.ones(len(points), int)
        for level in range(size.bit_length()):
            if level:
                point, box = point.repeat(2), (2 * box[:, None] + [0, 1]).ravel()
            held = (both[point] >= self.boxes[box]).all(1)
            point, box = point[held], box[held]
        point, triangle = point.repeat(_IN_A_BOX), ((box - size)[:, None] * _IN_A_BOX + np.arange(_IN_A_BOX)).ravel()
        order = np.lexsort((self._fit(points[point], blur[point], triangle, np)[0], point))
        held, first = np.unique(point[order], return_index=True)
        best = np.zeros(len(points), int)
        best[held] = triangle[order[first]]
        return best

    def _best_traced(self, point: Array, blur: Array) -> Array:
        """One point goes through the tree depth first, and ends at box 0."""
        both, size = jnp.concatenate([point, -point]), len(self.boxes) // 2

        def after(box: Array) -> Array:
            sibling = (box + 1) // ((box + 1) & -(box + 1))
            return jnp.where(sibling == 1, 0, sibling)

        def holds(box: Array) -> Array:
            return (both >= self.boxes[box]).all()

        def next_leaf(box: Array) -> Array:
            return jax.lax.while_loop(
                lambda box: (box > 0) & ~((box >= size) & holds(box)),
                lambda box: jnp.where(holds(box), 2 * box, after(box)),
                box,
            )

        def step(carry: tuple) -> tuple:
            box, best, least = next_leaf(carry[0]), *carry[1:]
            own = jnp.maximum(box - size, 0) * _IN_A_BOX + jnp.arange(_IN_A_BOX, dtype=jnp.int32)
            misfit = self._fit(jnp.tile(point, (_IN_A_BOX, 1)), jnp.tile(blur, _IN_A_BOX), own, jnp)[0]
            best = jnp.where(misfit.min() < least, own[misfit.argmin()], best)
            return after(box), best, jnp.minimum(misfit.min(), least)

        start = jnp.int32(1), jnp.int32(0), jnp.full((), np.inf, point.dtype)
        return jax.lax.while_loop(lambda carry: carry[0] > 0, step, start)[1]

    def locate(self, positions: Any, xp: Any) -> tuple[Any, Any, Any, Any, Any]:
        """Each point's three nodes, their shares and distances, its own uncertainty, and whether it is on the mesh."""
        valid = is_position(positions, self.origin is None, xp)
        positions = xp.where(valid[:, None], positions, 0)
        blur = rounding_of(positions, self.origin is None, xp)
        best: Any
        if xp is np:
            points = embed(positions.astype(float), self.origin)
            blur = self.rounding + np.minimum(blur.astype(float), 0.02 * self.spacing) + 1e-17
            parts = blocks(len(points), _POINTS_AT_ONCE)
            best = np.concatenate([self._best_on_host(points[rows], blur[rows]) for rows in parts])
        else:
            # Here the embedding rounds too, and so do the nodes.
            points = embed(positions, self.origin, jnp)
            nodes = float(jnp.finfo(points.dtype).eps) * abs(points).max(1)
            blur = self.rounding + 2 * blur + nodes + 1e-17
            best = jax.vmap(self._best_traced)(*jax.lax.stop_gradient((points, blur)))
        misfit, shares, distances = self._fit(points, blur, best, xp)
        return self.triangles[best], shares, distances, blur, valid & (misfit < np.inf)
