"""A period's final dispatch in the terms of the source, from a run's tables and its scenario's."""

import csv
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from ...market.errors import InputError
from ...market.grids.controls import at_the_top, changers
from ...market.grids.feeder import Feeder
from ...market.grids.grid import Grid
from ...market.system import System
from ...protocols.options import Options
from ...scenarios.format.assets import AssetData
from ...scenarios.format.fleets import scan_fleets
from ...scenarios.format.grids import read_grid_series
from ...scenarios.format.portfolio import scan_portfolio
from ...scenarios.format.profiles import factor
from ...scenarios.importing.origin import (
    Counterpart,
    Dispatch,
    GridOrigin,
    HoldingsOrigin,
    Part,
    read_origin,
)
from ...scenarios.tables.faults import Faults
from ...scenarios.tables.writing import unguard
from .outflows import outflow_mw
from .summary import PeriodResult, Summary

Row = dict[str, str]
# A position this near to a whole one is that one, as tables round their ratios.
_ON_A_POSITION = 0.02


class DispatchReader:
    def __init__(
        self, folder: Path, summary: Summary, scenario: Path, system: System, period: PeriodResult
    ) -> None:
        self._folder, self._summary, self._scenario = folder, summary, scenario
        self._system, self._result, self._period = system, period, period.period
        self._grids: dict[str, Grid] = {}
        self._more_mw = defaultdict[tuple[str, str], float](float)
        """By operator and bus, what is injected beyond its tables."""
        self.dispatch = Dispatch(period.period)

    def read(self, origins: Mapping[str, GridOrigin]) -> Dispatch:
        """`origins` are those of one source's operators."""
        for operator, origin in origins.items():
            self._schedule(operator, origin)
            self._controls(operator, origin)
            self._state(operator, origin)
        self._activations()
        if self._system.tso in origins:
            self._slacks(origins[self._system.tso])
        for operator in origins:
            self._draws(operator)
        return self.dispatch

    def read_script(self, dso: str) -> tuple[Feeder, dict[str, complex], float | None]:
        """Its script as the period came, what is injected at each place, and its source's voltage
        if that is not the script's."""
        series = read_grid_series(self._scenario, self._system, dso, checked=True)
        grid = self._grids[dso] = series.actual.at(self._period)
        self._activations()
        (at,) = self._system.interfaces_of(dso)
        v_pu, parent = at.v_pu, self._system.parents[dso]
        if at.shared_voltage:
            is_stored = not self._system.agents[parent].physics.phases
            if not (is_stored and (v_pu := self._voltages_pu(parent).get(at.parent_bus))):
                raise InputError(f"{self._folder} has not the voltage that {parent} gives {dso}")
        assert grid.feeder
        return grid.feeder, self.dispatch.elsewhere, v_pu

    def _activations(self) -> None:
        activations = self._rows("activations.csv")
        if activations and "asset" not in activations[0]:
            raise InputError(f"{self._folder} is an earlier version's run; run it again")
        for fsp in self._system.named("fsp"):
            self._holdings(fsp, [row for row in activations if row["fsp"] == fsp])

    def _rows(self, file: str) -> list[Row]:
        """Those of the period. A year's table is too long to parse for them."""
        if not (path := self._folder / file).exists():
            return []
        with path.open(encoding="utf-8-sig", newline="") as lines:
            start = f"{self._period},"
            own = chain([next(lines)], (line for line in lines if line.startswith(start)))
            return [{k: unguard(cell) for k, cell in row.items()} for row in csv.DictReader(own)]

    def _schedule(self, operator: str, origin: GridOrigin) -> None:
        """The tables say what each bus injects, as they may have been edited or drawn."""
        series = read_grid_series(self._scenario, self._system, operator, checked=True)
        grid = self._grids[operator] = series.actual.at(self._period)
        own = origin.profiles | (origin.actual if series.forecast.actual else {})

        def share(name: str) -> float:
            profiles = own if name in own else series.actual.profiles
            return factor(profiles, name if name in profiles else "", self._period)

        for element in (*origin.idle, *(part.of for part in origin.parts)):
            self.dispatch.add(element, "", 0j)
        at_bus = _by_bus(origin.parts)
        for bus in grid.buses:
            parts = at_bus[bus.name]
            loads, plants = ([p for p in parts if p.is_load == way] for way in (True, False))
            for total, unit, values in (
                (-bus.load_mw, 1, [(p.of, p.mw * share(p.profile)) for p in loads]),
                (bus.generation_mw, 1, [(p.of, p.mw * share(p.profile)) for p in plants]),
                (-bus.load_mvar, 1j, [(p.of, p.mvar * share(p.reactive_profile)) for p in parts]),
            ):
                for element, value in values:
                    self.dispatch.add(element, bus.name, unit * value)
                rest = total - sum(value for _, value in values)
                self._share(bus.name, unit * rest, [(e, abs(x)) for e, x in values if not e.fixed])

    def _share(
        self, bus: str, power: complex, weights: Sequence[tuple[Counterpart, float]]
    ) -> None:
        if not (total := sum(weight for _, weight in weights)):
            self.dispatch.add(None, bus, power)
            return
        for element, weight in weights:
            self.dispatch.add(element, bus, power * weight / total)

    def _controls(self, operator: str, origin: GridOrigin) -> None:
        at_bus = _by_bus(origin.parts)
        for row in self._rows(f"{operator}/controls.csv"):
            at, value = row["at"], float(row["value"])
            if row["kind"] == "mvar":
                self._reactive(at, value, at_bus[at])
                continue
            if not (tap := origin.taps.get(at)):
                self.dispatch.unwritten.append(f"{operator}'s tap changer {at}")
                continue
            for own in tap.transformers:
                position = float(np.interp(value - tap.ratio, own.changes, own.positions))
                is_whole = tap.has_steps and abs(position - round(position)) < _ON_A_POSITION
                self.dispatch.taps[own.of] = float(round(position)) if is_whole else position

    def _reactive(self, bus: str, mvar: float, parts: Sequence[Part]) -> None:
        """Each element starts from the nearest point of its range, and shares by its room."""
        rooms = []
        rests = [min(max(part.mvar_room[0], 0.0), part.mvar_room[1]) for part in parts]
        more = mvar - sum(rests)
        for part, rest in zip(parts, rests, strict=True):
            self.dispatch.add(part.of, bus, 1j * rest)
            rooms.append((part.of, abs(part.mvar_room[more > 0] - rest)))
        if not any(room for _, room in rooms):
            # A plant that holds a voltage can end up beyond its range.
            rooms = [(part.of, part.mvar_room[1] - part.mvar_room[0]) for part in parts]
        self._share(bus, 1j * more, rooms)

    def _state(self, operator: str, origin: GridOrigin) -> None:
        dispatch, v_pu = self.dispatch, self._voltages_pu(operator)
        placed = (*((part.bus, part.of) for part in origin.parts), *origin.supplies)
        dispatch.voltages_pu |= {own: v_pu[bus] for bus, own in placed if bus in v_pu}
        dispatch.slacks |= {own for _, own in origin.supplies}
        links = {(start, end): link for start, end, link in origin.links}
        for row in self._rows(f"{operator}/flows.csv") if links else ():
            if link := links.get((row["from_bus"], row["to_bus"])):
                dispatch.links_mw[link] = float(row["flow_mw"])

    def _voltages_pu(self, operator: str) -> dict[str, float]:
        return {row["bus"]: float(row["v_pu"]) for row in self._rows(f"{operator}/voltages.csv")}

    def _draws(self, operator: str) -> None:
        """Of the DSOs below it that the net does not hold. It comes after all other power."""
        children, drawn, shared = (
            self._system.children(operator),
            defaultdict[str, float](float),
            set[str](),
        )
        if self._grids.keys() >= set(children):
            return
        for at in self._summary.interfaces:
            if at.period == self._period and at.dso in children:
                if at.dso in self._grids:
                    shared.add(at.tso_bus)
                else:
                    drawn[at.tso_bus] += at.flow_mw
        v_pu = self._voltages_pu(operator)
        for bus, planned_mw in drawn.items():
            if (has_actual := self._result.imbalance_mw is not None) and bus in shared:
                raise InputError(
                    f"the run does not tell what each DSO at bus {bus} has really drawn, and only "
                    "some of them are in this net; join them to different buses"
                )
            mw = self._drawn_mw(operator, bus, v_pu) if has_actual else planned_mw
            if bus in v_pu:
                self.dispatch.held[bus] = -mw, v_pu[bus]
            else:
                self.dispatch.add(None, bus, -mw)

    def _drawn_mw(self, operator: str, bus: str, v_pu: Mapping[str, float]) -> float:
        """By the bus's balance, as a result's interfaces are those of the plan."""
        grid = self._grids[operator]
        lines, moving = list(grid.lines), changers(grid.lines)
        for row in (
            own for own in self._rows(f"{operator}/controls.csv") if own["kind"] == "ratio"
        ):
            rows = moving[row["at"]].lines
            change = float(row["value"]) - lines[rows[0]].ratio
            for i in rows:
                lines[i] = replace(lines[i], ratio=lines[i].ratio + change)
        flows_mw = [float(row["flow_mw"]) for row in self._rows(f"{operator}/flows.csv")]
        own = next(each for each in grid.buses if each.name == bus)
        grid = replace(grid, lines=tuple(lines))
        leaving_mw = outflow_mw(grid, bus, flows_mw, {} if grid.physics.linear else v_pu)
        return own.generation_mw - own.load_mw + self._more_mw[operator, bus] - leaving_mw

    def _holdings(self, fsp: str, activations: Sequence[Row]) -> None:
        origin = read_origin(self._scenario / fsp, HoldingsOrigin) or HoldingsOrigin("")
        if origin.operator in self._grids:
            for _, element in origin.assets.values():
                self.dispatch.add(element, "", 0j)
        for operator, bus, known, power in self._injections(fsp, origin, activations):
            if grid := self._grids.get(operator):
                self._more_mw[operator, bus] += power.real
                is_same = known and (origin.operator, known[0]) == (operator, bus)
                power += 1j * grid.mvar_per_mw * power.real * grid.physics.voltages
                self.dispatch.add(known[1] if known and is_same else None, bus, power)

    def _injections(
        self, fsp: str, origin: HoldingsOrigin, activations: Sequence[Row]
    ) -> Iterator[tuple[str, str, tuple[str, Counterpart] | None, complex]]:
        """Each with its operator, its bus, and what the import knew of it."""
        sold, late = defaultdict[str, complex](complex), defaultdict[str, complex](complex)
        for row in activations:
            power = complex(float(row["mw"]), float(row["mvar"]))
            power *= 1 if row["direction"] == "up" else -1
            if row["asset"]:
                (late if row.get("stage") == "real-time" else sold)[row["asset"]] += power
            else:
                yield row["operator"], row["bus"], origin.bids.get(row["bid"]), power
        assets, fleets = self._resources(fsp)
        planned = {r["asset"]: float(r["schedule_mw"]) for r in self._rows(f"{fsp}/assets.csv")}
        came = {r["asset"]: float(r["actual_mw"]) for r in self._rows(f"{fsp}/deliveries.csv")}
        drawn = {(r["fleet"], r["bus"]): r["drawn_mw"] for r in self._rows(f"{fsp}/fleets.csv")}
        if planned.keys() != {data.asset for data in assets} or drawn.keys() - fleets.keys():
            raise InputError(f"{self._scenario / fsp} has other assets or fleets than in the run")
        for data in assets:
            name = data.asset
            mw = came.get(name, planned[name] + sold[name].real)
            mvar = _within_range(data, sold[name].imag, mw - late[name].real)
            mvar = _within_range(data, mvar + late[name].imag, mw)
            yield data.operator, data.bus, origin.assets.get(name), complex(mw, mvar)
        for (name, bus), mw in drawn.items():
            yield fleets[name, bus], bus, None, came.get(f"{name}@{bus}", -float(mw))

    def _resources(self, fsp: str) -> tuple[list[AssetData], dict[tuple[str, str], str]]:
        """Its assets, and each fleet's operator by its name and bus, whatever its kind."""
        folder, system, faults = self._scenario / fsp, self._system, Faults()
        _, rows, profiles = scan_portfolio(folder, system, system.operators, faults, checked=True)
        faults.raise_any()
        fleets = scan_fleets(folder, system, system.operators, profiles, {}, faults)
        operators = {
            (own.cells["fleet"], own.cells["bus"]): own.cells["operator"] for own in fleets
        }
        return [AssetData(**row.cells) for row in rows], operators

    def _slacks(self, origin: GridOrigin) -> None:
        """A power flow gives what nobody has bought to the net's slack, and a run to its own."""
        grid, first = (
            self._grids[self._system.tso],
            origin.supplies[0][0] if origin.supplies else "",
        )
        self.dispatch.dispatched_slacks = {own for bus, own in origin.supplies if bus != first}
        moving = Options(controls=self._summary.options.get("controls", "all")).moving
        slack = at_the_top(grid, moving)[0].slack if grid.physics.voltages else grid.buses[0].name
        self._more_mw[self._system.tso, slack] += self._result.imbalance_mw or 0.0
        if slack != first:
            self.dispatch.add(None, slack, self._result.imbalance_mw or 0.0)


def _within_range(asset: AssetData, mvar: float, mw: float) -> float:
    most = asset.capacity_mvar + asset.reactive_share * max(mw, 0.0)
    return min(max(mvar, -most), most)


def _by_bus(parts: Sequence[Part]) -> defaultdict[str, list[Part]]:
    found = defaultdict[str, list[Part]](list)
    for part in parts:
        found[part.bus].append(part)
    return found
