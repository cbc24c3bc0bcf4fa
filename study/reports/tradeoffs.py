"""What each scheme costs, against the rounds that it takes and the prices that it discloses."""

from collections.abc import Sequence
from typing import Any

from ..comparisons.folder import Row
from ..comparisons.variants import BENCHMARK
from ..results.wording import shortened
from .drawing import BLUE, GREY, ORANGE, VERMILION, legend, logarithmic, panels, whole_numbers
from .labels import name_points
from .page import Chart

_LOOKS: dict[str, dict[str, Any]] = {
    "safe": {"marker": "o", "color": BLUE, "markersize": 6},
    "not converged": {"marker": "s", "color": ORANGE, "markersize": 6},
    "unsafe": {"marker": "X", "color": VERMILION, "markersize": 8},
}
_MOST_LINEAR_ROUNDS = 20


def tradeoff_chart(rows: Sequence[Row]) -> Chart | None:
    """For the runs of one case."""
    priced = [row for row in rows if row.total_cost is not None]
    benchmarks = [
        r.total_cost or 0.0 for r in priced if r.scheme == BENCHMARK and r.status == "safe"
    ]
    hidden = [row for row in priced if row.status == "unsafe" and _undercuts(row, benchmarks)]
    if not (shown := [row for row in priced if row not in hidden]):
        return None
    across = {"rounds between operators": [(float(row.rounds or 0), row) for row in shown]}
    if told := [(100 * r.prices_recovered, r) for r in shown if r.prices_recovered is not None]:
        across["DSOs' bid prices that the TSO can read (%)"] = told
    figure, all_axes = panels(len(across), height_in=4.2)
    for axes, (name, points) in zip(all_axes, across.items(), strict=True):
        for status, look in _LOOKS.items():
            if own := [(x, row.total_cost) for x, row in points if row.standing == status]:
                axes.plot(*zip(*own, strict=True), linestyle="none", label=status, zorder=3, **look)
        if len(benchmarks) == 1:
            axes.axhline(benchmarks[0], color=GREY, ls="--", lw=0.8, label="common market's cost")
        axes.set(xlabel=name, ylabel="total cost (€)")
        axes.set_ylim(_cost_range([row.total_cost or 0.0 for row in shown]))
    rounds = [row.rounds or 0 for row in shown]
    if max(rounds) > _MOST_LINEAR_ROUNDS and min(rounds) > 0:
        logarithmic(all_axes[0], "x")
        all_axes[0].set_xlim(min(rounds) / 2, max(rounds) * 2)
    else:
        all_axes[0].set_xlim(-0.2, max(rounds) + 1)
        whole_numbers(all_axes[0].xaxis)
    for axes in all_axes[1:]:
        axes.set_xlim(-6, 106)
    legend(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for axes, points in zip(all_axes, across.values(), strict=True):
        name_points(axes, [(x, row.total_cost or 0.0, _name(row)) for x, row in points])
    caption = f"Cost against rounds and against disclosure on {rows[0].case}. Lower left is better."
    if hidden:
        names = ", ".join(row.title for row in hidden)
        caption += f" Left out, as an unsafe result's lower cost is no saving: {names}."
    return Chart("cost", figure, caption)


def _undercuts(row: Row, benchmarks: Sequence[float]) -> bool:
    """An inefficiency is also missing where the benchmark costs nothing."""
    return row.inefficiency is None and any((row.total_cost or 0.0) < cost for cost in benchmarks)


def _cost_range(costs: Sequence[float]) -> tuple[float, float]:
    """Wide enough that the solvers' rounding never looks like a difference."""
    span = max(max(costs) - min(costs), 0.01 * max(map(abs, costs)), 0.01)
    return min(costs) - 0.2 * span, max(costs) + 0.12 * span


def _name(row: Row) -> str:
    doubt = "" if row.standing == "safe" else f" ({row.standing})"
    return shortened(row.title, 40) + doubt
