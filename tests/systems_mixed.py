"""Seeded systems that have any set of features at once."""

import random
from itertools import combinations

from systems import asset, bid, line, profiles, random_system, with_more_interfaces
from systems_ac import random_ac_system
from systems_controls import add_reactive_power
from systems_fleets import fleet

FEATURES = (
    *("lindistflow", "ac", "substations", "cascade", "n-1"),
    *("battery", "fleet", "minimums", "groups", "conditions", "taps", "reactive"),
)
# A grid has one model, and here only `dc` has several substations.
_WITH_VOLTAGES = {"lindistflow", "ac", "taps", "reactive"}
_APART = ({"lindistflow", "ac"}, *({feature, "substations"} for feature in _WITH_VOLTAGES))


def mixes(size):
    every = combinations(FEATURES, size)
    return [own for own in every if not any(pair <= {*own} for pair in _APART)]


def mixed(features, seed):
    rng = random.Random(f"{features} {seed}")
    if "ac" in features:
        spec = random_ac_system(seed, rng.choice(["overvoltage", "undervoltage", "currents"]))
    elif "substations" in features:
        spec = with_more_interfaces(seed)
    else:
        spec = random_system(seed, "voltage" if _WITH_VOLTAGES & {*features} else "meshed")
    if "n-1" in features:
        spec.grids["tso"]["security"] = "n-1"
    if "cascade" in features:
        _hang_a_feeder(spec, rng)
    dsos = [name for name in spec.grids if name != "tso"]
    if {"battery", "fleet", "conditions"} & {*features}:
        spec.periods = {"count": 3}
        spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
        spec.tables["tso/profiles.csv"] = profiles(
            need=[round(rng.uniform(-6, 6), 2) for _ in range(3)]
        )
    for dso in dsos:
        for feature in (feature for feature in features if feature in _ADDERS):
            _ADDERS[feature](spec, dso, rng)
    return spec


def _hang_a_feeder(spec, rng):
    """Its load is made up for where it hangs, so that its parent can still clear."""
    above = spec.grids["dso0"]
    at = rng.choice(above["buses"][1:])
    at["generation_mw"] = at.get("generation_mw", 0) + 0.3
    buses = [{"bus": "top"}, {"bus": "mid", "load_mw": 0.1}, {"bus": "tip", "load_mw": 0.2}]
    lines = [line("top", "mid", 0.45, 0.02, r_pu=0.01), line("mid", "tip", 0.3, 0.02, r_pu=0.01)]
    spec.grids["low"] = above | {"buses": buses, "lines": lines}
    place = {"dso": "low", "parent": "dso0", "parent_bus": at["bus"], "dso_bus": "top"}
    spec.interfaces.append(place | {"min_mw": -5, "max_mw": 5})
    for i in range(4):
        spec.bids.append(_some_bid(spec, "low", f"low-bid{i}", ("up", "down")[i % 2], rng))


def _some_bus(spec, dso, rng):
    return rng.choice(spec.grids[dso]["buses"])["bus"]


def _some_bid(spec, dso, name, direction, rng, **more):
    price = round(rng.uniform(30, 70) if direction == "up" else rng.uniform(0, 29), 3)
    volume_mw = round(rng.uniform(0.1, 0.6), 2)
    return bid(name, dso, _some_bus(spec, dso, rng), direction, volume_mw, price, "extra", **more)


def _add_battery(spec, dso, rng):
    row = asset("battery", 0.6, 3, asset=f"{dso}-store", operator=dso, energy_mwh=1, efficiency=0.9)
    spec.tables.setdefault("pool/assets.csv", []).append(row | {"bus": _some_bus(spec, dso, rng)})


def _add_fleet(spec, dso, rng):
    place = {"fleet": f"{dso}-homes", "operator": dso, "bus": _some_bus(spec, dso, rng)}
    spec.tables.setdefault("homes/fleets.csv", []).append(
        fleet("home_battery", 40, price=2, pools=2) | place
    )


def _add_minimums(spec, dso, rng):
    for i, direction in enumerate(("up", "up", "down")):
        row = _some_bid(spec, dso, f"{dso}-whole{i}", direction, rng)
        spec.bids.append(row | {"min_mw": row["volume_mw"] * rng.choice([0.5, 1])})


def _add_groups(spec, dso, rng):
    for kind in ("exclusive", "multipart"):
        direction = rng.choice(["up", "down"])
        for i in range(2):
            group = {kind: f"{dso}-{kind}"}
            spec.bids.append(_some_bid(spec, dso, f"{dso}-{kind}{i}", direction, rng, **group))


def _add_conditions(spec, dso, rng):
    direction, name = rng.choice(["up", "down"]), f"{dso}-resting"
    spec.bids.append(_some_bid(spec, dso, name, direction, rng, unavailable_if=f"{name}@-1"))


def _add_taps(spec, dso, rng):
    row = spec.grids[dso]["lines"][0]
    ratio = row.get("ratio", 1)
    row |= {"ratio_min": ratio - 0.03, "ratio_max": ratio + 0.03, "ratio_step": 0.015}


_ADDERS = {
    "taps": _add_taps,
    "reactive": add_reactive_power,
    "battery": _add_battery,
    "fleet": _add_fleet,
    "minimums": _add_minimums,
    "groups": _add_groups,
    "conditions": _add_conditions,
}
