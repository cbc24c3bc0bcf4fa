"""Layer 1, and how its change in interface flow is priced."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ...market.bids.bid import Bid, active, midpoint_price
from ...market.bids.book import bind_later_layers
from ...market.bids.clearing import Clearing
from ...market.bids.groups import plain
from ...market.clearing.interface_prices import best_replies, marginal_prices
from ...market.clearing.local import LocalMarket
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import Ports
from ...market.curves.tariff import Tariff
from ...market.errors import UnsupportedError
from ...market.formulations.network import Period
from ...market.solvers.ties import TIE_BREAK
from ..conversation import Script
from ..messages import CostCurve, Disclosure, Glimpse, Message, Reach
from ..options import LEADING, Options
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import Side, is_linked
from ..roles.upward import Upward
from .angles import settle_angles
from .bidding import invite_new_prices
from .metering import meeting_mvar
from .plans import PLANNING, answer_with_plans, parent_day, search_plans


class Schedule(Message, frozen=True):
    """The scheduled interface flow, from which a payment is measured."""

    flow_mw: float
    shares: tuple[float, ...] = ()
    """Of the flow, as forecast, if there are several substations."""

    def discloses(self) -> Disclosure:
        return {"flows": 1}, "the interface flow"


class DownSums(Message, frozen=True):
    """The total volume of an operator's down bids, and the total of volume × price."""

    volume_mw: float
    value: float

    def discloses(self) -> Disclosure:
        return {"prices": 1}, "the total volume and mean price of the down bids"

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return [(self.value / self.volume_mw, self.volume_mw)] if self.volume_mw else ()


class InterfacePrice(Message, frozen=True):
    """The price of Layer 1's change in interface flow, and the flow that ties go to."""

    price: float
    tie_flow_mw: float

    def discloses(self) -> Disclosure:
        lesson = "the flow that the TSO wants, and what flow is worth to it"
        return {"prices": 1, "flows": 1}, lesson


# `optimal` pricing needs the optimum's prices, which settle later than its cost.
_GAP, _TOLD_GAP, _MOST_ITERATIONS = 1e-7, 1e-4, 100
# Under `ac` the prices are known only so well, in €/MWh, and a battery swings on far less.
_AC_PULL = 0.05
_SAME_FLOW_MW = 1e-4
_COMMON = "the common market that sets the optimal price"


def pricing_script(options: Options) -> Script:
    if options.pricing == "optimal":
        return (*PLANNING, ("tso", InterfacePrice, "dso"))
    if options.pricing not in LEADING:
        return ()
    told = (CostCurve, Schedule, *[DownSums] * (options.pricing == "cap-floor"))
    return (*(("dso", kind, "tso") for kind in told), ("tso", InterfacePrice, "dso"))


Clear = Callable[[Day[Upward], Sequence[Tariff]], list[Clearing]]
"""Activates Layer 1 over a day, under a tariff for each period."""


async def clear_layer_1(day: Day[Upward], as_one: Clear | None = None) -> None:
    """The DSO buys for its own grid, and owes its parent price × change in interface flow."""
    settle_angles(day)
    options, as_one = day.first.options, as_one or (clear_day if is_linked(day) else None)
    scheduled_mw = [dso.scheduled_mw if dso.children else dso.flow_mw for dso in day]
    if options.pricing != "no-change":
        await _clear_at_prices(day, scheduled_mw, as_one)
    elif as_one:
        as_one(day, [Tariff.fixed(flow_mw) for flow_mw in scheduled_mw])
    else:
        day.map(lambda dso, mw: _clear_period(dso, lambda own: own.clear_at_flow(mw)), scheduled_mw)
    if options.bidding == "reprice":
        await day.each(invite_new_prices)


def clear_day(day: Day[Upward], tariffs: Sequence[Tariff], layer: int = 1) -> list[Clearing]:
    """Activate a layer over the whole day, and leave the rest of the energy to the next."""
    ports = Ports(day.first.name, day.first.interfaces, day.first.shares)

    def clear() -> list[Clearing]:
        model = OperatorModel(ports, f"Layer {layer}", [dso.local_period(layer) for dso in day])
        model.charge([[tariff] for tariff in tariffs])
        return model.clear()

    day.map(Upward.activate, clearings := meeting_mvar(day, clear), [layer] * len(day))
    bind_later_layers([dso.book for dso in day], layer)
    return clearings


def _clear_period(dso: Upward, clear: Callable[[LocalMarket], Clearing]) -> Clearing:
    (clearing,) = meeting_mvar(Day([dso]), lambda: [clear(dso.market())])
    dso.activate(clearing)
    return clearing


async def _clear_at_prices(
    day: Day[Upward], scheduled_mw: Sequence[float], as_one: Clear | None
) -> None:
    if as_one:
        terms = await (
            _day_terms(day) if day.first.options.pricing == "optimal" else day.each(_terms)
        )
        optimal = day.first.options.pricing == "optimal"
        pull = _AC_PULL if optimal and not day.first.grid.physics.linear else TIE_BREAK
        clearings = as_one(day, [Tariff.around(t.tie_flow_mw, pull, t.price) for t in terms])
        pairs = zip(terms, clearings, strict=True)
        if optimal and any(abs(t.tie_flow_mw - c.flow_mw) > _SAME_FLOW_MW for t, c in pairs):
            day.first.seat.warnings.append(
                f"at the day's optimal prices {day.first.name} does not choose the common market's "
                "flows, so part of any extra cost is the pricing's; no prices can do that where a "
                "battery would gain by going both ways, or Layer 1 cannot take a bid as it likes"
            )
    else:
        terms = await day.each(_terms)
        clearings = day.map(
            lambda dso, t: _clear_period(
                dso, lambda own: own.clear_at_price(t.price, t.tie_flow_mw)
            ),
            terms,
        )
    for dso, own, clearing, flow_mw in zip(day, terms, clearings, scheduled_mw, strict=True):
        dso.interface_prices[dso.name] = own.price
        dso.interface_payment = own.price * (clearing.flow_mw - flow_mw)


