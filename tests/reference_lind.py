"""Lind's markets on a bundled case's tables, as LPs for SciPy that share no code with the product.

It knows what `spain` and `nordic` use, and no more. A battery may go both ways at once, which
never pays in them.
"""

import csv
import tomllib
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

CASES = Path(__file__).parent.parent / "scenarios" / "cases"
NON_SERVED_PRICE = 10_000


def _number(row, column, default=0.0):
    return float(row.get(column) or default)


class _Lp:
    def __init__(self):
        self.bounds, self.costs, self.kinds, self.rows = [], [], [], defaultdict(list)
        self.targets = defaultdict(float)

    def add(self, low=None, high=None, cost=0.0, kind="", terms=()):
        """A variable, with its coefficient in each equation that it enters."""
        for row, coefficient in terms:
            self.rows[row].append((len(self.costs), coefficient))
        self.bounds.append((low, high))
        self.costs.append(cost)
        self.kinds.append(kind)

    def solve(self):
        """The cost of each kind of variable."""
        cells = [(i, *term) for i, terms in enumerate(self.rows.values()) for term in terms]
        i, j, values = zip(*cells, strict=True)
        matrix = coo_array((values, (i, j)), shape=(len(self.rows), len(self.costs)))
        targets = [self.targets[row] for row in self.rows]
        solved = linprog(self.costs, A_eq=matrix, b_eq=targets, bounds=self.bounds)
        assert solved.success, solved.message
        spent = solved.x * self.costs
        return {kind: spent[np.array(self.kinds) == kind].sum() for kind in set(self.kinds)}


