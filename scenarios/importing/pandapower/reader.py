"""A pandapower net's elements, as a network."""

import math
from collections.abc import Callable

from ....market.errors import InputError
from ..network import BASE_MVA, Device, Kind, Network, Node, Reference
from .branches import (
    Circuit,
    Terminal,
    impedance_circuit,
    is_asymmetric,
    line_circuit,
    switch_branch,
)
from .offers import Offers
from .tables import Element, Tables
from .transformers import WINDINGS, has_idle_tap, three_winding, two_winding
from .unread import warn_of_unread

# These move active power in ways that no fixed injection or reactance stands for.
_REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc")


def read_json(text: str, label: str, with_offers: bool = False) -> Network:
    return _Reader(Tables(text, label), with_offers).read()


class _Reader:
    def __init__(self, tables: Tables, with_offers: bool) -> None:
        self.tables = tables
        self.offers = Offers(tables) if with_offers else None
        self.network = Network(tables.label)
        self.nominal_kv: dict[str, float] = {}
        self.opened: set[tuple[str, str, str]] = set()
        """The element type, the element and the bus of each open switch."""
        self.derated: dict[str, None] = {}
        self.remarks: dict[str, list[str]] = {}

    def read(self) -> Network:
        for table in _REFUSED:
            for element in self.tables.in_service(table):
                raise element.fault("the model has no such element; take it out of service")
        self._each(self.tables.all("bus"), self._bus)
        self._each(self.tables.all("switch"), self._switch)
        readers: dict[str, Callable[[Element], object]] = {
            **dict.fromkeys(("load", "storage", "asymmetric_load"), self._load),
            **dict.fromkeys(("sgen", "asymmetric_sgen"), self._static_generator),
            **dict.fromkeys(("ward", "xward"), self._ward),
            "motor": self._motor,
            "shunt": self._shunt,
            "ext_grid": self._reference,
            "gen": self._generator,
            "line": self._line,
            "trafo": self._trafo,
            "trafo3w": self._trafo3w,
            "impedance": self._impedance,
            "dcline": self._dc_line,
        }
        for table, reader in readers.items():
            self._each(self.tables.in_service(table), reader)
        for text, names in self.remarks.items():
            self.network.leave_out(text, names)
        self.network.note("limits are max_loading_percent of the rating", list(self.derated))
        warn_of_unread(self.tables, self.network, {*readers, *_REFUSED, "bus", "switch"})
        if self.offers:
            self.offers.report(self.network)
        if not self.network.references:
            raise InputError(f"{self.tables.label}: no ext_grid or slack gen is in service")
        self.network.simbench = "voltLvl" in self.tables.all("bus")[0].cells
        return self.network

    def _each(self, elements: list[Element], reader: Callable[[Element], object]) -> None:
        for element in elements:
            try:
                reader(element)
            except (ArithmeticError, ValueError):
                raise element.fault("its numbers are out of any physical range") from None

    def _remark(self, text: str, element: Element) -> None:
        self.remarks.setdefault(text, []).append(element.name)

    def _terminal(self, element: Element, column: str) -> Terminal:
        if (bus := element.key(column)) not in self.nominal_kv:
            raise element.fault(f"{column} {bus} is not in the bus table")
        return bus, self.nominal_kv[bus]

    def _ends(self, element: Element) -> tuple[Terminal, Terminal]:
        return self._terminal(element, "from_bus"), self._terminal(element, "to_bus")

    def _node(self, element: Element, column: str = "bus") -> Node:
        """What stands at a bus that is out of service goes to a node that nothing refers to."""
        return self.network.nodes.get(self._terminal(element, column)[0]) or Node()

    def _add(self, circuit: Circuit, switch_type: str, element: Element) -> None:
        branch, nodes = circuit.branch, self.network.nodes
        ends = (branch.from_bus, branch.to_bus)
        opened = [bus for bus in ends if (switch_type, element.index, bus) in self.opened]
        closed = [bus for bus in ends if bus in nodes and bus not in opened]
        if len(closed) == 2:
            self.network.branches.append(branch)
            if element.number("max_loading_percent", 100) != 100:
                self.derated[element.name] = None
            nodes[branch.to_bus].shunt_pu += circuit.rest_pu
        # Of the branches to a bus that is out of service, pandapower keeps only lines charged.
        elif closed and (opened or element.table == "line"):
            nodes[closed[0]].shunt_pu += circuit.open_ended_pu(closed[0])

    def _bus(self, bus: Element) -> None:
        if bus.index in self.nominal_kv:
            raise bus.fault("this index appears twice")
        kv = self.nominal_kv[bus.index] = bus.positive("vn_kv")
        if bus.flag("in_service", None):
            node = self.network.nodes[bus.index] = Node(kv)
            if isinstance(subnet := bus.cells.get("subnet"), str):
                node.subnet = subnet.partition("_")[0]
            node.v_min_pu = bus.number("min_vm_pu", node.v_min_pu)
            node.v_max_pu = bus.number("max_vm_pu", node.v_max_pu)

    def _switch(self, switch: Element) -> None:
        kind, start = switch.text("et"), self._terminal(switch, "bus")
        if kind not in ("b", "l", "t", "t3"):
            raise switch.fault(f'et is "{kind}", and must be b, l, t or t3')
        if not switch.flag("closed", None):
            self.opened.add((kind, switch.key("element"), start[0]))
        elif kind == "b":
            end = self._terminal(switch, "element")
            if switch.number("z_ohm", 0) > 0:
                self._add(Circuit(switch_branch(switch, start, end)), "", switch)
            elif start[0] in self.network.nodes and end[0] in self.network.nodes:
                self.network.couplers.append((start[0], end[0]))

    def _power(self, element: Element) -> complex:
        phases = ("_a", "_b", "_c") if element.table.startswith("asymmetric") else ("",)
        return element.number("scaling", 1) * sum(
            complex(element.number(f"p{phase}_mw"), element.number(f"q{phase}_mvar", 0))
            for phase in phases
        )

    def _device(self, element: Element, kind: Kind, power: complex, column: str = "bus") -> Device:
        bus = self._terminal(element, column)[0]
        device = Device(element.table + element.index, bus, kind, power.real, power.imag)
        if self.offers:
            self.offers.complete(device, element)
        return device

    def _inject(self, element: Element, kind: Kind, power: complex, column: str = "bus") -> Device:
        if (device := self._device(element, kind, power, column)).bus in self.network.nodes:
            self.network.devices.append(device)
        return device

    def _load(self, load: Element) -> None:
        device = self._inject(
            load, "storage" if load.table == "storage" else "load", -self._power(load)
        )
        if load.table == "load":
            device.z_shares, device.i_shares = _shares(load, "z"), _shares(load, "i")

    def _static_generator(self, generator: Element) -> None:
        self._inject(generator, "plant", self._power(generator))

    def _motor(self, motor: Element) -> None:
        share = motor.number("loading_percent", 100) / motor.positive("efficiency_percent", 100)
        mw = motor.number("pn_mech_mw") * share * motor.number("scaling", 1)
        mvar = mw * math.tan(math.acos(motor.positive("cos_phi")))
        self._inject(motor, "load", -complex(mw, mvar))

    def _constant_impedance(self, element: Element, mw: float, mvar: float) -> None:
        self._inject(element, "shunt", -mw).z_shares = (1, 0)
        self._node(element).shunt_pu -= 1j * mvar / BASE_MVA

    def _shunt(self, shunt: Element) -> None:
        if shunt.flag("step_dependency_table"):
            raise shunt.fault("its power depends on the step through a table, which is not read")
        kv = self._terminal(shunt, "bus")[1]
        scale = shunt.number("step", 1) * (kv / shunt.positive("vn_kv", kv)) ** 2
        self._constant_impedance(
            shunt, scale * shunt.number("p_mw"), scale * shunt.number("q_mvar")
        )

    def _ward(self, ward: Element) -> None:
        self._inject(ward, "load", -complex(ward.number("ps_mw"), ward.number("qs_mvar")))
        self._constant_impedance(ward, ward.number("pz_mw"), ward.number("qz_mvar"))
        if ward.table == "xward":
            self._remark("an extended ward keeps its load and loses its voltage control", ward)

    def _generator(self, generator: Element) -> None:
        if generator.flag("slack"):
            self._reference(generator)
        else:
            self._static_generator(generator)
            self._node(generator).v_set_pu = generator.number("vm_pu", 1)

    def _reference(self, source: Element) -> None:
        scheduled = source.table == "gen"
        supply = self._device(source, "plant", self._power(source).real if scheduled else 0)
        if supply.bus in self.network.nodes:
            voltage, angle = source.number("vm_pu", 1), source.number("va_degree", 0)
            self.network.references.append(Reference(supply, voltage, angle, scheduled))

    def _line(self, line: Element) -> None:
        frequency_hz = self.tables.settings.number("f_hz", 50)
        self._add(line_circuit(line, *self._ends(line), frequency_hz), "l", line)

    def _check_tap(self, trafo: Element) -> None:
        if has_idle_tap(trafo):
            self._remark("a tap with no tap_changer_type is ignored, as in pandapower", trafo)

    def _trafo(self, trafo: Element) -> None:
        self._check_tap(trafo)
        hv, lv = self._terminal(trafo, "hv_bus"), self._terminal(trafo, "lv_bus")
        self._add(two_winding(trafo, hv, lv), "t", trafo)

    def _trafo3w(self, trafo: Element) -> None:
        self._check_tap(trafo)
        terminals = [self._terminal(trafo, f"{side}_bus") for side in WINDINGS]
        star = f"star{trafo.index}"
        # The star point is a fiction, so its voltage limits must never bind.
        self.network.nodes[star] = Node(v_min_pu=0.0, v_max_pu=2.0)
        for circuit in three_winding(trafo, star, terminals):
            self._add(circuit, "t3", trafo)

    def _impedance(self, element: Element) -> None:
        if is_asymmetric(element):
            self._remark("an asymmetric impedance takes its from-to value both ways", element)
        self._add(impedance_circuit(element, *self._ends(element)), "", element)

    def _dc_line(self, line: Element) -> None:
        mw, kept = line.number("p_mw"), 1 - line.number("loss_percent", 0) / 100
        powers = (-abs(mw), abs(mw) * kept - line.number("loss_mw", 0))
        for end, power in zip(("from", "to") if mw > 0 else ("to", "from"), powers, strict=True):
            self._inject(line, "link", power, f"{end}_bus")
            self._node(line, f"{end}_bus").v_set_pu = line.number(f"vm_{end}_pu", 1)
        self._remark("each DC line becomes a fixed injection at its two ends", line)


def _shares(load: Element, part: str) -> tuple[float, float]:
    # Older nets have one percentage for both.
    both = load.number(f"const_{part}_percent", 0)
    active, reactive = (load.number(f"const_{part}_{power}_percent", both) / 100 for power in "pq")
    return active, reactive
