"""A power flow and a common market that share no code with the product.

The flow inverts the dense Laplacian. The market is in sensitivity form, solved by SciPy's HiGHS.
"""

import math

import networkx as nx
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def state(grid, root, injections, v_pu=1.0):
    """Line flows, voltages and the power drawn at `root`, after extra injections by bus."""
    buses, lines = grid["buses"], grid["lines"]
    at = {bus["bus"]: i for i, bus in enumerate(buses)}
    extra = np.array([injections.get(name, 0.0) for name in at])
    p = extra + [bus.get("generation_mw", 0) - bus.get("load_mw", 0) for bus in buses]
    q = extra * math.tan(math.acos(grid.get("power_factor", 1)))
    q -= [bus.get("load_mvar", 0) + bus.get("shunt_mvar", 0) for bus in buses]
    incidence = np.zeros((len(lines), len(buses)))
    for k, line in enumerate(lines):
        incidence[k, at[line["from_bus"]]] += 1
        incidence[k, at[line["to_bus"]]] -= 1
    rest = [i for i in at.values() if i != at[root]]
    reduced = incidence[:, rest]
    x, r = (np.array([line.get(key, 0.0) for line in lines]) for key in ("x_pu", "r_pu"))
    ratio, base = np.array([line.get("ratio", 1.0) for line in lines]), grid.get("base_mva", 100)
    turn = np.radians([line.get("shift_deg", 0.0) for line in lines])
    weighted = reduced / (x * ratio)[:, None]
    shift = weighted @ np.linalg.inv(reduced.T @ weighted)
    driven = -base * turn / (x * ratio)
    mw = shift @ (p[rest] - reduced.T @ driven) + driven
    result = {"mw": mw, "drawn": -p.sum(), "angle": np.degrees(x * ratio * mw / base + turn)}
    if grid.get("grid_model") == "lindistflow":
        q += abs(incidence).T @ [base * line.get("b_pu", 0) / 2 for line in lines]
        result["mvar"] = shift @ q[rest]
        result["angle"] -= np.degrees(r * ratio * result["mvar"] / base)
        steps = np.where(incidence > 0, 1 / ratio[:, None] ** 2, incidence)
        drop = 2 * (r * mw + x * result["mvar"]) / base
        squared = np.full(len(buses), v_pu**2, float)
        squared[rest] = np.linalg.solve(steps[:, rest], drop - steps[:, at[root]] * v_pu**2)
        result |= {"squared": squared, "v": np.sqrt(np.abs(squared))}
    return result


def feeder_margins(spec, dso, injections):
    """How far each one-sided limit of a feeder is from breaking, and the power that it draws."""
    (interface,) = (row for row in spec.interfaces if row["dso"] == dso)
    grid = spec.grids[dso]
    now = state(grid, interface["dso_bus"], injections, interface.get("v_pu", 1))
    margins = [now["drawn"] - interface["min_mw"], interface["max_mw"] - now["drawn"]]
    margins += line_margins(grid, now) + outage_margins(grid, injections)
    for bus, squared in zip(grid["buses"], now.get("squared", ()), strict=False):
        margins += [
            squared - bus.get("v_min_pu", 0.9) ** 2,
            bus.get("v_max_pu", 1.1) ** 2 - squared,
        ]
    return margins, now["drawn"]


def margins(spec, mw_by_bid):
    """The same for the whole system, with the TSO's balance as two more limits."""
    injections = {name: {} for name in spec.grids}
    for bid in spec.bids:
        at, mw = injections[bid["operator"]], mw_by_bid.get(bid["bid"], 0.0)
        at[bid["bus"]] = at.get(bid["bus"], 0.0) + (mw if bid["direction"] == "up" else -mw)
    found = []
    for interface in spec.interfaces:
        own, drawn = feeder_margins(spec, interface["dso"], injections[interface["dso"]])
        found += own
        bus = interface["tso_bus"]
        injections["tso"][bus] = injections["tso"].get(bus, 0.0) - drawn
    grid = spec.grids["tso"]
    now = state(grid, grid["buses"][0]["bus"], injections["tso"])
    found += outage_margins(grid, injections["tso"])
    return np.array([*found, *line_margins(grid, now), now["drawn"], -now["drawn"]])


def line_margins(grid, now):
    found = []
    for k, line in enumerate(grid["lines"]):
        for key, quantity in (("limit_mw", "mw"), ("limit_mvar", "mvar")):
            if line.get(key) is not None and quantity in now:
                found += [line[key] + side * now[quantity][k] for side in (1, -1)]
        if "limit_mva" in line:
            # A polygon of 720 sides is within 0.001 % of the circle.
            turns = np.arange(720) * math.tau / 720 if "mvar" in now else np.array([0, math.pi])
            mvar = now["mvar"][k] if "mvar" in now else 0.0
            found += list(line["limit_mva"] - np.cos(turns) * now["mw"][k] - np.sin(turns) * mvar)
        if "max_angle_deg" in line:
            angle = now["angle"][k]
            found += [line["max_angle_deg"] - angle, angle - line["min_angle_deg"]]
    return found


def outages(grid):
    """By the index of each line whose loss splits nothing, the grid without it."""
    found = {}
    for lost in range(len(grid["lines"]) if grid.get("security") == "n-1" else 0):
        rest = [
            line if (mw := line.get("emergency_limit_mw")) is None else line | {"limit_mw": mw}
            for k, line in enumerate(grid["lines"])
            if k != lost
        ]
        graph = nx.Graph((line["from_bus"], line["to_bus"]) for line in rest)
        if len(graph) == len(grid["buses"]) and nx.is_connected(graph):
            found[lost] = grid | {"lines": rest}
    return found


def outage_margins(grid, injections):
    """The first bus takes up what the injections leave over."""
    return [
        margin
        for rest in outages(grid).values()
        for margin in line_margins(rest, state(rest, grid["buses"][0]["bus"], injections))
    ]


def is_safe(spec, played):
    mw_by_bid = {}
    for _, award in played.awards():
        mw_by_bid[award.bid] = mw_by_bid.get(award.bid, 0.0) + award.mw
    return bool(margins(spec, mw_by_bid).min() > -1e-6)


def common_cost(spec, margins=margins):
    """None if the common market is infeasible."""
    base = margins(spec, {})
    slopes = np.array([margins(spec, {bid["bid"]: 1.0}) - base for bid in spec.bids]).T
    least = np.array([bid.get("min_mw", 0.0) for bid in spec.bids])
    solved = milp(
        [bid["price"] * (1 if bid["direction"] == "up" else -1) for bid in spec.bids],
        constraints=LinearConstraint(slopes, lb=-base - 1e-9),
        bounds=Bounds(least, [bid["volume_mw"] for bid in spec.bids]),
        integrality=2 * (least > 0),  # Semi-continuous: zero, or within the bounds.
        options={"mip_rel_gap": 0},
    )
    return solved.fun
