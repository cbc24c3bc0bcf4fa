"""One run of a comparison, as its table holds it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import msgspec

from ..results.forecast_wording import OF_WHAT_HAPPENED
from ..results.summary import (
    CONTROL_COLUMNS,
    FORECAST_COLUMNS,
    ONE_BY_ONE,
    TIME_COLUMNS,
    Status,
    market_status,
)
from ..results.wording import label_of, standing, titled
from .lateness import AGAINST_UNTIMED, shared_links
from .variants import BENCHMARK

_OF_FORECASTS = {
    "unsafe_periods": ("unsafe\nperiods %", 100, 1),
    "unsafe_share": ("unsafe\ndraws %", 100, 2),
    "real_time_cost": ("real\ntime €", 1, 2),
    "undelivered_mwh": ("not\ndelivered\nMWh", 1, 3),
    "imbalance_mwh": ("imbalance\nleft MWh", 1, 3),
}
_OF_TIME = {"simulated_s": ("simulated\ntime s", 3), "late_agents": ("late\nagents", 0)}


class Row(msgspec.Struct, frozen=True, kw_only=True):
    case: str
    scheme: str
    label: str
    """The options that differ from the defaults."""
    status: Status | Literal["unsupported", "failed"]
    total_cost: float | None = None
    inefficiency: float | None = None
    """(cost − common) / |common|. None where it would show an unsafe result as a saving."""
    extra_cost: float | None = None
    """The same in €: cost − common."""
    rounds: int | None = None
    messages: int | None = None
    bytes: int | None = None
    subscription_penalty: float | None = None
    non_served_mwh: float | None = None
    one_by_one: bool | None = None
    paid: float | None = None
    true_cost: float | None = None
    redispatched_mwh: float | None = None
    whole_true_cost: float | None = None
    hours: float | None = None
    """What the totals are for."""
    market_s: float | None = None
    prices_recovered: float | None = None
    """The share of the DSOs' bids whose price the TSO can read."""
    converged: bool | None = None
    extra_cost_bound: float | None = None
    note: str = ""
    options: dict[str, Any] = {}
    folder: str | None = None
    """The run's folder, within the comparison's."""
    unsafe_under_ac: bool | None = None
    """What an AC check found of the linear grids, if there was one."""
    tap_moves_a_day: float | None = None
    """Of all taps together."""
    own_mvarh: float | None = None
    fsp_mvarh: float | None = None
    power_flow_rounds: int | None = None
    """Those of all grids together, which are not among the market's `rounds`."""
    planned_status: Status | None = None
    unsafe_share: float | None = None
    """Of the draws."""
    unsafe_periods: float | None = None
    """Their share, in what happened."""
    real_time_cost: float | None = None
    undelivered_mwh: float | None = None
    imbalance_mwh: float | None = None
    simulated_s: float | None = None
    late_agents: int | None = None
    untimed: bool = False
    """Whether it is the benchmark of runs with a deadline."""

    @property
    def is_plain_common(self) -> bool:
        """Whether it is the common market, with nothing that could come late."""
        return self.scheme == BENCHMARK and not self.options.get("deadline")

    @property
    def standing(self) -> str:
        return standing(self.status, self.converged, self.unsafe_under_ac)

    @property
    def market_status(self) -> str:
        return market_status(self.status, self.planned_status, self.real_time_cost)

    @property
    def market_standing(self) -> str:
        return standing(self.market_status, self.converged, self.unsafe_under_ac)

    @property
    def full_note(self) -> str:
        """The note of an earlier version leaves the order of clearing to its own column."""
        lacking = self.one_by_one and "one by one" not in self.note
        return "; ".join(filter(None, [self.note, ONE_BY_ONE if lacking else ""]))

    @property
    def title(self) -> str:
        return titled(self.scheme, self.label)


def table_columns(rows: Sequence[Row]) -> list[str]:
    left_out = ("options", "untimed", *(() if control_columns(rows) else CONTROL_COLUMNS))
    left_out += () if any(row.power_flow_rounds for row in rows) else ("power_flow_rounds",)
    optional = (*FORECAST_COLUMNS, *TIME_COLUMNS)
    left_out += tuple(key for key in optional if all(getattr(r, key) is None for r in rows))
    return [name for name in Row.__struct_fields__ if name not in left_out]


def control_columns(rows: Sequence[Row]) -> dict[str, list[float | None]]:
    """By title, if some run has moved a tap or used reactive power."""
    columns = {title: [getattr(row, key) for row in rows] for key, title in CONTROL_COLUMNS.items()}
    return columns if any(map(any, columns.values())) else {}


def forecast_columns(
    rows: Sequence[Row], written: Callable[[float | None, int], str]
) -> dict[str, list[str]]:
    """By title, those in which some run has a figure. An amount that is always 0 is left out."""
    columns = {}
    if any(row.planned_status for row in rows):
        columns["on the\nforecast"] = [row.planned_status or written(None, 0) for row in rows]
    for key, (title, factor, decimals) in _OF_FORECASTS.items():
        own = [getattr(row, key) for row in rows]
        if any(x is not None and (key != "undelivered_mwh" or x) for x in own):
            columns[title] = [written(x and factor * x, decimals) for x in own]
    return columns


def forecast_notes(rows: Sequence[Row]) -> Iterator[str]:
    """How to read costs side by side, where forecasts err."""
    if any(row.options.get("risk") or row.real_time_cost is not None for row in rows):
        yield "Each run is measured against common at the same risk, with real time if it has that."
    if any(row.planned_status and row.real_time_cost is None for row in rows):
        yield OF_WHAT_HAPPENED


def time_columns(
    rows: Sequence[Row], written: Callable[[float | None, int], str]
) -> dict[str, list[str]]:
    """By title, those in which some run has a figure."""
    return {
        title: [written(getattr(row, key), decimals) for row in rows]
        for key, (title, decimals) in _OF_TIME.items()
        if any(getattr(row, key) is not None for row in rows)
    }


def time_notes(rows: Sequence[Row]) -> Iterator[str]:
    """How to read costs side by side, where some run has a deadline."""
    if any(row.untimed for row in rows):
        yield AGAINST_UNTIMED
        if shared := label_of(shared_links([r.options for r in rows if not r.untimed]), True):
            yield f"All but the benchmark have {shared}."


def money_columns(rows: Sequence[Row]) -> dict[str, list[float | None]]:
    """By title, if in some run the bids' cost is not what is paid, or not what is truly spent."""
    known = ([x for x in (r.total_cost, r.paid, r.true_cost) if x is not None] for r in rows)
    if not any(costs and max(costs) - min(costs) > 0.005 for costs in known):
        return {}
    keys = {"paid €": "paid", "true cost €": "true_cost", "with day ahead €": "whole_true_cost"}
    keys |= {"redispatched MWh": "redispatched_mwh"}
    columns = {title: [getattr(row, key) for row in rows] for title, key in keys.items()}
    return {title: own for title, own in columns.items() if any(x is not None for x in own)}
