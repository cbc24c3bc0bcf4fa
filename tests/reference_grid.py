"""All grids of a scenario folder as one, and their power flow by Newton's method.

It shares no code with the product. Powers are in p.u. of 100 MVA. An interface, a coupler and a
line of a linear model are *links*: their flows are unknowns, each with two equations of its own.
"""

import csv
import math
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
        if periods.get("carry_charge") or any(v["role"] == "mo" for v in self.agents.values()):
            raise NotImplementedError("carried charge or a day-ahead market")
        self.days = [range(t, t + self.count) for t in list(self.weights)[:: self.count]]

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
        self.outages = [own for name in scenario.operators for own in self._outages(name)]

    @property
    def is_linear(self):
        """In the squared voltages, and in the inverse squares of the taps' ratios."""
        rated = (self.model != "dc") & np.isfinite(column(self.branches, "limit_mva", INF))
        tapped = {self.start[changer.lines[0]] for changer in self.changers.values()}
        return not ("ac" in self.bus_model or rated.any() or tapped - {*self.end[self.ports]})

    def _outages(self, operator):
        """For each line whose loss splits nothing: it, the others, and their flows without it, as
        a matrix on all flows before. What the operator's buses and interfaces inject stays."""
        if self.scenario.agents[operator].get("security") != "n-1":
            return
        lines = [k for k, x in enumerate(self.branches) if x["of"] == operator and "x_pu" in x]
        if any("equipment" in self.branches[k] or self.shift[k] or not self.x[k] for k in lines):
            raise NotImplementedError("N-1 with equipment, phase shifts or couplers")
        incidence = np.zeros((len(self.branches), len(self.buses)))
        incidence[lines, self.start[lines]], incidence[lines, self.end[lines]] = 1, -1
        for lost in lines:
            rest = [k for k in lines if k != lost]
            if rest and np.linalg.matrix_rank(incidence[rest]) == np.linalg.matrix_rank(incidence):
                weighted = incidence[rest] / (self.x * self.ratio)[rest, None]
                laplacian = np.linalg.pinv(incidence[rest].T @ weighted, 1e-12)
                yield lost, rest, (weighted @ laplacian @ incidence.T).round(13)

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

    def with_cancelling_mvar(self):
        """The DSOs below a `lindistflow` one, unless the grids are solved together."""
        scenario, ports = self.scenario, [self.branches[k] for k in self.ports]
        models = {
            name: scenario.agents[name].get("grid_model", "dc") for name in scenario.operators
        }
        parents = {at["dso"]: at.get("parent", scenario.tso) for at in ports}

        def above(name):
            return [models[parents[name]], *above(parents[name])] if name in parents else []

        for name, model in models.items():
            is_meshed = sum(at["dso"] == name for at in ports) > 1
            is_under_voltages = name == scenario.tso or {*above(name)} - {"dc"}
            if (model == "ac" and is_under_voltages) or (
                is_meshed and "ac" in (model, *above(name))
            ):
                return []
        return [name for name in parents if "lindistflow" in above(name)]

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
        for lost, rest, moved in self.outages:
            most = (by * column(rows, "emergency_limit_mw", np.nan))[rest]
            own = where(np.isfinite(most := np.where(np.isnan(most), mw[rest], most)))
            names = [f"{self.labels[rest[k]]} MW without {self.labels[lost]}" for k in own]
            value = casadi.DM(sparse.csc_matrix(moved[own])) @ ends[0][0]
            yield Limit(names, value, -most[own], most[own], SHARE * most[own])
        low, high = (column(rows, f"{k}_angle_deg", v) for k, v in (("min", -INF), ("max", INF)))
        tolerance = np.radians(SHARE * np.minimum(abs(low), abs(high))) + 1e-8
        yield limit("angle", across, np.radians(low), np.radians(high), tolerance)
        for what, flow in zip(("MW", "Mvar"), ends[0], strict=False):
            low, high = (
                column(rows, f"{k}_{what.lower()}", v) for k, v in (("min", -INF), ("max", INF))
            )
            yield limit(what, flow, low / BASE, high / BASE, POWER)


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
