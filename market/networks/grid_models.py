"""The code that serves each `grid_model`."""

from collections.abc import Mapping, Sequence

from ..bids.bid import Bid
from ..bids.links import EnergyLink
from ..grids.ac.flow import AcFlow
from ..grids.grid import Grid
from ..grids.powerflow import PowerFlow
from ..solvers.program import Program
from ..system import Interface
from .ac import AcNetwork
from .linear import LinearNetwork
from .network import Network

Flow = PowerFlow | AcFlow


def network_of(
    program: Program,
    grid: Grid,
    root: str,
    bids: Mapping[int, Bid],
    links: Sequence[EnergyLink],
    owner: str,
) -> Network:
    kind = AcNetwork if grid.model == "ac" else LinearNetwork
    return kind(program, grid, root, bids, links, owner)


def flow_of(grid: Grid, interface: Interface) -> Flow:
    return (AcFlow if grid.model == "ac" else PowerFlow)(grid, interface)


def drawn_mw(grid: Grid, interface: Interface) -> float:
    """The interface flow, which under `ac` includes the losses."""
    return AcFlow(grid, interface).drawn_mw if grid.model == "ac" else grid.net_load_mw
