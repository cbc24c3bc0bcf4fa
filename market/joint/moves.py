"""A child's response and moves as rows and variables of a program."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..clearing.period import PeriodModel
from ..clearing.port_below import PortBelow
from ..formulations.joint_network import BALANCE_WEIGHT
from ..solvers.program import Program
from ..solvers.squares import add_square
from .response import Leeway, Move, Response

_NEGLIGIBLE, _NEGLIGIBLE_EFFECT = 1e-9, 1e-7


def add_plans(
    program: Program, day: Sequence[Leeway], whole: bool = True
) -> tuple[list[list[int]], list[int]]:
    """By period, a variable for the share of each, and the binary of each group's first choice.
    Unless `whole`, choices may be mixed, and have none."""
    firsts: list[int] = []

    def shares(plans: Sequence[Move], costs: Sequence[float]) -> list[int]:
        variables = [program.variable(0.0, 1.0, cost) for cost in costs]
        groups: defaultdict[int, dict[int, list[tuple[int, float]]]] = defaultdict(dict)
        for plan, share in zip(plans, variables, strict=True):
            groups[plan.group].setdefault(plan.choice, []).append((share, 1.0))
        for choices in groups.values():
            program.row(chain(*choices.values()), 1.0 if any(choices) else -math.inf, 1.0)
            for choice, terms in choices.items() if whole and len(choices) > 1 else ():
                program.equation([*terms, (binary := program.binary(), -1.0)], 0.0)
                firsts.extend([binary] * (choice == 1))
        return variables

    spanning = [[move for move in own.moves if move.spans_day] for own in day]
    costs = np.sum([[move.cost for move in own] for own in spanning], axis=0)
    linked = shares(spanning[0], costs.tolist())
    rests = (own.moves[len(linked) :] for own in day)
    return [linked + shares(own, [move.cost for move in own]) for own in rests], firsts


def add_row(
    program: Program, variables: Sequence[int], factors: Vector, low: float, high: float
) -> int:
    used = np.flatnonzero(abs(factors) > _NEGLIGIBLE)
    terms = zip([variables[i] for i in used.tolist()], factors[used].tolist(), strict=True)
    return program.row(terms, float(low), float(high))


def add_miss(program: Program, row: int, way: float, price: float) -> int:
    program.set_term(row, miss := program.variable(0.0, math.inf, price), way)
    return miss


class Attached(NamedTuple):
    """A DSO's variables and rows in a program."""

    moves: Sequence[int]
    rows: list[int]
    misses: list[int]
    present: Sequence[int] = ()
    """Binaries that are all 1 if its plans keep their present choices."""


def release(period: PeriodModel, dso: str, response: Response, decides: bool = True) -> PortBelow:
    (port := period.below[dso]).release(lambda: response.at, decides)
    period.rules.loads_mw.append(lambda: math.fsum(response.at[: len(port.flows)]))
    return port


def attach(
    program: Program, port: PortBelow, sent: Leeway, moves: Sequence[int], price: float
) -> Attached:
    """Each of its rows may be missed at a price."""
    response, drawn = sent.response, sent.response.drawn
    rest, given = response.rest, list(response.given)
    effects = [*response.slopes, *(move.effects for move in sent.moves)]
    factors = np.array(effects).reshape(-1, len(rest)).T
    factors[abs(factors) < _NEGLIGIBLE_EFFECT] = 0.0
    now = np.r_[np.array(response.at)[given], [move.now for move in sent.moves]]
    variables, rows, misses = [*(port.joint[i] for i in given), *moves], [], []
    for i, (own, right) in enumerate(zip(factors, rest - factors @ now, strict=True)):
        is_limit = 0 <= i - len(drawn) < len(response.rooms)
        rows.append(
            row := add_row(program, variables, -own, right, math.inf if is_limit else right)
        )
        if is_limit:
            misses.append(add_miss(program, row, 1.0, price))
        elif i < len(drawn):
            program.set_term(row, port.joint[drawn[i]], 1.0)
            misses += [add_miss(program, row, way, BALANCE_WEIGHT * price) for way in (1.0, -1.0)]
        else:
            add_square(program, row)
    return Attached(moves, rows, misses)
