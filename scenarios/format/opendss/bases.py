"""The voltage bases of an OpenDSS script that sets none."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

# A transformer's rating lies up to this far from that of the loads that it feeds.
_SAME_LEVEL = 1.15
# The loads of a 400 V grid are rated 230 V, and not 230.9.
_NOMINAL_KV = {0.3984: 0.4, 0.2078: 0.208, 0.4157: 0.416, 0.4798: 0.48, 4.157: 4.16}


def voltage_bases(context: Any) -> list[float]:
    """Between phases, in kV. Each level has the rating of most of its loads, if it has any."""
    circuit = context.ActiveCircuit
    loads = Counter(kv for own in circuit.Loads for kv in _rated(circuit, 0, own.kV, own.IsDelta))
    supplies = [kv for own in circuit.Vsources for kv in _rated(circuit, 0, own.BasekV, False)]
    for own in circuit.Transformers:
        for winding in range(own.NumWindings):
            own.Wdg = winding + 1
            supplies += _rated(circuit, winding, own.kV, own.IsDelta, is_needed=True)
    levels: list[float] = []
    for kv in supplies:
        if not any(_are_near(kv, level) for level in levels):
            near = (own for own, _ in loads.most_common() if _are_near(kv, own))
            levels.append(next(near, kv))
    return sorted(set(levels), reverse=True)


def _rated(
    circuit: Any, terminal: int, kv: float, is_delta: bool, is_needed: bool = False
) -> Iterator[float]:
    """Of the active element. One between two phases may be on the two halves of one winding."""
    element = circuit.ActiveCktElement
    nodes = element.BusNames[terminal].split(".")[1:3]
    is_across = is_delta or (len(nodes) == 2 and {*nodes} <= {"1", "2", "3"})
    if element.NumPhases == 1 and not is_across:
        kv *= math.sqrt(3)
    if kv > 0 and (is_needed or element.NumPhases > 1 or not is_across):
        yield _NOMINAL_KV.get(rounded := float(f"{kv:.4g}"), rounded)


def _are_near(one: float, other: float) -> bool:
    return max(one, other) < _SAME_LEVEL * min(one, other)
