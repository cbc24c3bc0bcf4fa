"""Seeded systems of `ac` feeders."""

import random

import numpy as np
from reference_ac import Feeder
from systems import Spec, bid, interface, line

from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.portfolio import read_portfolio
from flexrelay.scenarios.format.public import read_system

KINDS = ("overvoltage", "undervoltage", "currents", "meshed", "everything")


def random_ac_system(seed, kind, minimums=False):
    """Each feeder's limits are set around a dispatch that its bids can reach, and that mostly
    differs from the schedule. The TSO's three-bus ring has deep, dear reserves."""
    rng = random.Random(f"{kind} {seed}")
    spec = Spec({"tso": {}}, [])
    drawn_mw = sum(
        _add_feeder(spec, f"dso{i}", rng, kind, minimums) for i in range(rng.randint(1, 2))
    )
    buses = [
        {"bus": "t0", "generation_mw": round(drawn_mw + 5 + rng.uniform(-4, 3), 2)},
        {"bus": "t1", "load_mw": 5},
        {"bus": "t2"},
    ]
    lines = [line(f"t{i}", f"t{(i + 1) % 3}", round(rng.uniform(4, 15), 1)) for i in range(3)]
    spec.grids["tso"] = {"buses": buses, "lines": lines}
    for i in range(3):
        for direction, low, high in (("up", 50, 120), ("down", -90, 10)):
            price = round(rng.uniform(low, high), 3)
            spec.bids.append(bid(f"{direction}-t{i}", "tso", f"t{i}", direction, 60, price, "big"))
    return spec


def ac_feeders(case):
    """Each DSO's grid, interface and bids, as the product reads them."""
    system = read_system(case)
    bids = [x for fsp in system.named("fsp") for x in read_portfolio(case, system, fsp).bids[None]]
    for at in system.interfaces:
        yield read_grid(case, system, at.dso), at, [bid for dso, bid in bids if dso == at.dso]


def _add_feeder(spec, name, rng, kind, minimums):
    def drawn(low, high):
        return round(rng.uniform(low, high), 3)

    names = [f"{name}-bus{i}" for i in range(rng.randint(5, 10))]
    most_load, most_sun = {"overvoltage": (0.3, 2), "undervoltage": (1.2, 0)}.get(kind, (1, 1.5))
    buses = [
        {
            "bus": bus,
            "load_mw": drawn(0, most_load),
            "generation_mw": rng.choice([0, drawn(0, most_sun), drawn(0, most_sun)]),
            "load_mvar": drawn(0, 0.3),
        }
        for bus in names
    ]
    ends = [(rng.choice(names[max(1, i - 3) : i]), names[i]) for i in range(2, len(names))]
    if kind in ("meshed", "everything"):
        ends += [tuple(rng.sample(names[1:], 2)) for _ in range(rng.randint(1, 2))]
    lines = [line(*names[:2], x_pu=0.05, r_pu=0.003, ratio=drawn(0.98, 1.02), shift_deg=30)]
    lines += [
        line(
            *rng.sample(pair, 2),
            x_pu=drawn(0.01, 0.06),
            r_pu=drawn(0.01, 0.08),
            b_pu=drawn(0, 0.004),
        )
        for pair in ends
    ]
    if kind == "everything":
        lines[-1] |= {"shift_deg": drawn(-0.5, 0.5), "ratio": drawn(0.99, 1.01), "g_pu": 0.001}
        buses[-1] |= {"shunt_mvar": drawn(-0.5, 0.5), "no_load_mw": 0.01}
    spec.grids[name] = grid = {"buses": buses, "lines": lines, "grid_model": "ac", "base_mva": 10}
    grid["power_factor"] = rng.choice([1, 1, 0.9])
    at = interface(name, f"t{rng.randint(0, 2)}", names[0]) | {"v_pu": drawn(0.99, 1.04)}
    spec.interfaces.append(at)

    injections, helpful = {}, {"overvoltage": "down", "undervoltage": "up"}.get(kind)
    for i in range(rng.randint(6, 12)):
        direction, bus, volume_mw = rng.choice(["up", "down"]), rng.choice(names), drawn(0.1, 1.5)
        price = drawn(30, 90) if direction == "up" else drawn(-60, 29)
        more = {"min_mw": round(volume_mw * rng.choice([0, 0.5, 1]), 3)} if minimums else {}
        spec.bids.append(bid(f"{name}-bid{i}", name, bus, direction, volume_mw, price, **more))
        if helpful in (None, direction) and rng.random() < (0.5 if helpful else 0.25):
            injections[bus] = injections.get(bus, 0) + volume_mw * (1 if direction == "up" else -1)
    _set_limits(grid, at, Feeder(grid, at).state(injections), drawn, rng, kind)
    return Feeder(grid, at).state({})["drawn"]


def _set_limits(grid, at, reachable, drawn, rng, kind):
    for row, v in zip(grid["buses"], reachable["v"].round(4), strict=True):
        row["v_min_pu"] = 0.7 if kind in ("overvoltage", "currents") else v - drawn(0.002, 0.02)
        row["v_max_pu"] = 1.3 if kind in ("undervoltage", "currents") else v + drawn(0.002, 0.02)
    sizes = {"limit_mva": reachable["current"]}
    if kind == "everything":
        sizes |= {"limit_mw": reachable["mva"].real, "limit_mvar": reachable["mva"].imag}
        for row, angle in zip(grid["lines"], reachable["angle"], strict=True):
            if rng.random() < 0.3:
                row |= {
                    "min_angle_deg": angle - drawn(0.1, 1),
                    "max_angle_deg": angle + drawn(0.1, 1),
                }
    for key, values in sizes.items() if "voltage" not in kind else ():
        for row, size in zip(grid["lines"], np.abs(values).max(axis=0), strict=True):
            if rng.random() < 0.7 / len(sizes):
                row[key] = round(size + drawn(0.05, 0.6), 3)
    for key, side in (("min_mw", -1), ("max_mw", 1)):
        at[key] = round(float(reachable["drawn"]) + side * drawn(0.5, 5), 2)
