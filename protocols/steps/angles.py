"""The angles at which a DSO clears, if it works on its boundary equivalent."""

from ...market.clearing.angles import angles_that_clear
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import Ports
from ..roles.day import Day
from ..roles.operator import is_linked
from ..roles.upward import Upward


def settle_angles(day: Day[Upward]) -> None:
    """The announced ones, unless the parent's schedule drives more through it than it can mend."""
    first = day.first
    if not (first.operator.above.on_equivalent and first.system.is_coupled(first.name)):
        return
    ports = Ports(first.name, first.interfaces, is_joined=True)
    for part in [list(day)] if is_linked(day) else ([dso] for dso in day):
        if all(dso.is_safe(dso.power_flow()) for dso in part):
            continue
        model = OperatorModel(ports, "Layer 1", [dso.local_period() for dso in part])
        found = angles_that_clear(model.periods, [dso.operator.above.announced for dso in part])
        for dso, axes in zip(part, found, strict=True):
            dso.count_on(axes)
