"""All grids of a scenario folder as one: its optimum by IPOPT, and a Newton power flow of a result.

Neither shares code with the product. Powers are in p.u. of 100 MVA. An interface, a coupler and a
line of a linear model are *links*: their flows are unknowns, each with two equations of its own.
"""

import csv
import math
import time
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

BASE, INF = 100.0, math.inf
PU, SHARE, POWER = 1e-4, 1e-3, 1e-3 / BASE
"""The tolerances of a voltage, of a rating, and of a balance, a range or an interface."""
NOT_MODELLED = ("exclusive", "multipart", "inclusive", "available_if", "unavailable_if")


def rows_of(path):
    if not path.exists():
        return []
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [{k: v for k, v in row.items() if v} for row in csv.DictReader(file)]


def number(row, key, default=0.0):
    return float(row.get(key, default))


def column(rows, key, default=0.0):
    return np.array([number(row, key, default) for row in rows])


def where(mask):
    return np.flatnonzero(mask).tolist()


def pick(vector, places):
    return vector[list(places), 0]


def matrix(rows, columns, values, shape):
    values = np.broadcast_to(np.asarray(values, float), len(rows))
    return casadi.DM(sparse.csc_matrix((values, (rows, columns)), shape))


def spread(places, size, weights=1.0):
    """The matrix that adds each entry of a vector to its place."""
    return matrix(places, range(len(places)), weights, (size, len(places)))


class Scenario:
    def __init__(self, folder):
        self.folder = folder = Path(folder)
        public = tomllib.loads((folder / "scenario.toml").read_text(encoding="utf-8"))
        self.agents, self.interfaces = public["agents"], public.get("interfaces", [])
        self.operators = [k for k, v in self.agents.items() if v["role"] in ("tso", "dso")]
        (self.tso,) = (k for k, v in self.agents.items() if v["role"] == "tso")
        periods = public.get("periods", {})
        self.count, self.hours = periods.get("count", 1), periods.get("minutes", 60) / 60
        days = [day["weight"] for day in periods.get("days", [{"weight": 1}])]
        self.weights = dict(enumerate(np.repeat(days, self.count) * self.hours, 1))
        self.profiles = {
            name: {int(row["period"]): row for row in rows_of(folder / name / "profiles.csv")}
            for name in self.agents
        }
        if (
            periods.get("carry_charge")
            or any(v["role"] == "mo" or v.get("security") == "n-1" for v in self.agents.values())
            or any(folder.glob("*/fleets.csv"))
        ):
            raise NotImplementedError("carried charge, a day-ahead market, N-1 or fleets")

    def table(self, agents, file):
        return [row | {"of": of} for of in agents for row in rows_of(self.folder / of / file)]

    def factor(self, row, period, *keys):
        name = next((row[key] for key in keys if key in row), None)
        return float(self.profiles[row["of"]][period][name]) if name else 1.0

    def setting(self, rows, key, default):
        return np.array([self.agents[row["of"]].get(key, default) for row in rows])


class Limit(NamedTuple):
    names: list
    value: object
    low: np.ndarray
    high: np.ndarray
    tolerance: np.ndarray


class Changer(NamedTuple):
    lines: list
    ratio: float
    low: float
    high: float
    step: float


