"""The steps that the layered schemes share: forwarding bids, and Layer 2."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from msgspec.structs import replace

from ...market.bids.bid import Bid, Offer
from ...market.bids.links import EnergyLink
from ...market.clearing.central import CentralClearing, CentralMarket
from ...market.forwarding.exposure import ThermalViolation, thermal_violation
from ...market.forwarding.trimming import Trim, kept_mw, pro_rata
from ...market.grids.grid import Grid
from ...market.grids.physics import Flow, drawn_mw
from ...market.solvers.program import Program
from ...market.system import Interface
from ..mailbox import Role
from ..messages import Activations, ForwardedBids, GridAndBids
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import is_linked
from ..roles.upward import Upward
from .losses import cover_losses, meter


async def forward_rest(
    day: Day[Upward], rule: Callable[[Flow, Mapping[int, Bid]], Mapping[int, Trim]] | None = None
) -> None:
    """Forward all that is left, trimmed in each period by `rule`."""

    def trimmed(dso: Upward) -> Role[None]:
        bids = dso.layer_2_bids()
        return forward(dso, bids, rule and rule(dso.power_flow(), bids))

    await day.each(trimmed)


async def forward(
    dso: Upward, bids: Mapping[int, Bid], trims: Mapping[int, Trim] | None = None
) -> None:
    """Offer bids to the TSO, each cut to its trim if it has one, and activate what it buys."""
    keys, offers = _anonymise(dso, bids, trims or {})
    separate = dso.options.procurement == "separate"
    message = ForwardedBids(
        dso.flow_mw,
        dso.interface_payment,
        offers,
        shares=dso.shares if dso.interfaces[1:] else (),
        links=_anonymous_links(dso, keys),
        imbalance_mw=math.fsum(bus.imbalance_mw for bus in dso.grid.buses) if separate else 0.0,
        scheduled_mw=_balanced_mw(dso.operator.scheduled_grid, dso.interfaces)
        if separate
        else None,
    )
    dso.send(dso.tso, message)
    await _activate(dso, keys)
    meter(dso)


def exposure(dso: Upward, stage: str, bids: Iterable[Bid] = ()) -> ThermalViolation:
    """The mean thermal limit violation, with `bids` activated as badly as they can be."""
    return thermal_violation(stage, dso.power_flow(), bids)


async def prequalify(dso: Upward, *earlier: ThermalViolation) -> Findings:
    """Forward every bid, trimmed pro rata, and find the lines' exposure before and after."""
    bids = dso.layer_2_bids()
    trims = pro_rata(dso.power_flow(), bids)
    kept = [replace(bid, volume_mw=kept_mw(bid, trims.get(key))) for key, bid in bids.items()]
    before = exposure(dso, "before prequalification", bids.values())
    after = exposure(dso, "after prequalification", kept)
    await forward(dso, bids, trims)
    return Findings(exposure=[*earlier, before, after, exposure(dso, "after Layer 2")])


async def disclose_grid(dso: Upward) -> None:
    """Send the grid along with the bids that are left, and activate what the TSO buys."""
    bids = dso.layer_2_bids()
    keys, offers = _anonymise(dso, bids, {})
    buses = tuple(bids[key].bus for key in keys)
    dso.send(
        dso.tso,
        GridAndBids(dso.grid, dso.interface_payment, offers, buses, _anonymous_links(dso, keys)),
    )
    await _activate(dso, keys)


