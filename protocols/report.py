"""What an agent tells the launcher as each piece ends. This is not market traffic."""

from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import msgspec

from ..market.bids.bid import Direction, sign
from ..market.bids.book import Award, Rejection
from ..market.formulations.ac_check import AcCheck
from ..market.forwarding.exposure import ThermalViolation
from ..market.grids.limits import BrokenLimit, Violation
from ..market.record import Record
from ..market.system import System

Ending = Literal["finished", "bad_input", "unsupported", "infeasible", "abandoned", "crashed"]
"""An agent is abandoned when it waits for one that has ended."""
Stage = Literal["market", "samples", "real-time", "delivery"]
"""The parts of a piece, each of which has its own messages and reports."""
ON_ITERATION: ContextVar[Callable[[int, Mapping[str, float]], object]] = ContextVar("ON_ITERATION")
"""What is told each iteration's number and figures, while the search goes on."""


class Forwarding(Record, frozen=True):
    """A bid's way into Layer 2. It stays in the operator's own folder."""

    fsp: str
    bid: str
    direction: Direction
    left_mw: float
    forwarded_mw: float
    rule: str
    limit: str


class GivenEnvelope(NamedTuple):
    """For a DSO's own table. The schedule and the use are injections."""

    owner: str
    """An FSP, or a DSO below."""
    bus: str
    schedule_mw: float
    export_mw: float
    import_mw: float
    """Below 0 if the connection must export, and likewise the other way round."""
    wanted_export_mw: float
    wanted_import_mw: float
    used_mw: float
    export_limit: str
    import_limit: str
    """The limit of the grid that has kept it from more."""


class RefusedBid(Record, frozen=True):
    """A bid that only its operator can see is wrong, and only its FSP can find in a file."""

    fsp: str
    bid: str
    cause: str


class Repair(Record, frozen=True, omit_defaults=True):
    """What a DSO's Layer 3 cost, and the limits that were broken before it."""

    cost: float
    mended: tuple[Violation, ...]
    taps: dict[str, float] = msgspec.field(default_factory=dict)
    own_mvar: float = 0.0
    """Its controls as they were then."""


class Rebound(Record, frozen=True):
    """What a pool of devices does with no award, to give back the energy that it has shifted."""

    operator: str
    name: str
    direction: Direction
    mw: float


class Findings(msgspec.Struct, omit_defaults=True):
    """What a scheme's role returns of its own work in a period. Money is per hour."""

    iterations: int = 0
    converged: bool | None = None
    history: list[dict[str, float]] = []
    """Figures of the scheme's choice, for each iteration."""
    extra_cost_bound: float | None = None
    least_cost: float | None = None
    """A term of a sum that `common` cannot go below. It counts if every operator gives one."""
    exposure: list[ThermalViolation] = []
    subscription_penalty: float = 0.0
    defaults: dict[str, Any] = {}
    """From the TSO: the options whose default it could choose only once it knew the day."""
    wider_step_mw: float | None = None
    """From a DSO: the step of its ladder, if none was given and the usual one was too fine."""
    out_of_time: bool = False
    """From the TSO: whether the deadline has ended its search."""
    fell_back: bool = False
    """Whether the deadline came with no result, so that the operator cleared by itself."""

    def note_iteration(self, converged: bool, **figures: float) -> None:
        self.iterations += 1
        self.converged = converged
        self.history.append(figures)
        if tell := ON_ITERATION.get(None):
            tell(self.iterations, figures)


