"""Whether a checkpoint is this run's.

Under the same software a function must be the same program. After an upgrade, its answers decide.
"""

import platform
from importlib import import_module
from typing import Any

import jax
import numpy as np

from .._base.manual import See
from .._driver.prepare import Setup
from .._problem.model import Model
from . import probes
from .fingerprint import ROUNDING, describe_run, digest, first_difference, same


def identity(setup: Setup, model: Model) -> dict[str, Any]:
    """All that a checkpoint records about its run."""
    ensemble = jax.tree.map(lambda leaf: np.asarray(leaf, float), setup.progress.state.ensemble)
    processor = " ".join(np.show_config("dicts").get("SIMD Extensions", {}).get("found", []))
    machine = [jax.__version__, np.__version__, platform.platform(), processor, jax.devices()[0].device_kind]
    versions = [import_module(name).__version__ for name in ("jax", "jaxlib", "equinox", "jensbf")]
    return {
        "settings": describe_run(setup, model),
        "functions": probes.functions(setup),
        "software": [*versions, jax.default_backend(), setup.problem.mesh and setup.problem.mesh.size],
        "environment": [*machine, digest(ensemble)],
    }


def same_answers(name: str, then: dict, now: dict, *, excused: bool, fallible: bool = False) -> bool:
    """If they are `excused` for differing, the run goes on with a warning."""
    if len(then["answers"]) != len(now["answers"]):
        return False
    before, after = np.array([then["answers"], now["answers"]], float)
    # A simulator may fail now and then, which says nothing of what it computes.
    judged = np.isfinite(before + after) if fallible and np.isfinite(before + after).any() else ...
    if np.allclose(before[judged], after[judged], rtol=ROUNDING, atol=then["slack"], equal_nan=True):
        return True
    if excused:
        See.CHECKPOINTS.warn(
            f"The checkpoint comes from other software or another machine, and its {name} is random or chaotic, so it "
            "cannot be checked against this run's. The run goes on as if it were the same."
        )
    return excused


def difference(header: dict, fresh: dict) -> str | None:
    """How the stored run differs from this one, if it does."""
    upgraded = header["software"] != fresh["software"]
    moved = upgraded or header["environment"] != fresh["environment"]
    if found := first_difference(header["settings"], fresh["settings"], moved):
        return found
    for name, then in header["functions"].items():
        now = fresh["functions"].get(name, {"program": None, "trials": [{"answers": []}]})
        alike = then["program"] == now["program"]
        if alike and not all(same(*pair, moved) for pair in zip(then["numbers"], now["numbers"], strict=False)):
            return f"its {name} gives other values, or holds other numbers"
        if not alike and not upgraded:
            return f"its {name} gives other values, or is written otherwise"
        # A trial that is neither random nor chaotic decides, so those come first.
        pairs = sorted(zip(then["trials"], now["trials"], strict=False), key=lambda pair: pair[0]["chaotic"])
        if (not alike or now["external"]) and not all(
            same_answers(
                name, *pair, excused=moved and (then["random"] or pair[0]["chaotic"]), fallible=now["external"]
            )
            for pair in pairs
        ):
            return f"its {name} gives other values"
    return None