class Grid:
    """The merged grid. Its branches are every operator's lines, and then the interfaces."""

    def __init__(self, scenario):
        self.scenario = scenario
        self.buses = buses = scenario.table(scenario.operators, "buses.csv")
        self.at = {(bus["of"], bus["bus"]): i for i, bus in enumerate(buses)}
        self.names = [f"{bus['of']} bus {bus['bus']}" for bus in buses]
        self.bus_model = scenario.setting(buses, "grid_model", "dc")
        self.tangent = np.tan(np.arccos(scenario.setting(buses, "power_factor", 1.0)))
        self.reference = next(i for i, bus in enumerate(buses) if bus["of"] == scenario.tso)
        self._read_branches()
        self._read_voltages()

    def _read_branches(self):
        scenario = self.scenario
        lines = scenario.table(scenario.operators, "lines.csv")
        ends = [[self.at[x["of"], x[key]] for key in ("from_bus", "to_bus")] for x in lines]
        self.labels = [f"{x['of']} line {x['from_bus']}-{x['to_bus']}" for x in lines]
        self.ports = list(range(len(lines), len(lines) + len(scenario.interfaces)))
        for at in scenario.interfaces:
            above = at.get("parent", scenario.tso), at.get("parent_bus") or at["tso_bus"]
            ends.append([self.at[above], self.at[at["dso"], at["dso_bus"]]])
            self.labels.append(f"{at['dso']} interface {at['dso_bus']}")
        self.branches = rows = lines + [at | {"of": at["dso"]} for at in scenario.interfaces]
        self.start, self.end = np.array(ends, int).reshape(-1, 2).T
        self.model = scenario.setting(rows, "grid_model", "dc")
        scale = BASE / scenario.setting(rows, "base_mva", 100.0)
        self.r, self.x = column(rows, "r_pu") * scale, column(rows, "x_pu") * scale
        self.g = column(rows, "g_pu") / scale * (self.model == "ac")
        self.b = column(rows, "b_pu") / scale
        self.ratio, self.shift = column(rows, "ratio", 1), np.radians(column(rows, "shift_deg"))
        self.is_link = (self.model != "ac") | ((self.r == 0) & (self.x == 0))
        self.links = where(self.is_link)
        together = defaultdict(list)
        for i, row in enumerate(lines):
            if self.model[i] != "dc" and ("ratio_min" in row or "ratio_max" in row):
                together[row["of"], f"{row['from_bus']}-{row['to_bus']}"].append(i)
        self.changers = {key: self._changer(own) for key, own in together.items()}

    def _changer(self, own):
        rows, ratios = [self.branches[i] for i in own], self.ratio[own]
        low, high = (
            [number(row, key, ratio) - ratio for row, ratio in zip(rows, ratios, strict=True)]
            for key in ("ratio_min", "ratio_max")
        )
        ratio, step = ratios[0], number(rows[0], "ratio_step")
        return Changer(own, ratio, ratio + max(low), ratio + min(high), step)

    def _read_voltages(self):
        buses, is_dc = self.buses, self.bus_model == "dc"
        self.v_min = np.where(is_dc, -INF, column(buses, "v_min_pu", 0.9))
        self.v_max = np.where(is_dc, INF, column(buses, "v_max_pu", 1.1))
        self.v_set = column(buses, "v_set_pu") * (self.bus_model == "ac")
        self.v_root = np.zeros(len(self.branches))
        for k in self.ports:
            row, bus = self.branches[k], self.end[k]
            if not row.get("shared_voltage"):
                self.v_root[k] = row.get("v_pu") or number(buses[bus], "v_set_pu", 1)
        self.v_set[self.end[self.ports]] = 0
        has_range = np.array(["q_min_mvar" in b or "q_max_mvar" in b for b in buses]) & ~is_dc
        low, high = column(buses, "q_min_mvar", np.nan), column(buses, "q_max_mvar", np.nan)
        self.q_min = np.where(np.isnan(low), np.fmin(high, 0), low) * has_range / BASE
        self.q_max = np.where(np.isnan(high), np.fmax(low, 0), high) * has_range / BASE
        self.q_rest = np.clip(0, self.q_min, self.q_max)
        unlimited = (self.v_set > 0) & ~has_range
        self.q_min[unlimited], self.q_max[unlimited] = -INF, INF
        self.sources = where(has_range | unlimited)

    def flat_angles(self):
        """With no flow, each transformer turns the angle by its shift."""
        size, turn = len(self.buses), {}
        for a, b, shift in zip(self.start, self.end, self.shift, strict=True):
            turn[a, b], turn[b, a] = -shift, shift
        graph = sparse.csr_matrix((np.ones(len(self.start)), (self.start, self.end)), (size, size))
        order, before = breadth_first_order(graph, self.reference, directed=False)
        angles = np.zeros(size)
        for bus in order[1:]:
            angles[bus] = angles[before[bus]] + turn[before[bus], bus]
        return angles

    def _drawn(self, period, v):
        buses, is_ac = self.buses, self.bus_model == "ac"
        load, reactive, generation, imbalance = (
            np.array([self.scenario.factor(bus, period, *keys) for bus in buses])
            for keys in (
                ["load_profile"],
                ["reactive_profile", "load_profile"],
                ["generation_profile"],
                ["imbalance_profile"],
            )
        )
        p, q = (
            by * column(buses, f"load_{unit}")
            + (v**2 - 1) * (is_ac * by * column(buses, f"z_load_{unit}"))
            + (v - 1) * (is_ac * by * column(buses, f"i_load_{unit}"))
            for unit, by in (("mw", load), ("mvar", reactive))
        )
        p += imbalance * column(buses, "imbalance_mw") - generation * column(buses, "generation_mw")
        p += v**2 * (is_ac * column(buses, "no_load_mw"))
        shunts = column(buses, "shunt_mvar")
        return p / BASE, (q + (v**2 * shunts) * is_ac + shunts * ~is_ac) / BASE

    def physics(self, period, v, angle, link_p, link_q, ratios, p, q):
        """The residuals, as many as there are unknowns, and the limits. `p` and `q` are injected,
        and `ratios` are the changers'."""
        size, count, changers = len(self.buses), len(self.branches), self.changers.values()
        moved = [(i, k) for k, changer in enumerate(changers) for i in changer.lines]
        moves = matrix([i for i, _ in moved], [k for _, k in moved], 1, (count, len(changers)))
        ratio = self.ratio + moves @ (ratios - casadi.DM([c.ratio for c in changers]))
        near, far = pick(v, self.start) / ratio, pick(v, self.end)
        across = pick(angle, self.start) - pick(angle, self.end)
        turned, is_ac = across - self.shift, self.model == "ac"
        series = ~self.is_link / np.where(self.is_link, 1, self.r + 1j * self.x)
        g, b = series.real, series.imag
        cos, sin = near * far * casadi.cos(turned), near * far * casadi.sin(turned)
        through_p, through_q = (spread(self.links, count) @ flow for flow in (link_p, link_q))
        drawn_p, drawn_q = self._drawn(period, v)
        p, q, ends = p - drawn_p, q - drawn_q, []
        for buses, own, way in ((self.start, near, 1), (self.end, far, -1)):
            end_p = own**2 * (g + self.g / 2) - cos * g - sin * (way * b) + way * through_p
            end_q = -(own**2) * (b + is_ac * self.b / 2) + cos * b - sin * (way * g)
            end_q += way * through_q
            charging = ~is_ac * self.b / 2
            p, q = p - spread(buses, size) @ end_p, q - spread(buses, size) @ (end_q - charging)
            ends.append((end_p, end_q, pick(v, buses)))
        drop = 2 * (through_p * self.r + through_q * self.x)
        angles = turned - through_p * (self.x * self.ratio)
        voltages = near**2 - far**2 - drop
        for k in where(self.model == "dc"):
            voltages[k] = through_q[k]
        for k in where(self.v_root):
            voltages[k] = far[k] - self.v_root[k]
        for k in self._closing_loops():
            angles[k], voltages[k] = through_p[k], through_q[k]
        for name in self.scenario.operators:
            own = [i for i, bus in enumerate(self.buses) if bus["of"] == name]
            if self.bus_model[own[0]] == "dc":
                ports = [k for k in self.ports if self.branches[k]["of"] == name]
                for k in ports:
                    is_first = k == ports[0]
                    equal = through_q[k] - through_q[ports[0]]
                    voltages[k] = casadi.sum1(pick(q, own)) if is_first else equal
                q[own, 0] = pick(v, own) - 1
        residuals = casadi.vertcat(p, q, pick(angles, self.links), pick(voltages, self.links))
        return residuals, list(self._limits(period, ends, across))

    def _closing_loops(self):
        """Couplers whose buses other couplers join already. They carry nothing."""
        group = {}

        def top(bus):
            while bus in group:
                bus = group[bus]
            return bus

        for k in where((self.r == 0) & (self.x == 0) & (self.v_root == 0)):
            if (a := top(self.start[k])) == (b := top(self.end[k])):
                yield k
            else:
                group[a] = b

    def _limits(self, period, ends, across):
        rows, is_ac, is_dc = self.branches, self.model == "ac", self.model == "dc"
        by = np.array([self.scenario.factor(row, period, "limit_profile") for row in rows]) / BASE
        mw, mvar, mva = (by * column(rows, f"limit_{u}", INF) for u in ("mw", "mvar", "mva"))
        mw, mvar = np.where(is_dc, np.minimum(mw, mva), mw), np.where(is_dc, INF, mvar)
        is_current = is_ac & (self.scenario.setting(rows, "ratings", "current") == "current")
        everywhere = np.ones(len(rows), bool)

        def limit(what, value, low, high, tolerance, applies=everywhere):
            own = where(applies & (np.isfinite(low) | np.isfinite(high)))
            names, tolerance = [f"{self.labels[k]} {what}" for k in own], tolerance * everywhere
            return Limit(names, pick(value, own), low[own], high[own], tolerance[own])

        for (p, q, v), applies in zip(ends, (everywhere, is_ac), strict=True):
            yield limit("MW", p, -mw, mw, SHARE * mw, applies)
            yield limit("Mvar", q, -mvar, mvar, SHARE * mvar, applies)
            loading = (p**2 + q**2) / mva**2 / (v**2 * is_current + 1.0 * ~is_current)
            high = np.where(np.isfinite(mva) & ~is_dc, 1, INF)
            yield limit("loading²", loading, -INF * high, high, (1 + SHARE) ** 2 - 1, applies)
        low, high = (column(rows, f"{k}_angle_deg", v) for k, v in (("min", -INF), ("max", INF)))
        tolerance = np.radians(SHARE * np.minimum(abs(low), abs(high))) + 1e-8
        yield limit("angle", across, np.radians(low), np.radians(high), tolerance)
        for what, flow in zip(("MW", "Mvar"), ends[0], strict=False):
            low, high = (
                column(rows, f"{k}_{what.lower()}", v) for k, v in (("min", -INF), ("max", INF))
            )
            yield limit(what, flow, low / BASE, high / BASE, POWER)


