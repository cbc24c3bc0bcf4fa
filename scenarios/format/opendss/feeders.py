"""The private files of a DSO with `grid_model = "opendss"`: `master.dss`, and any `buses.csv`."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from msgspec.structs import replace

from ....market.errors import InputError
from ....market.formulations.opendss.commands import ScriptError
from ....market.formulations.opendss.engine import engine_of
from ....market.formulations.opendss.flow import PhaseFlow
from ....market.grids.feeder import Feeder
from ....market.grids.grid import Bus, Grid, Line
from ....market.system import System
from ...tables.cells import quoted
from ...tables.faults import Faults
from ...tables.sheets import is_offered
from ...tables.size_caps import MAX_BUSES
from ...tables.table import Column, scan_table
from ..grid_series import BusList, GridSeries
from ..locate import MASTER_FILE, PUBLIC_FILE
from .mistakes import oddities, what_to_try
from .profiles import Shapes, scan_shapes
from .script import Script

_BANDS = (
    Column("bus", "bus", required=True),
    Column("v_min_pu", "non-negative"),
    Column("v_max_pu", "non-negative"),
    Column("zone", "bus"),
)
_IN_STEPS = (
    "its controls act in steps, so a market may miss a cheaper or a safe dispatch, and forwarded "
    "bids may be unsafe; the verdict is that of OpenDSS"
)
# It joins the buses for those who leave the physics out.
_ANY_REACTANCE = 1.0


@dataclass(frozen=True)
class FeederSeries(GridSeries):
    shapes: Shapes = field(default_factory=Shapes)
    place: str = MASTER_FILE
    whole: Grid | None = None
    """The base with its script, where `base` has active power alone."""
    expected: "FeederSeries | None" = None
    """The forecast, if this is what happened."""

    @cached_property
    def actual(self) -> GridSeries:
        profiles = self.forecast.as_it_came(self.profiles)
        return dataclasses.replace(self, profiles=profiles, expected=self)

    def loads_mw(self) -> Mapping[str, float]:
        return self.shapes.loads_mw

    def lifted(self, base: Grid) -> GridSeries:
        if base.feeder:
            return super().lifted(base)
        return dataclasses.replace(self, base=base, whole=self.base, line_names=())

    def at(self, period: int) -> Grid:
        """The source bus has the script's net load, as it is before any market."""
        whole = self.whole or self.base
        assert whole.feeder
        feeder = replace(whole.feeder, shapes=self.shapes.at(self.profiles, period))
        flow = PhaseFlow(replace(whole, feeder=feeder))
        if not flow.solved and self.expected:
            # The awards may yet give it a solution, and otherwise the verdict says so.
            grid = self.expected.at(period)
            return replace(grid, feeder=grid.feeder and replace(grid.feeder, shapes=feeder.shapes))
        if not flow.solved:
            when = f" in period {period}" * bool(feeder.shapes)
            cause = f"the power flow or its controls do not settle; {what_to_try()}"
            raise InputError(f"{self.place}: OpenDSS finds no solution{when}, as {cause}")
        load = {"load_mw": flow.drawn_mw - flow.losses_mw, "load_mvar": flow.drawn_mvar}
        buses = tuple(replace(b, **load) if b.name == flow.root else b for b in self.base.buses)
        return replace(self.base, buses=buses, feeder=self.base.feeder and replace(feeder, **load))


def scan_feeder(
    scenario: Path, system: System, dso: str, faults: Faults, checked: bool
) -> tuple[GridSeries, BusList]:
    folder = scenario / dso
    if is_offered(folder, "lines.csv"):
        cause = 'grid_model = "opendss" takes no such table, as the script gives the lines'
        faults.add(f"{dso}/lines.csv", cause)
    try:
        script = Script(folder)
        try:
            series = _series(script, system, folder, faults, checked)
            for period in system.periods.all if series.profiles and not checked else (1,):
                series.at(period)
        except ScriptError as error:
            raise InputError(f"{script.place}: {error}") from None
    except InputError as error:
        faults.include(error)
        return GridSeries(Grid((), ()), (), {}, MASTER_FILE), BusList(MASTER_FILE, ())
    listed = BusList(MASTER_FILE, frozenset(bus.name for bus in series.base.buses), True)
    for at in system.interfaces_below(dso):
        listed.check(
            "parent_bus", at.parent_bus, f"{PUBLIC_FILE} interface of {at.dso}", faults, dso
        )
    grid = series.base.with_sites(at.parent_bus for at in system.interfaces_below(dso))
    if is_offered(folder, "buses.csv"):
        grid = _with_bands(grid, folder, listed, faults)
    if system.market_operator and not grid.buses[0].zone:
        cause = "the scenario has a day-ahead market, so the grid needs its zone"
        faults.add(f"{dso}/buses.csv", f"{cause}; give the columns bus and zone, and one row")
    return dataclasses.replace(series, base=grid, warnings=tuple(faults.warnings)), listed


