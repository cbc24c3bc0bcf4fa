"""A run as the user asked for it, checked against the public file before anything starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..broker.frames import Start
from ..broker.outcome import Outcome
from ..broker.sockets import DEFAULT_TIMEOUT_S
from ..market.system import System
from ..protocols.catalogue import configure, find_scheme, options_in_force
from ..scenarios.locate import BUNDLED, locate
from ..scenarios.public import read_system
from .summary import Summary, summarise


@dataclass(frozen=True)
class Plan:
    scenario: Path
    system: System
    scheme: str
    options: dict[str, Any]
    timeout_s: float = DEFAULT_TIMEOUT_S

    @property
    def start(self) -> Start:
        return Start(self.scheme, self.options)

    def summarise(self, outcome: Outcome, launched_at: float) -> Summary:
        source = self.scenario.name if self.scenario.parent == BUNDLED else str(self.scenario)
        return summarise(self.system, source, self.scheme, self.options, outcome, launched_at)


def make_plan(case: str | Path, scheme: str, options: Mapping[str, object]) -> Plan:
    """An option whose value is None counts as not given."""
    scenario = locate(case)
    system = read_system(scenario)
    given = {name: value for name, value in options.items() if value is not None}
    configured = configure(find_scheme(scheme), given, system)
    return Plan(scenario, system, configured.name, options_in_force(configured))
