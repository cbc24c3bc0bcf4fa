"""From the broker's outcome to a run's summary, or to the error that it ended with."""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from ...broker.outcome import Outcome
from ...market.errors import InputError, RunError, UnsupportedError
from ..plans.plan import Plan
from .ledger import Ledger
from .summary import RESULT_FORMAT, MilpStop, Summary, Timing

_ERRORS_SHOWN = 20


def summarise(plan: Plan, outcome: Outcome, launched_at: float) -> tuple[Summary, Ledger | None]:
    """An infeasible run has no ledger. One with no result raises `InputError` or `RunError`."""
    _raise_for_faults(outcome)
    system, reports = plan.system, outcome.reports
    reasons = [report.error for report in reports.values() if report.ending == "infeasible"]
    ledger = None if reasons else Ledger(system, reports, outcome.linked)
    fields: dict[str, Any] = {"status": "infeasible", "reason": "\n".join(reasons)}
    iterations, options = 0, plan.options
    if ledger:
        fields = ledger.fields(plan.options.get("non_served_price"))
        own, stages = reports[system.tso].periods, system.periods.stages(outcome.one_by_one)
        iterations = sum(
            max(own[period].findings.iterations for period in stage) for stage in stages
        )
        for report in own.values():
            options = options | report.findings.defaults
        # Each period's optimum is not the day's.
        fields["converged"] = (
            None if outcome.one_by_one and fields["converged"] else fields["converged"]
        )
    confined = set(outcome.isolation.values()) == {"landlock"}
    summary = Summary(
        format=RESULT_FORMAT,
        scenario=system.name,
        source=plan.source,
        scheme=plan.scheme,
        options=options,
        settings=plan.settings,
        ac_grids=[name for name, agent in system.agents.items() if agent.grid_model == "ac"],
        one_by_one=outcome.one_by_one,
        linked=outcome.linked,
        milp_stops=[MilpStop(name, *stop) for name, r in reports.items() for stop in r.milp_stops],
        communication=replace(outcome.communication, iterations=iterations),
        roles={name: agent.role for name, agent in system.agents.items()},
        processes=outcome.processes,
        isolation="landlock" if confined else "none",
        timing=Timing(outcome.started_at - launched_at, outcome.market_s),
        **fields,
    )
    warnings = [*(ledger.warnings if ledger else ()), *_warnings(plan, summary, outcome)]
    return replace(summary, warnings=warnings), ledger


def _warnings(plan: Plan, summary: Summary, outcome: Outcome) -> Iterator[str]:
    if unconfined := [name for name, kind in outcome.isolation.items() if kind != "landlock"]:
        who = "the agents were" if unconfined[1:] else f"{unconfined[0]} was"
        yield f"isolation is none: {who} not confined by Landlock"
    for report in outcome.reports.values():
        yield from report.warnings
    if summary.status == "infeasible" and summary.one_by_one:
        yield (
            "the periods cleared one by one: an asset cannot save energy for later, and no battery "
            "goes below its final_mwh in any period, as it cannot count on charging again; "
            "exact plans a whole day, unless --one-by-one is given or a strategy learns"
        )
    if "pricing" in plan.options and any(at.subscription for at in plan.system.interfaces):
        yield "subscription levels count only under multilevel"
    for dso, ac in summary.ac_check.items():
        if dso in summary.ac_grids:
            continue  # Its verdict says it all.
        if not ac.converged:
            yield f"the AC power flow of {dso} has no solution; check r_pu and base_mva"
        elif ac.violations:
            more = f"; {len(ac.violations)} limits in all" if ac.violations[1:] else ""
            yield f"under AC, in {dso} {ac.violations[0].describe()}{more}"
    if summary.converged is False:
        count, most = summary.communication.iterations, summary.options.get("max_iterations")
        advice = "raise --max-iterations"
        if "penalty" in plan.options:
            advice += ", or leave out --penalty, which then adapts"
        if summary.linked and most and count < most:
            advice = "where a battery would gain by going both ways, prices cannot prove an optimum"
        count = min(count, most or count)
        yield (
            f"{plan.scheme} did not converge in {count} iterations, so a lower cost may exist; "
            + advice
        )
    if summary.milp_stops:
        worst = max(summary.milp_stops, key=lambda stop: stop.gap)
        count = f"{len(summary.milp_stops)} MILPs" if summary.milp_stops[1:] else "a MILP"
        yield (
            f"{count} stopped short of a proven optimum; {worst.agent} reached its {worst.limit} "
            f"with {100 * worst.gap:.3g} % open"
        )


def _raise_for_faults(outcome: Outcome) -> None:
    if outcome.failure:
        raise RunError(outcome.failure)
    reports = outcome.reports
    faults = []
    for report in reports.values():
        if report.ending == "bad_input":
            faults += report.error.splitlines()
        for refused in report.refused_bids:
            unplaced = f'{refused.fsp}, bid "{refused.bid}"'
            place = reports[refused.fsp].bid_places.get(refused.bid, unplaced)
            faults.append(f"{place}: {refused.cause}")
    if faults := list(dict.fromkeys(faults)):
        more = ["... and more"] if faults[_ERRORS_SHOWN:] else []
        raise InputError("\n".join(faults[:_ERRORS_SHOWN] + more))
    for report in reports.values():
        if report.ending == "unsupported":
            raise UnsupportedError(report.error)
