"""The optimum of a scenario folder with any mix of features, and a check of a result.

Neither shares code with the product. Where all grids are linear, the optimum is that of one MILP,
and is exact. Otherwise it comes from branch and bound on IPOPT's solutions. That is exact as far
as those are global, which they need not be where losses earn money.
"""

import functools
import math
import re
import time
from collections import defaultdict
from typing import NamedTuple

import casadi
import numpy as np
from reference_grid import (
    BASE,
    INF,
    POWER,
    PU,
    Grid,
    Limit,
    Scenario,
    pick,
    power_flow,
    spread,
    where,
)
from reference_offers import NOTHING, Offers
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


class Optimum(NamedTuple):
    cost: float | None
    """None if there is no solution."""
    seconds: float
    """In the solver, without the time to state the problem."""
    binding: tuple = ()
    """The limits that have a price, by name. A MILP gives none."""
    amounts: dict | None = None
    """MW or Mvar, by (period, FSP, bid)."""
    settings: dict | None = None
    """By (period, operator, kind, place). The kinds are `ratio`, `mvar` and `v_pu`."""


class Problem:
    def __init__(self):
        self.unknowns, self.bounds, self.limits, self.size, self.whole = [], [], [], 0, []
        self.voltages = {}

    def add(self, low, high, start, is_whole=False):
        low, high, start = np.broadcast_arrays(low, high, np.asarray(start, float))
        self.unknowns.append(casadi.SX.sym("x", len(start)))
        self.bounds.append([low, high, np.clip(start, low, high)])
        self.size += len(start)
        self.whole += [is_whole] * len(start)
        return self.unknowns[-1]

    def hold(self, value, low=0.0, high=0.0):
        ones = np.ones(value.shape[0])
        self.limits.append(Limit([""] * len(ones), value, low * ones, high * ones, ones))

    def _stated(self):
        values = casadi.densify(casadi.vertcat(*(limit.value for limit in self.limits)))
        low, high = np.hstack([[limit.low, limit.high] for limit in self.limits])
        return casadi.vertcat(*self.unknowns), values, low, high

    def solver(self, cost):
        """It takes the unknowns' bounds, and gives None where there is no solution. A failure is
        tried again by another method, and is never taken for infeasibility."""
        x, values, lbg, ubg = self._stated()
        problem = {"x": x, "f": casadi.densify(cost), "g": values}
        start = np.hstack(self.bounds)[2]

        @functools.cache
        def ipopt(strategy, relaxed):
            options = {"print_level": 0, "sb": "yes", "max_iter": 500}
            options |= {"mu_strategy": strategy, "bound_relax_factor": relaxed}
            return casadi.nlpsol("joint", "ipopt", problem, {"print_time": False, "ipopt": options})

        def solve(low, high):
            endings = []
            for method in (first, ("adaptive", 1e-8)):
                found = ipopt(*method)(x0=start, lbx=low, ubx=high, lbg=lbg, ubg=ubg)
                if (stats := ipopt(*method).stats())["success"]:
                    return {key: value.full().ravel() for key, value in found.items()}
                endings.append(stats["return_status"])
            assert "Infeasible_Problem_Detected" in endings, endings

        ipopt(*(first := ("monotone", 1e-10)))
        return solve

    def as_milp(self, cost):
        """Its optimum, if it is linear. Rows and columns are in MW, for HiGHS's tolerances."""
        x, values, lbg, ubg = self._stated()
        low, high, start = np.hstack(self.bounds)
        terms = [values, casadi.jacobian(values, x), casadi.gradient(cost, x)]
        at_start, slopes, prices = casadi.Function("linear", [x], terms)(start)
        slopes, prices = slopes.sparse(), prices.full().ravel()
        constant, unit = at_start.full().ravel() - slopes @ start, np.where(self.whole, 1, 1 / BASE)
        slopes = slopes @ sparse.diags(unit)
        sizes = abs(slopes @ sparse.diags(1.0 - np.array(self.whole))).max(axis=1).toarray().ravel()
        by = 1 / np.where(sizes > 1e-9, sizes, 1)
        solved = milp(
            prices * unit,
            constraints=LinearConstraint(
                sparse.diags(by) @ slopes, by * (lbg - constant), by * (ubg - constant)
            ),
            bounds=Bounds(low / unit, high / unit),
            integrality=self.whole,
            options={"mip_rel_gap": 0},
        )
        assert solved.status in (0, 2), solved.message
        if solved.success:
            no_prices = {"lam_g": np.zeros(len(lbg)), "lam_x": np.zeros(self.size)}
            return {"f": [solved.fun], "x": solved.x * unit} | no_prices


