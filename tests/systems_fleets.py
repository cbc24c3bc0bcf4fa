"""Fleets, and days that price them."""

import random

import numpy as np
from systems import bid, feeders, profiles

from flexrelay.agents.fleets.devices import Device

USUAL = {
    "car": {
        "power_kw": (7.4, 3.6),
        "energy_kwh": (12, 6),
        "arrival_h": (6, 2),
        "departure_h": (19, 1),
    },
    "heat_pump": {
        "power_kw": (3, 1),
        "comfort_k": (1, 0.5),
        "inertia_h": (30, 10),
        "duty": (0.6, 0.1),
    },
    "home_battery": {
        "power_kw": (4, 1),
        "energy_kwh": (9, 3),
        "charge": (0.5, 0.1),
        "efficiency": (0.9, 0.03),
    },
}


def fleet(kind, count, price=0, **changes):
    """Each parameter is (mean, spread)."""
    row = {
        "fleet": kind,
        "kind": kind,
        "operator": "dso",
        "bus": "end",
        "count": count,
        "price": price,
    }
    for name, value in (USUAL.get(kind, {}) | changes).items():
        row |= (
            {name: value[0], f"{name}_spread": value[1]}
            if isinstance(value, tuple)
            else {name: value}
        )
    return row | ({"profile": "cold"} if kind == "heat_pump" else {})


def day_of(seed, count, from_h=12):
    """Prices with an evening peak, a smaller one in the morning and two dips; and the cold."""
    rng, hours = random.Random(seed), from_h + (np.arange(count) + 0.5) * 24 / count

    def bump(at, width):
        return np.exp(-(((hours - at + 12) % 24 - 12) ** 2) / 2 / width**2)

    prices = 80 + rng.uniform(30, 70) * bump(19, 2) + rng.uniform(10, 40) * bump(8, 1.5)
    prices -= rng.uniform(0, 50) * bump(13, 2.5) + rng.uniform(5, 25) * bump(3, 2.5)
    noise = np.array([rng.gauss(0, 4) for _ in range(24)])[(np.arange(count) * 24) // count]
    return (prices + noise).round(2), (0.6 + 0.4 * bump(4, 5)).round(3)


def priced(fleets, prices, cold, minutes=None):
    """A market that buys and sells any amount at these prices."""
    trades = [
        bid(f"{way}{period}", "tso", "t", way, 1000, price - 0.001 * (way == "down"))
        | {"period": period}
        for period, price in enumerate(prices, start=1)
        for way in ("up", "down")
    ]
    spec = feeders(0, trades, load_mw=0, limit_mw=None)
    spec.interfaces[0] |= {"min_mw": -1000, "max_mw": 1000}
    spec.periods = {"count": len(prices), "minutes": minutes or 1440 / len(prices)}
    spec.tables = {"homes/fleets.csv": fleets, "homes/profiles.csv": profiles(cold=cold)}
    return spec


def devices_of(played, fsp="homes"):
    return list(played.agents[fsp].model.agents.select(agent_type=Device))
