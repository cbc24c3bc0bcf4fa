"""A run's grids before any market, which a run of their own shows."""

from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ...market.errors import InputError
from ...protocols import no_market
from ...scenarios.format.public import read_system
from ..plans.plan import Plan
from ..plans.settings import Settings
from ..results.summary import Summary


def plan_before(summary: Summary, scenario: Path) -> Plan:
    """With all that decides the schedule and what happened, and nothing that decides a market."""
    system, own = read_system(scenario), summary.settings
    if system.market_operator and own.strategy:
        raise InputError("its day-ahead schedule comes from what the FSPs expect of the market")
    kept: dict[str, Any] = {"seed": own.seed, "factors": own.factors, "device": own.device}
    kept |= {"timeout": own.timeout, "grant": own.grant, "require_isolation": own.require_isolation}
    settings = replace(Settings(**kept), plugins=(no_market.__name__, *own.plugins))
    return Plan(scenario, system, no_market.NoMarket.name, {"controls": "fixed"}, settings)
