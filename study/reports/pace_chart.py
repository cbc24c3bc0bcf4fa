"""The time line of one market: a lane for each agent, and each message on its way between two."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...market.system import ancestors
from ...protocols.clock import OFF_THE_CLOCK
from ..results.result import Result
from ..results.summary import Summary
from ..results.wording import counted, number, selection, shortened
from .critical_path import Flight, Pace
from .drawing import BLUE, GREY, INK, LIMIT, ORANGE, SKY, VERMILION, WIDTH_IN, legend
from .pace_words import pace_in_words, shares_of
from .page import Chart, Page
from .timed_markets import TimedMarket, telling_market

_LANES, _SHARES = 14, 12
_LONGEST_CHAIN, _ZOOMED = 40, 10
# As a share of the figure's width.
_LETTER = 0.0065
_MOST_LINES = 1200
# A deadline that is this many times later than all else would squeeze the market out of sight.
_FAR = 3
_LOOKS: dict[str, dict[str, Any]] = {
    "waits": {"color": "#e4e4e4", "lw": 7, "solid_capstyle": "butt", "zorder": 1},
    "computes": {"color": INK, "lw": 7, "solid_capstyle": "butt", "zorder": 3},
    "message": {"color": GREY, "lw": 0.7, "marker": ".", "ms": 4, "zorder": 2},
    "set the pace": {"color": BLUE, "lw": 2, "marker": "o", "ms": 3.5, "zorder": 4},
    "late": {"color": ORANGE, "lw": 1.2, "ls": "--", "marker": "s", "ms": 5.5, "zorder": 5},
    "missed": {"color": VERMILION, "lw": 1.2, "ls": ":", "marker": "X", "ms": 7, "zorder": 5},
}
_GIVES_UP: dict[str, Any] = {"marker": "o", "ms": 11, "mfc": "none", "mec": INK, "ls": "none"}

Span = tuple[float, float]
Stroke = tuple[float, int, float, int]
"""From one time and lane to another."""


def add_time_line(page: Page, result: Result) -> None:
    if not (market := telling_market(result)):
        return
    page.section("Time line")
    chain = market.pace.chain
    page.note(f"This is {market.name}: {market.why}." * bool(market.name))
    page.note(pace_in_words(chain))
    if chart := pace_chart(market, result._summary):
        page.chart(chart)
    if shares := shares_of(chain):
        rows = (
            (part, f"{count:,}", number(own_s, 3), number(100 * own_s / chain[-1].until_s, 1))
            for part, count, own_s in shares[:_SHARES]
        )
        page.table("pace", ("on the chain that set the pace", "times", "s", "%"), rows)
        page.note(selection(_SHARES, len(shares), "parts of the chain, the longest"))


def pace_chart(market: TimedMarket, summary: Summary) -> Chart | None:
    """None if all happens at one instant."""
    pace, deadline_s = market.pace, summary.settings.deadline
    drawn = [own for own in pace.flights if own.fate or own.type not in OFF_THE_CLOCK]
    end_s = max((max(f.sent_s, f.arrived_s) for f in (*drawn, *pace.waits_in_vain)), default=0.0)
    if not end_s:
        return None
    is_near = bool(deadline_s and deadline_s <= _FAR * end_s)
    whole = 0.0, max(end_s, (deadline_s or 0.0) * is_near)
    lanes, names = _lanes(pace, summary)
    steps = [leg for leg in pace.chain if leg.kind == "message" and leg.seconds]
    zooms = {}
    if steps[_LONGEST_CHAIN:]:
        zooms = {"start": (0.0, steps[_ZOOMED].from_s), "end": (steps[-_ZOOMED].from_s, end_s)}
    height_in = (0.8 + 0.27 * len(names)) * (1 + bool(zooms)) + 0.9
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    panels = figure.subplot_mosaic([["all", "all"], [*zooms]] if zooms else [["all"]])
    is_thinned = False
    for name, span in {"all": whole, **zooms}.items():
        axes, is_overview = panels[name], name == "all" and bool(zooms)
        _draw_agents(axes, pace, lanes, span)
        if is_overview:
            _draw_overview(axes, pace, lanes, zooms.values())
        else:
            is_thinned |= _draw_messages(axes, pace, lanes, span)
        _draw_lateness(axes, pace, lanes)
        if is_near:
            axes.axvline(deadline_s or 0.0, label="deadline", **LIMIT)
        _frame(axes, names * (name != "end"), len(names), span)
        axes.set_title(market.name if name == "all" else f"its {name}")
    legend(figure)
    caption = "A message runs from its sender's lane when it leaves to its receiver's on arrival."
    if any(own.fate for own in drawn):
        caption += (
            " One that is late or missed ends where its receiver went on without it. Late bids may"
            " still be bought to mend a grid, and a missed message never counts."
        )
    if zooms:
        caption += (
            f" The chain has {counted(len(steps), 'message')}, so the top panel has only a blue"
            " tick where each leaves, and the others enlarge its shaded ends."
        )
    if len(names) < len(lanes):
        caption += " Agents on the chain and late ones have lanes of their own first."
    caption += " Of the others' messages, only late and missed ones are drawn." * is_thinned
    if deadline_s and not is_near:
        caption += f" The deadline, at {deadline_s:g} s, lies far to the right."
    if summary.settings.clock == "real" or summary.settings.compute == "measured":
        caption += " Computing is counted from the last arrival before each message."
    return Chart("time-line", figure, caption)


def _lanes(pace: Pace, summary: Summary) -> tuple[dict[str, int], list[str]]:
    """Each agent's lane, and their names. An FSP is beside its operator, and the rest share two."""
    roles, tree = summary.roles, summary.tree
    weight = Counter(
        name for leg in pace.chain for name in (leg.flight.sender, leg.flight.receiver)
    )
    late = {own.sender for own in pace.flights if own.fate} | {*summary.late}
    bids_to = {f.sender: f.receiver for f in sorted(pace.flights, key=lambda f: f.receiver)[::-1]}
    place = {name: i for i, name in enumerate(roles)}
    agents = [name for name, role in roles.items() if role != "mo"]
    agents.sort(key=lambda name: (roles[name] != "tso", -weight[name], name not in late))
    own = agents if len(agents) <= _LANES else agents[: _LANES - 2]

    def order(name: str) -> tuple[list[int], int]:
        operator = bids_to.get(name, name) if roles[name] == "fsp" else name
        branch = [place[above] for above in (operator, *ancestors(operator, tree))][::-1]
        # The TSO's FSPs lie above it, so that no message to a DSO crosses their lanes.
        side = -1 if roles[operator] == "tso" else 1
        return branch, side * (1 + place[name]) * (name != operator)

    lanes = {name: i for i, name in enumerate(sorted(own, key=order))}
    names = [shortened(name, 22) for name in lanes]
    for role in ("dso", "fsp"):
        if rest := [name for name in agents if name not in lanes and roles[name] == role]:
            lanes |= dict.fromkeys(rest, len(names))
            names.append(counted(len(rest), f"other {role.upper()}"))
    return lanes, names


