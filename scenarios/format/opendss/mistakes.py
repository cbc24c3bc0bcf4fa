"""Likely mistakes in an OpenDSS script, which the engine passes in silence."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from ....market.formulations.opendss.commands import Command
from ....market.formulations.opendss.layout import Layout
from ...tables.cells import quoted

_RATED = ("Loads", "Generators", "PVSystems", "Storages")
# The usual slips are by √3 or 1000, while capacitors and plants raise a voltage by far less.
_FAR = 1.3
_ADVICE = "look for a kW, a kV or a length that is far too large or small, or lighten the loads"


def missed(command: Command, context: Any) -> str:
    """Why the command that has just run has changed nothing. Nothing, if it has found its aim."""
    if command.verb in ("enable", "disable") and command.pairs:
        target = command.pairs[0][1]
    elif command.verb in ("edit", "batchedit"):
        target = command.target
    else:
        return ""
    kind, _, name = target.lower().partition(".")
    if not (name and context.NumCircuits):
        return ""
    if kind == "circuit":
        return f"{command.verb} does nothing to a circuit; name Vsource.source"
    if command.verb == "batchedit":
        with suppress(re.error):
            every = context.ActiveCircuit.ActiveClass
            if not (every.Count and any(re.search(name, own, re.I) for own in every.AllNames)):
                return f"nothing matches {target}, so this batchedit does nothing"
        return ""
    is_all = name == "*" and command.verb != "edit"
    if is_all or context.ActiveCircuit.ActiveDSSElement.Name.lower() == target.lower():
        return ""
    return f"there is no {target}, so this {command.verb} does nothing"


def oddities(context: Any, layout: Layout) -> list[str]:
    """Of the circuit in `context`, which has this layout."""
    phases = (name for name in layout.customers if name.endswith((".1", ".2", ".3")))
    found = []
    if dead := [name for name in phases if name not in layout.places]:
        cause = "so the loads and plants there have no power and no limit"
        found.append(f"no source feeds {quoted(dead[0])}{_more(dead)}, {cause}")
    if off := list(_off_their_bases(layout)):
        advice = "VoltageBases needs the kV of every level, between phases"
        found.append(f"with no load, {off[0]}{_more(off, ', like {} more')}; {advice}")
    if off := list(_off_their_ratings(context.ActiveCircuit, layout)):
        advice = "with a wrong kV, OpenDSS gives an element another power than its own"
        found.append(f"{off[0]}{_more(off, ', like {} more')}; {advice}")
    return found


def what_to_try(found: Sequence[str] = ()) -> str:
    """If there is no solution. `found` has the circuit's oddities."""
    return "; ".join((*found, f'{_ADVICE}, as with "Set LoadMult=0.5"'))


def _more(found: Sequence[str], words: str = " and {} more") -> str:
    return words.format(f"{len(found) - 1:,}") * bool(found[1:])


def _off_their_bases(layout: Layout) -> Iterator[str]:
    for bus, nodes in layout.places.items():
        # A base of 1 V stands for none.
        if "." not in bus and layout.base_v[nodes[0]] != 1:
            pu = min(abs(layout.idle[nodes]).tolist(), key=lambda own: abs(own - 1))
            if _is_far(pu):
                yield f"bus {quoted(bus)} is at {pu:.3g} p.u."


def _off_their_ratings(circuit: Any, layout: Layout) -> Iterator[str]:
    """A kV is that across an element of one phase, and otherwise that between phases."""
    kv = dict(zip(layout.nodes, (layout.idle * layout.base_v / 1e3).tolist(), strict=True))
    for kind in _RATED:
        for _ in getattr(circuit, kind):
            element = circuit.ActiveCktElement
            bus, *nodes = element.BusNames[0].lower().split(".")
            first, second = (f"{bus}.{node}" for node in [*(nodes or "1"), "0"][:2])
            if first not in layout.places or (second[-1] in "123" and second not in layout.places):
                continue
            is_single = element.NumPhases == 1
            found = abs(kv[first] - kv.get(second, 0) if is_single else math.sqrt(3) * kv[first])
            if _is_far((rated := float(element.Properties("kv").Val)) / (found or math.inf)):
                yield f"{element.Name.lower()} has kV={rated:g}, but lies at about {found:.2g} kV"


def _is_far(ratio: float) -> bool:
    return not 1 / _FAR < ratio < _FAR
