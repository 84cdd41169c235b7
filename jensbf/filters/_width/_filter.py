"""The wrapper that keeps the half-width of a `Localization` that was given none, and hands it to each update."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ... import kalman
from ..._base.data.checks import is_traced
from ..._base.kernels.draws import stream_key
from ..._base.manual import See
from ..._problem.binding import with_fields
from ..._problem.dynamics import Transition
from ..._problem.evidence import Evidence
from ..._problem.observations import require_predictions
from ..._problem.problem import Problem
from ...kalman._moments import can_hold
from ...localization import Localization
from ...localization._room import MOST_NEIGHBOURS
from .._base import AbstractFilter, Analysis, Forecast, Step
from .._curvature import is_exact_cycle
from .._view import View, needs_view
from ._constants import NEAR_CAP
from ._search import Search


def _adjusts(node: Any) -> bool:
    return isinstance(node, Localization) and node._adjusts  # noqa: SLF001


def _at_width(filter: Any, first: Array) -> Any:
    def given(localization: Localization) -> Localization:
        room = localization._room  # noqa: SLF001
        assert room.factor is not None
        return with_fields(localization, half_width=jnp.minimum(room.width(room.factor * first), room.widest))

    return jax.tree.map(lambda node: given(node) if _adjusts(node) else node, filter, is_leaf=_adjusts)


def with_width(filter: AbstractFilter, problem: Problem) -> AbstractFilter:
    """A prepared filter, wrapped if its localization has no half-width."""
    if not _adjusts(getattr(filter, "localization", None)):
        return filter
    require_predictions(problem.observation, "A Localization without a half-width", independent=True)
    return FindingWidth(filter, can_hold(problem.members - 1, problem.state_size))


class FindingWidth(AbstractFilter):
    _makes_views: ClassVar[bool] = True
    filter: Any
    may_be_exact: bool = eqx.field(static=True)

    # The driver asks these of the filter that it runs.
    localization = property(lambda self: self.filter.localization)
    weighted = property(lambda self: self.filter.weighted)  # type: ignore[assignment]
    resamples = property(lambda self: self.filter.resamples)  # type: ignore[assignment]
    split_axis = property(lambda self: self.filter.split_axis)  # type: ignore[assignment]
    _blurs = property(lambda self: self.filter._blurs)  # type: ignore[assignment]  # noqa: SLF001
    _exact_noise = property(lambda self: self.filter._exact_noise)  # noqa: SLF001
    _runs_the_model = property(lambda self: self.filter._runs_the_model)  # noqa: SLF001

    def init(self, problem: Problem) -> dict[str, Any]:
        return {"filter": self.filter.init(problem), "width": Search.at_the_start()._asdict()}

    def advance(self, step: Step, members: Array, memory: dict, key: PRNGKeyArray) -> tuple[Array, Transition, dict]:
        members, transition, own = self.filter.advance(step, members, memory["filter"], key)
        return members, transition, memory | {"filter": own}

    def update(self, forecast: Forecast, evidence: Evidence, key: PRNGKeyArray) -> Analysis:
        search = Search(**forecast.memory["width"])
        forecast = dataclasses.replace(forecast, memory=forecast.memory["filter"])
        last = _at_width(self.filter, jnp.where(search.cycles == 0, jnp.inf, search.half_width))
        view, exact = View.of(last, forecast, evidence), is_exact_cycle(forecast, evidence)
        s, innovation = kalman.whitened(view.forecast.predicted, view.evidence)
        search = search.stepped(
            self.localization, view.forecast.members, s, innovation, exact, stream_key(key, b"wide")
        )
        filter = _at_width(self.filter, search.half_width)
        analysis = view.update(filter, key) if needs_view(filter) else filter.update(forecast, evidence, key)
        own = forecast.memory if analysis.memory is None else analysis.memory
        return dataclasses.replace(analysis, memory={"filter": own, "width": search._asdict()})


def before_cycle(filter: AbstractFilter, memory: PyTree) -> AbstractFilter:
    """With the largest half-width that the cycle may try, which bounds the search for moving sensors."""
    if not isinstance(filter, FindingWidth) or filter.may_be_exact:
        return filter
    return _at_width(filter, Search(**memory["width"]).furthest)


def width_diagnostics(filter: AbstractFilter, memory: PyTree) -> dict[str, Array]:
    """They stand through cycles without observations."""
    if not isinstance(filter, FindingWidth):
        return {}
    search = Search(**memory["width"])
    return {"half_width": filter.localization._room.width(search.half_width), "at_cap": search.at_cap}  # noqa: SLF001


def warn_if_capped(filter: AbstractFilter, memory: PyTree) -> None:
    """A narrow taper leaves readings unused, but the spread says so. So the run is still trusted."""
    if not isinstance(filter, FindingWidth) or is_traced(memory) or not np.asarray(memory["width"]["capped"]) > 0.5:
        return
    width, widest = float(memory["width"]["half_width"]), filter.localization.max_half_width
    if widest is not None and not is_traced(widest) and width >= NEAR_CAP * np.ravel(widest)[0]:
        cap, remedy = "`max_half_width`", "Raise it"
    else:
        cap = f"where a list of {filter.localization.max_neighbours or MOST_NEIGHBOURS} observations ends"
        remedy = "Raise the Localization's `max_neighbours=`, or average nearby readings"
    See.LOCALIZATION.warn(
        f"The half-width sits at its cap, {cap}: it was {width:.4g} in the last cycle, and a wider one may be more "
        f"accurate. {remedy}. To keep this width without the warning, give it as `half_width=`."
    )


def require_width(localization: Localization, name: str) -> None:
    if _adjusts(localization):
        raise See.LOCALIZATION.bad_value(
            f"{name} needs a Localization with a `half_width`: the one that sets itself suits a Kalman update, as in "
            "LETKF, HybridBridge and LookBack. Give one, and `tune` it."
        )
