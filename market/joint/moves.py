"""A child's moves as variables of a program."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..arrays import Vector
from ..solvers.program import Program
from .response import Leeway, Move

_NEGLIGIBLE = 1e-9


def add_plans(program: Program, day: Sequence[Leeway]) -> list[list[int]]:
    """By period, a variable for the share of each."""
    spanning = [[move for move in own.moves if move.spans_day] for own in day]
    costs = np.sum([[move.cost for move in own] for own in spanning], axis=0)
    linked = _shares(program, spanning[0], costs.tolist())
    rests = (own.moves[len(linked) :] for own in day)
    return [linked + _shares(program, own, [move.cost for move in own]) for own in rests]


def _shares(program: Program, plans: Sequence[Move], costs: Sequence[float]) -> list[int]:
    shares, groups = [program.variable(0.0, 1.0, cost) for cost in costs], defaultdict(list)
    for plan, share in zip(plans, shares, strict=True):
        groups[plan.group].append((share, 1.0))
    for terms in groups.values():
        program.row(terms, -math.inf, 1.0)
    return shares


def add_row(
    program: Program, variables: Sequence[int], factors: Vector, low: float, high: float
) -> int:
    used = np.flatnonzero(abs(factors) > _NEGLIGIBLE)
    terms = zip([variables[i] for i in used.tolist()], factors[used].tolist(), strict=True)
    return program.row(terms, float(low), float(high))


def add_miss(program: Program, row: int, way: float, price: float) -> int:
    program.set_term(row, miss := program.variable(0.0, math.inf, price), way)
    return miss
