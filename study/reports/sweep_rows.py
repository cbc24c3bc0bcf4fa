"""What a sweep's figures share: their rows, panels and words."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from ...market.errors import InputError
from ..results.wording import brief, market_status_of, shortened
from ..sweeps.figures import Figure, in_words, is_cost, selected, title_of

MOST_PANELS = 12


def measured_rows(
    table: pd.DataFrame, asked: Figure, column: str, with_savings: bool = False
) -> Any:
    """With `_doubtful` where the figure is a cost that does not buy a safe, settled result.

    An unsafe run's lower cost is left out, unless the figure shows how unsafe it is.
    """
    rows: Any = selected(table, asked)
    try:
        values = rows[column].astype(float)
    except (TypeError, ValueError):
        raise InputError(f'figure "{asked.title}": "{column}" holds text, not numbers') from None
    verdicts = pd.Series(list(map(market_status_of, rows.to_dict("records"))), rows.index, object)
    unsafe = (verdicts == "unsafe") & is_cost(column)
    unsettled = rows["_unsettled"] | rows["unsafe_under_ac"].isin([True])
    doubtful = unsafe | (unsettled & is_cost(column))
    saving = unsafe & rows["inefficiency"].isna() & (not with_savings)
    return rows.assign(**{column: values.mask(saving)}, _doubtful=doubtful)


def axis_title(column: str, factors: Collection[str]) -> str:
    return title_of(column) + (" (factor)" if column in factors else "")


def facets_of(rows: Any, asked: Figure) -> list[tuple[str, Any]]:
    if not asked.facet:
        return [("", rows)]
    return [
        (
            shortened(in_words(asked.facet, value), 48)
            if isinstance(value, str)
            else in_words(asked.facet, value)
            if asked.facet == "real_time"
            else f"{title_of(asked.facet)} {tick_word(value)}",
            part,
        )
        for value, part in rows.groupby(asked.facet, sort=False)
    ]


def averaging(rows: Any, spot: list[str], what: str) -> str:
    sizes = rows[~rows["_doubtful"]].groupby(list(dict.fromkeys(filter(None, spot)))).size()
    if sizes.empty or sizes.max() == 1:
        return f"Each {what} is one run."
    bound = "" if sizes.min() == sizes.max() else "up to "
    return f"Each {what} is the mean of {bound}{sizes.max():,} runs."


def tick_word(value: object) -> str:
    return shortened(brief(value))
