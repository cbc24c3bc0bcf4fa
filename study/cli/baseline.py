"""`flexrelay baseline`."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, astuple, fields
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import typer

from ...scenarios.tables.writing import write_table
from ..baselines.delivery import check_delivery
from ..baselines.methods import Delivery, Interval
from ..baselines.rules import Rule
from ..files.folders import claim
from ..files.json_files import write_stored
from .flags import Flag, Json, with_flags
from .terminal import complain, figure, paragraph, print_json, print_table, say

_PANELS: dict[str, tuple[tuple[str, Any, str, str], ...]] = {
    "Earlier days": (
        ("x", int, "N", "The days to average, or to scale a control group by."),
        ("y", int, "N", "The eligible days to choose from, or the days that `regression` fits."),
        (
            "days",
            str,
            "KIND",
            "The days that are like the event's start, and so eligible: same-type (default: "
            "weekdays or weekend days, even on a holiday), same-weekday or all. `regression` fits "
            "every type, and gives like days the same levels.",
        ),
        (
            "exclude",
            list[str],
            "DATE",
            "A holiday, or an earlier event's day, which is then not eligible. Repeatable.",
        ),
        (
            "rank",
            str,
            "SPAN",
            "For `high`, `mid` and `low`: rank days by load during the event (default) or the "
            "day. A tie goes to the later day, which `mid` counts as higher.",
        ),
        (
            "decay",
            float,
            "FACTOR",
            "For `rolling`: a day's weight against the next one's. Default: 1.",
        ),
    ),
    "The event's day": (
        (
            "adjust",
            str,
            "KIND",
            "Shift (additive) or scale (multiplicative) the baseline, so that it meets the meter "
            "in the window.\nNot for `mbma` or a schedule.",
        ),
        (
            "window",
            int,
            "MINUTES",
            "For `--adjust` and `mbma`: the time read before the event.\n`mbma` takes one reading "
            "by default.",
        ),
        (
            "gap",
            int,
            "MINUTES",
            "The time between the event and the window or `--match`. Default: 0.",
        ),
        (
            "cap",
            float,
            "FRACTION",
            "The largest adjustment, up or down, as a share of the baseline's mean in the window.",
        ),
        (
            "after",
            bool,
            "",
            "For `mbma` and `comparable-day`: also read after the event, where a rebound may lie.",
        ),
    ),
    "comparable-day": (
        (
            "day",
            str,
            "DATE",
            "The day that the provider names. It must be earlier, eligible and complete, and among "
            "the last `--y` if that is given.",
        ),
        (
            "match",
            int,
            "MINUTES",
            "Without `--day`: the time before the event by which days are compared, by default "
            "since midnight. The least squared difference wins, and then the later day.",
        ),
    ),
    "regression": (
        (
            "regressors",
            Path,
            "FILE",
            "A table of `time` and numbers, such as temperature, for the earlier days and the "
            "event. Each column gets one slope, so give heating and cooling degrees a column each. "
            "None may depend on the activation. Leave out a row that lacks a value.",
        ),
    ),
    "control-group": (
        (
            "control",
            list[str],
            "NAME",
            "A meter in FILE that took no part, or a pattern such as `'home*'`, which never takes "
            "a `--meter`. Repeatable. One with a gap in the event is left out with a note.",
        ),
        (
            "scale",
            str,
            "KIND",
            "How their mean is brought to the participant's at the event's times on the last `--x` "
            "eligible days: by a ratio (default) or a shift. Or count: times the number of "
            "`--meter`s, with no earlier day.",
        ),
    ),
    "self-reported": (
        (
            "schedule",
            Path,
            "FILE",
            "The declared load, with the columns and sign of FILE, for each meter or for their "
            "sum. Its intervals are of equal length, at most an hour or one reading, and only "
            "the event's are needed.",
        ),
        (
            "fallback",
            str,
            "METHOD",
            "The method for the whole event if any of it is not declared, which is otherwise an "
            "error. It takes the other options.",
        ),
    ),
    "The files": (
        ("meter", list[str], "NAME", "The meter to read. Repeat it to add several."),
        (
            "date_order",
            str,
            "ORDER",
            "dmy or mdy: for two-digit years, and for dates such as 03/04/2030 unless a day above "
            "12 shows the order.",
        ),
        (
            "timezone",
            str,
            "ZONE",
            "The local clock, such as Europe/Madrid, which differing UTC offsets need. An hour "
            "that daylight saving skips or repeats counts as missing.",
        ),
        ("stamped_at_end", bool, "", "In every file, a time marks its interval's end, not start."),
    ),
}
_FILE = (
    "Readings at equal intervals, as CSV or xlsx.\n"
    "They are not cumulative: `time`, one of `load_mw`, "
    "`load_kw`, `load_mwh` and `load_kwh` (negative for generation), and optionally `date` and "
    "`meter`."
)
_METHOD = (
    "high, mid, low, rolling, mbma, comparable-day, regression, control-group or self-reported.\n"
    "Give several, as high,mbma, to see them side by side, each with the options that it can use."
)
_DAYS_ARE = {"comparable-day": "Day", "regression": "Days fitted", "control-group": "Scaled on"}


@with_flags([Flag(*flag, panel=title) for title, flags in _PANELS.items() for flag in flags])
def baseline(
    file: Annotated[Path, typer.Argument(metavar="FILE", help=_FILE)],
    method: Annotated[list[str], typer.Option(metavar="NAME", help=_METHOD)],
    start: Annotated[
        str, typer.Option(metavar="TIME", help="On the local clock, such as 2030-03-14T17:00.")
    ],
    end: Annotated[
        str, typer.Option(metavar="TIME", help="When the event is over, within 24 hours.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder for CSV and JSON.")
    ] = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Check delivered flexibility against a baseline, from meter readings.

    Delivery is the baseline less the metered load, so upward is positive. The methods:

    * `high`, `mid`, `low`: the mean of the highest, middle or lowest X of the last Y eligible days
    * `rolling`: the mean of the last X eligible days
    * `mbma` (meter before, meter after): the mean of the window
    * `comparable-day`: the day that is named, or the most alike of the last Y eligible days
    * `regression`: least squares over the last Y days, on time of day, type of day and regressors
    * `control-group`: the mean of other meters, scaled to the participant
    * `self-reported`: a declared schedule

    Nothing is interpolated. An earlier day that lacks a needed reading is passed over with a note.
    A gap in the event or its window is an error, and so is a repeated time. The values of a
    schedule or of regressors are held over shorter readings, and averaged into longer ones.
    """
    if method[1:]:
        complain(f"note: only the last --method counts; for all, write {','.join(method)}")
    method = [name.strip() for name in method[-1].split(",")]
    results, notes = check_delivery(file, method, start, end, **options)
    for note in notes:
        complain(f"note: {note}")
    header = [field.name for field in fields(Interval)]
    if len(results) == 1:
        [result] = results.values()
        document = {"format": 1} | _document(method[0], result)
        rows = [astuple(interval) for interval in result.intervals]
    else:
        each = [_document(k.method, v) | {"options": list(k.options)} for k, v in results.items()]
        document, header = {"format": 1, "methods": each}, ["method", *header]
        rows = [(k.method, *astuple(i)) for k, v in results.items() for i in v.intervals]
    if out:
        claim(out, "baseline.csv")
        write_table(out / "baseline.csv", header, rows)
        write_stored(out / "baseline.json", document)
    if json:
        print_json(document)
    elif len(results) == 1:
        _show(*results.popitem())
    else:
        _show_side_by_side(results)


