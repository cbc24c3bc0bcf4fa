"""What a method is given, and what it returns.

Times are those on the local clock, as habits follow it. Load is positive, generation negative.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta

from ...market.errors import InputError
from .rules import Rule

DAY, MINUTE = timedelta(days=1), timedelta(minutes=1)

Load = Mapping[datetime, float]
"""The mean MW over each interval, by its start."""


@dataclass(frozen=True)
class Readings:
    source: str
    step: timedelta
    load_mw: Load
    meters: tuple[str, ...]
    """Those that were added up. A file's only meter may have the empty name."""
    controls: Mapping[str, Load]

    def metered(self, times: Sequence[datetime], purpose: str) -> list[float]:
        for moment in times:
            if moment not in self.load_mw:
                raise InputError(
                    f"{self.source}: {purpose} needs a reading from {moment}, which is missing or "
                    f"in a clock change; the readings start every {self.step / MINUTE:g} minutes "
                    f"from {min(self.load_mw)} to {max(self.load_mw)}"
                )
        return [self.load_mw[moment] for moment in times]


@dataclass(frozen=True)
class Regressors:
    source: str
    names: tuple[str, ...]
    values: Mapping[datetime, Sequence[float]]
    """For the readings' intervals."""


@dataclass(frozen=True)
class Event:
    start: datetime
    end: datetime
    step: timedelta
    rule: Rule

    def __post_init__(self) -> None:
        if not self.start < self.end <= self.start + DAY:
            raise InputError("--end must come after --start, by at most 24 hours")
        minutes = {name: getattr(self.rule, name) or 0 for name in ("window", "gap", "match")}
        lengths = {"end": self.end - self.start} | {k: v * MINUTE for k, v in minutes.items()}
        for name, length in lengths.items():
            if length % self.step:
                raise InputError(
                    f"--{name} cuts through one of the {self.step / MINUTE:g}-minute readings"
                )

    @property
    def times(self) -> list[datetime]:
        return self._between(self.start, self.end)

    @property
    def window(self) -> list[datetime]:
        """The intervals that the same-day adjustment compares."""
        return self.around(self.rule.window) if self.rule.adjust else []

    @property
    def estimated(self) -> list[datetime]:
        """The intervals that need a baseline."""
        return self.window + self.times

    def around(self, minutes: int | None, after: bool | None = False) -> list[datetime]:
        """So many minutes, or one interval, beyond the gap before the event and perhaps after."""
        length, gap = minutes * MINUTE if minutes else self.step, (self.rule.gap or 0) * MINUTE
        later = self._between(self.end + gap, self.end + gap + length) if after else []
        return self._between(self.start - gap - length, self.start - gap) + later

    def whole_day(self, day: date) -> list[datetime]:
        midnight = datetime.combine(day, time())
        first = midnight + (self.start - midnight) % self.step
        return self._between(first, first + DAY)

    def _between(self, start: datetime, end: datetime) -> list[datetime]:
        return [start + i * self.step for i in range((end - start) // self.step)]


@dataclass(frozen=True)
class Fit:
    readings: int
    rmse_mw: float
    """Over the readings that were fitted, and so less than the error to expect in the event."""
    slopes: dict[str, float]
    """MW for one unit of each regressor."""


@dataclass(frozen=True)
class ControlGroup:
    meters: list[str]
    factor: float
    shift_mw: float
    """The baseline is the meters' mean times the factor, plus this."""


@dataclass(frozen=True)
class Estimate:
    """A baseline before the same-day adjustment. Each day is given by how long ago it was."""

    load_mw: Load
    eligible: Sequence[timedelta] = ()
    used: Sequence[timedelta] = ()
    incomplete: Sequence[timedelta] = ()
    mismatch_mw: float | None = None
    fit: Fit | None = None
    control_group: ControlGroup | None = None
    notes: list[str] = field(default_factory=list)
