"""What each scheme costs, against the rounds that it takes and the prices that it discloses."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from ..comparisons.folder import Row
from ..results.wording import UNSAFE_UNDER_AC, shortened
from .drawing import BLUE, GREY, ORANGE, VERMILION, legend, logarithmic, panels, whole_numbers
from .page import Chart

# In points, the unit of font sizes.
_SIZE, _LETTER, _LINE, _SAME_SPOT, _MARKER = 7.5, 4.3, 9.5, 3.0, 4.0
_DISTANCES = (7, 16, 28, 42, 60, 85, 115)
_ANGLES = (0, 180, 35, 145, -35, -145, 90, -90, 65, 115, -65, -115)

_LOOKS: dict[str, dict[str, Any]] = {
    "safe": {"marker": "o", "color": BLUE, "markersize": 6},
    "not converged": {"marker": "s", "color": ORANGE, "markersize": 6},
    "unsafe": {"marker": "X", "color": VERMILION, "markersize": 8},
    UNSAFE_UNDER_AC: {"marker": "D", "color": VERMILION, "markersize": 6},
}
_MOST_LINEAR_ROUNDS = 20


def tradeoff_chart(rows: Sequence[Row]) -> Chart | None:
    """For the runs of one case."""
    priced = [row for row in rows if row.total_cost is not None]
    benchmarks = [
        r.total_cost or 0.0 for r in priced if r.is_plain_common and r.market_status == "safe"
    ]
    hidden = [
        row for row in priced if row.market_status == "unsafe" and _undercuts(row, benchmarks)
    ]
    if not (shown := [row for row in priced if row not in hidden]):
        return None
    across = {"rounds between operators": [(float(row.rounds or 0), row) for row in shown]}
    if told := [(100 * r.prices_recovered, r) for r in shown if r.prices_recovered is not None]:
        across["DSOs' bid prices that the TSO can read (%)"] = told
    figure, all_axes = panels(len(across), height_in=4.2)
    for axes, (name, points) in zip(all_axes, across.items(), strict=True):
        for status, look in _LOOKS.items():
            if own := [(x, row.total_cost) for x, row in points if _look_of(row) == status]:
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


def _look_of(row: Row) -> str:
    return row.standing.partition(",")[0]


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


def name_points(axes: Axes, points: Sequence[tuple[float, float, str]]) -> None:
    """The axes must have their final size. Points on one spot share a label."""
    scale = 72 / axes.figure.dpi
    spots: list[tuple[complex, tuple[float, float], list[str]]] = []
    for x, y, name in points:
        at = complex(*axes.transData.transform((x, y))) * scale
        if near := [names for other, _, names in spots if abs(other - at) < _SAME_SPOT]:
            near[0].extend({name} - {*near[0]})
        else:
            spots.append((at, (x, y), [name]))
    frame = Bbox(axes.bbox.get_points() * scale)
    taken = [_box(at, 2 * _MARKER, 2 * _MARKER) for at, _, _ in spots]
    for at, point, names in spots:
        width, height = _LETTER * max(map(len, names)), _LINE * len(names)
        shifts = [_shift(far, angle, width, height) for far in _DISTANCES for angle in _ANGLES]
        shift = min(shifts, key=lambda s: _clash(_box(at + s, width, height), taken, frame))
        taken.append(_box(at + shift, width + 3, height + 2))
        axes.annotate(
            "\n".join(names),
            point,
            (shift.real, shift.imag),
            textcoords="offset points",
            ha="center",
            va="center",
            size=_SIZE,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85},
            zorder=2.5,
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "shrinkA": 0},
        )


def _shift(distance: float, degrees: float, width: float, height: float) -> complex:
    across, up = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    aside = math.copysign(width / 2, across) if abs(across) > 0.1 else 0.0
    return complex(across * distance + aside, up * (distance + height / 2))


def _box(centre: complex, width: float, height: float) -> Bbox:
    return Bbox.from_bounds(centre.real - width / 2, centre.imag - height / 2, width, height)


def _clash(box: Bbox, taken: Sequence[Bbox], frame: Bbox) -> int:
    """The area that lies on something else or outside the frame."""
    x0, y0, x1, y1 = box.extents

    def shared(other: Bbox) -> float:
        (left, bottom), (right, top) = other.get_points().tolist()
        return max(0, min(x1, right) - max(x0, left)) * max(0, min(y1, top) - max(y0, bottom))

    return round(sum(map(shared, taken)) + 3 * (box.width * box.height - shared(frame)))
