"""How an iterative scheme closed in on its result."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from .drawing import legend, logarithmic, panels, series_style, whole_numbers
from .evidence import Evidence
from .page import Chart
from .wording import counted

BOUNDS = {"upper_bound": "upper bound", "lower_bound": "lower bound"}
RESIDUALS = {"primal_residual_mw": "primal residual (MW)", "dual_residual": "dual residual (€/MWh)"}
_MOST_MARKERS = 40


def convergence_chart(run: Evidence) -> Chart | None:
    by_period: defaultdict[int, list[dict[str, Any]]] = defaultdict(list)
    for row in run.summary.history:
        by_period[row["period"]].append(row)
    if not by_period:
        return None
    period = max(by_period, key=lambda period: len(by_period[period]))
    rows = by_period[period]
    keys = dict.fromkeys(key for row in rows for key in row if key not in ("period", "iteration"))
    groups = [[key] for key in keys if key not in BOUNDS]
    groups += [bounds] if (bounds := [key for key in BOUNDS if key in keys]) else []
    if not groups:
        return None
    figure, all_axes = panels(len(groups), height_in=2.8)
    notes = ""
    for axes, group in zip(all_axes, groups, strict=True):
        for i, key in enumerate(group):
            style = series_style(i) | ({"marker": ""} if rows[_MOST_MARKERS:] else {})
            axes.plot(*_series(rows, key), label=BOUNDS.get(key), **style)
        name = "total cost (€/h)" if group[0] in BOUNDS else RESIDUALS.get(group[0], group[0])
        axes.set(xlabel="iteration", ylabel=name)
        whole_numbers(axes.xaxis)
        values = _series(rows, group[0])[1]
        if group[0] in RESIDUALS and max(values) > 0:
            logarithmic(axes, "y")
            if min(values) <= 0:
                notes = " Where a line leaves the foot of a plot, the residual is zero."
    legend(figure)
    caption = f"{counted(len(rows), 'iteration')} of {run.summary.scheme}"
    caption += f" in period {period}, which took the most." if len(by_period) > 1 else "."
    if run.summary.converged is False:
        caption += " The run did not converge."
    return Chart("convergence", figure, caption + notes)


def _series(rows: Sequence[Mapping[str, Any]], key: str) -> tuple[list[int], list[float]]:
    known = [row for row in rows if row.get(key) is not None]
    return [row["iteration"] for row in known], [row[key] for row in known]
