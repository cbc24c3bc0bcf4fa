"""The feeder of GitHub's Team-Nando/OE1-Ideal in OpenDSS alone: a judge of its customers' exports.

The limits and the customers' reactive power are those of the notebook OE1-Ideal.ipynb there.
"""

import math
import re
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MOST_KW, STEP_KW = 10.0, 0.5
LOWEST_V, HIGHEST_V, TRANSFORMER_KVA = 216.0, 253.0, 500.0
SOURCES, SOURCE_V = ("source", "source2", "source3"), 12701.706
TRANSFORMER = "transformer.hv_f0_lv28_tx"
_HEADS = [f"line.hv_f0_lv28_f{i}_l0" for i in range(3)]
_SECONDARY_A = TRANSFORMER_KVA / 0.433 / 3**0.5
_FUSE_KW, _PRECISION_KW = 14.0, 0.002


class Reading(NamedTuple):
    volts: np.ndarray
    """At each customer."""
    transformer: float
    """The mean of its phases' loadings."""
    heads: float
    lines: float

    def holds(self, slack_v: float = 0.0) -> bool:
        low, high = LOWEST_V - slack_v, HIGHEST_V + slack_v
        is_in_band = low <= self.volts.min() and self.volts.max() <= high
        return is_in_band and max(self.transformer, self.lines) <= 1


