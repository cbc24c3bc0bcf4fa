"""The base of the schemes in which a DSO with several substations works on its boundary equivalent.

It takes the angles between its substations as given, and so knows the split of any dispatch. Where
they hang at one bus those angles are zero. Elsewhere a power flow of all grids announces them.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from ..market.system import System
from .report import Findings
from .roles.downward import Downward
from .roles.operator import Operator
from .roles.upward import Upward
from .scheme import DayScheme


class OnEquivalents(DayScheme):
    @classmethod
    def view_of(cls, system: System) -> System:
        return system.joined() if any(map(system.is_coupled, system.meshed_dsos)) else system

    async def operate(
        self, operators: Sequence[Operator]
    ) -> list[tuple[Upward | Downward, Findings]]:
        for operator in operators:
            for port in (operator.above, *operator.below.values()):
                port.on_equivalent = len(port.substations) > 1
            if operator.above.on_equivalent and not (grid := operator.scheduled_grid).feeds:
                feeds = tuple((at.dso_bus, 0.0) for at in operator.above.substations[1:])
                operator.scheduled_grid = replace(grid, feeds=feeds)
        return await super().operate(operators)
