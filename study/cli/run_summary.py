"""A run's result in the terminal."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import typer

from ..results.result import RESULT_FILE
from ..results.summary import Summary
from ..results.wording import accounts_in_words, counted, label_of, titled, which_repeat
from .terminal import (
    EXIT_INFEASIBLE,
    complain,
    console,
    figure,
    print_table,
    say,
    verdict,
)

_ROWS_SHOWN = 12
_DSOS_SHOWN = 4
_PROFIT_TITLES = {
    "true_cost": "true\ncost €",
    "day_ahead_revenue": "day-ahead\nrevenue €",
    "day_ahead_true_cost": "day-ahead\ntrue cost €",
    "profit": "profit €",
    "markup": "mark-up\n%",
}


def conclude(summary: Summary, folder: Path, json: bool) -> None:
    """Print a run's result, and leave with the exit status that it calls for."""
    if json:
        with (folder / RESULT_FILE).open("rb") as stored:
            shutil.copyfileobj(stored, sys.stdout.buffer)
        sys.stdout.flush()
    else:
        _print_summary(summary)
        say(f"Results are in {folder}")
    if summary.status == "infeasible":
        complain(f"infeasible: {summary.reason}")
        raise typer.Exit(EXIT_INFEASIBLE)


def _print_summary(summary: Summary) -> None:
    label = label_of(summary.options)
    heading = f"{titled(summary.scheme, label)} on {summary.scenario}: "
    cost = "" if summary.total_cost is None else f", total cost {figure(summary.total_cost)} €"
    doubt = ", NOT CONVERGED" if summary.converged is False else ""
    console.print(heading, verdict(summary.status), doubt, cost, sep="")
    for violation in summary.violations[:_ROWS_SHOWN]:
        say(f"  {summary.describe(violation)}")
    if (hidden := len(summary.violations) - _ROWS_SHOWN) > 0:
        say(f"  and {hidden} more in result.json")
    for remark in _remarks(summary):
        say(remark)
    for warning in summary.warnings:
        say(f"warning: {warning}", "yellow")
    if summary.operators:
        say()
        _print_operators(summary)
    if 0 < len(summary.fsps) <= _ROWS_SHOWN:
        say()
        rows = [
            (name, figure(paid.up_mwh, 3), figure(paid.down_mwh, 3), figure(paid.revenue))
            for name, paid in summary.fsps.items()
        ]
        print_table(("FSP", "up MWh", "down MWh", "revenue €"), rows)
    if summary.is_strategic:
        say()
        _print_profits(summary)
    if summary.thermal_violation:
        say()
        _print_stages(summary)
    if summary.ac_check:
        say()
        _print_ac(summary)
    say()
    talk, timing = summary.communication, summary.timing
    counts = [(talk.rounds, "round"), (talk.iterations, "iteration"), (talk.messages, "message")]
    said = [counted(count, unit) for count, unit in counts if count]
    again = [f"{talk.retransmissions:,} sent again"] if talk.retransmissions else []
    say(", ".join([*said, f"{talk.bytes:,} bytes", *again]))
    say(
        f"{len(summary.processes)} processes, isolation {summary.isolation}; "
        f"start-up {timing.startup_s:.2f} s, market {timing.market_s:.2f} s"
    )
    for name, grants in summary.grants.items():
        say(f"{name} was granted {', '.join(grants)}")


def _remarks(summary: Summary) -> Iterator[str]:
    if len(summary.periods) > 1 and summary.status != "infeasible":
        count = counted(len(summary.periods), "period")
        in_pieces = 0 < summary.piece_periods < len(summary.periods)
        how = f"{summary.piece_periods:,} at a time" if in_pieces else "together"
        how = "one by one" if summary.one_by_one else how
        yield f"{count}, cleared {how}; totals are for {summary.hours:,g} h"
    if summary.repeats:
        yield which_repeat(summary)
    if summary.day_ahead_cost is not None:
        offered = ", at the prices offered" * summary.is_strategic
        yield f"The day-ahead market before it cost {figure(summary.day_ahead_cost)} €{offered}"
    if summary.non_served and summary.non_served.mwh:
        lacking = summary.non_served
        yield f"{figure(lacking.mwh, 3)} MWh are not served, for {figure(lacking.cost)} € more"
    if penalty := summary.subscription_penalty:
        yield f"The interface payments are subscription penalties of {figure(penalty)} €"
    if (
        error_mw := max((abs(at.forecast_error_mw) for at in summary.interfaces), default=0)
    ) >= 5e-4:
        yield f"The TSO's forecast of a substation's flow is off by up to {figure(error_mw, 3)} MW"
    if summary.extra_cost_bound is not None:
        yield f"That is at most {figure(summary.extra_cost_bound)} € above the common market's cost"
    if summary.is_cleared and summary.operators:
        yield summary.at_cleared_prices


def _print_operators(summary: Summary) -> None:
    interfaces = {interface.dso: interface for interface in summary.interfaces}
    one_each = len(interfaces) == len(summary.interfaces)
    rows = []
    for name, cost in list(summary.operators.items())[:_ROWS_SHOWN]:
        at = interfaces.get(name)
        costs = (
            cost.activation_cost,
            *[cost.premium] * summary.is_cleared,
            cost.interface_payment,
            cost.net_cost,
        )
        flow = (figure(at.flow_mw, 3), figure(at.price)) if at else ("", "")
        rows.append((name, *map(figure, costs), *flow * one_each))
    above = ["above the\nbids €"] * summary.is_cleared
    header = ("activation\ncost €", *above, "interface\npayment €", "net\ncost €")
    print_table(("operator", *header, *("interface\nflow MW", "price\n€/MWh") * one_each), rows)
    if hidden := len(summary.operators) - len(rows):
        say(f"and {hidden} more in result.json")


def _print_profits(summary: Summary) -> None:
    keys, profits = summary.known_of_profits(_PROFIT_TITLES), summary.profits
    if keys and len(profits) <= _ROWS_SHOWN:
        rows = [(fsp, *(figure(getattr(own, k)) for k in keys)) for fsp, own in profits.items()]
        print_table(("FSP", *(_PROFIT_TITLES[key] for key in keys)), rows)
    say(accounts_in_words(summary))


def _print_stages(summary: Summary) -> None:
    dsos = list(dict.fromkeys(row.dso for row in summary.thermal_violation))[:_DSOS_SHOWN]
    by_stage: dict[str, list[str]] = {}
    for row in summary.thermal_violation:
        if row.dso in dsos:
            by_stage.setdefault(row.stage, [row.stage]).append(figure(row.mean_pct, 3))
    print_table(("mean thermal limit violation %", *dsos), by_stage.values())


def _print_ac(summary: Summary) -> None:
    rows = [
        (
            name,
            figure(ac.losses_mw, 3),
            *(figure(pct, 1) for pct in (ac.linear_loading_pct, ac.ac_loading_pct)),
            *(figure(v, 3) for v in (ac.linear_v_min_pu, ac.ac_v_min_pu, ac.ac_v_max_pu)),
        )
        for name, ac in list(summary.ac_check.items())[:_ROWS_SHOWN]
    ]
    loading = ("linear\nloading %", "AC\nloading %")
    voltages = ("linear\nmin p.u.", "AC\nmin p.u.", "AC\nmax p.u.")
    print_table(("AC check", "losses\nMW", *loading, *voltages), rows)
