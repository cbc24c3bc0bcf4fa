"""What a sweep keeps of each run."""

from statistics import fmean
from typing import Any

from ...market.record import Record
from ..results.fairness import FAIRNESS_COLUMNS
from ..results.result import Result
from ..results.summary import CONTROL_COLUMNS, FORECAST_COLUMNS, TIME_COLUMNS, tidy

_STAGES = ("scheduled", "after Layer 1", "before prequalification", "after prequalification")
_MTLV = {stage: "mtlv_" + stage.lower().replace(" ", "_") for stage in _STAGES}
_TALK = ("rounds", "iterations", "messages", "bytes", "operator_bytes", "retransmissions")
MEASURES = (
    *("status", "converged", "total_cost", "local_cost", "central_cost"),
    *("tso_net_cost", "dso_net_cost", "subscription_penalty", "non_served_mwh"),
    *("paid", "true_cost", "profit", "markup", "redispatched_mwh"),
    *("day_ahead_price", "whole_true_cost", "extra_cost_bound"),
    *(*_TALK, "prices_recovered", "market_s", *_MTLV.values(), "one_by_one", "note"),
    *("unsafe_under_ac", *CONTROL_COLUMNS, "power_flow_rounds", "limits_read", *FORECAST_COLUMNS),
    *(*TIME_COLUMNS, "prices_seen_by_dsos", *FAIRNESS_COLUMNS),
)
IF_ANY = (
    *(tuple(CONTROL_COLUMNS), FORECAST_COLUMNS, FAIRNESS_COLUMNS),
    *((name,) for name in ("power_flow_rounds", "limits_read", *TIME_COLUMNS)),
)
"""A table has each group only if some run has such a figure, or a figure of the study names one."""


class Measured(Record, frozen=True):
    point: int
    figures: dict[str, Any]
    history: tuple[dict[str, Any], ...] = ()
    warnings: tuple[str, ...] | None = None
    """Each is also in the note. None if the run gave no result, or an earlier version stored it."""


def measure(point: int, result: Result) -> Measured:
    summary, talk = result._summary, result.communication
    figures: dict[str, Any] = {name: talk[name] for name in _TALK} | {
        "status": summary.status,
        "power_flow_rounds": summary.communication.power_flow_rounds,
        "converged": summary.converged,
        "total_cost": summary.total_cost,
        "extra_cost_bound": summary.extra_cost_bound,
        "non_served_mwh": summary.non_served and summary.non_served.mwh,
        "prices_recovered": result._audit.price_share,
        "prices_seen_by_dsos": result._audit.dso_price_share,
        "limits_read": result._audit.limits_read,
        **result.fairness,
        "market_s": summary.timing.market_s,
        "one_by_one": summary.one_by_one,
        "note": summary.note,
        "unsafe_under_ac": summary.unsafe_under_ac,
        **summary.control_figures,
        **{key: own for key, own in summary.forecast_figures.items() if own is not None},
        **{key: own for key, own in summary.time_figures.items() if own is not None},
    }
    if summary.operators:
        tso, *dsos = summary.operators.values()
        figures |= {
            "local_cost": tidy(sum(dso.activation_cost for dso in dsos)),
            "central_cost": tso.activation_cost,
            "tso_net_cost": tso.net_cost,
            "dso_net_cost": tidy(sum(dso.net_cost for dso in dsos)),
            "subscription_penalty": tidy(sum(dso.subscription_penalty for dso in dsos)),
        }
    if accounts := summary.accounts:
        keys = ("paid", "true_cost", "redispatched_mwh", "day_ahead_price", "whole_true_cost")
        profits = [own.profit for own in summary.profits.values()]
        markups = [own.markup for own in summary.profits.values() if own.markup is not None]
        figures |= {key: getattr(accounts, key) for key in keys}
        figures["profit"] = None if None in profits else tidy(sum(filter(None, profits)))
        figures["markup"] = fmean(markups) if markups else None
    for stage, column in _MTLV.items():
        if means := [row.mean_pct for row in summary.thermal_violation if row.stage == stage]:
            figures[column] = fmean(means)
    if any(factor.on == "circuits" for factor in summary.settings.factors):
        figures["top_limit"] = _top_limit(result)
    return Measured(point, figures, tuple(summary.history), tuple(summary.caveats))


def _top_limit(result: Result) -> str:
    from ..results.binding import binding_limits, limit_in_words

    limits = binding_limits(result.folder, result._summary)
    for row in limits.loc[limits["shared_value"] > 0].head(1).to_dict("records"):
        words = limit_in_words(row["kind"], row["element"], row["outage"], row["side"])
        return f"{row['operator']}: {words}"
    return ""
