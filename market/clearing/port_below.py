"""A parent's end of the port to one DSO, in a program, with whatever that DSO has told."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

from ..bids.bid import NEGLIGIBLE_MW, Offer, sign
from ..bids.links import EnergyLink
from ..curves.curve import Curve, Point, convex_curve
from ..formulations.bid_variables import BidVariables
from ..formulations.joint_network import JointNetwork
from ..formulations.limit_rows import LimitRow
from ..formulations.network import Network
from ..grids.terminals import terminals_above, terminals_below
from ..ports import ROUNDING_MW, Axes, Axis, axes_of, axis_bounds, joint_axes
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..system import Interface

# To miss an announced voltage by 1 % costs as much as the port's whole flow, or at least this.
_LEAST_HELD_MW = 10.0


@dataclass(frozen=True)
class Choice:
    """An interval of interface flows, on which the parent pays `cost + slope × flow`."""

    low_mw: float
    high_mw: float
    cost: float
    slope: float = 0.0


class PortBelow:
    """At first its flow is free within the interface's limits."""

    def __init__(
        self, program: Program, parent: Network, substations: Sequence[Interface], flows: list[int]
    ) -> None:
        self._program, self.parent, self.substations = program, parent, substations
        self.dso, self.flows, self.flow = substations[0].dso, flows, flows[0]
        if flows[1:]:
            self.flow = program.variable()
            program.equation([(self.flow, -1.0), *((flow, 1.0) for flow in flows)], 0.0)
        self.split: list[int] = []
        """The axes after the flow, once `axes` has made them."""
        self.joint: list[int] = []
        """The `joint_axes`, where the grids are solved together."""
        self.is_pooled = False
        """Whether the DSO clears at announced angles, so that its flow is its only axis."""
        self._known: Axes | None = None
        self._announced: list[int] = []
        self.base_cost = 0.0
        """That of a curve's first point, which the objective leaves out."""
        self.choices: list[int] = []
        self.offers: BidVariables | None = None
        self.balance: int | None = None
        """The row in which forwarded offers move the flow."""
        self.rows: list[int] | None = None
        self.network: Network | None = None
        """The DSO's own, if it has disclosed its grid."""

    @cached_property
    def axes(self) -> list[int]:
        if self.is_pooled:
            self.forecast([1 / len(self.flows)] * len(self.flows))
            return [self.flow]
        self.split = list(map(self._variable, axes_of(self.substations)[1:]))
        return [self.flow, *self.split]

    def _variable(self, axis: Axis) -> int:
        if axis.kind == "split":
            return self.flows[axis.place]
        angle, first = self._program.variable(), self.substations[0]
        pair = self.substations[axis.place].parent_bus, first.parent_bus
        terms = [*self.parent.angle_between(*pair), (angle, -1.0)]
        self.parent.note_angle(*pair, self._program.equation(terms, 0.0))
        return angle

    def join(self, known: Axes | None, announced: Axes | None) -> None:
        """Until the port is `released`, its reactive power stays as it is known.

        The parent keeps to the voltages that it has announced, unless that is very dear.
        """
        program, self._known = self._program, known
        for i, axis in enumerate(joint_axes(self.substations)):
            fixed = (known[i],) * 2 if known and axis.kind == "mvar" else ()
            variable = self.flows[axis.place] if axis.kind == "split" else program.variable(*fixed)
            self.joint.append(variable)
            if announced and axis.kind == "voltage":
                price = max(program.prices) * max(abs(announced[axis.place]), _LEAST_HELD_MW)
                misses = [(program.variable(0.0, math.inf, price), way) for way in (1.0, -1.0)]
                self._announced.append(program.equation([(variable, 1.0), *misses], announced[i]))
        self.parent.join(terminals_below(self.substations), self.joint)
        if known:
            self.parent.expect(self.joint, lambda: known, steady=False)

    def voltage_rise(self) -> int:
        """A variable by which the voltages may lie above the announced ones at no cost."""
        rise = self._program.variable()
        for row in self._announced:
            self._program.set_term(row, rise, -1.0)
        return rise

    def release(self, start: Callable[[], Axes], decides: bool = True) -> None:
        """For rows that say how the DSO's side of the `joint` axes behaves. Unless the parent
        `decides` for the DSO too, it must take any flow, and keeps to its voltages."""
        for row in self._announced if decides else ():
            self._program.set_row_bounds(row, -math.inf, math.inf)
        for axis, variable in zip(joint_axes(self.substations), self.joint, strict=True):
            bounds = axis_bounds(axis, self.substations) if decides else (-math.inf, math.inf)
            self._program.set_bounds(variable, *bounds)
        self.parent.expect(self.joint, start, steady=True)

    def add_reach(self, low_mw: float, high_mw: float) -> None:
        """The flows that are safe for the DSO, with nothing said of their cost."""
        self._program.row([(self.flow, 1.0)], low_mw, high_mw)
        self.rank()

    def add_curve(self, curve: Curve) -> None:
        """A convex cost of the flow. Its pieces fill in order without binaries."""
        pieces = [self._program.variable(0.0, b - a, slope) for a, b, slope in curve.segments()]
        self._program.equation([(self.flow, 1.0), *((v, -1.0) for v in pieces)], curve.reach[0])
        self.base_cost += curve.points[0][1]
        self.rank()

    def add_curves(self, curves: Collection[Curve]) -> list[int]:
        """Convex costs, of which one must be picked. Returns a binary for each."""
        program, picks, terms = self._program, [], [(self.flow, -1.0)]
        for curve in curves:
            picks.append(pick := program.binary(curve.points[0][1]))
            terms.append((pick, curve.reach[0]))
            for start, end, slope in curve.segments():
                terms.append((piece := program.variable(0.0, end - start, slope), 1.0))
                program.row([(piece, 1.0), (pick, start - end)], -math.inf, 0.0)
        program.equation([(pick, 1.0) for pick in picks], 1.0)
        program.equation(terms, 0.0)
        program.bid_rules.update(["minimums", "groups"])
        self.rank()
        return picks

    def add_steps(self, points: Sequence[Point]) -> None:
        """Flows with their costs, of which one must be picked: Ananduta (10).

        A convex ladder with even steps needs one integer in place of a binary for each flow.
        """
        program, flows_mw = self._program, [flow_mw for flow_mw, _ in points]
        steps_mw = [b - a for a, b in pairwise(flows_mw)][:-1]
        is_even = steps_mw and max(steps_mw) - min(steps_mw) <= NEGLIGIBLE_MW
        if not (curve := convex_curve(points) if is_even else None):
            self.add_choices([Choice(flow_mw, flow_mw, cost) for flow_mw, cost in points])
            return
        self.add_curve(curve)
        count, to_the_end = program.integer(steps := len(steps_mw)), program.binary()
        step_mw, last_mw = (flows_mw[-2] - flows_mw[0]) / steps, flows_mw[-1] - flows_mw[-2]
        program.equation([(self.flow, 1.0), (count, -step_mw), (to_the_end, -last_mw)], flows_mw[0])
        program.row([(count, 1.0), (to_the_end, -steps)], 0.0, math.inf)

    def add_choices(self, choices: Sequence[Choice]) -> None:
        # Flows are measured from the first choice, which keeps the coefficients small.
        program, origin_mw, terms = self._program, choices[0].low_mw, [(self.flow, 1.0)]
        for place, choice in enumerate(choices, start=1):
            self.choices.append(pick := program.binary(choice.cost + choice.slope * choice.low_mw))
            program.ranks[pick] = (True, math.inf, self.dso, place)
            terms.append((pick, origin_mw - choice.low_mw))
            if width_mw := choice.high_mw - choice.low_mw:
                beyond = program.variable(0.0, width_mw, choice.slope)
                program.row([(beyond, 1.0), (pick, -width_mw)], -math.inf, 0.0)
                terms.append((beyond, -1.0))
        program.equation([(pick, 1.0) for pick in self.choices], 1.0)
        program.equation(terms, origin_mw)
        self.rank()

    def add_points(
        self, shares: Sequence[tuple[float, Sequence[Sequence[float]]]]
    ) -> list[tuple[int, float, float]]:
        """Hold the axes to a mix in which each set of points, of the axes and then a cost, has its
        share. Returns each axis's row, and the bounds to which rounding may loosen it."""
        program, axes, weights, rows = self._program, self.axes, list[int](), []
        for share, own in shares:
            weights += (added := [program.variable(0.0, 1.0, point[-1]) for point in own])
            program.equation([(weight, 1.0) for weight in added], share)
        first, *_ = points = [point for _, own in shares for point in own]
        # A small error in an angle is a large one in a flow.
        give = 1e-9 if axes[1:] else ROUNDING_MW
        for i, axis in enumerate(axes):
            moves = ((weight, first[i] - p[i]) for weight, p in zip(weights, points, strict=True))
            terms = [(axis, 1.0), *(move for move in moves if abs(move[1]) > 1e-11)]
            rows.append((program.equation(terms, first[i]), first[i] - give, first[i] + give))
        return rows

    def add_offers(
        self,
        flow_mw: float,
        offers: Sequence[Offer],
        shares: Sequence[float],
        links: Sequence[EnergyLink],
    ) -> None:
        """Forwarded bids with no grid behind them: only the balance of Ananduta (3d).

        `shares` forecasts the split between several substations, unless rows do: Lind (3.7e).
        """
        program = self._program
        self.offers = bids = BidVariables(program, {o.id: o for o in offers}, links, self.dso)
        terms = [
            (bids.variables[offer.id], sign(offer.direction))
            for offer in offers
            if offer.unit == "mw"
        ]
        self.balance = program.equation([*terms, (self.flow, 1.0)], flow_mw)
        if shares:
            self.forecast(shares)

    def forecast(self, shares: Sequence[float]) -> None:
        # Where the true split is known, only the change is forecast.
        known_mw = (self._known or [0.0] * len(shares))[: len(self.flows)]
        for flow, share, mw in zip(self.flows[1:], shares[1:], known_mw[1:], strict=True):
            rest_mw = mw - share * math.fsum(known_mw)
            self._program.equation([(flow, 1.0), (self.flow, -share)], rest_mw)

    def add_rows(self, rows: Sequence[LimitRow], angles: Sequence[LimitRow]) -> None:
        """The limits on the offers, and the angle of each further substation in the DSO's grid."""
        assert self.offers
        program, variables, first = self._program, self.offers.variables, self.substations[0]
        self.offers.keep_apart(key for row in (*rows, *angles) for key in row.uses)

        def terms(row: LimitRow) -> list[tuple[int, float]]:
            splits = zip(self.flows[1:], row.splits, strict=False)
            return [*((variables[key], use) for key, use in row.uses.items()), *splits]

        self.rows = [program.row(terms(row), -math.inf, row.room) for row in rows]
        for row, other in zip(angles, self.substations[1:], strict=bool(angles)):
            outside = self.parent.angle_between(first.parent_bus, other.parent_bus)
            self.rows.append(program.equation([*terms(row), *outside], row.room))
            self.parent.note_angle(other.parent_bus, first.parent_bus, self.rows[-1], -1.0)

    def add_network(self, network: Network) -> None:
        self.network, self.offers, first = network, network.bids, self.substations[0]
        if isinstance(network, JointNetwork):
            state = network.state
            terminals = terminals_above(
                self.substations, state.sources, state.grid.physics.voltages
            )
            network.join(terminals, self.joint)
            return self.release(cache(lambda: network.reading(terminals)))
        for at, flow in zip(self.substations, self.flows, strict=True):
            network.inject(at.dso_bus, flow, 1.0)
        for other in self.substations[1:]:
            outside = self.parent.angle_between(other.parent_bus, first.parent_bus)
            inside = network.angle_between(first.dso_bus, other.dso_bus)
            row = self._program.equation([*outside, *inside], 0.0)
            self.parent.note_angle(other.parent_bus, first.parent_bus, row)

    def hold_at_meter(self, flow_mw: float, cleared: Solution, last_resort: float) -> int:
        """For a second clearing, at the flow that the offers have really caused.

        Returns a variable for the part of the change that no bid covers, priced at `last_resort`.
        """
        assert self.balance is not None
        program, change_mw = self._program, flow_mw - cleared.values[self.flow]
        program.set_row_bounds(self.balance, -math.inf, math.inf)
        program.set_bounds(self.flow, -math.inf, math.inf)
        cost = math.copysign(last_resort, change_mw)
        uncovered = program.variable(min(change_mw, 0.0), max(change_mw, 0.0), cost)
        program.equation([(self.flow, 1.0), (uncovered, 1.0)], flow_mw)
        return uncovered

    def rank(self) -> None:
        """Where the parent sees no bids, ties go to the lower flow."""
        self._program.ranks[self.flow] = (False, -math.inf, self.dso, 0)
