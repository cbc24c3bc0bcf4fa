"""A DSO's plans for one step: other dispatches, each of a group of its bids and with one cost."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..arrays import Indices, Vector
from ..bids.groups import is_dependent
from ..bids.links import linked_keys
from .child import Child
from .questions import Questions
from .response import Leeway, Move, Step
from .subtree import as_effects
from .ties import bundles
from .whole_plans import choice_groups, families

_ALL_DAY = -1


class _Group(NamedTuple):
    period: int
    places: Indices
    """Of its bids, among those of the whole day."""
    steps: Vector
    """By plan, from the present amounts."""
    choices: Sequence[int]


class Planner:
    """For the periods that clear as one. The plans for the whole day move the linked bids. Each
    period has a group for its free controls, and one for its other bids."""

    def __init__(self, day: Sequence[Child], most: int | None) -> None:
        self._day, self._most, self._seed = day, most, 0
        self._relaxed: list[Step] = []
        """The last steps before any choice was made."""
        owns = [child.own for child in day]
        ends = accumulate((own.now.size for own in owns), initial=0)
        self._slices = [slice(*pair) for pair in pairwise(ends)]
        self._bundles = numbers = np.concatenate(bundles([own.period for own in owns]))

        def spread(marked: Sequence[bool] | np.ndarray) -> np.ndarray:
            return np.isin(numbers, numbers[np.array(marked, bool)])

        linked = [linked_keys(own.period.links) for own in owns]
        bids = [(t, key, b) for t, own in enumerate(owns) for key, b in own.period.bids.items()]
        spans = spread([key in linked[t] or bool(b.mark or b.needs) for t, key, b in bids])
        self._periods = np.where(spans, _ALL_DAY, [t for t, _, _ in bids])
        self._is_traded = spans | spread(
            [b.unit == "mw" or bool(b.price or b.backing) or is_dependent(b) for _, _, b in bids]
        )
        self._is_chosen = spread(np.concatenate([own.is_chosen for own in owns]))

    def plan(self) -> None:
        """Once each period has looked at its grid."""
        self._seed += 1
        asked = Questions(self._day, self._seed)
        answers = map(asked.answer, islice(asked.usual(), self._most))
        found = [own for own in answers if own is not None]
        is_chosen = self._is_chosen & (self._day[0].step.stage == "choose")
        whole = []
        if is_chosen.any():
            self._relaxed = self._relaxed or [child.step for child in self._day]
            whole = families(self._day, asked, self._bundles, self._relaxed)
        found += [amounts for family in whole for amounts in family.amounts]
        steps = np.array([asked.now, *found]) - asked.now
        self._groups, self._dearest = list[_Group](), asked.dearest
        for period in range(_ALL_DAY, len(self._day)):
            is_now = self._periods == period
            for is_traded in (False, True):
                places = np.flatnonzero(is_now & ~is_chosen & (self._is_traded == is_traded))
                own = _distinct(steps[:, places], moving=True)
                self._groups.append(_Group(period, places, own, [0] * len(own)))
            by_bundle: defaultdict[int, list[int]] = defaultdict(list)
            for place in np.flatnonzero(is_now & is_chosen).tolist() if whole else ():
                by_bundle[self._bundles.item(place)].append(place)
            for places, choices in choice_groups(whole, list(map(np.array, by_bundle.values()))):
                parts = [_distinct(np.array(own) - asked.now[places], False) for own in choices]
                numbers = [k for k, part in enumerate(parts, 1) for _ in part]
                self._groups.append(_Group(period, places, np.vstack(parts), numbers))
        self._orders: dict[int, list[int]] = {}

    def added_to(self, leeway: Leeway, t: int) -> Leeway:
        """Its children's plans go up among its own, with their effects on its port and rows."""
        child, moves = self._day[t], list[Move]()
        count, prices = child.own.now.size, child.own.costs + child.own.pulls
        for number, (group, steps) in enumerate(self._steps(t)):
            effects, costs = as_effects(child.effects[:, :count] @ steps.T), steps @ prices
            moves += [
                Move(own, cost=cost, group=number, spans_day=group.period < 0, choice=choice)
                for own, cost, choice in zip(effects, costs.tolist(), group.choices, strict=True)
            ]
        below = [(dso, move) for dso, sent in child.told.items() for move in sent.moves]
        numbers, first = dict[tuple[str, int], int](), moves[-1].group + 1 if moves else 0
        for (dso, move), own in zip(below, as_effects(child.effects[:, count:]), strict=True):
            group = numbers.setdefault((dso, move.group), first + len(numbers))
            moves.append(replace(move, effects=own, group=group))
        self._orders[t] = order = sorted(range(len(moves)), key=lambda i: not moves[i].spans_day)
        cost = prices @ child.own.now + sum(sent.cost for sent in child.told.values())
        dearest = 10.0 ** round(math.log10(self._dearest))
        return replace(
            leeway, moves=tuple(moves[i] for i in order), cost=float(cost), dearest=dearest
        )

    def amounts(self, steps: Sequence[Step]) -> list[Vector]:
        """Of each period's columns, from the shares that the parent has taken."""
        mixed = []
        for t, (child, step) in enumerate(zip(self._day, steps, strict=True)):
            shares = np.array(step.amounts)[np.argsort(self._orders[t])]
            plans = np.vstack([own for _, own in self._steps(t)])
            own = child.own.now + shares[: len(plans)] @ plans
            mixed.append(np.r_[child.own.netted(own), shares[len(plans) :]])
        return mixed

    def _steps(self, t: int) -> Iterator[tuple[_Group, Vector]]:
        """Of all that period's bids."""
        now = self._slices[t]
        for group in (own for own in self._groups if own.period in (_ALL_DAY, t)):
            steps = np.zeros((len(group.steps), now.stop - now.start))
            is_now = (now.start <= group.places) & (group.places < now.stop)
            steps[:, group.places[is_now] - now.start] = group.steps[:, is_now]
            yield group, steps


def _distinct(steps: Vector, moving: bool) -> Vector:
    """Each row once, and if `moving` only those that go somewhere."""
    size = abs(steps).max(initial=0.0) or 1.0
    rounded = enumerate((steps / size).round(7) + 0.0)
    return steps[list({row.tobytes(): i for i, row in rounded if row.any() or not moving}.values())]
