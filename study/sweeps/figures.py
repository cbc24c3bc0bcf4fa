"""What a study wants drawn or tabulated, and the rows and labels for it."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from ...market.errors import InputError, meant, unknown, with_keys_meant
from ..results.summary import CONTROL_COLUMNS
from ..results.wording import brief, fixed, market_status_of, standing
from .seeds import UNSAFE_RUNS, among, how_averaged, how_to_read, is_unsafe

if TYPE_CHECKING:
    from pandas import DataFrame

Kind = Literal["line", "heatmap", "table", "convergence", "frontier"]

_TITLES = {
    "inefficiency": "inefficiency (%)",
    "extra_cost": "cost above common (€)",
    "prices_recovered": "bid prices that the TSO can read (%)",
    "prices_seen_by_dsos": "bid prices that the DSOs see (%)",
    "curtailed_share": "solar and wind energy curtailed (%)",
    "least_share": "least share that a plant keeps (%)",
    "jain_index": "Jain's index",
    "limits_read": "DSOs' limits that the TSO can read",
    "total_cost": "total cost (€)",
    "local_cost": "cost of the DSOs' markets (€)",
    "central_cost": "cost of the TSO's market (€)",
    "tso_net_cost": "TSO's net cost (€)",
    "dso_net_cost": "DSOs' net cost (€)",
    "tso_change": "change in the TSO's net cost (%)",
    "dso_change": "change in the DSOs' net cost (%)",
    "inefficiency_bound": "bound on the inefficiency (%)",
    "extra_cost_bound": "bound on the cost above common (€)",
    "band_low": "floor (× the mean down price)",
    "band_high": "cap (× the mean down price)",
    "subscription_penalty": "subscription penalties (€)",
    "non_served_mwh": "non-served flexibility (MWh)",
    "paid": "paid by the operators (€)",
    "true_cost": "true cost (€)",
    "whole_true_cost": "true cost of both markets (€)",
    "profit": "FSPs' profit (€)",
    "markup": "mean mark-up (%)",
    "redispatched_mwh": "redispatched (MWh)",
    "day_ahead_price": "day-ahead price (€/MWh)",
    "owners": "FSPs that share the bids",
    "operator_bytes": "bytes between operators",
    "power_flow_rounds": "power-flow rounds",
    "market_s": "market time (s)",
    "simulated_s": "simulated time (s)",
    "deadline": "deadline (s)",
    "late_agents": "late agents",
    UNSAFE_RUNS: "unsafe runs (%)",
    "step": "step (MW)",
    "latency": "latency (ms)",
    "jitter": "jitter (ms)",
    "bandwidth": "bandwidth (kbit/s)",
    "entry_threshold": "entry threshold (MW)",
    "min_bid": "minimum bid (MW)",
    "layer1_markup": "mark-up in Layer 1 (%)",
    "layer2_markup": "mark-up in Layer 2 (%)",
    "late_markup": "late mark-up (%)",
    "planned_status": "verdict on the forecast",
    "unsafe_share": "unsafe draws (%)",
    "unsafe_periods": "unsafe periods (%)",
    "real_time_cost": "cost in real time (€)",
    "undelivered_mwh": "not delivered (MWh)",
    "imbalance_mwh": "imbalance left (MWh)",
    **CONTROL_COLUMNS,
}
NO_MARGINS = "no margins"
WITHOUT = {
    "risk": NO_MARGINS,
    "deadline": "no deadline",
    "absent": "nobody",
    "network": "no named link",
}
"""What stands in a figure for a run that lacks one of these options."""
CONDITIONS = "conditions"
"""Only figures have this column: the kind of link, and who is absent."""
FRACTIONS = (
    *("inefficiency", "inefficiency_bound", "prices_recovered", "tso_change", "dso_change"),
    *("unsafe_share", "unsafe_periods", UNSAFE_RUNS),
    *("prices_seen_by_dsos", "curtailed_share", "least_share"),
)
"""The table holds these as fractions. `selected` and `pivot` give them in per cent."""


class Figure(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Each name is a column of the sweep's table.

    A `line` has `y` over `x`, one line per combination of `series`. A `heatmap` colours `value`
    over `x` and `y`, or each of `values` in a column of panels. A `table` has a row per
    combination of `series`, and a column for each value of `x` or else for each of `values`.
    `convergence` draws the sweep's history. A `frontier` has `y` against `x`, which are both
    results, with a point for each `value`. `facet` gives a panel for each of its values. Rows that
    fall on one spot are averaged.
    """

    kind: Kind
    title: str
    x: str = ""
    y: str = ""
    value: str = ""
    values: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    facet: str = ""
    where: dict[str, Any] = {}
    """Only the rows that have this value, or one of these, in each column."""
    without: tuple[str, ...] = ()
    """Only the rows that have no value in these columns."""
    log_x: bool = False
    log_y: bool = False
    spread: bool = False
    """In a table, the range in place of the mean; around a line, a band."""
    over: str = ""
    """The column, such as `seed`, whose runs are draws of one thing. A cost is then the mean of
    the safe ones, converged or not, and the figure tells where some were unsafe."""

    @property
    def columns(self) -> list[str]:
        several = (*self.values, *self.series, *self.where, *self.without)
        named = (self.x, self.y, self.value, self.facet, self.over, *several)
        return [name for name in named if name]