def _draw_agents(axes: Axes, pace: Pace, lanes: Mapping[str, int], span: Span) -> None:
    ends_s: dict[int, float] = {}
    waited = {*pace.waits_in_vain}
    for own in (own for own in pace.flights if own.sender in lanes and own.receiver in lanes):
        heard_s = own.arrived_s * (own in waited or not own.is_in_vain)
        for lane, time_s in ((lanes[own.sender], own.sent_s), (lanes[own.receiver], heard_s)):
            ends_s[lane] = max(ends_s.get(lane, 0.0), time_s)
    _strokes(axes, "waits", [(0.0, lane, end_s, lane) for lane, end_s in ends_s.items()])
    busy = {
        (leg.from_s, lane, leg.until_s, lane)
        for leg in pace.computing
        if (lane := lanes.get(leg.flight.sender)) is not None
        and leg.until_s >= span[0]
        and leg.from_s <= span[1]
    }
    _strokes(axes, "computes", _merged(busy))


def _merged(bars: Iterable[Stroke]) -> list[Stroke]:
    """Those that overlap in a shared lane are one."""
    merged: list[Stroke] = []
    for from_s, lane, until_s, _ in sorted(bars, key=lambda bar: (bar[1], bar[0])):
        if merged and merged[-1][1] == lane and from_s <= merged[-1][2]:
            from_s, _, before_s, _ = merged.pop()
            until_s = max(until_s, before_s)
        merged.append((from_s, lane, until_s, lane))
    return merged


