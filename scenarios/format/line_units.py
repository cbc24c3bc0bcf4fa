"""Lines and transformers in pandapower's ohms, amperes and percent, put into per unit."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ...market.system import Participant
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.table import Column, Row

_PER_KM = {"r_ohm_per_km": "r_pu", "x_ohm_per_km": "x_pu", "c_nf_per_km": "b_pu"}
_OF_A_LINE = ("length_km", *_PER_KM, "f_hz", "max_i_ka")
_OF_A_TRANSFORMER = ("sn_mva", "vk_percent", "vkr_percent")
_REPLACED = _PER_KM | {"max_i_ka": "limit_mva", "vk_percent": "x_pu", "vkr_percent": "r_pu"}
_NEEDS = {
    **dict.fromkeys(_PER_KM, "length_km"),
    **{"f_hz": "c_nf_per_km", "vk_percent": "sn_mva", "vkr_percent": "vk_percent"},
}
UNIT_COLUMNS = tuple(Column(name, "non-negative") for name in (*_OF_A_LINE, *_OF_A_TRANSFORMER))
REACTANCES = ("x_ohm_per_km", "vk_percent")
_USUAL_HZ = 50.0
# No conductor carries more, so such a figure is in amperes.
_MOST_KA = 20.0


def in_per_unit(row: Row, buses: Mapping[str, Row], agent: Participant, faults: Faults) -> Row:
    """The row of `lines.csv` with none of these columns left."""
    given = {c.name: row.cells.pop(c.name) for c in UNIT_COLUMNS if c.name in row.cells}
    if row.sound and {"x_pu", *REACTANCES}.isdisjoint((*row.cells, *given)):
        faults.add(row.place, f"x_pu is empty, and so are {' and '.join(REACTANCES)}")
        return replace(row, sound=False)
    if not (given and row.sound):
        return row
    ends = [buses.get(row.cells[end]) for end in ("from_bus", "to_bus")]
    # What is wrong with either bus is told elsewhere.
    known = [bus for bus in ends if bus and bus.sound]
    causes = list(_causes(given, row.cells, known, agent))
    for cause in causes:
        faults.add(row.place, cause)
    if causes or len(known) < len(ends):
        return replace(row, sound=False)
    if "sn_mva" in given:
        row.cells.update(_transformer(given, agent.base_mva))
        if not any(name.startswith("limit_m") for name in row.cells):
            row.cells["limit_mva"] = given["sn_mva"]
    else:
        row.cells.update(_line(given, known[0].cells["vn_kv"], agent.base_mva))
    return row


def _line(given: Mapping[str, float], kv: float, base_mva: float) -> dict[str, float]:
    ohms = kv**2 / base_mva
    siemens = 2 * math.pi * given.get("f_hz", _USUAL_HZ) * 1e-9
    factors = {"r_pu": 1 / ohms, "x_pu": 1 / ohms, "b_pu": siemens * ohms}
    found = {
        own: given[name] * given["length_km"] * factors[own]
        for name, own in _PER_KM.items()
        if name in given
    }
    if "max_i_ka" in given:
        found["limit_mva"] = math.sqrt(3) * kv * given["max_i_ka"]
    return found


def _transformer(given: Mapping[str, float], base_mva: float) -> dict[str, float]:
    if "vk_percent" not in given:
        return {}
    per_percent = base_mva / given["sn_mva"] / 100
    z, r = given["vk_percent"] * per_percent, given.get("vkr_percent", 0.0) * per_percent
    return {"x_pu": math.sqrt(z * z - r * r)} | ({"r_pu": r} if "vkr_percent" in given else {})


def _causes(
    given: Mapping[str, float], cells: Mapping[str, Any], ends: list[Row], agent: Participant
) -> Iterator[str]:
    of_line, of_transformer = (
        [n for n in own if n in given] for own in (_OF_A_LINE, _OF_A_TRANSFORMER)
    )
    if of_line and of_transformer:
        yield f"{of_line[0]} is a line's, and {of_transformer[0]} a transformer's; give each a row"
        return
    for name, value in given.items():
        if (own := _REPLACED.get(name)) in cells:
            yield f"{name} and {own} say the same; leave one empty"
        if name in _NEEDS and _NEEDS[name] not in given:
            yield f"{name} needs {_NEEDS[name]}"
        if not value and name in ("length_km", "f_hz", "sn_mva"):
            yield f"{name} must be above 0"
    if "length_km" in given and given.keys().isdisjoint(_PER_KM):
        yield "length_km multiplies only the columns per km, and this row has none"
    if given.get("vkr_percent", 0) > given.get("vk_percent", math.inf):
        yield "vkr_percent is a part of vk_percent, and cannot be above it"
    if given.get("max_i_ka", 0) > _MOST_KA:
        yield f"max_i_ka {given['max_i_ka']:g} looks like amperes; write 0.36 for 360 A"
    if "max_i_ka" in given and agent.ratings == "power":
        yield 'max_i_ka limits a current, but this operator has ratings = "power"; use limit_mva'
    for bus in (bus for bus in ends if of_line and not bus.cells.get("vn_kv")):
        yield f"{of_line[0]} needs the vn_kv of bus {quoted(bus.cells['bus'])}, in {bus.place}"
    levels = list(dict.fromkeys(filter(None, (bus.cells.get("vn_kv") for bus in ends))))
    if of_line and levels[1:]:
        yield (
            f"a line cannot join {levels[0]:g} kV to {levels[1]:g} kV; "
            "a transformer has sn_mva and vk_percent"
        )
