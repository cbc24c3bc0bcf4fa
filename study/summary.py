"""The content of `result.json`, put together from the agents' reports."""

import math
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from ..broker.outcome import Communication, Outcome
from ..market.ac import AcCheck
from ..market.errors import InputError, RunError, UnsupportedError
from ..market.limits import SAFETY_TOLERANCE, Violation
from ..market.system import System
from ..protocols.report import Report
from .plan import Plan
from .settings import Settings

RESULT_FORMAT = 1
_ERRORS_SHOWN = 20

Status = Literal["safe", "unsafe", "infeasible"]


class OperatorCost(msgspec.Struct, frozen=True):
    activation_cost: float
    interface_payment: float
    net_cost: float


class FspSettlement(msgspec.Struct, frozen=True):
    """Paid as bid. A negative revenue is paid by the FSP."""

    up_mwh: float
    down_mwh: float
    revenue: float


class StageViolation(msgspec.Struct, frozen=True):
    dso: str
    stage: str
    mean_mw: float
    mean_pct: float


class InterfaceResult(msgspec.Struct, frozen=True):
    dso: str
    flow_mw: float
    price: float | None


class Timing(msgspec.Struct, frozen=True):
    startup_s: float
    market_s: float


class Summary(msgspec.Struct, frozen=True, kw_only=True):
    format: int
    scenario: str
    source: str
    """The bundled case's name, or the scenario folder's path."""
    scheme: str
    options: dict[str, Any]
    settings: Settings
    status: Status
    reason: str | None = None
    """Why the market is infeasible."""
    total_cost: float | None = None
    operators: dict[str, OperatorCost] = {}
    fsps: dict[str, FspSettlement] = {}
    interfaces: list[InterfaceResult] = []
    violations: list[Violation] = []
    thermal_violation: list[StageViolation] = []
    ac_check: dict[str, AcCheck] = {}
    extra_cost_bound: float | None = None
    """With coarse curves, the most by which the cost can exceed the common market's."""
    converged: bool | None = None
    """None unless the scheme iterates to convergence."""
    history: list[dict[str, Any]] = []
    """Bounds or residuals, by iteration."""
    warnings: list[str] = []
    communication: Communication
    roles: dict[str, str]
    processes: dict[str, int]
    isolation: str
    timing: Timing


def summarise(plan: Plan, outcome: Outcome, launched_at: float) -> Summary:
    """Raises `InputError` or `RunError` for a run that has no result."""
    _raise_for_faults(outcome)
    system, scheme = plan.system, plan.scheme
    reports, warnings = counted(outcome.reports)
    if unconfined := [name for name, kind in outcome.isolation.items() if kind != "landlock"]:
        who = "the agents were" if unconfined[1:] else f"{unconfined[0]} was"
        warnings.append(f"isolation is none: {who} not confined by Landlock")
    warnings += [warning for report in reports.values() for warning in report.warnings]
    warnings += _ac_warnings(reports)
    iterations = reports[system.tso].iterations
    if reports[system.tso].converged is False:
        warnings.append(
            f"{scheme} did not converge in {iterations} iterations, so a lower cost may exist; "
            "raise --max-iterations"
            + (", or suit --penalty to the prices and MW" * (scheme == "admm"))
        )
    reasons = [report.error for report in reports.values() if report.ending == "infeasible"]
    infeasible: dict[str, Any] = {"status": "infeasible", "reason": "\n".join(reasons)}
    return Summary(
        format=RESULT_FORMAT,
        scenario=system.name,
        source=plan.source,
        scheme=scheme,
        options=plan.options,
        settings=plan.settings,
        warnings=warnings,
        communication=replace(outcome.communication, iterations=iterations),
        roles={name: agent.role for name, agent in system.agents.items()},
        processes=outcome.processes,
        isolation="none" if unconfined else "landlock",
        timing=Timing(outcome.started_at - launched_at, outcome.market_s),
        **(infeasible if reasons else _cleared(system, reports)),
    )


