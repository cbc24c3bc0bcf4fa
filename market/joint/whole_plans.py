"""A DSO's whole plans for a step that chooses: its best ones, and others that cost little more.

Each bundle of bids that has several choices among them becomes a group of plans, so that the parent
can combine one bundle's choice with another's, and with any mix of the divisible bids' plans.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Indices, Vector
from ..solvers.backends import Solution
from ..solvers.choices import has_few_taps, roughly, rule_out, stops_as_binaries
from .child import Child
from .questions import Questions
from .response import Step

_MOST_FAMILIES, _FEW_FAMILIES = 6, 2
# The noise, whether the rows are kept, and the given axes' freedom, as for any question.
_WITHIN = ((0.1, True, 0.3), (1.0, False, 0.3), (2.0, True, 0.3))
# Of its volume: a bid with no minimum counts as chosen from here on.
_SOME = 0.01
_MOST_GROUPS = 10


class Family(NamedTuple):
    """Whole dispatches with the same choices, so that any mix of them is whole."""

    low: Vector
    high: Vector
    amounts: list[Vector]


def families(
    day: Sequence[Child], asked: Questions, bundles: Indices, relaxed: list[Step]
) -> list[Family]:
    """The first is that of the present dispatch, if it is whole.

    At the `relaxed` optimum's prices, no choice of a better dispatch loses more than the regret.
    """
    program, regret = asked.program, day[0].step.regret
    ends = np.cumsum([child.own.now.size for child in day])[:-1]

    def family(amounts: Vector, draw: int) -> Family:
        boxes = [c.own.choice_of(x) for c, x in zip(day, np.split(amounts, ends), strict=True)]
        low, high = np.hstack(boxes)
        asked.confine(np.maximum(low, asked.low), np.minimum(high, asked.high))
        within = _WITHIN if asked.is_small else _WITHIN[:1]
        more = (
            asked.answer(asked.question(100 + draw, way * noise, holds, free))
            for noise, holds, free in within
            for way in (1, -1)
        )
        found = Family(low, high, [amounts, *(own for own in more if own is not None)])
        asked.confine(asked.low, asked.high)
        return found

    found = [family(asked.now, 0)] if all(child.own.is_whole for child in day) else []
    # For a large grid or day, the parent asks again if the first choice turns out dear.
    most = _MOST_FAMILIES if asked.is_small else _FEW_FAMILIES if found else 1
    switches = _switches(day, asked)
    plain = asked.question(0, 0.0, True, 0.0)
    with stops_as_binaries(
        program, asked.solve(plain, relaxed=True) if has_few_taps(program) else None
    ) as taps:
        bundle_of = dict(zip(asked.columns, bundles.tolist(), strict=True))
        by_bundle: defaultdict[int, list[int]] = defaultdict(list)
        for variable, binaries in (switches | taps).items():
            by_bundle[bundle_of[variable]] += binaries
        rewards = [(own, program.variable(0.0, 1.0, -regret)) for own in by_bundle.values()]
        for draw in range(1, 1 + most):
            noise = 0.03 * (draw // 2) * (-1) ** draw
            with roughly(regret / 20):
                question = asked.question(draw // 2, noise, True, 0.15, relaxed * (draw > 1))
                solution = asked.solve(question, relaxed=False)
            if not solution:
                break
            found.append(new := family(asked.amounts_in(solution), draw))
            if draw > 2 and any(np.array_equal(own[:2], new[:2]) for own in found[:-1]):
                break
            for binaries, novelty in rewards:
                _reward_others(asked, binaries, novelty, solution)
    return found


def _switches(day: Sequence[Child], asked: Questions) -> dict[int, list[int]]:
    """By a bid's variable, a binary that says whether it clears."""
    program, found = asked.program, {}
    for child, own in zip(day, asked.bids, strict=True):
        keys = list(own.bids)
        for key in (keys[i] for i in child.own.switched):
            bid, amount = own.bids[key], own.variables[key]
            is_on = own.accepted[key] if key in own.accepted else program.binary()
            program.row([(amount, 1.0), (is_on, -bid.volume_mw)], -math.inf, 0.0)
            if not (bid.min_mw or bid.mark):
                program.row([(amount, 1.0), (is_on, -_SOME * bid.volume_mw)], 0.0, math.inf)
            found[amount] = [is_on]
    return found


def _reward_others(asked: Questions, binaries: Sequence[int], novelty: int, seen: Solution) -> None:
    choice = [(binary, round(seen.values[binary])) for binary in binaries]
    rule_out(asked.program, [*choice, (novelty, 1)])


def choice_groups(
    found: Sequence[Family], places: Sequence[Indices]
) -> Iterator[tuple[Indices, list[list[Vector]]]]:
    """For the bundles with these places: each group's places, and its amounts by choice."""

    def by_choice(own: Indices) -> list[list[Vector]]:
        choices: defaultdict[bytes, list[Vector]] = defaultdict(list)
        for low, high, amounts in found:
            choices[low[own].tobytes() + high[own].tobytes()] += (x[own] for x in amounts)
        return list(choices.values())

    counts = [len(by_choice(own)) for own in places]
    settled = [own for own, count in zip(places, counts, strict=True) if count == 1]
    unsettled = [own for own, count in zip(places, counts, strict=True) if count > 1]
    for some in filter(None, [settled, *(unsettled[k::_MOST_GROUPS] for k in range(_MOST_GROUPS))]):
        yield (own := np.concatenate(some)), by_choice(own)
