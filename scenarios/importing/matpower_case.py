"""A MATPOWER case's matrices, from a `.m` or a `.mat` file, as a network."""

import json
import math
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...market.errors import InputError
from .matlab_expressions import Matrix
from .matlab_script import COLUMNS, read_script
from .network import BASE_MVA, Branch, Network, Node, Reference

_REFERENCE, _ISOLATED = 3, 4
_COLUMNS = {
    "bus": COLUMNS["idx_bus"],
    "gen": COLUMNS["idx_gen"],
    "branch": COLUMNS["idx_brch"],
    "dcline": {"F_BUS": 1, "T_BUS": 2, "BR_STATUS": 3, "PF": 4, "LOSS0": 16, "LOSS1": 17},
}
# Fields of MATPOWER's extensions and of MatACDC, which hold equipment or limits.
_EXTENSIONS = ("A", "if.lims", "bus3p", "buslink", "busdc", "convdc", "branchdc")


@dataclass(frozen=True)
class _Case:
    label: str
    fields: dict[str, Matrix]
    lines: dict[str, list[int]]

    def rows(self, field: str, names: str) -> Iterator[tuple[str, list[float]]]:
        """Each row's place, and its numbers in the named columns."""
        matrix, wanted = self.fields[field], names.split()
        if not matrix.size:
            return
        columns = [_COLUMNS[field][name] - 1 for name in wanted]
        if matrix.shape[1] <= max(columns):
            cause = f"{field} has {matrix.shape[1]} columns, and needs {max(columns) + 1}"
            raise InputError(f"{self._place(field, 0)}: {cause}")
        chosen = matrix[:, columns]
        for row, column in np.argwhere(~np.isfinite(chosen)).tolist():
            name, value = wanted[column], chosen[row, column]
            if (name, value) not in (("RATE_A", math.inf), ("VMAX", math.inf)):
                cause = f"{name} is {value}, where a finite number is needed"
                raise InputError(f"{self._place(field, row)}: {cause}")
        for row, numbers in enumerate(chosen.tolist()):
            yield self._place(field, row), numbers

    def _place(self, field: str, row: int) -> str:
        lines = self.lines.get(field)
        return f"{self.label} line {lines[row]}" if lines else f"{self.label} {field} row {row + 1}"


def read_m(text: str, label: str) -> Network:
    if "baseMVA" not in text:
        raise InputError(f"{label}: not a MATPOWER case, as it has no baseMVA")
    return _network(_Case(label, *read_script(text, label)))


def read_mat(data: bytes, label: str) -> Network:
    reader = [sys.executable, "-P", str(Path(__file__).with_name("mat_file.py"))]
    done = subprocess.run(reader, input=data, capture_output=True)
    if done.returncode:
        raise InputError(f"{label}: not a readable MAT-file (SciPy's reader failed on it)")
    if isinstance(saved := json.loads(done.stdout), str):
        raise InputError(f"{label}: {saved}")
    fields = {name: np.array(rows, dtype=float) for name, rows in saved.items()}
    return _network(_Case(label, fields, {}))


def _network(case: _Case) -> Network:
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in case.fields]:
        raise InputError(f"{case.label}: not a MATPOWER case, as it has no {', '.join(missing)}")
    base = case.fields["baseMVA"]
    if base.size != 1 or not 0 < base.item() < math.inf:
        raise InputError(f"{case.label}: baseMVA must be one positive number")
    network = Network(case.label)
    names, angles = _buses(case, network)
    _generators(case, network, names, angles)
    _branches(case, network, names, base.item())
    if "dcline" in case.fields:
        _dc_lines(case, network, names)
    network.warn(
        "fields that the tables cannot hold are left out",
        [name for name in _EXTENSIONS if name in case.fields and case.fields[name].size],
    )
    return network


def _buses(case: _Case, network: Network) -> tuple[dict[float, str], dict[str, float]]:
    """Every bus's name by its number, and the angle of each reference bus."""
    names: dict[float, str] = {}
    angles, isolated = {}, []
    for place, row in case.rows("bus", "BUS_I BUS_TYPE PD QD GS BS VA VMAX VMIN"):
        number, kind, load_mw, load_mvar, shunt_mw, shunt_mvar, angle, v_max, v_min = row
        if number < 0 or not number.is_integer():
            raise InputError(f"{place}: {number:g} is not a bus number")
        name = str(int(number))
        if number in names:
            raise InputError(f"{place}: bus {name} appears twice")
        if kind not in (1, 2, _REFERENCE, _ISOLATED):
            raise InputError(f"{place}: BUS_TYPE is {kind:g}, and must be 1, 2, 3 or 4")
        names[number] = name
        if kind == _ISOLATED:
            isolated.append(f"{name} ({load_mw:g} MW)" if load_mw else name)
            continue
        if kind == _REFERENCE:
            angles[name] = angle
        node = network.nodes[name] = Node(load_mw + shunt_mw, 0.0, load_mvar - shunt_mvar)
        if v_min or v_max:
            node.v_min_pu, node.v_max_pu = v_min, v_max
    network.warn("isolated buses (type 4) are left out", isolated)
    if not angles:
        raise InputError(f"{case.label}: there is no reference bus; give one bus the type 3")
    return names, angles


def _bus(number: float, names: dict[float, str], place: str) -> str:
    if number not in names:
        raise InputError(f"{place}: bus {number:.15g} is not in the bus matrix")
    return names[number]


def _generators(
    case: _Case, network: Network, names: dict[float, str], angles: dict[str, float]
) -> None:
    supplies: dict[str, list[Reference]] = {bus: [] for bus in angles}
    for place, row in case.rows("gen", "GEN_BUS PG QG VG GEN_STATUS"):
        number, mw, mvar, voltage, status = row
        bus = _bus(number, names, place)
        if status <= 0 or bus not in network.nodes:
            continue
        if bus in angles:
            supplies[bus].append(Reference(bus, voltage, angles[bus], mw, mvar))
        else:
            network.nodes[bus].generation_mw += mw
            network.nodes[bus].load_mvar -= mvar
    for bus, found in supplies.items():
        network.references += found or [Reference(bus, 1.0, angles[bus], 0.0)]


def _branches(case: _Case, network: Network, names: dict[float, str], base_mva: float) -> None:
    scale = BASE_MVA / base_mva
    for place, row in case.rows("branch", "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"):
        start, end, r, x, b, rating, tap, shift, status = row
        start, end = _bus(start, names, place), _bus(end, names, place)
        if status not in (0, 1):
            raise InputError(f"{place}: BR_STATUS is {status:g}, and must be 0 or 1")
        if status and start in network.nodes and end in network.nodes:
            ratio = tap or 1.0
            r, x = r * scale, x * scale * ratio
            network.branches.append(
                Branch(place, start, end, r, x, rating or None, ratio, shift, b * base_mva)
            )


def _dc_lines(case: _Case, network: Network, names: dict[float, str]) -> None:
    fixed = []
    for place, row in case.rows("dcline", "F_BUS T_BUS BR_STATUS PF LOSS0 LOSS1"):
        start, end, status, sent_mw, fixed_loss_mw, loss_share = row
        start, end = _bus(start, names, place), _bus(end, names, place)
        if status > 0 and start in network.nodes and end in network.nodes:
            network.nodes[start].generation_mw -= sent_mw
            network.nodes[end].generation_mw += sent_mw * (1 - loss_share) - fixed_loss_mw
            fixed.append(f"{start}-{end} ({sent_mw:g} MW)")
    network.warn("each DC line becomes a fixed injection at its two ends", fixed)
