"""A solver that gives up is tried again in other ways."""

import math
from dataclasses import replace

import pytest
from harness import play

from flexrelay.market.errors import RunError
from flexrelay.market.solvers import backends
from flexrelay.market.solvers.program import Program
from flexrelay.market.solvers.successive import Fit


def giving_up(monkeypatch, count):
    """Every warm solve fails, and so do the first `count` kinds of cold one."""
    ask = backends._ask

    def failing(model, solver, parameters, *rest):
        attempt = solver, parameters.rpartition(" max_number_of_iterations")[0]
        if attempt in backends._ATTEMPTS[:count]:
            return backends.pb.MPSolutionResponse(status=backends.pb.MPSOLVER_ABNORMAL)
        return ask(model, solver, parameters, *rest)

    monkeypatch.setattr(backends, "_ask", failing)
    monkeypatch.setattr(
        backends.pywraplp.Solver, "Solve", lambda _: backends.pywraplp.Solver.ABNORMAL
    )


@pytest.mark.parametrize("count", range(len(backends._ATTEMPTS)))
def test_each_retry_gives_the_published_cost_and_price(count, monkeypatch):
    giving_up(monkeypatch, count)
    for scheme in ("common", "exact"):
        played = play("pjm5", scheme)
        assert (played.cost, played.summary.interfaces[0].price) == pytest.approx(
            (15108.45, -18.54), abs=0.005
        )


def test_the_last_retry_tells_an_infeasible_program_from_a_failure(monkeypatch):
    program = Program()
    program.equation([(program.variable(0, 1), 1.0)], 2)
    giving_up(monkeypatch, len(backends._ATTEMPTS) - 1)
    assert program.solve() is None
    giving_up(monkeypatch, len(backends._ATTEMPTS))
    with pytest.raises(RunError, match="MPSOLVER_ABNORMAL, also on retries"):
        program.solve()


def test_a_row_with_no_bound_keeps_its_number():
    program = Program()
    variable = program.variable(0.0, 9.0, 1.0)
    free, least = (program.row([(variable, 1.0)], low, math.inf) for low in (-math.inf, 2.0))
    assert program.solve().duals == [0.0, 1.0]
    program.set_row_bounds(free, 3.0, math.inf)
    solution = program.solve()
    assert (solution.objective, solution.duals[free], solution.duals[least]) == (3.0, 1.0, 0.0)


def test_the_side_opposite_a_committed_one_is_shut_and_needs_no_binary():
    program = Program()
    up, down = program.variable(0.5, 1, -1), program.variable(0, 1, -5)
    program.either({up: 1}, {down: 1})
    program.switches.shut_opposites({up})
    with program.switches.banning([1]):
        pass
    assert (program.solve().values, program.integers) == ([1, 0], {})


class Bent:
    """The limit `x² - x + gap <= 0` as a tangent, which no x keeps if the gap is above 1/4."""

    def __init__(self, program, gap):
        self.program, self.gap, self.at, self.steps = program, gap, 3.0, 0
        self.x, self.slack = program.variable(-1, 3, 1), program.variable(0, 0)
        self.row = program.row([(self.slack, -1)], -math.inf, 0)
        program.linearisations.append(self)

    def begin(self):
        self.program.set_term(self.row, self.x, 2 * self.at - 1)
        self.program.set_row_bounds(self.row, -math.inf, self.at**2 - self.gap)

    def confine(self, radius):
        self.program.set_bounds(self.x, max(self.at - radius, -1), min(self.at + radius, 3))

    def follow(self, values, restoring):
        step, self.at, self.steps = abs(values[self.x] - self.at), values[self.x], self.steps + 1
        self.begin()
        return Fit(step < 1e-5, step < 1e-3, step, False, errors={self.row: step**2})

    def slacks(self):
        return {self.slack: 1.0}


def test_a_violation_far_beyond_the_tangents_errors_ends_the_search_at_once():
    bent = Bent(program := Program(), gap=100)
    assert (program.solve(), bent.steps) == (None, 2)


def test_a_violation_that_the_tangents_may_explain_does_not():
    """Under the limit `x² >= 4`, the first tangents find no x up to 3."""

    class Hollow(Bent):
        def begin(self):
            self.program.set_term(self.row, self.x, -2 * self.at)
            self.program.set_row_bounds(self.row, -math.inf, -4 - self.at**2)

        def follow(self, values, restoring):
            fit = super().follow(values, restoring)
            return replace(fit, errors={self.row: -fit.errors[self.row]})

    hollow = Hollow(program := Program(), gap=0)
    hollow.at = 0.1
    assert program.solve().values[hollow.x] == pytest.approx(2, abs=1e-4)