class Offer(NamedTuple):
    period: int
    fsp: str
    name: str
    bus: int
    way: int
    is_reactive: bool
    least: float
    most: float
    price: float


class Offers:
    """Bids and assets as amounts in MW or Mvar, with linear rows that tie them."""

    def __init__(self, scenario, grid):
        self.scenario, self.grid, self.all, self.rows, self.opposed = scenario, grid, [], [], []
        self.schedule = {period: np.zeros(len(grid.buses)) for period in scenario.weights}
        self.unmodelled = set()
        fsps = [name for name, agent in scenario.agents.items() if agent["role"] == "fsp"]
        for row in scenario.table(fsps, "bids.csv"):
            self.unmodelled |= row.keys() & NOT_MODELLED
            unit = "mvar" if "volume_mvar" in row else "mw"
            terms = (number(row, key) for key in (f"volume_{unit}", "price", f"min_{unit}"))
            way, terms = 1 if row["direction"] == "up" else -1, tuple(terms)
            for period in [int(row["period"])] if "period" in row else scenario.weights:
                self._offer(row, period, row["bid"], way, *terms, is_reactive=unit == "mvar")
        for row in scenario.table(fsps, "assets.csv"):
            for first in list(scenario.weights)[:: scenario.count]:
                day = range(first, first + scenario.count)
                {"battery": self._battery, "demand": self._demand}.get(row["kind"], self._plant)(
                    row, day
                )

    def _offer(self, row, period, name, way, most, price, least=0.0, is_reactive=False):
        bus = self.grid.at[row["operator"], row["bus"]]
        most = 0.0 if is_reactive and self.grid.bus_model[bus] == "dc" else max(most, 0.0)
        self.all.append(Offer(period, row["of"], name, bus, way, is_reactive, least, most, price))
        return len(self.all) - 1

    def _asset(self, row, period, mw, up_mw, down_mw, least=0.0):
        name, price, share = row["asset"], number(row, "price"), number(row, "reactive_share")
        down_price = number(row, "down_price", price if row["kind"] == "generator" else -price)
        up = self._offer(row, period, f"{name}-up", 1, up_mw, price, least)
        down = self._offer(row, period, f"{name}-down", -1, down_mw, down_price)
        self.schedule[period][self.all[up].bus] += mw
        if row["kind"] == "battery" or down_price > price:
            self.opposed.append((up, down))
        firm, backing = number(row, "capacity_mvar") + share * mw, {up: -share, down: share}
        if row["kind"] == "battery":
            firm, backing = number(row, "capacity_mvar"), {up: -share * (mw >= 0)}
        if share or firm:
            most, price = firm + share * max(up_mw, 0), number(row, "mvar_price")
            for word, way in (("up", 1), ("down", -1)):
                offer = (f"{name}-mvar-{word}", way, most, way * price)
                backing[self._offer(row, period, *offer, is_reactive=True)] = 1
            self.rows.append((f"{name} Mvar in period {period}", backing, -INF, firm))
        return up, down

    def _plant(self, row, day):
        capacity, least = number(row, "capacity_mw"), number(row, "min_output_mw")
        for period in day:
            mw = available = capacity * self.scenario.factor(row, period, "profile")
            if row["kind"] != "generator":
                up_mw = min(number(row, "up_share") * mw, capacity - mw)
                self._asset(row, period, mw, up_mw, number(row, "down_share", 1) * mw)
            elif (mw := min(number(row, "schedule_mw"), available)) >= least:
                self._asset(row, period, mw, available - mw, mw - least)
            else:
                binds = number(row, "startup_cost") or number(row, "min_up_h") > self.scenario.hours
                self._asset(row, period, 0, 0 if binds else available, 0, least)

    def _demand(self, row, day):
        shares = {period: self.scenario.factor(row, period, "profile") for period in day}
        up_mw, down_mw = number(row, "capacity_mw"), number(row, "down_mw")
        both = [self._asset(row, t, 0, by * up_mw, by * down_mw) for t, by in shares.items()]
        for own in zip(*both, strict=True) if "energy_mwh" in row else ():
            used = dict.fromkeys(own, self.scenario.hours)
            self.rows.append((f"{row['asset']} MWh", used, -INF, number(row, "energy_mwh")))

    def _battery(self, row, day):
        if row.get("cyclic", "no").lower() not in ("no", "false", "0"):
            raise NotImplementedError("a cyclic battery")
        full, final, most = (number(row, k) for k in ("energy_mwh", "final_mwh", "capacity_mw"))
        level, least = number(row, "initial_mwh", full / 2), -number(row, "down_mw", most)
        one_way, hours, gains = math.sqrt(number(row, "efficiency", 1)), self.scenario.hours, {}
        spent, stored = hours / one_way, hours * one_way
        for period in day:
            mw = number(row, "schedule_mw") * self.scenario.factor(row, period, "profile")
            if "schedule_mw" in row and number(row, "schedule_mw"):
                mw = min(max(mw, least, (level - full) / stored), most, (level - final) / spent)
            level -= mw * (spent if mw > 0 else stored)
            one_sided = mw and one_way < 1 and len(day) > 1
            low, high = ((0, most) if mw > 0 else (least, 0)) if one_sided else (least, most)
            up, down = self._asset(row, period, mw, high - mw, mw - low)
            gains |= {up: -(stored if mw < 0 else spent), down: spent if mw > 0 else stored}
            room = (final * (period == day[-1]) - level, full - level)
            self.rows.append((f"{row['asset']} MWh in period {period}", dict(gains), *room))

    def injected(self, period, amounts):
        """At each bus, in p.u. Active power brings reactive power at its operator's factor."""
        found, size = [], len(self.grid.buses)
        for is_reactive in (False, True):
            own = [(x.period, x.is_reactive) == (period, is_reactive) for x in self.all]
            offers = [self.all[i] for i in where(own)]
            adds = spread([x.bus for x in offers], size, [x.way / BASE for x in offers])
            found.append(adds @ pick(amounts, where(own)))
        p = found[0] + self.schedule[period] / BASE
        return p, found[1] + p * self.grid.tangent

    def ties(self, amounts):
        entries = [(k, *term) for k, row in enumerate(self.rows) for term in row[1].items()]
        rows, columns, values = ([entry[i] for entry in entries] for i in range(3))
        value = matrix(rows, columns, values, (len(self.rows), len(self.all))) @ amounts
        low, high = (np.array([row[i] for row in self.rows]) for i in (2, 3))
        return Limit([row[0] for row in self.rows], value, low, high, np.full(len(low), 1e-3))


