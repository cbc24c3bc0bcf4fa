"""A made-up TSO of one bus, for distribution grids that come with none."""

import math
import random
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from msgspec.structs import replace

from ....market.grids.grid import Bus, Grid, Line
from ...tables.size_caps import MAX_MAGNITUDE, odd_set_point
from ..costs import steps_around
from ..network import Series
from .days import Calendar
from .flexibility import Holdings
from .operators import Operator, round_up
from .prices import Prices
from .schedule import Schedule

BUS = "grid"
_NEED_SHARE = 0.2
_RUNGS = 5
_WAVES_H = (7.0, 24.0, 61.0)
_RESERVE_UP, _RESERVE_DOWN = 300.0, -200.0


def one_bus(dsos: Sequence[Operator], calendar: Calendar, prices: Prices, seed: int) -> Operator:
    """Its generation follows the DSOs' schedule, so that its need is all of the imbalance."""
    tops = [dso for dso in dsos if not dso.interfaces[0].parent]
    flow_mw = sum((dso.net_load_mw for dso in dsos), np.zeros(calendar.size))
    need_mw = float(f"{_NEED_SHARE * np.abs(flow_mw).max():.3g}")
    varies = bool(calendar.days) or calendar.size > 1
    shape = _waves(calendar.hours_of_year, seed) if varies else np.ones(1)
    if varies:
        names = {"generation_profile": {BUS: "supply"}, "imbalance_profile": {BUS: "need"}}
        grid = Grid((Bus(BUS, generation_mw=1.0, imbalance_mw=need_mw),), ())
        schedule = Schedule(grid, names, {"supply": flow_mw, "need": shape})
    else:
        bus = Bus(BUS, generation_mw=float(flow_mw[0]), imbalance_mw=need_mw)
        schedule = Schedule(Grid((bus,), ()))
    holdings = Holdings()
    for dso in tops:
        _source_ladders(holdings, dso, need_mw, calendar)
    if not all(supply.cost for dso in tops for supply in dso.supplies):
        rung_mw = round(2 * need_mw / _RUNGS, 9)
        for direction in ("up", "down"):
            drawn = [prices.draw(f"supply, {direction}") for _ in range(_RUNGS)]
            ladder = [(rung_mw, price) for price in sorted(drawn, reverse=direction == "down")]
            holdings.add_ladder("supply", BUS, direction, ladder)
    _reserves(holdings, dsos, need_mw)
    tso = Operator("tso", "", "dc", schedule, holdings, need_mw * shape - flow_mw)
    if tops[0].interfaces[0].shared_voltage:
        tso.model, schedule.grid = "ac", _with_voltages(schedule.grid, tops)
    return tso


def _with_voltages(grid: Grid, dsos: Sequence[Operator]) -> Grid:
    """Each substation keeps its source's voltage: one that differs gets an ideal transformer."""
    levels = dict.fromkeys(1.0 if odd_set_point("", pu) else pu for d in dsos for pu in d.roots_pu)
    names = {pu: f"{BUS}{i + 1 if i else ''}" for i, pu in enumerate(levels)}
    first, *others = levels
    for dso in dsos:
        dso.interfaces = [
            replace(at, parent_bus=names[pu if pu in names else 1.0])
            for at, pu in zip(dso.interfaces, dso.roots_pu, strict=True)
        ]
    wide = {"v_min_pu": 0.0, "v_max_pu": 2.0}
    root = replace(grid.buses[0], v_set_pu=first, **wide)
    buses = (replace(Bus(names[pu]), **wide) for pu in others)
    return Grid((root, *buses), tuple(Line(BUS, names[pu], 0.0, ratio=first / pu) for pu in others))


def _waves(hours: Series, seed: int) -> Series:
    """Smooth, with a greatest magnitude of 1."""
    draw = random.Random(f"need {seed}")
    waves = (np.sin(math.tau * (hours / length + draw.random())) for length in _WAVES_H)
    shape = sum(waves, np.zeros(len(hours)))
    return np.round(shape / np.abs(shape).max(), 4)


def _source_ladders(holdings: Holdings, dso: Operator, need_mw: float, calendar: Calendar) -> None:
    """The cost of the generators that stand for the grid above, around an even share of flow."""
    reach_mw = round_up(dso.swing_mw + need_mw)
    flows: list[tuple[int | None, float, float]] = [(None, float(dso.flow_mw.mean()), 1.0)]
    if calendar.stamps and calendar.size > 1:
        parts = (calendar.weights_h / calendar.weights_h.sum()).tolist()
        flows = list(zip(calendar.periods.all, dso.flow_mw.tolist(), parts, strict=True))
    for i, supply in enumerate(dso.supplies, 1):
        name = f"{dso.name}-supply{i if dso.supplies[1:] else ''}"
        low = max(supply.min_mw, min(-reach_mw, supply.max_mw))
        high = min(supply.max_mw, max(reach_mw, low))
        holdings.priced += bool(supply.cost)
        for own, (period, mw, part) in zip(cycle(supply.by_period or (supply,)), flows):
            if own.cost:
                share_mw = min(max(mw / len(dso.supplies), low), high)
                steps = steps_around(own.cost, low, share_mw, high)
                holdings.add_ladder(name, BUS, "up", steps.up, period)
                holdings.add_ladder(name, BUS, "down", steps.down, period)
                holdings.schedule_cost += steps.schedule_cost * part
                holdings.cost_error += steps.error * part


def _reserves(holdings: Holdings, dsos: Sequence[Operator], need_mw: float) -> None:
    widest_mw = sum(max(-i.min_mw, i.max_mw) for dso in dsos for i in dso.interfaces)
    depth_mw = min(round_up(widest_mw + need_mw + sum(dso.swing_mw for dso in dsos)), MAX_MAGNITUDE)
    held = (holdings, *(dso.holdings for dso in dsos))
    prices = [bid.price for holder in held for bid, _ in holder.bids]
    up = max(_RESERVE_UP, round(2 * max(prices, default=0.0), 0))
    down = min(_RESERVE_DOWN, round(2 * min(prices, default=0.0), 0))
    holdings.add_ladder("reserve", BUS, "up", [(depth_mw, up)])
    holdings.add_ladder("reserve", BUS, "down", [(depth_mw, down)])
