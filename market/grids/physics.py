"""The power flow that serves each `grid_model`."""

from ..system import Interface
from .ac.flow import AcFlow
from .grid import Grid
from .powerflow import PowerFlow

Flow = PowerFlow | AcFlow


def flow_of(grid: Grid, interface: Interface) -> Flow:
    return (AcFlow if grid.model == "ac" else PowerFlow)(grid, interface)


def drawn_mw(grid: Grid, interface: Interface) -> float:
    """The interface flow, which under `ac` includes the losses."""
    return AcFlow(grid, interface).drawn_mw if grid.model == "ac" else grid.net_load_mw