class Optimum(NamedTuple):
    cost: float | None
    """None if IPOPT finds no solution."""
    seconds: float
    """In IPOPT, without the time to state the problem."""
    binding: tuple = ()
    """The limits that have a price, by name."""
    amounts: dict | None = None
    """MW or Mvar, by (period, FSP, bid)."""
    settings: dict | None = None
    """By (period, operator, kind, place). The kinds are `ratio`, `mvar` and `v_pu`."""


class Problem:
    def __init__(self):
        self.unknowns, self.bounds, self.limits, self.size = [], [], [], 0

    def add(self, low, high, start):
        low, high, start = np.broadcast_arrays(low, high, np.asarray(start, float))
        self.unknowns.append(casadi.SX.sym("x", len(start)))
        self.bounds.append([low, high, np.clip(start, low, high)])
        self.size += len(start)
        return self.unknowns[-1]

    def hold(self, value, low=0.0, high=0.0):
        ones = np.ones(value.shape[0])
        self.limits.append(Limit([""] * len(ones), value, low * ones, high * ones, ones))

    def solver(self, cost):
        """It takes the unknowns' bounds, and gives None where IPOPT fails."""
        values = casadi.densify(casadi.vertcat(*(limit.value for limit in self.limits)))
        problem = {"x": casadi.vertcat(*self.unknowns), "f": casadi.densify(cost), "g": values}
        options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 1e-10, "max_iter": 500}
        ipopt = casadi.nlpsol("joint", "ipopt", problem, {"print_time": False, "ipopt": options})
        lbg, ubg = np.hstack([[limit.low, limit.high] for limit in self.limits])
        start = np.hstack(self.bounds)[2]

        def solve(low, high):
            found = ipopt(x0=start, lbx=low, ubx=high, lbg=lbg, ubg=ubg)
            if ipopt.stats()["success"]:
                return {key: value.full().ravel() for key, value in found.items()}

        return solve


