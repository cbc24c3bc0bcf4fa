"""What every party knows: who takes part, and where the grids meet."""

import hashlib
import struct
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, get_args

import msgspec
from msgspec.structs import asdict, astuple, replace

from .periods import Periods
from .record import Record, always

Role = Literal["tso", "dso", "fsp", "mo"]
TableModel = Literal["dc", "lindistflow", "ac"]
"""Those whose grid is given as tables."""
GridModel = Literal[TableModel, "opendss"]
Security = Literal["none", "n-1"]
Ratings = Literal["current", "power"]


class Physics(NamedTuple):
    """All that is known of a grid model outside its formulation."""

    voltages: bool
    """Whether it has them, and reactive power."""
    linear: bool
    """If not, it has losses, and a program's prices hold only near one operating point."""
    meshes: bool
    phases: bool = False
    """Whether it tells them apart. Its grid then comes from a script."""


PHYSICS: dict[GridModel, Physics] = {
    "dc": Physics(voltages=False, linear=True, meshes=True),
    "lindistflow": Physics(voltages=True, linear=True, meshes=False),
    "ac": Physics(voltages=True, linear=False, meshes=True),
    "opendss": Physics(voltages=True, linear=False, meshes=True, phases=True),
}


class Participant(Record, frozen=True, omit_defaults=True):
    role: Role
    grid_model: GridModel = always("dc")
    base_mva: float = always(100.0)
    power_factor: float = always(1.0)
    security: Security = "none"
    ratings: Ratings = "current"
    """What `limit_mva` limits under `ac`."""
    max_unbalance: float | None = None
    """Of the voltage under `opendss`: the negative over the positive sequence."""

    @property
    def physics(self) -> Physics:
        return PHYSICS[self.grid_model]

    @property
    def is_operator(self) -> bool:
        """Of a grid."""
        return self.role in ("tso", "dso")


class Interface(Record, frozen=True, omit_defaults=True):
    """A substation. Its flow is positive from the parent to the DSO."""

    dso: str
    parent_bus: str = msgspec.field(name="tso_bus")
    dso_bus: str
    min_mw: float
    max_mw: float
    impact: float | None = None
    """Its forecast share of the flow to a DSO that has several."""
    subscription: tuple[tuple[float, float], ...] = ()
    """(level in MW, penalty in €/MWh on the flow above it), both rising."""
    v_pu: float | None = None
    """The voltage held at `dso_bus`, in place of the set point in the DSO's own table."""
    parent: str = ""
    """The DSO above, or nothing if that is the TSO."""
    min_mvar: float | None = None
    max_mvar: float | None = None
    shared_voltage: bool = False
    """Whether its two buses are one node. If not, `dso_bus` holds its own magnitude."""

    @property
    def tso_bus(self) -> str:
        """`parent_bus`, as plugins and files know it."""
        return self.parent_bus

    def penalty_rises(self) -> list[tuple[float, float]]:
        """Each level, and by how much the penalty rises there."""
        before = (0.0, *(penalty for _, penalty in self.subscription))
        return [(mw, now - was) for (mw, now), was in zip(self.subscription, before, strict=False)]


