"""The code that serves each `grid_model`."""

from collections.abc import Mapping, Sequence

from .ac.flow import AcFlow
from .ac.network import AcNetwork
from .bids import Bid
from .grid import Grid
from .linear_network import LinearNetwork
from .linking import EnergyLink
from .network import Network
from .powerflow import PowerFlow
from .program import Program
from .system import Interface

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
