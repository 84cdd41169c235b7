"""Named, tuned twin experiments: the field's and the paper's.

print(jb.benchmarks.get("l96_sparse").run(["LETKF", "HybridBridge"], trials=5, key=key))
"""

import inspect
from collections.abc import Callable

from .._base.data import checks
from .._base.manual import See
from . import _field, _ocean, _paper, _tracer
from ._benchmark import Benchmark, Tuned
from ._device_check import DeviceCheck, check_device
from ._one_step import PROBLEMS as _ONE_STEP
from ._one_step import OneStep

__all__ = ["Benchmark", "DeviceCheck", "OneStep", "Tuned", "check_device", "example3", "get", "names"]

_BUILDERS: dict[str, Callable[..., Benchmark]] = {
    builder.__name__: builder
    for builder in (
        _field.l63,
        _field.l96_standard,
        _field.l96_sparse,
        _field.l96_small_ensembles,
        _field.l96_laplace,
        _field.l96_arctan,
        _field.l96_arctan_sparse,
        _field.l96_arctan_ensf,
        _field.l96_arctan_iensf,
        _field.l96_linear_iensf,
        _tracer.l96_tracer,
        _field.ks_standard,
        _ocean.qg,
        _paper.example1,
        _paper.example2_a,
        _paper.example2_b,
        _paper.example2_c,
        _paper.example2_d,
        _paper.example4_d4,
        _paper.example4_d20,
        _paper.example4_d100,
        _paper.example4_arctan,
        _paper.example5_l96,
        _paper.example5_ks,
    )
}


def names() -> list[str]:
    """What `get` takes."""
    return list(_BUILDERS)


def get(name: str, *, size: int | None = None) -> Benchmark:
    """A set-up by name. `size` changes the state's dimension where the name does not fix it.

    Args:
        name: one of `names()`.
        size: the number of state variables, for a set-up that allows a choice.
    """
    builder = _BUILDERS[checks.choice("name", name, names())]
    if size is None:
        return builder()
    if not inspect.signature(builder).parameters:
        raise See.ARGUMENTS.bad_value(f"`size`: got {size}, but the dimension of {name!r} is fixed.")
    return builder(checks.count("size", size, 8))


def example3(name: str) -> OneStep:
    """One of the paper's one-step problems: "mixture", "quadratic" or "radial"."""
    return _ONE_STEP[checks.choice("name", name, list(_ONE_STEP))]()
