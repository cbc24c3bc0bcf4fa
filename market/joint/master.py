"""The TSO's part in the search for the joint optimum: one program for each step, with its own
grid, and with each DSO's response and moves."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..bids.clearing import Clearing
from ..bids.links import linked_keys
from ..clearing.model import OperatorModel
from ..clearing.period import PeriodModel
from ..clearing.port_below import PortBelow
from ..errors import InfeasibleError
from ..formulations.joint_network import MISSED, JointNetwork
from ..formulations.network import Period
from ..ports import Axes
from ..solvers.backends import Solution
from ..solvers.strides import Progress, Stage
from ..solvers.successive import Pace
from .amounts import ROUNDING_STRIDE, Amounts, rounding_box
from .moves import Attached, add_plans, attach, release
from .response import Leeway, Response, Step

# In MW, Mvar, per cent and hundredths of a radian: the two sides of a port agree within this.
AGREED = 1e-4
# Of its own grid, the TSO takes so many steps for each of the DSOs'.
_OWN_STEPS = {"search": 3, "round": 3, "finish": 6}
_FIRST_STEPS, _PATIENCE = 8, 16
# The last so many iterations finish, and before them some round, however far the search has come.
_FINISHING, _ROUNDING = 3, 2
# With no safe dispatch by then, it looks for one for so many more.
_GRACE, _MOST_ROUNDINGS = 10, 4
Told = Sequence[Mapping[str, Leeway]]
"""By period, then by DSO."""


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
        progress, self._left = self._progress, self._left - 1
        every = [sent for own in told for sent in own.values()]
        is_whole = all(own.is_whole for own in (*every, *self._own))
        if ending := self._ending(told, is_whole):
            return [dict.fromkeys(own, Step(ending)) for own in told]

        is_finishing = progress.stage == "finish"
        is_due = is_finishing or progress.is_within(10.0) or self._left <= _FINISHING + _ROUNDING
        rounds = self._rounds_again() if self._roundings else is_due and not is_whole
        model, attached = self._model(told, rounds)
        solution = self._solve(model, rounds)
        self.clearings = model.read([solution] * len(told))
        self.priced_as = self.priced_as if is_finishing else self.clearings
        self.cost = solution.objective + math.fsum(sent.cost for sent in every)
        self._note_own(model, solution, rounds)
        self._note_misses(model, solution, attached)
        stage = self._next_stage(rounds, any(sent.grew for sent in every))

        def step(axes: Axes, own: Attached) -> Step:
            amounts = tuple(solution.values[move] for move in own.moves)
            prices = tuple(solution.duals[row] + 0.0 for row in own.rows)
            return Step(stage, axes, amounts, prices, progress.scale)

        pairs = zip(self.clearings, attached, strict=True)
        return [{dso: step(at.ports[dso], own) for dso, own in each.items()} for at, each in pairs]

    @property
    def rounding_share(self) -> float:
        """Of the cost: what the whole choices have added to that of a mix."""
        return (self.cost - self._unrounded) / max(abs(self.cost), 1.0) if self._roundings else 0.0

    def _ending(self, told: Told, is_whole: bool) -> Stage | None:
        progress, every = self._progress, [sent for own in told for sent in own.values()]
        pairs = zip(told, self.clearings, strict=False)
        gaps = (mismatch(own[dso].response, at.ports[dso]) for own, at in pairs for dso in own)
        self.mismatch = max(gaps, default=math.inf)
        is_safe = self._is_safe and all(sent.is_safe and sent.response.solved for sent in every)
        rests = progress.stage == "finish" or progress.is_within(1.0)
        if is_safe and is_whole and self.mismatch <= AGREED and (rests or self._left <= 0):
            self.converged &= rests
            return "keep"
        if progress.stage == "fail":
            # Other choices than those that were tried might keep the limits.
            return "stop" if self._roundings else "fail"
        return "stop" if self._left <= -_GRACE else None

    def _note_misses(
        self, model: OperatorModel, solution: Solution, attached: Sequence[Mapping[str, Attached]]
    ) -> None:
        values, networks = solution.values, (period.network for period in model.periods)
        worst = max(
            (max(values[miss] for miss in own.misses), dso, t)
            for t, each in enumerate(attached)
            for dso, own in each.items()
        )
        misses = worst[0] > MISSED
        misses |= any(own.misses(values) for own in networks if isinstance(own, JointNetwork))
        self._is_safe, self._missed = self._is_safe and not misses, (self._missed + 1) * misses
        self.blamed = self._blame(model, solution, worst) if misses else ""

    def _next_stage(self, rounds: bool, grew: bool) -> Stage:
        progress = self._progress
        progress.note(self.cost, bool(self._missed), grew)
        if rounds:
            progress.resume()
            self._roundings, self._missed = self._roundings + 1, 0
            return "round"
        self._unrounded = self._unrounded if self._roundings else self.cost
        if self._left <= _FINISHING and progress.stage == "search" and not self._missed:
            progress.finish()
            self.converged = False
        return "search" if progress.stage == "fail" else progress.stage

    def _rounds_again(self) -> bool:
        """If the choices, which were made with fewer limits in sight, are unsafe or dear."""
        if self._missed >= 2:
            return self._roundings < _MOST_ROUNDINGS
        is_dear = self.rounding_share > 5 * self._progress.gap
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
