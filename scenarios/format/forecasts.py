"""An agent's private files on its forecast: `actual.csv` and `errors.csv`."""

import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, cast
from unicodedata import normalize

from ...market.errors import did_you_mean, meant
from ...market.periods import Periods
from ...market.record import Record
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.sheets import is_offered, saved_as
from ..tables.table import Column, Row, scan_table
from .profiles import PROFILES_FILE, Profiles, check_profile, in_memory, is_share, scan_profiles

ACTUAL_FILE, ERRORS_FILE = "actual.csv", "errors.csv"
# From here on, a sigma is taken for a percentage that was typed as one.
_MOST_SIGMA = 5.0
_SUFFIXES = (".csv", ".xlsx")
ERROR_COLUMNS = (
    Column("profile", "text", required=True),
    Column("sigma", "non-negative", required=True, or_else=("sigma_abs",)),
    Column("sigma_abs", "non-negative"),
    Column("group", "text"),
)


class ForecastError(Record, frozen=True):
    """A draw is forecast + (sigma × forecast + sigma_abs) × ε, with one ε for the group."""

    group: str
    sigma: float = 0.0
    sigma_abs: float = 0.0

    def spread(self, forecast: float) -> float:
        return self.sigma * forecast + self.sigma_abs


@dataclass(frozen=True)
class Forecast:
    """How wrong an agent's profiles may be, and how wrong they were."""

    errors: Mapping[str, ForecastError] = field(default_factory=dict)
    """By profile."""
    actual: Profiles = field(default_factory=dict)
    """Only the profiles that the file has. No market may read them."""
    warnings: tuple[str, ...] = ()
    """On these files, and on the agent's other series."""

    def as_it_came(self, profiles: Profiles) -> Profiles:
        return ChainMap(cast(Any, self.actual), cast(Any, profiles))

    def is_wrong(self, profiles: Profiles, period: int) -> bool:
        return any(own[period - 1] != profiles[k][period - 1] for k, own in self.actual.items())


class Bounds(NamedTuple):
    """What a profile keeps to in the forecast, and so must in what happened."""

    most: float
    reason: str


def scan_forecast(
    folder: Path,
    profiles: Profiles,
    periods: Periods,
    uses: Iterable[tuple[str, Bounds | None]],
    faults: Faults,
    checked: bool = False,
    lacks: Callable[[str], str] | None = None,
) -> Forecast:
    """`uses` has each profile that a row of the agent's tables names. `lacks` says why a name is
    no profile, if those are not the columns of a table."""
    found, columns = scan_profiles(folder, periods, faults, checked, ACTUAL_FILE), {}
    label = f"{folder.name}/{saved_name(folder, ACTUAL_FILE)}"
    for stated in found:
        place = f"{label} column {quoted(stated)}"
        if (name := meant(stated, profiles)) not in profiles:
            cause = f"{PROFILES_FILE} has no such column{did_you_mean(name, profiles)}"
            faults.add(place, lacks(name) if lacks else cause)
        elif columns.setdefault(name, stated) != stated:
            faults.add(place, f"the profile {quoted(name)} has two columns")
    errors = dict(_errors(folder, profiles, faults, lacks))
    if not checked and (columns or errors):
        uses = dict.fromkeys(uses)
        bounded = [(columns[name], bounds) for name, bounds in uses if bounds and name in columns]
        _check_bounds(found, bounded, label, faults)
        used = {name for name, _ in uses}
        for file, names in ((ERRORS_FILE, errors), (ACTUAL_FILE, columns)):
            for name in (name for name in names if name not in used):
                remark = f"nothing uses the profile {quoted(name)}, so its error changes nothing"
                faults.note(f"{folder.name}/{saved_name(folder, file)}", remark)
    misnamed = tuple(misnamed_files(folder))
    faults.notes += misnamed
    actual = {name: found[stated] for name, stated in columns.items()}
    return Forecast(errors, actual, (*faults.warnings, *misnamed))


def misnamed_files(folder: Path) -> Iterator[str]:
    """Both tables are optional, so a slip in a name would make a run look safe."""
    tables = (path for path in sorted(folder.glob("*.*")) if path.suffix.lower() in _SUFFIXES)
    for path in tables:
        wanted = [own for own in (ACTUAL_FILE, ERRORS_FILE) if not is_offered(folder, own)]
        stems = {Path(own).stem: own for own in wanted}
        for stem in get_close_matches(path.stem.lower(), stems, n=1, cutoff=0.8):
            yield f"{folder.name}/{path.name} is not read; did you mean {stems[stem]}?"


def note_like_groups(forecasts: Mapping[str, Forecast], found: Mapping[str, Faults]) -> None:
    """Both are by agent. A slip in a group's name would lower the risk without a word."""
    first: dict[str, tuple[str, str]] = {}
    for agent, forecast in forecasts.items():
        for group in dict.fromkeys(error.group for error in forecast.errors.values()):
            other, owner = first.setdefault(re.sub(r"[\W_]", "", group), (group, agent))
            if other != group and "\n" not in group + other:
                remark = f"the group {quoted(group)} errs apart from {owner}'s {quoted(other)}"
                found[agent].note(
                    f"{agent}/{ERRORS_FILE}", f"{remark}; spell them alike to join them"
                )


def saved_name(folder: Path, file: str) -> str:
    return next((path.name for path in saved_as(folder, file)), file)


def _check_bounds(
    actual: Profiles, bounded: Sequence[tuple[str, Bounds]], label: str, faults: Faults
) -> None:
    if not (unsure := [(name, bounds) for name, bounds in bounded if not is_share(actual, name)]):
        return
    whole = in_memory(actual)
    for name, (most, reason) in unsure:
        wrong = ((p, x) for p, x in enumerate(whole[name], 1) if not 0 <= x <= most)
        for period, value in islice(wrong, 1):
            faults.add(f"{label} period {period}", f"{quoted(name)} is {value:.12g}, but {reason}")


def _errors(
    folder: Path, profiles: Profiles, faults: Faults, lacks: Callable[[str], str] | None
) -> Iterator[tuple[str, ForecastError]]:
    if not is_offered(folder, ERRORS_FILE):
        return
    seen: dict[str, Row] = {}
    for row in scan_table(folder, ERRORS_FILE, ERROR_COLUMNS, faults).rows:
        if lacks and (name := meant(row.cells.get("profile"), profiles)) and name not in profiles:
            faults.add(row.place, lacks(name))
            continue
        check_profile(row, "profile", profiles, faults)
        if (name := row.cells.get("profile", "")) not in profiles:
            continue
        if seen.setdefault(name, row) is not row:
            faults.add(row.place, f"{quoted(name)} is already in row {seen[name].number}")
        if (sigma := row.cells.get("sigma", 0.0)) >= _MOST_SIGMA:
            faults.add(row.place, f"sigma is {sigma:g}, but is a share: write 0.1 for 10 %")
        # A group's name has no line break, so one by default is like no other.
        group = normalize("NFKC", row.cells.get("group", "")).casefold() or f"{folder.name}\n{name}"
        if sigma or row.cells.get("sigma_abs"):
            yield name, ForecastError(group, sigma, row.cells.get("sigma_abs", 0.0))
