"""Layer 1, and how its change in interface flow is priced."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from ...market.bids.bid import midpoint_price
from ...market.clearing.local import LocalClearing
from ...market.clearing.strategic import best_replies
from ...market.errors import UnsupportedError
from ..conversation import Script
from ..messages import CostCurve, Disclosure, Glimpse, Message
from ..options import Options
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import Side
from ..roles.upward import Upward
from .bidding import invite_new_prices, require_divisible


class Schedule(Message, frozen=True):
    """The scheduled interface flow, from which a payment is measured."""

    flow_mw: float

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


LEADING = ("strategic", "cap-floor")
"""The pricings under which the TSO picks the price that suits it."""


def pricing_script(options: Options) -> Script:
    told = {
        "optimal": (CostCurve,),
        "strategic": (CostCurve, Schedule),
        "cap-floor": (CostCurve, Schedule, DownSums),
    }.get(options.pricing)
    if told is None:
        return ()
    return (*(("dso", kind, "tso") for kind in told), ("tso", InterfacePrice, "dso"))


async def clear_layer_1(day: Day[Upward]) -> None:
    """The DSO buys for its own grid, and owes the TSO price × change in interface flow."""
    await day.each(_clear_period)


async def _clear_period(dso: Upward) -> None:
    scheduled_mw, pricing = dso.flow_mw, dso.options.pricing
    clearing: LocalClearing
    if pricing == "no-change":
        clearing = dso.market().clear_at_flow(scheduled_mw)
    else:
        terms = await _terms(dso)
        clearing = dso.market().clear_at_price(terms.price, terms.tie_flow_mw)
        dso.interface_prices[dso.name] = terms.price
        dso.interface_payment = terms.price * (clearing.flow_mw - scheduled_mw)
    dso.activate(clearing)
    if dso.options.bidding == "reprice":
        await invite_new_prices(dso)


async def _terms(dso: Upward) -> InterfacePrice:
    match pricing := dso.options.pricing:
        case "midpoint":
            return InterfacePrice(midpoint_price(dso.book.open_bids(1).values()), dso.flow_mw)
        case "fixed":
            return InterfacePrice(dso.options.price[dso.name], dso.flow_mw)
        case "optimal":
            dso.send(dso.tso, CostCurve(dso.market(bids=dso.book.open_bids()).curve()))
        case "strategic" | "cap-floor":
            require_divisible(dso, f"--pricing {pricing}", instead="--pricing optimal")
            dso.send(dso.tso, CostCurve(dso.market().curve()))
            dso.send(dso.tso, Schedule(dso.flow_mw))
            if pricing == "cap-floor":
                dso.send(dso.tso, _down_sums(dso))
        case _:
            return InterfacePrice(0.0, dso.flow_mw)
    return await dso.receive(dso.tso, InterfacePrice)


async def set_interface_prices(day: Day[Downward]) -> None:
    """The TSO's part in Layer 1, for the pricings in which it has one."""
    if (pricing := day.first.options.pricing) == "optimal":
        await day.each(_set_common_prices)
    elif pricing in LEADING:
        await day.each(_set_leading_prices)


async def _set_common_prices(tso: Downward) -> None:
    market = tso.market("the common market that sets the optimal price", tso.book.open_bids())
    for dso, message in (await tso.gather(CostCurve)).items():
        market.add_curve(dso, message.curve)
    common, prices = market.clear(relaxed=True), market.marginal_prices()
    for dso in tso.dsos:
        tso.send(dso, InterfacePrice(prices[dso], common.flows_mw[dso]))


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
    market = tso.market(f"Layer 2 at any interface price from {low:g} to {high:g}")
    replies = {d: best_replies(curves[d].curve, schedules[d].flow_mw, low, high) for d in tso.dsos}
    for dso, choices in replies.items():
        market.add_choices(dso, choices)
    best = market.clear()
    for dso, choices in replies.items():
        tso.send(dso, InterfacePrice(-choices[best.choices[dso]].slope, best.flows_mw[dso]))


def _down_sums(operator: Side) -> DownSums:
    down = [bid for bid in operator.book.open_bids().values() if bid.direction == "down"]
    volume_mw = math.fsum(bid.volume_mw for bid in down)
    return DownSums(volume_mw, math.fsum(bid.volume_mw * bid.price for bid in down))
