"""An operator's grid and its scheduled injections."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

from msgspec.structs import replace

from ..record import Record, always
from ..system import PHYSICS, GridModel, Interface, Physics, Ratings, Security, System
from .feeder import Feeder

NEVER_LOST = "never"
"""The `equipment` of a line that N-1 does not take out, such as a closed switch."""
_RATINGS = ("limit_mw", "limit_mvar", "limit_mva", "emergency_limit_mw")


class Bus(Record, frozen=True, omit_defaults=True):
    name: str
    load_mw: float = 0.0
    generation_mw: float = 0.0
    load_mvar: float = 0.0
    v_min_pu: float = 0.9
    v_max_pu: float = 1.1
    imbalance_mw: float = 0.0
    """The part of `load_mw` that arose after the day-ahead market."""
    zone: str = ""
    v_set_pu: float | None = None
    """Held by the upstream grid at an interface, and elsewhere by a plant's reactive power."""
    shunt_mvar: float = 0.0
    """Drawn at 1 p.u. by equipment that follows no profile. A capacitor's is negative."""
    no_load_mw: float = 0.0
    """Losses at 1 p.u., which only an AC power flow counts."""
    # The parts of the load that have a constant impedance, and a constant current, at 1 p.u.
    z_load_mw: float = 0.0
    z_load_mvar: float = 0.0
    i_load_mw: float = 0.0
    i_load_mvar: float = 0.0
    q_min_mvar: float | None = None
    q_max_mvar: float | None = None

    @property
    def mvar_range(self) -> tuple[float, float] | None:
        """What the operator may inject at no cost."""
        if self.q_min_mvar is None and self.q_max_mvar is None:
            return None
        low, high = self.q_min_mvar, self.q_max_mvar
        return min(high or 0.0, 0.0) if low is None else low, max(
            low or 0.0, 0.0
        ) if high is None else high

    def with_load_times(self, active: float, reactive: float) -> "Bus":
        # A part that is 0 stays untouched, and so out of messages and tables.
        parts = {
            name: by * value
            for unit, by in (("mw", active), ("mvar", reactive))
            for name in (f"z_load_{unit}", f"i_load_{unit}")
            if (value := getattr(self, name))
        }
        loads = {"load_mw": active * self.load_mw, "load_mvar": reactive * self.load_mvar}
        return replace(self, **loads, **parts)


class Line(Record, frozen=True, omit_defaults=True, cache_hash=True):
    """MATPOWER's branch: an ideal transformer at `from_bus`, then a pi circuit."""

    from_bus: str
    to_bus: str
    x_pu: float
    r_pu: float = 0.0
    limit_mw: float | None = None
    limit_mvar: float | None = None
    limit_mva: float | None = None
    """A thermal rating at 1 p.u."""
    ratio: float = 1.0
    shift_deg: float = 0.0
    b_pu: float = 0.0
    g_pu: float = 0.0
    min_angle_deg: float | None = None
    max_angle_deg: float | None = None
    emergency_limit_mw: float | None = None
    circuit: int = 0
    """Its number among parallel lines, once they are no longer in the table's order."""
    equipment: str = ""
    """Lines that share this name are lost together."""
    ratio_min: float | None = None
    ratio_max: float | None = None
    ratio_step: float | None = None

    @property
    def has_changer(self) -> bool:
        return self.ratio_min is not None or self.ratio_max is not None

    @property
    def dc_x_pu(self) -> float:
        """The angle across the line, less its shift, for each unit of flow."""
        return self.x_pu * self.ratio

    @property
    def most_mw(self) -> float | None:
        """The tighter of its two ratings."""
        return min((mw for mw in (self.limit_mw, self.limit_mva) if mw is not None), default=None)

    @property
    def outage_limit_mw(self) -> float | None:
        """While another line is out."""
        return self.most_mw if self.emergency_limit_mw is None else self.emergency_limit_mw

    @property
    def limits_its_angle(self) -> bool:
        return self.min_angle_deg is not None or self.max_angle_deg is not None

    def unlimited(self) -> "Line":
        return replace(self, **dict.fromkeys(_RATINGS), min_angle_deg=None, max_angle_deg=None)

    @property
    def is_rated(self) -> bool:
        return any(getattr(self, key) is not None for key in _RATINGS)

    def with_ratings_times(self, factor: float) -> "Line":
        ratings = ((key, getattr(self, key)) for key in _RATINGS)
        return replace(self, **{key: factor * mw for key, mw in ratings if mw is not None})


