"""The steps that the layered schemes share: forwarding bids, and Layer 2."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from ...market.bids.bid import Bid, Offer
from ...market.bids.links import EnergyLink
from ...market.clearing.central import CentralClearing
from ...market.forwarding.trimming import Trim, kept_mw, pro_rata
from ...market.grids.grid import Grid
from ...market.networks.grid_models import drawn_mw
from ...market.system import Interface
from ..conversation import Script
from ..messages import Activations, ForwardedBids, GridAndBids
from ..roles.operator import Dso, Tso
from ..scheme import Scheme
from .losses import cover_losses, meter
from .pricing import pricing_script, set_interface_prices


class LayeredScheme(Scheme):
    """Layer 1 in each DSO, then Layer 2 on what they forward. A subclass writes the DSO's part."""

    accepts = (
        *("pricing", "price", "entry_threshold"),
        *("bidding", "split", "layer1_markup", "layer2_markup"),
    )
    allowed = (("dso", ForwardedBids, "tso"), ("tso", Activations, "dso"))

    def between_operators(self) -> Script:
        return (*pricing_script(self.options), *self.allowed)

    async def tso(self, tso: Tso) -> None:
        await set_interface_prices(tso)
        await clear_layer_2(tso)


async def forward(
    dso: Dso, bids: Mapping[int, Bid], trims: Mapping[int, Trim] | None = None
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
        scheduled_mw=_balanced_mw(dso.scheduled_grid, dso.interfaces) if separate else None,
    )
    dso.send(dso.tso, message)
    await _activate(dso, keys)
    meter(dso)


async def prequalify(dso: Dso) -> None:
    """Forward every bid, trimmed pro rata, and note the lines' exposure before and after."""
    bids = dso.layer_2_bids()
    trims = pro_rata(dso.power_flow(), bids)
    kept = [replace(bid, volume_mw=kept_mw(bid, trims.get(key))) for key, bid in bids.items()]
    dso.note_exposure("before prequalification", bids.values())
    dso.note_exposure("after prequalification", kept)
    await forward(dso, bids, trims)
    dso.note_exposure("after Layer 2")


async def disclose_grid(dso: Dso, bids: Mapping[int, Bid]) -> None:
    """Send the grid along with the bids, and activate what the TSO buys."""
    keys, offers = _anonymise(dso, bids, {})
    buses = tuple(bids[key].bus for key in keys)
    dso.send(
        dso.tso,
        GridAndBids(dso.grid, dso.interface_payment, offers, buses, _anonymous_links(dso, keys)),
    )
    await _activate(dso, keys)


async def clear_layer_2(tso: Tso, title: str = "Layer 2") -> CentralClearing:
    """Clear the TSO's market with what each DSO forwards, and tell each what was bought."""
    messages = await tso.gather(ForwardedBids, GridAndBids)
    market = tso.market(title)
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
    congestion = None
    if tso.options.procurement == "separate":
        scheduled_mw = {
            dso: _balanced_mw(sent.grid, tso.system.interfaces_of(dso))
            if isinstance(sent, GridAndBids)
            else sent.scheduled_mw or 0.0
            for dso, sent in messages.items()
        }
        market.leave_out_imbalances(scheduled_mw)
        congestion = market.read(solution := await tso.solve(market))
        market.balance_on_top_of(solution)
    clearing = market.read(solution := await tso.solve(market))
    for dso, mw in clearing.offer_activations.items():
        prices, non_served = (
            clearing.disclosed_nodal_prices.get(dso),
            clearing.non_served_mw.get(dso),
        )
        first = congestion.offer_activations[dso] if congestion else None
        tso.send(dso, Activations(mw, prices, first, non_served or None))
    forwarders = [dso for dso, sent in messages.items() if isinstance(sent, ForwardedBids)]
    if covered := await cover_losses(tso, market, solution, forwarders):
        clearing = dataclasses.replace(
            clearing, activations=covered.activations, non_served_mw=covered.non_served_mw
        )
    tso.activate(clearing, congestion)
    return clearing


def _balanced_mw(grid: Grid, interfaces: Sequence[Interface]) -> float:
    return drawn_mw(grid.without_imbalances(), interfaces[0])


def _anonymous_links(dso: Dso, keys: list[int]) -> tuple[EnergyLink, ...]:
    ids, aliases = {key: offer for offer, key in enumerate(keys)}, dso.seat.link_aliases
    return tuple(
        link.rekeyed(aliases.setdefault(link.name, str(len(aliases))), ids)
        for link in dso.book.links
    )


def _anonymise(
    dso: Dso, bids: Mapping[int, Bid], trims: Mapping[int, Trim]
) -> tuple[list[int], tuple[Offer, ...]]:
    """An offer's id is its place in the list, so gaps do not betray the bids left out."""
    keys: list[int] = []
    offers: list[Offer] = []
    aliases: dict[str, str] = {}
    for key, bid in bids.items():
        if volume_mw := dso.note_forwarding(key, bid, trims.get(key)):
            alias = bid.one_way and aliases.setdefault(bid.one_way, str(len(aliases)))
            offers.append(Offer(len(keys), bid.direction, volume_mw, bid.price, bid.min_mw, alias))
            keys.append(key)
    return keys, tuple(offers)


async def _activate(dso: Dso, keys: list[int]) -> None:
    answer = await dso.receive(dso.tso, Activations)

    def by_key(activations: Mapping[int, float]) -> dict[int, float]:
        return {keys[offer]: mw for offer, mw in activations.items()}

    first = None if answer.congestion_mw is None else by_key(answer.congestion_mw)
    dso.book.activate(2, by_key(answer.mw), first)
    if answer.non_served_mw:
        dso.non_served_mw = answer.non_served_mw
    if answer.nodal_prices:
        dso.nodal_prices[2] = answer.nodal_prices
