"""Small seeded systems that have any set of features at once.

Two DSOs of five buses hang on a ring whose price rises in steps. Every bus has dear reserves, so
each system can clear. What a feature adds is cheap and large, so that its rules bind.
"""

import math
import random
from itertools import combinations

from systems import Spec, asset, bid, interface, line, profiles
from systems_fleets import fleet

FEATURES = (
    *("lindistflow", "ac", "substations", "cascade", "n-1"),
    *("battery", "fleet", "minimums", "groups", "conditions", "taps", "reactive"),
)
ALL_FEATURES = (
    *FEATURES,
    *("three-deep", "substations-below", "tso-minimums", "tso-battery", "negative"),
    *("blocks", "resting"),
)
_LINKING = {"battery", "fleet", "conditions", "tso-battery", "negative", "blocks", "resting"}
_RING = [f"t{i}" for i in range(4)]


def mixes(size, among=FEATURES):
    return list(combinations(among, size))


def mixed(features, seed):
    """A day has three or four periods if a feature links them, and else one."""
    features = {*features}
    if unknown := features - {*ALL_FEATURES}:
        raise ValueError(f"{sorted(unknown)} are not among {ALL_FEATURES}")
    rng = random.Random(f"{sorted(features)} {seed}")
    count = rng.choice([3, 3 if "ac" in features else 4]) if features & _LINKING else 1
    spec = Spec({"tso": {}}, [], periods={"count": count})
    weather = {
        "load": [_drawn(rng, 0.5, 1) for _ in range(count)],
        "sun": [rng.choice([0, 1, 1]) * _drawn(rng, 0.5, 1) for _ in range(count)],
    }
    below = ["low"] * bool(features & {"cascade", "three-deep", "substations-below"})
    below += ["lowest"] * ("three-deep" in features)
    drawn = _add_dso(spec, ["dso0", *below], "tso", features, weather, rng)
    other = _add_dso(spec, ["dso1"], "tso", features, weather, rng)
    _add_tso(spec, [(a + b).real for a, b in zip(drawn, other, strict=True)], features, rng)
    for feature, add in _ADDERS.items():
        for dso in ["dso0", "dso1", *below] if feature in features else ():
            add(spec, dso, rng)
    if "tso-minimums" in features:
        _add_minimums(spec, "tso", rng, size=2.5)
    if "tso-battery" in features:
        _add_battery(spec, "tso", rng, size=2)
    return spec


def negative_day(seed):
    """Two to four DSOs of one bus, with a battery each. It pays to lose energy in every period."""
    rng = random.Random(f"negative day {seed}")
    count, names = rng.randint(4, 6), [f"dso{i}" for i in range(rng.choice([2, 3, 3, 4]))]
    buses = [{"bus": "t", "generation_mw": 1, "generation_profile": "surplus"}]
    spec = Spec({"tso": {"buses": buses, "lines": []}}, [], periods={"count": count})
    spec.bids = [bid("up", "tso", "t", "up", 10, 100), bid("down", "tso", "t", "down", 10, -150)]
    if rng.random() < 0.5:
        spec.bids.append(bid("first", "tso", "t", "down", 0.1, -_drawn(rng, 20, 80)))
    surplus = [_drawn(rng, 0.15, 0.7, 2) for _ in range(count)]
    spec.tables = {"tso/profiles.csv": profiles(surplus=surplus), "pool/assets.csv": []}
    for name in names:
        spec.grids[name] = {"buses": [{"bus": "root"}], "lines": []}
        spec.interfaces.append(interface(name, min_mw=-10, max_mw=10))
        energy = {"energy_mwh": 1, "initial_mwh": _drawn(rng, 0.5, 0.8, 1), "final_mwh": 0.5}
        row = asset("battery", 1, 1, asset=f"{name}-store", operator=name, bus="root", **energy)
        spec.tables["pool/assets.csv"].append(row | {"efficiency": rng.choice([0.72, 0.81, 0.9])})
    return spec


def _drawn(rng, low, high, digits=3):
    return round(rng.uniform(low, high), digits)