class FlowMargin(Record, frozen=True, omit_defaults=True):
    """The narrower limits that a DSO keeps at one substation, against forecast errors."""

    dso: str
    dso_bus: str
    stated: tuple[float, float]
    """The public `min_mw` and `max_mw`."""
    min_mw: float
    max_mw: float
    min_mvar: float | None = None
    max_mvar: float | None = None


class Grid(Record, frozen=True, omit_defaults=True):
    """Connected, and radial if the model is `lindistflow`."""

    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    model: GridModel = always("dc")
    base_mva: float = always(100.0)
    power_factor: float = always(1.0)
    security: Security = "none"
    min_mvar: float | None = None
    max_mvar: float | None = None
    """On the reactive power that it draws through its interface."""
    holds_mvar: bool = False
    """Whether its reactive bids and ranges must cancel, as a grid above counts on that."""
    ratings: Ratings = "current"
    feeds: tuple[tuple[str, float], ...] = ()
    """The buses of its other substations, each with its angle to the first. A `dc` grid has them
    only while its DSO works on its boundary equivalent, and its power flow ignores them."""
    slack: str = ""
    """In an `ac` grid with none above it: the bus at which any imbalance shows."""
    steered: tuple[str, ...] = ()
    """There, the buses with a free reactive range. A market picks their `v_set_pu`, and activates
    just the reactive power that holds it."""
    flow_margins: tuple[FlowMargin, ...] = ()
    """At its own substations and its children's."""
    feeder: Feeder | None = None
    """Under `opendss`."""

    def narrowed(self, at: Interface) -> Interface:
        """As its markets must keep it."""
        for own in self.flow_margins:
            if (own.dso, own.dso_bus, own.stated) == (at.dso, at.dso_bus, (at.min_mw, at.max_mw)):
                keys = ("min_mw", "max_mw", "min_mvar", "max_mvar")
                return replace(at, **{key: getattr(own, key) for key in keys})
        return at

    @property
    def limits_mvar(self) -> bool:
        return self.physics.voltages and (self.min_mvar, self.max_mvar) != (None, None)

    @property
    def physics(self) -> Physics:
        return PHYSICS[self.model]

    @property
    def net_load_mw(self) -> float:
        return math.fsum(bus.load_mw - bus.generation_mw for bus in self.buses)

    @property
    def mvar_per_mw(self) -> float:
        """The reactive power that moves with an activation."""
        return math.tan(math.acos(self.power_factor))

    @property
    def is_radial(self) -> bool:
        return len(self.lines) == len(self.buses) - 1

    def reactive_loads_mvar(self) -> dict[str, float]:
        """By bus, with the shunts and the lines' charging as they are at 1 p.u."""
        mvar = {bus.name: bus.load_mvar + bus.shunt_mvar for bus in self.buses}
        for line in (line for line in self.lines if line.b_pu):
            for bus in (line.from_bus, line.to_bus):
                mvar[bus] -= line.b_pu * self.base_mva / 2
        return mvar

    def angle_per_flow(self, line: Line) -> tuple[float, float]:
        """The degrees across a line for each MW and each Mvar, in the linear models."""
        unit = math.degrees(line.ratio / self.base_mva)
        return unit * line.x_pu, -unit * line.r_pu if self.physics.voltages else 0.0

    def in_order(self) -> "Grid":
        """The same whatever the order of its tables' rows."""
        buses = sorted(self.buses, key=lambda bus: bus.name)
        return replace(self, buses=tuple(buses), lines=_sorted_lines(self.lines))

    def without_outages(self) -> "Grid":
        return replace(self, security="none")

    def with_active_power_alone(self) -> "Grid":
        if not self.feeder:
            return replace(self, model="dc", feeds=())
        phases = (bus.name for bus in self.buses if "." in bus.name)
        couplers = (Line(phase.partition(".")[0], phase, 0.0) for phase in phases)
        return replace(self, model="dc", feeder=None, lines=(*self.lines, *couplers))

    def with_sites(self, places: Iterable[str]) -> "Grid":
        """With customers at these buses or phases, so that the voltage limits hold there."""
        if not self.feeder:
            return self
        wanted = {*places, *self.feeder.sites}
        phases = ((bus.name, bus.name.partition(".")) for bus in self.buses)
        sites = sorted(
            name for name, (bus, dot, _) in phases if dot and (name in wanted or bus in wanted)
        )
        return replace(self, feeder=replace(self.feeder, sites=tuple(sites)))

    def without_imbalances(self) -> "Grid":
        offsets = {bus.name: bus.imbalance_mw for bus in self.buses if bus.imbalance_mw}
        return self.after(offsets, reactive=False)

    def with_reactive_loads(self, more_mvar: Mapping[str, float]) -> "Grid":
        if not more_mvar:
            return self
        buses = tuple(
            replace(bus, load_mvar=bus.load_mvar + mvar)
            if (mvar := more_mvar.get(bus.name))
            else bus
            for bus in self.buses
        )
        return replace(self, buses=buses)

    def with_set_points(self, v_pu: Mapping[str, float]) -> "Grid":
        if not v_pu:
            return self
        buses = (replace(b, v_set_pu=v_pu[b.name]) if b.name in v_pu else b for b in self.buses)
        return replace(self, buses=tuple(buses))

    def fed_at(self, substations: Sequence[Interface]) -> "Grid":
        """Under `ac` each holds its voltage, at first with no angle but the phase shifts'."""
        if self.physics.linear or self.feeds or not substations[1:]:
            return self
        import networkx as nx

        graph = nx.DiGraph()
        for line in self.lines:
            graph.add_edge(line.from_bus, line.to_bus, turn=-line.shift_deg)
            graph.add_edge(line.to_bus, line.from_bus, turn=line.shift_deg)
        paths = nx.single_source_shortest_path(graph, substations[0].dso_bus)
        turns = {at.dso_bus: nx.path_weight(graph, paths[at.dso_bus], "turn") for at in substations}
        feeds = [(bus, 100 * math.radians(math.remainder(x, 360))) for bus, x in turns.items()]
        return replace(self, feeds=tuple(feeds[1:]))

    def set_point_pu(self, root: str) -> float:
        return next(bus.v_set_pu for bus in self.buses if bus.name == root) or 1.0

    def after(self, injection_mw: Mapping[str, float], *, reactive: bool = True) -> "Grid":
        """The same grid with extra injections, by bus, made part of its schedule."""
        if not injection_mw:
            return self
        ratio = self.mvar_per_mw if reactive else 0.0
        buses = tuple(
            replace(bus, generation_mw=bus.generation_mw + mw, load_mvar=bus.load_mvar - ratio * mw)
            if (mw := injection_mw.get(bus.name))
            else bus
            for bus in self.buses
        )
        return replace(self, buses=buses)


def with_draws(grid: Grid, system: System, flows_mw: Mapping[str, Sequence[float]]) -> Grid:
    """With the flows to these DSOs as loads, by substation. One number counts at the first."""
    drawn: defaultdict[str, float] = defaultdict(float)
    for dso, own in flows_mw.items():
        for interface, flow_mw in zip(system.interfaces_of(dso), own, strict=False):
            drawn[interface.parent_bus] -= flow_mw
    return grid.after(drawn)


def circuits(lines: Iterable[Line]) -> Iterator[int]:
    """Each line's number among those with the same `from_bus` and `to_bus`."""
    seen: Counter[tuple[str, str]] = Counter()
    for line in lines:
        seen[ends := (line.from_bus, line.to_bus)] += 1
        yield line.circuit or seen[ends]


@lru_cache(maxsize=8)
def _sorted_lines(lines: tuple[Line, ...]) -> tuple[Line, ...]:
    pairs = sorted(zip(lines, circuits(lines), strict=True), key=lambda pair: repr(pair[0]))
    now = circuits(line for line, _ in pairs)
    return tuple(
        line if number == place else replace(line, circuit=number)
        for (line, number), place in zip(pairs, now, strict=True)
    )
