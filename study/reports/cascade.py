"""A cascade: the tree of operators, and the messages level by level."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ...market.system import ancestors
from ...protocols.messages import NO_ROUND
from ..results.summary import InterfaceResult
from ..results.wording import counted, number, selection, shortened
from .drawing import BLUE, GREY, INK, ORANGE, VERMILION, WIDTH_IN, legend, panels, whole_numbers
from .page import Badge, Chart, Page
from .run_data import RunData

_DSOS_DRAWN, _ROWS, _ROUNDS_DRAWN = 40, 1000, 120
_LOOKS = {
    "safe": {"facecolor": "#dcecf7", "edgecolor": BLUE},
    "unsafe": {"facecolor": "#fbdcc6", "edgecolor": VERMILION, "linewidth": 2.2},
    "infeasible": {"facecolor": "#eeeeee", "edgecolor": GREY, "linestyle": "--"},
}


def add_tree(page: Page, run: RunData) -> None:
    if not (parents := run.summary.parents):
        return
    page.section("Operators")
    interfaces = defaultdict(list)
    for at in (at for at in run.summary.interfaces if at.period == run.period):
        interfaces[at.dso].append(at)
    shown = _in_tree_order(run.named("tso")[0], _worst_branches(run))
    caption = (
        "Each DSO under its parent, with the flow down to it and the price there. A box gives the "
        "verdict of that operator's own grid and interfaces."
    )
    caption += run.when + selection(
        len(shown) - 1, len(parents), f"{run.dso_order}, and their parents"
    )
    page.chart(Chart("operators", _tree(run, shown, interfaces), caption))
    rows = [
        (
            dso,
            parents[dso],
            str(_level(dso, parents)),
            at.tso_bus,
            number(at.flow_mw, 3),
            number(at.price),
            Badge(_verdict(run, dso)),
        )
        for dso in _in_tree_order(run.named("tso")[0], parents)[1:]
        for at in interfaces[dso]
    ]
    if rows:
        header = ("DSO", "parent", "level", "parent's bus", "flow MW", "price €/MWh", "verdict")
        page.table("interfaces", header, rows[:_ROWS])
        page.note(selection(len(rows[:_ROWS]), len(rows), "interfaces"))


def _level(name: str, parents: Mapping[str, str]) -> int:
    return len(ancestors(name, parents))


def _worst_branches(run: RunData) -> dict[str, str]:
    parents, kept = run.summary.parents, set()
    for dso in run.dsos:
        if len(kept) < _DSOS_DRAWN:
            kept.update((dso, *ancestors(dso, parents)[:-1]))
    return {dso: parent for dso, parent in parents.items() if dso in kept}


def _in_tree_order(root: str, parents: Mapping[str, str]) -> list[str]:
    """Each operator, and then all below it."""
    children, ahead, found = defaultdict(list), [root], []
    for dso, parent in parents.items():
        children[parent].append(dso)
    while ahead:
        found.append(name := ahead.pop())
        ahead += reversed(children[name])
    return found


def _verdict(run: RunData, name: str) -> str:
    if run.summary.status == "infeasible":
        return "infeasible"
    return "unsafe" if any(v.period == run.period for v in run.violations[name]) else "safe"


def _tree(
    run: RunData, names: list[str], interfaces: Mapping[str, list[InterfaceResult]]
) -> Figure:
    """From left to right. A first child shares its parent's row."""
    parents, places, row = run.summary.parents, {}, 0
    for before, name in zip(["", *names], names, strict=False):
        row += bool(before) and parents[name] != before
        places[name] = _level(name, parents), row
    depth = max(level for level, _ in places.values())
    figure = Figure(figsize=(WIDTH_IN, 1.0 + 0.42 * (row + 1)), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.02, depth + 0.45), ylim=(row + 0.5, -0.7))
    axes.set_axis_off()
    axes.set_title(f"flows and prices at the interfaces{run.period_title}")
    size, verdicts = 8.5 if depth < 4 else 7, {name: _verdict(run, name) for name in names}
    for name, (x, y) in places.items():
        box = {"boxstyle": "round,pad=0.3", **_LOOKS[verdicts[name]]}
        label = shortened(name, max(44 // (depth + 1), 6))
        label += f"\n{verdicts[name]}" * (verdicts[name] == "unsafe")
        axes.text(x, y, label, va="center", size=size, bbox=box, zorder=3)
        if name in parents:
            _draw_interface(axes, places[parents[name]], (x, y), interfaces[name], size - 1)
    legend(figure, [Patch(**look, label=k) for k, look in _LOOKS.items() if k in verdicts.values()])
    return figure


def _draw_interface(
    axes: Axes,
    start: tuple[int, int],
    end: tuple[int, int],
    own: list[InterfaceResult],
    size: float,
) -> None:
    fork, (x, y) = start[0] + 0.42, end
    axes.plot([start[0] + 0.03, fork, fork, x], [start[1], start[1], y, y], color=GREY, linewidth=1)
    if not own:
        return
    flow = f"{number(sum(at.flow_mw for at in own), 3)} MW" + f" at {len(own)}" * bool(own[1:])
    prices = sorted(at.price for at in own if at.price is not None)
    price = " to ".join(dict.fromkeys(map(number, prices[:1] + prices[-1:])))
    for text, side, shift in ((flow, "bottom", 1.5), (price and f"{price} €/MWh", "top", -2)):
        place = {"xytext": (-7, shift), "textcoords": "offset points", "ha": "right", "va": side}
        axes.annotate(text, (x, y), size=size, color=INK, **place)


def add_levels(page: Page, run: RunData) -> None:
    """Of the messages between operators."""
    if not (parents := run.summary.parents):
        return
    levels = {dso: _level(dso, parents) for dso in parents}
    messages: Counter[tuple[int, bool]] = Counter()
    sizes: Counter[tuple[int, bool]] = Counter()
    rounds: defaultdict[tuple[int, bool], set[int]] = defaultdict(set)
    kinds: defaultdict[tuple[int, bool], dict[str, None]] = defaultdict(dict)
    for entry in run.journal:
        upward = parents.get(entry.sender) == entry.receiver
        if upward or parents.get(entry.receiver) == entry.sender:
            key = levels[entry.sender if upward else entry.receiver], upward
            messages[key] += 1
            sizes[key] += entry.bytes
            rounds[key].update([entry.round] * (entry.type not in NO_ROUND))
            kinds[key][entry.type] = None
    # Under a deadline, a run can end with no round at all.
    if not any(rounds.values()):
        return
    names = ["the TSO", *(f"level {level}" for level in range(1, max(levels.values()) + 1))]
    caption = "Each arrow stands for all messages between two levels in one round."
    caption += selection(_ROUNDS_DRAWN, max(set().union(*rounds.values())), "rounds")
    page.chart(Chart("levels", _levels(names, rounds), caption))
    page.table(
        "levels",
        ("from", "to", "messages", "bytes", "types"),
        (
            (
                *(names[level], names[level - 1])[:: 1 if upward else -1],
                f"{messages[level, upward]:,}",
                f"{sizes[level, upward]:,}",
                ", ".join(kinds[level, upward]),
            )
            for level, upward in sorted(
                messages, key=lambda key: (not key[1], -key[0] if key[1] else key[0])
            )
        ),
    )


def _levels(names: list[str], rounds: Mapping[tuple[int, bool], set[int]]) -> Figure:
    figure, (axes,) = panels(1, height_in=0.9 + 0.45 * len(names))
    last = max(set().union(*rounds.values()))
    for (level, upward), own in rounds.items():
        start, rise = (level, -1) if upward else (level - 1, 1)
        for each in (each for each in sorted(own) if each <= _ROUNDS_DRAWN):
            style = {
                "arrowstyle": "-|>" if last <= 60 else "-",
                "color": BLUE if upward else ORANGE,
            }
            style |= {"shrinkA": 0, "shrinkB": 0, "linestyle": "-" if upward else "--"}
            axes.annotate("", (each, start + rise), (each - 1, start), arrowprops=style)
    axes.set(
        xlim=(-0.2, min(last, _ROUNDS_DRAWN) + 0.2), ylim=(len(names) - 0.8, -0.2), xlabel="round"
    )
    axes.set_title(f"messages between the levels, in {counted(last, 'round')}")
    axes.set_yticks(range(len(names)), names)
    whole_numbers(axes.xaxis)
    return figure
