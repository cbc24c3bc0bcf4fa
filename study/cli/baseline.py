"""`flexrelay baseline`."""

from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from ...scenarios.tables.writing import write_table
from ..baselines.delivery import check_delivery
from ..baselines.methods import Delivery, Interval
from ..files.folders import claim
from ..files.json_files import write_stored
from .flags import Flag, Json, with_flags
from .terminal import complain, figure, paragraph, print_json, print_table, say

_PANELS: dict[str, tuple[tuple[str, Any, str, str], ...]] = {
    "Earlier days": (
        ("x", int, "N", "The days to average."),
        ("y", int, "N", "For `high`, `mid` and `low`: the eligible days to choose from."),
        ("days", str, "KIND", "Eligible: same-type (default), same-weekday or all."),
        ("exclude", list[str], "DATE", "A holiday, or an earlier event's day. Repeatable."),
        ("rank", str, "SPAN", "Rank days by load during the event (default) or the day."),
        ("decay", float, "FACTOR", "For `rolling`: a day's weight against the next one's."),
    ),
    "The event's day": (
        ("adjust", str, "KIND", "Same-day adjustment: additive or multiplicative."),
        ("window", int, "MINUTES", "For `--adjust` and `mbma`: the time read before the event."),
        ("gap", int, "MINUTES", "The time between the window and the event."),
        ("cap", float, "FRACTION", "The largest adjustment, up or down."),
        ("after", bool, "", "For `mbma`: also average a window after the event."),
    ),
    "The file": (
        ("meter", list[str], "NAME", "The meter to read. Repeat it to add several."),
        ("date_order", str, "ORDER", "For dates such as 03/04/2030: dmy or mdy."),
        ("timezone", str, "ZONE", "The local clock, such as Europe/Madrid."),
        ("stamped_at_end", bool, "", "Each time marks its interval's end, not its start."),
    ),
}


@with_flags([Flag(*flag, panel=title) for title, flags in _PANELS.items() for flag in flags])
def baseline(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Meter readings, CSV or xlsx.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="high, mid, low, rolling or mbma.")],
    start: Annotated[str, typer.Option(metavar="TIME", help="Such as 2030-03-14T17:00.")],
    end: Annotated[str, typer.Option(metavar="TIME", help="When the event is over.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder for CSV and JSON.")
    ] = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Check delivered flexibility against a baseline, from meter readings."""
    result, notes = check_delivery(file, method, start, end, **options)
    for note in notes:
        complain(f"note: {note}")
    document = {"format": 1, "method": method, "delivered_mwh": result.delivered_mwh}
    document |= asdict(result)
    if out:
        claim(out, "baseline.csv")
        header = [field.name for field in fields(Interval)]
        write_table(out / "baseline.csv", header, [astuple(i) for i in result.intervals])
        write_stored(out / "baseline.json", document)
    if json:
        print_json(document)
    else:
        _show(result)


def _show(result: Delivery) -> None:
    loads = [(i.baseline_mw, i.metered_mw, i.delivered_mw) for i in result.intervals]
    # A household's load would vanish in three decimals of a MW.
    decimals = 3 if any(abs(mw) >= 1 for row in loads for mw in row) else 6
    print_table(
        ("from", "baseline MW", "metered MW", "delivered MW"),
        (
            (str(interval.time).removesuffix(":00"), *(figure(mw, decimals) for mw in row))
            for interval, row in zip(result.intervals, loads, strict=True)
        ),
    )
    say(f"Delivered: {figure(result.delivered_mwh, decimals)} MWh (positive is upward: less load)")
    if result.used_days:
        paragraph(f"Days averaged: {', '.join(map(str, result.used_days))}")
    if change := result.adjustment:
        form = "{:+z.6g} MW" if change.kind == "additive" else "factor {:z.6g}"
        capped = f", capped from {form.format(change.measured)}"
        say(
            f"Same-day adjustment: {form.format(change.applied)}"
            + (capped if change.applied != change.measured else "")
        )
