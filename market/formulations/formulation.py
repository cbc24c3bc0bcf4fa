"""What a grid model must provide. No code outside this folder asks which one it has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from ..arrays import Vector
from ..bids.bid import Bid
from ..bids.clearing import Clearing
from ..curves.curve import Curve
from ..grids.grid import Grid
from ..grids.headroom import Headroom
from ..grids.limits import Limit, Violation
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..system import Interface
from .network import Network, Period
from .state import State


class Flow(ABC):
    """A power flow. By default it has a solution and no losses."""

    grid: Grid
    substations: Sequence[Interface] = ()
    """If there are several, and their flows follow from the angles in the grid's `feeds`. Worst
    cases then keep the limits of each."""
    inflows_mw: Sequence[float] = ()
    """Through all of those but the first, where the grid has them as injections."""

    @property
    def solved(self) -> bool:
        return True

    @property
    def drawn_mw(self) -> float:
        """Through the interface."""
        return self.grid.net_load_mw

    @property
    def drawn_mvar(self) -> float:
        return math.fsum(self.grid.reactive_loads_mvar().values())

    @property
    def losses_mw(self) -> float:
        return self.drawn_mw - self.grid.net_load_mw

    @cached_property
    def supplied(self) -> Mapping[str, complex]:
        """MVA by bus, at the substations whose flows follow from their voltages."""
        return {}

    @property
    @abstractmethod
    def root(self) -> str: ...

    @property
    @abstractmethod
    def flow_mw(self) -> list[float]:
        """By line. Each of these lists is empty if the model has no such figure."""

    @property
    @abstractmethod
    def flow_mvar(self) -> list[float]: ...

    @property
    @abstractmethod
    def flow_mva(self) -> list[float]:
        """What each line's `limit_mva` applies to."""

    @property
    def fullest_phases(self) -> list[int]:
        """By line, the phase whose current its `flow_mva` stands for."""
        return []

    @property
    @abstractmethod
    def voltages_pu(self) -> list[float]:
        """By bus."""

    @property
    def unbalances_pct(self) -> dict[str, float]:
        """The negative over the positive sequence, at each bus that has three phases."""
        return {}

    @abstractmethod
    def violations(self, operator: str) -> list[Violation]: ...

    @cached_property
    def plants_mvar(self) -> Mapping[str, float]:
        """By bus, of the plants that hold a voltage."""
        return {}

    @abstractmethod
    def nears_a_limit(self, share: float) -> bool:
        """Whether any of the grid's own is within its `reach`, or broken."""

    def outages_reached(self, share: float) -> list[tuple[Limit, float, Vector]]:
        """Each limit after an outage that is within its `reach`: also its side, and by how much a
        MW at each bus exceeds it."""
        return []

    def worst_outages(self) -> list[tuple[Limit, float]]:
        """For each line that an outage could overload, its limit and flow in the worst one."""
        return []


class WorstCases(Protocol):
    """The harm that someone who cannot see a grid can do with a set of bids."""

    def headroom(self, share: float) -> Headroom:
        """That share of the room on each limit, as far as it is known."""
        ...

    def look_at(self, volumes_mw: Vector) -> bool:
        """Whether every activation within volumes that fit the `headroom` is really safe."""
        ...

    def overloads_mw(self) -> Vector:
        """By line, the most by which the bids can overload it."""
        ...


class WholeProgram(Protocol):
    """A DSO's market of one period as one program, which is built when it is first needed."""

    @property
    def network(self) -> Network: ...

    def relaxed_at_price(self, price: float) -> Solution: ...

    def flow_in(self, solution: Solution) -> float: ...


def beyond_all_prices(bids: Iterable[Bid]) -> float:
    return 1e3 * max([1.0, *(abs(bid.price) for bid in bids)])


class Shortcuts:
    """Quick ways around the whole program of a DSO with one substation. By default, none."""

    def reach(self) -> tuple[float, float] | None:
        return None

    def curve(self) -> Curve | None:
        return None

    def at_price(self, price: float, prefer_mw: float) -> Clearing | None:
        return None

    def at_flow(self, flow_mw: float, price: float | None) -> Clearing | None:
        return None

    def starts(self, flow_mw: float) -> Iterator[AbstractContextManager[None]]:
        """Each sets up the whole program for one try at this flow."""
        yield nullcontext()

    def falls_short(self, solution: Solution) -> bool:
        """Whether another of the `starts` should be tried, though this one has a result."""
        return False


@dataclass(frozen=True)
class Formulation:
    flow: Callable[[Grid, Interface | None], Flow]
    network: Callable[[Program, Period, str, str], Network]
    """From the root's name and the operator's."""
    state: Callable[[Grid, str], State]
    """For a grid that is solved together with others."""
    worst_cases: Callable[[Any, Collection[Bid], bool], WorstCases]
    """From a solved `flow`, the bids, and whether the interface's limits must count."""
    shortcuts: Callable[[Grid, Interface, Mapping[int, Bid], WholeProgram], Shortcuts]
