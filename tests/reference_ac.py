"""An AC power flow and an AC optimum that share no code with the product.

The flow iterates on a dense admittance matrix. The optimum is SciPy's SLSQP over the bids' volumes.
"""

import math

import numpy as np
import reference
from scipy.optimize import minimize


class Feeder:
    def __init__(self, grid, interface):
        self.grid, self.interface = grid, interface
        buses, lines = grid["buses"], grid["lines"]
        self.at = {bus["bus"]: i for i, bus in enumerate(buses)}
        self.base = grid.get("base_mva", 100)
        self.start, self.end = (
            np.array([self.at[line[key]] for line in lines]) for key in ("from_bus", "to_bus")
        )
        series = 1 / (column(lines, "r_pu") + 1j * column(lines, "x_pu"))
        own = series + (column(lines, "g_pu") + 1j * column(lines, "b_pu")) / 2
        tap = column(lines, "ratio", 1) * np.exp(1j * np.radians(column(lines, "shift_deg")))
        first, second = np.eye(len(buses))[self.start], np.eye(len(buses))[self.end]
        self.y_from = (
            first * (own / abs(tap) ** 2)[:, None] - second * (series / tap.conj())[:, None]
        )
        self.y_to = second * own[:, None] - first * (series / tap)[:, None]
        shunts = (column(buses, "no_load_mw") - 1j * column(buses, "shunt_mvar")) / self.base
        self.y = first.T @ self.y_from + second.T @ self.y_to + np.diag(shunts)
        self.root = self.at[interface["dso_bus"]]
        self.rest = np.delete(np.arange(len(buses)), self.root)
        self.z = np.linalg.inv(self.y[np.ix_(self.rest, self.rest)])
        self.scheduled = column(buses, "generation_mw") - column(buses, "load_mw")
        self.scheduled = self.scheduled - 1j * column(buses, "load_mvar")

    def state(self, injections):
        mva = self.scheduled.copy()
        for bus, mw in injections.items():
            mva[self.at[bus]] += mw * complex(
                1, math.tan(math.acos(self.grid.get("power_factor", 1)))
            )
        v = np.full(len(mva), self.interface.get("v_pu", 1.0), complex)
        v[self.rest] = idle = -self.z @ self.y[self.rest, self.root] * v[self.root]
        for _ in range(300):
            new = idle + self.z @ (mva[self.rest] / self.base / v[self.rest]).conj()
            change, v[self.rest] = abs(new - v[self.rest]).max(), new
            if change < 1e-14:
                break
        currents = self.base * np.array([self.y_from @ v, self.y_to @ v])
        drawn = self.base * v[self.root] * (self.y[self.root] @ v).conj() - mva[self.root]
        return {
            "v": abs(v),
            "mva": v[[self.start, self.end]] * currents.conj(),
            "current": abs(currents),
            "angle": np.angle(v[self.start] / v[self.end], deg=True),
            "drawn": drawn.real,
        }

    def margins(self, injections):
        """How far each limit is from breaking, in the verdict's tolerances; and the power drawn."""
        now, buses, lines = self.state(injections), self.grid["buses"], self.grid["lines"]
        found = [
            (now["v"] - column(buses, "v_min_pu", 0.9)) / 1e-4,
            (column(buses, "v_max_pu", 1.1) - now["v"]) / 1e-4,
        ]
        for key, values, side in (
            *(("limit_mw", now["mva"].real, side) for side in (1, -1)),
            *(("limit_mvar", now["mva"].imag, side) for side in (1, -1)),
            ("limit_mva", now["current"], 1),
        ):
            found.append((1 - side * values / column(lines, key, np.nan)).ravel() / 1e-3)
        for bound, value, side in (
            (column(lines, "max_angle_deg", np.nan), now["angle"], 1),
            (column(lines, "min_angle_deg", np.nan), now["angle"], -1),
            (np.array([self.interface["max_mw"]]), now["drawn"], 1),
            (np.array([self.interface["min_mw"]]), now["drawn"], -1),
        ):
            found.append(side * (bound - value) / np.maximum(1e-3 * abs(bound), 1e-6))
        found = np.concatenate(found)
        return found[~np.isnan(found)], now["drawn"]


def column(rows, key, default=0.0):
    return np.array([default if row.get(key) is None else row[key] for row in rows], float)


class Judge:
    """Of a system whose DSOs are all `ac`."""

    def __init__(self, spec):
        self.spec = spec
        self.feeders = {at["dso"]: Feeder(spec.grids[at["dso"]], at) for at in spec.interfaces}
        self.signs = np.array([1 if bid["direction"] == "up" else -1 for bid in spec.bids])

    def margins(self, volumes):
        """The feeders' margins, the TSO's in MW, and the power that the system lacks."""
        injections = {name: {} for name in self.spec.grids}
        for bid, mw in zip(self.spec.bids, self.signs * volumes, strict=True):
            at = injections[bid["operator"]]
            at[bid["bus"]] = at.get(bid["bus"], 0.0) + mw
        found = []
        for name, feeder in self.feeders.items():
            own, drawn = feeder.margins(injections[name])
            found.append(own)
            bus = feeder.interface["tso_bus"]
            injections["tso"][bus] = injections["tso"].get(bus, 0.0) - drawn
        grid = self.spec.grids["tso"]
        now = reference.state(grid, grid["buses"][0]["bus"], injections["tso"])
        return np.concatenate(found), np.array(reference.line_margins(grid, now)), now["drawn"]

    def volumes(self, played):
        place = {bid["bid"]: i for i, bid in enumerate(self.spec.bids)}
        volumes = np.zeros(len(place))
        for _, award in played.awards():
            volumes[place[award.bid]] += award.mw
        return volumes

    def is_safe(self, played):
        feeders, tso, lack_mw = self.margins(self.volumes(played))
        return bool(feeders.min() >= -1 and tso.min(initial=0) > -1e-5 and abs(lack_mw) < 1e-5)

    def least_cost(self, *starts):
        """The best local optimum from no activation and from these, or None if none is safe."""
        prices = self.signs * [bid["price"] for bid in self.spec.bids]
        seen = {}

        def at(volumes):
            if (key := volumes.tobytes()) not in seen:
                feeders, tso, lack_mw = self.margins(volumes)
                seen[key] = np.concatenate([feeders / 1e3, tso]), lack_mw
            return seen[key]

        costs = []
        for start in (np.zeros(len(prices)), *starts):
            found = minimize(
                lambda volumes: prices @ volumes / 100,
                start,
                jac=lambda _: prices / 100,
                method="SLSQP",
                bounds=[(0, bid["volume_mw"]) for bid in self.spec.bids],
                constraints=[
                    {"type": "ineq", "fun": lambda volumes: at(volumes)[0]},
                    {"type": "eq", "fun": lambda volumes: at(volumes)[1]},
                ],
                options={"maxiter": 100, "ftol": 1e-9},
            )
            margins, lack_mw = at(found.x)
            if margins.min() > -1e-6 and abs(lack_mw) < 1e-6:
                costs.append(100 * found.fun)
        return min(costs, default=None)
