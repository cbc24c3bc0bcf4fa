"""An FSP after a piece's market: it tells its errors, bids in real time, and reads its meters."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from msgspec.structs import astuple, replace

from ...market.bids.bid import Bid, Direction, sign
from ...market.bids.book import Award
from ...protocols.messages import Bids
from ...protocols.report import PeriodReport
from ...protocols.roles.day import Day
from ...protocols.roles.party import Fsp, Party
from ...protocols.steps.margins import Deviations
from ...protocols.steps.readings import MeterReadings
from ..assets import Asset, DemandResponse
from ..award_checks import check_groups, check_offered
from ..base import MarketAgent
from ..batteries import Battery
from ..conduct import Conduct
from ..earnings import Earnings
from .late_bids import asset_bids_left
from .outputs import ROUNDING_MW, Output, Outputs, Plan, Resource

AWARD_COLUMNS = ("bid", "layer", "direction", "mw", "price", "product")
TABLES = {
    "deliveries": ("asset", "planned_mw", "actual_mw", "undelivered_mw", "energy_left_mwh"),
    "real_time_awards": ("operator", *AWARD_COLUMNS, "revenue", "mvar"),
}


@dataclass
class Sold:
    """What a period's first market has left."""

    repairs: list[Award]
    plain_bids: dict[str, list[Bid]]
    """By operator."""
    prices: dict[str, float]
    true_prices: dict[str, float]
    """By bid: as offered, and at cost where that is another."""


