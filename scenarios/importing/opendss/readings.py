"""What a script's elements inject in each period, as the engine solves it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....market.formulations.opendss.commands import ScriptError, run
from ....market.formulations.opendss.engine import Conditions, Engine
from ....market.formulations.opendss.layout import Layout
from ....market.periods import Periods
from ...format.opendss.mistakes import oddities, what_to_try
from ...format.opendss.profiles import Shapes, scan_shapes
from ...format.opendss.script import Script
from ...tables.faults import Faults
from ..network import Series

Powers = NDArray[np.complex128]
DEFAULT_AMPS = 400
# The command Solve refuses a NormVminpu below this limit, which counts for nothing else here.
ANY_BAND = "EmergVminpu=-1"
_SAME, _SAME_PU, _LEAST_MW = 2e-5, 1e-4, 1e-7


@dataclass(frozen=True)
class Readings:
    """Each has a row for each period."""

    layout: Layout
    drawn_mva: Powers
    losses_mw: Series
    injected_mva: dict[str, Powers]
    """By element, with a column for each of its conductors."""
    nodes: dict[str, list[int]]
    """By element, that of each conductor. The ground is 0."""
    voltages_pu: dict[str, Series]
    """By bus, with a column for each phase."""
    most_amps: Series
    """Of each conductor, in any period."""

    @property
    def over_the_default(self) -> list[str]:
        """The lines that are beyond a rating which is likely to be the engine's own."""
        return [
            own.element
            for own in self.layout.branches
            if own.element.startswith("line.")
            and math.isclose(own.rating_mva or 0.0, DEFAULT_AMPS * own.mva_per_amp)
            and self.most_amps[own.watched].max() > DEFAULT_AMPS
        ]

    def agree_with(self, other: "Readings", size_mw: Series) -> bool:
        room = _SAME * (abs(self.drawn_mva) + size_mw) + _LEAST_MW
        gaps = abs(self.drawn_mva - other.drawn_mva), abs(self.losses_mw - other.losses_mw)
        return all((gap <= room).all() for gap in gaps)

    def moved_from(self, other: "Readings") -> set[str]:
        """The buses that have another voltage there."""
        pairs = ((bus, own, other.voltages_pu[bus]) for bus, own in self.voltages_pu.items())
        return {bus for bus, a, b in pairs if a.shape != b.shape or (abs(a - b) > _SAME_PU).any()}


def read(
    script: Script,
    periods: Periods,
    elements: Mapping[str, str],
    buses: Sequence[str] = (),
    added_mw: Mapping[str, Series] | None = None,
    profiles: Mapping[str, Series] | None = None,
) -> Readings:
    """`elements` has what to read under each name. `added_mw` is injected at these places, as a
    run does with an asset's schedule. `profiles` replace the shapes of their names."""
    shapes, stated = stated_shapes(script, periods) if len(periods.all) > 1 else (Shapes(), {})
    stated |= {name: own.tolist() for name, own in (profiles or {}).items()}
    engine = Engine("\n".join(script.commands), bool(stated))
    circuit, layout, rows = engine.context.ActiveCircuit, engine.layout, []
    # The engine remembers a solution too, and would then not stand at it.
    known: dict[tuple[Conditions, bytes], tuple[Any, ...]] = {}
    amps = np.zeros(layout.turns.size)
    phases = [sorted(layout.places.get(bus, ()), key=layout.nodes.__getitem__) for bus in buses]
    watched = np.array([i for own in phases for i in own], np.intp)
    for period in periods.all:
        mva = np.zeros(len(layout.nodes), complex)
        for place, mw in (added_mw or {}).items():
            mva[layout.places[place]] += mw[period - 1] / len(layout.places[place])
        conditions = Conditions(shapes.at(stated, period))
        if (key := (conditions, mva.tobytes())) not in known:
            if not (solution := engine.solve(conditions, mva)):
                raise _no_solution(script, engine, f" in period {period}" * bool(stated))
            amps = np.maximum(amps, abs(solution.amps))
            powers = (injected_mva(circuit, name) for name in elements.values())
            sizes = abs(solution.unknowns[watched])
            known[key] = (solution.drawn_mva, solution.losses_mw, sizes, *powers)
        rows.append(known[key])
    drawn, losses, sizes, *powers = map(np.array, zip(*rows, strict=True))
    nodes = {key: _activated(circuit, own).NodeOrder.tolist() for key, own in elements.items()}
    by_bus = np.hsplit(sizes, np.cumsum([len(own) for own in phases], dtype=np.intp))
    injected = dict(zip(elements, powers, strict=True))
    return Readings(
        layout, drawn, losses, injected, nodes, dict(zip(buses, by_bus, strict=False)), amps
    )


def oddities_of(script: Script) -> list[str]:
    return oddities(script.context, Engine("\n".join(script.commands), False).layout)


def stated_shapes(script: Script, periods: Periods) -> tuple[Shapes, dict[str, Sequence[float]]]:
    """As a run reads them where no table says more."""
    with TemporaryDirectory() as empty:
        shapes, profiles, _ = scan_shapes(script, Path(empty), periods, Faults(), checked=False)
    return shapes, dict(profiles)


def injected_mva(circuit: Any, name: str) -> Powers:
    """Through each conductor."""
    return (np.asarray(_activated(circuit, name).Powers) / -1e3).view(np.complex128)


def _activated(circuit: Any, name: str) -> Any:
    circuit.SetActiveElement(name)
    return circuit.ActiveCktElement


def _no_solution(script: Script, engine: Engine, when: str) -> ScriptError:
    """In the engine's words. It complains of controls, but only reports on a power flow."""
    script.place = script.unsettled if script.unsettled and not when else script.place
    advice = what_to_try(oddities(script.context, engine.layout))
    try:
        run(engine.context, f"solve number=1 {ANY_BAND}")
    except ScriptError as error:
        return ScriptError(f"there is no solution{when}; {error}; {advice}")
    status = run(engine.context, "summary").splitlines()[0].strip()
    count = engine.context.ActiveCircuit.Solution.MaxIterations
    return ScriptError(
        f"the power flow does not converge{when} in {count} iterations; OpenDSS says: {status}; "
        f"{advice}"
    )
