"""The operators' grids in each period, before and after the market, from their private folders."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pandas import DataFrame, Index, MultiIndex

from ...market.formulations.ac.bounds import RATING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from ...market.grids.limits import SAFETY_TOLERANCE, Violation, angle_across
from ...market.grids.names import line_called
from .drawing import BLUE, GREY, INK, SKY, VERMILION
from .layout import Layout, lay_out
from .run_data import RunData
from .tables import read_rows

BANDS: dict[str, dict[str, Any]] = {
    "no limit": {"color": GREY, "linewidth": 1.0, "linestyle": ":"},
    "under 50 %": {"color": "#b9d9ee", "linewidth": 1.6},
    "50 to 80 %": {"color": SKY, "linewidth": 2.2},
    "80 to 100 %": {"color": BLUE, "linewidth": 2.8},
    "at its limit": {"color": INK, "linewidth": 3.4},
    "overloaded": {"color": VERMILION, "linewidth": 4.0},
}
AT_ITS_LIMIT, OVERLOADED = 4, 5
_DRAWN = ("active", "reactive", "apparent", "voltage")
_OF_LINES = ("flow_mw", "flow_mvar", "limit_mw", "limit_mvar", "limit_mva", "fullest_phase")
_OF_BUSES = ("v_pu", "v_min_pu", "v_max_pu")
PHASES = {phase: f"v{phase}_pu" for phase in "123"}

State = dict[str, np.ndarray]
"""Each has a row for each period, a column for each line or bus, and NaN for what is not known.
Beside the tables' own columns there are `loading`, `band` (among `BANDS`), `bad_voltage`, and the
voltage of each of the `PHASES`."""


@dataclass(frozen=True)
class Substation:
    """As one of its two operators sees it."""

    bus: int
    other: str
    element: str
    """What a violation calls it."""
    after_mw: np.ndarray
    before_mw: np.ndarray
    """Both flow into this grid."""


@dataclass(frozen=True)
class Mark:
    """A broken limit that no colour of a line or a bus shows."""

    violation: Violation
    side: Literal["before", "after", "unmendable"]
    place: tuple[str, int] | None
    """`line`, `bus` or `substation`, and its number."""

    @property
    def is_repaired(self) -> bool:
        """A Layer 3 repair that the verdict leaves out has mended it in the operator's tables."""
        found = self.violation
        return bool(self.side == "after" and self.place and is_drawn(found) and not found.outage)