def least_cost(folder, controls="all", ratios=None, steps=False):
    """The least total cost. `ratios` fixes taps, by (operator, "FROM-TO") or by operator, at one
    ratio or at one for each period. The others are continuous, unless `steps` is set.

    Steps, minimums and a battery's one way are found by branch and bound on IPOPT's local optima.
    """
    scenario, problem = Scenario(folder), Problem()
    grid = Grid(scenario)
    offers = Offers(scenario, grid)
    if offers.unmodelled:
        raise NotImplementedError(f"bids with {sorted(offers.unmodelled)}")
    free_mvar = {"all": True, "reactive": True, "taps": False, "fixed": False}[controls]
    most = np.array([x.most * (free_mvar or not x.is_reactive) for x in offers.all])
    amounts = BASE * problem.add(0, most / BASE, 0 * most)
    problem.limits.append(offers.ties(amounts))
    stepped, places = {}, {}
    for period in scenario.weights:
        taps = []
        for key, changer in grid.changers.items():
            ends = (changer.low, changer.high) if controls in ("all", "taps") else None
            if (given := (ratios or {}).get(key, (ratios or {}).get(key[0]))) is not None:
                ends = (np.broadcast_to(given, len(scenario.weights))[period - 1],) * 2
            elif ends and steps and changer.step:
                stepped[problem.size] = changer
            places[period, key[0], "ratio", key[1]] = problem.size
            taps.append(problem.add(*(ends or (changer.ratio,) * 2), [changer.ratio]))
        p, q = offers.injected(period, amounts)
        taps = casadi.vertcat(casadi.SX(0, 1), *taps)
        places |= _add_period(problem, grid, period, taps, p, q, free_mvar)
    prices = [scenario.weights[x.period] * x.way * x.price for x in offers.all]
    solve = problem.solver(casadi.dot(casadi.DM(prices), amounts))
    began = time.perf_counter()
    best = _search(solve, np.hstack(problem.bounds)[:2], offers, stepped)
    seconds = time.perf_counter() - began
    if not best:
        return Optimum(None, seconds)
    names, x = [name for limit in problem.limits for name in limit.names], best["x"].tolist()
    binding = [names[k] for k in where(abs(best["lam_g"]) > 1e-2) if names[k]]
    for (_, operator, kind, bus), k in places.items():
        if kind == "v_pu" and abs(best["lam_x"][k]) > 1e-2:
            binding.append(f"{operator} bus {bus} voltage")
    return Optimum(
        float(best["f"][0]),
        seconds,
        tuple(dict.fromkeys(binding)),
        {offer[:3]: BASE * x[i] for i, offer in enumerate(offers.all)},
        {key: x[k] * (BASE if key[2] == "mvar" else 1) for key, k in places.items()},
    )