def _model(name, features):
    """Where two features cannot share a grid, `dso1` has the one and all others have the other."""
    if "ac" in features and not (name == "dso1" and "lindistflow" in features):
        return "ac"
    is_radial = name == "dso1" or not features & {"substations", "substations-below"}
    return "lindistflow" if is_radial and features & {"lindistflow", "taps", "reactive"} else "dc"


def _add_dso(spec, names, parent, features, weather, rng):
    """The first of these, with the next below it. Gives its MW and Mvar in each period."""
    name, model = names[0], _model(names[0], features)
    own = [f"{name}-bus{i}" for i in range(5 if parent == "tso" else 4)]
    buses = [{"bus": own[0]}]
    for bus in own[1:]:
        mw = {"load_mw": (load := _drawn(rng, 0.1, 0.5)), "generation_mw": _drawn(rng, 0, 0.9)}
        buses.append({"bus": bus, "load_profile": "load", "generation_profile": "sun"} | mw)
        buses[-1] |= {"load_mvar": round(0.2 * load, 3)} if model != "dc" else {}
        spec.bids.append(bid(f"{bus}-up", name, bus, "up", 0.6, _drawn(rng, 70, 160), "north"))
        spec.bids.append(bid(f"{bus}-down", name, bus, "down", 0.9, -_drawn(rng, 25, 80), "south"))
    spec.grids[name] = {"buses": buses, "lines": [], "grid_model": model, "base_mva": 10}
    spec.tables[f"{name}/profiles.csv"] = profiles(**weather)
    is_shared = model == "ac" and parent != "tso" and rng.random() < 0.5
    is_meshed = {"dso0": "substations", "low": "substations-below"}.get(name) in features
    above = _RING if parent == "tso" else [bus["bus"] for bus in spec.grids[parent]["buses"][1:]]
    for upper, lower in zip(rng.sample(above, 1 + is_meshed), (own[0], own[-1]), strict=False):
        place = {"tso_bus": upper} if parent == "tso" else {"parent": parent, "parent_bus": upper}
        place |= {"shared_voltage": True} if is_shared else {}
        spec.interfaces.append({"dso": name, "dso_bus": lower, "min_mw": -6, "max_mw": 6} | place)
    if model != "dc":
        band = _drawn(rng, 0.01, 0.02) + 0.015 * is_shared
        for bus in buses:
            bus |= {"v_min_pu": round(1 - band, 3), "v_max_pu": round(1 + band, 3)}
    drawn = {
        bus["bus"]: [
            load * complex(bus.get("load_mw", 0), bus.get("load_mvar", 0))
            - sun * bus.get("generation_mw", 0)
            for load, sun in zip(*weather.values(), strict=True)
        ]
        for bus in buses
    }

    def add(bus, more):
        drawn[bus] = [a + b for a, b in zip(drawn[bus], more, strict=True)]

    if names[1:]:
        child = _add_dso(spec, names[1:], name, features, weather, rng)
        add(next(at["parent_bus"] for at in spec.interfaces if at["dso"] == names[1]), child)
    r_pu = 0.15 if features & {"taps", "reactive"} else 0.05
    for i in range(len(own) - 1, 0, -1):
        add(start := rng.choice(own[max(1, i - 2) : i] or own[:1]), drawn[own[i]])
        mw = max(abs(mva.real) for mva in drawn[own[i]]) * rng.uniform(0.6, 1.3) + 0.2
        mvar = max(mva.imag for mva in drawn[own[i]]) * (model == "ac")
        row = line(start, own[i], x_pu=_drawn(rng, 0.1, 0.2), r_pu=_drawn(rng, r_pu, 3 * r_pu))
        row["limit_mva" if model == "ac" else "limit_mw"] = round(math.hypot(mw, mvar), 3)
        spec.grids[name]["lines"].insert(0, row)
    return drawn[own[0]]


