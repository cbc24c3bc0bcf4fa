"""The AC power flow's figures, beside those of the grid's own model."""

from collections.abc import Mapping

from msgspec.structs import replace

from ..grids.limits import Violation
from ..record import Record
from ..system import Interface
from .ac.flow import AcFlow
from .formulation import Flow


class AcCheck(Record, frozen=True):
    """The extremes of each model. A `dc` grid has no linear voltage, and an `ac` grid no
    linear figure at all."""

    converged: bool
    losses_mw: float | None = None
    ac_flow_mw: float | None = None
    linear_loading_pct: float | None = None
    ac_loading_pct: float | None = None
    linear_v_min_pu: float | None = None
    ac_v_min_pu: float | None = None
    linear_v_max_pu: float | None = None
    ac_v_max_pu: float | None = None
    violations: tuple[Violation, ...] = ()


def under_ac(flow: Flow, interface: Interface) -> Flow:
    return AcFlow(flow.grid, interface) if flow.grid.physics.linear else flow


def check_of(operator: str, ac: Flow, linear: Flow | None) -> AcCheck:
    """Every limit in the tables is checked, also those that the `dc` model cannot see."""
    if not ac.solved:
        return AcCheck(converged=False)
    voltages = linear.voltages_pu if linear else []
    return AcCheck(
        converged=True,
        losses_mw=ac.losses_mw,
        ac_flow_mw=ac.drawn_mw,
        linear_loading_pct=linear and _highest_loading(linear),
        ac_loading_pct=_highest_loading(ac),
        linear_v_min_pu=min(voltages, default=None),
        ac_v_min_pu=min(ac.voltages_pu),
        linear_v_max_pu=max(voltages, default=None),
        ac_v_max_pu=max(ac.voltages_pu),
        violations=tuple(sorted(ac.violations(operator), key=lambda violation: -violation.excess)),
    )


def _highest_loading(flow: Flow) -> float | None:
    loadings = (
        100 * abs(value) / rating
        for line, mw, mva in zip(flow.grid.lines, flow.flow_mw, flow.flow_mva, strict=True)
        for value, rating in ((mw, line.limit_mw), (mva, line.limit_mva))
        if rating
    )
    return max(loadings, default=None)


def worst_of(checks: Mapping[int, AcCheck]) -> AcCheck:
    """The extreme of each figure over the periods, and every broken limit."""
    broken = [
        replace(v, period=period) for period, check in checks.items() for v in check.violations
    ]
    extremes = {}
    for name in AcCheck.__struct_fields__[1:-1]:
        values = [value for check in checks.values() if (value := getattr(check, name)) is not None]
        extremes[name] = (min if "_min_" in name else max)(values, default=None)
    return AcCheck(
        converged=all(check.converged for check in checks.values()),
        violations=tuple(sorted(broken, key=lambda violation: -violation.excess)),
        **extremes,
    )