def counted(reports: dict[str, Report]) -> tuple[dict[str, Report], list[str]]:
    """The reports as the result counts them, and a warning for what it leaves out.

    A Layer 3 that leaves any grid unsafe has failed, and the result is that of Layers 1 and 2.
    """
    repairs = {name: report.repair for name, report in reports.items() if report.repair}
    unsafe = [name for name, report in reports.items() if report.violations]
    if not (repairs and unsafe):
        return reports, []
    void = {}
    for name, report in reports.items():
        awards = {k: tuple(a for a in v if a.layer != 3) for k, v in report.awards.items()}
        void[name] = replace(report, awards=awards)
    for name, repair in repairs.items():
        cost = reports[name].activation_cost - repair.cost
        void[name] = replace(reports[name], activation_cost=cost, violations=repair.mended)
    warning = (
        f"{unsafe[0]} cannot clear Layer 3, so the result is that of Layers 1 and 2; it leaves out "
        f"repairs by {', '.join(repairs)} for {sum(r.cost for r in repairs.values()):,.2f} €"
    )
    return void, [warning]


def _ac_warnings(reports: dict[str, Report]) -> list[str]:
    warnings = []
    for name, ac in ((name, report.ac) for name, report in reports.items() if report.ac):
        if not ac.converged:
            warnings.append(f"the AC power flow of {name} has no solution; check r_pu and base_mva")
        elif ac.violations:
            more = f"; {len(ac.violations)} limits in all" if ac.violations[1:] else ""
            warnings.append(f"under AC, in {name} {ac.violations[0].describe()}{more}")
    return warnings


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


def _cleared(system: System, reports: dict[str, Report]) -> dict[str, Any]:
    tso = reports[system.tso]
    operators = {}
    for name in system.operators:
        cost, payment = reports[name].activation_cost, reports[name].interface_payment
        operators[name] = OperatorCost(tidy(cost), tidy(payment), tidy(cost + payment))
    violations = [violation for name in operators for violation in reports[name].violations]
    interfaces = []
    for dso in system.named("dso"):
        flow_mw, planned_mw = reports[dso].flows_mw[dso], tso.flows_mw[dso]
        price = reports[dso].interface_prices.get(dso, tso.interface_prices.get(dso))
        interfaces.append(InterfaceResult(dso, tidy(flow_mw), price and tidy(price)))
        # The TSO checked its grid at the flow that it planned, which must be the one that occurs.
        if (gap_mw := abs(flow_mw - planned_mw)) > SAFETY_TOLERANCE:
            element = f"the flow that {system.tso} planned for {dso}"
            violations.append(Violation(dso, "balance", element, flow_mw, planned_mw, gap_mw, "MW"))

    total_cost = math.fsum(reports[name].activation_cost for name in operators)
    paid = [a.cost for r in reports.values() for awards in r.awards.values() for a in awards]
    if abs(total_cost - math.fsum(paid)) > 1e-4 + 1e-9 * sum(map(abs, paid)):
        raise RunError(
            f"the operators booked {total_cost:.4f} €, but the FSPs were awarded "
            f"{math.fsum(paid):.4f} €; the scheme must pass on each activation that it pays for"
        )
    return {
        "status": "unsafe" if violations else "safe",
        "total_cost": tidy(total_cost),
        "operators": operators,
        "fsps": {name: _settlement(reports[name]) for name in system.named("fsp")},
        "interfaces": interfaces,
        "thermal_violation": [
            StageViolation(name, at.stage, tidy(at.mean_mw), tidy(at.mean_pct))
            for name in operators
            for at in reports[name].exposure
        ],
        "extra_cost_bound": tso.extra_cost_bound and tidy(tso.extra_cost_bound),
        "ac_check": {name: report.ac for name, report in reports.items() if report.ac},
        "converged": tso.converged,
        "history": [{"iteration": i, **figures} for i, figures in enumerate(tso.history, start=1)],
        "violations": sorted(violations, key=lambda v: -round(v.excess, 9)),
    }


def _settlement(report: Report) -> FspSettlement:
    awards = [award for awards in report.awards.values() for award in awards]
    up, down = (math.fsum(a.mw for a in awards if a.direction == way) for way in ("up", "down"))
    return FspSettlement(tidy(up), tidy(down), tidy(math.fsum(award.cost for award in awards)))


def tidy(value: float) -> float:
    """Without the solvers' rounding noise, and without a minus sign on zero."""
    return round(value, 9) + 0.0
