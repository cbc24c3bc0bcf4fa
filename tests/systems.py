"""Scenarios for tests, as plain data: written by hand, or drawn from a seed."""

import csv
import json
import random
import re
import shutil
from dataclasses import dataclass, field

import openpyxl
from reference import state

from flexrelay.scenarios.format.locate import bundled_cases, locate
from flexrelay.scenarios.format.public import read_system

ONE_PERIOD = [
    name
    for name, at in bundled_cases().items()
    if len(read_system(at).periods.all) == 1
    and not name.startswith(("cascade", "inc-dec", "market-power", "three-levels"))
]


@dataclass
class Spec:
    grids: dict
    """By operator: `buses` and `lines` as lists of rows, and its keys in scenario.toml."""
    interfaces: list
    bids: list = field(default_factory=list)
    periods: dict = field(default_factory=dict)
    tables: dict = field(default_factory=dict)
    """More rows, by file: `pool/assets.csv` adds the FSP `pool`, and `mo/transfers.csv` an MO."""

    def write(self, folder):
        folder.mkdir(parents=True)
        toml = ["format = 1", 'name = "test"']
        for name, grid in self.grids.items():
            toml += [f"[agents.{name}]", f'role = "{"tso" if name == "tso" else "dso"}"']
            toml += [
                f"{k} = {json.dumps(v)}" for k, v in grid.items() if k not in ("buses", "lines")
            ]
            write_rows(folder / name / "buses.csv", grid["buses"], ["bus"])
            write_rows(folder / name / "lines.csv", grid["lines"], ["from_bus", "to_bus", "x_pu"])
        for file, rows in self.tables.items():
            write_rows(folder / file, rows, [])
        others = [*(bid["fsp"] for bid in self.bids), *(file.split("/")[0] for file in self.tables)]
        for name in (name for name in dict.fromkeys(others) if name not in self.grids):
            toml += [f"[agents.{name}]", f'role = "{"mo" if name == "mo" else "fsp"}"']
        toml += ["[periods]", *(f"{k} = {as_toml(v)}" for k, v in self.periods.items())]
        for fsp in dict.fromkeys(bid["fsp"] for bid in self.bids):
            rows = [
                {k: v for k, v in b.items() if k != "fsp"} for b in self.bids if b["fsp"] == fsp
            ]
            write_rows(folder / fsp / "bids.csv", rows, [])
        for interface in self.interfaces:
            toml += ["[[interfaces]]", *(f"{k} = {as_toml(v)}" for k, v in interface.items())]
        (folder / "scenario.toml").write_text("\n".join(toml) + "\n")
        return folder


def as_toml(value):
    return re.sub(r'"(\w+)":', r"\1 =", json.dumps(value))


def profiles(**columns):
    rows = zip(*columns.values(), strict=True)
    return [{"period": i, **dict(zip(columns, row, strict=True))} for i, row in enumerate(rows, 1)]


def write_rows(path, rows, columns):
    path.parent.mkdir(exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, dict.fromkeys([*columns, *(k for row in rows for k in row)]))
        writer.writeheader()
        writer.writerows(rows)


def bid(name, operator, bus, direction, volume_mw, price, fsp="fsp", **more):
    return {
        "fsp": fsp,
        "bid": name,
        "operator": operator,
        "bus": bus,
        "direction": direction,
        "volume_mw": volume_mw,
        "price": price,
        **more,
    }


def line(from_bus, to_bus, limit_mw=None, x_pu=0.1, **more):
    return {"from_bus": from_bus, "to_bus": to_bus, "x_pu": x_pu, "limit_mw": limit_mw, **more}


def interface(dso, tso_bus="t", dso_bus="root", min_mw=-100, max_mw=100):
    return {"dso": dso, "tso_bus": tso_bus, "dso_bus": dso_bus, "min_mw": min_mw, "max_mw": max_mw}