def checked_figure(figure: Figure, known: Collection[str]) -> Figure:
    """With each column in the letter case of the `known` one."""
    needs = {"line": ("x", "y"), "heatmap": ("x", "y", "value"), "convergence": ()}
    needs["frontier"] = ("x", "y")
    is_table = figure.kind == "table"
    needed = needs.get(figure.kind, ("x", "value") if figure.x else ("values",))
    for key in needed:
        if not (getattr(figure, key) or (key == "value" and not is_table and figure.values)):
            raise InputError(f'the figure "{figure.title}" needs {key}')
    if figure.over and figure.kind not in ("line", "table"):
        raise InputError(f'the figure "{figure.title}": only a line or a table takes `over`')
    figure = msgspec.structs.replace(
        figure,
        where=with_keys_meant(figure.where, known),
        **{key: meant(getattr(figure, key), known) for key in ("x", "y", "value", "facet", "over")},
        **{
            key: tuple(meant(column, known) for column in getattr(figure, key))
            for key in ("values", "series", "without")
        },
    )
    for column in figure.columns:
        if column not in known:
            raise InputError(
                f'the figure "{figure.title}": {unknown("column", column, sorted(known))}'
            )
    return figure


def title_of(column: str) -> str:
    if column.startswith("mtlv_"):
        return (
            column.removeprefix("mtlv_").replace("_", " ").replace("prequalification", "trimming")
            + " (%)"
        )
    if column.startswith("interface_price_"):
        return f"interface price of {column.removeprefix('interface_price_')} (€/MWh)"
    return _TITLES.get(column, column.replace("_", " "))


def is_cost(column: str) -> bool:
    return column in ("inefficiency", "paid") or column.endswith("cost")


def selected(table: "DataFrame", figure: Figure) -> "DataFrame":
    """The figure's rows, with fractions in per cent.

    A run is `_unsettled` if it has not converged, unless it has a deadline or is a draw `over`
    a column. Its cost is then a finding like any other.
    """
    rows: Any = table.reindex(columns=list(dict.fromkeys([*table.columns, *figure.columns])))
    rows["_unsettled"] = rows["converged"].isin([False]) & (not figure.over)
    if "deadline" in rows:
        rows["_unsettled"] &= rows["deadline"].isna()
    for column, derive in ((UNSAFE_RUNS, is_unsafe), (CONDITIONS, _conditions)):
        if column in figure.columns and column not in table:
            rows[column] = list(map(derive, rows.to_dict("records")))
    for column in figure.without:
        rows = rows[rows[column].isna()]
    # A run that lacks one of these options is a point among those that have it.
    if "real_time" in rows:
        rows = rows.assign(real_time=rows["real_time"].isin([True]))
    for name, word in WITHOUT.items():
        if name in rows and (figure.kind == "table" or name not in (figure.x, figure.y)):
            rows = rows.assign(**{name: rows[name].astype(object).where(rows[name].notna(), word)})
    every = rows
    for column, wanted in figure.where.items():
        words = {value for value in every[column] if isinstance(value, str)}
        values = wanted if isinstance(wanted, list) else [wanted]
        if column in WITHOUT:
            values = [WITHOUT[column] if meant(v, ["none"]) == "none" else v for v in values]
        rows = rows[rows[column].isin([meant(value, words) for value in values])]
    for column in filter(None, (figure.x, figure.facet)):
        rows = rows[rows[column].notna()]
    return rows.assign(
        **{name: 100 * rows[name].astype(float) for name in FRACTIONS if name in rows}
    )