class GridStates:
    """One operator's."""

    def __init__(self, grids: "RunGrids", operator: str, flows: DataFrame) -> None:
        """`flows` has each line at least once."""
        self.operator, self.periods = operator, grids.periods
        self._grids, self._run = grids, grids.run
        self.is_ac = operator in self._run.summary.ac_grids
        first = flows.loc[flows["period"] == flows["period"].iloc[0]]
        self._lines = _line_keys(first)
        self._labels = [f"{a}-{b}" + f" (circuit {n + 1})" * (n > 0) for a, b, n in self._lines]
        names = list(first["name"]) if "name" in first else self._labels
        self.lines: list[str] = [x or label for x, label in zip(names, self._labels, strict=True)]
        self.ends: list[tuple[str, str]] = [(a, b) for a, b, _ in self._lines]
        voltages = grids.first_table(operator, "voltages")
        listed = [] if voltages is None else list(voltages["bus"].unique())
        self._root = listed[0] if listed else None
        self.buses: list[str] = list(dict.fromkeys([*listed, *(b for x in self.ends for b in x)]))
        self.bus_numbers = {bus: i for i, bus in enumerate(self.buses)}
        self.links = [(self.bus_numbers[a], self.bus_numbers[b]) for a, b in self.ends]

    def bus_at(self, place: str) -> int | None:
        """A phase, such as `671.1`, is drawn at its bus."""
        bus, _, phase = place.rpartition(".")
        return self.bus_numbers.get(place, self.bus_numbers.get(bus) if phase in PHASES else None)

    @cached_property
    def after(self) -> State:
        return self._state(self._run)

    @cached_property
    def before(self) -> State:
        return self._state(self._grids.before)

    @cached_property
    def last(self) -> State:
        """After the market, or before it where it could not clear."""
        if not (uncleared := self._grids.uncleared[:, None]).any():
            return self.after
        return {key: np.where(uncleared, self.before[key], x) for key, x in self.after.items()}

    @cached_property
    def prices(self) -> dict[int, np.ndarray]:
        """By layer."""
        if not (path := self._run.folder / self.operator / "nodal_prices.csv").is_file():
            return {}
        table = read_rows(path, ("layer", "bus", "price"), (), self._run.periods)
        layers = (rows for _, rows in self._run.cleared(table).groupby("layer"))
        return {int(x["layer"].iloc[0]): self._by_bus(x, ("price",))["price"] for x in layers}

    @cached_property
    def places(self) -> dict[str, tuple[float, float]]:
        """The operator's coordinates. They are recorded in period 1, and hold in all."""
        runs = (run for run in (self._run, self._grids.before) if run)
        paths = (run.folder / self.operator / "places.csv" for run in runs)
        tables = (read_rows(path, ("bus", "x", "y"), (), None) for path in paths if path.is_file())
        if (table := next((table for table in tables if len(table)), None)) is None:
            return {}
        rows = zip(table["bus"], table["x"], table["y"], strict=True)
        return {bus: (x, y) for bus, x, y in rows if bus in self.bus_numbers and np.isfinite(x + y)}

    @cached_property
    def layout(self) -> Layout:
        return lay_out(self.buses, self.ends, self.places, self._root)

    @cached_property
    def substations(self) -> list[Substation]:
        found = []
        for (dso, parent_bus, dso_bus), flows in self._grids.interfaces[self.operator].items():
            is_above = dso == self.operator
            bus = (dso_bus or self._root) if is_above else parent_bus
            if (number := self.bus_at(bus or "")) is not None:
                other = self._grids.parents[dso] if is_above else dso
                element = f"the interface flow to {dso} at bus {parent_bus}"
                after, before = flows if is_above else -flows
                found.append(Substation(number, other, element, after, before))
        return found

    @cached_property
    def directions(self) -> list[float]:
        """Where each substation is drawn, as an angle from its bus."""
        return self.layout.free_directions(self.links, [own.bus for own in self.substations])

    @cached_property
    def marks(self) -> list[Mark]:
        """The largest first."""
        found = []
        for side, violation in self._grids.stated(self.operator):
            place = self._elements.get(violation.element.removesuffix(" after an outage"))
            if side == "unmendable" or not (place and self._shows(side, violation, *place)):
                found.append(Mark(violation, side, place))
        return found

    @cached_property
    def broken(self) -> list[Violation]:
        return self._grids.unmendable[self.operator] or self._run.violations[self.operator]

    @cached_property
    def worst_row(self) -> int:
        """Of its worst violation, or else of its highest loading."""
        rows = (self._grids.rows.get(violation.period) for violation in self.broken)
        known = np.asarray(np.isfinite(self.last["band"]).any(axis=1))
        peaks = np.nan_to_num(self.last["loading"], nan=-1).max(axis=1)
        highest = int(np.where(known, peaks, -2).argmax())
        return next((row for row in rows if row is not None and known[row]), highest)

    @property
    def peak(self) -> float:
        """The highest loading in that period, which is negative if no line has a limit."""
        return float(np.nan_to_num(self.last["loading"][self.worst_row], nan=-1).max())

    def _shows(self, side: str, violation: Violation, kind: str, number: int) -> bool:
        row = self._grids.rows.get(violation.period)
        if row is None or violation.outage or not is_drawn(violation):
            return False
        state = self.after if side == "after" else self.before
        if kind == "bus":
            return state["bad_voltage"][row, number] == 1
        return state["band"][row, number] == OVERLOADED

    @cached_property
    def _elements(self) -> dict[str, tuple[str, int]]:
        """Another operator's model knows a named line by its ends."""
        found = {own.element: ("substation", i) for i, own in enumerate(self.substations)}
        for names in (self._labels, self.lines):
            for i, name in enumerate(names):
                found[line_called(name)] = found[angle_across(line_called(name))] = "line", i
        for i, bus in enumerate(self.buses):
            for what in ("voltage", "voltage unbalance", "reactive flow"):
                found[f"the {what} at bus {bus}"] = "bus", i
            for phase in PHASES:
                found.setdefault(f"the voltage at bus {bus}.{phase}", ("bus", i))
        return found

    def _state(self, run: RunData | None) -> State:
        flows, voltages = (_table(run, self.operator, name) for name in ("flows", "voltages"))
        state = {
            **self._empty((*_OF_LINES, "loading", "band"), len(self.lines)),
            **self._empty((*_OF_BUSES, "bad_voltage", *PHASES.values()), len(self.buses)),
        }
        if flows is not None:
            loading, excess = loadings(flows, self.is_ac)
            flows = flows.assign(loading=loading, band=_bands(loading, excess))
            columns = self._lines.get_indexer(_line_keys(flows))
            state |= self._spread(flows, (*_OF_LINES, "loading", "band"), columns, len(self.lines))
        if voltages is not None:
            voltages = voltages.assign(bad_voltage=voltage_excess(voltages, self.is_ac) > 1)
            state |= self._by_bus(voltages, (*_OF_BUSES, "bad_voltage"))
        if (phases := _table(run, self.operator, "phase_voltages")) is not None:
            for phase, key in PHASES.items():
                own: Any = phases.loc[phases["bus"].str.endswith(f".{phase}")]
                own = own.assign(bus=own["bus"].str.removesuffix(f".{phase}"), **{key: own["v_pu"]})
                state |= self._by_bus(own, (key,))
        return state

    def _by_bus(self, table: DataFrame, keys: Sequence[str]) -> State:
        columns = Index(self.buses).get_indexer(Index(table["bus"]))
        return self._spread(table, keys, columns, len(self.buses))

    def _spread(self, table: DataFrame, keys: Sequence[str], columns: Any, width: int) -> State:
        rows = Index(self.periods).get_indexer(Index(table["period"]))
        known = (rows >= 0) & (columns >= 0)
        state = self._empty(keys, width)
        for key in state.keys() & set(table):
            state[key][rows[known], columns[known]] = table[key].to_numpy(dtype=float)[known]
        return state

    def _empty(self, keys: Sequence[str], width: int) -> State:
        return {key: np.full((len(self.periods), width), np.nan) for key in keys}


