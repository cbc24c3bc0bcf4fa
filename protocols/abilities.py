"""What a scenario needs, and what each scheme can do.

The table chooses a scheme's exchange, words every refusal and its advice, and fills the manual's.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import NamedTuple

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
    COUPLED = auto()
    """Several at different buses of the grid above."""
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
the grids are solved together. It is taken wherever they must be, and where no other suits."""

NOTHING, ALL = Need(0), ~Need(0)
_SEVERAL = Need.SUBSTATIONS | Need.COUPLED
_PRIVATE = Need.STORAGE | Need.INDIVISIBLE
_AC = Need.LOSSES | Need.JOINT
_CURVE = Need.CASCADE | Need.LOSSES | Need.JOINT
_LADDER = _CURVE | _SEVERAL | Need.SUBSTATIONS_BELOW | Need.INDIVISIBLE
_LAYERED = _LADDER | Need.STORAGE

# In the order in which advice names them.
ABILITIES: dict[str, Exchanges] = {
    "exact": {"curve": _CURVE, "curves": _CURVE | Need.INDIVISIBLE, "plans": ALL, "steps": ALL},
    "flow-based": {"rows": ~_AC, "steps": ALL},
    "common": {"grids": ALL},
    "envelope": {"offers": _LAYERED},
    "aggregation": {"ladders": _LADDER},
    "pq-region": {"regions": _LADDER},
    "benders": {"cuts": _CURVE | _SEVERAL | Need.TRUE_SPLIT, "day cuts": ~Need.INDIVISIBLE},
    "admm": {"curve": Need.LOSSES, "day": Need.LOSSES | Need.STORAGE, "steps": ALL},
    "idealized": {"grids": ALL},
    "filtering": {"offers": _LAYERED},
    "prequalification": {"offers": _LAYERED},
    "centralized": {"offers": _LAYERED},
    "fragmented": {"flows": _LAYERED},
    "three-layer": {"offers": _LAYERED},
    "sequential": {"offers": _LAYERED},
    "multilevel": {"offers": _LAYERED},
    "operating-envelopes": {"envelopes": _LAYERED},
}


class Loss(NamedTuple):
    """What some values of an option, or with none any value, take away from its scheme."""

    option: str
    values: tuple[str, ...]
    need: Need
    why: str = ""
    instead: str = ""


_ELSE = "use --pricing midpoint or fixed"
LOSSES = (
    Loss("pricing", ("optimal",), Need.COUPLED, "each bus has its own nodal price", _ELSE),
    Loss("pricing", ("optimal",), Need.CASCADE, "its prices are those of the TSO's buses", _ELSE),
    Loss("pricing", LEADING, Need.CASCADE, "its game has one leader, the TSO", _ELSE),
    Loss(
        "pricing",
        LEADING,
        Need.INDIVISIBLE,
        "a DSO's reply to a price is read off the slopes of a convex cost",
        "use --pricing optimal",
    ),
    Loss("pricing", LEADING, Need.STORAGE),
    Loss("cuts", ("single",), Need.CASCADE, "one master sums all cuts", "use --cuts per-dso"),
    Loss("cuts", ("single",), Need.STORAGE),
    Loss(
        "rsf",
        ("dual",),
        Need.INDIVISIBLE,
        "no dual prices sum to a cost with jumps",
        "use --rsf primal",
    ),
    Loss(
        "max_points",
        (),
        Need.INDIVISIBLE,
        "a flow between two points may be impossible",
        "leave it out",
    ),
)

WHY = {
    "benders": "a cut is a tangent, which lies below a cost only if that is convex",
    "admm": "its prices and penalties lead to agreement only if each cost is convex",
}
"""The reason of each built-in scheme that refuses anything. That is indivisible bids."""
_LACKS = {
    Need.SUBSTATIONS: "needs a single interface per DSO",
    Need.COUPLED: "needs all of a DSO's substations at one bus",
    Need.CASCADE: "has no part for a DSO between two operators",
    Need.SUBSTATIONS_BELOW: "needs a single interface between two DSOs",
    Need.JOINT: "agrees on active power alone",
    Need.LOSSES: "sends each limit as a linear row",
    Need.INDIVISIBLE: "needs divisible bids",
}
_ADVISED = 3

