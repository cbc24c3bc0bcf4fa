"""Which of a run's markets its time line shows. Each has a clock of its own."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from ...broker.journal import JournalEntry
from ...protocols.clock import is_of_the_market
from ..results.calendar import Calendar
from ..results.journal_pieces import Pieces, periods_of
from ..results.result import Result
from ..results.summary import Summary
from .critical_path import Flight, Pace, flights_of, last_award


class TimedMarket(NamedTuple):
    pace: Pace
    name: str
    why: str
    """Both are empty if the run has no other."""


class _Market(NamedTuple):
    is_amiss: bool
    length_s: float
    stage: str
    periods: list[int]
    flights: list[Flight]


def telling_market(result: Result) -> TimedMarket | None:
    """The slowest of those in which something came late, or else the slowest of all."""
    summary, settings = result._summary, result._summary.settings
    if settings.clock == "real" and not settings.deadline:
        return None
    operators = {name for name, role in summary.roles.items() if role in ("tso", "dso")}
    chosen, count, amiss = None, 0, 0
    for market in _markets(result, operators):
        count, amiss = count + 1, amiss + market.is_amiss
        chosen = market if chosen is None or market[:2] > chosen[:2] else chosen
    if chosen is None:
        return None
    is_fixed = settings.clock == "simulated" and settings.compute != "measured"
    pace = Pace(chosen.flights, operators, float(settings.compute) if is_fixed else None)
    if count == 1:
        return TimedMarket(pace, "", "")
    why = f"the slowest of the {count:,} markets"
    if amiss:
        which = f"the slowest of the {amiss:,}" if amiss > 1 else "the only one"
        why = f"{which} in which something came late, of {count:,} markets in all"
    return TimedMarket(pace, _name(summary, chosen), why)


def _markets(result: Result, operators: set[str]) -> Iterator[_Market]:
    for stage in ("market", *["real-time"] * bool(result.options.get("real_time"))):
        for entries in Pieces(partial(_entries, result, stage)):
            flights = list(flights_of(entries, operators))
            is_amiss = any(e.fate for e in entries) or any(own.is_in_vain for own in flights)
            length_s = round(last.arrived_s, 9) if (last := last_award(flights)) else 0.0
            periods = sorted({period for entry in entries for period in periods_of(entry)})
            yield _Market(is_amiss, length_s, stage, periods, flights)


def _entries(result: Result, stage: str) -> Iterator[JournalEntry]:
    """What is not of the market may span several markets, and must not join them into one."""
    for entry in result._journal():
        if entry.stage == stage and entry.sent_s is not None:
            is_own = is_of_the_market(entry.type)
            yield entry if is_own else replace(entry, periods=entry.periods[:1])


def _name(summary: Summary, market: _Market) -> str:
    first, last, count = market.periods[0], market.periods[-1], len(market.periods)
    span = f"periods {first:,} to {last:,}" if count > 1 else f"period {first:,}"
    span = span if last - first < count else f"{count:,} of the {span}"
    days = [day for day in Calendar(summary.periods).days if {first, last} <= {*day.numbers}]
    day = f" (day {days[0].name})" if days and len(days[0].numbers) < len(summary.periods) else ""
    return f"the {'real-time ' * (market.stage == 'real-time')}market of {span}{day}"