def _conditions(row: Mapping[Any, Any]) -> str:
    network, absent = (
        own if isinstance(own := row.get(k), str) else "" for k in ("network", "absent")
    )
    words = network or WITHOUT["network"], absent and in_words("absent", absent)
    return ", ".join(filter(None, words))


def in_words(column: str, value: object) -> str:
    name = column.replace("_", " ")
    if column == "absent":
        return f"{value} absent"
    if column == "real_time":
        return f"with {name}" if value else f"without {name}"
    return value if isinstance(value, str) else f"{name} {value:zg}"


def series_names(rows: "DataFrame", figure: Figure) -> list[str]:
    """The name of each row's line, or of its row in a table."""
    import pandas as pd

    return [
        ", ".join(in_words(c, row[c]) for c in figure.series if not pd.isna(row[c])) or "all"
        for row in rows.to_dict("records")
    ]


def pivot(table: "DataFrame", figure: Figure) -> "DataFrame":
    """A `table` figure's cells, as text. A verdict stands where there is no safe figure to give."""
    import pandas as pd

    rows: Any = selected(table, figure)
    cells: dict[str, dict[str, str]] = {}
    for name, line in rows.groupby(pd.Series(series_names(rows, figure), rows.index), sort=False):
        if figure.x:
            parts = line.groupby(figure.x, sort=False)
            head = partial(in_words, figure.x) if figure.x in ("real_time", "absent") else brief
            cells[name] = {head(x): _cell(part, figure.value, figure) for x, part in parts}
        else:
            cells[name] = {title_of(v): _cell(line, v, figure) for v in figure.values}
    return pd.DataFrame.from_dict(cells, orient="index").reindex(list(cells)).fillna("-")


def note_on_means(rows: Any, figure: Figure) -> str:
    """For a figure with `over`, from its selected rows."""
    is_table = figure.kind == "table"
    shown = (figure.y,) if not is_table else (figure.value,) if figure.x else figure.values
    spot = [name for name in (*figure.series, figure.x, figure.facet * (not is_table)) if name]
    which = how_averaged(rows, spot, figure.over, "cell" if is_table else "point")
    return f"{which} {how_to_read(any(map(is_cost, shown)), UNSAFE_RUNS in shown)}".strip()


def _cell(rows: Any, column: str, figure: Figure) -> str:
    def verdict(row: Any) -> str:
        converged = None if figure.over else row["converged"]
        return standing(market_status_of(row), converged, row["unsafe_under_ac"])

    status = rows.apply(verdict, axis=1)
    doubts = "; ".join(own for own in dict.fromkeys(status) if own != "safe")
    counts = status.isin(["safe", "not converged"]) & ~rows["_unsettled"]
    is_picky = column in ("inefficiency", "extra_cost") or (figure.over and is_cost(column))
    numbers = (rows[counts] if is_picky else rows)[column].dropna()
    if numbers.empty:
        return doubts if doubts and is_cost(column) else "-"
    if column in ("status", "planned_status"):
        return "; ".join(dict.fromkeys(numbers))
    whole = column.endswith(("rounds", "iterations", "messages", "bytes", "limits_read"))
    is_fine = column.startswith(("mtlv_", "market_s", "simulated_s", "jain_index"))
    decimals = 0 if whole else 3 if is_fine else 2
    shown = (numbers.min(), numbers.max()) if figure.spread else (numbers.mean(),)
    text = " to ".join(dict.fromkeys(fixed(x, decimals) for x in shown))
    if not (doubts and is_cost(column)):
        return text
    if figure.over:
        return f"{text} ({among(list(status))})"
    return f"{text} ({'some ' if 'safe' in set(status) else ''}{doubts})"
