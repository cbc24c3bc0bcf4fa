"""What leaves a bus through its lines, from the flows and voltages that a run has stored."""

import cmath
import math
from collections.abc import Mapping, Sequence

from ...market.grids.grid import Grid, Line


def outflow_mw(
    grid: Grid, name: str, flows_mw: Sequence[float], v_pu: Mapping[str, float]
) -> float:
    """With what the bus itself draws beyond its `load_mw`. A linear grid has no `v_pu`."""
    total = 0.0
    if v := v_pu.get(name):
        bus = next(own for own in grid.buses if own.name == name)
        total += bus.no_load_mw * v**2 + bus.z_load_mw * (v**2 - 1) + bus.i_load_mw * (v - 1)
    for line, mw in zip(grid.lines, flows_mw, strict=True):
        if name == (line.from_bus if mw >= 0 else line.to_bus):
            total += abs(mw)
        elif name in (line.from_bus, line.to_bus):
            total -= _received_mw(line, mw, v_pu, grid.base_mva) if v_pu else abs(mw)
    return total


def _received_mw(line: Line, mw: float, v_pu: Mapping[str, float], base_mva: float) -> float:
    """A stored flow is the sending end's, which tells the angle across the pi circuit."""
    ends = v_pu[line.from_bus] / line.ratio, v_pu[line.to_bus]
    near, far = ends if mw >= 0 else ends[::-1]
    series_pu, shunt = abs(mw) / base_mva - line.g_pu / 2 * near**2, line.g_pu / 2 * far**2
    if line.r_pu:
        y = 1 / complex(line.r_pu, line.x_pu)
        turn = math.acos(min(max((y.real * near**2 - series_pu) / (near * far * abs(y)), -1), 1))
        angle = min(cmath.phase(y) + turn, cmath.phase(y) - turn, key=abs)
        series_pu -= y.real * abs(cmath.rect(near, angle) - far) ** 2
    return base_mva * (series_pu - shunt)
