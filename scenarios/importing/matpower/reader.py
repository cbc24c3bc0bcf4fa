"""A MATPOWER case's matrices, from a `.m` or a `.mat` file, as a network."""

import json
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from ....market.errors import InputError
from ..network import BASE_MVA, Branch, Device, Network, Node, Offer, Reference
from .fields import CONVERTER_FIELDS, CONVERTER_WIDTH, Case
from .matlab_script import read_script
from .unused_columns import name_unchecked_supply, name_unused_columns

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_READ = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline")
_DC_GRID = (*CONVERTER_FIELDS, "dcpol", "dcbus", "busdc", "dcbranch", "branchdc")
# Labels, and what MATPOWER adds to a case that it has solved.
_HARMLESS = re.compile(
    r"version|areas|gentype|genfuel|(\w+_)?names?|"
    r"(success|et|iterations|f|x|cost|order|om|mu|var|lin|nle|nli|qdc|nlc|raw)(\..*)?"
)


def read_m(text: str, label: str, with_offers: bool = False, controls: bool = False) -> Network:
    if "baseMVA" not in text:
        raise InputError(f"{label}: not a MATPOWER case, as it has no baseMVA")
    script = read_script(text, label)
    case = Case(label, script.fields, script.lines, script.texts, script.is_struct)
    network = _Reader(case).read(with_offers, controls)
    lines = [f"line {line}" for line in dict.fromkeys(script.skipped)]
    network.note("statements that leave the case alone are skipped", lines)
    return network


def read_mat(data: bytes, label: str, with_offers: bool = False, controls: bool = False) -> Network:
    reader = [sys.executable, "-P", str(Path(__file__).with_name("mat_file.py"))]
    done = subprocess.run(reader, input=data, capture_output=True)
    if done.returncode:
        raise InputError(f"{label}: not a readable MAT-file (SciPy's reader failed on it)")
    if isinstance(saved := json.loads(done.stdout), str):
        raise InputError(f"{label}: {saved}")
    texts = {name: text for name, text in saved["fields"].items() if isinstance(text, str)}
    fields = {name: np.array(v, float) for name, v in saved["fields"].items() if name not in texts}
    return _Reader(Case(label, fields, {}, texts, saved["is_struct"])).read(with_offers, controls)


