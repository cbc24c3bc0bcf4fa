"""Bids as variables of a program."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from operator import mul

from ..bids.bid import NEGLIGIBLE_MW, Bid, Clause, Offer, sign
from ..bids.groups import groups_of, is_dependent, least_activation_mw
from ..bids.links import EnergyLink, linked_keys
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..solvers.ties import Rank

# In € an hour for each unit: above what the pull toward a flow could gain from the losses.
PULLS = {"mvar": 1e-4, "tap": 1e-3, "other": 1e-4}
# In €/MWh, of the flow that a step may take away.
_DEAR = 300.0


class BidVariables:
    """One variable per bid, in MW, with a binary where a minimum or a dependency needs one."""

    def __init__(
        self,
        program: Program,
        bids: Mapping[int, Bid] | Mapping[int, Offer],
        links: Sequence[EnergyLink],
        owner: str,
    ) -> None:
        self._program = program
        self.bids, self.links = bids, links
        self.variables: dict[int, int] = {}
        self.costs: dict[int, float] = {}
        assets: defaultdict[str, tuple[dict[int, float], ...]] = defaultdict(lambda: ({}, {}))
        self.accepted: dict[int, int] = {}
        """The binaries, by key."""
        for key, bid in bids.items():
            cost = sign(bid.direction) * bid.price
            self.variables[key] = mw = program.variable(0.0, bid.volume_mw, cost)
            self.costs[mw] = cost
            program.ranks[mw] = rank_of(bid, owner, key)
            if bid.one_way:
                assets[bid.one_way][bid.direction == "down"][mw] = bid.volume_mw
            if bid.min_mw > 0:
                program.bid_rules.add("minimums")
                self._binary(key)
        self._add_dependencies(owner)
        program.prices.append(max(map(abs, [1.0, *self.costs.values()])))
        for up, down in filter(all, assets.values()):
            program.either(up, down)  # Lind (3.2w)
        self._linked = linked_keys(links)
        self._pulls: dict[int, float] = {}
        self.controls = {key: bid for key, bid in bids.items() if bid.unit != "mw"}
        self._add_controls()
        for link in links:
            weights = {key: weight for key, weight in link.weights.items() if key in bids}
            terms = [(self.variables[key], weight) for key, weight in weights.items()]
            bounds = link.low_mwh, link.high_mwh
            program.add_to_total((owner, link.name), terms, *bounds, link.free_start)
            # Lind (3.2p). Charging and discharging at once would burn energy that no battery can.
            sides = [
                {self.variables[k]: bids[k].volume_mw for k, w in weights.items() if (w > 0) == way}
                for way in (True, False)
            ]
            if all(sides):
                program.either(*sides)

    def _add_controls(self) -> None:
        program, variables = self._program, self.variables
        taps: defaultdict[str, dict[int, Bid | Offer]] = defaultdict(dict)
        for key, bid in self.controls.items():
            if bid.stops:
                taps[bid.changer][variables[key]] = bid
            if bid.firm is not None:
                backing = {other: weight for other, weight in bid.backing if other in variables}
                terms = [(variables[other], -weight) for other, weight in backing.items()]
                program.row([(variables[key], 1.0), *terms], -math.inf, max(bid.firm, 0.0))
                self.keep_apart([key, *backing])
        worth = (
            1 + sum((_DEAR + abs(b.price)) * b.volume_mw for b in self.bids.values()) if taps else 0
        )
        for _, own in sorted(taps.items()):
            stops = (sign(bid.direction) * stop for bid in own.values() for stop in bid.stops)
            program.keep_to_stops({v: sign(bid.direction) for v, bid in own.items()}, stops, worth)

    def keep_apart(self, keys: Iterable[int]) -> None:
        """No other bid of the same price can stand in for one of these."""
        self._linked.update(keys)

    def pull_controls(self) -> None:
        """Move them least by a slight cost, where the rule for ties cannot reach them."""
        for key, bid in self.controls.items():
            variable = self.variables[key]
            self._pulls[variable] = PULLS[bid.unit]
            self._program.set_cost(variable, self.costs[variable] + self._pulls[variable])

    def _binary(self, key: int) -> int:
        """Whether the bid is accepted: Sanjab (8), (9)."""
        if key not in self.accepted:
            program, bid, mw = self._program, self.bids[key], self.variables[key]
            self.accepted[key] = accepted = program.binary()
            if least_mw := least_activation_mw(bid):
                program.row([(mw, 1.0), (accepted, -least_mw)], 0.0, math.inf)
            program.row([(mw, 1.0), (accepted, -bid.volume_mw)], -math.inf, 0.0)
        return self.accepted[key]

    def _add_dependencies(self, owner: str) -> None:
        program, bids, mw = self._program, self.bids, self.variables
        for kind, keys in groups_of(bids):
            program.bid_rules.add("groups")
            if kind == "exclusive" and keys[1:]:
                program.row([(self._binary(key), 1.0) for key in keys], -math.inf, 1.0)
            for before, key in pairwise(keys):
                before_mw = bids[before].volume_mw
                if kind == "multipart":
                    terms = [(mw[before], 1.0), (self._binary(key), -before_mw)]
                    program.row(terms, 0.0, math.inf)
                elif kind == "inclusive":
                    ratio = bids[key].volume_mw / before_mw
                    program.equation([(mw[key], 1.0), (mw[before], -ratio)], 0.0)
        for key in [key for key, bid in bids.items() if bid.mark]:
            program.marks[owner, bids[key].mark] = partial(self._binary, key)
        for key in [key for key, bid in bids.items() if bid.needs]:
            if bids[key].min_mw:
                require(program, owner, self._binary(key), 1.0, bids[key].needs)
            else:
                require(program, owner, mw[key], bids[key].volume_mw, bids[key].needs)

    def hold(self, activations: Mapping[int, float]) -> None:
        """Fix these bids. No other then stands in for one of them."""
        self.keep_apart(activations)
        for key, mw in activations.items():
            self._program.set_bounds(self.variables[key], mw, mw)

    @contextmanager
    def held_near(self, each_mw: Sequence[float], radius_mw: float) -> Iterator[None]:
        for (key, variable), mw in zip(self.variables.items(), each_mw, strict=True):
            most_mw = min(mw + radius_mw, self.bids[key].volume_mw)
            self._program.set_bounds(variable, max(mw - radius_mw, 0), most_mw)
        try:
            yield
        finally:
            for key, variable in self.variables.items():
                self._program.set_bounds(variable, 0.0, self.bids[key].volume_mw)

    @contextmanager
    def free_of_charge(self) -> Iterator[None]:
        for variable in self.costs:
            self._program.set_cost(variable, 0.0)
        try:
            yield
        finally:
            for variable, cost in self.costs.items():
                self._program.set_cost(variable, cost + self._pulls.get(variable, 0.0))

    def commit(self, solution: Solution) -> None:
        """From now on, each bid clears at least as much as in this solution."""
        used = set[int]()
        for key, mw in self.activations(solution).items():
            low, high = mw - NEGLIGIBLE_MW / 2, self.bids[key].volume_mw
            if high - mw < NEGLIGIBLE_MW:
                # Over a range narrower than its tolerance, SCIP's presolve may find no solution.
                low = high = mw
            self._program.set_bounds(self.variables[key], low, high)
            used.add(self.variables[key])
        self._program.switches.shut_opposites(used)

    def cost(self, solution: Solution) -> float:
        return math.fsum(
            map(mul, self.costs.values(), map(solution.values.__getitem__, self.costs))
        )

    def activations(self, solution: Solution) -> dict[int, float]:
        cleared_mw = {key: solution.values[variable] for key, variable in self.variables.items()}
        return filled_in_order(self.bids, cleared_mw, self._linked)


def require(
    program: Program, owner: str, variable: int, high: float, needs: Iterable[Clause]
) -> None:
    """Keep a variable at zero, in place of its upper bound, unless these conditions hold."""
    for clause in needs:
        program.bid_rules.add("conditions")
        terms, free = {variable: 1.0}, 0
        for mark, was in clause:
            free += not was
            if binary := program.marks.get((owner, mark)):
                terms[binary()] = terms.get(binary(), 0.0) + (-high if was else high)
        program.row(terms.items(), -math.inf, free * high)


def rank_of(bid: Bid | Offer, owner: str, key: int) -> Rank:
    down = bid.direction == "down"
    return down, -bid.price if down else bid.price, owner, key


def filled_in_order(
    bids: Mapping[int, Bid] | Mapping[int, Offer],
    cleared_mw: Mapping[int, float],
    linked: Container[int] = (),
) -> dict[int, float]:
    """MW by bid. Bids that a program cannot tell apart are filled in merit order."""
    prices = {bids[key].price for key, mw in cleared_mw.items() if mw}
    alike: defaultdict[tuple[object, float, float], list[int]] = defaultdict(list)
    for key, bid in bids.items():
        if bid.price in prices:
            place = bid.unit, bid.bus if isinstance(bid, Bid) else None
            apart = bid.min_mw or bid.one_way or key in linked or is_dependent(bid)
            alike[key if apart else place, sign(bid.direction), bid.price].append(key)
    totals_mw = {
        group: math.fsum(map(cleared_mw.__getitem__, keys)) for group, keys in alike.items()
    }
    activated = {}
    for (place, way, price), keys in alike.items():
        # Up and down at one place and price cancel in flow and in cost, so only the net counts.
        left_mw = totals_mw[place, way, price] - totals_mw.get((place, -way, price), 0.0)
        for key in keys:
            if left_mw > NEGLIGIBLE_MW:
                activated[key] = min(left_mw, bids[key].volume_mw)
                left_mw -= activated[key]
    return activated
