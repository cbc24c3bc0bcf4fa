"""What really happened: the FSPs' meter readings, and an operator's grid with those in it."""

from collections import Counter

from msgspec import field
from msgspec.structs import replace

from ...market.bids.bid import Amounts, added_up
from ...market.errors import RunError
from ...market.grids.controls import moved
from ...market.grids.grid import Grid
from ...market.risk.narrowing import with_limits_of
from ..conversation import Script
from ..messages import Disclosure, Message
from ..roles.operator import Operator
from ..roles.party import Party

_PROFILED = ("load_mw", "generation_mw", "load_mvar", "imbalance_mw")
_PROFILED += ("z_load_mw", "z_load_mvar", "i_load_mw", "i_load_mvar")


class MeterReadings(Message, frozen=True):
    """By bus: what an FSP injects beyond its schedule and its awards."""

    mw: dict[str, float] = field(default_factory=dict)
    mvar: dict[str, float] = field(default_factory=dict)

    def discloses(self) -> Disclosure:
        return {"readings": len(self.mw) + len(self.mvar)}, "its true output at each bus"


READINGS: Script = (("fsp", MeterReadings, "tso"), ("fsp", MeterReadings, "dso"))


async def read_fsps(party: Party, grid: Grid) -> Amounts:
    mw, mvar = Counter[str](), Counter[str]()
    for fsp in party.seat.metering:
        told = await party.receive(fsp, MeterReadings)
        for bus in {*told.mw, *told.mvar} - {bus.name for bus in grid.buses}:
            raise RunError(f'{fsp} has sent {party.name} a reading for "{bus}", which is no bus')
        mw.update(told.mw)
        mvar.update(told.mvar)
    return {"mw": mw, "mvar": mvar}


def take_actual(operator: Operator, actual: Grid, readings: Amounts) -> None:
    """From now on its grid is the one that happened, with all that its market has set."""
    grid, stated = operator.scheduled_grid, operator.stated_grid
    buses = (
        replace(bus, **{k: getattr(bus, k) + getattr(now, k) - getattr(was, k) for k in _PROFILED})
        if now != was
        else bus
        for bus, was, now in zip(grid.buses, stated.buses, actual.buses, strict=True)
    )
    grid = replace(grid, buses=tuple(buses), feeder=_with_sites_of(actual, grid).feeder)
    grid = moved(with_limits_of(grid, actual), readings)
    operator.scheduled_grid, operator.stated_grid = operator.with_plants_in_range(grid), actual


def late_grid(operator: Operator, actual: Grid, readings: Amounts) -> Grid:
    """For a second market: with the first one's awards in its schedule, and its taps where that
    left them. Its own reactive ranges are free again."""
    book = operator.book
    bids = {(entry.fsp, entry.bid.name): entry.bid for entry in book.entries}
    awards = ((bids[fsp, a.bid], a.amount) for fsp in operator.bidders for a in book.awards[fsp])
    actual = _with_sites_of(actual, operator.scheduled_grid)
    grid = moved(actual.after(operator.schedule_mw), added_up(awards))
    grid = moved(grid, {**readings, "tap": book.amounts().get("tap", {})})
    # The first market has balanced it.
    buses = (replace(bus, imbalance_mw=0.0) if bus.imbalance_mw else bus for bus in grid.buses)
    return replace(grid, buses=tuple(buses))


def _with_sites_of(grid: Grid, other: Grid) -> Grid:
    """A customer's voltage limits hold on, though none of its bids may be left."""
    return grid.with_sites(other.feeder.sites) if other.feeder else grid
