"""The public file of a scenario, `scenario.toml`."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from ..market.errors import InputError, did_you_mean, unknown
from ..market.system import GridModel, Interface, Participant, Role, System
from .faults import Faults
from .locate import PUBLIC_FILE
from .tables import MAX_MAGNITUDE
from .text import read_text

FORMAT = 1

# An agent's name is also a folder's, in the scenario and beside the files of a run.
_AGENT_NAME = re.compile(r"\w([\w .-]{0,62}[\w-])?")
_RESERVED = re.compile(r"broker|.*\.(json|jsonl|csv|toml|txt|log|html)", re.IGNORECASE)
_KIND_NAMES = {str: "text in quotes", float: "a number", dict: "a table", list: "a list of tables"}


def read_system(folder: Path) -> System:
    try:
        document = tomllib.loads(read_text(folder / PUBLIC_FILE, PUBLIC_FILE))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{PUBLIC_FILE}: {error}") from None
    _check_format(document.pop("format", None))
    faults = Faults()
    kinds = {"name": str, "description": str, "agents": dict, "interfaces": list}
    top = _typed(document, kinds, ("name", "agents"), PUBLIC_FILE, faults)
    agents = {name: _agent(name, table, faults) for name, table in top.get("agents", {}).items()}
    interfaces = [
        _interface(table, _interface_place(i), faults)
        for i, table in enumerate(top.get("interfaces", []))
    ]
    faults.raise_any()
    system = System(
        top["name"],
        {name: agent for name, agent in agents.items() if agent},
        tuple(interface for interface in interfaces if interface),
        top.get("description", ""),
    )
    _check_system(system, faults)
    faults.raise_any()
    return system


def _interface_place(index: int) -> str:
    return f"{PUBLIC_FILE} [[interfaces]] number {index + 1}"


def _check_format(version: object) -> None:
    if version is None:
        raise InputError(f'{PUBLIC_FILE}: "format" is missing; start with format = {FORMAT}')
    if type(version) is not int or version != FORMAT:
        raise InputError(
            f"{PUBLIC_FILE}: format {version!r} is not one that this flexrelay reads; "
            f"it reads format = {FORMAT}"
        )


def _typed(
    table: object, kinds: Mapping[str, type], required: tuple[str, ...], place: str, faults: Faults
) -> dict[str, Any]:
    """The table's known keys whose values have the right type. The rest are faults."""
    if not isinstance(table, dict):
        faults.add(place, "this must be a table of keys")
        return {}
    values: dict[str, Any] = {}
    for key, value in table.items():
        kind = kinds.get(key)
        if type(value) is int and (kind is float or key.endswith("_bus")):
            value = float(min(max(value, -1e300), 1e300)) if kind is float else str(value)
        if kind is None:
            hint = did_you_mean(key, kinds) or f"; the keys are {', '.join(kinds)}"
            faults.add(place, f'unknown key "{key}"{hint}')
        elif not isinstance(value, kind):
            faults.add(place, f"{key} must be {_KIND_NAMES[kind]}, not {value!r}")
        elif isinstance(value, float) and not abs(value) <= MAX_MAGNITUDE:
            faults.add(place, f"{key} must be a number within ±{MAX_MAGNITUDE:g}, not {value}")
        else:
            values[key] = value
    for key in required:
        if key not in table:
            faults.add(place, f'"{key}" is missing')
    return values


def _agent(name: str, table: object, faults: Faults) -> Participant | None:
    place = f"{PUBLIC_FILE} [agents.{name}]"
    if not _AGENT_NAME.fullmatch(name):
        faults.add(place, "a name is also a folder's: use up to 64 letters, digits, - and _")
    elif _RESERVED.fullmatch(name):
        faults.add(place, "this name is taken by the broker or by a run's own files")
    kinds = {"role": str, "grid_model": str, "base_mva": float, "power_factor": float}
    values = _typed(table, kinds, ("role",), place, faults)
    if "role" not in values:
        return None
    agent = Participant(**values)
    if agent.role not in get_args(Role):
        faults.add(place, unknown("role", agent.role, get_args(Role)))
    if agent.grid_model not in get_args(GridModel):
        faults.add(place, unknown("grid_model", agent.grid_model, get_args(GridModel)))
    if agent.role == "fsp" and len(values) > 1:
        faults.add(place, "an FSP has no grid, so it takes no key but role")
    if agent.role == "tso" and agent.grid_model == "lindistflow":
        faults.add(place, 'lindistflow takes its voltage from an interface; use "dc" for the TSO')
    if agent.base_mva <= 0:
        faults.add(place, f"base_mva must be above 0, not {agent.base_mva:g}")
    if not 0 < agent.power_factor <= 1:
        faults.add(place, f"power_factor must be above 0 and at most 1, not {agent.power_factor:g}")
    return agent


def _interface(table: object, place: str, faults: Faults) -> Interface | None:
    kinds = {"dso": str, "tso_bus": str, "dso_bus": str, "min_mw": float, "max_mw": float}
    values = _typed(table, kinds, tuple(kinds), place, faults)
    if len(values) < len(kinds):
        return None
    interface = Interface(**values)
    if interface.min_mw > interface.max_mw:
        faults.add(place, f"min_mw {interface.min_mw:g} is above max_mw {interface.max_mw:g}")
    return interface


def _check_system(system: System, faults: Faults) -> None:
    if (count := len(system.named("tso"))) != 1:
        faults.add(PUBLIC_FILE, f'exactly one agent must have role = "tso", but {count} do')
    folders: dict[str, str] = {}
    for name in system.agents:
        if (twin := folders.setdefault(name.casefold(), name)) != name:
            faults.add(PUBLIC_FILE, f'agents "{twin}" and "{name}" differ only in case')
    dsos, connected = system.named("dso"), set()
    for i, interface in enumerate(system.interfaces):
        if interface.dso in connected:
            faults.add(_interface_place(i), f"{interface.dso} already has an interface")
        elif interface.dso not in dsos:
            faults.add(_interface_place(i), unknown("dso", interface.dso, dsos))
        connected.add(interface.dso)
    for dso in dsos:
        if dso not in connected:
            faults.add(PUBLIC_FILE, f'{dso} has no [[interfaces]] entry with dso = "{dso}"')
