"""What a sweep shows of forecast errors, if its study asks for nothing of them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..results.summary import FORECAST_COLUMNS
from .default_figures import axes_of
from .figures import Figure

if TYPE_CHECKING:
    from pandas import DataFrame

FRONTIERS = {
    "unsafe_periods": "Cost against the periods that were unsafe",
    "unsafe_share": "Cost against the draws that are unsafe",
}


def forecast_figures(
    figures: Sequence[Figure], table: "DataFrame", points: Sequence[Mapping[str, Any]]
) -> list[Figure]:
    """A table, and a frontier for each share in which the runs differ."""
    known = [key for key in FORECAST_COLUMNS[1:] if key in table and len(table[key].dropna())]
    if not known or any(name in known for figure in figures for name in figure.columns):
        return []
    axes, apart = axes_of(points)
    cases = ["case"] * (len({point["case"] for point in points}) > 1)
    # The labels tell of real time.
    varied = [n for n in dict.fromkeys([*apart, *axes]) if n != "real_time"]
    added = [
        Figure("table", "Forecast errors", values=(*known,), series=(*cases, "label", *varied))
    ]
    along = "risk" * ("risk" in varied)
    series = ("label", *(name for name in varied if name != along))
    return added + [
        Figure("frontier", title, x, "total_cost", along, series=series, facet="".join(cases))
        for x, title in FRONTIERS.items()
        if x in known and len(set(table[x].dropna())) > 1
    ]
