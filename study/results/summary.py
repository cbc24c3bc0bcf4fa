"""The content of `result.json`. Money and energy are totals, with each period at its weight."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import msgspec

from ...broker.outcome import Communication
from ...market.formulations.ac_check import AcCheck
from ...market.grids.limits import Violation
from ...market.grids.violations import worst_of_each_kind
from ...market.periods import Periods
from ..plans.settings import Settings
from .forecast_summary import Outturn, Samples, StageTotal

RESULT_FORMAT = 1
ONE_BY_ONE = "the periods cleared one by one, with no foresight of later needs"
CONTROL_COLUMNS = {
    "tap_moves_a_day": "tap moves a day",
    "own_mvarh": "operators' Mvarh",
    "fsp_mvarh": "FSPs' Mvarh",
}
"""With their titles. A table of runs has them only if some run has such a figure."""

FORECAST_COLUMNS = (
    *("planned_status", "unsafe_share", "unsafe_periods"),
    *("real_time_cost", "undelivered_mwh", "imbalance_mwh"),
)
"""The same holds for these."""

TIME_COLUMNS = ("simulated_s", "late_agents")
"""And for these."""

Status = Literal["safe", "unsafe", "infeasible"]


class OperatorCost(msgspec.Struct, frozen=True, omit_defaults=True):
    activation_cost: float
    interface_payment: float
    net_cost: float
    subscription_penalty: float
    """Part of the interface payment."""
    premium: float | None = None
    """At cleared prices: what it pays above the bids' own, which is part of the net cost."""
    uplift: float | None = None
    """What it pays on top of those prices, which is part of the activation cost."""


class FspSettlement(msgspec.Struct, frozen=True, omit_defaults=True):
    """A negative revenue is paid by the FSP."""

    up_mwh: float
    down_mwh: float
    revenue: float
    premium: float | None = None
    uplift: float | None = None
    """At cleared prices, both are part of the revenue."""


class TapUse(msgspec.Struct, frozen=True):
    """A move is a change from one period to the next, by any number of steps."""

    dso: str
    """Its operator, which may be the TSO."""
    tap: str
    moves_a_day: float
    """The mean, with each day at its weight."""
    most_moves: int
    """In any one day."""
    travel_a_day: float
    """The sum of the ratio's changes. Over `ratio_step`, it is the number of steps."""
    lowest_ratio: float
    highest_ratio: float


class ControlUse(msgspec.Struct, frozen=True):
    taps: list[TapUse]
    mvarh: dict[str, float]
    """Injected plus absorbed, by agent: an operator's own, and all that an FSP was awarded."""


class Accounts(msgspec.Struct, frozen=True):
    """A true cost is None if another program played an FSP, and did not tell its own."""

    paid: float
    """By the operators to the FSPs, for all activations."""
    true_cost: float | None
    """Of those activations."""
    redispatched_mwh: float
    """In each period, the greater of all up and all down."""
    day_ahead_price: float | None = None
    """The mean of what plants got for a MWh."""
    day_ahead_paid: float | None = None
    day_ahead_true_cost: float | None = None
    whole_true_cost: float | None = None
    """Of both markets. Day-ahead offers can move cost from one to the other."""


class Profit(msgspec.Struct, frozen=True):
    """One FSP's. `profit` is of both markets."""

    revenue: float
    true_cost: float | None
    day_ahead_revenue: float | None
    day_ahead_true_cost: float | None
    profit: float | None
    markup: float | None
    """In per cent, if its strategy has one."""


class Repeat(msgspec.Struct, frozen=True, omit_defaults=True):
    """One playing of the scenario. Number 0 is a rehearsal."""

    repeat: int
    status: str
    total_cost: float | None
    rounds: int
    messages: int
    bytes: int
    accounts: Accounts | None
    profits: dict[str, Profit]
    power_flow_rounds: int = 0


class RejectedBid(msgspec.Struct, frozen=True):
    """Nothing of it cleared, though its bus's price in this layer would have paid it."""

    period: int
    fsp: str
    operator: str
    bid: str
    layer: int
    direction: str
    volume_mw: float
    price: float
    cleared_price: float


class StageViolation(msgspec.Struct, frozen=True):
    dso: str
    stage: str
    mean_mw: float
    mean_pct: float


class InterfaceResult(msgspec.Struct, frozen=True):
    dso: str
    flow_mw: float
    price: float | None
    period: int
    tso_bus: str
    """In the parent's grid."""
    forecast_error_mw: float
    """The true flow less the one that the parent planned with."""
    dso_bus: str | None = None
    """It tells a DSO's substations apart. An earlier version did not store it."""


_NO_CLOCK = Periods()
PLANTS = ("wind", "solar", "generator")


