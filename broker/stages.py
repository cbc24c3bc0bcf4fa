"""What follows a piece's market: its draws, a second market for each period, and the delivery."""

from collections.abc import Generator, Iterable, Mapping
from itertools import groupby

from msgspec.structs import replace

from ..market.errors import UnsupportedError
from ..market.system import System
from ..protocols.report import Report, are_repairs_void
from .frames import Hello, Start

Reports = Mapping[str, Report]


def later_stages(
    start: Start, system: System, piece: range, reports: Reports
) -> Generator[Start, Reports, None]:
    """Each is sent its reports. `start` opened the market, which has cleared."""
    start = replace(start, void_repairs=_void_repairs(system, piece, reports, start.linked))
    if start.samples and start.repeat == start.repeats:
        yield replace(start, stage="samples")
    if not start.has_actual:
        return
    surprises = (report.first_surprise for report in reports.values())
    first = min(filter(None, surprises), default=piece.stop)
    first = max(first, piece.start) if start.options.get("real_time") else piece.stop
    # Until something turns out wrong, a second market would only reopen the first.
    if first > piece.start:
        yield replace(start, stage="delivery", last=first - 1)
    for period in range(first, piece.stop):
        own, kept = replace(start, first=period, last=period), 0
        for last_resort in (False, True):
            late = yield in_real_time(own, last_resort)
            if has_cleared(late):
                kept = 2 if _void_repairs(system, [period], late, False) else 3
                break
        yield replace(own, stage="delivery", late_layers=kept)


def in_real_time(start: Start, last_resort: bool) -> Start:
    return replace(start, stage="real-time", linked=False, ac_check=False, last_resort=last_resort)


def check_players(start: Start, system: System, hellos: Mapping[str, Hello]) -> None:
    """An FSP that plays no stage is taken to keep its plan, but a grid must be judged."""
    needs = {
        "--samples": start.samples,
        "--risk": start.options.get("risk") and start.has_errors,
        "actual.csv": start.has_actual,
    }
    for name in (
        name for name in system.operators if start.deadline and not hellos[name].keeps_time
    ):
        raise UnsupportedError(
            f"--deadline needs every operator to tell its schedule and to clear by itself if it is "
            f"late, as protocol 7 describes, and {name} does not; update its program, let this "
            "flexrelay play it, or use --clock simulated alone"
        )
    for what in (what for what, is_needed in needs.items() if is_needed):
        for name in (name for name in system.operators if not hellos[name].plays_stages):
            raise UnsupportedError(
                f"{what} needs every operator to play the stages of protocol 7, and {name} does "
                "not; update its program, or let this flexrelay play it"
            )


def has_cleared(reports: Reports) -> bool:
    return all(report.ending == "finished" for report in reports.values())


def _void_repairs(
    system: System, piece: Iterable[int], reports: Reports, linked: bool
) -> tuple[int, ...]:
    void: list[int] = []
    for _, periods in groupby(piece, key=system.periods.block if linked else None):
        own = list(periods)
        every = [report.periods[period] for report in reports.values() for period in own]
        void += own * are_repairs_void(system, every)
    return tuple(void)
