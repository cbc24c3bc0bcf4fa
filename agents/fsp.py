"""The flexibility service provider: an aggregator of assets, fleets and plain bids."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import ClassVar

import mesa
from msgspec.structs import astuple, replace

from ..broker.frames import Start
from ..market.bids.bid import DIRECTIONS, Bid, Direction, sign
from ..market.bids.book import COMMITTED, Award
from ..market.bids.links import EnergyLink
from ..protocols.messages import Bids, Injection, Notice
from ..protocols.report import PeriodReport, Report
from ..protocols.roles.day import Day
from ..protocols.roles.party import Fsp, Party, Seat
from ..protocols.scheme import DayScheme
from ..protocols.steps.bidding import price_in
from ..protocols.steps.day_ahead import Units, offer_units
from ..protocols.steps.margins import Deviations
from ..scenarios.format.left_out import as_told
from ..scenarios.format.portfolio import Portfolio
from .assets import (
    Asset,
    Budget,
    DemandResponse,
    Generator,
    Plant,
    Renewable,
    Resource,
    may_gain_both_ways,
)
from .award_checks import awarded, check_blocks, check_dependencies, check_offered
from .base import MarketAgent
from .batteries import Battery
from .conditions import Conditions
from .conduct import Conduct
from .earnings import Earnings
from .fleets.fleets import Fleets
from .fleets.tables import DEVICE_COLUMNS, FLEET_COLUMNS
from .outturn.fsp_stages import AWARD_COLUMNS, FspStages, Sold
from .outturn.fsp_stages import TABLES as STAGE_TABLES
from .outturn.late_bids import plain_bids_left
from .outturn.outputs import Outputs
from .strategies import Forecast, Strategy

KINDS: dict[str, type[Asset]] = {
    "battery": Battery,
    "demand": DemandResponse,
    "wind": Renewable,
    "solar": Renewable,
    "generator": Generator,
}


class FspAgent(MarketAgent):
    tables: ClassVar = {
        "awards": ("operator", *AWARD_COLUMNS, "revenue", "mvar"),
        "notices": ("operator", *Notice.__struct_fields__),
        "assets": ("asset", "schedule_mw", "activated_mw", "energy_left_mwh", "kind"),
        "fleets": FLEET_COLUMNS,
        "devices": DEVICE_COLUMNS,
        **STAGE_TABLES,
    }

    def __init__(
        self,
        model: mesa.Model,
        seat: Seat,
        scheme: DayScheme,
        start: Start,
        portfolio: Portfolio,
        strategy: Strategy,
        fleets: Fleets,
    ) -> None:
        super().__init__(model, seat, scheme, start)
        self.portfolio, self.strategy, self.fleets = portfolio, strategy, fleets
        self.warnings = (
            *as_told(seat.name, portfolio.left_out, of_bids=True),
            *portfolio.forecast.warnings,
        )
        self.records.tables["devices"] |= {name: [] for name in fleets.parameters}
        self.assets = []
        self._foresight = start.linked
        self._link_names: dict[Hashable, str] = {}
        self._forecasts: dict[tuple[int, str], Forecast] = {}
        """By period and plant."""

    def start_over(self, seat: Seat, scheme: DayScheme, start: Start) -> None:
        """Only the strategy, the forecasts and the devices' make-up outlast a repeat."""
        super().start_over(seat, scheme, start)
        for asset in self.assets:
            asset.remove()
        self.assets = [
            KINDS[data.kind](self.model, data, self.portfolio.profiles, self.time, self._foresight)
            for data in self.portfolio.assets
        ]
        self._plants = [asset for asset in self.assets if isinstance(asset, Plant)]
        self._scheduled = [a for a in self.assets if isinstance(a, Battery) and a.data.schedule_mw]
        self._cyclic = [asset for asset in self.assets if asset.data.cyclic]
        self._conditions = Conditions(self.portfolio, self.time, self._foresight)
        self._conduct = Conduct(self.strategy, seat.options, seat.rehearsal)
        self._earnings = Earnings(self.time)
        self.strategy.options, self._first_played = seat.options, start.first

    def begin(self, seat: Seat, start: Start) -> None:
        super().begin(seat, start)
        if start.stage != "market":
            return
        self._whole_piece, caps = self.piece, seat.options.delivery == "cap"
        outputs = Outputs(self.portfolio, self.assets, self.fleets, self.time, caps)
        self._stages = FspStages(self, outputs, self._conduct, self._earnings)
        self._link_names.clear()
        self._conditions.begin(self.piece)
        for asset in self.assets:
            asset.begin(self.piece)
        if self._cyclic and not self._foresight and self.time.count > 1:
            seat.warnings.append(
                f"{self.name}'s cyclic batteries rest, as periods that clear one by one cannot "
                "plan a way back to the first charge; give them an initial_mwh instead"
            )
        if self.portfolio.spans.blocks and start.one_by_one:
            seat.warnings.append(
                f"as the periods clear one by one, each block of {self.name} is bought for its "
                "first period's need and price alone; its later rows then join the schedule, "
                "whatever they cost and whether or not a later market can clear beside them"
                + "; the least size of a bid is asked only of its first rows"
                * bool(seat.options.min_bid or seat.options.entry_threshold)
            )

    async def _play(self) -> None:
        start = self.start
        if start.repeat and start.first == self._first_played:
            self.strategy.before_repeat(start.repeat, start.repeats)
        self.fleets.begin(self.piece)
        await super()._play()
        if not start.has_actual:
            self._end_repeat()

    async def play_later_stage(self) -> None:
        await self._stages.play(self.portfolio.operators)
        if self.start.stage == "delivery":
            self._end_repeat()

    def _end_repeat(self) -> None:
        if self.start.repeat and (self._first_played, self.piece.stop) == (1, self.time.all.stop):
            self.strategy.after_repeat(self._earnings.profit)

    def conclude(self) -> Report:
        markup = None if self._conduct.at_cost else self.strategy.reported_markup
        surprise = self.first_surprise(self.portfolio.forecast, self.portfolio.profiles)
        report = replace(super().conclude(), knows_costs=True, first_surprise=surprise)
        kinds = {asset.name: asset.data.kind for asset in self.assets}
        kinds |= {fleet.fleet: fleet.kind for fleet in self.portfolio.fleets}
        makers = self._makers()
        kinds = {name: kinds[name] for name in makers.values()}
        return replace(report, markup=markup and float(markup), assets=makers, kinds=kinds)

    def _makers(self) -> dict[str, str]:
        """By activated bid, its asset or fleet. A plain bid has none."""
        made, found = dict[str, str](), dict[str, str]()
        for asset in self.assets:
            units = ("", "-mvar") if asset.data.has_mvar else ("",)
            made |= {f"{asset.name}{u}-{way}": asset.name for u in units for way in DIRECTIONS}
        for period, report in self.reports.items():
            names = [award.bid for awards in report.awards.values() for award in awards]
            rebounds = [rebound.name for rebound in report.rebounds]
            pooled = {
                f"{pool.name}-{end}": fleet.fleet
                for fleet in self.portfolio.fleets
                for pool in (self.fleets.of(fleet, period)[1] if fleet.count else ())
                for end in (*DIRECTIONS, "rebound")
            }
            for name in (*names, *rebounds):
                if maker := made.get(name) or pooled.get(name):
                    found[name] = maker
        return found

    def carried(self) -> dict[str, list[float]]:
        activated = self._conditions.carried(last := self._whole_piece[-1])
        if not self.time.carry_charge and self.time.ends_block(last):
            return {}
        left = {asset.data.asset: asset.carried(last) for asset in self.assets}
        return {name: mwh for name, mwh in left.items() if mwh} | activated

    def take_over(self, carried: Mapping[str, list[float]]) -> None:
        self._conditions.take_over(carried)
        for asset in (asset for asset in self.assets if asset.data.asset in carried):
            asset.take_over(self.start.first - 1, carried[asset.data.asset])

    async def trade_day_ahead(self, time: Day[Party]) -> None:
        if not (self._plants or self._scheduled or self.portfolio.fleets):
            return
        offers = (self._units(fsp.period) for fsp in time)
        for fsp, dispatch in zip(time, await time.each(offer_units, offers), strict=True):
            self._earnings.zonal_prices[fsp.period] = dispatch.prices
            for plant in self._plants:
                plant.dispatch_mw[fsp.period] = dispatch.output_mw[plant.data.asset]

    def _units(self, period: int) -> Units:
        units = (
            self._conduct.offer_day_ahead(
                p.unit(period), self._forecasts.get((period, p.data.asset))
            )
            for p in self._plants
        )
        demand_mw = defaultdict(float, self.fleets.demand_mw(period))
        for battery in self._scheduled:
            demand_mw[battery.data.zone] -= battery.planned_mw(period)
        return Units(tuple(units), dict(demand_mw))

    async def trade(self, periods: range) -> None:
        parties = Day(self._party(period) for period in periods)
        for party in parties if self.seat.holds_margins else ():
            told = self._stages.outputs.deviations(party.period, None)
            party.notice = {name: Deviations(tuple(told[name])) for name in party.bids}
        await self.scheme.provide(parties)
        sold = {party.period: awarded(party) for party in parties}
        for party in parties:
            check_offered(party)
            check_dependencies(party, sold[party.period], self._conditions)
        check_blocks(sold, self._conditions.blocks)
        for asset in self._cyclic:
            asset.foresee({period: _net_mw(mw, asset.name) for period, mw in sold.items()})
        for party in parties:
            self._settle(party, sold[party.period])
        self.seat.warnings += (
            f'one by one, the block "{name}" of {self.name} could not be offered, as {reason}'
            for name, reason in self._conditions.unsold.items()
        )

    def abandon(self, cause: str) -> Report:
        return Report("abandoned", cause, bid_places=self.portfolio.places() | self.fleets.places())

    def _party(self, period: int) -> Fsp:
        true_prices = self._earnings.true_prices[period]

        def reprice(bid: Bid, awarded_mw: float) -> float:
            return self._conduct.reprice(bid, awarded_mw, true_prices.get(bid.name, bid.price))

        return Fsp(
            self.seat, period, self._bids(period), reprice, self._conditions.blocks.by_bid(period)
        )

    def _bids(self, period: int) -> dict[str, Bids]:
        bids: dict[str, list[Bid]] = {operator: [] for operator in self.portfolio.operators}
        for operator, bid in self._plain_bids(period):
            bids[operator].append(bid)
        links: defaultdict[str, dict[str, list[EnergyLink]]] = defaultdict(dict)
        for resource in self._resources(period):
            name, operator = resource.name, resource.operator
            own = [offered for bid in resource.bids(period) for offered in self._offer(bid, period)]
            gains = (
                resource.may_gain_both_ways if isinstance(resource, Asset) else may_gain_both_ways
            )
            if own[1:] and gains(own[0], own[1], self.seat.options):
                own = [replace(bid, one_way=name) for bid in own]
            if self._foresight:
                first, budgets = len(bids[operator]), resource.budgets(period)
                links[operator][name] = [self._link(name, each, own, first) for each in budgets]
            places: dict[Direction, int] = {
                b.direction: len(bids[operator]) + i for i, b in enumerate(own)
            }
            bids[operator] += own
            if isinstance(resource, Asset) and "mvar" in self.seat.options.moving:
                for bid in resource.reactive_bids(period, places) if resource.data.has_mvar else ():
                    bids[operator] += self._offer(bid, period)
        schedule: defaultdict[str, list[Injection]] = defaultdict(list)
        for operator, injection in self._schedule(period):
            in_zone = self.seat.system.market_operator
            schedule[operator].append(injection if in_zone else replace(injection, zone=""))
        # By name, so that no market's model depends on the order of the assets' rows.
        ordered = {o: [link for a in sorted(links[o]) for link in links[o][a]] for o in bids}
        for operator, link in self._block_links(period, bids) if self._foresight else ():
            ordered[operator].append(link)
        return {o: Bids(tuple(bids[o]), None, tuple(ordered[o]), tuple(schedule[o])) for o in bids}

    def _plain_bids(self, period: int) -> list[tuple[str, Bid]]:
        moving = self.seat.options.moving
        listed = [(o, bid) for o, bid in self._conditions.bids(period) if bid.unit in moving]
        offered = [(o, own) for o, bid in listed for own in self._offer(bid, period)]
        lost = self._conditions.stranded(listed, offered, period)
        return [(operator, bid) for operator, bid in offered if bid.name not in lost]

    def _block_links(
        self, period: int, bids: Mapping[str, list[Bid]]
    ) -> Iterator[tuple[str, EnergyLink]]:
        """A row that is withheld has no weight, so the rest of its block cannot clear either."""
        blocks = self._conditions.blocks.at(period)
        places = {b.name: i for own in bids.values() for i, b in enumerate(own)} if blocks else {}
        for block in blocks:
            for link in block.links[period]:
                name = self._link_names.setdefault(link.name, str(len(self._link_names)))
                weights = {places[link.bid]: link.weight} if link.bid in places else {}
                yield block.operator, EnergyLink(name, weights, 0.0, link.high_mwh)

    def _resources(self, period: int) -> list[Resource]:
        return [*self.assets, *self.fleets.pools(period)]

    def _schedule(self, period: int) -> Iterator[tuple[str, Injection]]:
        for asset in (*self._plants, *self._scheduled):
            data, mw = asset.data, asset.schedule_mw(period)
            yield data.operator, Injection(data.asset, data.bus, mw, data.zone)
        yield from self.fleets.schedule(period)
        for operator, bid, sold_mw in self._conditions.commitments.due(period):
            yield (
                operator,
                Injection(bid.name, bid.bus, sign(bid.direction) * sum(sold_mw.values())),
            )

    def _link(self, owner: str, budget: Budget, bids: list[Bid], first: int) -> EnergyLink:
        name = self._link_names.setdefault((owner, budget.name), str(len(self._link_names)))
        ways = {first + i: bid.direction for i, bid in enumerate(bids)}
        weights = {key: budget.weights[way] for key, way in ways.items() if way in budget.weights}
        return EnergyLink(name, weights, budget.low_mwh, budget.high_mwh, budget.free_start)

    def _offer(self, bid: Bid, period: int) -> list[Bid]:
        if (offered := self._conduct.offer(bid)) is None:
            return []
        if offered is not bid or self.seat.options.bidding != "same":
            self._earnings.true_prices[period][bid.name] = bid.price
        return [offered]

    def _committed(self, party: Fsp) -> Iterator[tuple[str, Award]]:
        """No market prices these rows, so each is paid its own price under every settlement."""
        for operator, bid, sold_mw in self._conditions.commitments.due(party.period):
            offered, *_ = *self._offer(bid, party.period), bid
            first_mw = sum(mw for sale, mw in sold_mw.items() if sale.layer == 1)
            for (layer, buyer), mw in sold_mw.items():
                price = price_in(party, operator, offered, layer, first_mw)
                cleared = price if party.options.settlement == "cleared" else None
                yield (
                    operator,
                    Award(bid.name, layer, bid.direction, mw, price, COMMITTED, buyer, cleared),
                )

    def _settle(self, party: Fsp, awarded_mw: defaultdict[str, float]) -> None:
        period, hours = party.period, self.time.hours
        awards = {operator: answer.awards for operator, answer in party.answers.items()}
        for operator, award in self._committed(party):
            awards[operator] += (award,)
        for operator, answer in party.answers.items():
            rows = (
                (
                    operator,
                    *astuple(award)[: len(AWARD_COLUMNS)],
                    hours * (award.cost + award.premium),
                    award.mvar,
                )
                for award in awards[operator]
            )
            self.record("awards", period, rows)
            self.record("notices", period, ((operator, *astuple(n)) for n in answer.notices))
        rebounds = tuple(self.fleets.rebounds(period))
        unpaid = (
            (r.operator, r.name, 0, r.direction, r.mw, 0.0, "rebound", 0.0, 0.0) for r in rebounds
        )
        self.record("awards", period, unpaid)
        if self.has_later_stages:
            self._note_sales(party, awarded_mw)
        self._deliver(period, awarded_mw)
        if self.seat.rehearsal:
            self._forecast(party)
        elif self.strategy.learns():
            for bid in (bid for bids in party.bids.values() for bid in bids.bids):
                self.strategy.learn(bid, awarded_mw[bid.name])
        rejected = {
            operator: tuple(self._conditions.available(answer.rejected, period))
            for operator, answer in party.answers.items()
            if answer.rejected
        }
        report = PeriodReport(awards=awards, rejected=rejected, rebounds=rebounds)
        self.reports[period] = self._earnings.close(period, report, self._plants)

    def _note_sales(self, party: Fsp, awarded_mw: defaultdict[str, float]) -> None:
        period, conditions = party.period, self._conditions
        self._stages.outputs.note(period, partial(_net_mw, awarded_mw))
        offered = {name: own.bids * party.options.real_time for name, own in party.bids.items()}
        blocks = conditions.blocks.by_bid(period)
        plain = {bid.name for _, bid in self.portfolio.listed(period)} - {*blocks}
        shut = {blocks[name].exclusive for name in blocks if awarded_mw[name]} - {""}

        def is_free(bid: Bid) -> bool:
            return bid.exclusive not in shut and not (
                bid.mark or any(conditions.broken([bid], {bid.name: 1.0}))
            )

        self._stages.sold[period] = Sold(
            [award for own in party.answers.values() for award in own.awards if award.layer == 3],
            {
                name: plain_bids_left((b for b in own if b.name in plain), awarded_mw, is_free)
                for name, own in offered.items()
            },
            {bid.name: bid.price for own in offered.values() for bid in own},
            dict(self._earnings.true_prices[period]),
        )

    def _deliver(self, period: int, awarded_mw: defaultdict[str, float]) -> None:
        net_mw, states = partial(_net_mw, awarded_mw), []
        for asset in self.assets:
            mw = net_mw(asset.name)
            if asset.data.has_mvar:
                asset.check_mvar(period, mw, net_mw(f"{asset.name}-mvar"))
            state = (asset.schedule_mw(period), mw, asset.deliver(period, mw))
            states.append((asset.name, *state, asset.data.kind))
        self.record("assets", period, states)
        self.fleets.deliver(period, net_mw, self.records)

    def _forecast(self, party: Fsp) -> None:
        for plant in self._plants:
            data = plant.data
            zonal = self._earnings.zonal_prices[party.period][data.zone]
            local = party.answers[data.operator].local_prices.get(data.bus, zonal)
            self._forecasts[party.period, data.asset] = Forecast(
                zonal, local, *plant.whole_range(), plant.prices(party.period)[1]
            )


def _net_mw(awarded_mw: defaultdict[str, float], name: str) -> float:
    return awarded_mw[f"{name}-up"] - awarded_mw[f"{name}-down"]