class _Reader:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.network = Network(case.label, ratings="power")
        self.names: dict[float, str] = {}
        self.angles: dict[str, float] = {}
        """Of the reference buses."""
        self.holding: set[str] = set()
        """The buses whose generators hold their voltage."""

    def read(self, with_offers: bool, controls: bool) -> Network:
        case = self.case
        if missing := [name for name in _READ[:4] if name not in case.fields]:
            raise InputError(
                f"{case.label}: not a MATPOWER case, as it has no {', '.join(missing)}"
            )
        base = case.fields["baseMVA"]
        if base.size != 1 or not 0 < base.item() < math.inf:
            raise InputError(f"{case.label}: baseMVA must be one positive number")
        self._buses()
        self._generators(case.offers() if with_offers else {})
        self._branches(base.item())
        if "dcline" in case.fields:
            self._dc_lines()
        known = (*_READ, *(_DC_GRID if self._converters() else ()))
        unread = [name for name, v in case.fields.items() if v.size and name not in known]
        self.network.leave_out(
            "fields that the tables cannot hold are left out",
            sorted(name for name in (*unread, *case.texts) if not _HARMLESS.fullmatch(name)),
        )
        name_unused_columns(case, self.network, with_offers)
        # A whole scenario's interface keeps them.
        if not (with_offers and controls):
            name_unchecked_supply(case, self.network)
        return self.network

    def _buses(self) -> None:
        network, isolated = self.network, []
        for place, row in self.case.rows("bus", "BUS_I BUS_TYPE PD QD GS BS VA VMAX VMIN"):
            number, kind, load_mw, load_mvar, shunt_mw, shunt_mvar, angle, v_max, v_min = row
            if number < 0 or not number.is_integer():
                raise InputError(f"{place}: {number:g} is not a bus number")
            name = str(int(number))
            if number in self.names:
                raise InputError(f"{place}: bus {name} appears twice")
            if kind not in (1, _PV, _REFERENCE, _ISOLATED):
                raise InputError(f"{place}: BUS_TYPE is {kind:g}, and must be 1, 2, 3 or 4")
            kv = float(self.case.fields["bus"][len(self.names), 9])
            self.names[number] = name
            if kind == _ISOLATED:
                isolated.append(f"{name} ({load_mw:g} MW)" if load_mw else name)
                continue
            if kind == _REFERENCE:
                self.angles[name] = angle
            if kind in (_PV, _REFERENCE):
                self.holding.add(name)
            # Cases that do not give their voltages have a baseKV of 0 or 1.
            node = Node(kv if kv > 0 and kv != 1 else 0.0, shunt_pu=1j * shunt_mvar / BASE_MVA)
            network.nodes[name] = node
            if v_min or v_max:
                node.v_min_pu, node.v_max_pu = v_min, v_max
            if load_mw or load_mvar:
                network.devices.append(Device(f"load{name}", name, "load", -load_mw, -load_mvar))
            if shunt_mw:
                network.devices.append(Device(f"shunt{name}", name, "shunt", -shunt_mw, 0, (1, 0)))
        network.note("isolated buses (type 4) are left out", isolated)
        if not self.angles:
            raise InputError(f"{network.label}: there is no reference bus; give one bus the type 3")

    def _bus(self, number: float, place: str) -> str:
        if number not in self.names:
            raise InputError(f"{place}: bus {number:.15g} is not in the bus matrix")
        return self.names[number]

    def _generators(self, offers: dict[int, Offer]) -> None:
        network = self.network
        supplies: dict[str, list[Device]] = {bus: [] for bus in self.angles}
        limits = self.case.limits("gen", "QMIN", "QMAX")
        for i, (place, row) in enumerate(self.case.rows("gen", "GEN_BUS PG QG VG GEN_STATUS")):
            number, mw, mvar, voltage, status = row
            bus = self._bus(number, place)
            if status <= 0 or bus not in network.nodes:
                continue
            # As in MATPOWER, the last generator at a bus sets its voltage.
            if bus in self.holding:
                network.nodes[bus].v_set_pu = voltage
            device = Device(f"gen{i + 1}", bus, "plant", mw, mvar, offer=offers.get(i))
            device.mvar_limits, device.holds_voltage = limits[i], bus in self.holding
            supplies.get(bus, network.devices).append(device)
        for bus, found in supplies.items():
            voltage = 1.0 if (held := network.nodes[bus].v_set_pu) is None else held
            for supply in found or [Device(f"supply{bus}", bus, "link", 0.0)]:
                network.references.append(Reference(supply, voltage, self.angles[bus]))

    def _branches(self, base_mva: float) -> None:
        scale, nodes = BASE_MVA / base_mva, self.network.nodes
        columns = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_C TAP SHIFT BR_STATUS"
        if self.case.has("branch", "ANGMAX") and not self.case.is_version_1:
            columns += " ANGMIN ANGMAX"
        for place, row in self.case.rows("branch", columns):
            start, end, r, x, b, rating, emergency, tap, shift, status, *angles = row
            start, end = self._bus(start, place), self._bus(end, place)
            if status not in (0, 1):
                raise InputError(f"{place}: BR_STATUS is {status:g}, and must be 0 or 1")
            if status and start in nodes and end in nodes:
                circuit = complex(r * scale, x * scale), complex(0, b / scale), rating or None
                limits = *_angle_limits(*angles), None if emergency in (0, rating) else emergency
                branch = Branch(place, start, end, *circuit, tap or 1.0, shift, *limits)
                self.network.branches.append(branch)

    def _dc_lines(self) -> None:
        network, fixed = self.network, []
        limits = [self.case.limits("dcline", f"QMIN{end}", f"QMAX{end}") for end in "FT"]
        rows = self.case.rows("dcline", "F_BUS T_BUS BR_STATUS PF VF VT LOSS0 LOSS1")
        for i, (place, row) in enumerate(rows):
            start, end, status, sent_mw, v_from, v_to, fixed_loss_mw, loss_share = row
            start, end = self._bus(start, place), self._bus(end, place)
            if status > 0 and start in network.nodes and end in network.nodes:
                received_mw = sent_mw * (1 - loss_share) - fixed_loss_mw
                ends = (start, -sent_mw, v_from), (end, received_mw, v_to)
                for (bus, mw, voltage), own in zip(ends, limits, strict=True):
                    device = Device(
                        "dcline", bus, "link", mw, mvar_limits=own[i], holds_voltage=True
                    )
                    network.devices.append(device)
                    network.nodes[bus].v_set_pu = voltage
                fixed.append(f"{start}-{end} ({sent_mw:g} MW)")
        network.leave_out("each DC line becomes a fixed injection at its two ends", fixed)

    def _converters(self) -> bool:
        """Whether there is a DC grid in a layout that is known."""
        given = [name for name in CONVERTER_FIELDS if name in self.case.fields]
        if len(given) != 1 or self.case.fields[given[0]].shape[1] < CONVERTER_WIDTH:
            return False
        found = []
        for place, (number, mw, mvar, status) in self.case.rows(given[0], "busac_i P_g Q_g status"):
            if (bus := self._bus(number, place)) in self.network.nodes and status > 0:
                found.append(Device("converter", bus, "link", mw, mvar))
        self.network.devices += found
        self.network.leave_out(
            f"the DC grid is left out, and each converter in {given[0]} becomes a fixed injection "
            f"of its P_g and Q_g, {sum(device.mw for device in found):g} MW in sum",
            [f"bus {device.bus} ({device.mw:g} MW)" for device in found],
        )
        return True


def _angle_limits(low: float = 0.0, high: float = 0.0) -> tuple[float, float]:
    """As in MATPOWER's makeAang: two zeros are no limit, but one zero is a limit."""
    if low == high == 0:
        return -math.inf, math.inf
    return low if low > -360 else -math.inf, high if high < 360 else math.inf
