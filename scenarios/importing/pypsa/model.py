"""What the readers of PyPSA's components share: the tables, and the network that they fill."""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np

from ....market.errors import did_you_mean
from ...tables.cells import quoted
from ..costs import Cost
from ..network import Device, Kind, Network, Offer, Series
from ..origin import Counterpart
from .attributes import DEFAULTS
from .tables import Component, Saved

_COSTS = ("marginal_cost", "marginal_cost_quadratic", "marginal_cost_storage", "spill_cost")
_COSTS += ("stand_by_cost", "start_up_cost", "shut_down_cost")
_PRICED = ("generators", "links", "processes", "storage_units", "stores")
# The release from which `optimize()` holds each to a series of p_set, and to a static one.
_PINNED_FROM = {"storage_units": (1, 1), "stores": (1, 2)}
_STATIC_PINNED_FROM = (1, 2, 3)
# For a solver's rounding.
_TOLERANCE = 1e-5


class Model:
    def __init__(self, saved: Saved, whole: bool) -> None:
        """Unless it is read `whole`, only the first snapshot counts, and no range or cost."""
        self.saved, self.whole = saved, whole
        self.size = (len(saved.tables["snapshots"].names) or 1) if whole else 1
        self.network = Network(saved.label)
        self.buses = {bus.name: bus for bus in saved.tables["buses"].rows(self.size)}
        self._active: dict[str, list[Component]] = {}
        self._weights: dict[str, Series] = {}
        self._names: set[str] = set()
        self._warnings: defaultdict[tuple[str, bool], list[str]] = defaultdict(list)

    def active(self, component: str) -> list[Component]:
        if component not in self._active:
            rows = self.saved.tables[component].rows(self.size)
            switchable = "active" in DEFAULTS[component]
            self._active[component] = [row for row in rows if not switchable or row.flag("active")]
        return self._active[component]

    def bus(self, row: Component, attribute: str = "bus") -> str:
        if (name := row.text(attribute)) in self.buses:
            return name
        if not name:
            raise row.error(f"{attribute} is missing")
        file, hint = self.saved.tables["buses"].file, did_you_mean(name, self.buses)
        raise row.error(f"{attribute} {quoted(name)} is not in {file}{hint}")

    def in_grid(self, component: str) -> list[Component]:
        """Those that are active at an electric bus."""
        return [row for row in self.active(component) if self.bus(row) in self.network.nodes]

    @cached_property
    def has_costs(self) -> bool:
        """Without any, PyPSA can only run a power flow."""
        return self.saved.is_optimised or any(
            row.series(cost).any()
            for component in _PRICED
            for row in self.active(component)
            for cost in _COSTS
            if cost in DEFAULTS[component]
        )

    @property
    def is_market(self) -> bool:
        """Whether the scenario follows `optimize()`, and not the power flow."""
        return self.whole and self.has_costs

    def weights(self, kind: str) -> Series:
        """Each snapshot's hours in the `objective`, for `stores`, or in `generators`' sums."""
        if kind not in self._weights:
            table = self.saved.tables["snapshots"]
            # Before 0.18 one column stood for all.
            is_old = "weightings" in table.columns and kind not in table.columns
            column = "weightings" if is_old else kind
            rows = [Component(table, i, 1) for i in range(len(table.names))]
            for row in rows:
                if (hours := row.number(column)) < 0 or not (hours or kind == "generators"):
                    raise row.error(f"the weighting {column} is {hours:g}, not above 0")
            self._weights[kind] = np.array([row.number(column) for row in rows] or [1.0])
        return self._weights[kind]

    def capacity(self, row: Component, nominal: str) -> float:
        if row.flag(f"{nominal}_extendable"):
            if self.saved.is_optimised:
                self._need_double_precision(row, f"{nominal}_opt")
                self.leave_out(
                    "extendable capacities are fixed at their optimum, without their capital cost",
                    row,
                )
                return max(row.number(f"{nominal}_opt"), 0.0)
            if self.whole:
                raise row.error(
                    f"{nominal}_extendable leaves its size open, and a market builds nothing; "
                    f"save the network after optimize(), or set {nominal}_extendable to False"
                )
            self.leave_out("extendable branches have today's s_nom, as no optimum is saved", row)
        if (value := row.number(nominal, infinite=True)) < 0:
            raise row.error(f"{nominal} is {value:g}, and cannot be negative")
        return value

    def power_range(self, row: Component) -> tuple[Series, Series]:
        capacity = self.capacity(row, "p_nom")
        shares = row.series("p_min_pu"), row.series("p_max_pu")
        for i in np.flatnonzero(shares[0] > shares[1]) if capacity else ():
            if row.table.component == "storage_units" or not row.flag("committable"):
                cause = f"p_min_pu {shares[0][i]:g} is above p_max_pu {shares[1][i]:g}"
                raise row.error(cause + f" in snapshot {i}" * (self.size > 1))
        low, high = (np.where(share == 0, 0.0, capacity) * share for share in shares)
        return low, high

    def pinned(self, row: Component) -> Series:
        """Its p_set where the `optimize()` that wrote the file holds it to that, else NaN."""
        if not self.is_market:
            return self._given(row)
        values, release = row.series("p_set"), _PINNED_FROM.get(row.table.component, (0,))
        if self.saved.is_before(*(release if row.has_series("p_set") else _STATIC_PINNED_FROM)):
            if np.nan_to_num(values).any():
                self.note(
                    "p_set does not bind, as in optimize() of the PyPSA that wrote the file", row
                )
            return np.full(self.size, math.nan)
        return values

    def _given(self, row: Component) -> Series:
        """Before PyPSA 1.0, a p_set that nobody gave is 0 and not NaN."""
        given = row.series("p_set")
        return given * math.nan if self.saved.is_before(1) and not given.any() else given

    def schedule(self, row: Component, result: str = "p") -> Series:
        """Its p_set, or else the saved optimum, or else 0 as in a power flow."""
        unset = np.isnan(given := self._given(row))
        if not self.saved.is_optimised:
            return np.nan_to_num(given)
        if (optimum := row.series(result))[unset].any():
            self.note("the schedule is the saved optimum, where there is no p_set", row)
        return np.where(unset, optimum, given)

    def optimum(
        self,
        row: Component,
        result: str,
        obstacle: str,
        remedy: str,
        held: str = "these are held at",
    ) -> Series:
        """For what no bid can express. Held at PyPSA's optimum, it keeps that within reach."""
        if not self.saved.is_optimised:
            raise row.error(
                f"a scenario cannot express {obstacle}; {remedy}, or save the network after "
                "optimize(), and it is held at that result"
            )
        self._need_double_precision(row, result)
        if self.flaw:
            raise row.error(
                f"a scenario cannot express {obstacle}, and the saved results are no optimum to "
                f"hold it at, as {self.flaw}; save the network straight after optimize()"
            )
        self.leave_out(f"a scenario cannot express {obstacle}, so {held} the saved optimum", row)
        return row.series(result)

    def _need_double_precision(self, row: Component, result: str) -> None:
        if self.whole and self.saved.single_precision:
            raise row.error(
                f"its saved {result} is needed, but rounded to float32 an optimum can miss its "
                "limits, and the market would seem infeasible; optimise again, and save the "
                "network without float32"
            )

    @cached_property
    def flaw(self) -> str:
        """A later power flow overwrites the optimum, and an edit can outdate it."""
        supplied = np.zeros(self.size, bool)
        for row in self.active("generators"):
            (low, high), p = self.power_range(row), row.series("p")
            if row.flag("committable"):
                low, high = np.minimum(low, 0), np.maximum(high, 0)
            if is_outside(p, low, high):
                return f"the p of generator {quoted(row.name)} is outside its range"
            supplied |= p != 0
        for row in (*self.active("storage_units"), *self.active("stores")):
            supplied |= row.series("p") != 0
        load = sum((row.series("p_set") for row in self.active("loads")), np.zeros(self.size))
        unserved = np.flatnonzero(~supplied & (np.abs(load) > _TOLERANCE))
        return f"nothing supplies the load of snapshot {unserved[0]}" if len(unserved) else ""

    def device(
        self,
        row: Component,
        bus: str,
        kind: Kind,
        mw: Series,
        mvar: Series | None = None,
        end: str = "",
        links: tuple[str, ...] = (),
    ) -> Device:
        """Named as in the file, unless another has that name. `end` and `links` are its
        counterpart's."""
        name = row.name
        while name in self._names:
            name += f" ({row.table.component})"
        self._names.add(name)
        fixed = (float(mw[0]), 0.0) if kind == "shunt" else None
        own = Counterpart(row.table.component, row.name, bus, end, fixed, links)
        device = Device(name, bus, kind, 0.0, counterpart=own)
        self.set_output(device, mw)
        if mvar is not None:
            device.mvar, device.reactive_profile = self.profile(mvar, "q")
        return device

    def set_output(self, device: Device, mw: Series) -> None:
        device.mw, device.profile = self.profile(mw, "p")

    def profile(self, values: Series, letter: str) -> tuple[float, str]:
        """The peak, and a column of factors. PyPSA's own names may differ too little for that."""
        peak = float(values[np.abs(values).argmax()]) + 0.0
        if not np.ptp(values):
            return peak, ""
        name = f"{letter}{len(self.network.profiles) + 1}"
        self.network.profiles[name] = values / peak
        return peak, name

    def note(self, text: str, row: Component) -> None:
        self._warnings[text, False].append(row.name)

    def leave_out(self, text: str, row: Component) -> None:
        self._warnings[text, True].append(row.name)

    def finish(self) -> Network:
        for (text, stored), names in self._warnings.items():
            warn = self.network.leave_out if stored else self.network.note
            warn(text, list(dict.fromkeys(names)))
        return self.network


def is_outside(p: Series, low: Series, high: Series) -> bool:
    slack = _TOLERANCE * np.maximum(np.abs(p), 1)
    return bool(((p < low - slack) | (p > high + slack)).any())


def offer_of(
    low_mw: Series, high_mw: Series, costs: Series | None, least_mw: Series | None = None
) -> Offer:
    """`costs` has a polynomial's coefficients for each snapshot."""
    least_mw = np.zeros(len(low_mw)) if least_mw is None else least_mw
    rows = np.column_stack([low_mw, high_mw, least_mw, *([] if costs is None else [costs])]) + 0.0
    offers = tuple(
        Offer(low, high, Cost(tuple(cost)) if cost else None, least)
        for low, high, least, *cost in (rows if (rows != rows[0]).any() else rows[:1]).tolist()
    )
    return Offer(
        float(low_mw.min()), float(high_mw.max()), offers[0].cost, float(least_mw.max()), offers
    )


def fixed_offer(mw: Series, cost: Series) -> Offer:
    """Nothing to bid, but the cost of an hour counts in the schedule's."""
    return offer_of(mw, mw, cost[:, None])
