"""An operator in one period: its own grid and bids, whichever way it faces."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from ...market.bids.bid import NEGLIGIBLE_MW, Bid, active, sign
from ...market.bids.book import Book
from ...market.bids.clearing import Clearing
from ...market.bids.groups import whole_groups
from ...market.formulations.formulation import Flow
from ...market.forwarding.trimming import Trim, kept_mw
from ...market.grids.controls import as_bids, at_the_top, moved
from ...market.grids.grid import Grid, with_draws
from ...market.grids.limits import JOINT_TOLERANCE, SAFETY_TOLERANCE, Limit, Violation, is_rounding
from ...market.grids.terminals import with_draws_at, with_voltages
from ...market.ports import Axes, Axis, axis_bounds, joint_axes
from ...market.risk.errors import Source
from ...market.risk.narrowing import Margin
from ..messages import Bids, Notice
from ..report import Forwarding, GivenEnvelope
from .party import Party, Seat
from .port import Port

# What an FSP is told, by rule. It names no line, bus or limit.
_SPARE_MVAR = JOINT_TOLERANCE / 2
_REASONS = {
    "filtering": "the grid could not take it in full on top of the bids ahead in merit order",
    "envelope": "the grid has no more room for it once the bids ahead in merit order have theirs",
    "pro rata": "it shares the grid's room, in proportion to volume, with other bids",
    "no room": "no activation of it could be shown to be safe",
    "losses": "some volume is kept back to make up for the grid's losses",
    "reactive": "the rest would shrink the range of reactive power that the grid counts on",
    "entry threshold": "it is smaller than the entry threshold of the TSO's market",
    "group": "another bid of its group was cut, without which it cannot clear in full",
    "direction": "it would undo what the DSO bought from the same provider at the same place",
}


class Closed(NamedTuple):
    """How a market has left the grid and the book."""

    flow: Flow | None
    """None if its prices show that no limit has cost anything."""
    activated: dict[int, float]


class Operator(Party):
    def __init__(self, seat: Seat, period: int, grid: Grid) -> None:
        super().__init__(seat, period)
        self.above = Port(self.system.interfaces_of(self.name))
        """A TSO's has no substation."""
        self.stated_grid = grid
        """As its tables have it."""
        self.scheduled_grid, self.own_controls = grid, list[Bid]()
        self.schedule_mw: Mapping[str, float] = {}
        """The FSPs', by bus."""
        self.own_errors: Callable[[], list[Source]] = list
        self.margins: list[Margin] = []
        if grid.physics.voltages and (at := self.above.substations):
            own = as_bids(grid.fed_at(at), at[0].dso_bus, self.options.moving)
            self.scheduled_grid, self.own_controls = own
        elif grid.physics.voltages:
            self.scheduled_grid, self.own_controls = at_the_top(grid, self.options.moving)
        self.checked_grid: Grid | None = None
        """For `--ac-check`, with its ports as the AC power flow of all grids has them."""
        self.checked_axes: Axes = ()
        """The port above in that power flow."""
        self.is_check_solved = True
        self.is_solved, self.power_flow_rounds = True, 0
        """For a TSO: whether the power flow of all grids together has ended well, and how soon."""
        self.rounding = 0.0
        """The most that its taps' steps may cost beyond what a scheme's bounds allow for."""
        self.book = Book()
        self.bidders = seat.bidders
        self.received: dict[str, Bids] = {}
        """By FSP, with those that came too late for the market."""
        self.notices: defaultdict[str, list[Notice]] = defaultdict(list)
        self.forwarding: list[Forwarding] = []
        self.envelopes: Sequence[GivenEnvelope] = ()
        self.nodal_prices: dict[int, Mapping[str, float]] = {}
        """By layer, then by bus."""
        self.flow_prices: dict[int, float] = {}
        """By layer: what the flow above was worth to the parent, if it was told."""
        self.angle_prices: Mapping[tuple[str, str], float] = {}
        """As a `Clearing` has them, where they go with its last nodal prices."""
        self.held_flows: set[int] = set()
        """The layers in which that flow was given."""
        self.is_held_unpriced = False
        """Whether several flows and angles were given with no prices. Almost any would fit."""
        self.prices_at_tariffs: Callable[[], Mapping[str, float]] | None = None
        """The nodal prices at the parent's prices, where those of a plan tell nothing."""
        self.closed: dict[int, Closed] = {}
        """By layer, where the verdict's power flow may differ from the market's."""
        self.clearing: Clearing | None = None
        """A TSO's, in Layer 2."""
        self.narrowed_grid: Grid | None = None
        """The one with the `margins`, once those are dropped."""
        self.cleared_prices: Mapping[str, Mapping[str, float]] = {}
        """For a DSO, those of the markets above it, as `Activations` has them."""
        self.non_served_mw: Mapping[str, float] = {}
        """By bus: the injections that no bid provides, and that must be forced."""
        self.below = {
            d: Port(self.system.interfaces_of(d)) for d in self.system.children(self.name)
        }
        self.is_mended = False
        """Whether it has cleared again at its meters, as someone has missed a deadline."""
        self.congested = False
        """In a rehearsal: whether the day-ahead schedule breaks any operator's limit."""
        self.sites: defaultdict[str, set[str]] = defaultdict(set)
        """By FSP: the buses at which it has a schedule."""

    def twin(self) -> "Operator":
        """Before any market: one that knows the same of its grid and ports, with an empty book."""
        twin = copy.copy(self)
        twin.above, twin.book = copy.copy(self.above), Book()
        twin.below = {dso: copy.copy(port) for dso, port in self.below.items()}
        twin.notices, twin.forwarding, twin.nodal_prices = defaultdict(list), [], {}
        twin.flow_prices, twin.held_flows, twin.closed = {}, set(), {}
        twin.angle_prices, twin.prices_at_tariffs, twin.clearing = {}, None, None
        twin.is_held_unpriced = False
        return twin

    def hang_at_one_angle(self) -> None:
        """A DSO with several substations then knows the split of any dispatch."""
        self.above.on_equivalent = True
        if not (grid := self.scheduled_grid).feeds:
            feeds = tuple((at.dso_bus, 0.0) for at in self.above.substations[1:])
            self.scheduled_grid = replace(grid, feeds=feeds)

    def leave_out(self, drawn: Mapping[str, Axes]) -> None:
        """These children become loads, of the MW and then the Mvar at each substation."""
        for dso, axes in drawn.items():
            substations = self.below.pop(dso).substations
            self.scheduled_grid = with_draws_at(self.scheduled_grid, substations, axes)
        self.system = self.system.without(drawn)

    @property
    def grid(self) -> Grid:
        """The grid with everything that has been activated so far."""
        return self.grid_after(3)

    def grid_after(self, layer: int) -> Grid:
        drawn_mw = {dso: port.drawn_mw for dso, port in self.below.items()}
        grid = self.own_grid(layer).with_reactive_loads(
            self.fixed_mvar if self.system.is_joint else {}
        )
        return with_draws(grid, self.system, drawn_mw)

    def own_grid(self, layer: int = 3) -> Grid:
        """Without the flows to its children, but with their Mvar unless that is an axis."""
        grid = self.scheduled_grid.with_reactive_loads(
            {} if self.system.is_joint else self.fixed_mvar
        )
        return moved(grid, self.book.amounts(layer)).after(self.non_served_mw)

    def bare_grid(self) -> Grid:
        """The same, also without what it has bought of its children's offers."""
        booked_mw = {dso: [port.booked_mw] for dso, port in self.below.items() if port.booked_mw}
        return with_draws(self.own_grid(), self.system, booked_mw)

    def grid_alone(self) -> Grid:
        """The same, also without its children's Mvar."""
        counted = {} if self.system.is_joint else self.fixed_mvar
        return self.bare_grid().with_reactive_loads({bus: -x for bus, x in counted.items()})

    def with_plants_in_range(self, grid: Grid) -> Grid:
        """For a state that no market has planned: a plant holds the voltage that a market picked
        only as far as its range allows."""
        left = {bus: [0.0, 0.0] for bus in grid.steered}
        for entry in (e for e in self.book.entries if e.fsp == self.name and e.bid.unit == "mvar"):
            if ends := left.get(entry.bid.bus):
                way = sign(entry.bid.direction)
                ends[way > 0] += way * entry.bid.volume_mw
                ends[:] = [end - way * entry.activated_mw for end in ends]
        buses = (
            replace(bus, q_min_mvar=ends[0] - _SPARE_MVAR, q_max_mvar=ends[1] + _SPARE_MVAR)
            if (ends := left.get(bus.name))
            else bus
            for bus in grid.buses
        )
        return replace(grid, buses=tuple(buses)) if left else grid

    @property
    def fixed_mvar(self) -> dict[str, float]:
        """The children's, by bus."""
        by_bus: defaultdict[str, float] = defaultdict(float)
        for port in self.below.values():
            for at, mvar in zip(port.substations, port.fixed_mvar, strict=False):
                by_bus[at.parent_bus] += mvar
        return by_bus

    def take_port(self, joint: Axes) -> None:
        """From now on its grid has these voltages above."""
        self.above.joint = joint
        self.scheduled_grid = with_voltages(self.scheduled_grid, self.above.substations, joint)

    def steer(self, held_pu: Mapping[str, float]) -> None:
        self.scheduled_grid = self.scheduled_grid.with_set_points(held_pu)

    def beyond_ranges(self, plants_mvar: Mapping[str, float]) -> list[Violation]:
        """Where it would take more than the range to hold a voltage that a market has picked."""
        ranges = {bus: [0.0, 0.0] for bus in self.scheduled_grid.steered if bus in plants_mvar}
        used = dict(plants_mvar)
        for entry in (e for e in self.book.entries if e.fsp == self.name and e.bid.unit == "mvar"):
            if (bus := entry.bid.bus) in ranges:
                way = sign(entry.bid.direction)
                ranges[bus][way > 0] = way * entry.bid.volume_mw
                used[bus] += way * entry.activated_mw
        limits = {
            b: Limit("reactive", f"the plant at bus {b}", low, high)
            for b, (low, high) in ranges.items()
        }
        found = (x.violation(self.name, used[bus], JOINT_TOLERANCE) for bus, x in limits.items())
        return [violation for violation in found if violation]

    def layer_2_bids(self, with_controls: bool = False) -> dict[int, Bid]:
        """What is left for the TSO's market, in merit order."""
        entries, least_mw = self.book.entries, self.options.entry_threshold - NEGLIGIBLE_MW
        left = self.book.open_bids(2)
        if least_mw < 0:
            return whole_groups(left, left if with_controls else active(left))
        # A child has judged its bids by what they were before it used or trimmed them.
        admitted = {
            key: bid
            for key, bid in left.items()
            if (
                with_controls
                if bid.unit != "mw"
                else entries[key].bid.volume_mw >= least_mw or entries[key].fsp in self.below
            )
        }
        return whole_groups(left, admitted)

    def note_forwarding(self, key: int, bid: Bid, trim: Trim | None) -> float:
        """Note a bid's fate for the operator and its FSP, and return the volume that goes on."""
        fsp, volume_mw = self.book.entries[key].fsp, kept_mw(bid, trim)
        if bid.unit != "mw":
            return volume_mw
        if trim:
            reason = _REASONS.get(trim.rule, "the operator's forwarding rule limits it")
            if trim.volume_mw > NEGLIGIBLE_MW and not volume_mw:
                reason += ", and what is left is below the bid's minimum"
            outcome = "trimmed" if volume_mw else "dropped"
            self.notices[fsp].append(Notice(bid.name, outcome, volume_mw, reason))
        rule, limit = (trim.rule, trim.limit) if trim else ("", "")
        self.forwarding.append(
            Forwarding(fsp, bid.name, bid.direction, bid.volume_mw, volume_mw, rule, limit)
        )
        return volume_mw

    def violations(self, flow: Flow) -> list[Violation]:
        """Non-served flexibility is among them, as no result that needs it is safe."""
        forced = [
            Violation(self.name, "non-served", f"bus {bus}", mw, 0.0, abs(mw), "MW")
            for bus, mw in self.non_served_mw.items()
            if abs(mw) > SAFETY_TOLERANCE
        ]
        found = flow.violations(self.name) + self.beyond_ranges(flow.plants_mvar)
        if not self.is_solved and flow.solved:
            found.append(
                Violation(self.name, "collapse", "the joint power flow", 0.0, 0.0, 1.0, "")
            )
        return self.beyond_rounding(found + self.beyond_reactive_limits(self.above.joint)) + forced

    def beyond_reactive_limits(self, axes: Axes) -> list[Violation]:
        """Those of each substation, where there are several."""
        at, found = self.above.substations, list[Violation]()
        for (kind, k), x in zip(joint_axes(at), axes, strict=False):
            if kind == "mvar" and at[1:]:
                element = f"the reactive flow at bus {at[k].dso_bus}"
                limit = Limit("interface-reactive", element, *axis_bounds(Axis(kind, k), at))
                found += filter(None, [limit.violation(self.name, x, SAFETY_TOLERANCE)])
        return found

    def beyond_rounding(self, found: list[Violation]) -> list[Violation]:
        return [own for own in found if not (self.system.is_joint and is_rounding(own))]


class Side(Party):
    """One way that an operator faces. Its two sides share its grid and its book."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.seat, operator.period)
        self.operator, self.system = operator, operator.system
        self.interface_payment = 0.0
        self.interface_prices: dict[str, float] = {}

    @property
    def book(self) -> Book:
        return self.operator.book

    @property
    def grid(self) -> Grid:
        """The grid with everything that has been activated so far."""
        return self.operator.grid

    def layer_2_bids(self) -> dict[int, Bid]:
        """What is left for the TSO's market, in merit order."""
        return self.operator.layer_2_bids()


def is_linked(day: Iterable[Side]) -> bool:
    """Whether energy links or conditions join this operator's periods."""
    return any(side.book.links or side.book.is_conditional for side in day)
