"""A script in the engine, solved with more injections.

Regulators and capacitors have dead bands, so a solution depends on where they stood before. Each
solve therefore begins where the script leaves them, and gives what OpenDSS would if loaded afresh.
"""

from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...grids.feeder import Shape
from ..nonlinear.flow import Phasors
from .commands import ScriptError, new_context, run, screened
from .layout import Layout, loose_nodes
from .sequences import Sequences
from .slopes import Admittances, Tangent

_OWN = "flexrelay"
_TOLERANCE, _FINE_TOLERANCE = 1e-6, 1e-10
# The engine's default. IEEE's feeder of 9500 nodes reaches no finer one.
_USUAL_TOLERANCE = 1e-4
_MOST_ITERATIONS = 300
_REMEMBERED_NODES = 200_000
_CONTROLS_OFF = -1
_ANCHOR_OHMS = 1e12
# A tap's step then changes only its own entries of the engine's matrix.
_KEEP_ORDERING = 2
# These outlast a Clear.
_DEFAULTS = "set defaultbasefrequency=60 earthmodel=deri"
# These remember more than the engine lets one put back, so the script must run again.
_WITH_MEMORY = (
    *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "upfccontrol"),
    *("espvlcontrol", "relay", "recloser", "fuse", "swtcontrol"),
)


class Conditions(NamedTuple):
    shapes: tuple[Shape, ...] = ()
    demand: float = 1.0
    source_pu: float | None = None


class Solution:
    def __init__(self, engine: "Engine", conditions: Conditions, mva: Phasors) -> None:
        """Of the engine as it stands. `mva` is injected at each node."""
        self.engine, self.conditions, self.mva = engine, conditions, mva
        circuit, layout = engine.context.ActiveCircuit, engine.layout
        self.volts = np.asarray(circuit.YNodeVarray).view(complex)
        amps = circuit.PDElements.AllCurrents if layout.elements else np.zeros(0)
        self.amps = np.asarray(amps).view(complex)
        self.drawn_mva = engine.drawn_mva
        self.losses_mw = float(circuit.Losses[0]) / 1e6
        self.settings = engine.settings()
        """Between two solutions that differ in these, the power flow has a jump."""
        self.unknowns: Phasors = np.r_[
            self.volts / layout.base_v, self.amps * layout.turns, self.drawn_mva
        ]
        """The nodes' voltages in p.u., the conductors' currents in amperes, and the MVA drawn."""

    def tangent(self) -> Tangent:
        return self.engine.tangent_at(self)


