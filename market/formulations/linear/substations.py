"""A linear grid's responses while the angles between its substations stay as they are."""

import numpy as np

from ...arrays import Indices, Vector
from ...grids.limits import interface_limit
from .outages import NOISE
from .powerflow import PowerFlow
from .responses import Responses


class AtHeldAngles:
    """An activation changes the flow at every substation, and an outage at none. After the grid's
    own quantities come the flows at all substations but the first."""

    def __init__(self, own: Responses, flow: PowerFlow) -> None:
        self._own, self._count, others = own, len(flow.limits), flow.substations[1:]
        self.limits, self.inflows_mw = list(map(interface_limit, others)), flow.inflows_mw
        self._buses = np.array([flow.bus_index[at.dso_bus] for at in others], np.intp)
        paths = (flow.angle_between(at.dso_bus, flow.root)[0] for at in others)
        angles = np.array(list(map(flow.per_injection, paths)))
        self._split = -np.linalg.solve(angles[:, self._buses], angles)
        """Of each of those flows, per MW injected at each bus."""

    def block(self, limits: Indices, buses: Indices) -> Vector:
        is_own, split = limits < self._count, self._split[:, buses]
        block, own = np.empty((limits.size, buses.size)), limits[limits < self._count]
        block[is_own] = self._own.block(own, buses) + self._own.block(own, self._buses) @ split
        block[~is_own] = split[limits[~is_own] - self._count]
        block[np.abs(block) < 100 * NOISE] = 0.0
        return block

    def change(self, buses: Indices, mw: Vector) -> Vector:
        inflows = self._split[:, buses] @ mw
        return np.r_[self._own.change(np.r_[buses, self._buses], np.r_[mw, inflows]), inflows]

    def swing(self, buses: Indices, mw: Vector) -> Vector:
        inflows = np.abs(self._split[:, buses]) @ mw
        return np.r_[self._own.swing(np.r_[buses, self._buses], np.r_[mw, inflows]), inflows]
