"""A run's grids before any market, which a run of their own shows."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ...market.errors import InputError
from ...protocols import no_market
from ...scenarios.format.public import read_system
from ..files.folders import TemporaryFolder, numbered
from ..plans.plan import Plan
from ..plans.settings import Settings
from ..results.result import RESULT_FILE, Result
from ..results.source import scenario_of
from ..results.summary import Summary
from .launcher import Launcher, server_of
from .running import carry_out


def stored_before(result: Result) -> Result | None:
    folder = _folder(result)
    return Result(folder) if (folder / RESULT_FILE).exists() else None


def before_of(result: Result, launcher: Launcher | None = None) -> Result:
    """It is run once, and kept in the run's folder. Raises `InputError` if it cannot be had."""
    if stored := stored_before(result):
        return stored
    plan = plan_before(result._summary, scenario_of(result._summary))
    temporary = None if os.access(result.folder, os.W_OK) else TemporaryFolder()
    with server_of(launcher) as server:
        before = carry_out(plan, temporary.path if temporary else _folder(result), server)
    before._keep_alive = temporary, result._keep_alive
    return before


def schedule_key(summary: Summary) -> Hashable:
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
    kept: dict[str, Any] = {"seed": own.seed, "factors": own.factors, "device": own.device}
    kept |= {"timeout": own.timeout, "grant": own.grant, "require_isolation": own.require_isolation}
    settings = replace(Settings(**kept), plugins=(no_market.__name__, *own.plugins))
    return Plan(scenario, system, no_market.NoMarket.name, {"controls": "fixed"}, settings)
