"""Clearing a finished run again with no limits and no losses, to split its cost."""

import dataclasses
import os
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

from msgspec.structs import replace

from ...market.errors import InputError, RunError
from ...market.lifting import Reference, lifted_system
from ...protocols.options import USUAL_STEP_MW
from ...scenarios.format.public import read_system
from ..files.folders import TEMPORARY_PREFIX
from ..plans.plan import Plan
from ..plans.settings import Settings
from ..plans.spread import Spread
from ..results.cost_split import (
    HALF_A_CENT,
    PLAYED_ELSEWHERE,
    Costs,
    CostSplit,
    is_safe,
    obstacle,
    split_between,
    store_split,
)
from ..results.result import RESULT_FILE, Result
from ..results.source import scenario_of
from ..results.summary import Summary
from ..results.wording import figure
from .launcher import ServerHandle, server_of
from .running import Progress, carry_out
from .workers import Workers

_NAMES: dict[Reference, str] = {
    "unlimited": "the market with no limits",
    "lossless": "the market with no limits and no losses",
}
# All others decide only how long a run takes, or what is checked after it.
_DECIDING = (
    *("seed", "mip_gap", "time_limit", "timeout", "require_isolation", "piece"),
    *("strategy", "factors", "plugins", "repeat", "device", "grant"),
)
_UNSAFE = "the run left limits broken, so its congestion is not the price of a safe grid"


def split_of(
    result: Result,
    server: ServerHandle | None = None,
    progress: Progress | None = None,
    over: Workers | Spread | None = None,
) -> CostSplit:
    """The known split, or else a new one. That is stored, unless a second try may differ."""
    if split := result._split:
        return split
    with nullcontext(server) if server else server_of(None) as own:
        workers = over if isinstance(over, Workers) else None
        result._new_split = split = _new_split(result, own, progress, workers)
    return split


def why_no_split(result: Result) -> str:
    """As far as that can be told without a run."""
    try:
        reference_plan(result)
    except InputError as error:
        return str(error)
    return ""


def _new_split(
    result: Result, server: ServerHandle, progress: Progress | None, workers: Workers | None
) -> CostSplit:
    summary = result._summary
    try:
        plan = reference_plan(result)
        unlimited = _clear(plan, server, progress, workers)
    except (InputError, RunError) as error:
        return CostSplit(reason=str(error))
    if fault := _fault(unlimited, plan):
        store_split(result.folder, split := CostSplit(reason=fault))
        return split
    lossless, plan = unlimited, dataclasses.replace(plan, reference="lossless")
    if summary.ac_grids:
        try:
            lossless = _clear(plan, server, progress, workers)
        except RunError as error:
            return _split(summary, unlimited, unlimited, str(error))
    store_split(
        result.folder, split := _split(summary, unlimited, lossless, _fault(lossless, plan))
    )
    return split


def reference_plan(result: Result) -> Plan:
    """With no limits. Raises `InputError` unless all that the run read is here, and unchanged."""
    summary = result._summary
    if reason := obstacle(summary):
        raise InputError(reason)
    if not Path(summary.source).exists() and Path(summary.source).is_absolute():
        raise InputError(f"the run's scenario is no longer at {summary.source}")
    scenario = scenario_of(summary)
    system = read_system(scenario)
    if not all((scenario / name).is_dir() for name in system.operators):
        raise InputError(PLAYED_ELSEWHERE)
    options = dict(summary.options)
    # A result states the step that the DSOs chose, and in a reference they choose again.
    if options.get("step") == USUAL_STEP_MW or _chose_steps(summary):
        del options["step"]
    settings = Settings(**{name: getattr(summary.settings, name) for name in _DECIDING})
    plan = Plan(scenario, system, summary.scheme, options, settings, reference="unlimited")
    ended = os.path.getmtime(result.folder / RESULT_FILE)
    for file in plan.plugin_files:
        if not os.path.isfile(file) or os.path.getmtime(file) > ended:
            raise InputError(f"{file} has changed or gone since the run; run it again")
    return plan


def _chose_steps(summary: Summary) -> bool:
    return any(" took steps of up to " in text for text in summary.warnings)


def _clear(
    plan: Plan, server: ServerHandle, progress: Progress | None, workers: Workers | None
) -> Summary:
    assert plan.reference
    name = _NAMES[plan.reference]

    def tell(done: int, total: int, doing: str) -> None:
        if progress:
            progress(done, total, f"{name}: {doing}")

    with tempfile.TemporaryDirectory(prefix=TEMPORARY_PREFIX) as folder:
        try:
            return carry_out(plan, Path(folder), server, tell, workers)._summary
        except (InputError, RunError) as error:
            raise RunError(f"{name} could not be cleared: {error}") from None


def _fault(reference: Summary, plan: Plan) -> str:
    """Why its cost is no measure."""
    name = _NAMES[plan.reference or "unlimited"]
    if reference.total_cost is None:
        return f"{name} is infeasible ({(reference.reason or '').splitlines()[0]})"
    if not is_safe(reference):
        worst = next(iter(reference.violations), None)
        return f"{name} is unsafe" + (f" ({reference.describe(worst)})" if worst else "")
    system = lifted_system(plan.system, "unlimited", plan.options.get("step"))
    ends = {(at.dso, at.dso_bus): (at.min_mw + 1, at.max_mw - 1) for at in system.interfaces}
    for row in reference.interfaces:
        low, high = ends[row.dso, row.dso_bus or ""]
        if not low < row.flow_mw < high:
            return f"{name} would send over {abs(row.flow_mw):,.0f} MW to or from {row.dso}"
    return ""


def _split(summary: Summary, unlimited: Summary, lossless: Summary, fault: str) -> CostSplit:
    """With a `fault`, the lossless run is no measure."""
    costs = Costs.of(summary), Costs.of(unlimited), None if fault else Costs.of(lossless)
    notes = list(_notes(summary, unlimited, lossless))
    notes += [f"balancing and losses are not told apart, as {fault}"] if fault else []
    return replace(split_between(*costs), notes=notes)


def _notes(summary: Summary, unlimited: Summary, lossless: Summary) -> Iterator[str]:
    cost = summary.total_cost or 0.0
    if not is_safe(summary):
        yield _UNSAFE
    elif summary.status == "unsafe":
        yield "these are the costs of a market that was safe on the forecast, but not as it came"
    elif cost < (unlimited.total_cost or 0.0) - HALF_A_CENT:
        yield "congestion is below zero, as this scheme finds a dearer dispatch with no limits"
    stopped = (own for own in (summary, unlimited, lossless) if own.converged is False)
    if any(stopped) or any(own.milp_stops for own in (summary, unlimited, lossless)):
        yield "a search stopped short of its optimum, and the parts are off by as much"
    if _chose_steps(summary) or _chose_steps(unlimited):
        yield "the DSOs chose their steps anew with no limits, and the parts include that"
    if summary.settings.repeat > 1:
        yield "the FSPs learned anew with no limits, so congestion includes what they learned here"
    if abs(more := (summary.day_ahead_cost or 0) - (unlimited.day_ahead_cost or 0)) > HALF_A_CENT:
        way = "less" if more > 0 else "more"
        yield f"with no limits the day-ahead offers also cost {figure(abs(more))} € {way}"
    if summary.is_cleared:
        yield "the parts are at the bids' own prices, and leave out what is paid above those"
