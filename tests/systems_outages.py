"""Seeded systems under N-1, with limits around a secure dispatch that the bids can reach."""

import random

from reference import outages, state


def secured(spec, seed):
    """Some lines become phase shifters, and some get a twin, an emergency or an angle limit."""
    rng = random.Random(f"outages {seed}")
    for name, grid in spec.grids.items():
        grid["security"] = "n-1"
        if name == "tso":
            for row in grid["lines"]:
                row["emergency_limit_mw"] = rng.choice([None, round(1.2 * row["limit_mw"], 2)])
            continue
        grid["lines"].append(rng.choice(grid["lines"]) | {"x_pu": 0.13})
        rng.choice(grid["lines"]).update(shift_deg=round(rng.uniform(-0.1, 0.1), 3), ratio=0.95)
        _set_limits(spec, name, rng)
    return spec


def _set_limits(spec, name, rng):
    grid, injections = spec.grids[name], {}
    for bid in (bid for bid in spec.bids if bid["operator"] == name and rng.random() < 0.3):
        mw = bid["volume_mw"] * (1 if bid["direction"] == "up" else -1)
        injections[bid["bus"]] = injections.get(bid["bus"], 0.0) + mw
    root = grid["buses"][0]["bus"]
    intact = state(grid, root, injections)
    after = {lost: state(rest, root, injections) for lost, rest in outages(grid).items()}
    for k, row in enumerate(grid["lines"]):
        mw, angles = (
            [
                intact[key][k],
                *(now[key][k - (lost < k)] for lost, now in after.items() if lost != k),
            ]
            for key in ("mw", "angle")
        )
        normal, worst = (
            round(x + rng.uniform(0.05, 0.4), 3) for x in (abs(mw[0]), max(map(abs, mw)))
        )
        row["limit_mw"], row["emergency_limit_mw"] = rng.choice(
            [(None, None), (worst, None), (worst, None), (normal, worst), (None, worst)]
        )
        if rng.random() < 0.3:
            row["min_angle_deg"] = round(min(angles) - rng.uniform(0.002, 0.02), 4)
            row["max_angle_deg"] = round(max(angles) + rng.uniform(0.002, 0.02), 4)
    for interface in (at for at in spec.interfaces if at["dso"] == name):
        interface.update(min_mw=-20, max_mw=20)
