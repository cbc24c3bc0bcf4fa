"""What passes between FSPs and operators under every scheme: bids first, awards last."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import suppress

from msgspec.structs import replace

from ...market.bids.bid import NEGLIGIBLE_MW, Bid, active, marked_up, terms_of
from ...market.bids.book import Award, Book, Entry
from ...market.bids.groups import dependencies_of, is_dependent, whole_groups
from ...market.errors import InputError
from ...market.forwarding.trimming import Trim
from ...market.grids.bus_hints import hint_at_a_bus
from ...market.system import ancestors
from ..clock import MissedError
from ..conversation import Script
from ..mailbox import Role
from ..messages import Awards, Bids, Disclosure, Message
from ..options import Options
from ..report import RefusedBid
from ..roles.day import Day
from ..roles.operator import Operator
from ..roles.party import Fsp
from ..roles.upward import Upward
from .last_resort import last_resort
from .settlement import Settlement


class Layer1Awards(Message, frozen=True):
    """What an FSP has sold so far, before it sets new prices."""

    awards: tuple[Award, ...]

    def discloses(self) -> Disclosure:
        return {"awards": len(self.awards)}, "its own awards"


class NewPrices(Message, frozen=True):
    """Prices for what Layer 1 left, by bid."""

    prices: dict[str, float]

    def discloses(self) -> Disclosure:
        return {"prices": len(self.prices)}, "new prices for what Layer 1 left"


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


async def sell(periods: Day[Fsp]) -> None:
    """An FSP bids to the operators in whose grids its resources are."""
    for phase in (_bid, _learn_awards):
        await periods.first.seat.mailbox.play(periods.each(phase))


async def _bid(fsp: Fsp) -> None:
    """Sanjab's bidding rules concern only the bids to DSOs."""
    options, tso = fsp.options, fsp.system.tso
    for operator, bids in fsp.bids.items():
        if operator in fsp.notice:
            fsp.send(operator, fsp.notice[operator])
        in_two = options.bidding == "parallel" and operator != tso
        whole = _in_parallel(bids, options, fsp.in_blocks) if in_two else bids
        fsp.send(operator, whole.shortened(fsp.seat.last_bids.get(operator)))
        fsp.seat.last_bids[operator] = whole
    if options.bidding == "reprice":
        # A DSO's Layer 1 waits for its children, who wait for their new prices.
        for dso in sorted(fsp.bids, key=lambda dso: -len(ancestors(dso, fsp.system.parents))):
            if dso != tso:
                await _reprice(fsp, dso)


async def _learn_awards(fsp: Fsp) -> None:
    for operator in fsp.bids:
        fsp.answers[operator] = await fsp.receive(operator, Awards)


def _in_parallel(bids: Bids, options: Options, in_blocks: Container[str]) -> Bids:
    """Each volume in two parts. One with a tie, or too high a minimum, goes whole to the larger."""
    first, second = {}, {}
    for index, bid in enumerate(bids.bids):
        first_mw = options.split * bid.volume_mw
        if bid.unit != "mw":
            first_mw = bid.volume_mw
        elif (
            is_dependent(bid)
            or bid.name in in_blocks
            or min(first_mw, bid.volume_mw - first_mw) < bid.min_mw - NEGLIGIBLE_MW
        ):
            first_mw = bid.volume_mw if options.split >= 0.5 else 0.0
        for part, volume_mw, markup in (
            (first, first_mw, options.layer1_markup),
            (second, bid.volume_mw - first_mw, options.layer2_markup),
        ):
            if volume_mw > NEGLIGIBLE_MW:
                part[index] = replace(bid, volume_mw=volume_mw, price=marked_up(bid, markup))
    origins = list(enumerate((*first, *second)))
    links = tuple(
        replace(
            link, weights={new: link.weights[old] for new, old in origins if old in link.weights}
        )
        for link in bids.links
    )
    for index, bid in [(index, bid) for index, bid in first.items() if bid.backing]:
        weights = dict(bid.backing)
        backing = tuple((new, weights[old]) for new, old in origins if old in weights)
        first[index] = replace(bid, backing=backing)
    return Bids(tuple(first.values()), tuple(second.values()), links, bids.schedule)