class RunGrids:
    """Those of a run's grids that have a line, and whose flows can be read."""

    def __init__(self, run: RunData) -> None:
        self.run, summary = run, run.summary
        self.parents = summary.tree
        self.before = None if run.public else run.before
        listed = summary.periods or (self.before.summary.periods if self.before else ())
        self.periods = [own.period for own in listed]
        self.rows = {period: row for row, period in enumerate(self.periods)}
        cleared = {own.period for own in summary.periods if own.total_cost is not None}
        self.uncleared = np.array([period not in cleared for period in self.periods], dtype=bool)
        self.unmendable: dict[str, list[Violation]] = {name: [] for name in summary.roles}
        for violation in summary.unmendable:
            if violation.period in self.rows:
                self.unmendable[violation.operator].append(violation)
        grids = []
        for operator in (*run.named("tso"), *run.dsos) if self.periods else ():
            if (flows := self.first_table(operator, "flows")) is not None:
                grids.append(GridStates(self, operator, flows))
        self.grids = sorted(grids, key=lambda grid: (not grid.broken, -round(grid.peak, 4)))
        """Those with broken limits first, and then the most loaded."""

    def first_table(self, operator: str, name: str) -> DataFrame | None:
        """An infeasible run may have it only from before the market."""
        runs = (self.run, self.before) if self.uncleared.any() else (self.run,)
        tables = (_table(run, operator, name) for run in runs)
        return next((table for table in tables if table is not None), None)

    def stated(self, operator: str) -> Iterator[tuple[Any, Violation]]:
        """Its broken limits, each with the `side` of a `Mark`."""
        yield from (("unmendable", found) for found in self.unmendable[operator])
        yield from (("after", found) for found in self.run.violations[operator])
        if self.before:
            yield from (("before", found) for found in self.before.violations[operator])

    @cached_property
    def interfaces(self) -> dict[str, dict[tuple[str, str, str | None], np.ndarray]]:
        """By either operator, then by DSO and both buses: the MW down to it, after and before."""
        found: dict[str, Any] = {name: {} for name in self.run.summary.roles}
        rows = self.run.summary.interfaces
        # Earlier versions stored no `dso_bus`. Two substations at one bus then count as one.
        has_buses = all(at.dso_bus is not None for at in rows)
        for side, own in enumerate((rows, self.before.summary.interfaces if self.before else ())):
            for at in (at for at in own if at.period in self.rows):
                key = at.dso, at.tso_bus, at.dso_bus if has_buses else None
                if key not in found[at.dso]:
                    flows = np.full((2, len(self.periods)), np.nan)
                    found[at.dso][key] = found[self.parents[at.dso]][key] = flows
                flows, row = found[at.dso][key][side], self.rows[at.period]
                flows[row] = at.flow_mw + (0.0 if math.isnan(flows[row]) else flows[row])
        return found


