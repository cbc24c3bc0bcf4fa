"""Which limits matter: the operators' private tables `limits`, summed over a run."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ...market.errors import InputError
from ...scenarios.tables.writing import unguard
from .display import Block, Line, Table
from .summary import Summary
from .wording import figure

LIMITS_FILE = "limits.csv"
_WORDS = ["kind", "element", "outage", "from_bus", "to_bus", "bus", "side", "unit"]
_FIGURES = ["period", "limit", "price", "shared_price"]
_SUMS = ["hours", "unpriced_hours", "shadow_value", "shared_value", "value_of_1_pct"]
_COLUMNS = ["operator", *_WORDS[:-1], "limit", "unit", *_SUMS]
_CHUNK_ROWS, _ROWS_SHOWN = 200_000, 5


def binding_limits(
    folder: Path, summary: Summary, operator: str | None = None, periods: range | None = None
) -> pd.DataFrame:
    """A row for each limit that was reached or broken, the most valuable first.

    `shadow_value` is the € that one `unit` more room would have saved over the run. Where limits
    bind together, one alone saves nothing, and `shared_value` is its part of what they all save.
    `value_of_1_pct` is the latter for 1 % more room. All three leave out the `unpriced_hours`, and
    are empty if no hour has a price. A `limit` that varies is the mean over its `hours`.
    """
    operators = [name for name, role in summary.roles.items() if role in ("tso", "dso")]
    if operator is not None and operator not in operators:
        raise InputError(f'"{operator}" is no operator of this run: {", ".join(operators)}')
    weights_h = {
        own.period: own.weight_h
        for own in summary.periods
        if own.status != "infeasible" and (periods is None or own.period in periods)
    }
    parts = [
        _summed(rows.assign(operator=name, hours=rows["period"].map(weights_h.get).astype(float)))
        for name in ([operator] if operator else operators)
        for rows in _chunks(Path(folder) / name / LIMITS_FILE)
    ]
    if not (parts := [part for part in parts if len(part)]):
        return pd.DataFrame(columns=pd.Index(_COLUMNS)).astype(
            dict.fromkeys(["limit", *_SUMS], float)
        )
    table = pd.concat(parts).groupby(["operator", *_WORDS], sort=False).sum(min_count=1)
    table = table.reset_index()
    table = table.assign(
        limit=(table["limit"] / table["hours"]).round(9),
        **{name: table[name].map(unguard) for name in _WORDS},
    )
    # Both sides know an interface, and often only one knows its price.
    is_unpriced, is_port = table["shadow_value"].isna(), table["kind"] == "interface"
    ports = table["element"] + table["side"]
    table = table.loc[~(is_port & is_unpriced & ports.isin(ports[is_port & ~is_unpriced]))]
    order = ["value_of_1_pct", "shared_value", "hours"]
    table = table.sort_values(order, ascending=False, kind="stable", key=lambda x: x.fillna(1e-9))
    return table.loc[:, _COLUMNS].reset_index(drop=True)


def binding_blocks(folder: Path, summary: Summary) -> Iterator[Block]:
    """The most valuable limits, if any has a value."""
    table = binding_limits(folder, summary)
    best = table.loc[table["shared_value"] > 0]
    if not len(best):
        return
    rows = [
        (
            row["operator"],
            limit_in_words(row["kind"], row["element"], row["outage"], row["side"]),
            f"{row['limit']:.6g} {row['unit']}",
            f"{row['hours']:,.6g}",
            figure(row["value_of_1_pct"]),
        )
        for row in best.head(_ROWS_SHOWN).to_dict("records")
    ]
    yield Table(("operator", "binding limit", "at", "hours", "1 % more room\nsaves €"), rows, 2)
    if len(best) > _ROWS_SHOWN:
        yield Line(f"and {len(best) - _ROWS_SHOWN:,} more in the operators' {LIMITS_FILE}")


def limit_in_words(kind: str, element: str, outage: str, side: str) -> str:
    detail = f" ({side})" if side else " (reactive)" * (kind == "reactive")
    return element + detail + f" with {outage} out" * bool(outage)


def _chunks(path: Path) -> Iterator[pd.DataFrame]:
    if not path.is_file():
        return
    try:
        with pd.read_csv(
            path,
            usecols=pd.Index([*_WORDS, *_FIGURES]),
            dtype={**dict.fromkeys(_WORDS, str), **dict.fromkeys(_FIGURES, float)},
            keep_default_na=False,
            na_values={name: [""] for name in _FIGURES},
            chunksize=_CHUNK_ROWS,
        ) as reader:
            yield from reader
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def _summed(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.loc[rows["hours"].notna()]
    hours = rows["hours"]
    sums = rows.loc[:, ["operator", *_WORDS, "hours"]].assign(
        limit=hours * rows["limit"],
        unpriced_hours=hours * rows["price"].isna(),
        shadow_value=hours * rows["price"],
        shared_value=hours * rows["shared_price"],
        value_of_1_pct=hours * rows["shared_price"] * rows["limit"].abs() / 100,
    )
    return sums.groupby(["operator", *_WORDS], sort=False).sum(min_count=1).reset_index()
