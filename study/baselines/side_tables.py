"""Reading a schedule and regressors, and laying them on the intervals of the meter's readings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import fmean

from ...market.errors import InputError, did_you_mean, meant
from ...scenarios.tables.faults import Faults
from ...scenarios.tables.table import Row, likeness_to
from .event import MINUTE, Load, Regressors
from .readings import COLUMNS, PER_MW, MeterFile, added, by_meter, per_mw, unit_of
from .time_series import Stamped, by_instant, on_clock, read_rows, stamped, step_of

_SECOND = timedelta(seconds=1)
# A schedule may hold only its events' rows, so a longer time between two is a gap.
_LONGEST_DECLARED = timedelta(hours=1)


@dataclass(frozen=True)
class SideTables:
    """They are read with the options of the readings. Notes go to `faults`."""

    source: MeterFile
    order: str | None
    timezone: str | None
    stamped_at_end: bool
    faults: Faults

    def regressors(self, path: Path) -> Regressors:
        rows = read_rows(path, (), self.faults, others="number")
        names = tuple(k for row in rows[:1] for k in row.cells if k not in ("time", "date"))
        if not names:
            raise InputError(f"{path}: no row has a regressor, such as a temperature")
        for name in filter(lambda name: likeness_to(COLUMNS)([name]), names):
            raise InputError(
                f'{path}: column "{name}" belongs to meter readings, and the event must not shape '
                "its own baseline; drop it, or rename it if it is not the participant's"
            )
        timed = by_instant(self._stamped(rows), self.source.clock, self.faults)
        if not (step := step_of(timed)):
            raise InputError(f"{rows[0].place}: one row does not show the interval's length")
        laid = self._laid(timed, step, path)
        values = {t: [fmean(row.cells[k] for row in laid[t]) for k in names] for t in laid}
        return Regressors(str(path), names, values)

    def schedule(self, path: Path) -> Load:
        """That of each of the participant's meters added up, or one for them all."""
        rows, own = read_rows(path, COLUMNS, self.faults), self.source.readings.meters
        if path.samefile(self.source.readings.source):
            raise InputError(f"{path} holds the readings; --schedule takes the declared load")
        if not any(unit in row.cells for row in rows for unit in PER_MW):
            self.faults.note(str(path), f"no row has a value under {', '.join(PER_MW)}")
            return {}
        unit, found = unit_of(rows, path), by_meter(self._stamped(rows))
        if own == ("",) and len(found) > 1:
            raise InputError(f"{path}: there are {len(found)} meters, but the readings name none")
        names = list(found) if own == ("",) or "" in found else [meant(m, found) for m in own]
        if absent := [name for name in names if name not in found]:
            hint = did_you_mean(absent[0], found.keys() - names)
            self.faults.note(str(path), f"there is no row for meter {', '.join(absent)}{hint}")
            return {}
        return added([self._declared(found[name], unit, path) for name in names])

    def _declared(self, stamps: Stamped, unit: str, path: Path) -> Load:
        timed, metered = by_instant(stamps, self.source.clock, self.faults), self.source.readings
        step = step_of(timed, max(metered.step, _LONGEST_DECLARED))
        if not step and unit.endswith("h"):
            raise InputError(
                f"{stamps[0][0].place}: no row follows within an hour to show how long this energy "
                f"lasts; add the next interval, or give {unit.removesuffix('h')}"
            )
        step = step or metered.step
        filled = {instant: row for instant, row in timed.items() if unit in row.cells}
        return {
            moment: fmean(row.cells[unit] for row in rows) / per_mw(unit, step)
            for moment, rows in self._laid(filled, step, path).items()
        }

    def _stamped(self, rows: Sequence[Row]) -> Stamped:
        stamps = stamped(rows, self.order, self.faults)
        if self.timezone is None and (stamps[0][1].tzinfo is None) != (self.source.clock is None):
            raise InputError(
                f"{rows[0].place}: of this time and those of the readings, only one has a UTC "
                "offset; name the local clock, as in --timezone Europe/Madrid"
            )
        return stamps

    def _laid(
        self, rows: Mapping[datetime, Row], step: timedelta, path: Path
    ) -> dict[datetime, list[Row]]:
        """For each reading's interval that the rows cover in full, the row of each equal part."""
        readings, clock = self.source.readings, self.source.clock
        if step != readings.step:
            how = "held over" if step > readings.step else "averaged into"
            self.faults.note(
                str(path),
                f"its {step / MINUTE:g}-minute values are {how} the {readings.step / MINUTE:g}-"
                "minute intervals of the readings",
            )
        part = math.gcd(step // _SECOND, readings.step // _SECOND) * _SECOND
        origin = min(readings.load_mw).replace(tzinfo=clock or UTC).astimezone(UTC)
        laid: dict[datetime, list[Row]] = {}
        for instant, row in rows.items():
            start = instant - step if self.stamped_at_end else instant
            if (start - origin) % part:
                raise InputError(
                    f"{row.place}: this time cuts through one of the {readings.step / MINUTE:g}-"
                    f"minute readings, which start at {min(readings.load_mw)}"
                )
            for moment in (start + i * part for i in range(step // part)):
                if local := on_clock(moment - (moment - origin) % readings.step, clock):
                    laid.setdefault(local, []).append(row)
        return {t: parts for t, parts in laid.items() if len(parts) == readings.step // part}
