"""Ananduta's propositions, on seeded random systems."""

import itertools

import pytest
from harness import play
from reference import common_cost, is_safe
from systems import random_system

SLACK = 1e-4
SYSTEMS = list(itertools.product(("radial", "meshed", "voltage"), range(12)))


@pytest.fixture(params=SYSTEMS, ids=lambda system: "{}-{}".format(*system))
def system(request, tmp_path):
    kind, seed = request.param
    spec = random_system(seed, kind)
    return spec, spec.write(tmp_path / "case")


def test_common_and_exact_cost_what_an_independent_solver_finds(system):
    spec, case = system
    for scheme in ("common", "exact"):
        played = play(case, scheme)
        assert played.cost == pytest.approx(common_cost(spec), abs=SLACK)
        assert played.status == "safe" and is_safe(spec, played)


@pytest.mark.parametrize("pricing", ["none", "midpoint"])
def test_more_forwarding_never_costs_more_and_stays_safe(system, pricing):
    spec, case = system
    schemes = ("idealized", "envelope", "filtering", "fragmented")
    played = {scheme: play(case, scheme, pricing=pricing) for scheme in schemes}
    costs = [common_cost(spec), *(played[s].cost for s in ("idealized", "filtering", "fragmented"))]
    assert all(a <= b + SLACK for a, b in itertools.pairwise(costs))
    assert costs[1] - SLACK <= played["envelope"].cost <= costs[3] + SLACK
    assert all(run.status == "safe" and is_safe(spec, run) for run in played.values())


def test_optimal_prices_give_the_common_cost(system):
    spec, case = system
    played = play(case, "fragmented", pricing="optimal")
    assert played.cost == pytest.approx(common_cost(spec), abs=SLACK)


def test_the_verdict_is_that_of_an_independent_power_flow(system):
    spec, case = system
    for scheme in ("sequential", "three-layer"):
        played = play(case, scheme)
        assert (played.status == "safe") == is_safe(spec, played)


def test_aggregation_is_safe_refining_helps_and_dual_prices_do_not(system):
    spec, case = system
    primal = [play(case, "aggregation", step=0.05, refine=count) for count in (0, 1, 2)]
    dual = play(case, "aggregation", step=0.05, rsf="dual")
    costs = [dual.cost, *(played.cost for played in primal), common_cost(spec)]
    assert all(a >= b - SLACK for a, b in itertools.pairwise(costs))
    assert all(run.status == "safe" and is_safe(spec, run) for run in [dual, *primal])
    assert [played.summary.communication.rounds for played in primal] == [2, 4, 6]


@pytest.mark.parametrize("seed", range(12))
def test_envelope_equals_idealized_on_a_radial_grid(seed, tmp_path):
    case = random_system(seed).write(tmp_path / "case")
    assert play(case, "envelope").cost == pytest.approx(play(case, "idealized").cost, abs=SLACK)


@pytest.mark.parametrize("kind", ["radial", "meshed", "voltage"])
def test_the_random_systems_are_hard_enough_to_overload(kind, tmp_path):
    cases = [random_system(seed, kind).write(tmp_path / str(seed)) for seed in range(12)]
    assert sum(play(case, "sequential").status == "unsafe" for case in cases) >= 4
