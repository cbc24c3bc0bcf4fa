"""The public file of a scenario, `scenario.toml`."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args

from msgspec.structs import replace

from ...market.errors import InputError, meant, unknown
from ...market.system import (
    PHYSICS,
    GridModel,
    Interface,
    Participant,
    Ratings,
    Role,
    Security,
    System,
)
from ..tables.cells import tidy
from ..tables.faults import Faults
from ..tables.size_caps import MAX_AGENTS, odd_set_point
from ..tables.toml import read_toml, typed_keys
from .calendar import scan_periods
from .cascades import check_parents, check_phases, check_shared_voltages
from .locate import PUBLIC_FILE

FORMAT = 1

# An agent's name is also a folder's, in the scenario and beside the files of a run.
_AGENT_NAME = re.compile(r"\w([\w .-]{0,62}[\w-])?")
_RESERVED = re.compile(r"broker|.*\.(json|jsonl|csv|toml|txt|log|html)", re.IGNORECASE)
# A limit as high as this was meant in per cent.
_MOST_UNBALANCE = 0.25
_CHOICES = {"role": Role, "grid_model": GridModel, "security": Security, "ratings": Ratings}


def read_system(folder: Path) -> System:
    faults = Faults()
    system = scan_system(folder, faults)
    faults.raise_any()
    return system


def scan_system(folder: Path, faults: Faults) -> System:
    """The agents and interfaces that can be read, which is all of them if no fault was added."""
    try:
        document = read_toml(folder / PUBLIC_FILE, faults, keep_spelling=True)
        _check_format(document.pop(meant("format", document), None), faults)
    except InputError as error:
        faults.include(error)
        return System("", {}, ())
    kinds = {"name": str, "description": str, "agents": dict, "interfaces": list, "periods": dict}
    top = typed_keys(document, kinds, ("name", "agents"), PUBLIC_FILE, faults)
    tables, entries = top.get("agents", {}), top.get("interfaces", [])
    if (count := max(len(tables), len(entries))) > MAX_AGENTS:
        faults.add(PUBLIC_FILE, f"{count:,} agents are more than the limit of {MAX_AGENTS:,}")
        return System("", {}, ())
    agents = {name: _agent(name, table, faults) for name, table in tables.items()}
    interfaces = [_interface(entry, _interface_place(i), faults) for i, entry in enumerate(entries)]
    interfaces = [each and _with_names_meant(each, agents) for each in interfaces]
    system = System(
        tidy(top.get("name", "")),
        {name: agent for name, agent in agents.items() if agent},
        tuple(interface for interface in interfaces if interface),
        tidy(top.get("description", "")),
        scan_periods(top.get("periods", {}), faults),
    )
    # An entry that could not be read must not be reported again as one that is absent.
    if "agents" in top and all(agents.values()):
        _check_agents(system, faults)
        _check_interfaces(system.named("dso"), interfaces, faults)
        for dso in (dso for dso in system.named("dso") if all(interfaces)):
            _check_substations(dso, system, faults)
        if all(interfaces):
            check_parents(system, _interface_place, faults)
            check_shared_voltages(system, _interface_place, faults)
            check_phases(system, faults)
    return system


def _with_names_meant(interface: Interface, agents: Mapping[str, Participant | None]) -> Interface:
    dso, parent = (
        name if not name or name in agents else meant(name, agents)
        for name in (interface.dso, interface.parent)
    )
    is_tso = (above := agents.get(parent)) and above.role == "tso"
    return replace(interface, dso=dso, parent="" if is_tso else parent)


def _interface_place(index: int) -> str:
    return f"{PUBLIC_FILE} [[interfaces]] number {index + 1}"


def _check_format(version: object, faults: Faults) -> None:
    if version is None:
        faults.add(PUBLIC_FILE, f'"format" is missing; start with format = {FORMAT}')
    elif type(version) is not int or version != FORMAT:
        raise InputError(
            f"{PUBLIC_FILE}: format {version!r} is not one that this flexrelay reads; "
            f"it reads format = {FORMAT}"
        )


def _agent(name: str, table: object, faults: Faults) -> Participant | None:
    place = f"{PUBLIC_FILE} [agents.{name}]"
    if not (is_folder_name := _AGENT_NAME.fullmatch(name)):
        faults.add(place, "a name is also a folder's: use up to 64 letters, digits, - and _")
    elif _RESERVED.fullmatch(name):
        faults.add(place, "this name is taken by the broker or by a run's own files")
    elif name.encode(sys.getfilesystemencoding(), "replace").count(b"?"):
        faults.add(place, "this locale cannot spell the name in a path; set PYTHONUTF8=1")
    kinds = {"role": str, "grid_model": str, "base_mva": float, "power_factor": float}
    kinds |= {"security": str, "ratings": str, "max_unbalance": float}
    values = typed_keys(table, kinds, ("role",), place, faults)
    if "role" not in values:
        return None
    for key, choices in ((key, get_args(kind)) for key, kind in _CHOICES.items() if key in values):
        values[key] = meant(values[key], choices)
        if values[key] not in choices:
            faults.add(place, unknown(key, values[key], choices))
    agent = Participant(**values)
    has_voltages = agent.grid_model in PHYSICS and agent.physics.voltages
    if agent.security == "n-1" and has_voltages:
        cause = "the flows after an outage are worked out for that model only"
        faults.add(place, f'security = "n-1" needs grid_model = "dc", as {cause}')
    if agent.role in ("fsp", "mo") and len(values) > 1:
        faults.add(place, f"an {agent.role.upper()} has no grid, so it takes no key but role")
    elif agent.ratings == "power" and agent.grid_model in PHYSICS and agent.physics.linear:
        cause = "the linear models tell no current from power"
        faults.add(place, f'ratings = "power" needs grid_model = "ac", as {cause}')
    if (share := agent.max_unbalance) is not None and agent.is_operator:
        if agent.grid_model in PHYSICS and not agent.physics.phases:
            cause = "the other models take the phases to be balanced"
            faults.add(place, f'max_unbalance needs grid_model = "opendss", as {cause}')
        elif not 0 < share < _MOST_UNBALANCE:
            cause = f"above 0 and below {_MOST_UNBALANCE:g}, such as 0.02 for 2 %, not {share:g}"
            faults.add(place, f"max_unbalance is a share {cause}")
    if agent.role == "tso" and agent.grid_model == "lindistflow":
        cause = "lindistflow takes its voltage from an interface"
        faults.add(place, f'{cause}; use "dc" or "ac" for the TSO')
    if agent.base_mva <= 0:
        faults.add(place, f"base_mva must be above 0, not {agent.base_mva:g}")
    if not 0 < agent.power_factor <= 1:
        faults.add(place, f"power_factor must be above 0 and at most 1, not {agent.power_factor:g}")
    return agent if is_folder_name and agent.role in get_args(Role) else None


def _interface(table: object, place: str, faults: Faults) -> Interface | None:
    kinds = {"dso": str, "tso_bus": str, "dso_bus": str, "min_mw": float, "max_mw": float}
    optional = {"impact": float, "subscription": list, "v_pu": float, "shared_voltage": bool}
    optional |= {"parent": str, "parent_bus": str, "min_mvar": float, "max_mvar": float}
    required = tuple(key for key in kinds if key != "tso_bus")
    values = typed_keys(table, kinds | optional, required, place, faults)
    if not _has_upper_bus(table, values, place, faults) or kinds.keys() - values.keys():
        return None
    steps = _subscription(values.pop("subscription", []), place, faults)
    interface = Interface(parent_bus=values.pop("tso_bus"), **values, subscription=steps)
    if interface.impact is not None and not 0 < interface.impact <= 1:
        faults.add(place, f"impact must be above 0 and at most 1, not {interface.impact:g}")
    if interface.v_pu is not None and (cause := odd_set_point("v_pu", interface.v_pu)):
        faults.add(place, cause)
    if interface.v_pu is not None and interface.shared_voltage:
        cause = "shared_voltage gives dso_bus the voltage of the bus above, so it takes no v_pu"
        faults.add(place, f"{cause}; remove one of the two")
    if interface.min_mw > interface.max_mw:
        faults.add(place, f"min_mw {interface.min_mw:g} is above max_mw {interface.max_mw:g}")
    low, high = interface.min_mvar, interface.max_mvar
    if low is not None and high is not None and low > high:
        faults.add(place, f"min_mvar {low:g} is above max_mvar {high:g}")
    return interface


def _has_upper_bus(table: object, values: dict[str, Any], place: str, faults: Faults) -> bool:
    """It is `tso_bus`, or `parent_bus` beside a `parent`, and ends up as `tso_bus` either way."""
    if not isinstance(table, dict):
        return False
    keys = ("tso_bus", "parent", "parent_bus")
    given = {meant(key, keys) for key in table}.intersection(keys)
    if given == {"parent", "parent_bus"} and given <= values.keys():
        values["tso_bus"] = values.pop("parent_bus")
        if values["parent"]:
            return True
        faults.add(place, "parent is empty; name the operator above")
    elif not given:
        faults.add(place, '"tso_bus" is missing; under another DSO, give parent and parent_bus')
    elif given not in ({"tso_bus"}, {"parent", "parent_bus"}):
        has = " and ".join(key for key in keys if key in given)
        faults.add(place, f"give either tso_bus, or both parent and parent_bus; it has {has}")
    return given == {"tso_bus"}


def _subscription(steps: list[Any], place: str, faults: Faults) -> tuple[tuple[float, float], ...]:
    kinds = {"above_mw": float, "penalty": float}
    read = [
        typed_keys(step, kinds, tuple(kinds), f"{place}, subscription", faults) for step in steps
    ]
    pairs = tuple((step["above_mw"], step["penalty"]) for step in read if len(step) == 2)
    if any(a[0] >= b[0] or a[1] > b[1] for a, b in pairwise([(-math.inf, 0.0), *pairs])):
        faults.add(place, "in a subscription, above_mw must rise, and penalty must rise from 0")
    return pairs


def _check_substations(dso: str, system: System, faults: Faults) -> None:
    interfaces = system.interfaces_of(dso)
    if len({interface.dso_bus for interface in interfaces}) < len(interfaces):
        faults.add(PUBLIC_FILE, f"two interfaces of {dso} have the same dso_bus")
    if interfaces[1:] and system.agents[dso].grid_model == "lindistflow":
        cause = f"{dso} has several interfaces"
        faults.add(PUBLIC_FILE, f'{cause}, which needs grid_model = "dc" or "ac"')
    impacts = [interface.impact for interface in interfaces if interface.impact]
    if impacts and (len(impacts) < len(interfaces) or abs(sum(impacts) - 1) > 1e-9):
        faults.add(PUBLIC_FILE, f"give every interface of {dso} an impact, in sum 1, or give none")


def _check_agents(system: System, faults: Faults) -> None:
    if (count := len(system.named("tso"))) != 1:
        faults.add(PUBLIC_FILE, f'exactly one agent must have role = "tso", but {count} do')
    if system.named("mo")[1:]:
        faults.add(PUBLIC_FILE, 'at most one agent may have role = "mo"')
    folders: dict[str, str] = {}
    for name in system.agents:
        if (twin := folders.setdefault(name.casefold(), name)) != name:
            faults.add(PUBLIC_FILE, f'agents "{twin}" and "{name}" differ only in case')


def _check_interfaces(
    dsos: Sequence[str], interfaces: Sequence[Interface | None], faults: Faults
) -> None:
    known, connected = set(dsos), set()
    for i, interface in enumerate(interfaces):
        if interface is None:
            continue
        if interface.dso not in known and faults.full:
            faults.add(_interface_place(i), f'unknown dso "{interface.dso}"')
        elif interface.dso not in known:
            faults.add(_interface_place(i), unknown("dso", interface.dso, dsos))
        connected.add(interface.dso)
    for dso in dsos if all(interfaces) else ():
        if dso not in connected:
            faults.add(PUBLIC_FILE, f'{dso} has no [[interfaces]] entry with dso = "{dso}"')
