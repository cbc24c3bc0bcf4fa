"""`Result.write_to`: which of a scenario's sources a net is, and which period is meant."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from numbers import Integral
from pathlib import Path
from typing import Any

from ...market.errors import InputError, one_of
from ...market.system import System
from ...scenarios.format.calendar import period_at
from ...scenarios.format.public import read_system
from ...scenarios.importing.network import some
from ...scenarios.importing.opendss import writer as opendss
from ...scenarios.importing.origin import (
    ORIGIN_FILE,
    GridOrigin,
    Outline,
    difference,
    read_origin,
    tool_of,
)
from ...scenarios.importing.pandapower import writer as pandapower
from ...scenarios.importing.pypsa import writer as pypsa
from .dispatch import DispatchReader
from .source import scenario_of
from .summary import PeriodResult, Summary


def write_to(
    net: Any,
    period: Any,
    folder: Path,
    summary: Summary,
    operator: str | None,
    scenario: str | Path | None,
) -> None:
    is_script = isinstance(net, str | Path) and Path(net).suffix.lower() == ".dss"
    if not ((tool := tool_of(net)) or is_script):
        raise InputError(
            f"write_to takes a pandapower net or a PyPSA network, not a {type(net).__name__}; "
            "for an OpenDSS script, give the path of a .dss file to write"
        )
    home = scenario_of(summary, scenario, "give its folder as scenario=")
    system = read_system(home)
    if system.agents.keys() != summary.roles.keys():
        raise InputError(f"{home} has other agents than this run, so it is not its scenario")
    own = _period(period, summary, system)
    reader = DispatchReader(folder, summary, home, system, own)
    if not tool:
        dso = _scripted(system, operator)
        _need_tables(folder, [dso])
        title = f"{dso} under {summary.scheme}, in {system.periods.label(own.period)}"
        opendss.write_dispatch(Path(net).expanduser(), title, home / dso, *reader.read_script(dso))
        return
    writer = pandapower if tool == "pandapower" else pypsa
    origins = _origins(home, system, tool, writer.outline_of_net(net), operator)
    _need_tables(folder, origins)
    dispatch = reader.read(origins)
    writer.write_dispatch(net, dispatch)
    if dispatch.unwritten:
        warnings.warn(f"the net has nothing for {some(dispatch.unwritten)}", stacklevel=3)
    models = {name: system.agents[name].grid_model for name in origins}
    if len(set(models.values())) > 1:
        linear = some([name for name, model in models.items() if model != "ac"])
        warnings.warn(
            f"the run shared no voltage with {linear}, so a power flow of the whole net will "
            'differ from it; import with grid_model="ac" to compare them',
            stacklevel=3,
        )


def _need_tables(folder: Path, operators: Iterable[str]) -> None:
    for name in (name for name in operators if not (folder / name).is_dir()):
        raise InputError(f"{folder} holds no table of {name}, which kept them on its own machine")


def _scripted(system: System, operator: str | None) -> str:
    names = [name for name in system.operators if system.agents[name].physics.phases]
    if not names:
        raise InputError('a .dss file is for a DSO with grid_model = "opendss", and there is none')
    if operator is None and names[1:]:
        raise InputError(f"{some(names)} each have a script; name one as operator=")
    dso = one_of("operator", operator or names[0], names)
    if below := system.children(dso):
        raise InputError(
            f"{dso} feeds {some(below)}, and a run does not store the Mvar that those draw, so no "
            "script can have their load"
        )
    return dso


def _period(given: Any, summary: Summary, system: System) -> PeriodResult:
    count = len(system.periods.all)
    if given is None and count == 1:
        given = 1
    if isinstance(given, str | datetime) and system.periods.start:
        given = period_at(system.periods, str(given))
    if isinstance(given, bool) or not isinstance(given, Integral) or not 1 <= int(given) <= count:
        time = ", or a time stamp" * bool(system.periods.start)
        raise InputError(f"period must be a number from 1 to {count:,}{time}, not {given!r}")
    found = next((own for own in summary.periods if own.period == given), None)
    if not found or found.status == "infeasible":
        raise InputError(f"period {given} has no dispatch, as the market was infeasible")
    return found


def _origins(
    scenario: Path, system: System, tool: str, outline: Outline, operator: str | None
) -> dict[str, GridOrigin]:
    """Of the operators that this net became."""
    sources = defaultdict[int, dict[str, GridOrigin]](dict)
    for name in system.operators:
        if origin := read_origin(scenario / name, GridOrigin):
            sources[origin.source.number][name] = origin
    if not sources:
        raise InputError(
            f"no operator in {scenario} has an {ORIGIN_FILE}, so it does not come from a "
            "pandapower net or a PyPSA network, or an earlier version has imported it"
        )
    if operator is not None:
        operator = one_of("operator", operator, [name for own in sources.values() for name in own])
    fitting, causes = [], []
    for own in (own for own in sources.values() if operator is None or operator in own):
        source = next(iter(own.values())).source
        cause = f"that was {source.tool}'s" if source.tool != tool else ""
        if cause := cause or difference(outline, source.outline):
            causes.append(f"the source of {some(list(own))}: {cause}")
        else:
            fitting.append(own)
    if not fitting:
        raise InputError(f"this net is not {'. Nor is it '.join(causes)}")
    if fitting[1:]:
        names = some([next(iter(own)) for own in fitting])
        raise InputError(f"this net was imported several times, as {names}; name one as operator=")
    return fitting[0]
