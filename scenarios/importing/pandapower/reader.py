"""A pandapower net's elements, as a network."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from ....market.errors import InputError
from ...tables.cells import bus_name, tidy
from ..network import Branch, Network, Node, Switch
from ..origin import Source
from .branches import (
    Circuit,
    Terminal,
    impedance_circuit,
    is_asymmetric,
    line_circuit,
    switch_branch,
    switch_rating_mva,
)
from .controls import Controls
from .injections import Injections
from .offers import Offers
from .outline import outline
from .places import bus_places
from .series import SeriesFolder, TimeSeries
from .steps import Steps, has_idle_curves
from .tables import Element, Remarks, Tables
from .taps import Tap, taps_of
from .transformers import WINDINGS, three_winding, two_winding
from .unread import warn_of_unread

# These move active power in ways that no fixed injection or reactance stands for.
_REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc")


def read_json(
    text: str,
    label: str,
    with_offers: bool = False,
    controls: bool = False,
    series: SeriesFolder | None = None,
) -> Network:
    return _Reader(Tables(text, label), with_offers, controls, series).read()


class _Reader:
    def __init__(
        self, tables: Tables, with_offers: bool, controls: bool, series: SeriesFolder | None
    ) -> None:
        self.tables = tables
        self.remarks, self.steps = Remarks(), Steps(tables)
        self.series = TimeSeries(series, tables, self.remarks) if series else None
        self.offers = Offers(tables, self.remarks, bool(series)) if with_offers else None
        self.controls = Controls(tables, self.remarks) if controls else None
        self.network = Network(tables.label)
        self.nominal_kv: dict[str, float] = {}
        self.opened: set[tuple[str, str, str]] = set()
        """The element type, the element and the bus of each open switch."""
        self.rated: defaultdict[tuple[str, str, str], list[Element]] = defaultdict(list)
        """By the same, the closed ones that have a rating."""
        self.derated: dict[str, None] = {}
        self.untyped: list[str] = []
        self.places = bus_places(tables)

    def read(self) -> Network:
        for table in _REFUSED:
            for element in self.tables.in_service(table):
                raise element.fault("the model has no such element; take it out of service")
        self._each(self.tables.all("bus"), self._bus)
        self._each(self.tables.all("switch"), self._switch)
        injections = Injections(
            self.network,
            self._terminal,
            self.steps,
            self.offers,
            self.remarks,
            self.controls,
            self.series,
        )
        readers: dict[str, Callable[[Element], object]] = {
            **injections.readers,
            "line": self._line,
            "trafo": self._trafo,
            "trafo3w": self._trafo3w,
            "impedance": self._impedance,
        }
        for table, reader in readers.items():
            self._each(self.tables.in_service(table), reader)
        for text, names in self.remarks.names.items():
            self.network.leave_out(text, names)
        self.network.note("limits are max_loading_percent of the rating", list(self.derated))
        self.network.note(
            "SimBench's taps are applied, which pandapower ignores for want of a tap_changer_type",
            self.untyped,
        )
        controllers = self.controls.controllers if self.controls else ()
        handled = {*readers, *_REFUSED, *controllers, "bus", "switch"}
        warn_of_unread(self.tables, self.network, handled, bool(self.controls))
        if self.offers:
            self.offers.finish(self.network)
        if self.series:
            self.series.finish(self.network)
        if not self.network.references:
            raise InputError(f"{self.tables.label}: no ext_grid or slack gen is in service")
        self.network.simbench = "voltLvl" in self.tables.all("bus")[0].cells
        self.network.source = Source("pandapower", outline(self._rows))
        return self.network

    def _rows(self, table: str) -> Iterator[tuple[str, Mapping[str, object]]]:
        return ((element.index, element.cells) for element in self.tables.all(table))

    def _each(self, elements: list[Element], reader: Callable[[Element], object]) -> None:
        for element in elements:
            try:
                reader(element)
            except (ArithmeticError, ValueError):
                raise element.fault("its numbers are out of any physical range") from None

    def _terminal(self, element: Element, column: str) -> Terminal:
        if (bus := element.key(column)) not in self.nominal_kv:
            raise element.fault(f"{column} {bus} is not in the bus table")
        return bus, self.nominal_kv[bus]

    def _ends(self, element: Element) -> tuple[Terminal, Terminal]:
        return self._terminal(element, "from_bus"), self._terminal(element, "to_bus")

    def _add(self, circuit: Circuit, switch_type: str, element: Element, side: str = "") -> None:
        name = element.text("name").strip()
        branch = replace(circuit.branch, name=name + f" ({side})" * bool(name and side))
        nodes = self.network.nodes
        ends = (branch.from_bus, branch.to_bus)
        opened = [bus for bus in ends if (switch_type, element.index, bus) in self.opened]
        closed = [bus for bus in ends if bus in nodes and bus not in opened]
        if len(closed) == 2:
            for bus in ends:
                if switches := self.rated.get((switch_type, element.index, bus)):
                    branch = self._behind(min(switches, key=lambda s: s.number("in_ka")), branch)
            self.network.branches.append(branch)
            if element.number("max_loading_percent", 100) != 100:
                self.derated[element.name] = None
            nodes[branch.to_bus].shunt_pu += circuit.rest_pu
        # Of the branches to a bus that is out of service, pandapower keeps only lines charged.
        elif closed and (opened or element.table == "line"):
            nodes[closed[0]].shunt_pu += circuit.open_ended_pu(closed[0])

    def _behind(self, switch: Element, branch: Branch) -> Branch:
        """A switch that is weaker than its branch limits it."""
        bus, kv = self._terminal(switch, "bus")
        rating_mva = switch_rating_mva(switch, kv) or math.inf
        if rating_mva >= (branch.limit_mva or math.inf):
            return branch
        if (
            branch.circuits == 1
            and branch.ratio == 1
            and not (branch.changer and branch.changer.moves)
        ):
            return replace(branch, limit_mva=rating_mva)
        # It needs its own row, as its current is not that of each circuit, or of the far winding.
        inner = f"switch{switch.index}"
        self._add_inner_node(inner, kv if switch.text("et") == "l" else 0.0)
        self.network.switches.append(
            Switch(switch.place, bus, inner, rating_mva, switch.text("name"))
        )
        if bus == branch.from_bus:
            return replace(branch, from_bus=inner)
        return replace(branch, to_bus=inner)

    def _add_inner_node(self, name: str, kv: float = 0.0) -> None:
        # It is a fiction, so its voltage limits must never bind.
        self.network.nodes[name] = Node(kv, v_min_pu=0.0, v_max_pu=2.0)

    def _bus(self, bus: Element) -> None:
        if bus.index in self.nominal_kv:
            raise bus.fault("this index appears twice")
        kv = self.nominal_kv[bus.index] = bus.positive("vn_kv")
        if bus.flag("in_service", None):
            node = self.network.nodes[bus.index] = Node(kv, zone=bus_name(tidy(bus.text("zone"))))
            if isinstance(subnet := bus.cells.get("subnet"), str):
                node.subnet = subnet.partition("_")[0]
            node.place = self.places.get(bus.index)
            node.v_min_pu = bus.number("min_vm_pu", node.v_min_pu)
            node.v_max_pu = bus.number("max_vm_pu", node.v_max_pu)

    def _switch(self, switch: Element) -> None:
        kind, start = switch.text("et"), self._terminal(switch, "bus")
        if kind not in ("b", "l", "t", "t3"):
            raise switch.fault(f'et is "{kind}", and must be b, l, t or t3')
        if not switch.flag("closed", None):
            self.opened.add((kind, switch.key("element"), start[0]))
        elif kind == "b":
            self._coupler(switch, start, self._terminal(switch, "element"))
        elif switch_rating_mva(switch, start[1]):
            self.rated[kind, switch.key("element"), start[0]].append(switch)

    def _coupler(self, switch: Element, start: Terminal, end: Terminal) -> None:
        if switch.number("z_ohm", 0) > 0:
            self._add(Circuit(switch_branch(switch, start, end)), "", switch)
        elif start[0] in self.network.nodes and end[0] in self.network.nodes:
            if start != end and (rating_mva := switch_rating_mva(switch, start[1])):
                rated = Switch(switch.place, start[0], end[0], rating_mva, switch.text("name"))
                self.network.switches.append(rated)
            else:
                self.network.couplers.append((start[0], end[0]))

    def _line(self, line: Element) -> None:
        frequency_hz = self.tables.settings.number("f_hz", 50)
        self._add(line_circuit(line, *self._ends(line), frequency_hz), "l", line)

    def _meant_taps(self, trafo: Element) -> list[Tap]:
        row = self.steps.row_of(trafo) if trafo.flag("tap_dependency_table") else None
        # SimBench's converter states each position and step, but no type.
        return taps_of(trafo, row, not (self.tables.is_version_2 or "voltLvl" in trafo.cells))

    def _taps(self, trafo: Element) -> list[Tap]:
        row = self.steps.row_of(trafo) if trafo.flag("tap_dependency_table") else None
        if row and self.steps.shares_its_table(trafo):
            self.remarks.add(
                "transformers with one id_characteristic_table each keep their own tap_pos, "
                "where pandapower gives them all the same",
                trafo,
            )
        if has_idle_curves(trafo):
            self.remarks.add(
                "tap_dependent_impedance is ignored beside tap_dependency_table, as in pandapower",
                trafo,
            )
        if (taps := self._meant_taps(trafo)) != taps_of(trafo, row, not self.tables.is_version_2):
            self.untyped.append(trafo.name)
        for column in (tap.lacks for tap in taps if tap.lacks):
            self.remarks.add(f"a tap with no {column} is ignored, as in pandapower", trafo)
        return taps

    def _trafo(self, trafo: Element) -> None:
        hv, lv = self._terminal(trafo, "hv_bus"), self._terminal(trafo, "lv_bus")
        circuit = two_winding(self.steps.with_impedances(trafo), self._taps(trafo), hv, lv)

        def moved(at: Element) -> Circuit:
            return two_winding(self.steps.with_impedances(at), self._meant_taps(at), hv, lv)

        self._add(self._with_changer(circuit, trafo, moved), "t", trafo)

    def _trafo3w(self, trafo: Element) -> None:
        (tap,) = self._taps(trafo)
        terminals = [self._terminal(trafo, f"{side}_bus") for side in WINDINGS]
        self._add_inner_node(star := f"star{trafo.index}")
        circuits = three_winding(self.steps.with_impedances(trafo), tap, star, terminals)
        tapped = WINDINGS.index(side) if (side := trafo.text("tap_side")) in WINDINGS else 0

        def moved(at: Element) -> Circuit:
            own = self.steps.with_impedances(at)
            return three_winding(own, self._meant_taps(at)[0], star, terminals)[tapped]

        circuits[tapped] = self._with_changer(circuits[tapped], trafo, moved)
        for circuit, winding in zip(circuits, WINDINGS, strict=True):
            self._add(circuit, "t3", trafo, winding)

    def _with_changer(
        self, circuit: Circuit, trafo: Element, moved: Callable[[Element], Circuit]
    ) -> Circuit:
        changer = self.controls.changer(trafo, moved) if self.controls else None
        return replace(circuit, branch=replace(circuit.branch, changer=changer))

    def _impedance(self, element: Element) -> None:
        if is_asymmetric(element):
            self.remarks.add(
                "an asymmetric impedance takes its rft_pu and xft_pu both ways, and not its "
                "rtf_pu and xtf_pu",
                element,
            )
        circuit = impedance_circuit(element, *self._ends(element))
        if circuit.rest_pu:
            self.remarks.add(
                "an impedance's rating is checked as if gt_pu and bt_pu equalled gf_pu and bf_pu",
                element,
            )
        self._add(circuit, "", element)
