"""Random days with batteries, their least cost, and a check of a result with no product code."""

import copy
import random
import tempfile
from pathlib import Path

import numpy as np
from reference import margins
from reference_joint import least_cost
from systems import line, profiles, random_system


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


def day_cost(spec, more_load=None):
    """None if the day is infeasible. `more_load` has (a bus of the TSO, MW) by period, from 0."""
    spec = copy.deepcopy(spec)
    for period, (bus, mw) in (more_load or {}).items():
        name, grid = f"more{period}", spec.grids["tso"]
        grid["buses"].append({"bus": name, "load_mw": mw, "load_profile": name})
        grid["lines"].append(line(bus, name))
        for row in spec.tables["tso/profiles.csv"]:
            row[name] = int(row["period"] == period + 1)
    with tempfile.TemporaryDirectory() as folder:
        return least_cost(spec.write(Path(folder, "day"))).cost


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
