"""The TSO's part in the search for the joint optimum: one program for each step, with its own
grid, and with each DSO's response and moves."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..bids.clearing import Clearing
from ..bids.links import linked_keys
from ..clearing.model import OperatorModel
from ..clearing.period import PeriodModel
from ..clearing.port_below import PortBelow
from ..errors import InfeasibleError
from ..formulations.joint_network import BALANCE_WEIGHT, MISSED, JointNetwork
from ..formulations.network import Period
from ..solvers.backends import Solution
from ..solvers.program import Program
from ..solvers.squares import add_square
from ..solvers.strides import Progress, Stage
from ..solvers.successive import Pace
from .amounts import ROUNDING_STRIDE, Amounts, rounding_box
from .moves import add_miss, add_plans, add_row
from .response import Leeway, Response, Step

# In MW, Mvar, per cent and hundredths of a radian: the two sides of a port agree within this.
AGREED = 1e-4
_NEGLIGIBLE = 1e-7
# Of its own grid, the TSO takes so many steps for each of the DSOs'.
_OWN_STEPS = {"search": 3, "round": 3, "finish": 6}
_FIRST_STEPS, _PATIENCE = 8, 16
# The last so many iterations finish, and before them some round, however far the search has come.
_FINISHING, _ROUNDING = 3, 2
# With no safe dispatch by then, it looks for one for so many more.
_GRACE, _MOST_ROUNDINGS = 10, 4
Told = Sequence[Mapping[str, Leeway]]
"""By period, then by DSO."""


class Attached(NamedTuple):
    """A DSO's variables and rows in a program."""

    moves: Sequence[int]
    rows: list[int]
    misses: list[int]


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
    factors[abs(factors) < _NEGLIGIBLE] = 0.0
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


def mismatch(response: Response, axes: Sequence[float]) -> float:
    return max(response.mismatch, *(abs(a - b) for a, b in zip(response.at, axes, strict=True)))


