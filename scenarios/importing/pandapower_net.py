"""A pandapower net's elements, as a network."""

import math
from collections.abc import Callable, Iterator

from ...market.errors import InputError
from .network import BASE_MVA, Branch, Network, Node, Reference
from .pandapower_tables import Element, Tables
from .pandapower_transformers import (
    WINDINGS,
    Terminal,
    has_idle_tap,
    loading_limit,
    three_winding,
    two_winding,
)

# These move active power in ways that no fixed injection or reactance stands for.
_REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc")
_LEFT_OUT = ("svc", "ssc", "controller")
# pandapower's default for a switch with an impedance.
_SWITCH_R_PER_X = 2.0


def read_json(text: str, label: str) -> Network:
    return _Reader(Tables(text, label)).read()


class _Reader:
    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.network = Network(tables.label)
        self.nominal_kv: dict[str, float] = {}
        self.opened: set[tuple[str, str, str]] = set()
        """The element type, the element and the bus of each open switch."""
        self.remarks: dict[str, list[str]] = {}

    def read(self) -> Network:
        for table in _REFUSED:
            for element in self.tables.in_service(table):
                raise element.fault("the model has no such element; take it out of service")
        self._each(self.tables.all("bus"), self._bus)
        self._each(self.tables.all("switch"), self._switch)
        readers: dict[str, Callable[[Element], None]] = {
            **dict.fromkeys(("load", "storage", "asymmetric_load"), self._load),
            **dict.fromkeys(("sgen", "asymmetric_sgen"), self._static_generator),
            **dict.fromkeys(("ward", "xward"), self._ward),
            **dict.fromkeys(_LEFT_OUT, self._left_out),
            "motor": self._motor,
            "shunt": self._shunt,
            "ext_grid": self._external_grid,
            "gen": self._generator,
            "line": self._line,
            "trafo": self._trafo,
            "trafo3w": self._trafo3w,
            "impedance": self._impedance,
            "dcline": self._dc_line,
        }
        for table, reader in readers.items():
            self._each(self.tables.in_service(table), reader)
        self._each(list(self._unknown_elements({*readers, *_REFUSED, "bus"})), self._left_out)
        for text, names in self.remarks.items():
            self.network.warn(text, names)
        if not self.network.references:
            raise InputError(f"{self.tables.label}: no ext_grid or slack gen is in service")
        return self.network

    def _each(self, elements: list[Element], reader: Callable[[Element], None]) -> None:
        for element in elements:
            try:
                reader(element)
            except (ArithmeticError, ValueError):
                raise element.fault("its numbers are out of any physical range") from None

    def _unknown_elements(self, known: set[str]) -> Iterator[Element]:
        for table in self.tables.names:
            if table not in known and not table.startswith(("res_", "_")):
                yield from (e for e in self.tables.all(table) if e.cells.get("in_service") is True)

    def _remark(self, text: str, element: Element) -> None:
        self.remarks.setdefault(text, []).append(element.name)

    def _left_out(self, element: Element) -> None:
        self._remark("elements that the tables cannot hold are left out", element)

    def _terminal(self, element: Element, column: str) -> Terminal:
        if (bus := element.key(column)) not in self.nominal_kv:
            raise element.fault(f"{column} {bus} is not in the bus table")
        return bus, self.nominal_kv[bus]

    def _live(self, *terminals: Terminal) -> bool:
        return all(bus in self.network.nodes for bus, _ in terminals)

    def _node(self, element: Element, column: str = "bus") -> Node:
        """What stands at a bus that is out of service goes to a node that nothing refers to."""
        return self.network.nodes.get(self._terminal(element, column)[0]) or Node()

    def _add(self, branch: Branch, switch_type: str, element: Element) -> None:
        if all(
            bus in self.network.nodes and (switch_type, element.index, bus) not in self.opened
            for bus in (branch.from_bus, branch.to_bus)
        ):
            self.network.branches.append(branch)

    def _bus(self, bus: Element) -> None:
        if bus.index in self.nominal_kv:
            raise bus.fault("this index appears twice")
        self.nominal_kv[bus.index] = bus.positive("vn_kv")
        if bus.flag("in_service", None):
            node = self.network.nodes[bus.index] = Node()
            node.v_min_pu = bus.number("min_vm_pu", node.v_min_pu)
            node.v_max_pu = bus.number("max_vm_pu", node.v_max_pu)

    def _switch(self, switch: Element) -> None:
        kind, (bus, kv) = switch.text("et"), self._terminal(switch, "bus")
        if kind not in ("b", "l", "t", "t3"):
            raise switch.fault(f'et is "{kind}", and must be b, l, t or t3')
        if not switch.flag("closed", None):
            self.opened.add((kind, switch.key("element"), bus))
        elif kind == "b" and self._live((bus, kv), other := self._terminal(switch, "element")):
            if (z_ohm := switch.number("z_ohm", 0)) > 0:
                x = z_ohm * BASE_MVA / kv**2 / math.hypot(1, _SWITCH_R_PER_X)
                limit = math.sqrt(3) * kv * switch.number("in_ka", 0) or None
                branch = Branch(switch.place, bus, other[0], _SWITCH_R_PER_X * x, x, limit)
                self.network.branches.append(branch)
            else:
                self.network.couplers.append((bus, other[0]))

    def _power(self, element: Element) -> complex:
        phases = ("_a", "_b", "_c") if element.table.startswith("asymmetric") else ("",)
        return element.number("scaling", 1) * sum(
            complex(element.number(f"p{phase}_mw"), element.number(f"q{phase}_mvar", 0))
            for phase in phases
        )

    def _draw(self, element: Element, power: complex) -> None:
        node = self._node(element)
        node.load_mw += power.real
        node.load_mvar += power.imag

    def _load(self, load: Element) -> None:
        self._draw(load, self._power(load))

    def _static_generator(self, generator: Element) -> None:
        node, power = self._node(generator), self._power(generator)
        node.generation_mw += power.real
        node.load_mvar -= power.imag

    def _motor(self, motor: Element) -> None:
        share = motor.number("loading_percent", 100) / motor.positive("efficiency_percent", 100)
        mw = motor.number("pn_mech_mw") * share * motor.number("scaling", 1)
        self._draw(motor, complex(mw, mw * math.tan(math.acos(motor.positive("cos_phi")))))

    def _shunt(self, shunt: Element) -> None:
        if shunt.flag("step_dependency_table"):
            raise shunt.fault("its power depends on the step through a table, which is not read")
        kv = self._terminal(shunt, "bus")[1]
        factor = shunt.number("step", 1) * (kv / shunt.positive("vn_kv", kv)) ** 2
        self._draw(shunt, factor * complex(shunt.number("p_mw"), shunt.number("q_mvar")))

    def _ward(self, ward: Element) -> None:
        for part in ("s", "z"):
            self._draw(ward, complex(ward.number(f"p{part}_mw"), ward.number(f"q{part}_mvar")))
        if ward.table == "xward":
            self._remark("an extended ward keeps its load and loses its voltage control", ward)

    def _external_grid(self, grid: Element) -> None:
        self._reference(grid, None)

    def _generator(self, generator: Element) -> None:
        if generator.flag("slack"):
            self._reference(generator, self._power(generator).real)
        else:
            self._static_generator(generator)

    def _reference(self, source: Element, supply_mw: float | None) -> None:
        if self._live(terminal := self._terminal(source, "bus")):
            voltage, angle = source.number("vm_pu", 1), source.number("va_degree", 0)
            self.network.references.append(Reference(terminal[0], voltage, angle, supply_mw))

    def _line(self, line: Element) -> None:
        (start, kv), (end, _) = self._terminal(line, "from_bus"), self._terminal(line, "to_bus")
        length_km, parallel = line.number("length_km"), line.positive("parallel", 1)
        scale = length_km / parallel * BASE_MVA / kv**2
        r, x = line.number("r_ohm_per_km") * scale, line.number("x_ohm_per_km") * scale
        limit = loading_limit(line, math.sqrt(3) * kv * line.number("max_i_ka", 0) * parallel)
        farad = line.number("c_nf_per_km", 0) * 1e-9 * length_km * parallel
        mvar = math.tau * self.tables.settings.number("f_hz", 50) * farad * kv**2
        self._add(Branch(line.place, start, end, r, x, limit, charging_mvar=mvar), "l", line)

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
        for branch in three_winding(trafo, star, terminals):
            self._add(branch, "t3", trafo)

    def _impedance(self, element: Element) -> None:
        start, end = (self._terminal(element, column)[0] for column in ("from_bus", "to_bus"))
        rating = element.positive("sn_mva")
        r, x = element.number("rft_pu"), element.number("xft_pu")
        if (r, x) != (element.number("rtf_pu", r), element.number("xtf_pu", x)):
            self._remark("an asymmetric impedance takes its from-to value both ways", element)
        if any(element.number(column, 0) for column in ("gf_pu", "bf_pu", "gt_pu", "bt_pu")):
            self._remark("an impedance's shunt part is left out", element)
        scale = BASE_MVA / rating
        self._add(Branch(element.place, start, end, r * scale, x * scale), "", element)

    def _dc_line(self, line: Element) -> None:
        ends, mw = ("from_bus", "to_bus"), line.number("p_mw")
        sender, receiver = (self._node(line, end) for end in (ends if mw > 0 else ends[::-1]))
        kept = 1 - line.number("loss_percent", 0) / 100
        sender.generation_mw -= abs(mw)
        receiver.generation_mw += abs(mw) * kept - line.number("loss_mw", 0)
        self._remark("each DC line becomes a fixed injection at its two ends", line)
