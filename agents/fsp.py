"""The flexibility service provider: an aggregator of assets and plain bids."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import ClassVar

import mesa
from msgspec.structs import astuple, replace

from ..broker.frames import Start
from ..market.bids.bid import Bid
from ..market.bids.groups import broken_groups, is_tied, ties_of
from ..market.bids.links import EnergyLink
from ..market.errors import InputError, RunError
from ..market.grids.limits import SAFETY_TOLERANCE
from ..protocols.messages import Bids, Injection, Notice
from ..protocols.report import PeriodReport, Report
from ..protocols.roles.day import Day
from ..protocols.roles.party import Fsp, Party, Seat
from ..protocols.scheme import DayScheme
from ..protocols.steps.bidding import sell
from ..protocols.steps.day_ahead import offer_units
from ..scenarios.format.portfolio import Portfolio
from ..scenarios.tables.size_caps import MAX_MAGNITUDE
from .assets import KINDS, Asset, Plant
from .base import MarketAgent
from .conditions import Conditions
from .strategies import Strategy

_AWARD = ("bid", "layer", "direction", "mw", "price", "product")


class FspAgent(MarketAgent):
    tables: ClassVar = {
        "awards": ("operator", *_AWARD, "revenue"),
        "notices": ("operator", *Notice.__struct_fields__),
        "assets": ("asset", "schedule_mw", "activated_mw", "energy_left_mwh", "kind"),
    }

    def __init__(
        self,
        model: mesa.Model,
        seat: Seat,
        scheme: DayScheme,
        start: Start,
        portfolio: Portfolio,
        strategy: Strategy,
    ) -> None:
        super().__init__(model, seat, scheme, start)
        self.portfolio = portfolio
        self.strategy = strategy
        self._foresight = start.linked
        self.assets = [
            KINDS[data.kind](model, data, portfolio.profiles, self.time, self._foresight)
            for data in portfolio.assets
        ]
        self._operators = portfolio.operators
        self._conditions = Conditions(portfolio, self.time, self._foresight)
        self._link_names: dict[Hashable, str] = {}

    def begin(self, seat: Seat, start: Start) -> None:
        super().begin(seat, start)
        self._link_names.clear()
        for asset in self.assets:
            asset.begin(self.piece)

    def carried(self) -> dict[str, list[float]]:
        activated = self._conditions.carried(self.piece[-1])
        if not self.time.carry_charge and self.time.ends_block(self.piece[-1]):
            return {}
        left = {asset.data.asset: asset.carried(self.piece[-1]) for asset in self.assets}
        return {name: mwh for name, mwh in left.items() if mwh} | activated

    def take_over(self, carried: Mapping[str, list[float]]) -> None:
        self._conditions.take_over(carried)
        for asset in (asset for asset in self.assets if asset.data.asset in carried):
            asset.take_over(self.start.first - 1, carried[asset.data.asset])

    async def trade_day_ahead(self, time: Day[Party]) -> None:
        if plants := [asset for asset in self.assets if isinstance(asset, Plant)]:
            units = ([plant.unit(fsp.period) for plant in plants] for fsp in time)
            for fsp, dispatch in zip(time, await time.each(offer_units, units), strict=True):
                for plant in plants:
                    plant.dispatch_mw[fsp.period] = dispatch.output_mw[plant.data.asset]

    async def trade(self, periods: range) -> None:
        parties = Day(Fsp(self.seat, p, self._bids(p), self.strategy.reprice) for p in periods)
        await sell(parties)
        for party in parties:
            self._settle(party)

    def abandon(self, cause: str) -> Report:
        return Report("abandoned", cause, bid_places=self.portfolio.places)

    def _bids(self, period: int) -> dict[str, Bids]:
        bids: dict[str, list[Bid]] = {operator: [] for operator in self._operators}
        for operator, bid in self._conditions.bids(period):
            bids[operator] += self._offer(bid)
        links: defaultdict[str, dict[str, list[EnergyLink]]] = defaultdict(dict)
        schedule: defaultdict[str, list[Injection]] = defaultdict(list)
        for asset in self.assets:
            data, own = asset.data, [b for bid in asset.bids(period) for b in self._offer(bid)]
            if own[1:] and self._may_go_both_ways(*own):
                own = [replace(bid, one_way=data.asset) for bid in own]
            if self._foresight:
                first = len(bids[data.operator])
                links[data.operator][data.asset] = self._links(asset, period, own, first)
            bids[data.operator] += own
            if isinstance(asset, Plant):
                mw = asset.schedule_mw(period)
                zone = data.zone if self.seat.system.market_operator else ""
                schedule[data.operator].append(Injection(data.asset, data.bus, mw, zone))
        # By name, so that no market's model depends on the order of the assets' rows.
        ordered = {o: [link for a in sorted(links[o]) for link in links[o][a]] for o in bids}
        return {o: Bids(tuple(bids[o]), None, tuple(ordered[o]), tuple(schedule[o])) for o in bids}

    def _may_go_both_ways(self, up: Bid, down: Bid) -> bool:
        """Whether a market could gain by it: from the prices, or by getting around a minimum."""
        options = self.seat.options
        has_minimum = up.min_mw or down.min_mw or options.min_bid
        return down.price > up.price or bool(has_minimum) or options.bidding != "same"

    def _links(self, asset: Asset, period: int, bids: list[Bid], first: int) -> list[EnergyLink]:
        links = []
        for budget in asset.budgets(period):
            name = self._link_names.setdefault((asset, budget.name), str(len(self._link_names)))
            ways = {first + i: bid.direction for i, bid in enumerate(bids)}
            weights = {
                key: budget.weights[way] for key, way in ways.items() if way in budget.weights
            }
            links.append(EnergyLink(name, weights, budget.low_mwh, budget.high_mwh))
        return links

    def _offer(self, bid: Bid) -> list[Bid]:
        if (offered := self.strategy.offer(bid)) is None:
            return []
        if offered is not bid and not (
            isinstance(offered, Bid)
            and (offered.name, offered.bus, offered.direction) == (bid.name, bid.bus, bid.direction)
            and ties_of(offered) == ties_of(bid)
            and (
                offered == bid or bid.min_mw <= offered.min_mw <= offered.volume_mw <= bid.volume_mw
            )
            and abs(offered.price) <= MAX_MAGNITUDE
        ):
            raise InputError(
                f'the strategy {self.strategy.name} turned "{bid.name}" into {offered}; it may '
                "only set a finite price, lower the volume and raise the minimum"
            )
        return [offered]

    def _settle(self, party: Fsp) -> None:
        period, hours = party.period, self.time.hours
        awarded_mw: defaultdict[str, float] = defaultdict(float)
        for operator, answer in party.answers.items():
            rows = (
                (operator, *astuple(award)[: len(_AWARD)], hours * (award.cost + award.premium))
                for award in answer.awards
            )
            self.record("awards", period, rows)
            self.record("notices", period, ((operator, *astuple(n)) for n in answer.notices))
            for award in answer.awards:
                awarded_mw[award.bid] += award.mw
        _check_awards(party)
        self._check_ties(party, awarded_mw)
        states = []
        for asset in self.assets:
            name = asset.data.asset
            net_mw = awarded_mw[f"{name}-up"] - awarded_mw[f"{name}-down"]
            state = (asset.schedule_mw(period), net_mw, asset.deliver(period, net_mw))
            states.append((name, *state, asset.data.kind))
        self.record("assets", period, states)
        for bids in party.bids.values() if self.strategy.learns() else ():
            for bid in bids.bids:
                self.strategy.learn(bid, awarded_mw[bid.name])
        awards = {operator: answer.awards for operator, answer in party.answers.items()}
        rejected = {
            operator: tuple(self._conditions.available(answer.rejected, party.bids[operator].bids))
            for operator, answer in party.answers.items()
            if answer.rejected
        }
        self.reports[period] = PeriodReport(awards=awards, rejected=rejected)

    def _check_ties(self, party: Fsp, awarded_mw: Mapping[str, float]) -> None:
        """No scheme, a plugin's included, gets a result that breaks a group or a condition."""
        tied = {bid.name: bid for own in party.bids.values() for bid in own.bids if is_tied(bid)}
        for kind, names in broken_groups(tied, awarded_mw):
            raise RunError(f"{party.when}the awards break the {kind} group of {', '.join(names)}")
        for bid in self._conditions.broken(tied.values(), awarded_mw):
            raise RunError(f"{party.when}{bid.name} was activated against its condition")
        self._conditions.learn(tied.values(), awarded_mw)


def _check_awards(party: Fsp) -> None:
    """No operator, whatever program plays it, buys what was not offered."""
    prices_stand = party.options.bidding == "same"
    for operator, answer in party.answers.items():
        bids = {bid.name: bid for bid in party.bids[operator].bids} if answer.awards else {}
        sold_mw: defaultdict[str, float] = defaultdict(float)
        for award in answer.awards:
            sold_mw[award.bid] += award.mw
            if (bid := bids.get(award.bid)) is None or bid.direction != award.direction:
                fault = f"is no {award.direction} bid of {party.name}"
            elif sold_mw[bid.name] > bid.volume_mw + SAFETY_TOLERANCE * max(bid.volume_mw, 1):
                fault = f"offers only {bid.volume_mw:g} MW"
            elif prices_stand and not math.isclose(award.price, bid.price, abs_tol=1e-9):
                fault = f"has the price {bid.price:g}, not {award.price:g}"
            else:
                continue
            sold = f'{sold_mw[award.bid]:g} MW of "{award.bid}"'
            raise RunError(f"{party.when}{operator} awarded {sold}, which {fault}")