def _series(
    script: Script, system: System, folder: Path, faults: Faults, checked: bool
) -> FeederSeries:
    circuit, agent = script.context.ActiveCircuit, system.agents[dso := folder.name]
    for place, remark in script.notes:
        faults.note(place, remark)
    for place, remark in script.mistakes:
        faults.warn(place, remark)
    if circuit.Solution.LoadModel != 1:
        raise ScriptError("Set LoadModel=Admittance would scale every bid; take it out")
    shapes, profiles, forecast = scan_shapes(script, folder, system.periods, faults, checked)
    engine = engine_of(text := "\n".join(script.commands), bool(profiles))
    layout, band = engine.layout, (circuit.Settings.NormVminpu, circuit.Settings.NormVmaxpu)
    if len(layout.places) > MAX_BUSES:
        raise ScriptError(f"a grid takes at most {MAX_BUSES:,} buses and phases")
    if band[0] > band[1]:
        raise ScriptError(f"NormVminpu {band[0]:g} is above NormVmaxpu {band[1]:g}")
    for remark in oddities(script.context, layout):
        faults.warn(script.place, remark)
    if engine.has_controls:
        faults.warn(script.place, _IN_STEPS)
    grid = Grid(
        tuple(Bus(name, v_min_pu=band[0], v_max_pu=band[1]) for name in layout.places),
        tuple(
            Line(x.from_bus, x.to_bus, _ANY_REACTANCE, limit_mva=x.rating_mva, equipment=x.element)
            for x in layout.branches
        ),
        agent.grid_model,
        agent.base_mva,
        agent.power_factor,
        feeder=Feeder(text, max_unbalance=agent.max_unbalance),
    ).with_sites(layout.customers)
    for at in system.interfaces_of(dso)[:1]:
        if at.dso_bus != layout.root:
            cause = f"must be the source bus of {script.place}, which is {quoted(layout.root)}"
            cause += ", in lower case" * (at.dso_bus.lower() == layout.root)
            faults.add(f"{PUBLIC_FILE} interface of {dso}", f"dso_bus {quoted(at.dso_bus)} {cause}")
        grid = grid.with_set_points({layout.root: at.v_pu} if at.v_pu else {})
        grid = replace(grid, min_mvar=at.min_mvar, max_mvar=at.max_mvar)
    places = {bus.Name: (bus.x, bus.y) for bus in circuit.Buses if bus.Coorddefined}
    return FeederSeries(
        grid,
        [("",) * 4] * len(grid.buses),
        profiles,
        MASTER_FILE,
        forecast=forecast,
        line_names=[line.equipment.removeprefix("line.") for line in grid.lines],
        places={
            name: own
            for name in layout.places
            if (own := places.get(name.partition(".")[0])) and all(map(math.isfinite, own))
        },
        shapes=shapes,
        place=script.place,
    )


def _with_bands(grid: Grid, folder: Path, listed: BusList, faults: Faults) -> Grid:
    """A row for a phase counts before one for its bus. A zone is that of all buses, as the script's
    loads count as one."""
    rows, zone = {}, ""
    for row in scan_table(folder, "buses.csv", _BANDS, faults, MAX_BUSES).rows:
        if (own := row.cells.pop("zone", zone)) != (zone := zone or own):
            cause = f"a script's grid lies in one zone, and an earlier row has {quoted(zone)}"
            faults.add(row.place, f"{cause}, not {quoted(own)}")
        if name := row.cells.pop("bus", "").lower():
            listed.check("bus", name, row.place, faults)
            if (first := rows.setdefault(name, row)) is not row:
                faults.add(row.place, f"bus {quoted(name)} is already in row {first.number}")
    buses = []
    for bus in grid.buses:
        own = [rows[name] for name in (bus.name.partition(".")[0], bus.name) if name in rows]
        cells = {key: value for row in own for key, value in row.cells.items()}
        buses.append(bus := replace(bus, zone=zone, **cells))
        if bus.v_min_pu > bus.v_max_pu:
            faults.add(
                own[-1].place, f"v_min_pu {bus.v_min_pu:g} is above v_max_pu {bus.v_max_pu:g}"
            )
    return replace(grid, buses=tuple(buses)).with_sites(
        name for name, row in rows.items() if row.cells or not zone
    )
