"""The day-ahead market's messages. Its operator sees zones and plants, and no grid."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

from ...market.clearing.day_ahead import Transfer, Unit, ZonalClearing, ZonalPeriod, clear_day_ahead
from ...market.errors import InputError, unknown
from ...market.grids.grid import Grid
from ..conversation import Script
from ..mailbox import meet
from ..messages import Dispatch, Units, ZonalDemand
from ..roles.party import Party

DAY_AHEAD: Script = (
    ("tso", ZonalDemand, "mo"),
    ("dso", ZonalDemand, "mo"),
    ("fsp", Units, "mo"),
    ("mo", Dispatch, "fsp"),
)


async def declare_demand(operator: Party, grid: Grid) -> None:
    """Imbalances arise after this market, so they are not in it."""
    demand_mw: defaultdict[str, float] = defaultdict(float)
    for bus in grid.buses:
        demand_mw[bus.zone] += bus.load_mw - bus.imbalance_mw - bus.generation_mw
    operator.send(operator.system.market_operator, ZonalDemand(dict(demand_mw)))


async def offer_units(fsp: Party, units: Sequence[Unit]) -> Dispatch:
    fsp.send(fsp.system.market_operator, Units(tuple(units)))
    return await fsp.receive(fsp.system.market_operator, Dispatch)


async def run_day_ahead(mo: Party, transfers: Sequence[Transfer]) -> ZonalClearing:
    demand_mw: defaultdict[str, float] = defaultdict(float)
    for operator in mo.system.operators:
        for zone, mw in (await mo.receive(operator, ZonalDemand)).mw.items():
            demand_mw[zone] += mw
    for zone in (zone for t in transfers for zone in (t.from_zone, t.to_zone)):
        if zone not in demand_mw:
            raise InputError(f"{mo.name}/transfers.csv: {unknown('zone', zone, demand_mw)}")
    offers = {fsp: (await mo.receive(fsp, Units)).units for fsp in mo.seat.bidders}
    units = {(fsp, unit.name): unit for fsp, offered in offers.items() for unit in offered}
    for (fsp, name), unit in units.items():
        if unit.zone not in demand_mw:
            raise InputError(f'{fsp}, asset "{name}": {unknown("zone", unit.zone, demand_mw)}')

    def decide(periods: dict[int, ZonalPeriod]) -> dict[int, ZonalClearing]:
        time, cleared = mo.system.periods, {}
        for _, day in groupby(periods, key=time.block):
            cleared |= clear_day_ahead({p: periods[p] for p in day}, transfers, time.hours)
        return cleared

    clearing = await meet(decide, ZonalPeriod(units, demand_mw))
    for fsp, offered in offers.items():
        output_mw = {unit.name: clearing.output_mw[fsp, unit.name] for unit in offered}
        mo.send(
            fsp, Dispatch(output_mw, {unit.zone: clearing.prices[unit.zone] for unit in offered})
        )
    return clearing