def _add_tso(spec, drawn_mw, features, rng):
    is_negative, way = "negative" in features, rng.choice([1, -1])
    needs = [way * (-1) ** i * rng.uniform(0.8, 3) for i in range(len(drawn_mw))]
    if features & {"blocks", "resting"}:
        needs = [way * rng.choice([1, 1, 1, -1]) * abs(mw) for mw in needs]
    spec.needs = needs = [-abs(mw) / 2 for mw in needs] if is_negative else needs
    rest = [round(need - mw, 3) for need, mw in zip(needs, drawn_mw, strict=True)]
    spec.tables["tso/profiles.csv"] = profiles(rest=rest)
    buses = [{"bus": bus} for bus in _RING]
    buses[0] |= {"load_mw": 1, "load_profile": "rest"}
    lines = [
        line(
            bus,
            _RING[i - 1],
            _drawn(rng, 1, 2) * (1.5 if "n-1" in features else 1),
            _drawn(rng, 0.1, 0.4),
        )
        for i, bus in enumerate(_RING)
    ]
    spec.grids["tso"] = {"buses": buses, "lines": lines}
    if "n-1" in features:
        spec.grids["tso"]["security"] = "n-1"
        lines[0]["emergency_limit_mw"] = round(1.2 * lines[0]["limit_mw"], 3)
    for i, bus in enumerate([*rng.sample(_RING, 4), *rng.sample(_RING, 4)]):
        mw, down = 0.7 if i < 4 else 8, (-130 if is_negative else -20) - 12 * i
        for direction, price in (("up", 55 + 16 * i), ("down", down)):
            price = _drawn(rng, price, price + 5)
            spec.bids.append(bid(f"{direction}-{i}", "tso", bus, direction, mw, price, "big"))


def _some_bus(spec, operator, rng):
    return rng.choice(spec.grids[operator]["buses"][1:])["bus"]


def _useful_direction(spec, rng):
    return "up" if rng.choice(spec.needs) > 0 else "down"


def _cheap_bid(spec, operator, name, direction, rng, size=1, whole=(0,), **more):
    """Its minimum is one of the shares in `whole`."""
    price = _drawn(rng, 20, 60) if direction == "up" else _drawn(rng, -20, 5)
    bus, mw = _some_bus(spec, operator, rng), _drawn(rng, 0.25 * size, 0.8 * size, 2)
    more |= {"min_mw": round(share * mw, 3)} if (share := rng.choice(whole)) else {}
    spec.bids.append(bid(f"{operator}-{name}", operator, bus, direction, mw, price, "own", **more))
    return spec.bids[-1]


def _add_battery(spec, operator, rng, size=1, name="store", charge=(0.2, 0.8)):
    full = _drawn(rng, 0.4 * size, size, 2)
    start = round(full * rng.uniform(*charge), 3)
    row = asset("battery", _drawn(rng, 0.4 * size, 0.9 * size, 2), _drawn(rng, 1, 5))
    row |= {"asset": f"{operator}-{name}", "operator": operator}
    row |= {"bus": _some_bus(spec, operator, rng), "efficiency": rng.choice([0.81, 0.9])}
    row |= {"energy_mwh": full, "initial_mwh": start, "final_mwh": start}
    spec.tables.setdefault("pool/assets.csv", []).append(row)


def _add_full_battery(spec, dso, rng):
    _add_battery(spec, dso, rng, name="full", charge=(0.6, 0.9))


def _add_fleet(spec, dso, rng):
    """Its devices are all alike, so that pooling them loses nothing."""
    if dso == "dso1":
        stay = {"arrival_h": 0, "departure_h": spec.periods["count"]}
        row = fleet(
            "car", rng.randint(20, 40), 2, power_kw=7, energy_kwh=rng.choice([7, 14]), **stay
        )
    else:
        cell = {"power_kw": 4, "energy_kwh": 5, "charge": 0.5, "efficiency": 0.9}
        row = fleet("home_battery", rng.randint(60, 120), 2, **cell)
    place = {"fleet": f"{dso}-homes", "operator": dso, "bus": _some_bus(spec, dso, rng)}
    spec.tables.setdefault("homes/fleets.csv", []).append(row | place)


def _add_minimums(spec, operator, rng, size=1):
    for i, direction in enumerate(("up", "up", "down", "down")):
        _cheap_bid(spec, operator, f"whole{i}", direction, rng, size, whole=(0.6, 1, 1))


