"""What every party knows: who takes part, and where the grids meet."""

from functools import cached_property
from typing import Literal

from .record import Record

Role = Literal["tso", "dso", "fsp"]
GridModel = Literal["dc", "lindistflow"]


class Participant(Record, frozen=True):
    role: Role
    grid_model: GridModel = "dc"
    base_mva: float = 100.0
    power_factor: float = 1.0


class Interface(Record, frozen=True):
    """A substation. Its flow is positive from the TSO to the DSO."""

    dso: str
    tso_bus: str
    dso_bus: str
    min_mw: float
    max_mw: float


class System(Record, frozen=True, dict=True):
    name: str
    agents: dict[str, Participant]
    interfaces: tuple[Interface, ...]
    description: str = ""

    def named(self, role: Role) -> list[str]:
        return [name for name, agent in self.agents.items() if agent.role == role]

    @cached_property
    def tso(self) -> str:
        return self.named("tso")[0]

    @cached_property
    def operators(self) -> list[str]:
        return [self.tso, *self.named("dso")]

    def interfaces_of(self, dso: str) -> list[Interface]:
        return [interface for interface in self.interfaces if interface.dso == dso]
