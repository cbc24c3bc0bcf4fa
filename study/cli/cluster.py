"""`flexrelay cluster`."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...agents.plugins import device_parameters
from ...market.errors import InputError
from ...scenarios.format.locate import PUBLIC_FILE, locate
from ..files.folders import all_or_nothing
from .flags import Devices
from .terminal import complain, figure, print_table, say

if TYPE_CHECKING:
    from ...scenarios.clustering.read_year import Year

Source = Annotated[
    str, typer.Argument(metavar="CASE|FILE", help="A scenario, or one table of profiles.")
]


def cluster(
    source: Source,
    days: Annotated[int, typer.Option(metavar="K", min=1, help="How many days to keep.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="For the choice of days.")] = 0,
    keep_peak: Annotated[
        bool, typer.Option("--keep-peak", help="One of the K is the peak-load day, with weight 1.")
    ] = False,
    periods_per_day: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=1440,
            help="Required for a FILE: 24 for hours.\nDefault: the scenario's own.",
        ),
    ] = None,
    load: Annotated[
        str | None,
        typer.Option(
            metavar="PROFILE", help="Of a FILE: the column for --keep-peak.\nDefault: the only one."
        ),
    ] = None,
    devices: Devices = None,
) -> None:
    """Turn a year of periods into a few representative days with weights."""
    # Imported here so that no other command waits for SciPy.
    from ...scenarios.clustering.choose_days import choose_days, profile_errors
    from ...scenarios.clustering.write_days import DAYS_FILE, periods_text, write_days

    if load is not None and not keep_peak:
        raise InputError("--load only names the column for --keep-peak; give both or neither")
    year = _read(source, periods_per_day, load, devices)
    profiles = year.all_profiles
    chosen = choose_days(profiles, year.per_day, days, seed, year.peak_day() if keep_peak else None)
    chosen = year.named(chosen)
    with all_or_nothing(out, DAYS_FILE):
        write_days(year, chosen, out)

    print_table(
        ("day", "stands for days", "weight"),
        ((d.name + " (peak)" * d.peak, _spans(d.members), f"{d.weight:,}") for d in chosen),
        words=2,
    )
    say()
    print_table(
        ("profile", "energy error %", "peak error %"),
        (
            (error.profile, figure(100 * error.energy), figure(100 * error.peak))
            for error in profile_errors(profiles, year.per_day, chosen)
        ),
    )
    if year.bids:
        complain(
            "note: only the chosen days keep their bids by period. Bids had no part in the "
            "choice, and the errors above do not cover them"
        )
    if any(year.actual.values()):
        complain(
            "note: actual.csv keeps only the chosen days, and had no part in the choice. They are "
            "too few to tell how often the forecast fails"
        )
    if year.carries_state:
        complain("note: no battery's charge or plant's commitment now carries over between days")
    say(f"\nWrote {out}, where {DAYS_FILE} tells which day stands for which.")
    if year.scenario:
        say(f"Next: flexrelay compare {out}")
    else:
        say(f"Paste this, also in periods.toml, into {PUBLIC_FILE}:\n")
        say(periods_text(year, chosen).rstrip())


def _read(source: str, per_day: int | None, load: str | None, devices: list[str] | None) -> "Year":
    from ...scenarios.clustering.read_year import read_table_year, read_year

    path = Path(source).expanduser()
    named_as_table = path.suffix.lower() in (".csv", ".xlsx") and not path.is_dir()
    if named_as_table or (path.is_file() and path.name != PUBLIC_FILE):
        if per_day is None:
            raise InputError("a table needs --periods-per-day, such as 24 for hours")
        return read_table_year(path, per_day, load)
    scenario = locate(source)
    if per_day is not None or load is not None:
        raise InputError("--periods-per-day and --load are for a table; a scenario states both")
    return read_year(scenario, device_parameters(devices))


def _spans(days: Sequence[int]) -> str:
    """As in `1-3, 7`."""
    runs = ([d for _, d in run] for _, run in groupby(enumerate(days), lambda p: p[1] - p[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
