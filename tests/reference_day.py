"""Random days with batteries, and their common market as one MILP that shares no product code."""

import copy
import random

import numpy as np
from reference import margins
from scipy.optimize import Bounds, LinearConstraint, milp
from systems import profiles, random_system


def random_day(seed, kind="radial", negative=False, at_tso=False, spec=None):
    """The batteries are as large as the steps of the TSO's bids, so they move its price."""
    spec, rng = spec or random_system(seed, kind), random.Random(f"day {seed}")
    spec.periods = {"count": (count := rng.randint(3, 8)), "minutes": rng.choice([30, 60])}
    shift = -70 if negative else 0
    for i in range(6):
        for direction, price in (("up", 45 + 6 * i), ("down", 38 - 7 * i)):
            step = {"fsp": "big", "bid": f"{direction}-{i}", "operator": "tso", "bus": "t0"}
            price += shift + round(rng.random(), 3)
            spec.bids.append(step | {"direction": direction, "volume_mw": 1.5, "price": price})
    for bid in spec.bids:
        bid["price"] += 2 * shift * (bid["bid"].startswith("down-t"))
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
    spec.needs = [round(rng.uniform(-10, 8), 2) for _ in range(count)]
    spec.batteries = []
    for name, grid in spec.grids.items():
        for _ in range(at_tso if name == "tso" else rng.randint(name == "dso0", 3)):
            full = round(rng.uniform(0.5, 3), 2)
            start = round(full * rng.choice([0, 0.5, 1]), 3)
            spec.batteries.append(
                {"asset": f"store{len(spec.batteries)}", "kind": "battery", "operator": name}
                | {"bus": rng.choice(grid["buses"])["bus"], "price": round(rng.uniform(0, 6), 3)}
                | {"capacity_mw": round(rng.uniform(0.3, 2), 2), "energy_mwh": full}
                | {"initial_mwh": start, "final_mwh": start * rng.choice([0, 1])}
                | {"efficiency": rng.choice([0.8, 0.9, 1])}
            )
    spec.tables = {"tso/profiles.csv": profiles(need=spec.needs), "pool/assets.csv": spec.batteries}
    return spec


def _with_batteries(spec):
    """As plain bids, whose price is paid in both directions."""
    one = copy.deepcopy(spec)
    for battery in spec.batteries:
        for direction, way in (("up", 1), ("down", -1)):
            bid = {"bid": f"{battery['asset']}-{direction}", "direction": direction}
            bid |= {"volume_mw": battery["capacity_mw"], "price": way * battery["price"]}
            one.bids.append(battery | bid)
    return one


def _margins(one, period, mw_by_bid):
    one.grids["tso"]["buses"][0]["load_mw"] = one.needs[period]
    return getattr(one, "margins", margins)(one, mw_by_bid)


def _per_mw(spec, battery):
    hours, kept = spec.periods["minutes"] / 60, battery["efficiency"] ** 0.5
    return -hours / kept, hours * kept


def _with_more_load(one, bus, mw):
    more = copy.deepcopy(one)
    (row,) = (row for row in more.grids["tso"]["buses"] if row["bus"] == bus)
    row["generation_mw"] = row.get("generation_mw", 0) - mw
    return more


def day_cost(spec, one_way=True, more_load=None):
    """None if the day is infeasible. `more_load` has (a bus of the TSO, MW) by period, from 0."""
    one, count = _with_batteries(spec), spec.periods["count"]
    width, first = len(one.bids) + len(spec.batteries), len(spec.bids)
    base = _margins(one, 0, {})
    slopes = np.array([_margins(one, 0, {bid["bid"]: 1.0}) - base for bid in one.bids]).T
    slopes = np.pad(slopes, ((0, 0), (0, len(spec.batteries))))
    loaded = {period: _with_more_load(one, *own) for period, own in (more_load or {}).items()}
    least = np.concatenate([-_margins(loaded.get(t, one), t, {}) - 1e-9 for t in range(count)])
    rows = [LinearConstraint(np.kron(np.eye(count), slopes), lb=least)]
    for i, battery in enumerate(spec.batteries):
        charge, ways = np.zeros(width), np.zeros((2, width))
        up, mw, start = first + 2 * i, battery["capacity_mw"], battery["initial_mwh"]
        charge[up : up + 2] = _per_mw(spec, battery)
        low = np.array([0] * (count - 1) + [battery["final_mwh"]]) - start
        total = np.kron(np.tri(count), charge)
        rows.append(LinearConstraint(total, low, battery["energy_mwh"] - start))
        ways[0, up] = ways[1, up + 1] = 1
        ways[:, len(one.bids) + i] = -mw, mw
        rows.append(LinearConstraint(np.kron(np.eye(count), ways), ub=[0, mw] * count))
    prices = [bid["price"] * (1 if bid["direction"] == "up" else -1) for bid in one.bids]
    extra = len(spec.batteries)
    solved = milp(
        np.array((prices + [0] * extra) * count) * spec.periods["minutes"] / 60,
        constraints=rows,
        bounds=Bounds(0, ([bid["volume_mw"] for bid in one.bids] + [1] * extra) * count),
        integrality=([0] * len(prices) + [one_way] * extra) * count,
        options={"mip_rel_gap": 0},
    )
    return solved.fun


def faults(spec, played):
    """Of `grid`, `energy` and `both ways`: what a result breaks."""
    one, found = _with_batteries(spec), set()
    awarded = [{} for _ in spec.needs]
    for period, _, _, award in played.awards_by_period():
        awarded[period - 1][award.bid] = awarded[period - 1].get(award.bid, 0) + award.mw
    if min(_margins(one, period, own).min() for period, own in enumerate(awarded)) < -1e-6:
        found.add("grid")
    for battery in spec.batteries:
        mw = np.array(
            [[own.get(f"{battery['asset']}-{way}", 0) for way in ("up", "down")] for own in awarded]
        )
        mwh = battery["initial_mwh"] + np.cumsum(mw @ _per_mw(spec, battery))
        beyond = max(-mwh.min(), mwh.max() - battery["energy_mwh"], battery["final_mwh"] - mwh[-1])
        if max(beyond, mw.max() - battery["capacity_mw"]) > 1e-6:
            found.add("energy")
        if mw.min(axis=1).max() > 1e-7:
            found.add("both ways")
    return found
