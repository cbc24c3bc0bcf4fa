"""The messages of operating envelopes. None that a DSO reads has a price."""

from msgspec import field

from ...market.bids.bid import Bid, Direction, Measure
from ...market.bids.book import Award
from ...market.record import Record
from ..messages import Bids, Disclosure, GridView, Injection, Message


class Capacity(Record, frozen=True, omit_defaults=True):
    """What a bid could move."""

    name: str
    bus: str
    direction: Direction
    volume_mw: float
    is_tied: bool = False
    """Whether a minimum, its energy or another bid may keep it from moving just any amount."""
    unit: Measure = "mw"
    """Reactive power is listed only if it is free, and with what it has at any output."""


class Capacities(Message, frozen=True):
    """What an FSP would like to be free to do in a DSO's grid."""

    bids: tuple[Capacity, ...]
    schedule: tuple[Injection, ...] = ()

    def as_bids(self) -> Bids:
        """For the DSO's book, in which they cost nothing."""
        own = (Bid(x.name, x.bus, x.direction, x.volume_mw, 0.0, unit=x.unit) for x in self.bids)
        return Bids(tuple(own), schedule=self.schedule)

    def discloses(self) -> Disclosure:
        return {"volumes": len(self.bids)}, "each bid's name, bus and volume, but no price"


class Envelopes(Message, frozen=True):
    """By bus: the least and the most that an FSP's activations there may add to its schedule."""

    mw: dict[str, tuple[float, float]] = field(default_factory=dict)

    def discloses(self) -> Disclosure:
        return {"envelopes": len(self.mw)}, "the limits at its own connections"


class PlannedFlow(Message, frozen=True):
    """A DSO's interface flow with all on their schedules."""

    flow_mw: float
    shares: tuple[float, ...] = ()
    """Of a change in the flow, if there are several substations."""
    wanted_mw: tuple[float, ...] = ()
    """For a DSO above, five flows in rising order: the lowest that it would like, the lowest that
    it can keep to, that of its safe point, and the same upward."""
    customers: int = 0
    """For a DSO above: the connections in this grid and those below it."""

    def discloses(self) -> Disclosure:
        lesson = "the scheduled interface flow"
        lesson += "; the flows that it would like, and how many it serves" * bool(self.wanted_mw)
        return {"flows": 1 + len(self.wanted_mw)}, lesson

    def shows_of_grid(self) -> GridView:
        return GridView(range_ends=2 * bool(self.wanted_mw))


class FlowEnvelope(Message, frozen=True):
    """The interface flows within which a DSO must keep all its own envelopes."""

    low_mw: float
    high_mw: float

    def discloses(self) -> Disclosure:
        return {"envelopes": 1}, "the limits at its own interface"


class DirectBids(Message, frozen=True):
    """An FSP's bids in the DSOs' grids, for the TSO. Each has a number in place of its bus."""

    bids: dict[str, Bids] = field(default_factory=dict)
    envelopes: dict[str, Envelopes] = field(default_factory=dict)
    """Both by DSO. An envelope is listed only if it holds the bids back."""

    def discloses(self) -> Disclosure:
        counts = {"bids": sum(len(own.bids) for own in self.bids.values())}
        counts["envelopes"] = sum(len(own.mw) for own in self.envelopes.values())
        lesson = "each bid's name, DSO, volume and price, and any envelope that holds it back"
        linked = any(own.links for own in self.bids.values())
        return counts, lesson + "; the energy that assets have and can take" * linked


class Orders(Message, frozen=True):
    """What the TSO has bought of an FSP in the grids below: MW by DSO, and then by bid."""

    mw: dict[str, dict[str, float]] = field(default_factory=dict)

    def discloses(self) -> Disclosure:
        return {"awards": sum(map(len, self.mw.values()))}, "its own awards"


class Use(Message, frozen=True):
    """What an FSP does within its envelopes, as meters will show: MW by bid."""

    mw: dict[str, float] = field(default_factory=dict)

    def discloses(self) -> Disclosure:
        return {"readings": len(self.mw)}, "which bids the TSO has bought"


class ReactiveOrders(Message, frozen=True):
    """The reactive power that a DSO takes of an FSP at no cost."""

    awards: tuple[Award, ...] = ()

    def discloses(self) -> Disclosure:
        return {"awards": len(self.awards)}, "its own awards"
