"""The network that serves each `grid_model`."""

from collections.abc import Mapping, Sequence

from ..bids.bid import Bid
from ..bids.links import EnergyLink
from ..grids.grid import Grid
from ..solvers.program import Program
from .ac import AcNetwork
from .lazy import LazyNetwork
from .linear import LinearNetwork
from .network import Network

# Up to here, a row for each bus costs less than finding the limits that bind.
MANY_BUSES = 300


def network_of(
    program: Program,
    grid: Grid,
    root: str,
    bids: Mapping[int, Bid],
    links: Sequence[EnergyLink],
    owner: str,
) -> Network:
    lazy = program.is_day or grid.security == "n-1" or len(grid.buses) > MANY_BUSES
    kind = AcNetwork if grid.model == "ac" else LazyNetwork if lazy else LinearNetwork
    return kind(program, grid, root, bids, links, owner)
