"""Layer 2, or the common market: the TSO clears with what each DSO has forwarded."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace

from ...market.bids.clearing import Clearing
from ...market.clearing.period import PeriodModel
from ...market.clearing.procurement import balance_on_top_of, leave_out_imbalances
from ...market.formulations.catalogue import drawn_mw
from ...market.formulations.limit_rows import LimitRow
from ...market.grids.grid import with_draws
from ...market.system import System
from ..messages import Activations, ForwardedBids, GridAndBids
from ..roles.day import Day
from ..roles.downward import Downward, layer_2_model
from ..roles.operator import is_linked
from .grids import add_grids, links_periods, see_only
from .metering import cover_losses

Told = Mapping[str, ForwardedBids | GridAndBids]
Rows = Mapping[str, tuple[Sequence[LimitRow], Sequence[LimitRow]]]
"""By DSO: the limits on its offers, and the angles that they cause."""


async def clear_layer_2(
    day: Day[Downward], title: str = "Layer 2", rows: Sequence[Rows] = ()
) -> list[Clearing]:
    """Clear the TSO's market with what each DSO forwards, and tell each what was bought."""
    told = await day.each(lambda tso: tso.gather(ForwardedBids, GridAndBids))
    day.map(see_only, told)
    return await clear_offers(day, told, _send_activations, title, rows)


async def clear_offers(
    day: Day[Downward],
    told: Sequence[Told],
    order: Callable[[Downward, Clearing, Clearing | None], None],
    title: str,
    rows: Sequence[Rows],
) -> list[Clearing]:
    """It gives each period's `order`, with that of any market for congestion alone, and then
    covers the change in the DSOs' losses."""
    linked = is_linked(day) or any(links_periods(sent) for own in told for sent in own.values())
    model = layer_2_model(day, linked, title, lambda t, own: _fill(day.periods[t], told[t], own))
    for period, own in zip(model.periods, rows, strict=False):
        for dso, each in own.items():
            period.below[dso].add_rows(*each)
    congestions: Sequence[Clearing | None] = [None] * len(day)
    if day.first.options.procurement == "separate":
        congestions = model.read(solutions := model.solve(untied=True))
        for period, solution in zip(model.periods, solutions, strict=True):
            balance_on_top_of(period, solution)
    clearings = model.read(solutions := model.solve(untied=True))
    day.map(order, clearings, congestions)
    forwarders = [dso for dso, sent in told[0].items() if isinstance(sent, ForwardedBids)]
    if covered := await cover_losses(day, model, solutions, forwarders):
        clearings = [
            dataclasses.replace(old, activations=new.activations, non_served_mw=new.non_served_mw)
            for old, new in zip(clearings, covered, strict=True)
        ]
    day.map(Downward.activate, clearings, congestions)
    return clearings


def _fill(tso: Downward, messages: Told, model: PeriodModel) -> None:
    for dso, sent in messages.items():
        tso.interface_payment -= sent.payment
        if isinstance(sent, GridAndBids):
            add_grids(model, dso, sent)
        else:
            model.add_offers(
                dso, sent.flow_mw, sent.offers, sent.shares, sent.links, sent.imbalance_mw
            )
    if tso.options.non_served_price is not None:
        model.allow_non_served(tso.options.non_served_price)
    if tso.options.procurement == "separate":
        scheduled_mw = {
            dso: _balanced_mw(tso.system, dso, sent)
            if isinstance(sent, GridAndBids)
            else sent.scheduled_mw or 0.0
            for dso, sent in messages.items()
        }
        leave_out_imbalances(model, scheduled_mw)


def _send_activations(tso: Downward, clearing: Clearing, congestion: Clearing | None) -> None:
    def answer(dso: str) -> Activations:
        prices = clearing.disclosed_nodal_prices.get(dso)
        below = tso.system.children(dso) if prices else ()
        flows_mw = clearing.substation_flows_mw[dso]
        priced = not prices and (tso.options.settlement == "cleared" or dso in clearing.row_prices)
        return Activations(
            clearing.offer_activations[dso],
            prices,
            congestion.offer_activations[dso] if congestion else None,
            clearing.non_served_mw.get(dso) or None,
            below={c: replace(answer(c), flows_mw=clearing.substation_flows_mw[c]) for c in below},
            flows_mw=flows_mw if flows_mw[1:] and dso in clearing.row_prices else (),
            cleared_prices={"": {"": clearing.offer_prices[dso]}} if priced else None,
            row_prices=clearing.row_prices.get(dso, ()),
        )

    for dso in tso.dsos:
        tso.send(dso, answer(dso))


def _balanced_mw(system: System, dso: str, sent: GridAndBids) -> float:
    below = {child: [_balanced_mw(system, child, own)] for child, own in sent.below.items()}
    grid = with_draws(sent.grid.without_imbalances(), system, below)
    return drawn_mw(grid, system.interfaces_of(dso)[0])
