"""A scenario's time: periods, numbered from 1 through all its representative days."""

from datetime import date
from itertools import pairwise

from .record import Record

MINUTES_A_DAY = 1440


class RepresentativeDay(Record, frozen=True):
    name: str
    weight: float
    """How many days of the year it stands for."""


class Periods(Record, frozen=True, omit_defaults=True):
    count: int = 1
    """In each representative day, if there are any."""
    minutes: float = 60.0
    days: tuple[RepresentativeDay, ...] = ()
    carry_charge: bool = False
    """Whether the days follow each other, and a battery begins each with what the last left."""

    @property
    def all(self) -> range:
        return range(1, self.count * max(len(self.days), 1) + 1)

    @property
    def hours(self) -> float:
        return self.minutes / 60

    def block(self, period: int) -> int:
        """The index of a period's day among `days`."""
        return (period - 1) // self.count

    def calendar_day(self, period: int) -> tuple[int, int]:
        """Equal for the periods that share a daily limit."""
        return self.block(period), int((period - 1) % self.count * self.minutes // MINUTES_A_DAY)

    def ends_block(self, period: int) -> bool:
        return period % self.count == 0

    def weight_h(self, period: int) -> float:
        """The hours that a period stands for in a total."""
        return self.hours * (self.days[self.block(period)].weight if self.days else 1.0)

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
        if 0 < span < self.count:
            stop = min(stop, (self.block(first) + 1) * self.count + 1)
        return range(first, min(first + span, stop) if span else stop)

    def stages(self, piece: range, one_by_one: bool) -> list[range]:
        """The sets of a piece's periods that clear together. Representative days always can."""
        places = range(min(self.count, len(piece)))
        return [piece[i :: self.count] for i in places] if one_by_one else [piece]

    def named(self, piece: range) -> str:
        if self.days and len(piece) == self.count:
            return f'day "{self.days[self.block(piece[0])].name}"'
        return f"periods {piece[0]} to {piece[-1]}" if piece[1:] else f"period {piece[0]}"

    def progress(self, periods_done: int) -> tuple[int, int, str]:
        """How many are done, of how many, and of what."""
        if self.days:
            return periods_done // self.count, len(self.days), "days"
        return periods_done, self.count, "periods"