class PeriodResult(msgspec.Struct, frozen=True, omit_defaults=True):
    period: int
    day: str | None
    weight_h: float
    status: Status
    """`infeasible` stands for every period of a piece that could not clear."""
    total_cost: float | None
    # With actual.csv.
    planned_status: Status | None = None
    real_time_cost: float | None = None
    """Part of the total."""
    undelivered_mw: float | None = None
    imbalance_mw: float | None = None
    """Positive for a shortage."""
    # With draws.
    unsafe_share: float | None = None
    unsafe_low: float | None = None
    unsafe_high: float | None = None
    """Its interval, at 95 %."""
    time: str | None = None
    """Its start, if the scenario has a clock."""


class Energy(msgspec.Struct, frozen=True):
    """Of one kind of asset. In each period, an asset counts one way, with what is left in all."""

    up_mwh: float
    down_mwh: float


class Payment(msgspec.Struct, frozen=True):
    """What is left of all that two parties owe each other, in €."""

    payer: str
    payee: str
    amount: float


class NonServed(msgspec.Struct, frozen=True):
    mwh: float
    cost: float


class MilpStop(msgspec.Struct, frozen=True):
    agent: str
    limit: str
    gap: float


class Timing(msgspec.Struct, frozen=True, omit_defaults=True):
    startup_s: float
    market_s: float
    simulated_s: float | None = None
    """Under the simulated clock: when the last award arrives. Markets that need the one before
    them add up, as their rounds do."""
    slowest_market_s: float | None = None