def feeders(shortage_mw, bids, load_mw=1.0, limit_mw=2.0, names=("dso",)):
    """A one-bus TSO, `t`, short of power, and feeders with one line from `root` to `end`."""
    generation_mw = load_mw * len(names) - shortage_mw
    grids = {"tso": {"buses": [{"bus": "t", "generation_mw": generation_mw}], "lines": []}}
    for name in names:
        buses = [{"bus": "root"}, {"bus": "end", "load_mw": load_mw}]
        grids[name] = {"buses": buses, "lines": [line("root", "end", limit_mw)]}
    return Spec(grids, [interface(name) for name in names], bids)


def random_system(seed, kind="radial", minimums=False):
    """Feeders of this kind, `radial`, `meshed` or `voltage`, under a three-bus ring.

    Each feeder's limits are set around a dispatch that its bids can reach, so Layer 1 is feasible
    and mostly has work to do. The TSO has deep, dear reserves, so Layer 2 is feasible too.
    """
    rng = random.Random(f"{kind} {seed}")
    spec = Spec({"tso": {}}, [])
    for number in range(rng.randint(1, 3)):
        _add_feeder(spec, f"dso{number}", rng, kind, minimums)
    load_mw = sum(
        b["load_mw"] - b["generation_mw"] for g in spec.grids.values() if g for b in g["buses"]
    )
    buses = [
        {"bus": "t0", "generation_mw": round(load_mw + 5 + rng.uniform(-7, 3), 2)},
        {"bus": "t1", "load_mw": 5},
        {"bus": "t2"},
    ]
    lines = [line(f"t{i}", f"t{(i + 1) % 3}", round(rng.uniform(4, 15), 1)) for i in range(3)]
    spec.grids["tso"] = {"buses": buses, "lines": lines}
    for i in range(3):
        for direction, low, high in (("up", 70, 150), ("down", -40, 10)):
            price = round(rng.uniform(low, high), 3)
            spec.bids.append(bid(f"{direction}-t{i}", "tso", f"t{i}", direction, 60, price, "big"))
    return spec


def _add_feeder(spec, name, rng, kind, minimums):
    names = [f"{name}-bus{i}" for i in range(rng.randint(4, 8))]
    buses = [
        {
            "bus": bus,
            "load_mw": round(rng.uniform(0, 1), 2),
            "generation_mw": rng.choice([0, 0, round(rng.uniform(0, 1.5), 2)]),
            "load_mvar": round(rng.uniform(0, 0.3), 2),
        }
        for bus in names
    ]
    ends = [(rng.choice(names[max(0, i - 3) : i]), names[i]) for i in range(1, len(names))]
    if kind == "meshed":
        ends += [tuple(rng.sample(names, 2)) for _ in range(rng.randint(1, 3))]
    lines = [
        line(
            *rng.sample(pair, 2),
            x_pu=round(rng.uniform(0.02, 0.2), 3),
            r_pu=round(rng.uniform(0.02, 0.2), 3),
        )
        for pair in ends
    ]
    spec.grids[name] = grid = {"buses": buses, "lines": lines}
    if kind == "voltage":
        grid |= {"grid_model": "lindistflow", "base_mva": 10, "power_factor": rng.choice([1, 0.9])}
    injections = dict.fromkeys(names, 0.0)
    for i in range(rng.randint(6, 12)):
        direction, bus = rng.choice(["up", "down"]), rng.choice(names)
        volume_mw = round(rng.uniform(0.1, 1.2), 2)
        price = round(rng.uniform(30, 90) if direction == "up" else rng.uniform(-5, 29), 3)
        more = {"min_mw": round(volume_mw * rng.choice([0, 0.5, 1]), 3)} if minimums else {}
        fsp = rng.choice(["north", "south"])
        spec.bids.append(bid(f"{name}-bid{i}", name, bus, direction, volume_mw, price, fsp, **more))
        if rng.random() < 0.25:
            injections[bus] += volume_mw if direction == "up" else -volume_mw
    reachable = state(grid, names[0], injections)
    for row, flow in zip(lines, reachable["mw"], strict=True):
        row["limit_mw"] = rng.choice([None, *[round(abs(flow) + rng.uniform(0.05, 0.4), 3)] * 3])
    if kind == "voltage":
        for row, flow in zip(lines, reachable["mvar"], strict=True):
            row["limit_mvar"] = rng.choice([None, round(abs(flow) + rng.uniform(0.05, 0.4), 3)])
        for row, voltage in zip(buses, reachable["v"], strict=True):
            row["v_min_pu"] = round(voltage - rng.uniform(0.002, 0.03), 4)
            row["v_max_pu"] = round(voltage + rng.uniform(0.002, 0.03), 4)
    low, high = (round(reachable["drawn"] + side * rng.uniform(0.5, 4), 2) for side in (-1, 1))
    spec.interfaces.append(interface(name, f"t{rng.randint(0, 2)}", names[0], low, high))


