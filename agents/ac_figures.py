"""An operator's figures under AC: of its verdict, or of the AC check."""

import math

from msgspec.structs import replace

from ..market.formulations.ac_check import AcCheck, check_of, under_ac
from ..market.formulations.catalogue import flow_of
from ..market.formulations.formulation import Flow
from ..market.grids.limits import Violation, broken_interfaces
from ..protocols.roles.downward import Downward
from ..protocols.roles.upward import Upward


def of_dso(dso: Upward, flow: Flow) -> tuple[Flow, AcCheck]:
    """`flow` is that of its own model."""
    operator, (first, *others) = dso.operator, dso.interfaces
    axes = operator.checked_axes or operator.above.joint
    inflows = list(zip(others, axes[1:], strict=False))
    if grid := operator.checked_grid:
        ac = dso.flow_with(grid, {at.dso_bus: mw for at, mw in inflows})
    else:
        ac = under_ac(flow, first)
    check = check_of(dso.name, ac, flow if flow.grid.physics.linear else None)
    if not ac.solved:
        return ac, check
    # A substation that a coupler joins to another is an injection in the power flow.
    injected_mw = math.fsum(mw for at, mw in inflows if at.dso_bus not in ac.supplied)
    at_port = broken_interfaces(dso.name, inflows) + operator.beyond_reactive_limits(axes)
    found = _worst_first(operator.beyond_rounding([*check.violations, *at_port]))
    return ac, replace(check, ac_flow_mw=ac.drawn_mw + injected_mw, violations=found)


def of_tso(tso: Downward, flow: Flow) -> tuple[Flow, AcCheck]:
    """Under the check, its slack bus supplies the losses that linear models leave out."""
    operator = tso.operator
    ac = flow_of(operator.checked_grid) if operator.checked_grid else flow
    check = check_of(tso.name, ac, None)
    found = [own for own in check.violations if own.kind != "balance"]
    found = operator.beyond_rounding(found + operator.beyond_ranges(ac.plants_mvar))
    return ac, replace(check, ac_flow_mw=None, violations=_worst_first(found))


def _worst_first(found: list[Violation]) -> tuple[Violation, ...]:
    return tuple(sorted(found, key=lambda violation: -violation.excess))