def _search(solve, bounds, offers, stepped):
    best, waiting = None, [(-INF, bounds)]
    while waiting:
        bound, ends = waiting.pop()
        to_beat = best["f"][0] - 1e-5 * abs(best["f"][0]) if best else INF
        if bound < to_beat and (found := solve(*ends)) and found["f"][0] < to_beat:
            branches = _branches(found["x"], offers, stepped)
            best = best if branches else found
            for place, low, high in branches:
                own = ends.copy()
                own[:, place] = max(low, ends[0, place]), min(high, ends[1, place])
                if own[0, place] <= own[1, place]:
                    waiting.append((found["f"][0], own))
    return best


def _add_period(problem, grid, period, ratios, p, q, free_mvar):
    """Gives the places of its voltages and reactive ranges among the unknowns."""
    size, sources, keys = len(grid.buses), grid.sources, list(grid.at)
    places = {(period, of, "v_pu", bus): k for k, (of, bus) in enumerate(keys, problem.size)}
    v = problem.add(grid.v_min, grid.v_max, np.ones(size))
    room = np.where(np.arange(size) == grid.reference, 0, INF)
    angle = problem.add(-room, room, grid.flat_angles())
    link_p, link_q = (problem.add(-INF, INF, np.zeros(len(grid.links))) for _ in range(2))
    moves = (grid.v_set > 0) | free_mvar
    low, high = (np.where(moves, end, grid.q_rest)[sources] for end in (grid.q_min, grid.q_max))
    for k, bus in enumerate(sources, problem.size):
        if grid.q_max[bus] < INF:
            places[period, keys[bus][0], "mvar", keys[bus][1]] = k
    mvar = problem.add(low, high, grid.q_rest[sources])
    for k, bus in enumerate(sources):
        if high[k] == INF:
            problem.hold(v[bus] - grid.v_set[bus])
        elif grid.v_set[bus] and not free_mvar and low[k] < high[k]:
            # The voltage leaves its set point only where the range is used up.
            for room in (low[k] - mvar[k], high[k] - mvar[k]):
                problem.hold(room * (grid.v_set[bus] - v[bus]), -INF, 1e-9)
    q = q + spread(sources, size) @ mvar
    residuals, limits = grid.physics(period, v, angle, link_p, link_q, ratios, p, q)
    problem.hold(residuals)
    problem.limits += limits
    return places


