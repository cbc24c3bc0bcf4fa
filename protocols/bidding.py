"""What passes between FSPs and operators under every scheme: bids first, awards last."""

from ..market.book import Book, Entry
from ..market.errors import InputError, UnsupportedError, did_you_mean
from .conversation import Script
from .messages import Awards, Bids
from .options import Options
from .parties import Fsp, Operator
from .report import RefusedBid

_REFUSALS_SHOWN = 21


class RefusedBidsError(InputError):
    def __init__(self, bids: list[RefusedBid]) -> None:
        super().__init__(bids[0].cause)
        self.bids = tuple(bids)


def bidding_script(options: Options, between_operators: Script) -> Script:
    return (
        ("fsp", Bids, "tso"),
        ("fsp", Bids, "dso"),
        *between_operators,
        ("tso", Awards, "fsp"),
        ("dso", Awards, "fsp"),
    )


async def bid(fsp: Fsp) -> None:
    for operator, bids in fsp.bids.items():
        fsp.send(operator, Bids(tuple(bids)))
    for operator in fsp.bids:
        fsp.answers[operator] = await fsp.receive(operator, Awards)


async def collect_bids(operator: Operator) -> None:
    operator.bidders = await operator.mailbox.gate_closure()
    entries = []
    for fsp in operator.bidders:
        message = await operator.receive(fsp, Bids)
        entries += [Entry(fsp, bid) for bid in message.bids]
    buses = {bus.name for bus in operator.scheduled_grid.buses}
    refused = []
    for entry in [entry for entry in entries if entry.bid.bus not in buses][:_REFUSALS_SHOWN]:
        bus = entry.bid.bus
        cause = f'bus "{bus}" is not in {operator.name}/buses.csv{did_you_mean(bus, sorted(buses))}'
        refused.append(RefusedBid(entry.fsp, entry.bid.name, cause))
    if refused:
        raise RefusedBidsError(refused)
    operator.book = Book(entries)


def send_awards(operator: Operator) -> None:
    for fsp in operator.bidders:
        operator.send(fsp, Awards(tuple(operator.book.awards[fsp]), tuple(operator.notices[fsp])))


def require_divisible(operator: Operator, what: str, instead: str = "--scheme aggregation") -> None:
    """Refuse bids with a minimum, under which a cost is no longer convex in the flow."""
    for entry in operator.book.entries:
        if entry.bid.min_mw:
            raise UnsupportedError(
                f'{what} needs divisible bids, but bid "{entry.bid.name}" of {entry.fsp} has a '
                f"min_mw of {entry.bid.min_mw:g}; use {instead}, which honours minimum volumes"
            )
