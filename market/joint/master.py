"""The TSO's part in the search for the joint optimum: one program for each step, with its own
grid, and with each DSO's response and moves."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import numpy as np
from msgspec.structs import replace

from ..arrays import Vector
from ..bids.clearing import Clearing
from ..bids.groups import is_dependent
from ..bids.links import linked_keys
from ..clearing.model import OperatorModel
from ..clearing.period import PeriodModel
from ..clearing.port_below import PortBelow
from ..errors import InfeasibleError
from ..formulations.joint_network import MISSED, JointNetwork
from ..formulations.network import Period
from ..grids.limits import Violation
from ..ports import Axes
from ..solvers.backends import Solution
from ..solvers.choices import Trials, has_few_taps, is_small, rule_out, stops_as_binaries
from ..solvers.strides import Progress
from ..solvers.successive import Pace
from .amounts import Amounts
from .moves import Attached, add_plans, attach, release
from .response import Leeway, Response, Stage, Step

# In MW, Mvar, per cent and hundredths of a radian: the two sides of a port agree within this.
AGREED = 1e-4
# Of its own grid, the TSO takes so many steps for each of the DSOs'.
_OWN_STEPS = {"search": 3, "finish": 6}
_FIRST_STEPS, _PATIENCE = 8, 16
# The last so many iterations finish, and before them some round, however far the search has come.
_FINISHING, _ROUNDING = 3, 3
# With no safe dispatch by then, it looks for one for so many more.
_GRACE = 10
# Of the cost: DSOs offer at least the choices that cost so much more than their best.
_REGRET = 0.02
# Times what is negligible: where a step is slow, only choices that lose so much are made again.
_DEAR = 15
# In periods. DSOs take long to find whole plans for more.
_SHORT_DAY = 8
Told = Sequence[Mapping[str, Leeway]]
"""By period, then by DSO."""
Ports = Sequence[Mapping[str, Attached]]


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
        self.converged, self._is_safe, self._missed = True, False, 0
        self.cost = self.mismatch = math.inf
        self.blamed, self.doubt = "", 0.0
        """The share of the cost that other whole choices might have saved."""
        self.broken: list[tuple[str, Violation]] = []
        self._stage: Stage = "search"
        self._trials: Trials | None = None
        self._is_settled, self._enough = False, -math.inf
        """With choices that cost no more, it tries no others."""
        self._tried: list[tuple[int, ...]] = []
        """Which of the bids that it sees were accepted in each trial."""
        self._best: list[tuple[Vector, Vector | None]] = []

    def end_within(self, steps: float) -> bool:
        """Say whether that is sooner than it would have."""
        if is_sooner := steps < self._left:
            self._left = int(steps)
        return is_sooner

    def answer(self, told: Told) -> list[dict[str, Step]]:
        """At the stage `keep`, power flows have confirmed the `clearings` of the step before."""
        progress, self._left = self._progress, self._left - 1
        every = [sent for own in told for sent in own.values()]
        is_whole = all(own.is_whole for own in (*every, *self._own))
        if ending := self._ending(told, is_whole):
            return [dict.fromkeys(own, Step(ending)) for own in told]

        is_finishing, rounds = progress.stage == "finish", self._stage == "choose"
        model, attached = self._model(told, rounds)
        base_cost, held = math.fsum(sent.cost for sent in every), self._held(model)
        solution = self._choose(model, held, base_cost, attached) if rounds else self._solve(model)
        if not solution:
            return [dict.fromkeys(own, Step(self._go_back())) for own in told]
        self.clearings = model.read([solution] * len(told))
        self.priced_as = self.priced_as if is_finishing else self.clearings
        self.cost = solution.objective + base_cost
        self._note_own(model, solution, rounds)
        self._note_misses(model, solution, attached)
        progress.note(self.cost, bool(self._missed), any(sent.grew for sent in every))
        common = self._next_step(solution, held, is_whole)
        self._stage = common.stage

        def step(axes: Axes, own: Attached) -> Step:
            amounts = tuple(solution.values[move] for move in own.moves)
            prices = tuple(solution.duals[row] + 0.0 for row in own.rows)
            return replace(common, axes=axes, amounts=amounts, prices=prices, scale=progress.scale)

        pairs = zip(self.clearings, attached, strict=True)
        return [{dso: step(at.ports[dso], own) for dso, own in each.items()} for at, each in pairs]

    def _ending(self, told: Told, is_whole: bool) -> Stage | None:
        progress, every = self._progress, [sent for own in told for sent in own.values()]
        pairs = zip(told, self.clearings, strict=False)
        gaps = (mismatch(own[dso].response, at.ports[dso]) for own, at in pairs for dso in own)
        self.mismatch = max(gaps, default=math.inf)
        is_safe = self._is_safe and all(sent.is_safe and sent.response.solved for sent in every)
        rests = progress.stage == "finish" or progress.is_within(1.0)
        is_last = self._stage != "return" and (self._is_settled or not self._trials)
        is_sound = is_safe and is_whole and self.mismatch <= AGREED
        if is_sound and is_last and (rests or self._left <= 0):
            self.converged &= rests
            return "keep"
        if progress.stage == "fail":
            self.blamed += ", under any whole choices that were tried" * bool(self._trials)
            return "stop" if self._trials and self._trials.has_safe else "fail"
        return "stop" if self._left <= -_GRACE else None

    def _next_step(self, solution: Solution, held: Sequence[int], is_whole: bool) -> Step:
        """What all DSOs are told alike."""
        progress, trials = self._progress, self._trials
        is_late = self._left <= _FINISHING + _ROUNDING
        if self._stage == "choose":
            progress.resume()
            self._missed = 0
            return Step("round")
        is_due = is_late or progress.stage == "finish" or progress.is_within(10.0, 2)
        is_due |= progress.is_within(1.0)
        if not trials and not is_whole and is_due and (is_late or not self._missed):
            self._trials = Trials(self.cost, progress.gap / 3)
            return self._choosing(False)
        rests = progress.is_within(1.0) or (is_late and not self._missed)
        if trials and not self._is_settled and (rests or self._missed >= 2):
            if is_best := trials.note(solution, self.cost, not self._missed, held):
                states = (own.state and own.state.at for own in self._periods)
                self._best = [(own.now, at) for own, at in zip(self._own, states, strict=True)]
            if self._goes_on() or not is_best:
                return self._choosing(is_best)
            self._settle()
        if self._left <= _FINISHING and progress.stage == "search" and not self._missed:
            progress.finish()
            self.converged = False
        return Step("search" if progress.stage == "fail" else progress.stage)

    def _goes_on(self) -> bool:
        assert self._trials
        has_time = self._left > 2 * _FINISHING + _ROUNDING and self._trials.best > self._enough
        return self._trials.go_on and (has_time or not self._trials.has_safe)

    def _choosing(self, is_best: bool) -> Step:
        assert self._trials
        self._progress.resume()
        # Until some choice is safe, any other may be worth its cost.
        lost = (self._trials.kept if self._best else self.cost) - self._trials.relaxed
        least = _REGRET * abs(self._trials.relaxed) + self._trials.slack
        return Step("choose", is_best=is_best, regret=float(f"{max(lost, least):.0e}"))

    def _settle(self, is_proven: bool = False) -> None:
        """On the best choices so far. They are proven if a MILP over all bids finds no better."""
        assert self._trials
        self._is_settled, lost = True, self._trials.kept - self._trials.relaxed
        self.doubt = 0.0 if is_proven else lost / max(abs(self._trials.kept), 1.0)

    def _go_back(self) -> Stage:
        assert self._trials
        for own, period, (now, at) in zip(self._own, self._periods, self._best, strict=True):
            own.now = now
            own.hold()
            if period.state and at is not None:
                period.state.toward(at)
        self._stage, self._missed, self.cost = "return", 0, self._trials.kept
        self._progress.note(self.cost, False, False)
        self._progress.resume()
        return "return"

    def _note_misses(self, model: OperatorModel, solution: Solution, attached: Ports) -> None:
        misses = _misses(model, solution, attached)
        self._is_safe, self._missed = self._is_safe and not misses, (self._missed + 1) * misses
        self.blamed = self._blame(model, solution, _worst(solution, attached)) if misses else ""
        self.broken = [
            (own.period.when, found)
            for own in (model.periods if misses else ())
            for found in own.network.broken_limits(solution.values)
        ]

    def _model(self, told: Told, rounds: bool) -> tuple[OperatorModel, list[dict[str, Attached]]]:
        model, attached = self._build(self._periods), [dict[str, Attached]() for _ in told]
        program = model.program
        program.expect_stalls()
        program.prices += (sent.dearest for own in told for sent in own.values())
        price = self._progress.miss_price * max(program.prices)
        for dso in sorted(told[0]):
            day = [own[dso] for own in told]
            has_offers = model.periods[0].below[dso].offers
            plans, present = ([], []) if has_offers else add_plans(program, day)
            for t, (period, sent) in enumerate(zip(model.periods, day, strict=True)):
                port = release(period, dso, sent.response)
                moves = plans[t] if plans else self._offers(period, port, sent)
                attached[t][dso] = attach(program, port, sent, moves, price)._replace(
                    present=present
                )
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
    def _offers(period: PeriodModel, port: PortBelow, sent: Leeway) -> list[int]:
        assert port.offers
        variables = [port.offers.variables[move.offer or 0] for move in sent.moves]
        for variable, move in zip(variables, sent.moves, strict=True):
            period.program.set_bounds(variable, move.low, move.high)
        return variables

    @staticmethod
    def _held(model: OperatorModel) -> list[int]:
        """The variables that choices may bound, if it has every bid's."""
        if not all(port.offers for port in model.periods[0].below.values()):
            return []
        return [
            bids.variables[key]
            for period in model.periods
            for bids in period.every_bid()
            for linked in [linked_keys(bids.links)]
            for key, bid in bids.bids.items()
            if bid.stops or bid.min_mw or bid.one_way or is_dependent(bid) or key in linked
        ]

    def _solve(self, model: OperatorModel) -> Solution:
        program, progress = model.program, self._progress
        steps = _OWN_STEPS[progress.stage] if self.clearings else _FIRST_STEPS
        found = program.solve(Pace(enough=steps, is_lenient=True, progress=progress), relaxed=True)
        self._is_safe = not program.stuck
        return found or self._fail(model)

    def _choose(
        self, model: OperatorModel, held: Sequence[int], base_cost: float, attached: Ports
    ) -> Solution | None:
        """None if no other choices than the best so far are worth a trial."""
        program, trials = model.program, self._trials
        assert trials
        if self._best and not self._goes_on():
            return self._settle()
        pace = Pace(enough=0, is_lenient=True, progress=self._progress)
        for own in program.joint:
            own.begin(1.0)
        near = program.solve(pace, relaxed=True) if has_few_taps(program) else None
        with stops_as_binaries(program, near), trials.choosing(program, held):
            found, sees_all = program.solve(pace), bool(held) and not program.stepped
            if found and self._best and not trials.has_safe and _misses(model, found, attached):
                # From an unsafe point, the tangents may make every safe choice look worse.
                self._rule_out_tried(model, attached)
                found = program.solve(pace)
        if (program.stepped and not near) or (not held and len(model.periods) > _SHORT_DAY):
            self._enough = trials.relaxed + _DEAR * trials.slack
        elif not is_small(program):
            self._enough = trials.relaxed + self._progress.gap * abs(trials.relaxed)
        if self._best and not (found and trials.promises(found.objective + base_cost)):
            return self._settle(is_proven=sees_all)
        found, self._is_safe = found or self._fail(model), False
        for own in program.joint:
            own.follow(found, False)
        self._tried.append(tuple(round(found.values[binary]) for binary in _accepted(model)))
        return found

    def _rule_out_tried(self, model: OperatorModel, attached: Ports) -> None:
        """Of the choices behind plans, it knows only the present ones."""
        present = {(v, 1) for each in attached for own in each.values() for v in own.present}
        for choice in self._tried[-1:] if present else self._tried:
            rule_out(model.program, [*zip(_accepted(model), choice, strict=True), *sorted(present)])

    @staticmethod
    def _fail(model: OperatorModel) -> NoReturn:
        model.periods[0].fail() if len(model.periods) == 1 else model.solve()
        raise InfeasibleError(model.periods[0].suspects().failure)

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


def _accepted(model: OperatorModel) -> list[int]:
    every = (bids for period in model.periods for bids in period.every_bid())
    return [binary for bids in every for binary in bids.accepted.values()]


def _worst(solution: Solution, attached: Ports) -> tuple[float, str, int]:
    """The greatest miss of a DSO's row, with that DSO and the period's place."""
    return max(
        (max(solution.values[miss] for miss in own.misses), dso, t)
        for t, each in enumerate(attached)
        for dso, own in each.items()
    )


def _misses(model: OperatorModel, solution: Solution, attached: Ports) -> bool:
    is_own = any(own.misses(solution.values) for own in model.program.joint)
    return is_own or _worst(solution, attached)[0] > MISSED
