"""How activations at many buses move a grid's limited quantities, per MW of up."""

from typing import Any

import numpy as np

from ...arrays import Indices, Vector
from .paths import factorised
from .powerflow import PowerFlow

# Entries of the whole table: up to the first it is the quickest way, and up to the second it fits.
_SMALL, _FITS = 300_000, 10_000_000
# Relative to its parts, a sum smaller than this is the rounding of an exact zero.
_NOISE = 1e-11


class Responses:
    """By a power flow for each bus or limit, which suits any grid. A `table` keeps each bus's."""

    def __init__(self, flow: PowerFlow, table: bool) -> None:
        self._flow, self._names = flow, list(flow.bus_index)
        self._table = np.empty((len(self._names) * table, len(flow.limits)))
        self._missing = np.ones(len(self._names), bool)

    def block(self, limits: Indices, buses: Indices) -> Vector:
        """Limits by buses."""
        if self._table.size:
            return self._filled(buses)[buses, limits[:, None]]
        flow, last = self._flow, len(self._flow.limits) - 1
        block = np.full((limits.size, buses.size), -1.0)
        if buses.size < limits.size:
            for j, bus in enumerate(buses.tolist()):
                block[:, j] = flow.response(self._names[bus])[limits]
            return block
        for i in np.flatnonzero(limits != last):
            per_mw, per_mvar = flow.sensitivity(int(limits[i]))
            block[i] = (per_mw + flow.grid.mvar_per_mw * per_mvar)[buses]
        return block

    def change(self, buses: Indices, mw: Vector) -> Vector:
        """Of each quantity, with these injections."""
        if self._table.size:
            return mw @ self._filled(buses)[buses]
        active = np.bincount(buses, mw, len(self._names)).astype(float)
        return self._flow.change(active, self._flow.grid.mvar_per_mw * active)

    def swing(self, buses: Indices, mw: Vector) -> Vector:
        """No quantity changes by more while each injection changes by at most so much."""
        if self._table.size:
            return mw @ np.abs(self._filled(buses)[buses])
        swing, by_bus = np.zeros(len(self._flow.limits)), np.bincount(buses, mw, 1)
        for bus in np.flatnonzero(by_bus).tolist():
            swing += by_bus[bus] * np.abs(self._flow.response(self._names[bus]))
        return swing

    def _filled(self, buses: Indices) -> Vector:
        for bus in set(buses[self._missing[buses]].tolist()):
            self._table[bus], self._missing[bus] = self._flow.response(self._names[bus]), False
        return self._table


class _Product(Responses):
    def __init__(self, by_flows: Any, by_buses: Any) -> None:
        self._by_flows, self._by_buses = by_flows, by_buses
        self._sizes = abs(by_flows), abs(by_buses)
        self._noise = _NOISE * self._sizes[0].max(axis=1).toarray().ravel()

    def block(self, limits: Indices, buses: Indices) -> Vector:
        by_flows = self._by_flows[limits]
        if buses.size < limits.size or 4 * buses.size < self._by_buses.shape[1]:
            flows = self._by_buses[:, buses].tocsr()
            used = np.flatnonzero(np.diff(flows.indptr))
            block = by_flows[:, used] @ flows[used].toarray()
        else:
            block = (self._by_buses.T @ by_flows.T.tocsr()).toarray()[buses].T
        block[np.abs(block) < self._noise[limits, None]] = 0.0
        return block

    def change(self, buses: Indices, mw: Vector) -> Vector:
        return self._by_flows @ (self._by_buses @ np.bincount(buses, mw, self._by_buses.shape[1]))

    def swing(self, buses: Indices, mw: Vector) -> Vector:
        by_flows, by_buses = self._sizes
        return by_flows @ (by_buses @ np.bincount(buses, mw, by_buses.shape[1]))


def responses(flow: PowerFlow) -> Responses:
    """Kept for as long as the grid's wiring is, as no injection changes them."""
    kept, key = flow.derived, ("responses", flow.grid.power_factor)
    if key not in kept:
        entries = len(flow.limits) * len(flow.bus_index)
        if entries > _SMALL and (factors := factorised(flow)):
            kept[key] = _Product(*factors)
        else:
            kept[key] = Responses(flow, table=entries <= _FITS)
    return kept[key]
