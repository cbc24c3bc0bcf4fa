"""A solver that gives up is tried again in other ways."""

import pytest
from harness import play

from flexrelay.market import solvers
from flexrelay.market.errors import RunError
from flexrelay.market.program import Program


def giving_up(monkeypatch, count):
    """Every warm solve fails, and so do the first `count` kinds of cold one."""
    ask = solvers._ask

    def failing(model, *attempt):
        if attempt in solvers._ATTEMPTS[:count]:
            return solvers.pb.MPSolutionResponse(status=solvers.pb.MPSOLVER_ABNORMAL)
        return ask(model, *attempt)

    monkeypatch.setattr(solvers, "_ask", failing)
    monkeypatch.setattr(
        solvers.pywraplp.Solver, "Solve", lambda _: solvers.pywraplp.Solver.ABNORMAL
    )


@pytest.mark.parametrize("count", range(len(solvers._ATTEMPTS)))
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
    giving_up(monkeypatch, len(solvers._ATTEMPTS) - 1)
    assert program.solve() is None
    giving_up(monkeypatch, len(solvers._ATTEMPTS))
    with pytest.raises(RunError, match="MPSOLVER_ABNORMAL, also on retries"):
        program.solve()