def least_cost(folder, controls="all", ratios=None, steps=False, without=()):
    """The least total cost. `ratios` fixes taps, by (operator, "FROM-TO") or by operator, at one
    ratio or at one for each period. The others are continuous, unless `steps` is set. `without`
    has the kinds of the offers' rules to leave out."""
    scenario, problem = Scenario(folder), Problem()
    grid = Grid(scenario)
    offers = Offers(scenario, grid, without)
    free_mvar = {"all": True, "reactive": True, "taps": False, "fixed": False}[controls]
    most = np.array([x.most * (free_mvar or not x.is_reactive) for x in offers.all])
    amounts = BASE * problem.add(0, most / BASE, 0 * most)
    flags = problem.add(0, 1, np.zeros(len(offers.flags)), is_whole=True)
    ruled = casadi.DM(offers.matrix.tocsc()) @ casadi.vertcat(amounts, flags)
    names = [rule.name for rule in offers.rules]
    problem.limits.append(Limit(names, ruled, offers.low, offers.high, NOTHING))
    stepped, settings = {}, {}
    for period in scenario.weights:
        taps = []
        for key, changer in grid.changers.items():
            ends = (changer.low, changer.high) if controls in ("all", "taps") else None
            if (given := (ratios or {}).get(key, (ratios or {}).get(key[0]))) is not None:
                ends = (np.broadcast_to(given, len(scenario.weights))[period - 1],) * 2
            elif ends and steps and changer.step:
                stepped[problem.size] = changer
            ends = ends or (changer.ratio,) * 2
            taps.append(_add_tap(problem, grid, changer, *ends, problem.size in stepped))
            settings[period, key[0], "ratio", key[1]] = taps[-1]
        p, q = offers.injected(period, amounts)
        taps = casadi.vertcat(casadi.SX(0, 1), *taps)
        settings |= _add_period(problem, grid, period, taps, p, q, free_mvar)
    prices = [scenario.weights[x.period] * x.way * x.price for x in offers.all]
    cost = casadi.dot(casadi.DM(prices), amounts)
    solve = None if grid.is_linear else problem.solver(cost)
    began = time.perf_counter()
    best = _search(solve, problem, offers, stepped) if solve else problem.as_milp(cost)
    seconds = time.perf_counter() - began
    if not best:
        return Optimum(None, seconds)
    x = casadi.vertcat(*problem.unknowns)
    read = casadi.Function("settings", [x], [casadi.vertcat(*settings.values())])
    names = [name for limit in problem.limits for name in limit.names]
    binding = [names[k] for k in where(abs(best["lam_g"]) > 1e-2) if names[k]]
    binding += [name for k, name in problem.voltages.items() if abs(best["lam_x"][k]) > 1e-2]
    return Optimum(
        float(best["f"][0]),
        seconds,
        tuple(dict.fromkeys(binding)),
        {offer[:3]: BASE * float(best["x"][i]) for i, offer in enumerate(offers.all)},
        dict(zip(settings, read(best["x"]).full().ravel().tolist(), strict=True)),
    )


def _add_tap(problem, grid, changer, low, high, in_steps):
    if not grid.is_linear:
        return problem.add(low, high, [changer.ratio])
    inverse_square = problem.add(high**-2, low**-2, [changer.ratio**-2])
    if in_steps:
        first, last = ((end - changer.ratio) / changer.step for end in (low, high))
        moves = np.arange(math.ceil(first - 1e-6), math.floor(last + 1e-6) + 1)
        chosen = problem.add(0, 1, 0 * moves, is_whole=True)
        positions = casadi.DM((changer.ratio + moves * changer.step) ** -2)
        problem.hold(casadi.sum1(chosen), 1, 1)
        problem.hold(casadi.dot(positions, chosen) - inverse_square)
    return inverse_square**-0.5


