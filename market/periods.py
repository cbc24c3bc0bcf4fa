"""A scenario's time: periods, numbered from 1 through all its representative days."""

from bisect import bisect_right
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cached_property
from hashlib import sha256
from itertools import accumulate, groupby, pairwise
from zoneinfo import ZoneInfo

from .record import Record

MINUTES_A_DAY = 1440


class RepresentativeDay(Record, frozen=True, omit_defaults=True):
    name: str
    weight: float
    """How many days of the year it stands for."""
    start: str = ""
    """Its first period's time in ISO form, if the scenario has a clock."""
    count: int = 0
    """Of its periods, if it has not the usual number because the clocks change."""


class Periods(Record, frozen=True, omit_defaults=True, dict=True):
    count: int = 1
    """In each representative day, if there are any, but for one with a count of its own."""
    minutes: float = 60.0
    days: tuple[RepresentativeDay, ...] = ()
    carry_charge: bool = False
    """Whether the days follow each other, and a battery begins each with what the last left."""
    start: str = ""
    """The first period's time in ISO form. Without it the scenario has no clock."""
    timezone: str = ""
    """An IANA zone."""
    date_order: str = ""
    """`dmy` or `mdy`, for the tables whose dates do not tell."""

    @cached_property
    def _firsts(self) -> list[int]:
        """The first period of each day, and then the one after the last."""
        counts = [day.count or self.count for day in self.days] or [self.count]
        return list(accumulate(counts, initial=1))

    @property
    def all(self) -> range:
        return range(1, self._firsts[-1])

    @property
    def hours(self) -> float:
        return self.minutes / 60

    def block(self, period: int) -> int:
        """The index of a period's day among `days`."""
        return bisect_right(self._firsts, period) - 1

    def of_block(self, block: int) -> range:
        return range(self._firsts[block], self._firsts[block + 1])

    def day_of(self, period: int) -> range:
        """All periods of its day."""
        return self.of_block(self.block(period))

    def place(self, period: int) -> int:
        """How many periods of its day come before it."""
        return period - self._firsts[self.block(period)]

    def calendar_day(self, period: int) -> tuple[int, int]:
        """Equal for the periods that share a daily limit."""
        return self.block(period), int(max(self.clock_minutes(period), 0) // MINUTES_A_DAY)

    def clock_minutes(self, period: int) -> float:
        """How far the clocks have moved since its day began."""
        minutes = (place := self.place(period)) * self.minutes
        if not self.timezone or not place:
            return minutes
        first, own = (
            self.time(each).utcoffset() or timedelta() for each in (period - place, period)
        )
        return minutes + (own - first).total_seconds() / 60

    def clock_changes(self, day: range) -> tuple[tuple[float, float], ...]:
        """After how many hours of the day the clocks change, and by how many."""
        ahead = (self.clock_minutes(period) - i * self.minutes for i, period in enumerate(day))
        steps = enumerate(pairwise(ahead) if self.timezone else (), start=1)
        return tuple((i * self.hours, (b - a) / 60) for i, (a, b) in steps if abs(b - a) > 1e-6)

    def ends_block(self, period: int) -> bool:
        return not self.place(period + 1)

    def weight_h(self, period: int) -> float:
        """The hours that a period stands for in a total."""
        return self.hours * (self.days[self.block(period)].weight if self.days else 1.0)

    @cached_property
    def zone(self) -> tzinfo | None:
        """None if the clock has no zone, and then it never changes."""
        if self.timezone:
            return ZoneInfo(self.timezone)
        return datetime.fromisoformat(self.start).tzinfo if self.start else None

    def time(self, period: int) -> datetime:
        """When it starts, in a scenario that has a clock."""
        start = self.days[self.block(period)].start if self.days else self.start
        first = datetime.fromisoformat(start)
        passed = timedelta(minutes=self.place(period) * self.minutes)
        if not self.zone:
            return first + passed
        return (first.astimezone(UTC) + passed).astimezone(self.zone)

    def stamp(self, period: int) -> str:
        """Its time in ISO form, or nothing without a clock."""
        return self.time(period).isoformat(" ") if self.start else ""

    def shown(self, period: int) -> str:
        """Its time for a reader, with the zone's name in the hour that comes twice."""
        time = self.time(period)
        is_twice = time.replace(fold=1 - time.fold).utcoffset() != time.utcoffset()
        return f"{time:%Y-%m-%d %H:%M}" + f" {time.tzname()}" * is_twice

    def label(self, period: int) -> str:
        has_time = self.start and period in self.all
        return f"period {period} ({self.shown(period)})" if has_time else f"period {period}"

    @cached_property
    def clock_digest(self) -> str:
        """Of all that decides which period a time stamp means."""
        keys = (self.start, self.timezone, self.date_order, *(day.start for day in self.days))
        return sha256("\n".join(keys).encode()).hexdigest()[:16] if any(keys) else ""

    @property
    def are_consecutive(self) -> bool:
        """Whether the days are said to follow each other, or their names are dates that do."""
        try:
            numbers = [date.fromisoformat(day.name).toordinal() for day in self.days]
        except ValueError:
            return self.carry_charge
        dated = all(b == a + 1 for a, b in pairwise(numbers))
        return self.carry_charge or (dated and all(day.weight == 1 for day in self.days))

    def piece(self, first: int, span: int) -> range:
        """The periods that travel together from `first` on: whole days, or part of one.

        A `span` of 0 stands for all. After the last period the piece is empty.
        """
        stop = self.all.stop
        if first >= stop or not 0 < span < stop - 1:
            return range(first, stop)
        day = self.block(first)
        if span < self.count:
            return range(first, min(first + span, self._firsts[day + 1]))
        return range(first, self._firsts[min(day + span // self.count, len(self._firsts) - 1)])

    def stages(self, piece: range, one_by_one: bool) -> list[range]:
        """The sets of a piece's periods that clear together. Days of one length always can."""
        if not one_by_one:
            return [piece]
        stages: list[range] = []
        for count, periods in groupby(piece, lambda period: len(self.day_of(period))):
            first, *others = periods
            alike = range(first, first + 1 + len(others))
            stages += (alike[i::count] for i in range(min(count, len(alike))))
        return stages

    def named(self, piece: range) -> str:
        if self.days and piece == self.day_of(piece[0]):
            return f'day "{self.days[self.block(piece[0])].name}"'
        return f"periods {piece[0]} to {piece[-1]}" if piece[1:] else self.label(piece[0])

    def progress(self, periods_done: int) -> tuple[int, int, str]:
        """How many are done, of how many, and of what."""
        if self.days:
            return self.block(periods_done + 1), len(self.days), "days"
        return periods_done, self.count, "periods"
