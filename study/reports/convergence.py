"""How an iterative scheme closed in on its result."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..results.wording import counted
from .drawing import ignore_rounding, legend, logarithmic, panels, series_style, whole_numbers
from .page import Chart
from .run_data import RunData

BOUNDS = {"upper_bound": "upper bound", "lower_bound": "lower bound"}
RESIDUALS = {"primal_residual_mw": "primal residual (MW)", "dual_residual": "dual residual (€/MWh)"}
_MISMATCH = {
    "mismatch": "greatest mismatch at a port",
    "primal_residual": "primal residual (share of a port's size)",
}
_NAMES = BOUNDS | RESIDUALS | _MISMATCH
_MOST_MARKERS = 40
_ANY_COST = "cost (€/h, or weighted €)"


def convergence_chart(run: RunData) -> Chart | None:
    by_period: defaultdict[int, list[dict[str, Any]]] = defaultdict(list)
    for row in run.summary.history:
        by_period[row["period"]].append(row)
    if not any(rows[1:] for rows in by_period.values()):
        return None
    period = max(by_period, key=lambda period: len(by_period[period]))
    rows = by_period[period]
    keys = dict.fromkeys(key for row in rows for key in row if key not in ("period", "iteration"))
    groups = [[key] for key in keys if key not in BOUNDS]
    groups += [bounds] if (bounds := [key for key in BOUNDS if key in keys]) else []
    if not groups:
        return None
    which = f"the day from period {period}" if _is_by_day(run, period) else f"period {period}"
    figure, all_axes = panels(len(groups), height_in=2.8)
    for axes, group in zip(all_axes, groups, strict=True):
        draw_history(axes, rows, group, _cost_label(run))
        axes.set_title(which if len(by_period) > 1 else "")
    legend(figure)
    caption = f"{counted(len(rows), 'iteration')} of {run.summary.scheme}"
    caption += f" in {which}, which took the most." if len(by_period) > 1 else "."
    if run.summary.converged is False:
        caption += " The run did not converge."
    return Chart("convergence", figure, caption)


def _is_by_day(run: RunData, period: int) -> bool:
    """Whether the rows are those of a whole day, which stand with its first period."""
    dsos = [at.dso for at in run.summary.interfaces if at.period == period]
    is_meshed = len(set(dsos)) < len(dsos)
    is_joint = any("mismatch" in row for row in run.summary.history)
    return run.summary.linked or (run.summary.scheme == "exact" and is_meshed and not is_joint)


def _cost_label(run: RunData) -> str:
    summary = run.summary
    if summary.scheme not in ("exact", "benders", "flow-based"):
        return _ANY_COST
    if summary.scheme == "benders" and not summary.linked:
        return "cost (€/h)"
    has_days = any(period.day for period in summary.periods[:1])
    return "cost (€, times the day's weight)" if has_days else "cost (€)"


def draw_history(
    axes: Axes, rows: Sequence[Mapping[Any, Any]], keys: Sequence[str], cost_label: str = _ANY_COST
) -> None:
    """Bounds go on a linear scale. Residuals go on a logarithmic one, with zeros at its foot."""
    residuals = all(key in RESIDUALS | _MISMATCH for key in keys)
    log = residuals and any(row.get(key, 0) > 0 for row in rows for key in keys)
    for i, key in enumerate(keys):
        known = [row for row in rows if row.get(key) is not None]
        steps, values = (np.array([row[name] for row in known]) for name in ("iteration", key))
        zero = (values <= 0) & log
        style: Any = series_style(i) | ({"marker": ""} if rows[_MOST_MARKERS:] else {})
        label = _NAMES.get(key, key) if keys[1:] else None
        axes.plot(steps, np.where(zero, np.nan, values), label=label, **style)
        if zero.any():
            foot: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False, "mfc": "white"}
            at = (steps[zero], np.zeros(zero.sum()))
            axes.plot(*at, "v", color=style["color"], ms=7, label="exactly zero", **foot)
    both = "residual (MW, €/MWh)" if residuals else cost_label
    alone = (_NAMES | {"cost": cost_label}).get(keys[0], keys[0])
    axes.set(xlabel="iteration", ylabel=both if keys[1:] else alone)
    whole_numbers(axes.xaxis)
    if log:
        logarithmic(axes, "y")
    else:
        ignore_rounding(axes)
