"""Who said what to whom: a diagram, and a table with each message's content."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from ...broker.journal import JournalEntry
from ...market.system import ancestors
from ...protocols.clock import OFF_THE_CLOCK
from ...protocols.messages import Silence
from ..results.wording import counted, number, selection, shortened
from .cascade import add_levels
from .drawing import BLUE, GREY, INK, WIDTH_IN
from .page import Cell, Chart, Folded, Page
from .run_data import RunData

_DSOS, _AGENTS = 3, 8
_FIRST_ARROWS, _LAST_ARROWS = 20, 12
_ROWS = 2000
_BYTES_EACH, _BODIES_IN_FULL = 100_000, 30


def add_messages(page: Page, run: RunData, bytes_each: int = _BYTES_EACH) -> None:
    if not run.journal:
        return
    page.section("Messages")
    add_levels(page, run)
    agents = _lifelines(run)
    among = [entry for entry in run.journal if {entry.sender, entry.receiver} <= set(agents)]
    drawn: list[JournalEntry | int] = [*among]
    if (skipped := len(among) - _FIRST_ARROWS - _LAST_ARROWS) > 1:
        drawn = [*among[:_FIRST_ARROWS], skipped, *among[-_LAST_ARROWS:]]
    caption = (
        "Messages in the order in which the broker passed them on; blue ones go between "
        "operators. Click a message's name for its content."
        + selection(len(agents), len(run.summary.roles), "agents")
    )
    if any(map(_is_void, among)):
        caption += " A dotted arrow did not count in the market, or stands for a wait in vain."
    page.chart(Chart("messages", _diagram(run, agents, drawn), caption))
    linked = {entry.seq for entry in drawn if not isinstance(entry, int)}
    listed = sorted(run.journal, key=lambda entry: entry.seq not in linked)[:_ROWS]
    most = min(bytes_each, _BODIES_IN_FULL * bytes_each // len(listed))
    is_timed = any(entry.sent_s is not None for entry in listed)
    times = ("left s", "arrived s", "fate") * is_timed
    page.table(
        "messages",
        ("no.", "round", "sender", "receiver", "bytes", *times, "type and content"),
        (
            _row(entry, bytes_each if entry.seq in linked else most, is_timed)
            for entry in sorted(listed, key=lambda entry: entry.seq)
        ),
    )
    which = "messages, the first and those drawn above; messages.jsonl has all"
    page.note(selection(len(listed), len(run.journal), which))
    page.note("A message to or from an FSP has the last round that its sender had seen.")
    if is_timed:
        page.note("Times count from the start of each market. What no link delays has none here.")
    if run.has_actual or run.has_draws:
        page.note("These are the first market's messages; messages.jsonl has the later stages too.")
    if run.periods:
        page.note("A message's bytes count all its periods, and its content is of these only.")
    page.note("The messages hold the FSPs' bids with names and buses, and any grid that was sent.")


def _lifelines(run: RunData) -> list[str]:
    few = len(run.summary.roles) <= _AGENTS
    # In a cascade, whole branches, so that no DSO is drawn without the one that it talks to.
    tree = run.summary.tree
    branches = [name for dso in run.dsos[:_DSOS] for name in (*ancestors(dso, tree)[::-1], dso)]
    some = [*dict.fromkeys(branches)][1 : 2 + _DSOS]
    operators = [*run.named("tso"), *(run.named("dso") if few else some)]
    partners = {
        entry.sender: entry.receiver for entry in run.journal if entry.receiver in operators
    }
    fsps = [fsp for fsp in run.named("fsp") if few or fsp in partners]
    ahead = run.named("mo")
    fsps = fsps[: _AGENTS - len(operators) - len(ahead)]
    left = [fsp for fsp in fsps if partners.get(fsp) == operators[0]]
    return [*ahead, *left, *operators, *(fsp for fsp in fsps if fsp not in left)]


def _diagram(run: RunData, agents: Sequence[str], drawn: Sequence[JournalEntry | int]) -> Figure:
    figure = Figure(figsize=(WIDTH_IN, 0.5 + 0.25 * len(drawn)))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.6, len(agents) - 0.4), ylim=(len(drawn), -2))
    axes.set_axis_off()
    axes.vlines(range(len(agents)), -1, len(drawn) - 0.4, color="#cccccc", linewidth=1)
    for x, agent in enumerate(agents):
        name = shortened(agent, 100 // len(agents))
        axes.text(x, -1.2, name, ha="center", fontweight="bold")
    operators = set(run.named("tso", "dso"))
    blank = {"facecolor": "white", "edgecolor": "none", "pad": 0.3}
    for y, entry in enumerate(drawn):
        if isinstance(entry, int):
            gap = f"… {counted(entry, 'more message')} …"
            axes.text((len(agents) - 1) / 2, y, gap, ha="center", style="italic", bbox=blank)
            continue
        start, end = agents.index(entry.sender), agents.index(entry.receiver)
        between = {entry.sender, entry.receiver} <= operators
        colour = BLUE if between else GREY
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        arrow |= {"linestyle": ":"} if _is_void(entry) else {}
        axes.annotate("", (end, y + 0.2), (start, y + 0.2), arrowprops=arrow)
        label = f"{entry.seq}. {shortened(entry.type)}, {entry.bytes:,} B"
        label += f", {entry.fate}" * bool(entry.fate)
        axes.text(
            (start + end) / 2,
            y - 0.06,
            label,
            ha="center",
            fontsize=7.5,
            color=BLUE if between else INK,
            bbox=blank,
            gid=f"arrow-{entry.seq}",
        )
    return figure


def _is_void(entry: JournalEntry) -> bool:
    return bool(entry.fate) or entry.type == Silence.__name__


def _times(entry: JournalEntry) -> list[Cell]:
    if entry.type in OFF_THE_CLOCK or entry.fate == "stand-in":
        return ["", "", entry.fate]
    return [number(entry.sent_s, 3), "" if entry.fate else number(entry.arrived_s, 3), entry.fate]


def _row(entry: JournalEntry, most: int, is_timed: bool) -> list[Cell]:
    body = bytes(entry.body)
    content = body[:most].decode(errors="ignore")
    if body[most:]:
        content += f"\n… {len(body) - most:,} more bytes are in messages.jsonl"
    return [
        str(entry.seq),
        str(entry.round),
        entry.sender,
        entry.receiver,
        f"{entry.bytes:,}",
        *(_times(entry) if is_timed else ()),
        Folded(f"message-{entry.seq}", entry.type, content),
    ]
