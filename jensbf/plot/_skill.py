"""The figure of a verification."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._base.data import checks
from .._base.manual import See
from .._driver.naming import place_name, require_one_run
from .._driver.result import labels_of
from .._studies.verification.skill import SCORES, Skill
from .._studies.verification.withheld import chosen_sensors
from ._scores import _line_style
from ._style import as_written, axes_for, finish

_BASELINES = {"persistence": ("persistence", "--", "s"), "without_data": ("without data", ":", "^")}


def _flat_sensor(skill: Skill, sensor: Any) -> int:
    counts = np.asarray(skill.by_sensor.count).reshape(len(skill.leads), -1)  # type: ignore[union-attr]
    found = np.flatnonzero(chosen_sensors("sensor", sensor, counts.shape[1], skill.components))
    if len(found) != 1 or not counts[:, found].any():
        raise See.PLOTS.bad_value(f"`sensor`: got {sensor!r}, expected one sensor that was scored.")
    return int(found[0])


def skill(
    skill: Skill, *, score: str = "rmse", sensor: Any = None, label: str = "forecast", ax: Axes | None = None
) -> Axes:
    """A `score` of `verify` against the lead, beside its baselines: "rmse", "crps" or "coverage".

    It is that of all the scored sensors, or of one `sensor`, by its label or position. Axes that already have the
    baselines do not get them again. A cross at the top marks a lead at which a forecast failed.

    Args:
        skill: from `verify`.
        score: "rmse", "crps" or "coverage".
        sensor: the one to show; by default all together.
        label: for the legend.
        ax: the matplotlib axes to draw on; by default new ones.
    """
    checks.instance("skill", skill, Skill, "what jensbf.verify returns")
    require_one_run("skill", np.shape(skill.status.code))
    score, flat = checks.choice("score", score, SCORES), None if sensor is None else _flat_sensor(skill, sensor)
    ax, order, leads = axes_for(ax), np.argsort(skill.leads), np.sort(skill.leads)

    def values(tally: Any, name: str) -> np.ndarray:
        own = getattr(tally if flat is None else tally.by_sensor, name)
        return np.asarray(own).reshape(len(leads), -1)[order, flat or 0]

    def draw(tally: Any, name: str, **style: Any) -> None:
        failed = np.isinf(values(tally, "rmse"))
        if failed.any() or not np.isnan(values(tally, score)).all():
            ax.plot(leads, values(tally, score), label=name, markersize=4, **style)
            top = ax.get_xaxis_transform()
            ax.plot(leads[failed], np.full(failed.sum(), 0.97), "x", color=style["color"], transform=top)

    drawn = ax.get_legend_handles_labels()[1]
    draw(skill, label, marker="o", zorder=3, **_line_style(ax, label))
    for field, (name, dashes, marker) in _BASELINES.items():
        if name not in drawn:
            draw(getattr(skill, field), name, color="grey", linestyle=dashes, marker=marker)
    space = labels_of(skill.filtered).sensors
    units = dict(space.attrs).get("units") if space else None
    if score == "coverage":
        ax.axhline(0.9, color="black", linestyle="--", linewidth=1)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        ax.update_datalim([(leads[0], 0)])
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=0)
    if flat is not None:
        shape = skill._error.shape[2:]
        as_written(ax.set_title(place_name("", shape, space if space and space.shape == shape else None, flat)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    name = "readings in the 90% band" if score == "coverage" else score.upper() + f" ({units})" * bool(units)
    return finish(ax, "lead (cycles)", name)
