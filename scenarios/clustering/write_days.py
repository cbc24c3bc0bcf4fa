"""A year's copy that holds only its representative days."""

import json
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

from msgspec.structs import replace

from ...market.errors import InputError, meant
from ...market.periods import MINUTES_A_DAY, Periods, RepresentativeDay
from ..format.bids import BID_COLUMNS, as_written
from ..format.calendar import on_clock
from ..format.export import save_system
from ..format.forecasts import ACTUAL_FILE
from ..format.locate import PUBLIC_FILE
from ..format.profiles import PROFILES_FILE
from ..format.public import read_system
from ..tables.sheets import saved_as
from ..tables.table import Row
from ..tables.text import read_text
from ..tables.writing import copy_file, write_file, write_table
from .choose_days import Representative
from .read_year import Year

DAYS_FILE = "representative_days.csv"
_STRING = "|".join(
    (r'"""(?:\\.|[^\\])*?"{3,5}', r"'''.*?'{3,5}", r'"(?:\\.|[^"\\\n])*"', r"'[^'\n]*'")
)
# It only looks ahead, so that a match in a comment or a description cannot hide the real key.
_NAME = re.compile(rf"""(?=name["']?[ \t]*=[ \t]*({_STRING}))""", re.DOTALL | re.IGNORECASE)
_COUNT = re.compile(r"""(["']?count["']?[ \t]*=[ \t]*)[\w.+]+""", re.IGNORECASE)
_DAYS = re.compile(r"""days["']?[ \t]*=[ \t]*(?=\[)""", re.IGNORECASE)
_CARRY = re.compile(r"""carry_charge["']?[ \t]*=[ \t]*(true)""", re.IGNORECASE)


def periods_text(year: Year, chosen: Sequence[Representative]) -> str:
    minutes = str(MINUTES_A_DAY / year.per_day).removesuffix(".0")
    return f"[periods]\ncount = {year.per_day}\nminutes = {minutes}\n{_days_text(chosen)}\n"


def write_days(year: Year, chosen: Sequence[Representative], out: Path) -> None:
    old = [period for each in chosen for period in year.periods_of(each.day)]
    if year.scenario and year.clock:
        _copy_the_rest(year.scenario, year, out)
        periods = _on_their_dates(year, year.clock, chosen)
        name = out.resolve().name
        save_system(out, replace(read_system(year.scenario), name=name, periods=periods))
    elif year.scenario:
        public = read_text(year.scenario / PUBLIC_FILE, PUBLIC_FILE)
        if year.day_names:
            public = _with_other_days(_without_carrying(public), chosen)
        else:
            public = _with_days(public, year, chosen)
        public = _renamed(public, out.resolve().name)
        _copy_the_rest(year.scenario, year, out)
        write_file(out / PUBLIC_FILE, public)
    else:
        write_file(out / "periods.toml", periods_text(year, chosen))
    for file, tables in ((PROFILES_FILE, year.profiles), (ACTUAL_FILE, year.actual)):
        for agent, own in tables.items():
            if own:
                rows = ([new, *(v[p - 1] for v in own.values())] for new, p in enumerate(old, 1))
                write_table(out / agent / file, ["period", *own], rows)
    renumbered = {period: new for new, period in enumerate(old, 1)}
    for fsp, bids in year.bids.items():
        rows = bids if isinstance(bids, list) else bids.rows_in(renumbered)
        _write_bids(out / fsp / "bids.csv", rows, renumbered)
    stands_for = sorted((day, each.name, each.day) for each in chosen for day in each.members)
    write_table(out / DAYS_FILE, ("day", "representative", "representative_day"), stands_for)


def _on_their_dates(year: Year, clock: Periods, chosen: Sequence[Representative]) -> Periods:
    days = tuple(
        RepresentativeDay(each.name, each.weight, clock.stamp(year.periods_of(each.day)[0]))
        for each in chosen
    )
    return on_clock(replace(clock, count=year.per_day, days=days, carry_charge=False, start=""))


