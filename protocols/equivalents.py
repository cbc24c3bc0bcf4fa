"""The base of the schemes in which a DSO with several substations works on its boundary equivalent.

It takes the angles between its substations as given, and so knows the split of any dispatch. Where
they hang at one bus those angles are zero. Elsewhere a power flow of all grids announces them.
"""

from collections.abc import Sequence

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
            for port in operator.below.values():
                port.on_equivalent = len(port.substations) > 1
            if operator.above.substations[1:]:
                operator.hang_at_one_angle()
        return await super().operate(operators)
