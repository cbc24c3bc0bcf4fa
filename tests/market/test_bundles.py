"""Days with many batteries, which leave the program in bundles."""

import math
import random

import numpy as np
import pytest
from harness import play
from reference_joint import disputes, least_cost
from scipy.optimize import linprog
from systems import asset
from systems_mixed import mixed

from flexrelay.market.solvers import bundles
from flexrelay.market.solvers.program import Program


@pytest.fixture
def solved(monkeypatch):
    """Six chains are many. For each solve in bundles, whether it came to an end."""
    monkeypatch.setattr(bundles, "MANY_CHAINS", 6)
    monkeypatch.setattr(bundles, "_BUNDLES", 4)
    found, solve = [], bundles.Bundles.solve

    def noted(self, *lists):
        found.append(bool(solution := solve(self, *lists)))
        return solution

    monkeypatch.setattr(bundles.Bundles, "solve", noted)
    return found


def stores(seed, final=0.0):
    """Of several kinds and lengths, at two buses. Some cannot leave the program."""
    rng, program = random.Random(seed), Program()
    steps = range(rng.randint(3, 8))
    rows = {(t, bus): program.equation((), rng.uniform(-2, 2)) for t in steps for bus in "ab"}
    for row in rows.values():
        for way, price in ((1, rng.uniform(20, 90)), (1, 100), (-1, rng.uniform(-19, 30))):
            program.set_term(row, program.variable(0, 3, price), way)
    for name in range(30):
        bus, size, own = rng.choice("ab"), rng.uniform(0.1, 1), steps[rng.randint(0, 1) :]
        for t in own:
            ways = {1: -1.1, -1: 0.9} if name % 5 else {1: 1.0}
            terms = {program.variable(0, size / 2, rng.choice([0, 2, 5])): way for way in ways}
            for variable, way in terms.items():
                program.set_term(rows[t, bus], variable, way)
            weights = [(variable, ways[way]) for variable, way in terms.items()]
            low, high = (final, final) if t == own[-1] and name % 3 == 1 else (-size, size)
            program.add_to_total(name, weights, low, high, free_start=name == 1)
            if name == 2:
                program.add_to_total("twice", weights, -0.1, 0.1)
            if name == 3:
                program.row(dict.fromkeys(terms, 1.0).items(), -math.inf, size / 3)
    return program


def as_arrays(program):
    model = program.export()
    matrix = np.zeros((len(model.constraint), len(model.variable)))
    for own, row in zip(matrix, model.constraint, strict=True):
        own[list(row.var_index)] = row.coefficient
    bounds = [
        np.array([(x.lower_bound, x.upper_bound) for x in own])
        for own in (model.variable, model.constraint)
    ]
    return matrix, np.array([v.objective_coefficient for v in model.variable]), *bounds


def by_scipy(matrix, costs, bounds, sides):
    has_low = np.isfinite(sides[:, 0])
    limits = np.append(sides[:, 1], -sides[has_low, 0])
    return linprog(costs, np.vstack([matrix, -matrix[has_low]]), limits, bounds=bounds).fun


@pytest.mark.parametrize("seed", range(12))
def test_the_values_and_the_duals_are_optimal(seed, solved):
    program = stores(seed)
    for change in (lambda: program.set_cost(0, 1.0), lambda: program.set_bounds(1, 0.5, 0.5)):
        change()
        found, (matrix, costs, bounds, sides) = program.solve(), as_arrays(program)
        least = by_scipy(matrix, costs, bounds, sides)
        assert (found.objective, costs @ found.values) == pytest.approx((least, least), abs=1e-7)
        assert found.reduced_costs == pytest.approx(costs - matrix.T @ found.duals, abs=1e-9)
        for at, prices, (low, high) in (
            (np.array(found.values), np.array(found.reduced_costs), bounds.T),
            (matrix @ found.values, np.array(found.duals), sides.T),
        ):
            assert (at >= low - 1e-9).all() and (at <= high + 1e-9).all()
            assert at[prices > 1e-7] == pytest.approx(low[prices > 1e-7], abs=1e-8)
            assert at[prices < -1e-7] == pytest.approx(high[prices < -1e-7], abs=1e-8)
    assert solved == [True, True]


@pytest.mark.parametrize(("need", "final"), [(40.0, 0.0), (0.0, 50.0)])
def test_only_the_simplex_calls_a_day_infeasible(need, final, solved):
    program = stores(1, final)
    program.set_row_bounds(0, need, need)
    assert (program.solve(), by_scipy(*as_arrays(program)), solved) == (None, None, [False])


@pytest.mark.parametrize("scheme", ["common", "exact"])
@pytest.mark.parametrize(
    "features",
    [
        ("battery",),
        ("battery", "substations"),
        pytest.param(("negative", "lindistflow"), marks=pytest.mark.slow),
        pytest.param(("battery", "ac"), marks=pytest.mark.slow),
    ],
    ids="+".join,
)
def test_markets_reach_the_optimum(features, scheme, solved, tmp_path):
    spec, rng = mixed(features, 0), random.Random(0)
    for i in range(8):
        mwh, place = rng.uniform(0.05, 0.2), {"operator": "dso0", "bus": f"dso0-bus{2 + i % 2}"}
        energy = {"energy_mwh": mwh, "initial_mwh": mwh / 2, "efficiency": 0.9}
        row = asset("battery", rng.uniform(0.03, 0.1), rng.uniform(1, 9), **energy)
        spec.tables["pool/assets.csv"].append(row | place | {"asset": f"home{i}"})
    least = least_cost(case := spec.write(tmp_path / "case")).cost
    played = play(case, scheme)
    assert (played.status, disputes(case, played).broken) == ("safe", [])
    assert played.cost == pytest.approx(least, rel=1e-3 if scheme == "exact" else 3e-4)
    assert solved and all(solved)


def test_chains_with_rows_of_their_own_stay_in_the_program(solved):
    program = Program()
    for name in [*range(8)] * 2:
        program.add_to_total(name, [(amount := program.variable(0, 1, -1), 1.0)], 0, 1.5)
        program.row([(amount, 1.0)], 0, 0.9)
    assert (program.solve().objective, solved) == (pytest.approx(-12), [False])
