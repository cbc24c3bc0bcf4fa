"""Candidates for a user who names none, from the limits that bind or break with nothing built."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...agents.reinforcing import built_with, titles_of
from ...market.formulations.catalogue import flow_of
from ...market.grids.limits import angle_across, line_names
from ...market.grids.names import line_called
from ...market.system import System
from ...scenarios.format.grids import GridSeries
from ..files.dataframes import read_frame
from ..results.binding import binding_limits
from ..results.result import Result
from ..results.wording import counted, listed
from .candidates import Candidate, Circuit, Grids, has_several, in_words

if TYPE_CHECKING:
    from networkx import Graph

_NEARLY_FULL = 0.9
_OF_THE_DROP = 0.5
_AT_A_BUS = " at bus "
_OF_VOLTAGES = ("the voltage at bus ", "the voltage unbalance at bus ")


class _Limit(NamedTuple):
    operator: str
    element: str
    outage: str
    is_broken: bool
    period: int = 1

    @property
    def name(self) -> str:
        return self.element + f" with {self.outage} out" * bool(self.outage)

    def __str__(self) -> str:
        return f"{self.name} {'is beyond its limit' if self.is_broken else 'binds'}"


_Choice = tuple[Sequence[int], str]
"""Lines that are built together, and why."""


def propose(
    base: Result, system: System, grids: Grids, top: int
) -> tuple[list[Candidate], list[str]]:
    """The candidates for so many limits, then all of them together, and notes on the choice."""
    limits, named = _limits(base), has_several(grids)
    owners = {name: _Owner(name, own, system, base, limits) for name, own in grids.items()}
    found: dict[frozenset[object], Candidate] = {}
    every: dict[object, Circuit] = {}
    taken, beyond, untried = 0, list[str](), list[str]()
    for limit in limits:
        if taken == top:
            untried.append(limit.name)
            continue
        owner, before = owners[limit.operator], len(found)
        if not (choices := list(owner.choices(limit))):
            beyond.append(limit.name)
        for lines, why in choices:
            circuits = {owner.route(i): owner.circuit(i) for i in lines}
            own = tuple(circuits.values())
            name = listed(in_words(own[:1], named) + in_words(own[1:], False), most=2)
            found.setdefault(frozenset(circuits), Candidate(name, own, why=why))
            every |= {route: own for route, own in circuits.items() if route not in every}
        taken += len(found) > before
    if found:
        why = "limits that bind together may hide each other's worth"
        name = "both lines" if len(every) == 2 else f"all {len(every):,} lines"
        together = Candidate(name, tuple(every.values()), why=why)
        found.setdefault(frozenset(every), together)
    notes = [f"No circuit widens {listed(beyond, 3)}."] if beyond else []
    if untried:
        more = counted(len(untried), "further limit")
        notes.append(f"No candidate was picked for {more}; a larger --top tries more.")
    if base.status == "infeasible":
        notes.append(
            "The limits of an infeasible run are those of one period, and more may follow."
        )
    return _told_apart(found.values()), notes


def _told_apart(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Long lists of lines may begin alike."""
    named: dict[str, Candidate] = {}
    for own in candidates:
        name = f"{own.name} ({len(named) + 1})" if own.name in named else own.name
        named[name] = Candidate(name, own.circuits, why=own.why)
    return list(named.values())


def _limits(base: Result) -> list[_Limit]:
    """Those that are broken, worst first, and then those that bind, most valuable first."""
    summary = base._summary
    broken = sorted(
        (*summary.unmendable, *summary.violations),
        key=lambda own: -own.excess / (abs(own.limit) or 1.0),
    )
    limits = [
        _Limit(own.operator, own.element, own.outage or "", True, own.period) for own in broken
    ]
    for row in binding_limits(base.folder, summary).to_dict("records"):
        outage = row["outage"] if isinstance(row["outage"], str) else ""
        limits.append(_Limit(row["operator"], row["element"], outage, False))
    first: dict[tuple[object, ...], _Limit] = {}
    return [own for own in limits if first.setdefault(own[:3], own) is own]


