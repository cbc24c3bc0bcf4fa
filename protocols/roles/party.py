"""What every role knows and can do in one period. A scheme is written against these."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

from ...market.bids.bid import Bid
from ...market.system import System
from ..mailbox import Mailbox
from ..messages import Awards, Bids, Message
from ..options import Options

M = TypeVar("M", bound=Message)


@dataclass
class Seat:
    """What an agent's periods of one piece share."""

    name: str
    system: System
    options: Options
    bidders: tuple[str, ...]
    """The FSPs that bid to this agent."""
    mailbox: Mailbox
    linked: bool = False
    """Whether some FSP declares energy links, so that each day clears as one."""
    ac_check: bool = False
    rehearsal: bool = False
    one_by_one: bool = False
    metering: tuple[str, ...] = ()
    """The bidders that tell their errors and read their meters. Others keep to their plans."""
    holds_margins: bool = False
    last_resort: bool = False
    """Whether the TSO may leave an imbalance to its reference bus."""
    has_deadline: bool = False
    lost: tuple[str, ...] = ()
    """The children whose processes have died."""
    bus_table: str = ""
    """What an operator calls its list of buses in an error."""
    link_aliases: dict[str, str] = field(default_factory=dict)
    last_bids: dict[str, Bids] = field(default_factory=dict)
    """By the agent at the other end."""
    repriced: set[int] = field(default_factory=set)
    """The periods in which a DSO has asked for new prices."""
    warnings: list[str] = field(default_factory=list)
    """For the result, however the piece ends. Equal ones count once."""

    def alias(self, name: str) -> str:
        """An opaque name for a group or a mark, the same in every period."""
        return self.link_aliases.setdefault(f"tie {name}", str(len(self.link_aliases)))


class Party:
    def __init__(self, seat: Seat, period: int) -> None:
        self.name = seat.name
        self.system = seat.system
        self.options = seat.options
        self.period = period
        self.seat = seat

    @property
    def when(self) -> str:
        """How an error names this period."""
        return f"in {time.label(self.period)}, " if (time := self.system.periods).all[1:] else ""

    def send(self, receiver: str, message: Message) -> None:
        self.seat.mailbox.post(receiver, self.period, message)

    async def receive(self, sender: str, *kinds: type[M]) -> M:
        """The next message from `sender`, which must be of one of these types."""
        return await self.seat.mailbox.take(sender, self.period, _by_name(kinds))


@cache
def _by_name(kinds: tuple[type[M], ...]) -> dict[str, type[M]]:
    return {kind.__name__: kind for kind in kinds}


class Fsp(Party):
    def __init__(
        self,
        seat: Seat,
        period: int,
        bids: Mapping[str, Bids],
        reprice: Callable[[Bid, float], float],
        in_blocks: Container[str] = (),
    ) -> None:
        super().__init__(seat, period)
        self.bids = bids
        """By operator."""
        self.reprice = reprice
        """From a bid and the MW that Layer 1 took, the price for the rest."""
        self.in_blocks = in_blocks
        """The bids that links keep at one share with others."""
        self.notice: Mapping[str, Message] = {}
        """By operator, what it says before it bids."""
        self.answers: dict[str, Awards] = {}
