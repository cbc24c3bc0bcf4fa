"""What draws or feeds power at a pandapower net's buses."""

import math
from collections.abc import Callable

from ..network import BASE_MVA, Device, Kind, Network, Node, Reference
from ..origin import Counterpart
from .branches import Terminal
from .controls import Controls
from .offers import Offers
from .series import TimeSeries
from .steps import Steps
from .tables import Element, Remarks

_SET = ("load", "sgen", "gen", "storage", "ext_grid")


class Injections:
    def __init__(
        self,
        network: Network,
        terminal: Callable[[Element, str], Terminal],
        steps: Steps,
        offers: Offers | None,
        remarks: Remarks,
        controls: Controls | None,
        series: TimeSeries | None,
    ) -> None:
        self.network, self.steps, self.offers, self.remarks = network, steps, offers, remarks
        self._terminal, self._controls, self._series = terminal, controls, series
        self.readers: dict[str, Callable[[Element], object]] = {
            **dict.fromkeys(("load", "storage", "asymmetric_load"), self._load),
            **dict.fromkeys(("sgen", "asymmetric_sgen"), self._static_generator),
            **dict.fromkeys(("ward", "xward"), self._ward),
            "motor": self._motor,
            "shunt": self._shunt,
            "ext_grid": self._reference,
            "gen": self._generator,
            "dcline": self._dc_line,
        }

    def _node(self, element: Element, column: str = "bus") -> Node:
        """What stands at a bus that is out of service goes to a node that nothing refers to."""
        return self.network.nodes.get(self._terminal(element, column)[0]) or Node()

    def _power(self, element: Element) -> complex:
        phases = ("_a", "_b", "_c") if element.table.startswith("asymmetric") else ("",)
        powers = [
            complex(element.number(f"p{phase}_mw"), element.number(f"q{phase}_mvar", 0))
            for phase in phases
        ]
        if len(set(powers)) > 1:
            self.remarks.add(
                "unequal phases are summed into a balanced power, so one phase's voltage or "
                "current can be beyond its limit in a grid that is called safe",
                element,
            )
        return element.number("scaling", 1) * sum(powers)

    def _device(self, element: Element, kind: Kind, power: complex, column: str = "bus") -> Device:
        bus = self._terminal(element, column)[0]
        device = Device(element.table + element.index, bus, kind, power.real, power.imag)
        fixed = None if element.table in _SET else (device.mw + 0.0, device.mvar + 0.0)
        end = column.rpartition("_")[0]
        device.counterpart = Counterpart(element.table, element.index, bus, end, fixed)
        device.holds_voltage = element.table in ("gen", "dcline")
        if self._controls and bus in self.network.nodes:
            device.mvar_limits = self._controls.mvar_limits(element, end)
        if self._series and bus in self.network.nodes:
            self._series.apply(device, element)
        if self.offers and bus in self.network.nodes:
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
        kv = self._terminal(shunt, "bus")[1]
        scale = (kv / shunt.positive("vn_kv", kv)) ** 2
        if shunt.flag("step_dependency_table"):
            row = self.steps.row_of(shunt)
        else:
            row, scale = shunt, scale * shunt.number("step", 1)
        self._constant_impedance(shunt, scale * row.number("p_mw"), scale * row.number("q_mvar"))

    def _ward(self, ward: Element) -> None:
        self._inject(ward, "load", -complex(ward.number("ps_mw"), ward.number("qs_mvar")))
        self._constant_impedance(ward, ward.number("pz_mw"), ward.number("qz_mvar"))
        if ward.table == "xward":
            self.remarks.add(
                "an extended ward keeps its load, and loses the voltage control of its vm_pu, "
                "r_ohm and x_ohm",
                ward,
            )

    def _generator(self, generator: Element) -> None:
        node = self._node(generator)
        node.v_min_pu = max(node.v_min_pu, generator.number("min_vm_pu", 0))
        node.v_max_pu = min(node.v_max_pu, generator.number("max_vm_pu", math.inf))
        if generator.flag("slack"):
            self._reference(generator)
        else:
            self._static_generator(generator)
            node.v_set_pu = generator.number("vm_pu", 1)

    def _reference(self, source: Element) -> None:
        scheduled = source.table == "gen"
        supply = self._device(source, "plant", self._power(source).real if scheduled else 0)
        if supply.bus in self.network.nodes:
            voltage, angle = source.number("vm_pu", 1), source.number("va_degree", 0)
            is_stiff = not (scheduled or source.flag("controllable"))
            reference = Reference(supply, voltage, angle, scheduled, is_stiff=is_stiff)
            self.network.references.append(reference)

    def _dc_line(self, line: Element) -> None:
        mw, kept = line.number("p_mw"), 1 - line.number("loss_percent", 0) / 100
        powers = (-abs(mw), abs(mw) * kept - line.number("loss_mw", 0))
        for end, power in zip(("from", "to") if mw > 0 else ("to", "from"), powers, strict=True):
            self._inject(line, "link", power, f"{end}_bus")
            self._node(line, f"{end}_bus").v_set_pu = line.number(f"vm_{end}_pu", 1)
        self.remarks.add(
            "each DC line becomes a fixed injection of its p_mw at its two ends, and is not "
            "dispatched up to its max_p_mw or at its cost",
            line,
        )


def _shares(load: Element, part: str) -> tuple[float, float]:
    # Older nets have one percentage for both.
    both = load.number(f"const_{part}_percent", 0)
    active, reactive = (load.number(f"const_{part}_{power}_percent", both) / 100 for power in "pq")
    return active, reactive