class _Owner:
    """One operator's lines, and how they fared with nothing built."""

    def __init__(
        self, name: str, grids: GridSeries, system: System, base: Result, limits: Sequence[_Limit]
    ) -> None:
        self._name, self._grid, self._folder = name, grids.base, base.folder / name
        self._grids = grids
        self._titles, self._tables = titles_of(grids), dict[str, Any]()
        # An operator that clears another's grid knows its lines only by their ends.
        labels = [*enumerate(line_names(grids.base))]
        labels += [(i, line_called(title)) for i, title in enumerate(self._titles)]
        self._lines = {
            form: i for i, x in labels for form in (x, angle_across(x), f"{x} (reactive)")
        }
        self._at_a_limit = {self._lines.get(x.element) for x in limits if x.operator == name}
        held = [bus.name for bus in grids.base.buses if bus.v_set_pu or bus.mvar_range]
        self._sources = [at.dso_bus for at in system.interfaces_of(name)] or held

    def circuit(self, line: int) -> Circuit:
        return Circuit(self._name, self._titles[line])

    def route(self, line: int) -> object:
        """The same for the circuits of a double line, and for the windings of a transformer."""
        return self._name, frozenset(x for i in built_with(self._grid, line) for x in self._ends(i))

    def choices(self, limit: _Limit) -> Iterator[_Choice]:
        if limit.element.startswith(_OF_VOLTAGES):
            yield from self._for_a_voltage(limit)
        elif (line := self._lines.get(limit.element)) is not None:
            yield [line], str(limit)
            if (lost := self._lines.get(limit.outage)) is not None:
                yield [lost], str(limit)
            yield self._corridor(line), f"{limit}, and the lines next to it are nearly full"

    def _ends(self, line: int) -> tuple[str, str]:
        return self._grid.lines[line].from_bus, self._grid.lines[line].to_bus

    def _corridor(self, line: int) -> list[int]:
        """With the nearly full lines that adjoin it, which would bind as soon as it did not."""
        import networkx as nx

        graph = nx.Graph(map(self._ends, (line, *self._nearly_full)))
        buses = nx.node_connected_component(graph, self._ends(line)[0])
        others = (i for i in self._nearly_full if self._ends(i)[0] in buses)
        return [line, *(i for i in others if self.route(i) != self.route(line))]

    @cached_property
    def _nearly_full(self) -> list[int]:
        flows, after = self._table("flows"), self._table("outage_flows")
        ends, full = set[tuple[str, str]](), set(self._at_a_limit)
        for unit in (unit for unit in ("mw", "mvar", "mva") if f"flow_{unit}" in flows):
            rows = flows[flows[f"flow_{unit}"].abs() >= _NEARLY_FULL * flows[f"limit_{unit}"]]
            ends |= set(zip(rows["from_bus"], rows["to_bus"], strict=True))
        if "line" in after:
            rows = after[after["flow_mw"].abs() >= _NEARLY_FULL * after["limit_mw"]]
            full |= set(map(self._lines.get, rows["line"]))
        return [i for i in range(len(self._titles)) if i in full or self._ends(i) in ends]

    def _for_a_voltage(self, limit: _Limit) -> Iterator[_Choice]:
        """The line with most of the change on the way from a substation, and those with half."""
        import networkx as nx

        place = limit.element.partition(_AT_A_BUS)[2]
        bus = place.partition(".")[0] if self._grid.physics.phases else place
        if not (sources := {own for own in self._sources if own != bus}) or bus not in self._graph:
            return
        path: Any = nx.multi_source_dijkstra(self._graph, sources, bus)[1]
        if self._grid.physics.phases:
            drops = self._phase_drops(place, path, limit.period)
        else:
            drops = self._drops(bus, path)
        lines = sorted((i for i in drops if drops[i] > 0), key=lambda i: -drops[i])
        if not lines:
            return
        yield lines[:1], f"{limit}, and of the lines on its path this one moves it most"
        left, most = _OF_THE_DROP * sum(drops[i] for i in lines), []
        while left > 0:
            left -= drops[line := lines[len(most)]]
            most.append(line)
        yield most, f"{limit}, and these lines make half of the change along its path"

    def _drops(self, bus: str, path: Sequence[str]) -> dict[int, float]:
        """By line, how far it moves that voltage to its limit, in the period that is nearest.

        Where no market has cleared there are no flows, and the impedances decide.
        """
        steps = {self._graph.edges[step]["line"]: step for step in pairwise(path)}
        voltages, flows = self._table("voltages"), self._table("flows")
        if "bus" not in voltages or "flow_mvar" not in flows:
            return {i: self._graph.edges[step]["weight"] for i, step in steps.items()}
        own = voltages[voltages["bus"] == bus]
        above, below = own["v_max_pu"] - own["v_pu"], own["v_pu"] - own["v_min_pu"]
        is_low = below.min() < above.min()
        period = own["period"][(below if is_low else above).idxmin()]
        now, drops = flows[flows["period"] == period], {}
        for i, (start, _) in steps.items():
            line, row = self._grid.lines[i], now.iloc[i]
            along = line.r_pu * row["flow_mw"] + line.x_pu * row["flow_mvar"]
            drops[i] = along if (start == line.from_bus) == is_low else -along
        return drops

    def _phase_drops(self, place: str, path: Sequence[str], period: int) -> dict[int, float]:
        """The same for a phase, or for how far the phases of a bus lie apart.

        Where no market has cleared, the grid's own power flow in that period decides.
        """
        table = self._table("phase_voltages")
        if len(table):
            own = table[table["bus"].str.startswith(f"{place}.") | (table["bus"] == place)]
            spread = own.groupby("period")["v_pu"].transform(lambda v_pu: v_pu.max() - v_pu.min())
            strain = np.fmax(own["v_min_pu"] - own["v_pu"], own["v_pu"] - own["v_max_pu"])
            worst = (strain.fillna(-1) if "." in place else spread).idxmax()
            now = table[table["period"] == own["period"][worst]]
            v_pu = dict(zip(now["bus"], now["v_pu"], strict=True))
        else:
            flow = flow_of(self._grids.at(period))
            v_pu = {x.name: v for x, v in zip(flow.grid.buses, flow.voltages_pu, strict=True)}
        band, phase = next(x for x in self._grid.buses if x.name == place), place.partition(".")[2]

        def level(bus: str) -> float:
            every = [v_pu[own] for number in "123" if (own := f"{bus}.{number}") in v_pu]
            if not phase:
                return max(every) - min(every)
            is_low = v_pu[place] < (band.v_min_pu + band.v_max_pu) / 2
            # A transformer may feed a phase from another.
            return v_pu.get(f"{bus}.{phase}", sum(every) / len(every)) * (-1 if is_low else 1)

        return {self._graph.edges[a, b]["line"]: level(b) - level(a) for a, b in pairwise(path)}

    @cached_property
    def _graph(self) -> "Graph":
        import networkx as nx

        graph = nx.Graph()
        weights = [abs(complex(line.r_pu, line.x_pu)) for line in self._grid.lines]
        # Of parallel circuits the strongest comes last, and stays.
        for i in sorted(range(len(weights)), key=lambda i: (-weights[i], -i)):
            graph.add_edge(*self._ends(i), weight=weights[i], line=i)
        return graph

    def _table(self, name: str) -> Any:
        """With no columns if the operator has none."""
        if name not in self._tables:
            path = self._folder / f"{name}.csv"
            self._tables[name] = read_frame(path) if path.exists() else {}
        return self._tables[name]
