import itertools

import pytest
from harness import play
from reference import common_cost, is_safe
from systems import (
    ONE_PERIOD,
    asset,
    bid,
    day,
    feeders,
    random_system,
    resized,
    with_more_interfaces,
)
from systems_ac import random_ac_system

from flexrelay.market.errors import UnsupportedError

MOST_ITERATIONS = {"pjm5": 5, "bus102": 10, "bus102-congested": 10}


@pytest.mark.parametrize("case", ONE_PERIOD)
def test_benders_reaches_the_common_cost(case):
    summary, common = play(case, "benders").summary, play(case, "common").cost
    assert summary.converged and summary.total_cost == pytest.approx(common, rel=1e-6)
    iterations = summary.communication.iterations
    assert iterations == len(summary.history) <= MOST_ITERATIONS.get(case, 20)
    assert summary.communication.rounds == 2 * iterations + 2
    assert all(
        row["lower_bound"] - 1e-6 <= common <= row["upper_bound"] + 1e-6 for row in summary.history
    )


@pytest.mark.parametrize("case", ONE_PERIOD)
def test_admm_is_safe_and_near_the_common_cost(case):
    summary = play(case, "admm").summary
    assert (summary.status, summary.converged) == ("safe", True)
    assert summary.total_cost == pytest.approx(play(case, "common").cost, rel=1e-3)
    assert max(summary.history[-1][key] for key in ("primal_residual_mw", "dual_residual")) <= 1e-5


@pytest.mark.parametrize("scheme", ["benders", "admm"])
@pytest.mark.parametrize(
    ("kind", "seed"), list(itertools.product(["meshed", "voltage"], range(10)))
)
def test_random_systems(scheme, kind, seed, tmp_path):
    spec = random_system(seed, kind)
    played = play(spec.write(tmp_path / "case"), scheme)
    assert played.summary.converged and is_safe(spec, played)
    assert played.cost == pytest.approx(common_cost(spec), abs=1e-3)


@pytest.mark.parametrize("scheme", ["benders", "admm"])
def test_out_of_iterations_is_safe_and_says_so(scheme):
    summary = play("bus102", scheme, max_iterations=2).summary
    assert (summary.status, summary.converged) == ("safe", False)
    assert summary.communication.iterations == 2
    assert "did not converge in 2 iterations" in summary.warnings[0]


@pytest.mark.parametrize("scheme", ["exact", "benders", "admm"])
def test_the_price_is_the_common_markets(scheme):
    assert play("pjm5", scheme).summary.interfaces[0].price == pytest.approx(-18.54, abs=0.005)


@pytest.mark.parametrize("scheme", ["benders", "admm"])
def test_a_kilowatt_feeder_counts_beside_a_national_cost(scheme, tmp_path):
    bids = [bid("plants", "tso", "t", "up", 9000, 90), bid("far", "big", "end", "up", 400, 70)]
    bids += [bid(f"kw{price}", "small", "end", "up", 0.001, price) for price in (60, 80, 130)]
    spec = feeders(5000, bids, 0.003, None, names=("big", "small"))
    spec.interfaces[0] |= {"min_mw": -999}
    played = play(spec.write(tmp_path / "case"), scheme)
    assert played.summary.converged and played.summary.communication.iterations < 30
    assert played.cost == pytest.approx(90 * 5000 - 20 * 400 - 0.04, abs=1e-4)


@pytest.mark.parametrize("scheme", ["benders", "admm"])
@pytest.mark.parametrize("seed", range(4))
def test_size_changes_neither_the_accuracy_nor_much_the_iterations(scheme, seed, tmp_path):
    least = common_cost(random_system(seed, "voltage"))
    for factor in (1e-3, 1, 1e3):
        spec = resized(random_system(seed, "voltage"), factor)
        summary = play(spec.write(tmp_path / str(factor)), scheme).summary
        assert summary.converged and summary.communication.iterations < 30
        assert summary.total_cost == pytest.approx(factor * least, rel=1e-4)


def test_a_wider_gap_stops_benders_sooner():
    wide, usual = (play("forwarding-c", "benders", **given) for given in ({"gap": 0.02}, {}))
    assert wide.summary.converged and usual.cost <= wide.cost <= 1.02 * usual.cost
    assert len(wide.summary.history) < len(usual.summary.history)


def test_a_given_penalty_stays_as_it_is():
    fixed, adapting = (play("pjm5", "admm", **given) for given in ({"penalty": 20}, {}))
    assert fixed.summary.options["penalty"] == 20 and "penalty" not in adapting.summary.options
    assert not any("penalty" in body for body in fixed.bodies("PricedProposal"))
    assert len({body["penalty"] for body in adapting.bodies("PricedProposal")}) > 1
    assert fixed.cost == pytest.approx(adapting.cost, abs=1e-3)


def test_the_single_cut_takes_the_steps_of_linds_table_b1():
    played = play("pjm5", "benders", cuts="single")
    cuts = played.bodies("Cut")
    assert [cut["cost"] for cut in cuts] == pytest.approx(
        [196.71, 320, 405, 300, 244.44, 260], abs=0.005
    )
    assert [cut["slope"] for cut in cuts] == pytest.approx([1, 30, -1, -60, 10, 10])
    assert [cut.get("feasible", True) for cut in cuts] == [False, True, False, True, True, True]
    assert not played.bodies("Reach") and played.summary.communication.rounds == 13


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "make",
    [
        lambda seed: random_system(seed, "meshed"),
        lambda seed: random_system(seed, "voltage"),
        lambda seed: random_ac_system(seed, "radial"),
        with_more_interfaces,
    ],
    ids=["meshed", "voltage", "ac", "substations"],
)
def test_the_single_cut_reaches_the_cost_of_a_cut_for_each_dso(make, seed, tmp_path):
    case = make(seed).write(tmp_path / "case")
    single, each = play(case, "benders", cuts="single"), play(case, "benders")
    assert single.status == each.status
    if each.status != "infeasible":
        assert single.summary.converged
        assert single.cost == pytest.approx(each.cost, abs=1e-3)


def test_the_single_cut_clears_storage_one_by_one_and_refuses_a_cascade(tmp_path):
    stored = day([1, 2], asset("battery", 1, 10, energy_mwh=2)).write(tmp_path / "case")
    assert play(stored, "benders", cuts="single").summary.one_by_one
    with pytest.raises(UnsupportedError, match="one master sums all cuts"):
        play("cascade-2", "benders", cuts="single")