class FspStages:
    """Of one piece."""

    def __init__(
        self, agent: MarketAgent, outputs: Outputs, conduct: Conduct, earnings: Earnings
    ) -> None:
        self._agent, self._conduct, self._earnings = agent, conduct, earnings
        self.outputs, self.sold = outputs, dict[int, Sold]()
        self._drift_mwh = defaultdict[tuple[str, int], float](float)
        """By battery and day: its true charge above the planned one."""
        self._late: tuple[dict[str, tuple[Award, ...]], float] = {}, 0.0
        """The last real-time market's awards, and its profit."""

    async def play(self, operators: Iterable[str]) -> None:
        agent, self._operators = self._agent, list(operators)
        if agent.start.stage == "real-time":
            return await self._bid(agent.piece[0])
        tell = self._tell_errors if agent.start.stage == "samples" else self._deliver
        await agent.seat.mailbox.play(Day(Party(agent.seat, p) for p in agent.piece).each(tell))

    async def _tell_errors(self, party: Party) -> None:
        told = self.outputs.deviations(party.period, self._plans(party.period))
        for operator in self._operators:
            party.send(operator, Deviations(tuple(told[operator])))
        self._agent.reports[party.period] = PeriodReport()

    def _plans(self, period: int) -> dict[str, Plan]:
        """Without any repairs that are void."""
        plans = self.outputs.plans[period]
        if period not in self._agent.start.void_repairs:
            return plans
        net = partial(net_amount, self.sold[period].repairs)
        return {
            name: own._replace(
                award_mw=own.award_mw - net(name), mvar=own.mvar - net(f"{name}-mvar")
            )
            for name, own in plans.items()
        }

    def _actual(self, period: int) -> Iterator[tuple[Resource, Plan, Output]]:
        """With the first market's awards alone."""
        plans, day = self._plans(period), self._agent.time.block(period)
        for own in self.outputs.resources:
            plan = plans[own.name]
            mwh = plan.mwh and plan.mwh[0] + self._drift_mwh[own.name, day]
            reach = self.outputs.actual_reach(own, period, plan)
            yield own, plan, self.outputs.output(own, reach, plan, mwh)

    def _readings(
        self, beyond: Iterable[tuple[Resource, float, float]]
    ) -> dict[str, MeterReadings]:
        sums = {operator: (dict[str, float](), dict[str, float]()) for operator in self._operators}
        for own, *amounts in beyond:
            for by_bus, amount in zip(sums[own.operator], amounts, strict=True):
                if abs(amount) > ROUNDING_MW:
                    by_bus[own.data.bus] = by_bus.get(own.data.bus, 0.0) + amount
        return {operator: MeterReadings(*own) for operator, own in sums.items()}

    async def _bid(self, period: int) -> None:
        agent, sold, actual = self._agent, self.sold[period], list(self._actual(period))
        true_prices = self._earnings.true_prices[period] = dict(sold.true_prices)
        percent = agent.seat.options.late_markup

        def late(bid: Bid) -> Bid:
            return self._conduct.late(bid, true_prices.setdefault(bid.name, bid.price), percent)

        bids = {name: list(map(late, sold.plain_bids[name])) for name in self._operators}
        for own, _, now in actual:
            if isinstance(own, Asset):
                bids[own.operator] += self._asset_bids(
                    own, period, now, len(bids[own.operator]), late
                )

        def reprice(bid: Bid, awarded_mw: float) -> float:
            return self._conduct.reprice(bid, awarded_mw, true_prices[bid.name])

        party = Fsp(agent.seat, period, {k: Bids(tuple(own)) for k, own in bids.items()}, reprice)
        party.notice = self._readings((own, *_beyond(plan, now)) for own, plan, now in actual)
        await agent.scheme.provide(Day([party]))
        check_offered(party)
        check_groups(party)
        awards, before = {k: own.awards for k, own in party.answers.items()}, self._earnings.profit
        rejected = {k: own.rejected for k, own in party.answers.items() if own.rejected}
        report = PeriodReport(awards=awards, rejected=rejected)
        agent.reports[period] = self._earnings.close(period, report, ())
        # It counts only if the whole market has cleared.
        self._late, self._earnings.profit = (awards, self._earnings.profit - before), before

    def _asset_bids(
        self, asset: Asset, period: int, now: Output, first: int, late: Callable[[Bid], Bid]
    ) -> list[Bid]:
        def offered(bids: Iterable[Bid]) -> Iterator[Bid]:
            for bid in bids:
                self._earnings.true_prices[period][bid.name] = bid.price
                price = self.sold[period].prices.get(bid.name)
                if own := self._conduct.offer(bid) if price is None else replace(bid, price=price):
                    yield late(own)

        own = list(
            offered(
                asset_bids_left(asset, period, now, self._spare_mw(asset, period, float(now.mw)))
            )
        )
        if own[1:] and asset.may_gain_both_ways(own[0], own[1], self._agent.seat.options):
            own = [replace(bid, one_way=asset.name) for bid in own]
        if not (asset.data.has_mvar and "mvar" in self._agent.seat.options.moving):
            return own
        places: dict[Direction, int] = {bid.direction: first + i for i, bid in enumerate(own)}
        up_mw = sum(bid.volume_mw for bid in own if bid.direction == "up")
        return [
            *own,
            *offered(asset.reactive_bids_at(float(now.mw), up_mw, places, float(now.mvar))),
        ]

    def _spare_mw(self, asset: Asset, period: int, mw: float) -> tuple[float, float]:
        """Up and down, so that its later awards can still be delivered."""
        if isinstance(asset, DemandResponse):
            return asset.spare_mw(period)
        if not isinstance(asset, Battery):
            return math.inf, math.inf
        day, plans = self._agent.time.block(period), self.outputs.plans
        later = (p for p in sorted(plans) if p >= period and self._agent.time.block(p) == day)
        path = [plans[p][asset.name].mwh or (0.0, 0.0) for p in later]
        before_mwh = path[0][0] + self._drift_mwh[asset.name, day]
        return asset.spare_mw(mw, before_mwh, [after for _, after in path])

    async def _deliver(self, party: Party) -> None:
        agent, period, layers = self._agent, party.period, self._agent.start.late_layers
        awards = {k: [a for a in own if a.layer <= layers] for k, own in self._late[0].items()}
        self._earnings.profit += self._late[1] * bool(layers)
        rows = (
            (k, *astuple(a)[: len(AWARD_COLUMNS)], agent.time.hours * (a.cost + a.premium), a.mvar)
            for k, own in awards.items()
            for a in own
        )
        agent.record("real_time_awards", period, rows)
        late = partial(net_amount, [award for own in awards.values() for award in own])
        beyond, states, undelivered = [], [], {}
        for own, plan, now in self._actual(period):
            more_mw, mvar = late(own.name), float(now.mvar) + late(f"{own.name}-mvar")
            mw, moved_mw = float(now.mw) + more_mw, float(now.mw - now.reach.idle_mw)
            most_mvar = float(own.range_mvar(mw)) if isinstance(own, Asset) else 0.0
            short_mvar = min(max(mvar, -most_mvar), most_mvar) - mvar
            beyond.append((own, *((0.0, short_mvar) if layers else _beyond(plan, now))))
            lacking_mw = abs(plan.award_mw) - abs(moved_mw)
            if lacking_mw > ROUNDING_MW and not self.outputs.is_capped(own, plan):
                undelivered[own.name] = lacking_mw
            planned_mw, left_mwh = (
                plan.schedule_mw + plan.award_mw,
                self._go_on(own, period, mw, more_mw),
            )
            states.append((own.name, planned_mw, mw, undelivered.get(own.name, 0.0), left_mwh))
        agent.record("deliveries", period, states)
        for operator, readings in self._readings(beyond).items():
            party.send(operator, readings)
        agent.reports[period] = PeriodReport(undelivered_mw=undelivered)

    def _go_on(self, own: Resource, period: int, mw: float, late_mw: float) -> float | None:
        """Returns a battery's true charge, from which the next piece starts."""
        if isinstance(own, DemandResponse) and late_mw:
            own.deliver(period, late_mw)
        if not (isinstance(own, Battery) and (planned := self.outputs.plans[period][own.name].mwh)):
            return None
        key, (before, after) = (own.name, self._agent.time.block(period)), planned
        if abs(more := before + own.gain_mwh(mw) - after) > ROUNDING_MW * self._agent.time.hours:
            self._drift_mwh[key] += more
        mwh = min(max(after + self._drift_mwh[key], 0.0), own.data.energy_mwh or 0.0)
        if self._drift_mwh[key] and period == max(self.outputs.plans):
            own.take_over(period, [mwh])
        return mwh


def net_amount(awards: Iterable[Award], name: str) -> float:
    ways: Mapping[str, float] = {f"{name}-{way}": sign(way) for way in ("up", "down")}
    return sum(ways.get(award.bid, 0.0) * award.amount for award in awards)


def _beyond(plan: Plan, now: Output) -> tuple[float, float]:
    return float(now.mw) - plan.schedule_mw - plan.award_mw, float(now.mvar) - plan.mvar
