"""`admm` where grids are solved together, against IPOPT and a power flow of the merged grid."""

import pytest
from harness import play
from reference_joint import disputes, least_cost
from systems_joint import joint_system

SMALL = 3


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return joint_system(SMALL).write(tmp_path_factory.mktemp("admm") / "case")


@pytest.fixture(scope="module")
def played(case):
    return play(case, "admm")


def assert_optimal(case, played):
    assert played.status == "safe" and played.summary.converged
    assert not disputes(case, played).broken
    assert played.cost == pytest.approx(least_cost(case).cost, rel=1e-4)


def test_it_reaches_the_joint_optimum_and_its_prices(case, played):
    assert_optimal(case, played)
    prices = [[at.price for at in own.summary.interfaces] for own in (played, play(case, "common"))]
    assert prices[0] == pytest.approx(prices[1], abs=0.5)


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (7, {"tso_model": "dc"}),
        (SMALL, {"shared": False}),
        pytest.param(SMALL, {"batteries": True}, marks=pytest.mark.slow),
        pytest.param(1, {}, marks=pytest.mark.slow),
    ],
)
def test_so_it_does_on_other_kinds_of_system(seed, kind, tmp_path):
    case = joint_system(seed, **kind).write(tmp_path / "case")
    assert_optimal(case, play(case, "admm"))


def test_an_iteration_takes_two_rounds_through_a_cascade(case):
    few, more = (play(case, "admm", max_iterations=n).summary.communication for n in (2, 5))
    assert (few.iterations, more.iterations, more.rounds - few.rounds) == (2, 5, 6)


def test_it_has_converged_only_if_both_residuals_met_the_tolerance(case, played):
    def met(summary, tolerance):
        rows = summary.history
        return [max(r["primal_residual"], r["dual_residual"] / 1000) <= tolerance for r in rows]

    loose, short = (play(case, "admm", **o) for o in ({"tolerance": 1e-2}, {"max_iterations": 8}))
    assert met(loose.summary, 1e-2).index(True) < met(played.summary, 1e-5).index(True)
    assert short.summary.converged is False and not any(met(short.summary, 1e-5))
    assert (
        "admm did not converge in 8 iterations" in f"{short.summary.note}{short.summary.warnings}"
    )
    for own in (loose, short):
        assert (own.status == "safe") == (not disputes(case, own).broken)


def test_a_fixed_penalty_stays_until_the_finish(case):
    sent = play(case, "admm", penalty=2, max_iterations=12).bodies("PortProposal")
    assert {own["penalties"][0] for own in sent if own["stage"] in ("search", "round")} == {2}


@pytest.mark.parametrize("most", [1, 200])
def test_taps_end_on_their_steps_and_bids_are_whole_however_soon_it_stops(most, tmp_path):
    case = joint_system(SMALL, steps=True, indivisible=True).write(tmp_path / "case")
    played = play(case, "admm", max_iterations=most)
    broken = disputes(case, played).broken
    assert any("held them" in warning for warning in played.summary.warnings)
    assert (played.status == "safe") == (not broken) == (most > 1)


def test_a_grid_that_no_flow_can_save_is_infeasible(tmp_path):
    spec = joint_system(SMALL)
    spec.grids["tso"]["buses"][0]["load_mw"] += 1500
    played = play(spec.write(tmp_path / "case"), "admm")
    assert played.status == "infeasible" and "tso cannot clear Layer 2" in played.summary.note
