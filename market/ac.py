"""A full AC power flow of a distribution grid, by power-grid-model, beside the linear model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from .grid import Grid
from .limits import SAFETY_TOLERANCE, Violation, grid_limits
from .powerflow import PowerFlow, Vector
from .record import Record

# Per-unit results do not depend on the voltage level, so any will do.
_VOLTS = 1e4
# So strong that the interface bus stays at 1 p.u., as in the linear model.
_SHORT_CIRCUIT_VA = 1e20


class AcCheck(Record, frozen=True):
    """The extremes of each model. A `dc` grid has no linear voltage."""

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


@dataclass(frozen=True)
class AcState:
    flow_mw: Vector
    """At whichever end of each line it is larger, positive from `from_bus` to `to_bus`."""
    flow_mvar: Vector
    v_pu: Vector
    drawn_mw: float


def solve_ac(grid: Grid, root: str) -> AcState | None:
    """None if Newton-Raphson finds no solution, as when the grid cannot carry the load."""
    import power_grid_model.errors

    pgm: Any = power_grid_model
    count, index = len(grid.buses), {bus.name: i for i, bus in enumerate(grid.buses)}
    ohms = _VOLTS**2 / (grid.base_mva * 1e6)
    ends = np.array([(index[x.from_bus], index[x.to_bus]) for x in grid.lines], int).reshape(-1, 2)
    r, x = (np.array([getattr(line, key) for line in grid.lines]) for key in ("r_pu", "x_pu"))
    columns: dict[str, dict[str, Any]] = {
        "node": {"id": np.arange(count), "u_rated": _VOLTS},
        "sym_load": {
            **{"id": count + np.arange(count), "node": np.arange(count), "status": 1},
            "type": pgm.LoadGenType.const_power,
            "p_specified": [1e6 * (bus.load_mw - bus.generation_mw) for bus in grid.buses],
            "q_specified": [1e6 * bus.load_mvar for bus in grid.buses],
        },
        "source": {
            "id": [2 * count],
            "node": index[root],
            "status": 1,
            "u_ref": 1.0,
            "sk": _SHORT_CIRCUIT_VA,
        },
        "line": {
            **{"id": 2 * count + 1 + np.arange(len(r)), "from_status": 1, "to_status": 1},
            **{"from_node": ends[:, 0], "to_node": ends[:, 1], "c1": 0.0, "tan1": 0.0},
            # A line needs some impedance.
            **{"r1": ohms * r, "x1": ohms * np.where((r == 0) & (x == 0), 1e-8, x)},
        },
    }
    data = {}
    for kind, values in columns.items():
        data[kind] = pgm.initialize_array("input", kind, len(values["id"]))
        for key, value in values.items():
            data[kind][key] = value
    try:
        solved = pgm.PowerGridModel(data).calculate_power_flow(max_iterations=50)
    except pgm.errors.PowerGridError:
        return None

    def larger_end(quantity: str) -> Vector:
        if not len(r):
            return np.zeros(0)
        sent, received = solved["line"][f"{quantity}_from"], -solved["line"][f"{quantity}_to"]
        return np.where(abs(sent) >= abs(received), sent, received) / 1e6

    losses_w = (solved["line"]["p_from"] + solved["line"]["p_to"]).sum() if len(r) else 0.0
    drawn_mw = grid.net_load_mw + float(losses_w) / 1e6
    return AcState(larger_end("p"), larger_end("q"), solved["node"]["u_pu"], drawn_mw)


def compare_with_ac(operator: str, linear: PowerFlow, ac: AcState | None) -> AcCheck:
    """Every limit in the tables is checked, also those that the `dc` model cannot see."""
    if ac is None:
        return AcCheck(converged=False)
    grid, count = linear.grid, len(linear.grid.lines)
    limits = [*grid_limits(replace(grid, model="lindistflow")), linear.limits[-1]]
    values = [*ac.flow_mw.tolist(), *ac.flow_mvar.tolist(), *(ac.v_pu**2).tolist(), ac.drawn_mw]
    broken = (
        limit.violation(operator, value, SAFETY_TOLERANCE)
        for limit, value in zip(limits, values, strict=True)
    )
    voltages = linear.voltages_pu
    return AcCheck(
        converged=True,
        losses_mw=ac.drawn_mw - grid.net_load_mw,
        ac_flow_mw=ac.drawn_mw,
        linear_loading_pct=_highest_loading(grid, linear.state[:count]),
        ac_loading_pct=_highest_loading(grid, ac.flow_mw),
        linear_v_min_pu=min(voltages, default=None),
        ac_v_min_pu=float(ac.v_pu.min()),
        linear_v_max_pu=max(voltages, default=None),
        ac_v_max_pu=float(ac.v_pu.max()),
        violations=tuple(sorted(filter(None, broken), key=lambda violation: -violation.excess)),
    )


def _highest_loading(grid: Grid, flow_mw: Vector) -> float | None:
    pairs = zip(grid.lines, flow_mw.tolist(), strict=True)
    return max((100 * abs(mw) / line.limit_mw for line, mw in pairs if line.limit_mw), default=None)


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
