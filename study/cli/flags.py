"""The flags that several commands share, declared once."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from ...market.errors import InputError
from ...protocols.options import CHOICES, Options, flag
from ..plans.settings import EVERY_FSP, Settings

Case = Annotated[str, typer.Argument(metavar="CASE", help="A scenario folder or a bundled case.")]
Agents = Annotated[
    list[str] | None, typer.Option("--agent", metavar="NAME", help="Only this agent. Repeatable.")
]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="A new or empty folder. Default: one under runs/."),
]
SCHEME_OPTION = typer.Option(
    "--scheme", "-s", metavar="NAME", help="One of `flexrelay schemes`, or a .py file."
)
Plugins = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin", metavar="FILE", exists=True, help="A .py file with the run's scheme or devices."
    ),
]
Devices = Annotated[
    list[str] | None,
    typer.Option("--device", metavar="FILE", help="A .py file with kinds of device."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, such as tcp://HOST:8786.")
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


_PAIR = tuple[float, float]
SCHEME_FLAGS = (
    *_panel(
        "Interface pricing in Layer 1",
        ("pricing", str, "RULE", "One of: {choices}."),
        ("price", list[str], "DSO=VALUE", "€/MWh for `fixed`; give one per DSO."),
        ("price_range", _PAIR, "LOW HIGH", "The prices open to a `strategic` TSO."),
        ("band", _PAIR, "LOW HIGH", "For `cap-floor`: factors on the mean down price."),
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
        ("settlement", str, "RULE", "Pay the bid, the bus's price or the true cost: {choices}."),
        ("price_cap", float, "PRICE", "No mark-up or cleared price goes beyond ± this many €/MWh."),
        ("one_by_one", bool, "", "Clear linked periods in turn, with no foresight."),
        ("bidding", str, "RULE", "How FSPs bid in two layers: {choices}."),
        ("split", float, "FRACTION", "For `parallel`: Layer 1's share of each volume."),
        ("layer1_markup", float, "PERCENT", "For `parallel`: in the FSP's favour."),
        ("layer2_markup", float, "PERCENT", "For `parallel` and `reprice`."),
    ),
    *_panel(
        "common and multilevel",
        ("procurement", str, "HOW", "Congestion management and balancing: {choices}."),
        ("local_market", str, "FORM", "For `multilevel`: {choices}."),
        ("min_bid", float, "MW", "The least that any bid clears at."),
        ("non_served_price", float, "PRICE", "Allow non-served flexibility, at this many €/MWh."),
    ),
    *_panel(
        "aggregation",
        ("step", float, "MW", "The distance between priced flows."),
        ("rsf", str, "KIND", "Send each flow's cost, or its dual price: {choices}."),
        ("refine", int, "N", "More exchanges, each five times finer."),
    ),
    *_panel(
        "benders",
        ("cuts", str, "HOW", "per-dso, or Lind's single cut, with no reach told beforehand."),
    ),
    *_panel("exact", ("max_points", int, "N", "Send a coarser curve, to disclose less.")),
    *_panel(
        "exact, benders and admm",
        (
            "max_iterations",
            int,
            "N",
            "Stop here. Default: 1000; over a day 100 for `exact` and 200 for `benders`.",
        ),
        (
            "gap",
            float,
            "FRACTION",
            "Between the bounds, or of a step's cost in `aggregation`. Default: 0.001, and 1e-6 "
            "for `benders`.",
        ),
        ("penalty", float, "RHO", "For `admm`: €/MWh per MW of disagreement. Default: it adapts."),
        ("tolerance", float, "SIZE", "For `admm`: both residuals, in MW and €/MWh."),
    ),
)
SOLVER_FLAGS = _panel(
    "Solvers",
    ("ac_check", bool, "", "Each DSO also runs a full AC power flow."),
    ("mip_gap", float, "FRACTION", "A MILP may stop this close to its optimum."),
    ("time_limit", float, "SECONDS", "For each MILP."),
    ("piece", int, "PERIODS", "How many periods travel together. Default: a day, or else 96."),
)
LINK_FLAGS = _panel(
    "Link faults",
    ("latency", float, "MS", "The delay of each message."),
    ("jitter", float, "MS", "Up to this much more delay, at random."),
    ("loss", float, "FRACTION", "The share of messages lost, and sent again."),
    ("bandwidth", float, "KBIT", "Per second, on each link in each direction."),
    ("link", list[str], "A[:B]:FAULT=X", "One agent's or link's faults: `dso1:loss=0.1,jitter=5`."),
    ("seed", int, "N", "For link faults, bidding strategies and fleets."),
)
PROCESS_FLAGS = _panel(
    "Processes",
    (
        "timeout",
        float,
        "SECONDS",
        "How long a silent process or a dropped connection is waited for; longer from 100 agents.",
    ),
    ("require_isolation", bool, "", "Stop unless each agent is confined by Landlock."),
)
GRANT_FLAGS = _panel(
    "Other programs",
    (
        "grant",
        list[str],
        "AGENT:KIND=X",
        "Let an agent's plugin use read=PATH, write=PATH, run=PROGRAM or port=N.",
    ),
)
REPEAT_FLAGS = _panel(
    "Providers", ("repeat", int, "N", "Play it all so many times, so that FSPs can learn.")
)
RUN_FLAGS = (
    *SCHEME_FLAGS,
    *_panel(
        "Providers",
        (
            "strategy",
            list[str],
            "[FSP=]NAME",
            "cost, markup:PERCENT, learning:PERCENT, adaptive:PERCENT, anticipate or a .py file.",
        ),
        ("device", list[str], "FILE", "A .py file with kinds of device for fleets.csv."),
    ),
    *REPEAT_FLAGS,
    *SOLVER_FLAGS,
    *LINK_FLAGS,
    *PROCESS_FLAGS,
    *GRANT_FLAGS,
)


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
    if default and "Default:" not in declared.help:
        values = default if isinstance(default, tuple) else (default,)
        text += f" Default: {' '.join(v if isinstance(v, str) else f'{v:g}' for v in values)}."
    kind = list[declared.kind] if varying and declared.kind in (str, int, float) else declared.kind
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


def _links(texts: list[str]) -> dict[str, dict[str, float]]:
    links: dict[str, dict[str, float]] = {}
    for text in texts:
        ends, _, faults = text.rpartition(":")
        try:
            pairs = [fault.split("=") for fault in faults.split(",")]
            links.setdefault(ends, {}).update((name, float(value)) for name, value in pairs)
        except ValueError:
            raise InputError(f'--link takes such as tso:dso1:latency=50, not "{text}"') from None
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
    "link": _links,
    "grant": _grants,
    "strategy": _strategies,
}
