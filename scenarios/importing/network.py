"""A grid as another tool's file states it: in service, on one base, but not yet connected."""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...market.periods import Periods
from ...market.system import Ratings
from .costs import Cost
from .doubts import Doubt
from .opendss.circuit import Circuit
from .origin import Counterpart, Positions, Source

BASE_MVA = 100.0
_NAMES_SHOWN = 5
Series = NDArray[np.float64]
Kind = Literal["load", "shunt", "storage", "plant", "wind", "solar", "link"]


@dataclass(slots=True)
class Node:
    nominal_kv: float = 0.0
    v_min_pu: float = 0.9
    v_max_pu: float = 1.1
    v_set_pu: float | None = None
    shunt_pu: complex = 0j
    """An admittance to earth, whose real part only an AC power flow counts."""
    subnet: str = ""
    """SimBench's name for the grid that it belongs to."""
    mvar_range: tuple[float, float] | None = None
    """What its operator may inject beyond the devices' schedules."""
    zone: str = ""
    place: tuple[float, float] | None = None
    """East and north."""


@dataclass(frozen=True, slots=True)
class Offer:
    """The range within which an injection may be dispatched. An end that is not given is ∞."""

    min_mw: float
    max_mw: float
    cost: Cost | None = None
    least_mw: float = 0.0
    """What it must inject if it starts from a schedule of 0."""
    by_period: tuple["Offer", ...] = ()
    """From a source with snapshots: one for each, or one for all. The range then spans theirs."""


@dataclass(frozen=True, slots=True)
class Store:
    discharge_mw: float
    charge_mw: float
    energy_mwh: float
    one_way_efficiency: float
    initial_mwh: float | None = None
    """None if the source does not say, and then `final_mwh` does not count."""
    final_mwh: float = 0.0
    prices: tuple[float, float] | None = None
    """Up and down, if the source has them."""
    cyclic: bool = False
    """Whether it starts with any charge, and ends with the same."""
    is_fitted: bool = False
    """Whether its reader has cut its schedule to what its power and its charge can carry."""


@dataclass(slots=True)
class Device:
    """Whatever injects `mw` and `mvar` at a bus. A load's are negative."""

    name: str
    bus: str
    kind: Kind
    mw: float
    mvar: float = 0.0
    # The shares of (mw, mvar) that have a constant impedance, and a constant current.
    z_shares: tuple[float, float] = (0.0, 0.0)
    i_shares: tuple[float, float] = (0.0, 0.0)
    profile: str = ""
    reactive_profile: str = ""
    offer: Offer | None = None
    least_mw: float = 0.0
    """How far a plant with no offer can be turned down."""
    store: Store | None = None
    """With one, `mw` and `profile` are a battery's schedule."""
    mvar_limits: tuple[float, float] | None = None
    """On `mvar`, as the source gives them. An end that is not given is ∞."""
    holds_voltage: bool = False
    rating_mw: float = 0.0
    """The most that a plant can give, if the source says."""
    counterpart: Counterpart | None = None
    mvar_room: tuple[float, float] = (0.0, 0.0)
    """What it has added to its bus's `mvar_range`."""
    reactive: dict[str, float] = field(default_factory=dict)
    """The columns of its reactive range as an asset, if the source gives that."""

    @property
    def counts_as_load(self) -> bool:
        return self.kind in ("load", "shunt", "storage")


class Loss(NamedTuple):
    """A warning, and the element that it is of."""

    text: str
    name: str
    is_stored: bool = True
    """False for an assumption, which the source does not contradict."""


@dataclass(frozen=True, slots=True)
class Changer:
    """How far a branch's ratio moves under load."""

    name: str
    below: float = 0.0
    above: float = 0.0
    step: float | None = None
    is_turned: bool = False
    """Whether these are of the ratio that the branch has once it is turned round."""
    rating_share: float = 1.0
    """Of the branch's limit, what holds at every position."""
    losses: tuple[Loss, ...] = ()
    transformers: tuple[Positions, ...] = ()

    @property
    def moves(self) -> bool:
        return bool(self.below or self.above)

    def losing(self, loss: Loss) -> "Changer":
        return replace(self, losses=(*self.losses, loss))

    def assumed(self) -> "Changer":
        text = "taps are taken to move under load, though the source does not say so"
        return self.losing(Loss(text, self.name, is_stored=False)) if self.moves else self


