"""The messages that several schemes or steps share. A message's type is its class's name."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from msgspec import field
from msgspec.structs import replace

from ..market.bids.bid import Bid, Offer
from ..market.bids.book import Award, Rejection
from ..market.bids.groups import is_dependent
from ..market.bids.links import EnergyLink
from ..market.curves.curve import Curve, Point
from ..market.errors import RunError
from ..market.formulations.boundary import Equivalent
from ..market.grids.grid import Grid
from ..market.grids.limits import count_limits
from ..market.joint.response import Response
from ..market.ports import Axes
from ..market.record import Record

Disclosure = tuple[dict[str, int], str]
"""How many items of each kind a message holds, and what its receiver can work out."""
Glimpse = tuple[float, float | None]
"""A price that the TSO can read, with the volume at that price if it can read that too."""


class GridView(Record, frozen=True):
    """What a message tells of its sender's grid, to one who knew nothing of it or of its bids."""

    limits: int = 0
    """Those whose headroom can be read."""
    offers_placed: int = 0
    """Those that can be seen to share a limit with another, or whose bus is told."""
    range_ends: int = 0
    """Of the interface flows that are safe. They show the limits only as a whole."""


class Message(Record, frozen=True, omit_defaults=True):
    """Base of all messages. They travel as JSON, so every number must be finite."""

    def discloses(self) -> Disclosure:
        """For `audit`. The message's bytes count toward the first kind."""
        return {"other": 1}, "whatever the scheme's own messages hold; see `flexrelay trace --full`"

    def glimpses(self, before: "Message | None", options: Mapping[str, Any]) -> Iterable[Glimpse]:
        """Up or down, a bid that alone moves the flow gives the cost a slope of minus its price."""
        return ()

    def shows_of_grid(self) -> GridView:
        """For `audit`: what the message tells of its sender's grid. By default, nothing."""
        return GridView()


class Injection(Record, frozen=True, omit_defaults=True):
    """An asset's scheduled output, from which its bids are measured."""

    asset: str
    bus: str
    mw: float
    zone: str = ""


class Bids(Message, frozen=True):
    """An FSP's bids to one operator. With a list for Layer 2, `bids` is for the DSO's layers."""

    bids: tuple[Bid, ...]
    layer_2_bids: tuple[Bid, ...] | None = None
    links: tuple[EnergyLink, ...] = ()
    schedule: tuple[Injection, ...] = ()
    repeated: tuple[int, int] = (0, 0)
    """How many bids of each list's start are left out, as the message before had the same."""

    def shortened(self, before: "Bids | None") -> "Bids":
        if before is None:
            return self
        later = self.layer_2_bids
        same = _same_start(self.bids, before.bids), _same_start(later, before.layer_2_bids)
        rest = {"bids": self.bids[same[0] :], "layer_2_bids": later and later[same[1] :]}
        return replace(self, **rest, repeated=same) if any(same) else self

    def whole(self, before: "Bids | None") -> "Bids":
        """`before` is the whole message that came last between the same two agents."""
        if not any(self.repeated):
            return self
        earlier = (before.bids, before.layer_2_bids or ()) if before else ((), ())
        if not all(0 <= n <= len(own) for n, own in zip(self.repeated, earlier, strict=True)):
            raise RunError("an FSP's message repeats bids that it has not sent")
        bids, later = (own[:n] for n, own in zip(self.repeated, earlier, strict=True))
        later = None if self.layer_2_bids is None else later + self.layer_2_bids
        return Bids(bids + self.bids, later, self.links, self.schedule)

    def discloses(self) -> Disclosure:
        energy = "; the energy that assets have and can take" * bool(self.links)
        lesson = "each bid's name, bus, volume and price" + energy
        return {"bids": len(self.bids) + len(self.layer_2_bids or ())}, lesson


