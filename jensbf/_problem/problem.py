"""What a filter is told before a run."""

import dataclasses
import math
from typing import Any

from jax.sharding import Mesh

from .._base.labels import Labels
from .observations import Observation


@dataclasses.dataclass(frozen=True)
class Problem:
    """What is known before a run. `state_shapes` has the shape of each leaf of one member.

    `dynamics` is None in `analyze`. `inputs` has the shapes of `Step.inputs`.
    """

    observation: Observation
    members: int
    state_shapes: tuple[tuple[int, ...], ...]
    obs_shape: tuple[int, ...]
    mesh: Mesh | None
    dynamics: Any = None
    inputs: tuple = ()
    state_structure: Any = None
    _labels: Labels = dataclasses.field(default=Labels(), repr=False)

    @property
    def state_size(self) -> int:
        return sum(map(math.prod, self.state_shapes))

    @property
    def obs_size(self) -> int:
        return math.prod(self.obs_shape)
