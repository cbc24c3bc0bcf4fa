"""A grid as another tool's file states it: in service, on one base, but not yet connected."""

from collections.abc import Sequence
from dataclasses import dataclass, field

BASE_MVA = 100.0


@dataclass(slots=True)
class Node:
    load_mw: float = 0.0
    generation_mw: float = 0.0
    load_mvar: float = 0.0
    v_min_pu: float = 0.9
    v_max_pu: float = 1.1


@dataclass(frozen=True, slots=True)
class Branch:
    place: str
    from_bus: str
    to_bus: str
    r_pu: float
    x_pu: float
    """Times the ratio, which is all that a ratio does to a DC power flow."""
    limit_mw: float | None = None
    ratio: float = 1.0
    shift_degree: float = 0.0
    charging_mvar: float = 0.0


@dataclass(frozen=True)
class Reference:
    """A slack bus and its supply, which is kept apart because a feeder leaves it out."""

    bus: str
    voltage_pu: float
    angle_degree: float
    supply_mw: float | None
    """None where the file schedules nothing, as for an external grid."""
    supply_mvar: float = 0.0


@dataclass
class Network:
    label: str
    nodes: dict[str, Node] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    references: list[Reference] = field(default_factory=list)
    couplers: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of buses that a closed switch makes one."""
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str, names: Sequence[str]) -> None:
        """One warning for all of `names`, or none if there are none."""
        if names:
            self.warnings.append(f"{text}: {some(names)}")


def some(names: Sequence[str], shown: int = 5) -> str:
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more