def _same_start(bids: tuple[Bid, ...] | None, others: tuple[Bid, ...] | None) -> int:
    pairs = list(zip(bids or (), others or (), strict=False))
    return next((i for i, (a, b) in enumerate(pairs) if a is not b and a != b), len(pairs))


class Notice(Record, frozen=True):
    """Why a bid did not reach Layer 2 whole, in words that give away nothing of the grid."""

    bid: str
    outcome: Literal["dropped", "trimmed"]
    forwarded_mw: float
    reason: str


class Awards(Message, frozen=True):
    """What an operator tells an FSP about that FSP's own bids."""

    awards: tuple[Award, ...]
    notices: tuple[Notice, ...] = ()
    rejected: tuple[Rejection, ...] = ()
    local_prices: dict[str, float] = field(default_factory=dict)
    """In a rehearsal whose schedule is congested: at each bus where the FSP has a schedule."""
    below: "dict[str, Awards]" = field(default_factory=dict)
    """From the TSO under operating envelopes: for its bids in each DSO's grid."""

    def discloses(self) -> Disclosure:
        held = ", and which of its bids were held back" * bool(self.notices)
        held += ", and the prices at its own buses" * bool(self.local_prices)
        count = sum(len(own.awards) for own in (self, *self.below.values()))
        prices = {"prices": len(self.local_prices)} if self.local_prices else {}
        return {"awards": count} | prices, "its own awards" + held


class CostCurve(Message, frozen=True):
    """A DSO's least cost for every interface flow that is safe for its grid."""

    curve: Curve
    overstatement: float = 0.0
    """If points were left out, the most by which the curve lies above the true cost."""

    def discloses(self) -> Disclosure:
        lesson = "the safe flows and their least cost; slopes are bid prices or mixes of them"
        return {"curve points": len(self.curve.points)}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return ((-slope, b - a) for a, b, slope in self.curve.segments())

    def shows_of_grid(self) -> GridView:
        return GridView(range_ends=2)


class ForwardedBids(Message, frozen=True):
    """The interface flow as it stands, and anonymous bids that would move it."""

    flow_mw: float
    payment: float
    offers: tuple[Offer, ...]
    shares: tuple[float, ...] = ()
    links: tuple[EnergyLink, ...] = ()
    imbalance_mw: float = 0.0
    """The part of the flow that is left to a separate balancing market."""
    scheduled_mw: float | None = None
    """The flow before Layer 1: for a DSO above, or for separate markets without the imbalance."""
    mvar_by_flow: tuple[Point, ...] = ()
    """For a DSO above, where grids are solved together: the reactive power at some flows."""

    def discloses(self) -> Disclosure:
        lesson = "the interface flow, and each forwarded volume and price, with no bus or owner"
        if self.links:
            lesson += "; which bids share energy, and each such asset's size, charge and efficiency"
        lesson += "; the size of each control" * any(o.unit != "mw" for o in self.offers)
        lesson += "; their groups and conditions" * any(map(is_dependent, self.offers))
        lesson += "; the reactive power at some flows" * bool(self.mvar_by_flow)
        return {"bids": len(self.offers), "flows": 1 + len(self.mvar_by_flow)}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return ((offer.price, offer.volume_mw) for offer in self.offers if offer.unit == "mw")


class GridAndBids(Message, frozen=True):
    """A DSO's whole grid as it stands, its bids, and the bus of each."""

    grid: Grid
    payment: float
    offers: tuple[Offer, ...]
    buses: tuple[str, ...]
    links: tuple[EnergyLink, ...] = ()
    below: "dict[str, GridAndBids]" = field(default_factory=dict)
    """Its children's, whose flows are not in `grid`."""
    flow_mw: float | None = None
    """For a DSO above: the flow as it stands, and before any market."""
    scheduled_mw: float | None = None

    def subtree(self) -> "list[GridAndBids]":
        return [self, *(sent for child in self.below.values() for sent in child.subtree())]

    def discloses(self) -> Disclosure:
        size = f"{len(self.grid.buses)} buses and {len(self.grid.lines)} lines"
        lesson = f"the whole grid, {size}, with its loads, its limits and each bid's bus"
        every = self.subtree()
        lesson += "; the same of every grid below" * bool(self.below)
        lesson += "; each linked asset's size, charge and efficiency" * any(s.links for s in every)
        return {"grids": len(every), "bids": sum(len(sent.offers) for sent in every)}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return (
            (offer.price, offer.volume_mw)
            for sent in self.subtree()
            for offer in sent.offers
            if offer.unit == "mw"
        )

    def shows_of_grid(self) -> GridView:
        every = self.subtree()
        limits = sum(count_limits(sent.grid) for sent in every)
        return GridView(limits, sum(len(sent.offers) for sent in every) * bool(limits), 2)


