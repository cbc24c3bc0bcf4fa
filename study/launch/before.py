"""A run's grids before any market, which a run of their own shows."""

import os
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ...market.errors import FlexrelayError, InputError
from ...protocols import no_market
from ...scenarios.format.public import read_system
from ..files.folders import TemporaryFolder, numbered
from ..plans.plan import Plan
from ..plans.settings import Settings
from ..results.cost_split import PLAYED_ELSEWHERE
from ..results.result import RESULT_FILE, Result
from ..results.source import scenario_of
from ..results.summary import Summary
from .launcher import ServerHandle, server_of
from .running import carry_out


def before_of(result: Result, server: ServerHandle | None = None) -> Result:
    """It is run once, and kept in the run's folder. Raises `InputError` if it cannot be had."""
    if stored := _stored(result):
        return stored
    plan = plan_before(result._summary, scenario_of(result._summary))
    temporary = None if os.access(result.folder, os.W_OK) else TemporaryFolder()
    with nullcontext(server) if server else server_of(None) as own:
        before = carry_out(plan, temporary.path if temporary else _folder(result), own)
    before._keep_alive = temporary, result._keep_alive
    return before


def befores_of(
    results: Sequence[Result], server: ServerHandle | None, why_not: str = ""
) -> dict[Path, Result | str]:
    """By run's folder, or else the reason. Runs with one schedule share it.

    With no `server`, only those that are stored, and `why_not` for the others.
    """
    found: dict[Hashable, Result | str] = {
        _key(result._summary): stored for result in results if (stored := _stored(result))
    }
    for result in (result for result in results if _key(result._summary) not in found):
        try:
            found[_key(result._summary)] = before_of(result, server) if server else why_not
        except FlexrelayError as error:
            found[_key(result._summary)] = str(error).partition("\n")[0]
    return {result.folder: found[_key(result._summary)] for result in results}


def _stored(result: Result) -> Result | None:
    folder = _folder(result)
    return Result(folder) if (folder / RESULT_FILE).exists() else None


def _key(summary: Summary) -> Hashable:
    """Equal for runs whose grids are the same before their markets."""
    own = summary.settings
    known = summary.source, summary.source_digest, own.seed, own.factors, own.device
    return *known, bool(own.strategy)


def _folder(result: Result) -> Path:
    agents = {name.casefold() for name in result._summary.roles}
    return result.folder / next(name for name in numbered("before") if name not in agents)


def plan_before(summary: Summary, scenario: Path) -> Plan:
    """With all that decides the schedule and what happened, and nothing that decides a market."""
    system, own = read_system(scenario), summary.settings
    if system.market_operator and own.strategy:
        raise InputError("its day-ahead schedule comes from what the FSPs expect of the market")
    if not all((scenario / name).is_dir() for name in system.agents):
        raise InputError(PLAYED_ELSEWHERE)
    kept: dict[str, Any] = {"seed": own.seed, "factors": own.factors, "device": own.device}
    kept |= {"timeout": own.timeout, "grant": own.grant, "require_isolation": own.require_isolation}
    settings = replace(
        Settings(**kept), plugins=(no_market.__name__, *(own.plugins if own.device else ()))
    )
    return Plan(scenario, system, no_market.NoMarket.name, {"controls": "fixed"}, settings)
