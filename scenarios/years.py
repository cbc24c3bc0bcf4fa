"""A scenario or a table that spans many days, and its copy with only the representative ones."""

import math
import os
import re
import shutil
import tomllib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..market.errors import InputError, unknown
from .bids import BID_COLUMNS
from .checking import check_scenario
from .clustering import Representative
from .faults import Faults
from .grids import read_grid_series
from .locate import PUBLIC_FILE
from .portfolio import scan_portfolio
from .profiles import PROFILES_FILE, Profiles, read_profile_table
from .public import read_system
from .sheets import saved_as
from .tables import Row
from .text import read_text
from .writing import write_table

DAYS_FILE = "representative_days.csv"
MINUTES_A_DAY = 1440
_COUNT = re.compile(r"""(["']?count["']?[ \t]*=[ \t]*)[\w.+]+""")


@dataclass(frozen=True)
class Year:
    """Any whole number of days."""

    per_day: int
    profiles: Mapping[str, Profiles]
    """By agent. Those of a lone table are under the empty name."""
    load: Sequence[float]
    """In each period. Empty if it is not known."""
    scenario: Path | None = None
    bids: Mapping[str, Sequence[Row]] = field(default_factory=dict)
    """All those of each FSP that has some by period."""
    carries_state: bool = False
    """Whether a battery or a plant's commitment ties one day to the next."""

    @property
    def all_profiles(self) -> Profiles:
        return {
            f"{agent}/{name}" if agent else name: values
            for agent, own in self.profiles.items()
            for name, values in own.items()
        }

    def peak_day(self) -> int:
        if not self.load:
            raise InputError("--keep-peak must know which column is the load; give --load PROFILE")
        if min(self.load) == max(self.load):
            raise InputError("the load is the same in every period, so there is no peak to keep")
        return int(np.argmax(self.load)) // self.per_day + 1


def read_year(scenario: Path) -> Year:
    faults = Faults()
    faults.lines += check_scenario(scenario).faults
    faults.raise_any()
    system, place = read_system(scenario), f"{PUBLIC_FILE} [periods]"
    periods = system.periods
    if periods.days:
        raise InputError(f"{place}: the scenario already has representative days")
    per_day = round(MINUTES_A_DAY / periods.minutes)
    if not math.isclose(per_day * periods.minutes, MINUTES_A_DAY):
        raise InputError(f"{place}: periods of {periods.minutes:g} minutes do not fill a day")
    _check_whole_days(periods.count, per_day, place)

    profiles, bids, load_mw, carries_state = {}, {}, np.zeros(periods.count), False
    for operator in system.operators:
        series = read_grid_series(scenario, system, operator)
        profiles[operator], by_profile = series.profiles, defaultdict(float)
        for bus, (name, *_) in zip(series.base.buses, series.profile_names, strict=True):
            by_profile[name] += bus.load_mw
        for name, mw in by_profile.items():
            load_mw += mw * np.array(series.profiles[name] if name else 1.0)
    for fsp in system.named("fsp"):
        rows, assets, profiles[fsp] = scan_portfolio(
            scenario / fsp, system, system.operators, faults
        )
        if any("period" in row.cells for row in rows):
            bids[fsp] = rows
        carries_state |= any(
            cells["kind"] == "battery" or cells.get("startup_cost") or cells.get("min_up_h")
            for cells in (row.cells for row in assets)
        )
    if not any(profiles.values()):
        raise InputError(
            f"no agent has a profile in a {PROFILES_FILE}, so nothing can be clustered"
        )
    return Year(per_day, profiles, load_mw.tolist(), scenario, bids, carries_state)


def read_table_year(path: Path, per_day: int, load: str | None) -> Year:
    profiles = read_profile_table(path)
    if not profiles:
        raise InputError(f"{path.name}: it needs a column beside period, and rows below the header")
    first, *others = profiles.values()
    _check_whole_days(len(first), per_day, path.name)
    if load is not None and load not in profiles:
        raise InputError(unknown("--load", load, profiles))
    return Year(per_day, {"": profiles}, profiles[load] if load else () if others else first)