class PeriodReport(Record, frozen=True, omit_defaults=True):
    """Money is per hour."""

    # From an operator.
    violations: tuple[Violation, ...] = ()
    activation_cost: float = 0.0
    interface_payment: float = 0.0
    interface_prices: dict[str, float] = msgspec.field(default_factory=dict)
    findings: Findings = msgspec.field(default_factory=Findings)
    taps: dict[str, float] = msgspec.field(default_factory=dict)
    """By tap changer, its ratio."""
    own_mvar: float = 0.0
    """What its own ranges inject or absorb, in all."""
    ac: AcCheck | None = None
    unsafe_draws: bytes = b""
    """A bit for each draw, the first in the highest place."""
    broken_limits: tuple[BrokenLimit, ...] = ()

    # From a DSO.
    rounding: float | None = 0.0
    """The most that its taps' steps may cost beyond the scheme's own bound, if that is known."""
    flows_mw: tuple[float, ...] = ()
    repair: Repair | None = None
    # From a parent.
    planned_mw: dict[str, tuple[float, ...]] = msgspec.field(default_factory=dict)
    substation_prices: dict[str, tuple[float, ...]] = msgspec.field(default_factory=dict)
    """For the DSOs that have several, and an interface price."""
    metered_mw: dict[str, float] = msgspec.field(default_factory=dict)
    uncovered_mw: float = 0.0
    power_flow_rounds: int = 0
    """From the TSO: those of the power flows of all grids together."""
    # From an FSP, by operator.
    awards: dict[str, tuple[Award, ...]] = msgspec.field(default_factory=dict)
    rejected: dict[str, tuple[Rejection, ...]] = msgspec.field(default_factory=dict)
    rebounds: tuple[Rebound, ...] = ()
    """They are part of its `schedule`, but not of its baseline."""
    undelivered_mw: dict[str, float] = msgspec.field(default_factory=dict)
    """By asset or fleet: how much of its award it could not deliver."""
    true_prices: dict[str, float] = msgspec.field(default_factory=dict)
    """By bid, where an award's price is not what the FSP's resource costs."""
    day_ahead_mw: float = 0.0
    day_ahead_revenue: float = 0.0
    day_ahead_cost: float = 0.0
    """From an FSP, the true cost of its plants' schedules. From the market operator, as offered."""

    def true_cost(self, award: Award) -> float:
        return sign(award.direction) * self.true_prices.get(award.bid, award.price) * award.amount


class Report(Record, frozen=True, omit_defaults=True):
    ending: Ending
    error: str = ""
    warnings: tuple[str, ...] = ()
    periods: dict[int, PeriodReport] = msgspec.field(default_factory=dict)
    milp_stops: tuple[tuple[str, float], ...] = ()
    refused_bids: tuple[RefusedBid, ...] = ()
    bid_places: dict[str, str] = msgspec.field(default_factory=dict)
    """From an FSP that did not finish: where each bid was written."""
    assets: dict[str, str] = msgspec.field(default_factory=dict)
    """From an FSP: by activated bid, the asset or fleet that made it. A plain bid has none."""
    kinds: dict[str, str] = msgspec.field(default_factory=dict)
    """Of those assets and fleets."""
    unmendable: tuple[Violation, ...] = ()
    """Where a market is infeasible: the limits that stay broken at best, if that is known."""
    knows_costs: bool = False
    """From an FSP: whether its periods have `true_prices` and its day-ahead figures."""
    markup: float | None = None
    """From an FSP: its strategy's, in per cent."""
    idle_factors: tuple[int, ...] = ()
    """From an FSP: the places in `factors` of those whose `kind` none of its assets matches."""
    first_surprise: int = 0
    """The first period that has turned out other than it forecast, if any has."""
    written: dict[str, int] = msgspec.field(default_factory=dict)
    """The size of each of its own files, to which a run that resumes cuts them back."""


def are_repairs_void(system: System, reports: Collection[PeriodReport]) -> bool:
    """A Layer 3 that leaves any grid unsafe has failed, and Layers 1 and 2 alone count.

    These are all reports of one period, or of a day whose repairs may share energy. Where a repair
    moves the flows of other grids, their verdicts hold only with it, so it stays.
    """
    has_failed = any(own.repair for own in reports) and any(own.violations for own in reports)
    return has_failed and not (system.is_joint or system.meshed_dsos)