def _add_groups(spec, dso, rng):
    """Of each group, one bid lies at the substation, where no line holds it back."""
    for kind, sizes in (
        ("exclusive", (0.5, 0.5)),
        ("multipart", (1, 0.5)),
        ("inclusive", (0.6, 0.6)),
    ):
        direction, group = _useful_direction(spec, rng), {kind: f"{dso}-{kind}"}
        first, second = (
            _cheap_bid(spec, dso, f"{kind}{i}", direction, rng, size, (0, 0.5, 1), **group)
            for i, size in enumerate(sizes)
        )
        second["bus"] = spec.grids[dso]["buses"][0]["bus"]
        way = 1 if direction == "up" else -1
        first["price"] = round(first["price"] - 15 * way * (kind == "exclusive"), 3)
        second["price"] = round(first["price"] + way * _drawn(rng, 1, 5) * (kind != "inclusive"), 3)


def _add_conditions(spec, dso, rng):
    first, back = f"{dso}-first", rng.choice([1, 2])
    tired = rng.choice([f"{first}@-2", f"{first}@-1 or {first}@-2"])
    _cheap_bid(spec, dso, "first", _useful_direction(spec, rng), rng, unavailable_if=tired)
    column, term = rng.choice(["available_if", "unavailable_if"]), rng.choice(["", "not "])
    condition = {column: f"{term}{first}@-{back}"}
    _cheap_bid(spec, dso, "second", _useful_direction(spec, rng), rng, whole=(0, 1), **condition)


def _add_blocks(spec, dso, rng):
    """Each spans two periods. The first two exclude each other."""
    for i, group in enumerate([{"exclusive": f"{dso}-plan"}] * 2 + [{}]):
        start, direction = rng.randrange(1, spec.periods["count"]), _useful_direction(spec, rng)
        whole, bus = [rng.choice([0, 0.6, 1])], _some_bus(spec, dso, rng)
        for period in (start, start + 1):
            row = _cheap_bid(spec, dso, f"block{i}", direction, rng, 0.6, whole, period=period)
            row |= {"bus": bus, "block": row["bid"]} | group


def _add_resting(spec, dso, rng):
    limits = {"max_duration_minutes": rng.choice([60, 120]), "resting_minutes": 120}
    direction, limits["technical_link"] = _useful_direction(spec, rng), f"{dso}-unit"
    for i in range(rng.randint(1, 2)):
        _cheap_bid(spec, dso, f"unit{i}", direction, rng, whole=(0, 0.5, 1), **limits)


def _add_taps(spec, dso, rng):
    if spec.grids[dso]["grid_model"] != "dc" and dso.startswith("dso"):
        step = rng.choice([0.01, 0.015])
        taps = {"ratio_min": 1 - 2 * step, "ratio_max": 1 + 2 * step, "ratio_step": step}
        spec.grids[dso]["lines"][0] |= taps


def _add_reactive(spec, dso, rng):
    if spec.grids[dso]["grid_model"] == "dc":
        return
    own = {"q_min_mvar": -_drawn(rng, 0, 0.1), "q_max_mvar": _drawn(rng, 0, 0.1)}
    rng.choice(spec.grids[dso]["buses"][1:]).update(own)
    for direction, way in (("up", 1), ("down", -1)):
        row = bid(f"{dso}-mvar-{direction}", dso, _some_bus(spec, dso, rng), direction, None, 0)
        spec.bids.append(row | {"price": way * _drawn(rng, 1, 5), "volume_mvar": 0.15})
    plant = asset("wind", 0.2, _drawn(rng, 5, 60), asset=f"{dso}-wind", operator=dso)
    plant |= {"bus": _some_bus(spec, dso, rng), "reactive_share": 0.33, "mvar_price": 1}
    spec.tables.setdefault("plants/assets.csv", []).append(plant)


_ADDERS = {
    "taps": _add_taps,
    "reactive": _add_reactive,
    "battery": _add_battery,
    "negative": _add_full_battery,
    "fleet": _add_fleet,
    "minimums": _add_minimums,
    "groups": _add_groups,
    "conditions": _add_conditions,
    "blocks": _add_blocks,
    "resting": _add_resting,
}
