"""Seeded feeders in three phases, and their optimum by SLSQP over the judge's power flows."""

import random
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from opendss_cases import judge, with_max_unbalance, write_case
from scipy.optimize import minimize

_HEAD = """\
Clear
New Circuit.seeded bus1=grid basekv=11 pu=1.02 mvasc3=100 mvasc1=80
New Transformer.kiosk buses=[grid n0] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
New Linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 units=km
"""
_JOINTS = 3


@dataclass
class Seeded:
    case: Path
    bids: list
    """Each is a place, the MVA that it injects in full, and what that costs."""
    band: tuple = (0.0, 2.0)
    max_unbalance: float = 1.0

    def judged(self, shares):
        injected = dict.fromkeys((place for place, _, _ in self.bids), 0j)
        for (place, mva, _), share in zip(self.bids, shares, strict=True):
            injected[place] += share * mva
        return judge(self.case / "dso/master.dss", injected)

    def shares(self, played):
        amounts = {award.bid: award.amount for _, award in played.awards()}
        return [amounts.get(f"b{i}", 0.0) / abs(own[1]) for i, own in enumerate(self.bids)]

    def rooms(self, found):
        """By kind of limit."""
        v, (low, high) = np.array([*found.voltages.values()]), self.band
        sizes = np.array([abs(negative / own) for own, negative in found.sequences.values()])
        return {
            "voltage": 10 * np.r_[v - low, high - v],
            "current": 1 - np.array([*found.loadings.values()]),
            "unbalance": 1 - sizes / self.max_unbalance,
        }

    def optimum(self):
        """Of the bids and the feeder's draw. A second start stands in if the first fails."""
        solved, costs = cache(self.judged), np.array([cost for _, _, cost in self.bids])
        limits = {
            "type": "ineq",
            "fun": lambda x: np.concatenate([*self.rooms(solved(tuple(x))).values()]),
        }
        results = (
            minimize(
                lambda x: 60 * solved(tuple(x)).drawn_mw + costs @ x,
                np.full(costs.size, start),
                method="SLSQP",
                bounds=[(0, 1)] * costs.size,
                constraints=limits,
                options={"eps": 1e-4, "ftol": 1e-7},
            )
            for start in (0.5, 0.1)
        )
        return next(own.fun for own in results if limits["fun"](own.x).min() > -1e-5)


def seeded(folder, seed):
    """Its limits lie just beyond the power flow of a random dispatch. One seed in three has
    reactive bids, and another a limit on unbalance."""
    rng, lines, places = random.Random(seed), [], []
    for i in range(1, rng.randint(3, 4) + 1):
        buses = [f"n{rng.randint(max(i - 2, 0), i - 1)}", *(f"j{i}x{k}" for k in range(_JOINTS))]
        for start, end in zip(buses, [*buses[1:], f"n{i}"], strict=True):
            km = rng.uniform(0.01, 0.04)
            lines.append(f"Line.{end} bus1={start} bus2={end} linecode=cable length={km:.3f}")
        phase, km = rng.randint(1, 3), rng.uniform(0.02, 0.1)
        ends = f"bus1=n{i}.{phase} bus2=s{i}.{phase}"
        lines.append(f"Line.s{i} {ends} phases=1 r1=0.6 x1=0.1 length={km:.3f}")
        places += [f"s{i}.{phase}", f"n{i}.{rng.randint(1, 3)}"]
    loads = [
        f"Load.l{i} bus1={place} phases=1 kv=0.23 kw={rng.uniform(3, 12):.2f} pf=0.95 "
        f"model={rng.choice((1, 1, 2, 5))} vminpu=0.7 vmaxpu=1.3"
        for i, place in enumerate(places)
    ]
    script = _HEAD + "".join(f"New {own}\n" for own in lines + loads)
    script += "Set VoltageBases=[11 0.4]\nCalcVoltageBases\nSet EmergVminpu=0.5\n"
    rows, bids = ["up,tso,t,up,30,,60", "down,tso,t,down,30,,10"], []
    for i in range(7):
        place, way = rng.choice([*places, "n1", "n2"]), rng.choice((1, 1, -1))
        size, price = round(rng.uniform(0.003, 0.01), 4), round(rng.uniform(15, 120), 1)
        is_reactive = seed % 3 == 1 and i < 2
        price, volumes = (way * 2.0, f",{size}") if is_reactive else (price, f"{size},")
        rows.append(f"b{i},dso,{place},{'up' if way > 0 else 'down'},{volumes},{price}")
        bids.append((place, way * size * (1j if is_reactive else 1), way * size * price))
    made = Seeded(write_case(folder, script), bids)
    tried = (made.judged([rng.random() for _ in bids]) for _ in range(6 if seed % 3 == 2 else 1))
    found = min(tried, key=lambda own: own.unbalance)
    room = 0.015 if seed % 3 == 2 else 0.002
    made.band = min(found.voltages.values()) - room, max(found.voltages.values()) + room
    script += "Set NormVminpu={} NormVmaxpu={}\n".format(*made.band)
    for name, loading in (own for own in found.loadings.items() if own[0].startswith("line")):
        amps = 400 * loading * rng.uniform(1.05, 2.5) + 500 * room
        script += f"Edit {name} normamps={amps:.2f}\n"
    header = "bid,operator,bus,direction,volume_mw,volume_mvar,price"
    write_case(folder, script, fsp__bids_csv="\n".join([header, *rows]))
    if seed % 3 == 2:
        made.max_unbalance = 1.02 * found.unbalance
        with_max_unbalance(folder, made.max_unbalance)
    return made
