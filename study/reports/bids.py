"""What became of the bids: offered, forwarded to the TSO, and cleared."""

from collections import defaultdict
from dataclasses import dataclass, field

from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ...protocols.messages import Bids, ForwardedBids, GridAndBids
from ...protocols.steps.envelope_messages import Capacities, DirectBids
from ..results.journal_pieces import concerns
from ..results.wording import listed, number, selection, shortened
from .drawing import BLUE, GREEN, ORANGE, SKY, legend, panels
from .page import Chart, Page
from .run_data import RunData

_DSOS = 5
_ROWS = 1000
_DIRECTIONS = ("up", "down")
_TOO_LATE = {
    "late": "came too late for the market, and could be bought only to mend a grid",
    "missed": "missed the deadline, and are left out here",
}
_LOOKS = {
    "offered": ("#c4c4c4", ""),
    "forwarded": (SKY, ""),
    "cleared in Layer 1": (ORANGE, "///"),
    "cleared in Layer 2": (BLUE, ""),
    "cleared in Layer 3": (GREEN, "xxx"),
}


@dataclass
class Fate:
    """A bid in one period. Under parallel bidding it has two parts, each with its price."""

    bus: str
    direction: str
    offered_mw: float = 0.0
    prices: list[float] = field(default_factory=list)
    cleared_mw: dict[int, float] = field(default_factory=dict)


Fates = dict[str, dict[tuple[str, str], Fate]]
"""By operator, then by FSP and bid."""


def add_bids(page: Page, run: RunData) -> None:
    if not (fates := fates_of(run)):
        return
    page.section("Bids")
    sent = [e for e in run.journal if e.type == Bids.__name__ and concerns(e, [run.period])]
    for fate, outcome in _TOO_LATE.items():
        if fsps := sorted({entry.sender for entry in sent if entry.fate == fate}):
            page.note(f"Bids of {listed(fsps)} {outcome}.")
    page.chart(bids_chart(run, fates))
    total, rows = sum(map(len, fates.values())), []
    for operator in [*run.dsos[:_DSOS], *run.named("tso"), *run.dsos[_DSOS:]]:
        if operator in fates and len(rows) < _ROWS:
            rows += _rows(run, operator, fates[operator])
    header = ("bid", "FSP", "operator", "bus", "direction", "price €/MWh", "offered MW")
    header += ("forwarded MW", "cleared MW", "cut by")
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    page.table("bids", [header[i] for i in used], ([r[i] for i in used] for r in rows[:_ROWS]))
    which = "bids, those to the TSO and to the DSOs that come first above"
    page.note(run.when + selection(len(rows[:_ROWS]), total, which))


def fates_of(run: RunData) -> Fates:
    """Of the active bids."""
    fates: Fates = {}
    told = [(entry.sender, entry.receiver, sent.bids) for entry, sent in run.said(Capacities)]
    buses = {(fsp, dso, own.name): own.bus for fsp, dso, each in told for own in each}
    lists = [(entry.sender, entry.receiver, sent) for entry, sent in run.said(Bids)]
    lists += [(e.sender, *own) for e, sent in run.said(DirectBids) for own in sent.bids.items()]
    for fsp, operator, sent in lists:
        for bid in (b for b in (*sent.bids, *(sent.layer_2_bids or ())) if b.unit == "mw"):
            new = Fate(buses.get((fsp, operator, bid.name), bid.bus), bid.direction)
            fate = fates.setdefault(operator, {}).setdefault((fsp, bid.name), new)
            fate.offered_mw += bid.volume_mw
            fate.prices.append(bid.price)
    for row in (row for row in run.activations if row.stage == "market"):
        if row.period == run.period and (
            fate := fates.get(row.operator, {}).get((row.fsp, row.bid))
        ):
            fate.cleared_mw[row.layer] = fate.cleared_mw.get(row.layer, 0.0) + row.mw
    return fates