def _write_bids(path: Path, bids: Sequence[Row], renumbered: Mapping[int, int]) -> None:
    used = {"period", *(name for row in bids for name in as_written(row.cells))}
    header = [column.name for column in BID_COLUMNS if column.required or column.name in used]
    kept = (
        as_written(row.cells) | {"period": renumbered.get(row.cells.get("period", 0), "")}
        for row in bids
        if "period" not in row.cells or row.cells["period"] in renumbered
    )
    write_table(path, header, ([cells.get(name, "") for name in header] for cells in kept))


def _copy_the_rest(scenario: Path, year: Year, out: Path) -> None:
    rewritten = [(agent, file) for agent in year.profiles for file in (PROFILES_FILE, ACTUAL_FILE)]
    rewritten += [(fsp, "bids.csv") for fsp in year.bids]
    skipped = {path for agent, file in rewritten for path in saved_as(scenario / agent, file)}
    for parent, folders, files in os.walk(scenario, followlinks=True):
        source = Path(parent)
        folders[:] = [f for f in folders if f[0] != "." and not (source / f).samefile(out)]
        target = out / source.relative_to(scenario)
        target.mkdir(exist_ok=True)
        for path in (source / file for file in files):
            if path not in skipped and path.is_file():
                copy_file(path, target / path.name)


def _days_text(chosen: Sequence[Representative]) -> str:
    entries = (
        f"    {{ name = {json.dumps(each.name, ensure_ascii=False)}, weight = {each.weight} }},\n"
        for each in chosen
    )
    return f"days = [\n{''.join(entries)}]"


def _with_days(text: str, year: Year, chosen: Sequence[Representative]) -> str:
    """Edited in place to keep its comments."""
    wanted, days = tomllib.loads(text), _days_text(chosen)
    periods = wanted[key := meant("periods", wanted)]
    periods |= {meant("count", periods): year.per_day, **tomllib.loads(days)}
    for match in _COUNT.finditer(text):
        before = f"{text[: match.start()]}{match[1]}{year.per_day}"
        line_end, _, after = text[match.end() :].partition("\n")
        # Under a [periods] header, among dotted keys, or in an inline table.
        for edited in (
            f"{before}{line_end}\n{days}\n{after}",
            f"{before}{line_end}\n{key}.{days}\n{after}",
            f"{before}, {days}{line_end}\n{after}",
        ):
            if _parses_as(edited, wanted):
                return edited
    raise InputError(f"{PUBLIC_FILE}: to take the days, [periods] must hold only count and minutes")


def _with_other_days(text: str, chosen: Sequence[Representative]) -> str:
    wanted, days = tomllib.loads(text), _days_text(chosen)
    periods = wanted[meant("periods", wanted)]
    periods[meant("days", periods)] = tomllib.loads(days)["days"]
    for start in (match.end() for match in _DAYS.finditer(text)):
        for closing in re.finditer("]", text[start:]):
            edited = text[:start] + days.removeprefix("days = ") + text[start + closing.end() :]
            if _parses_as(edited, wanted):
                return edited
    raise InputError(f"{PUBLIC_FILE}: for the copy to get its own days, write them as days = [...]")


def _without_carrying(text: str) -> str:
    """Representative days do not follow each other."""
    wanted = tomllib.loads(text)
    periods = wanted[meant("periods", wanted)]
    if not periods.get(key := meant("carry_charge", periods)):
        return text
    periods[key] = False
    for match in _CARRY.finditer(text):
        if _parses_as(edited := f"{text[: match.start(1)]}false{text[match.end(1) :]}", wanted):
            return edited
    raise InputError(f"{PUBLIC_FILE}: representative days carry no charge; remove carry_charge")


def _renamed(text: str, name: str) -> str:
    """So that results on the days are not taken for those on the year."""
    wanted, quoted = tomllib.loads(text), json.dumps(name, ensure_ascii=False)
    wanted[meant("name", wanted)] = name
    for match in _NAME.finditer(text):
        edited = f"{text[: match.start(1)]}{quoted}{text[match.end(1) :]}"
        if _parses_as(edited, wanted):
            return edited
    raise InputError(f'{PUBLIC_FILE}: for the copy to get its own name, write it as name = "..."')


def _parses_as(text: str, wanted: Mapping[str, object]) -> bool:
    try:
        return tomllib.loads(text) == wanted
    except tomllib.TOMLDecodeError:
        return False