class Case:
    """`size`, `price` and `demand` scale the DSOs' FSPs and loads; `limits` are factors by line."""

    def __init__(self, name, size=1.0, price=1.0, demand=1.0, limits=None):
        self.size, self.price, self.demand, self.limits = size, price, demand, limits or {}
        self.public = tomllib.loads((CASES / name / "scenario.toml").read_text("utf-8"))
        self.dsos = [a for a, keys in self.public["agents"].items() if keys["role"] == "dso"]
        self.tables = defaultdict(list)
        for path in (CASES / name).glob("*/*.csv"):
            for row in csv.DictReader(path.read_text("utf-8").splitlines()):
                row["owner"] = path.parent.name
                self.tables[path.stem].append(row)
                self.tables[path.stem, path.parent.name].append(row)

    def common(self):
        """(cost, non-served MWh) in a year. The day-ahead market is one zone's merit order."""
        totals = self._year(["tso", *self.dsos], self._join, self._merit_order)
        return totals["bids"], totals["non-served"] / NON_SERVED_PRICE

    def local(self):
        """(cost, penalties, non-served MWh) of the DSOs' OPF markets, with no wind spilt before."""
        totals = self._year(self.dsos, self._split, lambda period: {})
        return totals["bids"], totals["penalties"], totals["non-served"] / NON_SERVED_PRICE

    def _year(self, operators, connect, dispatch):
        totals, count = defaultdict(float), self.public["periods"]["count"]
        for number, day in enumerate(self.public["periods"]["days"]):
            lp, periods = _Lp(), range(number * count, (number + 1) * count)
            for period in periods:
                for operator in operators:
                    self._grid(lp, operator, period)
                connect(lp, period)
                self._flexibility(lp, operators, period, periods, dispatch(period))
            for kind, cost in lp.solve().items():
                totals[kind] += day["weight"] * cost
        return totals

    def _share(self, row, column, period):
        name = row.get(column)
        return float(self.tables["profiles", row["owner"]][period][name]) if name else 1.0

    def _net_load(self, bus, period):
        by = self.demand if bus["owner"] in self.dsos else 1.0
        load_mw = by * _number(bus, "load_mw") * self._share(bus, "load_profile", period)
        return load_mw - _number(bus, "generation_mw")

    def _size(self, row):
        return self.size if row["operator"] in self.dsos else 1.0

    def _available(self, asset, period):
        mw = self._size(asset) * _number(asset, "capacity_mw")
        return mw * self._share(asset, "profile", period)

    def _merit_order(self, period):
        left_mw, dispatch = sum(self._net_load(bus, period) for bus in self.tables["buses"]), {}
        plants = [asset for asset in self.tables["assets"] if asset.get("zone")]
        for plant in sorted(plants, key=lambda plant: float(plant["price"])):
            dispatch[plant["asset"]] = min(left_mw, self._available(plant, period))
            left_mw -= dispatch[plant["asset"]]
        return dispatch

    def _grid(self, lp, operator, period):
        angles = defaultdict(list)
        for line in self.tables["lines", operator]:
            ends = line["from_bus"], line["to_bus"]
            law, mw = (period, "law", operator, *ends), float(line["limit_mw"])
            mw *= self.limits.get("-".join(ends), 1.0)
            terms = [((period, operator, ends[0]), -1), ((period, operator, ends[1]), 1)]
            lp.add(-mw, mw, terms=[*terms, (law, float(line["x_pu"]))])
            angles[ends[0]].append((law, -1))
            angles[ends[1]].append((law, 1))
        for bus in self.tables["buses", operator]:
            here = period, operator, bus["bus"]
            lp.add(terms=[*angles[bus["bus"]], *self._ties(operator, bus["bus"], period)])
            lp.targets[here] += self._net_load(bus, period)
            error = self._share(bus, "imbalance_profile", period)
            lp.targets[here] += error * _number(bus, "imbalance_mw")
            for way in (1, -1):
                lp.add(0, None, NON_SERVED_PRICE, "non-served", [(here, way)])

    def _ties(self, operator, bus, period):
        """The two ends of an interface have one angle."""
        for number, at in enumerate(self.public["interfaces"]):
            if (operator, bus) in (("tso", at["tso_bus"]), (at["dso"], at["dso_bus"])):
                yield (period, "tie", number), 1 if operator == "tso" else -1

    def _join(self, lp, period):
        for at in self.public["interfaces"]:
            ends = (period, "tso", at["tso_bus"]), (period, at["dso"], at["dso_bus"])
            lp.add(at["min_mw"], at["max_mw"], terms=[(ends[0], -1), (ends[1], 1)])

    def _split(self, lp, period):
        """Each substation takes its impact factor's share, at any angle."""
        for dso in self.dsos:
            own = [(n, at) for n, at in enumerate(self.public["interfaces"]) if at["dso"] == dso]
            shares = self._impacts(dso, [at["dso_bus"] for _, at in own])
            rows = [(period, "share", number) for number, _ in own]
            lp.add(terms=zip(rows, -shares, strict=True))
            for (number, at), row in zip(own, rows, strict=True):
                lp.add(terms=[((period, "tie", number), 1)])
                terms, before = [(row, 1), ((period, dso, at["dso_bus"]), 1)], 0.0
                for level in at.get("subscription", ()):
                    terms.append((step := (*row, level["above_mw"]), 1))
                    lp.add(0, None, level["penalty"] - before, "penalties", [(step, -1)])
                    lp.add(None, level["above_mw"], terms=[(step, -1)])
                    before = level["penalty"]
                lp.add(at["min_mw"], at["max_mw"], terms=terms)

    def _impacts(self, dso, substations):
        """What each supplies of a load spread evenly over the buses, with all at one angle."""
        names = [bus["bus"] for bus in self.tables["buses", dso]]
        admittance = np.zeros((len(names), len(names)))
        for line in self.tables["lines", dso]:
            ends = [names.index(line[end]) for end in ("from_bus", "to_bus")]
            admittance[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / float(line["x_pu"])
        held = [names.index(bus) for bus in substations]
        free = [i for i in range(len(names)) if i not in held]
        angles = np.linalg.solve(admittance[np.ix_(free, free)], -np.ones(len(free)))
        return (admittance[np.ix_(held, free)] @ angles + 1) / len(names)

    def _flexibility(self, lp, operators, period, day, dispatch):
        for row in (*self.tables["bids"], *self.tables["assets"]):
            if row["operator"] not in operators:
                continue
            here, size = (period, row["operator"], row["bus"]), self._size(row)
            price = float(row["price"]) * (self.price if row["operator"] in self.dsos else 1.0)
            if "bid" in row:
                way = 1 if row["direction"] == "up" else -1
                lp.add(0, size * float(row["volume_mw"]), way * price, "bids", [(here, way)])
                continue
            capacity_mw, links = size * float(row["capacity_mw"]), ([], [])
            if row["kind"] in ("battery", "demand"):
                room = capacity_mw, size * float(row["down_mw"])
                links = self._energy(lp, row, period, day)
            else:
                mw = dispatch.get(row["asset"], available_mw := self._available(row, period))
                lp.targets[here] -= mw
                room = min(_number(row, "up_share") * mw, capacity_mw - mw), mw
                if row["kind"] == "generator":
                    room = available_mw - mw, mw
            # In these cases every asset is paid its price in both directions.
            for way, most_mw, terms in zip((1, -1), room, links, strict=True):
                lp.add(0, most_mw, price, "bids", [(here, way), *terms])

    def _energy(self, lp, asset, period, day):
        """The equations that its up and its down activation enter."""
        name, size = asset["asset"], self._size(asset)
        full_mwh = size * float(asset["energy_mwh"])
        if asset["kind"] == "demand":
            for way in ("up", "down") if period == day[0] else ():
                lp.add(0, full_mwh, terms=[((name, way), -1)])
            return [((name, "up"), 1)], [((name, "down"), 1)]
        kept, now = float(asset["efficiency"]) ** 0.5, (name, period)
        if period == day[0]:
            lp.targets[now] = size * float(asset["initial_mwh"])
        if period == day[-1]:
            lp.add(size * float(asset["final_mwh"]), full_mwh, terms=[(now, 1)])
        else:
            lp.add(0, full_mwh, terms=[(now, 1), ((name, period + 1), -1)])
        return [(now, 1 / kept)], [(now, -kept)]