class System(Record, frozen=True, dict=True):
    name: str
    agents: dict[str, Participant]
    interfaces: tuple[Interface, ...]
    description: str = ""
    periods: Periods = Periods()

    def named(self, role: Role) -> list[str]:
        return self._by_role[role]

    def index(self) -> None:
        """Work out every look-up now, so that processes forked from this one share them."""
        _ = self.operators, self.market_operator, self.meshed_dsos, self.fingerprint
        _ = self.parents, self._children, self.is_cascade, self.is_joint

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two parties only if they hold the same public data."""
        return hashlib.sha256(self.listing().encode()).hexdigest()

    def listing(self) -> str:
        """The public data as docs/protocol.md lays it out, for any language to do the same."""
        time = self.periods
        rows: list[tuple[str | float | None, ...]] = [("name", self.name)]
        for name, agent in sorted(self.agents.items()):
            *usual, ratings, unbalance = astuple(agent)
            rows += [("agent", name, *usual), *[("ratings", ratings)] * (ratings != "current")]
            rows += [("max_unbalance", unbalance)] * (unbalance is not None)
        for at in self.interfaces:
            ends = (at.dso, at.parent, at.parent_bus, at.dso_bus)
            rows.append(("interface", *ends, at.min_mw, at.max_mw, at.impact, at.v_pu))
            if (at.min_mvar, at.max_mvar) != (None, None):
                rows.append(("reactive", at.min_mvar, at.max_mvar))
            rows += [("shared_voltage",)] * at.shared_voltage
            rows += [("subscription", *step) for step in at.subscription]
        rows.append(("periods", time.count, time.minutes, float(time.carry_charge)))
        for day in time.days:
            rows += [("day", day.name, day.weight), *[("length", day.count)] * bool(day.count)]
        return "".join("\t".join(map(_listed, row)) + "\n" for row in rows)

    @cached_property
    def _by_role(self) -> dict[Role, list[str]]:
        agents = self.agents.items()
        return {role: [name for name, a in agents if a.role == role] for role in get_args(Role)}

    @cached_property
    def tso(self) -> str:
        return self.named("tso")[0]

    @cached_property
    def operators(self) -> list[str]:
        return [self.tso, *self.named("dso")]

    @cached_property
    def market_operator(self) -> str:
        """The agent that runs a day-ahead market, or nothing if there is none."""
        return next(iter(self.named("mo")), "")

    @cached_property
    def meshed_dsos(self) -> list[str]:
        """Those with several interfaces."""
        return [dso for dso, interfaces in self._by_dso.items() if interfaces[1:]]

    @cached_property
    def is_cascade(self) -> bool:
        """Whether some DSO hangs under another."""
        return any(interface.parent for interface in self.interfaces)

    @cached_property
    def is_joint(self) -> bool:
        """Whether its grids are solved together."""
        return self.must_be_joint

    def joined(self) -> "System":
        """The same public data, for a run that solves the grids together in any case."""
        if self.is_joint:
            return self
        # Otherwise nobody checks the reactive limits of a grid with no voltages.
        interfaces = tuple(
            at
            if self.agents[at.dso].physics.voltages
            else replace(at, min_mvar=None, max_mvar=None)
            for at in self.interfaces
        )
        fields: dict[str, Any] = asdict(self) | {"interfaces": interfaces}
        return _Joined(**fields, stated=self.listing())

    def without(self, dsos: Iterable[str]) -> "System":
        """For a market that leaves these out, and all below them. Its parties talk as before."""
        if not (gone := {name for dso in dsos if dso in self.agents for name in self.subtree(dso)}):
            return self
        agents = {name: own for name, own in self.agents.items() if name not in gone}
        interfaces = tuple(at for at in self.interfaces if at.dso not in gone)
        part = replace(self, agents=agents, interfaces=interfaces)
        kept = ("is_joint", "must_be_joint", "is_cascade")
        vars(part).update({key: getattr(self, key) for key in kept})
        return part

    @cached_property
    def must_be_joint(self) -> bool:
        """Whether some grid's AC power flow can be solved only together with another's."""
        lossy = {name for name in self.operators if not self.agents[name].physics.linear}
        meshed, above = set(self.meshed_dsos), partial(ancestors, parents=self.parents)
        return (
            self.tso in lossy
            or any(dso in lossy or lossy.intersection(above(dso)) for dso in meshed)
            or any(self.agents[name].physics.voltages for dso in lossy for name in above(dso))
        )

    @cached_property
    def parents(self) -> dict[str, str]:
        """By DSO."""
        return {dso: self._by_dso[dso][0].parent or self.tso for dso in self.named("dso")}

    def children(self, operator: str) -> list[str]:
        return self._children.get(operator, [])

    @cached_property
    def _children(self) -> dict[str, list[str]]:
        children: dict[str, list[str]] = {}
        for dso, parent in self.parents.items():
            children.setdefault(parent, []).append(dso)
        return children

    def subtree(self, operator: str) -> list[str]:
        """The operator and all below it, level by level."""
        found = [operator]
        for name in found:
            found += self.children(name)
        return found

    def is_coupled(self, dso: str) -> bool:
        """Whether its substations hang at several buses, so that its split concerns its parent."""
        return len({interface.parent_bus for interface in self.interfaces_of(dso)}) > 1

    def interfaces_below(self, operator: str) -> list[Interface]:
        """Those of its children."""
        parent = "" if self.agents[operator].role == "tso" else operator
        return [interface for interface in self.interfaces if interface.parent == parent]

    @cached_property
    def in_order(self) -> "System":
        """The same whatever the order of the public file, unless the `joint_axes` follow that."""
        if self.is_joint:
            return self
        agents, interfaces = sorted(self.agents.items()), sorted(self.interfaces, key=repr)
        return replace(self, agents=dict(agents), interfaces=tuple(interfaces))

    def interfaces_of(self, dso: str) -> list[Interface]:
        return self._by_dso.get(dso, [])

    @cached_property
    def _by_dso(self) -> dict[str, list[Interface]]:
        by_dso: dict[str, list[Interface]] = {}
        for interface in self.interfaces:
            by_dso.setdefault(interface.dso, []).append(interface)
        return by_dso


class _Joined(System, frozen=True, dict=True):
    stated: str = ""

    def listing(self) -> str:
        return self.stated

    @cached_property
    def is_joint(self) -> bool:
        return True


def _listed(value: str | float | None) -> str:
    """Languages print a number differently, but agree on its bits."""
    if value is None or isinstance(value, str):
        return value or ""
    return struct.pack(">d", value + 0.0).hex()


def ancestors(dso: str, parents: Mapping[str, str]) -> list[str]:
    """From its parent upward. A loop of parents ends before it would repeat."""
    found = {dso: None}
    while dso in parents and (dso := parents[dso]) not in found:
        found[dso] = None
    return list(found)[1:]
