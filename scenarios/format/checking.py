"""Every fault of a scenario in one pass, for someone who holds its folders."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...market.errors import unknown
from ...market.grids.controls import has_controls
from ...market.system import Participant, Role, System
from ..tables.faults import Faults
from ..tables.sheets import is_offered, saved_as
from ..tables.table import Row
from .fleets import FLEETS_FILE, Parameters, scan_fleets
from .forecasts import ACTUAL_FILE, ERRORS_FILE, note_like_groups
from .grids import BusList, GridSeries, scan_grid
from .left_out import as_told, scan_left_out
from .locate import MASTER_FILE, PUBLIC_FILE
from .portfolio import scan_own_forecast, scan_portfolio
from .public import scan_system
from .transfers import scan_transfers


@dataclass(frozen=True)
class Findings:
    scenario: str
    faults: list[str]
    notes: list[str]
    """What stops no run, such as all that the agents' imports left out."""
    agents: dict[Role, int]
    unchecked: list[str]
    """The agents whose folders a bundle does not hold."""
    buses: int
    lines: int
    bids: int
    assets: int
    devices: int
    periods: int
    imbalance_mw: float | None
    """Load less generation. Only for one period, no assets, every grid here and no fault."""
    erring_profiles: int
    error_groups: int
    actual_profiles: int


def check_scenario(
    folder: Path, bundle: bool = False, kinds: Mapping[str, Parameters] | None = None
) -> Findings:
    """A `bundle` holds only some agents' folders, so the absence of one is no fault."""
    public = Faults()
    system = _with_unlisted(scan_system(folder, public), folder, public)
    for file in (own for own in (ACTUAL_FILE, ERRORS_FILE) if is_offered(folder, own)):
        public.note(file, "it is not read here; move it into the folder that has its profiles.csv")
    # One list for each agent, so that each gets its share of the costly hints.
    found = {name: Faults() for name in system.agents if not bundle or (folder / name).exists()}
    operators = {name: agent for name, agent in system.agents.items() if agent.is_operator}

    grids: list[GridSeries] = []
    buses: dict[str, BusList] = {}
    for name in filter(found.__contains__, operators):
        grid, buses[name] = scan_grid(folder, system, name, found[name])
        grids.append(grid)
        found[name].notes += as_told(name, grid.left_out)
        if not grid.base.physics.voltages and has_controls(grid.base):
            found[name].note(
                name, 'it has taps or reactive ranges, which grid_model "dc" does not move'
            )
    zones = {bus.zone for grid in grids for bus in grid.base.buses}
    zone_of = {(o, b.name): b.zone for o, g in zip(buses, grids, strict=True) for b in g.base.buses}
    for name in filter(found.__contains__, system.named("mo")):
        for transfer in scan_transfers(folder / name, found[name]):
            for zone in (transfer.from_zone, transfer.to_zone):
                if zone not in zones and len(grids) == len(operators):
                    found[name].add(f"{name}/transfers.csv", unknown("zone", zone, sorted(zones)))
    bids = assets = devices = 0
    forecasts = {name: grid.forecast for name, grid in zip(buses, grids, strict=True)}
    for name in filter(found.__contains__, system.named("fsp")):
        bid_rows, asset_rows, profiles = scan_portfolio(
            folder / name, system, operators, found[name]
        )
        fleet_rows = scan_fleets(
            folder / name, system, operators, profiles, kinds or {}, found[name]
        )
        rows = [*asset_rows, *fleet_rows]
        forecasts[name] = scan_own_forecast(folder / name, system, rows, profiles, found[name])
        left_out = scan_left_out(folder / name, found[name])
        found[name].notes += as_told(name, left_out, of_bids=True)
        devices += sum(int(row.cells.get("count", 0)) for row in fleet_rows)
        bids += len(bid_rows) if isinstance(bid_rows, list) else bid_rows.count
        assets += len(asset_rows)
        _note_idle_mvar(
            bid_rows if isinstance(bid_rows, list) else (), asset_rows, system, found[name]
        )
        if not isinstance(bid_rows, list):
            sites = ((o, bus) for o, bus in bid_rows.sites if o in buses)
            bid_rows = bid_rows.rows_at({(o, bus) for o, bus in sites if buses[o].lacks(bus)})
        for row in (*bid_rows, *asset_rows, *fleet_rows):
            if (operator := row.cells.get("operator", "")) in buses and "bus" in row.cells:
                buses[operator].check("bus", row.cells["bus"], row.place, found[name], operator)
                stated, zone = row.cells.get("zone"), zone_of.get((operator, row.cells["bus"]))
                if system.market_operator and stated and zone and stated != zone:
                    found[name].add(row.place, f'its bus is in zone "{zone}", not "{stated}"')

    note_like_groups(forecasts, found)
    errors = [error for own in forecasts.values() for error in own.errors.values()]

    faults = [line for part in (public, *found.values()) for line in part.lines]
    whole = (
        not faults
        and not (assets or devices)
        and len(system.periods.all) == 1
        and len(grids) == len(operators)
    )
    roles: list[Role] = (
        ["tso", "dso", "fsp", "mo"] if system.market_operator else ["tso", "dso", "fsp"]
    )
    return Findings(
        scenario=system.name,
        faults=faults,
        notes=[note for part in (public, *found.values()) for note in part.notes],
        agents={role: len(system.named(role)) for role in roles},
        unchecked=[name for name in system.agents if name not in found],
        buses=sum(
            not (grid.base.physics.phases and "." in bus.name)
            for grid in grids
            for bus in grid.base.buses
        ),
        lines=sum(len(grid.base.lines) for grid in grids),
        bids=bids,
        assets=assets,
        devices=devices,
        periods=len(system.periods.all),
        imbalance_mw=math.fsum(grid.at(1).net_load_mw for grid in grids) if whole else None,
        erring_profiles=len(errors),
        error_groups=len({error.group for error in errors}),
        actual_profiles=sum(len(own.actual) for own in forecasts.values()),
    )


def _note_idle_mvar(
    bids: Sequence[Row], assets: Sequence[Row], system: System, faults: Faults
) -> None:
    """Of the first row that offers reactive power to each operator that cannot buy it."""
    first: dict[str, Row] = {}
    for row in (*bids, *assets):
        if any(map(row.cells.get, ("unit", "reactive_share", "capacity_mvar"))):
            first.setdefault(row.cells.get("operator", ""), row)
    for name, row in first.items():
        if name in system.agents and not system.agents[name].physics.voltages:
            faults.note(row.place, f"{name} has no voltages, so it buys no Mvar")


def _with_unlisted(system: System, folder: Path, public: Faults) -> System:
    """Where a faulty public file may have lost an agent, its folder's tables tell its role."""
    agents, faulty = dict(system.agents), bool(public.lines)
    for name in sorted(set(os.listdir(folder)) - agents.keys()):
        is_operator = bool(saved_as(folder / name, "buses.csv")) or os.path.isfile(
            folder / name / MASTER_FILE
        )
        if not is_operator and not any(
            saved_as(folder / name, f) for f in ("bids.csv", "assets.csv", FLEETS_FILE)
        ):
            continue
        if faulty:
            agents[name] = Participant("dso" if is_operator else "fsp")
        else:
            public.note(name, f"{PUBLIC_FILE} has no such agent, so a run ignores this folder")
    # Without its role, an operator could be held to the wrong end of an interface.
    guessed = agents.keys() - system.agents.keys()
    interfaces = tuple(each for each in system.interfaces if each.dso not in guessed)
    return System(system.name, agents, interfaces, periods=system.periods)
