"""What passes between FSPs and operators under every scheme: bids first, awards last."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from ..market.bids import NEGLIGIBLE_MW, Bid, marked_up
from ..market.book import Book, Entry
from ..market.errors import InputError, UnsupportedError, did_you_mean
from ..market.trimming import Trim
from .conversation import Script
from .messages import Awards, Bids, Layer1Awards, NewPrices
from .options import Options
from .parties import Dso, Fsp, Operator
from .report import RefusedBid

_REFUSALS_SHOWN = 21


class RefusedBidsError(InputError):
    def __init__(self, bids: list[RefusedBid]) -> None:
        super().__init__(bids[0].cause)
        self.bids = tuple(bids)


def bidding_script(options: Options, between_operators: Script) -> Script:
    repricing: Script = (("dso", Layer1Awards, "fsp"), ("fsp", NewPrices, "dso"))
    return (
        ("fsp", Bids, "tso"),
        ("fsp", Bids, "dso"),
        *(repricing if options.bidding == "reprice" else ()),
        *between_operators,
        ("tso", Awards, "fsp"),
        ("dso", Awards, "fsp"),
    )


async def bid(fsp: Fsp) -> None:
    """An FSP's whole part. Sanjab's bidding rules concern only its bids to DSOs."""
    options, tso = fsp.options, fsp.system.tso
    for operator, bids in fsp.bids.items():
        in_two = options.bidding == "parallel" and operator != tso
        fsp.send(operator, _in_parallel(bids, options) if in_two else Bids(tuple(bids)))
    for dso in fsp.bids:
        if options.bidding == "reprice" and dso != tso:
            await _reprice(fsp, dso)
    for operator in fsp.bids:
        fsp.answers[operator] = await fsp.receive(operator, Awards)


def _in_parallel(bids: Sequence[Bid], options: Options) -> Bids:
    """Each volume in two parts. One that a minimum keeps whole goes to the larger share's list."""
    first, second = [], []
    for bid in bids:
        first_mw = options.split * bid.volume_mw
        if min(first_mw, bid.volume_mw - first_mw) < bid.min_mw - NEGLIGIBLE_MW:
            first_mw = bid.volume_mw if options.split >= 0.5 else 0.0
        for part, volume_mw, markup in (
            (first, first_mw, options.layer1_markup),
            (second, bid.volume_mw - first_mw, options.layer2_markup),
        ):
            if volume_mw > NEGLIGIBLE_MW:
                part.append(replace(bid, volume_mw=volume_mw, price=marked_up(bid, markup)))
    return Bids(tuple(first), layer_2_bids=tuple(second))


async def _reprice(fsp: Fsp, dso: str) -> None:
    awarded_mw: defaultdict[str, float] = defaultdict(float)
    for award in (await fsp.receive(dso, Layer1Awards)).awards:
        awarded_mw[award.bid] += award.mw
    left = [bid for bid in fsp.bids[dso] if bid.volume_mw - awarded_mw[bid.name] > NEGLIGIBLE_MW]
    fsp.send(dso, NewPrices({bid.name: fsp.reprice(bid, awarded_mw[bid.name]) for bid in left}))


async def collect_bids(operator: Operator) -> None:
    operator.bidders = await operator.mailbox.gate_closure()
    entries = []
    for fsp in operator.bidders:
        message = await operator.receive(fsp, Bids)
        if message.layer_2_bids is None:
            entries += [Entry(fsp, bid) for bid in message.bids]
        else:
            entries += [Entry(fsp, bid, layers=(1, 3)) for bid in message.bids]
            entries += [Entry(fsp, bid, layers=(2,)) for bid in message.layer_2_bids]
    buses = {bus.name for bus in operator.scheduled_grid.buses}
    refused = []
    for entry in [entry for entry in entries if entry.bid.bus not in buses][:_REFUSALS_SHOWN]:
        bus = entry.bid.bus
        cause = f'bus "{bus}" is not in {operator.name}/buses.csv{did_you_mean(bus, sorted(buses))}'
        refused.append(RefusedBid(entry.fsp, entry.bid.name, cause))
    if refused:
        raise RefusedBidsError(list(dict.fromkeys(refused)))
    operator.book = Book(entries)


async def invite_new_prices(dso: Dso) -> None:
    """Tell each FSP its Layer 1 award, and take its prices for what is left."""
    for fsp in dso.bidders:
        dso.send(fsp, Layer1Awards(tuple(dso.book.awards[fsp])))
    prices = {fsp: (await dso.receive(fsp, NewPrices)).prices for fsp in dso.bidders}
    for entry in dso.book.entries:
        entry.bid = replace(entry.bid, price=prices[entry.fsp].get(entry.bid.name, entry.bid.price))


def send_awards(operator: Operator) -> None:
    admitted = operator.layer_2_bids()
    for key, bid in operator.book.open_bids(2).items():
        if key not in admitted:
            operator.note_forwarding(key, bid, Trim(0.0, "entry threshold", ""))
    for fsp in operator.bidders:
        operator.send(fsp, Awards(tuple(operator.book.awards[fsp]), tuple(operator.notices[fsp])))


def require_divisible(operator: Operator, what: str, instead: str = "--scheme aggregation") -> None:
    """Refuse bids with a minimum, under which a cost is no longer convex in the flow."""
    for entry in operator.book.entries:
        if entry.bid.min_mw:
            raise UnsupportedError(
                f'{what} needs divisible bids, but bid "{entry.bid.name}" of {entry.fsp} has a '
                f"min_mw of {entry.bid.min_mw:g}; use {instead}, which takes minimum volumes"
            )
