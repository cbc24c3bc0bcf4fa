"""What a scenario needs, and what each scheme can do.

The table chooses a scheme's exchange, words every refusal and its advice, and fills the manual's.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_

from ..market.bids.bid import first_paying_both_ways
from ..market.bids.book import Entry
from ..market.bids.groups import in_group
from ..market.errors import UnsupportedError
from ..market.system import System
from .options import LEADING, Options, flag


class Need(Flag):
    STORAGE = auto()
    """A scheme that lacks it is not refused, but clears the periods one by one."""
    INDIVISIBLE = auto()
    """Bids with minimums, groups or conditions."""
    SUBSTATIONS = auto()
    TRUE_SPLIT = auto()
    """A scheme that lacks it is not refused, but forecasts the split between substations."""
    CASCADE = auto()
    SUBSTATIONS_BELOW = auto()
    """Several between two DSOs."""
    LOSSES = auto()
    JOINT = auto()
    """Grids that can be solved only together."""


Exchanges = Mapping[str, Need]
"""A scheme's ways to talk, each with what it can do. The first that suits is taken. Under `steps`
the grids are solved together, even where they need not be."""

NOTHING, ALL = Need(0), ~Need(0)
_MESHED = Need.SUBSTATIONS | Need.TRUE_SPLIT
_PRIVATE = Need.STORAGE | Need.INDIVISIBLE
_AC = Need.LOSSES | Need.JOINT
_CURVE = Need.CASCADE | Need.LOSSES | Need.JOINT
_FORECAST = _CURVE | Need.SUBSTATIONS | Need.SUBSTATIONS_BELOW | Need.INDIVISIBLE
_TRIMMED = _FORECAST | Need.STORAGE

# In the order in which advice names them.
ABILITIES: dict[str, Exchanges] = {
    "exact": {
        "curve": _CURVE & ~Need.JOINT,
        "curves": _CURVE & ~Need.JOINT | Need.INDIVISIBLE,
        "plans": ~Need.JOINT,
        "steps": ALL,
    },
    "flow-based": {"rows": ~_AC, "steps": ALL},
    "common": {"grids": ALL},
    "envelope": {"offers": _TRIMMED},
    "aggregation": {"ladders": _FORECAST},
    "pq-region": {"regions": _FORECAST},
    "benders": {"cuts": _CURVE | _MESHED, "day cuts": ~Need.INDIVISIBLE},
    "admm": {"curve": Need.LOSSES, "day": Need.LOSSES | Need.STORAGE, "steps": ALL},
    "idealized": {"grids": ALL},
    "filtering": {"offers": _TRIMMED},
    "prequalification": {"offers": _TRIMMED},
    "centralized": {"offers": _TRIMMED},
    "fragmented": {"flows": _TRIMMED},
    "three-layer": {"offers": _TRIMMED},
    "sequential": {"offers": _TRIMMED},
    "multilevel": {"offers": _TRIMMED},
}

_ONE_PRICE = Need.CASCADE | Need.SUBSTATIONS
# What a setting takes away from its scheme, for the DSOs' bids, and what to use in its place.
_SETTINGS: tuple[tuple[str, tuple[str, ...] | None, Need, str], ...] = (
    ("pricing", ("optimal", *LEADING), _ONE_PRICE, "use midpoint or fixed"),
    ("pricing", LEADING, Need.INDIVISIBLE | Need.STORAGE, "use --pricing optimal"),
    ("cuts", ("single",), Need.CASCADE | Need.STORAGE, "use --cuts per-dso"),
    ("rsf", ("dual",), Need.INDIVISIBLE, "use --rsf primal"),
    ("max_points", None, Need.INDIVISIBLE, "leave it out"),
)

_LACKS = {
    Need.SUBSTATIONS: "needs a single interface per DSO",
    Need.CASCADE: "has no part for a DSO between two operators",
    Need.SUBSTATIONS_BELOW: "needs a single interface between two DSOs",
    Need.JOINT: "agrees on active power alone",
    Need.LOSSES: "sends each limit as a linear row",
    Need.INDIVISIBLE: "needs divisible bids",
}
_WHY_NO_CASCADE = {
    "--pricing": "has the TSO price every interface",
    "--cuts": "has one master over all DSOs",
}
_ADVISED = 3

Needs = Mapping[Need, str]
"""Each with what shows it in the scenario."""


def public_needs(system: System) -> Needs:
    lower = {dso: parent for dso, parent in system.parents.items() if parent != system.tso}
    meshed, agents = system.meshed_dsos, system.agents.items()
    shown = {
        Need.SUBSTATIONS: (f"{dso} has several" for dso in meshed),
        Need.CASCADE: (f"{dso} hangs under {parent}" for dso, parent in lower.items()),
        Need.SUBSTATIONS_BELOW: (f"{d} has several to {lower[d]}" for d in meshed if d in lower),
        Need.JOINT: iter(["these grids can be solved only together"] * system.is_joint),
        Need.LOSSES: (
            f"the grid of {name} is {own.grid_model}"
            for name, own in agents
            if not own.physics.linear
        ),
    }
    return {need: first for need, signs in shown.items() if (first := next(signs, ""))}


def needs_of_bids(entries: Sequence[Entry]) -> Needs:
    """Under such bids a cost is no longer convex in the flow."""
    if bid := first_paying_both_ways(entry.bid for entry in entries):
        fsp, _, asset = bid.one_way.partition("/")
        sign = "has its down price above its up price, and can go only one way"
        return {Need.INDIVISIBLE: f'the asset "{asset}" of {fsp} {sign}'}
    for entry in (e for e in entries if e.bid.min_mw or in_group(e.bid) or e.bid.needs):
        bid = entry.bid
        sign = "is in a group" if in_group(bid) else "has a condition"
        sign = f"has a min_{bid.unit} of {bid.min_mw:g}" if bid.min_mw else sign
        return {Need.INDIVISIBLE: f'bid "{bid.name}" of {entry.fsp} {sign}'}
    return {}


def joined(needs: Iterable[Need]) -> Need:
    return reduce(or_, needs, NOTHING)


def exchange_for(exchanges: Exchanges, needs: Need) -> str | None:
    """None if the scheme cannot take them all together."""
    if Need.JOINT not in needs and "steps" in exchanges:
        # All parties must know beforehand that they solve together, so only public needs count.
        others = {name: can for name, can in exchanges.items() if name != "steps"}
        suffice = exchange_for(others, needs & ~_PRIVATE)
        exchanges = others if suffice else {"steps": exchanges["steps"]}
    needs &= joined(exchanges.values()) | ~(Need.STORAGE | Need.TRUE_SPLIT)
    return next((name for name, can in exchanges.items() if needs in can), None)


def lost_by(options: Options) -> Need:
    return joined(lost for _, lost, _ in _settings(options))


def schemes_for(needs: Need) -> list[str]:
    return [name for name, exchanges in ABILITIES.items() if exchange_for(exchanges, needs)]


def unseen_needs(needs: Need, linked: bool = True) -> Need:
    """With all that others' bids may add, so that advice holds whatever they are."""
    return needs | Need.INDIVISIBLE | (Need.STORAGE if linked else NOTHING)


