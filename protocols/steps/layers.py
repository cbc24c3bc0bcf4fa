"""A DSO's part in the layered schemes: forwarding bids, and activating what is bought."""

import math
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from ...market.bids.bid import NEGLIGIBLE_MW, Bid, Offer, sign, terms_of
from ...market.bids.groups import dependencies_of, groups_of
from ...market.bids.links import EnergyLink, linked_keys
from ...market.formulations.catalogue import drawn_mw
from ...market.forwarding.delivery import Delivery
from ...market.forwarding.exposure import ThermalViolation, thermal_violation
from ...market.forwarding.trimming import Trim, kept_intact, kept_mw, pro_rata
from ...market.grids.grid import with_draws
from ..mailbox import Role
from ..messages import Activations, ForwardedBids
from ..report import Findings
from ..roles.children import Children
from ..roles.day import Day
from ..roles.operator import Side
from ..roles.upward import Upward
from .controls import Rule, reset_controls, trimmed
from .limits import close_market
from .metering import hear_losses, mvar_by_flow, pass_up_losses


async def forward_rest(day: Day[Upward], rule: Rule | None = None) -> None:
    """Forward all that is left, trimmed in each period by `rule`."""

    def offer(dso: Upward) -> Role[None]:
        bids = dso.layer_2_bids()
        return forward(dso, bids, rule and trimmed(dso, bids, rule)[0])

    await day.each(offer)


async def forward(
    dso: Upward, bids: Mapping[int, Bid], trims: Mapping[int, Trim] | None = None
) -> None:
    """Offer bids to the parent, each cut to its trim if it has one, and activate what it buys."""
    close_market(dso)
    trims, delivery = kept_intact(dso.book.unused(), bids, trims or {}), None
    if dso.delivers_exactly:
        kept = {
            key: replace(bid, volume_mw=kept_mw(bid, trims.get(key))) for key, bid in bids.items()
        }
        linked = linked_keys(dso.book.links)
        delivery = Delivery(dso.grid, dso.interface, kept, linked)
        trims |= {key: Trim(mw, "losses", "") for key, mw in delivery.offered_mw().items()}
    keys, offers = anonymise(dso, bids, trims)
    separate, below = dso.options.procurement == "separate", dso.operator.below
    scheduled_mw, imbalance_mw = dso.scheduled_mw if dso.under_dso else None, 0.0
    if separate:
        grid = dso.operator.scheduled_grid.without_imbalances()
        grid = with_draws(grid, dso.system, {k: [port.scheduled_mw] for k, port in below.items()})
        scheduled_mw = drawn_mw(grid, dso.interfaces[0])
        imbalance_mw = math.fsum(own.imbalance_mw for own in (*dso.grid.buses, *below.values()))
    message = ForwardedBids(
        dso.flow_mw,
        dso.interface_payment,
        offers,
        shares=dso.shares if dso.interfaces[1:] else (),
        links=anonymous_links(dso, keys),
        imbalance_mw=imbalance_mw,
        scheduled_mw=scheduled_mw,
        mvar_by_flow=mvar_by_flow(
            dso,
            {k: replace(bids[k], volume_mw=o.volume_mw) for k, o in zip(keys, offers, strict=True)},
        ),
    )
    dso.send(dso.parent, message)
    activate(dso, keys, await dso.receive(dso.parent, Activations), delivery)
    if dso.children:
        dso.children.send_activations()
    await hear_losses(dso, dso.operator.below)
    reset_controls(dso)
    pass_up_losses(dso)


async def take_forwarded(children: Children) -> None:
    """What a DSO's children forward becomes bids in its own book."""
    for child, sent in sorted((await children.gather(ForwardedBids)).items()):
        children.place_offers(child, sent)
        children.note_layer_1(child, sent.payment, sent.scheduled_mw)


def exposure(dso: Upward, stage: str, bids: Iterable[Bid] = ()) -> ThermalViolation:
    """The mean thermal limit violation, with `bids` activated as badly as they can be."""
    return thermal_violation(stage, dso.power_flow(), bids)


