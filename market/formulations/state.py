"""A grid's power flow as a function of some inputs, with its slopes, whatever the grid's model."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..arrays import Vector
from ..errors import InfeasibleError
from ..grids.grid import Grid
from ..grids.limits import Limit, Violation
from ..grids.terminals import GridValue
from ..solvers.strides import Strides
from .cases import Cases, Changes, LimitRows


class State(ABC):
    """Inputs and outputs are added by name. Its limits are one-sided, and numbered."""

    sources: Collection[str]
    """The buses at which it takes a voltage and draws power. The root comes first."""
    values: Vector
    """Of the outputs."""
    excess: Vector
    """Over each limit."""
    tolerance: Vector
    """What the verdict allows."""
    precision: Vector
    """What a market aims at."""
    per_mva: NDArray[np.complex128]
    """By bus, for each row of the last `slopes`: per MW injected, and imaginary per Mvar."""

    def __init__(self, grid: Grid, root: str) -> None:
        self.grid, self.root = grid, root
        self.index = {bus.name: i for i, bus in enumerate(grid.buses)}
        self.inputs: dict[GridValue, int] = {}
        self.outputs: dict[GridValue, int] = {}
        self.at: Vector | None = None
        """The inputs of the last power flow that had a solution."""
        self.watched: dict[int, float] = {}
        """The limits that a search has met, each with the unit that brings its slopes near 1."""
        self.strides: Strides | None = None
        self.weights: Vector = np.zeros(0)
        """The last prices of the outputs, and of those limits."""

    def input(self, quantity: GridValue) -> int:
        return self.inputs.setdefault(quantity, len(self.inputs))

    def output(self, quantity: GridValue) -> int:
        return self.outputs.setdefault(quantity, len(self.outputs))

    def holds(self, bus: str) -> bool:
        """Whether a plant holds the voltage there."""
        return False

    def plants_mvar(self) -> dict[str, float]:
        """By bus, of those."""
        return {}

    def rest(self, quantity: GridValue) -> float:
        """An input's value in the grid as it was given."""
        return 0.0

    @abstractmethod
    def move(self, at: Vector) -> bool:
        """Say whether the power flow has a solution. If not, all stays as it was."""

    @abstractmethod
    def slopes(self, limits: Sequence[int]) -> Vector:
        """The outputs and then these limits, by the inputs."""

    @abstractmethod
    def near(self, margin: float) -> list[int]:
        """The limits with less room than so many tenths of a per cent of a rating, or hundredths
        of a per cent of a voltage. One may stand for its like."""

    @abstractmethod
    def violations(self, operator: str, share: float) -> list[Violation]:
        """By more than this share of the tolerance."""

    @abstractmethod
    def vary(self, at: Vector, changes: Changes) -> Cases:
        """With a row of inputs for each case. The taps stay as they are, and so does the state."""

    @abstractmethod
    def limit_rows(self) -> LimitRows: ...

    @abstractmethod
    def limit(self, row: int) -> Limit: ...

    def firmness(self) -> Vector:
        """By how much each excess grows if its limit is a unit tighter."""
        return np.ones(self.excess.size)

    def bends(self, price: float, sizes: Vector, most: int) -> Vector:
        """At `most` so many rows over the inputs, for steps of about these sizes.

        Half the sum of their squares is what a step costs beyond its
        slopes, as far as that is convex. Until there are `weights`, losses have this price."""
        return np.zeros((0, len(self.inputs)))

    def begin(self, operator: str, starts: Iterable[Vector]) -> None:
        """At the first of these that has a solution."""
        if not any(map(self.move, starts)):
            raise InfeasibleError(
                f"the AC power flow of {operator} has no solution, with or without its bids; "
                "check its loads, r_pu, x_pu, ratio and base_mva"
            )

    def toward(self, target: Vector) -> float:
        """Where it has no solution, go part of the way. Returns that share."""
        before, shares = self.at, (0.5**halvings for halvings in range(20))
        assert before is not None
        return next((s for s in shares if self.move(before + s * (target - before))), 0.0)

    def worst(self) -> list[int]:
        """The most broken of the limits that are not `watched`, as their like may not do."""
        over = self.excess / self.tolerance
        over[list(self.watched)] = 0.0
        return [row for row in np.argsort(-over)[:20].tolist() if over[row] > 0.1]

    def watch(self, limits: Iterable[int]) -> Vector:
        """With these too: the `slopes` of all that are `watched`."""
        rows = list(dict.fromkeys([*self.watched, *limits]))
        slopes, first = self.slopes(rows), len(self.outputs)
        voltages = [i for own, i in self.inputs.items() if own.kind == "voltage"]
        for i, row in list(enumerate(rows, first))[len(self.watched) :]:
            # A per cent of voltage counts as 100 MW.
            sizes = abs(self.per_mva[i]).max(), abs(slopes[i, voltages]).max(initial=0.0) / 100
            self.watched[row] = float(max(*sizes, self.precision[row]))
        return slopes

    def nodal_prices(self, weights: Vector) -> dict[str, float]:
        """From the cost of a unit more of each row of the last `slopes`."""
        prices = -weights @ self.per_mva[: weights.size].real + 0.0
        return dict(zip(self.index, np.asarray(prices).tolist(), strict=True))
