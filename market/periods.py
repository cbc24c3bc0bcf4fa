"""A scenario's time: periods, numbered from 1 through all its representative days."""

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
        """The index of a period's representative day. Nothing carries over between those."""
        return (period - 1) // self.count

    def calendar_day(self, period: int) -> tuple[int, int]:
        """Equal for the periods that share a daily limit."""
        return self.block(period), int((period - 1) % self.count * self.minutes // MINUTES_A_DAY)

    def ends_block(self, period: int) -> bool:
        return period % self.count == 0

    def weight_h(self, period: int) -> float:
        """The hours that a period stands for in a total."""
        return self.hours * (self.days[self.block(period)].weight if self.days else 1.0)

    def stages(self, one_by_one: bool) -> list[range]:
        """The sets of periods that clear together. Representative days always can."""
        return [self.all[i :: self.count] for i in range(self.count)] if one_by_one else [self.all]