def _branches(x, offers, stepped):
    """Two ways to mend the first choice that is not whole, as (unknown, low, high); the nearer
    comes last."""
    for i, offer in enumerate(offers.all):
        if 1e-5 < BASE * x[i] < offer.least - 1e-5:
            both = [(i, 0, 0), (i, offer.least / BASE, INF)]
            return both if 2 * BASE * x[i] > offer.least else both[::-1]
    for pair in offers.opposed:
        if BASE * x[list(pair)].min() > 1e-4:
            return [(i, 0, 0) for i in sorted(pair, key=lambda i: -x[i])]
    for i, changer in stepped.items():
        position = (x[i] - changer.ratio) / changer.step
        if abs(position - round(position)) > 1e-4:
            below = changer.ratio + math.floor(position) * changer.step
            both = [(i, -INF, below + 1e-9), (i, below + changer.step - 1e-9, INF)]
            return both if position % 1 > 0.5 else both[::-1]
    return []


class Disputes(NamedTuple):
    broken: list
    """A sentence for each limit that the result breaks."""
    voltage_pu: float
    """The greatest difference from the product's voltages."""
    flow_mw: float
    """The greatest difference from the product's interface flows."""
    cost: float
    """Of the awards, at the tables' prices."""


class State(NamedTuple):
    v: np.ndarray
    ports_mva: np.ndarray
    """What each interface passes down."""
    slack_mva: complex
    limits: list


def power_flow(grid, period, ratios, p, q, v):
    """By Newton's method, or None. `v` is the start, and gives the magnitude at one bus of an `ac`
    TSO if none of its buses holds a voltage. Only then is there a reactive slack."""
    size, links, held = len(grid.buses), len(grid.links), where(grid.q_max == INF)
    own = [i for i, bus in enumerate(grid.buses) if bus["of"] == grid.scenario.tso]
    slack = max(own, key=lambda i: grid.q_max[i] - grid.q_min[i])
    has_slack = grid.bus_model[slack] == "ac" and slack not in held
    fixed, v = held + [slack] * bool(has_slack), np.where(grid.q_max == INF, grid.v_set, v)
    cuts = np.cumsum([0, size, size, links, links, len(fixed), 1]).tolist()
    x = casadi.SX.sym("x", cuts[-1])
    *state, mvar, mw = casadi.vertsplit(x, cuts)
    p, q = p + spread([slack], size) @ mw, q + spread(fixed, size) @ mvar
    residuals, limits = grid.physics(period, *state, casadi.DM(ratios), p, q)
    residuals = casadi.densify(residuals)
    linearised = casadi.Function("flow", [x], [residuals, casadi.jacobian(residuals, x)])
    now = np.r_[v, grid.flat_angles(), np.zeros(cuts[-1] - 2 * size)]
    unknown = np.setdiff1d(range(cuts[-1]), [*fixed, size + grid.reference])
    # The angles come first, at the start's magnitudes: a grid with no held voltage needs that.
    active = np.r_[:size, 2 * size : 2 * size + links]
    angles = unknown[(unknown >= size) & (unknown < cuts[3]) | (unknown == cuts[5])]
    for rows, columns, rounds in ((active, angles, 2), (np.arange(len(unknown)), unknown, 30)):
        for _ in range(rounds):
            left, slopes = linearised(now)
            step = spsolve(slopes.sparse()[rows][:, columns], left.full()[rows, 0])
            now[columns] -= step
            if not abs(step).max() > 1e-9:
                break
    if not abs(step).max() <= 1e-9:
        return None
    values = casadi.Function("limits", [x], [limit.value for limit in limits])(now)
    limits = [a._replace(value=b.full().ravel()) for a, b in zip(limits, values, strict=True)]
    flows = now[cuts[2] : cuts[3]] + 1j * now[cuts[3] : cuts[4]]
    ports_mva = BASE * flows[links - len(grid.ports) :]
    return State(now[:size], ports_mva, BASE * complex(now[-1], now[-2] * has_slack), limits)


def breaches(limit):
    excess = np.maximum(limit.low - limit.value, limit.value - limit.high)
    for k in where(~(excess <= limit.tolerance)):
        value, low, high = (values[k] for values in limit[1:4])
        yield f"{limit.names[k]} is {value:.7g}, outside {low:.7g} to {high:.7g}"