def refusal(what: str, exchanges: Exchanges, needs: Needs, linked: bool = True) -> UnsupportedError:
    """For a scheme with no exchange for these. Unless `linked`, no bids link the periods."""
    lacking = [need for need in _LACKS if need in needs and not exchange_for(exchanges, need)]
    if not lacking:
        what, lacking = f"{what}, with energy limits or several substations,", [Need.INDIVISIBLE]
    return _refusal(what, lacking[0], needs, _advice(unseen_needs(joined(needs), linked)))


def check_settings(
    exchanges: Exchanges, options: Options, needs: Needs, linked: bool = True
) -> None:
    for setting, lost, instead in _settings(options):
        for need in (need for need in _LACKS if need in needs and need in lost):
            every = unseen_needs(joined(needs), linked)
            advice = instead if exchange_for(exchanges, every) or need in _ONE_PRICE else ""
            raise _refusal(setting, need, needs, advice or _advice(every, "leave it out, and "))


def _settings(options: Options) -> Iterator[tuple[str, Need, str]]:
    for option, values, lost, instead in _SETTINGS:
        if (value := getattr(options, option)) and (values is None or value in values):
            yield f"{flag(option)} {value}" if values else flag(option), lost, instead


def _advice(needs: Need, before: str = "") -> str:
    *others, last = schemes_for(needs)[:_ADVISED]
    return f"{before}use --scheme {', '.join(others)}{' or ' * bool(others)}{last}"


def _refusal(what: str, need: Need, needs: Needs, advice: str) -> UnsupportedError:
    but = "but" if need is Need.INDIVISIBLE else "and"
    own = need is Need.CASCADE and _WHY_NO_CASCADE.get(what.split()[0])
    return UnsupportedError(f"{what} {own or _LACKS[need]}, {but} {needs[need]}; {advice}")
