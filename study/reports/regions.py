"""The regions of MW and Mvar that the DSOs sent, with the points that their parents chose."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ...market.curves.curve import lower_hull
from ...market.regions.region import Region, lowest_of
from ...protocols.messages import SetPoint
from ...protocols.schemes.pq_region import FlowRegion
from ..results.wording import number, selection, shortened
from .drawing import GREY, INK, ORANGE, ignore_rounding, legend, panels
from .page import Chart
from .run_data import RunData

_PANELS = 6


def regions_chart(run: RunData) -> Chart | None:
    regions = {entry.sender: sent.parts for entry, sent in run.said(FlowRegion)}
    if not (dsos := [dso for dso in run.dsos if dso in regions][:_PANELS]):
        return None
    chosen = {entry.receiver: point for entry, point in run.said(SetPoint)}
    figure, all_axes = panels(len(dsos), height_in=3.2)
    for axes, dso in zip(all_axes, dsos, strict=True):
        _draw(axes, shortened(dso) + run.period_title, regions[dso], chosen.get(dso))
    legend(figure)
    caption = (
        "What each DSO told its parent that it can draw, with the cost of its grid and all below "
        "it. Only points within one outline may be mixed."
    )
    if not any(point.split for point in chosen.values()):
        caption += " No market above prices Mvar here, so each flow has only its cheapest point."
    caption += run.when + selection(len(dsos), len(regions), run.dso_order)
    return Chart("regions", figure, caption)


def _draw(axes: Axes, title: str, region: Region, chosen: SetPoint | None) -> None:
    mw, mvar, costs = np.array(sorted(point[:3] for part in region for point in part)).T
    for part in region:
        points = np.array([point[:2] for point in part])
        if chosen and not chosen.split:
            axes.plot(*points.T, color=GREY, zorder=1)
        else:
            axes.fill(*_outline(points).T, facecolor=(GREY, 0.2), edgecolor=GREY, label="region")
    scale = Normalize(costs.min(), max(costs.max(), costs.min() + 0.01))
    dots = axes.scatter(mw, mvar, 22, costs, norm=scale, zorder=2, label="confirmed point")
    dots.set(edgecolor=INK, linewidth=0.4)
    axes.figure.colorbar(dots, ax=axes, label="DSO's cost (€/h)")
    if chosen:
        count = len(region[0][0].drawn) // 2
        at_mw, at_mvar = sum(chosen.axes[:count]), sum(chosen.axes[count : 2 * count])
        at_mvar = at_mvar if chosen.split else float(np.interp(at_mw, mw, mvar))
        mark = {"color": ORANGE, "markeredgecolor": INK, "markersize": 8}
        axes.plot(at_mw, at_mvar, "D", label="chosen point", zorder=3, **mark)
        title += f": {number(at_mw, 3)} MW"
        title += f", {number(at_mvar, 3)} Mvar" * bool(chosen.split)
    ignore_rounding(axes)
    axes.set(title=title, xlabel="interface flow (MW)", ylabel="reactive flow (Mvar)")


def _outline(points: np.ndarray) -> np.ndarray:
    """The convex hull: its lower side, and then its upper side backward."""
    lower, upper = (lower_hull(lowest_of(own.tolist())).points for own in (points, -points))
    return np.vstack([lower, np.negative(upper)])
