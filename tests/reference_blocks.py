"""Random days with blocks and resting units, and their common market, with no product code.

A block is one variable, its share, and a unit has a binary for each period.
"""

import itertools
import math
import random
from collections import defaultdict

import numpy as np
from reference import margins
from scipy.optimize import Bounds, LinearConstraint, milp
from systems import bid, profiles


def with_blocks(spec, seed, whole=True, units=True, count=5, days=1):
    """Unless `whole`, each block is divisible and bound to no other bid."""
    rng = random.Random(f"blocks {seed}")
    spec.periods = {"count": count, "minutes": 30}
    if days > 1:
        spec.periods["days"] = [{"name": f"d{i}", "weight": 1} for i in range(days)]
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
    spec.needs = [round(rng.uniform(-5, 6), 2) for _ in range(count * days)]
    spec.tables["tso/profiles.csv"] = profiles(need=spec.needs)
    for operator in spec.grids:
        for day, number in itertools.product(range(days), range(3)):
            rows = _block(spec, operator, f"{operator}-b{number}", day, rng)
            if whole and rng.random() < 0.5:
                row = rng.choice(rows)
                row["min_mw"] = row["volume_mw"] * rng.choice([0.5, 1])
            if whole and rng.random() < 0.7:
                for row in rows:
                    row["exclusive"] = f"{operator}-plan"
        if whole:
            spec.bids.append(_row(spec, operator, f"{operator}-solo", "up", rng))
            spec.bids[-1]["exclusive"] = f"{operator}-plan"
            first = next(row for row in spec.bids if row.get("block") == f"{operator}-b0")
            after = _row(spec, operator, f"{operator}-after", rng.choice(["up", "down"]), rng)
            if first["period"] < count:
                column = rng.choice(["available_if", "unavailable_if"])
                spec.bids.append(
                    after | {"period": first["period"] + 1, column: first["bid"] + "@-1"}
                )
        if whole and units:
            _add_unit(spec, operator, rng)
    return spec


def _row(spec, operator, name, direction, rng):
    price = round(rng.uniform(5, 80) if direction == "up" else rng.uniform(-10, 45), 3)
    bus, mw = rng.choice(spec.grids[operator]["buses"])["bus"], round(rng.uniform(0.1, 0.9), 2)
    return bid(name, operator, bus, direction, mw * (3 if operator == "tso" else 1), price, "plant")


def _block(spec, operator, name, day, rng):
    count, way = spec.periods["count"], rng.choice(["up", "up", "down"])
    length = rng.randint(2, 3)
    start = rng.randint(1, count - length + 1)
    times = rng.choice([range(start, start + length), sorted(rng.sample(range(1, count + 1), 2))])
    rows = []
    for t in times:
        for own in [name, f"{name}-too"][: 1 + (rng.random() < 0.2)]:
            direction = way if rng.random() < 0.8 else rng.choice(["up", "down"])
            rows.append(_row(spec, operator, own, direction, rng))
            rows[-1] |= {"period": day * count + t, "block": name}
    spec.bids += rows
    return rows


def _add_unit(spec, operator, rng):
    limits = {"max_duration_minutes": rng.choice([None, 30, 60, 100])}
    limits |= {"resting_minutes": rng.choice([None, 60, 70, 120]), "technical_link": operator}
    kind = rng.choice(["", "exclusive", "multipart"])
    way = rng.choice(["up", "down"])
    for number in range(rng.randint(1, 2)):
        row = _row(spec, operator, f"{operator}-unit{number}", way, rng) | limits
        row |= {"min_mw": row["volume_mw"] * rng.choice([0, 1])}
        spec.bids.append(row | ({kind: f"{operator}-unit"} if kind else {}))


def _cells(spec):
    """(period, row) for each period that a row stands in."""
    every = range(1, len(spec.needs) + 1)
    return [(t, row) for t in every for row in spec.bids if row.get("period", t) == t]


def _day(spec, period):
    return (period - 1) // spec.periods["count"]


def _way(row):
    return 1 if row["direction"] == "up" else -1


def _margins(spec, period, mw_by_bid):
    everyone, bus = spec.bids, spec.grids["tso"]["buses"][0]
    spec.bids = [row for row in everyone if row.get("period", period) == period]
    bus["load_mw"] = bus.get("load_mw", 0) + spec.needs[period - 1]
    try:
        return getattr(spec, "margins", margins)(spec, mw_by_bid)
    finally:
        spec.bids = everyone
        bus["load_mw"] -= spec.needs[period - 1]


def _by(cells, key):
    found = defaultdict(list)
    for i, (t, row) in enumerate(cells):
        if (own := key(t, row))[-1]:
            found[own].append(i)
    return found


def _structure(spec, cells):
    """The places of the cells of each block, of each pair that excludes each other, and so on."""
    blocks = _by(cells, lambda t, row: (_day(spec, t), row.get("block")))
    rivals = [
        (i, j)
        for own in _by(cells, lambda t, row: (_day(spec, t), row.get("exclusive"))).values()
        for i, j in itertools.combinations(own, 2)
        for (t, a), (u, b) in [(cells[i], cells[j])]
        if (a["block"] != b["block"] if "block" in a and "block" in b else t == u)
    ]
    parts = [
        pair
        for own in _by(cells, lambda t, row: (t, row.get("multipart"))).values()
        for pair in itertools.pairwise(
            sorted(own, key=lambda i: _way(cells[i][1]) * cells[i][1]["price"])
        )
    ]
    place = {(t, row["bid"]): i for i, (t, row) in enumerate(cells)}
    conditions = [
        (i, place[t - 1, row[column].removesuffix("@-1")], column == "available_if")
        for i, (t, row) in enumerate(cells)
        for column in ("available_if", "unavailable_if")
        if column in row
    ]
    units = _by(cells, lambda t, row: (_day(spec, t), row.get("technical_link")))
    return list(blocks.values()), rivals, parts, conditions, list(units.values())


