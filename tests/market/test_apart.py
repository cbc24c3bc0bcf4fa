"""A day that is solved period by period, and the parts of a model that this takes."""

import math

import numpy as np
import pytest
from harness import play
from reference_joint import disputes, least_cost
from systems_mixed import mixed

from flexrelay.market.solvers import apart, choices
from flexrelay.market.solvers.model import Model
from flexrelay.market.solvers.parts import Part, label_parts


def two_periods():
    """Each needs 4, at 1 and then at 3 a unit. Up to 2 may be stored for the second."""
    model = Model()
    first, second = model.variable(0, 10, 1), model.variable(0, 10, 3)
    stored = model.variable(0, 2, 0)
    model.row([(first, 1), (stored, -1)], 4, 4)
    model.row([(second, 1), (stored, 1)], 4, 4)
    return model, stored


def second_part(model, stored):
    plan, whole = model.solve(), model.export()
    variables, rows = label_parts(whole, [stored], [])
    indices = (np.flatnonzero(own == rows[1]) for own in (variables, rows))
    return Part(model.like(), whole, *indices, plan)


def test_a_model_falls_apart_only_where_its_links_are_held():
    model, stored = two_periods()
    whole = model.export()
    assert len({*label_parts(whole, [], [])[1]}) == 1
    variables, rows = label_parts(whole, [stored], [])
    assert variables[0] == rows[0] != variables[1] == rows[1]
    assert len({*label_parts(whole, [stored], [([0], [1])])[1]}) == 1


def test_a_part_is_solved_with_the_rest_held_and_its_changes_last():
    model, stored = two_periods()
    with model.only(second_part(model, stored)):
        found = model.solve()
        assert (found.objective, found.values, found.duals) == (6, [6, 2, 2], [0, 3])
        cheap = model.variable(0, 10, 0.5)
        model.set_terms(1, [(cheap, 1), (1, 0)])
        model.row([(cheap, 1)], -math.inf, 3)
        assert model.solve().values == [6, 0, 2, 2]
    found = model.solve()
    assert (found.objective, found.values) == (6.5, [5, 0, 1, 3])


def test_a_part_with_no_solution_tells_its_least_violation():
    model, stored = two_periods()
    with model.only(second_part(model, stored)):
        model.set_bounds(1, 0, 0.5)
        assert model.solve() is None
        assert model.solve_softly({0: 1, 1: 1}).objective == pytest.approx(1.5)


@pytest.fixture
def solved_apart(monkeypatch):
    """Even a small day is. Gives the results."""
    results, solve = [], apart.DayApart.solve

    def noting(self, **how):
        results.append(solve(self, **how))
        return results[-1]

    monkeypatch.setattr(apart.DayApart, "_is_large", True)
    monkeypatch.setattr(choices, "_FEW_TAPS", 0)
    monkeypatch.setattr(apart.DayApart, "solve", noting)
    return results


@pytest.mark.parametrize(
    ("more", "seed", "is_kept"),
    [
        (("battery", "substations"), 1, True),
        (("fleet", "cascade"), 0, True),
        # Here the batteries must make up for coarse taps, so the whole day is searched.
        (("battery",), 0, False),
        pytest.param(("negative",), 0, False, marks=pytest.mark.slow),
    ],
)
def test_the_common_market_ends_near_the_optimum(more, seed, is_kept, solved_apart, tmp_path):
    case = mixed(("ac", "taps", *more), seed).write(tmp_path / "case")
    played = play(case, "common")
    assert list(map(bool, solved_apart)) == [is_kept]
    assert (played.status, disputes(case, played).broken) == ("safe", [])
    assert played.cost == pytest.approx(least_cost(case, steps=True).cost, rel=1e-3)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_day_that_cannot_clear_is_told_so_with_the_same_cause(seed, request, tmp_path):
    spec = mixed(("ac", "taps", "battery"), seed)
    spec.grids["dso0"]["lines"][0]["limit_mva"] = 1e-3
    whole = play(case := spec.write(tmp_path / "case"), "fragmented")
    results = request.getfixturevalue("solved_apart")
    played = play(case, "fragmented")
    assert None in results and played.status == whole.status == "infeasible"
    assert played.summary.note.split(" stays")[0] == whole.summary.note.split(" stays")[0]
