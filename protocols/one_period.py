"""The adapter for a scheme that is written for one period, as every plugin is."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

from ..market.bids.bid import Bid
from ..market.clearing.central import CentralMarket
from ..market.grids.grid import Grid
from ..market.solvers.backends import Solution
from .conversation import Script
from .report import Findings
from .roles.children import Children
from .roles.day import Day
from .roles.downward import Downward
from .roles.operator import Operator, Side
from .roles.upward import Upward
from .scheme import DayScheme, Found, Layered
from .steps import layer_2, layers, pricing

_NOTED = (
    *("iterations", "converged", "history", "extra_cost_bound"),
    *("exposure", "subscription_penalty", "defaults"),
)
"""The findings that a plugin may set as attributes. Any other name is the plugin's own."""


class _Whole(Side):
    """A plugin takes a side for the whole operator, and may note its findings on it."""

    def __init__(self, operator: Operator) -> None:
        self.noted = Findings()
        super().__init__(operator)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.noted if name in _NOTED else self.operator, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NOTED:
            setattr(self.noted, name, value)
        elif name in ("non_served_mw", "scheduled_grid"):
            setattr(self.operator, name, value)
        else:
            super().__setattr__(name, value)


class Dso(Upward, _Whole):
    """A DSO in one period, as `Scheme.dso` gets it: its grid, bids, market and messages."""

    @property
    def tso(self) -> str:
        """In a cascade, the parent."""
        return self.parent

    def note_exposure(self, stage: str, bids: Iterable[Bid] = ()) -> None:
        """Note the mean thermal limit violation, with `bids` activated as badly as they can be."""
        self.noted.exposure.append(layers.exposure(self, stage, bids))


class Tso(Downward, _Whole):
    """The TSO in one period, as `Scheme.tso` gets it: its grid, bids, market and messages."""

    @property
    def grid(self) -> Grid:
        """With everything that has been activated so far, and without the DSOs' flows."""
        return self.operator.own_grid()

    def market(
        self, title: str = "Layer 2", bids: Mapping[int, Bid] | None = None
    ) -> CentralMarket:
        """A new market of the TSO's grid and bids, to which a scheme adds what the DSOs told."""
        return CentralMarket(self.model(title, bids))

    async def solve(self, market: CentralMarket) -> Solution:
        """The market's optimum, picked by the rule for ties."""
        return market.solve(untied=True)

    def note_iteration(self, converged: bool, **figures: float) -> None:
        """Count an iteration, and add `figures` as a row of the result's `history`."""
        self.noted.note_iteration(converged, **figures)


class Scheme(DayScheme):
    """What the TSO and a DSO each do in one period. flexrelay runs it for each."""

    sides = (Dso, Tso)
    """The classes of what `dso` and `tso` are given."""
    protects = False

    @abstractmethod
    async def dso(self, dso: Dso) -> Findings | None:
        """What each DSO sends, receives and activates in one period."""

    @abstractmethod
    async def tso(self, tso: Tso) -> Findings | None:
        """What the TSO sends, receives and activates in one period."""

    async def dso_day(self, day: Day[Upward]) -> Found:
        """Run `dso` for each period. A plugin need not override it."""
        return day.map(_findings, await day.each(self.dso))

    async def tso_day(self, day: Day[Downward]) -> Found:
        """Run `tso` for each period. A plugin need not override it."""
        return day.map(_findings, await day.each(self.tso))


def _findings(side: _Whole, returned: object) -> Findings:
    return returned if isinstance(returned, Findings) else side.noted


class LayeredScheme(Scheme):
    """Layer 1 in each DSO, then Layer 2 on what they forward. A subclass writes the DSO's part."""

    accepts = Layered.accepts
    allowed = Layered.allowed

    def between_operators(self) -> Script:
        return (*pricing.pricing_script(self.options), *self.allowed)

    async def hear_children(self, children: Day[Children]) -> None:
        await children.each(layers.take_forwarded)

    async def tso(self, tso: Tso) -> Findings | None:
        """Set the interface prices, and then clear Layer 2 with what the DSOs forward."""
        await pricing.set_interface_prices(day := Day([tso]))
        await layer_2.clear_layer_2(day)


async def clear_layer_1(dso: Dso) -> None:
    """The DSO buys for its own grid, and owes the TSO price × change in interface flow."""
    await pricing.clear_layer_1(Day([dso]))