class Summary(msgspec.Struct, frozen=True, kw_only=True):
    format: int
    scenario: str
    source: str
    """The bundled case's name, or the scenario folder's path."""
    source_digest: str = ""
    """Of the scenario's files as the run began, so that a later edit can be noticed."""
    scheme: str
    options: dict[str, Any]
    settings: Settings
    status: Status
    reason: str | None = None
    """Why the market is infeasible."""
    planned_status: Status | None = None
    """With actual.csv, `status` judges what happened, and this the forecast."""
    unsafe_share: float | None = None
    """Of the draws and periods, those in which some grid is unsafe."""
    samples: Samples | None = None
    outturn: Outturn | None = None
    stages: list[StageTotal] = []
    """If more than the first market was played. `communication` sums the two markets."""
    total_cost: float | None = None
    non_served: NonServed | None = None
    day_ahead_cost: float | None = None
    operators: dict[str, OperatorCost] = {}
    fsps: dict[str, FspSettlement] = {}
    payments: list[Payment] = []
    energy: dict[str, Energy] = {}
    """By kind of asset."""
    controls: ControlUse | None = None
    """None if there is no tap changer, and no reactive power was used."""
    accounts: Accounts | None = None
    profits: dict[str, Profit] = {}
    repeats: list[Repeat] = []
    """If there were several, or a rehearsal. All else is of the last."""
    one_by_one: bool
    """Whether each period cleared before the FSPs bid for the next."""
    linked: bool = False
    """Whether each day cleared as one, under the assets' energy limits."""
    piece_periods: int = 0
    """How many periods travelled together at most. 0 is all."""
    clock: Periods | None = None
    """The scenario's `[periods]`, if they have a start."""
    periods: Sequence[PeriodResult] = []
    interfaces: Sequence[InterfaceResult] = []
    violations: Sequence[Violation] = []
    unmendable: list[Violation] = []
    """Where the market is infeasible: the limits that stay broken when bids break them least."""
    rejected: Sequence[RejectedBid] = []
    thermal_violation: list[StageViolation] = []
    ac_check: dict[str, AcCheck] = {}
    ac_grids: list[str] = []
    """The operators whose verdict is an AC power flow."""
    extra_cost_bound: float | None = None
    """With coarse curves or plans, the most by which the cost can exceed the common market's."""
    converged: bool | None = None
    """None unless the scheme iterates to convergence."""
    history: Sequence[dict[str, Any]] = []
    """Bounds or residuals, by period and iteration."""
    milp_stops: list[MilpStop] = []
    warnings: list[str] = []
    communication: Communication
    roles: dict[str, str]
    parents: dict[str, str] = {}
    """By DSO, in a cascade."""
    processes: dict[str, int]
    isolation: str
    grants: dict[str, tuple[str, ...]] = {}
    """By agent: what it could touch beyond its confinement."""
    programs: dict[str, str] = {}
    """By agent, where that was not flexrelay."""
    timing: Timing
    late: list[str] = []
    """The agents that have missed a deadline, in any market."""

    @property
    def tree(self) -> dict[str, str]:
        """Each DSO's parent, in any run."""
        tso = next(name for name, role in self.roles.items() if role == "tso")
        return self.parents or {name: tso for name, role in self.roles.items() if role == "dso"}

    @property
    def is_cleared(self) -> bool:
        """Whether activations are paid their buses' prices."""
        return self.options.get("settlement") == "cleared"

    @property
    def at_cleared_prices(self) -> str:
        """One sentence, for a run that has cleared."""
        paid = self.fsps.values()
        revenue, uplift = sum(f.revenue for f in paid), sum(f.uplift or 0.0 for f in paid)
        count = len(self.rejected)
        return (
            f"At cleared prices the FSPs get {revenue:z,.2f} €, with {uplift:z,.2f} € of uplifts; "
            f"{count:,} {'bid is' if count == 1 else 'bids are'} rejected although in the money"
        )

    @property
    def is_strategic(self) -> bool:
        """Whether there is a reason to tell what is paid from what it costs."""
        own = self.accounts
        differs = own and own.true_cost is not None and abs(own.paid - own.true_cost) > 0.005
        return bool(own and (differs or self.repeats or self.settings.strategy))

    def known_of_profits(self, keys: Iterable[str]) -> list[str]:
        """Those of these fields of `Profit` for which some FSP has a figure."""
        profits = self.profits.values()
        return [key for key in keys if any(getattr(own, key) is not None for own in profits)]

    @property
    def unsafe_under_ac(self) -> bool | None:
        """What `--ac-check` found, which `status` leaves out. None if it checked no linear grid."""
        is_checked = any(name not in self.ac_grids for name in self.ac_check)
        return bool(self.failed_checks) if is_checked else None

    @property
    def failed_checks(self) -> dict[str, AcCheck]:
        """By operator, where the verdict does not say it all. The check gives an `ac` grid the
        losses of the linear ones around it, so that it too can fail only there."""
        failed = {k: c for k, c in self.ac_check.items() if not c.converged or len(c.violations)}
        unsafe = {v.operator for v in self.violations} if failed.keys() & self.ac_grids else ()
        return {k: c for k, c in failed.items() if k not in self.ac_grids or k not in unsafe}

    @property
    def hours(self) -> float:
        """What the totals are for."""
        return sum(period.weight_h for period in self.periods)

    @property
    def unsafe_hours(self) -> float:
        return tidy(sum(own.weight_h for own in self.periods if own.status == "unsafe"))

    @property
    def curtailed_mwh(self) -> dict[str, float]:
        """By kind of plant."""
        return {k: own.down_mwh for k, own in self.energy.items() if k in PLANTS and own.down_mwh}

    @property
    def subscription_penalty(self) -> float:
        return sum(cost.subscription_penalty for cost in self.operators.values())

    @property
    def control_figures(self) -> dict[str, Any]:
        """By the names in `CONTROL_COLUMNS`. Empty unless the run has cleared."""
        if self.total_cost is None:
            return {}
        used = self.controls or ControlUse([], {})
        own, bought = (
            sum(
                mvarh for name, mvarh in used.mvarh.items() if (self.roles[name] == "fsp") == is_fsp
            )
            for is_fsp in (False, True)
        )
        figures = sum(tap.moves_a_day for tap in used.taps), own, bought
        return dict(zip(CONTROL_COLUMNS, map(tidy, figures), strict=True))

    @property
    def forecast_figures(self) -> dict[str, Any]:
        """By the names in `FORECAST_COLUMNS`."""
        late = next((own.cost for own in self.stages if own.stage == "real-time"), None)
        figures = {"planned_status": self.planned_status, "unsafe_share": self.unsafe_share}
        keys = ("unsafe_periods", "undelivered_mwh", "imbalance_mwh")
        return (
            figures | {k: getattr(self.outturn, k, None) for k in keys} | {"real_time_cost": late}
        )

    @property
    def time_figures(self) -> dict[str, Any]:
        """By the names in `TIME_COLUMNS`."""
        late = len(self.late) if self.settings.deadline else None
        return {"simulated_s": self.timing.simulated_s, "late_agents": late}

    def label(self, period: int) -> str:
        return (self.clock or _NO_CLOCK).label(period)

    def describe(self, violation: Violation) -> str:
        """With its operator, and its period if there are several."""
        when = f", {self.label(violation.period)}" if len(self.periods) > 1 else ""
        return f"{violation.operator}{when}: {violation.describe()}"

    @property
    def caveats(self) -> list[str]:
        """All that a table of runs must warn of."""
        # An infeasible run has a warning of its own for this.
        myopic = self.one_by_one and self.status != "infeasible"
        return [*self.warnings, *[ONE_BY_ONE] * myopic]

    @property
    def note(self) -> str:
        """In one line, why the result is not plainly safe."""
        worst = [self.describe(violation) for violation in worst_of_each_kind(self.violations)]
        more = [f"{len(self.violations)} violations in all"] if len(self.violations) > 1 else []
        return "; ".join(filter(None, [self.reason, *worst, *more, *self.caveats]))


def market_status(status: Any, planned_status: Any, real_time_cost: float | None) -> str:
    """The verdict that a cost stands for: that on the forecast, unless it includes real time."""
    return planned_status if planned_status and real_time_cost is None else status


def tidy(value: float) -> float:
    """Without the solvers' rounding noise, and without a minus sign on zero."""
    return round(value, 9) + 0.0
