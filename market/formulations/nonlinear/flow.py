"""What the searches ask of a power flow in phasors, and of its limits."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...arrays import Indices, Vector
from ...grids.limits import BALANCE, SAFETY_TOLERANCE, Limit, Violation
from ..formulation import Flow

Phasors = NDArray[np.complex128]

# A result is safe if no limit is broken by more than this.
VOLTAGE_TOLERANCE_PU = 1e-4
RATING_TOLERANCE = 1e-3

# The markets aim this much nearer than that, and in MW as near as a solver can.
_AIM = 1e-3
FINEST_MW = 1e-8
# A limit gets its row once it is within so many of the verdict's tolerances.
NEAR = 30.0
# Below this share of the rating, the root goes on as a straight line, and so has a finite slope.
_ROOT_FLOOR = 0.01

ANY_FLOW = Limit("interface", "the interface flow", -math.inf, math.inf)


class Point(Protocol):
    """A solution of the power flow."""

    @property
    def unknowns(self) -> Phasors: ...


class Rows(Protocol):
    """One-sided limits, as arrays with an entry for each. Each takes its own model's `Point`."""

    bound: Vector
    tolerance: Vector
    precision: Vector
    is_thermal: NDArray[np.bool_]
    subject: Indices

    def name(self, row: int) -> str: ...

    def values(self, unknowns: Phasors) -> Vector: ...

    def leading(self, excess: Vector) -> Vector:
        """`excess`, but −inf for a row that a like one outdoes, and so will stand for."""
        ...

    def slopes(self, point: Any, rows: Indices) -> Phasors:
        """For each of these rows and each bus, per MW injected, and as imaginary part per Mvar."""
        ...

    def responses(self, point: Any, buses: Indices, mva: complex) -> Vector:
        """For each of these buses and every row, the change if `mva` is injected there."""
        ...


class Sampler(Protocol):
    """The part of a `PhasorFlow` that tries many dispatches. Its buses, unknowns and limits may be
    fewer."""

    @property
    def index(self) -> Mapping[str, int]: ...

    @property
    def limits(self) -> Any: ...

    def cold_start(self) -> Phasors | None: ...

    def after_each(
        self, mva: Phasors, guesses: Phasors
    ) -> tuple[Phasors, Phasors, NDArray[np.bool_]]: ...

    def point_at(self, unknowns: Phasors, mva: Phasors) -> Point: ...

    def voltages_in(self, unknowns: Phasors) -> Phasors: ...


class PhasorFlow(Flow):
    """With no solution, its lists are empty."""

    index: Mapping[str, int]
    """The place of each bus."""
    limits: Any
    """`Rows` that end with the interface's, high and then low. They also judge a point."""
    is_slow = False
    """Whether it solves one case at a time, so that a large grid's curve gets fewer points."""
    straight_pu = math.inf
    """Its limits' slopes may turn much where the voltages change by more."""
    has_jumps = False
    """Whether controls of its own act in steps. Its limits then also give their `change`."""

    @property
    def mva_per_mw(self) -> complex:
        """Of an activation."""
        return complex(1, self.grid.mvar_per_mw)

    @property
    def solved(self) -> bool:
        return self.solution() is not None

    def steps_at(self, point: Any) -> Hashable:
        """Where the controls stand that act by themselves in steps. None if there are none."""
        return None

    @abstractmethod
    def solution(self) -> Point | None:
        """The solution of the grid as it is."""

    @abstractmethod
    def after(self, mva: Phasors, near: Any) -> Point | None:
        """The solution with more injections, by bus."""

    @abstractmethod
    def cold_start(self) -> Phasors | None:
        """A guess at the unknowns. None if no injections can have a solution."""

    @abstractmethod
    def after_each(
        self, mva: Phasors, guesses: Phasors
    ) -> tuple[Phasors, Phasors, NDArray[np.bool_]]:
        """For each row of injections: the unknowns, the slopes of the interface flow by bus, and
        whether it is solved."""

    @abstractmethod
    def point_at(self, unknowns: Phasors, mva: Phasors) -> Point:
        """One that gives the slopes at about these unknowns and injections."""

    @abstractmethod
    def voltages_in(self, unknowns: Phasors) -> Phasors:
        """In p.u."""

    def sampler(self, buses: Iterable[str]) -> Sampler:
        """For injections at these."""
        return self

    def every_limit(self) -> Rows:
        """With those of its `substations`."""
        return self.limits

    def per_activation(self, slopes: Phasors) -> Vector:
        return (slopes * self.mva_per_mw.conjugate()).real

    def violations(self, operator: str) -> list[Violation]:
        if (point := self.solution()) is None:
            return [Violation(operator, "collapse", "the AC power flow", 0.0, 0.0, 1.0, "")]
        found = self.limits.violations(operator, point, 1.0)
        off = self.grid.slack and BALANCE.violation(operator, self.drawn_mw, SAFETY_TOLERANCE)
        return [*found, off] if off else found

    def nears_a_limit(self, share: float) -> bool:
        return (point := self.solution()) is not None and self.limits.nears(point, share)


def tolerances(stated: Vector, is_voltage: NDArray[np.bool_]) -> tuple[Vector, Vector]:
    """The verdict's on each limit, and the markets' precision. A voltage's limit is squared."""
    squared = 2 * VOLTAGE_TOLERANCE_PU * np.sqrt(abs(stated))
    tolerance = np.where(is_voltage, squared, RATING_TOLERANCE * abs(stated))
    tolerance = np.clip(tolerance, SAFETY_TOLERANCE, 1e6)
    return tolerance, np.maximum(_AIM * tolerance, FINEST_MW)


def room_in(rating: Vector, squared: Vector | float, mvar: Vector) -> tuple[Vector, Vector]:
    """The MW that each rating leaves, and its slope in what stands under the root."""
    inside = rating**2 * squared - mvar**2
    root = np.sqrt(np.maximum(inside, (_ROOT_FLOOR * rating) ** 2 + 1e-18))
    return (root + inside / root) / 2, 0.5 / root


def larger_end(sent: Vector, received: Vector) -> list[float]:
    return np.where(abs(sent) >= abs(received), sent, received).tolist()