def price_in(fsp: Fsp, operator: str, bid: Bid, layer: int, layer_1_mw: float) -> float:
    """What the bidding rule would have made of a bid's price in a layer."""
    options = fsp.options
    if operator == fsp.system.tso or options.bidding == "same":
        return bid.price
    if options.bidding == "parallel":
        return marked_up(bid, options.layer2_markup if layer == 2 else options.layer1_markup)
    return bid.price if layer == 1 else fsp.reprice(bid, layer_1_mw)


async def _reprice(fsp: Fsp, dso: str) -> None:
    awarded_mw: defaultdict[str, float] = defaultdict(float)
    for award in (await fsp.receive(dso, Layer1Awards)).awards:
        awarded_mw[award.bid] += award.amount
    left = [
        bid for bid in fsp.bids[dso].bids if bid.volume_mw - awarded_mw[bid.name] > NEGLIGIBLE_MW
    ]
    fsp.send(dso, NewPrices({bid.name: fsp.reprice(bid, awarded_mw[bid.name]) for bid in left}))


async def collect_bids(operator: Operator, hear: Callable[[Operator, str], Role[Bids]]) -> None:
    received, last = operator.received, operator.seat.last_bids
    for fsp in operator.bidders:
        received[fsp] = last[fsp] = (await hear(operator, fsp)).whole(last.get(fsp))
    _check_places(operator, received)
    scheduled: defaultdict[str, list[float]] = defaultdict(list)
    for fsp, message in received.items():
        for injection in message.schedule:
            scheduled[injection.bus].append(injection.mw)
            operator.sites[fsp].add(injection.bus)
    operator.schedule_mw = {bus: math.fsum(mw) for bus, mw in scheduled.items()}
    operator.scheduled_grid = operator.scheduled_grid.after(operator.schedule_mw)
    open_book(operator, operator.seat.mailbox.missed)


def open_book(operator: Operator, left_out: Container[str] = (), has_own: bool = True) -> None:
    """With the bids that it has received, but for those of some FSPs, and with its own."""
    received = {fsp: own for fsp, own in operator.received.items() if fsp not in left_out}
    least_mw, entries = operator.options.min_bid, {}
    for fsp, message in received.items():
        own = (1, 2, 3) if message.layer_2_bids is None else (1, 3)
        listed = [(b, own) for b in message.bids] + [(b, (2,)) for b in message.layer_2_bids or ()]
        every = {index: bid for index, (bid, _) in enumerate(listed)}
        # Lind (3.2u), (3.2v)
        large = {i: bid for i, bid in every.items() if _is_admitted(operator, bid)}
        for index, bid in whole_groups(every, large).items():
            bid = (
                replace(bid, min_mw=least_mw) if bid.min_mw < least_mw and bid.unit == "mw" else bid
            )
            bid = replace(bid, one_way=f"{fsp}/{bid.one_way}") if bid.one_way else bid
            bid = (
                replace(bid, **ties)
                if (ties := dependencies_of(bid, f"{fsp}/{{}}".format))
                else bid
            )
            # A repair may not count in the end, so no condition may depend on one.
            layers = listed[index][1] if bid.unit == "mw" else (1, 2, 3)
            layers = tuple(set(layers) - {3}) if bid.mark else layers
            entries[fsp, index] = Entry(fsp, bid, layers)
    own_bids = [*operator.own_controls, *last_resort(operator, [e.bid for e in entries.values()])]
    own_entries = [Entry(operator.name, bid) for bid in own_bids if has_own]
    operator.book = book = Book([*entries.values(), *own_entries])
    operator.scheduled_grid = operator.scheduled_grid.with_sites(_places(received.values()))
    key_of = {id(entry): key for key, entry in enumerate(book.entries)}
    for (fsp, _), entry in (item for item in entries.items() if item[1].bid.backing):
        keys = {i: key_of[id(entries[fsp, i])] for i, _ in entry.bid.backing if (fsp, i) in entries}
        entry.bid = replace(entry.bid, **terms_of(entry.bid, keys))
    higher = (operator.system.agents[n] for n in ancestors(operator.name, operator.system.parents))
    is_counted_on = not operator.system.must_be_joint and any(a.physics.voltages for a in higher)
    if is_counted_on and any(e.bid.unit == "mvar" for e in book.entries):
        operator.scheduled_grid = replace(operator.scheduled_grid, holds_mvar=True)
    for fsp, message in received.items():
        for link in message.links:
            keys = {i: key_of[id(entries[fsp, i])] for i in link.weights if (fsp, i) in entries}
            book.links.append(link.rekeyed(f"{fsp}/{link.name}", keys))