def disputes(folder, played, controls="all"):
    """What a power flow of the merged grid holds against a result. Flows in `broken` are in p.u."""
    scenario = Scenario(folder)
    grid = Grid(scenario)
    offers = Offers(scenario, grid)
    amounts, broken = _awarded(offers, played, controls in ("all", "reactive"))
    tables = defaultdict(list)
    for name in scenario.operators:
        for table in ("controls", "voltages"):
            for row in played.table(name, table).to_dict("records"):
                tables[table, row["period"]].append(row | {"of": name})
    voltage_pu = flow_mw = 0.0
    for period in scenario.weights:
        theirs = {grid.at[x["of"], x["bus"]]: x["v_pu"] for x in tables["voltages", period]}
        start = np.array([theirs.get(i, 1.0) for i in range(len(grid.buses))])
        ratios, mvar, found = _settings(grid, tables["controls", period], controls, start)
        p, q = offers.injected(period, casadi.DM(amounts))
        if (state := power_flow(grid, period, ratios, p, q + mvar, start)) is None:
            broken += [f"period {period}: {x}" for x in (*found, "the power flow has no solution")]
            voltage_pu = flow_mw = INF
            continue
        names, slack = [f"{name} voltage" for name in grid.names], state.slack_mva
        voltages = Limit(names, state.v, grid.v_min, grid.v_max, PU)
        lacks, zeros = np.array([slack.real, slack.imag]), np.zeros(2)
        balance = Limit(["the lack of MW", "the lack of Mvar"], lacks, zeros, zeros, BASE * POWER)
        found += [text for limit in (balance, voltages, *state.limits) for text in breaches(limit)]
        broken += [f"period {period}: {text}" for text in dict.fromkeys(found)]
        voltage_pu = max([voltage_pu, *(abs(state.v[i] - v) for i, v in theirs.items())])
        differences = defaultdict(float)
        for at, mva in zip(scenario.interfaces, state.ports_mva, strict=True):
            differences[at["dso"], at["dso_bus"]] += mva.real
        for at in (at for at in played.summary.interfaces if at.period == period):
            differences[at.dso, at.dso_bus] -= at.flow_mw
        flow_mw = max([flow_mw, *map(abs, differences.values())])
    cost = amounts @ [scenario.weights[x.period] * x.way * x.price for x in offers.all]
    return Disputes(broken, float(voltage_pu), float(flow_mw), float(cost))


def _awarded(offers, played, free_mvar):
    """Each offer's amount, and what is wrong with them."""
    places = {(x.period, x.fsp, x.name): i for i, x in enumerate(offers.all)}
    amounts = np.zeros(len(offers.all))
    for period, fsp, _, award in played.awards_by_period():
        amounts[places[period, fsp, award.bid]] += award.mw + award.mvar
    names = [f"{x.name} in period {x.period}" for x in offers.all]
    least = np.array([x.least for x in offers.all]) * (amounts > BASE * POWER)
    most = np.array([x.most * (free_mvar or not x.is_reactive) for x in offers.all])
    ties = offers.ties(casadi.DM(amounts))
    broken = [*breaches(Limit(names, amounts, least, most, BASE * POWER))]
    broken += breaches(ties._replace(value=ties.value.full().ravel()))
    both = (pair for pair in offers.opposed if amounts[list(pair)].min() > BASE * POWER)
    return amounts, broken + [f"{names[up]} clears with its opposite" for up, _ in both]


def _settings(grid, rows, controls, v):
    """The changers' ratios, each bus's own reactive power, and what is wrong with them."""
    given = {(row["kind"], row["of"], row["at"]): row["value"] for row in rows}
    ratios, found = [], []
    for (operator, at), changer in grid.changers.items():
        ratios.append(ratio := given.get(("ratio", operator, at), changer.ratio))
        low, high = changer[2:4] if controls in ("all", "taps") else (changer.ratio,) * 2
        off_step = changer.step and abs(math.remainder(ratio - changer.ratio, changer.step))
        if max(low - ratio, ratio - high, off_step) > 1e-6:
            found.append(f"{operator} tap {at} has no position {ratio:.7g}")
    mvar = np.array([given.get(("mvar", *key), np.nan) for key in grid.at]) / BASE
    mvar = np.where(np.isnan(mvar), grid.q_rest, mvar)
    low, high = grid.q_min, grid.q_max
    if controls not in ("all", "reactive"):
        # A set point is left only where the range is used up.
        low, high = (np.where(grid.v_set > 0, end, grid.q_rest) for end in (low, high))
        off = np.where((grid.v_set > 0) & (high < INF), v - grid.v_set, 0)
        low, high = np.where(off < -PU, high, low), np.where(off > PU, low, high)
    names = [f"{name} Mvar" for name in grid.names]
    return ratios, mvar, found + list(breaches(Limit(names, mvar, low, high, POWER)))
