"""The flags that several commands share, declared once."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from ...broker.links import Faults
from ...market.errors import InputError
from ...protocols.catalogue import built_in, schemes_taking
from ...protocols.options import CHOICES, ONLY_WITH, Options, flag
from ..plans.settings import EVERY_FSP, Settings

Case = Annotated[str, typer.Argument(metavar="CASE", help="A scenario folder or a bundled case.")]
Agents = Annotated[
    list[str] | None,
    typer.Option("--agent", metavar="NAME", help="Only this agent. Repeatable. Default: all."),
]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="A new or empty folder. Default: one under runs/."),
]
SplitCost = Annotated[
    bool,
    typer.Option(
        "--cost-split",
        help="Also clear with no limits, to tell what congestion cost.\n"
        "It also shows what the market changed, and which limits matter. "
        "With an ac grid, a third run with no losses tells those from balancing.",
    ),
]
SCHEME_OPTION = typer.Option(
    "--scheme", "-s", metavar="NAME", help="One of `flexrelay schemes`, or a .py file."
)
Plugins = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin",
        metavar="FILE",
        exists=True,
        help="A .py file with the run's scheme or devices.\nRepeatable. Default: none.",
    ),
]
_DEVICE_HELP = "A .py file with kinds of device for fleets.csv.\nRepeatable. Default: none."
Devices = Annotated[
    list[str] | None,
    typer.Option("--device", metavar="FILE", help=_DEVICE_HELP),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="A Dask scheduler, such as tcp://HOST:8786.\nDefault: this machine."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]


@dataclass(frozen=True)
class Flag:
    name: str
    kind: Any
    metavar: str
    help: str
    panel: str


def _panel(title: str, *flags: tuple[str, Any, str, str]) -> tuple[Flag, ...]:
    return tuple(Flag(*declared, panel=title) for declared in flags)


_FORECASTS = "Forecast errors, under any scheme"
_PAIR = tuple[float, float]
# A help's first line is all that `--help` shows. `--help-all` adds the default and the schemes.
SCHEME_FLAGS = (
    *_panel(
        "Interface pricing in Layer 1",
        (
            "pricing",
            str,
            "RULE",
            "The price of a DSO's interface flow, such as midpoint.\nOne of: {choices}. "
            "`strategic` and `cap-floor` go with `fragmented` only.",
        ),
        ("price", list[str], "DSO=VALUE", "In €/MWh. Default: none, so give one for each DSO."),
        ("price_range", _PAIR, "LOW HIGH", "The prices open to the TSO, in €/MWh."),
        ("band", _PAIR, "LOW HIGH", "The same, as factors on the mean down price."),
    ),
    *_panel(
        "Market rules",
        ("entry_threshold", float, "MW", "Smaller bids stay out of the TSO's market."),
        (
            "counter_activation",
            str,
            "yes|no",
            "May the TSO clear more than it must against the need?",
        ),
        (
            "controls",
            str,
            "WHICH",
            "Which taps and reactive power the operators may move: {choices}.",
        ),
        (
            "settlement",
            str,
            "RULE",
            "What an activation is paid: {choices}.\n"
            "These are its own price, its bus's price, and its true cost.",
        ),
        (
            "price_cap",
            float,
            "PRICE",
            "No mark-up or cleared price goes beyond ± this many €/MWh. Default: no cap.",
        ),
        ("one_by_one", bool, "", "Clear linked periods in turn, with no foresight."),
    ),
    *_panel(
        _FORECASTS,
        (
            "risk",
            float,
            "SHARE",
            "Keep margins, so that each grid is unsafe in at most this share of a period's draws."
            "\nDefault: no margins.",
        ),
        (
            "real_time",
            bool,
            "",
            "Clear each period again on actual.csv, with the bids that are left.",
        ),
        ("late_markup", float, "PERCENT", "Moves those bids' prices in the FSP's favour."),
        (
            "delivery",
            str,
            "RULE",
            "An award moves the actual output (`relative`), or is a `cap` on a plant's.",
        ),
    ),
    *_panel(
        "Bidding in two layers",
        (
            "bidding",
            str,
            "RULE",
            "FSPs offer the `same` bids to both layers, split them in `parallel`, or `reprice` "
            "what Layer 1 leaves.",
        ),
        ("split", float, "FRACTION", "Layer 1's share of each volume."),
        ("layer1_markup", float, "PERCENT", "Moves Layer 1's prices in the FSP's favour."),
        ("layer2_markup", float, "PERCENT", "Moves Layer 2's prices in the FSP's favour."),
    ),
    *_panel(
        "Lind's market sequences",
        ("procurement", str, "HOW", "Congestion management and balancing: {choices}."),
        (
            "local_market",
            str,
            "FORM",
            "The DSO sees its whole grid (`opf`), or only its substations (`ptdf`).",
        ),
        ("min_bid", float, "MW", "The least that any bid clears at."),
        (
            "non_served_price",
            float,
            "PRICE",
            "Allow non-served flexibility, at this many €/MWh. Default: none is allowed.",
        ),
    ),
    *_panel(
        "Operating envelopes",
        (
            "allocation",
            str,
            "RULE",
            "Connections' limits are `equal`, `pro-rata` to their sizes, or the `most` in all.",
        ),
    ),
    *_panel(
        "Ladders and curves",
        (
            "step",
            float,
            "MW",
            "Between aggregation's priced flows.\n"
            "Default: 0.1, or more for a DSO that would have too many; the result then says so.",
        ),
        ("rsf", str, "KIND", "Send each flow's cost, or its dual price: {choices}."),
        ("refine", int, "N", "More exchanges, each five times finer."),
        (
            "max_points",
            int,
            "N",
            "Send only so many points, to disclose less. Default: all of a curve, 24 of a region.",
        ),
    ),
    *_panel(
        "Convergence",
        (
            "cuts",
            str,
            "HOW",
            "One cut `per-dso`, or Lind's `single` one for all, with no reach told beforehand.",
        ),
        (
            "max_iterations",
            int,
            "N",
            "Stop here. Default: 100 for `exact`; 1000 for the others, but 200 for `benders` "
            "over a day with energy limits.",
        ),
        (
            "gap",
            float,
            "FRACTION",
            "Between the bounds, or of a step's cost in `aggregation`. Default: 0.001; 0.0003 "
            "where grids are solved together; 1e-6 for `benders`.",
        ),
        ("penalty", float, "RHO", "In €/MWh per MW of disagreement. Default: it adapts."),
        ("tolerance", float, "SIZE", "For both residuals, as a rule in MW and €/MWh."),
    ),
)
SOLVER_FLAGS = _panel(
    "Solvers, under any scheme",
    ("ac_check", bool, "", "Each DSO also runs a full AC power flow."),
    ("mip_gap", float, "FRACTION", "A MILP may stop this close to its optimum."),
    ("time_limit", float, "SECONDS", "For each MILP."),
    (
        "piece",
        int,
        "PERIODS",
        "How many periods travel together. Default: a named day; else all if they are linked or "
        "at most 288; else 96.",
    ),
)
LINK_FLAGS = _panel(
    "Link faults, under any scheme",
    ("network", str, "KIND", "Faults as on fibre, mobile or narrowband links. Default: none."),
    ("latency", float, "MS", "The delay of each message, in milliseconds."),
    ("jitter", float, "MS", "Up to this much more delay, at random."),
    ("loss", float, "FRACTION", "The share of messages lost, and sent again; at most 0.9."),
    ("bandwidth", float, "KBIT", "In kbit/s, on each link in each direction. Default: no limit."),
    ("outage_share", float, "FRACTION", "The share of the time in which each link is down."),
    ("outage_length", float, "SECONDS", "How long such an outage lasts, on average."),
    ("down_from", float, "SECONDS", "The start of a certain outage, after that of the market."),
    ("down_until", float, "SECONDS", "Its end."),
    (
        "link",
        list[str],
        "A[:B]:FAULT=X",
        "One agent's or link's kind or faults, in the units above: `dso1:mobile,down_until=5`. "
        "Repeatable. Default: those above.",
    ),
    ("seed", int, "N", "For link faults, bidding strategies, fleets and draws."),
)
TIME_FLAGS = _panel(
    "Time, under any scheme",
    ("clock", str, "KIND", "Under `simulated`, link faults take no `real` time."),
    (
        "compute",
        str,
        "SECONDS",
        "The simulated time of each answer of an operator: a number, or `measured`.",
    ),
    ("deadline", float, "SECONDS", "The gate, from the start of each market. Default: none."),
    (
        "absent",
        list[str],
        "NAME",
        "Cut this DSO off from its parent, or this FSP from its operators. Needs --deadline. "
        "Repeatable. Default: none.",
    ),
)
PROCESS_FLAGS = _panel(
    "Processes, under any scheme",
    (
        "timeout",
        float,
        "SECONDS",
        "How long to wait for a silent process or connection.\n"
        "Default: 10, or 0.1 for each agent if that is more.",
    ),
    ("require_isolation", bool, "", "Stop unless each agent is confined by Landlock."),
)
OTHER_PROGRAMS = "Other programs, under any scheme"
GRANT_FLAGS = _panel(
    OTHER_PROGRAMS,
    (
        "grant",
        list[str],
        "AGENT:KIND=X",
        "Let an agent's plugin use read=PATH, write=PATH, run=PROGRAM or port=N. Repeatable. "
        "Default: none.",
    ),
)
_PROVIDERS = "Providers, under any scheme"
REPEAT_FLAGS = _panel(
    _PROVIDERS, ("repeat", int, "N", "Play it all so many times, so that FSPs can learn.")
)
SAMPLE_FLAGS = _panel(
    _FORECASTS, ("samples", int, "N", "Judge the dispatch on so many draws of errors.csv.")
)
RUN_FLAGS = (
    *SCHEME_FLAGS,
    *_panel(
        _PROVIDERS,
        (
            "strategy",
            list[str],
            "[FSP=]NAME",
            "How FSPs price their bids, such as markup:20.\nOne of: cost, markup[:PERCENT], "
            "learning[:PERCENT], adaptive[:PERCENT], anticipate, or a .py file. PERCENT is 10 "
            "unless given, and 5 for `learning`. Repeatable, for single FSPs. Default: cost.",
        ),
        ("device", list[str], "FILE", _DEVICE_HELP),
    ),
    *REPEAT_FLAGS,
    *SAMPLE_FLAGS,
    *SOLVER_FLAGS,
    *LINK_FLAGS,
    *TIME_FLAGS,
    *PROCESS_FLAGS,
    *GRANT_FLAGS,
)


def schemes_in_words(name: str, panel: str | None) -> str:
    """Which schemes take an option, and beside which other option. This loads every scheme."""
    if not any((own.name, own.panel) == (name, panel) for own in SCHEME_FLAGS):
        return ""
    taking = schemes_taking(name)
    others = [scheme for scheme in built_in() if scheme not in taking]
    schemes = ", ".join(taking)
    if len(others) < len(taking):
        schemes = f"all but {', '.join(others)}" if others else "all"
    if name not in ONLY_WITH:
        return f"Schemes: {schemes}."
    parent, values = ONLY_WITH[name]
    return f"Only with {flag(parent)} {' or '.join(values)}. Schemes: {schemes}."


def with_flags(
    flags: Sequence[Flag], *, varying: bool = False
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags. It receives those that the user gave, as `**options`.

    With `varying`, a flag that takes one value may be repeated, and gives a list.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def with_given(**values: Any) -> None:
            for declared in flags:
                value = values.pop(declared.name)
                if value not in (None, [], ()) and value is not False:
                    values[declared.name] = _PARSERS.get(declared.name, lambda v: v)(value)
            command(**values)

        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        parameters = own + [_parameter(declared, varying) for declared in flags]
        vars(with_given)["__signature__"] = inspect.Signature(parameters)
        with_given.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_given

    return decorate


def _parameter(declared: Flag, varying: bool) -> inspect.Parameter:
    text = declared.help.format(choices=", ".join(CHOICES.get(declared.name, ())))
    default = getattr(Options(), declared.name, getattr(Settings(), declared.name, None))
    if default is not None and declared.kind is not bool and "Default:" not in declared.help:
        values = default if isinstance(default, tuple) else (default,)
        text += f" Default: {' '.join(v if isinstance(v, str) else f'{v:g}' for v in values)}."
    kind = list[declared.kind] if varying and declared.kind in (str, int, float) else declared.kind
    if varying and declared.name == "risk":
        kind, text = list[str], f"{text} Give `none` for such a run beside the others."
    option = typer.Option(
        flag(declared.name),
        metavar=declared.metavar or None,
        help=text,
        rich_help_panel=declared.panel,
    )
    return inspect.Parameter(
        declared.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else None,
        annotation=Annotated[kind if kind is bool else kind | None, option],
    )


def _prices(pairs: list[str]) -> dict[str, float]:
    prices = {}
    for pair in pairs:
        dso, _, value = pair.partition("=")
        if dso in prices:
            raise InputError(f"--price is given twice for {dso}")
        try:
            prices[dso] = float(value)
        except ValueError:
            raise InputError(f'--price takes DSO=VALUE, such as dso1=-18.5, not "{pair}"') from None
    return prices


def _risks(given: float | list[str]) -> object:
    if not isinstance(given, list):
        return given
    try:
        return [None if text.casefold() == "none" else float(text) for text in given]
    except ValueError:
        raise InputError(f"--risk takes a fraction or none, not {' '.join(given)}") from None


def _links(texts: list[str]) -> dict[str, dict[str, object]]:
    links: dict[str, dict[str, object]] = {}
    for text in texts:
        ends, _, faults = text.rpartition(":")
        wrong = f'--link takes such as tso:dso1:latency=50 or dso1:mobile, not "{text}"'
        if not ends:
            raise InputError(f"{wrong}; for all links, use --network or the fault's own flag")
        for name, is_pair, value in (fault.partition("=") for fault in faults.split(",")):
            if not is_pair and name in Faults.__struct_fields__:
                raise InputError(wrong)
            try:
                own = {name.replace("-", "_"): float(value)} if is_pair else {"network": name}
            except ValueError:
                raise InputError(wrong) from None
            links.setdefault(ends, {}).update(own)
    return links


def _strategies(texts: list[str]) -> dict[str, str]:
    parts = [text.rpartition("=") for text in texts]
    if len(strategies := {fsp or EVERY_FSP: name for fsp, _, name in parts}) < len(parts):
        raise InputError("--strategy is given twice for the same FSPs")
    return strategies


def _grants(texts: list[str]) -> dict[str, list[str]]:
    grants: dict[str, list[str]] = {}
    for text in texts:
        agent = text.partition("=")[0].rpartition(":")[0]
        grants.setdefault(agent, []).append(text.removeprefix(f"{agent}:"))
    return grants


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "price": _prices,
    "risk": _risks,
    "link": _links,
    "grant": _grants,
    "strategy": _strategies,
}