def resized(spec, factor):
    """The same system with every power times a factor."""
    tables = [grid[table] for grid in spec.grids.values() for table in ("buses", "lines")]
    for row in (row for rows in (spec.bids, spec.interfaces, *tables) for row in rows):
        row |= {k: v * factor for k, v in row.items() if v and k.endswith(("mw", "mvar", "mva"))}
    for grid in spec.grids.values():
        grid["base_mva"] = grid.get("base_mva", 100) * factor
    return spec


def scaled_copy(case, folder, dso_down_volumes, tso_down_prices):
    """A bundled case with Lind's two factors applied to its down bids."""
    shutil.copytree(locate(case), folder)
    for path in folder.glob("*/bids.csv"):
        rows = list(csv.DictReader(path.read_text().splitlines()))
        for row in (row for row in rows if row["direction"] == "down"):
            if row["operator"] == "tso":
                row["price"] = float(row["price"]) * tso_down_prices
            else:
                row["volume_mw"] = float(row["volume_mw"]) * dso_down_volumes
        write_rows(path, rows, [])
    return folder


def exact_but(path, tso="pass", dso="pass"):
    """A scheme's file: `exact`, with a statement that each role runs first."""
    path.write_text(
        "import os, signal, socket, time\n"
        "from flexrelay.protocols.schemes.exact import Exact\n"
        "class Changed(Exact):\n"
        "    name = 'changed'\n"
        + "".join(
            f"    async def {role}_day(self, day):\n        {role} = day.first\n        {act}\n"
            f"        return await super().{role}_day(day)\n"
            for role, act in (("tso", tso), ("dso", dso))
        )
    )
    return path


RESERVES = [bid("up", "tso", "t", "up", 20, 100), bid("down", "tso", "t", "down", 20, -100)]


def asset(kind, capacity_mw, price, **more):
    place = {"asset": kind, "kind": kind, "operator": "dso", "bus": "end"}
    return place | {"capacity_mw": capacity_mw, "price": price} | more


def day(shortages_mw, *assets, bids=RESERVES, **periods):
    spec = feeders(0, list(bids), limit_mw=None)
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
    spec.periods = {"count": len(shortages_mw)} | periods
    spec.tables = {"tso/profiles.csv": profiles(need=shortages_mw)}
    spec.tables |= {"pool/assets.csv": list(assets)} if assets else {}
    return spec


def workbook(path, merge=None, **rows_by_sheet):
    book = openpyxl.Workbook()
    for title, rows in rows_by_sheet.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    book.save(path)
    return path


def with_more_interfaces(seed):
    spec, rng = random_system(seed, "meshed"), random.Random(seed)
    for first in list(spec.interfaces):
        first.update(min_mw=-20, max_mw=20)
        for bus in rng.sample(spec.grids[first["dso"]]["buses"][1:], rng.randint(1, 2)):
            spec.interfaces.append(
                first | {"dso_bus": bus["bus"], "tso_bus": f"t{rng.randint(0, 2)}"}
            )
    return spec
