"""The flexibility service provider."""

from typing import ClassVar

import mesa
from msgspec.structs import astuple

from ..market.bids import Bid
from ..market.book import Award
from ..market.errors import InputError
from ..market.system import System
from ..protocols.messages import Notice
from ..protocols.parties import Fsp
from ..protocols.report import Report
from ..protocols.scheme import Scheme
from ..scenarios.bids import BidFile
from ..scenarios.tables import MAX_MAGNITUDE
from .base import MarketAgent
from .operators import PERIOD
from .strategies import Strategy


class FspAgent(MarketAgent):
    tables: ClassVar = {
        "awards": ("period", "operator", *Award.__struct_fields__, "revenue"),
        "notices": ("period", "operator", *Notice.__struct_fields__),
    }

    def __init__(
        self,
        model: mesa.Model,
        name: str,
        system: System,
        scheme: Scheme,
        file: BidFile,
        strategy: type[Strategy],
    ) -> None:
        self.file = file
        self.strategy = strategy(scheme.options, model.rng)
        bids = {
            operator: [offered for bid in at_cost if (offered := self._offer(bid))]
            for operator, at_cost in file.by_operator.items()
        }
        party = Fsp(name, system, scheme.options, bids, self.strategy.reprice)
        super().__init__(model, party, scheme)

    def _offer(self, bid: Bid) -> Bid | None:
        offered = self.strategy.offer(bid)
        if offered is not None and not (
            isinstance(offered, Bid)
            and (offered.name, offered.bus, offered.direction) == (bid.name, bid.bus, bid.direction)
            and bid.min_mw <= offered.min_mw <= offered.volume_mw <= bid.volume_mw
            and abs(offered.price) <= MAX_MAGNITUDE
        ):
            raise InputError(
                f'the strategy {self.strategy.name} turned "{bid.name}" into {offered}; it may '
                "change only the price, lower the volume and raise the minimum"
            )
        return offered

    def conclude(self) -> Report:
        assert isinstance(self.party, Fsp)
        answers = self.party.answers
        for operator, answer in answers.items():
            self.record("awards", ((PERIOD, operator, *astuple(a), a.cost) for a in answer.awards))
            self.record("notices", ((PERIOD, operator, *astuple(n)) for n in answer.notices))
        return Report("finished", awards={name: answer.awards for name, answer in answers.items()})

    def abandon(self, cause: str) -> Report:
        return Report("abandoned", cause, bid_places=self.file.places)
