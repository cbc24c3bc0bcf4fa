"""The steps that the layered schemes share: forwarding bids, and Layer 2."""

from collections.abc import Mapping

from ..market.bids import NEGLIGIBLE_MW, Bid, Offer
from ..market.central import CentralClearing
from ..market.trimming import Trim
from .conversation import Script
from .messages import Activations, ForwardedBids, GridAndBids, Notice
from .parties import Dso, Operator, Tso
from .pricing import pricing_script, set_interface_prices
from .report import Forwarding
from .scheme import Scheme

_REASONS = {
    "filtering": "the grid could not take it in full on top of the bids ahead in merit order",
    "envelope": "the grid has no more room for it once the bids ahead in merit order have theirs",
}


class LayeredScheme(Scheme):
    """Layer 1 in each DSO, then Layer 2 on what they forward. A subclass writes the DSO's part."""

    accepts = ("pricing", "price")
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
    dso.send(dso.tso, ForwardedBids(dso.flow_mw, dso.interface_payment, offers))
    await _activate(dso, keys)


async def disclose_grid(dso: Dso, bids: Mapping[int, Bid]) -> None:
    """Send the grid along with the bids, and activate what the TSO buys."""
    keys, offers = _anonymise(dso, bids, {})
    buses = tuple(bids[key].bus for key in keys)
    dso.send(dso.tso, GridAndBids(dso.grid, dso.interface_payment, offers, buses))
    await _activate(dso, keys)


async def clear_layer_2(tso: Tso, title: str = "Layer 2") -> CentralClearing:
    """Clear the TSO's market with what each DSO forwards, and tell each what was bought."""
    messages = await tso.gather(ForwardedBids, GridAndBids)
    market = tso.market(title)
    for dso, message in messages.items():
        tso.interface_payment -= message.payment
        if isinstance(message, GridAndBids):
            market.add_grid(dso, message.grid, message.offers, message.buses)
        else:
            market.add_offers(dso, message.flow_mw, message.offers)
    clearing = market.clear()
    tso.activate(clearing)
    for dso, mw in clearing.offer_activations.items():
        tso.send(dso, Activations(mw, clearing.disclosed_nodal_prices.get(dso)))
    return clearing


def _anonymise(
    dso: Dso, bids: Mapping[int, Bid], trims: Mapping[int, Trim]
) -> tuple[list[int], tuple[Offer, ...]]:
    """An offer's id is its place in the list, so gaps do not betray the bids left out."""
    keys: list[int] = []
    offers: list[Offer] = []
    for key, bid in bids.items():
        if volume_mw := _record(dso, key, bid, trims.get(key)):
            offers.append(Offer(len(keys), bid.direction, volume_mw, bid.price, bid.min_mw))
            keys.append(key)
    return keys, tuple(offers)


def _record(operator: Operator, key: int, bid: Bid, trim: Trim | None) -> float:
    """Note a bid's fate for the operator and for its FSP, and return the volume that goes on."""
    fsp, volume_mw = operator.book.entries[key].fsp, bid.volume_mw
    if trim:
        if not 0 <= trim.volume_mw <= bid.volume_mw:
            raise ValueError(f"a bid of {bid.volume_mw:g} MW cannot be cut to {trim.volume_mw:g}")
        volume_mw = trim.volume_mw if trim.volume_mw > NEGLIGIBLE_MW else 0.0
        reason = _REASONS.get(trim.rule, "the operator's forwarding rule limits it")
        if volume_mw and volume_mw < bid.min_mw - NEGLIGIBLE_MW:
            volume_mw, reason = 0.0, f"{reason}, and what is left is below the bid's minimum"
        outcome = "trimmed" if volume_mw else "dropped"
        operator.notices[fsp].append(Notice(bid.name, outcome, volume_mw, reason))
    rule, limit = (trim.rule, trim.limit) if trim else ("", "")
    operator.forwarding.append(
        Forwarding(fsp, bid.name, bid.direction, bid.volume_mw, volume_mw, rule, limit)
    )
    return volume_mw


async def _activate(dso: Dso, keys: list[int]) -> None:
    answer = await dso.receive(dso.tso, Activations)
    dso.book.activate(2, {keys[offer]: mw for offer, mw in answer.mw.items()})
    if answer.nodal_prices:
        dso.nodal_prices[2] = answer.nodal_prices
