"""A run as the user asked for it, checked against the public file before anything starts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...agents.plugins import SCHEMES, STRATEGIES
from ...agents.strategies import split_percent
from ...agents.task import AgentTask
from ...broker.frames import Start
from ...market.errors import InputError, unknown
from ...market.lifting import Reference
from ...market.system import System
from ...protocols.catalogue import configure, options_in_force
from ...protocols.options import USUAL_STEP_MW, Options
from ...scenarios.format.locate import BUNDLED, locate
from ...scenarios.format.public import read_system
from .external import External, external_of
from .settings import SETTINGS, Settings, parse_settings


@dataclass(frozen=True)
class Plan:
    scenario: Path
    system: System
    scheme: str
    options: dict[str, Any]
    settings: Settings
    external: External | None = None
    reference: Reference | None = None

    @property
    def start(self) -> Start:
        shared = {
            k: getattr(self.settings, k)
            for k in ("seed", "ac_check", "mip_gap", "time_limit", "factors", "timeout", "samples")
        }
        return Start(
            self.scheme,
            self.options,
            **shared,
            span=self.settings.piece or 0,
            repeats=self.settings.repeat,
            compute=self.settings.compute if self.settings.clock == "simulated" else None,
            deadline=self.settings.deadline,
            reference=self.reference,
        )

    @property
    def stated_options(self) -> dict[str, Any]:
        """As a result gives them, with the step that each DSO starts from if none is given."""
        return ({"step": USUAL_STEP_MW} if self.scheme == "aggregation" else {}) | self.options

    @property
    def source(self) -> str:
        return self.scenario.name if self.scenario.parent == BUNDLED else str(self.scenario)

    @property
    def plugin_files(self) -> list[str]:
        return [source for source in self.settings.plugins if source.endswith(".py")]

    def with_external(
        self, names: str | Iterable[str] | None, listen: str | None, wait_s: float | None
    ) -> "Plan":
        return replace(
            self, external=external_of(names, listen, wait_s, self.system, self.settings)
        )

    def runs_plugin(self, agent: str | None) -> bool:
        """Whether an agent, or else the broker, loads a user's code."""
        strategy = (
            split_percent(self.settings.strategy_of(agent, self.system))[0] if agent else "cost"
        )
        if agent and self.settings.device and self.system.agents[agent].role == "fsp":
            return True
        return self.scheme not in SCHEMES.built_in() or strategy not in STRATEGIES.built_in()

    def agent_task(self, name: str, out: Path, **more: Any) -> AgentTask:
        return AgentTask(
            name=name,
            scenario=str(self.scenario),
            out=str(out),
            timeout_s=self.settings.timeout,
            plugins=self.settings.plugins if self.runs_plugin(name) else (),
            grants=self.settings.grant.get(name, ()),
            strategy=self.settings.strategy_of(name, self.system),
            **more,
        )


def make_plan(case: str | Path, scheme: str | Path, options: Mapping[str, object]) -> Plan:
    """An option whose value is None counts as not given."""
    scenario = locate(case)
    system = read_system(scenario)
    given = {name: value for name, value in options.items() if value is not None}
    if "external" in given:
        raise InputError("only `run` takes an external agent, as its program plays a single run")
    for name in given:
        if name not in (known := (*Options.__struct_fields__, *SETTINGS)):
            raise InputError(unknown("option", name, known))
    kind, source = SCHEMES.resolve(scheme)
    # The settings come first, so that a scheme's refusal of the case hides no mistake in them.
    own = {name: given.pop(name) for name in SETTINGS if name in given}
    settings = parse_settings(own, system, source)
    in_force = options_in_force(configure(kind, given, system))
    return Plan(scenario, system, kind.name, in_force, settings)