def _document(method: str, result: Delivery) -> dict[str, Any]:
    return {"method": method, "delivered_mwh": result.delivered_mwh} | asdict(result)


def _loads(result: Delivery) -> list[tuple[float, float, float]]:
    return [(i.baseline_mw, i.metered_mw, i.delivered_mw) for i in result.intervals]


def _decimals(*results: Delivery) -> int:
    """A household's load would vanish in three decimals of a MW."""
    return 3 if any(abs(mw) >= 1 for r in results for row in _loads(r) for mw in row) else 6


def _show(rule: Rule, result: Delivery) -> None:
    decimals = _decimals(result)
    print_table(
        ("from", "baseline MW", "metered MW", "delivered MW"),
        (
            (str(interval.time).removesuffix(":00"), *(figure(mw, decimals) for mw in row))
            for interval, row in zip(result.intervals, _loads(result), strict=True)
        ),
    )
    say(f"Delivered: {figure(result.delivered_mwh, decimals)} MWh (positive is upward: less load)")
    for line in _workings(rule, result):
        paragraph(line)


def _show_side_by_side(results: Mapping[Rule, Delivery]) -> None:
    decimals, rows = _decimals(*results.values()), []
    for rule, result in results.items():
        baseline_mw, metered_mw, _ = map(fmean, zip(*_loads(result), strict=True))
        figures = baseline_mw, metered_mw, result.delivered_mwh
        rows.append((rule.method, *(figure(value, decimals) for value in figures)))
    print_table(("method", "mean baseline MW", "mean metered MW", "delivered MWh"), rows)
    say("Positive is upward: less load.")
    for rule, result in results.items():
        flags = ", ".join(f"--{name}" for name in rule.options)
        paragraph(f"{rule.method} took {flags or 'no option'}")
        for line in _workings(rule, result):
            paragraph(line, indent=2)


def _workings(rule: Rule, result: Delivery) -> Iterator[str]:
    if result.fallback:
        yield f"Fallback: {result.fallback}, as the event is not declared in full"
    elif rule.fallback:
        yield f"The event is declared in full, so {rule.fallback} and its options were not needed"
    if result.used_days:
        title = _DAYS_ARE.get(result.fallback or rule.method, "Days averaged")
        yield f"{title}: {', '.join(map(str, result.used_days))}"
    if result.mismatch_mw is not None:
        yield f"Mismatch outside the event: {result.mismatch_mw:.6g} MW (root mean square)"
    if fit := result.fit:
        yield f"Error on {fit.readings} readings fitted: {fit.rmse_mw:.6g} MW (root mean square)"
        yield from (f"Slope of {name}: {mw:+z.6g} MW a unit" for name, mw in fit.slopes.items())
    if group := result.control_group:
        scale = f"{group.shift_mw:+.6g} MW" if group.shift_mw else f"times {group.factor:z.6g}"
        yield f"Control group: the mean of {', '.join(group.meters)}, {scale}"
    if change := result.adjustment:
        form = "{:+z.6g} MW" if change.kind == "additive" else "factor {:z.6g}"
        capped = f", capped from {form.format(change.measured)}"
        yield f"Same-day adjustment: {form.format(change.applied)}" + (
            capped if change.applied != change.measured else ""
        )