@dataclass(frozen=True, slots=True)
class Branch:
    """An ideal transformer at `from_bus`, then a pi circuit with half of `y_pu` at each end."""

    place: str
    from_bus: str
    to_bus: str
    z_pu: complex
    y_pu: complex = 0j
    limit_mva: float | None = None
    ratio: float = 1.0
    shift_deg: float = 0.0
    min_angle_deg: float = -math.inf
    max_angle_deg: float = math.inf
    emergency_mva: float | None = None
    dc_x_pu: float | None = None
    """The reactance in the source's own DC power flow, which may not be the pi circuit's."""
    dc_only: bool = False
    """Whether it stands for direct current, which no model with voltages can hold."""
    circuits: int = 1
    """How many equal ones it stands for. Its impedance and ratings are those of all together."""
    equipment: str = ""
    """Branches that share this name, such as a transformer's windings, are lost together."""
    limit_profile: str = ""
    """The profile that multiplies its ratings."""
    changer: Changer | None = None
    link: Counterpart | None = None
    """The link that it stands for, whose flow a power flow must be told."""
    name: str = ""
    """The source's, which others may have too."""

    @property
    def ends(self) -> str:
        return f"{self.from_bus}-{self.to_bus}"

    def shorted_pu(self) -> complex:
        """The admittance to earth that it is when both ends are one bus."""
        across = 1 / cmath.rect(self.ratio, math.radians(self.shift_deg)) - 1
        series = abs(across) ** 2 / self.z_pu if self.z_pu else 0
        return series + self.y_pu / 2 * (1 + self.ratio**-2)


@dataclass(frozen=True, slots=True)
class Switch:
    """One that is closed between two buses, and has a rating."""

    place: str
    from_bus: str
    to_bus: str
    limit_mva: float
    name: str = ""


@dataclass(frozen=True)
class Reference:
    """A slack bus and its supply, which is kept apart because a feeder leaves it out."""

    supply: Device
    voltage_pu: float
    angle_deg: float
    scheduled: bool = True
    """False for an external grid, which supplies whatever is needed."""
    holds: bool = True
    """Whether its bus gets `voltage_pu` as a set point."""
    is_stiff: bool = False
    """Whether not even an optimal power flow moves that voltage."""

    @property
    def bus(self) -> str:
        return self.supply.bus


@dataclass(frozen=True)
class Snapshots:
    """A source's own periods."""

    periods: Periods
    stamps: tuple[str, ...]
    fitted: int = field(default=0, compare=False)
    """How many of them are also among those that errors are fitted to."""


@dataclass
class Network:
    label: str
    nodes: dict[str, Node] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    devices: list[Device] = field(default_factory=list)
    references: list[Reference] = field(default_factory=list)
    couplers: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of buses that a closed switch makes one."""
    switches: list[Switch] = field(default_factory=list)
    """Those with a rating, which are not among the `couplers`."""
    merged: dict[str, str] = field(default_factory=dict)
    """For each of the file's buses that became part of another, that other."""
    profiles: dict[str, Series] = field(default_factory=dict)
    doubts: dict[str, Doubt] = field(default_factory=dict)
    """Of the profiles that may be wrong."""
    snapshots: Snapshots | None = None
    simbench: bool = False
    is_market: bool = False
    """Whether it is a model of dispatch at least cost, whatever its shape."""
    ratings: Ratings = "current"
    has_controls: bool = False
    """Whether its tables get its changers and ranges."""
    warnings: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    """Those of the warnings that say where the tables differ from the file, with every name."""
    source: Source | None = None
    """Of a whole net that a result can be written to."""
    idle: list[Counterpart] = field(default_factory=list)
    """Its storage and loads that are left out."""
    circuit: Circuit | None = None
    """The script that stands for its nodes and branches, and holds its fixed devices."""

    @property
    def reference_buses(self) -> list[str]:
        return list(dict.fromkeys(reference.bus for reference in self.references))

    def note(self, text: str, names: Sequence[str]) -> None:
        """One warning for all of `names`, or none if there are none."""
        if names:
            self.warnings.append(f"{text}: {some(names)}")

    def leave_out(self, text: str, names: Sequence[str]) -> None:
        """A warning that is stored with the tables."""
        self.note(text, names)
        if names:
            self.left_out.append(f"{text}: {', '.join(names)}")


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def merged_lists(warnings: Iterable[str]) -> list[str]:
    """Those that differ only in the one thing that they name become one."""
    names: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        text, _, name = warning.rpartition(": ")
        if not text or " " in name:
            names[warning] = []
        else:
            names.setdefault(text, []).append(name)
    return [f"{text}: {some(own)}" if own else text for text, own in names.items()]
