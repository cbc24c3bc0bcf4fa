"""Which of a script's plants, stores and loads can be assets, and what then stays in its place.

An asset injects active power alone, equally on its phases and against ground, whatever the voltage.
"""

import math
import re
from zlib import crc32

import numpy as np

from ....market.formulations.opendss.commands import quoted
from ...format.opendss.script import Script
from ...format.profiles import PROFILES_FILE
from .circuit import Changes
from .days import enabled
from .readings import Powers, Readings

PLANTS = ("pvsystem", "generator", "storage")
# Each with its list's name, and the classes that it steers. An empty list stands for all.
_CONTROLS = {
    "invcontrol": ("derlist", ("pvsystem", "storage")),
    "expcontrol": ("pvsystemlist", ("pvsystem",)),
    "gendispatcher": ("genlist", ("generator",)),
    "storagecontroller": ("elementlist", ("storage",)),
    "espvlcontrol": ("", PLANTS),
}
_OF_CONSTANT_POWER = {"pvsystem": ("1",), "storage": ("1",), "generator": ("1", "4", "7")}
_EQUAL, _LEAST_MVA = 1e-5, 1e-10
_NEARLY_EQUAL = 0.02
BETWEEN_PHASES = "lie between phases, and would give another power flow against ground"
UNEQUAL = "give unequal power on their phases"
_ANY_VOLTAGE = "vminpu=0.01 vmaxpu=100"


def place_of(script: Script, name: str, readings: Readings) -> str:
    """`BUS` or `BUS.PHASE`, if that has the very nodes of the element."""
    bus, layout = bus_of(script, name), readings.layout
    wanted = sorted(f"{bus}.{node}" for node in readings.nodes[name] if node)
    for place in (*wanted[:1], bus):
        if wanted and sorted(layout.nodes[i] for i in layout.places.get(place, ())) == wanted:
            return place
    return ""


def bus_of(script: Script, name: str) -> str:
    return script.value(name, "bus1").partition(".")[0].lower()


def is_cut_off(script: Script, name: str, readings: Readings) -> bool:
    """On any of its phases."""
    bus = bus_of(script, name)
    own = {bus, *(f"{bus}.{node}" for node in readings.nodes[name] if node in (1, 2, 3))}
    return not own <= readings.layout.places.keys()


def is_grounded(script: Script, name: str, readings: Readings) -> bool:
    """Whether each of its phases is against ground."""
    nodes = readings.nodes[name]
    return sum(map(bool, nodes)) == int(script.value(name, "phases")) == len(nodes) - 1


def steered(script: Script, plants: list[str]) -> dict[str, str]:
    """The class of the control that each of them is under, if any."""
    found = {}
    for control in enabled(script, *_CONTROLS):
        key, kinds = _CONTROLS[own := control.partition(".")[0]]
        listed = {x.strip() for x in script.value(control, key).lower().split(",")} if key else {""}
        for name in plants:
            kind, _, bare = name.partition(".")
            if kind in kinds and not listed.isdisjoint(("", name, bare)):
                found.setdefault(name, own)
    return found


def hindrance(script: Script, name: str, readings: Readings, control: str | None) -> str:
    """Why it cannot be an asset, as words about several. Nothing, if it can."""
    kind, mva = name.partition(".")[0], readings.injected_mva[name]
    if control:
        return f"are under a control of the class {control}"
    if (model := script.value(name, "model")) not in _OF_CONSTANT_POWER[kind]:
        is_held = (kind, model) == ("generator", "3")
        return "hold a voltage" if is_held else "have a model whose power follows the voltage"
    if kind != "generator" and script.value(name, "controlmode").lower() == "gfm":
        return "hold a voltage"
    if not place_of(script, name, readings):
        if is_cut_off(script, name, readings):
            return "are cut off from the source"
        return "lie on a neutral wire, or on two phases of three"
    phases = mva[:, np.flatnonzero(readings.nodes[name])]
    gap = (abs(phases - phases[:, :1]).max() - _LEAST_MVA) / (abs(phases).max() or 1)
    if not is_grounded(script, name, readings):
        if gap > _NEARLY_EQUAL:
            return BETWEEN_PHASES
    elif gap > _EQUAL:
        return UNEQUAL
    mw = mva.sum(axis=1).real
    if kind != "storage" and not (mw.min() > -_LEAST_MVA and mw.max() > 10 * _LEAST_MVA):
        return "give no power, or also draw some"
    return ""


