"""The parts of `result.json` that tell of forecast errors."""

import msgspec

from ...market.grids.limits import Kind
from ...protocols.report import Stage


class LimitRisk(msgspec.Struct, frozen=True):
    """Each interval holds the true share with a confidence of 95 %."""

    operator: str
    kind: Kind
    element: str
    after_outage: bool
    unsafe_share: float
    low: float
    high: float
    worst_period: int
    worst_share: float


class Samples(msgspec.Struct, frozen=True):
    """Shares are of draws and periods, with each period at its weight."""

    draws: int
    interval: tuple[float, float]
    """Of the run's `unsafe_share`."""
    operators: dict[str, float]
    limits: list[LimitRisk]
    """The most often broken first."""


class Outturn(msgspec.Struct, frozen=True):
    """What really happened."""

    unsafe_periods: float
    """Their share, with each at its weight."""
    undelivered_mwh: float
    undelivered: dict[str, float]
    """The same by FSP."""
    imbalance_mwh: float
    """Shortages plus surpluses, which fell to the TSO's reference bus."""
    most_imbalance_mw: float
    """Positive for a shortage."""


class StageTotal(msgspec.Struct, frozen=True):
    stage: Stage
    cost: float | None
    rounds: int
    power_flow_rounds: int
    messages: int
    bytes: int
    market_s: float
