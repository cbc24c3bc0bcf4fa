"""ADMM on every axis of the ports, where grids are solved together."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..arrays import Vector
from ..bids.clearing import Clearing
from ..clearing.model import OperatorModel
from ..formulations.joint_network import JointNetwork
from ..grids.terminals import terminals_above
from ..joint.amounts import ROUNDING_STRIDE, Amounts
from ..ports import Axes, joint_axes
from ..solvers.backends import Solution
from ..solvers.strides import MISS_PRICE, Progress
from ..solvers.successive import Pace
from ..system import Interface
from .admm import MOST_TURNS, RUNAWAY_PRICE, TYPICAL_GAP, Square, lopsided

# A Mvar counts as so many MW, and a per cent of voltage or a hundredth of a radian as this share
# of the port's size.
_MVAR, _DRIVEN = 0.15, 0.02
# A penalty adapts to so many iterations at once, and keeps within these multiples of the first.
_WINDOW, _SOFTEST, _STIFFEST = 2, 1e-2, 1e3
_INSISTENCE = 1.5
# As shares of a port's size.
_FINEST, _SPAN = 1e-7, 4.0
# Of an operator's own, in each iteration. More would save few iterations.
_LINEAR_STEPS = 2
# A limit that stays missed gets dearer, as far as a solver can bear, and at last cannot be kept.
_DEARER, _DEAREST, _PATIENCE = 1.3, 300.0, 40
# Held choices are made anew if in so many iterations a gap of this share of a port has not halved.
_STUCK, _WIDE = 25, 1e-3


class Terms(NamedTuple):
    """What one end of a port adds to its cost: prices × axes + penalties / 2 × (axes − targets)².

    Arrays are by period, and then by axis.
    """

    targets: Vector
    prices: Vector
    penalties: Vector


def spans(substations: Sequence[Interface], size_mw: float) -> Vector:
    """By axis, what counts as much as the port's size."""
    powers = {"split": size_mw, "mvar": size_mw / _MVAR}
    return np.array([powers.get(axis.kind, 1 / _DRIVEN) for axis in joint_axes(substations)])


class Agreement:
    """What a parent keeps of the port to one child, who pays the prices."""

    def __init__(self, spans: Vector, start: Sequence[Axes], fixed: float | None) -> None:
        self.spans, self.size_mw = spans, spans.item(0)
        self._first = (fixed or TYPICAL_GAP / self.size_mw) * (self.size_mw / spans) ** 2
        self.penalties, self._ways = self._first, np.zeros(spans.size)
        self._turns_left = self._ways + (0 if fixed else MOST_TURNS)
        self.proposed = self.wished = self._last = np.array(start)
        self.prices, self.dual = 0 * self.wished, 0.0
        """The dual residual is in €/MWh."""
        self._window: list[tuple[Vector, Vector]] = []

    @property
    def primal(self) -> float:
        """As a share of the port's size."""
        return float(abs((self.wished - self.proposed) / self.spans).max())

    @property
    def runs_away(self) -> bool:
        return bool(abs(self.prices * self.spans).max() > RUNAWAY_PRICE * self.size_mw)

    def update(self, second: Vector, insists: bool) -> None:
        """After the step of the end that goes second, with that end's axes."""
        gaps, moves, self._last = self.wished - self.proposed, second - self._last, second
        self.prices = self.prices + self.penalties * gaps
        # A high penalty can hide a slope within a square's finest piece.
        unseen = np.maximum(abs(moves), _FINEST * self.spans / 2)
        self.dual = float((self.penalties * unseen * self.spans).max()) / self.size_mw
        self._window.append((gaps, moves))
        if insists:
            self._scale(np.full(self.spans.size, _INSISTENCE))
        elif len(self._window) == _WINDOW:
            residuals = np.linalg.norm(self._window, axis=(0, 2)) / self.spans + _FINEST
            ways = np.array(list(map(lopsided, *residuals.tolist()))) * (self._turns_left > 0)
            self._turns_left -= ways * self._ways < 0
            self._ways, self._window = np.where(ways, ways, self._ways), []
            self._scale(2.0**ways)

    def _scale(self, factors: Vector) -> None:
        self.penalties = np.clip(
            self.penalties * factors, _SOFTEST * self._first, _STIFFEST * self._first
        )