def at_constant_power(name: str) -> str:
    """Beyond its Vminpu and Vmaxpu, the engine would make it an impedance."""
    return f"Edit {quoted(name)} {_ANY_VOLTAGE}"


def differs(name: str, one: Readings, other: Readings) -> bool:
    mva, others = one.injected_mva[name], other.injected_mva[name]
    return abs(mva - others).max() > _EQUAL * abs(mva).max() + 10 * _LEAST_MVA


def rating_mw(script: Script, name: str) -> float:
    if name.startswith("generator."):
        return float(script.value(name, "kw")) / 1e3
    pmpp, share, kva = (float(script.value(name, key)) for key in ("pmpp", "%pmpp", "kva"))
    return min(pmpp * share / 100, kva) / 1e3


def reactive_range(script: Script, name: str, most_mw: float, mvar: float) -> dict[str, float]:
    """An asset's column for what its rating leaves at full output, beside the `mvar` in use."""
    if is_machine := name.startswith("generator."):
        kvar = min(float(script.value(name, "maxkvar")), -float(script.value(name, "minkvar")))
    elif any(float(script.value(name, key)) > 0 for key in ("%pminnovars", "%pminkvarmax")):
        return {}
    else:
        kvar = min(float(script.value(name, key)) for key in ("kvarmax", "kvarmaxabs"))
    mva = float(script.value(name, "kva")) / 1e3
    room = min(math.sqrt(max(mva**2 - most_mw**2, 0.0)), kvar / 1e3) - mvar
    if room < 1e-3 * mva:
        return {}
    if is_machine or script.value(name, "varfollowinverter").lower() == "yes":
        return {"reactive_share": round(room / most_mw, 6)}
    return {"capacity_mvar": round(room, 9)}


def replacement(script: Script, name: str, mva: Powers, why: str) -> Changes:
    """It takes an element out, and injects `mva` as that was connected."""
    changes = Changes([f"Edit {quoted(name)} enabled=no  ! {why}"])
    if abs(mva).max() < 10 * _LEAST_MVA:
        return changes
    kva = (1e3 * mva / (script.context.ActiveCircuit.Solution.GenMult or 1)).round(7)
    own = stand_in_for(name).partition(".")[2]
    wiring = " ".join(
        f"{key}={quoted(script.value(name, key))}" for key in ("phases", "bus1", "conn", "kv")
    )
    # The engine divides by a generator's kW.
    power = f"kw={kva[0].real or 1e-12:.10g} kvar={kva[0].imag + 0.0:.10g}"
    if abs(kva - kva[0]).max() > 1e-6:
        power = f"kw=1 kvar=1 daily={own}"
        changes.profiles |= {own: kva.real, f"{own}.qmult": kva.imag}
        changes.lines.append(
            f"New Loadshape.{own} npts=1 mult=[1] qmult=[1]  ! {PROFILES_FILE} has its kW and kvar."
        )
    changes.lines.append(
        f"New Generator.{own} {wiring} {power} {_ANY_VOLTAGE}  ! What no asset holds of it."
    )
    return changes


def stand_in_for(name: str) -> str:
    """A digest tells apart the names that differ only in signs."""
    kind, _, own = name.partition(".")
    plain = re.sub(r"[^a-z0-9_]", "_", own)
    return f"generator.rest_of_{kind}_{plain}" + f"_{crc32(own.encode()):x}" * (plain != own)
