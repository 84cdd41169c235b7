"""The filter's status, with what befell the forecasts."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._base.doubts import MESSAGES
from ..._base.failures import Failures, decoded
from ..._base.manual import See
from ..._base.status import Status
from .forecasts import Mishaps
from .tallies import numpy_of

_FEW = See.TRUNCATED.message(
    "The 90% band needs at least {at} members, unless the readings' noise makes most of its width. With fewer it stops "
    "at the last member, so `coverage` is too low. Use more members."
)


class ForecastStatus(Status):
    """If a forecast failed and the filter did not, it has that `_lead`, and the flat `_sensor` if one was at fault."""

    _lead: Int[Array, "*batch"] = eqx.field(default=None, repr=False)
    _sensor: Int[Array, "*batch"] = eqx.field(default=None, repr=False)

    @property
    def message(self) -> str:
        runs = np.flatnonzero(self.code)
        if not len(runs) or np.ravel(self._lead)[runs[0]] < 0:
            return super().message
        cycle, lead, sensor = (np.ravel(each)[runs[0]] for each in (self.cycle, self._lead, self._sensor))
        if self._crash is not None and (crash := self._crash.in_run(runs[0])).count:
            cause = f"The simulator failed, first for member {crash.member}: {decoded(crash.text)}\n"
        elif sensor < 0:
            cause = (
                "The dynamics or `constrain` gave a non-finite member. Use shorter `leads`, a shorter time step or a "
                "longer `burn_in`, or give the Model `bounds=`. "
            )
        else:
            cause = (
                f"Its prediction of component {sensor} of y was not finite, or too large to square. The members may "
                "have blown up, or left the domain of h or of the noise law: use shorter `leads`, or give the Model "
                "`bounds=`. A withheld sensor needs a valid position and noise level too. "
            )
        return See.VERIFICATION.message(
            f"The forecast from cycle {cycle - lead} failed at lead {lead}, in cycle {cycle}, although the filter did "
            f"not. {cause}With `throw=False` you get this status, and infinite errors from that lead on."
        )

    @property
    def warnings(self) -> list[str]:
        at = np.max(self.truncated)
        return [
            _FEW.format(at=at) if text == MESSAGES["truncated"].format(at=at) else text for text in super().warnings
        ]


def _first(flags: Bool[Array, "cycles ..."]) -> tuple[Array, ...]:
    """The indices of the first that is true. Its cycle is beyond the last if there is none."""
    xp = numpy_of(flags)
    row, *rest = xp.unravel_index(flags.argmax(), flags.shape)
    return tuple(each.astype(np.int32) for each in (xp.where(flags.any(), row, len(flags)), *rest))


def _at(failures: Failures, place: Any) -> Failures:
    return jax.tree.map(lambda leaf: leaf[place], failures)


def judged(
    status: Status,
    found: dict,
    unsound: Bool[Array, "cycles leads scored"],
    mishaps: Mishaps | None,
    *,
    leads: tuple[int, ...],
    columns: Int[Array, "scored"],
    first_cycle: Int[Array, ""],
    truncated: Int[Array, ""],
) -> ForecastStatus:
    """`found` has the loop's outputs, and `unsound` marks the scored readings that have no finite forecast."""
    # The run without data, in place 0, may fail by itself.
    xp, stopped = numpy_of(unsound), found["failed"] & (np.arange(max(leads) + 1) > 0)[None]
    (row, place), (later, which, column) = _first(stopped), _first(unsound)
    moving, failed = row <= later, status.ok & (xp.minimum(row, later) < len(unsound))
    fields: dict[str, Any] = {field.name: getattr(status, field.name) for field in dataclasses.fields(status)} | {
        "cycle": xp.where(failed, first_cycle + xp.minimum(row, later), status.cycle),
        "code": xp.where(failed, xp.where(moving, 1, 2).astype(np.int32), status.code),
        "truncated": truncated,
        "_lead": xp.where(failed, xp.where(moving, place, xp.array(leads, np.int32)[which]), -1),
        "_sensor": xp.where(moving, -1, columns[column]),
    }
    if mishaps is not None:
        pairs = _at(mishaps.crash, place), status._crash or Failures.none()
        fields["_crash"] = jax.tree.map(lambda *pair: xp.where(failed & moving, *pair), *pairs)
    if mishaps is not None and status._replaced is not None:
        for each in range(max(leads) + 1):
            fields["_replaced"] = fields["_replaced"].plus(_at(mishaps.replaced, each))
        culled = (status.culled < 0) & found["culled"].any()
        fields["culled"] = xp.where(culled, first_cycle + _first(found["culled"])[0], status.culled)
    return ForecastStatus(**fields)