async def clear_layer_2(day: Day[Downward], title: str = "Layer 2") -> list[CentralClearing]:
    """Clear the TSO's market with what each DSO forwards, and tell each what was bought."""
    told = await day.each(lambda tso: tso.gather(ForwardedBids, GridAndBids))
    linked = is_linked(day) or any(sent.links for own in told for sent in own.values())
    markets = day.map(_market, told, day.programs(linked), [title] * len(day))
    congestions: list[CentralClearing | None] = [None] * len(day)
    if day.first.options.procurement == "separate":
        for i, (market, solution) in enumerate(zip(markets, day.solve(markets), strict=True)):
            congestions[i] = market.read(solution)
            market.balance_on_top_of(solution)
    solutions = day.solve(markets)
    clearings = list(map(CentralMarket.read, markets, solutions))
    day.map(_send_activations, clearings, congestions)
    forwarders = [dso for dso, sent in told[0].items() if isinstance(sent, ForwardedBids)]
    if covered := await cover_losses(day, markets, solutions, forwarders):
        clearings = [
            dataclasses.replace(old, activations=new.activations, non_served_mw=new.non_served_mw)
            for old, new in zip(clearings, covered, strict=True)
        ]
    day.map(Downward.activate, clearings, congestions)
    return clearings


def _market(
    tso: Downward, messages: Mapping[str, ForwardedBids | GridAndBids], program: Program, title: str
) -> CentralMarket:
    market = tso.market(title, program=program)
    for dso, sent in messages.items():
        tso.interface_payment -= sent.payment
        if isinstance(sent, GridAndBids):
            market.add_grid(dso, sent.grid, sent.offers, sent.buses, sent.links)
        else:
            market.add_offers(
                dso, sent.flow_mw, sent.offers, sent.shares, sent.links, sent.imbalance_mw
            )
    if tso.options.non_served_price is not None:
        market.allow_non_served(tso.options.non_served_price)
    if tso.options.procurement == "separate":
        scheduled_mw = {
            dso: _balanced_mw(sent.grid, tso.system.interfaces_of(dso))
            if isinstance(sent, GridAndBids)
            else sent.scheduled_mw or 0.0
            for dso, sent in messages.items()
        }
        market.leave_out_imbalances(scheduled_mw)
    return market


def _send_activations(
    tso: Downward, clearing: CentralClearing, congestion: CentralClearing | None
) -> None:
    for dso, mw in clearing.offer_activations.items():
        prices = clearing.disclosed_nodal_prices.get(dso)
        first = congestion.offer_activations[dso] if congestion else None
        tso.send(dso, Activations(mw, prices, first, clearing.non_served_mw.get(dso) or None))


def _balanced_mw(grid: Grid, interfaces: Sequence[Interface]) -> float:
    return drawn_mw(grid.without_imbalances(), interfaces[0])


def _anonymous_links(dso: Upward, keys: list[int]) -> tuple[EnergyLink, ...]:
    ids, aliases = {key: offer for offer, key in enumerate(keys)}, dso.seat.link_aliases
    return tuple(
        link.rekeyed(aliases.setdefault(link.name, str(len(aliases))), ids)
        for link in dso.book.links
    )


def _anonymise(
    dso: Upward, bids: Mapping[int, Bid], trims: Mapping[int, Trim]
) -> tuple[list[int], tuple[Offer, ...]]:
    """An offer's id is its place in the list, so gaps do not betray the bids left out."""
    keys: list[int] = []
    offers: list[Offer] = []
    aliases: dict[str, str] = {}
    for key, bid in bids.items():
        if volume_mw := dso.operator.note_forwarding(key, bid, trims.get(key)):
            alias = bid.one_way and aliases.setdefault(bid.one_way, str(len(aliases)))
            offers.append(Offer(len(keys), bid.direction, volume_mw, bid.price, bid.min_mw, alias))
            keys.append(key)
    return keys, tuple(offers)


async def _activate(dso: Upward, keys: list[int]) -> None:
    answer = await dso.receive(dso.tso, Activations)

    def by_key(activations: Mapping[int, float]) -> dict[int, float]:
        return {keys[offer]: mw for offer, mw in activations.items()}

    first = None if answer.congestion_mw is None else by_key(answer.congestion_mw)
    dso.book.activate(2, by_key(answer.mw), first)
    if answer.non_served_mw:
        dso.operator.non_served_mw = answer.non_served_mw
    if answer.nodal_prices:
        dso.operator.nodal_prices[2] = answer.nodal_prices