def _allows(row, pattern, minutes):
    spells = [(on, minutes * len(list(run))) for on, run in itertools.groupby(pattern)]
    longest, rest = row["max_duration_minutes"] or math.inf, row["resting_minutes"] or 0
    too_long = any(on and length > longest for on, length in spells)
    return not too_long and all(on or length >= rest for on, length in spells[1:-1])


def faults(spec, played, grid=True):
    """What a result breaks. Its cost must be that of its awards too."""
    cells, awarded = _cells(spec), defaultdict(lambda: defaultdict(float))
    for period, _, _, award in played.awards_by_period():
        awarded[period][award.bid] += award.mw
    mw = np.array([awarded[t][row["bid"]] for t, row in cells])
    share, on = mw / [row["volume_mw"] for _, row in cells], mw > 1e-7
    blocks, rivals, parts, conditions, units = _structure(spec, cells)

    def is_kept(own):
        times = sorted({cells[i][0] for i in own})
        pattern = [any(on[i] for i in own if cells[i][0] == t) for t in times]
        return _allows(cells[own[0]][1], pattern, spec.periods["minutes"])

    broken = {
        "grid": grid and any(_margins(spec, t, awarded[t]).min() < -1e-6 for t in list(awarded)),
        "volume": share.max() > 1 + 1e-6,
        "minimum": any(
            1e-7 < x < r.get("min_mw", 0) - 1e-6 for x, (_, r) in zip(mw, cells, strict=True)
        ),
        "block": any(np.ptp(share[own]) > 1e-5 for own in blocks),
        "exclusive": any(on[i] and on[j] for i, j in rivals),
        "multipart": any(on[j] and share[i] < 1 - 1e-6 for i, j in parts),
        "condition": any(on[i] and on[j] != wanted for i, j, wanted in conditions),
        "unit": not all(map(is_kept, units)),
    }
    return {name for name, is_broken in broken.items() if is_broken}


def least_cost(spec, least_mw=0.0):
    """With each tied row at 0 or at `least_mw` or more. A unit picks one pattern for its day."""
    cells, rows, counter = _cells(spec), [], itertools.count()
    blocks, rivals, parts, conditions, units = _structure(spec, cells)
    share = [next(counter) for _ in cells]
    for own in blocks:
        for i in own:
            share[i] = share[own[0]]
    tied = {i for pair in (*rivals, *parts, *(c[:2] for c in conditions), *units) for i in pair}
    tied |= {i for i, (_, row) in enumerate(cells) if row.get("min_mw")}
    on = {i: next(counter) for i in sorted(tied)}
    for i, binary in on.items():
        least = max(cells[i][1].get("min_mw", 0), least_mw) / cells[i][1]["volume_mw"]
        rows += [({share[i]: 1, binary: -1}, 0), ({share[i]: -1, binary: least}, 0)]
    rows += [({on[i]: 1, on[j]: 1}, 1) for i, j in rivals]
    rows += [({on[j]: 1, share[i]: -1}, 0) for i, j in parts]
    rows += [({on[i]: 1, on[j]: -1 if wanted else 1}, 1 - wanted) for i, j, wanted in conditions]
    for own in units:
        times = sorted({cells[i][0] for i in own})
        every = itertools.product((False, True), repeat=len(times))
        minutes = spec.periods["minutes"]
        patterns = {next(counter): p for p in every if _allows(cells[own[0]][1], p, minutes)}
        rows.append((dict.fromkeys(patterns, 1), 1))
        for k, t in enumerate(times):
            running = [v for v, pattern in patterns.items() if pattern[k]]
            now = [on[i] for i in own if cells[i][0] == t]
            rows += [({binary: 1} | dict.fromkeys(running, -1), 0) for binary in now]
            rows.append((dict.fromkeys(now, -1) | dict.fromkeys(running, 1), 0))
    size = next(counter)
    matrix, cost = np.zeros((len(rows), size)), np.zeros(size)
    for k, (terms, _) in enumerate(rows):
        matrix[k, list(terms)] = list(terms.values())
    constraints = [LinearConstraint(matrix, ub=[most for _, most in rows])] if rows else []
    for t in range(1, len(spec.needs) + 1):
        slopes = np.zeros((len(base := _margins(spec, t, {})), size))
        for i, row in ((i, row) for i, (u, row) in enumerate(cells) if u == t):
            slopes[:, share[i]] += _margins(spec, t, {row["bid"]: row["volume_mw"]}) - base
            cost[share[i]] += (
                _way(row) * row["price"] * row["volume_mw"] * spec.periods["minutes"] / 60
            )
        constraints.append(LinearConstraint(slopes, lb=-base - 1e-9))
    whole = np.arange(size) >= len(cells)
    options = {"mip_rel_gap": 0}
    return milp(
        cost, constraints=constraints, bounds=Bounds(0, 1), integrality=whole, options=options
    ).fun
