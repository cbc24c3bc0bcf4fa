"""What an operator knows of the flow through one of its ports, in one period."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...market.curves.curve import Point
from ...market.ports import Axes
from ...market.system import Interface


@dataclass
class Port:
    """Each figure is positive from the parent to the DSO. A later one outdates an earlier."""

    substations: Sequence[Interface]
    scheduled_mw: float = 0.0
    """Before any market."""
    imbalance_mw: float = 0.0
    """With separate markets, the part of the flow that `scheduled_mw` leaves to balancing."""
    told_mw: float | None = None
    """The flow from which the DSO's offers, or the pieces of its curve, are measured."""
    planned_mw: tuple[float, ...] = ()
    """By substation: what the parent's market has decided."""
    booked_mw: float = 0.0
    """By how much the DSO's offers in the parent's book have lowered the flow."""
    metered_mw: float | None = None
    """With the change in the DSO's losses, which the parent could not know."""
    split_mw: tuple[float, ...] = ()
    """By substation, where there are several: the true flows."""
    fixed_mvar: tuple[float, ...] = ()
    """By substation: the reactive power, but for what moves with the flow."""
    mvar_by_flow: Sequence[Point] = ()
    """What the DSO would draw if its offers were bought in merit order."""
    joint: Axes = ()
    """The `joint_axes` as last known, where the grids are solved together."""
    announced: Axes = ()
    """The same, with the voltages on which the DSO counts."""
    shares: Sequence[float] = ()
    """By substation, of a change in the flow, as the DSO has forecast them."""
    on_equivalent: bool = False
    """Whether the DSO has several substations, and knows their flows from the angles."""

    def take(self, joint: Axes, mvar_per_mw: float) -> None:
        self.joint, count = joint, len(self.substations)
        self.fixed_mvar = tuple(joint[count + k] - mvar_per_mw * joint[k] for k in range(count))

    def expect(self, flow_mw: float, mvar_per_mw: float) -> float:
        """Take the reactive power of this flow, on a parabola through the nearest points that the
        DSO has told. Returns by how much that has changed."""
        if not (near := sorted(self.mvar_by_flow, key=lambda point: abs(point[0] - flow_mw))[:3]):
            return 0.0
        flows_mw, mvar = np.array(near).T
        drawn = np.polyfit(flows_mw - flow_mw, mvar, len(near) - 1)[-1]
        more = float(drawn) - mvar_per_mw * flow_mw - math.fsum(self.fixed_mvar)
        self.fixed_mvar = tuple(mvar + more / len(self.substations) for mvar in self.fixed_mvar)
        return abs(more)

    def forecast(self, flow_mw: float) -> tuple[float, ...]:
        """By substation. Where a split is known, only the change from it is forecast."""
        if (count := len(self.substations)) == 1:
            return (flow_mw,)
        known, shares = self.joint[:count] or [0.0] * count, self.shares or [1 / count] * count
        more_mw = flow_mw - math.fsum(known)
        return tuple(mw + share * more_mw for mw, share in zip(known, shares, strict=True))

    @property
    def expected_mw(self) -> tuple[float, ...]:
        """`planned_mw`, but that a parent forecasts no split that is the DSO's own affair."""
        is_apart = self.on_equivalent and len({at.parent_bus for at in self.substations}) == 1
        if not (is_apart and self.split_mw):
            return self.planned_mw
        return math.fsum(self.planned_mw) - math.fsum(self.split_mw[1:]), *self.split_mw[1:]

    @property
    def bus(self) -> str:
        """The parent's, at the first substation."""
        return self.substations[0].parent_bus

    @property
    def known_mw(self) -> tuple[float, ...]:
        """By substation. With no forecast, one number counts at the first."""
        metered, told = (() if mw is None else (mw,) for mw in (self.metered_mw, self.told_mw))
        known, count = self.split_mw or metered or self.planned_mw or told, len(self.substations)
        if len(known) < count and (self.joint or (known and self.shares)):
            return self.forecast(known[0]) if known else self.joint[:count]
        return known

    @property
    def drawn_mw(self) -> tuple[float, ...]:
        """The load on the parent's grid, beside the activations in its book."""
        return tuple(mw + self.booked_mw * (not k) for k, mw in enumerate(self.known_mw))
