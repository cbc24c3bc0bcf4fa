"""The convex hull of a lossy grid's safe dispatches, by splitting all its chords side by side."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import pairwise, starmap

import numpy as np

from ...arrays import Vector
from ...bids.bid import NEGLIGIBLE_MW
from ...curves.curve import lower_hull
from ...errors import InfeasibleError, RunError
from .search import Search, below_chord, best_at
from .sketching import sketch
from .trials import Request, Trial, Trials

# The curve's ends are the best flows at this multiple of the dearest bid's price.
_BEYOND_ALL_PRICES = 1e4
# A point is left out if the curve passes within this share of its cost, or within what this share
# of the reach costs at the slope there.
_COST_SHARE = 1e-4
_REACH_SHARE = 2e-6
# Near its ends a curve gains a little flow by making losses, at many times any bid's price.
_STEEP, _STEEP_COST_SHARE = 10.0, 2e-3
_CAREFUL_PRICES = 12


def trace(trials: Trials, careful: Callable[[float], Vector]) -> list[Trial]:
    """The corners, in rising order of flow.

    `careful(price)` gives a safe dispatch where the quick search finds none, or raises the cause.
    """
    highest = _BEYOND_ALL_PRICES * trials.dearest
    if trials.is_frugal and trials.has_jumps and (found := sketch(trials, _STEEP * trials.dearest)):
        return _hull(found, highest)
    found = _beside_jumps(trials, careful) if trials.has_jumps else []
    hull = _hull([*found, *_ends(trials, highest, careful, bool(found))], highest)
    width_mw, tried = hull[-1].flow_mw - hull[0].flow_mw, set()

    def search(a: Trial, b: Trial) -> Search:
        slope = abs((b.cost - a.cost) / (b.flow_mw - a.flow_mw))
        steep, coarseness = slope > _STEEP * trials.dearest, trials.coarseness
        share = _STEEP_COST_SHARE if steep else coarseness * _COST_SHARE
        least = 0.0 if a.cost * b.cost < 0 else min(abs(a.cost), abs(b.cost))
        negligible = max(share * least, coarseness**2 * _REACH_SHARE * width_mw * slope, 1e-9)
        return below_chord(trials, a, b, negligible)

    waiting: dict[Search, Request] = {}
    while (chords := [ends for ends in pairwise(hull) if ends not in tried]) or waiting:
        tried.update(chords)
        if found := _advance(trials, waiting, starmap(search, chords)):
            # Only a power flow can show that a flow is within reach.
            low_mw, high_mw = hull[0].flow_mw, hull[-1].flow_mw
            new = (x for x in found.values() if not x.is_foreseen or low_mw < x.flow_mw < high_mw)
            hull = _hull([*hull, *new], highest)
    return hull


def _beside_jumps(trials: Trials, careful: Callable[[float], Vector]) -> list[Trial]:
    """Safe dispatches from searches that a jump does not stop, as it does one below a chord."""
    found = [x for x in sketch(trials, _STEEP * trials.dearest) if not x.is_foreseen]
    prices = np.unique(trials.signs * trials.costs)
    prices = np.r_[prices[:1] - 1, (prices[1:] + prices[:-1]) / 2, prices[-1:] + 1]
    for price in prices[:: 1 + prices.size // _CAREFUL_PRICES].tolist():
        with suppress(InfeasibleError, RunError):
            found += (x for x in trials.first([careful(price)]) if x and x.safe)
    return found


def _ends(
    trials: Trials, highest: float, careful: Callable[[float], Vector], has_some: bool
) -> list[Trial]:
    prices, volumes_mw = (-highest, highest), trials.volumes_mw
    *corners, idle = trials.first([volumes_mw * (trials.signs == way) for way in (-1, 1, 0)])
    negligible = highest * _REACH_SHARE * float(volumes_mw.sum())
    negligible *= trials.coarseness**2 if trials.is_frugal else 1.0
    searches = {
        price: best_at(trials, price, start, negligible)
        for price, corner in zip(prices, corners, strict=True)
        if (start := corner or idle)
    }
    found = _advance(trials, waiting := {}, searches.values())
    while waiting:
        found |= _advance(trials, waiting, ())
    best = {price: found.get(search) for price, search in searches.items()}
    ends = [
        best.get(price) or (None if has_some else trials.first([careful(price)])[0])
        for price in prices
    ]
    return [trial for trial in (*ends, idle if idle and idle.safe else None) if trial]


def _advance(
    trials: Trials, waiting: dict[Search, Request], new: Iterable[Search]
) -> dict[Search, Trial]:
    """Start these, run one batch of power flows, and give what any search has found."""
    found = {}

    def resume(search: Search, trial: Trial | None) -> None:
        try:
            waiting[search] = search.send(trial)
        except StopIteration as stop:
            waiting.pop(search, None)
            found.update({search: stop.value} if stop.value else {})

    for search in new:
        resume(search, None)
    if waiting:
        for search, trial in zip(list(waiting), trials.run(list(waiting.values())), strict=True):
            resume(search, trial)
    return found


def _hull(trials: Iterable[Trial], highest: float) -> list[Trial]:
    """Those that are best at some price within ±`highest`. Of one flow, the cheapest counts."""
    distinct: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: (trial.flow_mw, trial.cost)):
        if not distinct or trial.flow_mw - distinct[-1].flow_mw > 2 * NEGLIGIBLE_MW:
            distinct.append(trial)
        elif trial.cost < distinct[-1].cost:
            distinct[-1] = trial
    by_point = {(trial.flow_mw, trial.cost): trial for trial in distinct}
    hull = [by_point[point] for point in lower_hull(list(by_point)).points]
    for end, inner, price in ((0, 1, highest), (-1, -2, -highest)):
        while len(hull) > 1 and hull[inner].worth(price) < hull[end].worth(price):
            del hull[end]
    return hull
