"""Where an operator expects a market to leave its grid, before it knows any other's prices.

It clears its own bids at a few prices for its flow, on its grid's slopes. That takes no minimum,
group or energy limit into account, as it only has to tell which limits will bind together.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Indices, Vector
from ..bids.bid import Bid, sign
from ..errors import RunError
from ..joint.response import Effects, Response
from ..ports import Axes
from ..solvers.program import Program
from .tree import Tree

# How likely each price is taken to be: the middle one, and those further and further out.
_WEIGHTS = (0.5, 0.2, 0.04, 0.01)
_MOST_PASSES, _NEW_ROWS = 5, 20
# Times the dearest bid's price. In € for each unit, the pull that keeps a control at rest.
_MISS, _PULL = 1e3, 1e-3
# Of a bid's volume. The outlook is only roughly right, so less may well turn out as nothing.
_SURELY = 0.005


class Dispatch(NamedTuple):
    weight: float
    amounts: Vector
    """Of the columns."""
    cost: float
    excess: Vector
    """Over each of the `rows`, with no margin."""
    prices: Vector
    """Of a unit more margin on each."""
    missed: Vector
    """The part of each margin that no bid can keep."""


class Outlook:
    """Its columns are the given axes, the bids, and the children's moves."""

    def __init__(
        self,
        tree: Tree,
        bids: Sequence[Bid],
        told: Mapping[str, Response],
        moves: Mapping[str, Sequence[Effects]],
    ) -> None:
        self.tree, self._bids, self._told, self._moves = tree, bids, told, moves
        self._first = first = len(tree.given)
        self._own = slice(first, first + len(bids))
        count = self._own.stop + sum(map(len, moves.values()))
        self._point = np.r_[tree.axes[tree.given], np.zeros(count - first)]
        self._expected = np.zeros(len(tree.axes))
        self._dearest = max([1.0, *(abs(bid.price) for bid in bids)])
        self._linearise(self._point)

    @property
    def rows(self) -> Indices:
        """The limits that it looks at, by their places in the tree's `excess`."""
        state, count = self.tree.state, len(self.tree.port_limits)
        return np.array([*state.watched, *range(state.excess.size, state.excess.size + count)], int)

    def expect(self, axes: Axes) -> None:
        """The parent's voltages and angles."""
        self._expected = np.array(axes)
        self._point[: self._first] = self._expected[self.tree.given]
        self._linearise(self._point)

    def settle(self, margins: Vector, reach: Vector) -> list[Dispatch]:
        """Move to the dispatch at the middle price. It looks at each limit that it finds broken at
        any price, and at some of those that an error may `reach` there."""
        tree, dispatches = self.tree, self.dispatches(margins)
        for _ in range(_MOST_PASSES):
            known, before = len(tree.state.watched), self._point
            for dispatch in (*dispatches[1:][-2:], dispatches[0]):
                self._linearise(dispatch.amounts, with_moves=dispatch is not dispatches[0])
                self._watch(margins, reach)
            if len(tree.state.watched) > known:
                self._linearise(self._point)
            dispatches = self.dispatches(margins)
            is_near = abs(self._point - before).max(initial=0.0) <= 0.02 * abs(before).max(
                initial=0.0
            )
            if len(tree.state.watched) == known and (is_near or tree.state.grid.physics.linear):
                break
        return dispatches

    def dispatches(
        self, margins: Vector, prices: Sequence[tuple[float, Vector]] = ()
    ) -> list[Dispatch]:
        """The one at the middle price comes first, and those at the two outermost come last."""
        rows, (values, slopes, units), program = self.rows, self._tangents, self._program
        for row, room in zip(self._rows, -(values + margins[rows]) / units, strict=True):
            program.set_row_bounds(row, -math.inf, float(room))
        found = []
        for weight, costs in prices or self._costs():
            for column, cost in enumerate(costs.tolist()):
                program.set_cost(column, cost)
            if not (solution := program.solve()):
                raise RunError("an operator's outlook has no solution, though nothing bounds it")
            amounts = np.array(solution.values[: costs.size])
            missed = np.array(solution.values)[self._slacks] * units
            duals = -np.array(solution.duals)[self._rows] / units
            excess = values + slopes @ amounts
            found.append(Dispatch(weight, amounts, solution.objective, excess, duals, missed))
        return found

    def port_at(self, dispatch: Dispatch) -> Vector:
        port = self.tree.port
        return port[:, 0] + port[:, 1:] @ (dispatch.amounts - self._origin)

    def sure_to_clear(self, margins: Vector, unsure: Collection[int]) -> set[int]:
        """The places of the down bids that clear at every price, and with no equal left over.

        The market may take the `unsure` bids whatever they cost, so they are also tried for free.
        """
        bids, prices = self._bids, self._costs()
        for way in {bids[i].direction for i in unsure}:
            gain = np.zeros(self._point.size)
            gain[[self._first + i for i in unsure if bids[i].direction == way]] = 10 * self._dearest
            prices += [(weight, costs - gain) for weight, costs in self._costs()]
        least = _SURELY * np.array([bid.volume_mw for bid in bids])
        amounts = [own.amounts[self._own] for own in self.dispatches(margins, prices)]
        clears = np.all(amounts > least, axis=0)
        down = [(i, bid.price) for i, bid in enumerate(bids) if bid.direction == "down"]
        doubtful = {price for i, price in down if not clears[i]}
        return {i for i, price in down if price not in doubtful and i not in unsure}

    def _linearise(self, amounts: Vector, with_moves: bool = False) -> None:
        """Only `with_moves` does the power flow itself have the children's moves."""
        tree, own = self.tree, self._own
        axes = tree.axes.copy()
        axes[tree.given] = amounts[: self._first]
        self._point = amounts
        origin = np.r_[amounts[: own.stop], np.zeros(amounts.size - own.stop)]
        if tree.ports or tree.state.at is not None:
            step = (amounts if with_moves else origin) - self._origin
            tree.follow(axes.tolist(), step[self._first :])
        tree.reduce(self._told, amounts[own], self._moves, margin=0.0)
        self._origin = origin
        units = np.array([*tree.state.watched.values(), *[1.0] * len(tree.port_limits)])
        ports = [x.side * tree.port[x.axis] for x in tree.port_limits]
        table = np.vstack([tree.table[tree.limits], *ports]) * units[:, None]
        table[len(tree.limits) :, 0] -= [x.side * x.stated for x in tree.port_limits]
        self._tangents = table[:, 0] - table[:, 1:] @ origin, table[:, 1:], units
        self._build()

    def _watch(self, margins: Vector, reach: Vector) -> None:
        """Of those in reach, one stands for all whose errors and room are alike."""
        state = self.tree.state
        margins, reach = margins[: state.excess.size], reach[: state.excess.size]
        over = (state.excess + margins) / (reach + state.tolerance)
        over[list(state.watched)] = -np.inf
        order = np.argsort(-over, kind="stable")
        order = order[over[order] > np.where(reach[order] > 0, -1.0, 1e-3)]
        distinct = order[np.sort(np.unique(over[order].round(2), return_index=True)[1])]
        if new := list(
            dict.fromkeys([*order[over[order] > 1e-3][:_NEW_ROWS], *distinct[:_NEW_ROWS]])
        ):
            state.watch(map(int, new))

    def _build(self) -> None:
        self._program = program = Program()
        tree, (_, slopes, units), miss = self.tree, self._tangents, _MISS * self._dearest
        for i, axis in enumerate(tree.given):
            # A linear grid is given the flows at its other substations, which follow the angles.
            is_free = tree.port_axes[axis].kind == "split"
            program.variable(*((-math.inf, math.inf) if is_free else [self._point.item(i)] * 2))
        for most in (
            *(bid.most_now for bid in self._bids),
            *[1.0] * (self._point.size - self._own.stop),
        ):
            program.variable(0.0, most)

        def terms(row: Vector) -> list[tuple[int, float]]:
            return [(i, row.item(i)) for i in np.flatnonzero(abs(row) > 1e-9).tolist()]

        self._slacks = [program.variable(0.0, math.inf, miss) for _ in units]
        self._rows = [
            program.row([*terms(row), (slack, -1.0)], -math.inf, 0.0)
            for row, slack in zip(slopes / units[:, None], self._slacks, strict=True)
        ]
        # A TSO's one axis is its imbalance.
        held = [i for i, axis in enumerate(tree.port_axes) if axis.kind == "angle"]
        for i in {*held} - {*tree.given} if tree.port_axes else (0,):
            row = tree.port[i]
            misses = [(program.variable(0.0, math.inf, miss / 10), way) for way in (1.0, -1.0)]
            value = self._expected[i] - row[0] + row[1:] @ self._origin
            program.equation([*terms(row[1:]), *misses], float(value))

    def _costs(self) -> list[tuple[float, Vector]]:
        """A child's move is taken only if it must be, or at the outermost prices."""
        tree, bids, beyond = self.tree, self._bids, 3 * self._dearest
        splits = [i for i, axis in enumerate(tree.port_axes) if axis.kind == "split"] or [0]
        flow = tree.port[splits, 1:].sum(axis=0)
        own = [sign(b.direction) * b.price + _PULL * (b.unit != "mw") for b in bids]
        moves = flow[self._own.stop :]
        costs = np.r_[np.zeros(self._first), own, 2 * self._dearest * abs(moves) + _PULL]
        if not tree.port_axes:
            pulls = (np.r_[np.zeros(self._own.stop), way * 2 * beyond * moves] for way in (1, -1))
            outer = [(_WEIGHTS[-1], costs + pull) for pull in pulls if moves.size]
            return [(_WEIGHTS[0], costs), *outer]
        ups, downs = (
            [bid.price for bid in bids if bid.unit == "mw" and bid.direction == way]
            for way in ("up", "down")
        )
        top, bottom = min(ups, default=None), max(downs, default=None)
        top = (bottom or 0.0) + 2 if top is None else top
        middle = (top + (top - 2 if bottom is None else bottom)) / 2
        prices = {middle: _WEIGHTS[0]}
        for way, listed in ((1, ups), (-1, downs)):
            further = sorted(way * price for price in listed if way * (price - middle) > 0)
            for k in (1, 2) if further else ():
                prices.setdefault(way * (further[k * len(further) // 3] + _PULL), _WEIGHTS[k])
        prices |= {beyond: _WEIGHTS[-1], -beyond: _WEIGHTS[-1]}
        return [(weight, costs + price * flow) for price, weight in prices.items()]