def _places(received: Iterable[Bids]) -> Iterator[str]:
    for message in received:
        every = (*message.bids, *(message.layer_2_bids or ()), *message.schedule)
        yield from (own.bus for own in every)


def _is_admitted(operator: Operator, bid: Bid) -> bool:
    if bid.unit == "mw":
        return bid.volume_mw >= operator.options.min_bid - NEGLIGIBLE_MW
    if not (has_voltages := operator.scheduled_grid.physics.voltages):
        operator.seat.warnings.append(f"{operator.name} has no voltages, so it buys no Mvar")
    return has_voltages and bid.unit in operator.options.moving


def _check_places(operator: Operator, received: Mapping[str, Bids]) -> None:
    zones = {bus.name: bus.zone for bus in operator.scheduled_grid.buses}
    file, refused = operator.seat.bus_table, {}
    for fsp, message in received.items():
        places = [(b.name, b.bus, "") for b in (*message.bids, *(message.layer_2_bids or ()))]
        for name, bus, zone in places + [(i.asset, i.bus, i.zone) for i in message.schedule]:
            if bus not in zones and len(refused) < _REFUSALS_SHOWN:
                hint = hint_at_a_bus(bus, zones, operator.scheduled_grid.physics.phases)
                refused[fsp, name] = f'bus "{bus}" is not in {file}{hint}'
            elif zone and zone != zones.get(bus, zone):
                refused[fsp, name] = f'{file} has bus "{bus}" in zone "{zones[bus]}", not "{zone}"'
    if refused:
        raise RefusedBidsError(
            [RefusedBid(fsp, name, cause) for (fsp, name), cause in refused.items()]
        )


def tell_layer_1(dso: Upward) -> None:
    for fsp in () if dso.period in dso.seat.repriced else dso.operator.bidders:
        dso.send(fsp, Layer1Awards(tuple(dso.book.awards[fsp])))
    dso.seat.repriced.add(dso.period)


async def invite_new_prices(dso: Upward) -> None:
    """Tell each FSP its Layer 1 award, and take its prices for what is left."""
    tell_layer_1(dso)
    prices: dict[str, dict[str, float]] = {}
    for fsp in dso.operator.bidders:
        # If the new prices are late, the old ones stand.
        with suppress(MissedError):
            prices[fsp] = (await dso.receive(fsp, NewPrices)).prices
    for entry in (entry for entry in dso.book.entries if entry.fsp in prices):
        entry.first_price = entry.bid.price
        entry.bid = replace(entry.bid, price=prices[entry.fsp].get(entry.bid.name, entry.bid.price))


async def send_awards(operator: Operator) -> None:
    if operator.options.entry_threshold:
        admitted = operator.layer_2_bids()
        for key, bid in active(operator.book.open_bids(2)).items():
            if key not in admitted:
                operator.note_forwarding(key, bid, Trim(0.0, "entry threshold", ""))
    for fsp, answer in answers_of(operator, operator.bidders).items():
        operator.send(fsp, answer)


def answers_of(operator: Operator, fsps: Iterable[str]) -> dict[str, Awards]:
    cleared = Settlement(operator) if operator.options.settlement == "cleared" else None
    answers = {}
    for fsp in fsps:
        awards = cleared.awards(fsp) if cleared else operator.book.awards[fsp]
        rejected = tuple(cleared.rejected(fsp)) if cleared else ()
        prices = cleared.local_prices(fsp) if cleared and operator.congested else {}
        answers[fsp] = Awards(tuple(awards), tuple(operator.notices[fsp]), rejected, prices)
    return answers
