"""An FSP's strategy, held to what its resources can do and to the market's rules."""

from msgspec.structs import replace

from ..market.bids.bid import Bid, marked_up, sign, terms_of
from ..market.bids.groups import dependencies_of
from ..market.clearing.day_ahead import Unit
from ..market.errors import InputError
from ..protocols.options import Options
from ..scenarios.tables.size_caps import MAX_MAGNITUDE
from .strategies import Forecast, Strategy


class Conduct:
    """Only the FSP knows its costs, so it stands in here for a regulator who audits them."""

    def __init__(self, strategy: Strategy, options: Options, rehearsal: bool) -> None:
        self._strategy, self._cap, self._rehearsal = strategy, options.price_cap, rehearsal
        self.at_cost = rehearsal or options.settlement == "cost"

    def offer(self, bid: Bid) -> Bid | None:
        if self.at_cost:
            return bid
        if (offered := self._strategy.offer(bid)) is None or offered is bid:
            return offered
        if not (
            isinstance(offered, Bid)
            and (offered.name, offered.bus, offered.direction) == (bid.name, bid.bus, bid.direction)
            and dependencies_of(offered) == dependencies_of(bid)
            and terms_of(offered) == terms_of(bid)
            and (
                offered == bid or bid.min_mw <= offered.min_mw <= offered.volume_mw <= bid.volume_mw
            )
            and abs(offered.price) <= MAX_MAGNITUDE
        ):
            raise InputError(
                f'the strategy {self._strategy.name} turned "{bid.name}" into {offered}; it may '
                "only set a finite price, lower the volume and raise the minimum"
            )
        return (
            offered
            if self._cap is None
            else replace(offered, price=self._capped(offered, bid.price))
        )

    def late(self, bid: Bid, true_price: float, percent: float) -> Bid:
        """For real time."""
        return replace(
            bid, price=self._capped(replace(bid, price=marked_up(bid, percent)), true_price)
        )

    def reprice(self, bid: Bid, awarded_mw: float, true_price: float) -> float:
        if self.at_cost:
            return bid.price
        price = self._strategy.reprice(bid, awarded_mw)
        if not abs(price := self._capped(replace(bid, price=price), true_price)) <= MAX_MAGNITUDE:
            raise InputError(
                f'the strategy {self._strategy.name} gave "{bid.name}" the new price {price:g}, '
                f"which is beyond the limit of ±{MAX_MAGNITUDE:g}"
            )
        return price

    def offer_day_ahead(self, unit: Unit, forecast: Forecast | None) -> Unit:
        if self._rehearsal or (offered := self._strategy.offer_day_ahead(unit, forecast)) is unit:
            return unit
        free = {key: getattr(unit, key) for key in ("price", "startup_cost", "available_mw")}
        if not (
            isinstance(offered, Unit)
            and replace(offered, **free) == unit
            and 0 <= offered.available_mw <= unit.available_mw
            and abs(offered.price) <= MAX_MAGNITUDE
            and 0 <= offered.startup_cost <= MAX_MAGNITUDE
        ):
            raise InputError(
                f'the strategy {self._strategy.name} turned "{unit.name}" into {offered}; it may '
                "only set a finite price and start-up cost, and lower what is available"
            )
        return offered

    def _capped(self, bid: Bid, true_price: float) -> float:
        """A resource that costs more than the cap may still ask its cost."""
        if self._cap is None:
            return bid.price
        way = sign(bid.direction)
        return way * min(way * bid.price, max(self._cap, way * true_price)) + 0.0
