"""The sections with which every page of runs begins, and the one with which it ends."""

from collections.abc import Iterator

from msgspec.structs import astuple

from ..results.wording import number, selection
from .binding import add_binding_limits
from .changes import Runs, add_changes
from .convergence import convergence_chart
from .cost_split import add_cost_split
from .pace_words import time_facts
from .page import Page
from .regions import regions_chart
from .run_data import RunData
from .supply import supply_chart
from .where import add_map

TALK = "Rounds, bytes and disclosure"
_ROWS = 200
# An audit reads the whole journal.
_MOST_AUDITED_BYTES = 20_000_000


def add_answers(page: Page, runs: Runs, mapped: Runs) -> None:
    """A grid operator's first questions. `mapped` are the runs, or the days of them, to draw."""
    add_cost_split(page, runs)
    add_changes(page, runs)
    add_binding_limits(page, runs)
    add_map(page, mapped)


def begin_talk(page: Page, run: RunData) -> None:
    page.section(TALK)
    page.facts(_talk_facts(run))
    if run.summary.communication.bytes <= _MOST_AUDITED_BYTES:
        _add_disclosure(page, run)


def add_searches(page: Page, run: RunData) -> None:
    """What the operators told each other in order to agree."""
    for heading, chart in (
        ("Supply curves", supply_chart(run)),
        ("Regions of flows", regions_chart(run)),
        ("Convergence", convergence_chart(run)),
    ):
        if chart:
            page.section(heading)
            page.chart(chart)


def _talk_facts(run: RunData) -> Iterator[tuple[str, str]]:
    talk = run.summary.communication
    yield "rounds", f"{talk.rounds:,}"
    if talk.iterations:
        yield "iterations", f"{talk.iterations:,}"
    if talk.power_flow_rounds:
        yield "power-flow rounds", f"{talk.power_flow_rounds:,}"
    yield "messages", f"{talk.messages:,}"
    if talk.retransmissions:
        yield "sent again", f"{talk.retransmissions:,}"
    yield "bytes", f"{talk.bytes:,}"
    yield from time_facts(run.summary)
    yield "market time", f"{number(run.summary.timing.market_s)} s"
    yield "isolation", run.summary.isolation
    if grants := run.summary.grants:
        yield "grants", ", ".join(f"{name}: {len(own)}" for name, own in grants.items())


def _add_disclosure(page: Page, run: RunData) -> None:
    if not (rows := [own for own in run.result._audit.recovery if own.bids]):
        return
    page.table(
        "disclosure",
        ("DSO", "reader", "bids", "whose price it can read", "and whose volume too"),
        ((own.dso, own.reader, *(f"{n:,}" for n in astuple(own)[1:4])) for own in rows[:_ROWS]),
    )
    audit = run.result._audit
    seen, bids = sum(audit.prices_seen.values()), sum(own.bids for own in audit.at_the_top)
    told = f"The DSOs see the prices of {seen:,} of the {bids:,} bids in their grids."
    page.note(told + selection(_ROWS, len(rows), "DSOs"))
