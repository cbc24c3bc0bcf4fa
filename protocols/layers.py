"""The steps that the layered schemes share: forwarding bids, and Layer 2."""

from collections.abc import Mapping

from msgspec.structs import replace

from ..market.bids import Bid, Offer
from ..market.central import CentralClearing
from ..market.trimming import Trim, kept_mw, pro_rata
from .conversation import Script
from .messages import Activations, ForwardedBids, GridAndBids
from .parties import Dso, Tso
from .pricing import pricing_script, set_interface_prices
from .scheme import Scheme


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
    dso.send(dso.tso, ForwardedBids(dso.flow_mw, dso.interface_payment, offers))
    await _activate(dso, keys)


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
        if volume_mw := dso.note_forwarding(key, bid, trims.get(key)):
            offers.append(Offer(len(keys), bid.direction, volume_mw, bid.price, bid.min_mw))
            keys.append(key)
    return keys, tuple(offers)


async def _activate(dso: Dso, keys: list[int]) -> None:
    answer = await dso.receive(dso.tso, Activations)
    dso.book.activate(2, {keys[offer]: mw for offer, mw in answer.mw.items()})
    if answer.nodal_prices:
        dso.nodal_prices[2] = answer.nodal_prices
