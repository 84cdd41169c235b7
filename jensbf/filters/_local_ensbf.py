"""The localized EnSBF, as published."""

import math
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import kalman, weights
from .._base.data import checks
from .._base.kernels.compute import centre
from .._base.kernels.devices import shard_map
from .._base.manual import See
from .._base.ranges import Range, checked
from .._problem.evidence import Evidence
from .._problem.observations import require_predictions
from .._problem.problem import Problem
from ..bridge._local import LocalBridge, Window
from ..localization import Localization
from ._base import AbstractFilter, Analysis, Forecast
from ._stray import own_reading, rough_strain


class LocalEnSBF(AbstractFilter):
    """A bridge from the forecast mean whose weights are window averages around each grid cell.

    Component k of the observation must belong to cell k. Missing values are left out of the averages, and
    on a bounded axis the windows shrink at the edges.

    Args:
        steps: of artificial time.
        likelihood_radius: the paper's r, in cells.
        bridge_radius: the paper's r′.
        diffusion: a number or one for each cell, in the state's units.
        temperature: the paper's β, which divides every log-weight.
        periodic: whether the grid wraps; one flag, or one for each axis.
        shape: of the grid, with one to three axes. By default the shape of a member.
    """

    split_axis: ClassVar[int] = 1
    _blurs: ClassVar[bool] = True
    steps: int = eqx.field(static=True)
    likelihood_radius: int = eqx.field(static=True)
    bridge_radius: int = eqx.field(static=True)
    diffusion: Annotated[Array, Range(above=0)]
    temperature: Annotated[Array, Range(above=0)]
    periodic: bool | tuple[bool, ...] = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        steps: int = 25,
        likelihood_radius: int = 0,
        bridge_radius: int = 2,
        diffusion: Any = 1.0,
        temperature: Any = 1.0,
        periodic: bool | tuple[bool, ...] = True,
        shape: tuple[int, ...] | None = None,
    ):
        self.steps = checks.count("steps", steps)
        self.likelihood_radius = checks.count("likelihood_radius", likelihood_radius, 0)
        self.bridge_radius = checks.count("bridge_radius", bridge_radius, 0)
        self.diffusion = checked(self, "diffusion", diffusion, scalar=False)
        self.temperature = checked(self, "temperature", temperature)
        self.periodic = tuple(map(bool, periodic)) if isinstance(periodic, tuple | list) else bool(periodic)
        self.shape = None if shape is None else tuple(checks.count("shape", side) for side in shape)

    def _grid(self, state_shapes: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], tuple[bool, ...]]:
        grid = self.shape or state_shapes[0] or (1,)
        return grid, self.periodic if isinstance(self.periodic, tuple) else (self.periodic,) * len(grid)

    def _localization(self, state_shapes: tuple[tuple[int, ...], ...]) -> Localization:
        """The grid's geometry, for the smoother."""
        grid, periodic = self._grid(state_shapes)
        cells = np.indices(grid).reshape(len(grid), -1).T
        period = [side if wraps else None for side, wraps in zip(grid, periodic, strict=True)]
        return Localization(cells, cells, 1 + max(self.bridge_radius, self.likelihood_radius), period=period)

    def prepare(self, problem: Problem) -> "LocalEnSBF":
        require_predictions(problem.observation, "LocalEnSBF", independent=True)
        if problem.obs_size != problem.state_size:
            raise See.FILTERS.bad_value(
                f"LocalEnSBF needs one observation for each coordinate: got {problem.obs_size}, expected "
                f"{problem.state_size}. HybridBridge and LETKF take sparse and irregular observations."
            )
        grid, periodic = self._grid(problem.state_shapes)
        if math.prod(grid) != problem.state_size or len(grid) > 3:
            raise See.FILTERS.bad_value(
                f"`shape`: got a grid {grid}, expected one to three axes that hold {problem.state_size} coordinates."
            )
        if len(periodic) != len(grid):
            raise See.FILTERS.bad_value(
                f"`periodic`: got {len(periodic)} flags, expected {len(grid)} for the grid {grid}."
            )
        widest = min((side - 1) // 2 if wraps else side - 1 for side, wraps in zip(grid, periodic, strict=True))
        for name in ("likelihood_radius", "bridge_radius"):
            if getattr(self, name) > widest:
                raise See.FILTERS.bad_value(
                    f"`{name}` is wider than the grid {grid}: got {getattr(self, name)}, expected at most {widest}."
                )
        devices = 1 if problem.mesh is None else problem.mesh.size
        if grid[0] % devices or grid[0] // devices < max(self.likelihood_radius, self.bridge_radius):
            raise See.DEVICES.bad_value(
                f"`mesh`: got {devices} devices, expected a number that divides the grid's first axis "
                f"({grid[0]}) into parts no shorter than the radii."
            )
        return self

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        assert forecast.predicted is not None
        grid, periodic = self._grid(forecast.layout.shapes)
        mesh = forecast.mesh
        devices = 1 if mesh is None else mesh.size
        mean, anomalies = centre(forecast.members)
        diffusion = self.diffusion.ravel() if self.diffusion.shape == grid else self.diffusion
        scale = forecast.layout.per_coordinate("diffusion", diffusion)[None]

        def run(
            data: Array, terms: Array, present: Array, temperature: Array, key: PRNGKeyArray
        ) -> tuple[Array, Array]:
            near = Window(self.likelihood_radius, periodic, devices)
            log_weights = near.total(near.pad(terms)) * near.share(present)
            bridge = LocalBridge(data, log_weights, Window(self.bridge_radius, periodic, devices), temperature)
            return bridge.sample(self.steps, key), weights.effective_size(jnp.moveaxis(bridge.log_weights, 0, -1))[None]

        flat = (
            anomalies / scale,
            evidence.log_terms(forecast.predicted),
            evidence.observed[None].astype(mean.dtype),
        )
        runner: Any = run if mesh is None else shard_map(run, mesh, (1, 1, 1, None, None), 1)
        end, ess = runner(*(part.reshape(-1, *grid) for part in flat), self.temperature, key)
        log_likelihood = kalman.log_evidence(*kalman.whitened(forecast.predicted, evidence), evidence)
        members = mean[None] + scale * end.reshape(anomalies.shape)
        strain = rough_strain(forecast, evidence, members, key, nearest=own_reading)
        return Analysis(members, log_likelihood, ess=ess.mean(), _strain=strain)
