"""What a DSO tells of itself and of all below it, near one operating point, and what it is told."""

from typing import Literal

from ..ports import Axes
from ..record import Record

Stage = Literal["search", "choose", "round", "return", "finish", "keep", "fail", "stop"]
"""After `choose`, the moves may reach any whole choice. A `round` takes one, which is then held,
and a `return` goes back to the best so far."""
Effects = tuple[float, ...]
"""On each of the port's axes that is not given, then on each row, and then on each bend."""


class Response(Record, frozen=True, omit_defaults=True):
    """How a port's `joint_axes` follow from those that the DSO takes as given."""

    at: Axes
    given: tuple[int, ...] = ()
    slopes: tuple[Effects, ...] = ()
    """For a unit more of each that is given."""
    rooms: tuple[float, ...] = ()
    """A row for each limit that can bind, with nothing said of its kind, place or unit."""
    bends: int = 0
    """A step also costs half the sum of these quantities' squares, mostly for its losses."""
    mismatch: float = 0.0
    """The most by which the two sides of a port further down still differ."""
    solved: bool = True
    """Whether all these power flows have a solution."""

    @property
    def rest(self) -> list[float]:
        """The present value of all that has effects. That of a row is its excess."""
        drawn = (self.at[axis] for axis in self.drawn)
        return [*drawn, *(-room for room in self.rooms), *[0.0] * self.bends]

    @property
    def drawn(self) -> list[int]:
        return [axis for axis in range(len(self.at)) if axis not in self.given]


class Move(Record, frozen=True, omit_defaults=True):
    """An offer, with what is activated of it `now`. Or a plan: another dispatch of a whole group
    of bids or controls. Any share of it may be taken, while the group's sum to at most 1."""

    effects: Effects
    offer: int | None = None
    now: float = 0.0
    low: float = 0.0
    high: float = 1.0
    cost: float = 0.0
    """Of a plan, above that of the present dispatch."""
    group: int = 0
    spans_day: bool = False
    """Such plans move the linked assets. They come first, and each has one share all day."""
    choice: int = 0
    """If a group's plans have one, those of a single choice take shares that sum to 1.
    If the present dispatch is whole, its choice is 1."""


class Leeway(Record, frozen=True, omit_defaults=True):
    """The present dispatch, and the steps that the DSO could take from it."""

    response: Response
    moves: tuple[Move, ...] = ()
    cost: float = 0.0
    """With plans, that of the present dispatch."""
    dearest: float = 1.0
    """With plans, a power of ten above its prices."""
    row_prices: tuple[float, ...] = ()
    """What it was last told of the limits that these rows stand for."""
    is_safe: bool = True
    is_whole: bool = True
    """Whether taps are on positions, bids keep their rules, and batteries go one way."""
    grew: bool = False
    """Whether the last step has broken a limit that had no row."""


class Step(Record, frozen=True, omit_defaults=True):
    """A parent's answer to a `Leeway`."""

    stage: Stage
    axes: Axes = ()
    amounts: tuple[float, ...] = ()
    """For each move."""
    prices: Effects = ()
    scale: float = 1.0
    """On the strides of the next step."""
    is_best: bool = False
    """With `choose`: whether the dispatch after this step is the one to `return` to."""
    regret: float = 0.0
    """With `choose`: a choice that costs more than this above the best is of no use."""