class Feeder:
    def __init__(self, data: Path, moving_angles: bool = True) -> None:
        """Without `moving_angles`, each phase of the source keeps the day's mean angle."""
        from dss import DSS

        self.active: list[str] = np.load(data / "active_cust_30-15.npy").tolist()
        self.source_pu = np.load(data / "tx_pri_voltages_day_30-15.npy") / SOURCE_V
        self.angles = np.load(data / "tx_pri_angles_day_30-15.npy")
        if not moving_angles:
            self.angles[:] = self.angles.mean(axis=1, keepdims=True)
        self.steps = range(self.angles.shape[1])
        self._engine: Any = DSS.NewContext()
        self._engine.AllowChangeDir = False
        self._master = data / "Master.txt"
        self._engine.Text.Command = f'redirect "{self._master}"'
        circuit = self._circuit = self._engine.ActiveCircuit
        self._shapes = {own.Name: (own.Pmult, own.Qmult) for own in circuit.LoadShapes}
        del self._shapes["default"]
        places = {own.Name: circuit.ActiveCktElement.BusNames[0] for own in circuit.Loads}
        self._customers, self.places = list(places.values()), [places[x] for x in self.active]
        self._ratings = np.array([own.NormAmps for own in circuit.Lines])
        self._commands = list(_without_shapes(self._master))
        self._step: int | None = None
        self._load(0)
        nodes, elements = circuit.AllNodeNames, circuit.PDElements
        self._nodes = [nodes.index(place) for place in self._customers]
        names = [name.lower() for name in elements.AllNames]
        sizes = elements.AllNumConductors * elements.AllNumTerminals
        firsts = dict(zip(names, np.cumsum(sizes) - sizes, strict=True))
        lines = [name for name in names if name.startswith("line.")]
        self._lines = np.array([firsts[name] + np.arange(6) for name in lines])
        self._heads = [lines.index(name) for name in _HEADS]
        self._secondary = firsts[TRANSFORMER] + np.arange(4, 7)
        rest, alone = self.at(0, 0.0), MOST_KW * np.eye(len(self.active))
        self._rises = np.array([self.at(0, kw).volts - rest.volts for kw in alone]) / MOST_KW
        """Active customers by all customers, in V for each kW."""

    def at(self, step: int, export_kw: np.ndarray | float) -> Reading:
        """Inverters remember where they stood, so it is loaded afresh once they have acted."""
        if step != self._step:
            self._load(step)
        loads = self._circuit.Loads
        for i, kw in enumerate(np.broadcast_to(export_kw, len(self.active)).tolist()):
            loads.Name, loads.kW, loads.kvar = f"export{i}", -kw, 0.0
        reading = self._solve()
        self._step = step if self._circuit.Solution.ControlIterations == 1 else None
        return reading

    def through_the_day(self) -> list[tuple[float, Reading]]:
        """The authors' method: all export the same, which falls until no limit is broken. As in
        their notebook, one circuit runs through the day, and each step also has such a search for
        import. So the inverters begin each power flow where the last has left them."""
        text, circuit, found = self._engine.Text, self._circuit, []

        def search(kw: float, kvars: list[float]) -> tuple[float, Reading]:
            for name, kvar in zip(self.active, kvars, strict=True):
                text.Command = f"edit load.{name} status=fixed kw={-kw} kvar={kvar}"
            if (reading := self._solve()).holds() or not kw:
                return kw, reading
            return search(kw - math.copysign(STEP_KW, kw), kvars)

        self._step = None
        text.Command = f'redirect "{self._master}"'
        text.Commands("set controlmode=static\nset mode=daily number=1 stepsize=5m")
        for step in self.steps:
            usual = [f"edit load.{name} status=variable kw=1 kvar=1" for name in self.active]
            text.Commands("\n".join([*usual, *self._source_at(step), "solve"]))
            kvars = []
            for circuit.Loads.Name in self.active:
                kvars.append(circuit.ActiveCktElement.Powers[1])
            found.append(search(MOST_KW, kvars))
            search(-_FUSE_KW, kvars)
        return found

    def _solve(self) -> Reading:
        circuit = self._circuit
        circuit.Solution.SolveSnap()
        assert circuit.Solution.Converged
        amps = abs(np.asarray(circuit.PDElements.AllCurrents).view(complex))
        lines = amps[self._lines].max(axis=1) / self._ratings
        transformer = amps[self._secondary].mean() / _SECONDARY_A
        volts = np.asarray(circuit.AllBusVmag)[self._nodes]
        return Reading(volts, transformer, lines[self._heads].max(), lines.max())

    def uses(self, step: int, limits_kw: np.ndarray, draws: int) -> Iterator[Reading]:
        """With all at their limits first. Then come each phase's customers at theirs or at zero,
        the corners that raise the most exposed customers' voltages, and random uses."""
        yield (full := self.at(step, limits_kw))
        phases = np.array([int(place[-1]) - 1 for place in self.places])
        corners = [np.array(own)[phases] for own in product((True, False), repeat=3)][1:-1]
        reach = full.volts + limits_kw @ np.maximum(-self._rises, 0.0)
        exposed = dict.fromkeys(tuple(self._rises[:, i] > 0) for i in np.argsort(-reach))
        corners += [np.array(own) for own in list(exposed)[:3]]
        rng = np.random.default_rng(step)
        shares = rng.random((draws, len(self.active)))
        # A use near the worst corner may leave the inverters a round short, and so be worse.
        shares[::2] = abs(corners[-3] - 0.2 * shares[::2] ** 4)
        yield from (self.at(step, limits_kw * own) for own in (*corners, *shares))

    def worst_corner(self, step: int, limits_kw: np.ndarray) -> Reading:
        """From the likeliest, it switches one customer at a time while the voltage rises."""
        reach = self.at(step, 0.0).volts + limits_kw @ np.maximum(self._rises, 0.0)
        corner = self._rises[:, reach.argmax()] > 0
        worst, has_risen = self.at(step, limits_kw * corner), True
        while has_risen:
            has_risen = False
            for switch in np.eye(corner.size, dtype=bool):
                other = self.at(step, limits_kw * (corner ^ switch))
                if other.volts.max() > worst.volts.max() + 1e-4:
                    corner, worst, has_risen = corner ^ switch, other, True
        return worst

    def _load(self, step: int) -> None:
        commands = []
        for command in self._commands:
            commands.append(command)
            for name, (p, q) in self._shapes.items() if "new circuit" in command else ():
                reactive = f" qmult=[{q[step]}]" if q.size == p.size > step else ""
                commands.append(f"new loadshape.{name} npts=1 mult=[{p[step]}]{reactive}")
        commands += self._source_at(step)
        for i, (name, place) in enumerate(zip(self.active, self.places, strict=True)):
            commands += [
                f"edit load.{name} kw=0 kvar=1",
                f"new load.export{i} bus1={place} phases=1 kv=0.23 kw=0 kvar=0 status=fixed "
                "vminpu=0.5 vmaxpu=1.5",
            ]
        commands += ["set mode=daily", "set controlmode=static tolerance=1e-7"]
        self._engine.Text.Commands("\n".join(commands))
        self._step = step

    def _source_at(self, step: int) -> Iterator[str]:
        for name, pu, angle in zip(SOURCES, self.source_pu, self.angles, strict=True):
            yield f"edit vsource.{name} pu={pu[step]} angle={angle[step]}"


def _without_shapes(path: Path) -> Iterator[str]:
    """Their 288 values take most of the time that the files need to load."""
    for line in path.read_text().splitlines():
        if named := re.match(r"redirect (\S+)", line, re.IGNORECASE):
            yield from _without_shapes(path.parent / named[1])
        elif not line.lower().startswith("new loadshape"):
            yield line.lower()


def greatest(holds: Callable[[float], bool], low: float, high: float) -> float:
    """By halving, from a `low` that holds."""
    if low >= high or holds(high):
        return high
    while high - low > _PRECISION_KW:
        low, high = (middle, high) if holds(middle := (low + high) / 2) else (low, middle)
    return low