class Master:
    """For the periods that clear as one. Costs are per hour, summed over them."""

    def __init__(
        self,
        periods: Sequence[Period],
        build: Callable[[Sequence[Period]], OperatorModel],
        gap: float,
        most: int,
    ) -> None:
        """What `build` makes has any offers. It seeks a lower cost in `most` steps."""
        self._periods, self._build, self._left = list(periods), build, most
        self._own, self._progress = list(map(Amounts, periods)), Progress(gap, _PATIENCE)
        self.clearings: list[Clearing] = []
        self.priced_as: list[Clearing] = []
        self.converged, self._is_safe, self._roundings, self._missed = True, False, 0, 0
        self.cost = self.mismatch = self._unrounded = math.inf
        self.blamed = ""

    def answer(self, told: Told) -> list[dict[str, Step]]:
        """At the stage `keep`, power flows have confirmed the `clearings` of the step before."""
        progress, every = self._progress, [sent for own in told for sent in own.values()]
        pairs = zip(told, self.clearings, strict=False)
        gaps = [
            mismatch(sent.response, at.ports[d]) for own, at in pairs for d, sent in own.items()
        ]
        self.mismatch, self._left = (
            max(gaps, default=0.0 if self.clearings else math.inf),
            self._left - 1,
        )
        is_whole = all(own.is_whole for own in (*every, *self._own))
        is_safe = self._is_safe and all(sent.is_safe and sent.response.solved for sent in every)
        has_ended = progress.stage == "finish" or progress.is_within(1.0) or self._left <= 0
        if is_safe and is_whole and has_ended and self.mismatch <= AGREED:
            self.converged &= progress.stage == "finish" or progress.is_within(1.0)
            return [dict.fromkeys(own, Step("keep")) for own in told]
        if progress.stage == "fail" or self._left <= -_GRACE:
            return [
                dict.fromkeys(own, Step("fail" if progress.stage == "fail" else "stop"))
                for own in told
            ]

        is_due = (
            progress.stage == "finish"
            or progress.is_within(10.0)
            or self._left <= _FINISHING + _ROUNDING
        )
        rounds = self._rounds_again() if self._roundings else is_due and not is_whole
        was_finishing = progress.stage == "finish"
        model, attached = self._model(told, rounds)
        solution = self._solve(model, rounds)
        self.clearings = model.read([solution] * len(told))
        self.priced_as = self.priced_as if was_finishing else self.clearings
        values, missing = (
            solution.values,
            [p.network for p in model.periods if isinstance(p.network, JointNetwork)],
        )
        missed = [
            (max(values[v] for v in a.misses), d, t)
            for t, own in enumerate(attached)
            for d, a in own.items()
        ]
        misses = max(missed, default=(0.0,))[0] > MISSED or any(
            own.misses(values) for own in missing
        )
        self._is_safe, self._missed = self._is_safe and not misses, (self._missed + 1) * misses
        self._unrounded = (
            self._unrounded
            if self._roundings or rounds
            else solution.objective + math.fsum(sent.cost for sent in every)
        )
        self.cost = solution.objective + math.fsum(sent.cost for sent in every)
        self._note_own(model, solution, rounds)

        progress.note(self.cost, misses, any(sent.grew for sent in every))
        if progress.stage == "fail":
            self.blamed = self._blame(model, solution, max(missed, default=(0.0, "", 0)))
        stage: Stage = "search" if progress.stage == "fail" else progress.stage
        if rounds:
            progress.resume()
            stage, self._roundings, self._missed = "round", self._roundings + 1, 0
        elif self._left <= _FINISHING and progress.stage == "search" and not misses:
            progress.finish()
            stage, self.converged = "finish", False
        return [
            {
                dso: Step(
                    stage,
                    at.ports[dso],
                    tuple(values[move] for move in own.moves),
                    tuple(solution.duals[row] + 0.0 for row in own.rows),
                    progress.scale,
                )
                for dso, own in each.items()
            }
            for at, each in zip(self.clearings, attached, strict=True)
        ]

    def _rounds_again(self) -> bool:
        """If the choices, which were made with fewer limits in sight, are unsafe or dear."""
        if self._missed >= 2:
            return self._roundings < _MOST_ROUNDINGS
        is_dear = self.cost - self._unrounded > 5 * self._progress.gap * abs(self.cost)
        is_due = self._progress.is_within(10.0) and self._left > _FINISHING + _ROUNDING
        return self._roundings == 1 and is_dear and is_due

    def _model(self, told: Told, rounds: bool) -> tuple[OperatorModel, list[dict[str, Attached]]]:
        model, attached = self._build(self._periods), [dict[str, Attached]() for _ in told]
        program = model.program
        program.expect_stalls()
        program.prices += (sent.dearest for own in told for sent in own.values())
        price = self._progress.miss_price * max(program.prices)
        for dso in sorted(told[0]):
            day = [own[dso] for own in told]
            plans = None if model.periods[0].below[dso].offers else add_plans(program, day)
            for t, (period, sent) in enumerate(zip(model.periods, day, strict=True)):
                port = release(period, dso, sent.response)
                moves = plans[t] if plans else self._offers(period, port, sent, rounds)
                attached[t][dso] = attach(program, port, sent, moves, price)
        for period, own in zip(model.periods, self._own, strict=True):
            each = zip(
                period.network.bids.variables.values(),
                own.low.tolist(),
                own.high.tolist(),
                strict=True,
            )
            for variable, low, high in each if own.is_held and not rounds else ():
                program.set_bounds(variable, low, high)
        return model, attached

    @staticmethod
    def _offers(period: PeriodModel, port: PortBelow, sent: Leeway, rounds: bool) -> list[int]:
        offers, variables = port.offers, []
        assert offers
        for move in sent.moves:
            key, box = move.offer or 0, (move.low, move.high)
            if rounds:
                box = rounding_box(offers.bids[key], key in linked_keys(offers.links), *box)
            variables.append(offers.variables[key])
            period.program.set_bounds(variables[-1], *box)
        return variables

    def _solve(self, model: OperatorModel, rounds: bool) -> Solution:
        program, progress = model.program, self._progress
        steps = _OWN_STEPS[progress.stage] if self.clearings else _FIRST_STEPS
        pace = Pace(enough=steps, is_lenient=True, progress=progress)
        if rounds:
            progress.resume()
            for own in program.joint:
                own.begin(ROUNDING_STRIDE)
            found = program.solve(pace._replace(enough=0)) and program.solve_as_aimed(
                pace._replace(enough=1)
            )
        else:
            found = program.solve(pace, relaxed=True)
        if not found:
            model.periods[0].fail() if len(model.periods) == 1 else model.solve()
            raise InfeasibleError(model.periods[0].suspects().failure)
        self._is_safe = not program.stuck
        return found

    def _note_own(self, model: OperatorModel, solution: Solution, rounds: bool) -> None:
        for t, (period, own) in enumerate(zip(model.periods, self._own, strict=True)):
            network = period.network
            own.now = np.array([solution.values[v] for v in network.bids.variables.values()])
            if rounds or (self._progress.stage == "finish" and own.is_whole and not own.is_held):
                own.hold()
            if isinstance(network, JointNetwork):
                self._periods[t] = dataclasses.replace(self._periods[t], state=network.state)

    @staticmethod
    def _blame(model: OperatorModel, solution: Solution, worst: tuple[float, str, int]) -> str:
        for period in model.periods:
            if broken := period.network.broken_limits(solution.values):
                cause = max(broken, key=lambda own: own.excess).describe("stays")
                return f"{period.suspects().failure}: {cause} with every useful bid active"
        failure = model.periods[worst[2]].suspects().failure
        return f"{failure}: the limits in or below {worst[1]} allow no flow that it can balance"
