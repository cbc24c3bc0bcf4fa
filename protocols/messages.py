"""Everything that agents say to each other. A message's type is its class's name."""

from typing import Literal

from ..market.bids.bid import Bid, Offer
from ..market.bids.book import Award
from ..market.bids.links import EnergyLink
from ..market.clearing.day_ahead import Unit
from ..market.curves.curve import Curve, Point
from ..market.grids.boundary import Equivalent
from ..market.grids.grid import Grid
from ..market.record import Record


class Message(Record, frozen=True, omit_defaults=True):
    """Base of all messages. They travel as JSON, so every number must be finite."""


class ZonalDemand(Message, frozen=True):
    """An operator's load less its fixed generation, by bidding zone."""

    mw: dict[str, float]


class Units(Message, frozen=True):
    """An FSP's plants, offered to the day-ahead market."""

    units: tuple[Unit, ...]


class Dispatch(Message, frozen=True):
    """The day-ahead schedule of an FSP's own plants, and the prices in their zones."""

    output_mw: dict[str, float]
    prices: dict[str, float]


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


class Layer1Awards(Message, frozen=True):
    """What an FSP has sold so far, before it sets new prices."""

    awards: tuple[Award, ...]


class NewPrices(Message, frozen=True):
    """Prices for what Layer 1 left, by bid."""

    prices: dict[str, float]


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


class CostCurve(Message, frozen=True):
    """A DSO's least cost for every interface flow that is safe for its grid."""

    curve: Curve
    overstatement: float = 0.0
    """If points were left out, the most by which the curve lies above the true cost."""


class Schedule(Message, frozen=True):
    """The scheduled interface flow, from which a payment is measured."""

    flow_mw: float


class DownSums(Message, frozen=True):
    """The total volume of an operator's down bids, and the total of volume × price."""

    volume_mw: float
    value: float


class InterfacePrice(Message, frozen=True):
    """The price of Layer 1's change in interface flow, and the flow that ties go to."""

    price: float
    tie_flow_mw: float


class Layer1Result(Message, frozen=True):
    """Where Layer 1 left the interface flow, and what the DSO owes for moving it."""

    flow_mw: float
    payment: float
    shares: tuple[float, ...] = ()
    """Of the flow, as forecast, if there are several substations."""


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
    """For separate markets: the flow before Layer 1, and without the imbalance."""


class GridAndBids(Message, frozen=True):
    """A DSO's whole grid as it stands, its bids, and the bus of each."""

    grid: Grid
    payment: float
    offers: tuple[Offer, ...]
    buses: tuple[str, ...]
    links: tuple[EnergyLink, ...] = ()


class Activations(Message, frozen=True):
    """MW by forwarded id. Nodal prices come back only to a DSO that sent its grid."""

    mw: dict[int, float]
    nodal_prices: dict[str, float] | None = None
    congestion_mw: dict[int, float] | None = None
    """The part that a separate market for congestion management bought."""
    non_served_mw: dict[str, float] | None = None


class StepCosts(Message, frozen=True):
    """A residual supply function: (interface flow, least cost) points."""

    points: tuple[Point, ...]


class StepPrices(Message, frozen=True):
    """A dual residual supply function: (interface flow, dual price) points."""

    points: tuple[Point, ...]


class SetPoint(Message, frozen=True):
    """The interface flow that the TSO chose, and the nodal price on its side if it has one."""

    flow_mw: float
    price: float | None = None
    split: tuple[float, ...] = ()


class Reach(Message, frozen=True):
    """The lowest and the highest interface flow that a DSO can make safe."""

    low_mw: float
    high_mw: float


class Proposal(Message, frozen=True):
    """An interface flow whose cost the TSO wants to know."""

    flow_mw: float
    split: tuple[float, ...] = ()
    """With several substations, the flows and then the angles at all but the first."""


class Cut(Message, frozen=True):
    """A DSO's least cost at the proposed flow, and its slope there."""

    cost: float
    slope: float
    split_slopes: tuple[float, ...] = ()
    feasible: bool = True
    """If not, `cost` is the distance to a proposal that is."""


class PricedProposal(Message, frozen=True):
    """The interface flow that the TSO would like, and the price as it stands."""

    flow_mw: float
    price: float
    penalty: float | None = None
    """For this step, unless `--penalty` fixes it."""


class FlowWish(Message, frozen=True):
    """The interface flow that a DSO would like in return."""

    flow_mw: float


class BoundaryEquivalent(Message, frozen=True):
    """How the angles between a DSO's substations follow from the flows through them."""

    equivalent: Equivalent


class TrueFlows(Message, frozen=True):
    """What really flows through each of a DSO's substations."""

    flows_mw: tuple[float, ...]


class MeteredFlow(Message, frozen=True):
    """The interface flow once forwarded bids are active, with the losses that they changed."""

    flow_mw: float


AFTER_THE_MARKET = (BoundaryEquivalent.__name__, TrueFlows.__name__, MeteredFlow.__name__)
"""These stand for what meters at the substations show, so they add no round."""
