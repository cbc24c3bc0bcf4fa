"""The nodes and branches of a circuit that the engine has solved."""

from collections.abc import Collection, Iterator
from functools import partial
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Indices
from ..nonlinear.flow import Phasors
from .commands import ScriptError, run

_PHASES = ("1", "2", "3")
# A node with less is cut off from the source.
_DEAD_PU = 1e-3
_WOUND = ("transformer", "autotrans")


class Branch(NamedTuple):
    """An element between two buses. One with three windings may be two of these."""

    element: str
    from_bus: str
    to_bus: str
    rating_mva: float | None
    """Its normal current on every phase, at 1 p.u."""
    sending: list[int]
    receiving: list[int]
    watched: list[int]
    """The conductors at each end, and those whose current counts, by their places among all."""
    mva_per_amp: float
    phases: int


class Element(NamedTuple):
    name: str
    first: int
    """The place of its first conductor."""
    nodes: Indices
    """Of each conductor. The ground is 0, and the others count from 1."""


class Layout:
    def __init__(self, context: Any, loose: Collection[str]) -> None:
        """The `loose` nodes are not fed, though a load may pass a voltage on to them."""
        self._circuit = circuit = context.ActiveCircuit
        self.nodes = [name.lower() for name in circuit.YNodeOrder]
        self.bus_of = [name.partition(".")[0] for name in self.nodes]
        volts = {bus.Name: 1e3 * bus.kVBase for bus in circuit.Buses}
        self.base_v = np.array([volts[bus] or 1.0 for bus in self.bus_of])
        self._volts, self._number = volts, {name: i + 1 for i, name in enumerate(self.nodes)}
        v = np.asarray(circuit.YNodeVarray).view(complex)
        self.idle: Phasors = (v / self.base_v).astype(complex)
        """The voltages with no load, in p.u."""
        is_live = (abs(self.idle) > _DEAD_PU) & ~np.isin(self.nodes, list(loose))
        self.places: dict[str, list[int]] = {}
        """The nodes of each `BUS` and each `BUS.PHASE` that the source feeds."""
        for i, (name, bus) in enumerate(zip(self.nodes, self.bus_of, strict=True)):
            if is_live[i] and name.partition(".")[2] in _PHASES:
                self.places.setdefault(bus, []).append(i)
                self.places[name] = [i]
        self.sources = [self._active(0) for _ in circuit.Vsources]
        self.root = self._root()
        self.elements: list[Element] = []
        self.branches = list(self._branches())
        self.conductor_nodes = np.array([i for x in self.elements for i in x.nodes], np.intp)
        self.turns: Phasors = np.exp(-1j * np.angle(np.r_[1, v]))[self.conductor_nodes]
        """A conductor's current times this is real if it carries active power alone."""
        customers = {i - 1 for i in self._customers() if i}
        self.customers = sorted(self.nodes[i] for i in customers)
        self.active_nodes = customers | {i - 1 for x in self.sources for i in x.nodes.tolist() if i}
        """Those with a load, a plant or a source."""
        for bus in {name.partition(".")[0] for name in self.customers if name in self.places}:
            self._base_of(bus)

    def _active(self, first: int) -> Element:
        element = self._circuit.ActiveCktElement
        buses = np.repeat([_bus(name) for name in element.BusNames], element.NumConductors)
        each = zip(buses.tolist(), element.NodeOrder.tolist(), strict=True)
        nodes = [self._number[f"{bus}.{node}"] if node else 0 for bus, node in each]
        return Element(element.Name.lower(), first, np.array(nodes, np.intp))

    def _root(self) -> str:
        buses = sorted({self.bus_of[i - 1] for own in self.sources for i in own.nodes if i})
        if len(buses) != 1:
            found = f"has them at {', '.join(buses)}" if buses else "has none"
            raise ScriptError(f"the circuit needs all its Vsources at one bus, and {found}")
        return buses[0]

    def _base_of(self, bus: str) -> float:
        if not self._volts[bus]:
            cause = "end the script with Set VoltageBases and CalcVoltageBases"
            raise ScriptError(f'bus "{bus}" has no base voltage; {cause}')
        return self._volts[bus]

    def _customers(self) -> Iterator[int]:
        more = self._circuit.FirstPCElement()
        while more > 0:
            own = self._active(0)
            if not own.name.startswith("vsource."):
                yield from own.nodes.tolist()
            more = self._circuit.NextPCElement()

    def _branches(self) -> Iterator[Branch]:
        """It also lists the `elements`, in the order in which the engine gives their currents."""
        circuit, every = self._circuit, self._circuit.PDElements
        if not every.Count:
            return
        sizes = (every.AllNumConductors * every.AllNumTerminals).tolist()
        firsts = accumulate(sizes, initial=0)
        for name, size, first in zip(every.AllNames, sizes, firsts, strict=False):
            circuit.SetActiveElement(name)
            if not (element := circuit.ActiveCktElement).Enabled:
                self.elements.append(Element(name.lower(), first, np.zeros(size, np.intp)))
                continue
            self.elements.append(own := self._active(first))
            kind, width, phases = own.name.split(".")[0], element.NumConductors, element.NumPhases
            start, *ends = buses = [_bus(bus) for bus in element.BusNames]
            others = [bus for bus in dict.fromkeys(ends) if bus != start and bus in self.places]
            # The engine makes up a rating for a reactor or capacitor that the script gives none.
            is_rated = (
                kind in ("line", *_WOUND)
                or '"normamps"' in circuit.ActiveDSSElement.ToJSON().lower()
            )
            at = partial(_conductors, first, width, buses)
            for i, end in enumerate(others if start in self.places else ()):
                watched = at(end, phases) if i else at(start, phases)[:phases]
                watched += [] if kind in _WOUND else at(end, phases)
                per_amp = phases * self._base_of(end if i else start) / 1e6
                rating = per_amp * element.NormalAmps if is_rated and not i else 0.0
                sending = [] if others[1:] else at(start, width)
                yield Branch(
                    own.name,
                    start,
                    end,
                    rating or None,
                    sending,
                    at(end, width),
                    watched,
                    per_amp,
                    phases,
                )


def loose_nodes(context: Any) -> list[str]:
    """Those that no line, transformer or source touches."""
    run(context, "makebuslist")
    circuit = context.ActiveCircuit
    loose = dict.fromkeys(name.lower() for name in circuit.AllNodeNames)
    for _ in chain(circuit.Vsources, circuit.PDElements):
        element = circuit.ActiveCktElement
        buses, width = list(map(_bus, element.BusNames)), element.NumConductors
        for i, node in enumerate(element.NodeOrder.tolist()):
            loose.pop(f"{buses[i // width]}.{node}", None)
    return list(loose)


def _bus(name: str) -> str:
    return name.partition(".")[0].lower()


def _conductors(first: int, width: int, buses: list[str], bus: str, count: int) -> list[int]:
    """The first `count` of each of an element's terminals at this bus."""
    terminals = (k for k, own in enumerate(buses) if own == bus)
    return [first + k * width + i for k in terminals for i in range(count)]
