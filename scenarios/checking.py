"""Every fault of a scenario in one pass, for someone who holds its folders."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

from ..market.grid import Grid
from ..market.system import Participant, Role, System
from .bids import scan_bids
from .faults import Faults
from .grids import BusList, scan_grid
from .locate import PUBLIC_FILE
from .public import scan_system
from .sheets import saved_as


@dataclass(frozen=True)
class Findings:
    scenario: str
    faults: list[str]
    notes: list[str]
    agents: dict[Role, int]
    unchecked: list[str]
    """The agents whose folders a bundle does not hold."""
    buses: int
    lines: int
    bids: int
    imbalance_mw: float | None
    """Load less generation. None unless every grid is here and there is no fault."""


def check_scenario(folder: Path, bundle: bool = False) -> Findings:
    """A `bundle` holds only some agents' folders, so the absence of one is no fault."""
    public = Faults()
    system = _with_unlisted(scan_system(folder, public), folder, public)
    # One list for each agent, so that each gets its share of the costly hints.
    found = {name: Faults() for name in system.agents if not bundle or (folder / name).exists()}
    operators = {name: agent for name, agent in system.agents.items() if agent.role != "fsp"}

    grids: list[Grid] = []
    buses: dict[str, BusList] = {}
    for name in filter(found.__contains__, operators):
        grid, buses[name] = scan_grid(folder, system, name, found[name])
        grids.append(grid)
    bids = 0
    for name in filter(found.__contains__, system.named("fsp")):
        for row in scan_bids(folder / name, operators, found[name]):
            bids += 1
            if (operator := row.cells.get("operator", "")) in buses and "bus" in row.cells:
                buses[operator].check("bus", row.cells["bus"], row.place, found[name], operator)

    faults = [line for part in (public, *found.values()) for line in part.lines]
    whole = not faults and len(grids) == len(operators)
    return Findings(
        scenario=system.name,
        faults=faults,
        notes=[note for part in (public, *found.values()) for note in part.notes],
        agents={role: len(system.named(role)) for role in ("tso", "dso", "fsp")},
        unchecked=[name for name in system.agents if name not in found],
        buses=sum(len(grid.buses) for grid in grids),
        lines=sum(len(grid.lines) for grid in grids),
        bids=bids,
        imbalance_mw=math.fsum(grid.net_load_mw for grid in grids) if whole else None,
    )


def _with_unlisted(system: System, folder: Path, public: Faults) -> System:
    """Where a faulty public file may have lost an agent, its folder's tables tell its role."""
    agents, faulty = dict(system.agents), bool(public.lines)
    for name in sorted(set(os.listdir(folder)) - agents.keys()):
        is_operator = bool(saved_as(folder / name, "buses.csv"))
        if not is_operator and not saved_as(folder / name, "bids.csv"):
            continue
        if faulty:
            agents[name] = Participant("dso" if is_operator else "fsp")
        else:
            public.note(name, f"{PUBLIC_FILE} has no such agent, so a run ignores this folder")
    # Without its role, an operator could be held to the wrong end of an interface.
    guessed = agents.keys() - system.agents.keys()
    interfaces = tuple(each for each in system.interfaces if each.dso not in guessed)
    return System(system.name, agents, interfaces)
