"""A lossy grid by itself in a program, with the voltages at its substations given."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from ...arrays import Vector
from ...bids.bid import DIRECTIONS, Bid, sign
from ...grids.terminals import GridValue
from ...solvers.program import Program
from ...solvers.successive import Fit
from ..network import Period
from ..state import State
from ..tangents import TangentNetwork
from .flow import FINEST_MW, NEAR

# A close fit may be off by so many precisions on a limit, and by this share of the largest
# activation on the interface flow.
_CLOSE = 20.0
_CLOSE_SHARE = 1e-4
# Both sides of an interface must agree on its flow within 1e-6 MW.
_COARSEST_MW = 2e-7


def mix_at(by_flow: Mapping[float, Vector], flow_mw: float) -> tuple[Vector, float, float]:
    """A mix of the two dispatches whose flows lie to either side, and those flows."""
    flows = sorted(by_flow)
    after = bisect_right(flows, flow_mw)
    low, high = flows[max(after - 1, 0)], flows[min(after, len(flows) - 1)]
    share = (flow_mw - low) / (high - low) if high > low else 0.0
    return (1 - share) * by_flow[low] + share * by_flow[high], low, high


class LossyNetwork(TangentNetwork):
    is_off = False
    """Whether the last result is safe, but has another flow than the program says."""

    def __init__(self, program: Program, period: Period, state: State, owner: str) -> None:
        loads_mw = (abs(bus.load_mw - bus.generation_mw) for bus in period.grid.buses)
        self._ranges: defaultdict[GridValue, float] = defaultdict(float)
        for bid in period.bids.values():
            self._ranges[GridValue(bid.unit, bid.bus)] += bid.volume_mw
        volumes_mw = (mw for own, mw in self._ranges.items() if own.kind == "mw")
        self._size_mw = max(volumes_mw, default=0.0) or max(*loads_mw, 1e-3)
        self.precision_mw = min(max(1e-6 * self._size_mw, FINEST_MW), _COARSEST_MW)
        """Of the interface flow."""
        self.overshoot_mw = 2 * self.precision_mw
        self._radius = math.inf
        super().__init__(program, period, state, owner)
        program.linearisations.append(self)
        program.expect_stalls()

    def dispatch_of(self, amounts: Iterable[float]) -> Vector:
        """From the activation of each bid."""
        dispatch = np.zeros(len(inputs := self.state.inputs))
        for bid, amount in zip(self.bids.bids.values(), amounts, strict=True):
            dispatch[inputs[GridValue(bid.unit, cast(Bid, bid).bus)]] += (
                sign(bid.direction) * amount
            )
        return dispatch

    def start_at(self, dispatch: Vector) -> None:
        if self.state.move(dispatch):
            self._settle_here()

    def start_near(self, dispatches: Mapping[float, Vector], flow_mw: float) -> None:
        if dispatches:
            self.start_at(mix_at(dispatches, flow_mw)[0])

    def limit_weights(self) -> dict[int, float]:
        own = (self._slacks[row] for row in self._limit_rows.values())
        return dict.fromkeys(own, 1.0) | super().limit_weights()

    def slacks(self) -> dict[int, float]:
        return dict.fromkeys(self._slacks.values(), 1.0)

    def begin(self) -> None:
        if self.state.at is not None:
            return
        bids = self.bids.bids.values()
        corners = [
            self.dispatch_of(b.volume_mw * (b.direction == way) for b in bids) for way in DIRECTIONS
        ]
        self.state.begin(self._owner, (share * own for share in (0.0, 0.3, 1.0) for own in corners))
        self._settle_here()

    def confine(self, radius: float) -> None:
        if radius < math.inf or self._radius < math.inf:
            each = zip(self._variables.items(), self._at, radius * self._sizes, strict=True)
            for (quantity, variable), mw, reach_mw in each:
                if quantity.kind != "active":
                    self._program.set_bounds(variable, float(mw - reach_mw), float(mw + reach_mw))
        self._radius = radius

    def follow(self, values: Sequence[float], restoring: bool) -> Fit:
        state, before, target = self.state, self._at, self._inputs_in(values)
        whole, rows = state.toward(target) == 1, list(self._limit_rows)
        self.dispatch = self._at
        step = float((abs(self._at - before) / self._sizes).max(initial=0.0))

        foreseen, found, first = self._foreseen(target), self._found(), len(state.outputs)
        errors, precision = abs(foreseen - found), state.precision[rows]
        binds = np.maximum(foreseen, found)[first:] > -precision
        new = [row for row in state.near(0.0) if row not in self._limit_rows]
        unseen = float((state.excess[new] / state.precision[new]).max(initial=0.0))
        error, error_mw = (
            (errors[first:] / precision)[binds].max(initial=unseen),
            errors[:first].max(),
        )
        close = error <= _CLOSE and error_mw <= max(_CLOSE_SHARE * self._size_mw, self.precision_mw)
        agrees = error <= 1 and error_mw <= self.precision_mw
        off: dict[int, float] = {}
        if restoring and whole:
            each = zip(self._rows, (found - foreseen).tolist(), strict=True)
            off = {row: x / self._units[row] for row, x in each}
        if restoring:
            # Far from any safe result, the last digits do not change the answer.
            agrees = agrees or (close and (state.excess / state.tolerance).max() > 1)
        if restoring or not agrees or not whole:
            self._settle_here()
        roams = bool(self.bids.controls)
        return Fit(whole and agrees, whole and close, step, unseen > _CLOSE, roams, off)

    @property
    def _at(self) -> Vector:
        return cast(Vector, self.state.at)

    @cached_property
    def _sizes(self) -> Vector:
        """The unit of each variable's trust region. A control's is its range."""
        return np.array(
            [
                self._size_mw if own.kind in ("mw", "active") else max(self._ranges[own], FINEST_MW)
                for own in self._variables
            ]
        )

    def _unit_of(self, limit: int, slopes: Vector) -> float:
        return max(abs(slopes).max(initial=0.0), self.state.tolerance[limit] / self._size_mw)

    def _settle_here(self) -> None:
        self.dispatch = self._at
        self._linearise(self.state.near(NEAR))