def _check_whole_days(count: int, per_day: int, place: str) -> None:
    if count % per_day or count == per_day:
        raise InputError(
            f"{place}: clustering needs two or more whole days of {per_day:,} periods, "
            f"and the count is {count:,}"
        )


def periods_text(year: Year, chosen: Sequence[Representative]) -> str:
    minutes = str(MINUTES_A_DAY / year.per_day).removesuffix(".0")
    return f"[periods]\ncount = {year.per_day}\nminutes = {minutes}\n{_days_text(chosen)}\n"


def write_days(year: Year, chosen: Sequence[Representative], out: Path) -> None:
    old = [(each.day - 1) * year.per_day + i + 1 for each in chosen for i in range(year.per_day)]
    if year.scenario:
        public = _with_days(read_text(year.scenario / PUBLIC_FILE, PUBLIC_FILE), year, chosen)
        _copy_the_rest(year.scenario, year, out)
        (out / PUBLIC_FILE).write_text(public, "utf-8")
    else:
        (out / "periods.toml").write_text(periods_text(year, chosen), "utf-8")
    for agent, own in year.profiles.items():
        if own:
            rows = ([new, *(v[p - 1] for v in own.values())] for new, p in enumerate(old, 1))
            write_table(out / agent / PROFILES_FILE, ["period", *own], rows)
    for fsp, bids in year.bids.items():
        _write_bids(out / fsp / "bids.csv", bids, {p: new for new, p in enumerate(old, 1)})
    stands_for = sorted((day, each.name, each.day) for each in chosen for day in each.members)
    write_table(out / DAYS_FILE, ("day", "representative", "representative_day"), stands_for)


def _write_bids(path: Path, bids: Sequence[Row], renumbered: Mapping[int, int]) -> None:
    header = [c.name for c in BID_COLUMNS if any(c.name in row.cells for row in bids)]
    kept = (
        row.cells | {"period": renumbered.get(row.cells.get("period", 0), "")}
        for row in bids
        if "period" not in row.cells or row.cells["period"] in renumbered
    )
    write_table(path, header, ([cells.get(name, "") for name in header] for cells in kept))


def _copy_the_rest(scenario: Path, year: Year, out: Path) -> None:
    rewritten = [(agent, PROFILES_FILE) for agent in year.profiles]
    rewritten += [(fsp, "bids.csv") for fsp in year.bids]
    skipped = {path for agent, file in rewritten for path in saved_as(scenario / agent, file)}
    for parent, folders, files in os.walk(scenario, followlinks=True):
        source = Path(parent)
        folders[:] = [f for f in folders if f[0] != "." and not (source / f).samefile(out)]
        target = out / source.relative_to(scenario)
        target.mkdir(exist_ok=True)
        for path in (source / file for file in files):
            if path not in skipped and path.is_file():
                shutil.copyfile(path, target / path.name)


def _days_text(chosen: Sequence[Representative]) -> str:
    entries = (f'    {{ name = "{each.name}", weight = {each.weight} }},\n' for each in chosen)
    return f"days = [\n{''.join(entries)}]"


def _with_days(text: str, year: Year, chosen: Sequence[Representative]) -> str:
    """Edited in place to keep its comments. An edit counts only if it parses as it should."""
    wanted, days = tomllib.loads(text), _days_text(chosen)
    wanted["periods"] |= {"count": year.per_day, **tomllib.loads(days)}
    for match in _COUNT.finditer(text):
        before = f"{text[: match.start()]}{match[1]}{year.per_day}"
        line_end, _, after = text[match.end() :].partition("\n")
        # Under a [periods] header, among dotted keys, or in an inline table.
        for edited in (
            f"{before}{line_end}\n{days}\n{after}",
            f"{before}{line_end}\nperiods.{days}\n{after}",
            f"{before}, {days}{line_end}\n{after}",
        ):
            with suppress(tomllib.TOMLDecodeError):
                if tomllib.loads(edited) == wanted:
                    return edited
    raise InputError(f"{PUBLIC_FILE}: to take the days, [periods] must hold only count and minutes")