async def prequalify(dso: Upward, *earlier: ThermalViolation) -> Findings:
    """Forward every bid, trimmed pro rata, and find the lines' exposure before and after."""
    bids = dso.layer_2_bids()
    trims, flow = trimmed(dso, bids, pro_rata)
    trims = kept_intact(bids, bids, trims)
    kept = [replace(bid, volume_mw=kept_mw(bid, trims.get(key))) for key, bid in bids.items()]
    before = exposure(dso, "before prequalification", bids.values())
    after = thermal_violation("after prequalification", flow, kept)
    await forward(dso, bids, trims)
    return Findings(exposure=[*earlier, before, after, exposure(dso, "after Layer 2")])


def anonymous_links(dso: Side, keys: list[int]) -> tuple[EnergyLink, ...]:
    ids, aliases = {key: offer for offer, key in enumerate(keys)}, dso.seat.link_aliases
    return tuple(
        link.rekeyed(aliases.setdefault(link.name, str(len(aliases))), ids)
        for link in dso.book.links
    )


def anonymise(
    dso: Side, bids: Mapping[int, Bid], trims: Mapping[int, Trim]
) -> tuple[list[int], tuple[Offer, ...]]:
    """An offer's id is its place in the list, so gaps do not betray the bids left out."""
    keys: list[int] = []
    offers: list[Offer] = []
    aliases: dict[str, str] = {}
    groups = (own for kind, own in groups_of(bids) if kind == "multipart")
    parts = {key: i for own in groups for i, key in enumerate(own)}
    for key, bid in bids.items():
        # An inverter's bid that is used up still keeps its plant from being turned down.
        if (volume_mw := dso.operator.note_forwarding(key, bid, trims.get(key))) or bid.backing:
            alias = bid.one_way and aliases.setdefault(bid.one_way, str(len(aliases)))
            figures, ties = (volume_mw, bid.price, bid.min_mw), dependencies_of(bid, dso.seat.alias)
            ties |= {"part": parts[key]} if key in parts else {}
            offers.append(Offer(len(keys), bid.direction, *figures, alias, **ties))
            keys.append(key)
    ids = {key: i for i, key in enumerate(keys)}
    for i, key in ((i, key) for i, key in enumerate(keys) if bids[key].unit != "mw"):
        offers[i] = replace(offers[i], **terms_of(bids[key], ids))
    return keys, tuple(offers)


def activate(
    dso: Upward, keys: list[int], answer: Activations, delivery: Delivery | None = None
) -> None:
    """`keys` are those of the offers' bids."""

    def by_key(activations: Mapping[int, float]) -> dict[int, float]:
        return {keys[offer]: mw for offer, mw in activations.items()}

    first = None if answer.congestion_mw is None else by_key(answer.congestion_mw)
    ordered, buyers = by_key(answer.mw), {k: by_key(v) for k, v in (answer.dso_mw or {}).items()}
    delivered = delivery.delivered_mw(ordered) if delivery else ordered
    for key in sorted(ordered.keys() | delivered.keys()) if delivery else ():
        bid, more_mw = dso.book.entries[key].bid, delivered.get(key, 0.0) - ordered.get(key, 0.0)
        if more_mw > NEGLIGIBLE_MW:
            buyers.setdefault(dso.name, {})[key] = more_mw
        elif more_mw < 0:
            dso.unpassed_payment -= sign(bid.direction) * bid.price * more_mw
            for part in (part for part in buyers.values() if key in part):
                if (mw := part.pop(key) * (1 + more_mw / ordered[key])) > NEGLIGIBLE_MW:
                    part[key] = mw
    dso.book.activate(2, delivered, first, buyers)
    if answer.non_served_mw:
        dso.operator.non_served_mw = answer.non_served_mw
    dso.operator.cleared_prices = answer.cleared_prices or {}
    if answer.nodal_prices:
        dso.operator.nodal_prices[2] = answer.nodal_prices