class Activations(Message, frozen=True):
    """MW by forwarded id. Nodal prices come back only to a DSO that sent its grid."""

    mw: dict[int, float]
    nodal_prices: dict[str, float] | None = None
    congestion_mw: dict[int, float] | None = None
    """The part that a separate market for congestion management bought."""
    non_served_mw: dict[str, float] | None = None
    dso_mw: dict[str, dict[int, float]] | None = None
    """The parts that DSOs above bought, by their names."""
    below: "dict[str, Activations]" = field(default_factory=dict)
    """For the grids that the receiver passed up."""
    flows_mw: tuple[float, ...] = ()
    """In those: at each substation."""
    cleared_prices: dict[str, dict[str, float]] | None = None
    """By the DSO that bought, and then by bus. An empty name stands for the TSO, or for any bus."""
    row_prices: tuple[float, ...] = ()

    def discloses(self) -> Disclosure:
        lesson = "which bids were bought, which brackets the buyer's marginal price"
        counts = {"awards": len(self.mw), "prices": len(self.nodal_prices or ())}
        counts["prices"] += sum(map(len, (self.row_prices, *(self.cleared_prices or {}).values())))
        lesson += "; the price itself" * bool(self.cleared_prices)
        for more, _ in (answer.discloses() for answer in self.below.values()):
            counts = {kind: count + more[kind] for kind, count in counts.items()}
        return counts, lesson


class SetPoint(Message, frozen=True):
    """The interface flow that the parent chose, and the nodal price on its side if it has one."""

    flow_mw: float
    price: float | None = None
    split: tuple[float, ...] = ()
    plan: int | None = None
    """Which of the DSO's answers over the day it belongs to."""
    axis_prices: tuple[float, ...] = ()
    """With a plan and a split: the prices of the flow and of the split's parts."""

    @property
    def axes(self) -> Axes:
        """The flow, and then `split`: with several substations, their flows and angles."""
        return self.flow_mw, *self.split

    def discloses(self) -> Disclosure:
        priced = self.price is not None
        lesson = "the flow that its parent wants" + ", and what flow is worth to it" * priced
        return {"flows": 1, "prices": len(self.axis_prices) or int(priced)}, lesson


class Reach(Message, frozen=True):
    """The lowest and the highest interface flow that a DSO can make safe.

    Over a day they are only outer bounds, rounded so that they do not show what its assets can do.
    """

    low_mw: float
    high_mw: float
    overstatement: float = 0.0
    """That of the coarse curves below it."""
    separable: bool = False
    """Whether it can also plan each period by itself, as nothing links them."""

    def discloses(self) -> Disclosure:
        return {"flows": 2}, "the lowest and highest safe interface flow; over a day, outer bounds"

    def shows_of_grid(self) -> GridView:
        return GridView(range_ends=2)


class BoundaryEquivalent(Message, frozen=True):
    """How the angles between a DSO's substations follow from the flows through them."""

    equivalent: Equivalent

    def discloses(self) -> Disclosure:
        lesson = "the reactances between the substations, and how the load lies between them"
        return {"equivalents": 1}, lesson