def bids_chart(run: RunData, fates: Fates) -> Chart:
    forwarded: dict[str, dict[str, float]] = {}
    for kind in (ForwardedBids, GridAndBids):
        for entry, sent in run.said(kind):
            volumes = forwarded.setdefault(entry.sender, dict.fromkeys(_DIRECTIONS, 0.0))
            for offer in (offer for offer in sent.offers if offer.unit == "mw"):
                volumes[offer.direction] += offer.volume_mw
    dsos = [dso for dso in run.dsos if dso in fates]
    operators = [*(tso for tso in run.named("tso") if tso in fates), *dsos[:_DSOS]]
    figure, all_axes = panels(len(operators), 2 if len(operators) == 4 else 3, 2.5)
    cleared, drawn = run.summary.status != "infeasible", set()
    for axes, operator in zip(all_axes, operators, strict=True):
        drawn |= _draw(axes, list(fates[operator].values()), forwarded.get(operator), cleared)
        axes.set(title=f"bids in {shortened(operator)}{run.period_title}", xlabel="volume (MW)")
        axes.locator_params(axis="x", nbins=4)
    patches = [
        Patch(facecolor=colour, hatch=hatch, edgecolor="white", label=name)
        for name, (colour, hatch) in _LOOKS.items()
        if name in drawn
    ]
    legend(figure, patches)
    caption = "Volumes by the grid that the bids are in; each panel has its own scale."
    if any(bid.unit != "mw" for _, sent in run.said(Bids) for bid in sent.bids):
        caption += " Reactive bids are left out here and in the table."
    if any(run.said(DirectBids)):
        caption += " All bids went straight to the TSO, whose market is Layer 2."
    elif cleared:
        caption += " Layer 1 is a DSO's market, and Layer 2 the TSO's."
        if run.summary.parents:
            caption += (
                " Layer 2 includes what DSOs above bought. Forwarded bids include those from below."
            )
        caption += "" if forwarded else " No bid was forwarded under this scheme."
    caption += run.when + selection(len(dsos[:_DSOS]), len(dsos), run.dso_order)
    return Chart("bids", figure, caption)


def _draw(
    axes: Axes, fates: list[Fate], forwarded: dict[str, float] | None, cleared: bool
) -> set[str]:
    ticks: dict[float, str] = {}
    drawn: set[str] = set()
    for half, direction in enumerate(_DIRECTIONS):
        own = [fate for fate in fates if fate.direction == direction]
        bars = {"offered": {"offered": sum(fate.offered_mw for fate in own)}}
        if forwarded:
            bars["forwarded"] = {"forwarded": forwarded[direction]}
        if cleared:
            bars["cleared"] = {
                f"cleared in Layer {layer}": sum(fate.cleared_mw.get(layer, 0.0) for fate in own)
                for layer in (1, 2, 3)
            }
        for stage, parts in bars.items():
            y, end = len(ticks) + half / 2, 0.0
            ticks[y] = f"{direction}, {stage}"
            for name, mw in parts.items():
                if mw:
                    colour, hatch = _LOOKS[name]
                    axes.barh(y, mw, left=end, color=colour, hatch=hatch, edgecolor="white")
                    drawn.add(name)
                    end += mw
            label = number(end, 3 if end < 10 else 1) if end else "0"
            axes.annotate(label, (end, y), (3, 0), textcoords="offset points", va="center", size=8)
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set_ylim(max(ticks) + 0.6, -0.6)
    axes.set_xlim(0, 1.25 * max(axes.get_xlim()[1], 1e-3))
    axes.grid(False, axis="y")
    return drawn


def _rows(run: RunData, operator: str, fates: dict[tuple[str, str], Fate]) -> list[list[str]]:
    forwarded: defaultdict[tuple[str, str], float] = defaultdict(float)
    cuts: dict[tuple[str, str], str] = {}
    if (table := run.private(operator, "forwarding")) is not None:
        for row in table.to_dict("records"):
            if row["period"] == run.period:
                forwarded[row["fsp"], row["bid"]] += row["forwarded_mw"]
                cuts[row["fsp"], row["bid"]] = ": ".join(filter(None, (row["rule"], row["limit"])))
    cleared = run.summary.status != "infeasible"
    return [
        [
            *(name, fsp, operator, fate.bus, fate.direction),
            " / ".join(dict.fromkeys(map(number, fate.prices))),
            number(fate.offered_mw, 3),
            number(forwarded.get((fsp, name)), 3),
            number(sum(fate.cleared_mw.values()), 3) if cleared else "",
            cuts.get((fsp, name), ""),
        ]
        for (fsp, name), fate in sorted(fates.items(), key=lambda f: -sum(f[1].cleared_mw.values()))
    ]
