"""A run as the user asked for it, checked against the public file before anything starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...agents.plugins import SCHEMES
from ...agents.task import AgentTask
from ...broker.frames import Start
from ...market.errors import InputError, unknown
from ...market.system import System
from ...protocols.catalogue import configure, options_in_force
from ...protocols.options import Options
from ...scenarios.format.locate import BUNDLED, locate
from ...scenarios.format.public import read_system
from .settings import SETTINGS, Settings, parse_settings


@dataclass(frozen=True)
class Plan:
    scenario: Path
    system: System
    scheme: str
    options: dict[str, Any]
    settings: Settings

    @property
    def start(self) -> Start:
        shared = {
            k: getattr(self.settings, k)
            for k in ("seed", "ac_check", "mip_gap", "time_limit", "factors")
        }
        return Start(self.scheme, self.options, **shared, span=self.settings.piece or 0)

    @property
    def source(self) -> str:
        return self.scenario.name if self.scenario.parent == BUNDLED else str(self.scenario)

    @property
    def plugin_files(self) -> list[str]:
        return [source for source in self.settings.plugins if source.endswith(".py")]

    def agent_task(self, name: str, out: Path, **more: Any) -> AgentTask:
        return AgentTask(
            name=name,
            scenario=str(self.scenario),
            out=str(out),
            timeout_s=self.settings.timeout,
            plugins=self.settings.plugins,
            strategy=self.settings.strategy_of(name, self.system),
            **more,
        )


def make_plan(case: str | Path, scheme: str | Path, options: Mapping[str, object]) -> Plan:
    """An option whose value is None counts as not given."""
    scenario = locate(case)
    system = read_system(scenario)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in (known := (*Options.__struct_fields__, *SETTINGS)):
            raise InputError(unknown("option", name, known))
    kind, source = SCHEMES.resolve(scheme)
    settings = {name: given.pop(name) for name in SETTINGS if name in given}
    in_force = options_in_force(configure(kind, given, system))
    return Plan(scenario, system, kind.name, in_force, parse_settings(settings, system, source))