def _search(solve, problem, offers, stepped):
    best, waiting = None, [(-INF, np.hstack(problem.bounds)[:2])]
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
    """Gives its voltages and its operators' own Mvar."""
    size, sources, keys = len(grid.buses), grid.sources, list(grid.at)
    problem.voltages |= {k: f"{name} voltage" for k, name in enumerate(grid.names, problem.size)}
    if grid.is_linear:
        start = np.ones(size)
        start[grid.end[grid.ports]] = grid.v_root[grid.ports] ** 2
        v = casadi.sqrt(problem.add(np.maximum(grid.v_min, 0) ** 2, grid.v_max**2, start))
    else:
        v = problem.add(grid.v_min, grid.v_max, np.ones(size))
    settings = {(period, of, "v_pu", bus): v[k] for k, (of, bus) in enumerate(keys)}
    room = np.where(np.arange(size) == grid.reference, 0, INF)
    angle = problem.add(-room, room, grid.flat_angles())
    link_p, link_q = (problem.add(-INF, INF, np.zeros(len(grid.links))) for _ in range(2))
    moves = (grid.v_set > 0) | free_mvar
    low, high = (np.where(moves, end, grid.q_rest)[sources] for end in (grid.q_min, grid.q_max))
    mvar = problem.add(low, high, grid.q_rest[sources])
    for k, bus in enumerate(sources):
        if grid.q_max[bus] < INF:
            settings[period, keys[bus][0], "mvar", keys[bus][1]] = BASE * mvar[k]
        if high[k] == INF:
            problem.hold(v[bus] - grid.v_set[bus])
        elif grid.v_set[bus] and not free_mvar and low[k] < high[k]:
            # The voltage leaves its set point only where the range is used up.
            for room in (low[k] - mvar[k], high[k] - mvar[k]):
                problem.hold(room * (grid.v_set[bus] - v[bus]), -INF, 1e-9)
    q = q + spread(sources, size) @ mvar
    moved = q - p * grid.tangent - grid.q_rest
    for name in grid.with_cancelling_mvar():
        problem.hold(casadi.sum1(pick(moved, [i for (of, _), i in grid.at.items() if of == name])))
    residuals, limits = grid.physics(period, v, angle, link_p, link_q, ratios, p, q)
    problem.hold(residuals)
    problem.limits += limits
    return settings


def _branches(x, offers, stepped):
    """Two ways to mend the first choice that is not whole, as (unknown, low, high); the nearer
    comes last."""
    count = len(offers.all)
    amounts, flags = BASE * x[:count], x[count : count + len(offers.flags)]
    doubts = np.minimum(flags, 1 - flags)
    whole = np.where(doubts > 1e-7, offers.flags_of(amounts), flags.round())
    if broken := offers.broken(amounts, whole):
        doubts *= abs(offers.matrix[broken, count:]).sum(axis=0).A1 > 0
        i = int(doubts.argmax())
        assert doubts[i] > 0, offers.rules[broken[0]]
        both = [(count + i, 0, 0), (count + i, 1, 1)]
        return both if flags[i] > 0.5 else both[::-1]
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
    strictness = 0.01 if grid.is_linear else 1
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
        for limit in (balance, voltages, *state.limits):
            found += breaches(limit._replace(tolerance=strictness * limit.tolerance))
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
    """Each offer's amount, and what is wrong with them. A fleet's pools count as one."""
    places = {(x.period, x.fsp, x.name): i for i, x in enumerate(offers.all)}
    amounts = np.zeros(len(offers.all))
    for period, fsp, _, award in played.awards_by_period():
        name = re.sub(r"@.*#\d+(?=-(up|down)$)", "", award.bid)
        amounts[places[period, fsp, name]] += award.mw + award.mvar
    names = [f"{x.name} in period {x.period}" for x in offers.all]
    most = np.array([x.most * (free_mvar or not x.is_reactive) for x in offers.all])
    broken = [*breaches(Limit(names, amounts, 0 * most, most, NOTHING))]
    rules = [offers.rules[k] for k in offers.broken(amounts, offers.flags_of(amounts))]
    return amounts, broken + [f"{rule.name} breaks the rule: {rule.kind}" for rule in rules]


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
