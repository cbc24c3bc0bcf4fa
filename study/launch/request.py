"""What `run` was asked for: its plan, and where its days or its agents go."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...market.errors import InputError, one_of
from ..plans.plan import Plan, make_plan
from ..plans.spread import Places, Spread, places_of, spread_of, without_placed_grants
from .workers import Workers, workers_of


def plan_run(
    case: str | Path,
    scheme: str | Path,
    options: Mapping[str, Any],
    *,
    workers: int | None,
    scheduler: str | None,
    spread: str | None,
    place: Places | None,
    external: str | Iterable[str] | None,
    listen: str | None,
    wait: float | None,
) -> tuple[Plan, Workers | Spread | None]:
    what = None if spread is None else one_of("--spread", spread, ("days", "agents"))
    options, places = without_placed_grants(options, places_of(place))
    if places and what != "agents":
        raise InputError("--place needs --spread agents and a --scheduler")
    if what and not scheduler:
        raise InputError(f"--spread {what} needs --scheduler, the address of a Dask cluster")
    plan, for_days = make_plan(case, scheme, options), workers_of(workers, scheduler)
    if not (scheduler and what == "agents"):
        return plan.with_external(external, listen, wait), for_days
    if names := [external] if isinstance(external, str) else list(external or ()):
        plan = plan.with_external(names, listen, wait)
    return plan, spread_of(plan, scheduler, places, listen, wait)