async def _terms(dso: Upward) -> InterfacePrice:
    match pricing := dso.options.pricing:
        case "midpoint":
            return InterfacePrice(midpoint_price(dso.book.open_bids(1).values()), dso.flow_mw)
        case "fixed":
            return InterfacePrice(dso.options.price[dso.name], dso.flow_mw)
        case "optimal":
            dso.send(dso.parent, CostCurve(dso.market(bids=_divisible_bids(dso)).curve()))
        case "strategic" | "cap-floor":
            dso.send(dso.parent, CostCurve(dso.market().curve()))
            dso.send(dso.parent, Schedule(dso.flow_mw, dso.shares if dso.interfaces[1:] else ()))
            if pricing == "cap-floor":
                dso.send(dso.parent, _down_sums(dso))
        case _:
            return InterfacePrice(0.0, dso.flow_mw)
    return await dso.receive(dso.parent, InterfacePrice)


async def _day_terms(day: Day[Upward]) -> list[InterfacePrice]:
    # The plans of a linear grid hold its angles themselves.
    grids = (d.grid if d.grid.physics.voltages else d.grid.with_active_power_alone() for d in day)
    periods = [
        Period(grid.in_order(), _divisible_bids(dso), dso.book.links, dso.when)
        for dso, grid in zip(day, grids, strict=True)
    ]
    return (await answer_with_plans(day, periods, InterfacePrice))[1]


def _divisible_bids(side: Side) -> dict[int, Bid]:
    return {key: plain(bid) for key, bid in side.book.open_bids().items()}


async def set_interface_prices(day: Day[Downward]) -> None:
    """The TSO's part in Layer 1, for the pricings in which it has one."""
    if (pricing := day.first.options.pricing) == "optimal":
        await (_set_day_prices(day) if day.first.seat.linked else day.each(_set_common_prices))
    elif pricing in LEADING:
        await day.each(_set_leading_prices)


async def _set_common_prices(tso: Downward) -> None:
    model = tso.model(_COMMON, _divisible_bids(tso))
    for dso, message in (await tso.gather(CostCurve)).items():
        model.below[dso].add_curve(message.curve)
    common, prices = model.clear(relaxed=True), marginal_prices(model)
    for dso in tso.dsos:
        tso.send(dso, InterfacePrice(prices[dso], common.flows_mw[dso]))


async def _set_day_prices(day: Day[Downward]) -> None:
    told = await day.each(lambda tso: tso.gather(CostCurve, Reach))
    central = parent_day(day, told, _COMMON, _divisible_bids)
    if central.dsos:
        search, _ = await search_plans(day, central, _GAP, _MOST_ITERATIONS, spare=1)
        if search.upper - search.lower > _TOLD_GAP * abs(search.upper) + 1e-6:
            day.first.seat.warnings.append(
                "the exchange that finds a day's optimal prices did not converge, so part of any "
                "extra cost is the pricing's"
            )
        common, priced, own = search.best, search.priced_as(), search.prices
    else:
        common = priced = central.model().clear()
        own = {}
    for t, tso in enumerate(day):
        for dso in tso.dsos:
            price = own[dso][t][0] if dso in own else priced[t].interface_prices[dso]
            tso.send(dso, InterfacePrice(price, common[t].flows_mw[dso]))


async def _set_leading_prices(tso: Downward) -> None:
    curves, schedules = await tso.gather(CostCurve), await tso.gather(Schedule)
    low, high = tso.options.price_range
    if tso.options.pricing == "cap-floor":
        sums = [_down_sums(tso), *(await tso.gather(DownSums)).values()]
        if not (volume_mw := math.fsum(part.volume_mw for part in sums)):
            raise UnsupportedError(
                "--pricing cap-floor is set by the down bids, and there are none; "
                "use --pricing strategic with --price-range"
            )
        mean = math.fsum(part.value for part in sums) / volume_mw
        low, high = sorted(factor * mean for factor in tso.options.band)
    model = tso.model(f"Layer 2 at any interface price from {low:g} to {high:g}")
    replies = {d: best_replies(curves[d].curve, schedules[d].flow_mw, low, high) for d in tso.dsos}
    for dso, choices in replies.items():
        model.below[dso].add_choices(choices)
        model.forecast(dso, schedules[dso].shares)
    best = model.clear()
    for dso, choices in replies.items():
        tso.send(dso, InterfacePrice(-choices[best.choices[dso]].slope, best.flows_mw[dso]))


def _down_sums(operator: Side) -> DownSums:
    down = [bid for bid in active(operator.book.open_bids()).values() if bid.direction == "down"]
    volume_mw = math.fsum(bid.volume_mw for bid in down)
    return DownSums(volume_mw, math.fsum(bid.volume_mw * bid.price for bid in down))