class Block:
    """One operator's own model, which stays warm from step to step.

    Each of its ports has the name of the DSO below it.
    """

    def __init__(self, model: OperatorModel, below: Mapping[str, Agreement]) -> None:
        self._model, self._program = model, model.program
        self._amounts = [Amounts(own.period) for own in model.periods]
        self._squares: dict[str, list[list[Square]]] = {}
        self._progress, self._misses = Progress(0.0, 0), 0
        self._spans: dict[str, Vector] = {}
        self._gaps: list[float] = []
        """The widest at its ports, in each step since its choices were made."""
        self._below_mw = sum(own.size_mw for own in below.values())
        self.axes: dict[str, Vector] = {}
        """By port, at the last step."""
        self.is_sound = False
        """Whether its power flow has confirmed the last step, and no limit was missed."""
        self.is_whole = self._is_dso = False
        for dso, own in below.items():
            ports = [period.below[dso] for period in model.periods]
            for port, start in zip(ports, own.wished.tolist(), strict=True):
                port.release(lambda start=start: start)
            self._add_port(dso, [port.joint for port in ports], own.wished, own.spans)

    @property
    def is_held(self) -> bool:
        return any(own.is_held for own in self._amounts)

    def open_above(self, name: str) -> float:
        """Returns that port's size in MW, to one digit."""
        periods, starts, sizes = self._model.periods, [], [1e-3]
        at, self._is_dso = periods[0].above.substations, True
        for own in periods:
            network, grid = cast(JointNetwork, own.network), own.period.grid
            terminals = terminals_above(at, network.state.sources, grid.physics.voltages)
            starts.append(network.reading(terminals))
            sizes.append(sum(abs(bus.load_mw - bus.generation_mw) for bus in grid.buses))
            sizes.append(sum(b.volume_mw for b in own.period.bids.values() if b.unit == "mw") / 2)
        size_mw = float(f"{max(sizes) + self._below_mw:.0e}")
        axes = [own.above.axes for own in periods]
        self._add_port(name, axes, np.array(starts), spans(at, size_mw))
        return size_mw

    def _add_port(
        self, port: str, axes: Sequence[Sequence[int]], start: Vector, spans: Vector
    ) -> None:
        self.axes[port], self._spans[port] = start, spans
        self._squares[port] = [
            [
                Square(self._program, axis, 0.0, _FINEST * span, _SPAN * span)
                for axis, span in zip(own, spans.tolist(), strict=True)
            ]
            for own in axes
        ]

    def step(self, terms: Mapping[str, Terms], rounds: bool) -> list[Clearing]:
        """If it `rounds`, it makes each choice that needs an integer, and holds it if it suits."""
        for port, own in terms.items():
            figures = np.dstack(np.broadcast_arrays(self.axes[port], *own)).tolist()
            for squares, rows in zip(self._squares[port], figures, strict=True):
                for square, row in zip(squares, rows, strict=True):
                    square.draw(*row)
        self._progress.miss_price = MISS_PRICE * self._dearer(terms)
        pace = Pace(enough=_LINEAR_STEPS, is_lenient=True, progress=self._progress)
        if is_stuck := self.is_held and self._is_stuck(terms):
            self._release()
        solution = self._noted(self._program.solve(pace, relaxed=True))
        if is_stuck or (rounds and not self.is_whole):
            solution = self._round(pace)
        misses = any(own.misses(solution.values) for own in self._program.joint)
        # A TSO need not meet its power flow to the last digit, as it rebalances for the verdict.
        self.is_sound = not (self._program.stuck if self._is_dso else misses)
        self._misses = (self._misses + 1) * misses
        if self._misses > _PATIENCE:
            solution, self._misses = self._noted(None), 0
        for port, squares in self._squares.items():
            self.axes[port] = np.array(
                [[solution.values[s.variable] for s in own] for own in squares]
            )
        return self._model.read([solution] * len(self._amounts))

    def _dearer(self, terms: Mapping[str, Terms]) -> float:
        """Its own bids may be far cheaper than what the flow through its ports is worth."""
        own = max(self._program.prices)
        price = max(own, TYPICAL_GAP, *(abs(at.prices[:, 0]).max() for at in terms.values()))
        return min(price * _DEARER**self._misses, _DEAREST * max(own, TYPICAL_GAP)) / own

    def _is_stuck(self, terms: Mapping[str, Terms]) -> bool:
        each = (abs(self.axes[at] - own.targets) / self._spans[at] for at, own in terms.items())
        (gaps := self._gaps).append(max((float(own.max()) for own in each), default=0.0))
        return len(gaps) > _STUCK and min(gaps[-_STUCK:]) > max(_WIDE, gaps[-_STUCK - 1] / 2)

    def _release(self) -> None:
        self._gaps = []
        for period, own in zip(self._model.periods, self._amounts, strict=True):
            own.is_held, variables = False, period.network.bids.variables.values()
            for variable, volume in zip(variables, own.volumes.tolist(), strict=True):
                self._program.set_bounds(variable, 0.0, volume)

    def _round(self, pace: Pace) -> Solution:
        program = self._program
        for network in program.joint:
            network.begin(ROUNDING_STRIDE)
        solution = self._noted(
            program.solve(pace._replace(enough=0)) and program.solve_as_aimed(pace)
        )
        for period, own in zip(self._model.periods, self._amounts, strict=True):
            own.hold()
            variables = period.network.bids.variables.values()
            for bounds in zip(variables, own.low.tolist(), own.high.tolist(), strict=True):
                program.set_bounds(*bounds)
        self.is_whole = True
        return solution

    def _noted(self, solution: Solution | None) -> Solution:
        """With none, a full solve finds one or names the cause."""
        values = (solution := solution or self._model.solve()[0]).values
        for period, own in zip(self._model.periods, self._amounts, strict=True):
            own.now = np.array([values[v] for v in period.network.bids.variables.values()])
        self.is_whole = all(own.is_whole for own in self._amounts)
        return solution
