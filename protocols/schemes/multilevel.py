from ...market.bids.links import links_left
from ...market.clearing.substations import SubscribedMarket
from ...market.forwarding.trimming import Trim
from ..mailbox import meet
from ..messages import Activations, ForwardedBids
from ..roles.operator import Dso, Tso
from ..scheme import Scheme
from ..steps.layers import clear_layer_2, forward


class Multilevel(Scheme):
    """A local market against subscription penalties; the TSO may not undo it."""

    name = "multilevel"
    source = "Lind (3.5) to (3.7)"
    accepts = ("local_market", "procurement", "min_bid", "non_served_price")
    allowed = (("dso", ForwardedBids, "tso"), ("tso", Activations, "dso"))
    honours_links = several_interfaces = True

    async def dso(self, dso: Dso) -> None:
        book, options = dso.book, self.options
        shares = dso.shares if options.local_market == "opf" else None
        market = SubscribedMarket(
            dso.grid,
            dso.interfaces,
            book.open_bids(1),
            book.links,
            shares,
            options.non_served_price,
        )
        solution = await dso.solve(market)
        clearing = market.read(solution)
        dso.activate(clearing)
        dso.non_served_mw = market.non_served_mw(solution)
        dso.interface_payment = dso.subscription_penalty = market.penalty(solution)
        book.links = await meet(
            lambda day: dict(zip(day, links_left(day.values()), strict=True)),
            (book.links, clearing.activations),
        )

        entries, bids = book.entries, dso.layer_2_bids()
        bought = {(e.fsp, e.bid.bus, e.bid.direction) for e in entries if e.activated_mw}
        opposite = {"up": "down", "down": "up"}
        undoing = {
            key: Trim(0.0, "direction", "")
            for key, bid in bids.items()
            if (entries[key].fsp, bid.bus, opposite[bid.direction]) in bought
        }
        await forward(dso, bids, undoing)

    async def tso(self, tso: Tso) -> None:
        await clear_layer_2(tso)