def _draw_messages(axes: Axes, pace: Pace, lanes: Mapping[str, int], span: Span) -> bool:
    """Returns whether those of the shared lanes are too many to draw."""

    def is_within(flight: Flight) -> bool:
        return flight.arrived_s >= span[0] and flight.sent_s <= span[1]

    plain = [f for f in pace.flights if not (f.fate or f.type in OFF_THE_CLOCK) and is_within(f)]
    ways = {_way(own, lanes) for own in plain}
    if is_thinned := len(ways) > _MOST_LINES:
        shared = {lane for lane, count in Counter(lanes.values()).items() if count > 1}
        ways = {way for way in ways if shared.isdisjoint(way[1::2])}
    _strokes(axes, "message", sorted(ways), alpha=1.0 if len(ways) < 150 else 0.35)
    chain = [leg.flight for leg in pace.chain if leg.kind == "message" and is_within(leg.flight)]
    _strokes(axes, "set the pace", [_way(own, lanes) for own in chain])
    for leg in (leg for leg in pace.chain if leg.kind != "message"):
        lane = lanes[leg.flight.receiver if leg.kind == "waiting" else leg.flight.sender]
        if leg.until_s >= span[0] and leg.from_s <= span[1]:
            axes.plot([leg.from_s, leg.until_s], [lane, lane], color=BLUE, lw=2, zorder=4)
    _name_types(axes, chain, lanes, span)
    return is_thinned


def _name_types(axes: Axes, chain: Sequence[Flight], lanes: Mapping[str, int], span: Span) -> None:
    """Each once, at the first message that has room for it."""
    letter_s = (span[1] - span[0]) * _LETTER / axes.get_position().width
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.4, "alpha": 0.85}
    look: Any = {"size": 7, "color": BLUE, "ha": "center", "va": "center", "zorder": 6, "bbox": box}
    named: dict[str, tuple[float, float]] = {}
    for own in chain:
        from_s, start, until_s, end = _way(own, lanes)
        # Half a lane from the sender, where no bar lies.
        part, name = 0.5 / max(abs(end - start), 1), shortened(own.type, 16)
        at_s, lane = from_s + part * (until_s - from_s), start + part * (end - start)
        is_free = all(
            abs(lane - y) > 0.5 or abs(at_s - x) > letter_s * len(name + other) / 2
            for other, (x, y) in named.items()
        )
        if is_free and name not in named and at_s >= span[0]:
            named[name] = at_s, lane
            axes.annotate(name, named[name], **look)


def _draw_overview(axes: Axes, pace: Pace, lanes: Mapping[str, int], zooms: Iterable[Span]) -> None:
    leaving = [(x.from_s, lanes[x.flight.sender] + 0.3) for x in pace.chain if x.kind == "message"]
    axes.plot(*zip(*leaving, strict=True), "|", color=BLUE, ms=5, mew=0.6, zorder=4)
    for from_s, until_s in zooms:
        axes.axvspan(from_s, until_s, color=SKY, alpha=0.3, lw=0, zorder=0)


def _draw_lateness(axes: Axes, pace: Pace, lanes: Mapping[str, int]) -> None:
    for fate in ("late", "missed"):
        _strokes(axes, fate, sorted({_way(f, lanes) for f in pace.flights if f.fate == fate}))
    if spots := sorted({(own.arrived_s, lanes[own.receiver]) for own in pace.waits_in_vain}):
        axes.plot(*zip(*spots, strict=True), label="stops waiting", zorder=5, **_GIVES_UP)


def _way(flight: Flight, lanes: Mapping[str, int]) -> Stroke:
    """A message that leaves after its receiver has given it up must not run back in time."""
    until_s = max(flight.arrived_s, flight.sent_s)
    return flight.sent_s, lanes[flight.sender], until_s, lanes[flight.receiver]


def _strokes(axes: Axes, label: str, strokes: Sequence[Stroke], alpha: float = 1.0) -> None:
    """As one broken line, which keeps the file small. A mark is at each stroke's end."""
    if strokes:
        times_s = [x for from_s, _, until_s, _ in strokes for x in (from_s, until_s, float("nan"))]
        lanes = [y for _, start, _, end in strokes for y in (start, end, float("nan"))]
        axes.plot(times_s, lanes, label=label, markevery=(1, 3), alpha=alpha, **_LOOKS[label])


def _frame(axes: Axes, names: Sequence[str], count: int, span: Span) -> None:
    margin_s = 0.025 * (span[1] - span[0])
    axes.set(xlim=(span[0] - margin_s, span[1] + margin_s), ylim=(count - 0.4, -0.6))
    axes.set_xlabel("time from the start of the market (s)")
    axes.set_yticks(range(len(names)), names)
    axes.grid(False, axis="y")