class TrueFlows(Message, frozen=True):
    """What really flows through each of a DSO's substations."""

    flows_mw: tuple[float, ...]

    def discloses(self) -> Disclosure:
        return {"flows": len(self.flows_mw)}, "the true flow at each substation"


class MeteredFlow(Message, frozen=True):
    """The interface flow once forwarded bids are active, with the losses that they changed."""

    flow_mw: float

    def discloses(self) -> Disclosure:
        return {"flows": 1}, "the true interface flow, and so the change in the grid's losses"


class ScheduledDraw(Message, frozen=True):
    """What a DSO is to draw from a parent that needs its reactive power too."""

    flow_mw: float
    flow_mvar: float

    def discloses(self) -> Disclosure:
        return {"flows": 2}, "the scheduled active and reactive power at the interface"


class MeteredDraw(Message, frozen=True):
    """What it draws in the end."""

    flow_mw: float
    flow_mvar: float

    def discloses(self) -> Disclosure:
        return {"flows": 2}, "the true active and reactive power at the interface"


class PortResponse(Message, frozen=True):
    """For the power flow of all grids together: what a DSO draws, and its slopes."""

    response: Response
    may_reset: bool = False
    """Whether it, or a DSO below, is unsafe at these voltages and has controls to move."""

    def discloses(self) -> Disclosure:
        lesson = "the MW and Mvar at each substation, and how they follow the voltages there"
        return {"flows": len(self.response.drawn), "equivalents": 1}, lesson


class PortState(Message, frozen=True):
    """The port's axes for the next power flow. With none, the last one stands."""

    axes: Axes = ()
    resets: bool = False
    """Whether DSOs that are unsafe now move their controls, and all goes on."""

    def discloses(self) -> Disclosure:
        return {"flows": len(self.axes)}, "the voltages and angles at its substations"


class Nomination(Message, frozen=True):
    """A DSO's schedule, which its parent knows before any market: the MW at each substation, and
    then the Mvar."""

    drawn: Axes
    lacks_bids: bool = False
    """Whether some were late, here or below. A market that cannot clear is then given up."""

    def discloses(self) -> Disclosure:
        return {
            "flows": len(self.drawn)
        }, "the scheduled active and reactive power at the interface"


class Statement(Message, frozen=True):
    """After the gate: what a DSO draws, as in its `Nomination`, and the money per hour."""

    drawn: Axes
    strayed: bool = False
    """Whether it, or a DSO below it, has done other than the market planned."""
    payment: float = 0.0
    """What it owes for its flow."""
    owed: dict[str, float] = field(default_factory=dict)
    """By operator above it: the cost of those of their orders that were carried out."""
    equivalent: Equivalent | None = None
    """With several substations, unless the grids are solved together."""

    def discloses(self) -> Disclosure:
        lesson = "the true active and reactive power at the interface, and which orders count"
        return {"flows": len(self.drawn), "equivalents": bool(self.equivalent) + 0}, lesson


class NextReading(Message, frozen=True):
    """Whether the grids now find their true voltages and angles, and send statements anew."""

    again: bool

    def discloses(self) -> Disclosure:
        return {"other": 1}, "whether some operator has cleared again after the deadline"


class Silence(Message, frozen=True):
    """Nothing more comes from the sender in this market. It stands for a wait in vain."""


AT_THE_GATE = (Nomination, Statement, NextReading, Silence)
AFTER_THE_MARKET = tuple(
    kind.__name__
    for kind in (
        *(BoundaryEquivalent, TrueFlows, MeteredFlow, MeteredDraw, PortResponse, PortState),
        *AT_THE_GATE,
    )
)
"""These stand for what meters at the substations show, or for no message, so they add no round."""
BEFORE_THE_MARKET = ("Capacities", "Envelopes", "PlannedFlow", "FlowEnvelope")
"""Envelopes are published ahead, as a schedule is."""
NO_ROUND = frozenset((*AFTER_THE_MARKET, *BEFORE_THE_MARKET))
