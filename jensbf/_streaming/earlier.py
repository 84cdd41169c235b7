"""Reading checkpoint formats 1 and 2: recognising their runs and their data, in the ways that these were recorded."""

import functools
from typing import Any

import jax
import numpy as np

from .._driver.prepare import Setup
from .._problem.model import Model
from .fingerprint import ROUNDING, DataDigest, canonical, describe_run, digest, first_difference, sketch
from .identity import same_answers
from .probes import Bench, answering

# Settings that came after format 1, at the value that they had without saying.
_LATER_SETTINGS = {
    "model.observed_at_start": "False",
    "model.bounds": "None",
    "model.observation.period": "None",
    "model.observation.relative": "None",
    "model.observation.limits": "None",
    "filter.gross_error": "Word",
    "filter.relaxation": "None",
    "quantiles": "None",
}
_PROBES: dict[str, Any] = {
    "model.dynamics": Bench.sampled,
    "model.observation": Bench.likelihood,
    "model.observation.h": Bench.h,
    "constrain": Bench.constraint,
}


class EarlierDataDigest(DataDigest):
    def _bytes(self, leaf: np.ndarray) -> bytes:
        return canonical(leaf)


def _differing_setting(stored: dict, fresh: dict) -> str | None:
    return first_difference(
        stored | {name: _LATER_SETTINGS[name] for name in _LATER_SETTINGS.keys() & fresh - stored.keys()}, fresh
    )


def difference(header: dict, setup: Setup, model: Model, fresh: dict) -> str | None:
    """How the stored run differs from this one, whose identity is `fresh`. Its functions are known by their answers."""
    if header["format"] == 1:
        return _in_format_1(header, setup, model)
    if found := _differing_setting(
        header["settings"], describe_run(setup, model, functools.partial(sketch, stride=141))
    ):
        return found
    for name, then in header["functions"].items():
        now = fresh["functions"].get(name)
        moved = now and (not now["random"] or header["environment"] != fresh["environment"])
        if not now or not same_answers(name, then, now["trials"][0], excused=moved and not then["reproducible"]):
            return f"its {name} gives other values"
    return None


def _in_format_1(header: dict, setup: Setup, model: Model) -> str | None:
    state, dtype = setup.progress.state, setup.cycle.analyzer.layout.dtype
    settings = describe_run(setup, model, lambda array: digest(array) if array.ndim else str(array))
    settings["initial ensemble"] = digest(
        (jax.tree.map(lambda leaf: np.asarray(leaf, dtype), state.ensemble), state.cycle)
    )
    if found := _differing_setting(header["settings"], settings):
        return found
    _, ask, ensemble = answering(setup, {name: _PROBES[name] for name in header["responses"]})
    for name, now in ask(ensemble).items():
        then = header["responses"][name]
        stored = {"answers": then, "slack": ROUNDING * np.nan_to_num(then, posinf=0, neginf=0).std()}
        if not same_answers(name, stored, {"answers": now[:: -(-now.size // 4096)]}, excused=False):
            return f"its {name} gives other values"
    return None
