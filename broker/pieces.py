"""How a run is cut into pieces, from what its agents said as they joined."""

from collections.abc import Collection
from typing import Any

from msgspec.structs import replace

from ..market.errors import UnsupportedError
from ..market.periods import Periods
from ..market.record import Record
from .frames import Hello, Start

# A day of five-minute periods is still one piece. A longer horizon goes in batches.
LONGEST_DAY, BATCH = 288, 96


class Stretch(Record, frozen=True):
    """The part of a run that one broker hosts."""

    first: int = 1
    messages_before: int = 0
    one_piece: bool = False
    """Set where the other pieces run elsewhere."""


class Layout(Record, frozen=True):
    span: int = 0
    """How many periods a piece has at most. 0 is all."""
    one_by_one: bool = False
    linked: bool = False
    in_order: str = ""
    """Why a piece needs the one before it, if it does."""
    resumable: bool = True
    repeats: int = 1
    rehearsed: bool = False
    has_errors: bool = False
    has_actual: bool = False

    @property
    def playings(self) -> range:
        """The numbers of the repeats, and 0 for a rehearsal."""
        return range(0 if self.rehearsed else 1, self.repeats + 1)

    def applied_to(self, start: Start, repeat: int) -> Start:
        start = replace(start, span=self.span, one_by_one=self.one_by_one, linked=self.linked)
        if not repeat:
            start = replace(start, samples=0)
        start = replace(
            start, has_errors=self.has_errors, has_actual=self.has_actual and repeat > 0
        )
        return replace(start, repeat=repeat, options=options_of(repeat, start.options))


def options_of(repeat: int, options: dict[str, Any]) -> dict[str, Any]:
    """A rehearsal must find the local prices, however the run itself pays."""
    return options if repeat else options | {"settlement": "cleared"}


def lay_out(
    time: Periods, hellos: Collection[Hello], holds_the_day: bool, start: Start, spread: bool
) -> Layout:
    """Raises `UnsupportedError` if the span that `start` asks for cannot be had."""
    count, total, wanted = time.count, len(time.all), start.span
    has_links = any(hello.linked for hello in hellos)
    remembers = any(hello.remembers for hello in hellos)
    adaptive = any(hello.adaptive for hello in hellos)
    one_by_one = count > 1 and (adaptive or (has_links and not holds_the_day))
    linked = count > 1 and has_links and not one_by_one
    carries = time.carry_charge and has_links

    least, tie = 1, ""
    if remembers and time.days and not time.are_consecutive:
        least, tie = total, "a strategy that remembers goes through representative days at once"
    elif linked:
        least, tie = count, f"energy limits or conditions tie {count:,} periods together"
    elif count > 1 and any(hello.committed for hello in hellos):
        least, tie = count, f"plants' start-ups tie {count:,} periods together"
    if 0 < wanted < least:
        raise UnsupportedError(f"--piece {wanted} is too short, as {tie}")
    if carries and wanted >= min(2 * count, total) and time.days[1:]:
        raise UnsupportedError(f"--piece {wanted} is too long: under carry_charge it is one day")
    span = min(wanted or max(least, count if count <= LONGEST_DAY else BATCH), total)
    span -= span % count if count < span < total else 0

    in_order = ""
    if span < total and remembers:
        in_order = "a strategy remembers earlier periods"
    elif span < total and (carries or (has_links and span < count)):
        in_order = "assets carry their energy, or bids their conditions, from one piece to the next"
    # Paid at cost, no plant can gain by knowing a local price.
    rehearsed = (
        any(hello.rehearses for hello in hellos) and start.options.get("settlement") != "cost"
    )
    again = "its FSPs learn from playing all of it" * (rehearsed or start.repeats > 1)
    if spread and (why := again or in_order or (tie if span == total > LONGEST_DAY else "")):
        raise UnsupportedError(f"this run cannot be spread over workers, as {why}")
    known = any(hello.has_errors for hello in hellos), any(hello.has_actual for hello in hellos)
    resumable = not (remembers or again)
    return Layout(span, one_by_one, linked, in_order, resumable, start.repeats, rehearsed, *known)
