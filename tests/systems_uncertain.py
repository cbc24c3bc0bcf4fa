"""Scenarios whose forecasts are wrong."""

import random

from systems import RESERVES, Spec, asset, bid, feeders, interface, line, profiles


def park(actual=None, **more):
    """It is forecast at 8 MW with a sigma of 0.1, behind a line of 5 MW. Curtailing costs 10 €."""
    spec = feeders(0, list(RESERVES), load_mw=0, limit_mw=5)
    spec.grids["tso"]["buses"][0]["load_mw"] = 8
    spec.tables = {
        "pool/assets.csv": [asset("wind", 16, 10, profile="wind", **more)],
        "pool/profiles.csv": profiles(wind=[0.5]),
        "pool/errors.csv": [{"profile": "wind", "sigma": 0.1}],
    }
    if actual is not None:
        spec.tables["pool/actual.csv"] = profiles(wind=[actual / 16])
    return spec


def uncertain_feeder(seed, model):
    """A radial DSO whose plants overload it, under a TSO of one bus with deep reserves."""
    rng = random.Random(f"{model} {seed}")

    def drawn(low, high):
        return round(rng.uniform(low, high), 3)

    names = [f"b{i}" for i in range(rng.randint(6, 12))]
    parents = {bus: rng.choice(names[max(0, i - 4) : i]) for i, bus in enumerate(names) if i}
    buses = [
        {"bus": bus, "load_mw": (mw := drawn(0, 0.5)), "load_mvar": mw / 4, "load_profile": "load"}
        for bus in names
    ]
    weather = {name: [drawn(0.4, 0.85)] for name in ("wind", "gusts", "sun")}
    plants, net_mw = [], {bus["bus"]: -0.8 * bus["load_mw"] for bus in buses}
    for i in range(rng.randint(3, 7)):
        profile, bus, mw = rng.choice(list(weather)), rng.choice(names[1:]), drawn(1, 4)
        place = {"asset": f"plant{i}", "bus": bus, "profile": profile}
        plants.append(asset("solar" if profile == "sun" else "wind", mw, drawn(10, 90), **place))
        net_mw[bus] += mw * weather[profile][0]
    lines = []
    for bus in reversed(names[1:]):
        net_mw[parents[bus]] += net_mw[bus]
        limit = round(max(abs(net_mw[bus]) * (drawn(0.7, 1.6) if net_mw[bus] > 1 else 3), 1), 3)
        row = line(parents[bus], bus, x_pu=drawn(0.02, 0.06), r_pu=drawn(0.02, 0.06))
        lines.insert(0, row | {"limit_mw" if model == "dc" else "limit_mva": limit})
    for bus in buses if model != "dc" else ():
        bus["v_max_pu"] = 1.02 + 0.01 * (seed % 3)
    tso = {"buses": [{"bus": "t", "load_mw": round(net_mw["b0"], 3)}], "lines": []}
    dso = {"buses": buses, "lines": lines, "grid_model": model, "base_mva": 10}
    bids = [
        bid("up", "tso", "t", "up", 50, drawn(50, 120)),
        bid("down", "tso", "t", "down", 50, -5),
    ]
    for i in range(rng.choice([0, 2, 4])):
        bids.append(bid(f"own{i}", "dso", rng.choice(names), "up", drawn(0.2, 1), drawn(30, 160)))
    spec = Spec({"tso": tso, "dso": dso}, [interface("dso", dso_bus="b0")], bids)
    spec.tables = {
        "dso/profiles.csv": profiles(load=[0.8]),
        "dso/errors.csv": [{"profile": "load", "sigma": 0.05, "group": rng.choice(["", "wind"])}],
        "pool/assets.csv": plants,
        "pool/profiles.csv": profiles(**weather),
        "pool/errors.csv": [
            {"profile": "wind", "sigma": drawn(0.05, 0.15), "group": "wind"},
            {
                "profile": "gusts",
                "sigma": 0.08,
                "sigma_abs": 0.02,
                "group": rng.choice(["", "wind"]),
            },
            {"profile": "sun", "sigma": drawn(0.05, 0.15)},
        ],
    }
    return spec


def with_errors(spec, sigma=0.05, seed=None):
    """On all its profiles, in groups by their names. With a `seed`, they also come true."""
    rng = random.Random(seed)
    for file, rows in [own for own in spec.tables.items() if own[0].endswith("/profiles.csv")]:
        agent, names = file.split("/")[0], [name for name in rows[0] if name != "period"]
        errors = [{"profile": name, "sigma": sigma, "group": name} for name in names]
        spec.tables[f"{agent}/errors.csv"] = errors
        if seed is not None:
            is_share = agent not in spec.grids
            spec.tables[f"{agent}/actual.csv"] = [
                row | {name: _came(row[name], sigma, is_share, rng) for name in names}
                for row in rows
            ]
    return spec


def _came(forecast, sigma, is_share, rng):
    value = forecast * (1 + sigma * rng.gauss(0, 1))
    return min(value, 1) if is_share else value
