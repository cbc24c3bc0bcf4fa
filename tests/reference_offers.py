"""A scenario folder's bids, assets and fleets as amounts with linear rules, from the manual.

It shares no code with the product. A rule's unknowns are the amounts and some *flags*, each of
which is 1 if one of its offers is activated and else 0.
"""

import math
import re
from collections import defaultdict
from itertools import pairwise
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from reference_devices import stays
from reference_grid import BASE, INF, number, pick, spread, where
from scipy import sparse

NAMED_MW = 1e-3
"""The least amount of a bid that a condition names."""
NOTHING = 1e-5
"""An amount that counts as none, and the tolerance of a rule."""


class Offer(NamedTuple):
    period: int
    fsp: str
    name: str
    bus: int
    way: int
    is_reactive: bool
    most: float
    price: float


class Rule(NamedTuple):
    kind: str
    name: str
    weights: dict
    """By the place of an offer for its amount, and by `~` the place of a flag."""
    low: float
    high: float


class Offers:
    def __init__(self, scenario, grid, without=()):
        """`without` has the kinds of rule to leave out."""
        self.scenario, self.grid, self.all, self.rules, self.flags = scenario, grid, [], [], {}
        self.without = without
        self.schedule = {period: np.zeros(len(grid.buses)) for period in scenario.weights}
        fsps = [name for name, agent in scenario.agents.items() if agent["role"] == "fsp"]
        adders = {"battery": self._battery, "demand": self._demand}
        for day in scenario.days:
            self._bids(scenario.table(fsps, "bids.csv"), day)
            for row in scenario.table(fsps, "assets.csv"):
                adders.get(row["kind"], self._plant)(row, day)
            for row in scenario.table(fsps, "fleets.csv"):
                self._fleet(row, day)
        self.rules = [rule for rule in self.rules if rule.kind not in without]
        self.low, self.high = (np.array([rule[i] for rule in self.rules]) for i in (3, 4))
        self.matrix = sparse.lil_matrix((len(self.rules), len(self.all) + len(self.flags)))
        for k, rule in enumerate(self.rules):
            for i, weight in rule.weights.items():
                self.matrix[k, i if i >= 0 else len(self.all) + ~i] = weight
        self.matrix = self.matrix.tocsr()

    def flags_of(self, amounts):
        return np.array([amounts[list(own)].max() > NOTHING for own in self.flags], float)

    def broken(self, amounts, flags):
        """The places of the rules that these break. An inverter's range is kept within 1 kvar."""
        values = self.matrix @ np.r_[amounts, flags]
        tolerances = [1e-3 if rule.kind == "inverter" else NOTHING for rule in self.rules]
        return where(np.maximum(self.low - values, values - self.high) > tolerances)

    def _rule(self, kind, name, weights, low=-INF, high=INF):
        self.rules.append(Rule(kind, name, weights, low, high))

    def _name(self, i):
        return f"{self.all[i].name} in period {self.all[i].period}"

    def _flag(self, *own):
        if own not in self.flags:
            self.flags[own] = flag = ~len(self.flags)
            for i in own:
                self._rule("volume", self._name(i), {i: 1, flag: -self.all[i].most}, high=0)
        return self.flags[own]

    def _offer(self, row, period, name, way, most, price, least=0.0, is_reactive=False):
        bus, i = self.grid.at[row["operator"], row["bus"]], len(self.all)
        most = 0.0 if is_reactive and self.grid.bus_model[bus] == "dc" else max(most, 0.0)
        self.all.append(Offer(period, row["of"], name, bus, way, is_reactive, most, price))
        if least and "minimum" not in self.without:
            self._rule("minimum", self._name(i), {i: 1, self._flag(i): -least}, low=0)
            if least == most:
                # As two inequalities, they would leave IPOPT no interior.
                self.rules[-2:] = [self.rules[-1]._replace(high=0)]
        return i

    def _bids(self, rows, day):
        placed = {}
        for row in rows:
            unit, way = "mvar" if "volume_mvar" in row else "mw", {"up": 1, "down": -1}
            terms = [number(row, key) for key in (f"volume_{unit}", "price", f"min_{unit}")]
            for period in (t for t in day if int(row.get("period", t)) == t):
                offer = (row["bid"], way[row["direction"]], *terms, unit == "mvar")
                placed[self._offer(row, period, *offer)] = row
        self._groups(placed)
        self._conditions(placed)
        for name, own in self._sharing(placed, "technical_link", by_period=False):
            self._unit(name, placed[own[0]], own, day)

    def _sharing(self, placed, key, by_period=True):
        """The offers that share a value in this column, each group with its name."""
        groups = defaultdict(list)
        for i, row in placed.items():
            if key in row:
                when = f" in period {self.all[i].period}" * by_period
                groups[f"{row[key]} of {row['of']} at {row['operator']}{when}"].append(i)
        return groups.items()

    def _same_share(self, kind, name, own):
        for a, b in pairwise(i for i in own if self.all[i].most):
            self._rule(kind, name, {a: 1, b: -self.all[a].most / self.all[b].most}, 0, 0)

    def _groups(self, placed):
        blocks = {}
        for name, own in self._sharing(placed, "block", by_period=False):
            self._same_share("block", name, own)
            blocks |= dict.fromkeys(own, own)
        over_the_day = self._sharing({i: placed[i] for i in blocks}, "exclusive", by_period=False)
        for name, own in (*self._sharing(placed, "exclusive"), *over_the_day):
            self._rule("exclusive", name, {self._flag(*blocks.get(i, [i])): 1 for i in own}, high=1)
        for name, own in self._sharing(placed, "inclusive"):
            self._same_share("inclusive", name, own)
        for name, own in self._sharing(placed, "multipart"):
            own.sort(key=lambda i: self.all[i].way * self.all[i].price)
            for k, worse in enumerate(own):
                for better in own[:k]:
                    weights = {better: 1, self._flag(worse): -self.all[better].most}
                    self._rule("multipart", name, weights, low=0)

    def _unit(self, name, row, own, day):
        """It runs while any of its bids is activated, and has rested before the day."""
        runs, minutes = {}, 60 * self.scenario.hours
        for period in day:
            if now := [i for i in own if self.all[i].period == period]:
                runs[period] = flag = self._flag(*now)
                self._rule("named", name, dict.fromkeys(now, 1) | {flag: -NAMED_MW}, low=0)
        longest = math.floor(number(row, "max_duration_minutes", 1e9) / minutes + 1e-9)
        rest = math.ceil(number(row, "resting_minutes") / minutes - 1e-9)
        for t, flag in runs.items():
            if len(spell := [runs[u] for u in runs if t <= u <= t + longest]) > longest:
                self._rule("duration", name, dict.fromkeys(spell, 1), high=longest)
            goes_on = {runs[t + 1]: -1} if t + 1 in runs else {}
            for later in (runs[u] for u in runs if t + 2 <= u <= t + rest):
                self._rule("rest", name, {flag: 1, later: 1} | goes_on, high=1)

    def _conditions(self, placed):
        places = {
            (x["of"], x["operator"], x["bid"], self.all[i].period): i for i, x in placed.items()
        }

        def terms(i, row, key):
            """Each is a constant and weights on flags, whose sum is 1 if it holds and else 0."""
            for negated, name, back in re.findall(r"(not )?(\S+)@-(\d+)", row.get(key, "")):
                named = places.get(
                    (row["of"], row["operator"], name, self.all[i].period - int(back))
                )
                if named is None:
                    yield bool(negated), {}
                    continue
                self._rule("named", self._name(named), {named: 1, self._flag(named): -NAMED_MW}, 0)
                yield bool(negated), {self._flag(named): -1 if negated else 1}

        for i, row in placed.items():
            for constant, weights in terms(i, row, "unavailable_if"):
                weights |= {self._flag(i): 1}
                self._rule("unavailable_if", self._name(i), weights, high=1 - constant)
            if "available_if" in row:
                total, least = defaultdict(float, {self._flag(i): -1}), 0
                for constant, weights in terms(i, row, "available_if"):
                    least -= constant
                    for flag, weight in weights.items():
                        total[flag] += weight
                self._rule("available_if", self._name(i), total, low=least)

    def _asset(self, row, period, mw, up_mw, down_mw, least=0.0):
        name, price, share = row["asset"], number(row, "price"), number(row, "reactive_share")
        down_price = number(row, "down_price", price if row["kind"] == "generator" else -price)
        up = self._offer(row, period, f"{name}-up", 1, up_mw, price, least)
        down = self._offer(row, period, f"{name}-down", -1, down_mw, down_price)
        self.schedule[period][self.all[up].bus] += mw
        if row["kind"] == "battery" or down_price > price:
            most = self.all[down].most
            self._rule("one way", self._name(up), {down: 1, self._flag(up): most}, high=most)
        firm, backing = number(row, "capacity_mvar") + share * mw, {up: -share, down: share}
        if row["kind"] == "battery":
            firm, backing = number(row, "capacity_mvar"), {up: -share * (mw >= 0)}
        if share or firm:
            most, price = firm + share * max(up_mw, 0), number(row, "mvar_price")
            for word, way in (("up", 1), ("down", -1)):
                offer = (f"{name}-mvar-{word}", way, most, way * price)
                backing[self._offer(row, period, *offer, is_reactive=True)] = 1
            self._rule("inverter", f"{name} Mvar in period {period}", backing, high=firm)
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
            self._rule("energy", f"{row['asset']} MWh", used, high=number(row, "energy_mwh"))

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
            self._rule("energy", f"{row['asset']} MWh in period {period}", dict(gains), *room)

    def _fleet(self, row, day):
        """Only devices that are all alike, which are one large device."""
        if row["kind"] == "heat_pump" or any(key.endswith("_spread") for key in row):
            raise NotImplementedError("heat pumps, or devices that differ")
        mw, mwh = (number(row, "count") * number(row, k) / 1e3 for k in ("power_kw", "energy_kwh"))
        row = row | {"asset": row["fleet"]}
        if row["kind"] == "home_battery":
            reserve, charge = number(row, "reserve"), number(row, "charge", 0.5)
            row |= {"kind": "battery", "capacity_mw": mw, "energy_mwh": (1 - reserve) * mwh}
            row |= dict.fromkeys(("initial_mwh", "final_mwh"), (charge - reserve) * mwh)
            self._battery({"efficiency": 0.9} | row, day)
            self.rules[-1] = self.rules[-1]._replace(high=0)
            return
        hours = {key: number(row, key) for key in ("arrival_h", "departure_h")}
        car = SimpleNamespace(power_kw=mw, energy_kwh=mwh, **hours)
        for most, usual in stays(car, len(day), self.scenario.hours):
            shifted = {}
            for k in where(most):
                up, down = self._asset(row, day[k], -usual[k], usual[k], most[k] - usual[k])
                shifted |= {up: -self.scenario.hours, down: self.scenario.hours}
            self._rule("energy", f"{row['fleet']} MWh", shifted, 0, 0)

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
