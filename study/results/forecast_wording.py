"""What a result says of forecast errors, in the terminal, a notebook and a report."""

from collections.abc import Iterator

from .display import Block, Line, Table
from .summary import Summary
from .wording import figure

OF_WHAT_HAPPENED = (
    "Verdicts are of what happened. Without real time, a cost leaves the imbalance unpaid, and it "
    "counts as safe in tables of costs and inefficiencies if it is so on the forecast."
)
_LIMITS_SHOWN = 8


def percent(share: float) -> str:
    return figure(100 * share, 1 if share >= 0.001 or not share else 3)


def forecast_remarks(summary: Summary) -> Iterator[str]:
    if own := summary.outturn:
        unsafe = f"; {percent(own.unsafe_periods)} % of the periods were unsafe"
        yield (
            f"The verdict is of what happened. On the forecast it was {summary.planned_status}"
            + unsafe * (len(summary.periods) > 1 and own.unsafe_periods > 0)
        )
        most = f", at most {figure(abs(own.most_imbalance_mw), 3)} MW" * (own.imbalance_mwh >= 5e-4)
        yield (
            f"{figure(own.undelivered_mwh, 3)} MWh of the awards were not delivered, and "
            f"{figure(own.imbalance_mwh, 3)} MWh of imbalance were left{most}"
        )
    if (drawn := summary.samples) and summary.unsafe_share is not None:
        low, high = map(percent, drawn.interval)
        yield (
            f"Some grid is unsafe in {percent(summary.unsafe_share)} % of {drawn.draws:,} draws"
            f"{' of each period' * (len(summary.periods) > 1)}; with 95 % confidence, in {low} to "
            f"{high} %"
        )


def limits_table(summary: Summary, most: int) -> Table:
    rows = [
        (
            own.operator,
            own.element
            + " (reactive)" * (own.kind == "reactive")
            + " after an outage" * own.after_outage,
            *map(percent, (own.unsafe_share, own.low, own.high, own.worst_share)),
            str(own.worst_period),
        )
        for own in (summary.samples.limits[:most] if summary.samples else ())
    ]
    header = ("broken in\n% of draws", "from %", "to %", "at worst\n%", "in\nperiod")
    return Table(("operator", "limit", *header), rows, words=2)


def stages_table(summary: Summary) -> Table:
    rows = [
        (own.stage, figure(own.cost), *(f"{n:,}" for n in (own.rounds, own.messages, own.bytes)))
        for own in summary.stages
    ]
    return Table(("stage", "cost €", "rounds", "messages", "bytes"), rows)


def forecast_tables(summary: Summary) -> Iterator[Block]:
    if summary.samples and (count := len(summary.samples.limits)):
        yield limits_table(summary, _LIMITS_SHOWN)
        yield from [Line(f"and {count - _LIMITS_SHOWN:,} more in result.json")] * (
            count > _LIMITS_SHOWN
        )
        yield Line()
    if summary.stages:
        yield stages_table(summary)
