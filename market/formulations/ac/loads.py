"""What the buses draw, as currents that follow their voltages."""

import numpy as np

from ...grids.grid import Grid
from ..nonlinear.flow import Phasors

Loads = tuple[Phasors, ...]
"""MVA by bus at 1 p.u.: of constant power, and if there is any, of current and of impedance."""


def loads_of(grid: Grid) -> Loads:
    rows = np.array(
        [
            (
                *(bus.load_mw - bus.generation_mw, bus.load_mvar, bus.i_load_mw, bus.i_load_mvar),
                *(bus.z_load_mw, bus.z_load_mvar, bus.no_load_mw, bus.shunt_mvar),
            )
            for bus in grid.buses
        ],
        dtype=float,
    )
    total, current, impedance, shunt = rows.view(complex).T
    loads = total - current - impedance, current, impedance + shunt
    return loads if loads[1].any() or loads[2].any() else loads[:1]


def load_currents(loads: Loads, v: Phasors) -> Phasors:
    if len(loads) == 1:
        return (loads[0] / v).conj()
    size = abs(v)
    return ((loads[0] + size * (loads[1] + size * loads[2])) / v).conj()


def load_slopes(loads: Loads, v: Phasors) -> tuple[Phasors, Phasors]:
    """Those currents change by the first × dv + the second × conjugate(dv)."""
    mirrored = -load_currents(loads, v) / v.conj()
    if len(loads) == 1:
        return np.zeros(v.shape[-1], complex), mirrored
    size = abs(v)
    growth = (loads[1] + 2 * size * loads[2]).conj() / (2 * size)
    return growth, mirrored + growth * v / v.conj()