Needs = Mapping[Need, str]
"""Each with what shows it in the scenario."""


def public_needs(system: System) -> Needs:
    lower = {dso: parent for dso, parent in system.parents.items() if parent != system.tso}
    meshed, agents = system.meshed_dsos, system.agents.items()
    shown = {
        Need.SUBSTATIONS: (f"{dso} has several" for dso in meshed),
        Need.COUPLED: (f"{d} has some at different buses" for d in meshed if system.is_coupled(d)),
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
        sign = (
            "is in a group"
            if in_group(bid)
            else "has a condition, a longest duration or a resting time"
        )
        sign = f"has a min_{bid.unit} of {bid.min_mw:g}" if bid.min_mw else sign
        return {Need.INDIVISIBLE: f'bid "{bid.name}" of {entry.fsp} {sign}'}
    return {}


def joined(needs: Iterable[Need]) -> Need:
    return reduce(or_, needs, NOTHING)


def exchange_for(exchanges: Exchanges, needs: Need) -> str | None:
    """None if the scheme cannot take them all together."""
    if "steps" in exchanges:
        # All parties must know beforehand that they solve together, so only public needs count.
        others = {name: can for name, can in exchanges.items() if name != "steps"}
        suffice = Need.JOINT not in needs and exchange_for(others, needs & ~_PRIVATE)
        exchanges = others if suffice else {"steps": exchanges["steps"]}
    needs &= joined(exchanges.values()) | ~(Need.STORAGE | Need.TRUE_SPLIT)
    return next((name for name, can in exchanges.items() if needs in can), None)


def lost_by(options: Options) -> Need:
    return joined(loss.need for loss in _losses(options))


def schemes_for(needs: Need) -> list[str]:
    return [name for name, exchanges in ABILITIES.items() if exchange_for(exchanges, needs)]


def unseen_needs(needs: Need, linked: bool = True) -> Need:
    """With all that others' bids may add, so that advice holds whatever they are."""
    return needs | Need.INDIVISIBLE | (Need.STORAGE if linked else NOTHING)


def refusal(what: str, exchanges: Exchanges, needs: Needs, linked: bool = True) -> UnsupportedError:
    """For a scheme with no exchange for these. Unless `linked`, no bids link the periods."""
    own = [need for need in _LACKS if need in needs]
    need = next((need for need in own if not exchange_for(exchanges, need)), own[-1])
    why = WHY.get(what, "") if need is Need.INDIVISIBLE else ""
    return _refusal(what, need, why, needs, advice_for(unseen_needs(joined(needs), linked)))


def check_settings(
    exchanges: Exchanges, options: Options, needs: Needs, linked: bool = True
) -> None:
    every = unseen_needs(joined(needs), linked)
    for loss in (loss for loss in _losses(options) if loss.why and loss.need in needs):
        advice = loss.instead
        if advice == "use --pricing optimal" and Need.COUPLED in needs:
            advice = _ELSE
        if loss.need is Need.INDIVISIBLE and not exchange_for(exchanges, every):
            advice = f"leave it out, and {advice_for(every)}"
        value = f" {getattr(options, loss.option)}" * bool(loss.values)
        raise _refusal(flag(loss.option) + value, loss.need, loss.why, needs, advice)


def advice_for(needs: Need) -> str:
    *others, last = schemes_for(needs)[:_ADVISED]
    return f"use --scheme {', '.join(others)}{' or ' * bool(others)}{last}"


def _losses(options: Options) -> Iterator[Loss]:
    for loss in LOSSES:
        if (value := getattr(options, loss.option)) and value in (loss.values or (value,)):
            yield loss


def _refusal(what: str, need: Need, why: str, needs: Needs, advice: str) -> UnsupportedError:
    but = "but" if why or need is Need.INDIVISIBLE else "and"
    why = why and f", as {why}"
    return UnsupportedError(f"{what} {_LACKS[need]}{why}, {but} {needs[need]}; {advice}")