def is_drawn(violation: Violation) -> bool:
    """Whether the tables of flows, outages and voltages show it."""
    return violation.kind in _DRAWN


def loadings(flows: DataFrame, is_ac: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's flow over its limit in MW, Mvar or MVA, whichever is highest, and its excess in
    tolerances of the verdict. Both are NaN with no limit."""
    units = [unit for unit in ("mw", "mvar", "mva") if f"limit_{unit}" in flows]
    size = np.abs(_numbers(flows, *(f"flow_{unit}" for unit in units)))
    limit = _numbers(flows, *(f"limit_{unit}" for unit in units))
    tolerance = np.maximum(is_ac * RATING_TOLERANCE * limit, SAFETY_TOLERANCE)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax.reduce(size / limit), np.fmax.reduce((size - limit) / tolerance)


def voltage_excess(voltages: DataFrame, is_ac: bool) -> np.ndarray:
    """In tolerances of the verdict."""
    v_pu, low, high = _numbers(voltages, "v_pu", "v_min_pu", "v_max_pu")
    return np.fmax(low - v_pu, v_pu - high) / (VOLTAGE_TOLERANCE_PU if is_ac else SAFETY_TOLERANCE)


def _bands(loading: np.ndarray, excess: np.ndarray) -> np.ndarray:
    tests = [np.isnan(excess), excess > 1, excess >= -1, loading < 0.5, loading < 0.8]
    return np.select(tests, [0, OVERLOADED, AT_ITS_LIMIT, 1, 2], 3)


def _numbers(table: DataFrame, *columns: str) -> np.ndarray:
    return np.array([table[column].to_numpy(dtype=float) for column in columns])


def _line_keys(flows: DataFrame) -> MultiIndex:
    """Each row's ends, and how many rows of its period have had the same."""
    earlier = flows.groupby(["period", "from_bus", "to_bus"], sort=False).cumcount()
    return MultiIndex.from_arrays([flows["from_bus"], flows["to_bus"], earlier])


def _table(run: RunData | None, operator: str, name: str) -> DataFrame | None:
    """None unless it has rows. One operator may have ended its part of an infeasible period."""
    if run is None or (table := run.private(operator, name)) is None:
        return None
    table = run.cleared(table) if run.summary.periods else table.iloc[:0]
    return table if len(table) else None
