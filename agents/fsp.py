"""The flexibility service provider."""

from pathlib import Path
from typing import ClassVar

import mesa
from msgspec.structs import astuple

from ..market.book import Award
from ..market.system import System
from ..protocols.messages import Notice
from ..protocols.options import Options
from ..protocols.parties import Fsp
from ..protocols.report import Report
from ..scenarios.bids import read_bids
from .base import MarketAgent
from .operators import PERIOD


class FspAgent(MarketAgent):
    tables: ClassVar = {
        "awards": ("period", "operator", *Award.__struct_fields__, "revenue"),
        "notices": ("period", "operator", *Notice.__struct_fields__),
    }

    def __init__(self, model: mesa.Model, name: str, system: System, scenario: Path) -> None:
        super().__init__(model, name, system)
        self.file = read_bids(scenario, system, name)

    def make_party(self, options: Options) -> Fsp:
        return Fsp(self.name, self.system, options, self.file.by_operator)

    def conclude(self) -> Report:
        assert isinstance(self.party, Fsp)
        answers = self.party.answers
        for operator, answer in answers.items():
            self.record("awards", ((PERIOD, operator, *astuple(a), a.cost) for a in answer.awards))
            self.record("notices", ((PERIOD, operator, *astuple(n)) for n in answer.notices))
        return Report("finished", awards={name: answer.awards for name, answer in answers.items()})

    def abandon(self, cause: str) -> Report:
        return Report("abandoned", cause, bid_places=self.file.places)
