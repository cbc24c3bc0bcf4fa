"""The formulation of each `grid_model`."""

from functools import partial

from ..grids.grid import Grid
from ..solvers.program import Program
from ..system import GridModel, Interface
from .ac.flow import AcFlow
from .ac.state import AcState
from .formulation import Flow, Formulation
from .linear.lazy_network import linear_network
from .linear.powerflow import PowerFlow
from .linear.shortcuts import LinearShortcuts
from .linear.state import LinearState
from .linear.worst_cases import LinearWorstCases
from .network import Network, Period
from .nonlinear.network import LossyNetwork
from .nonlinear.shortcuts import TracedShortcuts
from .nonlinear.worst_cases import SearchedWorstCases
from .opendss.flow import PhaseFlow
from .opendss.network import PhaseNetwork
from .opendss.state import PhaseState


def _ac_network(program: Program, period: Period, root: str, owner: str) -> Network:
    return LossyNetwork(program, period, AcState(period.grid, root), owner)


_LINEAR = Formulation(PowerFlow, linear_network, LinearState, LinearWorstCases, LinearShortcuts)
_FORMULATIONS: dict[GridModel, Formulation] = {
    "dc": _LINEAR,
    "lindistflow": _LINEAR,
    "ac": Formulation(
        AcFlow, _ac_network, AcState, SearchedWorstCases, partial(TracedShortcuts, AcFlow)
    ),
    "opendss": Formulation(
        PhaseFlow, PhaseNetwork, PhaseState, SearchedWorstCases, partial(TracedShortcuts, PhaseFlow)
    ),
}


def formulation_of(grid: Grid) -> Formulation:
    return _FORMULATIONS[grid.model]


def flow_of(grid: Grid, interface: Interface | None = None) -> Flow:
    """With no interface, as a transmission grid has, it must balance by itself."""
    return formulation_of(grid).flow(grid, interface)


def drawn_mw(grid: Grid, interface: Interface) -> float:
    """The interface flow, with any losses."""
    return grid.net_load_mw if grid.physics.linear else flow_of(grid, interface).drawn_mw
