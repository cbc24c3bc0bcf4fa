"""A run's result in lines and tables, for the terminal and for a notebook."""

from collections.abc import Callable, Iterator

from ...market.grids.violations import by_kind, of_every_kind
from .display import Block, Headline, Line, Notes, Standing, Table, warnings_of
from .forecast_wording import forecast_remarks, forecast_tables
from .summary import ControlUse, Summary
from .wording import (
    UNSAFE_UNDER_AC,
    accounts_in_words,
    bound_in_words,
    counted,
    figure,
    label_of,
    listed,
    standing,
    titled,
    which_repeat,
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


def findings(summary: Summary, *, with_reason: bool = True) -> Iterator[Block]:
    """The verdict, the worst violations, and all that qualifies the cost."""
    heading = f"{titled(summary.scheme, label_of(summary.options))} on {summary.scenario}: "
    cost = "" if summary.total_cost is None else f", total cost {figure(summary.total_cost)} €"
    doubt = ", NOT CONVERGED" if summary.converged is False else ""
    verdict = standing(summary.status, None, summary.unsafe_under_ac)
    yield Headline(heading, Standing(verdict), doubt + cost)
    if verdict == UNSAFE_UNDER_AC:
        yield Line("It is safe only in the market's linear model", indent=2)
    if with_reason and summary.reason:
        yield Notes([[Line(line, indent=2)] for line in summary.reason.split("\n")], ".reason")
    shown, hidden = of_every_kind(summary.violations, _ROWS_SHOWN)
    for violation in shown:
        yield Line(summary.describe(violation), indent=2)
    if hidden:
        yield Line(f"and {hidden.total():,} more in result.json: {by_kind(hidden)}", indent=2)
    yield from map(Line, (*forecast_remarks(summary), *_remarks(summary)))
    yield warnings_of(summary.warnings)


def details(summary: Summary) -> Iterator[Block]:
    """Who pays and earns what, the grids' figures, and the messages."""
    for section in (_operators, _fsps, _controls, _profits, _stages, _ac, forecast_tables, _effort):
        if blocks := list(section(summary)):
            yield from (Line(), *blocks)


def _left_out(count: int) -> Iterator[Line]:
    if count > 0:
        yield Line(f"and {count:,} more in result.json")


def _remarks(summary: Summary) -> Iterator[str]:
    if len(summary.periods) > 1 and summary.status != "infeasible":
        count = counted(len(summary.periods), "period")
        in_pieces = 0 < summary.piece_periods < len(summary.periods)
        how = f"{summary.piece_periods:,} at a time" if in_pieces else "together"
        how = "one by one" if summary.one_by_one else how
        count += f" from {summary.clock.shown(1)}" if summary.clock else ""
        yield f"{count}, cleared {how}; totals are for {summary.hours:,g} h"
    if curtailed := summary.curtailed_mwh:
        yield f"Curtailed: {listed([f'{figure(x, 3)} MWh of {k}' for k, x in curtailed.items()])}"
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
        yield bound_in_words(summary)
    if summary.is_cleared and summary.operators:
        yield summary.at_cleared_prices


def _operators(summary: Summary) -> Iterator[Block]:
    if not summary.operators:
        return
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
    flow_title = "planned\nflow MW" if summary.outturn else "interface\nflow MW"
    yield Table(("operator", *header, *(flow_title, "price\n€/MWh") * one_each), rows)
    yield from _left_out(len(summary.operators) - len(rows))


def _fsps(summary: Summary) -> Iterator[Block]:
    if len(summary.fsps) > _ROWS_SHOWN:
        yield Line(f"The figures of the {len(summary.fsps):,} FSPs are in result.json")
    elif summary.fsps:
        rows = [
            (name, figure(paid.up_mwh, 3), figure(paid.down_mwh, 3), figure(paid.revenue))
            for name, paid in summary.fsps.items()
        ]
        yield Table(("FSP", "up MWh", "down MWh", "revenue €"), rows)


def _controls(summary: Summary) -> Iterator[Block]:
    tables = control_tables(summary.controls, _ROWS_SHOWN) if summary.controls else ()
    for place, (_, table, total) in enumerate(tables):
        yield from (*[Line()] * bool(place), table, *_left_out(total - len(table.rows)))


def control_tables(
    used: ControlUse, most: int, shown: Callable[[float | None, int], str] = figure
) -> Iterator[tuple[str, Table, int]]:
    """Each with its name, and the number of rows that it would have in full."""
    if used.taps:
        rows = [
            (
                *(tap.dso, tap.tap, shown(tap.moves_a_day, 1), shown(tap.most_moves, 0)),
                *(shown(ratio, 4) for ratio in (tap.lowest_ratio, tap.highest_ratio)),
            )
            for tap in sorted(used.taps, key=lambda tap: -tap.moves_a_day)[:most]
        ]
        header = ("moves\na day", "most in\na day", "lowest\nratio", "highest\nratio")
        yield "taps", Table(("operator", "tap", *header), rows, words=2), len(used.taps)
    if used.mvarh:
        largest = sorted(used.mvarh.items(), key=lambda item: -item[1])[:most]
        lines = [(name, shown(mvarh, 3)) for name, mvarh in largest]
        yield "reactive power", Table(("reactive power of", "Mvarh"), lines), len(used.mvarh)


def _profits(summary: Summary) -> Iterator[Block]:
    if not summary.is_strategic:
        return
    keys, profits = summary.known_of_profits(_PROFIT_TITLES), summary.profits
    if keys and len(profits) <= _ROWS_SHOWN:
        rows = [(fsp, *(figure(getattr(own, k)) for k in keys)) for fsp, own in profits.items()]
        yield Table(("FSP", *(_PROFIT_TITLES[key] for key in keys)), rows)
    yield Line(accounts_in_words(summary))


def _stages(summary: Summary) -> Iterator[Block]:
    if not summary.thermal_violation:
        return
    every = list(dict.fromkeys(row.dso for row in summary.thermal_violation))
    dsos = every[:_DSOS_SHOWN]
    by_stage: dict[str, list[str]] = {}
    for row in summary.thermal_violation:
        if row.dso in dsos:
            by_stage.setdefault(row.stage, [row.stage]).append(figure(row.mean_pct, 3))
    yield Table(("mean thermal limit violation %", *dsos), list(by_stage.values()))
    yield from _left_out(len(every) - len(dsos))


def _ac(summary: Summary) -> Iterator[Block]:
    if summary.ac_check:
        yield ac_table(summary, _ROWS_SHOWN)
        yield from _left_out(len(summary.ac_check) - _ROWS_SHOWN)


def ac_table(
    summary: Summary, most: int, shown: Callable[[float | None, int], str] = figure
) -> Table:
    rows = [
        (
            name,
            shown(ac.losses_mw, 3),
            *(shown(pct, 1) for pct in (ac.linear_loading_pct, ac.ac_loading_pct)),
            *(shown(v, 4) for v in (ac.linear_v_min_pu, ac.ac_v_min_pu, ac.ac_v_max_pu)),
        )
        for name, ac in list(summary.ac_check.items())[:most]
    ]
    loading = ("linear\nloading %", "AC\nloading %")
    voltages = ("linear\nmin p.u.", "AC\nmin p.u.", "AC\nmax p.u.")
    return Table(("AC check", "losses\nMW", *loading, *voltages), rows)


def _effort(summary: Summary) -> Iterator[Block]:
    talk, timing = summary.communication, summary.timing
    counts = [(talk.rounds, "round"), (talk.iterations, "iteration"), (talk.messages, "message")]
    said = [counted(count, unit) for count, unit in counts if count]
    again = [f"{talk.retransmissions:,} sent again"] if talk.retransmissions else []
    yield Line(", ".join([*said, f"{talk.bytes:,} bytes", *again]))
    if timing.simulated_s is not None:
        is_sum = timing.slowest_market_s != timing.simulated_s
        slowest = f"; the slowest market takes {timing.slowest_market_s:,.3f} s" * is_sum
        yield Line(f"The last award arrives after {timing.simulated_s:,.3f} simulated s{slowest}")
    if talk.power_flow_rounds:
        yield Line(
            f"The power flow of all grids together took {talk.power_flow_rounds:,} more rounds"
        )
    yield Line(
        f"{len(summary.processes)} processes, isolation {summary.isolation}; "
        f"start-up {timing.startup_s:.2f} s, market {timing.market_s:.2f} s"
    )
    for name, grants in summary.grants.items():
        yield Line(f"{name} was granted {', '.join(grants)}")
