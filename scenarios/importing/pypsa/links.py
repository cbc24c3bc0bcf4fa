"""PyPSA's links and processes: a line where that is exact, or else fixed injections."""

import math
import re
from collections.abc import Iterable

import networkx as nx
import numpy as np

from ...tables.size_caps import MAX_MAGNITUDE
from ..network import BASE_MVA, Branch, Series
from ..origin import Counterpart
from .model import Model, fixed_offer, is_outside
from .operation import cost_at, running_costs, tie_over_time
from .tables import Component


def ports_of(model: Model, row: Component) -> list[tuple[str, str]]:
    """Each bus, with the number that its attributes end in."""
    numbers = ["0", "1"]
    if row.table.component in ("links", "processes"):
        further = (re.fullmatch(r"bus([2-9]|[1-9][0-9]+)", key) for key in row.table.columns)
        numbers += [match[1] for match in further if match and row.text(match[0])]
    return [(model.bus(row, f"bus{number}"), number) for number in numbers]


def read_links(model: Model, rows: Iterable[Component]) -> list[tuple[str, Series]]:
    """Joins the grids that links join. Returns what those that became lines would inject."""
    network, nodes = model.network, model.network.nodes
    grids = nx.utils.UnionFind(nodes)
    for branch in network.branches:
        grids.union(branch.from_bus, branch.to_bus)
    carried: list[tuple[str, Series]] = []
    fixed: list[tuple[Component, list[str]]] = []
    for row in rows:
        if not (buses := [bus for bus, _ in ports_of(model, row) if bus in nodes]):
            continue
        obstacle = _obstacle(model, row)
        if not obstacle and grids[buses[0]] == grids[buses[1]]:
            obstacle = "the free flow of a link in a loop"
        if obstacle:
            _fix(model, row, obstacle)
            fixed.append((row, buses))
            continue
        grids.union(*buses)
        network.branches.append(_as_line(model, row, *buses))
        p = model.schedule(row, "p0")
        carried += [(buses[0], -p), (buses[1], p)]
    for row, (first, *others) in fixed:
        for bus in others:
            if grids[first] != grids[bus]:
                grids.union(first, bus)
                network.branches.append(idle_tie(row.place, first, bus))
                model.leave_out(
                    "grids that only fixed links join get a line with a limit of 0, so that each "
                    "must balance itself, which holds only under dc",
                    row,
                )
    return carried


def idle_tie(place: str, start: str, end: str) -> Branch:
    """It makes two grids one operator's, and carries nothing."""
    return Branch(place, start, end, 0j, 0j, 0.0, dc_only=True)


def _delay(model: Model, row: Component) -> str:
    """The attribute by which `optimize()` makes a port's flow late. A power flow has none."""
    numbers = [number for _, number in ports_of(model, row)]
    if row.table.component == "links":
        numbers = ["", *numbers[2:]]
    return next((f"delay{n}" for n in numbers if model.is_market and row.number(f"delay{n}")), "")


def _gain(row: Component, number: str) -> Series:
    """What a port injects for each MW of p."""
    if row.table.component == "processes":
        return row.series(f"rate{number}")
    return -np.ones(1) if number == "0" else row.series("efficiency" + number * (number != "1"))


def _obstacle(model: Model, row: Component) -> str:
    """Why it would not be a line even as the only path between its buses."""
    ports = ports_of(model, row)
    if delay := _delay(model, row):
        return delay
    if row.table.component == "processes":
        return "a process"
    if any(bus not in model.network.nodes for bus, _ in ports):
        return "a link to another carrier"
    if ports[2:]:
        return "a link with more than two buses"
    if (row.series("efficiency") != 1).any():
        return "a link's efficiency"
    if not np.isnan(model.pinned(row)).all():
        return "a link with a p_set for only some snapshots"
    if not model.whole:
        return "a link in one operator's tables"
    costs = [n for n in ("marginal_cost", "marginal_cost_quadratic") if row.series(n).any()]
    varying = [f"varying {n}" for n in ("p_min_pu", "p_max_pu") if np.ptp(row.series(n))]
    terms = [*costs, *varying, tie_over_time(model, row), "commitment" * row.flag("committable")]
    return next((f"a link's {term}" for term in terms if term), "")


def _as_line(model: Model, row: Component, start: str, end: str) -> Branch:
    low, high = (float(mw[0]) for mw in model.power_range(row))
    model.leave_out(
        "a link that is the only path between two grids is a line, which holds only under dc", row
    )
    # A rating holds both ways, so a tighter end is a limit on the angle. In no loop, any
    # reactance gives the same flow, and this one makes the largest finite end one radian.
    rating = max(abs(low), abs(high))
    scale = max([1.0, *(abs(mw) for mw in (low, high) if abs(mw) <= MAX_MAGNITUDE)])
    return Branch(
        row.place,
        start,
        end,
        1j * BASE_MVA / scale,
        limit_mva=rating if math.isfinite(rating) else None,
        min_angle_deg=math.degrees(low / scale) if low > -rating else -math.inf,
        max_angle_deg=math.degrees(high / scale) if high < rating else math.inf,
        dc_only=True,
        link=Counterpart("links", row.name),
        name=row.name,
    )


def _fix(model: Model, row: Component, obstacle: str) -> None:
    result, delay = "p0" if row.table.component == "links" else "p", _delay(model, row)
    if delay:
        p = model.optimum(row, result, delay, "set it to 0")
    elif model.is_market and np.isnan(model.pinned(row)).any():
        p = model.optimum(row, result, obstacle, "give it a series of p_set")
    else:
        p = model.schedule(row, result)
        model.leave_out("each link or process becomes a fixed injection at its buses", row)
        if model.is_market and is_outside(p, *model.power_range(row)):
            model.leave_out("p_set is kept outside the range, where optimize() would fail", row)
        if model.is_market and row.flag("committable") and not model.saved.is_optimised:
            text = "start_up_cost, shut_down_cost and stand_by_cost are left out beside a p_set"
            model.leave_out(text, row)
    cost = cost_at(running_costs(model, row), p) if model.is_market else np.zeros(1)
    for bus, number in ports_of(model, row):
        if bus in model.network.nodes:
            mw = -row.series(f"p{number}") if delay else _gain(row, number) * p
            model.network.devices.append(device := model.device(row, bus, "link", mw, end=number))
            if cost.any():
                device.offer, cost = fixed_offer(mw, cost), np.zeros(1)