class Engine:
    def __init__(self, script: str, is_daily: bool) -> None:
        self.context, self._is_daily, self._commands = new_context(), is_daily, list[str]()
        for line in script.split("\n"):
            # The script may be another party's.
            command = screened(line, self.context)
            if command.text != line or command.names_a_file:
                raise ScriptError(f"a grid's script may only describe its circuit, unlike: {line}")
            run(self.context, line)
            self._commands.append(line)
        self._anchor(loose := loose_nodes(self.context))
        self.builds = 0
        """It rises whenever the engine may have built its matrix anew."""
        self._prepare()
        circuit = self.context.ActiveCircuit
        self._regulated = [(own.Transformer, own.TapWinding) for own in circuit.RegControls]
        self._switched = [own.Capacitor for own in circuit.CapControls]
        self._kinds = {name.partition(".")[0].lower() for name in circuit.AllElementNames}
        self._has_memory = any(own.IsReversible for own in circuit.RegControls)
        self._has_memory |= not self._kinds.isdisjoint(_WITH_MEMORY)
        self.has_controls = circuit.Solution.ControlMode != _CONTROLS_OFF and bool(
            self._regulated or self._switched or self._has_memory
        )
        self._start = self._taps(), self._steps()
        self._sources = {own.Name: own.pu for own in circuit.Vsources}
        self.source_pu = float(np.mean([*self._sources.values()] or [1.0]))
        self._load_mult = circuit.Solution.LoadMult
        # Its shapes are at their peaks, which need not have a solution.
        circuit.Solution.LoadMult = 0.0
        run(self.context, "_solvedirect")
        self.layout = Layout(self.context, loose)
        self.sequences = Sequences(self.layout)
        self.admittances = Admittances(self.context, self.layout, self._regulated)
        self._is_spoilt = True
        self._present: Solution | None = None
        self._known: OrderedDict[Hashable, Solution | None] = OrderedDict()
        self._tangents: OrderedDict[Solution, Tangent] = OrderedDict()

    def solve(self, conditions: Conditions, mva: Phasors) -> Solution | None:
        """None if the power flow or the controls do not settle."""
        nodes = mva.nonzero()[0]
        if (key := (conditions, nodes.tobytes(), mva[nodes].tobytes())) not in self._known:
            self._known[key] = self._solve(conditions, mva)
            if len(self._known) > max(_REMEMBERED_NODES // mva.size, 8):
                self._known.popitem(last=False)
        return self._known[key]

    def tangent_at(self, solution: Solution) -> Tangent:
        """With every control held where it is."""
        if solution not in self._tangents:
            self.stand_at(solution)
            self._tangents[solution] = self.admittances.tangent(solution.volts)
            if len(self._tangents) > max(_REMEMBERED_NODES // 2 // solution.mva.size, 4):
                self._tangents.popitem(last=False)
        return self._tangents[solution]

    def stand_at(self, solution: Solution) -> None:
        if self._present is not solution and self.settle(solution.conditions, solution.mva):
            self._present = solution

    @property
    def drawn_mva(self) -> complex:
        return -complex(*self.context.ActiveCircuit.TotalPower) / 1e3

    @property
    def injected(self) -> list[int]:
        """The nodes that have had an injection."""
        return list(self._injected)

    def settings(self) -> tuple[Hashable, ...]:
        rounds = self.context.ActiveCircuit.Solution.ControlIterations if self._has_memory else 0
        return self._taps(), self._steps(), rounds

    def _anchor(self, nodes: list[str]) -> None:
        """A node with only loads and plants would make the matrix singular whenever they rest."""
        for i, node in enumerate(nodes):
            line = f'new reactor.{_OWN}_{i} bus1="{node}" phases=1 r={_ANCHOR_OHMS} x=0'
            run(self.context, line)
            self._commands.append(line)

    def _prepare(self) -> None:
        solution = self.context.ActiveCircuit.Solution
        is_off = solution.ControlMode == _CONTROLS_OFF
        run(self.context, f"set mode={'daily' if self._is_daily else 'snapshot'}")
        run(self.context, f"set controlmode={'off' if is_off else 'static'}")
        run(self.context, f"new growthshape.{_OWN} npts=1 year=[1] mult=[1]")
        solution.MaxIterations = _MOST_ITERATIONS
        solution.MaxControlIterations = max(solution.MaxControlIterations, _MOST_ITERATIONS)
        self.context.YMatrix.SolverOptions = _KEEP_ORDERING
        self._injected: dict[int, complex] = {}
        self._conditions: Conditions | None = None
        self._has_acted = False

    def _solve(self, conditions: Conditions, mva: Phasors) -> Solution | None:
        self._present = Solution(self, conditions, mva) if self.settle(conditions, mva) else None
        return self._present

    def settle(self, conditions: Conditions, mva: Phasors) -> bool:
        """Solve it, but read nothing."""
        from dss import DSSException

        self._begin_again()
        self._set(conditions)
        self._inject(mva)
        solution, self._present, self._is_spoilt = self.context.ActiveCircuit.Solution, None, True
        with suppress(DSSException):
            if self._converges(solution):
                self._is_spoilt = not np.isfinite(self.context.ActiveCircuit.YNodeVarray).all()
        return not self._is_spoilt

    def _converges(self, solution: Any) -> bool:
        """Rounding may keep a stiff circuit from the fine tolerance, which does no harm."""
        for tolerance in (_FINE_TOLERANCE, _TOLERANCE, _USUAL_TOLERANCE)[self.has_controls :]:
            solution.Tolerance = tolerance
            solution.SolveSnap()
            if not solution.Converged:
                continue
            self._has_acted = solution.ControlIterations > 1
            if self.has_controls:
                solution.Tolerance = _FINE_TOLERANCE
                solution.SolveNoControl()
            return True
        return False

    def _begin_again(self) -> None:
        circuit = self.context.ActiveCircuit
        if self._is_spoilt or (self._has_acted and self._has_memory):
            for line in (_DEFAULTS, "clear", *self._commands):
                run(self.context, line)
            self._prepare()
        elif self._has_acted:
            transformers, capacitors = circuit.Transformers, circuit.Capacitors
            for (name, winding), tap in zip(self._regulated, self._start[0], strict=True):
                transformers.Name, transformers.Wdg, transformers.Tap = name, winding, tap
            for name, start, now in zip(self._switched, self._start[1], self._steps(), strict=True):
                if start != now:
                    capacitors.Name, element = name, circuit.ActiveCktElement
                    (element.Open if start[0] else element.Close)(1, 0)
                    capacitors.States = list(start[1])
        # A capacitor that has just opened would wait before it closes.
        circuit.Solution.Hour += bool(self._switched)

    def _taps(self) -> tuple[float, ...]:
        transformers, taps = self.context.ActiveCircuit.Transformers, []
        for transformers.Name, transformers.Wdg in self._regulated:
            taps.append(round(transformers.Tap, 12))
        return tuple(taps)

    def _steps(self) -> tuple[tuple[bool, tuple[int, ...]], ...]:
        """Of each switched capacitor: whether it is open, and which steps are in."""
        circuit, steps = self.context.ActiveCircuit, []
        for name in self._switched:
            circuit.Capacitors.Name = name
            states = tuple(circuit.Capacitors.States.tolist())
            steps.append((circuit.ActiveCktElement.IsOpen(1, 0), states))
        return tuple(steps)

    def _set(self, conditions: Conditions) -> None:
        if conditions == (before := self._conditions):
            return
        circuit, self._conditions = self.context.ActiveCircuit, conditions
        self.builds += 1
        circuit.Solution.LoadMult = conditions.demand * self._load_mult
        changed = () if before and before.shapes == conditions.shapes else conditions.shapes
        for name, value, reactive in ((own.name, own.value, own.reactive) for own in changed):
            kind, _, own = name.partition(".")
            if kind == "tshape" and own.isprintable() and not {*own} & {*" ,=\"'([{"}:
                run(self.context, f"edit {name} npts=1 interval=1 temp=[{value!r}]")
                continue
            shapes: Any = circuit.LoadShapes
            shapes.Name, shapes.Pmult = own, [value]
            if reactive is not None:
                shapes.Qmult = [reactive]
        if conditions.source_pu != (before and before.source_pu):
            for name, pu in self._sources.items():
                circuit.Vsources.Name, circuit.Vsources.pu = name, conditions.source_pu or pu

    def _inject(self, mva: Phasors) -> None:
        """As loads of constant power, which follow no shape and no growth."""
        loads, layout = self.context.ActiveCircuit.Loads, self.layout
        for node in sorted({*mva.nonzero()[0].tolist(), *self._injected}):
            if node not in self._injected:
                self.builds += 1
                run(
                    self.context,
                    f'new load.{_OWN}_{node} bus1="{layout.nodes[node]}" phases=1 '
                    f"kv={layout.base_v[node] / 1e3} kw=0 kvar=0 model=1 status=fixed "
                    f"growth={_OWN} vlowpu=0.01 vminpu=0.05 vmaxpu=10",
                )
            if self._injected.get(node) != (own := mva.item(node)):
                loads.Name, loads.kW, loads.kvar = (
                    f"{_OWN}_{node}",
                    -1e3 * own.real,
                    -1e3 * own.imag,
                )
                self._injected[node] = own


@lru_cache(maxsize=64)
def engine_of(script: str, is_daily: bool) -> Engine:
    return Engine(script, is_daily)
